"""Several conditions at once, from the flags to every form of the result."""

import csv
import json
import random

import pyarrow.parquet as pq
import pytest

import kyiv_ooc
from tests.oracle import minimal_infrequent, table_baskets

KEYS, SIDE = ["a", "b", "c"], ["id", "hiv", 'blood, "type"']


def records(seed):
    chance = random.Random(seed)
    cells = ["wxyz", "wxyz", "xyz", [*"pqrstuv", ""], ["yes", "no", "no", ""], ["A", "B", "O", ""]]
    return [[chance.choice(values) for values in cells] for _ in range(120)]


def saved(folder, rows):
    with open(folder / "t.csv", "w", newline="") as out:
        csv.writer(out).writerows([KEYS + SIDE, *rows])
    return folder / "t.csv"


def expected(rows, tau, l, by_person):
    """Each itemset's rows, and the names of the conditions that they fail."""
    persons, *sensitive = ([row[at] for row in rows] for at in (3, 4, 5))
    baskets = table_baskets(KEYS, [row[:3] for row in rows])
    found = minimal_infrequent(baskets, 3, tau, persons if by_person else None, sensitive, l)

    def fails(held):
        known = [len({column[row - 1] for row in held} - {""}) for column in (persons, *sensitive)]
        short = [(known[0] if by_person else len(held)) <= tau, known[1] < l, known[2] < l]
        return [name for name, failed in zip(["rows", *SIDE[1:]], short, strict=True) if failed]

    return {itemset: (held, fails(held)) for itemset, held in found.items()}


@pytest.mark.parametrize(("tau", "l", "person"), [(3, 2, None), (2, 2, "id"), (1, 2, "id")])
def test_every_form_names_the_conditions_that_fail(tmp_path, tau, l, person):
    rows = records(tau)
    truth = expected(rows, tau, l, person)
    flags = {"columns": KEYS, "sensitive": SIDE[1:], "person": person, "tau": tau, "l": l}
    run = kyiv_ooc.mine(saved(tmp_path, rows), run_dir=tmp_path / "run", **flags)
    itemsets = list(run.itemsets())
    found = {frozenset(each["items"].items()): (each["rows"], each["fails"]) for each in itemsets}
    assert found == truth
    fails = [each["fails"] for each in itemsets]
    assert len(set(map(tuple, fails))) > 2
    assert run.summary["itemsets_by_condition"] == {
        name: sum(name in each for each in fails) for name in ("rows", *SIDE[1:])
    }
    for ending in ("jsonl", "csv", "parquet"):
        run.export(tmp_path / f"out.{ending}")
    with open(tmp_path / "out.jsonl") as lines, open(tmp_path / "out.csv", newline="") as table:
        assert list(map(json.loads, lines)) == itemsets
        assert [line["fails"].split("|") for line in csv.DictReader(table)] == fails
    assert pq.read_table(tmp_path / "out.parquet")["fails"].to_pylist() == fails


def test_the_gate_tests_every_sensitive_column_and_says_which_failed(kyiv, tmp_path):
    rows = ["ward,hiv,blood", "w0,yes,A", "w0,yes,B", "w0,,B", "w1,yes,A", "w1,no,B"]
    (tmp_path / "t.csv").write_text("\n".join(rows))
    flags = ["--sensitive", "hiv", "--sensitive", "blood", "--k", 2, "--max-at-risk", 0]
    done = kyiv("mine", "t.csv", *flags, status=1)
    said = [" ".join(line.split()) for line in done.stderr.splitlines()]
    assert "at least 2 values of hiv 1" in said
    assert "at least 2 values of blood 0" in said
    assert "Gate failed: 3 rows" in done.stderr
    assert "--k 2 also asks for 2 different values" in done.stderr


def test_one_sensitive_column_keeps_its_released_form(tmp_path):
    table = saved(tmp_path, records(0))
    run = kyiv_ooc.mine(table, columns=KEYS, sensitive="hiv", l=2, run_dir=tmp_path / "run")
    assert run.summary["sensitive"] == "hiv"
    assert list(next(run.itemsets())) == ["items", "count", "distinct", "rows"]
    with pytest.raises(kyiv_ooc.InputError, match="Add --sensitive"):
        kyiv_ooc.plan(table, l=2)
