"""Writing the encoded table: rows of codes and the values behind them, as shards.

docs/input.md gives the layout. Digests are taken over content in a form that does not depend on
how it arrived or where shards end.
"""

import hashlib
from pathlib import Path

import numpy as np

from kyiv_ooc.store.shard import ShardBuilder
from kyiv_ooc.system.durable import FileRecord
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.encoded import block_rows
from kyiv_ooc.table.encoding.dictionary import Values

SHARD_BYTES = 6 << 20
_SHARD_LENGTH = 1 << 21


class _Series:
    """Shards that hold consecutive rows, or consecutive items."""

    def __init__(self, folder: Path, stem: str) -> None:
        self.count = 0
        self.files: list[FileRecord] = []
        self.starts = [0]
        """Where each shard starts, and where the last ends."""
        self._folder, self._stem = folder, stem
        self._builder = ShardBuilder()
        self._digests: dict[str, hashlib._Hash] = {}

    def finish(self) -> str:
        """Write what is left, and return the digest of the whole series."""
        self._end_shard()
        return "".join(self._digests[name].hexdigest() for name in sorted(self._digests))

    def _hash(self, name: str, values: np.ndarray) -> None:
        self._digests.setdefault(name, hashlib.sha256()).update(values.data)

    def _advance(self, count: int, held: int) -> None:
        self.count += count
        if held >= SHARD_BYTES or self.count - self.starts[-1] >= _SHARD_LENGTH:
            self._end_shard()

    def _end_shard(self) -> None:
        if self.count > self.starts[-1]:
            name = f"{self._stem}-{len(self.files):06}.h5"
            self.files.append(self._builder.write(self._folder, name))
            self.starts.append(self.count)


class TableWriter(_Series):
    """Rows of equal width, in blocks of the narrowest type that holds the codes so far."""

    def __init__(self, folder: Path, width: int) -> None:
        super().__init__(folder, "rows")
        self.cells = self.widest = 0
        self._width = width
        self._block = np.empty(block_rows(width) * width, np.uint32)
        self._held = 0
        self._itemsize = 0

    def add(self, codes: np.ndarray, lengths: None = None) -> None:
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
        itemsize = np.min_scalar_type(codes.max()).itemsize
        if itemsize > self._itemsize:
            self._end_shard()
            self._itemsize = itemsize
            self._builder = ShardBuilder(len(self._block) * itemsize, self._width)
        codes = codes.astype(f"<u{self._itemsize}", copy=False)
        self.cells += int(np.count_nonzero(codes))
        if self.widest < self._width:
            present = np.count_nonzero(codes.reshape(-1, self._width), axis=1)
            self.widest = max(self.widest, int(present.max()))
        self._hash("code", codes)
        self._builder.append("code", codes)
        self._advance(len(codes) // self._width, self._builder.nbytes)


class TransactionWriter(_Series):
    """Rows of any length."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "rows")
        self.cells = self.widest = 0

    def add(self, codes: np.ndarray, lengths: np.ndarray) -> None:
        codes, lengths, _ = sorted_baskets(codes, lengths)
        self.cells += len(codes)
        self.widest = max(self.widest, int(lengths.max()))
        for name, values in (("code", codes), ("length", lengths)):
            self._hash(name, values)
            self._builder.append(name, values)
        self._advance(len(lengths), self._builder.nbytes)


class ValueWriter(_Series):
    """The text and the support of each item."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "values")
        self._text_bytes = 0

    def add(self, values: Values) -> None:
        if self.count == self.starts[-1]:
            self._text_bytes = 0
            self._builder.append("offset", np.zeros(1, np.uint32))
        self._hash("length", values.lengths)
        self._hash("text", values.text)
        self._builder.append("offset", bounds_of(values.lengths)[1:] + self._text_bytes)
        self._builder.append("text", values.text)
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
