"""The commands. Each hands its flags to the Python API, and prints what comes back.

`protect`, `suggest` and `compare` have summaries of their own, and so files of their own.
"""

from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer import Option

import kyiv_ooc
from kyiv_ooc.cli.compare import compare
from kyiv_ooc.cli.console import console
from kyiv_ooc.cli.flags import Input, Json, Quiet, RunDir, SectionedCommand, flag_of, taking
from kyiv_ooc.cli.gate import judge, verdict
from kyiv_ooc.cli.printing import show, start_writing
from kyiv_ooc.cli.protect import protect
from kyiv_ooc.cli.resuming import way_to_resume
from kyiv_ooc.cli.suggest import suggest
from kyiv_ooc.cli.summary import describe_plan, describe_run
from kyiv_ooc.errors import InputError
from kyiv_ooc.jobs.request import REQUEST_OPTIONS, default_run_dir
from kyiv_ooc.options.results import ReportOptions, RiskOptions
from kyiv_ooc.options.running import Budgets, Cluster, Destination, Formatting, Gate, Placement
from kyiv_ooc.system.memory import peak_resident_bytes
from kyiv_ooc.system.pipes import BROKEN_PIPE_STATUS
from kyiv_ooc.system.shell import PROGRAM

_DELIVERY = (Destination, Formatting, Gate, Cluster)


@taking(*REQUEST_OPTIONS, *_DELIVERY, Placement)
def mine(source: Input, *, json: Json = False, quiet: Quiet = False, **flags: Any) -> int:
    """Search a table for the rare combinations that put rows at risk.

    A combination (an itemset) is reported when it occurs in at most --tau rows and no smaller
    part of it does. The same command again resumes; a larger --kmax extends the run, and a
    smaller one answers from it.
    """
    run_dir = flags.get("run_dir") or default_run_dir(source)
    carried = [word for group in (*_DELIVERY, Budgets) for word in group.arguments(flags)]
    if json:
        carried.append("--json")
    console.way_to_resume = lambda: way_to_resume(source, run_dir, carried, console.input_read)
    return _search(kyiv_ooc.mine, source, json, quiet, flags)


@taking(*_DELIVERY, Budgets)
def resume(run_dir: RunDir, *, json: Json = False, quiet: Quiet = False, **flags: Any) -> int:
    """Carry on with an interrupted run, without its input."""
    return _search(kyiv_ooc.resume, run_dir, json, quiet, flags)


@taking(*REQUEST_OPTIONS, hidden=(*_DELIVERY, Placement))
def plan(source: Input, *, json: Json = False, quiet: Quiet = False, **flags: Any) -> None:
    """Estimate what `mine` would find and cost, level by level.

    Takes every flag of `mine`, and writes no run and no output.
    """
    for group in (*_DELIVERY, Placement):
        group.take(flags)
    console.show_progress(quiet)
    show(kyiv_ooc.plan(source, observer=console, **flags), describe_plan, json)


def _search(
    job: Callable[..., kyiv_ooc.Run], subject: str, json: bool, quiet: bool, flags: dict[str, Any]
) -> int:
    limit = Gate.take(flags).max_at_risk
    if limit is not None:  # a gate that was never reached must not look passed
        console.status_if_unread = BROKEN_PIPE_STATUS
    streaming = start_writing(flags.get("output"), flags.get("format"), quiet)
    run = job(subject, observer=console, **flags)
    summary = run.summary
    if limit is not None:
        summary["likely_identifiers"] = likely = run.likely_identifiers()
        if likely:
            from kyiv_ooc.table.columns import listed

            notice = (
                f"The gate says nothing of {listed(likely)}, which may identify people. Leave "
                "such columns out of a release, as `protect --drop` does."
            )
            summary["notices"].append(notice)
            console.notice(notice)
        summary["gate"] = judge(limit, summary)
    status = console.status_if_unread = int(limit is not None and not summary["gate"]["passed"])
    summary["peak_rss_bytes"] = peak_resident_bytes()
    show(summary, describe_run, json, on_stderr=streaming)
    if limit is not None and not (streaming and json):  # there the JSON is the end of stderr
        console.say(verdict(summary))
    return status


# The commands that read a run: `status`, `export`, `risk` and `report`.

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


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(PROGRAM, kyiv_ooc.__version__)
        raise typer.Exit


@app.callback(
    epilog="Exit codes: 0 done; 1 a gate failed; 2 bad usage or input; 3 not enough "
    "memory or disk, or a damaged or locked run; 130 and 143 interrupted."
)
def program(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find every small combination of values that singles a person out in a table.

    Start with `kyiv-ooc mine FILE`.
    """


for command in (mine, suggest, protect, compare, report, export, risk, plan, resume, status):
    app.command(cls=SectionedCommand)(command)
