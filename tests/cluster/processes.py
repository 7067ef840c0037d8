"""A real scheduler and workers, started as the manual says, and listening on loopback only."""

import json
import os
import subprocess
import sys
import time

from tests.command import PATIENCE, REPOSITORY

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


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
            self.scheduler = self._start(
                "scheduler", "--port", 0, "--scheduler-file", file, cwd=self.folder
            )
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
            process.wait()

    @property
    def workers(self):
        return sorted(self.client.nthreads())

    def add_workers(self, count=1, threads=1, port=0, memory_limit=0):
        """Returns their addresses once the scheduler knows them."""
        flags = "--no-nanny", "--nthreads", threads, "--worker-port", port
        flags += "--memory-limit", memory_limit
        started = {}
        for _ in range(count):
            home = self.folder / f"worker-{len(self._started)}"
            home.mkdir()
            place = "--name", home.name, "--local-directory", home
            started[home.name] = self._start("worker", self.address, *flags, *place, cwd=home)

        def joined():
            workers = self.client.scheduler_info()["workers"]
            found = {at: started[it["name"]] for at, it in workers.items() if it["name"] in started}
            return len(found) == count and found

        self.processes |= (found := until(joined))
        return sorted(found)

    def kill(self, address):
        process = self.processes.pop(address)
        process.kill()
        process.wait()

    def keep_workers(self, count):
        self.processes = {at: it for at, it in self.processes.items() if it.poll() is None}
        for address in list(self.processes)[count:]:
            self.kill(address)
        if len(self.processes) < count:
            self.add_workers(count - len(self.processes))
        until(lambda: self.workers == sorted(self.processes))

    def on(self, worker, function, *arguments):
        return self.client.run(function, *arguments, workers=[worker])[worker]

    def everywhere(self, function, *arguments):
        return list(self.client.run(function, *arguments).values())

    def _start(self, role, *arguments, cwd):
        path = os.pathsep.join(filter(None, [str(REPOSITORY), os.environ.get("PYTHONPATH")]))
        with self.log.open("ab") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", role, *LOOPBACK, *map(str, arguments)],
                cwd=cwd,
                env={**os.environ, "PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._started.append(process)
        return process
