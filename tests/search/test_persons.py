"""--person and --sensitive against the brute-force oracle."""

import numpy as np

from kyiv_ooc.results.findings import Findings
from tests.search.cases import check, mine, save


def test_each_condition_is_tested_and_a_missing_cell_is_no_value(tmp_path):
    records = [[ward, sex] for ward in "abcd" for sex in "fm" for _ in range(3)]
    persons = [f"p{row}" for row in range(24)]
    diagnoses = ["flu", "gout", "flu"] * 8
    persons[0:3], diagnoses[9:12] = ["p0", "p0", "p2"], ["flu", "", "flu"]
    path = save(tmp_path, records, persons, [diagnoses])
    findings = mine(path, tmp_path / "run", counted="person", sensitive=1, tau=2, l=2)
    assert [rows for _, rows in sorted(check(findings, records, persons, [diagnoses]))] == [
        [1, 2, 3],
        [10, 11, 12],
    ]
    assert findings.summary["itemsets_by_condition"] == {"rows": 1, "s0": 1}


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
