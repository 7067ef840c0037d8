"""Reading the itemsets in a unit's shard, as they are stored (see docs/format.md)."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kyiv_ooc.store.shard import Shard, ShardBuilder
from kyiv_ooc.system.memory import untouched

if TYPE_CHECKING:
    from kyiv_ooc.table.encoded import CodedColumn

_MOST_ITEMSETS = 1 << 18
_MOST_NUMBERS = 1 << 20
_MOST_ROWS = 1 << 20


class Piece(NamedTuple):
    """Consecutive itemsets of one size."""

    shared: np.ndarray
    items: np.ndarray
    support: np.ndarray
    rows: np.ndarray
    distinct: np.ndarray | None
    fails: np.ndarray | None


def read_pieces(shard: Shard, size: int) -> Iterator[Piece]:
    """An itemset with very many rows comes in a piece of its own."""

    def read(name: str, start: int, stop: int) -> np.ndarray:
        return shard.read(f"{size}/{name}", start, stop).astype(np.uint32, copy=False)

    at = items_at = rows_at = 0
    most = min(_MOST_ITEMSETS, 1 << (_MOST_NUMBERS // size).bit_length() - 1)
    while len(shared := shard.read(f"{size}/shared", at, at + most)):
        support = np.ones(len(shared), np.uint32)
        if f"{size}/support" in shard:
            support = read("support", at, at + len(shared))
            count = max(1, int(np.searchsorted(np.cumsum(support), _MOST_ROWS, side="right")))
            shared, support = shared[:count], support[:count]
        end = at + len(shared)
        items_end = items_at + size * len(shared) - int(shared.sum())
        rows_end = rows_at + int(support.sum())
        distinct = read("distinct", at, end) if f"{size}/distinct" in shard else None
        fails = read("fails", at, end) if f"{size}/fails" in shard else None
        items, rows = read("items", items_at, items_end), read("rows", rows_at, rows_end)
        yield Piece(shared, items, support, rows, distinct, fails)
        at, items_at, rows_at = end, items_end, rows_end


# Exposure: for each row, the size of its smallest itemset, or 0 if it holds none.
#
# A shard has a byte for each row of the table. For a tall table that would be most of a unit's
# work, so its shards list the exposed rows instead.

MOST_DENSE_ROWS = 1 << 22

_PIECE = 1 << 19


def is_dense(table_rows: int) -> bool:
    return table_rows <= MOST_DENSE_ROWS


class ExposureWriter:
    """Collects one shard's exposure."""

    def __init__(self, shard: ShardBuilder, table_rows: int) -> None:
        self._shard = shard
        self._negated = untouched(table_rows) if is_dense(table_rows) else None

    def add(self, rows: np.ndarray, sizes: np.ndarray) -> None:
        """These rows hold itemsets of these sizes. A row may come more than once."""
        if self._negated is None:
            self._shard.append("exposed/rows", rows, np.dtype(np.uint32))
            self._shard.append("exposed/size", sizes)
        else:  # negated, 0 is the least byte and a smaller size is a larger one
            np.maximum.at(self._negated, rows, -sizes)

    def finish(self) -> None:
        if self._negated is not None:
            for at in range(0, len(self._negated), _PIECE):
                self._shard.append("exposure", -self._negated[at : at + _PIECE])
        self._negated = None


def merge_exposure(exposure: np.ndarray, shard: Shard, by_size: np.ndarray | None = None) -> None:
    """Lower each row's smallest size to the shard's, and keep a count of rows by size current."""

    def lower(rows: np.ndarray, sizes: np.ndarray) -> None:
        if by_size is not None:
            by_size[:] += np.bincount(sizes, minlength=len(by_size))
            by_size[:] -= np.bincount(exposure[rows], minlength=len(by_size))
        exposure[rows] = sizes

    if "exposure" in shard:
        for at in range(0, len(exposure), _PIECE):
            sizes = shard.read("exposure", at, at + _PIECE)
            rows = np.flatnonzero(-sizes > -exposure[at : at + _PIECE])
            lower(at + rows, sizes[rows])
        return
    for at in range(0, shard.length("exposed/rows"), _PIECE):
        rows = shard.read("exposed/rows", at, at + _PIECE).astype(np.int64)
        sizes = shard.read("exposed/size", at, at + _PIECE)
        pairs = np.sort((rows << 8 | sizes)[-sizes > -exposure[rows]])
        smallest = pairs[np.diff(pairs >> 8, prepend=-1) > 0]
        lower(smallest >> 8, smallest.astype(np.uint8))


def persons_at_risk(person: "CodedColumn", exposure: np.ndarray) -> list[int]:
    """The number of persons by the size of the smallest itemset in any of their rows, from 1.

    Rows whose person is missing count as one person at the sizes where no known one is at risk.
    """
    negated = np.zeros(person.largest_code + 1, np.uint8)
    for at in range(0, len(exposure), _PIECE):
        sizes = exposure[at : at + _PIECE]
        np.maximum.at(negated, person.read(at, at + len(sizes)), -sizes)
    by_size = np.zeros(256, np.int64)
    for at in range(1, len(negated), _PIECE):
        by_size += np.bincount(-negated[at : at + _PIECE], minlength=256)
    unknown = np.bincount(-negated[:1], minlength=256)
    up_to_size = np.maximum(by_size[1:].cumsum(), unknown[1:].cumsum())
    return np.trim_zeros(np.diff(up_to_size, prepend=0), "b").tolist()


def copy_exposure(source: Shard, target: ShardBuilder) -> None:
    for name in ("exposure", "exposed/rows", "exposed/size"):
        for at in range(0, source.length(name) if name in source else 0, _PIECE):
            target.append(name, source.read(name, at, at + _PIECE))
