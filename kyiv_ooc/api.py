"""The jobs, as Python functions. The command line is a thin layer over these.

Everything heavy is imported inside a function, so that `import kyiv_ooc` and `--help` stay quick
and a mistake in the arguments is reported at once.
"""

import contextlib
import os
import tempfile
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.observing import SEARCHING, observing, or_logging
from kyiv_ooc.jobs.request import (
    check_output,
    default_run_dir,
    resolve_budgets,
    resolve_request,
)
from kyiv_ooc.jobs.run import Run
from kyiv_ooc.options.checks import PathLike
from kyiv_ooc.options.declaration import refuse_unknown
from kyiv_ooc.options.protection import CopyOptions
from kyiv_ooc.options.reading import is_path
from kyiv_ooc.options.running import Budgets
from kyiv_ooc.system.resources import peak_resident_bytes, release_memory

if TYPE_CHECKING:
    from kyiv_ooc.results.findings import Findings

_STREAM_MEMORY = 80 << 20
"""What a streaming search leaves of the budget to whoever writes its itemsets."""


def mine(
    source: Any,
    *,
    run_dir: PathLike | None = None,
    restart: bool = False,
    output: PathLike | None = None,
    format: str | None = None,
    raw: bool = False,
    scheduler: Any = None,
    observer: Observer | None = None,
    **flags: Any,
) -> Run:
    """Find the minimal infrequent itemsets of a file, or of a pandas, polars or Arrow table.

    `flags` are the command's flags, such as `kmax=4, tau=2, mem_budget="2G", columns=[...]`.
    The same call again resumes an interrupted run. Without `run_dir`, a file's run is kept in
    `./<stem>.kyiv`, and a table's in a private temporary folder that goes when the `Run` does.
    """
    request = resolve_request(source, flags, or_logging(observer))
    with contextlib.ExitStack() as cleanup:
        if run_dir is None and is_path(source):
            run_dir = default_run_dir(source)
        elif run_dir is None:
            run_dir = Path(cleanup.enter_context(_private_folder()), "table.kyiv")
        folder = Path(run_dir)
        delivery = _delivery(output, format, raw, source, folder, request.settings.count_only)
        from kyiv_ooc.jobs.mining import open_mining

        with (
            observing(observer) as observer,
            open_mining(source, *request, folder, observer, restart, scheduler) as job,
        ):
            findings = _finish(job, delivery, observer)
        # Lazy readers outlive the Run, but each of them holds the table.
        weakref.finalize(findings.table, cleanup.pop_all().close)
        return Run(findings, observer)


def resume(
    run_dir: PathLike,
    *,
    output: PathLike | None = None,
    format: str | None = None,
    raw: bool = False,
    scheduler: Any = None,
    observer: Observer | None = None,
    **budgets: Any,
) -> Run:
    """Carry on from a run directory alone. The run's own budgets hold unless others are given."""
    refuse_unknown(budgets, Budgets.keywords())
    folder = _existing_run(run_dir)
    from kyiv_ooc.jobs.mining import reopen_mining
    from kyiv_ooc.store.manifest import read_manifest

    before = read_manifest(folder, repair=True)
    if budgets.get("mem_budget") is None:
        budgets["mem_budget"] = before.mem_budget
    if budgets.get("disk_budget") is None:
        budgets["disk_budget"] = before.disk_budget
    resources = resolve_budgets(Budgets(**budgets), or_logging(observer))
    delivery = _delivery(output, format, raw, None, folder, before.settings.count_only)
    with (
        observing(observer) as observer,
        reopen_mining(folder, resources, observer, scheduler=scheduler) as job,
    ):
        return Run(_finish(job, delivery, observer), observer)


def open_run(run_dir: PathLike, *, observer: Observer | None = None) -> Run:
    """Open a finished, running or interrupted run."""
    folder = _existing_run(run_dir)
    from kyiv_ooc.results.findings import Findings

    return Run(Findings.open(folder), observer)


def plan(source: Any, *, observer: Observer | None = None, **flags: Any) -> dict[str, Any]:
    """Estimate the itemsets, time, memory and disk of `mine` with the same arguments."""
    request = resolve_request(source, flags, or_logging(observer))
    from kyiv_ooc.jobs import mining

    with observing(observer) as observer:
        return mining.plan(source, *request, observer)


def protect(
    source: Any,
    output: PathLike,
    *,
    run_dir: PathLike | None = None,
    restart: bool = False,
    observer: Observer | None = None,
    **flags: Any,
) -> dict[str, Any]:
    """Write a copy with cells blanked, so that `mine` with the same arguments finds nothing.

    Columns in `keep` are spared where another choice exists. Returns the summary.
    """
    folder = None if run_dir is None else Path(run_dir)
    copy_options = CopyOptions.take(flags)
    request = resolve_request(source, flags, or_logging(observer))
    if os.fspath(output) == "-":
        raise InputError("A protected copy appears whole or not at all. Give -o a file's name.")
    check_output(output, source, folder)
    from kyiv_ooc import protection

    with observing(observer) as observer:
        summary = protection.protect(
            source, Path(output), *request, observer, copy_options.keep, folder, restart
        )
    return {**summary, "peak_rss_bytes": peak_resident_bytes()}


def _existing_run(run_dir: PathLike) -> Path:
    if not os.path.isdir(run_dir):
        guess = default_run_dir(run_dir)
        hint = f"Did you mean {guess}?" if os.path.isdir(guess) else "`kyiv-ooc mine` makes one."
        raise InputError(f"{os.fspath(run_dir)} is not a run directory. {hint}")
    return Path(run_dir)


class _Delivery(NamedTuple):
    """Where the itemsets go besides the run directory."""

    destination: str
    format: str
    raw: bool


def _delivery(
    output: PathLike | None,
    format: str | None,
    raw: bool,
    source: Any,
    run_dir: Path,
    count_only: bool,
) -> _Delivery | None:
    if output is None:
        if format is not None:
            raise InputError("--format says how to write -o. Add -o FILE, or -o - for stdout.")
        return None
    if count_only:
        raise InputError("--count-only keeps no itemsets for -o to write. Leave one of them out.")
    check_output(output, source, run_dir)
    from kyiv_ooc.results.export.itemsets import output_format

    return _Delivery(os.fspath(output), output_format(os.fspath(output), format), raw)


def _finish(job: Any, delivery: _Delivery | None, observer: Observer) -> "Findings":
    observer.stage(SEARCHING)
    if delivery is None:
        job.run()
        return job.findings()
    from kyiv_ooc.results.destination import open_destination
    from kyiv_ooc.results.export.itemsets import export, write_itemsets

    destination, format, raw = delivery
    if destination == "-":
        with open_destination(destination, None) as out:
            batches = job.stream()
            write_itemsets(job.table, batches, job.size_limit, out, format, raw, _STREAM_MEMORY)
        return job.findings()
    job.run()
    release_memory()
    findings = job.findings()
    export(findings, destination, format, raw=raw, observer=observer)
    return findings


def _private_folder() -> tempfile.TemporaryDirectory[str]:
    """On disk if we can tell, because /tmp is often tmpfs, which counts as memory."""
    on_disk = "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK)
    return tempfile.TemporaryDirectory(prefix="kyiv-ooc-", dir="/var/tmp" if on_disk else None)
