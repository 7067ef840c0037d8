"""The cells that a round may blank, and the list of those that it does.

A cell is a row and a *place*: a key column of a table, or an item of a transactions file.
"""

import os
from collections.abc import Callable, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np

from kyiv_ooc.table.encoded import EncodedTable

_PIECE = 1 << 16


class Places(NamedTuple):
    start: np.ndarray
    """The first item of each place, and then the number of items."""
    spared: np.ndarray
    blank_item: np.ndarray
    """The item that an empty cell is in each place, or -1 if there is none."""
    blanks_count: bool
    """Whether an empty cell is a category, which can itself be rare."""


def find_places(
    table: EncodedTable, spared: Sequence[int], missing: str, check: Callable[[], None]
) -> Places:
    start = np.arange(table.items + 1) if table.transactions else table.column_start
    places = Places(
        start,
        np.zeros(len(start) - 1, np.bool_),
        np.full(len(start) - 1, -1),
        missing == "value" and not table.transactions,
    )
    places.spared[list(spared)] = True
    for first in range(0, table.items if places.blanks_count else 0, _PIECE):
        check()
        values = table.values(first, first + _PIECE)
        offsets = np.frombuffer(values.buffers()[1], np.int32, len(values) + 1, 4 * values.offset)
        empty = first + np.flatnonzero(np.diff(offsets) == 0)
        places.blank_item[table.column_of(empty)] = empty
    return places


def cell_numbers(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """One number for each cell, which sorts by row and then by place."""
    return rows.astype(np.int64) << 32 | places


class Blanks:
    """Cells in row order, kept in a file. They are all added, and then all taken, once."""

    def __init__(self, file: BinaryIO, table: EncodedTable) -> None:
        self.count = 0
        self.by_column = np.zeros(len(table.columns), np.int64)
        self.touched = np.zeros(table.rows, np.bool_)
        """By row, whether it has a blank."""
        self._file = file
        self._ahead = np.empty(0, np.int64)
        self._read = 0

    def add(self, cells: np.ndarray) -> None:
        """`cells` are cell numbers, distinct and ascending, and past all that came before."""
        self.count += len(cells)
        self.touched[cells >> 32] = True
        if len(self.by_column):
            self.by_column += np.bincount(cells & 0xFFFFFFFF, minlength=len(self.by_column))
        self._file.write(cells.data)
        self._file.flush()

    def take(self, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and places of the cells not yet taken, up to row `stop`."""
        while not len(self._ahead) or self._ahead[-1] >> 32 < stop:
            if not (piece := os.pread(self._file.fileno(), 8 * _PIECE, self._read)):
                break
            self._read += len(piece)
            self._ahead = np.concatenate([self._ahead, np.frombuffer(piece, np.int64)])
        cells, self._ahead = np.split(self._ahead, [np.searchsorted(self._ahead, stop << 32)])
        return cells >> 32, cells & 0xFFFFFFFF

    def grid(self, start: int, stop: int) -> np.ndarray:
        """The next rows of a table, as a flag for each key cell."""
        rows, columns = self.take(stop)
        flags = np.zeros((stop - start, len(self.by_column)), np.bool_)
        flags[rows - start, columns] = True
        return flags
