"""The workers of a run, as they come and go. Everything here runs on the client's event loop.

Dask carries the tasks and says which workers are alive. A unit is tied to a worker with a free
thread, because only a worker that was checked and set up can run it.
"""

import asyncio
import time
import uuid
from collections.abc import Callable

from distributed import Client

from kyiv_ooc.cluster.discovery import POLL_SECONDS, worker_addresses_within
from kyiv_ooc.cluster.remote_worker import Lost, RemoteWorker
from kyiv_ooc.cluster.worker_state import Readiness
from kyiv_ooc.errors import ResourceError
from kyiv_ooc.search.work import Assignment, Capacity, Context, Levels, Outcome
from kyiv_ooc.wording import counted

RECOVERY_SECONDS = 20.0
"""How long a search outlasts a silent scheduler, or the loss of its last worker."""

_STRAGGLER_SECONDS = 5.0
"""How long the start waits for more once one worker is ready. The rest join as they can."""

_LONG_WAIT_SECONDS = 8.0
MOST_LOSSES = 4
"""A unit, or a set-up, that has gone down with this many workers is taken to be the cause."""

_KEPT = "Finished work is kept: run the same command again, with or without --scheduler."


class Pool:
    def __init__(self, client: Client, address: str, notice: Callable[[str], None]) -> None:
        self._client, self._address, self._notice = client, address, notice
        self._run = uuid.uuid4().hex
        self.threads = 0
        self._workers: dict[str, RemoteWorker] = {}
        self._admissions: dict[RemoteWorker, asyncio.Task[None]] = {}
        self._checked: set[RemoteWorker] = set()
        """Those that are ready or being set up. While there is one, the search waits."""
        self._ready: dict[RemoteWorker, Readiness] = {}
        self._free: asyncio.Queue[RemoteWorker | None] = asyncio.Queue()
        """A worker for each of its idle threads, and None once the pool has stopped."""
        self._capacity: Capacity | None = None
        self._failure: BaseException | None = None
        self._watcher: asyncio.Task[None] | None = None
        self._failed_starts = 0
        self._levels: Levels = ()
        self._edition = 0
        self._told: set[str] = set()

    async def open(self, context: Context) -> Capacity:
        """Check and set up the workers that are there. If one of them is unfit, nothing starts."""
        self._watcher = asyncio.create_task(self._watch(context))
        began = none_ready = time.monotonic()
        while not self._ready or (
            self._admissions and time.monotonic() < none_ready + _STRAGGLER_SECONDS
        ):
            await asyncio.sleep(0.01)
            if self._failure:
                raise self._failure
            if not self._ready:
                none_ready = time.monotonic()
                if self._checked and none_ready > began + _LONG_WAIT_SECONDS:
                    self._tell_once(
                        "Waiting for the workers. They compile kernels on their first run, load "
                        "the table, and finish any other tasks first."
                    )
        capacities = [readiness.capacity for readiness in self._ready.values()]
        holds_all_rows, cache_bytes, memory_bytes = zip(*capacities, strict=True)
        self._capacity = Capacity(all(holds_all_rows), min(cache_bytes), max(memory_bytes))
        self._notice(
            f"Searching on {counted(len(self._ready), 'worker')} with "
            f"{counted(self.threads, 'thread')} in all."
        )
        return self._capacity

    async def work(self, assignment: Assignment) -> Outcome:
        """Run a unit, again if its worker is lost. Only one attempt's outcome is ever heard."""
        if assignment.spec.levels != self._levels:
            self._edition += 1
        self._levels, edition = assignment.spec.levels, self._edition
        for _ in range(MOST_LOSSES):
            worker = await self._free_worker()
            try:
                outcome = await worker.work(assignment, edition)
            except Lost:
                self._drop(worker)
            else:
                self._free.put_nowait(worker)
                return outcome
        raise self._failure or _workers_die("running the same unit")

    async def interrupt(self) -> None:
        self._stop(ResourceError(f"The search was stopped. {_KEPT}"))
        for worker in self._workers.values():
            worker.end_lease()

    async def close(self) -> None:
        await self.interrupt()
        for worker in list(self._workers.values()):
            self._drop(worker)

    async def _free_worker(self) -> RemoteWorker:
        while self._failure is None:
            worker = await self._free.get()
            if worker in self._ready and self._failure is None:
                return worker
        self._free.put_nowait(None)  # wakes the next in line
        raise self._failure

    async def _watch(self, context: Context) -> None:
        try:
            without_workers = 0.0  # counted, not timed: this process may have been suspended
            while without_workers < RECOVERY_SECONDS:
                addresses = await worker_addresses_within(self._client, RECOVERY_SECONDS)
                if addresses is None:
                    raise ResourceError(f"Lost the Dask scheduler at {self._address}. {_KEPT}")
                self._update_workers(addresses, context)
                await asyncio.sleep(POLL_SECONDS)
                without_workers = 0.0 if self._checked else without_workers + POLL_SECONDS
            raise ResourceError(
                f"The Dask scheduler at {self._address} has had no workers that can run the "
                f"search for {RECOVERY_SECONDS:.0f} seconds. {_KEPT}"
            )
        except Exception as error:
            self._fail(error)

    def _update_workers(self, addresses: list[str], context: Context) -> None:
        for address in self._workers.keys() - addresses:
            self._drop(self._workers[address])
        if not self._ready and self._failed_starts >= MOST_LOSSES * max(1, len(addresses)):
            raise _workers_die("being set up")
        for address in addresses:
            if address not in self._workers:
                worker = self._workers[address] = RemoteWorker(self._client, address)
                self._admissions[worker] = asyncio.create_task(self._admit(worker, context))

    async def _admit(self, worker: RemoteWorker, context: Context) -> None:
        try:
            await worker.check_version()
            await worker.check_directory(context.run_dir)
            self._checked.add(worker)
            self._mark_ready(worker, await worker.set_up(self._run, context))
        except Lost:
            self._drop(worker)
        except Exception as error:
            self._checked.discard(worker)
            worker.dismiss()  # but it stays listed, so as not to be tried again
            if self._capacity is None or not isinstance(error, ResourceError):
                self._fail(error)
            else:
                self._notice(f"{error} The search goes on without it.")
        finally:
            self._admissions.pop(worker, None)

    def _mark_ready(self, worker: RemoteWorker, readiness: Readiness) -> None:
        if self._capacity and self._capacity.holds_all_rows > readiness.capacity.holds_all_rows:
            raise ResourceError(
                f"Worker {worker.address} has too little memory to hold the table, as the other "
                "workers do."
            )
        for text in readiness.notices:
            self._tell_once(text, f"Worker {worker.address}: ")
        if not readiness.threads:
            self._checked.discard(worker)
            return
        self._ready[worker], self._failed_starts = readiness, 0
        self.threads += readiness.threads
        for _ in range(readiness.threads):
            self._free.put_nowait(worker)

    def _drop(self, worker: RemoteWorker) -> None:
        """If the worker is still listed at the next poll, it starts again as a newcomer."""
        if self._workers.get(worker.address) is not worker:
            return
        del self._workers[worker.address]
        worker.dismiss()
        if admission := self._admissions.pop(worker, None):
            admission.cancel()
        if worker in self._ready:
            self.threads -= self._ready.pop(worker).threads
            if self._failure is None and self._client.status == "running":
                self._notice(f"Lost worker {worker.address}. Its unfinished units run again.")
        elif worker in self._checked:
            self._failed_starts += 1
        self._checked.discard(worker)

    def _fail(self, error: Exception) -> None:
        self._stop(error)
        for worker in list(self._workers.values()):
            self._drop(worker)

    def _stop(self, reason: BaseException) -> None:
        """Start nothing more."""
        self._failure = self._failure or reason
        self._free.put_nowait(None)
        for task in (self._watcher, *self._admissions.values()):
            if task is not None:
                task.cancel()

    def _tell_once(self, text: str, source: str = "") -> None:
        """Workers that are alike would all say the same."""
        if text not in self._told:
            self._told.add(text)
            self._notice(source + text)


def _workers_die(doing: str) -> ResourceError:
    return ResourceError(
        f"One worker after another was lost while {doing}. Their logs say why; if they run out of "
        f"memory, lower --mem-budget. {_KEPT}"
    )
