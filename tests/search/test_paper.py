"""The worked examples of Demchuk and Leith, section 4."""

from itertools import count

from kyiv_ooc.search.items import prepare_items
from tests.search.cases import check, mine, save


def seven_by_five():
    unique = count(100)
    rows = ["***4*", "12*4*", "1234*", "12345", "1*3*5", "*23*5", "****5"]
    return [[str(next(unique)) if cell == "*" else cell for cell in row] for row in rows]


def test_preprocessing_finds_rare_uniform_and_equivalent_items(tmp_path):
    records = [list(row) for row in ("12348", "12748", "16348", "52349")]
    findings = mine(save(tmp_path, records), tmp_path / "run", kmax=5)
    found = ["".join(value for _, value in items) for items, _ in check(findings, records)]
    assert found == ["5", "6", "7", "9", "123", "238"]

    items = prepare_items(findings.table, findings.conditions, "ascending", lambda: None)
    values = findings.table.values(0, findings.table.items).to_pylist()
    assert [values[item] for item in items.members] == ["3", "2", "1", "8"]  # L, from its end
    assert items.member_start.tolist() == [0, 1, 2, 4]


def test_level_three_ends_as_the_paper_says(tmp_path, kyiv):
    path = save(tmp_path, seven_by_five())
    summary = kyiv.json("mine", path, "--kmax", 3)
    _, second, third = summary["levels"]
    assert (second["mode"], second["candidates"], second["stored"]) == ("stored", 10, 9)
    fates = ("pruned_by_support", "pruned_by_lemma", "pruned_by_corollary", "intersected")
    assert (third["mode"], third["candidates"]) == ("last", 10)
    assert [third[fate] for fate in fates] == [3, 4, 2, 1]
    assert summary["itemsets_by_size"] == {"1": 15, "2": 1, "3": 1}


def test_without_the_bounds_every_supported_candidate_is_intersected(tmp_path):
    records = seven_by_five()
    findings = mine(save(tmp_path, records), tmp_path / "run", kmax=3, bounds=False)
    found = ["".join(value for _, value in items) for items, _ in check(findings, records)]
    assert found[-2:] == ["45", "125"]
    assert findings.summary["levels"][2]["intersected"] == 7
