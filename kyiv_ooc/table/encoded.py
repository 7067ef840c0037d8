"""Reading the encoded table. docs/format.md gives the layout."""

from bisect import bisect_right
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kyiv_ooc.store.shard import CHUNK_BYTES, Shard
from kyiv_ooc.store.table_description import SideColumn, TableDescription
from kyiv_ooc.system.files import FileRecord
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.tuning import tuning

if TYPE_CHECKING:
    import pyarrow as pa


class RowBlock(NamedTuple):
    """Row first_row + i holds items[offsets[i]:offsets[i + 1]], in ascending order."""

    first_row: int
    offsets: np.ndarray
    items: np.ndarray


def block_rows(width: int) -> int:
    """How many rows of a table share one compressed chunk."""
    return max(1, tuning().row_block_cells // width)


class _ShardSeries:
    """Shards that hold consecutive rows, or consecutive items. Each is verified once."""

    def __init__(self, folder: Path, files: list[FileRecord], starts: list[int]) -> None:
        self.starts = starts
        self._folder, self._files = folder, files
        self._verified: set[int] = set()

    def spans(self, start: int, stop: int) -> Iterator[tuple[Shard, int, int, int]]:
        """Each shard that a range touches, with its own start and its part of the range."""
        start, stop = int(start), min(int(stop), self.starts[-1])
        while start < stop:
            number = bisect_right(self.starts, start) - 1
            first, end = self.starts[number], min(self.starts[number + 1], stop)
            with Shard(self._folder, self._files[number], number in self._verified) as shard:
                self._verified.add(number)
                yield shard, first, start - first, end - first
            start = end

    def read(self, array: str, start: int, stop: int, dtype: type) -> np.ndarray:
        """A range of an array that has one value for each row or item."""
        pieces = [shard.read(array, low, high) for shard, _, low, high in self.spans(start, stop)]
        return np.concatenate([np.empty(0, dtype), *pieces], dtype=dtype)


class CodedColumn:
    """A column beside the keys. A missing cell has the code 0, and values have 1, 2, …

    The column of weights holds the weights themselves, which are finite and at least 1.
    """

    def __init__(self, folder: Path, column: SideColumn, array: str = "code") -> None:
        self.name, self.largest_code = column.name, column.largest_code
        self.distinct = column.distinct
        self._array, self._dtype = array, np.uint32 if array == "code" else np.float64
        self._shards = _ShardSeries(folder, column.files, column.row_starts)

    def read(self, start_row: int, stop_row: int) -> np.ndarray:
        return self._shards.read(self._array, start_row, stop_row, self._dtype)


class Condition(NamedTuple):
    """An itemset fails this condition when its rows show fewer than `least` different values of
    `column`, or are fewer than `least` if that is None. A missing cell is never a further value."""

    name: str
    """`rows` for the condition of --tau, also where it counts persons, or a sensitive column."""
    column: CodedColumn | None
    least: int


class EncodedTable:
    """A table as item numbers. Every call opens its own files, so threads may share one."""

    def __init__(self, folder: Path, description: TableDescription | dict[str, Any]) -> None:
        if isinstance(description, dict):
            description = TableDescription.from_saved(description)
        self.folder = folder = Path(folder)
        self.description = description
        self.rows = description.rows
        self.columns = description.columns
        self.transactions = description.transactions
        self.items = description.items
        self.cells = description.cells
        self.widest = description.widest
        self.column_start = np.array(description.column_start, np.int64)
        """The first item of each column, and then the number of items."""
        self.person = CodedColumn(folder, description.person) if description.person else None
        self.sensitive = [CodedColumn(folder, column) for column in description.sensitive]
        self.counted = self.person or next(iter(self.sensitive), None)
        """The column whose different values an itemset's `distinct` counts, if there is one."""
        household, weight = description.household, description.weight
        self.household = CodedColumn(folder, household) if household else None
        self.weight = CodedColumn(folder, weight, "weight") if weight else None
        files, row_shards = description.files, len(description.row_starts) - 1
        self._rows = _ShardSeries(folder, files[:row_shards], description.row_starts)
        self._values = _ShardSeries(folder, files[row_shards:], description.item_starts)

    def conditions(self, tau: int, l: int | None) -> list[Condition]:
        """What an itemset must meet in order not to be rare."""
        diverse = [Condition(column.name, column, l or tau + 1) for column in self.sensitive]
        if len(diverse) == 1 and diverse[0].least == tau + 1 and not self.person:
            return diverse  # so many values take so many rows
        return [Condition("rows", self.person, tau + 1), *diverse]

    def column_of(self, items: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.column_start, items, side="right") - 1

    def blocks(self, start_row: int = 0) -> Iterator[RowBlock]:
        """The rows in order, from `start_row` on."""
        read = self._baskets if self.transactions else self._table_rows
        for shard, first, start, stop in self._rows.spans(start_row, self.rows):
            yield from read(shard, first, start, stop)

    def supports(self, start: int, stop: int) -> np.ndarray:
        """The number of rows that hold each item of a range."""
        return self._values.read("support", start, stop, np.uint32)

    def values(self, start: int, stop: int) -> "pa.Array":
        """The text of each item of a range."""
        spans = self._values.spans(start, stop)
        return _joined(
            [_strings(shard, shard.read("offset", low, high + 1)) for shard, _, low, high in spans]
        )

    def take_values(self, items: np.ndarray) -> "pa.Array":
        """The text of these items, which are sorted and distinct."""
        return _joined(list(self.value_pieces(items)))

    def value_pieces(self, items: np.ndarray) -> "Iterator[pa.Array]":
        """The same, one shard and so a few megabytes at a time."""
        from kyiv_ooc.table.arrays import array_of

        items = np.asarray(items, np.int64)
        for some in filter(len, np.split(items, np.searchsorted(items, self._values.starts))):
            for shard, _, low, high in self._values.spans(some[0], some[-1] + 1):
                offsets, wanted = shard.read("offset", low, high + 1), some - some[0]
                # The text between two items is read too, unless it would fill a whole chunk.
                gaps = np.flatnonzero(np.diff(offsets[wanted]) > CHUNK_BYTES) + 1
                pieces = [
                    _strings(shard, offsets[run[0] : run[-1] + 2]).take(array_of(run - run[0]))
                    for run in np.split(wanted, gaps)
                ]
            yield _joined(pieces)

    def _table_rows(self, shard: Shard, first: int, start: int, stop: int) -> Iterator[RowBlock]:
        width = len(self.columns)
        step = block_rows(width)
        absent = (self.column_start[:-1] - 1).astype(np.uint32)  # what code 0 turns into
        shifts = np.tile(absent, min(step, stop - start))
        while start < stop:
            end = min(start - start % step + step, stop)
            codes = shard.read("code", start * width, end * width)
            items = codes.astype(np.uint32, copy=False)
            complete = self.cells == self.rows * width or codes.all()
            items += shifts[: len(items)]
            offsets = np.arange(0, len(items) + 1, width, dtype=np.int64)
            if not complete:
                from kyiv_ooc.table.encoding.dictionary import drop_missing

                drop_missing(items, absent, offsets)
            yield RowBlock(first + start, offsets, items[: offsets[-1]])
            start = end

    def _baskets(self, shard: Shard, first: int, start: int, stop: int) -> Iterator[RowBlock]:
        bounds = bounds_of(shard.read("length"), np.int64)
        step = tuning().row_block_cells
        while start < stop:
            end = int(np.searchsorted(bounds, bounds[start] + step, side="right")) - 1
            end = min(max(end, start + 1), start + step)
            items = shard.read("code", int(bounds[start]), int(bounds[end]))
            items -= 1
            yield RowBlock(first + start, bounds[start : end + 1] - bounds[start], items)
            start = end


def string_array(offsets: np.ndarray, text: np.ndarray) -> "pa.Array":
    """An Arrow array over these buffers. Unlike `pa.array`, this never imports pandas."""
    import pyarrow as pa

    buffers = [None, pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(text)]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)


def _strings(shard: Shard, offsets: np.ndarray) -> "pa.Array":
    text = shard.read("text", int(offsets[0]), int(offsets[-1]))
    return string_array(offsets - offsets[0], text)


def _joined(pieces: "list[pa.Array]") -> "pa.Array":
    import pyarrow as pa

    if not pieces:
        return string_array(np.zeros(1, np.int32), np.empty(0, np.uint8))
    return pieces[0] if len(pieces) == 1 else pa.concat_arrays(pieces)
