"""Delimited text in every dialect reads as its clean twin, and faulty text is refused."""

import codecs
import csv
import io
import json
import random

import pytest

from kyiv_ooc.table.cells import MAX_COLUMNS, MAX_ROW_BYTES
from tests.formats.reading import SHARED, as_csv, needs_shared, random_table, split

PEOPLE = split("name age town / Zoë 39 Lyon / Bob 41 _ / Eve 39 Nîmes")
CLEAN = as_csv(PEOPLE)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("delimiter", ",;\t|")
def test_random_tables_come_back(read, tiny_blocks, delimiter, ending):
    seeded = random.Random(delimiter + ending)
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"):
        rows = random_table(seeded)
        text = as_csv(rows, delimiter, ending, quote_all=seeded.random() < 0.3)
        if seeded.random() < 0.5:
            text = text.removesuffix(ending)
        assert read(text.encode(encoding)) == rows


@pytest.mark.parametrize(
    "content",
    [
        "sep=;\n" + as_csv(PEOPLE, ";"),
        codecs.BOM_UTF8 + b'"sep=,"\r\n' + CLEAN.encode(),
        "Census extract\n" + CLEAN,
        "Census extract, 2021\n\n" + CLEAN,
        "Census extract,,\n,,\nSource: survey,,\n" + CLEAN,
        "Census, 2021; final\n" + as_csv(PEOPLE, "\t"),
        "\n\n" + CLEAN.replace("\n", "\n\n") + "  \n",
        CLEAN.replace("\nBob", '\n,,\n"","",""\nBob') + ",,\n",
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", ",,,\n"),
        CLEAN.replace("\n", ",\n", 1),
        CLEAN.replace("\n", ",\n").replace("town,", "town"),
        CLEAN.replace(",", " ,\t "),
        as_csv(PEOPLE, quote_all=True).replace(",", " , "),
        CLEAN.replace("\n", "\r\n", 2),
        CLEAN.replace(",", "\xa0, \xa0"),
        *(CLEAN.replace("Bob", f"Bob{blank}") for blank in "\xa0\t "),
        CLEAN + "\x1a",
        CLEAN.encode("cp1252"),
        CLEAN.encode("utf-16-le"),
    ],
    ids=range(22),
)
def test_a_twin_reads_alike(read, content):
    assert read(content) == PEOPLE
    assert read.table(content).description.digest == read.table(CLEAN).description.digest


def test_the_summary_says_what_was_assumed(read):
    content = ("Title\n" + as_csv(PEOPLE, ";") + ";;\n").encode("cp1252")
    description = read.table(content, columns=["town"]).description
    for phrase in ("semicolon", "cp1252", "1 title row", "header", "1 blank row"):
        assert phrase in description.read_as
    for phrase in ("--skip-rows", "--encoding", "every cell is empty"):
        assert phrase in " ".join(description.notices)
    assert description.source.key_positions == [2]


def test_values_stay_as_written(read):
    content = 'code,height\n01,5\'10"\n1,NA\n1.0," 1"\n'
    assert read(content)[1:] == [["01", "5'10\""], ["1", "NA"], ["1.0", " 1"]]


def test_a_quoted_empty_cell_keeps_its_row(read):
    assert read('town\nLyon\n\n""\nNice\n') == split("town / Lyon / _ / Nice")
    assert read('a,b\n"",\n1,2\n') == split("a b / _ _ / 1 2")


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_the_first_accent_may_come_late(read, encoding):
    content = "town,age\n" + "Lyon,1\n" * 200_000 + "Nîmes,2\n"
    assert read.table(content.encode(encoding)).values(0, 2).to_pylist() == ["Lyon", "Nîmes"]


@pytest.mark.parametrize(
    ("encoding", "given"), [("cp1251", None), ("koi8-u", "koi8-u"), ("shift_jis", "shift_jis")]
)
def test_other_code_pages(read, tiny_blocks, encoding, given):
    rows = split("город возраст" + " / Москва 1 / Одесса 2" * 9)
    assert read(as_csv(rows).encode(encoding), encoding=given) == rows


def test_a_guessed_code_page_merges_no_values(read):
    content = b"town,age\n" + b"".join(b"x%cx,1\n" % byte for byte in range(128, 256))
    assert read.table(content).items == 129


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b'a,b\n1,2\n3,"SECRET\n4,5\n', "line 3, has an unclosed quote"),
        (b'a,b\n1,"SECRET\n2,"x"\n', "line 2, opens a quote"),
        (b'"a,b\n1,SECRET\n', "line 1, has an unclosed quote"),
        (b'a,b\n"x\ny",2\n\n3,4,SECRET\n5,6\n', "line 5, has 3 cells"),
        (b"a,b\r1,2\rSECRET\r3,4\r", "line 3, has 1 cell"),
        (b"a,b\n1,2,SECRET\n1,4,5\n", "line 2, has 3 cells"),
        (b"a,b,c\n1,2\n3,4\n", "line 2, has 2 cells"),
        (b"a,b\n1,2\n3,4,\n5,6\n", "line 3, has 3 cells"),
        (b"a,b\nSECRET\n", "line 2, has 1 cell"),
        (b"a,b,\n" + b"1,2,\n" * 300 + b"1,2,SECRET\n", "line 302, has a value after column 2"),
        (b"a,b\n\xc3\xa9,1\n" + b"x,2\n" * 50 + b"SECRET\xe9,2\n", "line 53, is not UTF-8"),
        (b"a,b\n\xe9,1\n" + b"x,2\n" * 50 + b"SECRET\xc3\xa9,2\n", "line 53, looks like UTF-8"),
        (b"a,b\n\xc3\xa9,1\nSECRET,\xc3", "line 3, is not UTF-8"),
        (codecs.BOM_UTF8 + b"a,b\nSECRET\xe9,1\n", "line 2, is not valid utf-8"),
        ("a,b\nSECRET,1\n".encode("utf-16")[:-1], "line 2, is not valid utf-16"),
        (b"a,b\n1,2\nSECRET\0,1\n", "line 3, holds binary data"),
        (random.Random(1).randbytes(5000), "binary"),
        (b'[{"name": "SECRET", "age": 1}]', "JSON"),
        ("a,b\n1,2\n東京都港区,SECRET\n".encode("cp932"), "line 3, is not UTF-8, and its code"),
        (b"", "is empty"),
        (b"\n ,\n", "is empty"),
        (b"name,age\n", "no rows"),
        (b"a\t,b\nx\t,SECRET\n", "--delimiter tab or --delimiter comma"),
        (b"a;b|c\nx;y|SECRET\n", "--delimiter semicolon or --delimiter pipe"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("small", [False, True])
def test_faults_are_named_with_their_line(read, request, small, content, expected):
    if small:
        request.getfixturevalue("tiny_blocks")
    assert expected in read.error(content)


@pytest.mark.parametrize("threads", [1, 3])
def test_blocks_that_are_cut_inside_quotes_are_joined(read, tune, threads):
    """Marks of inches throw off the count of quotes by which blocks are cut."""
    draw = random.Random(threads)
    cells = [
        "5'10\"",
        '"a\nb,c\n\nd"',
        '"""\r\n"""',
        '",\n"',
        "x" * 61,
        "y",
        '"' + "z\n" * 150 + '"',
    ]
    for size in (16, 70, 300):
        tune(text_block_bytes=size)
        rows = [",".join(draw.choices(cells, k=3)) + draw.choice(["\n", "\r\n"]) for _ in range(60)]
        content, flags = "a,b,c\n" + "".join(rows), {"quoting": "double", "header_rows": 1}
        expected = list(csv.reader(io.StringIO(content, newline="")))
        assert read(content, threads=threads, **flags) == expected
        line = content.count("\n") + 1
        assert f"line {line:,}, has 2" in read.error(content + "1,2\n", threads=threads, **flags)


def test_a_missing_file(read):
    assert "There is no file" in read.error(read.folder / "absent.csv")


def test_ten_thousand_columns(read):
    rows = [[f"q{column}" for column in range(10_000)]]
    rows += [[str((row * column) % 5) for column in range(10_000)] for row in range(1, 4)]
    assert read(as_csv(rows)) == rows


def test_limits(read):
    long = "x" * (MAX_ROW_BYTES // 2)
    assert read(f"a,b\n1,{long}\n2,y\n")[1] == ["1", long]
    assert "line 3, is longer than the limit" in read.error(f"a,b\n1,2\n{long},{long},x\n")
    assert "line 2, has an unclosed quote" in read.error(f'a,b\n1,"{long}\n{long}\n1,2\n')
    assert "the limit is 100,000" in read.error("1," * MAX_COLUMNS + "1\n")
    assert "too many cells" in read.error("1," * 2_000_000 + "1\n")


@needs_shared
def test_csv_spectrum(read):
    cases = sorted((SHARED / "csv-spectrum" / "csvs").iterdir())
    assert len(cases) == 11
    for path in cases:
        names, *rows = read(path, missing="value")
        expected = json.loads((path.parents[1] / "json" / f"{path.stem}.json").read_bytes())
        assert [dict(zip(names, row, strict=True)) for row in rows] == expected
