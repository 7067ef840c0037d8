"""Running work units on one thread."""

import threading
import time
from collections.abc import Callable

import numpy as np

from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.search.blockwise import cover_in_blocks, tally_entry_bytes
from kyiv_ooc.search.engine import Engine
from kyiv_ooc.search.kernels import state
from kyiv_ooc.search.rows import RowStore, list_roots, load_window, window_end
from kyiv_ooc.search.walker import Walker
from kyiv_ooc.search.work import Order, Outcome, Sweep
from kyiv_ooc.search.workspace import size_frames
from kyiv_ooc.store.manifest import Position, Unit

_MOST_NODES = 1 << 30
"""Offsets inside a shard have 32 bits."""


class _Abandoned(Exception):
    """The unit was interrupted at a point where it has nothing to keep."""


class _TooManyRows(Exception):
    """The next root is better counted block by block."""


class Worker:
    def __init__(self, engine: Engine, name: str, interrupted: threading.Event) -> None:
        self._engine, self._name, self._interrupted = engine, name, interrupted
        self._shape = engine.shape
        self._walker: Walker | None = None
        self._rows = self._no_roots()

    def run(self, order: Order, computed: Callable[[], None]) -> Outcome:
        """After `computed` is called only files are written, and the worker may take a new unit."""
        try:
            return self._run(order, computed)
        except BaseException as failure:
            self.release()  # the buffers may hold part of this unit
            if not isinstance(failure, _Abandoned):
                raise
        return Outcome(Unit(order.start, order.start, ()), 0, 0, self._name, 0, 0, 0, 0, ())

    def release(self) -> None:
        """Let go of the last pass's buffers and pages."""
        self._walker = None

    def _run(self, order: Order, computed: Callable[[], None]) -> Outcome:
        began, engine = time.perf_counter(), self._engine
        walker = self._walker_for(order.sweep)
        walker.begin_unit(order.start, trial=bool(order.samples))
        recorder, meter = walker.recorder, walker.meter
        meter.setup_seconds = time.perf_counter() - began
        if order.samples:
            reached, (leaves, cut) = order.stop, self._try_samples(walker, order)
        else:
            reached = self._cover(walker, order)
            leaves, cut = _leaves_between(order.start, reached), 0.0
        recorder.drain()
        unit = Unit(order.start, reached, recorder.counters())
        shares = tuple(work / max(1, meter.work) for work in recorder.proof_work())
        if order.samples:
            sizes = recorder.found.written_size(), recorder.level.written_size()
            seconds = time.perf_counter() - began
            setup = seconds - meter.kernel_seconds  # in stretches so short, the rest is noise
        else:
            recorder.finish(unit, engine.member_columns, len(engine.table.columns))
            seconds, setup = time.perf_counter() - began, meter.setup_seconds
            computed()
            unit = recorder.write(engine.context.run_dir, unit)
            sizes = unit.found.size if unit.found else 0, unit.level.file.size if unit.level else 0
        entries = recorder.entries
        return Outcome(unit, seconds, setup, self._name, leaves, *sizes, entries, shares, cut)

    def _check(self) -> None:
        if self._interrupted.is_set():
            raise _Abandoned

    def _walker_for(self, sweep: Sweep) -> Walker:
        engine = self._engine
        self._check()
        if self._walker is None or self._walker.sweep != sweep:
            self.release()
            walker = Walker(engine, sweep)
            if engine.store:
                size_frames(walker.search, self._shape.rows, engine.plan.frame_bytes)
                if sweep.skips and not self._rows.whole_words:
                    engine.store.build_whole_frame(self._check)
                    self._rows = engine.store.view()
            self._use_rows(walker, self._rows)
            self._walker = walker
        return self._walker

    def _try_samples(self, walker: Walker, order: Order) -> tuple[float, float]:
        """Run scattered stretches until the time is up.

        Returns how many leaves that covered, and the seconds spent on stretches left unfinished.
        """
        leaves, cut_seconds, deadline = 0.0, 0.0, time.perf_counter() + order.seconds
        for done, shift in enumerate(order.samples):
            left = max(0, deadline - time.perf_counter())
            if leaves and (not left or self._is_full(walker, order)):
                break
            start, stop = (order.start[0] + shift,), (order.stop[0] + shift,)
            seconds = left * min(1, 8 / (len(order.samples) - done))
            walker.recorder.jump_to(start[0])
            before = walker.meter.kernel_seconds
            reached = self._cover(walker, order._replace(start=start, stop=stop, seconds=seconds))
            leaves += _leaves_between(start, reached)
            if reached < stop:
                cut_seconds += walker.meter.kernel_seconds - before
        return leaves, cut_seconds

    def _is_full(self, walker: Walker, order: Order) -> bool:
        most_bytes = min(order.most_bytes, self._engine.plan.shard_bytes)
        return walker.recorder.nbytes > most_bytes or walker.recorder.nodes > _MOST_NODES

    def _cover(self, walker: Walker, order: Order) -> Position:
        began, setup_before = time.perf_counter(), walker.meter.setup_seconds

        def enough() -> bool:
            setup = walker.meter.setup_seconds - setup_before
            overdue = time.perf_counter() - began - setup > max(order.seconds, 2 * setup)
            return overdue or self._interrupted.is_set() or self._is_full(walker, order)

        start, stop = order.start, order.stop
        try:
            return walker.walk(start, stop, state.DIRECT, enough, lambda: self._bring_rows(walker))
        except _TooManyRows:
            pass
        reached = cover_in_blocks(
            self._engine,
            walker,
            start,
            stop,
            order.seconds,
            self._check,
            lambda: self._is_full(walker, order),
        )
        self._use_rows(walker, self._no_roots())
        return reached

    def _no_roots(self) -> state.Rows:
        return (self._engine.store or RowStore(self._shape, 0, 0)).view()

    def _use_rows(self, walker: Walker, rows: state.Rows) -> None:
        self._rows = walker.search.rows = rows
        if rows.partial:
            roots = slice(rows.first_root, rows.end_root)
            frame_bytes = int(self._shape.root_frame_bytes()[roots].max(initial=0))
            most_rows = int(self._shape.items.support[roots].max(initial=0))
            size_frames(walker.search, most_rows, 2 * frame_bytes)

    def _bring_rows(self, walker: Walker) -> None:
        """Make the rows at hand cover the root that the walk has come to, and the next ones."""
        engine, shape, stack = self._engine, self._shape, walker.search.stack
        root, support = stack.path[0], shape.items.support
        if engine.store:
            end = window_end(support, root, engine.plan.holders)
            list_roots(self._rows, root, support[root:end], self._check)
            return
        self._use_rows(walker, self._no_roots())
        room = engine.plan.row_bytes
        end = window_end(support, root, room // 2 // (shape.bytes_per_row + 4))
        too_large = np.flatnonzero(shape.root_frame_bytes()[root:end] > room // 4)
        end = root + int(too_large[0]) if len(too_large) else end
        # Either way costs a scan each time the memory is full, so take the one that needs less.
        entries = (stack.root_leaves_to - stack.root_leaves_from) * (root // LANES + 1)
        window_bytes = support[root] * shape.bytes_per_row
        if end == root or 4 * entries * tally_entry_bytes(shape.tau) < window_bytes:
            raise _TooManyRows
        self._use_rows(walker, load_window(shape, engine.scanner, root, end, self._check))


def _leaves_between(start: Position, stop: Position) -> float:
    return stop[0] - start[0] + (len(stop) > 1) / 2
