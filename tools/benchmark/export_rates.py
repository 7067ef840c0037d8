"""How fast `export` writes each format."""

import statistics
import tempfile
from pathlib import Path

from kyiv_ooc.system.memory import format_size
from tools.benchmark.cases import Case
from tools.measure import KYIV, measure


def print_export_rates(case: Case, scratch: Path, budget: str, repeats: int) -> None:
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        run_dir = Path(folder, "run.kyiv")
        flags = ("--kmax", case.kmax, "--run-dir", run_dir, "--mem-budget", budget, "--json")
        itemsets = measure([*KYIV, "mine", case.table, *flags]).summary["itemsets"]
        for format in ("csv", "jsonl", "parquet"):
            file = Path(folder, f"itemsets.{format}")
            command = [*KYIV, "export", run_dir, "-o", file]
            measure([*command, "--limit", 100_000])  # fills the compile cache
            runs = []
            for _ in range(repeats):
                file.unlink()
                runs.append(measure(command))
            seconds = statistics.median(run.seconds for run in runs)
            print(
                f"  export {format:8}{seconds:7.2f} s{itemsets / seconds / 1e6:7.1f} million a "
                f"second, {format_size(max(run.peak_bytes for run in runs))} memory, "
                f"{format_size(file.stat().st_size)} file",
                flush=True,
            )
            file.unlink()
