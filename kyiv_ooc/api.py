"""The jobs as Python functions, and the `Run` that some return. The command line calls these.

Everything heavy is imported inside a function, so that `import kyiv_ooc` and `--help` stay quick
and a mistake in the arguments is reported at once.
"""

import contextlib
import copy
import functools
import inspect
import os
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer, observing, or_logging
from kyiv_ooc.jobs.request import (
    IF_CHEAP,
    REQUEST_OPTIONS,
    Request,
    Restart,
    checked_delivery,
    default_run_dir,
    resolve_request,
)
from kyiv_ooc.options.declaration import Options, PathLike
from kyiv_ooc.options.jobs import (
    Budgets,
    Cluster,
    CopyOptions,
    Destination,
    Formatting,
    ItemsetFilter,
    Placement,
    ReleaseReport,
    ReportOptions,
    RiskOptions,
)
from kyiv_ooc.options.reading import is_path
from kyiv_ooc.options.recipe import flags_from, recipe_of
from kyiv_ooc.results.destination import ITEMSET_FORMATS, OffLimits, check_output, result_file
from kyiv_ooc.system.memory import peak_resident_bytes
from kyiv_ooc.system.resources import resolve_resources
from kyiv_ooc.system.scratch import scratch_folder

if TYPE_CHECKING:
    import pyarrow as pa

    from kyiv_ooc.results.findings import Findings

Size = str | int | None


class Run:
    """What `mine`, `resume` and `open_run` return.

    Methods that take `mem_budget` keep to the run's own budget without it. The `filters` are
    `size`, `column` and `row`, which take one value or several, and `limit`.
    """

    def __init__(self, findings: "Findings", observer: Observer | None = None) -> None:
        self._findings = findings
        self._observer = observer

    def __repr__(self) -> str:
        summary = self._findings.summary
        return (
            f"<Run {str(self.run_dir)!r}, {summary['state']}: {summary['itemsets']:,} itemsets, "
            f"{summary['rows_at_risk']:,} of {summary['rows']:,} rows at risk>"
        )

    @property
    def run_dir(self) -> Path:
        return self._findings.run_dir

    @property
    def summary(self) -> dict[str, Any]:
        """What `status --json` printed when the run was opened."""
        return copy.deepcopy(self._findings.summary)

    def likely_identifiers(self) -> list[str]:
        """The input's columns that were not searched, and look like names, addresses or ids."""
        from kyiv_ooc.formats.sources import Workspace
        from kyiv_ooc.results.findings import working_memory
        from kyiv_ooc.system.budget import reading_shares
        from kyiv_ooc.system.scratch import scratch_folder
        from kyiv_ooc.table.identifiers import left_out_identifiers

        findings = self._findings
        shares = reading_shares(working_memory(findings, None, "reading"))
        with scratch_folder(self.run_dir) as folder:
            workspace = Workspace(folder, shares.buffers, lambda: None, shares.largest_piece)
            return left_out_identifiers(findings.table.description, findings.options, workspace)

    def verify(self) -> None:
        """Check every checksum, and raise `DamagedFileError` for the first that fails."""
        self._findings.verify()

    def itemsets(self, **filters: Any) -> Iterator[dict[str, Any]]:
        """Lazily, smallest first: `{"items": {"age": "39"}, "count": 1, "rows": [17]}`."""
        from kyiv_ooc.results.export import itemset_dicts

        return itemset_dicts(self._findings, ItemsetFilter.of(filters))

    def record_batches(self, **filters: Any) -> "pa.RecordBatchReader":
        """The itemsets as a lazy stream of Arrow record batches, with the columns of the CSV."""
        from kyiv_ooc.results.export import record_batches

        return record_batches(self._findings, ItemsetFilter.of(filters))

    def export(
        self,
        output: PathLike,
        *,
        format: str | None = None,
        raw: bool = False,
        mem_budget: Size = None,
        **filters: Any,
    ) -> None:
        """Write the itemsets as CSV, JSON Lines or Parquet. `-` is standard output."""
        from kyiv_ooc.results.export import export

        file = result_file(output, self._findings.off_limits, ITEMSET_FORMATS, format)
        wanted = ItemsetFilter.of(filters)
        with observing(self._observer) as observer:
            export(self._findings, file, observer, selection=wanted, raw=raw, mem_budget=mem_budget)

    def risk(self, by: str = "row", *, mem_budget: Size = None, **flags: Any) -> "pa.Table":
        """SUDA and DIS-SUDA scores by `row`, or contributions by `column` or `value`.

        `flags` are `score` and `sampling_fraction`, or `individual` for each row's group size and
        risk of re-identification instead.
        """
        from kyiv_ooc.results.scores import risk_table

        options = RiskOptions.of(flags | {"by": by})
        with observing(self._observer) as observer:
            return risk_table(self._findings, options, mem_budget, observer)

    def export_risk(
        self,
        output: PathLike,
        by: str = "row",
        *,
        raw: bool = False,
        mem_budget: Size = None,
        **flags: Any,
    ) -> None:
        """Stream the table that `risk` returns to a file, for one too large to hold."""
        from kyiv_ooc.results.scores import write_risk

        options = RiskOptions.of(flags | {"by": by})
        with observing(self._observer) as observer:
            write_risk(
                self._findings, os.fspath(output), options, observer, raw=raw, mem_budget=mem_budget
            )

    def report(self, output: PathLike, *, mem_budget: Size = None, **flags: Any) -> None:
        """Write one self-contained HTML page. It holds personal values unless `redact`.

        The other `flags` are `score`, and `advice`: the number of columns to try a recoding on.
        """
        from kyiv_ooc.jobs.reporting import write_report

        options = ReportOptions.of(flags)
        file = result_file(output, self._findings.off_limits, ["html"])
        with observing(self._observer) as observer:
            write_report(self._findings, file, options, options.score, mem_budget, observer)


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _taking_recipes(
    *groups: type[Options],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Let `recipe=PATH` fill in a job's named keywords, its request's and those of `groups`."""

    def extend(job: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        named = list(inspect.signature(job).parameters)
        flags = [name for group in REQUEST_OPTIONS + groups for name in group.keywords()]

        @functools.wraps(job)
        def called(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            recipe: Any = keywords.pop("recipe", None)
            if recipe is not None:
                keywords = flags_from(recipe, named[len(arguments) :] + flags) | keywords  # type: ignore[assignment]
            return job(*arguments, **keywords)

        return called

    return extend


@_taking_recipes(Placement, Destination, Formatting, Cluster)
def mine(source: Any, *, observer: Observer | None = None, **flags: Any) -> Run:
    """Find the minimal infrequent itemsets of a file, or of a pandas, polars or Arrow table.

    `flags` are the command's flags, such as `kmax=4, tau=2, mem_budget="2G", columns=[...]`.
    The same call again resumes an interrupted run. Without `run_dir`, a file's run is kept in
    `./<stem>.kyiv`, and a table's in a private temporary folder that goes when the `Run` does.
    """
    placement, scheduler = Placement.take(flags), Cluster.take(flags).scheduler
    output, formatting = Destination.take(flags).output, Formatting.take(flags)
    request = resolve_request(source, flags, or_logging(observer))
    run_dir: PathLike | None = placement.run_dir
    restart: Restart = placement.restart or (IF_CHEAP if run_dir is None else False)
    with contextlib.ExitStack() as cleanup:
        if run_dir is None and is_path(source):
            run_dir = default_run_dir(source)
        elif run_dir is None:
            run_dir = cleanup.enter_context(scratch_folder()) / "table.kyiv"
        folder = Path(run_dir)
        off_limits = OffLimits.of_job([source], folder, request.options.hierarchy)
        delivery = checked_delivery(output, formatting, off_limits, request.settings)
        from kyiv_ooc.jobs.mining import open_job

        with (
            observing(observer) as observer,
            open_job(source, request, folder, observer, restart, scheduler) as job,
        ):
            findings = job.finish(delivery)
        # Lazy readers outlive the Run, but each of them holds the table.
        weakref.finalize(findings.table, cleanup.pop_all().close)
        return Run(findings, observer)


def resume(run_dir: PathLike, *, observer: Observer | None = None, **flags: Any) -> Run:
    """Carry on from a run directory alone. The run's own budgets hold unless others are given."""
    output, formatting = Destination.take(flags).output, Formatting.take(flags)
    scheduler, asked = Cluster.take(flags).scheduler, Budgets.of(flags)
    folder = _existing_run(run_dir)
    from kyiv_ooc.jobs.mining import open_job
    from kyiv_ooc.store.manifest import read_manifest

    before = read_manifest(folder, repair=True)
    resources = resolve_resources(
        asked.mem_budget or before.mem_budget,
        asked.disk_budget or before.disk_budget,
        asked.threads,
        or_logging(observer),
    )
    request = Request(before.options, before.settings, resources)
    delivery = checked_delivery(
        output, formatting, OffLimits.of_run(folder, before), before.settings
    )
    with (
        observing(observer) as observer,
        open_job(None, request, folder, observer, scheduler=scheduler) as job,
    ):
        return Run(job.finish(delivery), observer)


def open_run(run_dir: PathLike, *, observer: Observer | None = None) -> Run:
    """Open a finished, running or interrupted run."""
    folder = _existing_run(run_dir)
    from kyiv_ooc.results.findings import Findings

    return Run(Findings.open(folder), observer)


@_taking_recipes()
def plan(source: Any, *, observer: Observer | None = None, **flags: Any) -> dict[str, Any]:
    """Estimate the itemsets, time, memory and disk of `mine` with the same arguments."""
    request = resolve_request(source, flags, or_logging(observer))
    from kyiv_ooc.jobs import planning

    with observing(observer) as observer:
        return planning.plan(source, request, observer)


@_taking_recipes(CopyOptions, ReleaseReport, Placement)
def protect(
    source: Any, output: PathLike, *, observer: Observer | None = None, **flags: Any
) -> dict[str, Any]:
    """Write a copy, with cells blanked or coarsened, in which `mine` finds nothing.

    `flags` are those of the command, such as `k=5, drop=["name"], recode={"age": 10}`. The ending
    of `output` chooses the format. Returns the summary.
    """
    from kyiv_ooc.protection.order import checked_order

    run_dir, restart = Placement.take(flags).saved().values()
    order = checked_order(source, output, flags, or_logging(observer), run_dir, restart)
    from kyiv_ooc.protection import job

    with observing(observer) as observer:
        _, summary = job.protect(source, order, observer)
    return {"output": os.fspath(output), **summary, "peak_rss_bytes": peak_resident_bytes()}


@_taking_recipes(CopyOptions, ReleaseReport)
def protected(
    table: Any, *, summary: bool = False, observer: Observer | None = None, **flags: Any
) -> Any:
    """The copy that `protect` would write, as the kind of table given: pandas, polars or Arrow.

    With `summary`, it returns a pair: the copy, and the summary that `protect` returns.
    """
    if is_path(table):
        raise InputError("`protected` takes a table in memory. For a file, use `protect`.")
    from kyiv_ooc.protection.order import checked_order

    order = checked_order(table, None, flags, or_logging(observer))
    from kyiv_ooc.protection import job

    with observing(observer) as observer:
        copy, figures = job.protect(table, order, observer)
    return (copy, figures) if summary else copy


@_taking_recipes(CopyOptions)
def suggest(
    source: Any, *, output: PathLike | None = None, observer: Observer | None = None, **flags: Any
) -> dict[str, Any]:
    """Find the recoding under which `protect`, with these `flags`, loses the least.

    Returns `recipe`, which is the flags with that recoding added and can be passed on as keywords,
    `loss` and `loss_without`. `output` names a .toml file to write the recipe to.
    """
    recipe, copying = recipe_of(flags), CopyOptions.take(flags)
    request = resolve_request(source, flags, or_logging(observer))
    if output is not None:
        if Path(output).suffix.lower() != ".toml":
            raise InputError(f"A recipe is a .toml file, and {output} is not. Give -o such a name.")
        check_output(output, OffLimits.of_job([source], None, request.options.hierarchy))
    from kyiv_ooc.protection import suggesting

    with observing(observer) as observer:
        return suggesting.suggest(source, request, copying, recipe, output, observer)


@_taking_recipes(Placement, Destination, Formatting, Cluster)
def compare(
    real: Any, other: Any, control: Any = None, *, observer: Observer | None = None, **flags: Any
) -> dict[str, Any]:
    """Count the real table's minimal rare itemsets in another, such as a synthetic one.

    With `control`, real rows that `other` was not made from, it also tests for a leak. Each table
    is a file or a data frame, and `flags` are those of `mine`. Returns the summary.
    """
    placement, scheduler = Placement.take(flags), Cluster.take(flags).scheduler
    output, formatting = Destination.take(flags).output, Formatting.take(flags)
    request = resolve_request(real, flags, or_logging(observer))
    from kyiv_ooc import comparison

    sources = comparison.Sources(real, other, control)
    sources.check(request.options)
    folder = None if placement.run_dir is None else Path(placement.run_dir)
    off_limits = OffLimits.of_job(sources, folder, request.options.hierarchy)
    delivery = checked_delivery(output, formatting, off_limits, request.settings)
    with observing(observer) as observer:
        return comparison.compare(
            sources, request, placement, delivery=delivery, scheduler=scheduler, observer=observer
        )


def _existing_run(run_dir: PathLike) -> Path:
    if not os.path.isdir(run_dir):
        guess = default_run_dir(run_dir)
        hint = f"Did you mean {guess}?" if os.path.isdir(guess) else "`kyiv-ooc mine` makes one."
        raise InputError(f"{os.fspath(run_dir)} is not a run directory. {hint}")
    return Path(run_dir)
