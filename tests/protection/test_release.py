"""The flags that make a copy fit to release, and the final check of that copy."""

import random
import tomllib
from collections import Counter

import pyarrow as pa
import pytest

import kyiv_ooc
from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.protection import job
from kyiv_ooc.protection.changes import Editor
from tests.protection.tables import found, protect, rows_of, save


def filled_table(seed, rows=120):
    rng = random.Random(seed)
    table = [[f"v{int(n * rng.random() ** 2)}" for n in (12, 12, 5, 3)] for _ in range(rows)]
    return [f"col{column}" for column in range(4)], table


def test_recoded_values_are_written_and_the_copy_is_clean_either_way():
    rows = [[str(30 + row % 19), f"0106{row % 9}", "ab"[row % 2]] for row in range(40)]
    rules = ["age:10", "code:first=3"]
    summary, copy = protect(["age", "code", "x"], rows, recode=rules)
    assert summary["blanks"] == summary["rows_at_risk_in_copy"] == 0
    assert {(row[0], row[1]) for row in copy} == {("[30, 40)", "010"), ("[40, 50)", "010")}
    for flags in ({}, {"recode": rules}):
        assert kyiv_ooc.mine("out.csv", restart=True, **flags).summary["itemsets"] == 0


def test_with_bins_the_rows_at_risk_by_their_exact_numbers_are_given():
    rows = [[age, "x"] for age in ("31", "32", "33", "33", "47", "48")]
    summary, copy = protect(["age", "kind"], rows, bins="age:10")
    assert copy == rows
    assert summary["rows_at_risk_in_copy"] == 4


@pytest.mark.parametrize("blank", [None, "NA"])
def test_a_blank_is_never_the_only_one_of_its_kind_of_missing(blank):
    rows = [["NA", "x"]] * 3 + [["a", "x"]] * 4 + [["rare", "x"]]
    _, copy = protect(["one", "two"], rows, na="NA", missing="value", blank=blank)
    assert min(Counter(map(tuple, copy)).values()) > 1
    assert {row[0] for row in copy} <= {"NA", "a", blank or ""}


@pytest.mark.parametrize("flags", [{}, {"k": 3}])
def test_linked_columns_are_blanked_with_their_cause(flags):
    names, rows = filled_table(2)
    table = [[*row, f"label of {row[0]}"] for row in rows]
    links = ["col0,label", "col1,col2"]
    _, copy = protect([*names, "label"], table, exclude="label", linked=links, **flags)
    assert any(not row[0] for row in copy)
    assert all(bool(row[0]) == bool(row[4]) and (row[1] or not row[2]) for row in copy)
    assert not found(names, [row[:4] for row in copy], 3, flags.get("k", 2) - 1)


@pytest.mark.parametrize("library", ["pyarrow", "pandas", "polars"])
def test_a_table_in_memory_comes_back_as_its_own_kind(library):
    module = pytest.importorskip(library)
    cells = {"town": ["Kyiv", "Kyiv", "Lviv"], "age": [30, 30, 31], "pay": [1.5, 2.5, 3.5]}
    table = pa.table(cells) if library == "pyarrow" else module.DataFrame(cells)
    copy, summary = kyiv_ooc.protected(table, exclude="pay", summary=True)
    assert (summary["blanks"], summary["input_sha256"]) == (2, None)
    assert type(copy) is type(table)
    assert pa.table(copy).to_pydict() == cells | {
        "town": ["Kyiv", "Kyiv", None],
        "age": [30, 30, None],
    }


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"k": 3, "tau": 5}, "--k"),
        ({"k": 3, "missing": "skip"}, "--k"),
        ({"drop": "col0", "keep": "col0"}, "both name"),
        ({"recode": "col0:first=1", "linked": "col0,col1"}, "--exclude"),
        ({"renumber": "col0", "drop": "col0"}, "both name"),
        ({"report": "out.csv"}, "a file of its own"),
        ({"report": "page.pdf"}, "Give --report a name"),
        ({"linked": "col0"}, "two different columns"),
        ({"recode": "col0:fortnight"}, "bad rule"),
        ({"recode": "col0:level=1"}, "--hierarchy"),
        ({"hierarchy": "col0=short.csv"}, "'col0'"),
    ],
)
def test_bad_flags_are_refused_and_leave_nothing(flags, message, folder):
    save(*filled_table(0))
    (folder / "short.csv").write_text("v0;low;*\n")
    with pytest.raises(InputError, match=message):
        kyiv_ooc.protect("in.csv", "out.csv", **flags)
    assert sorted(path.name for path in folder.iterdir()) == ["in.csv", "short.csv"]


@pytest.mark.parametrize("flags", [{}, {"person": "patient"}])
def test_every_condition_holds_in_one_copy(flags):
    rng, (names, rows) = random.Random(5), filled_table(5)
    rows = [
        [*row[1:], str(rng.randrange(90)), rng.choice("aaab"), rng.choice(["x", "y", ""])]
        for row in rows
    ]
    names = [*names[1:], "patient", "illness", "blood"]
    flags |= {"columns": names[:3], "k": 4, "sensitive": ["illness", "blood"], "l": 2}

    def failing(table):
        groups = {}
        for number, row in enumerate(table):
            groups.setdefault(tuple(row[:3]), []).append(
                [row[3] if "person" in flags else number, *row[4:]]
            )
        counts = {
            key: [len(set(cells) - {""}) for cells in zip(*group, strict=True)]
            for key, group in groups.items()
        }
        return sum(
            len(groups[key]) for key, (n, *values) in counts.items() if n < 4 or min(values) < 2
        )

    summary, copy = protect(names, rows, **flags)
    assert (summary["rows_at_risk"], failing(copy)) == (failing(rows), 0)
    assert (summary["sensitive"], summary["l"]) == (["illness", "blood"], 2)


RECIPE = """
columns = ["region", "age"]
k = 3
drop = ["name"]
renumber = ["home"]
shuffle = true
recode = ["age:top=85", "age:5", "income:top=1500"]
[merge.region]
North = ["North East", "North West"]
[merge.pet]
other = ["cat", "rat"]
"""


@pytest.mark.parametrize("ending", ["csv", "parquet", "dta"])
def test_one_recipe_makes_a_copy_and_checks_it(ending, folder):
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("pyreadstat")
    rng, names = random.Random(0), ["name", "home", "region", "age", "income", "pet"]
    regions, pets = ["North East", "North West", "South"], ["cat", "rat", "dog"]
    save(
        names,
        [
            [f"N{n}", f"h{n // 2}", rng.choice(regions), rng.randrange(70, 99), 20 * n, pets[n % 3]]
            for n in range(100)
        ],
    )
    (folder / "release.toml").write_text(RECIPE)
    summary = kyiv_ooc.protect("in.csv", f"out.{ending}", recipe="release.toml")
    assert summary["recipe"] == tomllib.loads(RECIPE)
    assert kyiv_ooc.mine(f"out.{ending}", recipe="release.toml").summary["rows_at_risk"] == 0
    copy = getattr(pandas, f"read_{ending.replace('dta', 'stata')}")(f"out.{ending}")
    assert set(copy["home"]) == set(range(1, 51)) and set(copy["pet"]) == {"other", "dog"}
    if ending != "csv":
        assert list(copy["age"].cat.categories) == ["[70, 75)", "[75, 80)", "[80, 85)", ">=85"]
        assert sorted(copy["income"]) == [min(20 * n, 1500) for n in range(100)]


@pytest.mark.parametrize("flags", [{}, {"columns": "col3", "sensitive": ["col0", "col2"]}])
def test_a_copy_that_is_not_clean_is_not_kept(flags, monkeypatch, folder):
    names, rows = filled_table(0)
    save(names, [*rows, ["v0", "v0", "v0", "odd"], ["v1", "v1", "v0", "odd"]])
    monkeypatch.setattr(Editor, "changes", lambda *_: {})
    with pytest.raises(InputError, match="not known to be clean"):
        kyiv_ooc.protect("in.csv", "out.csv", report="page.html", **flags)
    assert [path.name for path in folder.iterdir()] == ["in.csv"]


def test_a_copy_with_a_row_too_many_is_not_kept(monkeypatch, folder):
    def write_copy(source, options, edits, target, draft, *rest, write=job.write_copy):
        written = write(source, options, edits, target, draft, *rest)
        draft.write_bytes(draft.read_bytes() + b"Kyiv,30\n")
        return written

    save(["town", "age"], [["Kyiv", "30"]] * 2)
    monkeypatch.setattr(job, "write_copy", write_copy)
    with pytest.raises(InputError, match="not known to be clean"):
        kyiv_ooc.protect("in.csv", "out.csv")
    assert not (folder / "out.csv").exists()


def test_rounds_that_used_another_hierarchy_are_not_resumed(folder):
    class Stopping(Observer):
        def stage(self, name):
            if name == "copying":
                raise KeyboardInterrupt

    save(["town"], [[town] for town in "abcdee"])
    (folder / "towns.csv").write_text("a;x;*\nb;x;*\nc;y;*\nd;y;*\ne;z;*\n")
    with pytest.raises(KeyboardInterrupt):
        kyiv_ooc.protect("in.csv", "out.csv", hierarchy="town=towns.csv", observer=Stopping())
    (folder / "towns.csv").write_text("a;x;*\nb;y;*\nc;x;*\nd;y;*\ne;z;*\n")
    kyiv_ooc.protect("in.csv", "out.csv", hierarchy="town=towns.csv")
    assert rows_of("out.csv")[1:] == [[town] for town in "xyxyee"]
