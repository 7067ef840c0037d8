"""Gathering the itemsets of each row, and choosing few places that break them all.

A *place* is a key column of a table, or an item of transactions. An entry is twice a place,
plus 1 if it is the last of its itemset.
"""

from typing import NamedTuple

import numpy as np

from kyiv_ooc.jit import kernel, step


class Places(NamedTuple):
    """Arrays with an element for each item."""

    place: np.ndarray
    rank: np.ndarray
    """An itemset is broken at one of its items of the lowest rank."""
    is_blank: np.ndarray


class RowEntries(NamedTuple):
    """Row first_row + i has entries[starts[i]:ends[i]], and room up to starts[i + 1]."""

    first_row: int
    starts: np.ndarray
    ends: np.ndarray
    entries: np.ndarray


class Votes(NamedTuple):
    """Arrays with an element for each place. The first two are zero between rows."""

    votes: np.ndarray
    taken: np.ndarray
    preference: np.ndarray
    """Settles ties: the higher is changed."""


@step
def _candidates(itemset: np.ndarray, places: Places, found: np.ndarray) -> int:
    """List the places at which to break an itemset, and return how many there are.

    If a blank ranks lowest there are none, and the itemset is left for `add_holders`.
    """
    best, count = itemset[0], 0
    for item in itemset:
        if places.rank[item] < places.rank[best]:
            best, count = item, 0
        if places.rank[item] == places.rank[best]:
            found[count] = places.place[item]
            count += 1
    return 0 if places.is_blank[best] else count


@kernel
def gather(
    items: np.ndarray,
    support: np.ndarray,
    rows: np.ndarray,
    places: Places,
    window: RowEntries,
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
def _vote(entries: np.ndarray, start: int, end: int, tally: Votes, hits: int, weight: int) -> None:
    """Give votes to the places of the itemsets that are broken in exactly `hits` places."""
    first, broken = start, 0
    for at in range(start, end):
        broken += tally.taken[entries[at] >> 1]
        if entries[at] & 1:
            if broken == hits:
                for member in range(first, at + 1):
                    tally.votes[entries[member] >> 1] += weight
            first, broken = at + 1, 0


@kernel
def choose_places(
    window: RowEntries, first: int, stop: int, tally: Votes, cells: np.ndarray
) -> int:
    """Break the itemsets of these rows greedily, then take back what later choices made needless.

    Writes `row << 32 | place` for each choice, and returns how many there are.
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
            best, most = -1, (0, 0)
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


class Shortfalls(NamedTuple):
    """Rare itemsets of one size that start with a blank, and so can only gain rows."""

    items: np.ndarray
    columns: np.ndarray
    persons: np.ndarray
    """By itemset, room for as many persons as it needs. The first `held` of them hold it."""
    held: np.ndarray


@kernel
def add_holders(
    grid: np.ndarray, persons: np.ndarray, short: Shortfalls, blank: np.ndarray
) -> None:
    """Mark in `blank` the cells whose blanking gives each itemset the persons that it lacks."""
    for itemset in range(len(short.held)):
        items, columns = short.items[itemset], short.columns[itemset]
        for row in range(len(grid)):
            if short.held[itemset] == short.persons.shape[1]:
                break
            fits = grid[row, columns[0]] != items[0]
            for at in range(1, len(items)):
                fits = fits and grid[row, columns[at]] == items[at]
            for at in range(short.held[itemset] if fits else 0):
                fits = fits and short.persons[itemset, at] != persons[row]
            if fits:
                blank[row, columns[0]] = True
                short.persons[itemset, short.held[itemset]] = persons[row]
                short.held[itemset] += 1
