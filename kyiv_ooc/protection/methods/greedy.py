"""Choosing changes from a search's itemsets alone. It works on any table, but takes many rounds.

Each row gives up few cells that break all of its itemsets. What that does to other rows is left
for the next round to find.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.protection.kernels import greedy as kernels
from kyiv_ooc.protection.methods.goal import Goal
from kyiv_ooc.protection.working_copy import WorkingCopy
from kyiv_ooc.results.findings import Findings, Itemsets
from kyiv_ooc.table.cells import bounds_of

_ROWS_IN_A_SPAN = 1 << 20
_ROW_BYTES, _ITEM_BYTES = 32, 48
_MOST_ENTRIES_IN_A_ROW = 1 << 20
"""A row's other itemsets wait for the next round, and so do those past the next two limits."""
_MOST_SHORTFALLS, _MOST_PERSONS_LACKING = 1 << 12, 1 << 20
_ENTRIES_IN_A_CALL = 1 << 19
_ANCESTOR, _VALUE, _BLANK, _KEPT = range(4)
"""Ranks. An ancestor has lost something already. In a kept column, _KEPT is added."""


def memory_needed(copy: WorkingCopy) -> int:
    """Besides the entries of a window, which take what is left."""
    needed = _ROW_BYTES * min(copy.table.rows, _ROWS_IN_A_SPAN) + _ITEM_BYTES * copy.values.count
    return needed + (8 * copy.table.rows if copy.table.counted else 0)


class Greedy:
    def __init__(
        self, copy: WorkingCopy, goal: Goal, findings: Findings, observer: Observer
    ) -> None:
        """`findings` are of the copy as it stands, or of the input if nothing has changed yet."""
        self._copy, self._tau, self._findings, self._observer = copy, goal.tau, findings, observer
        values = copy.values
        rank = np.select([values.is_blank, values.height > 0], [_BLANK, _ANCESTOR], _VALUE)
        rank[goal.kept[values.column]] += _KEPT
        # Values of a column with many values, like rare tokens, are the likeliest to be rare again.
        if copy.table.transactions:
            place, self._preference = np.arange(values.count, dtype=np.int32), -copy.supports()
        else:
            place, self._preference = values.column, np.diff(values.column_start)
        self._places = kernels.Places(place, rank.astype(np.uint8), values.is_blank)

    def change(self, memory: int) -> None:
        """Make at least one change. Which ones does not depend on `memory`."""
        for size in self._findings.counts if self._copy.values.blanks_count else ():
            self._add_holders(self._shortfalls(size))
        count = len(self._preference)
        tally = kernels.Votes(
            np.zeros(count, np.int64), np.zeros(count, np.uint8), self._preference
        )
        for window in self._windows(memory - memory_needed(self._copy)):
            for first, stop in _runs(window.starts, _ENTRIES_IN_A_CALL):
                self._observer.check()
                chosen = np.empty(window.starts[stop] - window.starts[first], np.int64)
                chosen = chosen[: kernels.choose_places(window, first, stop, tally, chosen)]
                self._copy.coarsen(self._cells(np.sort(chosen)))
                self._observer.progress((window.first_row + stop) / self._copy.table.rows)

    def _itemsets(self, size: int | None = None) -> Iterator[Itemsets]:
        of_input = self._findings.table.description.digest == self._copy.table.description.digest
        for batch in self._findings.itemsets(size):
            self._observer.check()
            if of_input:
                batch = batch._replace(
                    items=self._copy.values.of_input(batch.items).view(np.uint32)
                )
            yield batch

    def _windows(self, memory: int) -> Iterator[kernels.RowEntries]:
        """The itemsets by row. They are read again for each window."""
        kind = np.min_scalar_type(-2 * len(self._preference))
        room = max(memory // kind.itemsize, _MOST_ENTRIES_IN_A_ROW)
        found = np.empty(self._copy.width, np.int64)
        for span in range(0, self._copy.table.rows, _ROWS_IN_A_SPAN):
            bounds = bounds_of(self._entries_by_row(span), np.int64)
            entries = np.empty(min(room, bounds[-1]), kind)
            for first, stop in _runs(bounds, room):
                starts = bounds[first : stop + 1] - bounds[first]
                window = kernels.RowEntries(span + first, starts, starts[:-1].copy(), entries)
                for batch in self._itemsets() if starts[-1] else ():
                    kernels.gather(
                        batch.items, batch.support, batch.rows, self._places, window, found
                    )
                yield window

    def _entries_by_row(self, span: int) -> np.ndarray:
        counts = np.zeros(min(self._copy.table.rows - span, _ROWS_IN_A_SPAN), np.int64)
        for batch in self._itemsets():
            rows = batch.rows[(batch.rows >= span) & (batch.rows < span + len(counts))]
            np.add.at(counts, rows - span, batch.size)
        return np.minimum(counts, _MOST_ENTRIES_IN_A_ROW)

    def _cells(self, chosen: np.ndarray) -> np.ndarray:
        """From `row << 32 | place` to places among the table's cells. Both ascend."""
        rows = chosen >> 32
        if not self._copy.table.transactions or not len(chosen):
            return rows * self._copy.width + (chosen & 0xFFFFFFFF)
        cells = []
        for start in range(rows[0], rows[-1] + 1, self._copy.block_rows):
            block = self._copy.read(start, min(start + self._copy.block_rows, rows[-1] + 1))
            owners = start + np.repeat(np.arange(block.rows), np.diff(block.offsets))
            cells.append(
                block.first_cell + np.flatnonzero(np.isin(owners << 32 | block.items, chosen))
            )
        return np.concatenate(cells)

    def _shortfalls(self, size: int) -> kernels.Shortfalls:
        """The itemsets that `kernels.gather` passes over, since they have no value to give up."""
        most = min(_MOST_SHORTFALLS, max(_MOST_PERSONS_LACKING // (self._tau + 1), 1))
        itemsets: list[np.ndarray] = []
        holders = []
        for batch in self._itemsets(size):
            order = np.argsort(self._places.rank[batch.items], axis=1, kind="stable")
            items = np.take_along_axis(batch.items, order, axis=1)
            bounds = bounds_of(batch.support, np.int64)
            for at in np.flatnonzero(self._places.is_blank[items[:, 0]])[: most - len(itemsets)]:
                itemsets.append(items[at].copy())
                holders.append(np.unique(self._persons(batch.rows[bounds[at] : bounds[at + 1]])))
        items = np.array(itemsets, np.uint32).reshape(-1, size)
        persons = np.zeros((len(items), self._tau + 1), np.int64)
        for room, known in zip(persons, holders, strict=True):
            room[: len(known)] = known
        held = np.array([len(known) for known in holders], np.int64)
        return kernels.Shortfalls(items, self._copy.values.column[items], persons, held)

    def _add_holders(self, short: kernels.Shortfalls) -> None:
        """A minimal itemset is frequent without its blank, so there are always rows enough."""
        for block in self._copy.blocks():
            if (short.held > self._tau).all():
                return
            blank = np.zeros(block.grid.shape, np.bool_)
            persons = self._persons(block.first_row + np.arange(block.rows))
            kernels.add_holders(block.grid, persons, short, blank)
            self._copy.save(
                block._replace(items=np.where(blank, self._copy.values.blank, block.grid).ravel())
            )

    def _persons(self, rows: np.ndarray) -> np.ndarray:
        """When rows are counted, each is a person of its own."""
        return (
            rows if self._copy.table.counted is None else self._person_by_row[rows].astype(np.int64)
        )

    @cached_property
    def _person_by_row(self) -> np.ndarray:
        assert self._copy.table.counted is not None
        return self._copy.table.counted.read(0, self._copy.table.rows)


def _runs(bounds: np.ndarray, room: int) -> Iterator[tuple[int, int]]:
    """Ranges of rows whose entries fit in `room`, or single rows whose entries do not."""
    first = 0
    while first < len(bounds) - 1:
        stop = max(int(np.searchsorted(bounds, bounds[first] + room, "right")) - 1, first + 1)
        yield first, stop
        first = stop
