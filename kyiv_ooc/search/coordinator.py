"""The search from start to end: pass after pass, until every size asked for has been found."""

from collections.abc import Iterator
from dataclasses import replace

from kyiv_ooc.events import Observer
from kyiv_ooc.search.minimality import THREAD_BYTES, MinimalityCheck
from kyiv_ooc.search.passes import UNKNOWN_PACE, Backlog, OutOfRoom, PassRunner
from kyiv_ooc.search.planner import MOST_LOOKUPS_IN_CACHES, Decision, Planner, describe_sizes
from kyiv_ooc.search.preparing import Preparation
from kyiv_ooc.search.work import (
    LOOKUP_BYTES_PER_ENTRY,
    Capacity,
    Context,
    Executor,
    Levels,
    PassSpec,
)
from kyiv_ooc.store.journal import Journal
from kyiv_ooc.store.manifest import Pass, Tree
from kyiv_ooc.system.budget import search_memory
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.tuning import tuning


class Coordinator:
    """Chooses each pass, has the executor's workers run it, and commits it to the journal."""

    def __init__(
        self,
        journal: Journal,
        table: EncodedTable,
        executor: Executor,
        observer: Observer,
        reserved: int = 0,
    ) -> None:
        """`reserved` is memory that the caller will spend while the search runs."""
        self._journal, self._manifest, self._table = journal, journal.manifest, table
        self._executor, self._observer = executor, observer
        self._reserved = reserved + table.rows  # the journal's exposure is touched only later
        self._settings = journal.manifest.settings
        self._capacity: Capacity | None = None
        self._abandoned_level: int | None = None

    def steps(self) -> Iterator[None]:
        """Run the search, yielding whenever more of it has been committed."""
        while (decision := self.next_pass()) is not None:
            yield from self.carry_out(decision)
        self._finish()

    def next_pass(self) -> Decision | None:
        """Prepare as far as need be, and choose the next pass. None if the search is complete."""
        journal, manifest = self._journal, self._manifest
        Preparation(journal, self._table, self._observer, self._reserved).run()
        if (size := manifest.next_size()) is None:
            return None
        last_size = min(manifest.size_limit, manifest.largest_possible())
        levels = self._stored_levels(size - 1)
        storing = PassSpec(levels, size, len(levels) + 1, True)
        planner = Planner(
            self._executor, self.capacity(), self._settings.skip_after, self._observer
        )
        for begun in manifest.passes:
            skips = begun.last_size > begun.base + 1 and bool(begun.gaps())
            if skips and not self.capacity().can_skip:
                continue
            if begun.reports(size) and begun.last_size <= last_size:
                if begun.base > len(levels):  # a level that it needs was damaged
                    return Decision(storing)
                spec = planner.skipping(levels[: begun.base], begun.first_size, begun.last_size)
                unverified = spec.unverified or bool(begun.unverified())
                return Decision(replace(spec, stores=begun.stores, unverified=unverified))
        if manifest.storing(len(levels) + 1) and len(levels) + 1 < size:
            return Decision(storing)
        if self._abandoned_level == len(levels) + 1:
            return Decision(planner.skipping(levels, size, last_size))
        return planner.decide(levels, size, last_size, journal.disk_room)

    def carry_out(self, decision: Decision) -> Iterator[None]:
        journal = self._journal
        current = journal.current = self._pass_for(decision.spec)
        spec = replace(decision.spec, first_size=current.first_size)
        if decision.reason:
            self._announce(decision.reason)
        self._observer.stage(describe_sizes(spec.first_size, spec.last_size))
        if spec.unverified and not current.join.files():
            self._redo_unlisted(current)
        pace = decision.estimate.seconds_per_leaf if decision.estimate else UNKNOWN_PACE
        backlog, in_order = Backlog(spec, current.gaps(), pace), not self.capacity().holds_all_rows
        runner = PassRunner(journal, self._executor, current, backlog, self._observer, in_order)
        try:
            yield from runner.run(lambda: self._outgrows_memory(current))
        except OutOfRoom:
            if not (current.stores and self.capacity().can_skip):
                raise journal.out_of_disk() from None
            self._abandon_level(current)
        if current.unverified():
            yield from self._check_minimality(current)

    def capacity(self) -> Capacity:
        """Start the workers, the first time that they are needed."""
        if self._capacity is None:
            self._observer.stage("starting the search")
            self._capacity = self._executor.open(self._context(), self._reserved, self._observer)
            self._manifest.threads = self._executor.slots
        return self._capacity

    def _context(self) -> Context:
        manifest = self._manifest
        assert manifest.items is not None
        return Context(
            self._journal.run_dir.absolute(),
            manifest.table_folder,
            manifest.table,
            manifest.items,
            tuple(manifest.tree.parts),
            min(manifest.size_limit, manifest.largest_possible()),
            self._settings.tau,
            self._settings.l,
            not self._settings.count_only,
            self._settings.bounds,
            manifest.mem_budget,
            tuning(),
        )

    def _redo_unlisted(self, current: Pass) -> None:
        """Put back the tasks that the minimality check needs, but that list only some itemsets.

        They come from a run with more memory, which kept only counts or only the larger sizes.
        """
        if self._settings.count_only or current.first_size > current.base + 1:
            starts = [task.start for task in current.unverified()] + [
                gap[0] for gap in current.gaps()
            ]
            last = max(starts, default=(0,))
            tasks = [task for task in current.tasks if task.unverified or task.start > last]
            self._journal.keep_only(current, tasks, self._observer.check)

    def _check_minimality(self, current: Pass) -> Iterator[None]:
        sizes = describe_sizes(current.first_size, current.last_size)
        self._observer.stage(f"checking the minimality of {sizes}")
        self._executor.release()
        check = MinimalityCheck(self._journal, self._table, current)
        budget = self._manifest.mem_budget
        memory = search_memory(budget, self._reserved, THREAD_BYTES, "skipping levels")
        yield from check.steps(memory, self._observer)

    def _stored_levels(self, deepest: int) -> Levels:
        """The levels from 1 that are whole, as far as `deepest`."""
        levels: Levels = ()
        while len(levels) < deepest and (parts := self._manifest.level(len(levels) + 1)):
            levels += (tuple(parts),)
        return levels

    def _pass_for(self, spec: PassSpec) -> Pass:
        """The unfinished pass that does this, or a new one. Only one pass stores each level."""
        wanted = Pass(spec.base, spec.leaves, spec.first_size, spec.last_size, spec.stores)
        for each in self._manifest.passes:
            alike = (each.base, each.last_size) == (spec.base, spec.last_size)
            if alike and each.stores == spec.stores:
                if each.first_size == spec.first_size:
                    return each
                if each.stores:
                    if each.reports(spec.first_size) or not wanted.reports(spec.first_size):
                        return each
                    each.stop_storing()
        self._manifest.passes.append(wanted)
        return wanted

    def _outgrows_memory(self, current: Pass) -> bool:
        if not current.stores or self._settings.skip_after or not self.capacity().can_skip:
            return False
        entries = sum(task.level.entries for task in current.tasks if task.level)
        most = (MOST_LOOKUPS_IN_CACHES + 0.5) * self.capacity().cache_bytes
        return entries * LOOKUP_BYTES_PER_ENTRY > most

    def _abandon_level(self, current: Pass) -> None:
        """The estimate was wrong. Keep the itemsets found so far, and skip from the last level."""
        budget = "memory" if self._outgrows_memory(current) else "disk"
        self._abandoned_level = current.last_size
        current.stop_storing()
        self._announce(
            f"Skipping from level {current.base}: level {current.last_size} has outgrown the "
            f"{budget} budget."
        )
        self._forget_idle_passes()
        self._journal.commit_and_sweep()

    def _finish(self) -> None:
        """Levels stay so that a larger --kmax can start from them, unless nothing larger exists."""
        manifest = self._manifest
        manifest.tree = Tree()
        self._executor.release()  # Windows removes no shard that is open
        sizes = range(1, manifest.largest_possible() + 1)
        if all(manifest.source_of(size) for size in sizes):
            manifest.largest_size = manifest.largest_possible()
            for each in manifest.passes:
                if each.stores:
                    each.stored = True
                    each.stop_storing()
        self._forget_idle_passes()
        self._journal.commit_and_sweep()

    def _forget_idle_passes(self) -> None:
        manifest = self._manifest
        manifest.passes = [
            each
            for each in manifest.passes
            if each.stores
            or any(
                manifest.source_of(size) in (None, each)
                for size in range(each.first_size, each.last_size + 1)
            )
        ]

    def _announce(self, decision: str) -> None:
        if decision not in self._manifest.decisions:
            self._manifest.decisions.append(decision)
            self._observer.notice(decision)
