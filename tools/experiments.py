"""The experiments of the paper's section 5, as plots and as the JSON that they are drawn from.

Times are the search's own, on one thread and counting only; start-up and reading are left out.
"""

import functools
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from kyiv_ooc.options.jobs import ORDERS
from tools.measure import Measurement, measure_mine, scratch_folder
from tools.plots import Panel, draw
from tools.tables import generated

_FATES = {
    "pruned_by_support": "support test",
    "pruned_by_lemma": "Lemma",
    "pruned_by_corollary": "Corollary",
    "intersected": "intersected",
}
_PAPER_KMAX = {"connect": 7, "pumsb2000": 4, "poker": 7, "uscensus": 5}
_SECONDS = "search time (s)"


class Subject(NamedTuple):
    name: str
    table: Path
    kmax: int


class Laboratory:
    def __init__(self, scratch: Path, data: Path | None, full: bool) -> None:
        self._scratch = scratch
        self._full = full
        self._run = functools.cache(self._measure)  # several plots share a run
        if data:
            tables = [(name, data / f"{name}.csv", kmax) for name, kmax in _PAPER_KMAX.items()]
        else:
            tables = [
                ("census-like", generated(scratch, "census", 50_000, 30), 6),
                ("poker", generated(scratch, "poker", 200_000, 10), 7),
            ]
        self._subjects = [Subject(name, path, kmax - (not full)) for name, path, kmax in tables]
        columns, kmax = (25, 5) if full else (18, 4)
        self._random = Subject("random", generated(scratch, "uniform", 50_000, columns), kmax)

    def _measure(self, table: Path, kmax: int, *flags: object) -> Measurement:
        question = ("--kmax", kmax, "--count-only", "--threads", 1, *flags)
        run = measure_mine(table, self._scratch, *question)
        print(f"{run.seconds:6.1f} s  {table.name}", *question, flush=True)
        return run

    def _seconds(self, table: Path, kmax: int, *flags: object) -> float:
        return _total(self._run(table, kmax, *flags), ["seconds"])

    def _by_kmax(self, measure: Any) -> dict[str, dict[Any, float]]:
        return {
            name: {kmax: measure(table, kmax) for kmax in range(2, deepest + 1)}
            for name, table, deepest in self._subjects
        }

    def time(self) -> list[Panel]:
        by_tau = {
            f"{name}, kmax {kmax}": {
                tau: self._seconds(table, kmax, *(("--tau", tau) if tau > 1 else ()))
                for tau in (1, 5, 20, 100)
            }
            for name, table, kmax in self._subjects
        }
        return [
            Panel("Time against kmax", "kmax", _SECONDS, self._by_kmax(self._seconds), log="y"),
            Panel("Time against tau", "tau", _SECONDS, by_tau, log="x"),
        ]

    def scaling(self) -> list[Panel]:
        rows, columns = (1_000_000, 40) if self._full else (400_000, 24)
        quarters = (1, 2, 3, 4)

        def seconds(rows: int, columns: int) -> float:
            return self._seconds(generated(self._scratch, "uniform", rows, columns), 3)

        by_rows = {rows * part // 4000: seconds(rows * part // 4, columns) for part in quarters}
        by_columns = {columns * part // 4: seconds(rows, columns * part // 4) for part in quarters}
        tall, wide = f"random, {columns} columns, kmax 3", f"random, {rows:,} rows, kmax 3"
        return [
            Panel("Time against rows", "thousands of rows", _SECONDS, {tall: by_rows}),
            Panel("Time against columns", "columns", _SECONDS, {wide: by_columns}),
        ]

    def orders(self) -> list[Panel]:
        """Every level is stored here and in `pruning`, as in the paper."""
        panels = []
        for name, table, kmax in (self._random, self._subjects[0]):
            runs = {
                label: {
                    order: self._run(table, kmax, *_paper_way(kmax, order), *flags)
                    for order in ORDERS
                }
                for label, flags in (("Lemma and Corollary", ()), ("without", ("--no-bounds",)))
            }
            for key, unit, axis in (
                ("candidates", 1e6, "candidates (millions)"),
                ("seconds", 1, _SECONDS),
            ):
                series = {
                    label: {order: _total(run, [key]) / unit for order, run in by_order.items()}
                    for label, by_order in runs.items()
                }
                panels.append(Panel(f"{name}, kmax {kmax}", "item order", axis, series, "bars"))
        return panels

    def pruning(self) -> list[Panel]:
        runs = {
            f"{name}\nkmax {kmax}": self._run(table, kmax, *_paper_way(kmax, "ascending"))
            for name, table, kmax in (self._random, *self._subjects)
        }
        series = {
            label: {
                name: 100 * _total(run, [fate]) / max(1, _total(run, _FATES))
                for name, run in runs.items()
            }
            for fate, label in _FATES.items()
        }
        return [Panel("How candidates end", "", "share of candidates (%)", series, "stacks")]

    def memory(self) -> list[Panel]:
        peak = self._by_kmax(lambda *search: self._run(*search).peak_bytes / 2**20)
        disk = self._by_kmax(lambda *search: self._run(*search).disk_bytes / 2**20)
        return [
            Panel("Memory against kmax", "kmax", "peak memory of the process (MB)", peak),
            Panel("Disk against kmax", "kmax", "run directory (MB)", disk),
        ]

    def balance(self, threads: int) -> list[Panel]:
        series: dict[str, dict[Any, float]] = {f"thread {n + 1}": {} for n in range(threads)}
        for name, table, kmax in (self._random, *self._subjects):
            levels = self._run(table, kmax, "--threads", threads).summary["levels"]
            for place, busy in enumerate(series.values()):
                seconds = (sum(level["worker_seconds"][place : place + 1]) for level in levels)
                busy[f"{name}\nkmax {kmax}"] = sum(seconds)
        return [Panel("Balance between threads", "", "busy time (s)", series, "bars")]


def _paper_way(kmax: int, order: str) -> tuple[object, ...]:
    return ("--skip-after", kmax, "--order", order)


def _total(run: Measurement, counters: Iterable[str]) -> float:
    return sum(level[name] for level in run.summary["levels"] for name in counters)


def main(
    out: Annotated[Path, typer.Argument(help="The folder for the plots.")],
    data: Annotated[
        Path | None,
        typer.Option(exists=True, help="The public tables as CSV. Default: generated ones."),
    ] = None,
    full: Annotated[bool, typer.Option(help="The paper's sizes, for much longer.")] = False,
    only: Annotated[list[str] | None, typer.Option(help="A plot's name. Repeatable.")] = None,
    threads: Annotated[int, typer.Option(min=2, help="For the balance plot.")] = 2,
    scratch: Annotated[Path | None, typer.Option(help="Where runs are kept meanwhile.")] = None,
) -> None:
    """Draw time, scaling, orders, pruning, memory and balance, each as NAME.png and NAME.json."""
    out.mkdir(parents=True, exist_ok=True)
    with scratch_folder(scratch) as folder:
        lab = Laboratory(Path(folder), data, full)
        experiments = {
            "time": lab.time,
            "memory": lab.memory,
            "scaling": lab.scaling,
            "orders": lab.orders,
            "pruning": lab.pruning,
            "balance": lambda: lab.balance(threads),
        }
        if unknown := set(only or ()) - set(experiments):
            raise typer.BadParameter(f"no plot {min(unknown)}; there are {', '.join(experiments)}")
        figures = {name: experiments[name]() for name in only or experiments}
    for name, panels in figures.items():
        figure = json.dumps([panel._asdict() for panel in panels], indent=1)
        (out / f"{name}.json").write_text(figure + "\n")
        draw(panels, out / f"{name}.png")


if __name__ == "__main__":
    typer.run(main)
