"""The commands that search: `mine`, `resume` and `plan`."""

from collections.abc import Callable
from typing import Any

import kyiv_ooc
from kyiv_ooc.cli.console import console
from kyiv_ooc.cli.flags import Input, Json, Quiet, RunDir, taking
from kyiv_ooc.cli.gate import judge, verdict
from kyiv_ooc.cli.printing import show, start_writing
from kyiv_ooc.cli.resuming import way_to_resume
from kyiv_ooc.cli.summary import describe_plan, describe_run
from kyiv_ooc.jobs.request import REQUEST_OPTIONS, default_run_dir
from kyiv_ooc.options.running import Budgets, Cluster, Destination, Formatting, Gate, Placement
from kyiv_ooc.system.memory import peak_resident_bytes
from kyiv_ooc.system.pipes import BROKEN_PIPE_STATUS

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
