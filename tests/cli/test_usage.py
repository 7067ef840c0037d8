"""Mistakes get exit 2, a message that says what to do, and leave nothing behind."""

import os
import subprocess
import sys

import pytest

import kyiv_ooc
from tests.command import REPOSITORY

TABLE = "age,sex\n30,F\n30,M\n41,F\n"


def test_version(kyiv):
    assert kyiv("--version").stdout == f"kyiv-ooc {kyiv_ooc.__version__}\n"


@pytest.mark.parametrize("arguments", [["--help"], ["mine", "--help"]])
def test_help_imports_nothing_heavy(kyiv, arguments):
    done = kyiv(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "Usage: kyiv-ooc" in done.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "numba", "pyarrow", "h5py", "blosc2", "tqdm"}


def test_the_api_imports_nothing_heavy():
    script = "import sys; from kyiv_ooc import *; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], cwd=REPOSITORY, text=True)
    assert "kyiv_ooc.api" in modules.split()
    assert not set(modules.split()) & {"numpy", "pyarrow", "typer"}


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        (["--tau", "0"], "--tau 1"),
        (["--tau", "few"], "--tau"),
        (["--kmax", "0"], "`all`"),
        (["--kmax", "many"], "`all`"),
        (["--mem-budget", "lots"], "512M"),
        (["--disk-budget", "-1G"], "--disk-budget"),
        (["--threads", "0"], "--threads"),
        (["--max-at-risk", "101%"], "0.5%"),
        (["--order", "best"], "ascending"),
        (["--colums", "age"], "--columns"),
        (["--format", "csv"], "-o"),
        (["--count-only", "-o", "found.csv"], "--count-only"),
        (["-o", "found.csv", "--format", "xml"], "jsonl"),
        (["-o", "nowhere/found.csv"], "no folder"),
        (["-o", "."], "folder"),
        (["-o", "./t.csv"], "never overwritten"),
    ],
)
def test_bad_flags_are_refused_before_any_work(kyiv, tmp_path, flags, advice):
    (tmp_path / "t.csv").write_text(TABLE)
    done = kyiv("mine", "t.csv", *flags, status=2)
    assert advice in done.stderr
    assert not done.stdout
    assert os.listdir(tmp_path) == ["t.csv"]


def test_a_missing_file(kyiv, tmp_path):
    assert "no file t.csv" in kyiv("mine", "t.csv", status=2).stderr
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("content", "flags", "advice"),
    [
        ("", [], "empty"),
        ("age,sex\n", [], "no rows"),
        (TABLE + "52,secret,extra\n" + "30,F\n", [], "line 5"),
        (TABLE, ["--columns", "agee"], "'age'"),
    ],
)
def test_bad_input_leaves_nothing_that_a_later_run_trusts(kyiv, tmp_path, content, flags, advice):
    (tmp_path / "t.csv").write_text(content)
    message = kyiv("mine", "t.csv", *flags, status=2).stderr
    assert advice in message.lower()
    assert "secret" not in message
    (tmp_path / "t.csv").write_text(TABLE)
    assert kyiv.json("mine", "t.csv")["rows_at_risk"] == 3


def test_a_table_given_for_a_run_points_to_its_run(kyiv, tmp_path):
    (tmp_path / "t.kyiv").mkdir()
    assert "Did you mean t.kyiv?" in kyiv("export", "t.csv", status=2).stderr


@pytest.mark.parametrize("arguments", [["mine", "\x1b[2Jx1"], ["status", "a", "\x1b[2Jx1"]])
def test_arguments_cannot_drive_the_terminal(kyiv, arguments):
    message = kyiv(*arguments, status=2).stderr
    assert "\x1b" not in message
    assert "x1" in message
