"""The pieces of text that the command prints."""

import os
import subprocess

import pytest

from kyiv_ooc import wording as text
from kyiv_ooc.cli.console import Lines, Stage
from kyiv_ooc.cli.summary import judge, table
from kyiv_ooc.system.shell import command_line
from tests.platforms import posix_only


def test_control_characters_are_escaped_and_other_scripts_are_not():
    assert text.printable("a\x1b[0m\r\n\x9b\u202e") == r"a\x1b[0m\r\n\x9b\u202e"
    assert text.printable("вік 年齢\u00a0می\u200cشود") == "вік 年齢\u00a0می\u200cشود"


@posix_only("needs bash")
@pytest.mark.parametrize("path", ["my run.kyiv", "it's $(x)", "a\nb\x1b1\\'", "\udcff.kyiv"])
def test_a_printed_command_survives_the_shell(path):
    line = command_line(path).removeprefix("kyiv-ooc ")
    assert line.isprintable()
    assert subprocess.check_output(["bash", "-c", f"printf %s {line}"]) == os.fsencode(path)


def test_a_share_hides_neither_one_row_nor_one_exception():
    shares = [text.share(part, 100_000) for part in (0, 1, 12_500, 99_999, 100_000)]
    assert shares == ["0%", "under 0.1%", "12.5%", "over 99.9%", "100%"]


def test_wide_characters_line_up():
    assert table([["年齢", "1"], ["sex", "22"]], "<>") == ["  年齢   1", "  sex   22"]


@pytest.mark.parametrize(
    ("limit", "excess"), [("0", 29), ("28", 1), ("29", 0), ("29%", 0), ("28.9%", 1), ("100%", 0)]
)
def test_the_gate_is_exact_at_its_edge(limit, excess):
    judged = judge(limit, {"rows": 100, "rows_at_risk": 29})
    assert (judged["excess"], judged["passed"]) == (excess, not excess)


def test_a_log_gets_few_lines_and_the_time_left_ignores_resumed_work(monkeypatch):
    now, said = 0, []
    monkeypatch.setattr("time.monotonic", lambda: now)
    stage, lines = Stage("size 4"), Lines(said.append)
    for now in range(101):
        stage.advance(0.5 + now / 200, "")
        lines.show(stage)
    assert said[0] == "size 4: 51%, 98 s left"
    assert len(said) == 5
