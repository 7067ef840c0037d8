"""What gives a changed cell back, the flags that cure it, and silence where nothing does."""

import random
from collections import Counter

import numpy as np
import pytest

import kyiv_ooc
from kyiv_ooc.protection import leaks
from kyiv_ooc.protection.changes import Renumbering
from kyiv_ooc.system.shell import join_arguments
from tests.protection.tables import protect, save

KEYS = ["region", "size", "age"]


def people(seed=0, homes=200):
    """Households sorted by region, with several columns that repeat a key in some way."""
    rng, rows = random.Random(seed), []
    for number, region in enumerate(sorted(int(11 + 8 * rng.random() ** 2) for _ in range(homes))):
        size, mark = rng.choice([1, 2, 2, 3, 4, 6]), f"h{rng.getrandbits(40):x}"
        for _ in range(size):
            age, digits = rng.randrange(20, 60), rng.randrange(10**6)
            cells = {"region": region, "size": size, "age": age, "home": mark, "flat": number}
            cells |= {"serial": len(rows) + 1, "code": f"P{len(rows) + 1}", "born": 2025 - age}
            cells |= {"ref": f"{region}-{digits}", "tail": f"{digits}/{region}"}
            cells |= {"height": f"{rng.gauss(150 + 2 * region, 4):.3f}", "pet": rng.choice("ab")}
            rows.append({name: str(cell) for name, cell in cells.items()})
    return rows


def release(rows, others, **flags):
    """The leaks by their kind and column, and the copy's rows."""
    names = [*KEYS, *others]
    table = [[row[name] for name in names] for row in rows]
    flags = {"columns": KEYS, "kmax": 2, "fewest_blanks": True} | flags
    summary, copy = protect(names, table, **flags)
    assert all(leak["message"] in summary["notices"] for leak in summary["leaks"])
    found = {(leak["by"], leak["column"]): leak for leak in summary["leaks"]}
    return found, [dict(zip(names, row, strict=True)) for row in copy]


def mixed(rows):
    return random.Random(1).sample(rows, len(rows))


@pytest.mark.parametrize(
    ("column", "by", "key", "cure"),
    [
        ("born", "value", "age", {"linked": "age,born"}),
        ("serial", "order", "region", {"renumber": "serial"}),
        ("code", "order", "region", {"renumber": "code"}),
        ("ref", "part", "region", {"renumber": "ref"}),
        ("tail", "part", "region", {"renumber": "tail"}),
    ],
)
def test_a_column_that_gives_a_key_back_is_named_with_a_cure_that_works(column, by, key, cure):
    rows = mixed(people())
    found, _ = release(rows, [column])
    assert list(found) == [(by, column)] and key in found[by, column]["keys"]
    typed = [join_arguments([f"--{flag}", value]) for flag, value in cure.items()]
    assert all(flag in found[by, column]["message"] for flag in typed)
    assert not release(rows, [column], **cure)[0]


def test_an_id_gives_back_an_area_that_the_copy_shows_nowhere():
    rows = [
        [f"{area}-{7919 * n % 1000}", area]
        for n, area in enumerate(["N1", "N2", "S1"] * 20 + ["S2"])
    ]
    summary, _ = protect(["ref", "area"], rows, columns="area")
    assert [(leak["by"], leak["cells"]) for leak in summary["leaks"]] == [("part", 1)]


def test_a_sorted_file_gives_blanks_back_unless_it_is_shuffled():
    found, copy = release(people(), [])
    assert (
        "region" in found["order", None]["keys"] and "--shuffle" in found["order", None]["message"]
    )
    found, shuffled = release(people(), [], shuffle=True)
    assert not found and shuffled != copy
    assert sorted(map(str, shuffled)) == sorted(map(str, copy))


@pytest.mark.parametrize("sampled", [False, True])
def test_the_other_rows_of_a_household_and_their_number_are_counted(sampled, monkeypatch):
    if sampled:
        monkeypatch.setattr(leaks, "_MOST_ROWS", 1024)
    rows = mixed(people(homes=600))
    found, copy = release(rows, ["home"], tau=2)
    shown = {(row["home"], key) for row in copy for key in KEYS if row[key]}
    blanks = [(row["home"], key) for row in copy for key in KEYS[:2] if not row[key]]
    counts = {"value": sum(each in shown for each in blanks)}
    counts["group size"] = sum(key == "size" for _, key in blanks)
    for by, count in counts.items():
        assert found[by, "home"]["cells"] == pytest.approx(count, rel=0.25 * sampled)
        assert ("about" in found[by, "home"]["message"]) == sampled
    assert len(found) == 2 and "--household home" in found["value", "home"]["message"]


def test_households_that_change_as_one_give_nothing_back():
    rows = sorted(people(), key=lambda row: row["home"])
    found, copy = release(rows, ["home"], household="home", keep="size,age")
    assert any(not row["region"] for row in copy)
    assert all("region" not in leak["keys"] for leak in found.values())


@pytest.mark.parametrize("seed", range(3))
def test_correlations_and_random_ids_raise_no_alarm(seed):
    rows = mixed(people(seed))
    for number, row in enumerate(rows):
        row["serial"] = str(number)
    found, copy = release(rows, ["serial", "height", "pet"])
    assert not found and any(not row["region"] for row in copy)


def test_a_recoded_key_is_given_back_until_its_column_is_linked():
    rows = mixed(people())
    found, _ = release(rows, ["born"], recode="age:10", kmax=1)
    assert found["value", "born"]["cells"] == len(rows)
    found, copy = release(rows, ["born"], recode="age:top=50", linked="age,born")
    assert not found
    assert all(bool(row["born"]) == row["age"].isdigit() for row in copy)


def test_renumbering_keeps_equal_values_equal_and_missing_ones_missing():
    rows = people(homes=40)
    rows[0]["flat"], rows[1]["flat"] = "", "7"
    _, copy = release(rows, ["flat"], renumber="flat", na="7")
    pairs = {(old["flat"], new["flat"]) for old, new in zip(rows, copy, strict=True)}
    assert {("", ""), ("7", "7")} < pairs and len(pairs) == len({old for old, _ in pairs})
    assert sorted(int(new or 0) for _, new in pairs) == list(range(len(pairs)))
    assert release(rows, ["flat"], renumber="flat", na="7")[1] != copy


def test_every_order_of_the_new_numbers_is_drawn():
    for count in (1, 255, 256, 257, 5000):
        assert sorted(Renumbering(count)(np.arange(count))) == list(range(1, count + 1))
    orders = Counter(tuple(Renumbering(2)(np.arange(2))) for _ in range(30))
    assert len(orders) == 2
    assert abs(np.corrcoef(np.arange(5000), Renumbering(5000)(np.arange(5000)))[0, 1]) < 0.1


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_columns_that_look_like_identifiers_are_named(ending):
    names = ["score", "contact", "who", "surname", "group"]
    rows = [[f"{n}.5", f"p{n % 3}@example.org", f"A{n} B", "x", "ab"[n % 2]] for n in range(20)]
    save(names, rows)
    summary = kyiv_ooc.protect("in.csv", f"out.{ending}", columns="group")
    assert summary["unchecked_columns"] == ["contact", "who", "surname", "score"]
    cure = join_arguments(["--drop", "contact,who,surname"])
    assert any(cure in notice for notice in summary["notices"])
    run = kyiv_ooc.mine(f"out.{ending}", columns="group")
    assert run.likely_identifiers() == summary["likely_identifiers"]
