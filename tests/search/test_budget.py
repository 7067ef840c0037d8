"""The memory budget as the system measures it, and the planner's forecast."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from kyiv_ooc.search.planner import Estimate, _storing_pays
from kyiv_ooc.search.work import PassSpec
from kyiv_ooc.store.manifest import Counters, LevelPart
from tests.platforms import LEAST_BUDGET

MEGABYTE = 1 << 20


def uniform_table(path, rows, columns):
    chance = np.random.RandomState(1)
    cells = np.stack([chance.randint(0, n, rows) for n in chance.randint(10, 100, columns)], 1)
    header = ",".join(f"k{at}" for at in range(columns))
    np.savetxt(path, cells, "%d", ",", header=header, comments="")
    return path


def tall_table(path, rows):
    chance = np.random.RandomState(2)
    sizes = [2, 5, 9, 20, 40, 90, 300, 3000]
    cells = {f"k{size}": (size * chance.random(rows) ** 3).astype(np.int16) for size in sizes}
    pq.write_table(pa.table(cells), path)
    return path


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
    store = Estimate(PassSpec(level, 2, 2, True), 3.0, counters, 0, 0, 0, (0,), 12, 0)
    skip = Estimate(PassSpec(level, 2, 3, False), 4.0, counters, 0, 0, 0, (0, 0), 0.5, 1)
    assert _storing_pays(store, skip)
    assert not _storing_pays(store, skip._replace(leaves_tried=500))


def test_a_tall_table_keeps_to_the_budget_with_many_threads_and_skips_when_told(tmp_path, kyiv):
    path = tall_table(tmp_path / "t.parquet", 1_500_000)
    roomy = kyiv.json("mine", path, "--kmax", 4, "--mem-budget", "8G", "--run-dir", "roomy")
    flags = ("--mem-budget", LEAST_BUDGET, "--threads", 64, "--skip-after", 2)
    tight = kyiv.json("mine", path, "--kmax", 4, *flags)
    assert tight["peak_rss_bytes"] <= tight["mem_budget"]
    assert tight["threads"] < 64
    assert [level["mode"] for level in tight["levels"][2:]] == ["skipped"] * 2
    for key in ("itemsets_by_size", "rows_at_risk_by_size", "itemsets_by_column"):
        assert tight[key] == roomy[key]
