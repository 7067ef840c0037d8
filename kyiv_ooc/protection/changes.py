"""How the key cells of the copy differ from the input's, and what that costs an analyst.

A category is a value of a key column after recoding. Arrays "by item" have one entry for each
value of each key column, as `ValueTrees` numbers them.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.protection.working_copy import CopyRows, WorkingCopy
from kyiv_ooc.results.distortion import CodedRows, CodedTable, distortion
from kyiv_ooc.table.arrays import array_of, array_of_strings, flags_of


class Changes:
    def __init__(self, original: WorkingCopy, copy: WorkingCopy) -> None:
        self.original, self.copy = original, copy
        self.table, self.values = copy.table, copy.values
        self.rows, self.changed, self.arrived = np.zeros((3, self.values.count), np.int64)
        """By item: the cells that held it, that no longer do, and that were changed to it."""
        self.rows_changed = 0
        for before, after in self.blocks():
            cells = np.flatnonzero(before.items != after.items)
            np.add.at(self.rows, before.items, 1)
            np.add.at(self.changed, before.items[cells], 1)
            np.add.at(self.arrived, after.items[cells], 1)
            self.rows_changed += len(np.unique(after.row_of(cells)))
        self.blanked = self.arrived[self.values.blank]
        """Cells by key column, like `coarsened`. Transactions count as one column."""
        self.coarsened = np.add.reduceat(self.arrived, self.values.column_start[:-1]) - self.blanked

    def blocks(self) -> Iterator[tuple[CopyRows, CopyRows]]:
        """The same rows before and after."""
        return zip(self.original.blocks(), self.copy.blocks(), strict=True)

    def weights(self, block: CopyRows) -> np.ndarray | None:
        weight = self.table.weight
        return weight.read(block.first_row, block.first_row + block.rows) if weight else None

    def items_of(self, place: int) -> np.ndarray:
        """The items of the values that a key column holds in the input."""
        return self.values.column_start[place] + np.arange(len(self.values.trees[place].covered))

    def texts(self, place: int, items: np.ndarray) -> pa.Array:
        """The text of some items of one key column, with null for its blank."""
        tree = self.values.trees[place]
        own = items.astype(np.int64) - self.values.column_start[place]
        shown = own != tree.blank
        distinct = np.unique(own[shown])
        of_input, added = np.split(distinct, [np.searchsorted(distinct, len(tree.covered))])
        texts = [
            self.table.take_values(self.values.input_start[place] + of_input),
            array_of_strings([tree.added_names[value - len(tree.covered)] for value in added]),
        ]
        return pa.concat_arrays(texts).take(array_of(np.searchsorted(distinct, own), shown))

    @cached_property
    def is_missing(self) -> np.ndarray:
        """By item. Under --missing value, kinds of missing cells such as `NA` are items too."""
        flags, description = self.values.is_blank.copy(), self.table.description
        has_kinds = self.values.blanks_count and description.missing_cells
        for place in range(len(self.table.columns)) if has_kinds else ():
            kinds = [text for column, text in description.missing_values or () if column == place]
            pieces = self.table.value_pieces(np.arange(*self.values.input_start[place : place + 2]))
            found = [flags_of(pc.is_in(each, array_of_strings(["", *kinds]))) for each in pieces]
            flags[self.items_of(place)] |= np.concatenate(found)
        return flags

    def loss(self, recoding_only: bool = False) -> float:
        """The mean over the key cells: 0 for a cell that is as it was, and 1 for a blank."""
        loss, counts = 0.0, not recoding_only
        for place, tree in enumerate(self.values.trees):
            own = self.items_of(place)
            stayed = self.rows[own] - counts * self.changed[own]
            arrived = counts * self.arrived[slice(*self.values.column_start[place : place + 2])]
            lost = stayed @ np.maximum(tree.covered - 1, 0) + arrived @ tree.loss
            loss += int(lost) / tree.whole_loss
        return loss / max(self.copy.cells, 1)

    def worst(self, eligible: np.ndarray) -> np.ndarray:
        """The `eligible` categories with the largest share of cells changed, the largest first."""
        items = np.flatnonzero(eligible & ~self.is_missing)
        return items[np.lexsort((-self.rows[items], -self.changed[items] / self.rows[items]))]

    def described(self, item: int) -> dict[str, Any]:
        """A category as the summary has it. A token of transactions has no column."""
        place = int(self.values.column[item])
        return {
            "column": None if self.table.transactions else self.table.columns[place],
            "value": self.texts(place, np.array([item]))[0].as_py(),
            "rows": int(self.rows[item]),
            "changed": int(self.changed[item]),
        }

    def complete_rows(self) -> dict[str, int]:
        """The rows with no missing key cell."""
        counts = [
            [int((~self.is_missing[block.grid].any(axis=1)).sum()) for block in pair]
            for pair in self.blocks()
        ]
        return dict(zip(("before", "after"), np.sum(counts, axis=0).tolist(), strict=True))

    def distortion(self) -> dict[str, Any]:
        """Between the recoded input and the copy, whose changed cells are left out."""
        values = self.values
        codes = (np.arange(values.count) - values.column_start[values.column] + 1).astype(np.int32)
        codes[self.is_missing] = 0

        def of_input() -> Iterator[CodedRows]:
            return (
                CodedRows(codes[each.grid], self.weights(each)) for each in self.original.blocks()
            )

        def of_copy() -> Iterator[CodedRows]:
            for before, after in self.blocks():
                yield CodedRows(
                    codes[before.grid] * (before.grid == after.grid), self.weights(after)
                )

        tables = CodedTable(self.table.rows, of_input), CodedTable(self.table.rows, of_copy)
        found = distortion(*tables, [len(tree.covered) for tree in values.trees])
        by_column = dict(zip(self.table.columns, found.by_column, strict=True))
        return {"columns": found.columns, "pairs": found.pairs, "by_column": by_column}
