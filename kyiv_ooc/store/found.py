"""Reading the itemsets in a unit's shard, as they are stored (see docs/format.md)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kyiv_ooc.store.shard import Shard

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
        items, rows = read("items", items_at, items_end), read("rows", rows_at, rows_end)
        yield Piece(shared, items, support, rows, distinct)
        at, items_at, rows_at = end, items_end, rows_end
