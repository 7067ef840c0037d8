"""The tools measure truly, and notice a wrong answer."""

import io
import subprocess
import sys

import pytest

from tests.command import REPOSITORY
from tests.platforms import posix_only
from tools import mutate
from tools.measure import measure
from tools.tables import write_table

MEASURES = posix_only("the tools measure with wait4")


def tool(name, *arguments):
    command = [sys.executable, "-m", f"tools.{name}", *map(str, arguments)]
    return subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True)


def test_the_example_is_what_its_generator_writes():
    table = io.BytesIO()
    write_table(table, "survey", 2000, 8)
    assert table.getvalue() == (REPOSITORY / "examples/survey.csv").read_bytes()


@MEASURES
def test_memory_and_disk_are_measured_from_outside(tmp_path):
    script = f"print(len(b'x' * (200 << 20))); open({str(tmp_path / 'f')!r}, 'w').write('x' * 99)"
    result = measure([sys.executable, "-c", script], watch=tmp_path)
    assert result.peak_bytes > int(result.stdout)
    assert result.disk_bytes == 99


@MEASURES
def test_a_slow_program_is_stopped():
    with pytest.raises(TimeoutError):
        measure(["sleep", "300"], time_limit=0.1)


@MEASURES
def test_a_wrong_count_fails_the_check(tmp_path):
    (tmp_path / "t.csv").write_text("age,sex\n30,F\n30,M\n41,F\n")
    rows = ["file\tkmax\ttau\titemsets_by_size", "t.csv\t3\t1\t2 1", "t.csv\t3\t1\t2 2"]
    (tmp_path / "expected.tsv").write_text("\n".join(rows))
    done = tool("check_expected", tmp_path / "expected.tsv", tmp_path, "--scratch", tmp_path)
    assert done.returncode == 1
    assert done.stdout.splitlines()[-1] == "1 passed, 1 failed"


def test_every_deliberate_break_still_fits_the_code_and_names_a_test():
    for name, mutation in mutate.mutations().items():
        source = (REPOSITORY / "kyiv_ooc" / mutation.file).read_text("utf-8")
        assert source.count(mutation.right) == 1, name
        file, _, test = mutation.test.partition("::")
        assert f"def {test.partition('[')[0]}" in (REPOSITORY / file).read_text("utf-8"), name
