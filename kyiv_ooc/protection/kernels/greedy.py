"""Gathering the itemsets of each row, and choosing few places that break them all.

An entry is twice a place, plus 1 if it is the last of its itemset.
"""

from typing import NamedTuple

import numpy as np

from kyiv_ooc.compiling.jit import inlined, lean_kernel, step
from kyiv_ooc.protection.blanks import Places


class Window(NamedTuple):
    """Row first_row + i has entries[starts[i]:ends[i]], and room up to starts[i + 1]."""

    first_row: int
    starts: np.ndarray
    ends: np.ndarray
    entries: np.ndarray


class Tally(NamedTuple):
    """Arrays with an element for each place. The first two are zero between rows."""

    votes: np.ndarray
    taken: np.ndarray
    preference: np.ndarray
    """Settles ties: the higher is blanked."""


@inlined
def _place_of(start: np.ndarray, item: int) -> int:
    low, length = 0, len(start) - 1
    while length > 1:
        half = length >> 1
        low += half * (start[low + half] <= item)
        length -= half
    return low


@step
def _candidates(itemset: np.ndarray, places: Places, found: np.ndarray) -> int:
    """List the places at which to break an itemset, and return how many there are.

    A value comes before a blank, and any other place before a spared one. If a blank comes
    first there are none, and the itemset is left for `recruit`.
    """
    best, count = 4, 0
    for item in itemset:
        place = _place_of(places.start, item)
        rank = 2 * places.spared[place] + (item == places.blank_item[place])
        if rank < best:
            best, count = rank, 0
        if rank == best:
            found[count] = place
            count += 1
    return 0 if best & 1 else count


@lean_kernel
def gather(
    items: np.ndarray,
    support: np.ndarray,
    rows: np.ndarray,
    places: Places,
    window: Window,
    found: np.ndarray,
) -> None:
    """File each itemset under those of its rows that are in the window and have room."""
    listed = 0
    for itemset in range(len(support)):
        count = -1
        for holder in range(listed, listed + int(support[itemset])):
            row = np.int64(rows[holder]) - window.first_row
            if 0 <= row < len(window.ends):
                if count < 0:
                    count = _candidates(items[itemset], places, found)
                end = window.ends[row]
                if end + count <= window.starts[row + 1]:
                    for at in range(count):
                        window.entries[end + at] = 2 * found[at] + (at == count - 1)
                    window.ends[row] = end + count
        listed += int(support[itemset])


@step
def _vote(entries: np.ndarray, start: int, end: int, tally: Tally, hits: int, weight: int) -> None:
    """Give votes to the places of the itemsets that are broken in exactly `hits` places."""
    first, broken = start, 0
    for at in range(start, end):
        broken += tally.taken[entries[at] >> 1]
        if entries[at] & 1:
            if broken == hits:
                for member in range(first, at + 1):
                    tally.votes[entries[member] >> 1] += weight
            first, broken = at + 1, 0


@lean_kernel
def cover(window: Window, first: int, stop: int, tally: Tally, cells: np.ndarray) -> int:
    """Break the itemsets of these rows greedily, then spare what later choices made needless.

    Writes the cell numbers, and returns how many.
    """
    entries, votes, taken, preference = window.entries, tally.votes, tally.taken, tally.preference
    count = 0
    for row in range(first, stop):
        start, end, chosen = window.starts[row], window.ends[row], count
        for at in range(start, end):
            alone = entries[at] & 1 and (at == start or entries[at - 1] & 1)
            if alone and not taken[entries[at] >> 1]:
                taken[entries[at] >> 1] = 1
                cells[count] = entries[at] >> 1
                count += 1
        forced = count
        while True:
            _vote(entries, start, end, tally, 0, 1)
            best, most = -1, (0, np.inf)
            for at in range(start, end):
                place = int(entries[at] >> 1)
                if votes[place] and (best < 0 or (votes[place], preference[place]) > most):
                    best, most = place, (votes[place], preference[place])
                votes[place] = 0
            if best < 0:
                break
            taken[best], cells[count] = 1, best
            count += 1
        for at in range(forced, count - 1):
            _vote(entries, start, end, tally, 1, 1)
            needed = votes[cells[at]] > 0
            _vote(entries, start, end, tally, 1, -1)
            taken[cells[at]] = needed
        listed, count = count, chosen
        for at in range(chosen, listed):
            place = cells[at]
            if taken[place]:
                taken[place], cells[count] = 0, (window.first_row + row) << 32 | place
                count += 1
    return count


@lean_kernel
def recruit(
    block: np.ndarray, items: np.ndarray, columns: np.ndarray, wanted: np.ndarray, out: np.ndarray
) -> None:
    """Mark in `out` the cells whose blanking gives each itemset the rows that it still wants.

    An itemset's first item is a blank. Rows that hold the rest, and not that, are taken.
    """
    for itemset in range(len(wanted)):
        for row in range(len(block)):
            if not wanted[itemset]:
                break
            fits = block[row, columns[itemset, 0]] != items[itemset, 0]
            for at in range(1, items.shape[1]):
                fits = fits and block[row, columns[itemset, at]] == items[itemset, at]
            if fits:
                out[row, columns[itemset, 0]] = True
                wanted[itemset] -= 1
