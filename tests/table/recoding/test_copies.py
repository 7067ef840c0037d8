"""The recipe that made a copy reads it just as no recoding does, in every format."""

import random

import pytest

import kyiv_ooc

RECIPE = """
k = 3
columns = ["age", "size", "region", "job", "born"]
hierarchy = ["region=region.csv"]
recode = [
    "age:10", "size:top=5", "size:bottom=2", "job:rare=40", "born:quarter", "income:top=900",
]

[merge.region]
"North|up" = ["NE", 2]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    import pandas as pd
    import pyreadstat

    folder, draw = tmp_path_factory.mktemp("recipe"), random.Random(0)
    rows = [
        {
            "age": min(draw.randrange(50, 95), 80),
            "size": draw.randrange(1, 8),
            "region": draw.randrange(1, 5),
            "job": draw.choices("abcde", [20, 16, 16, 7, 7])[0],
            "born": f"2001-0{draw.randrange(1, 7)}-15",
            "income": draw.randrange(1000),
        }
        for _ in range(200)
    ]
    labels = {
        "age": {80: "80 and over"},
        "size": {2: "a couple"},
        "region": {1: "NE", 2: "NW", 3: "SE", 4: "SW"},
    }
    pyreadstat.write_sav(pd.DataFrame(rows), folder / "in.sav", variable_value_labels=labels)
    (folder / "region.csv").write_text("NE;N;*\nNW;N;*\nSE;S;*\nSW;S;*\n")
    (folder / "release.toml").write_text(RECIPE)
    return folder


@pytest.mark.parametrize("ending", ["csv", "dta", "sav", "parquet", "xlsx"])
def test_the_recipe_checks_its_own_copy(folder, tmp_path, ending):
    recipe, copy = folder / "release.toml", tmp_path / f"copy.{ending}"
    kyiv_ooc.protect(folder / "in.sav", copy, recipe=recipe)
    checked = kyiv_ooc.mine(copy, recipe=recipe, run_dir=tmp_path / "checked")
    plain = kyiv_ooc.mine(copy, k=3, exclude="income", run_dir=tmp_path / "plain")
    assert checked.summary["rows_at_risk"] == 0
    table, as_it_is = checked._findings.table, plain._findings.table
    assert table.column_start.tolist() == as_it_is.column_start.tolist()
    assert {">=80", "North|up", "(other)", "S"} <= {*table.values(0, table.items).to_pylist()}
