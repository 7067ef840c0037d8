"""Persons, sensitive values, households and weights are kept beside the keys."""

import random

import pyarrow as pa
import pytest

from tests.formats.reading import as_csv, decoded, split

VISITS = as_csv(split("id town w / p Lyon 1 / _ Nice 2.5 / q Lyon 1e3 / NA Nice +7 / p Pau 1"))


def first_appearance(cells):
    codes = {None: 0}
    return [codes.setdefault(cell, len(codes)) for cell in cells]


@pytest.mark.parametrize("missing", ["skip", "value"])
@pytest.mark.parametrize("role", ["person", "sensitive"])
def test_no_kind_of_missing_is_a_further_value(read, role, missing):
    table = read.table(VISITS, na=["NA"], missing=missing, weight="w", **{role: "id"})
    assert table.columns == ["town"]
    assert table.counted.read(0, 5).tolist() == [1, 0, 2, 0, 1]
    assert (table.counted.name, table.counted.distinct) == ("id", 2)
    assert table.weight.read(1, 4).tolist() == [2.5, 1000, 7]
    assert table.description.missing_cells == 0


@pytest.mark.parametrize("threads", [1, 3])
def test_more_persons_than_memory_holds(read, tiny_blocks, threads):
    seeded = random.Random(1)
    rows = [
        [f"h{seeded.randrange(90)}", str(n % 7), f"p{seeded.randrange(400)}", str(1 + n / 8)]
        for n in range(500)
    ]
    content = as_csv([["home", "age", "id", "w"], *rows])
    table = read.table(content, threads=threads, person="id", household="home", weight="w")
    homes, ages, persons, weights = zip(*rows, strict=True)
    assert decoded(table) == [[age] for age in ages]
    assert table.counted.read(0, 500).tolist() == first_appearance(persons)
    assert table.counted.distinct == len(set(persons))
    assert table.household.read(95, 420).tolist() == first_appearance(homes)[95:420]
    assert table.weight.read(0, 500).tolist() == list(map(float, weights))


def test_the_digest_covers_a_side_column_only_when_it_is_kept(read):
    def digest(content, **options):
        return read.table(content, columns=["town"], **options).description.digest

    other = VISITS.replace("q,", "p,").replace("2.5", "2")
    assert digest(VISITS) == digest(other)
    kept = [{}, {"person": "id"}, {"sensitive": "id"}, {"household": "id"}, {"weight": "w"}]
    assert len({digest(content, **flags) for content in (VISITS, other) for flags in kept}) == 9


@pytest.mark.parametrize(
    ("cell", "fault"),
    [
        ("", "is missing"),
        ("NA", "is missing"),
        ("0.99", "is below 1"),
        ("-3", "is below 1"),
        *((text, "is no number") for text in ("SECRET", "inf", "nan", "1e999", '"1,5"', "1_0")),
    ],
)
def test_a_bad_weight_is_named_by_its_row(read, tiny_blocks, cell, fault):
    content = "town,w\n" + "Lyon,2\n" * 40 + f"Nice,{cell}\nPau,0\n"
    message = read.error(content, weight="w", na=["NA"], threads=2)
    assert f"row 41 of 'w' {fault}" in message


def test_weights_of_a_typed_table(read):
    table = read.table(pa.table({"a": [1, 2], "w": [1 + 1e-9, 4 / 3]}), weight="w")
    assert table.weight.read(0, 2).tolist() == [1 + 1e-9, 4 / 3]


def test_naming_side_columns(read):
    assert read.table(VISITS, columns=["id,town"], person="id", household="id").columns == ["town"]
    assert "No key column" in read.error(VISITS, columns=["id"], person="id")
    assert "takes one column" in read.error(VISITS, person="id,town")
    assert "Did you mean 'town'" in read.error(VISITS, household="twon")
    assert "no columns" in read.error("1 2\n3\n", person="c1")
