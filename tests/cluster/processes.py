"""A real scheduler and workers, each in a process of its own, and listening on loopback only."""

import asyncio
import json
import multiprocessing
import os
import sys
import time

from tests.command import PATIENCE

LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}

# Forking a process that has the libraries loaded saves seconds for each worker.
_STARTER = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
_STARTER.set_forkserver_preload(["distributed", "tests.cluster.inside"])


def _serve(role, home, log, options):
    import distributed

    async def serve():
        async with getattr(distributed, role)(**LOOPBACK, **options) as server:
            await server.finished()

    os.chdir(home)
    with open(log, "ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    asyncio.run(serve())


def until(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


class Cluster:
    def __init__(self, folder):
        self.folder, self.log = folder, folder / "dask.log"
        self.processes = {}
        """By address."""
        self._started = []
        self.client = None

    def __enter__(self):
        from distributed import Client

        file = self.folder / "scheduler.json"
        try:
            self.scheduler = self._start("Scheduler", self.folder, port=0, scheduler_file=file)
            until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
            self.address = json.loads(file.read_text())["address"]
            self.client = Client(self.address, set_as_default=False)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if self.client is not None:
            self.client.close()
        for process in self._started:
            process.kill()
            process.join()

    @property
    def workers(self):
        return sorted(self.client.nthreads())

    def add_workers(self, count=1, threads=1, port=0, memory_limit=0):
        """Returns their addresses once the scheduler knows them."""
        options = {"scheduler_ip": self.address, "nthreads": threads, "memory_limit": memory_limit}
        started = {}
        for _ in range(count):
            home = self.folder / f"worker-{len(self._started)}"
            home.mkdir()
            place = {"name": home.name, "local_directory": str(home), "port": int(port)}
            started[home.name] = self._start("Worker", home, **options, **place)

        def joined():
            workers = self.client.scheduler_info()["workers"]
            found = {at: started[it["name"]] for at, it in workers.items() if it["name"] in started}
            return len(found) == count and found

        self.processes |= (found := until(joined))
        return sorted(found)

    def kill(self, address):
        process = self.processes.pop(address)
        process.kill()
        process.join()

    def keep_workers(self, count):
        self.processes = {at: it for at, it in self.processes.items() if it.is_alive()}
        for address in list(self.processes)[count:]:
            self.kill(address)
        if len(self.processes) < count:
            self.add_workers(count - len(self.processes))
        until(lambda: self.workers == sorted(self.processes))

    def on(self, worker, function, *arguments):
        return self.client.run(function, *arguments, workers=[worker])[worker]

    def everywhere(self, function, *arguments):
        return list(self.client.run(function, *arguments).values())

    def _start(self, role, home, **options):
        process = _STARTER.Process(target=_serve, args=(role, home, self.log, options))
        process.start()
        self._started.append(process)
        return process
