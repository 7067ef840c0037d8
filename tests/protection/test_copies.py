"""What the copy looks like, for each kind of input and output."""

import bz2
import datetime
import gzip
import lzma
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import kyiv_ooc
from kyiv_ooc.errors import InputError
from kyiv_ooc.system.shell import join_arguments
from tests.protection.tables import rows_of

TEXT = b"town,age\nKyiv,30\nKyiv,30\nLviv,30\n"
COPY = b"town,age\nKyiv,30\nKyiv,30\n,30\n"


@pytest.fixture
def copy_of(folder):
    def run(content, source="in.csv", output="out.csv", **flags):
        (folder / source).write_bytes(content)
        run.summary = kyiv_ooc.protect(source, output, **flags)
        run.notices = " ".join(run.summary["notices"])
        assert (folder / source).read_bytes() == content
        return (folder / output).read_bytes()

    return run


def mined(path, **flags):
    summary = kyiv_ooc.mine(path, run_dir="check.kyiv", restart=True, **flags).summary
    return summary["rows"], summary["itemsets"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_every_other_byte_stays(encoding, copy_of):
    text = (
        'Survey of 2024\r\nname; town ;"age"\r\n"Zoë ""Z""";"Köln";30\r\n'
        '"two\r\nlines";"Köln";30\r\nRené;{};30'
    )
    copy = copy_of(text.format('"Münster"').encode(encoding), exclude="name")
    assert copy == text.format("").encode(encoding)
    assert mined("out.csv", exclude="name") == (3, 0)


@pytest.mark.parametrize(
    ("text", "copy"),
    [
        (b"town\nKyiv\nLviv\nKyiv\n", b'town\nKyiv\n""\nKyiv\n'),
        (b"town,age\nKyiv,3\nLviv,4\nKyiv,3\n", b'town,age\nKyiv,3\n"",\nKyiv,3\n'),
    ],
)
def test_a_row_with_nothing_left_is_still_a_row(text, copy, copy_of):
    assert copy_of(text) == copy
    assert mined("out.csv") == (3, 0)


def test_a_clean_table_is_copied_as_it_is(copy_of):
    assert copy_of(COPY) == COPY
    assert copy_of.summary["blanks"] == 0


def test_a_missing_code_that_is_rare_as_a_value_becomes_a_blank(copy_of):
    text = b"town,age\nKyiv,30\nKyiv,30\nLviv,30\n?,30\n"
    assert copy_of(text, na="?", missing="value") == COPY + b",30\n"


def test_banded_numbers_stay_exact_and_the_user_is_warned(copy_of):
    assert copy_of(b"id,age\n1,31\n2,38\n3,52\n", columns="age", bins="age:10").endswith(
        b"1,31\n2,38\n3,\n"
    )
    assert "exact numbers" in copy_of.notices


def test_a_layout_that_blanks_disguise_is_spelled_out(copy_of):
    assert copy_of(b"1,7,50\n2,7,51\n2,7,52\n") == b",7,\n2,7,\n2,7,\n"
    assert "--no-header" in copy_of.notices
    assert join_arguments(["--columns", "c1,c2,c3"]) in copy_of.notices
    assert mined("out.csv", header=False, columns="c1,c2,c3") == (3, 0)


UNPACK = {
    "gz": gzip.decompress,
    "bz2": bz2.decompress,
    "xz": lzma.decompress,
    "zst": lambda packed: pa.CompressedInputStream(pa.BufferReader(packed), "zstd").read(),
    "zip": lambda packed: zipfile.ZipFile(pa.BufferReader(packed)).read("out.csv"),
}


@pytest.mark.parametrize("ending", UNPACK)
def test_the_output_name_decides_the_compression(ending, copy_of):
    assert UNPACK[ending](copy_of(gzip.compress(TEXT), "in.csv.gz", f"out.csv.{ending}")) == COPY


def test_a_compressed_input_can_give_plain_text(copy_of):
    assert copy_of(lzma.compress(TEXT), "in.csv.xz") == COPY


def test_transactions_keep_their_spacing(copy_of):
    text = b"9 1  2 \r\n1\t8\t2\r\n\r\n7 6 1 7 2 5"
    assert copy_of(text, "in.dat", "out.dat") == b"1  2 \r\n1\t2\r\n\r\n1 2"


def test_delimited_transactions_stay_rows(copy_of):
    flags = {"input_format": "transactions", "delimiter": ",", "header": True}
    text = b'basket\nmilk,"rye, dark",tea\ncaviar,gin\ntea,milk\n'
    assert copy_of(text, **flags) == b'basket\nmilk,tea\n""\ntea,milk\n'
    assert mined("out.csv", **flags) == (3, 0)


def test_transactions_may_lose_everything(copy_of):
    assert copy_of(b"1 2\n3\n", "in.dat", "out.dat") == b"\n\n"
    assert copy_of.summary["rows_changed"] == 2


def test_text_can_become_parquet(copy_of):
    copy_of(TEXT, output="out.parquet", delimiter=",")
    assert pq.read_table("out.parquet").to_pydict() == {
        "town": ["Kyiv", "Kyiv", None],
        "age": [30] * 3,
    }


def typed_table():
    return pa.table(
        {
            "town": pa.array(["Kyiv", "Kyiv", "Secretville"]).dictionary_encode(),
            "age": pa.array([30, 30, 31], pa.int16()),
            "day": [datetime.date(2020, 1, 2)] * 3,
            "tags": [[1], [], None],
        }
    )


@pytest.mark.parametrize("kind", ["table", "stream", "file", "folder", "polars"])
def test_parquet_keeps_types_and_no_trace_of_blanked_values(kind, folder):
    table = source = typed_table()
    if kind == "stream":
        source = table.to_reader(2)
    elif kind == "polars":
        source = pytest.importorskip("polars").from_arrow(table)
    elif kind == "file":
        pq.write_table(table, source := "in.parquet")
    elif kind == "folder":
        (source := folder / "parts").mkdir()
        pq.write_table(table.slice(0, 1), source / "0.parquet")
        pq.write_table(table.slice(1), source / "1.parquet")
    kyiv_ooc.protect(source, "out.parquet", exclude="tags")
    copy = pq.read_table("out.parquet", read_dictionary=["town"])
    blanked = {"town": ["Kyiv", "Kyiv", None], "age": [30, 30, None]}
    assert copy.to_pydict() == table.to_pydict() | blanked
    assert copy["age"].type == pa.int16()
    assert copy["town"].chunk(0).dictionary.to_pylist() == ["Kyiv"]


def test_a_pandas_frame_is_left_alone():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(
        {
            "note": pandas.Series(["x", None, 3], dtype=object),
            "band": pandas.cut([1, 2, 7], [0, 5, 10]),
            "size": [1.5, 1.5, 1.5],
        }
    )
    before = frame.copy()
    kyiv_ooc.protect(frame, "out.parquet", exclude="note")
    copy = pq.read_table("out.parquet")
    assert copy["note"].to_pylist() == ["x", None, "3"]
    assert copy["band"].is_null().to_pylist() == [False, False, True]
    assert frame.equals(before)


def test_a_frame_becomes_csv_with_its_text_exact():
    values = [' "a",\nb ', "=1+1", "rare"]
    table = pa.table({"text": [*values, *values[:2]], "number": [1.0, 2.5, 3.0, 1.0, 2.5]})
    summary = kyiv_ooc.protect(table, "out.tsv")
    pair = [[values[0], "1"], [values[1], "2.5"]]
    assert rows_of("out.tsv", delimiter="\t") == [["text", "number"], *pair, ["", ""], *pair]
    assert mined("out.tsv") == (5, 0)
    assert any("formulas" in notice for notice in summary["notices"])


def test_a_survey_file_shows_its_labels():
    pandas, pyreadstat = pytest.importorskip("pandas"), pytest.importorskip("pyreadstat")
    frame = pandas.DataFrame({"sex": [1, 1, 2], "age": [30, 30, 30]})
    pyreadstat.write_sav(frame, "in.sav", variable_value_labels={"sex": {1: "woman", 2: "man"}})
    kyiv_ooc.protect("in.sav", "out.csv")
    assert rows_of("out.csv") == [["sex", "age"], ["woman", "30"], ["woman", "30"], ["", "30"]]


def test_a_sheet_becomes_csv():
    book = pytest.importorskip("openpyxl").Workbook()
    sheet = book.create_sheet("people")
    for row in (["town", "age"], ["Kyiv", 30], ["Kyiv", 30], ["Lviv", 30]):
        sheet.append(row)
    book.save("in.xlsx")
    kyiv_ooc.protect("in.xlsx", "out.csv", sheet="people")
    assert rows_of("out.csv") == [["town", "age"], ["Kyiv", "30"], ["Kyiv", "30"], ["", "30"]]


@pytest.mark.parametrize(
    ("source", "output", "flags", "message"),
    [
        ("in.csv", "out.json", {}, ".parquet"),
        ("in.csv", "in.csv", {}, "never overwritten"),
        ("in.csv", "out.csv", {"keep": "twon"}, "Did you mean 'town'"),
        ("in.dat", "out.dat", {"keep": "1"}, "no columns for --keep"),
        ("in.dat", "out.parquet", {}, "is text, not .parquet"),
        (".", "out.parquet", {}, "inside the input folder"),
    ],
)
def test_refusals_leave_nothing(source, output, flags, message, folder):
    (folder / "in.csv").write_bytes(TEXT)
    (folder / "in.dat").write_bytes(b"1 2 3\n1 2\n")
    with pytest.raises(InputError, match=message):
        kyiv_ooc.protect(source, output, **flags)
    assert sorted(path.name for path in folder.iterdir()) == ["in.csv", "in.dat"]
