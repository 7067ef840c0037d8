"""Run directories written by released versions still open, resume and extend."""

import csv
import shutil
from pathlib import Path

import pytest

import kyiv_ooc
from kyiv_ooc.errors import InputError
from kyiv_ooc.formats import headers as header
from kyiv_ooc.jobs import opening
from kyiv_ooc.results.findings import Findings
from tests.search.cases import check, listed, mine, save

RELEASED = Path(__file__).parent / "released"


def released(name, folder):
    """A copy of a released run, its input, and the input's records."""
    table = RELEASED / name / "table.csv"
    with table.open(newline="") as lines:
        _, *records = csv.reader(lines)
    return shutil.copytree(RELEASED / name / "run", folder / "run"), table, records


def resumed(run_dir):
    kyiv_ooc.resume(run_dir, threads=1)
    return Findings.open(run_dir)


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-2-checking"])
def test_a_run_stopped_in_a_skipping_pass_carries_on(tmp_path, name):
    """The runs of format 2 hold unverified itemsets. The last had begun to check them."""
    run_dir, table, records = released(name, tmp_path)
    stopped = Findings.open(run_dir)
    stopped.verify()
    assert not stopped.complete
    assert stopped.summary["progress"]["fraction"] > 0

    check(resumed(run_dir), records)
    expected = check(mine(table, tmp_path / "fresh", kmax=6, tau=2), records)
    assert check(mine(table, run_dir, kmax=6, tau=2), records) == expected


def test_persons_that_a_release_left_uncounted_are_counted_when_read(tmp_path):
    run_dir, _, records = released("persons", tmp_path)
    keys, persons = [row[:-1] for row in records], [row[-1] for row in records]
    assert check(Findings.open(run_dir), keys, persons)
    assert check(resumed(run_dir), keys, persons)


def test_a_search_that_took_missing_cells_for_a_person_starts_over(tmp_path):
    run_dir, table, _ = released("missing-persons", tmp_path)
    assert not Findings.open(run_dir).complete
    again, fresh = resumed(run_dir), mine(table, tmp_path / "fresh", kmax=2, counted="person")
    assert "starts over" in again.summary["decisions"][0]
    assert listed(again.table, again.itemsets()) == listed(fresh.table, fresh.itemsets())


def test_a_table_of_an_earlier_reader_is_read_again(tmp_path, monkeypatch):
    """The earlier reader here takes the row of units for a person."""
    records = [["north", "30"], ["north", "30"], ["south", "41"], ["south", "41"], ["east", "9"]]
    path = save(tmp_path, [["(name)", "(years)"], *records])
    with monkeypatch.context() as earlier:
        earlier.setattr(opening, "READER_EDITION", 0)
        earlier.setattr(header, "_count_header_rows", lambda *_: 1)
        assert mine(path, tmp_path / "run").summary["rows"] == 6
    with pytest.raises(InputError, match="the table now differs"):
        mine(path, tmp_path / "run")
    assert Findings.open(tmp_path / "run").summary["rows"] == 6
    check(mine(path, tmp_path / "run", restart=True), records)
