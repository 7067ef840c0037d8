"""The memory budget as the system measures it, and the planner's forecast."""

import numpy as np
import pytest

from kyiv_ooc.errors import ResourceError
from kyiv_ooc.search.estimates import Estimate
from kyiv_ooc.search.items import Items
from kyiv_ooc.search.memory import Shape, plan_memory
from kyiv_ooc.search.planner import _storing_pays
from kyiv_ooc.search.tuning import Tuning
from kyiv_ooc.search.work import Sweep
from kyiv_ooc.store.manifest import Counters, LevelPart

MEGABYTE = 1 << 20


def uniform_table(path, rows, columns):
    chance = np.random.RandomState(1)
    cells = np.stack([chance.randint(0, n, rows) for n in chance.randint(10, 100, columns)], 1)
    header = ",".join(f"k{at}" for at in range(columns))
    np.savetxt(path, cells, "%d", ",", header=header, comments="")
    return path


def shape_of(rows, columns, values):
    count = columns * values
    items = Items(np.full(count, rows // values), np.arange(count + 1), np.arange(count))
    return Shape(rows, columns, items, 4, 1)


def test_tens_of_millions_of_itemsets_fit_in_the_least_budget(tmp_path, kyiv):
    path = uniform_table(tmp_path / "t.csv", 50_000, 20)
    flags = ("--kmax", 5, "--mem-budget", "512M", "--threads", 16)
    summary = kyiv.json("mine", path, *flags)
    assert summary["itemsets"] > 30_000_000
    assert summary["peak_rss_bytes"] <= 512 * MEGABYTE

    estimate = kyiv.json("plan", path, *flags)
    for total in ("itemsets", "disk_bytes"):
        assert summary[total] / 3 < estimate[total] < summary[total] * 3


def test_a_budget_too_small_to_start_names_one_that_would_do(tmp_path, kyiv):
    path = uniform_table(tmp_path / "t.csv", 500, 5)
    refusal = kyiv("mine", path, "--mem-budget", "64M", status=3).stderr
    assert not (tmp_path / "t.kyiv").exists()
    least = refusal.split("--mem-budget")[-1].strip(" .\n")
    summary = kyiv.json("mine", path, "--mem-budget", least)
    assert summary["peak_rss_bytes"] <= summary["mem_budget"]


def test_a_trial_that_hardly_began_is_no_reason_to_skip():
    level = ((LevelPart(None, 1, 64, 2000, 10**5),),)
    counters = (Counters(frequent=2_000_000), Counters())
    store = Estimate(Sweep(level, 2, 2, True), 3.0, counters, 0, 0, 0, (0,), 12, 0)
    skip = Estimate(Sweep(level, 2, 3, False), 4.0, counters, 0, 0, 0, (0, 0), 0.5, 1)
    assert _storing_pays(store, skip)
    assert not _storing_pays(store, skip._replace(leaves_tried=500))


def test_threads_give_way_before_the_budget_does():
    shape = shape_of(1_000_000, 20, 50)
    tight = plan_memory(shape, 512 * MEGABYTE, 220 * MEGABYTE, 64, Tuning())
    roomy = plan_memory(shape, 16 << 30, 220 * MEGABYTE, 64, Tuning())
    assert 1 <= tight.threads < roomy.threads == 64


def test_a_table_larger_than_the_budget_is_not_loaded():
    plan = plan_memory(shape_of(30_000_000, 20, 50), 512 * MEGABYTE, 260 * MEGABYTE, 2, Tuning())
    assert not plan.resident
    assert plan.row_bytes * plan.threads + plan.cache_bytes < 252 * MEGABYTE
    with pytest.raises(ResourceError, match="least that would do"):
        plan_memory(shape_of(900_000_000, 20, 50), 512 * MEGABYTE, 260 * MEGABYTE, 2, Tuning())
