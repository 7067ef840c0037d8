"""Who may touch a run directory, and what is never touched."""

import subprocess
import sys

import h5py
import numpy as np
import pytest

from kyiv_ooc.errors import InputError, RunError
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.store.manifest import read_manifest
from kyiv_ooc.store.shard import Shard, ShardBuilder
from tests.command import REPOSITORY
from tests.platforms import WINDOWS, is_private
from tests.search.cases import TINY, check, mine, mining, random_table, save

RECORDS = random_table(77, rows=65, columns=5)

HOLD_THE_LOCK = """
import pathlib, sys
from kyiv_ooc.store.journal import owning
with owning(pathlib.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


def test_a_live_owner_blocks_and_a_dead_one_does_not(tmp_path):
    path, run_dir = save(tmp_path, RECORDS), tmp_path / "run"
    with mining(path, run_dir):
        pass
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", HOLD_THE_LOCK, run_dir]
    with subprocess.Popen(command, cwd=REPOSITORY, **pipes) as owner:
        owner.stdout.readline()
        assert Findings.open(run_dir).summary["state"] == "running"
        with pytest.raises(RunError, match="locked"):
            mine(path, run_dir, restart=True)
        owner.kill()
    check(mine(path, run_dir), RECORDS)


def test_the_run_is_private(tmp_path):
    mine(save(tmp_path, RECORDS), tmp_path / "run")
    inside = [] if WINDOWS else (tmp_path / "run").rglob("*")  # Wine inherits no access lists
    for path in [tmp_path / "run", *inside]:
        assert is_private(path)


def test_restart_keeps_files_that_are_not_ours(tmp_path):
    path, run_dir = save(tmp_path, RECORDS), tmp_path / "run"
    mine(path, run_dir)
    theirs = [folder / "notes.h5" for folder in [run_dir, *run_dir.glob("*/")]]
    for file in theirs:
        file.write_text("mine")
    check(mine(path, run_dir, restart=True, tau=2), RECORDS)
    assert [file.read_text() for file in theirs] == ["mine"] * 3


def test_a_folder_of_other_files_is_refused(tmp_path):
    path = save(tmp_path, RECORDS)
    with pytest.raises(InputError, match="not a kyiv-ooc run"):
        mine(path, tmp_path, restart=True)
    assert list(tmp_path.iterdir()) == [path]


def test_a_bad_input_leaves_nothing_and_costs_no_earlier_run(tmp_path):
    bad, run_dir = tmp_path / "bad.csv", tmp_path / "run"
    bad.write_text("a,b\n1,2\n1,2,3\n")
    with pytest.raises(InputError):
        mine(bad, run_dir)
    assert not run_dir.exists()
    mine(save(tmp_path, RECORDS), run_dir)
    with pytest.raises(InputError):
        mine(bad, run_dir, restart=True)
    check(Findings.open(run_dir), RECORDS)


@pytest.mark.parametrize("length", [0, 1, 15, 16, 17, 100])
def test_a_shard_gives_back_any_part_of_an_array(tmp_path, length):
    values, builder = np.arange(length, dtype=np.uint32) * 70_000, ShardBuilder(chunk_bytes=64)
    values[30:70] = 0  # Blosc2 stores a chunk of zeros in another way
    for piece in np.array_split(values, 7):
        builder.append("values", piece)
    with Shard(tmp_path, builder.write(tmp_path, "a.h5")) as shard:
        for start, stop in [(0, None), (3, 19), (16, 32), (90, 200)]:
            assert shard.read("values", start, stop).tolist() == values[start:stop].tolist()


@pytest.mark.parametrize("tuning", [None, TINY], ids=["usual chunks", "tiny chunks"])
def test_stock_h5py_reads_every_shard(tmp_path, tuning):
    pytest.importorskip("hdf5plugin")
    run_dir = tmp_path / "run"
    mine(save(tmp_path, RECORDS), run_dir, tuning, kmax=4, tau=2)
    files = read_manifest(run_dir).files()
    assert {file.name.split("/")[1].split("-")[0] for file in files} >= {"level3", "found"}
    for file in files:
        with h5py.File(run_dir / file.name, locking=False) as theirs, Shard(run_dir, file) as ours:
            assert (theirs.attrs["format"], theirs.attrs["version"]) == (b"kyiv-ooc", 1)
            names = []
            theirs.visit(names.append)
            for name in (name for name in names if isinstance(theirs[name], h5py.Dataset)):
                assert np.array_equal(theirs[name][:], ours.read(name))
                assert not len(theirs[name]) or "32026" in theirs[name]._filters
