"""What only Windows does differently: Ctrl-Break, private folders and PowerShell's quoting."""

import signal
import subprocess

import pytest

from kyiv_ooc.system import powershell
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
    assert powershell.quote(argument) == typed


@windows_only("elsewhere see tests/cli/test_signals.py")
def test_ctrl_break_stops_a_search_with_the_command_that_resumes_it(kyiv, tmp_path):
    table = generated(tmp_path, "census", 20_000, 60)
    flags = ("--kmax", "all", "--count-only", "--run-dir", "my run")
    group = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    with kyiv.start("mine", table, *flags, **group) as process:
        try:
            assert any(b"size" in line for line in process.stderr)
            kyiv("resume", "my run", status=3)
            process.send_signal(signal.CTRL_BREAK_EVENT)
            assert process.wait(PATIENCE) == 130
        finally:
            process.kill()
        assert "resume 'my run'" in process.stderr.read().decode()
    assert "NOT complete" in kyiv("status", "my run").stdout
