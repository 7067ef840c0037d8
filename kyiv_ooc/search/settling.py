"""Settling a draft: dropping the itemsets whose subset without the root is rare.

Units are settled in batches. The subsets that a batch depends on are held in memory, and the
draft's itemsets of their size go by once. Each unit is then written again without its failures.
"""

from collections.abc import Callable, Iterator

import numpy as np

from kyiv_ooc.search.items import Items
from kyiv_ooc.search.kernels.settling import (
    Drafts,
    Failures,
    Subsets,
    drop_failures,
    look_up,
    spell_out,
)
from kyiv_ooc.search.work import Context
from kyiv_ooc.store.found import Piece, copy_exposure, read_pieces
from kyiv_ooc.store.manifest import Pass, Unit, shard_name
from kyiv_ooc.store.shard import Shard, ShardBuilder
from kyiv_ooc.system.memory import MEGABYTE, to_fill, untouched
from kyiv_ooc.table.encoded import EncodedTable

BUFFER_BYTES = 64 * MEGABYTE
"""For the pieces on their way through, and for one unit's shard."""
_MOST_SUBSETS = 12_000_000
"""A larger batch would take more time than a kill may cost."""
_PLACES_PER_SUBSET = 1.5


class Settler:
    def __init__(
        self, context: Context, table: EncodedTable, current: Pass, check: Callable[[], None]
    ) -> None:
        self._context, self._table, self._check = context, table, check
        self._items = Items.load(context.run_dir, context.items)
        self._twins = np.diff(self._items.member_start)
        self._units = current.in_order()
        self._sizes = range(current.base + 1, current.last_size + 1)
        self._verified: set[str] = set()
        self._counts = {unit: self._count(unit) for unit in self._units}

    def batches(self, memory: int) -> Iterator[list[Unit]]:
        """The drafts, divided so that `settle` keeps to `memory`.

        The last come first: a unit depends on earlier ones, which may lose their itemsets.
        """
        subset_bytes = 4 * np.array(self._sizes) + 1 + 8 * _PLACES_PER_SUBSET
        batch: list[Unit] = []
        counts = np.zeros(len(self._sizes), np.int64)
        for unit in (unit for unit in reversed(self._units) if unit.draft):
            counts = counts + self._counts[unit]
            needed = (counts * subset_bytes).max() + counts.sum()
            if batch and (needed > memory or counts.max() > _MOST_SUBSETS):
                yield batch
                batch, counts = [], self._counts[unit]
            batch.append(unit)
        yield batch

    def settle(self, batch: list[Unit]) -> Iterator[Unit]:
        failures = {size: self._failures(batch, size) for size in self._sizes[1:]}
        for at, unit in enumerate(batch):
            yield self._rewritten(unit, {size: each[at] for size, each in failures.items()})

    def _open(self, unit: Unit) -> Shard:
        assert unit.found is not None
        shard = Shard(self._context.run_dir, unit.found, unit.found.name in self._verified)
        self._verified.add(unit.found.name)
        return shard

    def _count(self, unit: Unit) -> np.ndarray:
        """A unit's itemsets by size, without their twins."""
        if unit.found is None:
            return np.zeros(len(self._sizes), np.int64)
        with self._open(unit) as shard:
            names = (f"{size}/shared" for size in self._sizes)
            return np.array([shard.length(name) if name in shard else 0 for name in names])

    def _drafts(self, unit: Unit, size: int) -> Iterator[tuple[Piece, Drafts]]:
        if not self._counts[unit][size - self._sizes[0]]:
            return
        path = np.zeros(size, np.int32)
        with self._open(unit) as shard:
            for piece in read_pieces(shard, size):
                self._check()
                drafts = Drafts(
                    count=len(piece.shared),
                    size=size,
                    shared=piece.shared,
                    items=piece.items.view(np.int32),
                    support=piece.support.view(np.int32),
                    rows=piece.rows.view(np.int32),
                    path=path,
                    spelled=np.empty(len(piece.shared) * size, np.int32),
                )
                yield piece, drafts

    def _new_subsets(self, size: int, room: int) -> Subsets:
        places = int(room * _PLACES_PER_SUBSET) + 1
        return Subsets(
            size=size,
            items=untouched(room * size, np.int32),
            is_rare=untouched(room),
            places=places,
            table=to_fill(places, np.int64),
            rows=untouched(self._context.table.rows // 64 + 1, np.int64),
        )

    def _failures(self, batch: list[Unit], size: int) -> list[np.ndarray]:
        """For each unit and each of its itemsets of this size, whether it fails the test."""
        counts = [int(self._counts[unit][size - self._sizes[0]]) for unit in batch]
        subsets, done = self._new_subsets(size - 1, sum(counts)), 0
        numbers = untouched(sum(counts), np.int32)
        for unit in batch:
            for _, drafts in self._drafts(unit, size):
                look_up(drafts, spell_out(drafts, subsets, False), subsets, numbers[done:].data)
                done += drafts.count
        for unit in self._units:
            if done and unit.start <= batch[0].start:
                for _, drafts in self._drafts(unit, size - 1):
                    look_up(drafts, spell_out(drafts, subsets, True), subsets, numbers.data)
        is_rare = np.asarray(subsets.is_rare).view(bool)
        return [is_rare[each] for each in np.split(numbers, np.cumsum(counts)[:-1])]

    def _rewritten(self, unit: Unit, failures: dict[int, np.ndarray]) -> Unit:
        if unit.found is None:
            return unit._replace(draft=False)
        found = ShardBuilder(self._context.tuning.chunk_bytes)
        counters, columns = list(unit.counters), len(self._context.table.columns)
        with self._open(unit) as shard:
            copy_exposure(shard, found)  # a failure's rows hold a smaller itemset, so it is right
            involvement = shard.read("involvement").astype(np.int64) if columns else np.zeros(0)
            for at, size in enumerate(self._sizes):
                failed = failures.get(size, np.zeros(self._counts[unit][at], bool))
                lost, by_item = self._copy_itemsets(unit, size, failed, shard, found)
                counters[at] = counters[at]._replace(itemsets=counters[at].itemsets - lost)
                if columns and lost:
                    by_column = self._items.by_column(by_item, self._table)
                    involvement[at * columns : (at + 1) * columns] -= by_column
        if columns:
            found.append("involvement", involvement.view(np.uint64))
        file = found.write(self._context.run_dir, shard_name("found"))
        return Unit(unit.start, unit.stop, tuple(counters), file)

    def _copy_itemsets(
        self, unit: Unit, size: int, failed: np.ndarray, source: Shard, target: ShardBuilder
    ) -> tuple[int, np.ndarray]:
        """Copy those that pass. Returns how many fail, twins included, in all and by item."""
        by_item, done = np.zeros(len(self._items), np.int64), 0
        failures = Failures(twins=self._twins, by_item=by_item)
        names = [name for name in Piece._fields if f"{size}/{name}" in source]
        for piece, drafts in self._drafts(unit, size) if self._context.keep or failed.any() else ():
            fails, done = failed[done : done + drafts.count], done + drafts.count
            failures.fails = fails.view(np.uint8)
            items = np.asarray(drafts.spelled)[: drop_failures(drafts, failures)]
            if self._context.keep and len(items):
                kept = _without(piece, fails)._replace(items=items)
                for name in names:
                    array = f"{size}/{name}"
                    target.append(array, getattr(kept, name), source.dtype(array))
        return failures.lost, by_item


def _without(piece: Piece, fails: np.ndarray) -> Piece:
    """The piece less its failures, but for its items."""
    kept = np.flatnonzero(~fails)
    one_row_each = len(piece.rows) == len(fails)
    return piece._replace(
        shared=piece.shared[kept],
        support=piece.support[kept],
        rows=piece.rows[kept if one_row_each else np.repeat(~fails, piece.support)],
        distinct=None if piece.distinct is None else piece.distinct[kept],
        fails=None if piece.fails is None else piece.fails[kept],
    )
