"""A mining job: a locked run directory, the search that fills it, and the results it gives."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from kyiv_ooc.events import SEARCHING, Observer
from kyiv_ooc.jobs.opening import manifest_for
from kyiv_ooc.jobs.request import Delivery, Request, Restart
from kyiv_ooc.results.findings import Decoder, Findings, Itemsets
from kyiv_ooc.results.groups import group_figures
from kyiv_ooc.search.coordinator import Coordinator
from kyiv_ooc.search.work import Executor
from kyiv_ooc.search.worker import ThreadExecutor
from kyiv_ooc.store.journal import Journal, owning
from kyiv_ooc.store.manifest import Pass, Position
from kyiv_ooc.system.budget import STREAMING_RESERVE, STREAMING_WRITER, require_least_budget
from kyiv_ooc.system.memory import release_memory
from kyiv_ooc.system.resources import Resources
from kyiv_ooc.table.encoded import EncodedTable


class Job:
    def __init__(self, journal: Journal, executor: Executor, observer: Observer) -> None:
        self.journal, self.executor, self._observer = journal, executor, observer
        manifest = journal.manifest
        self.table = EncodedTable(journal.run_dir / manifest.table_folder, manifest.table)
        self.size_limit = manifest.size_limit
        self._cleanup = contextlib.ExitStack()

    def coordinator(self, reserved: int = 0) -> Coordinator:
        return Coordinator(self.journal, self.table, self.executor, self._observer, reserved)

    def finish(self, delivery: Delivery | None = None) -> Findings:
        """Search to the end, and write the itemsets where `-o` asks."""
        self._observer.stage(SEARCHING)
        if delivery is not None and delivery.file.name == "-":
            from kyiv_ooc.results.export import Header, write_itemsets

            header = Header.before_search(self.table, self.size_limit, self.findings().conditions)
            file, raw = delivery
            write_itemsets(
                self.table, self.stream(), header, file, raw=raw, memory=STREAMING_WRITER
            )
            self.conclude(groups=True)
        else:
            self.run(groups=True)
        if delivery is not None and delivery.file.name != "-":
            from kyiv_ooc.results.export import export

            release_memory()
            export(self.findings(), delivery.file, self._observer, raw=delivery.raw)
        return self.findings()

    def run(self, groups: bool = False) -> None:
        """Search to the end, and conclude the run."""
        for _ in self.coordinator().steps():
            pass
        self.conclude(groups)

    def stream(self) -> Iterator[Itemsets]:
        """Search to the end, yielding the itemsets in export order as soon as they are final.

        The caller then concludes the run.
        """
        steps = self.coordinator(STREAMING_RESERVE).steps()
        self._cleanup.enter_context(contextlib.closing(steps))  # type: ignore[type-var]
        manifest = self.journal.manifest
        decoder = Decoder(self.journal.run_dir, manifest)
        for size in range(1, self.size_limit + 1):
            reached: Position = (0,)
            source = None
            while size <= manifest.largest_possible():
                source = source or manifest.source_of(size) or self._under_way(size)
                if source is not None:
                    for task in source.in_order():
                        if task.start == reached and not task.unverified:
                            yield from decoder.itemsets(task, source.base, size)
                            reached = task.stop
                    if reached == (source.leaves,):
                        break
                next(steps, None)
        for _ in steps:
            pass

    def _under_way(self, size: int) -> Pass | None:
        current = self.journal.current
        return current if current and current.reports(size) else None

    def conclude(self, groups: bool = False) -> None:
        """Count the figures that follow from the finished search, and commit the run as complete.

        With `groups`, they include the smallest group and the expected re-identifications.
        """
        self.executor.close()
        manifest = self.journal.manifest
        if groups and manifest.table.smallest_group is None:
            figures = group_figures(self.findings(), self._observer)
            manifest.table = replace(manifest.table, **figures._asdict())
        self.journal.conclude(self.table.person)

    def findings(self) -> Findings:
        return Findings(self.journal.run_dir, self.journal.manifest)

    def close(self) -> None:
        self._cleanup.close()


@contextlib.contextmanager
def open_job(
    source: Any,
    request: Request,
    run_dir: Path,
    observer: Observer,
    restart: Restart = False,
    scheduler: Any = None,
) -> Iterator[Job]:
    """Lock the run directory, and read the source into it or pick up the run that is there.

    `source` is a file or a data frame, or a function that writes an encoded table into a folder
    and describes it. It is None for a run that is resumed without its input.
    """
    executor = _executor(request.resources, scheduler, observer)
    with contextlib.closing(executor), owning(run_dir):
        manifest = manifest_for(source, request, run_dir, observer, restart)
        journal = Journal(run_dir, manifest, request.resources)
        journal.recover(observer.check, observer.notice)
        journal.commit_and_sweep()
        # The workers stop before the lock is let go.
        with (
            contextlib.closing(executor),
            contextlib.closing(Job(journal, executor, observer)) as job,
        ):
            yield job


def _executor(resources: Resources, scheduler: Any, observer: Observer) -> Executor:
    require_least_budget(resources.mem_budget)
    if scheduler is None:
        return ThreadExecutor(resources.threads)
    from kyiv_ooc.cluster import ClusterExecutor

    return ClusterExecutor(scheduler, observer)
