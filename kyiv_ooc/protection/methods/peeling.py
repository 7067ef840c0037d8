"""Making a table of any height clean in one sweep, with no search.

The items are ranked, the most frequent first. A rare itemset is always broken at its last item, so
a change can harm only itemsets that end with that item or a later one. Each item is therefore
settled once, in order, from its own rows: see kernels/peeling.py. An ancestor ranks after the
values under it, and so is settled when all its cells have arrived.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.protection.kernels import peeling as kernels
from kyiv_ooc.protection.methods.goal import Goal, count_subsets
from kyiv_ooc.protection.working_copy import CopyRows, WorkingCopy
from kyiv_ooc.table.cells import bounds_of

_MOST_SUBSETS_IN_A_ROW = 1 << 16
_SUBSETS_IN_A_CALL = 1 << 22
_CELLS_IN_A_BATCH = 1 << 22
# An item that needs more than these is left for the search. They do not follow the budget, so
# that the copy does not either.
_MOST_SLOTS = 1 << 21
_MOST_LINKS = 3 << 20
_MOST_HOLDERS = 1 << 19
_MOST_EARLIER = 1 << 21
_LAST_RANK = np.iinfo(np.int32).max


class _Holders(NamedTuple):
    """Rows items[starts[i]:ends[i]], each with the place of one item among the table's cells."""

    items: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    cells: np.ndarray


def suits(copy: WorkingCopy, goal: Goal) -> bool:
    """Whether rows are what is counted, and each has few enough subsets to list them."""
    subsets = count_subsets(copy.width - 1, goal.kmax - 1)
    return copy.table.counted is None and subsets <= _MOST_SUBSETS_IN_A_ROW


def memory_needed(copy: WorkingCopy, goal: Goal) -> int:
    subsets = copy.table.rows * count_subsets(copy.width - 1, goal.kmax - 1)
    counts = 12 * min(4 * subsets, _MOST_SLOTS) + 8 * min(subsets, _MOST_LINKS)
    holders = 17 * min(copy.table.rows, _MOST_HOLDERS) + 4 * min(copy.cells, _MOST_EARLIER)
    return counts + holders + 8 * min(copy.cells, _CELLS_IN_A_BATCH) + 32 * copy.values.count


def peel(copy: WorkingCopy, goal: Goal, count_blanks: bool, observer: Observer) -> int:
    """One sweep. Returns how many changes it made.

    Blanks that count rank first, so a new one can make settled items rare again.
    """
    sweep = _Sweep(copy, goal, observer)
    values = copy.values
    for kept in (True, False):
        in_tier = goal.kept[values.column] == kept
        if count_blanks:
            sweep.give_ranks(np.flatnonzero(in_tier & values.is_blank))
        in_tier &= ~values.is_blank
        for height in np.unique(values.height[in_tier]):
            sweep.settle(np.flatnonzero(in_tier & (values.height == height)))
    return sweep.changes


class _Sweep:
    def __init__(self, copy: WorkingCopy, goal: Goal, observer: Observer) -> None:
        self.changes = 0
        self._copy, self._tau, self._observer = copy, goal.tau, observer
        self._rank = np.full(copy.values.count, _LAST_RANK, np.int32)
        self._ranked = self._cells_done = 0
        self._counter = _SubsetCounter(copy.width, goal, self._rank, observer)

    def give_ranks(self, items: np.ndarray) -> None:
        self._rank[items] = np.arange(self._ranked, self._ranked + len(items))
        self._ranked += len(items)

    def settle(self, items: np.ndarray) -> None:
        """Rank and settle these items, none of which lies under another."""
        supports = self._copy.supports()
        items = items[np.argsort(-supports[items], kind="stable")]
        items = items[supports[items] > 0]
        items, rare = np.split(items, [np.count_nonzero(supports[items] > self._tau)])
        self.give_ranks(items)
        self._coarsen_everywhere(rare)
        cells_before = bounds_of(supports[items], np.int64)
        row_width = -(-self._copy.cells // self._copy.table.rows)
        first = 0
        while first < len(items):
            most = cells_before[first] + _CELLS_IN_A_BATCH // row_width
            stop = int(np.searchsorted(cells_before, most, side="right")) - 1
            if stop > first:
                self._settle_in_memory(items[first:stop])
            else:
                stop = first + 1
                self._settle_from_disk(items[first])
            self._cells_done += int(cells_before[stop] - cells_before[first])
            self._observer.progress(min(self._cells_done / self._copy.cells, 1))
            first = stop

    def _coarsen_everywhere(self, items: np.ndarray) -> None:
        for block, cells in self._cells_with(items) if len(items) else ():
            self._coarsen(block.first_cell + cells)

    def _settle_from_disk(self, item: int) -> None:
        def holders() -> Iterator[_Holders]:
            for block in self._copy.blocks():
                cells = np.flatnonzero(block.items == int(item))
                rows = block.row_of(cells)
                starts, ends = block.offsets[rows], block.offsets[rows + 1]
                yield _Holders(block.items, starts, ends, block.first_cell + cells)

        finished = False
        while not finished:
            removed, finished = self._counter.rare_cells(holders, item, self._copy.table.rows)
            self._coarsen(removed)

    def _settle_in_memory(self, items: np.ndarray) -> None:
        batch, places = self._rows_with(items)
        ranks = self._rank[batch.items[places]] - self._rank[items[0]]
        order = np.argsort(ranks, kind="stable")
        changed = np.zeros(len(places), np.bool_)
        for item, chosen in zip(
            items, np.split(order, np.cumsum(np.bincount(ranks))), strict=False
        ):
            finished = False
            while not finished:
                chosen = chosen[~changed[chosen]]
                holders = _Holders(batch.items, batch.starts[chosen], batch.ends[chosen], chosen)
                removed, finished = self._counter.rare_cells([holders].__iter__, item, len(chosen))
                changed[removed] = True
                batch.items[places[removed]] = self._copy.values.parent[item]
        self._coarsen(batch.cells[changed])

    def _rows_with(self, items: np.ndarray) -> tuple[_Holders, np.ndarray]:
        """A holder for each cell with one of the items, and the cell's place in their `items`.

        A row that has several of them is there once, so that each change shows in all.
        """
        pieces, done = [], 0
        for block, cells in self._cells_with(items):
            rows, lengths = block.row_of(cells), np.diff(block.offsets)
            wanted = np.zeros(block.rows, np.bool_)
            wanted[rows] = True
            starts = done + bounds_of(lengths * wanted, np.int64)[rows]
            places = starts + cells - block.offsets[rows]
            content = block.items[np.repeat(wanted, lengths)]
            pieces.append(
                (content, starts, starts + lengths[rows], block.first_cell + cells, places)
            )
            done += len(content)
        *fields, places = map(np.concatenate, zip(*pieces, strict=True))
        return _Holders(*fields), places

    def _cells_with(self, items: np.ndarray) -> Iterator[tuple[CopyRows, np.ndarray]]:
        wanted = np.zeros(len(self._rank), np.bool_)
        wanted[items] = True
        for block in self._copy.blocks():
            yield block, np.flatnonzero(wanted.take(block.items))

    def _coarsen(self, cells: np.ndarray) -> None:
        self._copy.coarsen(cells)
        self.changes += len(cells)


class _SubsetCounter:
    """The kernels' arrays. Only the parts that are used take memory."""

    def __init__(self, width: int, goal: Goal, rank: np.ndarray, observer: Observer) -> None:
        self._rank, self._observer = rank, observer
        smaller, added, within = _subsets_by_last_cell(width - 1, goal.kmax - 1)
        self._subsets = len(smaller)
        self._rows_in_a_call = _SUBSETS_IN_A_CALL // self._subsets
        self._slots = np.empty(_MOST_SLOTS * kernels.SLOT_FIELDS, np.int32)
        self._slots_last_used = 0
        self._cell = np.empty(_MOST_HOLDERS, np.int64)
        self._state = np.empty(_MOST_HOLDERS, np.uint8)
        self._peeling = kernels.Peeling(
            tau=goal.tau,
            rank=rank,
            smaller=smaller,
            added=added,
            subsets_within=within,
            cell_keys=np.empty(width, np.int64),
            subset_keys=np.zeros(self._subsets, np.int64),
            slots=self._slots,
            links=np.empty(_MOST_LINKS * kernels.LINK_FIELDS, np.int32),
            most_links=_MOST_LINKS,
            most_holders=_MOST_HOLDERS,
            cell=self._cell,
            earlier_start=np.zeros(_MOST_HOLDERS + 1, np.int32),
            earlier=np.empty(_MOST_EARLIER, np.int32),
            most_earlier=_MOST_EARLIER,
            state=self._state,
            due=np.empty(_MOST_HOLDERS, np.int32),
        )

    def rare_cells(
        self, holders: Callable[[], Iterable[_Holders]], item: int, most_rows: int
    ) -> tuple[np.ndarray, bool]:
        """The cells that must give up the item, ascending, and whether those are surely all."""
        peeling = self._peeling
        guess = min(most_rows * self._subsets, 2 * self._slots_last_used) + self._subsets
        slots = min(1 << (2 * guess).bit_length(), _MOST_SLOTS)
        while not self._count(holders(), int(self._rank[item]), slots):
            if slots == _MOST_SLOTS:
                return np.empty(0, np.int64), True
            slots = min(4 * slots, _MOST_SLOTS)
        kernels.mark_rare(peeling)
        while peeling.due_count:
            self._observer.check()
            kernels.remove_due(peeling, self._rows_in_a_call)
        removed = np.flatnonzero(self._state[: peeling.holder_count] == kernels.REMOVED)
        return self._cell[removed], not peeling.missed_holders

    def _count(self, pieces: Iterable[_Holders], rank: int, slots: int) -> bool:
        peeling, room = self._peeling, slots * 3 // 4
        self._slots[: slots * kernels.SLOT_FIELDS] = 0
        peeling.update(slot_count=slots, free_slots=room, link_count=1)
        peeling.update(holder_count=0, missed_holders=0)
        for items, starts, ends, cells in pieces:
            for first in range(0, len(cells), self._rows_in_a_call):
                self._observer.check()
                part = slice(first, first + self._rows_in_a_call)
                if not kernels.count_rows(
                    peeling, items, starts[part], ends[part], cells[part], rank
                ):
                    return False
        self._slots_last_used = room - peeling.free_slots
        return True


def _subsets_by_last_cell(width: int, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`smaller`, `added` and `subsets_within` of `kernels.Peeling`, for sets of up to `most`."""
    sizes, smaller, added, within = [0], [0], [0], [1]
    extensible = [0] if most else []
    for cell in range(width):
        for subset in extensible.copy():
            if sizes[subset] + 1 < most:
                extensible.append(len(sizes))
            sizes.append(sizes[subset] + 1)
            smaller.append(subset)
            added.append(cell)
        within.append(len(sizes))
    return np.array(smaller, np.int32), np.array(added, np.int32), np.array(within, np.int32)
