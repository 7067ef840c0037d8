"""A cluster gives what one machine gives, within each worker's budget."""

import pytest
from distributed import Client, LocalCluster

import kyiv_ooc
from kyiv_ooc.errors import ResourceError
from kyiv_ooc.results.findings import Findings
from tests.cluster import inside
from tests.cluster.processes import until
from tests.cluster.searches import BUDGET, KMAX
from tests.search import cases


@pytest.mark.parametrize("skip_after", [KMAX, 1, 2])
def test_the_export_equals_a_local_one(cluster, search, local, skip_after):
    cluster.everywhere(inside.watch)
    running = search(cluster.address, skip_after=skip_after, task_leaves=skip_after**3 + 4)
    assert running.result() == local
    assert local[1][KMAX] > 100
    assert bool(running.told("Skipping")) == (skip_after < KMAX)
    assert running.most_slots == 2
    assert all(cluster.everywhere(inside.seen, "tasks"))


def test_the_command_streams_the_same_bytes_and_says_nothing_of_dask(cluster, kyiv, table, local):
    flags = "--kmax", KMAX, "--mem-budget", "1G", "-o", "-", "--scheduler", cluster.address
    done = kyiv("mine", table, *flags, text=False)
    assert done.stdout == local[0]
    assert "Searching on 2 workers with 2 threads in all." in done.stderr
    assert "distributed" not in done.stderr


def test_a_client_is_left_open(cluster, table, tmp_path, local):
    output = tmp_path / "out.csv"
    kyiv_ooc.mine(
        table, kmax=KMAX, run_dir=tmp_path / "run", output=output, scheduler=cluster.client
    )
    assert output.read_bytes() == local[0]
    assert cluster.client.submit(abs, -2).result() == 2


@pytest.mark.parametrize("counted", ["person", "sensitive"])
def test_persons_are_counted_on_a_cluster(cluster, tmp_path, counted):
    records = cases.random_table(77, rows=129, columns=6)
    persons, run_dir = cases.random_persons(5, len(records)), tmp_path / "run"
    path, flags = cases.save(tmp_path, records, persons), {"kmax": 5, "skip_after": 2}
    kyiv_ooc.mine(path, run_dir=run_dir, scheduler=cluster.client, **flags, **{counted: "who"})
    cases.check(Findings.open(run_dir), records, persons)


def test_two_runs_at_once_do_not_mix(cluster, search, local, tmp_path):
    other = {"tau": 3, "order": "descending", "task_leaves": 100}
    expected = search(None, tmp_path / "expected", **other).result()
    first, second = search(cluster.client), search(cluster.client, tmp_path / "other", **other)
    assert first.result() == local
    assert second.result() == expected != local


def test_levels_are_sent_to_a_worker_once(cluster, search):
    cluster.everywhere(inside.watch)
    search(cluster.address, task_leaves=100).result()
    for different, copies in cluster.everywhere(inside.copies_of_levels):
        assert 0 < different == copies


def test_the_budget_is_for_each_process_and_below_dasks_limit(cluster, search, local):
    limited, free = cluster.workers
    cluster.everywhere(inside.watch)
    cluster.client.run_on_scheduler(inside.limit_memory, limited, 1000 << 20)
    running = search(cluster.address, task_leaves=1000)
    assert running.result() == local
    assert cluster.on(limited, inside.seen, "budgets") == [700 << 20]
    assert 700 << 20 < cluster.on(free, inside.seen, "budgets")[0] <= BUDGET
    assert running.told(limited, "--memory-limit of 1000M leaves 700M")

    cluster.client.run_on_scheduler(inside.limit_memory, limited, 300 << 20)
    with pytest.raises(ResourceError, match=f"{limited}.*--memory-limit of 300M.*raise"):
        search(cluster.address, kmax=KMAX + 1).result()
    cluster.client.run_on_scheduler(inside.limit_memory, limited, 0)


def test_a_late_worker_is_used_and_its_threads_share_one_budget(cluster, search, local):
    cluster.everywhere(inside.hold)
    running = search(cluster.address)
    running.reaches(lambda: all(cluster.everywhere(inside.seen, "held")))
    (late,) = cluster.add_workers(threads=64, memory_limit=600 << 20)
    running.reaches(lambda: running.most_slots > 2)
    until(lambda: running.told(late, "of 64 threads"), 30)
    cluster.everywhere(inside.open_gate)
    assert running.result() == local
    assert 3 < running.most_slots < 2 + 64
    assert cluster.on(late, inside.peak) <= 420 << 20


def test_workers_in_one_process_do_not_each_take_a_budget(search, local):
    places = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            memory_limit=0,
            scheduler_kwargs={"dashboard": False},
            **places,
        ) as threads,
        Client(threads, set_as_default=False) as client,
    ):
        running = search(client, task_leaves=1000)
        assert running.result() == local
    assert running.most_slots == 1
    assert running.told("shares a process")
