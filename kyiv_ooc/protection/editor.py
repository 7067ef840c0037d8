"""The edits that turn the input into the copy: the new text of every cell that a writer changes."""

import contextlib
import math
import secrets
from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.formats.edits import Changed, Edits
from kyiv_ooc.protection.changes import Changes
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.protection.source import MISSING, Rewritten, TableGrid
from kyiv_ooc.table.arrays import array_of, flags_of
from kyiv_ooc.table.encoding.values import missing_tokens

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
    """Gives the changes to a range of rows. Columns are positions among all of the input's."""

    def __init__(self, changes: Changes, columns: Columns, rewritten: Rewritten) -> None:
        self._changes, self._columns, self.rewritten = changes, columns, rewritten
        self._numbers = {}
        for position in columns.renumbered:
            assert rewritten.cells is not None
            (tokens,) = missing_tokens(columns.names, [position], columns.options)
            count = rewritten.cells.count_values(position)
            self._numbers[position] = Renumbering(count, {*tokens, columns.copying.blank or ""})

    def edits(self) -> Edits:
        columns, blank = self._columns, self._columns.copying.blank
        counts = zip(columns.keys, self._changes.coarsened, strict=False)
        coarsened = {position for position, count in counts if count}
        changing = [*columns.keys, *(linked for _, linked in columns.links)]
        return Edits(
            changes=self.changes,
            rewritten=frozenset({*columns.recoded, *coarsened}),
            banded=columns.banded,
            capped=columns.capped - coarsened,
            renumbered=columns.renumbered,
            dropped=columns.dropped,
            blanks=dict.fromkeys(changing, blank) if blank else {},
            shuffle=columns.copying.shuffle,
        )

    def changes(
        self, start: int, stop: int, wanted: Iterable[int] | None = None
    ) -> Mapping[int, Changed]:
        """The changes to the `wanted` columns, or to all."""
        changes = self._changes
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
        cells = self.rewritten.cells
        assert cells is not None
        if position not in self._numbers:
            return _texts(cells, position, start, stop)
        values = cells.read(position, start, stop)
        rows = np.flatnonzero(values != MISSING)
        return Changed(rows, array_of(self._numbers[position](values[rows])).cast(pa.string()))

    def _is_recoded(self, position: int, start: int, stop: int) -> np.ndarray:
        """Whether a rule has changed each cell of a column that --linked starts with."""
        flags = np.zeros(stop - start, bool)
        if position in self._columns.recoded:
            assert self.rewritten.causes is not None
            rows, old = _texts(self.rewritten.causes, position, start, stop)
            flags[rows] = flags_of(pc.not_equal(old, self._rewrite(position, start, stop).texts))
        return flags


def _texts(cells: TableGrid, position: int, start: int, stop: int) -> Changed:
    """The cells that are not missing."""
    values = cells.read(position, start, stop)
    rows = np.flatnonzero(values != MISSING)
    return Changed(rows, cells.texts(position, values[rows]))


def _merged(layers: list[Changed], first_row: int) -> Changed:
    """Where several layers change one cell, the last wins."""
    if len(layers) == 1:
        return Changed(first_row + layers[0].rows, layers[0].texts)
    rows = np.concatenate([layer.rows for layer in reversed(layers)])
    texts = pa.concat_arrays([layer.texts for layer in reversed(layers)])
    rows, places = np.unique(rows, return_index=True)
    return Changed(first_row + rows, texts.take(array_of(places)))
