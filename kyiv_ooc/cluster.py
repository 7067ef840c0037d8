"""Running the search's tasks on a Dask cluster.

The coordinator has each Dask worker open the same pool of threads that a local run has. It then
submits each task to a worker with an idle thread, and again to another if that worker is lost. A
task writes files with new names and only the coordinator commits them, so a task that runs twice
is counted once.

Any call to Dask may block for as long as the network likes. So each is made on a thread of its
own, and the job's thread waits for it in short steps, between which it can be interrupted.
"""

import contextlib
import logging
import os
import pkgutil
import queue
import secrets
import tempfile
import threading
import time
import traceback
import warnings
import weakref
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

from kyiv_ooc import __version__
from kyiv_ooc.errors import InputError, KyivError, ResourceError
from kyiv_ooc.events import Observer
from kyiv_ooc.search.work import Assignment, Capacity, Context, Executor, Levels, Outcome
from kyiv_ooc.system.budget import LEAST_BUDGET, SEARCH_SLACK, require_memory
from kyiv_ooc.system.memory import format_size, release_memory, resident_bytes
from kyiv_ooc.system.resources import resolve_resources
from kyiv_ooc.system.shell import import_extra
from kyiv_ooc.wording import counted

distributed = import_extra("distributed", "dask", "--scheduler")
dask_config = import_extra("dask.config", "dask", "--scheduler")

Result = TypeVar("Result")

CONTACT_SECONDS = 9.0
"""For the scheduler to answer and to have a worker, together."""
RECOVERY_SECONDS = 20.0
"""How long a search outlasts a silent scheduler, or the loss of its last worker."""
MOST_LOSSES = 4
"""A task, or a set-up, that has gone down with this many workers is taken to be the cause."""
POLL_SECONDS = 0.25
_STRAGGLER_SECONDS = 5.0
"""How long the start waits for slow workers. They join later if they can."""

# The standard library alone can answer this, for a process that may have no kyiv-ooc at all.
_VERSION_QUESTION = pkgutil.resolve_name, "kyiv_ooc:__version__"
_THREAD_NAME = "kyiv-ooc cluster"
_KEPT = "Finished work is kept: run the same command again, with or without --scheduler."


class _Lost(Exception):
    """The worker is gone, or has closed its threads for this run."""


@dataclass(eq=False)
class _Worker:
    """A Dask worker as the coordinator knows it."""

    address: str
    gone: Future[None] = field(default_factory=Future)
    """Once this is done, no reply of the worker is heard."""
    lease: Any = None
    """The Dask future of its set-up. The worker keeps its threads for as long as this is held."""
    threads: int = 0
    levels: tuple[Levels, Any] = ((), None)
    """The stored levels that it was last sent, and the Dask future that holds them there."""


class ClusterExecutor:
    spare = 0

    def __init__(self, scheduler: Any, observer: Observer) -> None:
        """`scheduler` is an address, or a `distributed.Client`, which is left open.

        A cluster without workers or with another version is refused here, before any input is read.
        """
        self._observer, self._run, self._lock = observer, secrets.token_hex(16), threading.RLock()
        self._workers: dict[str, _Worker] = {}
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()  # once for each idle thread
        self._capacities: list[Capacity] = []
        self._capacity: Capacity | None = None
        self._failure: Exception | None = None
        self._failed_starts = 0
        self._told: set[str] = set()
        self._owns_client, self._address = isinstance(scheduler, str), _address_of(scheduler)
        self._client: Any = None if self._owns_client else scheduler
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self.close)
            self._inspect(time.monotonic() + CONTACT_SECONDS)
            on_failure.pop_all()

    @property
    def slots(self) -> int:
        """With no worker left, one task still waits, and so brings the news if none comes."""
        return max(1, sum(worker.threads for worker in self._ready()))

    def open(self, context: Context, reserved: int, observer: Observer) -> Capacity:
        """Set up the workers that are there. If one of them is unfit, nothing starts."""
        needed = resident_bytes() + reserved + SEARCH_SLACK
        require_memory(context.mem_budget, needed, "coordinating this search")
        observer.stage("waiting for the workers to compile and to load the table")
        self._context, deadline = context, float("inf")
        _in_background(self._watch)
        while len(self._capacities) < max(1, len(self._workers)) and time.monotonic() < deadline:
            observer.check()
            time.sleep(0.01)
            if self._failure:
                raise self._failure
            if self._capacities:
                deadline = min(deadline, time.monotonic() + _STRAGGLER_SECONDS)
        with self._lock:
            whole, cache_bytes, memory_bytes, can_skip = zip(*self._capacities, strict=True)
            self._capacity = Capacity(
                all(whole), min(cache_bytes), max(memory_bytes), all(can_skip)
            )
        workers, threads = counted(len(self._ready()), "worker"), counted(self.slots, "thread")
        observer.notice(f"Searching on {workers} with {threads} in all.")
        return self._capacity

    def submit(self, assignment: Assignment) -> Future[Outcome]:
        return _in_background(self._run_task, assignment)

    def release(self) -> None:
        """The workers hold nothing in this process."""

    def interrupt(self) -> None:
        """Without its lease, a worker ends its running tasks early and replies with them."""
        self._failure = self._failure or ResourceError(f"The search was stopped. {_KEPT}")
        for worker in list(self._workers.values()):
            if worker.lease is not None:
                worker.lease.release()

    def close(self) -> None:
        self._fail(ResourceError(f"The search was stopped. {_KEPT}"))
        if self._owns_client and self._client is not None:
            # A scheduler that misses the goodbye tidies up by itself.
            wait([_in_background(self._client.close)], POLL_SECONDS)

    # Finding the scheduler, and its workers as they come and go.

    def _inspect(self, deadline: float) -> None:
        def answer(function: Callable[..., Result], *arguments: Any) -> Result:
            call = _in_background(function, *arguments)
            return _within(max(1.0, deadline - time.monotonic()), call, self._observer.check)

        scheduler = f"The Dask scheduler at {self._address}"
        try:
            if self._owns_client:
                self._client = answer(_new_client, self._address)
            try:  # the scheduler needs kyiv-ooc too, because it unpickles the tasks
                version = answer(self._client.run_on_scheduler, *_VERSION_QUESTION)
            except (ImportError, AttributeError):
                version = None
            _require_version(scheduler, version)
            while not (addresses := answer(self._running_workers)):
                if time.monotonic() > deadline:
                    raise ResourceError(
                        f"{scheduler} has no workers. Start some with `dask worker "
                        f"{self._address}`, or wait for yours to start, and run the command again."
                    )
                time.sleep(POLL_SECONDS)
        except OSError:
            raise ResourceError(
                f"{scheduler} does not answer. Check the address, and that `dask scheduler` is "
                "running there."
            ) from None
        with contextlib.suppress(TimeoutError, _Lost):  # every worker is asked again later
            for check in [_in_background(self._check_version, _Worker(at)) for at in addresses]:
                _within(_STRAGGLER_SECONDS, check, self._observer.check)

    def _running_workers(self) -> dict[str, dict[str, Any]]:
        """What Dask says of each worker, by address, leaving out the paused and the retiring."""
        workers = self._client.scheduler_info(n_workers=-1).get("workers", {})
        self._require_connection()
        return {address: it for address, it in workers.items() if it["status"] == "running"}

    def _require_connection(self) -> None:
        if self._client.status != "running":
            raise ConnectionError

    def _watch(self) -> None:
        without_workers = 0.0  # counted and not timed, since this process may be suspended
        try:
            while self._failure is None:
                asking = _in_background(self._running_workers)
                self._update_workers(_within(RECOVERY_SECONDS, asking, self._require_connection))
                time.sleep(POLL_SECONDS)
                has_workers = any(worker.lease for worker in list(self._workers.values()))
                without_workers = 0.0 if has_workers else without_workers + POLL_SECONDS
                if without_workers >= RECOVERY_SECONDS:
                    raise ResourceError(
                        f"The Dask scheduler at {self._address} has had no workers that can run "
                        f"the search for {RECOVERY_SECONDS:.0f} seconds. {_KEPT}"
                    )
        except ResourceError as error:
            self._fail(error)
        except Exception:  # Dask has many kinds of error for a client that has lost its scheduler
            self._fail(ResourceError(f"Lost the Dask scheduler at {self._address}. {_KEPT}"))

    def _update_workers(self, running: dict[str, dict[str, Any]]) -> None:
        with self._lock:
            for address in self._workers.keys() - running.keys():
                self._drop(self._workers[address])
            if self._failed_starts >= MOST_LOSSES * max(1, len(running)):
                raise _workers_die("being set up")
            for address in () if self._failure else running.keys() - self._workers.keys():
                worker = self._workers[address] = _Worker(address)
                _in_background(self._admit, worker, running[address])

    def _admit(self, worker: _Worker, described: dict[str, Any]) -> None:
        """Check a worker and set it up. An unfit one stays listed, so as not to be tried again."""
        try:
            self._check_version(worker)
            self._check_directory(worker)
            limits = described["nthreads"], described["memory_limit"]
            set_up = partial(_set_up, (self._run, worker.address), self._context, *limits)
            with self._lock:
                lease = worker.lease = self._submit(worker, set_up)
            self._mark_ready(worker, _reply(worker, lease))
        except _Lost:
            self._drop(worker)
        except Exception as error:
            if self._capacity and isinstance(error, ResourceError):
                self._observer.notice(f"{error} The search goes on without it.")
            else:
                self._fail(error)
        if not worker.threads:
            self._dismiss(worker)

    def _check_version(self, worker: _Worker) -> None:
        _require_version(f"Worker {worker.address}", self._ask(worker, *_VERSION_QUESTION))

    def _check_directory(self, worker: _Worker) -> None:
        """The worker must see a new file that only our user can. A copy of the run would not do."""
        with tempfile.NamedTemporaryFile(dir=self._context.run_dir, prefix="mark-") as mark:
            if not self._ask(worker, os.access, mark.name, os.R_OK | os.W_OK):
                raise ResourceError(
                    f"Worker {worker.address} cannot see the run directory "
                    f"{self._context.run_dir}. Every worker must run as the same user as this "
                    "command, and see it at the same path: put --run-dir on a shared file system."
                )

    def _ask(self, worker: _Worker, function: Callable[..., Any], *arguments: Any) -> Any:
        """The result or error of a call that bypasses the worker's tasks, so a busy one replies."""
        run = partial(self._client.run, workers=[worker.address], on_error="return")
        answer = _unless_gone(worker, run, function, *arguments)[worker.address]
        if isinstance(answer, OSError):
            raise _Lost
        return answer

    def _mark_ready(self, worker: _Worker, lease: "_Lease") -> None:
        with self._lock:
            ours, its = self._capacity or lease.capacity, lease.capacity
            if ours.holds_all_rows > its.holds_all_rows or ours.can_skip > its.can_skip:
                raise ResourceError(
                    f"Worker {worker.address} has too little memory to hold the table, as the "
                    "other workers do."
                )
            for text in lease.notices:
                if text not in self._told:  # workers that are alike would all say the same
                    self._observer.notice(f"Worker {worker.address}: {text}")
            self._told.update(lease.notices)
            worker.threads, self._failed_starts = lease.threads, 0
            self._capacities.append(lease.capacity)
            for _ in range(lease.threads):
                self._idle.put(worker)

    def _ready(self) -> list[_Worker]:
        return [worker for worker in list(self._workers.values()) if worker.threads]

    def _drop(self, worker: _Worker) -> None:
        """If Dask still lists the worker at the next poll, it starts again as a newcomer."""
        with self._lock:
            if self._workers.get(worker.address) is worker:
                del self._workers[worker.address]
                if worker.lease and not worker.threads and not self._ready():
                    self._failed_starts += 1
                if worker.threads and self._failure is None and self._client.status == "running":
                    self._observer.notice(f"Lost worker {worker.address}. Its tasks run again.")
            self._dismiss(worker)

    def _dismiss(self, worker: _Worker) -> None:
        with self._lock:
            for future in filter(None, (worker.lease, worker.levels[1])):
                future.release()
            worker.lease = None
            if not worker.gone.done():
                worker.gone.set_result(None)

    def _fail(self, reason: Exception) -> None:
        with self._lock:
            self._failure = self._failure or reason
            for worker in list(self._workers.values()):
                self._drop(worker)

    # Running tasks.

    def _run_task(self, assignment: Assignment) -> Outcome:
        """Run a task, again if its worker is lost. Only one attempt's outcome is ever heard."""
        for _ in range(MOST_LOSSES):
            worker = self._idle_worker()
            try:
                outcome = self._attempt(worker, assignment)
            except _Lost:
                self._drop(worker)
            else:
                self._idle.put(worker)
                return outcome
        raise self._failure or _workers_die("running the same task")

    def _idle_worker(self) -> _Worker:
        while self._failure is None:
            with contextlib.suppress(queue.Empty):
                worker = self._idle.get(timeout=POLL_SECONDS)
                if not worker.gone.done() and self._failure is None:
                    return worker
        raise self._failure

    def _attempt(self, worker: _Worker, assignment: Assignment) -> Outcome:
        levels = assignment.spec.levels
        work = partial(_work, (self._run, worker.address), _with_levels(assignment, ()))
        with self._lock:  # a level can have thousands of parts, so each worker is sent them once
            if worker.levels[0] != levels:
                worker.levels = levels, self._submit(worker, partial(tuple, levels))
            task = self._submit(worker, work, worker.levels[1])
        try:
            outcome: Outcome = _reply(worker, task)
        finally:
            task.release()
        return outcome._replace(worker=f"{worker.address} {outcome.worker}")

    def _submit(self, worker: _Worker, function: Callable[..., Any], *futures: Any) -> Any:
        if worker.gone.done() or self._client.status != "running":
            raise _Lost
        key = f"kyiv_ooc-{secrets.token_hex(16)}"
        return self._client.submit(_serve, function, *futures, key=key, workers=[worker.address])


def _in_background(function: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """Unlike a thread pool, this does not keep the process from ending while a call hangs."""
    future: Future[Result] = Future()

    def call() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    future.set_running_or_notify_cancel()
    threading.Thread(target=call, name=_THREAD_NAME, daemon=True).start()
    return future


def _within(seconds: float, call: Future[Result], check: Callable[[], None]) -> Result:
    """The time is counted in steps, which leaves out any for which this process was suspended."""
    for _ in range(round(seconds / POLL_SECONDS)):
        check()
        if wait([call], POLL_SECONDS).done:
            return call.result()
    raise TimeoutError


def _unless_gone(worker: _Worker, function: Callable[..., Any], *arguments: Any) -> Any:
    """Our functions raise nothing, so any error is Dask's word for a broken connection."""
    call = _in_background(function, *arguments)
    wait([call, worker.gone], return_when=FIRST_COMPLETED)
    if worker.gone.done() or call.exception():
        raise _Lost
    return call.result()


def _reply(worker: _Worker, task: Any) -> Any:
    reply = _unless_gone(worker, task.result)
    if reply is None:
        raise _Lost
    if isinstance(reply, ResourceError):
        raise ResourceError(f"Worker {worker.address} failed. {reply}")
    if isinstance(reply, KyivError):
        raise reply
    return reply


def _address_of(scheduler: Any) -> str:
    if isinstance(scheduler, str):
        if scheduler.startswith("inproc://"):  # a cluster in this process, which has no port
            return scheduler
        with contextlib.suppress(ValueError):
            host, port = distributed.comm.get_address_host_port(scheduler)
            if host and 0 < port < 1 << 16:
                return scheduler
    if not isinstance(scheduler, distributed.Client):
        raise InputError(
            "--scheduler takes the address that `dask scheduler` prints, such as tcp://HOST:8786, "
            f"or in Python a distributed.Client, not {scheduler!r}."
        )
    if scheduler.status != "running":
        raise ResourceError("The Dask client is not connected. Make a new one.")
    if scheduler.asynchronous:
        raise InputError(
            "kyiv-ooc would block the event loop of an asynchronous Dask client. Give it an "
            "ordinary Client, or the scheduler's address."
        )
    return str(scheduler.scheduler.address)


def _new_client(address: str) -> Any:
    """Dask logs a traceback for each broken connection, where we give one clear error.

    Only this client's thread is silenced, since the host program may have clients of its own.
    """

    async def name_the_thread() -> None:
        threading.current_thread().name = _THREAD_NAME

    for name in logging.root.manager.loggerDict.copy():
        if name.startswith(("distributed", "tornado", "asyncio")):
            logging.getLogger(name).addFilter(_is_from_elsewhere)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
            client = distributed.Client(address, timeout=CONTACT_SECONDS + 1, set_as_default=False)
    except Exception as error:
        cause = str(error.__cause__ or error).partition("\n")[0].rstrip(".")
        raise ResourceError(
            f"Cannot connect to a Dask scheduler at {address} ({cause}). Check the address, "
            "Dask's TLS settings, and that both sides have the same version of Dask."
        ) from None
    client.sync(name_the_thread)
    return client


def _is_from_elsewhere(record: logging.LogRecord) -> bool:
    return record.threadName != _THREAD_NAME


def _require_version(who: str, answer: object) -> None:
    if answer != __version__:
        theirs = f"has kyiv-ooc {answer}" if isinstance(answer, str) else "cannot import kyiv-ooc"
        raise ResourceError(
            f"{who} {theirs}, and this is kyiv-ooc {__version__}. Install the same version there "
            "and restart it."
        )


def _workers_die(doing: str) -> ResourceError:
    return ResourceError(
        f"One worker after another was lost while {doing}. Their logs say why; if they run out of "
        f"memory, lower --mem-budget. {_KEPT}"
    )


def _with_levels(assignment: Assignment, levels: Levels) -> Assignment:
    return assignment._replace(spec=replace(assignment.spec, levels=levels))


# What runs on a worker.

_pools: dict[tuple[str, str], tuple[Executor, Capacity]] = {}
"""By run and worker's address."""
_closing: list[Future[None]] = []
_opening, _using_pools = threading.Lock(), threading.Lock()


@dataclass
class _Lease(Observer):
    """The result of a set-up. When Dask forgets it, the worker closes its pool of threads.

    That happens when the coordinator lets go of it or dies, so nothing is left behind either way.
    """

    threads: int = 0
    capacity: Capacity = field(init=False)
    notices: list[str] = field(default_factory=list)

    def notice(self, text: str) -> None:
        self.notices.append(text)


def _serve(function: Callable[..., Any], *arguments: Any) -> Any:
    """Errors are returned, since Dask would log their text, which may quote a record."""
    try:
        return function(*arguments)
    except ResourceError as error:
        cause = str(error)
    except KyivError as error:
        return error.with_traceback(None)
    except MemoryError:
        cause = "Its machine ran out of memory. Try a lower --mem-budget."
    except ImportError as error:
        cause = f"It cannot import {error.name}. Install kyiv-ooc there again."
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{os.path.basename(frame.filename)}:{frame.lineno}"
        cause = f"kyiv-ooc has a bug ({type(error).__name__} at {place}). Please report it."
        if isinstance(error, OSError) and error.strerror:
            cause = f"{error.filename or 'The system says'}: {error.strerror}."
    return ResourceError(cause)


def _set_up(key: tuple[str, str], context: Context, threads: int, limit: int | None) -> _Lease:
    """Open a pool of threads for the run, within the budget and below Dask's memory `limit`."""
    from kyiv_ooc.search.worker import ThreadExecutor

    lease, pool = _Lease(), ThreadExecutor(threads)
    allowed = budget = resolve_resources(context.mem_budget, None, 1, lease).mem_budget
    steps = [f"distributed.worker.memory.{step}" for step in ("spill", "pause", "terminate")]
    if limit:  # Dask steps in at the least of these shares of it
        allowed = min(budget, int(limit * min(dask_config.get(step) or 1.0 for step in steps)))
    cap = f"Dask's --memory-limit of {format_size(limit or 0)} leaves {format_size(allowed)}"
    if allowed < budget:
        lease.notice(f"{cap} of the memory budget.")
    with _opening:
        while _closing:  # their memory would count against this run's budget
            wait([_closing.pop()])
        for (run, address), (_, capacity) in _pools.copy().items():
            if run == key[0] and address != key[1]:
                lease.capacity = capacity
                lease.notice("It shares a process, and so the budget, with another, and is idle.")
                return lease
        try:
            require_memory(allowed, LEAST_BUDGET, "kyiv-ooc to start")
            lease.capacity = pool.open(replace(context, mem_budget=allowed), 0, lease)
        except ResourceError as error:
            advice = f"{cap}, so raise that limit. " if allowed < budget else ""
            raise ResourceError(f"{advice}{error}") from None
        lease.threads, _pools[key] = pool.slots, (pool, lease.capacity)
    ending = weakref.finalize(lease, lambda: _closing.append(_in_background(_close, key, pool)))
    ending.atexit = False
    return lease


def _work(key: tuple[str, str], assignment: Assignment, levels: Levels) -> Outcome | None:
    """None says that the worker has to be set up afresh."""
    with _using_pools:
        if key not in _pools:
            return None
        running = _pools[key][0].submit(_with_levels(assignment, levels))
    return running.result()


def _close(key: tuple[str, str], pool: Executor) -> None:
    with _using_pools:
        if key in _pools and _pools[key][0] is pool:
            del _pools[key]
    pool.close()  # running tasks end at once, and reply with what they have
    release_memory()
