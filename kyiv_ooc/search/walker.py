"""Driving the kernel through one pass, and serving what it comes back to ask for."""

import time
from collections.abc import Callable

import numpy as np

from kyiv_ooc.search.engine import Engine
from kyiv_ooc.search.kernels import state
from kyiv_ooc.search.kernels.walk import advance
from kyiv_ooc.search.recorder import Recorder
from kyiv_ooc.search.work import Sweep
from kyiv_ooc.search.workspace import begin_walk, new_search, position_of
from kyiv_ooc.store.manifest import Position

_FIRST_CALL_WORK = 1 << 20
"""Calls start short and double, so that a trial of a few milliseconds can end on time."""


class Meter:
    """Where one unit's time went."""

    def __init__(self, trial: bool) -> None:
        # A trial is too short to average out the moments when this thread was not running.
        self.clock = time.thread_time if trial else time.perf_counter
        self.setup_seconds = 0.0
        """Getting to the first node, and scans of the table: a longer unit would take no more."""
        self.kernel_seconds = 0.0
        self.work = 0


class Walker:
    """One thread's kernel state for one pass."""

    def __init__(self, engine: Engine, sweep: Sweep) -> None:
        self.sweep, self._engine = sweep, engine
        self._call_work = engine.context.tuning.call_work
        self._cache = engine.cache_for(sweep)
        self.search = new_search(engine.shape, engine.context, sweep, engine.alphabet)
        self.search.trie = self._cache.view()

    def begin_unit(self, start: Position, trial: bool) -> None:
        engine, search = self._engine, self.search
        self.meter = Meter(trial)
        chunk_bytes = engine.context.tuning.chunk_bytes
        self.recorder = Recorder(search, engine.shape, self.sweep, start, chunk_bytes)
        search.frames.words[state.WHOLE] = words = search.rows.whole_words
        if words:
            np.asarray(search.frames.marked)[: words * (self.sweep.last_size - self.sweep.base)] = 0

    def walk(
        self,
        start: Position,
        stop: Position,
        counting: int,
        enough: Callable[[], bool],
        bring_rows: Callable[[], None] | None = None,
    ) -> Position:
        """Extend the nodes from `start`, until `stop` or `enough`. Returns the position reached."""
        search, stack, meter = self.search, self.search.stack, self.meter
        begin_walk(search, start, stop, counting)
        began, arriving, misses = time.perf_counter(), True, 0
        quota = min(self._call_work, _FIRST_CALL_WORK)
        stack.update(work=0, quota=0)  # pause at the first node, to time the way there apart
        while True:
            with self._cache.reading(search.trie):
                clock = meter.clock()
                status = advance(search)
                meter.kernel_seconds += 0 if arriving else meter.clock() - clock
            if status == state.NEEDS_PAGE:
                misses += 1
                # If one node needs more pages than the cache has, evicting would never end.
                self._cache.load(search.trie.missing, misses < 4 * self._cache.capacity)
                stack.quota -= self._call_work // 64
            elif status == state.NEEDS_ROWS:
                if search.rows.partial and (stack.root_leaves_from,) > start:
                    return min(stop, (stack.root_leaves_from,))  # a scan starts a new unit
                assert bring_rows is not None
                bring_rows()
                stack.quota = 0
            elif status == state.TALLY_FULL:
                return position_of(search)
            elif arriving:
                meter.setup_seconds += time.perf_counter() - began
                arriving = False
                stack.update(work=0, quota=quota)
            else:
                meter.work += stack.work
                misses, quota = 0, min(self._call_work, 2 * quota)
                stack.update(work=0, quota=quota)
                if status == state.OUTPUT_FULL:
                    self.recorder.make_room()
                if status != state.DONE and position_of(search) > start and enough():
                    return position_of(search)
            if status == state.DONE:
                return stop
