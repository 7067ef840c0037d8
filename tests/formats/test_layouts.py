"""Text as R, survey tools and statistical offices write it: no row is made up or swallowed."""

import csv
import random

import pytest

from kyiv_ooc.errors import InputError
from tests.formats.reading import AWKWARD, as_csv, random_table, split

TOWNS = ["north", "south", "south", "east", "north", "east", "south", "north"]
PEOPLE = [["town", "job", "age"]] + [
    [town, "nurse" if row % 3 else "cook", str(30 + row)] for row, town in enumerate(TOWNS)
]
TOP, BODY = as_csv(PEOPLE[:1]), as_csv(PEOPLE[1:])


def quoted(cells, escape='\\"'):
    return [f'"{cell.replace(chr(34), escape)}"' for cell in cells]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_r_writes_row_names_under_a_short_header(read, delimiter):
    lines = [quoted(PEOPLE[0])] + [quoted([str(n), *row]) for n, row in enumerate(PEOPLE[1:], 1)]
    text = "".join(delimiter.join(line) + "\n" for line in lines)
    assert read(text, exclude="c1") == PEOPLE
    assert "row names" in read.notices(text)


def test_r_escapes_quotes_with_a_backslash(read):
    rows = [PEOPLE[0], ["north", 'the "chief", cook', "30"], *PEOPLE[2:]]
    assert read("".join(",".join(quoted(row)) + "\n" for row in rows)) == rows


def test_aligned_columns(read):
    text = "".join(f"  {town:8}{job:>7}{age:>6}\n" for town, job, age in PEOPLE)
    assert read(text, delimiter="space") == PEOPLE


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_stray_quotes_swallow_no_rows(read, delimiter):
    rows = [list(row) for row in PEOPLE]
    rows[2][1], rows[6][1] = '"chief', 'tall 6"'
    text = "".join(delimiter.join(row) + "\n" for row in rows)
    assert "--quoting none" in read.error(text)
    assert read(text, quoting="none") == rows


@pytest.mark.parametrize(
    "more",
    [
        "(name),(title),(years)\n",
        "-----,-----,---\n",
        'Where do you live?,Your job?,Your age?\n"{""ImportId"":""Q1""}",x,y\n',
    ],
)
def test_more_header_rows_are_no_people(read, more):
    assert read(TOP + more + BODY) == PEOPLE
    assert "--header-rows 1" in read.notices(TOP + more + BODY)


def test_a_doubtful_second_row_is_refused_until_a_flag_settles_it(read):
    text = TOP + "Place of residence,Main job,Age at interview\n" + BODY
    assert "--header-rows 2" in read.error(text)
    assert read(text, header_rows=2) == PEOPLE
    assert len(read(text, header_rows=1)) == len(PEOPLE) + 1


@pytest.mark.parametrize("row", ["-,,-", "(name),(title),", ",,m2", "north,,y", "name,title,1000s"])
def test_a_second_row_that_may_hold_units_is_not_a_record_in_silence(read, row):
    try:
        told = read.notices(f"{TOP}{row}\n{BODY}")
    except InputError as refusal:
        told = str(refusal)
    assert "--header-rows 2" in told
    assert "--header-rows" not in read.notices(f"{TOP}west,pilot,unknown\n{BODY}")


@pytest.mark.parametrize("row", ["Total,all,268", "Gesamt,,268", "Total (n=8),,268", ",,268"])
def test_a_totals_line_is_refused_until_a_flag_settles_it(read, row):
    assert "--skip-footer 1" in read.error(f"{TOP}{BODY}{row}\n")
    assert len(read(f"{TOP}{BODY},,68\n")) == len(PEOPLE) + 1


@pytest.mark.parametrize("padding", [",,", ""])
def test_footnotes_are_no_people(read, tiny_blocks, padding):
    text = f"{TOP}{BODY}\nSource: the census{padding}\nNote: ages in years{padding}\n"
    assert read(text) == PEOPLE
    assert read(text, skip_footer=3) == PEOPLE[:-1]


def test_codes_whose_position_matters_are_not_taken_for_sets(read):
    text = "1 2 5\n2 1 5\n1 2 5\n5 1 2\n"
    assert "--delimiter space" in read.error(text, name="codes.txt")
    assert read(text, delimiter="space")[1:] == split("1 2 5 / 2 1 5 / 1 2 5 / 5 1 2")


def test_decimal_commas_are_numbers_in_a_semicolon_file(read):
    text = "name;weight\na;61,5\nb;69,9\nc;70\n"
    assert [row[1] for row in read(text, bins="weight:10")[1:]] == ["[60, 70)"] * 2 + ["[70, 80)"]


def test_kinds_of_missing_stay_apart_and_a_token_may_belong_to_one_column(read):
    text = "health,age\n9,9\n-8,40\n,41\n"
    assert read(text, na_in="health:9", na="-8")[1:] == split("_ 9 / _ 40 / _ 41")
    kinds = read(text, na_in="health:9", na="-8", missing="value")[1:]
    assert [row[0] for row in kinds] == ["9", "-8", ""]


@pytest.mark.parametrize("library", ["csv", "pandas", "polars", "pyarrow"])
def test_drawn_tables_come_back_from_the_usual_writers(read, library):
    values = [value for value in AWKWARD if value == value.strip()]
    module, path = pytest.importorskip(library), read.folder / "drawn.csv"
    for seed in range(6):
        names, *rows = table = random_table(random.Random(seed), values)
        columns = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
        if library == "csv":
            with path.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(table)
        elif library == "pandas":
            module.DataFrame(columns).to_csv(path, index=False)
        elif library == "polars":
            module.DataFrame(columns).write_csv(path)
        else:
            pytest.importorskip("pyarrow.csv").write_csv(module.table(columns), path)
        assert read(path) == table
