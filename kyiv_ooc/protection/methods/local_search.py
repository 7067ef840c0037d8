"""Local search: choosing blanks with a count of every itemset in memory.

Rows take turns to choose their blanks. A choice costs the price of each cell that it gives up, and
a penalty for each itemset that it leaves rare, be that in its own row or in another. An itemset's
penalty rises each time it is left rare. So rows first find the blanks that their own rare itemsets
force, and in time the rows that depend on each other agree on what to show. What is still rare at
the end is left to the other methods.

It needs far fewer blanks than peeling, but visits each row many times, so it takes small tables.
The cells of a row are the bits of one word, in which `shown` marks those that are not blanked.
"""

import numpy as np

from kyiv_ooc.jit import inlined, kernel, step
from kyiv_ooc.jit.struct import Bytes, Int32s, Int64s, Struct
from kyiv_ooc.jit.words import lowest, popcount, prefetch
from kyiv_ooc.protection.methods.goal import (
    USUAL_PRICE,
    WHOLE,
    Goal,
    PriceList,
    Work,
    count_subsets,
    price,
    random_numbers,
    require_memory,
)
from kyiv_ooc.protection.working_copy import WorkingCopy
from kyiv_ooc.tuning import tuning

# These choose the method, and so decide the copy. They must not follow the budget.
MOST_CELLS = 1 << 21
_MOST_CELLS_IN_A_ROW = 62
_MOST_SUBSETS_IN_A_ROW = 1 << 17
_MOST_SUBSETS = 40_000_000
_FEWEST_SLOTS, MOST_SLOTS = 1 << 16, 1 << 22
_LOAD = 0.7

_EFFORT, _EFFORT_FOR_FEWEST = 300_000_000, 600_000_000
"""How many subsets to look at while the penalties rise. This sets the number of turns."""
_FEWEST_TURNS, _MOST_TURNS = 12, 100
_TOTAL_RISE = 400
_TURNS_OF_ALL_EVERY = 12
"""Rows that are not active get one turn in so many."""
_TRIALS = 4
MOVED_PERCENT = 45
"""See `Prices.spread`. It is high, since a row can often move its blank at no cost."""
_SLOT_BYTES, _CELL_BYTES, _ITEM_BYTES = 12, 16, 40

_LEAST_PENALTY, _HIGHEST_PENALTY, _FORBIDDEN = 6, 1 << 14, 1 << 24
_ALWAYS_RARE = 1 << 30
"""The penalty of an itemset that would be rare even if every row that could hold it did."""

_TAG, _SUPPORT, _PENALTY, _SLOT_FIELDS = range(4)
"""The fields of a slot. While itemsets are counted, _PENALTY is how many rows could hold one."""
_MASK, _SHOWN, _KEY, _NEXT_CELL, _SLOT, _SUBSET_FIELDS = range(6)
"""The fields of a subset. A row holds it when, of the cells in _MASK, it shows exactly _SHOWN."""
_WEIGHT, _TERM_FIELDS = 2, 3
"""A term of a row's cost is a subset's _MASK and _SHOWN, and what holding it costs the row."""


def suits(copy: WorkingCopy, goal: Goal) -> bool:
    """Whether only rows are counted, and they have few enough subsets to look at many times."""
    if goal.coded or goal.kmax == 1:
        return False
    if copy.width > _MOST_CELLS_IN_A_ROW or copy.cells > MOST_CELLS:
        return False
    widest = _subsets(copy, copy.table.widest, goal)
    return widest <= _MOST_SUBSETS_IN_A_ROW and _all_subsets(copy, goal) <= _MOST_SUBSETS


def change(work: Work) -> int:
    """Changes nothing if the table does not suit the method, or has too many itemsets."""
    copy, goal = work.copy, work.goal
    if not suits(copy, goal):
        return 0
    slot_bytes = _SLOT_BYTES * min(8 * _all_subsets(copy, goal), MOST_SLOTS)
    require_memory(
        work.budget, slot_bytes + _CELL_BYTES * copy.cells + _ITEM_BYTES * copy.values.count
    )
    search = _LocalSearch(work)
    slots = min(_FEWEST_SLOTS, MOST_SLOTS)
    while not search.count(slots):
        if slots >= MOST_SLOTS:
            return 0
        slots *= 4
    search.raise_penalties()
    search.forbid_rare()
    cells = search.blanked_cells()
    copy.coarsen(cells)
    return len(cells)


def _subsets(copy: WorkingCopy, width: int, goal: Goal) -> int:
    return count_subsets(width, goal.kmax, forms=2 if copy.values.blanks_count else 1)


def _all_subsets(copy: WorkingCopy, goal: Goal) -> int:
    usual_width = -(-copy.table.cells // copy.table.rows)
    return copy.table.rows * _subsets(copy, usual_width, goal)


class _State(Struct):
    tau: int
    prices: PriceList
    # By row, except that `items` is by cell:
    offsets: Int64s
    items: Int32s
    shown: Int64s
    active: Bytes
    """Whether the row's cost had any term on its last turn."""
    # By item:
    keys: Int64s
    """Random bits for the cell as it is, and for the cell blanked. They are 0 for no item."""
    tier: Bytes
    slots: Int32s
    """Itemsets, hashed by the XOR of their keys. Should two collide, the next search tells."""
    slot_count: int
    # Of the turn that is being taken:
    number: int
    rise: int
    """What a penalty goes up by each time its itemset is left rare."""
    closing: int
    """Whether rare itemsets are forbidden outright, and rows move only for a real gain."""
    # Of the row that is choosing:
    subsets: Int64s
    terms: Int64s
    cell_prices: Int64s
    gains: Int64s


class _LocalSearch:
    def __init__(self, work: Work) -> None:
        self._work, copy, goal = work, work.copy, work.goal
        self._effort = _EFFORT_FOR_FEWEST if goal.fewest_blanks else _EFFORT
        values, rows = copy.values, copy.table.rows
        self._block = copy.read(0, rows)
        self._rare_alone = (copy.supports() < goal.least_rows) & ~values.is_blank
        self._subsets = _subsets(copy, copy.table.widest, goal)
        self._rows_in_a_call = tuning().call_subsets // self._subsets
        self._every_row = np.arange(rows, dtype=np.int32)
        self._shown, self._active = np.full(rows, -1, np.int64), np.ones(rows, np.bool_)
        keys = random_numbers(values.count) >> 1
        if not values.blanks_count:
            keys[values.blank] = 0
        blanked = keys[values.blank][values.column]
        self._state = _State(
            tau=goal.least_rows - 1,
            prices=work.prices.list,
            offsets=self._block.offsets,
            items=self._block.items.astype(np.int32),
            shown=self._shown,
            active=self._active.view(np.uint8),
            keys=np.column_stack([np.where(self._rare_alone, blanked, keys), blanked]).ravel(),
            tier=goal.tier[values.column].astype(np.uint8),
            subsets=np.zeros(self._subsets * _SUBSET_FIELDS, np.int64),
            terms=np.zeros(self._subsets * _TERM_FIELDS, np.int64),
            cell_prices=np.zeros(_MOST_CELLS_IN_A_ROW, np.int64),
            gains=np.zeros(_MOST_CELLS_IN_A_ROW, np.int64),
        )

    def count(self, slot_count: int) -> bool:
        """Count the itemsets size by size. False if they overfill so many slots."""
        slots = np.zeros((slot_count + 2, _SLOT_FIELDS), np.int32)
        self._state.update(slots=slots.ravel(), slot_count=len(slots))
        room = int(slot_count * _LOAD)
        for size in range(1, self._work.goal.kmax + 1):
            self._work.observer.progress(None, f"counting itemsets of size {size}")
            for part in self._work.calls(len(self._every_row), self._rows_in_a_call):
                room = _count_itemsets(self._state, self._every_row[part], size, room)
                if room < 0:
                    return False
            for start in range(0, len(slots), 1 << 20):
                penalties = slots[start : start + (1 << 20), _PENALTY]
                rare = (penalties > 0) & (penalties <= self._state.tau)
                penalties[:] = np.where(rare | (penalties == _ALWAYS_RARE), _ALWAYS_RARE, 0)
        return True

    def raise_penalties(self) -> None:
        self._take_turn(0, _TOTAL_RISE // _MOST_TURNS, all_rows=True)
        turns = self._affordable_turns()
        for number in range(1, turns):
            self._work.observer.progress(number / turns)
            self._work.prices.limit_cost(2 * WHOLE // turns)
            self._take_turn(number, _TOTAL_RISE // turns, number % _TURNS_OF_ALL_EVERY in (0, 2))

    def forbid_rare(self) -> None:
        """Go on until no row changes, or the turns run out."""
        self._state.closing = all_rows = True
        for number in range(self._affordable_turns() // 2):
            changed = self._take_turn(number, USUAL_PRICE, all_rows)
            if all_rows and not changed:
                return
            self._work.observer.progress(None, f"{changed:,} rows still changing")
            all_rows = not changed

    def blanked_cells(self) -> np.ndarray:
        offsets, items = self._block.offsets, self._block.items
        lengths = np.diff(offsets)
        blanked = self._rare_alone[items]
        for position in range(lengths.max()):
            hidden = (self._shown >> position & 1 == 0) & (position < lengths)
            blanked[offsets[:-1][hidden] + position] = True
        return np.flatnonzero(blanked)

    def _affordable_turns(self) -> int:
        rows = int(self._active.sum()) + len(self._every_row) // _TURNS_OF_ALL_EVERY + 1
        return min(max(self._effort // (rows * self._subsets), _FEWEST_TURNS), _MOST_TURNS)

    def _take_turn(self, number: int, rise: int, all_rows: bool) -> int:
        self._state.update(number=number, rise=rise)
        rows = self._every_row if all_rows else self._every_row[self._active]
        parts = self._work.calls(len(rows), self._rows_in_a_call)
        return sum(_choose_again(self._state, rows[part], self._work.goal.kmax) for part in parts)


@inlined
def _slot_from(state: _State, slot: int, key: int) -> int:
    """The first slot from this one on that holds the key or is empty."""
    while state.slots[slot + _TAG] != key >> 31 | 1 and state.slots[slot + _TAG]:
        slot += _SLOT_FIELDS
        if slot == state.slot_count * _SLOT_FIELDS:
            slot = 0
    return slot


@step
def _list_subsets(state: _State, row: int, kmax: int) -> tuple[int, int]:
    """List what the row could hold, after the empty set, but no extension of an always rare set.

    Returns where the sets of size kmax start and end. Each set has a slot, which may be empty.
    """
    slots, subsets = state.slots, state.subsets
    first = state.offsets[row]
    width = state.offsets[row + 1] - first
    start, stop = 0, _SUBSET_FIELDS
    for size in range(kmax):
        end = stop
        for parent in range(start, stop, _SUBSET_FIELDS):
            if size and slots[subsets[parent + _SLOT] + _PENALTY] == _ALWAYS_RARE:
                continue
            mask, shown = subsets[parent + _MASK], subsets[parent + _SHOWN]
            for cell in range(subsets[parent + _NEXT_CELL], width):
                item = state.items[first + cell]
                own, blanked = state.keys[2 * item], state.keys[2 * item + 1]
                if own:
                    key = subsets[parent + _KEY] ^ own
                    end = _add_subset(state, end, mask | 1 << cell, shown | 1 << cell, key, cell)
                if blanked and blanked != own:
                    key = subsets[parent + _KEY] ^ blanked
                    end = _add_subset(state, end, mask | 1 << cell, shown, key, cell)
        start, stop = stop, end
        for at in range(start, stop, _SUBSET_FIELDS):
            subsets[at + _SLOT] = _slot_from(state, subsets[at + _SLOT], subsets[at + _KEY])
    return start, stop


@inlined
def _add_subset(state: _State, at: int, mask: int, shown: int, key: int, last_cell: int) -> int:
    """Write a subset's fields at `at`, start fetching its slot, and return where the next goes."""
    subsets, slot = state.subsets, ((key & 0x7FFFFFFF) * state.slot_count >> 31) * _SLOT_FIELDS
    prefetch(state.slots, slot)
    subsets[at + _MASK], subsets[at + _SHOWN], subsets[at + _KEY] = mask, shown, key
    subsets[at + _NEXT_CELL], subsets[at + _SLOT] = last_cell + 1, slot
    return at + _SUBSET_FIELDS


@kernel
def _count_itemsets(state: _State, rows: np.ndarray, size: int, room: int) -> int:
    """Enter the itemsets of one size. Returns the room left, which is negative if it ran out."""
    slots, subsets = state.slots, state.subsets
    for row in rows:
        start, stop = _list_subsets(state, int(row), size)
        for at in range(start, stop, _SUBSET_FIELDS):
            # Another subset of this row may have taken the slot since.
            slot = _slot_from(state, subsets[at + _SLOT], subsets[at + _KEY])
            if not slots[slot + _TAG]:
                slots[slot + _TAG] = subsets[at + _KEY] >> 31 | 1
                room -= 1
                if room < 0:
                    return room
            slots[slot + _SUPPORT] += subsets[at + _MASK] == subsets[at + _SHOWN]
            slots[slot + _PENALTY] = min(slots[slot + _PENALTY] + 1, state.tau + 1)
    return room


@step
def _list_terms(state: _State, end: int, shown: int) -> int:
    """List the subsets that would be rare without this row. Returns where the list ends."""
    slots, subsets, terms, tau = state.slots, state.subsets, state.terms, state.tau
    listed = 0
    for at in range(_SUBSET_FIELDS, end, _SUBSET_FIELDS):
        slot = subsets[at + _SLOT]
        others = slots[slot + _SUPPORT] - int(shown & subsets[at + _MASK] == subsets[at + _SHOWN])
        if others > tau:
            continue
        weight = int(slots[slot + _PENALTY])
        if weight != _ALWAYS_RARE:
            weight += _LEAST_PENALTY
            if others == tau:  # holding it saves all the others
                weight *= -min(tau, USUAL_PRICE)
            elif state.closing:
                weight = _FORBIDDEN
        terms[listed + _MASK], terms[listed + _SHOWN] = subsets[at + _MASK], subsets[at + _SHOWN]
        terms[listed + _WEIGHT] = weight
        listed += _TERM_FIELDS
    return listed


@step
def _descend(state: _State, end: int, shown: int, free: int, scope: int) -> tuple[int, int]:
    """Flip the best of the `free` cells while that lowers the cost of the terms within `scope`.

    Returns the cells shown, and what that costs.
    """
    terms, gains = state.terms, state.gains
    while True:
        cost, cells = 0, scope
        while cells:
            position = lowest(cells)
            cells &= cells - 1
            hidden = ~shown >> position & 1
            gains[position] = (2 * hidden - 1) * state.cell_prices[position]
            cost += hidden * state.cell_prices[position]
        for term in range(0, end, _TERM_FIELDS):
            cells, weight = terms[term + _MASK], terms[term + _WEIGHT]
            unmet = (shown & cells) ^ terms[term + _SHOWN]
            if cells & ~scope:
                continue
            if unmet:
                gains[lowest(unmet)] -= weight * (unmet & (unmet - 1) == 0)
                continue
            cost += weight
            while cells:
                gains[lowest(cells)] += weight
                cells &= cells - 1
        best, best_gain, cells = 0, 0, free
        while cells:
            gain = gains[lowest(cells)]
            best = cells & -cells if gain > best_gain else best
            best_gain = max(gain, best_gain)
            cells &= cells - 1
        if not best:
            return shown, cost
        shown ^= best


@step
def _choose(state: _State, end: int, shown: int, free: int, scope: int) -> int:
    """Descend, then force a few cells the other way in turn to get out of local minima."""
    shown, cost = _descend(state, end, shown, free, scope)
    settled, cells, untried = shown, popcount(free), 0
    for position in range(state.number % cells + min(_TRIALS, cells)):
        untried = untried or free
        cell = untried & -untried
        untried ^= cell
        if position >= state.number % cells:
            tried, tried_cost = _descend(state, end, shown ^ cell, free ^ cell, scope)
            if tried_cost + state.closing <= cost:
                shown, cost = tried, tried_cost
    return shown if shown == settled else _descend(state, end, shown, free, scope)[0]


@kernel
def _choose_again(state: _State, rows: np.ndarray, kmax: int) -> int:
    """Let these rows choose their blanks again. Returns how many changed."""
    slots, subsets, prices = state.slots, state.subsets, state.prices
    changed = 0
    for row in rows:
        _, end = _list_subsets(state, int(row), kmax)
        before = shown = state.shown[row]
        terms = _list_terms(state, end, shown)
        state.active[row] = int(terms > 0)
        if not terms and shown == -1:
            continue
        first = state.offsets[row]
        width, movable, kept, tied = state.offsets[row + 1] - first, 0, 0, 0
        for cell in range(width):
            item = state.items[first + cell]
            movable |= int(state.keys[2 * item] != state.keys[2 * item + 1]) << cell
            kept |= int(state.tier[item] == 0) << cell
            tied |= int(state.tier[item] <= 1) << cell
            prices.changed[item] -= ~shown >> cell & 1
            state.cell_prices[cell] = price(prices, item)
        # A cell is blanked only for itemsets that have no cell of a later tier to give up.
        for scope in (kept, tied, (1 << width) - 1):
            if movable & scope:
                shown = _choose(state, terms, shown, movable & scope, scope)
            movable &= ~scope
        for cell in range(width):
            prices.changed[state.items[first + cell]] += ~shown >> cell & 1
        state.shown[row] = shown
        changed += shown != before
        for at in range(_SUBSET_FIELDS, end, _SUBSET_FIELDS):
            slot, mask = subsets[at + _SLOT], subsets[at + _MASK]
            held = int(shown & mask == subsets[at + _SHOWN])
            slots[slot + _SUPPORT] += held - int(before & mask == subsets[at + _SHOWN])
            penalty = slots[slot + _PENALTY]
            if held & (slots[slot + _SUPPORT] <= state.tau) & (penalty != _ALWAYS_RARE):
                slots[slot + _PENALTY] = min(penalty + state.rise, _HIGHEST_PENALTY)
    return changed
