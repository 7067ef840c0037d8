"""The commands. Each hands its flags to the Python API, and prints what comes back.

`protect` and `compare` have long summaries, and so files of their own.
"""

import copy
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer import Option

import kyiv_ooc
from kyiv_ooc.cli.compare import compare
from kyiv_ooc.cli.console import console, show, start_writing, way_to_resume
from kyiv_ooc.cli.flags import Input, Json, Quiet, RunDir, SectionedCommand, taking
from kyiv_ooc.cli.protect import protect
from kyiv_ooc.cli.summary import describe_plan, describe_run, judge, verdict
from kyiv_ooc.jobs.request import REQUEST_OPTIONS, default_run_dir
from kyiv_ooc.options.jobs import (
    Budgets,
    Cluster,
    CopyOptions,
    Destination,
    Formatting,
    Gate,
    ItemsetFilter,
    MemoryBudget,
    Placement,
    RawCells,
    ReleaseReport,
    ReportOptions,
    RiskOptions,
)
from kyiv_ooc.system.memory import peak_resident_bytes
from kyiv_ooc.system.pipes import BROKEN_PIPE_STATUS
from kyiv_ooc.system.shell import PROGRAM, command_line, path_argument
from kyiv_ooc.wording import printable

Output = Annotated[
    str, Option("--output", "-o", metavar="FILE", help="Where to write; - is stdout.")
]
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


_WITHOUT_EFFECT = (ReleaseReport, Placement, Formatting, Gate, Cluster)


@taking(*REQUEST_OPTIONS, CopyOptions, hidden=_WITHOUT_EFFECT, unused=("count_only",))
def suggest(
    source: Input,
    output: Output = "-",
    *,
    json: Json = False,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Find the recoding that loses least, and write it as a .toml recipe.

    Give the flags that you would give `protect`. Columns that you recode or --keep are left alone.
    """
    file = None if output == "-" else output
    console.show_progress(quiet)
    found = kyiv_ooc.suggest(source, output=file, observer=console, **flags)
    show(found, lambda found: _describe_recipe(found["text"], source, file), json)


def _describe_recipe(recipe: str, source: str, output: str | None) -> str:
    if output is None:
        return recipe.removesuffix("\n")
    command = command_line("protect", path_argument(source), "--recipe", path_argument(output))
    return f"Wrote {printable(output)}:\n\n{recipe}\nWrite the copy:  {printable(command)} -o COPY"


# The commands that read a run: `status`, `export`, `risk` and `report`.


@taking(MemoryBudget)
def status(
    run_dir: RunDir,
    verify: Annotated[bool, Option("--verify", help="Check every checksum.")] = False,
    *,
    json: Json = False,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Show the summary of a finished, running or interrupted run."""
    run = _open(run_dir, None, quiet, flags)
    summary = run.summary
    if verify:
        run.verify()
        console.say("Every file of the run matches its checksum.")
    if not json:
        for text in (*summary["notices"], *summary["decisions"]):
            console.notice(text)
    show(summary, describe_run, json)


@taking(ItemsetFilter, Formatting, MemoryBudget)
def export(run_dir: RunDir, output: Output = "-", *, quiet: Quiet = False, **flags: Any) -> None:
    """Write the itemsets of a finished run, smallest first."""
    _open(run_dir, output, quiet, flags).export(output, **flags)


@taking(RiskOptions, RawCells, MemoryBudget)
def risk(run_dir: RunDir, output: Output = "-", *, quiet: Quiet = False, **flags: Any) -> None:
    """Write SUDA scores by row, column or value, or each row's individual risk."""
    _open(run_dir, output, quiet, flags).export_risk(output, **flags)


@taking(ReportOptions, MemoryBudget)
def report(
    run_dir: RunDir,
    output: Annotated[str, Option("--output", "-o", metavar="FILE.html", help="The page.")],
    *,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Write one self-contained HTML page for the table's owner."""
    _open(run_dir, output, quiet, flags).report(output, **flags)
    if output != "-":
        warning = " It holds personal values; --redact leaves them out."
        console.say(f"Wrote {output}.{'' if flags.get('redact') else warning}")


def _open(run_dir: str, output: str | None, quiet: bool, flags: dict[str, Any]) -> kyiv_ooc.Run:
    MemoryBudget(flags.get("mem_budget"))  # refuses a bad size before anything is written
    start_writing(output, flags.get("format"), quiet)
    return kyiv_ooc.open_run(run_dir, observer=console)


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


def parser_for(arguments: list[str]) -> Any:
    """Building a command's parser takes time, so only the one that is named is built."""
    named = copy.copy(app)
    commands = app.registered_commands
    named.registered_commands = [
        each for each in commands if [getattr(each.callback, "__name__", "")] == arguments[:1]
    ] or commands
    return typer.main.get_command(named)
