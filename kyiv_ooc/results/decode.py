"""From a unit's shard to batches of itemsets, with every twin spelled out."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kyiv_ooc.jit import lean_kernel
from kyiv_ooc.store.manifest import Manifest, Unit
from kyiv_ooc.store.shard import Shard

_READ_ITEMSETS = 1 << 18
_BATCH_VALUES = 1 << 19


class Itemsets(NamedTuple):
    """Itemsets of one size. Where batches begin and end varies; their order does not."""

    items: np.ndarray
    """One row of table items for each itemset, ascending, and so in column order."""
    support: np.ndarray
    rows: np.ndarray
    """The rows of each itemset in turn, ascending and counted from 0."""


class Decoder:
    def __init__(self, run_dir: Path, manifest: Manifest) -> None:
        self._run_dir, self._manifest = run_dir, manifest
        self._classes: tuple[np.ndarray, np.ndarray] | None = None

    def itemsets(self, unit: Unit, base: int, size: int) -> Iterator[Itemsets]:
        """The itemsets of one size from a unit of a pass over level `base`."""
        if unit.found is None or not unit.counters[size - base - 1].itemsets:
            return
        with Shard(self._run_dir, unit.found) as shard:
            path = np.zeros(size, np.int64)
            for shared, items, support, rows in _pieces(shard, size):
                if size == 1:
                    yield Itemsets(items.reshape(-1, 1), support, rows)
                else:
                    yield from self._expanded(shared, items, support, rows, path)

    def _expanded(
        self,
        shared: np.ndarray,
        items: np.ndarray,
        support: np.ndarray,
        rows: np.ndarray,
        path: np.ndarray,
    ) -> Iterator[Itemsets]:
        if self._classes is None:
            assert self._manifest.items is not None
            with Shard(self._run_dir, self._manifest.items.file) as shard:
                self._classes = shard.read("member_start").astype(np.int64), shard.read("members")
        size, cursor, choice = len(path), np.zeros(3, np.int64), np.zeros_like(path)
        row_room = max(_BATCH_VALUES, int(support.max()))
        while cursor[0] < len(shared):
            batch = Itemsets(
                np.empty((_BATCH_VALUES // size, size), np.uint32),
                np.empty(_BATCH_VALUES // size, np.uint32),
                np.empty(row_room, np.uint32),
            )
            stored, prefix = (shared, items, support, rows), np.empty(size, np.uint32)
            count, listed = _expand(stored, self._classes, cursor, path, choice, prefix, (*batch,))
            yield Itemsets(batch.items[:count], batch.support[:count], batch.rows[:listed])


def _pieces(shard: Shard, size: int) -> Iterator[tuple[np.ndarray, ...]]:
    at = items_at = rows_at = 0
    while len(shared := shard.read(f"{size}/shared", at, at + _READ_ITEMSETS)):
        support = np.ones(len(shared), np.uint32)
        if f"{size}/support" in shard:
            support[:] = shard.read(f"{size}/support", at, at + len(shared))
            count = np.searchsorted(np.cumsum(support), 2 * _BATCH_VALUES) + 1
            shared, support = shared[:count], support[:count]
        items_end = items_at + size * len(shared) - int(shared.sum())
        rows_end = rows_at + int(support.sum())
        items = shard.read(f"{size}/items", items_at, items_end).astype(np.uint32, copy=False)
        rows = shard.read(f"{size}/rows", rows_at, rows_end).astype(np.uint32, copy=False)
        yield shared, items, support, rows
        at, items_at, rows_at = at + len(shared), items_end, rows_end


@lean_kernel
def _expand(
    stored: tuple[np.ndarray, ...],
    classes: tuple[np.ndarray, np.ndarray],
    cursor: np.ndarray,
    path: np.ndarray,
    choice: np.ndarray,
    prefix: np.ndarray,
    batch: tuple[np.ndarray, ...],
) -> tuple[int, int]:
    """Fill a batch. `cursor`, `path` and `choice` (a twin for each item) say where to go on."""
    shared, numbers, supports, rows = stored
    member_start, members = classes
    out_items, out_support, out_rows = batch
    at, numbers_at, rows_at = cursor[0], cursor[1], cursor[2]
    last, count, listed, changed = len(path) - 1, 0, 0, 0
    while at < len(shared) and count < len(out_support) and listed + supports[at] <= len(out_rows):
        common, support = np.int64(shared[at]), np.int64(supports[at])
        for place in range(common, last + 1):
            path[place] = numbers[numbers_at + place - common]
        if min(changed, common) < last:  # sort the prefix, by insertion
            for place in range(last):
                item, to = members[member_start[path[place]] + choice[place]], place
                while to and prefix[to - 1] > item:
                    prefix[to] = prefix[to - 1]
                    to -= 1
                prefix[to] = item
        item = members[member_start[path[last]] + choice[last]]
        for place in range(last):
            out_items[count, place] = min(item, prefix[place])
            item = max(item, prefix[place])
        out_items[count, last], out_support[count] = item, support
        for offset in range(support):
            out_rows[listed + offset] = rows[rows_at + offset]
        count, listed = count + 1, listed + support

        # Step to the next choice of twins like an odometer; when it rolls over, to the next itemset.
        place = changed = last
        while place >= 0:
            twins = member_start[path[place] + 1] - member_start[path[place]]
            if twins > 1:
                changed, choice[place] = place, (choice[place] + 1) % twins
                if choice[place]:
                    break
            place -= 1
        if place < 0:
            at, numbers_at, rows_at = at + 1, numbers_at + last + 1 - common, rows_at + support
    cursor[0], cursor[1], cursor[2] = at, numbers_at, rows_at
    return count, listed
