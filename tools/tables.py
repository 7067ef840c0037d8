"""Seeded synthetic tables, written as CSV a block at a time."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, BinaryIO

import numpy as np
import pyarrow as pa
import typer
from pyarrow import csv

# RandomState, because its stream is frozen across numpy versions.
Random = np.random.RandomState
Block = dict[str, np.ndarray]
Dealer = Callable[[int], Block]
"""Gives the next so many rows."""

_BLOCK_ROWS = 20_000


def _numbered(cells: np.ndarray) -> Block:
    return {f"c{place + 1}": column for place, column in enumerate(cells.T)}


def uniform(random: Random, columns: int) -> Dealer:
    """The paper's recipe: each column is uniform over a domain of 10 to 100 values."""
    domains = random.randint(10, 101, max(columns, 100))[:columns]  # narrower tables are prefixes
    return lambda rows: _numbered(random.randint(1, domains + 1, (rows, columns)))


def digits(random: Random, columns: int) -> Dealer:
    """Random digits. No two rows are alike, and a tenth of them hold each value."""
    return lambda rows: _numbered(random.randint(0, 10, (rows, columns)))


def answers(random: Random, columns: int) -> Dealer:
    """A questionnaire answered at random with 0 or 1, so that half the rows hold each value."""
    return lambda rows: _numbered(random.randint(0, 2, (rows, columns)))


def census(random: Random, columns: int) -> Dealer:
    """Few, skewed and correlated values: rows are noisy copies of a few dozen types."""
    domains = random.randint(2, 9, columns)
    types = (random.rand(40, columns) ** 3 * domains).astype(int)

    def deal(rows: int) -> Block:
        cells = types[(random.rand(rows) ** 2 * len(types)).astype(int)]
        noise = (random.rand(rows, columns) ** 2 * domains).astype(int)
        return _numbered(np.where(random.rand(rows, columns) < 0.1, noise, cells))

    return deal


def poker(random: Random, columns: int) -> Dealer:
    """Hands of cards, as the suit and the rank of each."""

    def deal(rows: int) -> Block:
        cards = np.argsort(random.rand(rows, 52), axis=1)
        cells = np.stack([cards // 13 + 1, cards % 13 + 1], axis=2).reshape(rows, -1)
        return _numbered(cells[:, :columns])

    return deal


def survey(random: Random, columns: int) -> Dealer:
    """A made-up household survey of up to 8 columns. No row describes a real person."""

    def pick(rows: int, **weights: int) -> np.ndarray:
        shares = np.array(list(weights.values())) / sum(weights.values())
        return random.choice(list(weights), rows, p=shares)

    def deal(rows: int) -> Block:
        age = random.triangular(18, 38, 92, rows).astype(int)
        work = pick(
            rows, clerk=25, sales=22, trades=20, teacher=12, nurse=12, farmer=5, doctor=3, pilot=1
        )
        married = pick(rows, married=55, single=27, divorced=14, widowed=4)
        schooling = pick(rows, primary=15, secondary=55, degree=30)
        block = {
            "region": pick(rows, capital=38, north=22, south=20, coast=16, islands=4),
            "sex": pick(rows, F=1, M=1),
            "age": age,
            "marital": np.where(age < 20 + random.randint(0, 10, rows), "single", married),
            "education": np.where(np.isin(work, ["teacher", "doctor"]), "degree", schooling),
            "occupation": np.where(age > 62 + random.randint(0, 8, rows), "retired", work),
            "household": 1 + random.poisson(1.5, rows),
            "tenure": pick(rows, owner=62, renter=33, lodger=5),
        }
        return dict(list(block.items())[:columns])

    return deal


def _zipf(random: Random, rows: int, values: int, exponent: float) -> np.ndarray:
    """Codes from 0, of which the first is the commonest."""
    weights = 1 / np.arange(1, values + 1) ** exponent
    return random.choice(values, rows, p=weights / weights.sum())


def population(random: Random, columns: int) -> Dealer:
    """Up to 10 coded columns of a national census. The taller it is, the more rows repeat."""

    def deal(rows: int) -> Block:
        def shifted(by: np.ndarray, values: int, exponent: float) -> np.ndarray:
            return (_zipf(random, rows, values, exponent) + 3 * by) % values

        age = (100 * random.beta(1.7, 2.4, rows)).astype(int)
        sex = random.randint(0, 2, rows)
        district = _zipf(random, rows, 64, 0.8)
        adult, employed = age >= 18, (age >= 18) & (age <= 66)
        schooling = adult * (1 + shifted(age // 28, 8, 1.4))
        job = employed * (1 + shifted(2 * schooling + sex, 40, 1.6))
        block = {
            "district": district,
            "age": age,
            "sex": sex,
            "status": adult * shifted(age // 24, 5, 1.8),
            "schooling": schooling,
            "job": job,
            "sector": employed * (1 + shifted(job, 20, 2.2)),
            "dwelling": shifted(age // 33, 8, 1.4),
            "tenure": shifted(district // 16, 4, 1.6),
            "origin": _zipf(random, rows, 128, 2.5),
        }
        return dict(list(block.items())[:columns])

    return deal


def register(random: Random, columns: int) -> Dealer:
    """Up to 12 columns: a population with days of birth, postcodes and diagnoses."""
    people = population(random, 10)

    def deal(rows: int) -> Block:
        block = people(rows)
        block["born"] = 365 * block.pop("age") + random.randint(0, 365, rows)
        block["postcode"] = 1000 * block["district"] + _zipf(random, rows, 140, 0.7)
        block["diagnosis"] = _zipf(random, rows, 2000, 1.3) + block["sex"]
        return dict(list(block.items())[:columns])

    return deal


KINDS = {
    kind.__name__: kind
    for kind in (uniform, digits, answers, census, poker, survey, population, register)
}


def write_table(
    out: BinaryIO, kind: str, rows: int, columns: int, seed: int = 1, identifier: bool = False
) -> None:
    deal = KINDS[kind](Random(seed), columns)
    for start in range(0, rows, _BLOCK_ROWS):
        count = min(_BLOCK_ROWS, rows - start)
        block = ({"id": np.arange(start, start + count) + 1} if identifier else {}) | deal(count)
        if not start:
            out.write(",".join(block).encode() + b"\n")
        options = csv.WriteOptions(include_header=False, quoting_style="none")
        csv.write_csv(pa.table(block), out, options)


def generated(folder: Path, kind: str, rows: int, columns: int) -> Path:
    """The path of such a table in `folder`, written on first use."""
    path = folder / f"{kind}-{rows}x{columns}.csv"
    if not path.exists():
        with path.open("wb") as out:
            write_table(out, kind, rows, columns)
    return path


def main(
    kind: Annotated[str, typer.Argument(help=", ".join(KINDS))],
    rows: Annotated[int, typer.Argument(min=1)],
    columns: Annotated[int, typer.Argument(min=1)],
    seed: int = 1,
    identifier: Annotated[bool, typer.Option(help="Add a column that is unique.")] = False,
) -> None:
    """Write a table to stdout. examples/survey.csv is `survey 2000 8`."""
    if kind not in KINDS:
        raise typer.BadParameter(f"KIND must be one of {', '.join(KINDS)}")
    write_table(sys.stdout.buffer, kind, rows, columns, seed, identifier)


if __name__ == "__main__":
    typer.run(main)
