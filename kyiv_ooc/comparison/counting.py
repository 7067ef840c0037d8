"""How many rows of the other table hold each itemset of a run.

The other table is taken in parts that fit in memory, and each part meets every itemset. Between
parts, the counts wait on disk.
"""

import collections
import itertools
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np

from kyiv_ooc.comparison import kernels
from kyiv_ooc.comparison.distances import CloseRows
from kyiv_ooc.comparison.values import Matching
from kyiv_ooc.events import Observer
from kyiv_ooc.results.findings import Findings, Itemsets, observed, sizes_found
from kyiv_ooc.system.budget import ComparisonShares
from kyiv_ooc.system.spool import ArraySpool
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.encoded import ROW_BLOCK_CELLS, RowBlock

_FRAME_WORDS = 1 << 20
_INNER_FRAME_WORDS = 1 << 16
_BITSET_WORDS = 1 << 12
_CHECK_SECONDS = 0.2

Counted = tuple[Itemsets, np.ndarray]
"""Itemsets, and for each the number of other rows that hold it."""


class SupportCounter:
    def __init__(
        self, findings: Findings, matching: Matching, close: CloseRows, observer: Observer
    ) -> None:
        self._findings, self._matching, self._close = findings, matching, close
        self._observer = observer
        table = findings.table
        supports = table.supports(0, table.items)
        # The search's own order, so that its itemsets come prefix by prefix.
        self._rank_of = np.full(table.items + 1, table.items, np.uint32)
        self._rank_of[np.argsort(supports, kind="stable")] = np.arange(table.items)[::-1]
        self._frame_words = max(_FRAME_WORDS, int(np.count_nonzero(supports > 1)))
        self._thread = threading.local()

    def counted(self, shares: ComparisonShares, scratch: Path) -> Iterator[Counted]:
        """Every itemset in the order of an export, with its count over the whole other table."""
        blocks, rows, earlier = self._matching.blocks(), 0, None
        for number in itertools.count():
            part = self._next_part(blocks, shares.part)
            first, rows = rows, rows + len(part.row_start) - 1
            self._observer.stage(f"comparing with rows {first + 1:,} to {rows:,}")
            counted = self._count(part, earlier, shares.threads)
            del part
            if rows == self._matching.other.rows:
                yield from counted
                return
            earlier = ArraySpool(
                scratch / f"counts-{number % 2}", (counts for _, counts in counted)
            )

    def _next_part(self, blocks: Iterator[RowBlock], room: int) -> kernels.OtherRows:
        """At least one block, and more until they take `room` bytes."""
        other, width = self._matching.other, self._close.width
        # Pages that are never touched cost nothing.
        most_cells = min(other.cells, room // 8 + ROW_BLOCK_CELLS + other.widest)
        most_rows = min(other.rows, room // (4 + width) + ROW_BLOCK_CELLS)
        ranks, row_start = np.empty(most_cells, np.uint32), np.zeros(most_rows + 1, np.uint32)
        cells = np.empty((most_rows, width), np.uint8)
        rows = used = 0
        for block in blocks:
            end = rows + len(block.offsets) - 1
            ranks[used : used + len(block.items)] = self._rank_of.take(block.items)
            row_start[rows : end + 1] = used + block.offsets
            self._close.fill_cells(block, cells[rows:end])
            rows, used = end, used + len(block.items)
            if 8 * used + (4 + width) * rows >= room:
                break
        part = kernels.OtherRows(
            row_start=row_start[: rows + 1],
            ranks=ranks[:used],
            item_start=np.zeros(len(self._rank_of) + 1, np.uint32),
            rows=np.empty(used, np.uint32),
            cells=cells[:rows],
        )
        kernels.list_rows(part)
        return part

    def _count(
        self, part: kernels.OtherRows, earlier: ArraySpool | None, threads: int
    ) -> Iterator[Counted]:
        counts_so_far = iter(earlier or ())
        running: collections.deque[Future[Counted]] = collections.deque()
        with ThreadPoolExecutor(threads) as pool:
            for batch in observed(self._findings, sizes_found(self._findings), self._observer):
                counts = next(counts_so_far) if earlier else np.zeros(len(batch.items), np.uint32)
                running.append(pool.submit(self._count_batch, part, batch, counts))
                if len(running) == 2 * threads - 1:
                    yield self._result(running.popleft())
            while running:
                yield self._result(running.popleft())

    def _result(self, task: Future[Counted]) -> Counted:
        while wait([task], _CHECK_SECONDS).not_done:
            self._observer.check()
        return task.result()

    def _count_batch(
        self, part: kernels.OtherRows, itemsets: Itemsets, counts: np.ndarray
    ) -> Counted:
        ranks = np.empty(itemsets.items.shape, np.uint32)
        kernels.rank_itemsets(itemsets.items, self._rank_of, ranks)
        order = np.argsort(ranks[:, 0], kind="stable")
        batch = kernels.SoughtItemsets(
            ranks, order, bounds_of(itemsets.support), itemsets.rows, counts
        )
        kernels.count_holders(part, batch, self._close.distances, self._workspace())
        return itemsets, counts

    def _workspace(self) -> kernels.CountBuffers:
        if not hasattr(self._thread, "workspace"):
            depths = max(sizes_found(self._findings))
            self._thread.workspace = kernels.CountBuffers(
                frame=np.zeros(self._frame_words, np.int64),
                inner_frame=np.zeros(_INNER_FRAME_WORDS, np.int64),
                inner_rows=np.empty(64 * _BITSET_WORDS, np.uint32),
                places=np.empty((depths, _BITSET_WORDS), np.uint32),
                words=np.empty((depths, _BITSET_WORDS), np.int64),
                lengths=np.empty(depths, np.int64),
            )
        return self._thread.workspace
