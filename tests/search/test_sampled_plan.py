"""`plan` on a large file answers from samples, and says so."""

import random

import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import kyiv_ooc
from kyiv_ooc.cli.summary import describe_plan
from kyiv_ooc.errors import InputError
from tools.tables import generated

ROWS = 400_000


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """Sorted, so that its first rows are no fair sample."""
    path = generated(tmp_path_factory.mktemp("tall"), "population", ROWS, 10)
    header, *lines = path.read_text().splitlines(keepends=True)
    path.write_text(header + "".join(sorted(lines)))
    return path


@pytest.fixture(autouse=True)
def small_samples(monkeypatch, tmp_path, tune):
    monkeypatch.chdir(tmp_path)
    tune(plan_sample_cells=480_000, plan_whole_bytes=0, text_block_bytes=1 << 15)
    monkeypatch.setattr("kyiv_ooc.jobs.planning._TOP_BYTES", 1 << 12)


def test_text_is_sampled_from_all_over_the_file(table):
    planned, found = kyiv_ooc.plan(table, kmax=4), kyiv_ooc.mine(table, kmax=4).summary
    assert planned["sample_rows"] < ROWS / 6
    assert planned["rows"] == pytest.approx(ROWS, rel=0.03)
    assert found["itemsets"] / 3 < planned["itemsets"] < found["itemsets"] * 3
    assert "extrapolated from a sample" in describe_plan(planned)


def test_a_typed_file_is_sampled_from_its_top(table):
    pq.write_table(pyarrow.csv.read_csv(table), "t.parquet")
    planned = kyiv_ooc.plan("t.parquet", kmax=2)
    assert (planned["rows"], planned["sample_is_spread"]) == (ROWS, False)


def test_a_fault_in_the_sample_is_named_by_its_line_in_the_file(table, tmp_path):
    lines = table.read_text().splitlines(keepends=True)
    for line in (faulty := sorted(random.Random(0).sample(range(50_000, ROWS), 500))):
        lines[line] = "1,2\n"
    (tmp_path / "t.csv").write_text("".join(lines))
    with pytest.raises(InputError, match=f"t.csv, line {faulty[0] + 1:,},"):
        kyiv_ooc.plan("t.csv", kmax=2)
