"""Workers, the scheduler and the coordinator fail in mid-level, and the answer stays exact."""

import signal
from collections import Counter

import pytest
from distributed import Client

import kyiv_ooc
from kyiv_ooc.errors import DamagedFileError, ResourceError
from kyiv_ooc.store.manifest import read_manifest
from tests.cluster import inside
from tests.cluster.processes import until
from tests.cluster.searches import KMAX, Stopped
from tests.platforms import posix_only


def held_by(cluster, running, worker):
    running.reaches(lambda: cluster.on(worker, inside.seen, "held"))
    return cluster.on(worker, inside.seen, "held")[0]


def mining(kyiv, table, cluster):
    """The command, once a worker holds a task of size 3."""
    cluster.everywhere(inside.hold)
    flags = "--kmax", KMAX, "--skip-after", KMAX, "--run-dir", "run", "--scheduler", cluster.address
    process = kyiv.start("mine", table, *flags, text=True)
    until(lambda: process.poll() is not None or any(cluster.everywhere(inside.seen, "held")))
    assert process.poll() is None, process.stderr.read()
    return process


def test_a_killed_worker_costs_only_its_task(cluster, search, local):
    victim, survivor = cluster.workers
    cluster.everywhere(inside.watch)
    cluster.on(victim, inside.hold, 1)
    running = search(cluster.address)
    task = held_by(cluster, running, victim)
    before = cluster.on(victim, inside.seen, "tasks")
    cluster.kill(victim)
    assert running.result() == local
    runs = Counter(before + cluster.on(survivor, inside.seen, "tasks"))
    assert [start for start, times in runs.items() if times > 1] == [(2, task.start)]
    assert running.told(f"Lost worker {victim}")


def test_a_task_that_runs_twice_is_counted_once(cluster, search, local, tmp_path):
    """The first attempt writes its shards, is given up, and ends while the run goes on."""
    slow, other = cluster.workers
    cluster.everywhere(inside.watch)
    cluster.on(slow, inside.hold)
    cluster.on(other, inside.hold, 1)
    running = search(cluster.address)
    task = held_by(cluster, running, slow)
    held_by(cluster, running, other)
    cluster.on(slow, inside.set_running, False)
    running.reaches(lambda: running.told(f"Lost worker {slow}"))
    cluster.on(slow, inside.open_gate)
    cluster.on(slow, inside.set_running, True)
    running.reaches(lambda: cluster.on(slow, inside.seen, "tasks").count((2, task.start)) == 2)
    cluster.on(other, inside.open_gate)
    assert running.result() == local
    assert task.files()
    assert not set(task.files()) & set(read_manifest(tmp_path / "run").files())


def test_a_worker_restarted_at_its_address_is_checked_again(cluster, search, local):
    victim, other = cluster.workers
    cluster.everywhere(inside.hold)
    running = search(cluster.address)
    held_by(cluster, running, victim)
    held_by(cluster, running, other)
    cluster.kill(victim)
    running.reaches(lambda: running.job.executor.slots == 1)
    assert cluster.add_workers(port=victim.rpartition(":")[2]) == [victim]
    running.reaches(lambda: running.job.executor.slots == 2)
    cluster.on(other, inside.open_gate)
    assert running.result() == local


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ((inside.pretend_version, "0.0.1"), "has kyiv-ooc 0.0.1"),
        ((inside.pretend_little_memory,), "too little memory"),
    ],
)
def test_an_unfit_latecomer_is_left_out(cluster, search, local, fault, words):
    late, other = cluster.workers
    cluster.on(late, inside.set_running, False)
    until(lambda: cluster.client.scheduler_info()["workers"][late]["status"] == "paused")
    cluster.on(late, *fault)
    cluster.on(other, inside.hold)
    running = search(cluster.address, task_leaves=1000)
    held_by(cluster, running, other)
    cluster.on(late, inside.set_running, True)
    running.reaches(lambda: running.told(late, words, "goes on without it"))
    cluster.on(other, inside.open_gate)
    assert running.result() == local
    assert running.most_slots == 1


def test_a_killed_coordinator_resumes_whatever_its_workers_still_do(
    cluster, kyiv, table, local, tmp_path
):
    with mining(kyiv, table, cluster) as process:
        process.kill()
    assert read_manifest(tmp_path / "run").source_of(2)
    kyiv_ooc.resume(tmp_path / "run", output=tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == local[0]
    cluster.everywhere(inside.open_gate)
    until(lambda: not any(cluster.everywhere(inside.open_pools)), 30)
    kyiv_ooc.resume(tmp_path / "run", output=tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_bytes() == local[0]


@posix_only("a signal cannot be sent to one process")
def test_an_interrupt_needs_no_answer_from_the_workers(cluster, kyiv, table, local, search):
    with mining(kyiv, table, cluster) as process:
        process.send_signal(signal.SIGINT)
        said = process.communicate()[1]
    assert process.returncode == 130
    assert "To resume" in said
    assert "distributed" not in said
    assert "Traceback" not in said
    cluster.everywhere(inside.restore)
    assert search(cluster.address, task_leaves=1000).result() == local


def test_a_local_run_goes_on_on_a_cluster(cluster, search, local, tmp_path):
    search(None, kmax=2).result()
    cluster.everywhere(inside.watch)
    assert search(cluster.address, task_leaves=200).result() == local
    assert len(read_manifest(tmp_path / "run").source_of(KMAX).worker_seconds) == 2


def test_a_stopped_search_keeps_its_tasks_and_frees_the_workers(cluster, search, local, tmp_path):
    worker = cluster.workers[0]
    cluster.on(worker, inside.hold, 1)
    running = search(cluster.client)
    task = held_by(cluster, running, worker)
    running.stop()
    cluster.on(worker, inside.open_gate)
    with pytest.raises(Stopped):
        running.result()
    assert task in read_manifest(tmp_path / "run").storing(3).tasks
    until(lambda: not any(cluster.everywhere(inside.open_pools)), 30)
    assert search(None).result() == local


def test_losing_every_worker_ends_the_run(cluster, search, local, monkeypatch):
    monkeypatch.setattr("kyiv_ooc.cluster.RECOVERY_SECONDS", 1.0)
    cluster.everywhere(inside.hold)
    running = search(cluster.address)
    for worker in cluster.workers:
        held_by(cluster, running, worker)
    for worker in cluster.workers:
        cluster.kill(worker)
    with pytest.raises(ResourceError, match=r"no workers.*Finished work is kept"):
        running.result()
    assert search(None).result() == local


def test_a_task_that_kills_its_workers_is_not_tried_for_ever(cluster, search, monkeypatch):
    monkeypatch.setattr("kyiv_ooc.cluster.MOST_LOSSES", 2)
    workers = cluster.workers
    cluster.everywhere(inside.die_in_the_first_task)
    with pytest.raises(ResourceError, match="One worker after another was lost"):
        search(cluster.address).result()
    for worker in workers:
        cluster.kill(worker)


def test_losing_the_scheduler_ends_the_run(own_cluster, kyiv, table, local, search):
    own_cluster.add_workers()
    with mining(kyiv, table, own_cluster) as process:
        own_cluster.client.close()
        own_cluster.scheduler.kill()
        said = process.communicate()[1]
    assert process.returncode == 3
    assert f"Error: Lost the Dask scheduler at {own_cluster.address}" in said
    assert "distributed" not in said
    assert "Traceback" not in said
    assert search(None).result() == local


def test_closing_the_client_ends_the_run(cluster, search):
    worker = cluster.workers[0]
    cluster.on(worker, inside.hold)
    with Client(cluster.address, set_as_default=False) as client:
        running = search(client)
        held_by(cluster, running, worker)
    with pytest.raises(ResourceError, match="Finished work is kept"):
        running.result()


@pytest.mark.parametrize(
    ("error", "kind", "words"),
    [
        (KeyError("secret3"), ResourceError, r"Worker tcp.* has a bug \(KeyError at inside.py"),
        (MemoryError(), ResourceError, "Worker tcp.* ran out of memory"),
        (DamagedFileError("a.h5", "is missing"), DamagedFileError, "a.h5 is missing"),
    ],
)
def test_a_workers_error_comes_back_without_any_record(cluster, search, error, kind, words):
    cluster.everywhere(inside.fail_with, error)
    with pytest.raises(kind, match=words) as raised:
        search(cluster.address).result()
    assert "secret" not in str(raised.value)
