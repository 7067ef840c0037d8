"""Grouping, for k-anonymity: rows are put in groups, and each takes its group's common ancestors.

When every size counts and a blank is a value, the table is clean exactly if each set of equal rows
meets the conditions. The rows are sorted, and cut into chunks of a fixed size that annealing.py
groups one by one. Rows of different chunks differ in the columns that sort first, which are those
least worth giving up.

Tied keys are grouped first, in a stage of their own in which a household or a person moves as a
whole. The rows are then grouped within the groups of that stage, which costs no further tied cell.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.protection.methods.annealing import BLANK_WEIGHT, Annealer, Fields
from kyiv_ooc.protection.methods.goal import NO_UNIT, Goal
from kyiv_ooc.protection.methods.prices import USUAL_PRICE, WHOLE, Prices
from kyiv_ooc.protection.methods.random_numbers import random_numbers
from kyiv_ooc.protection.values import ColumnTree, ValueTrees
from kyiv_ooc.protection.working_copy import CopyRows, WorkingCopy
from kyiv_ooc.system.spool import Spool, SpooledArray, external_sort
from kyiv_ooc.table.encoded import CodedColumn
from kyiv_ooc.tuning import tuning

# The size of a chunk decides the copy, and so must not follow the budget.
MOST_CHUNK_ROWS = 1 << 16
_MOST_CHUNK_FIELDS = 1 << 21
MOVED_PERCENT = 6
"""See `Prices.spread`. It is low, since a group that keeps a rare value loses many others."""
_SPARED_FACTOR = 1024
_ANCHOR_RISE, _MOST_ANCHORED_GROUPS = 16 * USUAL_PRICE, 6
"""What an anchor first adds to its cell's price, and how many groups it starts for a category."""
_ROW_BYTES, _FIELD_BYTES = 500, 48


def memory_needed(copy: WorkingCopy, goal: Goal) -> int:
    rows = min(_chunk_rows(copy, goal), copy.table.rows)
    chunk = rows * (_ROW_BYTES + _FIELD_BYTES * _count_fields(copy.values))
    return chunk + 3 * min(tuning().merge_bytes, 16 * copy.cells) + 32 * copy.values.count


def change(copy: WorkingCopy, goal: Goal, prices: Prices, folder: Path, observer: Observer) -> int:
    """Returns how many cells it changed. A chunk that fails a condition is left as it is."""
    spared, changes = goal.kept, 0
    for tie in goal.ties.by_unit:
        if (tie.keys >= spared).all():  # a unit cannot move as one if a spared key splits it
            changes += _Stage(copy, goal, prices, tie.keys, spared, tie.units).run(folder, observer)
        spared = spared | tie.keys
    every_key = np.ones(copy.width, np.bool_)
    return changes + _Stage(copy, goal, prices, every_key, spared, None).run(folder, observer)


def _count_fields(values: ValueTrees) -> int:
    return sum(max(int(tree.depth.max()), 1) for tree in values.trees)


def _chunk_rows(copy: WorkingCopy, goal: Goal) -> int:
    usual = min(MOST_CHUNK_ROWS, _MOST_CHUNK_FIELDS // _count_fields(copy.values))
    return max(usual, 8 * goal.least_rows)


class _Stage:
    """Groups the rows by some of their columns. The rows of one of the `units` stay together."""

    def __init__(
        self,
        copy: WorkingCopy,
        goal: Goal,
        prices: Prices,
        keys: np.ndarray,
        spared: np.ndarray,
        units: CodedColumn | None,
    ) -> None:
        """`keys` marks the columns, and `spared` those that change only if nothing else will do."""
        self.values, self.goal, self.prices = copy.values, goal, prices
        self._copy, self._units = copy, units
        trees = copy.values.trees
        order = np.lexsort([np.array([len(tree.covered) for tree in trees]), ~goal.kept, ~spared])
        self.columns = order[keys[order]]
        """In the order in which they sort."""
        self.spared_count = int(spared.sum())
        by_tree = zip(copy.values.column_start, map(_tree_order, trees), strict=False)
        self.item = np.concatenate([start + own for start, own in by_tree], dtype=np.int32)
        """The items in the order in which they sort."""
        self._place = np.empty(len(self.item), copy.dtype)
        self._place[self.item] = np.arange(len(self.item))
        self._keys = random_numbers(len(self.item)) % WHOLE
        # Rows are sorted as strings of bytes, so the numbers in them are big-endian.
        places = copy.dtype.newbyteorder(">"), (len(self.columns) + 1,)
        codes = ">u4", (len(goal.conditions),)
        fields = [("places", *places), ("unit", ">u4"), ("row", ">u4"), ("codes", *codes)]
        self._layout = np.dtype(fields)

    def run(self, folder: Path, observer: Observer) -> int:
        copy, done = self._copy, 0
        least = np.array([condition.least for condition in self.goal.conditions], np.int64)
        spreads = self.prices.level < WHOLE
        is_trial = not (spreads or self.goal.fewest_blanks)
        with Spool[None](folder) as spool:
            results = _ByBlock(copy, self.columns, spool)
            in_order = external_sort(map(self._records, copy.blocks()), folder, observer.check)
            for strings in _chunks(in_order, _chunk_rows(copy, self.goal)):
                records = strings.view(self._layout)
                chunk = _Chunk(self, records)
                groups = Annealer(chunk.fields, least, observer).groups(
                    copy.table.rows, is_trial, chunk.reprice if spreads else None
                )
                released = chunk.grid if groups is None else chunk.release(groups)
                results.add(records["row"], np.repeat(released, chunk.repeats, axis=0))
                done += len(records)
                observer.progress(done / copy.table.rows)
            return results.save()

    def _records(self, block: CopyRows) -> np.ndarray:
        """Strings that sort the rows by their spared columns, their anchors, and the rest."""
        grid = block.grid[:, self.columns]
        records = np.zeros(block.rows, self._layout)
        records["places"] = np.insert(self._place[grid], self.spared_count, self._anchors(grid), 1)
        records["row"] = block.first_row + np.arange(block.rows)
        if self._units:
            records["unit"] = block.codes(self._units)
        for number, condition in enumerate(self.goal.conditions):
            records["codes"][:, number] = block.codes(condition.column)
        return records.view(f"S{self._layout.itemsize}")

    def _anchors(self, grid: np.ndarray) -> np.ndarray:
        """For each row, 1 plus an item that it should keep, or 0.

        Annealing moves one row at a time, and so seldom gathers k rows of a small category. Enough
        rows of each category that would lose more than the level are therefore sorted together, and
        start in groups that keep it. Equal rows have the same anchor.
        """
        prices, grid = self.prices, grid[:, self.spared_count :]
        if prices.level == WHOLE or not grid.size:
            return np.zeros(len(grid), np.int64)
        least, excess = self.goal.least_rows * WHOLE, prices.share[grid] - prices.level
        wanted = np.minimum(excess * prices.rows[grid] + least, _MOST_ANCHORED_GROUPS * least)
        chance = np.bitwise_xor.reduce(self._keys[grid], axis=1)
        drawn = (excess > 0) & (chance[:, None] * prices.rows[grid] < wanted)
        smallest = np.where(drawn, prices.rows[grid], 1 << 62).argmin(axis=1)
        return ((grid + 1) * drawn)[np.arange(len(grid)), smallest]


class _Field(NamedTuple):
    place: int
    """Its column's place among those of the stage. The arrays are by row."""
    items: np.ndarray
    worth: np.ndarray
    is_own: np.ndarray
    """Whether it holds the cell's own value, and so bears any rise in that value's price."""


class _Chunk:
    """Sorted rows as fields: one for each depth of each column's tree.

    A field holds the cell's ancestor at that depth. Rows that are released alike keep the fields in
    which they all agree, and lose the others.
    """

    def __init__(self, stage: _Stage, records: np.ndarray) -> None:
        places, units = records["places"], records["unit"]
        goes_on = (places[1:] == places[:-1]).all(axis=1) & (units[1:] == units[:-1])
        starts = np.flatnonzero(np.concatenate([[True], ~goes_on | (units[1:] == NO_UNIT), [True]]))
        anchors = places[starts[:-1], stage.spared_count]
        self.grid = grid = stage.item[np.delete(places[starts[:-1]], stage.spared_count, axis=1)]
        self._stage, self.repeats = stage, np.diff(starts)
        """The equal rows of a unit are one row here, which stands for so many of the table's."""
        self._changed = np.zeros(grid.shape, np.bool_)
        self._rises = (grid + 1 == anchors[:, None]) * np.int16(_ANCHOR_RISE)
        self._fields: list[_Field] = []
        codes, lost = [], np.zeros(len(grid), np.int64)
        for place, column in enumerate(stage.columns):
            tree, start = stage.values.trees[column], stage.values.column_start[column]
            own, above = grid[:, place] - start, BLANK_WEIGHT
            for depth in range(1, max(int(tree.depth.max()), 1) + 1):
                ancestors = tree.at_depth(own, depth)
                loss = tree.loss[ancestors].astype(np.int64) * BLANK_WEIGHT // tree.whole_loss
                items, worth = (start + ancestors).astype(np.int32), (above - loss).astype(np.int16)
                self._fields.append(_Field(place, items, worth, tree.depth[own] == depth))
                codes.append(self._codes(ancestors, column))
                above = loss
            lost += self._factor(place) * above
        spared = sum(field.place < stage.spared_count for field in self._fields)
        parts = np.array([*codes[:spared], anchors, *codes[spared:]])
        shared = np.append(-1, np.logical_and.accumulate(parts[:, 1:] == parts[:, :-1]).sum(axis=0))
        weight = np.tile(lost[:, None] * USUAL_PRICE, len(codes) + 1)
        witnesses = records["codes"].astype(np.int32)
        self.fields = Fields(np.array(codes), weight, shared, spared, starts, witnesses)
        self._apply_prices()

    def release(self, groups: np.ndarray) -> np.ndarray:
        """The grid, with each cell moved up to what its group has in common.

        The cells that this changes are counted in the prices, in place of those of the last call.
        """
        blanks = self._stage.values.blank[self._stage.columns].astype(np.int32)
        released, member = np.tile(blanks, (len(groups), 1)), np.zeros(groups.max() + 1, np.int64)
        member[groups] = np.arange(len(groups))
        for field, codes in zip(self._fields, self.fields.codes, strict=True):
            agrees = np.ones(len(member), np.bool_)
            agrees[groups[codes != codes[member[groups]]]] = False
            np.copyto(released[:, field.place], field.items, where=agrees[groups])
        before, self._changed = self._changed, released != self.grid
        for items, now, then in zip(self.grid.T, self._changed.T, before.T, strict=True):
            np.add.at(self._stage.prices.changed, items, self.repeats * now - self.repeats * then)
        return released

    def reprice(self, groups: np.ndarray) -> None:
        """Move the prices halfway to what these groups call for, so that they do not swing."""
        self.release(groups)
        for items, rises in zip(self.grid.T, self._rises.T, strict=True):
            rises[:] = (rises + self._stage.prices.rises(items)) // 2
        self._apply_prices()

    def _apply_prices(self) -> None:
        for number, (place, _, worth, is_own) in enumerate(self._fields):
            rise = np.int64(BLANK_WEIGHT) * is_own * self._rises[:, place]
            weight = np.int64(USUAL_PRICE) * worth + rise
            self.fields.weight[:, number] = self._factor(place) * weight

    def _factor(self, place: int) -> np.ndarray:
        return self.repeats * (_SPARED_FACTOR if place < self._stage.spared_count else 1)

    def _codes(self, ancestors: np.ndarray, column: int) -> np.ndarray:
        """Rows that differ in a column to which this one is linked differ in all of its fields."""
        codes = _renumbered(ancestors)
        for place, cause in enumerate(self._stage.columns):
            if (cause, column) in self._stage.goal.ties.linked_keys:
                codes = _renumbered(codes * self._stage.values.count + self.grid[:, place])
        return codes.astype(np.int32)


def _renumbered(numbers: np.ndarray) -> np.ndarray:
    """Equal numbers for equal ones, and few bits for each."""
    if numbers.max() < len(numbers):
        return np.cumsum(np.bincount(numbers) > 0)[numbers] - 1
    return np.unique(numbers, return_inverse=True)[1]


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


def _tree_order(tree: ColumnTree) -> np.ndarray:
    """The values, so that those under one ancestor are together."""
    values = np.arange(len(tree.parent))
    return np.lexsort([tree.at_depth(values, depth) for depth in range(tree.depth.max(), -1, -1)])


class _ByBlock:
    """Takes some columns of the rows in any order, files them by block, and saves each block."""

    def __init__(self, copy: WorkingCopy, columns: np.ndarray, spool: Spool[None]) -> None:
        self._copy, self._columns = copy, columns
        layout = np.dtype([("row", np.uint32), ("items", copy.dtype, (len(columns),))])
        self._filed = SpooledArray(spool, layout, copy.table.rows)
        self._next_place = np.arange(0, copy.table.rows, copy.block_rows)

    def add(self, rows: np.ndarray, grid: np.ndarray) -> None:
        order = np.argsort(rows)
        records = np.empty(len(rows), self._filed.dtype)
        records["row"], records["items"] = rows[order], grid[order]
        blocks, starts = np.unique(records["row"] // self._copy.block_rows, return_index=True)
        for block, part in zip(blocks, np.split(records, starts[1:]), strict=True):
            self._filed.write(part, self._next_place[block])
            self._next_place[block] += len(part)

    def save(self) -> int:
        """Returns how many cells that changes."""
        changes = 0
        for block in self._copy.blocks():
            records = self._filed.read(block.first_row, block.first_row + block.rows)
            cells = np.ix_(records["row"] - block.first_row, self._columns)
            changes += int((block.grid[cells] != records["items"]).sum())
            block.grid[cells] = records["items"]
            self._copy.save(block)
        return changes
