"""The working copy: the table's key cells with the changes so far, on disk."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kyiv_ooc.protection.values import ValueTrees
from kyiv_ooc.store.table_description import TableDescription
from kyiv_ooc.system.spool import Spool, SpooledArray
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.encoded import CodedColumn, EncodedTable, RowBlock, write_derived
from kyiv_ooc.tuning import tuning


class CopyRows(NamedTuple):
    """Row first_row + i holds items[offsets[i]:offsets[i + 1]]. A blank keeps its place."""

    first_row: int
    first_cell: int
    offsets: np.ndarray
    items: np.ndarray
    width: int
    """The cells in each row of a table, or 0 for transactions."""

    @property
    def rows(self) -> int:
        return len(self.offsets) - 1

    @property
    def grid(self) -> np.ndarray:
        """The items of a table, by row and column."""
        return self.items.reshape(self.rows, -1)

    def codes(self, column: CodedColumn | None) -> np.ndarray:
        """These rows' codes in a column beside the keys. With no column, each row has its own."""
        start, stop = self.first_row, self.first_row + self.rows
        return column.read(start, stop) if column else np.arange(start, stop, dtype=np.uint32) + 1

    def row_of(self, cells: np.ndarray) -> np.ndarray:
        """The row of each cell. Rows and cells are both counted from the start of the block."""
        if self.width:
            return cells // self.width
        return np.searchsorted(self.offsets, cells, side="right") - 1


class WorkingCopy:
    """Every cell's item in row order. Items are numbered as in `values`."""

    def __init__(
        self, spool: Spool[None], table: EncodedTable, values: ValueTrees, check: Callable[[], None]
    ) -> None:
        self.table, self.values = table, values
        self.width = table.widest if table.transactions else len(table.columns)
        """The most cells in a row."""
        self.cells = table.cells if table.transactions else table.rows * self.width
        self._block_cells = tuning().copy_block_cells
        self.block_rows = max(self._block_cells * table.rows // max(self.cells, table.rows), 1)
        self.dtype = np.dtype("<u2" if values.count <= 1 << 16 else "<u4")
        self.positions = table.description.source.key_positions
        """Where its columns stand among all of the input's."""
        self._check, self._items = check, SpooledArray(spool, self.dtype, self.cells)
        self._bounds = SpooledArray(spool, np.int64, table.rows + 1 if table.transactions else 0)

    def fill_from_input(self) -> None:
        first_cell = 0
        for block in self.table.blocks():
            self._check()
            rows, items = len(block.offsets) - 1, self.values.of_input[block.items]
            if self.table.transactions:
                self._bounds.write(first_cell + block.offsets, block.first_row)
            elif len(items) < rows * self.width:
                grid = np.tile(self.values.blank, (rows, 1))
                owners = np.repeat(np.arange(rows), np.diff(block.offsets))
                grid[owners, self.values.column[items]] = items
                items = grid.ravel()
            self._items.write(items, first_cell)
            first_cell += len(items)

    def read(self, start: int, stop: int) -> CopyRows:
        """The rows from `start` up to `stop`."""
        if self.table.transactions:
            bounds = self._bounds.read(start, stop + 1)
        else:
            bounds = np.arange(start, stop + 1, dtype=np.int64) * self.width
        first_cell = int(bounds[0])
        items, width = self._items.read(first_cell, bounds[-1]), len(self.table.columns)
        return CopyRows(start, first_cell, bounds - first_cell, items, width)

    def blocks(self) -> Iterator[CopyRows]:
        for start in range(0, self.table.rows, self.block_rows):
            self._check()
            yield self.read(start, min(start + self.block_rows, self.table.rows))

    def save(self, block: CopyRows) -> None:
        self._items.write(block.items, block.first_cell)

    def coarsen(self, cells: np.ndarray) -> None:
        """Move these cells, which ascend, one step up their trees."""
        while len(cells):
            self._check()
            near, cells = np.split(cells, [np.searchsorted(cells, cells[0] + self._block_cells)])
            items = self._items.read(near[0], near[-1] + 1)
            items[near - near[0]] = self.values.parent[items[near - near[0]]]
            self._items.write(items, near[0])

    def supports(self) -> np.ndarray:
        """How many cells hold each item."""
        supports = np.zeros(self.values.count, np.int64)
        for block in self.blocks():
            np.add.at(supports, block.items, 1)
        return supports

    def encode(self, folder: Path) -> TableDescription:
        """Write the working copy into `folder` as a table that the search can read."""
        blocks = map(self._as_searched, self.blocks())
        return write_derived(folder, self.table, self.values.column_start, blocks)

    def _as_searched(self, block: CopyRows) -> RowBlock:
        items = block.items.astype(np.uint32)
        if self.values.blanks_count:
            return RowBlock(block.first_row, block.offsets, items)
        shown = ~self.values.is_blank[items]
        return RowBlock(block.first_row, bounds_of(shown, np.int64)[block.offsets], items[shown])
