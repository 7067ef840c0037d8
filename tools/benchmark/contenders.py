"""Each way to run a case. All say what they found, so that they check one another."""

import contextlib
import re
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kyiv_ooc.system.memory import parse_size
from tools.benchmark.cases import Case
from tools.measure import KYIV, Measurement, measure, measure_mine, trimmed

_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+bmi,+bmi2,+fma,+popcnt"}
_COUNTING = ("--count-only", "--threads", 1)
_ROOMY = "8G"


class Answer(NamedTuple):
    """None stands for what a contender does not count."""

    itemsets_by_size: list[int] | None = None
    rows_at_risk: int | None = None

    def contradicts(self, other: "Answer") -> bool:
        return any(
            None not in pair and pair[0] != pair[1] for pair in zip(self, other, strict=True)
        )


@dataclass
class Bench:
    scratch: Path
    programs: dict[str, Path | None]
    release: Path | None
    """A checkout of another version of kyiv-ooc."""
    budget: str
    pyfim_seconds: float
    scheduler: str | None = None

    def run(self, contender: str, case: Case) -> tuple[Measurement, Answer]:
        """Raises TimeoutError when the contender does not finish."""
        if contender.startswith("duckdb"):
            memory = parse_size(_ROOMY if contender == "duckdb" else self.budget)
            script = [sys.executable, "-m", "tools.benchmark.duckdb_rows"]
            result = measure([*script, case.table, case.kmax, memory])
            return result, Answer(rows_at_risk=int(result.stdout))
        if contender in ("reference", "baseline", "pyfim"):
            result = self._run_counter(contender, case)
            counts = re.findall(r"size \d+: (\d+) found", result.stdout)
            return result, Answer(trimmed(map(int, counts)))
        result = self._run_kyiv(contender, case)
        return result, Answer(result.counts, result.summary["rows_at_risk"])

    def _run_kyiv(self, contender: str, case: Case) -> Measurement:
        env = _AVX2 if contender == "avx2" else {}
        if contender.startswith("release"):
            if self.release is None:
                sys.exit(f"The contender '{contender}' needs --release.")
            env = {"PYTHONPATH": str(self.release), "PYTHONSAFEPATH": "1"}
        if contender.endswith("cold"):
            return self._run_cold(case, env)
        keeping = ("--threads", 1, "--mem-budget", _ROOMY)
        flags = {
            "count": _COUNTING,
            "avx2": _COUNTING,
            "keep": keeping,
            "release": keeping,
            "release count": _COUNTING,
            "budget": ("--threads", 1, "--mem-budget", self.budget),
            "two threads": ("--count-only", "--threads", 2),
            "dask": ("--count-only", "--scheduler", self.scheduler),
        }[contender]
        return measure_mine(case.table, self.scratch, *case.flags, *flags, env=env)

    def _run_cold(self, case: Case, env: dict[str, str]) -> Measurement:
        with tempfile.TemporaryDirectory(dir=self.scratch) as folder:
            flags = (*case.flags, "--run-dir", Path(folder, "run.kyiv"), "--json")
            empty_cache = {"NUMBA_CACHE_DIR": str(Path(folder, "cache"))}
            return measure([*KYIV, "mine", case.table, *flags], env=env | empty_cache)

    def _run_counter(self, contender: str, case: Case) -> Measurement:
        if contender == "pyfim":
            command = [sys.executable, "-m", "tools.benchmark.pyfim_counts", case.table, case.kmax]
            return measure(command, time_limit=self.pyfim_seconds)
        name, *arguments = case.reference.split() if contender == "reference" else ["baseline"]
        if self.programs[name] is None:
            sys.exit(f"The {contender} for {case.name} needs --{name}.")
        return measure([self.programs[name], case.table, case.kmax, case.tau, *arguments])


@contextlib.contextmanager
def two_workers() -> Iterator[str]:
    """The address of a scheduler with two one-thread worker processes, on loopback."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, memory_limit=0
    ) as cluster:
        yield cluster.scheduler_address
