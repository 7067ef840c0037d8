"""Run directories written by released versions still open, resume and extend."""

import csv
import shutil
from pathlib import Path

import pytest

from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.mining import reopen_mining
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.system.resources import Resources
from tests.search.cases import ROOMY, check, mine

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize("version", sorted(path.name for path in RELEASED.iterdir()))
def test_a_run_stopped_in_a_skipping_pass_carries_on(tmp_path, version):
    table = RELEASED / version / "table.csv"
    with table.open(newline="") as lines:
        _, *records = csv.reader(lines)
    run_dir = shutil.copytree(RELEASED / version / "run", tmp_path / "run")
    stopped = Findings.open(run_dir)
    stopped.verify()
    assert 0 < stopped.summary["progress"]["fraction"] < 1

    with reopen_mining(run_dir, Resources(ROOMY, None, 1), Observer()) as job:
        job.run()
    check(Findings.open(run_dir), records)
    expected = check(mine(table, tmp_path / "fresh", kmax=6, tau=2), records)
    assert check(mine(table, run_dir, kmax=6, tau=2), records) == expected
