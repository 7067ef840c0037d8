"""Measure how often the leak test of `compare` raises an alarm, with and without a leak.

    python -m tools.calibrate_leak_test adult.csv --exclude c3,c5,c12 --seeds 100

For each seed the table is split at random into REAL, CONTROL and a third part. A synthesiser
makes OTHER from the third part, and some rows of REAL then replace as many of OTHER's.
"""

import itertools
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import pyarrow as pa
import typer
from pyarrow import csv

import kyiv_ooc

Random = np.random.Generator


class Leak(NamedTuple):
    share: float
    changed_cells: int


LEAKS = (Leak(0, 0), Leak(0.02, 0), Leak(0.05, 2))


def shuffled(rows: np.ndarray, random: Random) -> np.ndarray:
    """Each column by itself, which loses every correlation."""
    return random.permuted(rows, axis=0)


def tree(rows: np.ndarray, random: Random) -> np.ndarray:
    """Chow and Liu's tree: a column is shuffled among the rows that agree on its closest one."""
    made = shuffled(rows, random)
    for parent, child in _spanning_tree(rows):
        ours = np.lexsort((random.random(len(rows)), made[:, parent]))
        theirs = np.lexsort((random.random(len(rows)), rows[:, parent]))
        made[ours, child] = rows[theirs, child]
    return made


def fresh(rows: np.ndarray, _random: Random) -> np.ndarray:
    """The perfect synthesiser: other people of the same population."""
    return rows.copy()


SYNTHESISERS: dict[str, Callable[[np.ndarray, Random], np.ndarray]] = {
    "shuffled": shuffled,
    "tree": tree,
    "fresh": fresh,
}


def _spanning_tree(rows: np.ndarray) -> Iterator[tuple[int, int]]:
    def entropy(codes: np.ndarray) -> float:
        shares = np.unique(codes, return_counts=True)[1] / len(codes)
        return -float(shares @ np.log(shares))

    columns = rows.T.astype(np.int64)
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


def leaked(other: np.ndarray, real: np.ndarray, leak: Leak, random: Random) -> np.ndarray:
    """A changed cell gets another row's value, and always a different one."""
    copies = real[random.choice(len(real), round(leak.share * len(real)), replace=False)]
    for row in copies:
        for column in random.choice(len(row), leak.changed_cells, replace=False):
            row[column] = random.choice(real[real[:, column] != row[column], column])
    return random.permutation(np.concatenate([copies, other[len(copies) :]]))


def read_codes(path: Path, exclude: list[str]) -> np.ndarray:
    table = csv.read_csv(path).drop_columns(exclude)
    encoded = (column.combine_chunks().dictionary_encode("encode") for column in table.columns)
    return np.stack([column.indices.to_numpy() for column in encoded], axis=1)


def as_table(rows: np.ndarray) -> pa.Table:
    return pa.table({f"c{number}": column for number, column in enumerate(rows.T)})


def main(
    table: Annotated[Path, typer.Argument(help="A CSV file with a header.")],
    exclude: Annotated[str, typer.Option(help="Columns to leave out, as in a,b.")] = "",
    synthesiser: Annotated[str, typer.Option(help=", ".join(SYNTHESISERS))] = "shuffled",
    from_real: Annotated[bool, typer.Option(help="Make OTHER from REAL itself.")] = False,
    rows: Annotated[int | None, typer.Option(help="In REAL. Default: a third.")] = None,
    control_rows: Annotated[int | None, typer.Option(help="Default: as many as REAL.")] = None,
    seeds: int = 100,
    kmax: int = 3,
) -> None:
    """Print, for each kind of leak, the alarms and how well the leak's size was estimated."""
    codes = read_codes(table, exclude.split(",") if exclude else [])
    rows = rows or len(codes) // 3
    results: dict[Leak, list[dict[str, Any]]] = {leak: [] for leak in LEAKS}
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        real, third, rest = np.split(random.permutation(codes), [rows, 2 * rows])
        control = as_table(rest[: control_rows or rows])
        other = SYNTHESISERS[synthesiser](real if from_real else third, random)
        for leak in LEAKS:
            tables = as_table(real), as_table(leaked(other, real, leak, random))
            summary = kyiv_ooc.compare(
                *tables, control=control, kmax=kmax, threads=1, observer=kyiv_ooc.Observer()
            )
            results[leak].append(summary["leak"])
    for leak, found in results.items():
        alarms = sum(each["detected"] for each in found)
        covered = sum(each["low"] <= leak.share <= each["high"] for each in found)
        estimate = statistics.median(each["estimate"] for each in found)
        print(
            f"{leak.share:.0%} leaked, {leak.changed_cells} cells changed: {alarms} alarms in "
            f"{seeds} seeds, median estimate {estimate:.2%}, {covered} intervals hold the truth"
        )


if __name__ == "__main__":
    typer.run(main)
