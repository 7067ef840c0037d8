"""Writing the encoded table: rows of codes, the values behind them, and weights, as shards.

docs/format.md gives the layout. Digests are taken over content in a form that does not depend on
how it arrived or where shards end.
"""

import copy
import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kyiv_ooc.store.shard import Shard, ShardBuilder
from kyiv_ooc.store.table_description import TableDescription
from kyiv_ooc.system.files import FileRecord, write_file
from kyiv_ooc.table.cells import Values
from kyiv_ooc.table.encoded import EncodedTable, RowBlock, block_rows
from kyiv_ooc.tuning import tuning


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
