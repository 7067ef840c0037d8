"""K-anonymity: rows are put in groups of at least k, and each takes its group's common ancestors.

When every size counts and a blank is a value, the table is clean exactly if each row has enough
equals. The rows are sorted, and cut into chunks of a fixed size that are grouped one by one. Rows
of different chunks differ in the columns that sort first, which are those least worth giving up.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.protection.methods.annealing import Annealer
from kyiv_ooc.protection.methods.fields import Fields, count_fields
from kyiv_ooc.protection.methods.goal import Goal
from kyiv_ooc.protection.ties import Ties
from kyiv_ooc.protection.values import ColumnTree
from kyiv_ooc.protection.working_copy import CopyRows, WorkingCopy
from kyiv_ooc.system.files import nameless_file, read_into, write_at
from kyiv_ooc.system.spool import MERGE_BYTES, sorted_records

_MOST_CHUNK_ROWS = 1 << 16
_MOST_CHUNK_FIELDS = 1 << 21
_ROW_BYTES, _FIELD_BYTES = 400, 16


def memory_needed(copy: WorkingCopy, goal: Goal) -> int:
    rows = min(_chunk_rows(copy, goal), copy.table.rows)
    chunk = rows * (_ROW_BYTES + _FIELD_BYTES * count_fields(copy.values))
    return chunk + 3 * min(MERGE_BYTES, 8 * copy.cells) + 24 * copy.values.count


def group_rows(copy: WorkingCopy, goal: Goal, ties: Ties, folder: Path, observer: Observer) -> int:
    """Returns how many cells it changed. A chunk that has fewer than k persons is left as it is."""
    # A change to a household's key spreads to other groups, so it is spared like a kept key.
    priority = 2 * goal.kept + ties.household_keys
    sizes = [len(tree.covered) for tree in copy.values.trees]
    order = np.lexsort([sizes, -priority])
    records = _Records(copy, order)
    with nameless_file(folder) as runs, nameless_file(folder) as scattered:
        results, done = _ByBlock(copy, scattered), 0
        in_order = sorted_records(map(records.of, copy.blocks()), runs, observer.check)
        for chunk in _chunks(in_order, _chunk_rows(copy, goal)):
            grid, persons, rows = records.unpacked(chunk)
            fields = Fields(grid, copy.values, order, priority > 0, ties.linked_keys)
            groups = Annealer(fields, persons, goal.tau + 1, observer).groups(copy.table.rows)
            results.add(rows, grid if groups is None else fields.common_values(groups))
            done += len(chunk)
            observer.progress(done / copy.table.rows)
        return results.save()


def _chunk_rows(copy: WorkingCopy, goal: Goal) -> int:
    usual = min(_MOST_CHUNK_ROWS, _MOST_CHUNK_FIELDS // count_fields(copy.values))
    return max(usual, 8 * (goal.tau + 1))


def _chunks(pieces: Iterable[np.ndarray], most: int) -> Iterator[np.ndarray]:
    """Cut where neighbours differ earliest, leaving at least a quarter of `most` for the next."""
    waiting = None
    for piece in pieces:
        waiting = piece if waiting is None else np.concatenate([waiting, piece])
        while len(waiting) > most:
            first, last = most // 2, most * 3 // 4
            letters = waiting[first : last + 1].view(np.uint8).reshape(-1, waiting.itemsize)
            cut = first + 1 + (letters[1:] != letters[:-1]).argmax(axis=1).argmin()
            yield waiting[:cut]
            waiting = waiting[cut:]
    assert waiting is not None
    yield waiting


class _Records:
    """Rows as strings that sort by their columns in the given order, and within trees."""

    def __init__(self, copy: WorkingCopy, order: np.ndarray) -> None:
        self._copy, self._order = copy, order
        starts_and_trees = zip(copy.values.column_start, copy.values.trees, strict=False)
        self._item = np.concatenate([start + _tree_order(tree) for start, tree in starts_and_trees])
        self._place = np.empty(len(self._item), copy.dtype)
        self._place[self._item] = np.arange(len(self._item))
        places = copy.dtype.newbyteorder(">"), (len(order),)
        self._layout = np.dtype([("places", *places), ("row", ">u4"), ("person", ">u4")])

    def of(self, block: CopyRows) -> np.ndarray:
        records = np.empty(block.rows, self._layout)
        start, stop = block.first_row, block.first_row + block.rows
        records["places"] = self._place[block.grid[:, self._order]]
        records["row"] = np.arange(start, stop)
        counted = self._copy.table.counted
        records["person"] = records["row"] if counted is None else counted.read(start, stop)
        return records.view(f"S{self._layout.itemsize}")

    def unpacked(self, strings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The items by row and column, the persons and the row numbers."""
        records = strings.view(self._layout)
        grid = np.empty(records["places"].shape, np.int32)
        grid[:, self._order] = self._item[records["places"]]
        return grid, records["person"].astype(np.int32), records["row"].astype(np.int64)


def _tree_order(tree: ColumnTree) -> np.ndarray:
    """The values, so that those under one ancestor are together."""
    values = np.arange(len(tree.parent))
    return np.lexsort([tree.at_depth(values, depth) for depth in range(tree.depth.max(), -1, -1)])


class _ByBlock:
    """Takes rows in any order, files them by block, and then saves each block."""

    def __init__(self, copy: WorkingCopy, file: BinaryIO) -> None:
        self._copy, self._file = copy, file
        self._layout = np.dtype([("row", np.uint32), ("items", copy.dtype, (copy.width,))])
        self._next_place = np.arange(0, copy.table.rows, copy.block_rows)

    def add(self, rows: np.ndarray, grid: np.ndarray) -> None:
        order = np.argsort(rows)
        records = np.empty(len(rows), self._layout)
        records["row"], records["items"] = rows[order], grid[order]
        blocks, starts = np.unique(records["row"] // self._copy.block_rows, return_index=True)
        for block, part in zip(blocks, np.split(records, starts[1:]), strict=True):
            write_at(self._file, part.view(np.uint8), self._next_place[block] * records.itemsize)
            self._next_place[block] += len(part)

    def save(self) -> int:
        """Returns how many cells that changes."""
        changes = 0
        for block in self._copy.blocks():
            records = np.empty(block.rows, self._layout)
            read_into(self._file, records.view(np.uint8), block.first_row * records.itemsize)
            rows = records["row"] - block.first_row
            changes += int((block.grid[rows] != records["items"]).sum())
            block.grid[rows] = records["items"]
            self._copy.save(block)
        return changes
