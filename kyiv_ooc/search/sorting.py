"""Making the prefix tree: an external sort of the rows, which merges those that start alike.

Ranges of rows are sorted into *runs*, each a series of small trees, its *pieces*. Then the
pieces of all runs are put in the order of their first rows, and neighbours are sorted together. The
result is in nearly perfect order, and the search is exact in any order.

`system.spool.external_sort` does not serve here: rows differ in length, they shrink to a fraction
as they merge, both steps run on every thread, and a killed job must keep the finished runs.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.search.items import Items, Scanner
from kyiv_ooc.search.kernels import tree as kernels
from kyiv_ooc.search.kernels.conditions import new_conditions
from kyiv_ooc.search.prefix_tree import read_nodes
from kyiv_ooc.store.journal import Journal
from kyiv_ooc.store.manifest import reached, shard_name
from kyiv_ooc.store.shard import Shard, ShardBuilder, narrowest
from kyiv_ooc.system.files import FileRecord
from kyiv_ooc.system.memory import MEGABYTE, to_fill, untouched
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.tuning import tuning

# What a batch takes, with the compressed tree that is made of it.
_CELL_BYTES = 8
_ROW_BYTES = 36
LEAST_THREAD_BYTES = 48 * MEGABYTE
_BUFFER_BYTES = 20 * MEGABYTE

# Small batches sort faster, but with many runs the merge reads many short ranges.
USUAL_BATCH_BYTES = 160 * MEGABYTE
_LARGEST_BATCH_BYTES = 800 * MEGABYTE
_MANY_RUNS = 64
_LEAST_GAIN = 0.05
"""Runs are merged only if that is expected to save this share of the nodes."""

_HEAD_ITEMS = 24
"""Pieces are ordered by this many items of their first rows."""


class Sorter:
    def __init__(self, journal: Journal, table: EncodedTable, items: Items, memory: int) -> None:
        self._journal, self._table, self._items = journal, table, items
        self._tau = journal.manifest.settings.tau
        self._widest = min(table.widest, len(items))
        self._scanner = Scanner(table, items.first_members, np.arange(len(items)))
        self._conditions = table.conditions(self._tau, journal.manifest.settings.l)
        self._row_bytes = _ROW_BYTES + _CELL_BYTES * sum(
            bool(each.column) for each in self._conditions
        )
        self._table_bytes = self._batch_bytes(table.rows, int(items.support.sum()) + table.rows)
        least = LEAST_THREAD_BYTES + 8 * len(items)
        self._threads = max(1, min(journal.manifest.threads, memory // least))
        room = memory // self._threads - _BUFFER_BYTES - 8 * len(items)
        wanted = max(USUAL_BATCH_BYTES, self._table_bytes // _MANY_RUNS)
        self._room = min(room, wanted, _LARGEST_BATCH_BYTES, tuning().batch_bytes)

    def run(self, observer: Observer) -> None:
        """Make what the manifest lacks of the tree, and commit it batch by batch."""
        journal, tree, rows = self._journal, self._journal.manifest.tree, self._table.rows
        with Workers(self._threads, observer.check) as workers:
            ranges = self._row_ranges(reached(tree.runs))
            for done, files in zip(ranges, workers.map(self._sort, ranges), strict=True):
                journal.add_parts(tree.runs, files, done.stop)
                observer.progress(done.stop / rows / 2)
            if len(tree.runs) > 1 and _merging_pays(
                pieces := self._ordered_pieces(), len(tree.runs)
            ):
                batches = self._batches(pieces, reached(tree.parts))
                for batch, file in zip(batches, workers.map(self._merge, batches), strict=True):
                    journal.add_parts(tree.parts, [file], reached(tree.parts) + len(batch))
                    observer.progress(0.5 + reached(tree.parts) / len(pieces) / 2)
            else:
                tree.parts = tree.runs
        tree.runs, tree.complete = [], True

    def _batch_bytes(self, rows: Any, cells: Any) -> Any:
        return rows * self._row_bytes + cells * _CELL_BYTES

    def _row_ranges(self, start: int) -> list[range]:
        """The rows from `start`, in ranges that fill a batch and keep every thread busy."""
        rows = range(self._table.rows)
        runs = -(-self._table_bytes // self._room)
        if runs > 1:
            runs += -runs % self._threads
        length = -(-len(rows) // runs)
        return [rows[first : first + length] for first in rows[start::length]]

    def _sort(self, rows: range) -> list[FileRecord]:
        """Write a run, or several if the rows are much longer than the table's average."""
        most_cells = self._room // _CELL_BYTES + 2 * tuning().row_block_cells + self._table.widest
        files, batch = [], None
        for block in self._scanner.blocks(lambda: None, rows.start, rows.stop):
            if batch and self._batch_bytes(batch.count, batch.filled) > self._room:
                files.append(self._write(batch))
                batch = None
            batch = batch or self._new_batch(len(rows), most_cells)
            kernels.add_table_rows(block, batch)
        assert batch is not None
        return [*files, self._write(batch)]

    def _ordered_pieces(self) -> np.ndarray:
        """For each piece: its run, its first node, its end, and its rows and cells."""
        pieces, heads = [], []
        for number, run in enumerate(self._journal.manifest.tree.runs):
            with Shard(self._journal.run_dir, run.file) as shard:
                listed = shard.read("piece").reshape(-1, 4)
                pieces.append(np.insert(listed, 0, number, axis=1))
                heads.append(shard.read("head").reshape(len(listed), -1))
        return np.concatenate(pieces)[np.lexsort(np.concatenate(heads).T[::-1])].astype(np.int64)

    def _batches(self, pieces: np.ndarray, start: int) -> list[np.ndarray]:
        """The pieces from `start`, in groups that fill a batch and keep every thread busy."""
        ends = np.cumsum(self._batch_bytes(pieces[:, 3], pieces[:, 4]))
        count = -(-ends[-1] // self._room)
        room = -(-ends[-1] // (count + -count % self._threads))
        cuts = np.flatnonzero(np.diff((ends[start:] - 1) // room)) + 1
        return [batch for batch in np.split(pieces[start:], cuts) if len(batch)]

    def _merge(self, pieces: np.ndarray) -> FileRecord:
        batch = self._new_batch(*pieces[:, 3:].sum(axis=0).tolist())
        weight = np.empty(self._widest, np.int32)
        for run in sorted(set(pieces[:, 0].tolist())):
            spans = np.sort(pieces[pieces[:, 0] == run, 1:3], axis=0)
            file = self._journal.manifest.tree.runs[run].file
            with Shard(self._journal.run_dir, file, verified=True) as shard:
                for begin, end in _joined(spans.tolist()):
                    nodes = read_nodes(shard, begin, end, np.empty(self._widest, np.int32))
                    kernels.add_tree_rows(nodes, batch, weight.data)
        return self._write(batch)

    def _new_batch(self, rows: int, cells: int) -> kernels.Batch:
        conditions = new_conditions(self._conditions, self._table.rows)
        return kernels.Batch(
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

    def _write(self, batch: kernels.Batch) -> FileRecord:
        """Sort a batch, and write it as a shard of the tree."""
        kernels.sort_rows(batch)
        shard, piece_cells = ShardBuilder(tuning().chunk_bytes), tuning().piece_cells
        room, columns = piece_cells + self._widest, batch.conditions.columns
        arrays = {name: np.empty(room, np.int32) for name in ("item", "depth", "tag", "open")}
        nodes = kernels.Nodes(**arrays, codes=np.empty(room * columns, np.int32), columns=columns)
        types = {"item": narrowest(len(self._items)), "depth": narrowest(self._widest)}
        types["tag"] = np.dtype(np.uint32)
        row = written = 0
        while row < batch.count:
            head = np.array(batch.cells[batch.order[row] >> 32 :][: min(self._widest, _HEAD_ITEMS)])
            shard.append("head", head * np.logical_and.accumulate(head > 0), types["item"])
            next_row, cells = kernels.make_tree(batch, row, piece_cells, nodes)
            for name, dtype in types.items():
                shard.append(name, np.asarray(getattr(nodes, name))[: nodes.count], dtype)
            if nodes.columns:
                codes = np.asarray(nodes.codes)[: nodes.count * nodes.columns]
                shard.append("person", codes, np.dtype(np.uint32))
            piece = (written, written + nodes.count, next_row - row, cells)
            shard.append("piece", np.array(piece, np.uint32))
            row, written = next_row, written + nodes.count
        return shard.write(self._journal.run_dir, shard_name("tree"))


def _merging_pays(pieces: np.ndarray, runs: int) -> bool:
    """The cells that a row shares with others grow as the logarithm of the rows sorted with it."""
    first_nodes, ends, rows, cells = pieces[:, 1:].sum(axis=0).tolist()
    nodes = ends - first_nodes
    shared = cells - rows - nodes
    return shared * math.log(runs) > _LEAST_GAIN * nodes * math.log(rows / runs)


def _joined(spans: list[list[int]]) -> Iterator[list[int]]:
    """Join the spans that follow each other, up to a block of nodes."""
    joined = spans[0]
    for begin, end in spans[1:]:
        if begin == joined[1] and end - joined[0] <= tuning().piece_length:
            joined[1] = end
        else:
            yield joined
            joined = [begin, end]
    yield joined
