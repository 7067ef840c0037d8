"""What comes before the passes: size 1, the items of the search, and the prefix tree."""

from kyiv_ooc.events import Observer
from kyiv_ooc.search import items, rare
from kyiv_ooc.search.sorting import LEAST_THREAD_BYTES, Sorter
from kyiv_ooc.store.journal import Journal
from kyiv_ooc.store.manifest import Pass
from kyiv_ooc.system.budget import search_memory
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.tuning import tuning

_FEWEST_RARE_ROWS = 1 << 16
_MOST_RARE_ROWS = 1 << 21


class Preparation:
    """`reserved` is memory that the process needs for other things meanwhile."""

    def __init__(self, journal: Journal, table: EncodedTable, observer: Observer, reserved: int):
        self._journal, self._manifest, self._table = journal, journal.manifest, table
        self._observer, self._reserved = observer, reserved

    def run(self) -> None:
        """Make what is missing, and needed for the sizes that are asked for."""
        manifest = self._manifest
        if manifest.source_of(1) is None:
            self._find_rare_items()
        if manifest.items is None and manifest.next_size() is not None:
            self._list_items()
        if not manifest.tree.complete and manifest.next_size() is not None:
            self._sort_rows()

    def _memory(self, least: int, what: str) -> int:
        return search_memory(self._manifest.mem_budget, self._reserved, least, what)

    def _find_rare_items(self) -> None:
        journal, table = self._journal, self._table
        if journal.disk_room < 0:
            raise journal.out_of_disk()
        self._observer.stage("size 1")
        current = next((each for each in self._manifest.passes if each.base == 0), None)
        if current is None:
            current = Pass(0, table.items, 1, 1, False)
            self._manifest.passes.append(current)
        least = rare.least_bytes(table)
        spare = self._memory(least, "a table of this many rows") - least
        most_rows = min(max(spare // rare.BYTES_PER_ROW, _FEWEST_RARE_ROWS), _MOST_RARE_ROWS)
        most_rows = min(most_rows, tuning().task_leaves)
        finder = rare.RareItems(
            table, self._manifest.settings, journal.run_dir, self._observer.check
        )
        while gaps := current.gaps():
            (start,), (stop,) = gaps[0]
            task = finder.find(start, stop, most_rows, tuning().chunk_bytes)
            if task.found and task.found.size > journal.disk_room:
                journal.discard(task.files())
                raise journal.out_of_disk()
            journal.add(current, task)
            journal.commit()
            self._observer.progress(current.fraction)

    def _list_items(self) -> None:
        manifest, table, settings = self._manifest, self._table, self._manifest.settings
        least = items.count_searched(table, settings.tau) * items.BYTES_PER_ITEM
        self._memory(least, "the values that recur in this table")
        conditions = table.conditions(settings.tau, settings.l)
        found = items.prepare_items(table, conditions, settings.order, self._observer.check)
        manifest.items = found.save(self._journal.run_dir, tuning().chunk_bytes)
        self._journal.disk_bytes += manifest.items.file.size

    def _sort_rows(self) -> None:
        journal = self._journal
        assert self._manifest.items is not None
        self._observer.stage("sorting")
        searched = items.Items.load(journal.run_dir, self._manifest.items)
        memory = self._memory(LEAST_THREAD_BYTES + 8 * len(searched), "sorting this table")
        Sorter(journal, self._table, searched, memory).run(self._observer)
        journal.commit_and_sweep()
