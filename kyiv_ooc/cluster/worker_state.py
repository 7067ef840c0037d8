"""A run's state in one worker process: the same pool of threads that a local run has.

The state lives for as long as Dask keeps the task that opened it, its *lease*. Dask forgets that
task when the coordinator lets go of it or dies, so nothing is left behind either way.
"""

import contextlib
import dataclasses
import threading
import time
from typing import NamedTuple

import dask.config
from dask.typing import Key
from distributed import get_worker
from distributed.core import Status

from kyiv_ooc.errors import ResourceError
from kyiv_ooc.events import Observer
from kyiv_ooc.search.threads import ThreadExecutor
from kyiv_ooc.search.work import Assignment, Capacity, Context, Levels, Outcome
from kyiv_ooc.system.budget import require_memory
from kyiv_ooc.system.memory import format_size, release_memory
from kyiv_ooc.system.resources import resolve_resources

_WATCH_SECONDS = 0.1

_states: dict[str, "WorkerState"] = {}
"""By run."""
_opening = threading.Lock()


class Readiness(NamedTuple):
    threads: int
    capacity: Capacity
    notices: list[str]


class _Dismissed(Exception):
    """The lease ended while the state was being set up."""


class WorkerState(Observer):
    def __init__(self, run: str, context: Context) -> None:
        self._run, self._context, self._worker = run, context, get_worker()
        self._lease = self._worker.get_current_task()
        self._executor = ThreadExecutor(self._worker.state.nthreads)
        self._notices: list[str] = []
        self._levels: Levels = ()
        self._edition = 0
        self._open = False
        self._lock = threading.Lock()
        self.watcher = threading.Thread(target=self._watch, name="kyiv-ooc lease", daemon=True)

    @property
    def leased(self) -> bool:
        return self._wanted(self._lease)

    def notice(self, text: str) -> None:
        self._notices.append(text)

    def check(self) -> None:
        if not self.leased:
            raise _Dismissed

    def open(self, least_budget: int) -> Readiness:
        budget = resolve_resources(self._context.mem_budget, None, 1, self).mem_budget
        limit = self._worker.memory_manager.memory_limit
        allowed = min(budget, int(limit * _untroubled_share())) if limit else budget
        cap = f"Dask's --memory-limit of {format_size(limit or 0)} leaves {format_size(allowed)}"
        if allowed < budget:
            self.notice(f"{cap} of the memory budget.")
        try:
            require_memory(allowed, least_budget, "kyiv-ooc to start")
            context = dataclasses.replace(self._context, mem_budget=allowed)
            self.capacity = self._executor.open(context, 0, self)
        except BaseException as error:
            self._executor.close()
            if isinstance(error, ResourceError) and allowed < budget:
                raise ResourceError(f"{cap}, so raise that limit. {error}") from None
            raise
        self._open = True
        _states[self._run] = self
        self.watcher.start()
        return Readiness(self._executor.slots, self.capacity, self._notices)

    def work(self, assignment: Assignment, edition: int) -> Outcome | None:
        """An assignment without its levels uses those last sent, if the edition agrees."""
        with self._lock:
            if assignment.spec.levels and edition > self._edition:
                self._levels, self._edition = assignment.spec.levels, edition
            if not self._open or edition != self._edition:
                return None
            running = self._executor.submit(with_levels(assignment, self._levels))
        outcome = running.result()
        if self._wanted(self._worker.get_current_task()):
            return outcome
        for file in outcome.unit.files():  # nobody is waiting to commit them
            with contextlib.suppress(OSError):
                (self._context.run_dir / file.name).unlink()
        return None

    def _wanted(self, key: Key) -> bool:
        task = self._worker.state.tasks.get(key)
        return (
            task is not None
            and task.state not in ("cancelled", "released", "forgotten")
            and self._worker.status not in (Status.closing, Status.closed)
        )

    def _watch(self) -> None:
        while self.leased:
            time.sleep(_WATCH_SECONDS)
        with self._lock:
            self._open = False
        try:
            self._executor.close()  # running units end at once, and hand in what they have
            release_memory()
        finally:
            del _states[self._run]


def open_state(run: str, context: Context, least_budget: int) -> Readiness | None:
    with _opening:
        for state in list(_states.values()):
            if not state.leased:  # its memory would count against this run's budget
                state.watcher.join()
        if run in _states:
            notice = "It shares a process, and so the budget, with another worker, and stays idle."
            return Readiness(0, _states[run].capacity, [notice])
        with contextlib.suppress(_Dismissed):
            return WorkerState(run, context).open(least_budget)
    return None


def run_unit(run: str, assignment: Assignment, edition: int) -> Outcome | None:
    """None, here and above, says that the worker has to be set up afresh."""
    state = _states.get(run)
    return state.work(assignment, edition) if state else None


def with_levels(assignment: Assignment, levels: Levels) -> Assignment:
    return assignment._replace(spec=dataclasses.replace(assignment.spec, levels=levels))


def _untroubled_share() -> float:
    """How much of its memory limit a worker can use before Dask steps in."""
    steps = ("spill", "pause", "terminate")
    return min(dask.config.get(f"distributed.worker.memory.{step}") or 1.0 for step in steps)
