"""Run directories written by released versions still open, resume and extend."""

import csv
import shutil
from pathlib import Path

import pytest

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.formats import headers as header
from kyiv_ooc.jobs import opening
from kyiv_ooc.jobs.mining import reopen_mining
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.system.resources import Resources
from tests.search.cases import ROOMY, check, mine, save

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


def test_a_table_of_an_earlier_reader_is_read_again(tmp_path, monkeypatch):
    """The earlier reader here takes the row of units for a person."""
    records = [["north", "30"], ["north", "30"], ["south", "41"], ["south", "41"], ["east", "9"]]
    path = save(tmp_path, [["(name)", "(years)"], *records])
    with monkeypatch.context() as earlier:
        earlier.setattr(opening, "READER_EDITION", 0)
        earlier.setattr(header, "count_subheader_rows", lambda *_: 0)
        assert mine(path, tmp_path / "run").summary["rows"] == 6
    with pytest.raises(InputError, match="the table now differs"):
        mine(path, tmp_path / "run")
    assert Findings.open(tmp_path / "run").summary["rows"] == 6
    check(mine(path, tmp_path / "run", restart=True), records)
