"""Distortion against a count with dictionaries."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import kyiv_ooc
from kyiv_ooc.results import distortion as module
from kyiv_ooc.results.distortion import CodedRows, CodedTable, distortion


def naive_distance(tables, weights, columns):
    shares = []
    for rows, table_weights in zip(tables, weights, strict=True):
        counts = Counter()
        for row, weight in zip(rows[:, columns].tolist(), table_weights, strict=True):
            if all(row):
                counts[tuple(row)] += weight
        shares.append({key: count / counts.total() for key, count in counts.items()})
    one, other = shares
    return sum(abs(one.get(key, 0) - other.get(key, 0)) for key in one | other) / 2


def in_blocks(codes, weights=None):
    def blocks():
        for start in range(0, len(codes), 70):
            some = slice(start, start + 70)
            yield CodedRows(codes[some], None if weights is None else weights[some])

    return CodedTable(len(codes), blocks)


@pytest.mark.parametrize("memory", [2_000, 30_000, 1 << 25])
@pytest.mark.parametrize("weighted", [False, True])
def test_it_is_the_definition_in_any_memory(memory, weighted, tune):
    tune(row_block_cells=70)
    random, values = np.random.default_rng(1), [2, 5, 40, 300, 4_000_000_000]
    pools = [random.integers(0, most + 1, 60) for most in values]
    tables = [np.stack([random.choice(pool, rows) for pool in pools], 1) for rows in (200, 150)]
    weights = [1 + weighted * 9 * random.random(len(rows)) for rows in tables]
    given = map(in_blocks, tables, weights if weighted else [None, None])
    found = distortion(*given, values, memory)
    columns = [naive_distance(tables, weights, [column]) for column in range(5)]
    pairs = [naive_distance(tables, weights, pair) for pair in itertools.combinations(range(5), 2)]
    assert found.by_column == pytest.approx(columns, abs=1e-6)
    assert found[:2] == pytest.approx((np.mean(columns), np.mean(pairs)), abs=1e-6)


@pytest.mark.parametrize("values", [1, 10**6])
def test_a_column_that_is_wholly_blank_is_as_far_as_can_be(values):
    full, blank = in_blocks(np.ones((9, 1), int)), in_blocks(np.zeros((9, 1), int))
    assert distortion(full, blank, [values]) == (1, 0, [1])
    assert distortion(blank, blank, [values]) == (0, 0, [0])


def test_a_wide_table_has_some_of_its_pairs_measured(monkeypatch):
    monkeypatch.setattr(module, "MOST_PAIRS", 10)
    ones = np.ones((9, 30), int)
    assert distortion(in_blocks(ones), in_blocks(2 * ones), [2] * 30).pairs == 1


@pytest.mark.parametrize("weighted", [False, True])
def test_compare_cuts_numbers_at_the_deciles_of_real(tmp_path, monkeypatch, weighted):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(2)
    tables = [
        pd.DataFrame(
            {
                "job": random.choice(["a", "b", None, f"only {rows}"], rows),
                "age": random.integers(0, 40, rows),
                "pay": random.normal(rows, 99, rows).round(2),
                "w": 1 + weighted * random.random(rows),
            }
        )
        for rows in (203, 150, 260)
    ]
    edges = [-np.inf, *tables[0]["pay"].quantile(np.arange(1, 10) / 10), np.inf]
    cut = [each.assign(pay=pd.cut(each["pay"], edges, labels=False) + 1) for each in tables]
    cells = [each.assign(age=each["age"] + 1).fillna("").to_numpy() for each in cut]
    flags = {"weight": "w"} if weighted else {"exclude": "w"}
    summary = kyiv_ooc.compare(tables[0], tables[1].iloc[:, ::-1], tables[2], kmax=1, **flags)
    for found, side in ((summary["distortion"], 1), (summary["control"]["distortion"], 2)):
        given = [cells[0], cells[side]], [tables[0]["w"], tables[side]["w"]]
        columns = [naive_distance(*given, [column]) for column in range(3)]
        pairs = [naive_distance(*given, pair) for pair in itertools.combinations(range(3), 2)]
        assert list(found["by_column"].values()) == pytest.approx(columns, abs=1e-6)
        assert found["pairs"] == pytest.approx(np.mean(pairs), abs=1e-6)
