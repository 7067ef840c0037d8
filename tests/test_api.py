import contextlib
import gc
import logging
import random
import tempfile

import pyarrow as pa
import pytest

import kyiv_ooc
from kyiv_ooc.jobs.request import default_run_dir
from tests.oracle import minimal_infrequent, table_baskets
from tests.platforms import is_private

NAMES = ["a", "b", "c", "d"]
chance = random.Random(1)
ROWS = [[chance.choice("wxyz") for _ in NAMES] for _ in range(60)]
CELLS = dict(zip(NAMES, map(list, zip(*ROWS, strict=True)), strict=True))


def truth(kmax, tau=1):
    return minimal_infrequent(table_baskets(NAMES, ROWS), kmax, tau)


def found(itemsets):
    return {frozenset(itemset["items"].items()): itemset["rows"] for itemset in itemsets}


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text("\n".join(map(",".join, [NAMES, *ROWS])))
    return tmp_path / "t.csv"


@pytest.mark.parametrize(
    ("source", "folder"),
    [
        ("data/adult.data.xz", "adult.kyiv"),
        ("wave.2.csv", "wave.2.kyiv"),
        ("parts/", "parts.kyiv"),
        ("t.GZ", "t.kyiv"),
        ("-", "stdin.kyiv"),
    ],
)
def test_default_run_dir(source, folder):
    assert str(default_run_dir(source)) == folder


def test_a_file_is_mined_and_opened_again(table):
    run = kyiv_ooc.mine(table, kmax="all", tau=2, header=True)
    assert found(run.itemsets()) == truth(4, 2)
    assert run.summary["state"] == "complete"
    again = kyiv_ooc.open_run("t.kyiv")
    assert again.record_batches().read_all().num_rows == len(truth(4, 2))
    assert [len(itemset["items"]) for itemset in again.itemsets(size=3, limit=2)] == [3, 3]
    assert again.risk("column")["column"].to_pylist() == NAMES
    assert "complete" in repr(again)


@pytest.mark.parametrize("library", ["pyarrow", "pandas", "polars"])
def test_a_frame_gets_a_private_folder_for_as_long_as_it_is_read(library, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)
    module = pytest.importorskip(library)
    frame = pa.table(CELLS) if library == "pyarrow" else module.DataFrame(CELLS)
    itemsets = kyiv_ooc.mine(frame).itemsets()
    gc.collect()
    (folder,) = tmp_path.iterdir()
    assert is_private(folder)
    assert found(itemsets) == truth(3)
    del itemsets
    gc.collect()
    assert not folder.exists()


def test_an_observer_stops_a_run_and_resume_finishes_it(table):
    class Impatient(kyiv_ooc.Observer):
        def stage(self, name):
            self.name = name

        def check(self):
            if getattr(self, "name", "").startswith("size"):
                raise TimeoutError

    with pytest.raises(TimeoutError):
        kyiv_ooc.mine(table, header=True, mem_budget="3G", observer=Impatient())
    stopped = kyiv_ooc.open_run("t.kyiv")
    assert not stopped.summary["complete"]
    with pytest.raises(kyiv_ooc.RunError):
        stopped.itemsets()
    table.unlink()
    run = kyiv_ooc.resume("t.kyiv")
    assert found(run.itemsets()) == truth(3)
    assert run.summary["mem_budget"] == stopped.summary["mem_budget"]


def test_notices_are_logged(table, caplog):
    with caplog.at_level(logging.WARNING, "kyiv_ooc"):
        kyiv_ooc.mine(table, kmax=1)
    assert "Memory budget" in caplog.text


def test_mistakes_are_raised_before_any_work(table):
    with pytest.raises(TypeError, match="did you mean 'columns'"):
        kyiv_ooc.mine(table, colums=["a"])
    with pytest.raises(kyiv_ooc.InputError, match="tau"):
        kyiv_ooc.plan(table, tau=0)
    with pytest.raises(kyiv_ooc.InputError, match="never overwritten"):
        kyiv_ooc.protect(table, table)
    assert list(table.parent.iterdir()) == [table]


def test_a_cheap_finished_run_in_the_default_directory_gives_way_to_other_flags(table, caplog):
    kyiv_ooc.mine(table, header=True)
    assert found(kyiv_ooc.mine(table, header=True, tau=2).itemsets()) == truth(3, 2)
    assert "Replaced the run in t.kyiv" in caplog.text
    assert kyiv_ooc.mine(table, header=True, tau=2, columns="a,b").summary["columns"] == ["a", "b"]


@pytest.mark.parametrize("why", ["named", "slow", "unfinished", "other input"])
def test_a_run_that_is_not_as_easily_made_again_is_kept(table, monkeypatch, why):
    class Stopping(kyiv_ooc.Observer):
        def stage(self, name):
            if why == "unfinished" and name == "size 2":
                raise TimeoutError

    with contextlib.suppress(TimeoutError):
        kyiv_ooc.mine(table, header=True, observer=Stopping())
    if why == "slow":
        monkeypatch.setattr("kyiv_ooc.jobs.opening._CHEAP_SECONDS", 0)
    if why == "other input":
        table.write_text(table.read_text() + "\nw,w,w,w")
    with pytest.raises(kyiv_ooc.InputError, match="--restart"):
        kyiv_ooc.mine(table, header=True, tau=2, run_dir="t.kyiv" if why == "named" else None)
    assert kyiv_ooc.open_run("t.kyiv").summary["tau"] == 1


@pytest.mark.parametrize("role", ["person", "household", "weight"])
def test_a_second_column_for_a_role_that_takes_one_is_refused(table, role):
    for columns in (["a", "b"], "a,b"):
        with pytest.raises(kyiv_ooc.InputError, match=f"--{role} takes one column"):
            kyiv_ooc.mine(table, header=True, **{role: columns})
