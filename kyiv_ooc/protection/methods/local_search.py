"""Choosing blanks with a count of every itemset in view, for a table that is small enough.

Penalties start low, so that rows first find the fewest blanks that their own rare itemsets force,
and rise until rows that depend on each other agree on what to show. kernels/local_search.py has
the rules. What is still rare at the end is left to the other methods.
"""

from collections.abc import Iterator

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.protection.kernels import local_search as kernels
from kyiv_ooc.protection.kernels.random_numbers import random_numbers
from kyiv_ooc.protection.methods.goal import Goal, count_subsets
from kyiv_ooc.protection.working_copy import WorkingCopy

_MOST_CELLS = 1 << 21
_MOST_SUBSETS_IN_A_ROW = 1 << 17
_MOST_SUBSETS = 40_000_000
_FEWEST_SLOTS, _MOST_SLOTS = 1 << 16, 1 << 22
_LOAD = 0.7
_EFFORT = 600_000_000
"""Subsets to look at while the penalties rise. It buys between these numbers of turns."""
_FEWEST_TURNS, _MOST_TURNS = 12, 100
_TOTAL_RISE = 400
_TURNS_OF_ALL_EVERY = 12
"""Rows that are not active get one turn in so many."""
_SUBSETS_IN_A_CALL = 1 << 19
_SLOT_BYTES, _CELL_BYTES, _ITEM_BYTES = 12, 16, 40


def suits(copy: WorkingCopy, goal: Goal) -> bool:
    """Whether rows are what is counted, and have few enough subsets to look at them many times."""
    if copy.table.counted or goal.kmax == 1:
        return False
    if copy.width > kernels.MOST_CELLS or copy.cells > _MOST_CELLS:
        return False
    widest = _subsets(copy, copy.table.widest, goal)
    return widest <= _MOST_SUBSETS_IN_A_ROW and _all_subsets(copy, goal) <= _MOST_SUBSETS


def memory_needed(copy: WorkingCopy, goal: Goal) -> int:
    slots = min(8 * _all_subsets(copy, goal), _MOST_SLOTS)
    return _SLOT_BYTES * slots + _CELL_BYTES * copy.cells + _ITEM_BYTES * copy.values.count


def choose_cells(copy: WorkingCopy, goal: Goal, observer: Observer) -> np.ndarray:
    """The cells to change, ascending. There are none if the table has too many itemsets."""
    search = _LocalSearch(copy, goal, observer)
    slots = _FEWEST_SLOTS
    while not search.count(slots):
        if slots >= _MOST_SLOTS:
            return np.empty(0, np.int64)
        slots *= 4
    search.raise_penalties()
    search.forbid_rare()
    return search.blanked_cells()


def _subsets(copy: WorkingCopy, width: int, goal: Goal) -> int:
    return count_subsets(width, goal.kmax, forms=2 if copy.values.blanks_count else 1)


def _all_subsets(copy: WorkingCopy, goal: Goal) -> int:
    usual_width = -(-copy.table.cells // copy.table.rows)
    return copy.table.rows * _subsets(copy, usual_width, goal)


class _LocalSearch:
    def __init__(self, copy: WorkingCopy, goal: Goal, observer: Observer) -> None:
        self._kmax, self._values, self._observer = goal.kmax, copy.values, observer
        self._block = copy.read(0, copy.table.rows)
        self._rare_alone = (copy.supports() <= goal.tau) & ~copy.values.is_blank
        self._rows = kernels.RowItems(
            offsets=self._block.offsets,
            items=self._block.items.astype(np.uint32),
            shown=np.full(copy.table.rows, -1),
            active=np.ones(copy.table.rows, np.bool_),
            keys=self._keys(),
            kept=goal.kept[copy.values.column],
        )
        self._subsets = _subsets(copy, copy.table.widest, goal)
        self._every_row = np.arange(copy.table.rows, dtype=np.int32)
        self._counts = kernels.Counts(
            slots=np.zeros((0, 3), np.int32),
            tau=goal.tau,
            subsets=np.zeros((self._subsets, 5), np.int64),
            terms=np.zeros((self._subsets, 3), np.int64),
            gains=np.zeros(kernels.MOST_CELLS, np.int64),
        )

    def count(self, slots: int) -> bool:
        """Count the itemsets size by size. False if they overfill so many slots."""
        self._counts = self._counts._replace(slots=np.zeros((slots + 2, 3), np.int32))
        room = int(slots * _LOAD)
        for size in range(1, self._kmax + 1):
            self._observer.progress(None, f"counting itemsets of size {size}")
            for chosen in self._calls(self._every_row):
                room = kernels.count_itemsets(self._rows, chosen, self._counts, size, room)
                if room < 0:
                    return False
            for start in range(0, slots + 2, 1 << 20):
                penalties = self._counts.slots[start : start + (1 << 20), kernels.PENALTY]
                rare = (penalties > 0) & (penalties <= self._counts.tau)
                rare |= penalties == kernels.ALWAYS_RARE
                penalties[:] = np.where(rare, kernels.ALWAYS_RARE, 0)
        return True

    def raise_penalties(self) -> None:
        first = kernels.Turn(self._kmax, 0, _TOTAL_RISE // _MOST_TURNS, closing=False)
        self._take(first, all_rows=True)
        turns = self._affordable_turns()
        for number in range(1, turns):
            self._observer.progress(number / turns)
            turn = kernels.Turn(self._kmax, number, _TOTAL_RISE // turns, closing=False)
            self._take(turn, all_rows=number % _TURNS_OF_ALL_EVERY in (0, 2))

    def forbid_rare(self) -> None:
        """Go on until no row changes, or the turns run out."""
        all_rows = True
        for number in range(self._affordable_turns() // 2):
            turn = kernels.Turn(self._kmax, number, kernels.BLANK, closing=True)
            changed = self._take(turn, all_rows)
            if all_rows and not changed:
                return
            self._observer.progress(None, f"{changed:,} rows still changing")
            all_rows = not changed

    def blanked_cells(self) -> np.ndarray:
        offsets, items = self._block.offsets, self._block.items
        lengths = np.diff(offsets)
        blanked = self._rare_alone[items]
        for position in range(lengths.max()):
            hidden = (self._rows.shown >> position & 1 == 0) & (position < lengths)
            blanked[offsets[:-1][hidden] + position] = True
        return np.flatnonzero(blanked)

    def _affordable_turns(self) -> int:
        rows = int(self._rows.active.sum()) + len(self._every_row) // _TURNS_OF_ALL_EVERY + 1
        return min(max(_EFFORT // (rows * self._subsets), _FEWEST_TURNS), _MOST_TURNS)

    def _keys(self) -> np.ndarray:
        values = self._values
        shown = random_numbers(values.count) >> 1
        if not values.blanks_count:
            shown[values.blank] = 0
        blanked = shown[values.blank][values.column]
        return np.column_stack([np.where(self._rare_alone, blanked, shown), blanked])

    def _take(self, turn: kernels.Turn, all_rows: bool) -> int:
        rows = self._every_row if all_rows else self._every_row[self._rows.active]
        return sum(
            kernels.take_turns(self._rows, chosen, self._counts, turn)
            for chosen in self._calls(rows)
        )

    def _calls(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        step = _SUBSETS_IN_A_CALL // self._subsets
        for start in range(0, len(rows), step):
            self._observer.check()
            yield rows[start : start + step]
