"""A search that runs beside the test."""

from concurrent.futures import ThreadPoolExecutor

from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.mining import open_job
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.jobs import Settings
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.system.resources import Resources
from tests.cluster.processes import until
from tests.command import PATIENCE
from tests.results.runs import written

KMAX = 4
BUDGET = 3 << 30
"""Roomy, since it covers whatever earlier tests left in this process."""


class Stopped(Exception):
    pass


class Search(Observer):
    """Runs in the background, so that the test can act on the cluster meanwhile."""

    def __init__(self, table, run_dir, scheduler, **settings):
        self.notices, self.most_slots, self.job, self._stopping = [], 0, None, False
        settings = Settings(**{"kmax": KMAX, "skip_after": KMAX, **settings})
        request = Request(ReadOptions(), settings, Resources(BUDGET, None, 2))
        opening = open_job(table, request, run_dir, self, scheduler=scheduler)
        pool = ThreadPoolExecutor(1)
        self._future = pool.submit(self._run, opening)
        pool.shutdown(wait=False)

    def _run(self, opening):
        with opening as self.job:
            self.job.run()
            findings = self.job.findings()
            return written(findings, "csv"), findings.counts, findings.exposure().tobytes()

    def notice(self, text):
        self.notices.append(text)

    def check(self):
        if self._stopping:
            raise Stopped
        if self.job is not None:
            self.most_slots = max(self.most_slots, self.job.executor.slots)

    def told(self, *words):
        return [text for text in self.notices if all(word in text for word in words)]

    def reaches(self, condition):
        """Wait for a condition, unless the search ends first."""
        until(lambda: self._future.done() or condition())
        assert not self._future.done(), self.result()

    def stop(self):
        self._stopping = True

    def result(self):
        """The exported bytes, the counts by size, and each row's exposure."""
        try:
            return self._future.result(PATIENCE)
        finally:
            self.stop()
