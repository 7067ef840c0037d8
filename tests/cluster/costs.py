"""Prints the two costs that docs/cluster.md gives: `python -m tests.cluster.costs`."""

import statistics
import tempfile
import time
from pathlib import Path

import psutil

from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.mining import open_job
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.jobs import Settings
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.search.work import Assignment, PassSpec
from kyiv_ooc.system.resources import Resources
from kyiv_ooc.tuning import tuning
from tests.cluster.processes import Cluster
from tools.tables import generated

TRIPS = 300


def print_round_trip(job, scheduler):
    levels = tuple(tuple(job.journal.manifest.level(size)) for size in (1, 2))
    assignment = Assignment(PassSpec(levels, 3, 3, False), (0,), (1,), 1.0, samples=[0])
    processes = {"scheduler": psutil.Process(scheduler.pid), "coordinator": psutil.Process()}
    before = {name: sum(process.cpu_times()[:2]) for name, process in processes.items()}
    trips = []
    for _ in range(TRIPS):
        began = time.perf_counter()
        outcome = job.executor.submit(assignment).result()
        trips.append(time.perf_counter() - began - outcome.seconds)
    print(f"round trip: {statistics.median(trips) * 1000:.1f} ms")
    for name, process in processes.items():
        spent = sum(process.cpu_times()[:2]) - before[name]
        print(f"  CPU time in the {name}: {spent / TRIPS * 1000:.1f} ms")


def print_commit(journal):
    """Over a whole ledger, since the manifest grows until its tasks are moved into one."""
    last = journal.manifest.passes[-1]
    task = next(task for task in last.tasks if task.found)
    adding, writing = [], []
    for _ in range(tuning().ledger_tasks):
        began = time.perf_counter()
        journal.add(last, task)
        added = time.perf_counter()
        journal.commit()
        adding.append(added - began)
        writing.append(time.perf_counter() - added)
    print(f"commit: {statistics.median(writing) * 1000:.1f} ms")
    print(f"  and for each task in it: {statistics.median(adding) * 1000:.1f} ms")


def main(folder):
    table = generated(folder, "census", 50_000, 30)
    question = ReadOptions(), Settings(kmax=3, skip_after=3), Resources(1 << 30, None, 1)
    with Cluster(folder) as cluster:
        cluster.add_workers(2)
        run_dir, address = folder / "run", cluster.address
        with open_job(table, Request(*question), run_dir, Observer(), scheduler=address) as job:
            for _ in job.coordinator().steps():
                pass
            print_round_trip(job, cluster.scheduler)
            print_commit(job.journal)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        main(Path(scratch).absolute())
