"""Tables that differ in their format, their columns or the way they write a value."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import kyiv_ooc
from kyiv_ooc import InputError

AGES = [20 + row % 7 for row in range(58)] + [39, 71]
REAL = {"sex": ["M", "F"] * 30, "age": AGES}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def compare(other, real=REAL, **flags):
    return kyiv_ooc.compare(pa.table(real), pa.table(other), **flags)


def write_csv(path, columns):
    lines = [columns, *zip(*columns.values(), strict=True)]
    path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines), encoding="utf-8")


def test_an_absent_column_is_refused():
    with pytest.raises(InputError, match="OTHER has no column 'age'"):
        compare({"sex": REAL["sex"], "Age": AGES})
    with pytest.raises(InputError, match="CONTROL has no column 'sex'"):
        compare(REAL, control=pa.table({"age": AGES}))
    assert compare({"age": AGES}, exclude="sex")["rows_copied"] == 2


@pytest.mark.parametrize("missing", ["skip", "value"])
@pytest.mark.parametrize("sexes", [["male", "female", None], [None, None, None]])
def test_values_that_barely_overlap_are_refused(missing, sexes):
    real, other = REAL | {"sex": ["M", "F", None] * 20}, REAL | {"sex": pa.array(sexes * 20, "str")}
    with pytest.raises(InputError, match="'sex' barely overlap"):
        compare(other, real, missing=missing)


def test_a_column_that_overlaps_in_part_gets_a_notice():
    notices = compare(REAL | {"sex": ["M", "female"] * 30})["notices"]
    assert any("Only 50% of the cells of 'sex'" in notice for notice in notices)
    assert not any("overlap" in notice for notice in compare(REAL | {"sex": ["M"] * 60})["notices"])


def test_numbers_that_are_written_differently_are_matched():
    summary = compare(REAL | {"age": [f"{age}.0" for age in AGES]})
    assert summary["rows_copied"] == 2
    assert any("'age' differently" in notice for notice in summary["notices"])


def test_recoding_applies_to_every_table():
    other = REAL | {"age": [*AGES[:-2], 31, 80]}
    assert compare(other)["rows_exposed"] == 0
    summary = compare(other, recode="age:10", control=pa.table(other))
    assert (summary["rows_copied"], summary["control"]["rows_copied"]) == (1, 2)


def test_what_is_rare_is_for_the_real_table_to_say():
    """71 is frequent in OTHER and 99 is new, but both are rare in REAL. 20 is not."""
    other = {"sex": ["F", "F", "F", "M"], "age": [71, 71, 99, 20]}
    compare(other, recode="age:rare", output="out.jsonl")
    with open("out.jsonl", encoding="utf-8") as file:
        (line,) = map(json.loads, file)
    assert (line["items"], line["other_count"]) == ({"sex": "F", "age": "(other)"}, 3)


@pytest.mark.parametrize("name", ["real.csv", "other.csv", "control.csv"])
def test_no_input_is_overwritten(tmp_path, name):
    for each in ("real.csv", "other.csv", "control.csv"):
        write_csv(tmp_path / each, REAL)
    with pytest.raises(InputError, match="input"):
        kyiv_ooc.compare("real.csv", "other.csv", control="control.csv", output=f"./{name}")
    assert (tmp_path / name).read_text(encoding="utf-8").startswith("sex,age\n")


def test_a_run_directory_is_the_run_of_real(tmp_path):
    write_csv(tmp_path / "real.csv", REAL)
    pq.write_table(pa.table(REAL).slice(1), tmp_path / "other.parquet")
    for _ in range(2):
        summary = kyiv_ooc.compare(
            "real.csv", "other.parquet", control="other.parquet", run_dir="run", delimiter=","
        )
        assert summary["rows_copied"] == kyiv_ooc.open_run("run").summary["rows_at_risk"] == 2


def test_numbers_are_refused_only_in_another_range():
    noisy = compare(REAL | {"age": [age + 0.01 for age in AGES]})
    assert any("measures their distance" in notice for notice in noisy["notices"])
    with pytest.raises(InputError, match="'age' barely overlap"):
        compare(REAL | {"age": [age * 12 for age in AGES]})


def test_other_needs_neither_every_merged_value_nor_the_other_columns():
    real = REAL | {"pay": list(range(60)), "w": [2] * 60}
    flags = {"columns": "sex,age", "merge": "age:old=39|71", "recode": "pay:10", "weight": "w"}
    summary = compare(REAL | {"age": [*AGES[:-1], 39]}, real, **flags)
    assert summary["rows_copied"] == 2
    assert any("unweighted" in notice for notice in summary["notices"])
