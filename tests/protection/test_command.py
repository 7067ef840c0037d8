"""`protect` through the real command."""

import gzip
import signal
import subprocess
import time

import pytest

import kyiv_ooc
from tests.platforms import LEAST_BUDGET, posix_only

TEXT = "town,age\nKyiv,30\nKyiv,30\nLviv,30\n"
COPY = "town,age\nKyiv,30\nKyiv,30\n,30\n"


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_pipe_is_protected_within_the_least_budget(kyiv, tmp_path):
    packed = gzip.compress(TEXT.encode())
    said = kyiv("protect", "-", "-o", "safe.csv", "--mem-budget", LEAST_BUDGET, stdin=packed).stdout
    assert "Blanked 1 cell" in said
    assert (tmp_path / "safe.csv").read_text() == COPY
    assert names_in(tmp_path) == ["safe.csv"]


def test_a_fault_in_a_pipe_names_no_scratch_file(kyiv, tmp_path):
    complaint = kyiv("protect", "-", "-o", "safe.csv", stdin=TEXT + "x,y,z\n", status=2).stderr
    assert "The input, line 5" in complaint
    assert names_in(tmp_path) == []


def test_runs_of_the_user_are_reused_only_when_named_and_never_lost(tmp_path):
    (tmp_path / "t.csv").write_text(TEXT)
    kyiv_ooc.mine("t.csv", tau=2)
    kyiv_ooc.protect("t.csv", "safe.csv")
    with pytest.raises(kyiv_ooc.InputError, match="--tau was 2"):
        kyiv_ooc.protect("t.csv", "safe.csv", run_dir="t.kyiv")
    kyiv_ooc.protect("t.csv", "safe.csv", run_dir="t.kyiv", tau=2)
    assert kyiv_ooc.open_run("t.kyiv").summary["rows_at_risk"] == 3
    assert names_in(tmp_path) == ["safe.csv", "t.csv", "t.kyiv"]


@posix_only("it sends signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_scratch_does_not_outlast_the_next_job(name, kyiv, tmp_path):
    number = signal.Signals[name]
    (tmp_path / "t.csv").write_text(TEXT)
    with kyiv.start("protect", "-", "-o", "other.csv", stdin=subprocess.PIPE) as waiting:
        try:
            while not (locks := list(tmp_path.glob(".kyiv-scratch-*/input"))):
                assert waiting.poll() is None
                time.sleep(0.02)
            if number == signal.SIGKILL:
                kyiv_ooc.protect("t.csv", "safe.csv")
                assert locks[0].exists()
        finally:
            waiting.send_signal(number)
            waiting.wait()
    if number == signal.SIGKILL:
        kyiv_ooc.protect("t.csv", "safe.csv")
    assert set(names_in(tmp_path)) <= {"t.csv", "safe.csv"}
