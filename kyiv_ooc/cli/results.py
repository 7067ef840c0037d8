"""The commands that read a run: `status`, `export`, `risk` and `report`."""

from typing import Annotated, Any

from typer import Option

import kyiv_ooc
from kyiv_ooc.cli.console import console
from kyiv_ooc.cli.flags import Json, Quiet, RunDir, flag_of, taking
from kyiv_ooc.cli.printing import show, start_writing
from kyiv_ooc.cli.summary import describe_run
from kyiv_ooc.errors import InputError
from kyiv_ooc.options.results import ReportOptions, RiskOptions
from kyiv_ooc.options.running import Budgets, Formatting

Destination = Annotated[
    str, Option("--output", "-o", metavar="FILE", help="Where to write; - is stdout.")
]
Score = Annotated[str, flag_of(RiskOptions, "score")]
Format = Annotated[str | None, flag_of(Formatting, "format")]
Raw = Annotated[bool, flag_of(Formatting, "raw")]
RunBudget = Annotated[str | None, flag_of(Budgets, "mem_budget")]


def status(
    run_dir: RunDir,
    verify: Annotated[bool, Option("--verify", help="Check every checksum.")] = False,
    json: Json = False,
    quiet: Quiet = False,
    mem_budget: RunBudget = None,
) -> None:
    """Show the summary of a finished, running or interrupted run."""
    run = _open(run_dir, None, None, quiet, mem_budget)
    summary = run.summary
    if verify:
        run.verify()
        console.say("Every file of the run matches its checksum.")
    if not json:
        for text in (*summary["notices"], *summary["decisions"]):
            console.notice(text)
    show(summary, describe_run, json)


def export(
    run_dir: RunDir,
    output: Destination = "-",
    format: Format = None,
    size: Annotated[
        list[str] | None, Option("--size", metavar="K", help="Only itemsets of this size.")
    ] = None,
    column: Annotated[
        list[str] | None, Option("--column", metavar="NAME", help="Only those that use a column.")
    ] = None,
    row: Annotated[
        list[str] | None, Option("--row", metavar="N", help="Only those of a row, counted from 1.")
    ] = None,
    limit: Annotated[int | None, Option("--limit", metavar="N", help="Only the first N.")] = None,
    raw: Raw = False,
    mem_budget: RunBudget = None,
    quiet: Quiet = False,
) -> None:
    """Write the itemsets of a finished run, smallest first.

    --size, --column and --row are repeatable.
    """
    sizes, rows = _numbers(size, "--size"), _numbers(row, "--row")
    _open(run_dir, output, format, quiet, mem_budget).export(
        output,
        format=format,
        raw=raw,
        mem_budget=mem_budget,
        size=sizes,
        column=column or None,
        row=rows,
        limit=limit,
    )


@taking(RiskOptions)
def risk(
    run_dir: RunDir,
    output: Destination = "-",
    *,
    raw: Raw = False,
    mem_budget: RunBudget = None,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Write SUDA scores by row, column or value, or each row's individual risk."""
    run = _open(run_dir, output, None, quiet, mem_budget)
    run.export_risk(output, raw=raw, mem_budget=mem_budget, **flags)


def report(
    run_dir: RunDir,
    output: Annotated[str, Option("--output", "-o", metavar="FILE.html", help="The page.")],
    redact: Annotated[bool, flag_of(ReportOptions, "redact")] = False,
    advice: Annotated[int | None, flag_of(ReportOptions, "advice")] = None,
    score: Score = "elliot",
    mem_budget: RunBudget = None,
    quiet: Quiet = False,
) -> None:
    """Write one self-contained HTML page for the table's owner."""
    run = _open(run_dir, output, None, quiet, mem_budget)
    run.report(output, redact=redact, score=score, advice=advice, mem_budget=mem_budget)
    if output != "-":
        warning = "" if redact else " It holds personal values; --redact leaves them out."
        console.say(f"Wrote {output}.{warning}")


def _open(
    run_dir: str, output: str | None, format: str | None, quiet: bool, mem_budget: str | None
) -> kyiv_ooc.Run:
    Budgets.take({"mem_budget": mem_budget})  # refuses a bad size before anything is written
    start_writing(output, format, quiet)
    return kyiv_ooc.open_run(run_dir, observer=console)


def _numbers(values: list[str] | None, flag: str) -> list[int] | None:
    try:
        return [int(number) for value in values or () for number in value.split(",")] or None
    except ValueError:
        raise InputError(f"{flag} takes whole numbers, such as 2 or 2,3.") from None
