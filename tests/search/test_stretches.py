"""Roots whose rows do not fit in memory are counted in stretches."""

import random
from dataclasses import replace

import pytest

from kyiv_ooc.tuning import Tuning
from tests.search.cases import TINY, check, mine, random_persons, random_table, save

STRETCHES = Tuning(root_rows=25, piece_length=100, window_bytes=3000, batch_bytes=9000)


@pytest.mark.parametrize("seed", range(12))
def test_random_tables_give_the_same_itemsets_in_the_same_order(tmp_path, seed):
    chance, records = random.Random(seed), random_table(seed, rows=150, columns=6)
    persons = random_persons(seed, 150) if seed % 3 == 1 else None
    sensitive = [random_persons(seed + 99, 150)] * (seed % 4 == 1)
    settings = {
        "counted": persons and "person",
        "sensitive": len(sensitive),
        "kmax": chance.choice([2, 3, 5]),
        "tau": chance.choice([1, 1, 2, 4]),
        "order": chance.choice(["ascending", "descending", "random"]),
        "count_only": seed % 6 == 5,
    }
    path, tuning = save(tmp_path, records, persons, sensitive), STRETCHES
    if seed % 4 == 2:
        tuning = replace(TINY, root_rows=9, piece_length=128, chunk_bytes=4096)
    found = mine(path, tmp_path / "run", tuning, threads=1 + seed % 2, skip_after=2, **settings)
    roomy = mine(path, tmp_path / "roomy", skip_after=9, **settings)
    assert check(found, records, persons, sensitive) == check(roomy, records, persons, sensitive)


def test_supports_add_up_over_the_stretches(tmp_path):
    """The Lemma and the Corollary of the last level rest on the supports that were stored."""
    chance = random.Random(1)
    records = [[str(int(chance.random() < 0.85)) for _ in range(7)] for _ in range(200)]
    path, settings = save(tmp_path, records), {"kmax": 4, "tau": 2, "skip_after": 3}
    found = mine(path, tmp_path / "run", replace(STRETCHES, root_rows=9), **settings)
    check(found, records)
    roomy = mine(path, tmp_path / "roomy", **settings)
    for key in ("stored", "pruned_by_lemma", "intersected"):
        figures = [[level[key] for level in run.summary["levels"]] for run in (found, roomy)]
        assert figures[0] == figures[1]
