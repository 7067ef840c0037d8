"""Stopping, carrying on, asking for more or less, and refusing to mix runs."""

import random
from dataclasses import replace

import pytest

import kyiv_ooc
from kyiv_ooc.errors import InputError, ResourceError, RunError
from kyiv_ooc.events import Observer
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.search import planner
from kyiv_ooc.store.manifest import read_manifest
from kyiv_ooc.tuning import Tuning
from tests.search.cases import (
    CRAMPED,
    HASTY,
    ROOMY,
    TINY,
    check,
    mine,
    random_persons,
    random_table,
    save,
)

RECORDS = random_table(77, rows=129, columns=6)
BY_LEAVES = Tuning(task_seconds=1e6, sample_seconds=1e6)
"""No task is cut by the clock."""


class Stop(Exception):
    pass


class StopsAfter(Observer):
    """Stops the job once the search has reported progress that many times."""

    def __init__(self, reports):
        self.left, self.searching = reports, False

    def stage(self, name):
        self.searching = name.startswith("size")

    def progress(self, fraction, detail=""):
        self.left -= self.searching

    def check(self):
        if self.left <= 0:
            raise Stop


def interrupted(path, run_dir, reports, **settings):
    with pytest.raises(Stop):
        mine(path, run_dir, TINY, StopsAfter(reports), **settings)
    return Findings.open(run_dir)


@pytest.mark.parametrize("seed", range(4))
def test_stopping_again_and_again_changes_nothing(tmp_path, seed):
    chance, path, run_dir = random.Random(seed), save(tmp_path, RECORDS), tmp_path / "run"
    expected = check(mine(path, tmp_path / "calm", kmax=6), RECORDS)
    for stops in range(200):
        try:
            findings = mine(
                path,
                run_dir,
                chance.choice([TINY, HASTY, HASTY, CRAMPED if seed == 3 else TINY]),
                StopsAfter(chance.randint(1, 5)),
                threads=chance.randint(1, 2),
                kmax=6,
                skip_after=chance.choice([None, 1, 2, 3]),
            )
            break
        except Stop:
            assert stops < 199
    assert stops
    assert check(findings, RECORDS) == expected


@pytest.mark.parametrize("counted", ["person", "sensitive"])
def test_a_stopped_count_of_persons_carries_on(tmp_path, counted):
    persons = random_persons(5, len(RECORDS))
    path, settings = save(tmp_path, RECORDS, persons), {"kmax": 5, "counted": counted}
    interrupted(path, tmp_path / "run", 4, skip_after=2, **settings)
    check(mine(path, tmp_path / "run", CRAMPED, **settings), RECORDS, persons)


def test_finished_tasks_are_kept_and_the_input_is_not_needed(tmp_path):
    path, run_dir = save(tmp_path, RECORDS), tmp_path / "run"
    unfinished = interrupted(path, run_dir, 6, kmax=4)
    assert (unfinished.complete, unfinished.summary["state"]) == (False, "interrupted")
    with pytest.raises(RunError, match="not finished"):
        unfinished.itemsets()
    kept = {file for file in read_manifest(run_dir).files() if "tree" not in file.name}
    path.unlink()
    kyiv_ooc.resume(run_dir, threads=2)
    assert kept < set(read_manifest(run_dir).files())
    check(Findings.open(run_dir), RECORDS)


@pytest.mark.parametrize("skips", [(None, None), (1, 1), (2, 2), (1, 5), (3, 1)])
def test_kmax_can_grow_and_shrink(tmp_path, skips):
    path, run_dir = save(tmp_path, RECORDS), tmp_path / "run"
    expected = check(mine(path, tmp_path / "calm", kmax=6), RECORDS)
    for at, kmax in enumerate([1, 3, 2, 4, 6, 3, None]):
        found = check(mine(path, run_dir, kmax=kmax, skip_after=skips[at > 2]), RECORDS)
        assert found == expected[: len(found)]


def test_a_smaller_kmax_does_not_wait_for_an_unfinished_skipping_pass(tmp_path):
    path, run_dir = save(tmp_path, RECORDS), tmp_path / "run"
    interrupted(path, run_dir, 5, kmax=6, skip_after=2)
    check(mine(path, run_dir, kmax=3), RECORDS)
    check(mine(path, run_dir, kmax=6), RECORDS)


def test_levels_go_once_nothing_larger_can_exist(tmp_path):
    path, run_dir = save(tmp_path, RECORDS), tmp_path / "run"
    mine(path, run_dir, kmax=3)
    assert list(run_dir.glob("shards/level*"))
    findings = mine(path, run_dir, kmax=None)
    assert not list(run_dir.glob("shards/level*"))
    assert findings.summary["levels"][1]["mode"] == "stored"


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"tau": 2}, "--tau was 1"),
        ({"order": "random"}, "--order"),
        ({"count_only": True}, "count"),
    ],
)
def test_other_settings_are_refused(tmp_path, change, named):
    path, run_dir = save(tmp_path, RECORDS), tmp_path / "run"
    mine(path, run_dir)
    with pytest.raises(InputError, match=f"{named}.*--restart.*--run-dir"):
        mine(path, run_dir, **change)
    check(Findings.open(run_dir), RECORDS)
    check(mine(path, run_dir, restart=True, **change), RECORDS)


def test_one_changed_cell_is_refused(tmp_path):
    run_dir = tmp_path / "run"
    mine(save(tmp_path, RECORDS), run_dir)
    with pytest.raises(InputError, match="values have changed"):
        mine(save(tmp_path, [*RECORDS[:-1], ["new", *RECORDS[-1][1:]]]), run_dir)
    assert len(list(run_dir.glob("table-*"))) == 1
    check(Findings.open(run_dir), RECORDS)


def dense_table():
    """Large levels and few itemsets."""
    chance = random.Random(3)
    return [[chance.choice("abc") for _ in range(8)] for _ in range(700)]


@pytest.mark.parametrize("budget", ["disk", "memory"])
def test_a_wrong_estimate_switches_to_skipping_in_mid_level(tmp_path, monkeypatch, budget):
    records = dense_table()
    path, settings = save(tmp_path, records), {"kmax": 6, "count_only": True}
    monkeypatch.setattr(planner.Planner, "_reason_to_skip", lambda *_: None)
    if budget == "disk":
        mine(path, tmp_path / "roomy", BY_LEAVES, **settings)
        roomy = read_manifest(tmp_path / "roomy")
        settings["disk"] = roomy.disk_bytes() + roomy.level(5)[0].file.size // 3  # and the tree
    small_cache = replace(BY_LEAVES, page_shift=8, cache_bytes=8000, task_leaves=2000)
    tuning = small_cache if budget == "memory" else BY_LEAVES
    findings = mine(path, tmp_path / "run", tuning, **settings)
    check(findings, records)
    assert f"outgrown the {budget} budget" in findings.summary["decisions"][0]
    assert findings.summary["levels"][-1]["mode"] == "skipped"
    assert findings.summary["disk_bytes"] <= settings.get("disk", ROOMY)


def test_results_beyond_the_disk_budget_stop_the_run_until_there_is_room(tmp_path):
    class Listener(Observer):
        def notice(self, text):
            heard.append(text)

    chance, heard = random.Random(1), []
    records = [[str(chance.randrange(20)) for _ in range(7)] for _ in range(3000)]
    path, run_dir = save(tmp_path, records), tmp_path / "run"
    with pytest.raises(ResourceError, match="disk budget"):
        mine(path, run_dir, Tuning(task_leaves=20), Listener(), disk=150_000)
    assert any("--count-only" in text for text in heard)
    assert sum(file.stat().st_size for file in run_dir.rglob("*.h5")) <= 150_000
    check(mine(path, run_dir), records)
