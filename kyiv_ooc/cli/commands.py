"""The commands. Each hands its flags to the Python API and prints what comes back."""

import json
import os
import signal
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer import Option

import kyiv_ooc
from kyiv_ooc.cli import flags as shared
from kyiv_ooc.cli.console import console
from kyiv_ooc.cli.flags import (
    Budgets,
    Delivery,
    Dialect,
    Method,
    Output,
    Place,
    Question,
    take,
    taking,
)
from kyiv_ooc.cli.gate import Gate, verdict
from kyiv_ooc.cli.resuming import way_to_resume
from kyiv_ooc.cli.summary import Summary, describe_plan, describe_protection, describe_run
from kyiv_ooc.cli.text import PROGRAM
from kyiv_ooc.errors import InputError
from kyiv_ooc.jobs.request import default_run_dir
from kyiv_ooc.system.resources import parse_size, peak_resident_bytes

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
    epilog="Exit codes: 0 done; 1 --max-at-risk exceeded; 2 bad usage or input; 3 not enough "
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


@app.command()
@taking(Question, Output, Delivery, Budgets, Place, Dialect, Method)
def mine(
    source: shared.Input, *, json: shared.Json = False, quiet: shared.Quiet = False, **flags: Any
) -> int:
    """Search a table for the rare combinations that put rows at risk.

    A combination (an itemset) is reported when it occurs in at most --tau rows and no smaller
    part of it does. The same command again resumes; a larger --kmax extends the run, and a
    smaller one answers from it.
    """
    run_dir = flags["run_dir"] or default_run_dir(source)
    carried = take({**flags}, Output, Delivery, Budgets) | ({"json": True} if json else {})
    console.way_to_resume = lambda: way_to_resume(source, run_dir, carried, console.input_read)
    return _search(kyiv_ooc.mine, source, json, quiet, flags)


@app.command()
@taking(Output, Delivery, Budgets)
def resume(
    run_dir: shared.RunDir, *, json: shared.Json = False, quiet: shared.Quiet = False, **flags: Any
) -> int:
    """Carry on with an interrupted run, without its input."""
    return _search(kyiv_ooc.resume, run_dir, json, quiet, flags)


def _search(
    job: Callable[..., kyiv_ooc.Run], subject: str, json: bool, quiet: bool, flags: dict[str, Any]
) -> int:
    limit = flags.pop("max_at_risk")
    gate = None if limit is None else Gate(limit)
    if gate is not None:  # a gate that was never reached must not look passed
        console.status_if_unread = 128 + signal.SIGPIPE
    streaming = _start_writing(flags["output"], flags["format"], quiet)
    summary = job(subject, observer=console, **flags).summary
    if gate is not None:
        summary["gate"] = gate.judge(summary)
    status = console.status_if_unread = int(gate is not None and not summary["gate"]["passed"])
    summary["peak_rss_bytes"] = peak_resident_bytes()
    _show(summary, describe_run, json, on_stderr=streaming)
    if gate is not None and not (streaming and json):  # there the JSON is the end of stderr
        console.say(verdict(summary))
    return status


@app.command()
def status(
    run_dir: shared.RunDir,
    verify: Annotated[bool, Option("--verify", help="Check every checksum.")] = False,
    json: shared.Json = False,
    quiet: shared.Quiet = False,
    mem_budget: shared.RunBudget = None,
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
    _show(summary, describe_run, json)


@app.command()
@taking(Question, Budgets, Dialect, Method, hidden=(Output, Delivery, Place))
def plan(
    source: shared.Input, *, json: shared.Json = False, quiet: shared.Quiet = False, **flags: Any
) -> None:
    """Estimate what `mine` would find and cost, level by level.

    Takes every flag of `mine`, and writes no run and no output.
    """
    take(flags, Output, Delivery, Place)
    console.show_progress(quiet)
    _show(kyiv_ooc.plan(source, observer=console, **flags), describe_plan, json)


@app.command()
def export(
    run_dir: shared.RunDir,
    output: shared.Destination = "-",
    format: shared.Format = None,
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
    raw: shared.Raw = False,
    mem_budget: shared.RunBudget = None,
    quiet: shared.Quiet = False,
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


@app.command()
def risk(
    run_dir: shared.RunDir,
    output: shared.Destination = "-",
    by: Annotated[str, Option("--by", metavar="row|column|value", help="What to score.")] = "row",
    score: shared.Score = "elliot",
    sampling_fraction: Annotated[
        float,
        Option("--sampling-fraction", metavar="F", help="The table's share of the population."),
    ] = 0.01,
    raw: shared.Raw = False,
    mem_budget: shared.RunBudget = None,
    quiet: shared.Quiet = False,
) -> None:
    """Write SUDA scores by row, or contributions by column or value."""
    _open(run_dir, output, None, quiet, mem_budget).export_risk(
        output, by, score=score, sampling_fraction=sampling_fraction, raw=raw, mem_budget=mem_budget
    )


@app.command()
def report(
    run_dir: shared.RunDir,
    output: Annotated[str, Option("--output", "-o", metavar="FILE.html", help="The page.")],
    redact: Annotated[bool, Option("--redact", help="Leave out people's values.")] = False,
    score: shared.Score = "elliot",
    mem_budget: shared.RunBudget = None,
    quiet: shared.Quiet = False,
) -> None:
    """Write one self-contained HTML page for the table's owner."""
    run = _open(run_dir, output, None, quiet, mem_budget)
    run.report(output, redact=redact, score=score, mem_budget=mem_budget)
    if output != "-":
        advice = "" if redact else " It holds personal values; --redact leaves them out."
        console.say(f"Wrote {output}.{advice}")


@app.command()
@taking(Question, Budgets, Place, Dialect, Method, hidden=(Delivery,))
def protect(
    source: shared.Input,
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="The copy to write.")],
    keep: Annotated[
        list[str] | None,
        Option(
            "--keep", metavar="COLUMN", help="Spare it where another choice exists. Repeatable."
        ),
    ] = None,
    *,
    json: shared.Json = False,
    quiet: shared.Quiet = False,
    **flags: Any,
) -> None:
    """Write a copy, with few cells blanked, in which nothing is found.

    Mining the copy with the same columns, --tau and --kmax finds no itemset.
    """
    for name in take(flags, Delivery):
        console.notice(f"--{name.replace('_', '-')} has no effect on `protect`.")
    console.show_progress(quiet)
    summary = kyiv_ooc.protect(source, output, keep=keep, observer=console, **flags)
    _show(summary, describe_protection, json)


def _open(
    run_dir: str, output: str | None, format: str | None, quiet: bool, mem_budget: str | None
) -> kyiv_ooc.Run:
    if mem_budget is not None:
        parse_size(mem_budget, "--mem-budget")
    _start_writing(output, format, quiet)
    return kyiv_ooc.open_run(run_dir, observer=console)


def _start_writing(output: str | None, format: str | None, quiet: bool) -> bool:
    """Set up progress for a command that may write results, and say if they go to stdout."""
    on_stdout = output in ("-", "/dev/stdout")
    if on_stdout and format == "parquet" and sys.stdout.isatty():
        raise InputError("Parquet is not for a terminal. Give -o FILE.parquet, or pipe it on.")
    console.show_progress(quiet, on_stdout)
    return on_stdout


def _show(
    summary: Summary, describe: Callable[[Summary], str], as_json: bool, on_stderr: bool = False
) -> None:
    text = json.dumps(summary, default=os.fspath) if as_json else describe(summary)
    if on_stderr:
        console.say(text)
    else:
        console.clear()
        print(text, flush=True)


def _numbers(values: list[str] | None, flag: str) -> list[int] | None:
    try:
        return [int(number) for value in values or () for number in value.split(",")] or None
    except ValueError:
        raise InputError(f"{flag} takes whole numbers, such as 2 or 2,3.") from None
