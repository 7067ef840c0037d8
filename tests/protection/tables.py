"""Seeded tables, and their protected copies as another reader sees them."""

import csv
import random

import kyiv_ooc
from tests.oracle import minimal_infrequent, table_baskets


def random_table(seed, rows=None, width=None):
    rng = random.Random(seed)
    sizes = [rng.choice([1, 2, 3, 5, 12]) for _ in range(width or rng.randint(1, 6))]
    gaps = rng.choice([0, 0, 0.03, 0.2])

    def cell(size):
        return "" if rng.random() < gaps else f"v{int(size * rng.random() ** 2)}"

    table = [[cell(size) for size in sizes] for _ in range(rows or rng.choice([9, 30, 120]))]
    table = [row if any(row) else ["v0", *row[1:]] for row in table]
    return [f"col{number}" for number in range(len(sizes))], table


def save(names, rows, path="in.csv"):
    with open(path, "w", newline="") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows([names, *rows])


def rows_of(path, **dialect):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file, **dialect))


def protect(names, rows, **flags):
    """The summary, and the copy's rows."""
    save(names, rows)
    summary = kyiv_ooc.protect("in.csv", "out.csv", header=True, **flags)
    header, *copy = rows_of("out.csv")
    assert header == [name for name in names if name not in summary["dropped_columns"]]
    return summary, copy


def blanked(names, rows, **flags):
    """As `protect`, where cells may only be blanked and the summary must count them."""
    summary, copy = protect(names, rows, **flags)
    changes = [
        (number, name)
        for number, (before, after) in enumerate(zip(rows, copy, strict=True))
        for name, old, new in zip(names, before, after, strict=True)
        if old != new
    ]
    assert all(copy[number][names.index(name)] == "" for number, name in changes)
    assert summary["blanks"] == len(changes)
    assert summary["rows_changed"] == len({number for number, _ in changes})
    for name, count in summary["blanks_by_column"].items():
        assert count == sum(column == name for _, column in changes)
    return summary, copy


def found(names, rows, kmax, tau, missing="skip", *counted):
    """`counted` is the oracle's `persons`, `sensitive` and `l`."""
    baskets = table_baskets(names, rows, ("",) if missing == "skip" else ())
    return minimal_infrequent(baskets, len(names) if kmax == "all" else kmax, tau, *counted)
