"""SIGINT and SIGTERM end a job in every phase, with the command that resumes it."""

import contextlib
import os
import shlex
import signal

import pytest

from tests.command import PATIENCE, REPOSITORY
from tests.platforms import posix_only
from tools.tables import generated

pytestmark = posix_only("see tests/system/test_windows.py")

EXAMPLE = REPOSITORY / "examples/survey.csv"


def interrupt(process, number):
    """The commands that the process prints as it leaves."""
    try:
        process.send_signal(number)
        assert process.wait(PATIENCE) == 128 + number
    finally:
        process.kill()
    said = process.stderr.read().decode()
    assert "Traceback" not in said
    return [shlex.split(line)[1:] for line in said.splitlines() if line.startswith("  kyiv-ooc")]


def test_waiting_for_input_that_never_comes(kyiv):
    reading, writing = os.pipe()
    with open(writing, "wb") as feed, kyiv.start("mine", "-", stdin=reading) as process:
        os.close(reading)
        feed.write(b"a,b\n" + b"1,2\n" * 100_000)  # returns once the command is reading
        feed.flush()
        assert interrupt(process, signal.SIGINT) == [["mine", "-"]]
    assert kyiv.json("mine", "-", stdin="a,b\n1,2\n1,3\n")["rows"] == 2


def test_blocked_by_a_reader_that_does_not_read(kyiv):
    flags = ["--kmax", "all", "--run-dir", "my run", "-o", "-"]
    with kyiv.start("mine", EXAMPLE, "--restart", *flags) as process:
        begun = process.stdout.read(10_000)
        again, alone = interrupt(process, signal.SIGTERM)
    assert again == ["mine", str(EXAMPLE), *flags]
    assert alone[:2] == ["resume", "my run"]
    resumed = kyiv(*alone, text=False).stdout
    assert resumed.startswith(begun)
    assert resumed == kyiv("mine", EXAMPLE, "--kmax", "all", "-o", "-", text=False).stdout


def test_compiling_is_announced_and_can_be_interrupted(kyiv, tmp_path):
    cold = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DISABLE_JIT": "0"}
    with kyiv.start("mine", EXAMPLE, env=cold) as process:
        assert any(b"Compiling" in line for line in process.stderr)
        assert interrupt(process, signal.SIGINT)[0] == ["mine", str(EXAMPLE)]


def test_a_long_search_shows_a_bar_and_stops_unfinished(kyiv, tmp_path):
    table = generated(tmp_path, "census", 20_000, 60)
    screen, terminal = os.openpty()
    pytest.importorskip("termios").tcsetwinsize(terminal, (24, 100))
    flags = ("--kmax", "all", "--count-only", "--run-dir", "r.kyiv", "--threads", "1")
    with kyiv.start("mine", table, *flags, stderr=terminal, env={"TERM": "xterm"}) as process:
        os.close(terminal)
        shown = b""
        try:
            while b"size" not in shown or b" left" not in shown[shown.index(b"size") :]:
                shown += os.read(screen, 4096)
            assert kyiv.json("status", "r.kyiv")["state"] == "running"
            kyiv("resume", "r.kyiv", status=3)
        finally:
            process.terminate()
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while more := os.read(screen, 4096):
                shown += more
    os.close(screen)
    assert process.returncode == 143
    assert b"%|" in shown
    assert b"kyiv-ooc resume r.kyiv" in shown
    assert "NOT complete" in kyiv("status", "r.kyiv").stdout
