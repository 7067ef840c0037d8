"""Running one work unit: calling the kernel, and serving what it comes back to ask for."""

import threading
import time
from collections.abc import Callable

import numpy as np

from kyiv_ooc.search import rows as row_sources
from kyiv_ooc.search.engine import Engine
from kyiv_ooc.search.kernels import state
from kyiv_ooc.search.kernels.lanes import LANES
from kyiv_ooc.search.kernels.walk import advance
from kyiv_ooc.search.memory import BLOCK_BYTES
from kyiv_ooc.search.pages import untouched
from kyiv_ooc.search.recorder import Recorder
from kyiv_ooc.search.work import Order, Outcome, Sweep
from kyiv_ooc.search.workspace import begin_walk, new_search, position_of, size_frames
from kyiv_ooc.store.manifest import Position, Unit

_MOST_NODES = 1 << 30
"""Offsets inside a shard have 32 bits."""


class _Abandoned(Exception):
    """The unit was interrupted at a point where it has nothing to keep."""


class _TooManyRows(Exception):
    """The next root is better counted block by block."""


class Worker:
    """Belongs to one thread."""

    def __init__(self, engine: Engine, name: str, interrupted: threading.Event) -> None:
        self._engine, self._name, self._interrupted = engine, name, interrupted
        self._shape, self._tuning = engine.shape, engine.context.tuning
        self._sweep: Sweep | None = None
        self._rows = self._no_rows()

    def run(self, order: Order) -> Outcome:
        began = time.perf_counter()
        self._setup_seconds, self._kernel_seconds, self._work = 0.0, 0.0, 0
        # A trial is too short to average out the moments when this thread was not running.
        self._kernel_clock = time.thread_time if order.samples else time.perf_counter
        self._most_bytes = min(order.most_bytes, self._engine.plan.shard_bytes)
        reached, leaves = order.start, 0.0
        try:
            self._prepare(order)
            if order.samples:
                leaves = self._run_trial(order)
            else:
                reached = self._cover(order.start, order.stop, order.seconds)
                leaves = _leaves_between(order.start, reached)
        except _Abandoned:
            self._sweep = None
            return Outcome(Unit(order.start, order.start, ()), 0, 0, self._name, 0, 0, 0, 0, 0)
        except BaseException:
            self._sweep = None  # the buffers may hold part of this unit
            raise
        recorder, table = self._recorder, self._engine.table
        recorder.drain()
        if order.samples:
            sizes = recorder.found.written_size(), recorder.level.written_size()
            unit = Unit(order.start, order.stop, recorder.counters())
        else:
            run_dir, member_columns = self._engine.context.run_dir, self._engine.member_columns
            unit = recorder.write(run_dir, reached, member_columns, len(table.columns))
            sizes = unit.found.size if unit.found else 0, unit.level.file.size if unit.level else 0
        proofs = self._search.output.counters[
            (order.sweep.base + 2) * state.COUNTERS + state.PROOF_WORK
        ]
        seconds, share = time.perf_counter() - began, proofs / max(1, self._work)
        if order.samples:  # in stretches this short, anything but the kernel's own time is noise
            self._setup_seconds = seconds - self._kernel_seconds
        return Outcome(
            unit, seconds, self._setup_seconds, self._name, leaves, *sizes, recorder.entries, share
        )

    def release(self) -> None:
        """Let go of the last pass's buffers and pages."""
        self._sweep = None
        for name in ("_search", "_cache", "_recorder"):
            vars(self).pop(name, None)

    def _check(self) -> None:
        if self._interrupted.is_set():
            raise _Abandoned

    def _no_rows(self) -> state.Rows:
        return (self._engine.store or row_sources.RowStore(self._shape, 0, 0)).view()

    def _prepare(self, order: Order) -> None:
        engine, sweep, began = self._engine, order.sweep, time.perf_counter()
        self._check()
        if sweep != self._sweep:
            self.release()
            if engine.store and sweep.skips and not self._rows.whole_words:
                engine.store.build_whole_frame(self._check)
                self._rows = engine.store.view()
            self._cache = engine.cache_for(sweep)
            self._search = new_search(self._shape, engine.context, sweep, engine.alphabet)
            self._search.update(trie=self._cache.view())
            if engine.store:
                size_frames(self._search, self._shape.rows, engine.plan.frame_bytes)
            self._use_rows(self._rows)
            self._sweep = sweep
        search = self._search
        self._recorder = Recorder(search, self._shape, sweep, order.start, self._tuning.chunk_bytes)
        search.frames.words[state.WHOLE] = words = self._rows.whole_words
        if words:
            np.asarray(search.frames.marked)[: words * (sweep.last_size - sweep.base)] = 0
        self._setup_seconds += time.perf_counter() - began

    def _use_rows(self, rows: state.Rows) -> None:
        self._rows = self._search.rows = rows
        if self._engine.store is None:
            frames = self._shape.root_frame_bytes()[rows.first_root : rows.end_root]
            largest = int(self._shape.items.support[rows.first_root : rows.end_root].max(initial=0))
            size_frames(self._search, largest, 2 * int(frames.max(initial=0)))

    def _run_trial(self, order: Order) -> float:
        """Time the walk on scattered stretches, leaving out what it takes to reach each."""
        leaves, began = 0.0, time.perf_counter()
        for done, shift in enumerate(order.samples):
            left = order.seconds - (time.perf_counter() - began)
            if leaves and (left <= 0 or self._recorder.nbytes > self._most_bytes):
                break
            start, stop = (order.start[0] + shift,), (order.stop[0] + shift,)
            self._recorder.jump_to(start[0])
            share = max(left, 0) * min(1, 8 / (len(order.samples) - done))
            leaves += _leaves_between(start, self._cover(start, stop, share))
        return leaves

    def _cover(self, start: Position, stop: Position, seconds: float) -> Position:
        """Extend the nodes from `start`, and return the position reached."""
        began, setup_before = time.perf_counter(), self._setup_seconds

        def enough() -> bool:
            setup = self._setup_seconds - setup_before
            return (
                time.perf_counter() - began - setup > max(seconds, 2 * setup)
                or self._interrupted.is_set()
                or self._recorder.nbytes > self._most_bytes
                or self._search.output.counters[frequent_at] > _MOST_NODES
            )

        frequent_at = (self._search.task.stored + 1) * state.COUNTERS + state.FREQUENT
        try:
            return self._walk(start, stop, state.DIRECT, enough)
        except _TooManyRows:
            return self._cover_in_blocks(start, stop, seconds)

    def _walk(
        self, start: Position, stop: Position, counting: int, enough: Callable[[], bool]
    ) -> Position:
        search, stack, began = self._search, self._search.stack, time.perf_counter()
        begin_walk(search, start, stop, counting)
        setup_before, arriving, misses = self._setup_seconds, True, 0
        stack.update(work=0, quota=0)  # pause at the first node, to time the way there apart
        while True:
            with self._cache.reading(search.trie):
                clock = self._kernel_clock()
                status = advance(search)
                self._kernel_seconds += 0 if arriving else self._kernel_clock() - clock
            if arriving and status in (state.PAUSED, state.DONE):
                arriving, self._setup_seconds = False, setup_before + time.perf_counter() - began
                stack.update(work=0, quota=min(self._tuning.call_work, 1 << 20))
            elif status in (state.PAUSED, state.OUTPUT_FULL):
                self._work += stack.work
                stack.update(work=0, quota=min(self._tuning.call_work, 2 * stack.quota))
                misses = 0
                if status == state.OUTPUT_FULL:
                    self._recorder.make_room()
                if position_of(search) > start and enough():
                    return position_of(search)
            if status == state.DONE:
                self._work += stack.work
                return stop
            if status == state.TALLY_FULL:
                return position_of(search)
            if status == state.NEEDS_PAGE:
                misses += 1
                loading = time.perf_counter()
                # If one node needs more pages than the cache has, evicting would never end.
                self._cache.load(search.trie.missing, misses < 4 * self._cache.capacity)
                self._setup_seconds += time.perf_counter() - loading
                stack.work += self._tuning.call_work // 64
            if status == state.NEEDS_ROWS:
                reached = (stack.root_leaves_from,)
                if self._engine.store is None and reached > start:
                    return min(reached, stop)
                loading = time.perf_counter()
                self._bring_rows(stack.path[0])
                self._setup_seconds += time.perf_counter() - loading

    def _bring_rows(self, root: int) -> None:
        engine, shape, support = self._engine, self._shape, self._shape.items.support
        if engine.store:
            end = row_sources.window_end(support, root, engine.plan.holders)
            row_sources.list_roots(self._rows, root, support[root:end], self._check)
            return
        self._use_rows(self._no_rows())
        room = engine.plan.row_bytes
        end = row_sources.window_end(support, root, room // 2 // (shape.bytes_per_row + 4))
        too_large = np.flatnonzero(shape.root_frame_bytes()[root:end] > room // 4)
        end = root + int(too_large[0]) if len(too_large) else end
        # Either way costs a scan each time the memory is full, so take the one that needs less.
        stack = self._search.stack
        leaves = stack.root_leaves_to - stack.root_leaves_from
        tally_bytes = leaves * (root // LANES + 1) * LANES * 4 * (1 + shape.tau)
        if end == root or tally_bytes < support[root] * shape.bytes_per_row // 4:
            raise _TooManyRows
        self._use_rows(row_sources.load_window(shape, engine.scanner, root, end, self._check))

    def _cover_in_blocks(self, start: Position, stop: Position, seconds: float) -> Position:
        """Add up the candidates' counts over blocks of rows, then walk once more to judge them."""
        search, shape, room = self._search, self._shape, self._engine.plan.row_bytes
        blocks, entry_bytes = shape.items.blocks, LANES * 4 * (1 + shape.tau)
        entries = max(blocks, min(room // 2 // entry_bytes, self._tuning.tally_entries))
        search.tally.update(
            room=entries,
            counts=untouched(entries * LANES, np.int32),
            witnesses=untouched(entries * LANES * shape.tau, np.int32),
        )
        row_bytes = shape.bytes_per_row + 4 * shape.widest + blocks * BLOCK_BYTES // 64
        most_rows = min(shape.rows, max(4, room // 2 // row_bytes))
        size_frames(search, most_rows, -(-most_rows // 64) * blocks * BLOCK_BYTES)
        first, end, began = search.stack.path[0], len(shape.items), time.perf_counter()
        try:
            scan = row_sources.in_blocks(shape, self._engine.scanner, most_rows, self._check)
            for number, store in enumerate(scan):
                row_sources.list_roots(store.rows, first, store.supports(end)[first:], self._check)
                search.rows = store.rows
                loaded = time.perf_counter()
                self._setup_seconds += loaded - began
                # The first block sets the unit's end, by how long the rest would then take.
                allowed = max(seconds * store.rows.count / shape.rows, loaded - began)
                deadline = loaded + allowed if number == 0 else np.inf

                def enough(deadline: float = deadline) -> bool:
                    self._check()
                    return time.perf_counter() > deadline

                stop = self._walk(start, stop, state.GATHER, enough)
                end, began = max(first, search.stack.path[0]) + 1, time.perf_counter()
                if not search.tally.unsettled:
                    break
            limit = self._most_bytes
            return self._walk(start, stop, state.SETTLE, lambda: self._recorder.nbytes > limit)
        finally:
            search.tally.update(counts=np.zeros(1, np.int32), witnesses=np.zeros(1, np.int32))
            self._use_rows(self._no_rows())


def _leaves_between(start: Position, stop: Position) -> float:
    return stop[0] - start[0] + (len(stop) > 1) / 2
