"""A drawn table of mixed types, written by a format's usual writer, keeps its rows and values.

What is compared is the partition of each column, so these tests know nothing of how values read.
"""

import datetime
import gzip
import math
import random
from decimal import Decimal
from functools import partial

import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

pd = pytest.importorskip("pandas")
pl = pytest.importorskip("polars")
pyreadstat = pytest.importorskip("pyreadstat")

NOON = datetime.datetime(2020, 10, 25, 12)
DAY, HOUR, TICK = (datetime.timedelta(**{unit: 1}) for unit in ("days", "hours", "microseconds"))
WORDS = ["01", "1", "1.0", "NA", "a,b", 'say "hi"', " x", "x", "X", "café", "cafè", "w" * 200]
FLOATS = [0.1, 0.3, 0.1 + 0.2, 39.0, -1.5, 1e-7, 1e15, 1e15 + 2, 1e22]
ARROW_POOLS = [
    (pa.string(), [*WORDS, "", '""', "Київ", "x "]),
    (pa.large_string(), WORDS),
    (pa.dictionary(pa.int32(), pa.string()), WORDS),
    (pa.binary(), [b"a", b"\xff", b"\xfe", b"a\0"]),
    (pa.bool_(), [True, False]),
    (pa.int8(), [-128, 0, 127]),
    (pa.int64(), [2**53, 2**53 + 1, -(2**63)]),
    (pa.uint64(), [2**64 - 1, 2**64 - 2]),
    (pa.float32(), [0.5, 12.04, 12.040001]),
    (pa.float64(), [*FLOATS, math.inf, math.nan]),
    (pa.decimal128(30, 3), [Decimal(text) for text in ("1.5", "15", "150", "0.001", "1e20")]),
    (pa.date32(), [datetime.date(1, 1, 1), datetime.date(1987, 3, 25), datetime.date.max]),
    (pa.timestamp("us"), [NOON, NOON + TICK, NOON + 12 * HOUR, NOON + DAY]),
    (pa.timestamp("us", "Europe/Berlin"), [NOON - hours * HOUR for hours in (10, 11, 12)]),
    (pa.time64("us"), [datetime.time(1, 0, 10), datetime.time(1, 0, 1), datetime.time(0)]),
    (pa.duration("us"), [HOUR, DAY + HOUR, -HOUR]),
]
"""Values that are easily taken for one another."""
SECONDS = [3600.0, 90000.0, -3600.0, 3600.5, 0.0, 13_000_000_000.0, 13_000_000_000.25, 4e11]
DAYS = [0.0, 9945.0, 9945.5, -1.0, 3_000_000.0, 3_000_001.0, 1e15]
TIME_POOLS = {
    "dta": {"%td": DAYS, "%tdDD/NN/CCYY": DAYS, "%tcHH:MM": [0.5, 1.0, 86_400_001.0], "%tm": DAYS},
    "sav": {"TIME8": SECONDS, "DATE11": SECONDS, "DATETIME20": SECONDS, "QYR8": SECONDS},
    "xport": {"TIME8.": SECONDS, "DATE9.": DAYS, "DATETIME20.": SECONDS, "TOD8.": SECONDS},
}
TIME_POOLS["por"] = TIME_POOLS["sav"]


def drawn_columns(draw, pools):
    rows = draw.randint(1, 60)
    return [[draw.choice([*pool, None]) for _ in range(rows)] for pool in pools]


def partition(values):
    firsts = {}
    return [firsts.setdefault(repr(value), row) for row, value in enumerate(values)]


def assert_same_partitions(read, source, columns):
    rows = read(source, missing="value")[1:]
    assert [partition(cells) for cells in zip(*rows, strict=True)] == list(map(partition, columns))


def write_stream(table, path, **options):
    with pa.ipc.new_stream(path, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, max_chunksize=7)


def write_folder(table, path):
    path.mkdir()
    for start in range(0, len(table), 25):
        pq.write_table(table.slice(start, 25), path / f"part-{start}.parquet")


ARROW_WRITERS = {
    "parquet": partial(pq.write_table, row_group_size=19),
    "parquet 2": partial(pq.write_table, data_page_version="2.0", use_dictionary=False),
    "parquet folder": write_folder,
    "polars parquet": lambda table, path: pl.from_arrow(table).write_parquet(path),
    "feather": partial(pyarrow.feather.write_feather, chunksize=19),
    "plain feather": partial(pyarrow.feather.write_feather, compression="uncompressed"),
    "stream": write_stream,
    "zstd stream": partial(write_stream, compression="zstd"),
    "polars file": lambda table, path: pl.from_arrow(table).write_ipc(path, compression="lz4"),
    "polars stream": lambda table, path: pl.from_arrow(table).write_ipc_stream(path),
}


def drawn_arrow(seed):
    draw = random.Random(seed)
    kinds, pools = zip(*draw.sample(ARROW_POOLS, len(ARROW_POOLS)), strict=True)
    columns = drawn_columns(draw, pools)
    names = [f"v{at}" for at in range(len(columns))]
    return pa.table(list(map(pa.array, columns, kinds)), names=names), columns


@pytest.mark.parametrize("writer", ARROW_WRITERS)
def test_columnar_files(read, tune, writer):
    for seed in (1, 2):
        table, columns = drawn_arrow(seed)
        ARROW_WRITERS[writer](table, path := read.folder / f"table{seed}")
        if seed == 2:  # Parquet goes through the disk, and Arrow is unpacked and mapped
            tune(reader_bytes=1, typed_block_bytes=1000)
        assert_same_partitions(read, path, columns)
    if path.is_file():
        assert_same_partitions(read, gzip.compress(path.read_bytes()), columns)
        chosen = read(path, columns=["v9", "v14", "v3"])
        assert chosen == [[row[3], row[9], row[14]] for row in read(path)]
        for lost in (4, 30):
            assert "cut off" in read.error(path.read_bytes()[:-lost])


@pytest.mark.parametrize("seed", range(2))
def test_data_frames(read, seed):
    table, columns = drawn_arrow(seed)
    for frame in (table, table.to_reader(7), pl.from_arrow(table)):
        assert_same_partitions(read, frame, columns)
    # To pandas, NaN and None are the same.
    columns = [[None if value != value else value for value in values] for values in columns]
    assert_same_partitions(read, pd.DataFrame(dict(enumerate(columns)), dtype=object), columns)
    typed = {at: pd.array(values) for at, values in enumerate(columns)}
    assert_same_partitions(read, pd.DataFrame(typed), columns)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("dta", {"version": 12}),
        ("dta", {"version": 13}),
        ("dta", {"version": 15}),
        ("sav", {}),
        ("sav", {"row_compress": True}),
        ("sav", {"compress": True}),
        ("por", {}),
        ("xport", {"file_format_version": 5}),
        ("xport", {"file_format_version": 8}),
    ],
    ids=str,
)
def test_survey_files(read, tune, kind, options):
    tune(reader_bytes=20_000, typed_block_bytes=1000)
    words = [word for word in WORDS if word.isascii() or kind != "por"]
    formats = TIME_POOLS[kind]
    for seed in range(2):
        columns = drawn_columns(random.Random(seed), [words, FLOATS, *formats.values()])
        frame = pd.DataFrame({f"V{at}": values for at, values in enumerate(columns)})
        frame = frame.astype({name: float for name in frame.columns[1:]}).fillna({"V0": ""})
        shown = dict(zip(frame.columns[2:], formats, strict=True))
        path = read.folder / "table"
        getattr(pyreadstat, f"write_{kind}")(frame, path, variable_format=shown, **options)
        assert_same_partitions(read, path, columns)
        assert [row[0] for row in read(path, encoding="utf-8")[1:]] == columns[0]
    assert "cut off" in read.error(path.read_bytes()[:-110])


@pytest.mark.parametrize("version", [114, 117, 118, 119])
@pytest.mark.parametrize("byteorder", ["little", "big"])
def test_stata_files_from_pandas(read, tune, version, byteorder):
    tune(reader_bytes=20_000, typed_block_bytes=500)
    pools = {
        "object": [*WORDS, "x "],
        "string": [word for word in WORDS if word.isascii() or version != 117],
        "Int8": [-127, 0, 100],
        "Int16": [-32767, 101, 32740],
        "Int32": [-5, 32741, 2_147_483_620],
        "float32": [0.5, -12.04, -12.040001],
        "float64": FLOATS,
    }
    columns = drawn_columns(random.Random(version), pools.values())
    series = (pd.Series(values, dtype=kind) for values, kind in zip(columns, pools, strict=True))
    frame = pd.DataFrame(dict(zip("abcdefg", series, strict=True))).fillna({"a": "", "b": ""})
    long = {"convert_strl": ["b"]} if version > 114 else {}
    path = read.folder / "table"
    frame.to_stata(path, write_index=False, version=version, byteorder=byteorder, **long)
    assert_same_partitions(read, path, columns)
    assert [row[:2] for row in read(path)[1:]] == list(map(list, zip(*columns[:2], strict=True)))
