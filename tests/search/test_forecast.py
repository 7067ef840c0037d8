"""`plan` gives no figure from a sample that left its heaviest leaves unfinished."""

import itertools
import math
import random

import pytest

import kyiv_ooc
from kyiv_ooc.search import forecast


@pytest.fixture
def table(tmp_path):
    chance, path = random.Random(1), tmp_path / "t.csv"
    rows = (",".join(str(chance.randrange(12)) for _ in range(6)) for _ in range(2000))
    path.write_text("\n".join(itertools.chain(["a,b,c,d,e,f"], rows)))
    return path


@pytest.fixture(autouse=True)
def single_items_are_too_heavy_to_sample(monkeypatch):
    def refine(*arguments):
        estimates = real(*arguments)
        return [each._replace(cut_share=1.0 * (each.spec.base == 1)) for each in estimates]

    real = forecast.Planner.refine
    monkeypatch.setattr(forecast.Planner, "refine", refine)
    monkeypatch.setattr(forecast, "_RUNNING_SECONDS", 0)


def test_plan_stores_one_more_level_and_samples_that(table, tmp_path, monkeypatch):
    monkeypatch.setattr(forecast, "_UNSURE_SECONDS", math.inf)
    planned = kyiv_ooc.plan(table, kmax=3)
    assert [level["estimated"] for level in planned["levels"]] == [False, False, True]
    found = kyiv_ooc.mine(table, kmax=3, run_dir=tmp_path / "run").summary["itemsets"]
    assert found / 3 < planned["itemsets"] < found * 3


def test_plan_says_that_it_cannot_know_when_that_would_take_long(table, monkeypatch):
    monkeypatch.setattr(forecast, "_UNSURE_SECONDS", 0)
    planned = kyiv_ooc.plan(table, kmax=3)
    assert [planned[total] for total in ("itemsets", "seconds", "disk_bytes")] == [None] * 3
