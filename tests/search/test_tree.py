"""Sorting the rows into the prefix tree, and keeping the rows at risk of a tall table."""

import random

import pytest

from kyiv_ooc.store.manifest import read_manifest
from kyiv_ooc.tuning import Tuning
from tests.search.cases import check, mine, random_persons, random_table, save
from tests.search.stopping import copies_at_each_commit


def test_rows_that_overflow_a_batch_are_sorted_too_and_a_kill_loses_none(tmp_path):
    """The first rows are much longer than the others, so their stretch makes several runs."""
    chance = random.Random(0)
    records = [[chance.choice("abc") for _ in range(9 if row < 40 else 1)] for row in range(200)]
    records = [record + [""] * (9 - len(record)) for record in records]
    path = save(tmp_path, records)
    tuning = Tuning(batch_bytes=3000, row_block_cells=45, piece_cells=40, commit_seconds=0)
    with copies_at_each_commit(tmp_path) as stops:
        expected = check(mine(path, tmp_path / "run", tuning, threads=2), records)
    trees = {stop: read_manifest(stop).tree for stop in stops}
    assert any(len({run.stop for run in tree.runs}) < len(tree.runs) for tree in trees.values())
    assert any(tree.runs and tree.parts for tree in trees.values())
    for stop in [stop for stop, tree in trees.items() if tree.runs][::2]:
        assert check(mine(path, stop), records) == expected


@pytest.mark.parametrize("window_bytes", [1 << 30, 600])
def test_a_tall_table_lists_its_rows_at_risk(tmp_path, window_bytes):
    records, persons = random_table(77, rows=129, columns=6), random_persons(8, 129)
    tuning = Tuning(dense_rows=10, piece_length=16, window_bytes=window_bytes)
    path, settings = save(tmp_path, records, persons), {"kmax": 4, "skip_after": 1}
    check(mine(path, tmp_path / "run", tuning, counted="person", **settings), records, persons)


def test_rows_without_a_person_count_as_one_person_at_most(tmp_path):
    records, persons = [["a"], ["a"], ["b"], ["c"], ["c"]], ["p", "q", "", "", ""]
    findings = mine(save(tmp_path, records, persons), tmp_path / "one", counted="person")
    assert (findings.summary["rows_at_risk"], findings.summary["persons_at_risk"]) == (3, 1)
    path = save(tmp_path, [*records, ["d"], ["e"]], [*persons, "p", "r"])
    assert mine(path, tmp_path / "two", counted="person").summary["persons_at_risk"] == 2
