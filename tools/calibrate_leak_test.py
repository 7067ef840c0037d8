"""Measure how often the leak test of `compare` raises an alarm, with and without a leak.

    python -m tools.calibrate_leak_test adult.csv --rows 5000 --seeds 100

For each seed the table is split at random into REAL, CONTROL and a third part. OTHER is then made
in each of the ways that `CASES` lists: by an honest synthesiser, or from the third part with some
rows of REAL put in.
"""

import itertools
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import typer

import kyiv_ooc

Random = np.random.Generator
Change = Callable[[pd.DataFrame, pd.DataFrame, Random], pd.DataFrame]
"""Takes copies of some of REAL's rows, and REAL."""


def shuffled(real: pd.DataFrame, random: Random) -> pd.DataFrame:
    """Each column by itself, which keeps REAL's values and loses every correlation."""
    return _picked(real, [random.permutation(len(real)) for _ in real])


def copula(real: pd.DataFrame, random: Random) -> pd.DataFrame:
    """REAL's values, arranged by normal numbers that have the correlations of their ranks."""
    codes = _codes(real)
    correlations = np.corrcoef((codes + random.random(codes.shape)).argsort(1).argsort(1))
    normal = random.multivariate_normal(np.zeros(len(codes)), correlations, len(real)).T
    ranks = normal.argsort(1).argsort(1)
    return _picked(real, list(np.take_along_axis(codes.argsort(1), ranks, 1)))


def tree(real: pd.DataFrame, random: Random) -> pd.DataFrame:
    """Chow and Liu's tree: a column is shuffled among the rows that agree on its closest one.

    A column of more than 20 values is cut into 20 ranges, and a value is drawn afresh within its
    range. Otherwise the tree would learn whole rows by heart.
    """
    codes = np.stack([each * min(20, each.max() + 1) // (each.max() + 1) for each in _codes(real)])
    sources = [random.permutation(len(real)) for _ in real]
    for parent, child in _spanning_tree(codes):
        ours = np.lexsort((random.random(len(real)), codes[parent][sources[parent]]))
        sources[child][ours] = np.lexsort((random.random(len(real)), codes[parent]))
    for ranges, rows in zip(codes, sources, strict=True):
        ours = np.lexsort((random.random(len(real)), ranges[rows]))
        rows[ours] = np.lexsort((random.random(len(real)), ranges))
    return _picked(real, sources)


def _picked(real: pd.DataFrame, sources: list[np.ndarray]) -> pd.DataFrame:
    columns = zip(real, sources, strict=True)
    return pd.DataFrame({name: real[name].array.take(rows) for name, rows in columns})


def _codes(table: pd.DataFrame) -> np.ndarray:
    return np.stack([pd.factorize(table[name], sort=True)[0] + 1 for name in table])


def _spanning_tree(columns: np.ndarray) -> Iterator[tuple[int, int]]:
    def entropy(codes: np.ndarray) -> float:
        shares = np.unique(codes, return_counts=True)[1] / len(codes)
        return -float(shares @ np.log(shares))

    information = {
        (a, b): entropy(one) + entropy(other) - entropy(one << 32 | other)
        for (a, one), (b, other) in itertools.permutations(enumerate(columns), 2)
    }
    joined = {0}
    while len(joined) < len(columns):
        edges = (edge for edge in information if edge[0] in joined and edge[1] not in joined)
        parent, child = max(edges, key=information.__getitem__)
        joined.add(child)
        yield parent, child


def whole(copies: pd.DataFrame, _real: pd.DataFrame, _random: Random) -> pd.DataFrame:
    return copies


def two_cells_changed(copies: pd.DataFrame, real: pd.DataFrame, random: Random) -> pd.DataFrame:
    """A changed cell gets another row's value, and always a different one."""
    codes, sources = _codes(real), np.tile(copies.index, (real.shape[1], 1))
    for number, row in enumerate(copies.index):
        for column in random.choice(len(codes), 2, replace=False):
            sources[column, number] = random.choice(
                np.flatnonzero(codes[column] != codes[column, row])
            )
    return _picked(real, list(sources))


def noisy(copies: pd.DataFrame, real: pd.DataFrame, random: Random) -> pd.DataFrame:
    """Numbers get noise of 1% of their standard deviation, and dates move by up to 3 days."""
    copies = copies.copy()
    for name in real.select_dtypes("number"):
        copies[name] = copies[name] + random.normal(0, real[name].std() / 100, len(copies))
    for name in real.select_dtypes("datetime"):
        copies[name] += pd.to_timedelta(random.choice([-3, -2, -1, 1, 2, 3], len(copies)), "D")
    return copies


def leaked(
    share: float, change: Change, real: pd.DataFrame, honest: pd.DataFrame, random: Random
) -> pd.DataFrame:
    """The honest table, with changed copies of a share of REAL's rows in place of its first."""
    copies = change(real.sample(frac=share, random_state=random), real, random)
    return pd.concat([copies, honest[len(copies) :]], ignore_index=True)


CASES: dict[str, Callable[[pd.DataFrame, pd.DataFrame, Random], pd.DataFrame]] = {
    "fresh": lambda _real, third, _random: third,
    "shuffled": lambda real, _third, random: shuffled(real, random),
    "copula": lambda real, _third, random: copula(real, random),
    "tree": lambda real, _third, random: tree(real, random),
    "2% whole": partial(leaked, 0.02, whole),
    "5% changed": partial(leaked, 0.05, two_cells_changed),
    "2% noisy": partial(leaked, 0.02, noisy),
    "all noisy": partial(leaked, 1, noisy),
}


def read(path: Path, columns: list[str], dates: list[str]) -> pd.DataFrame:
    readers = {".dta": partial(pd.read_stata, convert_categoricals=False), ".sas7bdat": pd.read_sas}
    table = readers.get(path.suffix, pd.read_csv)(path)
    table = table.assign(**{name: pd.to_datetime(table[name]) for name in dates})
    return table[columns] if columns else table


def main(
    path: Annotated[Path, typer.Argument(help="A CSV, Stata or SAS file.")],
    columns: Annotated[str, typer.Option(help="As in a,b. Default: all.")] = "",
    dates: Annotated[str, typer.Option(help="The columns that hold dates.")] = "",
    cases: Annotated[str, typer.Option(help="Default: all.")] = ",".join(CASES),
    rows: Annotated[int | None, typer.Option(help="In each table. Default: a third.")] = None,
    seeds: int = 100,
) -> None:
    """Print, for each case, the verdicts and the median estimate of the share that leaked."""
    table = read(path, *([name for name in names.split(",") if name] for names in (columns, dates)))
    rows = rows or len(table) // 3
    for case in cases.split(","):
        found: list[dict[str, Any]] = []
        for seed in range(seeds):
            random = np.random.default_rng(seed)
            drawn = table.sample(3 * rows, random_state=random)
            real, control, third = (drawn[at::3].reset_index(drop=True) for at in range(3))
            other = CASES[case](real, third, random)
            # The test only needs some rows to be at risk, and this is the quickest such search.
            summary = kyiv_ooc.compare(
                real, other, control, kmax=1, tau=rows, threads=1, observer=kyiv_ooc.Observer()
            )
            found.append(summary["leak"])
        verdicts = [each["verdict"] for each in found]
        estimate, detectable = (
            statistics.median(each[key] for each in found) for key in ("estimate", "detectable")
        )
        print(
            f"{case}: {verdicts.count('leak')} alarms and {verdicts.count('inconclusive')} "
            f"inconclusive in {seeds} seeds, estimate {estimate:.1%}, detectable {detectable:.1%}",
            flush=True,
        )


if __name__ == "__main__":
    typer.run(main)
