"""Typed formats and data frames read as the same table saved as CSV."""

import datetime
import decimal
import lzma
import random
import re
import sys

import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from kyiv_ooc.errors import ResourceError
from kyiv_ooc.table.texts import zoned_text
from tests.formats.copying import copied
from tests.formats.reading import SHARED, needs_shared, random_table, split
from tests.platforms import posix_only


def arrow_table(rows):
    columns = [pa.array(column, pa.string()) for column in zip(*rows[1:], strict=True)]
    return pa.table(columns, names=rows[0])


def write_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=7)


def test_files_from_polars_and_pandas(read):
    pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")
    data, path = {"sex": ["F", None, "M"], "town": ["Lyon", "Nice", None]}, read.folder / "table"
    polars, pandas = pl.DataFrame(data).cast({"sex": pl.Categorical}), pd.DataFrame(data, [5, 1, 9])
    for write in (
        polars.write_ipc,
        polars.write_ipc_stream,
        polars.write_parquet,
        pandas.to_parquet,
    ):
        write(path)
        assert read(path) == split("sex town / F Lyon / _ Nice / M _")


def test_parquet_too_wide_for_memory_goes_through_the_disk(read, tune, tiny_blocks):
    tune(reader_bytes=1)
    rows = random_table(random.Random(5))
    pq.write_table(arrow_table(rows), read.folder / "table")
    assert read(read.folder / "table") == rows


def test_only_key_columns_are_read_from_parquet(read):
    nested = [{"x": 1, "y": [2]}, {"x": 3, "y": []}]
    table = pa.table([nested, [1, 2], [3, 4], [5, 6]], names=["a", "a.x", "b", "b"])
    pq.write_table(table, path := read.folder / "table")
    assert read(path, exclude=["a"]) == split("a.x b b_4 / 1 3 5 / 2 4 6")
    assert "--exclude" in read.error(path)
    assert "--delimiter does not apply" in read.error(path, delimiter=",")


def test_a_parquet_folder(read):
    root = read.folder / "data"
    parts = {
        "town=Le%20Mans/part-2": {"age": [1], "sex": ["F"]},
        "town=Le%20Mans/part-10": {"sex": ["M"], "age": [2.0]},
        "town=__HIVE_DEFAULT_PARTITION__/part-0": {"age": [3], "sex": ["F"]},
    }
    for name, columns in parts.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), root / name)
    (root / "_SUCCESS").touch()
    assert read(root)[1:] == [["1", "F", "Le Mans"], ["2", "M", "Le Mans"], ["3", "F", None]]
    assert read(root, columns=["town"])[1:] == [["Le Mans"], ["Le Mans"], [None]]
    pq.write_table(pa.table({"other": [1]}), root / "stray")
    assert "other columns" in read.error(root)
    (root / "stray").write_text("age,sex\n")
    assert "is a folder" in read.error(root)


def test_subfolders_without_a_key_are_columns_too(read):
    root = read.folder / "data"
    for name in ("north/year=1/a/part", "north/year=2/part", "south/year=1/a/part"):
        (root / name).parent.mkdir(parents=True)
        pq.write_table(pa.table({"folder": [name[0]]}), root / name)
    names, *rows = read(root)
    assert len(set(names)) == 4 and rows == split("n 1 north a / n 2 north _ / s 1 south a")
    assert "subfolders" in read.notices(root)


def test_a_parquet_footer_that_counts_no_rows(read):
    pq.write_table(pa.table({"a": range(37)}), path := read.folder / "table", row_group_size=20)
    content, count = path.read_bytes(), b"\x16\x4a\x19"  # the field of 37 rows, and the next
    assert content.count(count) == 1
    path.write_bytes(content.replace(count, b"\x16\x00\x19"))
    assert pq.read_metadata(path).num_rows == 0
    assert read(path)[1:] == [[str(number)] for number in range(37)]


def test_an_arrow_stream_may_lack_its_end_mark_but_may_not_go_on(read):
    rows, path = random_table(random.Random(1)), read.folder / "table"
    write_stream(arrow_table(rows), path)
    content = path.read_bytes()
    assert read(content[:-8]) == rows
    assert "no end mark" in read.notices(content[:-8]) and "end mark" not in read.notices(content)
    assert "more than one" in read.error(content * 2)
    assert "cut off" in read.error(content[:-8] + content)


@pytest.mark.parametrize(
    ("code", "encoding", "word"), [(126, "gbk", "北京"), (61, "cp1251", "Київ")]
)
def test_a_sas_file_is_read_in_the_encoding_that_it_declares(read, code, encoding, word):
    pd, pyreadstat = pytest.importorskip("pandas"), pytest.importorskip("pyreadstat")
    stand_in = "Q" * len(word.encode(encoding))
    pyreadstat.write_sas7bdat(pd.DataFrame({"town": [stand_in]}), path := read.folder / "table")
    content = bytearray(path.read_bytes().replace(stand_in.encode(), word.encode(encoding)))
    content[70] = code
    assert read(bytes(content)) == [["town"], [word]]


def test_a_parquet_page_too_large_for_memory_is_refused(read):
    table, path = pa.table({"note": ["x" * (1 << 20)] * 80}), read.folder / "table"
    pq.write_table(table, path, use_dictionary=False, data_page_size=1 << 30)
    with pytest.raises(ResourceError, match="Raise --mem-budget by"):
        read.table(path)
    pq.write_table(table, path, use_dictionary=False, write_batch_size=1)
    assert read.table(path).rows == 80


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (pa.array([39.0, -0.0, 0.1, float("nan"), None, 1e15]), "39 0 0.1 _ _ 1" + "0" * 15),
        (pa.array([12.04, float("inf")], pa.float32()), "12.04 inf"),
        (pa.array([2**63 + 1, None], pa.uint64()), f"{2**63 + 1} _"),
        (pa.array([True, False, None]), "true false _"),
        (pa.array([decimal.Decimal("39.00"), decimal.Decimal("1.50")]), "39 1.50"),
        (pa.array([datetime.datetime(2020, 1, 2)], pa.timestamp("ns")), "2020-01-02"),
        (
            pa.array([datetime.time(1, 2, 30), datetime.time(1, 2, 3, 500)]),
            "01:02:30 01:02:03.0005",
        ),
        (pa.array([1.0, float("nan"), None, 1.0]).dictionary_encode(), "1 _ _ 1"),
        (pa.array(["skip", "a", "", None], pa.string_view())[1:], "a _ _"),
        (pa.array([b"a", b"\xff"]), "a \\xff"),
        (pa.nulls(2), "_ _"),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_typed_values_as_text(read, array, expected):
    assert [row[0] for row in read(pa.table({"x": array}))[1:]] == split(expected)[0]


def test_frames_read_alike(read):
    pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")
    data = {"age": [39.0, float("nan"), None], "sex": ["F", None, "M"], "n": [1, 2, None]}
    frames = [
        pa.table(data),
        pa.table(data).to_reader(max_chunksize=2),
        pd.DataFrame(data),
        pd.DataFrame(data, dtype=object),
        pd.DataFrame(data).astype("category"),
        pd.DataFrame(data).convert_dtypes(),
        pl.DataFrame(data),
        pl.DataFrame(data).cast({"sex": pl.Categorical}),
    ]
    for frame in frames:
        assert read(frame) == split("age sex n / 39 F 1 / _ _ 2 / _ M _")
    mixed = pd.DataFrame({0: [1, "a", 2.0, pd.NaT], "band": pd.cut([1, 2, 7, 99], [0, 5, 10])})
    assert read(mixed)[1:] == [["1", "(0, 5]"], ["a", "(0, 5]"], ["2", "(5, 10]"], [None, None]]
    assert "reset_index" in read.notices(pd.DataFrame(data).set_index("sex"))
    assert "Cannot read a list" in read.error([1, 2])
    assert "no rows" in read.error(pd.DataFrame({"a": []}))
    assert "no columns" in read.error(pd.DataFrame())


def test_labels_and_user_defined_missing_codes(read):
    pd, pyreadstat = pytest.importorskip("pandas"), pytest.importorskip("pyreadstat")
    pyreadstat.write_sav(
        pd.DataFrame({"job": [1, 2, 3, 9, 4, 5], "age": [39, 40.5, 98, 99, 1, 1]}),
        path := read.folder / "table.sav",
        variable_value_labels={"job": {1: "Cook", 2: "Other", 3: "Other", 9: "Refused", 5: "4"}},
        missing_ranges={"job": [9], "age": [{"lo": 98, "hi": 99}]},
    )
    jobs, ages = zip(*read(path)[1:], strict=True)
    assert jobs == ("Cook", "Other (2)", "Other (3)", None, "4 (no label)", "4")
    assert ages == ("39", "40.5", None, None, "1", "1")


def test_a_portable_file_with_labels_missing_codes_and_a_weight(read):
    number = "5/8/2/5/8/2/"
    records = [
        " " * 456 + "SPSSPORTA8/202001016/12000042/61/W",
        f"70/3/JOB{number}89/B1A/1C/C4/Work",
        f"70/1/W{number}90/",
        "D1/3/JOB2/1/4/Cook9/7/RefusedE1/4/noteF",
        "1/2/9/2/1B/-1/2/*.Z",
    ]
    lines = re.findall(".{1,80}", "".join(records))
    assert read("\r\n".join(lines)) == split("JOB W / Cook 2 / _ 2 / _ _ / 2 _")
    copy = copied(read.file("\r\n".join(lines)), read.folder / "copy.parquet")
    assert "weighted by 'W'" in " ".join(copy.notices)


@needs_shared
@pytest.mark.parametrize(
    "name", ["electric.sav", "mroz.dta", "nhefs.dta", "nhanes_demo_i.sas7bdat.xz"]
)
def test_published_survey_files_match_their_csv(read, name):
    pytest.importorskip("pandas")
    pyreadstat, path = pytest.importorskip("pyreadstat"), SHARED / "survey" / name
    plain = read.file(lzma.decompress(path.read_bytes()), "plain") if ".xz" in name else path
    frame, _ = getattr(pyreadstat, f"read_{name.split('.')[1]}")(plain)
    ours, twin = read.table(path), read.table(frame.to_csv(index=False))
    assert ours.columns == twin.columns
    for block, other in zip(ours.blocks(), twin.blocks(), strict=True):
        assert (block.items == other.items).all() and (block.offsets == other.offsets).all()


@pytest.mark.parametrize(
    ("kind", "package", "extra"), [("stata", "pyreadstat", "survey"), ("xls", "xlrd", "excel")]
)
def test_a_missing_extra_is_named(read, monkeypatch, kind, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    message = read.error(b"\xd0\xcf\x11\xe0", input_format=kind)
    assert f"kyiv-ooc[{extra}]" in message
    assert package in message.partition("pip install")[2]


@posix_only("Arrow has no time zones there")
@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "America/St_Johns", "Asia/Kathmandu"])
@pytest.mark.parametrize(("unit", "ticks"), [("s", 1), ("ns", 10**9)])
def test_instants_read_in_their_zone_as_arrow_shows_them(zone, unit, ticks):
    draw, clocks_go_back = random.Random(0), 1_603_587_600
    seconds = [draw.randrange(-(10**9), 2 * 10**9) for _ in range(300)]
    seconds += range(clocks_go_back - 3, clocks_go_back + 3)
    array = pa.array([0, None, *(each * ticks for each in seconds)], pa.timestamp(unit, zone))[1:]
    assert zoned_text(array).to_pylist() == array.cast(pa.string()).to_pylist()
