"""Functions that tests run inside a worker process, to watch it or to make it misbehave."""

import contextlib
import os
import threading
import time
from unittest import mock

from distributed.core import Status

import kyiv_ooc
from kyiv_ooc import cluster
from kyiv_ooc.search.worker import ThreadExecutor, Worker
from kyiv_ooc.system.memory import peak_resident_bytes

_patches = contextlib.ExitStack()
_gate = threading.Event()
_seen = {"tasks": [], "held": [], "levels": [], "budgets": []}


def seen(what):
    return list(_seen[what])


def open_pools():
    return len(cluster._pools)


def copies_of_levels():
    """How many different stored levels the tasks had, and in how many objects they came."""
    return len(set(_seen["levels"])), len(set(map(id, _seen["levels"])))


def peak():
    return peak_resident_bytes()


def open_gate():
    _gate.set()


def restore():
    _gate.set()
    _patches.close()
    for each in _seen.values():
        each.clear()


def _wrap(owner, name, wrapper):
    original = getattr(owner, name)
    _patches.enter_context(mock.patch.object(owner, name, lambda *all: wrapper(original, *all)))


def watch():
    def run(original, self, assignment, computed):
        if not assignment.samples:
            _seen["levels"].append(assignment.spec.levels)
            _seen["tasks"].append((assignment.spec.base, assignment.start))
        return original(self, assignment, computed)

    def open_(original, self, context, *rest):
        _seen["budgets"].append(context.mem_budget)
        return original(self, context, *rest)

    _wrap(Worker, "run", run)
    _wrap(ThreadExecutor, "open", open_)


def hold(after=0):
    """Do one task of the pass over level 2, but keep back its outcome until the gate opens."""
    _gate.clear()
    done = []

    def run(original, self, assignment, computed):
        outcome = original(self, assignment, computed)
        if assignment.spec.base == 2 and not assignment.samples:
            done.append(assignment)
            if len(done) == after + 1:
                _seen["held"].append(outcome.task)
                _gate.wait()
        return outcome

    _wrap(Worker, "run", run)


def set_up_slowly(seconds):
    def open_(original, *arguments):
        time.sleep(seconds)
        return original(*arguments)

    _wrap(ThreadExecutor, "open", open_)


def pretend_little_memory():
    _wrap(ThreadExecutor, "open", lambda open_, *all: open_(*all)._replace(holds_all_rows=False))


def fail_with(error):
    def run(*_):
        raise error

    _wrap(Worker, "run", run)


def die_in_the_first_task():
    def run(original, self, assignment, computed):
        if assignment.start == (0,) and not assignment.samples:
            os._exit(1)
        return original(self, assignment, computed)

    _wrap(Worker, "run", run)


def pretend_version(version):
    _patches.enter_context(mock.patch.object(kyiv_ooc, "__version__", version))


def hide_package():
    _patches.enter_context(mock.patch.dict("sys.modules", kyiv_ooc=None))


def limit_memory(worker, limit, dask_scheduler):
    """Run on the scheduler, which is where the coordinator learns of the limit."""
    dask_scheduler.workers[worker].memory_limit = limit


def set_running(running, dask_worker):
    """What Dask's memory monitor does to a worker, which then keeps its running tasks."""
    dask_worker.status = Status.running if running else Status.paused
