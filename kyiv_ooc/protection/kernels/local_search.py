"""Rows take turns to choose their blanks, against a running count of every itemset.

A row pays BLANK for each cell that it gives up, and a fine for each itemset that its choice
leaves rare, be that in its own row or in another. Fines that are paid go up.

Cells of a row are bits of one word. A set of them is a `mask`, and `shown` are those not blanked.
"""

from typing import NamedTuple

import numpy as np

from kyiv_ooc.compiling.jit import lean_kernel, step

MOST_CELLS = 62
BLANK = 64
HOPELESS = 1 << 30
"""The fine of an itemset that would be rare even if every row that could hold it did."""
BIT_PLACES = 67
"""Each bit of a word leaves a different remainder by this, which serves as its index."""

_LEAST_FINE = 6
_HIGHEST_FINE = 1 << 14
_FORBIDDEN = 1 << 24
_TRIALS = 4

TAG, SUPPORT, FINE = range(3)
"""The fields of a slot. While itemsets are counted, FINE is how many rows could hold it."""
MASK, SHOWN, KEY, NEXT_CELL, SLOT = range(5)
"""The fields of a subset. A row holds it when, of its MASK, the row shows exactly SHOWN."""
PRICE = 2
"""A stake is a subset's MASK and SHOWN, and what holding it costs the row."""


class Rows(NamedTuple):
    offsets: np.ndarray
    items: np.ndarray
    shown: np.ndarray
    restless: np.ndarray
    """Whether the row had anything at stake on its last turn."""
    keys: np.ndarray
    """By item, random bits for the cell as it is and for the cell blanked; 0 if that is no item."""
    spared: np.ndarray


class Ledger(NamedTuple):
    slots: np.ndarray
    """Itemsets, hashed by the XOR of their keys. Should two collide, the next search tells."""
    tau: int
    subsets: np.ndarray
    stakes: np.ndarray
    gains: np.ndarray


class Terms(NamedTuple):
    kmax: int
    turn: int
    rise: int
    """What a fine goes up by each time it is paid."""
    closing: bool
    """Whether rare itemsets are forbidden outright, and rows move only for a real gain."""


@step
def _list_subsets(rows: Rows, row: int, ledger: Ledger, kmax: int) -> tuple[int, int]:
    """List what the row could hold, after the empty set, but for extensions of hopeless sets.

    Returns where the sets of size kmax start and end. Each set has a slot, which may be empty.
    """
    slots, subsets = ledger.slots, ledger.subsets
    first = rows.offsets[row]
    width = rows.offsets[row + 1] - first
    start, stop = 0, 1
    for size in range(kmax):
        end = stop
        for parent in range(start, stop):
            if size and slots[subsets[parent, SLOT], FINE] == HOPELESS:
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


@lean_kernel
def count_itemsets(rows: Rows, chosen: np.ndarray, ledger: Ledger, size: int, room: int) -> int:
    """Enter the itemsets of one size. Returns the room left, which is negative if it ran out."""
    slots, subsets = ledger.slots, ledger.subsets
    for row in chosen:
        start, stop = _list_subsets(rows, row, ledger, size)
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
            slots[slot, FINE] = min(slots[slot, FINE] + 1, ledger.tau + 1)
    return room


@step
def _list_stakes(ledger: Ledger, count: int, shown: int, closing: bool) -> int:
    """Price the subsets that would be rare without this row. Returns how many there are."""
    slots, subsets, stakes, tau = ledger.slots, ledger.subsets, ledger.stakes, ledger.tau
    listed = 0
    for subset in range(1, count):
        slot = subsets[subset, SLOT]
        price = np.int64(slots[slot, FINE])
        if price != HOPELESS:
            held = shown & subsets[subset, MASK] == subsets[subset, SHOWN]
            others = np.int64(slots[slot, SUPPORT]) - held
            if others > tau:
                continue
            price += _LEAST_FINE
            if others == tau:  # holding it saves all the others
                price *= -min(tau, BLANK)
            elif closing:
                price = np.int64(_FORBIDDEN)
        stakes[listed, MASK], stakes[listed, SHOWN] = subsets[subset, MASK], subsets[subset, SHOWN]
        stakes[listed, PRICE] = price
        listed += 1
    return listed


@step
def _descend(ledger: Ledger, count: int, shown: int, free: int, scope: int) -> tuple[int, int]:
    """Flip the best of the `free` cells while that pays, heeding the stakes within `scope`.

    Returns the cells shown, and what that costs.
    """
    stakes, gains = ledger.stakes, ledger.gains
    while True:
        cost, cells = 0, scope
        while cells:
            cell = cells & -cells
            cells ^= cell
            gains[cell % BIT_PLACES] = -BLANK if shown & cell else BLANK
            cost += 0 if shown & cell else BLANK
        for stake in range(count):
            cells, price = stakes[stake, MASK], stakes[stake, PRICE]
            unmet = (shown & cells) ^ stakes[stake, SHOWN]
            if cells & ~scope or unmet & (unmet - 1):
                continue
            if unmet:
                gains[unmet % BIT_PLACES] -= price
                continue
            cost += price
            while cells:
                gains[(cells & -cells) % BIT_PLACES] += price
                cells &= cells - 1
        best, best_gain, cells = 0, 0, free
        while cells:
            cell = cells & -cells
            cells ^= cell
            if gains[cell % BIT_PLACES] > best_gain:
                best, best_gain = cell, gains[cell % BIT_PLACES]
        if not best:
            return shown, cost
        shown ^= best


@step
def _choose(ledger: Ledger, count: int, shown: int, free: int, scope: int, terms: Terms) -> int:
    """Descend, then force a few cells the other way in turn to get out of local minima."""
    shown, cost = _descend(ledger, count, shown, free, scope)
    cells, untried = 0, free
    while untried:
        cells, untried = cells + 1, untried & (untried - 1)
    for position in range(terms.turn % cells + min(_TRIALS, cells)):
        untried = untried or free
        cell = untried & -untried
        untried ^= cell
        if position >= terms.turn % cells:
            tried, tried_cost = _descend(ledger, count, shown ^ cell, free ^ cell, scope)
            if tried_cost + terms.closing <= cost:
                shown, cost = tried, tried_cost
    return _descend(ledger, count, shown, free, scope)[0]


@lean_kernel
def take_turns(rows: Rows, chosen: np.ndarray, ledger: Ledger, terms: Terms) -> int:
    """Let these rows choose again. Returns how many changed their minds."""
    slots, subsets = ledger.slots, ledger.subsets
    changed = 0
    for row in chosen:
        _, count = _list_subsets(rows, row, ledger, terms.kmax)
        before = shown = rows.shown[row]
        stakes = _list_stakes(ledger, count, shown, terms.closing)
        rows.restless[row] = stakes > 0
        if not stakes and shown == -1:
            continue
        whole = movable = spared = 0
        for cell in range(rows.offsets[row + 1] - rows.offsets[row]):
            item = rows.items[rows.offsets[row] + cell]
            whole |= 1 << cell
            movable |= int(rows.keys[item, 0] != rows.keys[item, 1]) << cell
            spared |= int(rows.spared[item]) << cell
        # Spared cells answer only for itemsets that have no other cell to give up.
        for free, scope in ((movable & spared, spared), (movable & ~spared, whole)):
            if free:
                shown = _choose(ledger, stakes, shown, free, scope, terms)
        rows.shown[row] = shown
        changed += shown != before
        for subset in range(1, count):
            slot, mask = subsets[subset, SLOT], subsets[subset, MASK]
            if slots[slot, FINE] != HOPELESS:
                held = shown & mask == subsets[subset, SHOWN]
                slots[slot, SUPPORT] += np.int64(held) - (before & mask == subsets[subset, SHOWN])
                if held and slots[slot, SUPPORT] <= ledger.tau:
                    slots[slot, FINE] = min(slots[slot, FINE] + terms.rise, _HIGHEST_FINE)
    return changed
