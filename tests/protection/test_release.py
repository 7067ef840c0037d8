"""The flags that make a copy fit to release, and the warnings of what it still gives away."""

import random
from collections import Counter

import pyarrow as pa
import pytest

import kyiv_ooc
from kyiv_ooc.errors import InputError
from kyiv_ooc.protection.methods import grouping
from tests.protection.tables import blanked, found, protect, random_table, save

ANCESTORS = {f"v{n}": [f"pair{n // 2}", f"six{n // 6}"] for n in range(12)}


@pytest.fixture
def hierarchies(folder):
    (folder / "trees").mkdir()
    lines = "".join(f"{value};{';'.join(above)};*\n" for value, above in ANCESTORS.items())
    for column in range(2):
        (folder / "trees" / f"col{column}.csv").write_text(lines)
    return "trees"


def filled_table(seed, rows=120):
    rng = random.Random(seed)
    table = [[f"v{int(n * rng.random() ** 2)}" for n in (12, 12, 5, 3)] for _ in range(rows)]
    return [f"col{column}" for column in range(4)], table


def loss_of(rows, copy):
    """The mean over cells of (values under it - 1) / (values of the column - 1)."""
    total = 0
    for before, after in zip(zip(*rows, strict=True), zip(*copy, strict=True), strict=True):
        values = set(before)
        for cell in after:
            under = [value for value in values if cell in ("", value, *ANCESTORS[value])]
            total += (len(under) - 1) / (len(values) - 1)
    return total / len(rows) / len(rows[0])


def assert_only_coarsened(rows, copy):
    for before, after in zip(rows, copy, strict=True):
        assert all(
            new in ("", old, *ANCESTORS[old]) for old, new in zip(before, after, strict=True)
        )


@pytest.mark.parametrize("seed", range(8))
def test_k_anonymity(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(grouping, "_MOST_CHUNK_ROWS", 40)
    k, (names, rows) = 2 + seed % 4, random_table(seed, rows=150)
    summary, copy = blanked(names, rows, k=k)
    assert min(Counter(map(tuple, copy)).values()) >= k
    sizes = Counter(map(tuple, rows))
    assert summary["rows_at_risk"] == sum(size for size in sizes.values() if size < k)


@pytest.mark.parametrize("k", [2, 5])
def test_hierarchies_lose_less_than_blanks(hierarchies, k):
    names, rows = filled_table(k)
    summary, copy = protect(names, rows, k=k, hierarchy=hierarchies)
    assert min(Counter(map(tuple, copy)).values()) >= k
    assert_only_coarsened(rows, copy)
    assert summary["loss"] == pytest.approx(loss_of(rows, copy))
    assert summary["coarsened_by_column"]["col0"] == sum(row[0][:1] in ("p", "s") for row in copy)
    assert summary["loss"] < protect(names, rows, k=k)[0]["loss"]
    protect(names, rows, k=k, hierarchy=hierarchies)
    assert kyiv_ooc.mine("out.csv", k=k, hierarchy=hierarchies).summary["itemsets"] == 0


@pytest.mark.parametrize("missing", ["skip", "value"])
def test_an_ancestor_must_itself_be_frequent(hierarchies, method, missing):
    names, rows = filled_table(1)
    summary, copy = protect(names, rows, kmax=2, tau=2, missing=missing, hierarchy=hierarchies)
    assert not found(names, copy, 2, 2, missing)
    assert_only_coarsened(rows, copy)
    assert sum(summary["coarsened_by_column"].values()) > 0
    assert summary["loss"] == pytest.approx(loss_of(rows, copy))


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


@pytest.mark.parametrize("flags", [{}, {"k": 2}])
def test_a_households_key_changes_for_all_members_or_none(flags):
    rng = random.Random(4)
    homes = [f"t{int(30 * rng.random() ** 2)}" for _ in range(50)]
    rows = [
        [f"h{home}", town, rng.choice("abcd")]
        for home, town in enumerate(homes)
        for _ in range(rng.randint(1, 4))
    ]
    _, copy = protect(["home", "town", "job"], rows, household="home", keep="job", **flags)
    assert any(not town for _, town, _ in copy)
    assert len({(home, town) for home, town, _ in copy}) == len(homes)


def test_dropped_columns_are_gone_and_identifiers_are_named_first():
    rows = [
        [f"{row % 3}.5", f"p{row}@example.org", f"Name {row}", "ab"[row % 2]] for row in range(20)
    ]
    names = ["score", "contact", "name", "group"]
    summary, copy = protect(names, rows, columns="group", drop="name")
    assert copy == [[score, contact, group] for score, contact, _, group in rows]
    assert summary["unchecked_columns"] == ["contact", "score"]
    assert any("--drop contact" in notice for notice in summary["notices"])


def test_a_sorted_file_gives_blanks_away_unless_it_is_shuffled():
    names, rows = filled_table(3, rows=300)
    rows.sort()
    keep = "col1,col2,col3"
    summary, copy = protect(names, rows, keep=keep)
    assert any("--shuffle" in notice for notice in summary["notices"])
    summary, shuffled = protect(names, rows, keep=keep, shuffle=True)
    assert not any("--shuffle" in notice for notice in summary["notices"])
    assert shuffled != copy and sorted(shuffled) == sorted(copy)


def test_a_column_that_spells_a_key_out_is_named_with_its_cure():
    names, rows = filled_table(3)
    table = [[*row, f"label of {row[0]}"] for row in rows]
    summary, _ = protect([*names, "label"], table, exclude="label")
    assert any("col0,label" in notice for notice in summary["notices"])
    summary, _ = protect([*names, "label"], table, exclude="label", linked="col0,label")
    assert not any("--linked" in notice for notice in summary["notices"])


@pytest.mark.parametrize("library", ["pyarrow", "pandas", "polars"])
def test_a_table_in_memory_comes_back_as_its_own_kind(library):
    module = pytest.importorskip(library)
    cells = {"town": ["Kyiv", "Kyiv", "Lviv"], "age": [30, 30, 31], "pay": [1.5, 2.5, 3.5]}
    table = pa.table(cells) if library == "pyarrow" else module.DataFrame(cells)
    copy = kyiv_ooc.protected(table, exclude="pay")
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


@pytest.mark.parametrize(("k", "most"), [(2, 0.025), (5, 0.058)])
def test_less_is_lost_than_by_arx(shared, k, most):
    trees = shared / "data/peers/hierarchies"
    columns = [path.stem for path in trees.glob("*.csv")]
    source = shared / "data/peers/arx_adult.csv.xz"
    summary = kyiv_ooc.protect(source, "out.csv", k=k, columns=columns, hierarchy=trees)
    assert summary["loss"] <= most
