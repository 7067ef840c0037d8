"""The greedy method: choosing changes from the itemsets that a search has found.

Each row gives up a few cheap cells that break all of its itemsets. What that does to other rows is
left for the next round to find, so it takes many rounds, but it works on any table.

A row's itemsets are held as a list of *entries*. An entry is twice an item at which an itemset may
be broken, plus 1 if it is the last such item of that itemset.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kyiv_ooc.jit import kernel, step
from kyiv_ooc.protection.methods.goal import (
    Goal,
    PriceList,
    Work,
    price,
    require_memory,
    runs,
)
from kyiv_ooc.protection.working_copy import CopyRows, WorkingCopy
from kyiv_ooc.results.findings import Findings, Itemsets
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.tuning import tuning

_ROW_BYTES, _ITEM_BYTES = 32, 48
MOST_ENTRIES_IN_A_ROW = 1 << 20
"""A row's other itemsets wait for the next round."""
_MOST_SHORTFALLS, _MOST_CODES_LACKING = 1 << 12, 1 << 17
"""The most itemsets of one size that gain rows in a round, and the most codes that they need."""
_ANCESTOR, _VALUE, _BLANK, _TIER = range(4)
"""An itemset is broken at one of its items of the lowest rank. An ancestor comes first because it
has lost something already. _TIER is added in a tied column, and twice in a kept one."""


class _Items(NamedTuple):
    """Arrays with an element for each item. `votes` and `taken` are zero between rows."""

    rank: np.ndarray
    is_blank: np.ndarray
    preference: np.ndarray
    """Among items that are otherwise equal, the one with the highest is changed."""
    votes: np.ndarray
    taken: np.ndarray


class _Window(NamedTuple):
    """Row first_row + i has entries[starts[i]:ends[i]], and room up to starts[i + 1]."""

    first_row: int
    starts: np.ndarray
    ends: np.ndarray
    entries: np.ndarray


class Greedy:
    def __init__(self, work: Work, findings: Findings) -> None:
        """`findings` are of the copy as it stands, or of the input if nothing has changed yet."""
        self._copy, self._goal, self._prices, self._observer, budget = work
        self._findings, copy, goal, values = findings, work.copy, work.goal, work.copy.values
        span = min(copy.table.rows, tuning().greedy_span_rows)
        spare = require_memory(budget, _ROW_BYTES * span + _ITEM_BYTES * values.count)
        self._window_bytes = min(spare, tuning().greedy_window_bytes)
        rank = np.select([values.is_blank, values.height > 0], [_BLANK, _ANCESTOR], _VALUE)
        rank += _TIER * (2 - goal.tier[values.column])
        # Values of a column with many values, like rare tokens, are the likeliest to be rare again.
        sizes = np.diff(values.column_start)[values.column]
        preference = -copy.supports() if copy.table.transactions else sizes
        votes, taken = np.zeros(values.count, np.int64), np.zeros(values.count, np.uint8)
        self._items = _Items(rank.astype(np.uint8), values.is_blank, preference, votes, taken)

    def change(self) -> None:
        """Make at least one change. Which ones does not depend on the size of a window."""
        for size in self._findings.counts if self._copy.values.blanks_count else ():
            self._add_holders(size)
        for window in self._windows():
            for first, stop in runs(window.starts, tuning().call_subsets // 4):
                self._observer.check()
                chosen = np.empty(window.starts[stop] - window.starts[first], np.int64)
                count = _choose_items(window, first, stop, self._items, self._prices.list, chosen)
                self._copy.coarsen(self._cells(np.sort(chosen[:count])))
                self._observer.progress((window.first_row + stop) / self._copy.table.rows)

    def _itemsets(self, size: int | None = None) -> Iterator[Itemsets]:
        of_input = self._findings.table.description.digest == self._copy.table.description.digest
        for batch in self._findings.itemsets(size):
            self._observer.check()
            items = self._copy.values.of_input[batch.items] if of_input else batch.items
            yield Itemsets(items.view(np.uint32), batch.support, batch.rows)

    def _windows(self) -> Iterator[_Window]:
        """The itemsets of as many rows at a time as fit. All are read again for each window."""
        kind = np.min_scalar_type(-2 * self._copy.values.count)
        room = max(self._window_bytes // kind.itemsize, MOST_ENTRIES_IN_A_ROW)
        found = np.empty(self._copy.width, np.int64)
        for span in range(0, self._copy.table.rows, tuning().greedy_span_rows):
            bounds = bounds_of(self._entries_by_row(span), np.int64)
            entries = np.empty(min(room, bounds[-1]), kind)
            for first, stop in runs(bounds, room):
                starts = bounds[first : stop + 1] - bounds[first]
                window = _Window(span + first, starts, starts[:-1].copy(), entries)
                for batch in self._itemsets() if starts[-1] else ():
                    _gather(batch, self._items, window, found)
                yield window

    def _entries_by_row(self, span: int) -> np.ndarray:
        counts = np.zeros(min(self._copy.table.rows - span, tuning().greedy_span_rows), np.int64)
        for batch in self._itemsets():
            rows = batch.rows[(batch.rows >= span) & (batch.rows < span + len(counts))]
            np.add.at(counts, rows - span, batch.size)
        return np.minimum(counts, MOST_ENTRIES_IN_A_ROW)

    def _cells(self, chosen: np.ndarray) -> np.ndarray:
        """From `row << 32 | item` to places among the table's cells. Both ascend."""
        rows = chosen >> 32
        if not self._copy.table.transactions or not len(chosen):
            return rows * self._copy.width + self._copy.values.column[chosen & 0xFFFFFFFF]
        cells = []
        for start in range(rows[0], rows[-1] + 1, self._copy.block_rows):
            block = self._copy.read(start, min(start + self._copy.block_rows, rows[-1] + 1))
            owners = start + np.repeat(np.arange(block.rows), np.diff(block.offsets))
            cells.append(
                block.first_cell + np.flatnonzero(np.isin(owners << 32 | block.items, chosen))
            )
        return np.concatenate(cells)

    def _add_holders(self, size: int) -> None:
        """Mend the rare itemsets that have no value to give up, by giving them more rows.

        Such an itemset holds a blank. It is minimal, and so is not rare without that blank: there
        are always enough rows that hold the rest of it, and that can take the blank too.
        """
        needed = sum(condition.least for condition in self._goal.conditions)
        most = min(_MOST_SHORTFALLS, max(_MOST_CODES_LACKING // needed, 1))
        itemsets: list[np.ndarray] = []
        for batch in self._itemsets(size):
            order = np.argsort(self._items.rank[batch.items], axis=1, kind="stable")
            items = np.take_along_axis(batch.items, order, axis=1)
            with_blank = np.flatnonzero(self._items.is_blank[items[:, 0]])
            itemsets += list(items[with_blank[: most - len(itemsets)]])
        short = [_Shortfall(items, self._copy, self._goal) for items in itemsets]
        for adding in (False, True):
            for block in self._copy.blocks() if short else ():
                by_column = np.ascontiguousarray(block.grid.T)
                codes = np.array([block.codes(each.column) for each in self._goal.conditions])
                for shortfall in short:
                    shortfall.count(block, by_column, codes, adding)
                self._copy.save(block)
                if not (short := [shortfall for shortfall in short if shortfall.is_rare]):
                    return


class _Shortfall:
    """A rare itemset whose first item is a blank, and the codes of the rows that hold it."""

    def __init__(self, items: np.ndarray, copy: WorkingCopy, goal: Goal) -> None:
        self._items, self._columns = items, copy.values.column[items]
        self._least = [condition.least for condition in goal.conditions]
        self._seen = [np.zeros(1, np.uint32) for _ in goal.conditions]  # 0 is no further value

    @property
    def is_rare(self) -> bool:
        return any(len(seen) <= least for seen, least in zip(self._seen, self._least, strict=True))

    def count(self, block: CopyRows, cells: np.ndarray, codes: np.ndarray, adding: bool) -> None:
        """Count the rows that hold it or, if `adding`, blank the first rows that it needs.

        `cells` is the block as it was read, by column and row. `codes` is by condition and row.
        """
        holds = cells[self._columns] == self._items[:, None]
        rows = np.flatnonzero((holds[0] != adding) & holds[1:].all(axis=0))
        for condition, least in enumerate(self._least if len(rows) else ()):
            seen = self._seen[condition]
            found, first = np.unique(codes[condition, rows], return_index=True)
            new = rows[np.sort(first[~np.isin(found, seen)])[: least + 1 - len(seen)]]
            self._seen[condition] = np.append(seen, codes[condition, new])
            block.grid[new, self._columns[0]] = self._items[0]


@step
def _candidates(itemset: np.ndarray, items: _Items, found: np.ndarray) -> int:
    """List the items at which to break an itemset, and return how many there are.

    If a blank ranks lowest there are none, and the itemset is left for `_add_holders`.
    """
    best, count = itemset[0], 0
    for item in itemset:
        if items.rank[item] < items.rank[best]:
            best, count = item, 0
        if items.rank[item] == items.rank[best]:
            found[count] = item
            count += 1
    return 0 if items.is_blank[best] else count


@kernel
def _gather(batch: Itemsets, items: _Items, window: _Window, found: np.ndarray) -> None:
    """File each itemset under those of its rows that are in the window and have room."""
    itemsets, support, rows, listed = batch.items, batch.support, batch.rows, 0
    for itemset in range(len(support)):
        count = -1
        for holder in range(listed, listed + int(support[itemset])):
            row = np.int64(rows[holder]) - window.first_row
            if 0 <= row < len(window.ends):
                if count < 0:
                    count = _candidates(itemsets[itemset], items, found)
                end = window.ends[row]
                if end + count <= window.starts[row + 1]:
                    for at in range(count):
                        window.entries[end + at] = 2 * found[at] + (at == count - 1)
                    window.ends[row] = end + count
        listed += int(support[itemset])


@step
def _vote(entries: np.ndarray, start: int, end: int, items: _Items, hits: int, weight: int) -> None:
    """Give votes to the items of the itemsets that are broken at exactly `hits` items."""
    first, broken = start, 0
    for at in range(start, end):
        broken += items.taken[entries[at] >> 1]
        if entries[at] & 1:
            if broken == hits:
                for member in range(first, at + 1):
                    items.votes[entries[member] >> 1] += weight
            first, broken = at + 1, 0


@step
def _best_item(entries: np.ndarray, start: int, end: int, items: _Items, prices: PriceList) -> int:
    """The item that breaks the most unbroken itemsets for its price, or -1 if none is left."""
    _vote(entries, start, end, items, 0, 1)
    best, most = -1, (0, 0)
    for at in range(start, end):
        item = int(entries[at] >> 1)
        if items.votes[item]:
            worth = (items.votes[item] << 24) // price(prices, item), items.preference[item]
            if worth > most:
                best, most = item, worth
            items.votes[item] = 0
    return best


@kernel
def _choose_items(
    window: _Window, first: int, stop: int, items: _Items, prices: PriceList, chosen: np.ndarray
) -> int:
    """Break the itemsets of these rows greedily, then take back what later choices made needless.

    Writes `row << 32 | item` for each choice, and returns how many there are.
    """
    entries, taken = window.entries, items.taken
    count = 0
    for row in range(first, stop):
        start, end, first_choice = window.starts[row], window.ends[row], count
        for at in range(start, end):
            alone = entries[at] & 1 and (at == start or entries[at - 1] & 1)
            if alone and not taken[entries[at] >> 1]:
                taken[entries[at] >> 1], chosen[count] = 1, entries[at] >> 1
                count += 1
        forced = count
        while True:
            best = _best_item(entries, start, end, items, prices)
            if best < 0:
                break
            taken[best], chosen[count] = 1, best
            count += 1
        for at in range(forced, count - 1):
            _vote(entries, start, end, items, 1, 1)
            needed = items.votes[chosen[at]] > 0
            _vote(entries, start, end, items, 1, -1)
            taken[chosen[at]] = needed
        listed, count = count, first_choice
        for at in range(first_choice, listed):
            item = chosen[at]
            if taken[item]:
                taken[item], chosen[count] = 0, (window.first_row + row) << 32 | item
                prices.changed[item] += 1
                count += 1
    return count
