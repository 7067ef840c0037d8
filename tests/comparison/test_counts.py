"""`compare` against a brute-force count."""

import csv
import json
import random

import pyarrow as pa
import pytest

import kyiv_ooc
from tests.oracle import minimal_infrequent, table_baskets
from tests.results.runs import random_baskets, random_table


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_table(names, rows):
    columns = [
        pa.array([cell or None for cell in column], pa.string())
        for column in zip(*rows, strict=True)
    ]
    return pa.table(columns, names=names)


def mixed(rows, count, rng):
    """Copies, rows with changed cells, and a few values that `rows` lack."""
    made = [list(rng.choice(rows)) for _ in range(count)]
    for row in made:
        for column in range(len(row)):
            if rng.random() < 0.3:
                row[column] = "new" if rng.random() < 0.05 else rng.choice(rows)[column]
    return made


def brute_force(baskets, other, kmax, tau):
    """The five figures, and the other count of each reproduced itemset."""
    other = [frozenset(basket) for basket in other]
    itemsets = minimal_infrequent(baskets, kmax, tau)
    counts = {frozenset(key): sum(map(frozenset(key).issubset, other)) for key in itemsets}
    at_risk = {row for rows in itemsets.values() for row in rows}
    sizes = range(1, kmax + 1)
    figures = {
        "itemsets_by_size": {str(k): sum(len(key) == k for key in counts) for k in sizes},
        "reproduced_by_size": {
            str(k): sum(len(key) == k and counts[key] > 0 for key in counts) for k in sizes
        },
        "rows_at_risk": len(at_risk),
        "rows_exposed": len(
            {r for key in itemsets if counts[frozenset(key)] for r in itemsets[key]}
        ),
        "rows_copied": sum(frozenset(baskets[row - 1]) in other for row in at_risk),
    }
    return figures, {key: count for key, count in counts.items() if count}


def other_counts(path):
    lines = [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]
    items = (line["items"] for line in lines)
    keys = (frozenset(each.items() if isinstance(each, dict) else each) for each in items)
    return {key: line["other_count"] for key, line in zip(keys, lines, strict=True)}


def use_little_memory(tune):
    """Many parts of a few blocks, whose rows are counted a few at a time."""
    tune(row_block_cells=512, counted_bytes=9000, counted_rows=7, compared_cells=900)


@pytest.mark.parametrize("seed", range(8))
def test_counts_match_brute_force(tmp_path, tune, seed):
    if seed % 2:
        use_little_memory(tune)
    names, rows = random_table(seed)
    rng = random.Random(seed)
    other, control = mixed(rows, 700 if seed % 2 else 60, rng), mixed(rows, len(rows), rng)
    kmax, tau = 2 + seed % 4, 1 + seed % 3
    summary = kyiv_ooc.compare(
        as_table(names, rows),
        as_table(["extra", *names[::-1]], [["x", *row[::-1]] for row in other]),
        control=as_table(names, control),
        output="out.jsonl",
        kmax=kmax,
        tau=tau,
        order="random" if seed == 6 else "ascending",
    )
    other = table_baskets(names, other)
    figures, counts = brute_force(table_baskets(names, rows), other, kmax, tau)
    assert {key: summary[key] for key in figures} == figures
    del summary["control"]["distortion"]
    assert summary["control"] == brute_force(table_baskets(names, control), other, kmax, tau)[0]
    assert other_counts(tmp_path / "out.jsonl") == counts
    assert [path.name for path in tmp_path.iterdir()] == ["out.jsonl"]


def test_results_do_not_follow_the_memory(tmp_path, tune):
    names, rows = random_table(5)
    rng = random.Random(0)
    real, other, control = (as_table(names, mixed(rows, count, rng)) for count in (200, 900, 200))
    results = []
    for name in ("roomy.csv", "tight.csv"):
        summary = kyiv_ooc.compare(real, other, control=control, output=name)
        results.append((summary["leak"], summary["distortion"], (tmp_path / name).read_bytes()))
        use_little_memory(tune)
    assert results[0] == results[1]
    with open(tmp_path / "roomy.csv", newline="", encoding="utf-8") as file:
        assert next(csv.reader(file))[:4] == ["size", "count", "other_count", "rows"]


def test_transactions(tmp_path):
    real, other = random_baskets(1), random_baskets(2) + random_baskets(1)[:9]
    for name, baskets in (("real.dat", real), ("other.dat", other)):
        (tmp_path / name).write_text("".join(" ".join(basket) + "\n" for basket in baskets))
    summary = kyiv_ooc.compare("real.dat", "other.dat", output="out.jsonl")
    figures, counts = brute_force(real, other, 3, 1)
    assert {key: summary[key] for key in figures} == figures
    assert other_counts(tmp_path / "out.jsonl") == counts
