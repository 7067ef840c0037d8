"""Alternate the contenders in one sitting, check their counts, and print median ratios.

Absolute times drift on a shared machine, so each ratio is taken between runs of the same round.
"""

import contextlib
import enum
import importlib.util
import statistics
import sys
from collections import defaultdict
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from kyiv_ooc.system.memory import format_size, peak_resident_bytes
from tools.benchmark.cases import Case, choose_cases
from tools.benchmark.contenders import Answer, Bench, two_workers
from tools.benchmark.export_rates import print_export_rates
from tools.check_expected import read_expected
from tools.measure import Measurement, scratch_folder

RATIOS = {
    "reference": ("count", "reference"),
    "baseline": ("count", "baseline"),
    "pyfim": ("count", "pyfim"),
    "avx2": ("avx2", "reference"),
    "keep": ("keep", "count"),
    "threads": ("count", "two threads"),
    "budget": ("budget", "keep"),
    "release": ("keep", "release"),
    "release_count": ("count", "release count"),
    "cold": ("cold", "release cold"),
    "duckdb": ("keep", "duckdb"),
    "duckdb_budget": ("budget", "duckdb budget"),
    "dask": ("dask", "two threads"),
}
"""The first contender's time over the second's. `count` is ours: --count-only --threads 1."""
_ONLY_AT_TAU_1 = ("pyfim", "duckdb", "duckdb budget")

Comparison = enum.StrEnum("Comparison", [*RATIOS, "export"])  # type: ignore[misc]
Results = dict[str, list[Measurement]]


def main(
    data: Annotated[
        Path | None,
        typer.Argument(
            exists=True, file_okay=False, help="The public tables as CSV. Default: generated ones."
        ),
    ] = None,
    baseline: Annotated[
        Path | None, Option(exists=True, help="A program: FILE KMAX TAU KSTAR.")
    ] = None,
    oracle: Annotated[Path | None, Option(exists=True, help="A program: FILE KMAX TAU.")] = None,
    release: Annotated[
        Path | None, Option(exists=True, help="A checkout of another version of kyiv-ooc.")
    ] = None,
    expected: Annotated[Path | None, Option(exists=True, help="A TSV of right counts.")] = None,
    case: Annotated[list[str] | None, Option(help="A case to run. Repeatable.")] = None,
    compare: Annotated[
        list[Comparison] | None,
        Option(
            help="A ratio to take; docs/tools.md says what each is. Repeatable. Default: reference "
            "and pyfim, where they are at hand."
        ),
    ] = None,
    repeats: Annotated[int, Option(min=1)] = 3,
    budget: Annotated[str, Option(help="For the budget and export comparisons.")] = "512M",
    pyfim_seconds: Annotated[float, Option(help="How long pyfim is given.")] = 30,
    scratch: Annotated[Path | None, Option(help="Where runs are kept meanwhile.")] = None,
) -> None:
    """Time whole processes, with a warm compile cache. Exits 1 on a wrong count."""
    chosen = [str(name) for name in compare or ()] or _at_hand(baseline or oracle)
    pairs = [RATIOS[name] for name in chosen if name in RATIOS]
    contenders = list(dict.fromkeys(name for pair in pairs for name in pair))
    rows = read_expected(expected) if expected else []
    right = {(row.file, row.kmax, row.tau): row.counts for row in rows}
    ratios = defaultdict(list)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(scratch_folder(scratch)))
        programs = {
            "baseline": baseline and baseline.resolve(),
            "oracle": oracle and oracle.resolve(),
        }
        bench = Bench(folder, programs, release and release.resolve(), budget, pyfim_seconds)
        if "dask" in chosen:
            bench.scheduler = stack.enter_context(two_workers())
        for each in choose_cases(case, data, folder):
            print(f"{each.name}: {each.table.name}, kmax {each.kmax}, tau {each.tau}", flush=True)
            known = Answer(right.get((each.table.name, each.kmax, each.tau)))
            results = _run_rounds(bench, each, contenders, repeats, known)
            for pair, ratio in _print_results(results, pairs).items():
                ratios[pair].append(ratio)
            if "export" in chosen:
                print_export_rates(each, folder, budget, repeats)
    for (ours, theirs), found in ratios.items():
        print(
            f"{ours} / {theirs} over {len(found)} case(s): geometric mean "
            f"{statistics.geometric_mean(found):.2f}, from {min(found):.2f} to {max(found):.2f}"
        )


def _at_hand(program: Path | None) -> list[str]:
    found = {"reference": program, "pyfim": importlib.util.find_spec("fim")}
    return [name for name in found if found[name]] or ["keep", "threads"]


def _run_rounds(
    bench: Bench, case: Case, contenders: list[str], repeats: int, known: Answer
) -> Results:
    unable = () if case.tau == 1 else _ONLY_AT_TAU_1
    results: Results = {name: [] for name in contenders if name not in unable}
    answers = [known]
    for _ in range(repeats):
        for name in list(results):
            try:
                result, answer = bench.run(name, case)
            except TimeoutError:
                print(f"  {name:14} stopped after {bench.pyfim_seconds:g} s")
                del results[name]
                continue
            for other in filter(answer.contradicts, answers):
                sys.exit(f"WRONG: on {case.name}, {name} found {answer} rather than {other}.")
            answers.append(answer)
            results[name].append(result)
    return results


def _print_results(results: Results, pairs: list[tuple[str, str]]) -> dict[tuple[str, str], float]:
    for name, runs in results.items():
        times = [run.seconds for run in runs]
        peak = max(run.peak_bytes for run in runs)
        memory = ("<" if peak <= peak_resident_bytes() else "") + format_size(peak)
        print(
            f"  {name:14}{statistics.median(times):7.2f} s ({min(times):.2f} to {max(times):.2f})"
            f"{memory:>7} memory"
            f"{format_size(max(run.disk_bytes for run in runs)):>7} disk"
        )
    ratios = {}
    for pair in pairs:
        if all(name in results for name in pair):
            rounds = zip(results[pair[0]], results[pair[1]], strict=True)
            ratios[pair] = statistics.median(a.seconds / b.seconds for a, b in rounds)
            print(f"  {' / '.join(pair)} = {ratios[pair]:.2f}", flush=True)
    if speedup := ratios.get(RATIOS["threads"]):
        outside = statistics.median(map(_share_outside_workers, results["count"]))
        print(
            f"  serial share: {outside:.0%} of the one-thread run is outside the workers; "
            f"Amdahl's law gives {2 / speedup - 1:.0%}"
        )
    return ratios


def _share_outside_workers(run: Measurement) -> float:
    busy = sum(sum(level["worker_seconds"]) for level in run.summary["levels"])
    return 1 - busy / run.seconds


if __name__ == "__main__":
    typer.run(main)
