"""Headers, delimiters and transactions are told apart, and the flags overrule each guess."""

import lzma
import random

import pytest

from tests.formats.reading import SHARED, as_csv, needs_shared, split


@pytest.mark.parametrize(
    "table",
    [
        "a b / 1 2",
        "name town / Ann Lyon",
        "name town / Ann Lyon / Bob Nice / Eve Lyon",
        "a b c / a b c / b a c / a b a / a b c",
        "x y / x x / y y / x y / x y",
        "colour size / colour big / red big / red small / colour small",
        "name town / name Lyon / Bob town",
        "region 2019 2020 / north 5 7 / south 6 8",
        "region 2019 2020 / north 5310 712 / south 1650 8800 / east 12 7000",
        "2019 2020 2021 / 5 7 1 / 6 8 2 / 6 9 3",
        "id 10 20 30 40 / 1 15 22 31 40 / 2 10 20 35 41",
        "area 0-14 15-64 65+ / north 5 7 1 / south 6 8 2",
        "0 1 2 3 4 / 3 1 2 0 0 / 2 2 1 4 1 / 1 0 0 1 3",
        "q1 q2 q3 / q1 q2 q3 / q1 q1 q2",
        "age / 39 / 41",
        "town / Lyon / Lyon / Nice",
        "Age Sex / 39 M / Age Sex / 41 F / Age Sex / 39 F",
    ],
)
def test_a_header_is_kept(read, table):
    assert read(as_csv(split(table))) == split(table)


@pytest.mark.parametrize(
    "table",
    [
        "1 2 3 / 4 5 6",
        "7 1 / 2 9 / 3 3",
        "5 3 8",
        "39 / 41 / 39",
        "39 M Lyon / 41 F Nice",
        "Ann 39 / Bob 41 / Eve 39",
        "Ann 39 Oslo" + " / Bob 41 Lyon / Eve 39 Nice" * 50,
        "1990 M / 1985 F / 2001 F / 1977 M",
        "NA 1 / 2 2 / 3 1",
        "P001 yes / P002 no / P003 yes / P004 yes",
        "2020-01-05 Lyon / 2021-03-09 Nice",
        "x x p p / x x q q / y y p p / y y q q / x y p q",
        "M red yes / F red no / M blue yes / M red no / F blue yes",
    ],
    ids=lambda table: table[:20],
)
def test_a_first_row_of_data_is_kept(read, table):
    rows = split(table)
    assert read(as_csv(rows)) == [[f"c{n + 1}" for n in range(len(rows[0]))], *rows]
    assert "--header" in read.table(as_csv(rows)).description.read_as


def test_a_close_call_gets_a_notice(read):
    assert "add --header" in read.notices("M,red\nM,blue\nF,red\nM,big\nF,red\n")
    assert "add --no-header" in read.notices("Ann,Lyon\nBob,Nice\n")
    assert read.notices("sex,age\nM,1\nF,2\n") == ""


@pytest.mark.parametrize(
    "first", ["Uzhhorod,astronaut,owner,", "Uzhhorod,astronaut,owner,unknown", "Kyiv,cook,owner,"]
)
def test_a_first_row_with_a_value_of_its_column_is_not_taken_for_a_header(read, first):
    content = f"{first}\n" + "Kyiv,cook,owner,\nLviv,pilot,tenant,39\nLviv,nurse,tenant,41\n" * 20
    if first.startswith("Kyiv"):  # rows that equal the header are no evidence that it is one
        content = content.replace("39", "").replace("41", "")
    assert "--no-header" in read.error(content)
    assert len(read(content, header=False)) == len(read(content, header=True)) + 1 == 62


def test_flags_overrule(read):
    assert read("1,2\n3,4\n", header=True) == split("1 2 / 3 4")
    assert read("a,b\n3,4\n", header=False) == split("c1 c2 / a b / 3 4")
    assert read("a;b,c\n1;2,3\n", delimiter="comma") == split("a;b c / 1;2 3")
    assert read("a b\n1 2\n", delimiter="space") == split("a b / 1 2")
    assert read('"odd\nx,y\na,b\n1,2\n', skip_rows=2) == split("a b / 1 2")
    assert read("1 2\n3\n", input_format="csv", header=False) == [["c1"], ["1 2"], ["3"]]
    assert "line 2, has 2 cells" in read.error("Title\na,b\n1,2\n", skip_rows=0)
    assert read("1,2,\n3,4,\n", columns=["c2,c3"]) == split("c2 c3 / 2 _ / 4 _")


def test_decimal_commas_do_not_split(read):
    assert read("1,5;2,25\n3,0;4,75\n") == split("c1 c2 / 1,5 2,25 / 3,0 4,75")
    assert read("a;b\n1,5;2,25\n3,0;4,75\n") == split("a b / 1,5 2,25 / 3,0 4,75")


def test_one_column_may_hold_other_delimiters_and_spaces(read):
    rows = [["name"], ["Ann Lee"], ["a;b"], ["Bob Ray"], ["x|y"], ["Eve"]]
    assert read(as_csv(rows)) == rows


def test_transactions(read):
    assert read("3 1 2 \n\n2\t2  7\r\n9\n")[1:] == [{"1", "2", "3"}, {"2", "7"}, {"9"}]
    assert read("milk bread\neggs\n", name="shop.dat")[1:] == [{"milk", "bread"}, {"eggs"}]
    assert read("1\n2\n", name="shop.dat") == [[], {"1"}, {"2"}]
    baskets = read('a,"b c"\nd,a,a,?\n', input_format="fimi", delimiter=",", na=["?"])
    assert baskets[1:] == [{"a", "b c"}, {"a", "d"}]
    assert "no columns" in read.error("1 2\n3\n", columns=["c1"])


def test_words_with_spaces_between_need_a_flag_or_a_telling_name(read):
    content = "milk bread\neggs milk tea\nmilk\n"
    assert "--input-format transactions" in read.error(content, name="shop.txt")
    assert "--input-format transactions" in read.notices(content, name="shop.csv")


def test_random_transactions_come_back(read, tiny_blocks):
    seeded = random.Random(1)
    rows = [[str(seeded.randrange(400)) for _ in range(seeded.randint(1, 70))] for _ in range(150)]
    assert read("".join(" ".join(row) + "\n" for row in rows))[1:] == list(map(set, rows))


@pytest.mark.parametrize("content", ["1 1 2\n2 1 1\n" * 5, "age sex\n39 M\n41 F\n"])
def test_columns_with_spaces_between_are_not_taken_for_baskets(read, content):
    message = read.error(content)
    assert "--delimiter space" in message and "--input-format transactions" in message


@needs_shared
@pytest.mark.parametrize(
    ("name", "rows", "columns"),
    [
        ("adult.data", 32_561, 15),
        ("poker-hand-training-true.data", 25_010, 11),
        ("connect.dat", 67_557, 0),
        ("retail.dat", 88_162, 0),
    ],
)
def test_published_files(read, name, rows, columns):
    table = read.table(SHARED / f"{name}.xz")
    assert (table.rows, len(table.columns)) == (rows, columns)
    with lzma.open(SHARED / f"{name}.xz", "rt") as lines:
        cells = [line.replace(",", " ").split() for line in lines]
    items = {item for row in cells for item in (enumerate(row) if columns else row)}
    assert (table.items, table.cells) == (len(items), sum(map(len, cells)))
