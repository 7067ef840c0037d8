"""Making the prefix tree: an external merge sort of the rows, which merges those that are equal.

Stretches of the table are sorted into *runs*, each a series of small trees, its *pieces*. Then the
pieces of all runs are put in the order of their first rows, and neighbours are sorted together. The
result is in nearly perfect order, and the search is exact in any order.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.search.items import Items, Scanner
from kyiv_ooc.search.kernels.conditions import new_conditions
from kyiv_ooc.search.kernels.tree import Batch, add_table_rows, add_tree_rows, make_tree, sort_rows
from kyiv_ooc.search.prefix_tree import new_nodes, read_nodes
from kyiv_ooc.store.journal import Journal
from kyiv_ooc.store.manifest import TreePart, shard_name
from kyiv_ooc.store.shard import Shard, ShardBuilder, narrowest
from kyiv_ooc.system.files import FileRecord, verify
from kyiv_ooc.system.memory import MEGABYTE, to_fill, untouched
from kyiv_ooc.table.encoded import ROW_BLOCK_CELLS, EncodedTable
from kyiv_ooc.tuning import Tuning

# What a batch takes, with the compressed tree that is made of it.
_CELL_BYTES = 8
_ROW_BYTES = 36
LEAST_THREAD_BYTES = 48 * MEGABYTE
_BUFFER_BYTES = 20 * MEGABYTE

# Small batches sort faster, but with many runs the merge reads many short stretches.
USUAL_BATCH_BYTES = 160 * MEGABYTE
_LARGEST_BATCH_BYTES = 800 * MEGABYTE
_MANY_RUNS = 64
_LEAST_GAIN = 0.05
"""Runs are merged only if that is expected to save this share of the nodes."""

_HEAD_ITEMS = 24
"""Pieces are ordered by this many items of their first rows."""
_POLL_SECONDS = 0.1

Job = Callable[[], tuple[list[FileRecord], int]]
"""Writes shards, and says up to which row or piece they reach."""


class Sorter:
    def __init__(
        self, journal: Journal, table: EncodedTable, items: Items, memory: int, tuning: Tuning
    ) -> None:
        self._journal, self._table, self._items, self._tuning = journal, table, items, tuning
        self._tau = journal.manifest.settings.tau
        self._widest = min(table.widest, len(items))
        self._scanner = Scanner(table, items.first_members, np.arange(len(items)))
        self._table_bytes = _batch_bytes(table.rows, int(items.support.sum()) + table.rows)
        self._local = threading.local()
        least = LEAST_THREAD_BYTES + 8 * len(items)
        self._threads = max(1, min(journal.manifest.threads, memory // least))
        room = memory // self._threads - _BUFFER_BYTES - 8 * len(items)
        wanted = max(USUAL_BATCH_BYTES, self._table_bytes // _MANY_RUNS)
        self._room = min(room, wanted, _LARGEST_BATCH_BYTES, tuning.batch_bytes)

    def steps(self, observer: Observer) -> Iterator[None]:
        """Make what the manifest lacks of the tree, yielding before each commit."""
        tree, rows = self._journal.manifest.tree, self._table.rows
        for _ in self._run(self._sorting_jobs(_reached(tree.runs)), tree.runs, observer):
            observer.progress(_reached(tree.runs) / rows / 2)
            yield
        if len(tree.runs) > 1 and _merging_pays(pieces := self._ordered_pieces(), len(tree.runs)):
            for _ in self._run(
                self._merging_jobs(pieces, _reached(tree.parts)), tree.parts, observer
            ):
                observer.progress(0.5 + _reached(tree.parts) / len(pieces) / 2)
                yield
        else:
            tree.parts = tree.runs
        tree.runs, tree.complete = [], True

    def _run(
        self, jobs: Iterable[Job], parts: list[TreePart], observer: Observer
    ) -> Iterator[None]:
        running: deque[Future[tuple[list[FileRecord], int]]] = deque()

        def take_oldest() -> None:
            while not wait([running[0]], _POLL_SECONDS).done:
                observer.check()
            files, stop = running.popleft().result()
            parts.extend(TreePart(file, stop) for file in files)
            self._journal.disk_bytes += sum(file.size for file in files)

        with ThreadPoolExecutor(self._threads, "kyiv-ooc") as pool:
            for job in jobs:
                if len(running) == self._threads:
                    take_oldest()
                    yield
                observer.check()
                running.append(pool.submit(job))
            while running:
                take_oldest()
                yield

    def _sorting_jobs(self, start: int) -> Iterator[Job]:
        rows = self._table.rows
        runs = -(-self._table_bytes // self._room)
        if runs > 1:
            runs += -runs % self._threads
        length = -(-rows // runs)
        for first in range(start, rows, length):
            yield partial(self._sort, first, min(first + length, rows))

    def _sort(self, start: int, stop: int) -> tuple[list[FileRecord], int]:
        """Rows that are much longer than the table's average make more than one run."""
        most_cells = self._room // _CELL_BYTES + 2 * ROW_BLOCK_CELLS + self._table.widest
        files, batch = [], None
        for block in self._scanner.blocks(lambda: None, start, stop):
            if batch and _batch_bytes(batch.count, batch.filled) > self._room:
                files.append(self._write(batch))
                batch = None
            batch = batch or self._empty_batch(stop - start, most_cells)
            add_table_rows(block, batch)
        assert batch is not None
        return [*files, self._write(batch)], stop

    def _ordered_pieces(self) -> np.ndarray:
        """For each piece: its run, its first node, its end, and its rows and cells."""
        pieces, heads = [], []
        for number, run in enumerate(self._journal.manifest.tree.runs):
            verify(self._journal.run_dir, run.file)
            with self._open(number) as shard:
                listed = shard.read("piece").reshape(-1, 4)
                pieces.append(np.insert(listed, 0, number, axis=1))
                heads.append(shard.read("head").reshape(len(listed), -1))
        return np.concatenate(pieces)[np.lexsort(np.concatenate(heads).T[::-1])].astype(np.int64)

    def _merging_jobs(self, pieces: np.ndarray, start: int) -> Iterator[Job]:
        before = np.concatenate([[0], np.cumsum(_batch_bytes(pieces[:, 3], pieces[:, 4]))])
        batches = -(-before[-1] // self._room)
        room = -(-before[-1] // (batches + -batches % self._threads))
        while start < len(pieces):
            stop = min(int(np.searchsorted(before, before[start] + room)), len(pieces))
            yield partial(self._merge, pieces[start:stop], stop)
            start = stop

    def _merge(self, pieces: np.ndarray, stop: int) -> tuple[list[FileRecord], int]:
        batch = self._empty_batch(*pieces[:, 3:].sum(axis=0).tolist())
        weight = np.empty(self._widest, np.int32)
        for run in sorted(set(pieces[:, 0].tolist())):
            spans = np.sort(pieces[pieces[:, 0] == run, 1:3], axis=0)
            with self._open(run) as shard:
                for begin, end in _joined(spans.tolist()):
                    nodes = read_nodes(shard, begin, end, np.empty(self._widest, np.int32))
                    add_tree_rows(nodes, batch, weight.data)
        return [self._write(batch)], stop

    def _open(self, run: int) -> Shard:
        return Shard(self._journal.run_dir, self._journal.manifest.tree.runs[run].file, True)

    def _empty_batch(self, rows: int, cells: int) -> Batch:
        """A thread keeps its batch, since fresh memory is slow to touch."""
        kept = getattr(self._local, "batch", None)
        if kept is None or len(kept.tag) < rows or len(kept.cells) < cells + _HEAD_ITEMS:
            kept = self._local.batch = None
            kept = self._local.batch = self._new_batch(rows + rows // 8, cells + cells // 8)
        kept.update(count=0, filled=0)
        return kept

    def _new_batch(self, rows: int, cells: int) -> Batch:
        listed = self._table.conditions(self._tau, self._journal.manifest.settings.l)
        conditions = new_conditions(listed, self._table.rows)
        return Batch(
            tau=self._tau,
            conditions=conditions,
            cells=to_fill(cells + _HEAD_ITEMS, np.int32),
            tag=to_fill(rows, np.int32),
            codes=to_fill(rows * conditions.columns, np.int32),
            order=to_fill(rows, np.int64),
            shared=to_fill(rows, np.int32),
            spare=to_fill(rows, np.int64),
            key=to_fill(rows, np.int32),
            ranges=untouched(2 * rows + 3, np.int32),
            keys=untouched(len(self._items) + 2, np.int32),
            key_rows=untouched(len(self._items) + 1, np.int32),
            scratch=untouched(self._table.widest + LANES + 1, np.int32),
            places=np.empty(LANES, np.int32),
        )

    def _write(self, batch: Batch) -> FileRecord:
        """Sort a batch, and write it as a shard of the tree."""
        sort_rows(batch)
        shard, piece_cells = ShardBuilder(self._tuning.chunk_bytes), self._tuning.piece_cells
        nodes = new_nodes(piece_cells + self._widest, self._widest, batch.conditions.columns)
        types = {"item": narrowest(len(self._items)), "depth": narrowest(self._widest)}
        types["tag"] = np.dtype(np.uint32)
        row = written = 0
        while row < batch.count:
            head = np.array(batch.cells[batch.order[row] >> 32 :][: min(self._widest, _HEAD_ITEMS)])
            shard.append("head", head * np.logical_and.accumulate(head > 0), types["item"])
            next_row, cells = make_tree(batch, row, piece_cells, nodes)
            for name, dtype in types.items():
                shard.append(name, np.asarray(getattr(nodes, name))[: nodes.count], dtype)
            if nodes.columns:
                codes = np.asarray(nodes.codes)[: nodes.count * nodes.columns]
                shard.append("person", codes, np.dtype(np.uint32))
            piece = (written, written + nodes.count, next_row - row, cells)
            shard.append("piece", np.array(piece, np.uint32))
            row, written = next_row, written + nodes.count
        return shard.write(self._journal.run_dir, shard_name("tree"))


def _batch_bytes(rows: Any, cells: Any) -> Any:
    return rows * _ROW_BYTES + cells * _CELL_BYTES


def _merging_pays(pieces: np.ndarray, runs: int) -> bool:
    """The cells that a row shares with others grow as the logarithm of the rows sorted with it."""
    first_nodes, ends, rows, cells = pieces[:, 1:].sum(axis=0).tolist()
    nodes = ends - first_nodes
    shared = cells - rows - nodes
    return shared * math.log(runs) > _LEAST_GAIN * nodes * math.log(rows / runs)


def _reached(parts: list[TreePart]) -> int:
    return parts[-1].stop if parts else 0


def _joined(spans: list[list[int]]) -> Iterator[list[int]]:
    """Join the spans that follow each other, up to a block of nodes."""
    joined = spans[0]
    for begin, end in spans[1:]:
        if begin == joined[1] and end - joined[0] <= ROW_BLOCK_CELLS:
            joined[1] = end
        else:
            yield joined
            joined = [begin, end]
    yield joined
