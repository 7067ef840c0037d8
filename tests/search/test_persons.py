"""--person and --sensitive against the brute-force oracle."""

import os
import random

import numpy as np
import pytest

from kyiv_ooc.results.findings import Findings
from tests.search.cases import TUNINGS, check, mine, random_persons, random_table, save

SEEDS = int(os.environ.get("KYIV_TEST_SEEDS", "50"))


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_tables_with_conditions(tmp_path, seed):
    chance, records = random.Random(-seed), random_table(seed)
    persons = random_persons(seed, len(records)) if chance.random() < 0.6 else None
    columns = chance.choice([0, 0, 1, 2] if persons else [1, 1, 2])
    sensitive = [random_persons(seed + 1000 * (at + 1), len(records)) for at in range(columns)]
    findings = mine(
        save(tmp_path, records, persons, sensitive),
        tmp_path / "run",
        TUNINGS[seed % len(TUNINGS)],
        counted=persons and "person",
        sensitive=columns,
        l=chance.choice([None, 2, 3]) if sensitive else None,
        threads=chance.choice([1, 2]),
        kmax=chance.choice([1, 2, 3, 4, 5, None, None]),
        tau=chance.choice([1, 1, 2, 3, 4]),
        order=chance.choice(["ascending", "descending", "random"]),
        skip_after=chance.choice([None, 1, 2, 3]),
        count_only=chance.random() < 0.15,
    )
    check(findings, records, persons, sensitive)


def test_a_person_with_two_visits_is_singled_out(tmp_path):
    records = [["f", "40"], ["f", "40"], ["f", "30"], ["m", "40"], ["m", "30"], ["m", "30"]]
    persons = ["ann", "ann", "bea", "cy", "dan", "ed"]
    findings = mine(save(tmp_path, records, persons), tmp_path / "run", counted="person")
    assert ((("k0", "f"), ("k1", "40")), [1, 2]) in check(findings, records, persons)
    assert findings.summary["persons_at_risk"] == 3


def test_an_itemset_that_a_million_rows_hold_keeps_to_the_budget(tmp_path, kyiv):
    others = [f"{a},{b},{a}{b}{who}\n" for a, b in ("xq", "yp", "yq") for who in range(2)]
    (tmp_path / "t.csv").write_text("a,b,who\n" + "x,p,bot\n" * 1_000_000 + "".join(others))
    flags = ("--person", "who", "--mem-budget", "512M", "--threads", 2, "-o", "found.parquet")
    summary = kyiv.json("mine", "t.csv", *flags)
    assert (summary["itemsets"], summary["persons_at_risk"]) == (1, 1)
    assert summary["peak_rss_bytes"] <= summary["mem_budget"]
    (batch,) = Findings.open(tmp_path / "t.kyiv").itemsets()
    assert np.array_equal(batch.rows, np.arange(1_000_000))
