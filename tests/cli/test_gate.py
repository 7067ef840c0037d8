"""The gate's verdict claims no more than was searched."""

import pytest

from kyiv_ooc.cli.summary import judge, verdict

CLEAN = {
    "rows": 200,
    "rows_at_risk": 0,
    "columns": list("abcde"),
    "kmax": 3,
    "exhausted": False,
    "itemsets": 0,
    "itemsets_by_column": {},
}


def said(limit="0", **changes):
    summary = CLEAN | changes
    return verdict(summary | {"gate": judge(limit, summary)})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "Sizes 4 to 5 were not searched"),
        ({"kmax": 4}, "Size 5 was not searched"),
        ({"columns": []}, "Sizes 4 and larger were not searched"),
        ({"recoded": ["a:10"]}, "as recoded (a:10)"),
    ],
)
def test_a_passed_gate_names_what_it_did_not_search(changes, words):
    assert said(**changes).startswith("Gate passed")
    assert words in said(**changes)


def test_nothing_is_held_back_when_every_size_was_searched():
    assert len(said(exhausted=True).splitlines()) == 1


@pytest.mark.parametrize(("limit", "allowed"), [("3", 3), ("1%", 2), ("1.4%", 2), ("100%", 200)])
def test_a_share_is_rounded_down(limit, allowed):
    assert judge(limit, CLEAN | {"rows_at_risk": allowed})["passed"]
    assert judge(limit, CLEAN | {"rows_at_risk": allowed + 1})["excess"] == 1


def test_persons_are_judged_in_place_of_their_rows():
    people = {"person": "id", "persons": 20, "persons_at_risk": 2, "rows_at_risk": 50}
    assert said("10%", **people).startswith("Gate passed: 2 persons at risk (10%)")
    assert said("5%", **people).startswith("Gate failed: 2 persons")


def test_a_sensitive_column_is_named():
    assert "disclosing income" in said(sensitive="income", rows_at_risk=1)
