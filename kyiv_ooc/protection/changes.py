"""How the copy differs from the input, and the edits by which a writer turns one into the other.

A category is a value of a key column after recoding. Arrays "by item" have one entry for each
value of each key column, as `ValueTrees` numbers them.
"""

import contextlib
import math
import secrets
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.edits import Changed, Edits
from kyiv_ooc.protection.source import MISSING, NO_ROLES, NO_RULES, Source, TableGrid
from kyiv_ooc.protection.working_copy import (
    Ancestors,
    ColumnValues,
    CopyRows,
    ValueTrees,
    WorkingCopy,
    covered_values,
)
from kyiv_ooc.results.distortion import CodedRows, CodedTable, distortion
from kyiv_ooc.table.arrays import array_of, array_of_strings, flags_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.table.encoding.values import missing_tokens
from kyiv_ooc.table.recoding.hierarchy import TOP, Hierarchy, load_hierarchies
from kyiv_ooc.table.schema import Column
from kyiv_ooc.table.texts import ColumnText

_ROUNDS, _LEAST_SIDE = 24, 16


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


class Renumbering:
    """A random one-to-one map from the values 0, 1, … of a column to the numbers 1, 2, …

    A shuffled list of the numbers need not fit in memory, so the map is a Feistel network on the
    cells of a square, whose rounds are tables drawn from the system's random source. A value that
    lands outside the range goes through the network again (Black and Rogaway's cycle walking).
    """

    def __init__(self, count: int, reserved: Iterable[str] = ()) -> None:
        """The numbers among the `reserved` texts are passed over, since they mean missing."""
        self._count, self._side = count, max(math.isqrt(count) + 1, _LEAST_SIDE)
        drawn = np.frombuffer(secrets.token_bytes(8 * _ROUNDS * self._side), np.uint64)
        self._rounds = (drawn % self._side).astype(np.uint32).reshape(_ROUNDS, -1)
        self._reserved = set()
        for text in reserved:
            with contextlib.suppress(ValueError):
                if (number := float(text)) >= 1 and number.is_integer():
                    self._reserved.add(number)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        numbers, pending = values.astype(np.int64), np.arange(len(values))
        while len(pending):
            left, right = (half.astype(np.uint32) for half in divmod(numbers[pending], self._side))
            for table in self._rounds:
                total = left + table.take(right)
                left, right = right, np.minimum(total, total - self._side)  # modulo the side
            numbers[pending] = left.astype(np.int64) * self._side + right
            pending = pending[numbers[pending] >= self._count]
        numbers += 1
        for reserved in sorted(self._reserved):
            numbers += numbers >= reserved
        return numbers


class Editor:
    """Knows the cells that rules rewrite, and adds the changes to the keys once those are chosen.

    Columns are positions among all of the input's.
    """

    def __init__(self, source: Source) -> None:
        self._columns = columns = source.columns
        options, memory = columns.options, source.workspace().largest_piece
        positions = sorted({*columns.keys, *columns.side, *columns.recoded})
        self._hierarchies = load_hierarchies(options.hierarchy, columns.names, positions, memory)
        if both := columns.renumbered & self._hierarchies.keys():
            raise InputError(
                f"--renumber and --hierarchy both name {listed(columns.named(both))}. Change one "
                "of the flags."
            )

        def read(positions: Iterable[int], **changes: Any) -> TableGrid | None:
            if not (names := columns.named(positions)):
                return None
            own = replace(options, columns=names, exclude=(), bins=(), **NO_ROLES, **changes)
            return TableGrid(source.encode(own))

        recoded = columns.recoded
        files = {at: self._hierarchies[at].path for at in recoded & self._hierarchies.keys()}
        flags = tuple(f"{columns.names[at]}={path}" for at, path in sorted(files.items()))
        self._cells = read(recoded | columns.renumbered, missing="skip", hierarchy=flags)
        """The columns that are recoded or renumbered, after their rules."""
        self.exact = read(recoded & set(columns.keys), **NO_RULES)
        """The recoded keys, before their rules."""
        causes = recoded & {cause for cause, _ in columns.links}
        self._causes = read(causes, missing="skip", **NO_RULES)
        """The recoded columns that --linked starts with, before their rules."""
        self._numbers = {}
        for position in columns.renumbered:
            assert self._cells is not None
            (tokens,) = missing_tokens(columns.names, [position], options)
            count = self._cells.count_values(position)
            self._numbers[position] = Renumbering(count, {*tokens, columns.copying.blank or ""})

    def values(self, searched: EncodedTable) -> ValueTrees:
        """The values that the key cells of the copy can take."""
        columns, known = self._columns, {}
        covered = covered_values(searched, self.exact.table) if self.exact else {}
        for place, position in enumerate(columns.keys):
            # An ancestor could not be banded again by whoever mines the copy with that --bin.
            hierarchy = None if position in columns.bins else self._hierarchies.get(position)
            ancestors = (
                _ancestors(hierarchy, columns.schema.columns[position]) if hierarchy else None
            )
            known[place] = ColumnValues(ancestors, covered.get(place))
        blanks_count = columns.options.missing == "value" and bool(columns.keys)
        return ValueTrees(searched, known, (columns.copying.blank or "") if blanks_count else None)

    def edits(self, changes: Changes) -> Edits:
        columns, blank = self._columns, self._columns.copying.blank
        counts = zip(columns.keys, changes.coarsened, strict=False)
        coarsened = {position for position, count in counts if count}
        changing = [*columns.keys, *(linked for _, linked in columns.links)]
        return Edits(
            changes=partial(self.changes, changes),
            rewritten=frozenset({*columns.recoded, *coarsened}),
            banded=columns.banded,
            capped=columns.capped - coarsened,
            renumbered=columns.renumbered,
            dropped=columns.dropped,
            blanks=dict.fromkeys(changing, blank) if blank else {},
            shuffle=columns.copying.shuffle,
        )

    def changes(
        self, changes: Changes, start: int, stop: int, wanted: Iterable[int] | None = None
    ) -> Mapping[int, Changed]:
        """The new cells of these rows, in the `wanted` columns or in all."""
        before, after = changes.original.read(start, stop), changes.copy.read(start, stop)
        if changes.copy.table.transactions:
            cells = np.flatnonzero(before.items != after.items)
            return {0: Changed(start + before.row_of(cells), changes.texts(0, before.items[cells]))}
        columns, found = self._columns, {}
        changed = dict(zip(columns.keys, (before.grid != after.grid).T, strict=True))
        for position in columns.copied if wanted is None else wanted:
            layers = []
            if position in columns.renumbered or position in columns.recoded:
                layers.append(self._rewrite(position, start, stop))
            if position in changed:
                place, rows = columns.keys.index(position), np.flatnonzero(changed[position])
                layers.append(Changed(rows, changes.texts(place, after.grid[rows, place])))
            for cause in (a for a, b in columns.links if b == position and b not in changed):
                rows = np.flatnonzero(self._is_recoded(cause, start, stop) | changed.get(cause, 0))
                layers.append(Changed(rows, pa.nulls(len(rows), pa.string())))
            if any(len(layer.rows) for layer in layers):
                found[position] = _merged(layers, start)
        return found

    def _rewrite(self, position: int, start: int, stop: int) -> Changed:
        assert self._cells is not None
        values = self._cells.read(position, start, stop)
        rows = np.flatnonzero(values != MISSING)
        if position in self._numbers:
            return Changed(rows, array_of(self._numbers[position](values[rows])).cast(pa.string()))
        return Changed(rows, self._cells.texts(position, values[rows]))

    def _is_recoded(self, position: int, start: int, stop: int) -> np.ndarray:
        """Whether a rule has changed each cell of a column that --linked starts with."""
        flags = np.zeros(stop - start, bool)
        if self._causes and position in self._causes.positions:
            rows, new = self._rewrite(position, start, stop)
            old = self._causes.texts(position, self._causes.read(position, start, stop)[rows])
            flags[rows] = flags_of(pc.not_equal(old, new))
        return flags


def _ancestors(hierarchy: Hierarchy, column: Column) -> Ancestors:
    """A hierarchy may list a labelled value by its label or by its code."""
    codes = ColumnText(column).code_of_shown

    def ancestors(name: str) -> tuple[str, ...]:
        listed = name if hierarchy.level_of(name) is not None else codes.get(name, name)
        return tuple(each for each in hierarchy.ancestors(listed) if each != TOP)

    return ancestors


def _merged(layers: list[Changed], first_row: int) -> Changed:
    """Where several layers change one cell, the last wins."""
    if len(layers) == 1:
        return Changed(first_row + layers[0].rows, layers[0].texts)
    rows = np.concatenate([layer.rows for layer in reversed(layers)])
    texts = pa.concat_arrays([layer.texts for layer in reversed(layers)])
    rows, places = np.unique(rows, return_index=True)
    return Changed(first_row + rows, texts.take(array_of(places)))
