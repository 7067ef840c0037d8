"""The executor for a cluster: the job's own thread on one side, the crew's loop on the other."""

import contextlib
import time
from concurrent.futures import Future
from typing import Any

from kyiv_ooc.cluster.connection import Link
from kyiv_ooc.cluster.discovery import inspect
from kyiv_ooc.cluster.pool import Crew
from kyiv_ooc.errors import ResourceError
from kyiv_ooc.events import Observer
from kyiv_ooc.search.memory import SLACK
from kyiv_ooc.search.work import Capacity, Context, Order, Outcome
from kyiv_ooc.system.resources import require_memory, resident_bytes

CONTACT_SECONDS = 9.0
"""For the scheduler to answer and to have a worker, together."""


class ClusterExecutor:
    spare = 0

    def __init__(self, scheduler: Any, observer: Observer) -> None:
        deadline = time.monotonic() + CONTACT_SECONDS
        self._link = Link(scheduler, CONTACT_SECONDS, observer.check)
        self._crew = Crew(self._link.client, self._link.address, observer.notice)
        self._closed = False
        try:
            left = max(1.0, deadline - time.monotonic())
            self._link.call(inspect(self._link.client, self._link.address, left))
        except BaseException:
            self.close()
            raise

    @property
    def slots(self) -> int:
        """With no worker left, one unit still waits, and so brings the news if none comes."""
        return max(1, self._crew.threads)

    def open(self, context: Context, reserved: int, observer: Observer) -> Capacity:
        needed = resident_bytes() + reserved + SLACK
        require_memory(context.mem_budget, needed, "coordinating this search")
        return self._link.call(self._crew.open(context))

    def submit(self, order: Order) -> "Future[Outcome]":
        return self._link.start(self._crew.work(order))

    def interrupt(self) -> None:
        with contextlib.suppress(ResourceError):
            self._link.start(self._crew.interrupt())

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._link.close(self._crew.close())
