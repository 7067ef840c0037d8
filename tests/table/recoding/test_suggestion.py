import datetime
import random
import tomllib
from collections import Counter

import pyarrow as pa
import pytest

import kyiv_ooc
from kyiv_ooc.options.recoding import parse_merge
from kyiv_ooc.protection import suggesting
from kyiv_ooc.table.recoding.suggestion import ColumnRules, remedy
from tests.table.recoding.recoding import recode

ROWS = 1500


def drawn(make, rows=ROWS):
    draw = random.Random(1)
    return [str(make(draw)) for _ in range(rows)]


def day(draw):
    return datetime.date(1950, 1, 1) + datetime.timedelta(draw.randrange(20_000))


def column_of(folder, values, name="x", **flags):
    table = pa.table({name: values})
    findings = kyiv_ooc.mine(table, kmax=1, run_dir=folder / "run", **flags)._findings
    return findings, ColumnRules(findings.table, findings.options, 0, 1 << 24, lambda: None)


JAGGED = random.Random(2).choices([1, 3, 20, 90], k=50)
KINDS = {
    "a bell": ("x", drawn(lambda d: int(d.triangular(0, 90, 25))), "10"),
    "even ages": ("x", drawn(lambda d: d.randrange(18, 90)), "10"),
    "named": ("AgeYears", drawn(lambda d: d.randrange(60)), "10"),
    "tenths": ("x", [*drawn(lambda d: d.randrange(-30, 30) / 10), None], "0.3"),
    "a top code": ("age", drawn(lambda d: d.choice([d.randrange(75), "75 and over"])), "10"),
    "dates": ("x", drawn(lambda d: f"{day(d):%m/%d/%Y}"), "quarter"),
    "postcodes": ("x", drawn(lambda d: f"{d.randrange(1000, 99999):05}"), "first=2"),
    "five digits": ("x", drawn(lambda d: d.randrange(10000, 99999)), "first=2"),
    "even codes": ("x", drawn(lambda d: d.randrange(1, 41)), None),
    "ranked codes": ("x", drawn(lambda d: min(int(d.paretovariate(0.7)), 50)), None),
    "jagged codes": ("x", drawn(lambda d: d.choices(range(20, 70), JAGGED)[0]), None),
    "named codes": ("job_code", drawn(lambda d: int(d.triangular(0, 90, 25))), None),
    "few codes": ("x", drawn(lambda d: d.choice([1, 2, 3, 4, 77, 99])), None),
    "categories": ("age", pa.array(drawn(lambda d: d.randrange(60))).dictionary_encode(), None),
}


@pytest.mark.parametrize(("name", "values", "rule"), KINDS.values(), ids=KINDS)
def test_the_rules_suit_the_column_and_join_what_recoding_joins(tmp_path, name, values, rule):
    findings, column = column_of(tmp_path, values, name, missing="value")
    offered = [entry for axis in column.axes for entry in axis[1:]]
    if rule is None:
        assert all(entry.startswith("rare=") for entry in offered)
        return
    texts = findings.table.values(0, findings.table.items).to_pylist()
    choice = (*(axis[-1] for axis in column.axes[:-1]), rule)
    assert rule in offered
    for each in (choice, (*[""] * (len(choice) - 1), rule)):
        rules = [flag.partition(":")[2] for flag in column.rules(each)]
        results, groups = recode(tmp_path, texts, *rules, block=2000), column.groups(each).tolist()
        assert len(set(results)) == len(set(groups)) == len({*zip(results, groups, strict=True)})


def test_a_remedy_is_a_band_for_a_quantity_and_a_merge_for_categories(tmp_path):
    def offer(values, small, **flags):
        findings, _ = column_of(tmp_path, values, restart=True, **flags)
        texts = findings.table.values(0, findings.table.items).to_pylist()
        items = [texts.index(text) for text in small]
        return remedy(findings.table, findings.options, 0, items, 4, 1 << 24, lambda: None)

    flag, merge = offer([*"aaaaaaaabbbbbc", "d|e", "d|e"], "c")
    assert (flag, parse_merge(merge)[1].olds) == ("--merge", ("c", "d|e"))
    ages = KINDS["a bell"][1]
    flag, rule = offer(ages, sorted(set(ages), key=int)[-2:])
    assert flag == "--recode"
    assert int(rule.removeprefix("x:top=")) in range(60, 85)
    assert offer(ages, ["[80, 85)"], recode="x:5") == ["--recode", "x:top=70"]


def people(rows=300):
    draw = random.Random(3)
    return pa.table(
        {
            "age": [int(draw.triangular(18, 90, 35)) for _ in range(rows)],
            "height": [round(draw.gauss(170, 9), 1) for _ in range(rows)],
            "sex": [draw.choice("FM") for _ in range(rows)],
        }
    )


def loss_of(table, **flags):
    return kyiv_ooc.protected(table, summary=True, **flags)[1]["loss"]


def test_the_recipe_is_as_good_as_a_grid_and_its_loss_is_that_of_protect():
    table = people()
    found = kyiv_ooc.suggest(table, k=3)
    assert found["loss"] == loss_of(table, **found["recipe"])
    assert found["loss_without"] == loss_of(table, k=3)
    grid = [loss_of(table, k=3, recode={"age": width, "height": width}) for width in (5, 10)]
    assert found["loss"] <= 1.1 * min(grid) < found["loss_without"]


def test_the_users_own_columns_are_left_alone_and_a_sample_is_told(monkeypatch):
    monkeypatch.setattr(suggesting, "_SAMPLE_CELLS", 600)
    monkeypatch.setattr(suggesting, "_FEWEST_ROWS", 1)
    found = kyiv_ooc.suggest(people(), k=3, recode={"age": [40, 60]})
    own, *added = found["recipe"]["recode"]
    assert own == "age:40,60"
    assert {rule.partition(":")[0] for rule in added} == {"height"}
    assert 150 < found["sample_rows"] < 250
    assert "sample" in found["notices"][-1]
    assert "recode" not in kyiv_ooc.suggest(people(), k=3, keep=["age", "height"])["recipe"]


def test_the_command_writes_a_recipe_that_makes_and_checks_a_copy(tmp_path, kyiv):
    source, recipe, copy = (tmp_path / name for name in ("in.csv", "release.toml", "copy.csv"))
    people().to_pandas().to_csv(source, index=False)
    kyiv("suggest", source, "--k", "3", "--merge", "sex:any=F|M", "-o", recipe)
    text = recipe.read_text("utf-8")
    assert text.count("; without it the loss is about ") == len(tomllib.loads(text)["recode"]) > 0
    kyiv_ooc.protect(source, copy, recipe=recipe)
    assert min(Counter(copy.read_text().splitlines()[1:]).values()) >= 3
    assert kyiv_ooc.mine(copy, recipe=recipe, run_dir=tmp_path / "run").summary["rows_at_risk"] == 0
