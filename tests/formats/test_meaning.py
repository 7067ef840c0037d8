"""A copy means what its source meant, to a program that reads it with no option."""

import datetime
import random
import struct

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from tests.formats.copying import copied, copied_table

pd = pytest.importorskip("pandas")
pl = pytest.importorskip("polars")
pyreadstat = pytest.importorskip("pyreadstat")

TYPED = ["parquet", "arrow", "dta", "sav"]
BANDS = ["<5", "[5, 10)", "[10, 20)", "[100, 110)", ">=110"]


def frame_of(path):
    if path.suffix == ".xlsx":
        return pd.read_excel(path, dtype=object)
    readers = {"parquet": pd.read_parquet, "arrow": pd.read_feather, "dta": pd.read_stata}
    return (readers | {"sav": pd.read_spss, "csv": pd.read_csv})[path.suffix[1:]](path)


def cells_of(series):
    return [None if pd.isna(cell) or cell == "" else cell for cell in series]


def source_of(folder, suffix, columns):
    copied(pa.table(columns), path := folder / f"source.{suffix}")
    return path


@pytest.mark.parametrize("suffix", [*TYPED, "xlsx"])
def test_figures_in_a_text_file_become_numbers_and_codes_stay_text(tmp_path, tune, suffix):
    tune(text_block_bytes=64, merge_bytes=1)
    columns = {
        "age": ("30 NA -4 41", [30, None, -4, None]),
        "weight": ("1.50 .5 1e+05 2", [1.5, 0.5, 100_000, 2]),
        "postcode": ("20095 20095 20095 01067", ["20095", "20095", "20095", None]),
        "diagnosis": ("250.0 7 8 250.00", None),
        "card": ("1 2 3 1234567890123456", None),
        "phone": ("1 2 3 +49", None),
        "shelf": ("1 2 3 1E5", None),
    }
    rows = [columns, *zip(*(cells.split() for cells, _ in columns.values()), strict=True)]
    (source := tmp_path / "a.csv").write_text("".join(",".join(row) + "\n" for row in rows))
    path, options = tmp_path / f"b.{suffix}", {"na": ("NA",), "missing": "value", "header": True}
    copied(source, path, [(3, 0, None), (3, 2, None)], options, blanks={0: "?"})
    for name, (cells, expected) in columns.items():
        assert cells_of(frame_of(path)[name]) == (expected or cells.split()), name


def test_decimal_commas_are_numbers_unless_a_point_may_mark_thousands(tmp_path):
    (source := tmp_path / "a.csv").write_text("a;b;c\n61,5;1.234;1.25\n7;12;1.234\n")
    copied(source, tmp_path / "b.parquet")
    expected = {"a": [61.5, 7], "b": ["1.234", "12"], "c": [1.25, 1.234]}
    assert pq.read_table(tmp_path / "b.parquet").to_pydict() == expected


@pytest.mark.parametrize(
    ("first", "bands"),
    [("csv", BANDS), ("dta", BANDS), ("parquet", ["[-1, -0.5)", "[1, 1.5)", "[10, 10.5)"])],
)
def test_bands_are_categories_in_their_natural_order(tmp_path, first, bands):
    texts = [*bands[::-1], None, "(other)"]
    source = source_of(tmp_path, first, {"age": range(len(texts)), "n": [1] * len(texts)})
    cells = [(row, 0, text) for row, text in enumerate(texts)]
    for suffix in TYPED:
        copied(
            source,
            path := tmp_path / f"b.{suffix}",
            cells,
            banded={0},
            rewritten={0},
            blanks={0: "?"},
        )
        ages = frame_of(path)["age"]
        assert cells_of(ages) == texts
        if suffix == "sav":
            labels = pyreadstat.read_sav(path)[1].variable_value_labels["age"]
            assert [labels[code] for code in sorted(labels)] == [*bands, "(other)"]
        else:
            assert ages.dtype == pd.CategoricalDtype([*bands, "(other)"], ordered=True)


def test_frames_get_bands_top_codes_and_new_numbers(tmp_path):
    data = {"age": [104, 7, 1], "pay": [5, 900, 70], "home": ["x", "y", None]}
    cells = [(0, 0, BANDS[3]), (1, 0, BANDS[1]), (2, 0, None), (1, 1, ">=100"), (0, 1, None)]
    cells += [(0, 2, "2"), (1, 2, "1")]
    for frame in (pd.DataFrame(data), pl.DataFrame(data), pa.table(pd.DataFrame(data))):
        copy = copied_table(frame, tmp_path, cells, banded={0}, capped={1}, renumbered={2})
        copy = copy if isinstance(copy, pd.DataFrame) else copy.to_pandas()
        assert copy["age"].dtype == pd.CategoricalDtype([BANDS[1], BANDS[3]], ordered=True)
        assert (cells_of(copy["pay"]), cells_of(copy["home"])) == ([None, 100, 70], [2, 1, None])


@pytest.mark.parametrize("first", ["csv", "parquet", "sav", "xlsx"])
def test_top_codes_and_new_numbers_are_numbers(tmp_path, first):
    data = {"age": [3, 18, 99, 40], "height": [1.2, 1.5, 1.75, 2.0], "id": ["a", "b", "a", "1"]}
    cells = [(0, 0, "<18"), (2, 0, ">=85"), (3, 0, None), (0, 1, "<1.5")]
    cells += [(0, 2, "3"), (1, 2, "2"), (2, 2, "3"), (3, 2, "1")]
    source = source_of(tmp_path, first, data)
    for suffix in [*TYPED, "xlsx"]:
        path = tmp_path / f"b.{suffix}"
        copied(
            source, path, cells, capped={0, 1}, rewritten={0, 1}, blanks={0: "?"}, renumbered={2}
        )
        expected = [[17, 18, 85, None], [1.4, 1.5, 1.75, 2], [3, 2, 3, 1]]
        assert [cells_of(series) for _, series in frame_of(path).items()] == expected, suffix


def test_a_top_code_is_never_a_missing_code(tmp_path):
    frame = pd.DataFrame({"age": [30, 99, 104]})
    pyreadstat.write_sav(frame, tmp_path / "a.sav", missing_ranges={"age": [99]})
    copied(tmp_path / "a.sav", tmp_path / "b.sav", [(2, 0, ">=99")], capped={0})
    assert cells_of(frame_of(tmp_path / "b.sav")["age"]) == [30, None, ">=99"]


@pytest.mark.parametrize("suffix", ["dta", "parquet", "xlsx", "csv"])
def test_missing_codes_do_not_become_numbers_when_a_blank_is_a_value(tmp_path, suffix):
    frame = pd.DataFrame({"income": [1200, -9, 900], "town": 1})
    pyreadstat.write_sav(frame, tmp_path / "a.sav", missing_ranges={"income": [-9]})
    copied(tmp_path / "a.sav", path := tmp_path / f"b.{suffix}", options={"missing": "value"})
    assert cells_of(frame_of(path)["income"]) == [1200, None, 900]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_new_value_never_takes_an_old_code(tmp_path, suffix):
    labels = {1: "nurse", 2: "pilot", 3: "judge", 4: "mayor", 11: "bishop"}
    frame = pd.DataFrame({"job": [1, 2, 3, 4, 101]})
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_value_labels={"job": labels})
    cells = [(1, 0, "nurse"), (2, 0, "(other)"), (3, 0, "4"), (4, 0, "law")]
    copied(tmp_path / "a.dta", path := tmp_path / f"b.{suffix}", cells)
    assert cells_of(frame_of(path)["job"]) == ["nurse", "nurse", "(other)", "4", "law"]
    codes = getattr(pyreadstat, f"read_{suffix}")(path)[0]["job"].tolist()
    assert codes[:2] == [1, 1] and not set(codes[2:]) & {*labels, 101, 102}


def test_a_merged_string_takes_the_code_of_its_label(tmp_path):
    labels = {"area": {"N": "North", "NE": "North East"}}
    frame = pd.DataFrame({"area": ["N", "NE"]})
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels)
    copied(tmp_path / "a.sav", tmp_path / "b.sav", [(1, 0, "North")])
    assert pyreadstat.read_sav(tmp_path / "b.sav")[0]["area"].tolist() == ["N", "N"]


@pytest.mark.parametrize(
    ("period", "texts"),
    [
        ("m", ["2020-02", "1959-12"]),
        ("q", ["2140-Q2", "1959-Q4"]),
        ("h", ["2320-H2", "1959-H2"]),
        ("w", ["1973-W46", "1959-W52"]),
    ],
)
def test_periods_of_stata_stay_dates(read, tmp_path, period, texts):
    frame, source = pd.DataFrame({"hired": [721, -1, None]}), tmp_path / "a.dta"
    pyreadstat.write_dta(frame, source, variable_format={"hired": f"%t{period}"})
    assert read(source)[1:] == [[text] for text in [*texts, None]]
    expected = pd.read_stata(source)["hired"].dt.date.tolist()[:2]
    for suffix in TYPED:
        copied(source, path := tmp_path / f"b.{suffix}")
        days = frame_of(path)["hired"][:2]
        if suffix == "sav" and period in "mq":
            epoch = datetime.date(1582, 10, 14)
            seconds = pyreadstat.read_sav(path, disable_datetime_conversion=True)[0]["hired"][:2]
            days = [epoch + datetime.timedelta(seconds=each) for each in seconds]
        assert [pd.Timestamp(day).date() for day in days] == expected, suffix


def test_an_spss_copy_keeps_its_weight(tmp_path):
    frame = pd.DataFrame(
        {"gone": [1], "note": ["x" * 20], "essay": ["y" * 300], "w": [2.5], "n": 1}
    )
    pyreadstat.write_sav(frame, source := tmp_path / "a.sav", column_labels={"note": "Notes"})

    def record_of_w(content):
        """A variable's record is 32 bytes, ends with its name, and may have a label after it."""
        return (content.index(b"W       ") - 24 - 176 - len("....Notes...")) // 32 + 1

    content = bytearray(source.read_bytes())
    struct.pack_into("<i", content, 76, record_of_w(content))
    source.write_bytes(content)
    copied(source, tmp_path / "b.sav", dropped={0})
    copy = (tmp_path / "b.sav").read_bytes()
    assert struct.unpack_from("<i", copy, 76)[0] == record_of_w(copy) == record_of_w(content) - 1
    assert "weighted by 'w'" in " ".join(copied(source, tmp_path / "b.dta").notices)


def test_categories_are_sorted_unless_their_order_is_declared(tmp_path):
    homes = [f"h{number:02}" for number in random.Random(1).sample(range(40), 40)]
    frame = pd.DataFrame(
        {"home": pd.Categorical(homes, homes), "rank": pd.Categorical(homes, homes, ordered=True)}
    )
    table = pa.Table.from_pandas(frame)
    copies = [copied_table(frame, tmp_path), copied_table(table, tmp_path).to_pandas()]
    for suffix, library in (("parquet", pq), ("arrow", feather)):
        copied(table, tmp_path / f"b.{suffix}", shuffle=True)
        copies.append(library.read_table(tmp_path / f"b.{suffix}").to_pandas())
    for copy in copies:
        assert list(copy["home"].cat.categories) == sorted(homes)
        assert list(copy["rank"].cat.categories) == homes
    polars = copied_table(
        pl.DataFrame({"home": homes}, {"home": pl.Categorical}), tmp_path, shuffle=True
    )
    assert polars.sort(pl.col("home").to_physical())["home"].to_list() != homes


@pytest.mark.parametrize("from_pandas", [True, False])
def test_fastparquet_reads_what_pyarrow_reads(tmp_path, monkeypatch, from_pandas):
    fastparquet = pytest.importorskip("fastparquet")
    monkeypatch.setattr("kyiv_ooc.formats.arrow._BATCH_BYTES", 100)
    frame = pd.DataFrame(
        {
            "n": [1, 2, 3],
            "age": [7, 12, 104],
            "job": pd.Categorical(["b", "a", "b"]),
            "size": pd.Categorical([3, 2, 1]),
            "seen": pd.to_datetime(["2020-01-02", None, "1950-01-01"]),
            "zoned": pd.to_datetime(["2020-01-02"] * 3).tz_localize("Europe/Berlin"),
            "flag": [True, False, True],
            "name": ["x", None, "z"],
            "day": [datetime.date(1987, 3, 25), None, None],
        }
    )
    table = pa.Table.from_pandas(frame)
    cells = [(0, 0, None), (0, 1, BANDS[1]), (1, 1, BANDS[2]), (2, 1, None), (0, 6, None)]
    source, path = table if from_pandas else table.replace_schema_metadata(), tmp_path / "b.pq"
    copied(source, path, cells, banded={1})
    ours, other = pd.read_parquet(path), fastparquet.ParquetFile(str(path)).to_pandas()
    other["day"] = other["day"].dt.date
    for name in frame:
        assert cells_of(ours[name]) == cells_of(other[name]), name
    assert other["age"].dtype == ours["age"].dtype
