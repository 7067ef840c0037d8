"""Running tasks on this machine: a pool of threads, which run the kernels without the GIL."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from kyiv_ooc.events import Observer
from kyiv_ooc.search.engine import Engine
from kyiv_ooc.search.stretches import walk_large_roots
from kyiv_ooc.search.walker import Walker
from kyiv_ooc.search.work import Assignment, Capacity, Context, Outcome, PassSpec
from kyiv_ooc.store.manifest import Position, Task

_MOST_NODES = 1 << 30
"""Offsets inside a shard have 32 bits."""


class _Abandoned(Exception):
    """The task was interrupted at a point where it has nothing to keep."""


class Worker:
    def __init__(self, engine: Engine, name: str, interrupted: threading.Event) -> None:
        self._engine, self._name, self._interrupted = engine, name, interrupted
        self._walker: Walker | None = None

    def run(self, assignment: Assignment, computed: Callable[[], None]) -> Outcome:
        """After `computed` is called only files are written, and the worker may take a new task."""
        try:
            began, walker = time.perf_counter(), self._walker_for(assignment.spec)
            try:
                outcome = (self._try if assignment.samples else self._cover)(walker, assignment)
            finally:
                walker.return_rows()
            outcome = outcome._replace(seconds=outcome.seconds or time.perf_counter() - began)
        except BaseException as failure:
            self.release()  # the buffers may hold part of this task
            if not isinstance(failure, _Abandoned):
                raise
            return Outcome(Task(assignment.start, assignment.start, ()), self._name)
        if assignment.samples:
            return outcome
        recorder = walker.recorder
        computed()
        return outcome._replace(task=recorder.write(outcome.task))

    def release(self) -> None:
        """Let go of the last pass's buffers and pages."""
        self._walker = None

    def _check(self) -> None:
        if self._interrupted.is_set():
            raise _Abandoned

    def _walker_for(self, spec: PassSpec) -> Walker:
        self._check()
        if self._walker is None or self._walker.spec != spec:
            self.release()
            self._walker = Walker(self._engine, spec, self._check)
        return self._walker

    def _cover(self, walker: Walker, assignment: Assignment) -> Outcome:
        walker.begin_task(assignment.start, trial=False)
        meter, began = walker.meter, time.perf_counter()

        def enough() -> bool:
            overdue = time.perf_counter() - began - meter.setup_seconds > assignment.seconds
            return overdue or self._must_end(walker, assignment)

        reached = walker.walk(assignment.start, assignment.stop, enough)
        if reached == assignment.start:
            reached = walk_large_roots(walker, self._engine, assignment, self._check)
        task = walker.recorder.finish(assignment.start, reached)
        leaves = _leaves_between(assignment.start, reached)
        return Outcome(task, self._name, 0, meter.setup_seconds, meter.kernel_seconds, leaves)

    def _try(self, walker: Walker, assignment: Assignment) -> Outcome:
        """Time some scattered leaves, without the conditional tables that many leaves share."""
        windows, samples = self._engine.windows, assignment.samples
        walker.begin_task(assignment.start, trial=True)
        roots = windows.around(0)
        if not windows.whole:
            roots = windows.sample([walker.root_at(leaf) for leaf in samples])
        walker.borrow_rows(roots)
        meter, recorder, leaves, cut_seconds = walker.meter, walker.recorder, 0.0, 0.0
        for done, first in enumerate(samples):
            left = assignment.seconds - meter.leaf_seconds
            if leaves and (left <= 0 or self._must_end(walker, assignment)):
                break
            before = meter.leaf_seconds
            deadline = before + left * min(1, 8 / (len(samples) - done))
            start, stop = (first,), (first + assignment.stop[0],)
            recorder.jump_to(first)
            reached = walker.walk(
                start,
                stop,
                lambda end=deadline: meter.leaf_seconds > end or self._must_end(walker, assignment),  # type: ignore[misc]
            )
            leaves += _leaves_between(start, reached)
            if reached < stop and meter.leaf_seconds > deadline:
                cut_seconds += meter.leaf_seconds - before
        recorder.drain()
        return Outcome(
            Task(assignment.start, assignment.stop, recorder.counters()),
            self._name,
            seconds=meter.leaf_seconds,
            leaves=leaves,
            found_bytes=recorder.found.written_size(),
            level_bytes=recorder.level.written_size(),
            level_entries=recorder.entries,
            proof_shares=tuple(work / max(1, meter.work) for work in recorder.proof_work()),
            cut_seconds=cut_seconds,
        )

    def _must_end(self, walker: Walker, assignment: Assignment) -> bool:
        most_bytes = min(assignment.most_bytes, self._engine.plan.shard_bytes)
        full = walker.recorder.nbytes > most_bytes or walker.recorder.nodes > _MOST_NODES
        return full or self._interrupted.is_set()


def _leaves_between(start: Position, stop: Position) -> float:
    return stop[0] - start[0] + (len(stop) > 1) / 2


class ThreadExecutor:
    spare = 1

    def __init__(self, threads: int) -> None:
        self.slots = threads
        self._interrupted = threading.Event()
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        self._engine: Engine | None = None
        self._pool: ThreadPoolExecutor | None = None
        self._spec: PassSpec | None = None

    def open(self, context: Context, reserved: int, observer: Observer) -> Capacity:
        self._engine = Engine(context, self.slots, reserved, observer.check)
        if self._engine.plan.threads < self.slots:
            observer.notice(
                f"Using {self._engine.plan.threads} of {self.slots} threads, to keep within the "
                "memory budget."
            )
            self.slots = self._engine.plan.threads
        for number in range(self.slots):
            self._idle.put(Worker(self._engine, f"thread {number + 1}", self._interrupted))
        self._pool = ThreadPoolExecutor(self.slots + self.spare, "kyiv-ooc")
        return self._engine.capacity

    def submit(self, assignment: Assignment) -> "Future[Outcome]":
        assert self._pool is not None
        if assignment.spec != self._spec:  # an idle worker would keep the last pass's pages alive
            self._spec = assignment.spec
            self._release_idle()
        return self._pool.submit(self._run, assignment)

    def _run(self, assignment: Assignment) -> Outcome:
        worker = self._idle.get()
        with contextlib.ExitStack() as borrowed:
            borrowed.callback(self._idle.put, worker)
            return worker.run(assignment, borrowed.close)

    def release(self) -> None:
        self._release_idle()
        if self._engine is not None:
            self._engine.release()

    def _release_idle(self) -> None:
        for _ in range(self._idle.qsize()):
            worker = self._idle.get()
            worker.release()
            self._idle.put(worker)

    def interrupt(self) -> None:
        self._interrupted.set()

    def close(self) -> None:
        self.interrupt()
        if self._pool is not None:
            self._pool.shutdown()
        self.release()
        self._engine, self._pool, self._idle = None, None, queue.SimpleQueue()
