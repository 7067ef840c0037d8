"""Distortion against a count with dictionaries."""

import itertools
from collections import Counter

import numpy as np
import pytest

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
def test_it_is_the_definition_in_any_memory(memory, weighted):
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
