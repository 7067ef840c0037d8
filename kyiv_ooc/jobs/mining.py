"""A mining job: a locked run directory, the search that fills it, and the results it gives."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.opening import (
    READER_EDITION,
    manifest_for,
    manifest_for_encoded,
    verify_table,
)
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.options.search import Settings
from kyiv_ooc.results.findings import Decoder, Findings, Itemsets
from kyiv_ooc.results.groups import group_figures
from kyiv_ooc.search.coordinator import Coordinator
from kyiv_ooc.search.threads import ThreadExecutor
from kyiv_ooc.search.work import Executor
from kyiv_ooc.store.journal import Journal, owning
from kyiv_ooc.store.manifest import Manifest, Pass, Position, read_manifest
from kyiv_ooc.store.table_description import TableDescription
from kyiv_ooc.system.budget import STREAMING_RESERVE, require_least_budget
from kyiv_ooc.system.resources import Resources
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.tuning import Tuning
from kyiv_ooc.tuning import tuning as current_tuning


class Job:
    def __init__(
        self, journal: Journal, executor: Executor, observer: Observer, tuning: Tuning
    ) -> None:
        self.journal, self.executor = journal, executor
        self._observer, self._tuning = observer, tuning
        manifest = journal.manifest
        self.table = EncodedTable(journal.run_dir / manifest.table_folder, manifest.table)
        self.size_limit = manifest.size_limit
        self._cleanup = contextlib.ExitStack()

    def coordinator(self, reserved: int = 0) -> Coordinator:
        return Coordinator(
            self.journal, self.table, self.executor, self._observer, self._tuning, reserved
        )

    def run(self) -> None:
        """Search to the end."""
        for _ in self.coordinator().steps():
            pass
        self.executor.close()

    def stream(self) -> Iterator[Itemsets]:
        """Search to the end, yielding the itemsets in export order as soon as they are final."""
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
                    for unit in source.in_order():
                        if unit.start == reached and not unit.draft:
                            yield from decoder.itemsets(unit, source.base, size)
                            reached = unit.stop
                    if reached == (source.leaves,):
                        break
                next(steps, None)
        for _ in steps:
            pass
        self.executor.close()

    def _under_way(self, size: int) -> Pass | None:
        current = self.journal.current
        return current if current and current.reports(size) else None

    def count_groups(self) -> None:
        """Keep the smallest group and the expected re-identifications with the finished run."""
        manifest = self.journal.manifest
        if manifest.table.smallest_group is None:
            figures = group_figures(self.findings(), self._observer)
            manifest.table = replace(manifest.table, **figures._asdict())
            self.journal.commit()

    def findings(self) -> Findings:
        return Findings(self.journal.run_dir, self.journal.manifest)

    def close(self) -> None:
        self._cleanup.close()


@contextlib.contextmanager
def open_mining(
    source: Any,
    options: ReadOptions,
    settings: Settings,
    resources: Resources,
    run_dir: Path,
    observer: Observer,
    restart: bool = False,
    scheduler: Any = None,
    tuning: Tuning | None = None,
) -> Iterator[Job]:
    """Lock the directory, and read the input or pick up the run that is there."""
    with _executor(resources, scheduler, observer) as executor, owning(run_dir):
        began = time.monotonic()
        manifest = manifest_for(
            source, Request(options, settings, resources), run_dir, observer, restart
        )
        manifest.seconds += time.monotonic() - began
        for notice in manifest.notices:
            observer.notice(notice)
        yield from _job(run_dir, manifest, resources, executor, observer, tuning)


@contextlib.contextmanager
def open_encoded(
    write_table: Callable[[Path], TableDescription],
    request: Request,
    run_dir: Path,
    observer: Observer,
) -> Iterator[Job]:
    """Mine the table that `write_table` puts in a folder, or pick up the run that is there."""
    with _executor(request.resources, None, observer) as executor, owning(run_dir):
        manifest = manifest_for_encoded(write_table, request, run_dir)
        yield from _job(run_dir, manifest, request.resources, executor, observer, None)


@contextlib.contextmanager
def reopen_mining(
    run_dir: Path,
    resources: Resources,
    observer: Observer,
    scheduler: Any = None,
    tuning: Tuning | None = None,
) -> Iterator[Job]:
    """Pick up a run without its input."""
    read_manifest(run_dir, repair=True)  # a folder that is no run gets no lock file
    with _executor(resources, scheduler, observer) as executor, owning(run_dir):
        manifest = read_manifest(run_dir, repair=True)
        verify_table(manifest, run_dir, observer)
        if manifest.table.reader_edition < READER_EDITION:
            observer.notice(
                "This run's table was read by an earlier release, which misread some files. "
                "`kyiv-ooc mine` on the input reads it again, and says if the table differs."
            )
        yield from _job(run_dir, manifest, resources, executor, observer, tuning)


def _executor(
    resources: Resources, scheduler: Any, observer: Observer
) -> contextlib.closing[Executor]:
    require_least_budget(resources.mem_budget)
    if scheduler is None:
        return contextlib.closing(ThreadExecutor(resources.threads))
    from kyiv_ooc.cluster import connect

    return contextlib.closing(connect(scheduler, observer))


def _job(
    run_dir: Path,
    manifest: Manifest,
    resources: Resources,
    executor: Executor,
    observer: Observer,
    tuning: Tuning | None,
) -> Iterator[Job]:
    journal = Journal(run_dir, manifest, resources)
    journal.recover(observer.check, observer.notice)
    journal.commit_and_sweep()
    job = Job(journal, executor, observer, tuning or current_tuning())
    # The workers stop before the lock is let go.
    with contextlib.closing(executor), contextlib.closing(job):
        yield job
