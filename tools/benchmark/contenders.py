"""Each way to run a case. All give the itemsets by size, so that they check one another."""

import contextlib
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tools.benchmark.cases import Case
from tools.measure import Measurement, measure, measure_mine, trimmed

_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+bmi,+bmi2,+fma,+popcnt"}
_COUNTING = ("--count-only", "--threads", 1)


@dataclass
class Bench:
    scratch: Path
    programs: dict[str, Path | None]
    budget: str
    pyfim_seconds: float
    scheduler: str | None = None

    def run(self, contender: str, case: Case) -> tuple[Measurement, list[int]]:
        """Raises TimeoutError when the contender does not finish."""
        if contender in ("reference", "baseline", "pyfim"):
            result = self._run_other(contender, case)
            return result, trimmed(map(int, re.findall(r"size \d+: (\d+) found", result.stdout)))
        flags = {
            "count": _COUNTING,
            "avx2": _COUNTING,
            "keep": ("--threads", 1),
            "two threads": ("--count-only", "--threads", 2),
            "budget": ("--mem-budget", self.budget),
            "16G": ("--mem-budget", "16G"),
            "dask": ("--count-only", "--scheduler", self.scheduler),
        }[contender]
        env = _AVX2 if contender == "avx2" else None
        result = measure_mine(case.table, self.scratch, "--kmax", case.kmax, *flags, env=env)
        return result, result.counts

    def _run_other(self, contender: str, case: Case) -> Measurement:
        if contender == "pyfim":
            command = [sys.executable, "-m", "tools.benchmark.pyfim_counts", case.table, case.kmax]
            return measure(command, time_limit=self.pyfim_seconds)
        name, *arguments = case.reference.split() if contender == "reference" else ["baseline"]
        if self.programs[name] is None:
            sys.exit(f"The {contender} for {case.name} needs --{name}.")
        return measure([self.programs[name], case.table, case.kmax, *arguments])


@contextlib.contextmanager
def two_workers() -> Iterator[str]:
    """The address of a scheduler with two one-thread worker processes, on loopback."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, memory_limit=0
    ) as cluster:
        yield cluster.scheduler_address
