"""The search from start to end: pass after pass, until every size asked for has been found."""

from collections.abc import Iterator

from kyiv_ooc.errors import ResourceError
from kyiv_ooc.events import Observer
from kyiv_ooc.search import items, rare
from kyiv_ooc.search.backlog import Backlog
from kyiv_ooc.search.memory import SLACK
from kyiv_ooc.search.passes import OutOfRoom, PassRunner
from kyiv_ooc.search.planner import (
    LOOKUP_BYTES_PER_ENTRY,
    Decision,
    Levels,
    Planner,
    describe_sizes,
)
from kyiv_ooc.search.tuning import Tuning
from kyiv_ooc.search.work import Capacity, Context, Executor, Sweep
from kyiv_ooc.store.journal import Journal
from kyiv_ooc.store.manifest import Pass
from kyiv_ooc.system.resources import format_size, require_memory, resident_bytes
from kyiv_ooc.table.encoded import EncodedTable

_MOST_RARE_ROWS = 1 << 21
_UNKNOWN_PACE = 1e-5
"""Seconds a leaf, for the first units of a resumed pass."""


class Coordinator:
    def __init__(
        self,
        journal: Journal,
        table: EncodedTable,
        executor: Executor,
        observer: Observer,
        tuning: Tuning,
        reserved: int = 0,
    ) -> None:
        """`reserved` is memory that the caller will spend while the search runs."""
        self._journal, self._manifest, self._table = journal, journal.manifest, table
        self._executor, self._observer, self._tuning = executor, observer, tuning
        self._reserved = reserved + table.rows  # the journal's exposure is touched only later
        self._settings = journal.manifest.settings
        self._capacity: Capacity | None = None
        self._abandoned_level: int | None = None
        self._warned = False

    def steps(self) -> Iterator[None]:
        """Run the search, yielding whenever more of it has been committed."""
        while (decision := self.next_pass()) is not None:
            yield from self.carry_out(decision)
        self._drop_needless_levels()

    def next_pass(self) -> Decision | None:
        """Prepare as far as need be, and choose the next pass. None if the search is complete."""
        self._prepare()
        manifest = self._manifest
        if (size := manifest.next_size()) is None:
            return None
        last_size = min(manifest.size_limit, manifest.largest_possible())
        capacity, levels = self.capacity(), self._stored_levels(size - 1)
        for begun in manifest.passes:
            fits = begun.last_size == begun.base + 1 or capacity.can_skip
            if begun.reports(size) and begun.last_size <= last_size and fits:
                if begun.base > len(levels):  # a level that it needs was damaged
                    return Decision(Sweep(levels, size, len(levels) + 1, True))
                base = levels[: begun.base]
                return Decision(Sweep(base, begun.first_size, begun.last_size, begun.stores))
        if manifest.storing(len(levels) + 1) and len(levels) + 1 < size:
            return Decision(Sweep(levels, size, len(levels) + 1, True))
        planner = Planner(self._executor, capacity, self._settings.skip_after, self._observer)
        if self._abandoned_level == len(levels) + 1:
            return planner.skip_now(levels, size, last_size, self._journal.disk_room)
        return planner.decide(levels, size, last_size, self._journal.disk_room)

    def carry_out(self, decision: Decision) -> Iterator[None]:
        sweep, journal = decision.sweep, self._journal
        current = journal.current = self._pass_for(sweep)
        sweep = Sweep(sweep.levels, current.first_size, current.last_size, current.stores)
        if decision.reason:
            self._announce(decision.reason)
        self._warn_of_results(decision.result_bytes)
        self._observer.stage(describe_sizes(sweep.first_size, sweep.last_size))
        pace = decision.estimate.seconds_per_leaf if decision.estimate else _UNKNOWN_PACE
        backlog = Backlog(sweep, current.gaps(), pace, self._tuning)
        runner = PassRunner(journal, self._executor, current, self._observer)
        try:
            yield from runner.run(backlog, lambda: self._outgrows_memory(current))
        except OutOfRoom:
            if not (current.stores and self.capacity().can_skip):
                raise self._disk_error() from None
            self._abandon_level(current)

    def capacity(self) -> Capacity:
        """Start the workers, the first time that they are needed."""
        if self._capacity is None:
            manifest = self._manifest
            assert manifest.items is not None
            context = Context(
                self._journal.run_dir.absolute(),
                manifest.table_folder,
                manifest.table,
                manifest.items,
                min(manifest.size_limit, manifest.largest_possible()),
                self._settings.tau,
                not self._settings.count_only,
                self._settings.bounds,
                manifest.mem_budget,
                self._tuning,
            )
            self._capacity = self._executor.open(context, self._reserved, self._observer)
            manifest.threads = self._executor.slots
        return self._capacity

    def _prepare(self) -> None:
        """Size 1, and level 1 if anything larger is asked for."""
        manifest, table, tau = self._manifest, self._table, self._settings.tau
        if manifest.source_of(1) is None:
            if self._journal.disk_room < 0:
                raise self._disk_error()
            self._observer.stage("size 1")
            self._find_rare_items()
        if manifest.items is None and manifest.next_size() is not None:
            needed = items.count_searched(table, tau) * items.BYTES_PER_ITEM + self._held()
            require_memory(manifest.mem_budget, needed, "the values that recur in this table")
            found = items.prepare_items(table, tau, self._settings.order, self._observer.check)
            manifest.items = found.save(self._journal.run_dir, self._tuning.chunk_bytes)
            self._journal.disk_bytes += manifest.items.file.size

    def _held(self) -> int:
        return resident_bytes() + self._reserved + SLACK

    def _find_rare_items(self) -> None:
        journal, table = self._journal, self._table
        current = next((each for each in self._manifest.passes if each.base == 0), None)
        if current is None:
            current = Pass(0, table.items, 1, 1, False)
            self._manifest.passes.append(current)
        held = self._held() + table.rows + table.items // 4
        require_memory(self._manifest.mem_budget, held, "a table of this many rows")
        most_rows = min((self._manifest.mem_budget - held) // rare.BYTES_PER_ROW, _MOST_RARE_ROWS)
        while gaps := current.gaps():
            (start,), (stop,) = gaps[0]
            unit = rare.find_rare_items(
                table,
                journal.run_dir,
                start,
                stop,
                self._settings.tau,
                not self._settings.count_only,
                min(max(most_rows, 1 << 16), self._tuning.unit_leaves),
                self._tuning.chunk_bytes,
                self._observer.check,
            )
            if unit.found and unit.found.size > journal.disk_room:
                journal.discard(unit)
                raise self._disk_error()
            journal.add(current, unit)
            journal.commit()
            self._observer.progress(current.fraction)

    def _stored_levels(self, deepest: int) -> Levels:
        """The levels from 1 that are whole, as far as `deepest`."""
        levels: Levels = ()
        while len(levels) < deepest and (parts := self._manifest.level(len(levels) + 1)):
            levels += (tuple(parts),)
        return levels

    def _pass_for(self, sweep: Sweep) -> Pass:
        """The unfinished pass that does this, or a new one. Only one pass stores each level."""
        wanted = Pass(sweep.base, sweep.leaves, sweep.first_size, sweep.last_size, sweep.stores)
        for each in self._manifest.passes:
            alike = (each.base, each.last_size, each.stores) == (
                sweep.base,
                sweep.last_size,
                sweep.stores,
            )
            if alike and (each.first_size == sweep.first_size or each.stores):
                if each.reports(sweep.first_size) or not wanted.reports(sweep.first_size):
                    return each
                each.stop_storing()
        self._manifest.passes.append(wanted)
        return wanted

    def _outgrows_memory(self, current: Pass) -> bool:
        capacity = self.capacity()
        if not current.stores or not capacity.can_skip or self._settings.skip_after:
            return False
        entries = sum(unit.level.entries for unit in current.units if unit.level)
        return entries * LOOKUP_BYTES_PER_ENTRY > 1.5 * capacity.cache_bytes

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

    def _drop_needless_levels(self) -> None:
        """Levels stay so that a larger --kmax can start from them, unless nothing larger exists."""
        manifest = self._manifest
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

    def _warn_of_results(self, result_bytes: int) -> None:
        room = self._journal.disk_room
        if result_bytes > room and not self._warned:
            self._warned = True
            self._observer.notice(
                f"The itemsets may take about {format_size(result_bytes)}, and the disk budget "
                f"leaves {format_size(max(0, room))}. --count-only keeps just the counts and the "
                "rows at risk."
            )

    def _disk_error(self) -> ResourceError:
        return ResourceError(
            f"The run would pass its disk budget of {format_size(self._journal.disk_budget)}. "
            "Free some disk space or raise --disk-budget and run the command again; finished work "
            "is kept. Or start over with --restart and --count-only, which keeps no itemsets."
        )
