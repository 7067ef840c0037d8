"""Choosing blanks from a search's itemsets alone, in bounded memory, for a table of any size.

Each row gives up few cells that break all of its itemsets. What that does to other rows is left
for the next round to find.
"""

from collections.abc import Iterator

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.protection.blanks import Blanks, Places, cell_numbers
from kyiv_ooc.protection.kernels import greedy as covering
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.encoded import EncodedTable

_ROWS_IN_A_SPAN = 1 << 20
_ROW_BYTES, _PLACE_BYTES = 32, 40
_MOST_ENTRIES_IN_A_ROW = 1 << 20
"""A row's other itemsets wait for the next round, and so do those past the next limit."""
_MOST_RECRUITING = 1 << 12
_ENTRIES_IN_A_CALL = 1 << 19


def fixed_bytes(table: EncodedTable) -> int:
    """What covering needs besides the entries of a window."""
    places = table.items if table.transactions else len(table.columns)
    return _ROW_BYTES * min(table.rows, _ROWS_IN_A_SPAN) + _PLACE_BYTES * places


def cover(
    findings: Findings, places: Places, memory: int, blanks: Blanks, observer: Observer
) -> None:
    """Add at least one blank. The choice does not depend on `memory`."""
    table, count = findings.table, len(places.spared)
    # Values of a column with many values, like rare tokens, are the likeliest to be rare again.
    preference = -1.0 * table.supports(0, count) if table.transactions else np.diff(places.start)
    tally = covering.Tally(
        np.zeros(count, np.int64), np.zeros(count, np.uint8), preference.astype(np.float64)
    )
    recruits = _recruits(findings, places, observer)
    for window in _windows(findings, places, memory - fixed_bytes(table), observer):
        for first, stop in _runs(window.starts, _ENTRIES_IN_A_CALL):
            observer.check()
            cells = np.empty(window.starts[stop] - window.starts[first], np.int64)
            cells = cells[: covering.cover(window, first, stop, tally, cells)]
            due = np.searchsorted(recruits, (window.first_row + stop) << 32)
            cells, recruits = np.concatenate([cells, recruits[:due]]), recruits[due:]
            cells.sort()
            blanks.add(cells[np.diff(cells, prepend=-1) > 0])
            observer.progress((window.first_row + stop) / table.rows)


def _windows(
    findings: Findings, places: Places, memory: int, observer: Observer
) -> Iterator[covering.Window]:
    """The itemsets by row. They are read again for each window, and the windows share a buffer."""
    kind = np.min_scalar_type(-2 * len(places.spared))
    room = max(memory // kind.itemsize, _MOST_ENTRIES_IN_A_ROW)
    found = np.empty(findings.table.widest, np.int64)
    for span in range(0, findings.table.rows, _ROWS_IN_A_SPAN):
        bounds = bounds_of(_entries_by_row(findings, span, observer), np.int64)
        entries = np.empty(min(room, bounds[-1]), kind)
        for first, stop in _runs(bounds, room):
            starts = bounds[first : stop + 1] - bounds[first]
            window = covering.Window(span + first, starts, starts[:-1].copy(), entries)
            for batch in findings.itemsets() if starts[-1] else ():
                observer.check()
                covering.gather(*batch, places, window, found)
            yield window


def _entries_by_row(findings: Findings, span: int, observer: Observer) -> np.ndarray:
    counts = np.zeros(min(findings.table.rows - span, _ROWS_IN_A_SPAN), np.int64)
    for batch in findings.itemsets():
        observer.check()
        rows = batch.rows[(batch.rows >= span) & (batch.rows < span + len(counts))]
        np.add.at(counts, rows - span, batch.items.shape[1])
    return np.minimum(counts, _MOST_ENTRIES_IN_A_ROW)


def _runs(bounds: np.ndarray, room: int) -> Iterator[tuple[int, int]]:
    """Ranges of rows whose entries fit in `room`, or single rows whose entries do not."""
    first = 0
    while first < len(bounds) - 1:
        stop = max(int(np.searchsorted(bounds, bounds[first] + room, "right")) - 1, first + 1)
        yield first, stop
        first = stop


def _recruits(findings: Findings, places: Places, observer: Observer) -> np.ndarray:
    """Cells of other rows to blank, for the rare itemsets that have no value to give up.

    A minimal itemset is frequent without its blank, so there are always rows enough.
    """
    table, cells = findings.table, [np.empty(0, np.int64)]
    for size in findings.counts if places.blanks_count else ():
        items, wanted = _short_of_rows(findings, size, places, observer)
        columns = table.column_of(items)
        for block in table.blocks():
            observer.check()
            if not wanted.any():
                break
            grid = block.items.reshape(-1, len(table.columns))
            marked = np.zeros(grid.shape, np.bool_)
            covering.recruit(grid, items, columns, wanted, marked)
            rows, chosen = np.nonzero(marked)
            cells.append(cell_numbers(block.first_row + rows, chosen))
    return np.sort(np.concatenate(cells))


def _short_of_rows(
    findings: Findings, size: int, places: Places, observer: Observer
) -> tuple[np.ndarray, np.ndarray]:
    """The itemsets that `covering.gather` passes over, blank first, and the rows each lacks."""
    items, wanted = np.empty((0, size), np.uint32), np.empty(0, np.int64)
    for batch in findings.itemsets(size):
        observer.check()
        columns = findings.table.column_of(batch.items)
        ranks = 2 * places.spared[columns] + (batch.items == places.blank_item[columns])
        chosen = np.flatnonzero(ranks.min(axis=1) % 2)[: _MOST_RECRUITING - len(items)]
        order = np.argsort(ranks[chosen], axis=1, kind="stable")
        items = np.concatenate([items, np.take_along_axis(batch.items[chosen], order, axis=1)])
        wanted = np.concatenate([wanted, findings.tau + 1 - batch.support[chosen].astype(np.int64)])
    return items, wanted
