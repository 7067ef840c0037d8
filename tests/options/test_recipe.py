"""A recipe holds a release's flags, serves every command, and checks its own copy."""

import csv
import tomllib
from pathlib import Path

import pytest

import kyiv_ooc
from kyiv_ooc.options.recipe import flags_from, recipe_of, recipe_text
from tests.command import REPOSITORY

SURVEY = REPOSITORY / "examples" / "survey.csv"
RELEASE = """
columns = ["region", "sex", "age", "tenure"]
exclude = "marital"
k = 3
drop = ["tenure", "marital"]
recode = ["age:20"]
na = "NA"
blank = "NA"
delimiter = ","
max_at_risk = 0
"""


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, encoding="utf-8", name="recipe.toml"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text, encoding, newline="\r\n")
    return name


@pytest.mark.parametrize("copy", ["copy.csv", "copy.parquet"])
def test_the_recipe_that_makes_a_copy_checks_it(copy):
    recipe = written(RELEASE, "utf-8-sig")
    assert kyiv_ooc.protect(SURVEY, copy, recipe=recipe)["rows_at_risk"] > 0
    summary = kyiv_ooc.mine(copy, recipe=recipe).summary
    assert summary["columns"] == ["region", "sex", "age"]
    assert (summary["tau"], summary["rows_at_risk"]) == (2, 0)
    assert kyiv_ooc.mine(copy, recipe=recipe, k=500).summary["rows_at_risk"] > 0


def test_the_command_takes_its_gate_from_the_recipe_and_a_typed_flag_wins(kyiv):
    recipe = written(RELEASE)
    summary = kyiv.json("mine", SURVEY, "--recipe", recipe, "--columns", "age,region", status=None)
    with SURVEY.open(newline="") as lines:
        keys = [(row["region"], int(row["age"]) // 20) for row in csv.DictReader(lines)]
    assert summary["columns"] == ["region", "age"]
    assert summary["gate"]["excess"] == sum(keys.count(key) < 3 for key in keys) > 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_what_notepad_saves_is_read(encoding):
    recipe = written('columns = ["вік"]\nshuffle = true\n', encoding)
    assert flags_from(recipe, ["columns", "drop"]) == {"columns": ["вік"]}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('colums = ["a"]', "unknown key 'colums'. Did you mean 'columns'"),
        ('mem-budget = "1G"', "Did you mean 'mem_budget'"),
        ('bin = "a:5"', "Did you mean 'bins'"),
        ('shuffle = "yes"', "'shuffle' must be true or false"),
        ('k = "5"', "'k' must be a whole number"),
        ("k = true", "'k' must be a whole number"),
        ("k = 1", "k must be a whole number of 2 or more"),
        ("columns = 5", "'columns' must be a list"),
        ('columns = [["a"]]', "'columns' must be a list"),
        ("k = five", "not valid TOML"),
    ],
)
def test_a_mistake_is_named_even_in_a_key_of_another_command(text, words):
    with pytest.raises(kyiv_ooc.InputError, match=words):
        kyiv_ooc.mine(SURVEY, recipe=written(text))


def test_paths_start_from_the_recipe():
    written("F;*\nM;*\n", name="trees/sex.csv")
    recipe = recipe_of({"hierarchy": {"sex": Path("trees/sex.csv")}})
    text = recipe_text(recipe, folder=Path("plans")) + 'run_dir = "work"'
    assert tomllib.loads(text)["hierarchy"] == ["sex=../trees/sex.csv"]
    flags = flags_from(written(text, name="plans/r.toml"), ["hierarchy", "run_dir", "drop"])
    assert flags == {"hierarchy": ["sex=trees/sex.csv"], "run_dir": str(Path("plans/work"))}


def test_a_written_recipe_reads_back_whatever_its_text():
    odd = 'a"\\\n\x7f\u202e = [#'
    flags = {"k": "5", "kmax": None, "columns": odd, "recode": ["a:5"], "threads": 2, "tau": 1}
    text = recipe_text(recipe_of(flags), {"a:5": "saves\nk = 2"})
    assert tomllib.loads(text) == {"k": 5, "kmax": "all", "columns": [odd], "recode": ["a:5"]}
