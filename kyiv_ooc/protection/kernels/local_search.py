"""Rows take turns to choose their blanks, against a running count of every itemset.

A choice costs BLANK for each cell that it gives up, and a penalty for each itemset that it leaves
rare, be that in its own row or in another. An itemset's penalty rises each time it is left rare.

Cells of a row are bits of one word. A set of them is a `mask`, and `shown` are those not blanked.
"""

from typing import NamedTuple

import numpy as np

from kyiv_ooc.jit import kernel, step
from kyiv_ooc.jit.words import lowest, popcount

MOST_CELLS = 62
BLANK = 64
ALWAYS_RARE = 1 << 30
"""The penalty of an itemset that would be rare even if every row that could hold it did."""

_LEAST_PENALTY = 6
_HIGHEST_PENALTY = 1 << 14
_FORBIDDEN = 1 << 24
_TRIALS = 4

TAG, SUPPORT, PENALTY = range(3)
"""The fields of a slot. While itemsets are counted, PENALTY is how many rows could hold it."""
MASK, SHOWN, KEY, NEXT_CELL, SLOT = range(5)
"""The fields of a subset. A row holds it when, of its MASK, the row shows exactly SHOWN."""
WEIGHT = 2
"""A term of the cost is a subset's MASK and SHOWN, and what holding it costs the row."""


class RowItems(NamedTuple):
    offsets: np.ndarray
    items: np.ndarray
    shown: np.ndarray
    active: np.ndarray
    """Whether the row's cost had any term on its last turn."""
    keys: np.ndarray
    """By item, random bits for the cell as it is and for the cell blanked; 0 if that is no item."""
    kept: np.ndarray


class Counts(NamedTuple):
    slots: np.ndarray
    """Itemsets, hashed by the XOR of their keys. Should two collide, the next search tells."""
    tau: int
    subsets: np.ndarray
    terms: np.ndarray
    gains: np.ndarray


class Turn(NamedTuple):
    kmax: int
    number: int
    rise: int
    """What a penalty goes up by each time its itemset is left rare."""
    closing: bool
    """Whether rare itemsets are forbidden outright, and rows move only for a real gain."""


@step
def _list_subsets(rows: RowItems, row: int, counts: Counts, kmax: int) -> tuple[int, int]:
    """List what the row could hold, after the empty set, but no extension of an always rare set.

    Returns where the sets of size kmax start and end. Each set has a slot, which may be empty.
    """
    slots, subsets = counts.slots, counts.subsets
    first = rows.offsets[row]
    width = rows.offsets[row + 1] - first
    start, stop = 0, 1
    for size in range(kmax):
        end = stop
        for parent in range(start, stop):
            if size and slots[subsets[parent, SLOT], PENALTY] == ALWAYS_RARE:
                continue
            for cell in range(subsets[parent, NEXT_CELL], width):
                item = rows.items[first + cell]
                for blanked in range(2):
                    key = rows.keys[item, blanked]
                    if key and not (blanked and key == rows.keys[item, 0]):
                        subsets[end, MASK] = subsets[parent, MASK] | 1 << cell
                        subsets[end, SHOWN] = subsets[parent, SHOWN] | (1 - blanked) << cell
                        subsets[end, KEY] = subsets[parent, KEY] ^ key
                        subsets[end, NEXT_CELL] = cell + 1
                        end += 1
        start, stop = stop, end
        for subset in range(start, stop):
            key = subsets[subset, KEY]
            slot = (key & 0x7FFFFFFF) * len(slots) >> 31
            while slots[slot, TAG] != key >> 31 | 1 and slots[slot, TAG]:
                slot = slot + 1 if slot + 1 < len(slots) else 0
            subsets[subset, SLOT] = slot
    return start, stop


@kernel
def count_itemsets(rows: RowItems, chosen: np.ndarray, counts: Counts, size: int, room: int) -> int:
    """Enter the itemsets of one size. Returns the room left, which is negative if it ran out."""
    slots, subsets = counts.slots, counts.subsets
    for row in chosen:
        start, stop = _list_subsets(rows, row, counts, size)
        for subset in range(start, stop):
            slot, tag = subsets[subset, SLOT], subsets[subset, KEY] >> 31 | 1
            while slots[slot, TAG] != tag and slots[slot, TAG]:  # taken by one of this row's
                slot = slot + 1 if slot + 1 < len(slots) else 0
            if not slots[slot, TAG]:
                slots[slot, TAG] = tag
                room -= 1
                if room < 0:
                    return room
            slots[slot, SUPPORT] += subsets[subset, MASK] == subsets[subset, SHOWN]
            slots[slot, PENALTY] = min(slots[slot, PENALTY] + 1, counts.tau + 1)
    return room


@step
def _list_terms(counts: Counts, count: int, shown: int, closing: bool) -> int:
    """List the subsets that would be rare without this row. Returns how many there are."""
    slots, subsets, terms, tau = counts.slots, counts.subsets, counts.terms, counts.tau
    listed = 0
    for subset in range(1, count):
        slot = subsets[subset, SLOT]
        weight = np.int64(slots[slot, PENALTY])
        if weight != ALWAYS_RARE:
            held = shown & subsets[subset, MASK] == subsets[subset, SHOWN]
            others = np.int64(slots[slot, SUPPORT]) - held
            if others > tau:
                continue
            weight += _LEAST_PENALTY
            if others == tau:  # holding it saves all the others
                weight *= -min(tau, BLANK)
            elif closing:
                weight = np.int64(_FORBIDDEN)
        terms[listed, MASK], terms[listed, SHOWN] = subsets[subset, MASK], subsets[subset, SHOWN]
        terms[listed, WEIGHT] = weight
        listed += 1
    return listed


@step
def _descend(counts: Counts, count: int, shown: int, free: int, scope: int) -> tuple[int, int]:
    """Flip the best of the `free` cells while that lowers the cost of the terms within `scope`.

    Returns the cells shown, and what that costs.
    """
    terms, gains = counts.terms, counts.gains
    while True:
        cost, cells = 0, scope
        while cells:
            cell = cells & -cells
            cells ^= cell
            gains[lowest(cell)] = -BLANK if shown & cell else BLANK
            cost += 0 if shown & cell else BLANK
        for term in range(count):
            cells, weight = terms[term, MASK], terms[term, WEIGHT]
            unmet = (shown & cells) ^ terms[term, SHOWN]
            if cells & ~scope or unmet & (unmet - 1):
                continue
            if unmet:
                gains[lowest(unmet)] -= weight
                continue
            cost += weight
            while cells:
                gains[lowest(cells)] += weight
                cells &= cells - 1
        best, best_gain, cells = 0, 0, free
        while cells:
            cell = cells & -cells
            cells ^= cell
            if gains[lowest(cell)] > best_gain:
                best, best_gain = cell, gains[lowest(cell)]
        if not best:
            return shown, cost
        shown ^= best


@step
def _choose(counts: Counts, count: int, shown: int, free: int, scope: int, turn: Turn) -> int:
    """Descend, then force a few cells the other way in turn to get out of local minima."""
    shown, cost = _descend(counts, count, shown, free, scope)
    cells, untried = popcount(free), 0
    for position in range(turn.number % cells + min(_TRIALS, cells)):
        untried = untried or free
        cell = untried & -untried
        untried ^= cell
        if position >= turn.number % cells:
            tried, tried_cost = _descend(counts, count, shown ^ cell, free ^ cell, scope)
            if tried_cost + turn.closing <= cost:
                shown, cost = tried, tried_cost
    return _descend(counts, count, shown, free, scope)[0]


@kernel
def take_turns(rows: RowItems, chosen: np.ndarray, counts: Counts, turn: Turn) -> int:
    """Let these rows choose again. Returns how many changed."""
    slots, subsets = counts.slots, counts.subsets
    changed = 0
    for row in chosen:
        _, count = _list_subsets(rows, row, counts, turn.kmax)
        before = shown = rows.shown[row]
        terms = _list_terms(counts, count, shown, turn.closing)
        rows.active[row] = terms > 0
        if not terms and shown == -1:
            continue
        whole = movable = kept = 0
        for cell in range(rows.offsets[row + 1] - rows.offsets[row]):
            item = rows.items[rows.offsets[row] + cell]
            whole |= 1 << cell
            movable |= int(rows.keys[item, 0] != rows.keys[item, 1]) << cell
            kept |= int(rows.kept[item]) << cell
        # Kept cells are blanked only for itemsets that have no other cell to give up.
        for free, scope in ((movable & kept, kept), (movable & ~kept, whole)):
            if free:
                shown = _choose(counts, terms, shown, free, scope, turn)
        rows.shown[row] = shown
        changed += shown != before
        for subset in range(1, count):
            slot, mask = subsets[subset, SLOT], subsets[subset, MASK]
            if slots[slot, PENALTY] != ALWAYS_RARE:
                held = shown & mask == subsets[subset, SHOWN]
                slots[slot, SUPPORT] += np.int64(held) - (before & mask == subsets[subset, SHOWN])
                if held and slots[slot, SUPPORT] <= counts.tau:
                    slots[slot, PENALTY] = min(slots[slot, PENALTY] + turn.rise, _HIGHEST_PENALTY)
    return changed
