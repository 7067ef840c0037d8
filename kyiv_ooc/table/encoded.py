"""The encoded table: rows of codes, the values behind them, and the side columns, as shards.

`EncodedTable` reads it, and the `Series` classes write it. docs/format.md gives the layout. Digests
are taken over content in a form that does not depend on how it arrived or where shards end.
"""

import copy
import hashlib
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kyiv_ooc.jit import kernel
from kyiv_ooc.store.manifest import SideColumn, TableDescription
from kyiv_ooc.store.shard import CHUNK_BYTES, Shard, ShardBuilder
from kyiv_ooc.system.files import FileRecord, write_file
from kyiv_ooc.table.cells import Values, bounds_of
from kyiv_ooc.tuning import tuning

if TYPE_CHECKING:
    import pyarrow as pa


SCATTER = np.uint64(0x9E3779B97F4A7C15)
"""Multiplying by this odd number spreads similar keys over the top bits."""
_MULTIPLIER, _HALF = np.uint64(0xD6E8FEB86659FD93), np.uint64(32)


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

    def __init__(self, folder: Path, description: TableDescription) -> None:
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
            return diverse  # tau + 1 different values already take tau + 1 rows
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
        """The text of sorted, distinct items, one shard and so a few megabytes at a time."""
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
                _drop_missing(items, absent, offsets)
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


@kernel
def _drop_missing(items: np.ndarray, absent: np.ndarray, offsets: np.ndarray) -> None:
    """Close up rows of items in place, leaving out each column's `absent` number."""
    cell = kept = offsets[0] = 0
    for row in range(1, len(offsets)):
        for column in range(len(absent)):
            item = items[np.uint64(cell)]
            items[np.uint64(kept)] = item
            kept += int(item != absent[column])
            cell += 1
        offsets[row] = kept


def row_keys(block: RowBlock) -> np.ndarray:
    """A 64-bit hash of each row's items."""
    keys = np.empty(len(block.offsets) - 1, np.uint64)
    with np.errstate(over="ignore"):  # with the JIT off, numpy warns of the wrap-around
        _hash_rows(block.offsets, block.items, keys)
    return keys


@kernel
def _hash_rows(offsets: np.ndarray, items: np.ndarray, keys: np.ndarray) -> None:
    """A sum of well-mixed items: a row is a set, and the terms need not wait for each other."""
    for row in range(len(keys)):
        total = SCATTER
        for cell in range(offsets[row], offsets[row + 1]):
            mixed = (np.uint64(items[np.uint64(cell)]) + SCATTER) * _MULTIPLIER
            mixed = (mixed ^ mixed >> _HALF) * _MULTIPLIER
            mixed = (mixed ^ mixed >> _HALF) * _MULTIPLIER
            total += mixed ^ mixed >> _HALF
        keys[row] = total


def _strings(shard: Shard, offsets: np.ndarray) -> "pa.Array":
    from kyiv_ooc.table.arrays import string_array

    text = shard.read("text", int(offsets[0]), int(offsets[-1]))
    return string_array(offsets - offsets[0], text)


def _joined(pieces: "list[pa.Array]") -> "pa.Array":
    import pyarrow as pa

    if not pieces:
        return pa.nulls(0, pa.string())
    return pieces[0] if len(pieces) == 1 else pa.concat_arrays(pieces)


class Series:
    """Writes shards that hold consecutive rows, or consecutive items, and takes their digest."""

    _SAVED = ("count", "cells", "widest", "starts", "_held", "_itemsize")

    def __init__(self, folder: Path, stem: str, width: int = 1) -> None:
        self.folder, self._stem, self.width = folder, stem, width
        self.count = self.cells = self.widest = 0
        """The rows or items so far. For rows, also their filled cells, and the most in one row."""
        self.files: list[FileRecord] = []
        self.starts = [0]
        """Where each shard starts, and where the last ends."""
        self._builder = ShardBuilder()
        self._digests: defaultdict[str, Any] = defaultdict(hashlib.sha256)
        self._block, self._held, self._itemsize = np.empty(0, np.uint32), 0, 1
        """For a table: the block being filled, its codes so far, and the bytes of a stored code."""

    def extend(self, count: int, **arrays: np.ndarray) -> None:
        """Add the arrays of so many rows."""
        for name, values in arrays.items():
            self._append(name, values)
        self._advance(count, self._builder.nbytes)

    def finish(self) -> str:
        """Write what is left, and return the digest of the whole series."""
        self._end_shard()
        return "".join(self._digests[name].hexdigest() for name in sorted(self._digests))

    def save(self, name: str) -> dict[str, Any]:
        """Write a copy of the unfinished shard under this name. Returns JSON for `restore`."""
        unfinished = copy.deepcopy(self._builder)
        unfinished.append("held", self._block[: self._held])
        files = [*self.files, unfinished.write(self.folder, name)]
        return {"files": files} | {field: getattr(self, field) for field in self._SAVED}

    def restore(self, saved: dict[str, Any], check: Callable[[], None]) -> None:
        """Take up a saved series. Its shards are read again, since a digest cannot be saved."""
        *self.files, unfinished = (FileRecord(*file) for file in saved["files"])
        for field in self._SAVED:
            setattr(self, field, saved[field])
        step = block_rows(self.width) * self.width
        for file in (*self.files, unfinished):
            check()
            take = self._append if file is unfinished else self._digest
            with Shard(self.folder, file) as shard:
                for name in filter(shard.__contains__, ("code", "length", "weight")):
                    for start in range(0, shard.length(name), step):
                        take(name, shard.read(name, start, start + step))
                if file is unfinished:
                    self._block[: self._held] = shard.read("held")

    def _append(self, name: str, values: np.ndarray) -> None:
        self._digest(name, values)
        self._builder.append(name, values)

    def _digest(self, name: str, values: np.ndarray) -> None:
        self._digests[name].update(values.data)

    def _advance(self, count: int, held: int) -> None:
        self.count += count
        if held >= tuning().shard_bytes or self.count - self.starts[-1] >= tuning().shard_length:
            self._end_shard()

    def _end_shard(self) -> None:
        if self.count > self.starts[-1]:
            name = f"{self._stem}-{len(self.files):06}.h5"
            self.files.append(self._builder.write(self.folder, name))
            self.starts.append(self.count)


class TableWriter(Series):
    """Rows of equal width, in blocks of the narrowest type that holds the codes so far."""

    def __init__(self, folder: Path, width: int, stem: str = "rows") -> None:
        super().__init__(folder, stem, width)
        self._block = np.empty(block_rows(width) * width, np.uint32)

    def add(self, codes: np.ndarray, lengths: np.ndarray | None = None) -> None:
        while len(codes):
            taken = min(len(codes), len(self._block) - self._held)
            self._block[self._held : self._held + taken] = codes[:taken]
            self._held, codes = self._held + taken, codes[taken:]
            if self._held == len(self._block):
                self._end_block()

    def finish(self) -> str:
        if self._held:
            self._end_block()
        return super().finish()

    def _end_block(self) -> None:
        codes, self._held = self._block[: self._held], 0
        itemsize = max(self._itemsize, np.min_scalar_type(codes.max()).itemsize)
        if itemsize > self._itemsize:
            self._end_shard()
        self._itemsize = itemsize
        codes = codes.astype(f"<u{itemsize}", copy=False)
        self.cells += int(np.count_nonzero(codes))
        if self.widest < self.width:
            present = np.count_nonzero(codes.reshape(-1, self.width), axis=1)
            self.widest = max(self.widest, int(present.max()))
        self.extend(len(codes) // self.width, code=codes)

    def _append(self, name: str, values: np.ndarray) -> None:
        if not self._builder.nbytes:
            self._builder = ShardBuilder(len(self._block) * values.itemsize, self.width)
        super()._append(name, values)


class TransactionWriter(Series):
    """Rows of any length. Their items count as one column."""

    def add(self, codes: np.ndarray, lengths: np.ndarray | None) -> None:
        assert lengths is not None
        codes, lengths, _ = sorted_baskets(codes, lengths)
        self.cells += len(codes)
        self.widest = max(self.widest, int(lengths.max()))
        self.extend(len(lengths), code=codes, length=lengths)


RowWriter = TableWriter | TransactionWriter


def row_writer(folder: Path, width: int) -> RowWriter:
    """For the keys of a table with so many columns. Transactions have none."""
    return TableWriter(folder, width) if width else TransactionWriter(folder, "rows")


class ValueWriter(Series):
    """The text and the support of each item."""

    _text_bytes = 0

    def add(self, values: Values) -> None:
        if self.count == self.starts[-1]:
            self._text_bytes = 0
            self._builder.append("offset", np.zeros(1, np.uint32))
        self._digest("length", values.lengths)
        self._builder.append("offset", values.cells.ends + self._text_bytes)
        self._append("text", values.text)
        self._builder.append("support", values.supports)
        self._text_bytes += len(values.text)
        # Counted before compression, because a reader may unpack a whole shard.
        items = self.count + values.cells.rows - self.starts[-1]
        self._advance(values.cells.rows, self._text_bytes + 8 * items)


def sorted_baskets(
    codes: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort each row, dropping missing cells and repeats. Returns codes, lengths and the repeats."""
    pairs = np.repeat(np.arange(len(lengths), dtype=np.int64) << 32, lengths) | codes
    pairs = pairs[codes > 0]
    pairs.sort()
    repeated = np.zeros(len(pairs), bool)
    repeated[1:] = pairs[1:] == pairs[:-1]
    kept = pairs[~repeated]
    lengths = np.bincount(kept >> 32, minlength=len(lengths))
    return kept.astype(np.uint32), lengths.astype(np.uint32), pairs[repeated].astype(np.uint32)


def write_derived(
    folder: Path, like: EncodedTable, column_start: np.ndarray, blocks: Iterable[RowBlock]
) -> TableDescription:
    """Write a table with the rows and side columns of `like`, but other items, to an empty folder.

    The items of `blocks` are numbered by `column_start`. The table is for searching and not for
    showing: every item's text is empty, and its support may be 0.
    """
    width = len(like.columns)
    rows = row_writer(folder, width)
    supports = np.zeros(column_start[-1], np.uint32)
    for block in blocks:
        np.add.at(supports, block.items, np.uint32(1))
        if width:
            rows.add(_codes_of(block, column_start), None)
        else:
            rows.add(block.items + 1, np.diff(block.offsets))
    digest = hashlib.sha256((like.description.digest + rows.finish()).encode()).hexdigest()
    values = ValueWriter(folder, "values")
    for start in range(0, len(supports), tuning().piece_length):
        piece = supports[start : start + tuning().piece_length]
        zeros = np.zeros_like(piece)
        values.add(Values.of(zeros, np.empty(0, np.uint8), zeros, piece))
    values.finish()
    for column in like.description.side_columns:
        for file in column.files:
            write_file(folder, file.name, (like.folder / file.name).read_bytes())
    return replace(
        like.description,
        items=len(supports),
        cells=rows.cells,
        widest=rows.widest,
        column_start=column_start.tolist(),
        files=rows.files + values.files,
        row_starts=rows.starts,
        item_starts=values.starts,
        digest=digest,
        missing_cells=like.rows * width - rows.cells if width else 0,
        notices=[],
        source_digest=None,
    )


def _codes_of(block: RowBlock, column_start: np.ndarray) -> np.ndarray:
    rows, width = len(block.offsets) - 1, len(column_start) - 1
    if len(block.items) == rows * width:
        return (block.items.reshape(rows, width) - column_start[:-1] + 1).ravel()
    columns = np.searchsorted(column_start, block.items, side="right") - 1
    places = np.repeat(np.arange(rows) * width, np.diff(block.offsets)) + columns
    codes = np.zeros(rows * width, np.uint32)
    codes[places] = block.items - column_start[columns] + 1
    return codes
