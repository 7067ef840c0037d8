"""Choosing blanks with the whole table in view, when a count of every itemset fits in memory.

Fines start low, so that rows first find the fewest blanks that their own rare itemsets force, and
rise until rows that lean on each other have agreed on what to show. kernels/bargaining.py has the
rules. Nothing here is trusted: the copy is searched afterwards.
"""

import math
from collections.abc import Iterator

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.protection.blanks import Blanks, Places, cell_numbers
from kyiv_ooc.protection.kernels import local_search as rules
from kyiv_ooc.table.encoded import EncodedTable

_MOST_SUBSETS_IN_A_ROW = 1 << 17
_MOST_SUBSETS, _MOST_SUBSETS_AT_RISK = 300_000_000, 150_000_000
_EFFORT = 600_000_000
"""Subsets to look at while the fines rise. It buys between these numbers of turns."""
_FEWEST_TURNS, _MOST_TURNS = 12, 100
_TOTAL_RISE = 400
_ROLL_CALL = 12
"""Rows with nothing at stake get one turn in so many."""
_SUBSETS_IN_A_CALL = 1 << 19
_ROWS_IN_A_PIECE = 1 << 14
_LOAD = 0.7
_SLOT_BYTES, _ROW_BYTES, _ITEM_BYTES = 12, 26, 40


def within_reach(table: EncodedTable, places: Places, kmax: int, rows_at_risk: int) -> bool:
    """Whether rows have few enough subsets to look at them all, many times."""
    if table.widest > rules.MOST_CELLS:
        return False
    widest = _subsets(table.widest, kmax, places)
    usual = _subsets(-(-table.cells // table.rows), kmax, places)
    return (
        widest <= _MOST_SUBSETS_IN_A_ROW
        and usual * table.rows <= _MOST_SUBSETS
        and usual * rows_at_risk <= _MOST_SUBSETS_AT_RISK
    )


def bargain(
    table: EncodedTable,
    places: Places,
    tau: int,
    kmax: int,
    memory: int,
    blanks: Blanks,
    observer: Observer,
) -> bool:
    """Add the blanks for a table that is within reach. False if `memory` does not suffice."""
    memory -= 4 * table.cells + _ROW_BYTES * table.rows + _ITEM_BYTES * table.items
    if memory <= 0:
        return False
    market = _Market(table, places, min(tau, table.rows), kmax, observer)
    slots, most_slots = 1 << 16, min(memory // _SLOT_BYTES, 1 << 30)
    while not market.count(min(slots, most_slots)):
        if slots >= most_slots:
            return False
        slots *= 4
    market.negotiate()
    market.close()
    for cells in market.blanked_cells():
        blanks.add(cells)
    return True


def _subsets(width: int, kmax: int, places: Places) -> int:
    forms = 1 + places.blanks_count
    return sum(math.comb(width, size) * forms**size for size in range(min(kmax, width) + 1))


class _Market:
    def __init__(
        self, table: EncodedTable, places: Places, tau: int, kmax: int, observer: Observer
    ) -> None:
        self._kmax, self._observer = kmax, observer
        self._place = np.repeat(np.arange(len(places.spared)), np.diff(places.start))
        is_blank = np.arange(table.items) == places.blank_item[self._place]
        self._doomed = (table.supports(0, table.items) <= tau) & ~is_blank
        self._rows = rules.Rows(
            *_load(table, observer),
            shown=np.full(table.rows, -1),
            restless=np.ones(table.rows, np.bool_),
            keys=self._keys(places, self._doomed | is_blank),
            spared=places.spared[self._place],
        )
        self._subsets = _subsets(table.widest, kmax, places)
        self._everyone = np.arange(table.rows, dtype=np.int32)
        self._ledger = rules.Ledger(
            slots=np.zeros((0, 3), np.int32),
            tau=tau,
            subsets=np.zeros((self._subsets, 5), np.int64),
            stakes=np.zeros((self._subsets, 3), np.int64),
            gains=np.zeros(rules.BIT_PLACES, np.int64),
        )

    def count(self, slots: int) -> bool:
        """Count the itemsets size by size. False if they overfill so many slots."""
        self._ledger = self._ledger._replace(slots=np.zeros((slots + 2, 3), np.int32))
        room = int(slots * _LOAD)
        for size in range(1, self._kmax + 1):
            self._observer.progress(None, f"counting itemsets of size {size}")
            for chosen in self._calls(self._everyone):
                room = rules.count_itemsets(self._rows, chosen, self._ledger, size, room)
                if room < 0:
                    return False
            for start in range(0, slots + 2, 1 << 20):
                fines = self._ledger.slots[start : start + (1 << 20), rules.FINE]
                rare = (fines > 0) & (fines <= self._ledger.tau)
                fines[:] = (rare | (fines == rules.HOPELESS)) * np.int32(rules.HOPELESS)
        return True

    def negotiate(self) -> None:
        self._turn(rules.Terms(self._kmax, 0, _TOTAL_RISE // _MOST_TURNS, False), True)
        turns = self._affordable_turns()
        for turn in range(1, turns):
            self._observer.progress(turn / turns)
            terms = rules.Terms(self._kmax, turn, _TOTAL_RISE // turns, False)
            self._turn(terms, turn % _ROLL_CALL in (0, 2))

    def close(self) -> None:
        """Forbid what is still rare, until no row changes. The next round ends a long tail."""
        roll_call = True
        for turn in range(self._affordable_turns() // 2):
            changed = self._turn(rules.Terms(self._kmax, turn, rules.BLANK, True), roll_call)
            if roll_call and not changed:
                return
            self._observer.progress(None, f"{changed:,} rows still changing")
            roll_call = not changed

    def blanked_cells(self) -> Iterator[np.ndarray]:
        for first in range(0, len(self._everyone), _ROWS_IN_A_PIECE):
            self._observer.check()
            offsets = self._rows.offsets[first : first + _ROWS_IN_A_PIECE + 1]
            rows = np.repeat(np.arange(first, first + len(offsets) - 1), np.diff(offsets))
            positions = np.arange(offsets[0], offsets[-1]) - self._rows.offsets[rows]
            items = self._rows.items[offsets[0] : offsets[-1]]
            blanked = self._doomed[items] | (self._rows.shown[rows] >> positions & 1 == 0)
            yield cell_numbers(rows[blanked], self._place[items[blanked]])

    def _affordable_turns(self) -> int:
        rows = int(self._rows.restless.sum()) + len(self._everyone) // _ROLL_CALL + 1
        return min(max(_EFFORT // (rows * self._subsets), _FEWEST_TURNS), _MOST_TURNS)

    def _keys(self, places: Places, blank_anyway: np.ndarray) -> np.ndarray:
        random = np.random.default_rng(0)
        keys = random.integers(1, 1 << 62, (len(self._place), 2))
        keys[:, 1] = keys[places.start[self._place], 1] * places.blanks_count
        keys[blank_anyway, 0] = keys[blank_anyway, 1]
        return keys

    def _turn(self, terms: rules.Terms, roll_call: bool) -> int:
        rows = self._everyone if roll_call else self._everyone[self._rows.restless]
        return sum(
            rules.take_turns(self._rows, chosen, self._ledger, terms)
            for chosen in self._calls(rows)
        )

    def _calls(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        step = _SUBSETS_IN_A_CALL // self._subsets
        for start in range(0, len(rows), step):
            self._observer.check()
            yield rows[start : start + step]


def _load(table: EncodedTable, observer: Observer) -> tuple[np.ndarray, np.ndarray]:
    offsets, items = np.zeros(table.rows + 1, np.int64), np.empty(table.cells, np.uint32)
    for block in table.blocks():
        observer.check()
        first = offsets[block.first_row]
        offsets[block.first_row : block.first_row + len(block.offsets)] = first + block.offsets
        items[first : first + len(block.items)] = block.items
    return offsets, items
