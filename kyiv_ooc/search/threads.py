"""The executor for one machine: a pool of threads, which run kernels without the GIL."""

import contextlib
import queue
import threading
from concurrent.futures import Future, ThreadPoolExecutor

from kyiv_ooc.events import Observer
from kyiv_ooc.search.engine import Engine
from kyiv_ooc.search.work import Assignment, Capacity, Context, Outcome, PassSpec
from kyiv_ooc.search.worker import Worker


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
