"""The miner against the brute-force oracle."""

import contextlib
import os
import random
import subprocess
import sys
import threading
from dataclasses import replace

import pytest

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.search.page_cache import PageCache
from kyiv_ooc.search.passes import Backlog
from kyiv_ooc.search.walker import Walker
from kyiv_ooc.store.manifest import LevelPart
from kyiv_ooc.system.memory import resident_bytes
from kyiv_ooc.tuning import Tuning
from tests.command import REPOSITORY
from tests.search.cases import (
    CRAMPED,
    HASTY,
    ROOMY,
    TINY,
    WINDOWS,
    check,
    coarse,
    listed,
    mine,
    mining,
    random_persons,
    random_table,
    random_tuning,
    save,
)

SEEDS = int(os.environ.get("KYIV_TEST_SEEDS", "75"))


class Stop(Exception):
    pass


class StopsAt(Observer):
    """Stops the job once it has reported progress so many times, in any stage."""

    def __init__(self, reports):
        self.left = reports

    def progress(self, fraction, detail=""):
        self.left -= 1

    def check(self):
        if self.left <= 0:
            raise Stop


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_tables_under_random_settings(tmp_path, seed):
    """Each start of the run, after up to two stops, draws its own resources and thresholds."""
    chance, records = random.Random(-seed), random_table(seed)
    persons = random_persons(seed, len(records)) if chance.random() < 0.3 else None
    columns = chance.choice([0, 0, 0, 0, 1, 2])
    sensitive = [random_persons(seed + 1000 * (at + 1), len(records)) for at in range(columns)]
    settings = {
        "counted": persons and "person",
        "sensitive": columns,
        "l": chance.choice([None, 2, 3]) if sensitive else None,
        "kmax": chance.choice([1, 2, 3, 4, 5, 9, None, None]),
        "tau": chance.choice([1, 1, 1, 2, 3, 4, 9]),
        "order": chance.choice(["ascending", "descending", "random"]),
        "skip_after": chance.choice([None, 1, 2, 3]),
        "bounds": chance.random() < 0.7,
        "count_only": chance.random() < 0.2,
    }
    path = save(tmp_path, records, persons, sensitive)
    stops = [StopsAt(chance.randint(1, 12)) for _ in range(chance.choice([0, 0, 1, 2]))]
    for observer in [*stops, None]:
        settings["memory"] = chance.choice([ROOMY, resident_bytes() + (400 << 20)])
        settings["threads"] = chance.choice([1, 2, 3])
        with contextlib.suppress(Stop):
            findings = mine(path, tmp_path / "run", random_tuning(chance), observer, **settings)
    check(findings, records, persons, sensitive)


@pytest.mark.parametrize(
    ("domains", "settings", "tuning"),
    [
        ([3] * 6, {"skip_after": 1, "kmax": 4}, Tuning()),
        ([3] * 6, {"skip_after": 2, "kmax": 5, "tau": 2}, Tuning(witness_entries=0)),
        ([2, 3, 3, 3, 4], {"skip_after": 1, "counted": "person"}, Tuning(table_work=-(1 << 40))),
        ([2, 2, 14, 14, 14, 14], {"skip_after": 2, "kmax": 4}, Tuning()),
        ([30] * 8, {"skip_after": 4, "kmax": 4}, Tuning()),
    ],
    ids=["witnesses", "supports", "persons", "skipped", "stored"],
)
def test_deep_itemsets(tmp_path, domains, settings, tuning):
    """Uniform columns have their itemsets at sizes 3 to 5, which skewed ones seldom reach."""
    chance = random.Random(1)
    records = [[str(chance.randrange(values)) for values in domains] for _ in range(200)]
    persons = None
    if "counted" in settings:  # each person has two equal rows
        records = [records[row // 2] for row in range(200)]
        persons = [f"p{row // 2}" for row in range(200)]
    path = save(tmp_path, records, persons)
    check(mine(path, tmp_path / "run", tuning, **settings), records, persons)


@pytest.mark.parametrize("seed", range(SEEDS // 30))
def test_order_is_the_same_at_every_skip_point_and_budget(tmp_path, seed):
    records = random_table(1000 + seed, rows=50, columns=6)
    path, settings = save(tmp_path, records), {"kmax": 6, "tau": 1 + seed % 2}
    ways = [(None, None), (WINDOWS, None), (CRAMPED, 2)]
    ways += [([HASTY, TINY][skip % 2 == 0], skip) for skip in range(1, 7)]
    orders = [
        check(
            mine(path, tmp_path / str(at), tuning, threads=1 + at % 2, skip_after=skip, **settings),
            records,
        )
        for at, (tuning, skip) in enumerate(ways)
    ]
    assert all(order == orders[0] for order in orders)


@pytest.mark.parametrize("tau", [1, 3])
@pytest.mark.parametrize("skip_after", [1, 2, 4])
def test_enough_rows_for_conditional_tables_within_each_other(tmp_path, tau, skip_after):
    chance = random.Random(tau)
    domains = [2, 3, 4, 6, 9, 14]
    records = [[str(int(n * chance.random() ** 2)) for n in domains] for _ in range(3000)]
    path = save(tmp_path, records)
    settings = {"kmax": 6, "tau": tau, "skip_after": skip_after}
    check(mine(path, tmp_path / "run", **settings), records)
    check(mine(path, tmp_path / "counted", count_only=True, **settings), records)


def test_dense_rows_are_counted_by_column(tmp_path):
    """The last column nearly copies the first, so some pairs are rare among many unequal rows."""
    chance = random.Random(6)
    records = [[chance.choice("ab") for _ in range(13)] for _ in range(4000)]
    for record in records:
        record.append(record[0] if chance.random() < 0.998 else chance.choice("ab"))
    check(mine(save(tmp_path, records), tmp_path / "run", kmax=3), records)


@pytest.mark.parametrize("tau", [1, 2])
def test_sparse_rows_are_counted_by_row(tmp_path, tau):
    chance = random.Random(5)
    records = [[str(chance.randrange(n)) for n in (8, 60, 300, 400)] for _ in range(6000)]
    check(mine(save(tmp_path, records), tmp_path / "run", kmax=4, tau=tau), records)


@pytest.mark.parametrize(
    ("values", "tuning"),
    [(300, None), (900, replace(WINDOWS, window_bytes=9000, batch_bytes=30_000)), (66_000, None)],
)
def test_many_values_in_a_column(tmp_path, values, tuning):
    chance = random.Random(values)
    records = [[str(row // 2), chance.choice("ab")] for row in range(2 * values)]
    check(mine(save(tmp_path, records), tmp_path / "run", tuning, kmax=2), records)


@pytest.mark.parametrize(
    ("records", "tau"),
    [
        ([["a", "b", "c"]], 1),
        ([["a"], ["a"], ["b"]], 1),
        ([["a", "b"]] * 5, 1),
        ([["a", "b"]] * 5, 5),
        ([["a", "b"], ["a", "c"]], 1000),
        ([["a", ""], ["a", ""], ["b", ""]], 1),
    ],
)
def test_degenerate_tables(tmp_path, records, tau):
    findings = mine(save(tmp_path, records), tmp_path / "run", kmax=5, tau=tau)
    check(findings, records)
    assert findings.exhausted
    assert any("every value is rare" in text for text in findings.summary["notices"]) == (
        tau >= len(records)
    )


def test_every_combination_of_equivalent_items_is_reported(tmp_path):
    records = [list(row) for row in ("xxpp", "xxqq", "yypp", "yyqq")]
    findings = mine(save(tmp_path, records), tmp_path / "run", kmax=4)
    assert len(check(findings, records)) == 16


def test_more_itemsets_than_can_be_counted_are_refused(tmp_path):
    records = [[str(row >> bit & 1) for bit in range(8)] * 256 for row in range(256)]
    with pytest.raises(InputError, match="copies"):
        mine(save(tmp_path, records), tmp_path / "run", kmax=8, count_only=True)


@pytest.mark.parametrize("skip_after", [None, 1, 2])
def test_streaming_gives_the_export_order(tmp_path, skip_after):
    records = random_table(77, rows=129, columns=6)
    path, tuning = save(tmp_path, records), coarse(TINY, 20)
    with mining(path, tmp_path / "run", tuning, threads=2, kmax=None, skip_after=skip_after) as job:
        streamed = listed(job.table, job.stream())
        job.conclude()
        assert streamed == check(job.findings(), records)


@pytest.mark.parametrize(
    "variables",
    [{"NUMBA_DISABLE_JIT": "1"}, {"NUMBA_CPU_NAME": "generic"}],
    ids=["jit off", "no vector instructions"],
)
def test_kernels_in_other_forms(variables):
    chosen = "random_tables or deep or degenerate or every_combination"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", __file__, "-k", chosen],
        cwd=REPOSITORY,
        env={**os.environ, "KYIV_TEST_SEEDS": "15", **variables},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-3000:]


def test_pages_that_go_in_the_middle_of_a_prefix_group_are_read_again(tmp_path, monkeypatch):
    count_work, seen = Walker._count_work, set()

    def on_every_pause(walker):
        count_work(walker)
        if (place := (walker.spec.base, walker.search.stack.leaf)) in seen:
            return
        seen.add(place)
        if walker._cache.holds_all:
            return
        cache, capacity = walker._cache, walker._cache.capacity
        cache.capacity = 0
        while cache._loaded:
            cache._evict()
        cache.capacity = capacity

    monkeypatch.setattr(Walker, "_count_work", on_every_pause)
    chance = random.Random(0)
    records = [[str(int(n * chance.random() ** 2)) for n in (3, 3, 4, 4, 5, 9)] for _ in range(300)]
    tuning = Tuning(page_shift=5, call_work=63, cache_bytes=2048)
    check(mine(save(tmp_path, records), tmp_path / "run", tuning, kmax=5, skip_after=5), records)


def test_a_task_may_end_among_siblings_below_a_leaf(tmp_path, monkeypatch):
    take = Backlog.take

    def up_to_item_three(backlog, *arguments):
        task = take(backlog, *arguments)
        cut = (task.start[0] + (len(task.start) > 1), 3)
        if not task.spec.skips or cut >= task.stop:
            return task
        backlog.put_back(cut, task.stop)
        return task._replace(stop=cut)

    monkeypatch.setattr(Backlog, "take", up_to_item_three)
    chance = random.Random(5)
    records = [[f"v{chance.randrange(3)}" for _ in range(5)] for _ in range(90)]
    check(mine(save(tmp_path, records), tmp_path / "run", kmax=4, skip_after=2), records)


def test_columns_that_differ_only_late_are_not_equivalent(tmp_path, tune):
    tune(row_block_cells=40)
    records = [[*"xxx", str(row % 5)] if row % 2 else [*"yyy", "0"] for row in range(200)]
    records += [list("xyy1"), list("yxx2")]
    check(mine(save(tmp_path, records), tmp_path / "run"), records)


def test_stamps_start_again_before_they_overflow(tmp_path, monkeypatch):
    begin_task = Walker.begin_task

    def after_many_rounds(walker, *arguments, **options):
        walker.search.siblings.stamp = (1 << 31) - 3
        begin_task(walker, *arguments, **options)

    monkeypatch.setattr(Walker, "begin_task", after_many_rounds)
    chance = random.Random(1)
    records = [[str(chance.randrange(12)) for _ in range(5)] for _ in range(200)]
    check(mine(save(tmp_path, records), tmp_path / "run", kmax=4, skip_after=4), records)


def test_a_page_is_not_evicted_while_a_kernel_may_read_it(tmp_path, monkeypatch):
    monkeypatch.setattr(PageCache, "_read", lambda cache, array, start, values: values.fill(7))
    cache = PageCache(tmp_path, [[LevelPart(None, 99, 99, 99, 99)]], 32, 5)
    view = cache.view(lambda: None)
    cache.load(0)
    with cache.reading(view):
        other = threading.Thread(target=cache.load, args=[1])
        other.start()
        while other.is_alive() and not cache._evicting:
            other.join(0.001)
        assert view.present[0] and view.memory[0] == 7
    other.join()
    assert view.memory[0] == 0


def test_a_count_that_goes_on_with_less_memory_lists_what_the_minimality_check_needs(tmp_path):
    chance = random.Random(3)
    records = [[f"v{chance.randrange(4)}" for _ in range(6)] for _ in range(90)]
    path, settings = save(tmp_path, records), {"kmax": 5, "skip_after": 1, "count_only": True}

    class StopsInTheMiddle(StopsAt):
        def stage(self, name):
            self.left = 12 if name.startswith("sizes") else 1 << 30

    with pytest.raises(Stop):
        mine(path, tmp_path / "run", Tuning(task_leaves=1), StopsInTheMiddle(1 << 30), **settings)
    check(mine(path, tmp_path / "run", Tuning(window_bytes=500), **settings), records)


def test_merged_rows_count_in_full_in_stored_supports(tmp_path):
    """Any two cells fix the row, so each triple has the same rows as its pairs and is not stored.

    Only exact supports show that. Repeated rows are merged, and with so many values in a column
    they are counted by row.
    """
    chance, records = random.Random(0), []
    for _ in range(1500):
        a, b = chance.randrange(31), chance.randrange(31)
        records += [[str((a + step * b) % 31) for step in range(5)]] * chance.choice([1, 4])
    findings = mine(save(tmp_path, records), tmp_path / "run", Tuning(), kmax=4, skip_after=4)
    triples = findings.summary["levels"][2]
    assert (triples["mode"], triples["stored"]) == ("stored", 0)
    assert triples["intersected"] > 0


@pytest.mark.parametrize("skip_after", [1, 2, 3])
def test_counting_alone_finds_each_rows_smallest_itemset_after_a_larger_one(tmp_path, skip_after):
    """A skipping pass goes depth first, so it meets a row's itemsets in no order of size."""
    for seed in range(4):
        chance = random.Random(seed)
        records = [[str(chance.randrange(2 + at % 3)) for at in range(9)] for _ in range(200)]
        settings = {"kmax": 6, "skip_after": skip_after, "count_only": True}
        check(mine(save(tmp_path, records), tmp_path / str(seed), Tuning(), **settings), records)
