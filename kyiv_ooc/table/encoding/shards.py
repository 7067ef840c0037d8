"""Writing the encoded table: rows of codes, the values behind them, and weights, as shards.

docs/format.md gives the layout. Digests are taken over content in a form that does not depend on
how it arrived or where shards end.
"""

import copy
import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kyiv_ooc.store.shard import Shard, ShardBuilder
from kyiv_ooc.store.table_description import TableDescription
from kyiv_ooc.system.files import FileRecord, write_file
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.encoded import EncodedTable, RowBlock, block_rows
from kyiv_ooc.table.encoding.dictionary import Values
from kyiv_ooc.tuning import tuning


class SeriesState(NamedTuple):
    """How far a series has got."""

    files: list[FileRecord]
    starts: list[int]
    rows: int
    unfinished: FileRecord
    """What is to go into the next shard."""


class Series:
    """Shards that hold consecutive rows, or consecutive items."""

    _ARRAYS: tuple[str, ...] = ()
    """Those that the digest covers."""

    def __init__(self, folder: Path, stem: str, width: int = 1) -> None:
        self.folder, self.width = folder, width
        self.count = 0
        self.files: list[FileRecord] = []
        self.starts = [0]
        """Where each shard starts, and where the last ends."""
        self._stem = stem
        self._builder = ShardBuilder()
        self._digests: dict[str, hashlib._Hash] = {}

    def finish(self) -> str:
        """Write what is left, and return the digest of the whole series."""
        self._end_shard()
        return "".join(self._digests[name].hexdigest() for name in sorted(self._digests))

    def save(self, name: str) -> SeriesState:
        """Write the unfinished shard under this name, and carry on with it."""
        unfinished = self._unfinished_shard().write(self.folder, name)
        return SeriesState(list(self.files), list(self.starts), self.count, unfinished)

    def restore(self, state: SeriesState) -> Iterator[None]:
        """Take up a saved series, a shard at each step. A digest's state cannot be saved."""
        for file in state.files:
            with Shard(self.folder, file) as shard:
                for name, values in self._blocks_of(shard):
                    self._count_in(name, values)
            yield
        self.files, self.starts, self.count = state.files, state.starts, state.rows
        with Shard(self.folder, state.unfinished) as shard:
            self._restore_unfinished(shard)

    def _unfinished_shard(self) -> ShardBuilder:
        return copy.deepcopy(self._builder)

    def _restore_unfinished(self, shard: Shard) -> None:
        for name, values in self._blocks_of(shard):
            self._append(name, values)

    def _blocks_of(self, shard: Shard) -> Iterator[tuple[str, np.ndarray]]:
        step = block_rows(self.width) * self.width
        for name in self._ARRAYS:
            for start in range(0, shard.length(name) if name in shard else 0, step):
                yield name, shard.read(name, start, start + step)

    def _append(self, name: str, values: np.ndarray) -> None:
        self._count_in(name, values)
        self._builder.append(name, values)

    def _count_in(self, name: str, values: np.ndarray) -> None:
        self._digests.setdefault(name, hashlib.sha256()).update(values.data)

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

    _ARRAYS = ("code",)

    def __init__(self, folder: Path, width: int, stem: str = "rows") -> None:
        super().__init__(folder, stem, width)
        self.cells = self.widest = 0
        self._block = np.empty(block_rows(width) * width, np.uint32)
        self._held = 0
        self._itemsize = 1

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

    def _unfinished_shard(self) -> ShardBuilder:
        shard = super()._unfinished_shard()
        shard.append("held", self._block[: self._held])
        return shard

    def _restore_unfinished(self, shard: Shard) -> None:
        super()._restore_unfinished(shard)
        self.add(shard.read("held"))

    def _end_block(self) -> None:
        codes, self._held = self._block[: self._held], 0
        itemsize = max(self._itemsize, np.min_scalar_type(codes.max()).itemsize)
        if itemsize > self._itemsize:
            self._end_shard()
        self._append("code", codes.astype(f"<u{itemsize}", copy=False))
        self._advance(len(codes) // self.width, self._builder.nbytes)

    def _append(self, name: str, values: np.ndarray) -> None:
        if not self._builder.nbytes:
            self._builder = ShardBuilder(len(self._block) * values.itemsize, self.width)
        super()._append(name, values)

    def _count_in(self, name: str, values: np.ndarray) -> None:
        super()._count_in(name, values)
        self._itemsize = values.itemsize
        self.cells += int(np.count_nonzero(values))
        if self.widest < self.width:
            present = np.count_nonzero(values.reshape(-1, self.width), axis=1)
            self.widest = max(self.widest, int(present.max()))


class TransactionWriter(Series):
    """Rows of any length. Their items count as one column."""

    _ARRAYS = ("code", "length")

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "rows")
        self.cells = self.widest = 0

    def add(self, codes: np.ndarray, lengths: np.ndarray | None) -> None:
        assert lengths is not None
        codes, lengths, _ = sorted_baskets(codes, lengths)
        self._append("code", codes)
        self._append("length", lengths)
        self._advance(len(lengths), self._builder.nbytes)

    def _count_in(self, name: str, values: np.ndarray) -> None:
        super()._count_in(name, values)
        if name == "length":
            self.cells += int(values.sum())
            self.widest = max(self.widest, int(values.max()))


RowWriter = TableWriter | TransactionWriter


class WeightWriter(Series):
    """A number for each row."""

    _ARRAYS = ("weight",)

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "weight")

    def add(self, weights: np.ndarray) -> None:
        while len(weights):
            room = self.starts[-1] + block_rows(1) - self.count
            piece, weights = weights[:room], weights[room:]
            self._append("weight", piece)
            self.count += len(piece)
            if len(piece) == room:
                self._end_shard()


class ValueWriter(Series):
    """The text and the support of each item."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "values")
        self._text_bytes = 0

    def add(self, values: Values) -> None:
        if self.count == self.starts[-1]:
            self._text_bytes = 0
            self._builder.append("offset", np.zeros(1, np.uint32))
        self._count_in("length", values.lengths)
        self._builder.append("offset", bounds_of(values.lengths)[1:] + self._text_bytes)
        self._append("text", values.text)
        self._builder.append("support", values.supports)
        self._text_bytes += len(values.text)
        # Counted before compression, because a reader may unpack a whole shard.
        items = self.count + len(values.lengths) - self.starts[-1]
        self._advance(len(values.lengths), self._text_bytes + 8 * items)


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
    rows = TableWriter(folder, width) if width else TransactionWriter(folder)
    supports = np.zeros(column_start[-1], np.uint32)
    for block in blocks:
        np.add.at(supports, block.items, np.uint32(1))
        if width:
            rows.add(_codes_of(block, column_start), None)
        else:
            rows.add(block.items + 1, np.diff(block.offsets))
    digest = hashlib.sha256((like.description.digest + rows.finish()).encode()).hexdigest()
    values = ValueWriter(folder)
    for start in range(0, len(supports), tuning().piece_length):
        piece = supports[start : start + tuning().piece_length]
        values.add(Values(np.zeros_like(piece), np.empty(0, np.uint8), piece))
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
