"""The manual's examples run. A page is tried, top to bottom, if it uses a bundled example."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest

from tests.command import REPOSITORY

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


def pages_in(language):
    chosen = [page for page in PAGES if "examples/" in "".join(blocks(page, language))]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def examples(tmp_path):
    shutil.copytree(REPOSITORY / "examples", tmp_path / "examples")


@pages_in("sh")
def test_commands(page, kyiv):
    """A command that is meant to fail ends in a comment such as `# exit 1`.

    Every line of a `text output` block must be one that the page's commands print.
    """
    script = "".join(blocks(page, "sh")).replace("\\\n", " ")
    commands = re.findall(r"(?:^|\.venv/bin/)kyiv-ooc (.*)", script, re.MULTILINE)
    assert commands
    printed = set()
    for command in commands:
        expected = re.search(r"# exit (\d+)", command)
        status = int(expected[1]) if expected else 0
        done = kyiv(*shlex.split(command, comments=True), status=status)
        printed.update(done.stdout.splitlines(), done.stderr.splitlines())
    shown = "".join(blocks(page, "text output")).splitlines()
    assert [line for line in shown if line not in printed] == []


@pages_in("python")
def test_python(page, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(REPOSITORY))
    script = "".join(blocks(page, "python"))
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
