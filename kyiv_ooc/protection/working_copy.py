"""The working copy: the table's key cells with the changes so far, on disk.

The values that a key cell can take form a tree for each column: the input's values, their
ancestors, and the blank at the top. Changing a cell moves it up its tree. Transactions have one
tree, in which the blank stands for a token that is removed.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kyiv_ooc.store.manifest import TableDescription
from kyiv_ooc.system.spool import Spool, SpooledArray
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.encoded import CodedColumn, EncodedTable, RowBlock, write_derived
from kyiv_ooc.tuning import tuning

Ancestors = Callable[[str], tuple[str, ...]]
"""The names above a value, nearest first and without the top."""

_VALUES_IN_A_PIECE = 1 << 16


@dataclass(frozen=True)
class ColumnTree:
    """One column's values, numbered from 0: first those of the input, then those that are added."""

    parent: np.ndarray
    blank: int
    """The number of the blank, which is its own parent."""
    added_names: list[str]
    """The ancestors that the input lacks. After them comes the blank, if it lacks that too."""
    covered: np.ndarray
    """For each value of the input, how many values it stood for before any --recode."""

    @cached_property
    def depth(self) -> np.ndarray:
        """The steps from each value up to the blank."""
        depth = np.zeros(len(self.parent), np.uint8)
        above = np.arange(len(self.parent), dtype=np.int32)
        while (below_blank := above != self.blank).any():
            depth += below_blank
            above = self.parent[above]
        return depth

    @cached_property
    def height(self) -> np.ndarray:
        """The steps from each value down to the furthest one under it."""
        height = np.zeros(len(self.parent), np.uint8)
        for depth in range(self.depth.max(), 0, -1):
            level = np.flatnonzero(self.depth == depth)
            np.maximum.at(height, self.parent[level], height[level] + 1)
        return height

    @cached_property
    def loss(self) -> np.ndarray:
        """For each value, what a cell loses by being changed to it, in parts of `whole_loss`."""
        under = np.zeros(len(self.parent), np.int32)
        under[: len(self.covered)] = self.covered
        for depth in range(self.depth.max(), 1, -1):
            level = np.flatnonzero(self.depth == depth)
            np.add.at(under, self.parent[level], under[level])
        under[self.blank] = self.whole_loss + 1
        return under - 1

    @cached_property
    def whole_loss(self) -> int:
        """What a blank loses: all of the input's values but one."""
        return max(int(self.covered.sum()) - 1, 1)

    def at_depth(self, values: np.ndarray, depth: int) -> np.ndarray:
        """The ancestors at that depth. A value that is no deeper stays."""
        for _ in range(depth, self.depth.max()):
            values = np.where(self.depth[values] > depth, self.parent[values], values)
        return values


class ColumnValues(NamedTuple):
    """What is known of a key column, beyond its encoded values."""

    ancestors: Ancestors | None = None
    covered: np.ndarray | None = None


class ValueTrees:
    """The trees of all columns. Their values are numbered as items, one column after another."""

    def __init__(
        self, table: EncodedTable, known: Mapping[int, ColumnValues], blank_text: str | None
    ) -> None:
        """`blank_text` is the category that a blank falls in, or None if blanks are skipped."""
        self.blanks_count = blank_text is not None
        self.input_start = np.array([0, table.items]) if table.transactions else table.column_start
        bounds = zip(self.input_start[:-1], self.input_start[1:], strict=True)
        self.trees = [
            _tree(table, range(start, stop), known.get(column, ColumnValues()), blank_text)
            for column, (start, stop) in enumerate(bounds)
        ]
        sizes = [len(tree.parent) for tree in self.trees]
        self.column_start = np.cumsum([0, *sizes])
        """The first item of each column, and then the number of items."""
        self.count = int(self.column_start[-1])
        starts = self.column_start[:-1]
        self.blank = starts + [tree.blank for tree in self.trees]
        """The item that is each column's blank."""
        self.column = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        """Each item's column. `parent`, `is_blank`, `height` and `depth` are by item too."""
        self.parent = np.concatenate([tree.parent for tree in self.trees])
        self.parent += starts.astype(np.int32)[self.column]
        self.is_blank = np.zeros(self.count, np.bool_)
        self.is_blank[self.blank] = True

    @cached_property
    def height(self) -> np.ndarray:
        return np.concatenate([tree.height for tree in self.trees])

    @cached_property
    def depth(self) -> np.ndarray:
        return np.concatenate([tree.depth for tree in self.trees])

    @cached_property
    def of_input(self) -> np.ndarray:
        """For each item of the input's encoded table, the number that it has here."""
        shifts = (self.column_start - self.input_start)[:-1].astype(np.int32)
        numbers = np.repeat(shifts, np.diff(self.input_start))
        return numbers + np.arange(len(numbers), dtype=np.int32)


def covered_values(recoded: EncodedTable, exact: EncodedTable) -> dict[int, np.ndarray]:
    """For each column of `exact`, how many of its values each recoded value stands for."""
    recoded_as = np.full(exact.items, -1, np.int32)
    columns = [recoded.columns.index(name) for name in exact.columns]
    # No rule makes a cell missing, so the two tables have the same cells in the same order.
    exact_cells = (block.items for block in exact.blocks())
    waiting = np.empty(0, np.uint32)
    for block in recoded.blocks():
        items = block.items[np.isin(recoded.column_of(block.items), columns)]
        while len(waiting) < len(items):
            waiting = np.concatenate([waiting, next(exact_cells)])
        recoded_as[waiting[: len(items)]] = items
        waiting = waiting[len(items) :]
    counts = np.bincount(recoded_as, minlength=recoded.items).astype(np.int32)
    by_column = np.split(counts, recoded.column_start[1:-1])
    return {column: by_column[column] for column in columns}


def _tree(
    table: EncodedTable, items: range, known: ColumnValues, blank_text: str | None
) -> ColumnTree:
    blank = None if blank_text is None else _find(table, items, blank_text)
    parents: dict[int, int] = {}
    added_names: list[str] = []
    if known.ancestors:
        names = table.values(items.start, items.stop).to_pylist()
        parents, added_names = _hierarchy(names, known.ancestors)
    count = len(items) + len(added_names)
    covered = np.ones(len(items), np.int32) if known.covered is None else known.covered
    if blank is None:
        blank, count = count, count + 1
    else:
        covered[blank] = 0
    parent = np.full(count, blank, np.int32)
    parent[list(parents)] = list(parents.values())
    parent[blank] = blank
    return ColumnTree(parent, blank, added_names, covered)


def _hierarchy(names: list[str], ancestors: Ancestors) -> tuple[dict[int, int], list[str]]:
    """The parent of each value that has one below the top, and the ancestors that are added.

    A value is known by its name and all those above it, so one name may be two values. That is
    safe, since the copy then merges two values that are both frequent.
    """
    paths = [tuple(dict.fromkeys((name, *ancestors(name)))) for name in names]
    numbers = {path: number for number, path in enumerate(paths)}
    parents = {}
    for path in paths:  # it grows
        if above := path[1:]:
            if above not in numbers:
                numbers[above] = len(paths)
                paths.append(above)
            parents[numbers[path]] = numbers[above]
    return parents, [path[0] for path in paths[len(names) :]]


def _find(table: EncodedTable, items: range, text: str) -> int | None:
    """Which of these items has the text, counted from the first."""
    import pyarrow.compute as pc

    from kyiv_ooc.table.arrays import array_of_strings, flags_of

    for first in items[::_VALUES_IN_A_PIECE]:
        piece = table.values(first, min(first + _VALUES_IN_A_PIECE, items.stop))
        matches = flags_of(pc.is_in(piece, value_set=array_of_strings([text])))
        if matches.any():
            return first - items.start + int(matches.argmax())
    return None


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
