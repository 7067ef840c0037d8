"""Bringing rows to the kernels, in one of three ways.

A table that fits is loaded once and shared. Otherwise one scan collects the rows of a window of
roots, and where a root has too many rows for that, the table goes by in blocks.
"""

import threading
from collections.abc import Callable, Iterator

import numpy as np

from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.search.items import Scanner
from kyiv_ooc.search.kernels.scans import Block, fill_whole_frame, list_holders, renumber
from kyiv_ooc.search.kernels.state import Rows
from kyiv_ooc.search.memory import Shape
from kyiv_ooc.search.page_cache import to_fill

Check = Callable[[], None]

_CELLS_BETWEEN_CHECKS = 1 << 24
_NO_FRAME = np.zeros(1, np.int64)


class RowStore:
    """Room for some rows, with their items renumbered for the search."""

    def __init__(self, shape: Shape, rows: int, cells: int, partial: bool = True) -> None:
        self.shape = shape
        cell_bytes = to_fill(cells * shape.cell_width + 8)
        self._cells = cell_bytes[:-8].view(f"u{shape.cell_width}")
        self._arrays = {
            "partial": partial,
            "number": to_fill(rows if partial else 0, np.int32),
            "offsets": to_fill(rows + 1, np.int64),
            "cells": cell_bytes,
            "unsorted": np.empty(shape.widest + LANES + 1, np.int32),
            "cell_width": shape.cell_width,
        }
        self.rows = Rows(**self._arrays, whole=_NO_FRAME)
        self._whole: np.ndarray | None = None
        self._building = threading.Lock()

    def append(self, block: Block, first: int = -1, end: int = (1 << 31) - 1) -> None:
        """Add the block's rows: all of them, or those that hold a root in first..end-1."""
        at = self.rows.offsets[self.rows.count]
        numbers = np.empty(block.offsets[block.count] - block.offsets[0] + 1, np.int32)
        added = renumber(block, self.rows, numbers.data, first, end)
        self._cells[at : at + added] = numbers[:added]

    def supports(self, end: int) -> np.ndarray:
        """How many of these rows hold each of the items before `end`."""
        cells, counts = self._cells[: self.rows.offsets[self.rows.count]], np.zeros(end, np.int64)
        for at in range(0, len(cells), 1 << 18):
            counts += np.bincount(cells[at : at + (1 << 18)], minlength=end)[:end]
        return counts

    def view(self) -> Rows:
        """The same rows, for one thread to list the holders of its own roots."""
        view = Rows(**self._arrays, count=self.rows.count, whole=_NO_FRAME)
        if self._whole is not None:
            view.update(whole=self._whole, whole_words=self.shape.words)
        return view

    def build_whole_frame(self, check: Check) -> None:
        with self._building:
            if self._whole is None:
                whole = to_fill(self.shape.whole_frame_bytes // 8, np.int64)
                rows = Rows(**self._arrays, whole=whole)
                for begin, end in _stretches(self.rows, check):
                    fill_whole_frame(rows, self.shape.words, begin, end)
                self._whole = whole


def _stretches(rows: Rows, check: Check) -> Iterator[tuple[int, int]]:
    length = max(1, _CELLS_BETWEEN_CHECKS * rows.count // max(1, rows.offsets[rows.count]))
    for begin in range(0, rows.count, length):
        check()
        yield begin, min(begin + length, rows.count)


def load_all(shape: Shape, scanner: Scanner, check: Check) -> RowStore:
    store = RowStore(shape, shape.rows, shape.cells, partial=False)
    for block in scanner.blocks(check):
        store.append(block)
    return store


def list_roots(rows: Rows, first: int, supports: np.ndarray, check: Check) -> None:
    """Note which of `rows` hold each root from `first` on, given how many do."""
    start = np.concatenate([[0], np.cumsum(supports)]).astype(np.int64)
    holders = to_fill(start[-1], np.int32)
    rows.update(first_root=first, end_root=first + len(supports))
    rows.update(holder_start=start, holders=holders)
    cursor = start.copy()
    try:
        for begin, end in _stretches(rows, check):
            list_holders(rows, cursor.data, begin, end)
    except BaseException:
        rows.end_root = first
        raise


def window_end(support: np.ndarray, first: int, most_rows: int) -> int:
    """The end of the longest run of roots from `first` that have at most that many rows in all."""
    return first + int(np.searchsorted(np.cumsum(support[first:]), most_rows, side="right"))


def load_window(shape: Shape, scanner: Scanner, first: int, end: int, check: Check) -> Rows:
    """The rows that hold one of the roots first..end-1."""
    supports = shape.items.support[first:end]
    count = min(int(supports.sum()), shape.rows)
    store = RowStore(shape, count, count * shape.widest)
    for block in scanner.blocks(check):
        store.append(block, first, end)
    list_roots(store.rows, first, supports, check)
    return store.rows


def in_blocks(
    shape: Shape, scanner: Scanner, most_rows: int, end: int, check: Check
) -> Iterator[RowStore]:
    """The table's items before `end`, at most `most_rows` rows at a time, in one reused store."""
    store = RowStore(shape, most_rows, most_rows * shape.widest)
    for block in scanner.blocks(check, max(1, most_rows // 4)):
        if store.rows.count + block.count > most_rows:
            yield store
            store.rows.count = 0
        store.append(block, end=end)
    yield store
