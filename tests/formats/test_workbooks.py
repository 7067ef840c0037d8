"""Each test runs on .xlsx, .xlsb, .xls and .ods alike, unless it is about one of them."""

import random
import re
import struct
import sys
from datetime import datetime, timedelta

import pytest

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.formats.sources import Workspace, open_source
from kyiv_ooc.options.reading import ReadOptions
from tests.formats.copying import copied
from tests.formats.reading import AWKWARD, split
from tests.formats.workbooks import FORMATS, Error, Formula, Sheet, Shown, rezipped, write_book

pytest.importorskip("xlrd")

MOMENT = datetime(1987, 3, 25)
POOLS = [
    [*(text for text in AWKWARD if "\r" not in text), "x ", "_x0041_", "<r>&amp;", "😀"],
    [0, 1, -1, 39, 2**40, 1234567890123456, 1234567890123457],
    [0.5, 0.1234567890123456, 0.1234567890123457, -1e-300, 1e300, 12.04],
    [MOMENT + timedelta(seconds=step) for step in (0, 0.001, 1, 3600, 86400, 10**10)],
    [timedelta(hours=hours) for hours in (0, 1, 25, 49, 1.5, -1)],
    [True, False, 2, "yes", 0.25, MOMENT],
]


@pytest.fixture(params=FORMATS)
def book(request, tmp_path):
    return lambda *sheets: write_book(tmp_path / f"book.{request.param}", *sheets)


def partition(values):
    return [values.index(value) for value in values]


def opened(path, largest_piece=sys.maxsize):
    return open_source(
        path, ReadOptions(), Workspace(path.parent, 1 << 20, lambda: 0, largest_piece)
    )


@pytest.mark.parametrize("seed", range(2))
def test_a_drawn_table_keeps_its_rows_and_partitions(read, book, seed, tune):
    tune(kept_string_bytes=500, sheet_batch_bytes=4000)
    draw = random.Random(seed)
    rows = [
        [draw.choice("ab"), *(draw.choice([*pool, None]) for pool in POOLS)]
        for _ in range(draw.randint(20, 50))
    ]
    names = ["group", "word", "whole", "real", "when", "length", "mixed"]
    found = read(book([names, *rows]), skip_footer=0, header_rows=1)
    assert found[0] == names and len(found) == len(rows) + 1
    for given, texts in zip(zip(*rows, strict=True), zip(*found[1:], strict=True), strict=True):
        assert partition([repr(value) for value in given]) == partition(texts)
    assert [row[1] for row in found[1:]] == [row[1] for row in rows]


def test_a_format_hides_nothing_of_a_number(read, book):
    cells = {
        MOMENT: "1987-03-25",
        MOMENT + timedelta(hours=9.5): "1987-03-25 09:30:00",
        timedelta(hours=1): "01:00:00",
        timedelta(hours=25): "25:00:00",
        Shown(19850312, "yyyy-mm-dd"): "19850312",
        Shown(-3, "yyyy-mm-dd"): "-3",
        Shown(60, "yyyy-mm-dd"): "60",
        Shown(1.26, '0.0 "days"'): "1.26",
        Shown(1067, "[Red]00000"): "1067",
    }
    found = read(book([["id", "value"], *(["a", cell] for cell in cells)]), header_rows=1)
    assert [row[1] for row in found[1:]] == list(cells.values())


@pytest.mark.parametrize("format", ["xlsx", "xlsb", "xls"])
def test_days_and_times_in_every_kind_of_format(read, tmp_path, format):
    cells = {
        Shown(31861.5, "h:mm"): "1987-03-25 12:00:00",
        Shown(31861, "mmm-yy"): "1987-03-25",
        Shown(100.5, "[h]:mm"): "2412:00:00",
        Shown(59, "d/m/yy"): "1900-02-28",
        Shown(61, "d/m/yy"): "1900-03-01",
        Shown(2958465, "d/m/yy"): "9999-12-31",
        Shown(31861.3333333333, "d/m/yy"): "1987-03-25 08:00:00",
    }
    path = write_book(tmp_path / f"a.{format}", [["when"], *([cell] for cell in cells)])
    assert [row[0] for row in read(path)[1:]] == list(cells.values())


def test_errors_are_kinds_of_missing(read, book):
    path = book([["job", "pay"], ["a", 1], ["a", Error("#N/A")], ["b", Error("#DIV/0!")], ["b", 2]])
    assert read(path) == split("job pay / a 1 / a _ / b _ / b 2")
    assert read(path, missing="value") == split("job pay / a 1 / a #N/A / b #DIV/0! / b 2")


def test_a_merged_cell_fills_its_range_but_makes_no_row(read, book):
    rows = split("town job age / a x 1 / _ y 2 / b z _ / _ _ _ / c _ 3")
    rows = [[int(cell) if cell and cell.isdigit() else cell for cell in row] for row in rows]
    merges = [(1, 2, 0, 0), (3, 4, 0, 0), (3, 4, 1, 1), (5, 5, 0, 1)]
    assert read(book(Sheet(rows, merges=merges))) == split(
        "town job age / a x 1 / a y 2 / b z _ / c c 3"
    )


PEOPLE = [
    ["north", "nurse", 34],
    ["north", "clerk", 51],
    ["south", "nurse", 34],
    ["south", "cook", 9],
]
FOUND = split("town job age / north nurse 34 / north clerk 51 / south nurse 34 / south cook 9")


def test_titles_units_and_footnotes_are_no_people(read, book):
    notes = [[], ["Source: the census of 2021."], ["Note: ages are in completed years."]]
    rows = [["Census"], [], FOUND[0], ["(name)", "(title)", "(years)"], *PEOPLE, *notes]
    for merges in [], [(0, 0, 0, 2), (9, 9, 0, 2), (10, 10, 0, 2)]:
        path = book(Sheet(rows, merges=merges))
        assert read(path) == FOUND
    assert read(path, skip_rows=2, header_rows=2, skip_footer=3) == FOUND[:-1]


def test_a_merged_header_takes_its_names_from_below(read, book):
    rows = [["town", "person"], [None, "job", "age"], *PEOPLE]
    assert read(book(Sheet(rows, merges=[(0, 1, 0, 0), (0, 0, 1, 2)]))) == FOUND
    across = [(0, 0, 0, 1)]
    assert read(book(Sheet([["who", None, "age"], *PEOPLE], merges=across)))[1:] == FOUND[1:]
    words = split("place _ work / town street job / a b c / a b d / e b c")
    path = book(Sheet(words, merges=across))
    assert "--header-rows" in read.error(path)
    assert read(path, header_rows=2) == [["town", "street", "work"], *words[2:]]


def test_formulas_that_were_never_calculated_are_refused(read, book):
    path = book([["job", "age"], ["a", Formula()], ["b", Formula()]])
    assert "'age'" in read.error(path) and "never calculated" in read.error(path)
    assert read(path, exclude="age", header=True) == split("job / a / b")
    path = book([["job", "age"], ["a", Formula(0)], ["b", Formula(34)]])
    assert read(path) == split("job age / a 0 / b 34")


def test_a_formula_without_a_value_is_refused_and_a_calculated_zero_is_not(read, tmp_path):
    def changed(pattern, replacement):
        path = write_book(tmp_path / "a.xlsx", [["job", "age"], ["a", Formula()], ["b", 3]])
        return rezipped(path, change=lambda _, part: re.sub(pattern, replacement, part))

    assert "never calculated" in read.error(changed(b"</f><v>0</v>", b"</f>"))
    saved = changed(b"<calcPr.*?>", b'<fileVersion appName="Calc"/>')
    assert read(saved) == split("job age / a 0 / b 3")


def test_the_sheet_is_chosen_and_what_is_hidden_is_told(read, book):
    table = Sheet([FOUND[0], *PEOPLE], "People", hidden_columns=[1])
    secret = Sheet(split("a b / 1 2"), "Old", hidden=True)
    path = book(Sheet([["a"], ["b"]], "Notes"), secret, table, Sheet([], "Nil"))
    assert read(path) == read(path, sheet="people") == read(path, sheet="3") == FOUND
    assert "--sheet" in read.notices(path)
    assert "'Notes', 'Old'" in read.error(path, sheet="Other")
    assert "is empty" in read.error(path, sheet="Nil")
    with opened(path) as reader:
        assert [column.hidden for column in reader.schema.columns] == [False, True, False]
        assert reader.details()["other_sheets"] == ["Notes", "Old", "Nil"]


def test_a_cell_away_from_the_table(read, book):
    table = [[None, *row] for row in [FOUND[0], *PEOPLE]]
    path = book([*table, *[[]] * 300, [*[None] * 255, "SECRET"]])
    assert read(path) == FOUND and "row 306" in read.notices(path)
    late = [["a", "b"], *[[1, 2]] * 250, [1, 2, "SECRET"]]
    assert "row 252, has a value outside" in read.error(book(late))


def test_only_a_damaged_file_is_called_damaged(read, book):
    content = book([FOUND[0], *PEOPLE]).read_bytes()
    assert read(content) == FOUND
    assert "cut off" in read.error(content[: len(content) // 2])


@pytest.mark.parametrize("format", ["xlsx", "xlsb", "ods"])
def test_backslashes_count_as_slashes(read, tmp_path, format):
    path = write_book(tmp_path / f"a.{format}", [FOUND[0], *PEOPLE])
    assert read(rezipped(path, rename=lambda name: name.replace("/", "\\"))) == FOUND


def test_a_strict_workbook_with_iso_dates(read, tmp_path):
    def strict(_, part):
        part = re.sub(
            rb"schemas.openxmlformats.org/(spr\w+|office\w+)/2006", rb"purl.oclc.org/ooxml/\1", part
        )
        return part.replace(b"><v>7</v>", b' t="d"><v>1987-03-25T09:30:00</v>')

    path = rezipped(write_book(tmp_path / "a.xlsx", [["job", "born"], ["a", 7]]), change=strict)
    assert read(path) == [["job", "born"], ["a", "1987-03-25 09:30:00"]]


def test_runs_of_rows_and_cells_in_ods(read, tmp_path):
    def repeated(_, part):
        cell = b'<table:table-cell office:value-type="float"'
        many = b'<table:table-row table:number-rows-repeated="2">' + cell
        part = part.replace(
            b"<table:table-row>" + cell, many + b' table:number-columns-repeated="2"'
        )
        empty = b'<table:table-row table:number-rows-repeated="1048000"><table:table-cell '
        empty += b'table:number-columns-repeated="16384"/></table:table-row></table:table>'
        return part.replace(b"</table:table>", empty)

    path = rezipped(write_book(tmp_path / "a.ods", [["a", "b"], [7]]), change=repeated)
    assert read(path) == split("a b / 7 7 / 7 7")


def test_an_xls_sheet_that_would_not_fit_is_refused_before_it_is_loaded(tmp_path):
    path = write_book(tmp_path / "a.xls", [[1, *[None] * 254, 2]] * 300)
    with pytest.raises(ResourceError, match="--mem-budget"), opened(path, 1 << 20):
        pass


def test_an_xls_with_a_password_says_so(tmp_path):
    path = write_book(tmp_path / "a.xls", PEOPLE)
    path.write_bytes(
        path.read_bytes().replace(b"\xe1\x00\x02\x00\xb0\x04", b"\x2f\x00\x02\x00\x01\x00")
    )
    with pytest.raises(InputError, match="password"), opened(path):
        pass


@pytest.mark.parametrize("stated", [1, 99, 2**31 - 1])
def test_an_xls_may_misstate_its_number_of_strings(read, tmp_path, stated):
    path = write_book(tmp_path / "a.xls", [FOUND[0], *PEOPLE])
    content, counts = path.read_bytes(), struct.pack("<II", 11, 8)
    assert content.count(counts) == 1
    assert read(content.replace(counts, struct.pack("<II", 11, stated))) == FOUND


@pytest.mark.parametrize("folder", ["", "book/"])
def test_the_parts_may_lie_in_any_folder(read, tmp_path, folder):
    def moved(name):
        return name.replace("xl/", folder).replace("worksheets/", "")

    def relinked(name, part):
        return moved(part.decode()) if name.endswith(".rels") else part

    path = write_book(tmp_path / "a.xlsx", [FOUND[0], *PEOPLE])
    assert read(rezipped(path, moved, relinked)) == FOUND


@pytest.mark.parametrize("format", ["xlsx", "xlsb"])
def test_rich_cells_are_not_taken_for_missing(read, tmp_path, format):
    def enriched(_, part):
        part = part.replace(b"\x03\x09\x01\0", b"\x32\x04\x01\0\0\0\x03\x09\x01\0")
        return part.replace(b't="e"', b't="e" vm="1"')

    path = write_book(tmp_path / f"a.{format}", [["job", "land"], *[["a", Error("#N/A")]] * 2])
    assert "'land'" in read.error(rezipped(path, change=enriched), header=True)
    assert read(path, exclude="land", header=True) == split("job / a / a")


def test_a_copy_writes_equal_key_values_alike_and_numbers_from_text_as_numbers(read, tmp_path):
    def cells_of_copy(source):
        copied(source, tmp_path / "copy.xlsx", options={"columns": "age"})
        with opened(tmp_path / "copy.xlsx") as reader:
            return next(reader.blocks([0, 1])).columns

    rows = [["age", "other"], *([cell, cell] for cell in (7, "7", Shown(7, "0.00")))]
    ages, others = cells_of_copy(write_book(tmp_path / "a.xlsx", rows))
    assert ages == [7, 7, 7] and others == [7, "7", (7, "0.00")]
    text = read.file("age,postcode\n39,01067\n1.5,10115\n")
    assert cells_of_copy(text) == [[39, 1.5], ["01067", "10115"]]
