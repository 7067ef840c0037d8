"""The edits that turn the input into the copy: the new text of every cell that a writer changes."""

import contextlib
import math
import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.edits import Changed, Edits
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.protection.changes import Changes
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.protection.source import MISSING, NO_ROLES, NO_RULES, TableGrid
from kyiv_ooc.protection.values import Ancestors, ColumnValues, ValueTrees, covered_values
from kyiv_ooc.table.arrays import array_of, flags_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.table.encoding.values import missing_tokens
from kyiv_ooc.table.recoding.hierarchy import TOP, Hierarchy, load_hierarchies
from kyiv_ooc.table.schema import Column
from kyiv_ooc.table.texts import ColumnText

_ROUNDS, _LEAST_SIDE = 24, 16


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

    def __init__(
        self, columns: Columns, encode: Callable[[ReadOptions], EncodedTable], memory: int
    ) -> None:
        """`encode` reads the input with other options. `memory` is for the hierarchies."""
        self._columns, options = columns, columns.options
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
            return TableGrid(encode(own))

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
