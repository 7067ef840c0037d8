"""The executor for a cluster: the job's own thread on one side, the pool's loop on the other."""

import contextlib
import time
from concurrent.futures import Future
from typing import Any

from kyiv_ooc.cluster.connection import Connection
from kyiv_ooc.cluster.discovery import inspect
from kyiv_ooc.cluster.pool import Pool
from kyiv_ooc.errors import ResourceError
from kyiv_ooc.events import Observer
from kyiv_ooc.search.work import Assignment, Capacity, Context, Outcome
from kyiv_ooc.system.budget import SEARCH_SLACK, require_memory
from kyiv_ooc.system.memory import resident_bytes

CONTACT_SECONDS = 9.0
"""For the scheduler to answer and to have a worker, together."""


class ClusterExecutor:
    spare = 0

    def __init__(self, scheduler: Any, observer: Observer) -> None:
        deadline = time.monotonic() + CONTACT_SECONDS
        self._connection = Connection(scheduler, CONTACT_SECONDS, observer.check)
        self._pool = Pool(self._connection.client, self._connection.address, observer.notice)
        self._closed = False
        try:
            left = max(1.0, deadline - time.monotonic())
            self._connection.call(inspect(self._connection.client, self._connection.address, left))
        except BaseException:
            self.close()
            raise

    @property
    def slots(self) -> int:
        """With no worker left, one unit still waits, and so brings the news if none comes."""
        return max(1, self._pool.threads)

    def open(self, context: Context, reserved: int, observer: Observer) -> Capacity:
        needed = resident_bytes() + reserved + SEARCH_SLACK
        require_memory(context.mem_budget, needed, "coordinating this search")
        return self._connection.call(self._pool.open(context))

    def submit(self, assignment: Assignment) -> "Future[Outcome]":
        return self._connection.start(self._pool.work(assignment))

    def release(self) -> None:
        """The workers hold nothing in this process."""

    def interrupt(self) -> None:
        with contextlib.suppress(ResourceError):
            self._connection.start(self._pool.interrupt())

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._connection.close(self._pool.close())
