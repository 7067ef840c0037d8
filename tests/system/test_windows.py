"""What only Windows does differently: Ctrl-C, and PowerShell's quoting."""

import subprocess
import sys

import pytest

from kyiv_ooc.system.shell import powershell_quote
from tests.command import PATIENCE
from tests.platforms import windows_only
from tools.tables import generated


@pytest.mark.parametrize(
    ("argument", "typed"),
    [
        ("survey.kyiv", "survey.kyiv"),
        ("my run", "'my run'"),
        ("it's $x", "'it''s $x'"),
        ("a,b", "'a,b'"),
    ],
)
def test_arguments_are_quoted_for_powershell(argument, typed):
    assert powershell_quote(argument) == typed


PRESSES_CTRL_C = """
import os, signal, sys, threading, time
from kyiv_ooc.cli import main

def press():
    while not os.path.exists("pressed"):
        time.sleep(0.1)
    signal.raise_signal(signal.SIGINT)

threading.Thread(target=press, daemon=True).start()
sys.exit(main())
"""


@windows_only("elsewhere see tests/cli/test_signals.py")
def test_ctrl_c_stops_a_search_with_the_command_that_resumes_it(kyiv, tmp_path):
    """Wine gives a test no console, so the process raises the signal itself."""
    table = generated(tmp_path, "census", 20_000, 60)
    flags = ("--kmax", "all", "--count-only", "--run-dir", "my run", "--threads", "1")
    command = [sys.executable, "-c", PRESSES_CTRL_C, "mine", table, *flags]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, cwd=tmp_path, bufsize=0, **pipes) as process:
        try:
            assert any(b"size" in line for line in process.stderr)
            kyiv("resume", "my run", status=3)
            (tmp_path / "pressed").touch()
            assert process.wait(PATIENCE) == 130
        finally:
            process.kill()
        assert "resume 'my run'" in process.stderr.read().decode()
    assert "NOT complete" in kyiv("status", "my run").stdout
