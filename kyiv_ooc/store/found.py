"""Reading the itemsets in a task's shard, as they are stored (see docs/format.md)."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kyiv_ooc.store.shard import Shard, ShardBuilder
from kyiv_ooc.system.memory import untouched
from kyiv_ooc.tuning import tuning

if TYPE_CHECKING:
    from kyiv_ooc.table.encoded import CodedColumn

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

    def select(self, kept: np.ndarray) -> "Piece":
        """The itemsets whose flag is set. The caller sees to `items`, which stay as they are."""
        places, one_row_each = np.flatnonzero(kept), len(self.rows) == len(kept)
        rows = self.rows[places if one_row_each else np.repeat(kept, self.support)]
        by_itemset = {
            name: values[places]
            for name, values in self._asdict().items()
            if values is not None and name not in ("items", "rows")
        }
        return self._replace(rows=rows, **by_itemset)


def read_pieces(shard: Shard, size: int) -> Iterator[Piece]:
    """An itemset with very many rows comes in a piece of its own."""

    def read(name: str, start: int, stop: int) -> np.ndarray:
        return shard.read(f"{size}/{name}", start, stop).astype(np.uint32, copy=False)

    at = items_at = rows_at = 0
    most = min(tuning().piece_length, 1 << (_MOST_NUMBERS // size).bit_length() - 1)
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
# A shard has a byte for each row of the table. For a tall table that would be most of a task's
# work, so its shards list the exposed rows instead.


def is_dense(table_rows: int) -> bool:
    return table_rows <= tuning().dense_rows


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
        step = tuning().piece_length
        if self._negated is not None:
            for at in range(0, len(self._negated), step):
                self._shard.append("exposure", -self._negated[at : at + step])
        self._negated = None


def merge_exposure(exposure: np.ndarray, shard: Shard, by_size: np.ndarray | None = None) -> None:
    """Lower each row's smallest size to the shard's, and keep a count of rows by size current."""

    def lower(rows: np.ndarray, sizes: np.ndarray) -> None:
        if by_size is not None:
            by_size[:] += np.bincount(sizes, minlength=len(by_size))
            by_size[:] -= np.bincount(exposure[rows], minlength=len(by_size))
        exposure[rows] = sizes

    step = tuning().piece_length
    if "exposure" in shard:
        for at in range(0, len(exposure), step):
            sizes = shard.read("exposure", at, at + step)
            rows = np.flatnonzero(-sizes > -exposure[at : at + step])
            lower(at + rows, sizes[rows])
        return
    for at in range(0, shard.length("exposed/rows"), step):
        rows = shard.read("exposed/rows", at, at + step).astype(np.int64)
        sizes = shard.read("exposed/size", at, at + step)
        pairs = np.sort((rows << 8 | sizes)[-sizes > -exposure[rows]])
        smallest = pairs[np.diff(pairs >> 8, prepend=-1) > 0]
        lower(smallest >> 8, smallest.astype(np.uint8))


def persons_at_risk(person: "CodedColumn", exposure: np.ndarray) -> list[int]:
    """The number of persons by the size of the smallest itemset in any of their rows, from 1.

    Rows whose person is missing count as one person at the sizes where no known one is at risk.
    """
    step = tuning().piece_length
    negated = np.zeros(person.largest_code + 1, np.uint8)
    for at in range(0, len(exposure), step):
        sizes = exposure[at : at + step]
        np.maximum.at(negated, person.read(at, at + len(sizes)), -sizes)
    by_size = np.zeros(256, np.int64)
    for at in range(1, len(negated), step):
        by_size += np.bincount(-negated[at : at + step], minlength=256)
    unknown = np.bincount(-negated[:1], minlength=256)
    up_to_size = np.maximum(by_size[1:].cumsum(), unknown[1:].cumsum())
    return np.trim_zeros(np.diff(up_to_size, prepend=0), "b").tolist()
