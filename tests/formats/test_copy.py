"""What goes in comes out, from any format to any other, as another library reads it."""

import datetime
import json
import random
import time
import zipfile
from dataclasses import asdict
from decimal import Decimal
from pathlib import PurePath

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats import arrow
from kyiv_ooc.formats.copy import target_for
from tests.formats.copying import copied, copied_table
from tests.formats.workbooks import Error, Formula, Sheet, Shown, write_book

pd = pytest.importorskip("pandas")
pyreadstat = pytest.importorskip("pyreadstat")
openpyxl = pytest.importorskip("openpyxl")

SUFFIXES = ["csv", "parquet", "arrow", "dta", "sav", "xlsx"]
POOLS = {
    "zip": ["01067", "1067", "=1+1", "Київ", 'a,"b"', "<r>x</r>", "http://a.b", "_x0041_"],
    "whole": [0, -1, 39, 2**31 - 1, 2**40],
    "real": [0.5, 0.1 + 0.2, -1e-300, 1e300, 3.0],
    "day": [datetime.date(9999, 12, 31), datetime.date(1987, 3, 25), datetime.date(1600, 1, 1)],
    "moment": [datetime.datetime(2020, 2, 29, 23, 59, 59), datetime.datetime(1950, 1, 1, 0, 0, 1)],
}


def drawn_table(seed, rows=30):
    draw = random.Random(seed)
    return pa.table({n: [draw.choice([*p, None]) for _ in range(rows)] for n, p in POOLS.items()})


def sheet_rows(path):
    return [[cell.value for cell in row] for row in openpyxl.load_workbook(path).active.rows]


@pytest.mark.parametrize("first", SUFFIXES)
def test_any_format_to_any_other_reads_as_the_changed_table(read, tmp_path, first):
    table, source = drawn_table(first), tmp_path / f"source.{first}"
    copied(table, source)
    expected = read(table)
    expected[1][0] = expected[2][1] = expected[3][3] = None
    expected[4][2] = "[0, 10)"
    cells = [(0, 0, None), (1, 1, None), (2, 3, None), (3, 2, "[0, 10)")]
    for second in SUFFIXES if first != "arrow" else ["arrow"]:  # it reads as Parquet does
        path = tmp_path / f"copy.{second}"
        written = copied(source, path, cells, dropped={4})
        assert read(path, **asdict(written.options)) == [row[:4] for row in expected], second
        assert (written.rows, written.names) == (30, expected[0][:4])


@pytest.mark.parametrize("suffix", [*SUFFIXES, "csv.gz", "tsv.zip"])
def test_the_bytes_depend_on_neither_blocks_nor_time(tmp_path, monkeypatch, tune, suffix):
    monkeypatch.setattr(arrow, "_BATCH_BYTES", 3000)
    table, path = drawn_table(1, 200), tmp_path / f"copy.{suffix}"
    table = table.append_column("job", table["zip"].combine_chunks().dictionary_encode())
    cells = [(3, 0, None), (150, 1, None), (7, 5, "other")]
    copied(table, path, cells)
    first = path.read_bytes()
    tune(typed_block_bytes=700)
    monkeypatch.setattr(time, "time", lambda: 2e9)
    copied(table, path, cells)
    assert path.read_bytes() == first
    assert time.strftime("%d %b %y").encode() not in first
    assert time.strftime("%d %b %Y").encode() not in first


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_shuffle_keeps_each_row_whole(read, tmp_path, tune, suffix):
    tune(shuffle_bytes=1000, shuffle_buckets=4, typed_block_bytes=700)
    table, path = drawn_table(2, 200), tmp_path / f"copy.{suffix}"
    written = copied(table, path, shuffle=True)
    found, expected = read(path, **asdict(written.options)), read(table)
    assert found != expected and sorted(found, key=str) == sorted(expected, key=str)


@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
def test_arrow_types_stay_and_no_blanked_value_does(tmp_path, suffix):
    table = pa.table(
        {
            "job": pa.array(["cook", "SECRET", "nurse"]).dictionary_encode(),
            "name": pa.array(["a", "zSECRET", "b"]).cast(pa.large_string()),
            "big": pa.array([2**63 - 1, 5, None]),
            "pay": pa.array([Decimal("1.50"), None, Decimal("2.25")]),
            "seen": pa.array([1, 2, 3], pa.timestamp("ns", "Europe/Kyiv")),
            "tags": pa.array([[1], [], None]),
        },
        metadata={"most": "SECRET"},
    )
    path = tmp_path / f"copy.{suffix}"
    written = copied(table, path, [(1, 0, None), (1, 1, None), (1, 2, None)])
    copy = (pq if suffix == "parquet" else feather).read_table(path)
    assert copy.schema.types[:5] == table.schema.types[:5]
    assert copy.select([3, 4, 5]).equals(table.select([3, 4, 5]))
    assert copy["job"].chunk(0).dictionary.to_pylist() == ["cook", "nurse"]
    assert copy.to_pandas()["big"].tolist() == [2**63 - 1, pd.NA, pd.NA]
    assert b"SECRET" not in path.read_bytes() and "metadata" in written.notices[0]


def test_a_pandas_index_in_a_file_stays_one(tmp_path):
    frame = pd.DataFrame({"age": [1, 2], "job": ["a", "b"]}, pd.Index(["x", "y"], name="id"))
    frame.attrs = {"oldest": "SECRET"}
    frame.to_parquet(tmp_path / "a.parquet")
    copied(tmp_path / "a.parquet", tmp_path / "b.parquet", [(1, 0, None)])
    copy = pd.read_parquet(tmp_path / "b.parquet")
    assert copy.index.equals(frame.index) and copy["age"].tolist() == [1, pd.NA]
    assert "SECRET" not in json.dumps(copy.attrs)


def test_spss_keeps_labels_and_missing_codes(tmp_path):
    frame = pd.DataFrame({"health": [1, 8, 9, 2, None], "zip": ["01067", "x", "", "x", "a"]})
    about = {
        "column_labels": {"health": "h" * 250},
        "variable_value_labels": {"health": {1: "good", 2: "SECRET", 8: "refused", 3: "unused"}},
        "missing_ranges": {"health": [{"lo": 8, "hi": 9}], "zip": ["x"]},
        "variable_measure": {"health": "ordinal"},
        "variable_format": {"health": "F3.0"},
    }
    pyreadstat.write_sav(frame, tmp_path / "a.sav", "Survey", **about)
    copied(tmp_path / "a.sav", tmp_path / "b.sav", [(3, 0, None)])
    before, old = pyreadstat.read_sav(tmp_path / "a.sav", user_missing=True)
    after, new = pyreadstat.read_sav(tmp_path / "b.sav", user_missing=True)
    before.iloc[3, 0] = None
    pd.testing.assert_frame_equal(after, before)
    for name in ("column_labels", "missing_ranges", "variable_measure", "original_variable_types"):
        assert getattr(new, name) == getattr(old, name)
    assert new.variable_value_labels == {"health": {1: "good", 3: "unused", 8: "refused"}}
    assert new.file_label == "Survey"
    notices = " ".join(copied(tmp_path / "a.sav", tmp_path / "b.dta").notices)
    assert "cut short" in notices and "cannot mark codes as missing" in notices


def test_stata_keeps_its_kinds_of_missing_and_gives_bands_codes(tmp_path):
    frame = pd.DataFrame({"age": [34, "a", 95, "z", None], "a_name_of_thirty_two_letters_xyz": 1})
    labels = {"age": {"a": "refused"}, frame.columns[1]: {1: "one"}}
    pyreadstat.write_dta(
        frame.iloc[:, :1],
        tmp_path / "a.dta",
        variable_value_labels={"age": labels["age"]},
        missing_user_values={"age": ["a", "z"]},
    )
    copied(tmp_path / "a.dta", tmp_path / "b.dta", [(2, 0, ">=90")], capped={0})
    copy, about = pyreadstat.read_dta(tmp_path / "b.dta", user_missing=True)
    assert copy["age"].tolist()[:4] == [34, "a", 90, "z"]
    assert about.variable_value_labels == {"age": {90: ">=90", "a": "refused"}}
    long = frame.iloc[:, 1:]
    long.to_stata(tmp_path / "c.dta", write_index=False, value_labels={long.columns[0]: {1: "one"}})
    copied(tmp_path / "c.dta", tmp_path / "d.dta")
    assert pd.read_stata(tmp_path / "d.dta").to_dict("list") == {long.columns[0]: ["one"] * 5}


def test_names_and_numbers_that_a_program_cannot_hold_get_a_notice(tmp_path):
    table = pa.table({"home town": ["a"], "home_town": ["b"], "2nd": [2**60 + 1]})
    written = copied(table, tmp_path / "a.dta")
    assert written.names == ["home_town_2", "home_town", "v2nd"]
    assert pd.read_stata(tmp_path / "a.dta").iloc[0].tolist() == ["a", "b", str(2**60 + 1)]
    assert len(written.notices) == 2


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_survey_rows_are_written_as_pyreadstat_writes_them(tmp_path, tune, suffix):
    tune(typed_block_bytes=9000)
    draw = random.Random(0)
    widths = [1, 8, 9, 255, 256, 504, 505, 2044]
    texts = {
        f"s{n}": ["", " " * 9 + "é" if n > 11 else "a", "x" * n, "y" * (n - 1)] for n in widths
    }
    numbers = [-100, -99, 0, 151, 152, 0.5, 1e300, None]
    pools = texts | {f"n{at}": numbers for at in range(draw.randrange(8))}
    frame = pd.DataFrame({n: [*p, *draw.choices(p, k=20 - len(p))] for n, p in pools.items()})
    ours, theirs = tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}"
    copied(frame, ours)
    options = {"version": 14} if suffix == "dta" else {"row_compress": True}
    getattr(pyreadstat, f"write_{suffix}")(frame, theirs, **options)
    assert ours.read_bytes()[150:] == theirs.read_bytes()[150:]  # the time comes before
    assert len(getattr(pyreadstat, f"read_{suffix}")(ours)[0]) == 20


def test_long_strings_are_stored_once_in_a_stata_copy(read, tmp_path, tune):
    tune(typed_block_bytes=9000)
    essays = ["é" * 1500, "short", "", "é" * 1500, "z" * 2045]
    frame = pd.DataFrame({"a": essays, "n": range(5), "b": essays[::-1]})
    copied(frame, path := tmp_path / "a.dta")
    for copy in pd.read_stata(path), pyreadstat.read_dta(path)[0]:
        assert copy.to_dict("list") == frame.to_dict("list")
    assert read(path) == read(frame) and path.read_bytes().count(b"GSO") == 3


def test_a_workbook_keeps_its_cells_and_nothing_else(tmp_path):
    born = datetime.datetime(9999, 12, 31)
    rows = [
        ["zip", "pay", "born", "name"],
        ["01067", 0.1 + 0.2, born, "=1+1"],
        [Shown(1067, "00000"), Error("#N/A"), True, "SECRET"],
        ["1e5", Formula(3), None, "http://a.b"],
    ]
    hidden = Sheet([["SECRET"]], "Old", hidden=True)
    source = write_book(tmp_path / "a.xlsb", Sheet(rows, hidden_columns=[3]), hidden)
    path = tmp_path / "b.xlsx"
    written = copied(source, path, [(1, 3, None)])
    assert sheet_rows(path)[1:] == [
        rows[1],
        [1067, "#N/A", True, None],
        ["1e5", 3, None, rows[3][3]],
    ]
    sheet = openpyxl.load_workbook(path)["Data"]
    assert (sheet["A3"].number_format, sheet["D2"].data_type) == ("00000", "s")
    with zipfile.ZipFile(path) as archive:
        assert not any(b"SECRET" in archive.read(name) for name in archive.namelist())
    assert "hides 'name'" in written.notices[0]
    assert "hides" not in " ".join(copied(source, path, dropped={3}).notices)


def test_pandas_gives_pandas(tmp_path):
    frame = pd.DataFrame(
        {
            "age": [34, 51, 2**60 + 1],
            "job": pd.Categorical(["b", "SECRET", "a"], ["b", "SECRET", "a"], ordered=True),
            "mixed": [1, "1", None],
            "pay": pd.array([1, None, 3], "Int8"),
            "band": [1.5, 2.5, None],
        },
        ["x", "y", "z"],
    )
    copy = copied_table(frame, tmp_path, [(1, 0, None), (1, 1, None), (0, 2, None), (0, 4, "<2")])
    assert copy["age"].tolist() == [34, pd.NA, 2**60 + 1]
    assert copy["job"].dtype == pd.CategoricalDtype(["b", "a"], ordered=True)
    assert copy["mixed"].tolist() == [None, "1", None] and copy["pay"].equals(frame["pay"])
    assert copy["band"].tolist()[:2] == ["<2", "2.5"] and frame["job"]["y"] == "SECRET"
    shuffled = copied_table(frame, tmp_path, shuffle=True, dropped={1, 2, 3, 4})
    assert shuffled.index.tolist() == [0, 1, 2] and set(shuffled["age"]) == set(frame["age"])


def test_polars_gives_polars(tmp_path):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame(
        {"job": ["a", "SECRET"], "town": ["a", "b"], "age": [1, 2], "tags": [[1], []]},
        {"job": pl.Enum(["a", "SECRET"]), "town": pl.Categorical, "age": pl.UInt8, "tags": None},
    )
    cells = [(1, 0, None), (0, 1, "c"), (1, 2, None)]
    frame.write_ipc(tmp_path / "a.arrow")
    copied(tmp_path / "a.arrow", tmp_path / "b.arrow", cells)
    for copy in copied_table(frame, tmp_path, cells), pl.read_ipc(tmp_path / "b.arrow"):
        assert copy.rows() == [("a", "c", 1, [1]), (None, "b", None, [])]
        assert copy.dtypes == [pl.Enum(["a"]), *frame.dtypes[1:]]


@pytest.mark.parametrize("name", ["a.xls", "a.json", "a.sas7bdat", "a.csv.gz.zip", "a.ods.gz"])
def test_a_format_that_is_not_written_is_refused(name):
    with pytest.raises(InputError, match="cannot be written"):
        target_for(PurePath(name))
