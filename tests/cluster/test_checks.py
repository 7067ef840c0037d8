"""What is refused before any task runs, and how it is explained."""

import contextlib
import os
import socket
import sys
from pathlib import Path

import pytest

from kyiv_ooc.cluster import ClusterExecutor
from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.events import Observer
from tests.cluster import inside


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("kyiv_ooc.cluster.CONTACT_SECONDS", 1.0)


@contextlib.contextmanager
def own_port(listening):
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listening:
            port.listen()
        yield f"tcp://127.0.0.1:{port.getsockname()[1]}"


def test_without_the_extra_the_error_gives_the_install_command(kyiv, table, tmp_path):
    (tmp_path / "distributed.py").write_text("raise ImportError")
    with own_port(listening=False) as address:
        said = kyiv("mine", table, "--scheduler", address, status=2).stderr
    for words in ("kyiv-ooc[dask]", "pip install", " distributed"):
        assert words in said


@pytest.mark.parametrize(
    "scheduler", ["", "127.0.0.1", "127.0.0.1:port", "127.0.0.1:70000", "pigeon://127.0.0.1:1", 5]
)
def test_what_is_no_address_is_bad_input(scheduler):
    with pytest.raises(InputError, match="address"):
        ClusterExecutor(scheduler, Observer())


@pytest.mark.parametrize("listening", [False, True])
def test_a_scheduler_that_does_not_answer(impatient, listening, capfd):
    with (
        own_port(listening) as address,
        pytest.raises(ResourceError, match="does not answer") as it,
    ):
        ClusterExecutor(address, Observer())
    assert address in str(it.value)
    assert capfd.readouterr().err == ""


def test_a_scheduler_without_workers(own_cluster, impatient, search, tmp_path):
    with pytest.raises(ResourceError, match=f"has no workers.*dask worker {own_cluster.address}"):
        search(own_cluster.client).result()
    assert not (tmp_path / "run").exists()


def test_a_worker_of_another_version_is_named(cluster, search, tmp_path):
    sound, odd = cluster.workers
    cluster.on(odd, inside.pretend_version, "0.0.1")
    with pytest.raises(ResourceError, match=f"Worker {odd} has kyiv-ooc 0.0.1") as raised:
        search(cluster.address).result()
    assert sound not in str(raised.value)
    assert os.listdir(tmp_path) == []


def test_a_scheduler_without_the_package_is_named(cluster):
    cluster.client.run_on_scheduler(inside.hide_package)
    try:
        with pytest.raises(ResourceError, match=f"scheduler at {cluster.address} cannot import"):
            ClusterExecutor(cluster.address, Observer())
    finally:
        cluster.client.run_on_scheduler(inside.restore)


def test_a_worker_without_the_package_is_named(cluster):
    odd = cluster.workers[0]
    cluster.on(odd, inside.hide_package)
    with pytest.raises(ResourceError, match=f"Worker {odd} cannot import kyiv-ooc"):
        ClusterExecutor(cluster.address, Observer())


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's /proc")
@pytest.mark.parametrize("has_a_copy", [False, True])
def test_a_worker_with_another_directory_is_named(
    cluster, search, tmp_path, monkeypatch, has_a_copy
):
    """Each process has its own /proc/self/cwd, as each machine has its own disk."""
    sound, odd = cluster.workers
    here, there = tmp_path / "here", tmp_path / "there"
    here.mkdir()
    (there / "run" / "shards" if has_a_copy else there).mkdir(parents=True)
    monkeypatch.chdir(here)
    cluster.on(sound, os.chdir, here)
    cluster.on(odd, os.chdir, there)
    with pytest.raises(
        ResourceError, match=f"Worker {odd} cannot see the run directory.*shared file system"
    ):
        search(cluster.address, Path("/proc/self/cwd/run")).result()
    assert not list(here.rglob("mark-*"))


def test_a_worker_that_takes_long_to_set_up_is_not_given_up(cluster, search, local, monkeypatch):
    monkeypatch.setattr("kyiv_ooc.cluster.RECOVERY_SECONDS", 0.75)
    cluster.everywhere(inside.set_up_slowly, 1)
    running = search(cluster.address, task_leaves=1000)
    assert running.result() == local
    assert not running.told("Lost")
