"""The search from start to end: size 1, the prefix tree, and then one pass after another."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from kyiv_ooc.events import Observer
from kyiv_ooc.search import items, minimality, sorting
from kyiv_ooc.search.passes import OutOfRoom, PassRunner
from kyiv_ooc.search.planner import Decision, Planner, describe_sizes
from kyiv_ooc.search.work import Context, Executor, Levels, PassSpec
from kyiv_ooc.store.journal import Journal
from kyiv_ooc.store.manifest import Pass, Tree
from kyiv_ooc.system.budget import search_memory
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.tuning import tuning

_FEWEST_RARE_ROWS = 1 << 16
_MOST_RARE_ROWS = 1 << 21


class Coordinator:
    """Chooses each pass, has the executor's workers run it, and commits it to the journal.

    `reserved` is memory that the caller will spend while the search runs.
    """

    def __init__(
        self,
        journal: Journal,
        table: EncodedTable,
        executor: Executor,
        observer: Observer,
        reserved: int = 0,
    ) -> None:
        self._journal, self._manifest, self._table = journal, journal.manifest, table
        self._executor, self._observer = executor, observer
        self._reserved = reserved + table.rows  # the journal's exposure is touched only later
        self._settings = journal.manifest.settings
        self._abandoned_level: int | None = None

    def steps(self) -> Iterator[None]:
        """Run the search, yielding whenever more of it has been committed."""
        while (decision := self.next_pass()) is not None:
            yield from self.carry_out(decision)
        self._finish()

    def next_pass(self) -> Decision | None:
        """Prepare as far as need be, and choose the next pass. None if the search is complete."""
        manifest = self._manifest
        if manifest.source_of(1) is None:
            self._find_rare_items()
        if manifest.items is None and manifest.next_size() is not None:
            self._list_items()
        if (size := manifest.next_size()) is None:
            return None
        if not manifest.tree.complete:
            self._sort_rows()
        levels: Levels = ()
        while len(levels) < size - 1 and (parts := manifest.level(len(levels) + 1)):
            levels += (tuple(parts),)
        planner, last_size = self.planner, manifest.last_size()
        storing = PassSpec(levels, size, len(levels) + 1, True)
        for begun in manifest.passes:
            skips = begun.last_size > begun.base + 1 and bool(begun.gaps())
            can_run = begun.last_size <= last_size and (planner.capacity.can_skip or not skips)
            if begun.reports(size) and can_run:
                if begun.base > len(levels):  # a level that it needs was damaged
                    return Decision(storing)
                spec = planner.skipping(levels[: begun.base], begun.first_size, begun.last_size)
                unverified = spec.unverified or bool(begun.unverified())
                return Decision(replace(spec, stores=begun.stores, unverified=unverified))
        if manifest.storing(len(levels) + 1) and len(levels) + 1 < size:
            return Decision(storing)
        if self._abandoned_level == len(levels) + 1:
            return Decision(planner.skipping(levels, size, last_size))
        return planner.decide(storing, last_size, self._journal.disk_room)

    def carry_out(self, decision: Decision) -> Iterator[None]:
        """Run what is left of a pass, and then its minimality check if it needs one."""
        journal, planner, observer = self._journal, self.planner, self._observer
        current = journal.current = self._pass_for(decision.spec)
        spec = replace(decision.spec, first_size=current.first_size)
        sizes = describe_sizes(spec.first_size, spec.last_size)
        self.announce(decision.reason)
        observer.stage(sizes)
        if spec.unverified and not (current.join.keys or current.join.answers):
            self._redo_unlisted(current)
        try:
            yield from PassRunner(journal, planner, spec, observer).run(decision.pace)
        except OutOfRoom as lacking:
            if not (current.stores and planner.capacity.can_skip):
                raise journal.out_of_disk() from None
            self._abandon_level(current, str(lacking))
        if current.unverified():
            observer.stage(f"checking the minimality of {sizes}")
            self._executor.release()
            check = minimality.MinimalityCheck(journal, self._table, current)
            yield from check.steps(self._memory(minimality.THREAD_BYTES, "skipping"), observer)

    @cached_property
    def planner(self) -> Planner:
        """Asking for it starts the workers."""
        manifest, settings = self._manifest, self._settings
        assert manifest.items is not None
        self._observer.stage("starting the search")
        context = Context(
            self._journal.run_dir.absolute(),
            manifest.table_folder,
            manifest.table,
            manifest.items,
            tuple(manifest.tree.parts),
            manifest.last_size(),
            settings.tau,
            settings.l,
            not settings.count_only,
            settings.bounds,
            manifest.mem_budget,
            tuning(),
        )
        capacity = self._executor.open(context, self._reserved, self._observer)
        manifest.threads = self._executor.slots
        return Planner(self._executor, capacity, settings.skip_after, self._observer)

    def announce(self, decision: str | None) -> None:
        if decision and decision not in self._manifest.decisions:
            self._manifest.decisions.append(decision)
            self._observer.notice(decision)

    def _memory(self, least: int, what: str) -> int:
        return search_memory(self._manifest.mem_budget, self._reserved, least, what)

    def _find_rare_items(self) -> None:
        journal, table = self._journal, self._table
        if journal.disk_room < 0:
            raise journal.out_of_disk()
        self._observer.stage("size 1")
        current = next((each for each in self._manifest.passes if each.base == 0), None)
        if current is None:
            self._manifest.passes.append(current := Pass(0, table.items, 1, 1, False))
        least = items.least_bytes(table)
        spare = self._memory(least, "a table of this many rows") - least
        most_rows = max(spare // items.BYTES_PER_RARE_ROW, _FEWEST_RARE_ROWS)
        most_rows = min(most_rows, _MOST_RARE_ROWS, tuning().task_leaves)
        while gaps := current.gaps():
            (start,), (stop,) = gaps[0]
            task = items.find_rare_items(
                table,
                self._settings,
                journal.run_dir,
                (start, stop),
                most_rows,
                self._observer.check,
            )
            if not journal.add(current, task):
                raise journal.out_of_disk()
            journal.commit()
            self._observer.progress(current.fraction)

    def _list_items(self) -> None:
        table, settings = self._table, self._settings
        least = items.count_searched(table, settings.tau) * items.BYTES_PER_ITEM
        self._memory(least, "the values that recur in this table")
        conditions = table.conditions(settings.tau, settings.l)
        found = items.prepare_items(table, conditions, settings.order, self._observer.check)
        self._manifest.items = found.save(self._journal.run_dir, tuning().chunk_bytes)
        self._journal.disk_bytes += self._manifest.items.file.size

    def _sort_rows(self) -> None:
        assert self._manifest.items is not None
        self._observer.stage("sorting")
        searched = items.Items.load(self._journal.run_dir, self._manifest.items)
        memory = self._memory(sorting.LEAST_THREAD_BYTES + 8 * len(searched), "sorting this table")
        sorting.Sorter(self._journal, self._table, searched, memory).run(self._observer)
        self._journal.commit_and_sweep()

    def _pass_for(self, spec: PassSpec) -> Pass:
        """The unfinished pass that does this, or a new one. Only one pass stores each level."""
        wanted = Pass(spec.base, spec.leaves, spec.first_size, spec.last_size, spec.stores)
        for each in self._manifest.passes:
            if (each.base, each.last_size, each.stores) == (spec.base, spec.last_size, spec.stores):
                if each.first_size == spec.first_size:
                    return each
                if each.stores:
                    if each.reports(spec.first_size) or not wanted.reports(spec.first_size):
                        return each
                    each.stop_storing()
        self._manifest.passes.append(wanted)
        return wanted

    def _redo_unlisted(self, current: Pass) -> None:
        """Put back the tasks that the minimality check needs, but that list only some itemsets.

        They come from a run with more memory, which kept only counts or only the larger sizes.
        """
        if self._settings.count_only or current.first_size > current.base + 1:
            starts = [task.start for task in current.unverified()]
            last = max(starts + [start for start, _ in current.gaps()], default=(0,))
            tasks = [task for task in current.tasks if task.unverified or task.start > last]
            self._journal.keep_only(current, tasks, self._observer.check)

    def _abandon_level(self, current: Pass, budget: str) -> None:
        """The estimate was wrong. Keep the itemsets found so far, and skip from the last level."""
        self._abandoned_level = current.last_size
        current.stop_storing()
        self.announce(
            f"Skipping from level {current.base}: level {current.last_size} has outgrown the "
            f"{budget} budget."
        )
        self._drop_idle_passes()

    def _finish(self) -> None:
        """Levels stay so that a larger --kmax can start from them, unless nothing larger exists."""
        manifest, largest = self._manifest, self._manifest.largest_possible()
        manifest.tree = Tree()
        self._executor.release()  # Windows removes no shard that is open
        if all(manifest.source_of(size) for size in range(1, largest + 1)):
            manifest.largest_size = largest
            for each in (each for each in manifest.passes if each.stores):
                each.stored = True
                each.stop_storing()
        self._drop_idle_passes()

    def _drop_idle_passes(self) -> None:
        """Delete the passes that store nothing, and whose every size another pass has finished."""

        def is_needed(each: Pass) -> bool:
            sizes = range(each.first_size, each.last_size + 1)
            return each.stores or any(manifest.source_of(size) in (None, each) for size in sizes)

        manifest = self._manifest
        manifest.passes = list(filter(is_needed, manifest.passes))
        self._journal.commit_and_sweep()
