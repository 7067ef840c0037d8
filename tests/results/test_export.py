import csv
import io
import json
import os
import random
import subprocess
import sys
import threading

import pyarrow.parquet as pq
import pytest

from kyiv_ooc.api import Run
from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.events import Observer
from kyiv_ooc.results import export as arrow_batches
from kyiv_ooc.results import lines as value_cache
from kyiv_ooc.results.destination import ITEMSET_FORMATS as FORMATS
from kyiv_ooc.results.export import Header
from kyiv_ooc.system.pipes import is_broken_pipe
from tests.oracle import minimal_infrequent, table_baskets
from tests.platforms import posix_only
from tests.results.runs import (
    mine_baskets,
    mine_table,
    mining,
    random_baskets,
    random_table,
    written,
)

NAMES, ROWS = random_table(5)


@pytest.fixture(scope="module")
def findings(tmp_path_factory):
    return mine_table(tmp_path_factory.mktemp("export"), NAMES, ROWS, kmax=4, tau=3)


class Terminal(io.BytesIO):
    def isatty(self):
        return True


def parsed(content, format):
    """Each itemset as (its (column, value) pairs, its count, its rows)."""
    if format == "jsonl":
        lines = map(json.loads, content.decode().splitlines())
        return [(list(line["items"].items()), line["count"], line["rows"]) for line in lines]
    if format == "csv":
        header, *records = csv.reader(io.StringIO(content.decode(), newline=""))
        assert {len(record) for record in records} <= {len(header)}
        records = [[int(r[0]), int(r[1]), list(map(int, r[2].split(" "))), *r[3:]] for r in records]
    else:
        records = [list(row.values()) for row in pq.read_table(io.BytesIO(content)).to_pylist()]
    assert not any(cell for record in records for cell in record[3 + 2 * record[0] :])
    return [
        (list(zip(cells[: 2 * size : 2], cells[1 : 2 * size : 2], strict=True)), count, rows)
        for size, count, rows, *cells in records
    ]


@pytest.mark.parametrize("seed", range(6))
def test_every_format_holds_the_oracles_itemsets(tmp_path, seed):
    names, rows = random_table(seed)
    tau, missing = 1 + seed % 3, ("skip", "value")[seed % 2]
    findings = mine_table(tmp_path, names, rows, missing=missing, kmax=4, tau=tau)
    baskets = table_baskets(names, rows, ("",) if missing == "skip" else ())
    found = parsed(written(findings, "jsonl"), "jsonl")
    assert {frozenset(items): rows for items, _, rows in found} == minimal_infrequent(
        baskets, 4, tau
    )
    assert all(count == len(rows) and items == sorted(items) for items, count, rows in found)
    assert [len(items) for items, *_ in found] == sorted(len(items) for items, *_ in found)
    assert parsed(written(findings, "csv"), "csv") == found
    assert parsed(written(findings, "parquet"), "parquet") == found
    lines = written(findings, "jsonl").decode().splitlines()
    assert [json.dumps(itemset) for itemset in Run(findings).itemsets()] == lines


def test_transactions_list_their_items_and_leave_columns_empty(tmp_path):
    baskets = random_baskets(1)
    findings = mine_baskets(tmp_path, baskets, kmax=3)
    lines = [json.loads(line) for line in written(findings, "jsonl").splitlines()]
    assert {frozenset(line["items"]): line["rows"] for line in lines} == minimal_infrequent(
        baskets, 3, 1
    )
    assert list(Run(findings).itemsets()) == lines
    for format, column in (("csv", ""), ("parquet", None)):
        found = [items for items, *_ in parsed(written(findings, format), format)]
        assert found == [[(column, item) for item in line["items"]] for line in lines]
    with pytest.raises(InputError, match="no columns"):
        Run(findings).export(tmp_path / "out.csv", column=["a"])


@pytest.mark.parametrize("format", FORMATS)
def test_bytes_follow_neither_batches_nor_memory(findings, format, monkeypatch, tmp_path):
    monkeypatch.setattr(arrow_batches, "_GROUP_ITEMSETS", 11)
    monkeypatch.setattr(arrow_batches, "_GROUP_NUMBERS", 24)
    monkeypatch.setattr(arrow_batches, "_CACHE_BYTES", 600)
    rng = random.Random(0)

    def chopped():
        for batch in findings.itemsets():
            while len(batch.support):
                head, batch = batch.cut(rng.randint(0, 9))
                yield head

    Run(findings).export(tmp_path / "out", format=format)
    whole = (tmp_path / "out").read_bytes()
    assert written(findings, format, batches=chopped(), memory=1) == whole
    assert parsed(whole, format) == parsed(written(findings, "jsonl"), "jsonl")


@pytest.mark.parametrize("format", FORMATS)
def test_streaming_during_the_search_gives_the_bytes_of_export(tmp_path, format):
    source, out = tmp_path / "table.csv", io.BytesIO()
    source.write_text("".join(",".join(row) + "\n" for row in [NAMES, *ROWS]))
    with mining(tmp_path, source, threads=2, kmax=None) as job:
        header = Header.before_search(job.table, job.size_limit)
        written(job, format, batches=job.stream(), out=out, header=header)
        job.conclude()
        Run(job.findings()).export(tmp_path / "out", format=format)
    assert parsed(out.getvalue(), format)
    assert out.getvalue() == (tmp_path / "out").read_bytes()


@pytest.mark.parametrize("values", [200, 300, 70_000])
def test_parquet_reads_back_in_other_readers_at_every_index_width(tmp_path, values):
    rng = random.Random(values)
    rows = [[f"é{row // 3}", str(rng.randrange(3))] for row in range(3 * values)]
    rows += [["many", str(row)] for row in range(3, 9)]
    findings = mine_table(tmp_path, ["x", "y"], rows, tau=2)
    Run(findings).export(tmp_path / "out.parquet")
    table, expected = (
        pq.read_table(tmp_path / "out.parquet"),
        Run(findings).record_batches().read_all(),
    )
    assert len(table) > values
    assert table.equals(expected.cast(table.schema))
    singles = pq.read_table(tmp_path / "out.parquet", filters=[("size", "=", 1)])
    assert singles["value_1"].to_pylist() == list("345678")
    polars = pytest.importorskip("polars")
    assert polars.read_parquet(tmp_path / "out.parquet").equals(polars.from_arrow(table))


def test_a_line_longer_than_the_buffer(tmp_path):
    rows = [["long" * 50_000 if row == 7 else "a"] for row in range(120_000)]
    findings = mine_table(tmp_path, ["x"], rows, tau=10**9)
    expected = [([("x", "a")], 119_999, [row for row in range(1, 120_001) if row != 8])]
    expected.append(([("x", rows[7][0])], 1, [8]))
    assert sorted(parsed(written(findings, "jsonl"), "jsonl")) == expected
    assert sorted(parsed(written(findings, "parquet"), "parquet")) == expected


def test_values_are_read_in_pieces_when_they_exceed_the_memory(tmp_path, monkeypatch):
    rows = [[f"person {row}", str(row // 2), str((row + 1) // 2)] for row in range(200)]
    findings = mine_table(tmp_path, ["id", "a", "b"], rows)
    whole, reads = written(findings, "csv"), []
    pieces = findings.table.value_pieces
    monkeypatch.setattr(
        findings.table, "value_pieces", lambda items: reads.append(len(items)) or pieces(items)
    )
    assert written(findings, "csv", memory=50 * value_cache._BYTES_PER_SLOT) == whole
    assert max(reads) < 60
    dictionaries = list(Run(findings).itemsets())
    monkeypatch.setattr(arrow_batches, "_CACHE_BYTES", 50 * value_cache._BYTES_PER_SLOT)
    kept = Run(findings).record_batches(size=[1]).read_all()  # batches outlive the cache's contents
    assert kept["value_1"].to_pylist() == [
        value for one in dictionaries[: len(kept)] for value in one["items"].values()
    ]
    for limit in (300, 1):  # as if the values were very long
        monkeypatch.setattr(value_cache, "_READ_BYTES", limit)
        assert written(findings, "csv") == whole
        assert max(reads[-5:]) <= max(2, limit // 3)


def test_the_header_of_a_wide_table_stays_short(tmp_path, monkeypatch):
    names = [f"c{column}" for column in range(40)]
    findings = mine_table(tmp_path, names, [["a"] * 40] * 2 + [["b"] * 40], kmax=1)
    out = io.BytesIO()
    written(findings, "csv", out=out, header=Header.before_search(findings.table, 40))
    assert out.getvalue().splitlines()[0].endswith(b",column_32,value_32")
    assert len(parsed(out.getvalue(), "csv")) == 40


def test_an_itemset_wider_than_the_header_is_never_cut(findings, tmp_path, monkeypatch):
    expected = parsed(written(findings, "csv"), "csv")
    monkeypatch.setattr("kyiv_ooc.results.lines._MOST_ITEMS", 1)
    with pytest.raises(InputError, match="--format jsonl"):
        written(findings, "csv")
    Run(findings).export(tmp_path / "out.csv")
    assert parsed((tmp_path / "out.csv").read_bytes(), "csv") == expected


FORMULAS = ["=1+1", "@SUM(A1)", "+A1", "-2+3", "-", "\t=1", " =1", "\uff1d1", '=a,"b"', "-1\n=2"]
HARMLESS = ["-9", "+1.5", "-1e5", "a=b", "a;=1", 'say "hi"', "x\r\ny", "Київ", "\\", "€"]
CONTROLS = ["\x1b[2J", "\x9b1m", "a\x07", "\u202eabc", "\x7f", "a\u2028b", "a\x00b"]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    rows = [[f"{value}"] for value in FORMULAS + HARMLESS + CONTROLS]
    return mine_table(tmp_path_factory.mktemp("awkward"), ["=name\x1b"], rows)


def by_row(content, format):
    return [items[0] for items, _, _ in sorted(parsed(content, format), key=lambda one: one[2])]


def test_formulas_are_inert_in_csv_and_exact_elsewhere(awkward):
    exact = [("=name\x1b", value) for value in FORMULAS + HARMLESS + CONTROLS]
    assert by_row(written(awkward, "jsonl"), "jsonl") == exact
    assert by_row(written(awkward, "parquet"), "parquet") == exact
    assert by_row(written(awkward, "csv", raw=True), "csv") == exact
    inert = ["'" + value for value in FORMULAS] + HARMLESS + CONTROLS
    assert by_row(written(awkward, "csv"), "csv") == [("'=name\x1b", value) for value in inert]
    assert b'"a;=1"' in written(awkward, "csv")


@pytest.mark.parametrize("format", ["csv", "jsonl"])
def test_control_characters_never_reach_a_terminal(awkward, format):
    shown = written(awkward, format, raw=True, out=Terminal()).decode()
    assert shown.replace("\n", "").isprintable()
    assert shown.count("\n") == awkward.table.rows + (format == "csv")
    assert "Київ" in shown


def test_parquet_is_refused_on_a_terminal(findings):
    with pytest.raises(InputError, match="terminal"):
        written(findings, "parquet", out=Terminal())


@pytest.mark.parametrize(
    ("filters", "wanted"),
    [
        ({"size": [3, 1]}, lambda items, rows: len(items) in (1, 3)),
        ({"column": ["c1"]}, lambda items, rows: "c1" in items),
        ({"column": ["c0,c2"]}, lambda items, rows: "c0" in items or "c2" in items),
        ({"row": [2, 9]}, lambda items, rows: 2 in rows or 9 in rows),
        (
            {"size": [2], "column": ["c1"], "row": range(1, 9)},
            lambda items, rows: len(items) == 2 and "c1" in items and rows[0] < 9,
        ),
    ],
)
def test_filters(findings, filters, wanted):
    everything = list(Run(findings).itemsets())
    expected = [one for one in everything if wanted(one["items"], one["rows"])]
    assert 1 < len(expected) < len(everything)
    assert list(Run(findings).itemsets(**filters)) == expected
    assert list(Run(findings).itemsets(limit=1, **filters)) == expected[:1]


@pytest.mark.parametrize("format", FORMATS)
def test_nothing_selected_is_still_a_valid_file(findings, tmp_path, format):
    Run(findings).export(tmp_path / "out", format=format, limit=0)
    assert parsed((tmp_path / "out").read_bytes(), format) == []
    assert Run(findings).record_batches(limit=0).read_all().column_names[:3] == [
        "size",
        "count",
        "rows",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": [0]}, "--size must be"),
        ({"size": [2]}, "--kmax 2"),
        ({"column": ["c11"]}, "Did you mean 'c1'"),
        ({"row": [0]}, "numbered from 1"),
        ({"row": [len(ROWS) + 1]}, f"between 1 and {len(ROWS)}"),
        ({"limit": -1}, "--limit"),
        ({"format": "xml"}, "csv, jsonl, parquet"),
    ],
)
def test_bad_filters_are_explained_before_anything_is_written(tmp_path, capfd, arguments, message):
    findings = mine_table(tmp_path, NAMES, ROWS, kmax=1)
    with pytest.raises(InputError, match=message):
        Run(findings).export("-", **arguments)
    assert capfd.readouterr().out == ""


def test_a_run_without_itemsets_writes_nothing(tmp_path, capfd):
    with pytest.raises(InputError, match="count-only"):
        Run(mine_table(tmp_path, NAMES, ROWS, count_only=True)).export("-")
    assert capfd.readouterr().out == ""


def test_too_small_a_budget_is_refused(findings, tmp_path):
    with pytest.raises(ResourceError, match="least that would do"):
        Run(findings).export(tmp_path / "out.csv", mem_budget="64M")


class Stopper(Observer):
    def progress(self, fraction, detail=""):
        raise KeyboardInterrupt


def test_an_interrupted_export_leaves_the_old_file(findings, tmp_path):
    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        Run(findings, Stopper()).export(tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_interrupted_parquet_stream_does_not_look_whole(findings, capfdbinary):
    with pytest.raises(KeyboardInterrupt):
        Run(findings, Stopper()).export("-", format="parquet")
    assert not capfdbinary.readouterr().out[4:].endswith(b"PAR1")


@posix_only("it has no FIFOs and no /dev/fd")
def test_pipes_links_and_descriptors_are_written_through(findings, tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()))
    reader.start()
    Run(findings).export(pipe, format="parquet")
    reader.join()
    assert pipe.is_fifo()
    assert received == [written(findings, "parquet")]

    (tmp_path / "link").symlink_to("target")
    Run(findings).export(tmp_path / "link")
    with open(tmp_path / "target", "ab") as log:
        Run(findings).export(f"/dev/fd/{log.fileno()}")
    assert (tmp_path / "target").read_bytes() == 2 * written(findings, "csv")


@pytest.mark.parametrize("format", FORMATS)
def test_a_closed_pipe_raises_broken_pipe(findings, format):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb", buffering=0) as out, pytest.raises(OSError) as raised:
        written(findings, format, out=out)
    assert is_broken_pipe(raised.value)


def test_readers_give_the_same_bytes_with_the_jit_off_and_never_import_pandas(findings, tmp_path):
    script = """if True:
        import sys
        from pathlib import Path
        from kyiv_ooc.results.findings import Findings
        from kyiv_ooc.api import Run
        findings = Findings.open(Path(sys.argv[1]))
        for format in ("csv", "jsonl", "parquet"):
            Run(findings).export("-", format=format)
        for by in ("row", "column", "value"):
            Run(findings).export_risk("-", by)
        Run(findings).report("-")
        assert "pandas" not in sys.modules
    """
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script, findings.run_dir]
    compiled, interpreted = (
        subprocess.check_output(command, env={**os.environ, "NUMBA_DISABLE_JIT": off})
        for off in "01"
    )
    assert compiled.startswith(written(findings, "csv"))
    assert compiled == interpreted
