"""The encoded table is exact and the same however it was made, and the flags shape it."""

import os
import random
import subprocess
import sys

import numpy as np
import pytest

from kyiv_ooc.errors import DamagedFileError, InputError
from kyiv_ooc.jit import words
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.cells import Cells, padded
from kyiv_ooc.table.encoding.dictionary import Dictionary
from tests.formats.reading import as_csv, decoded, split


def mixed_rows(count):
    """An identifier, values that return after long gaps, long values, and missing cells."""
    seeded = random.Random(count)
    return [["id", "again", "long", "few", "none"]] + [
        [
            f"p{row}",
            str(seeded.randrange(count // 3)),
            "x" * 40 + str(seeded.randrange(300)),
            seeded.choice(["a", "b", None]),
            None,
        ]
        for row in range(count)
    ]


@pytest.mark.parametrize("missing", ["skip", "value"])
def test_spilling_and_threads_change_nothing(read, request, tune, missing):
    rows = mixed_rows(900)
    roomy = read.table(as_csv(rows), missing=missing)
    request.getfixturevalue("tiny_blocks")
    spilled = read.table(as_csv(rows), missing=missing, threads=2)
    blank = "" if missing == "value" else None
    assert decoded(spilled) == decoded(roomy) == [[c or blank for c in row] for row in rows[1:]]
    assert spilled.description.notices == roomy.description.notices
    tune(dictionary_bytes=1 << 30)
    whole = read.table(as_csv(rows), missing=missing)
    assert spilled.description.digest == whole.description.digest


def test_more_values_than_two_bytes_hold(read):
    rows = [["id", "half"], *([str(row), str(row // 2)] for row in range(70_000))]
    assert read(as_csv(rows)) == rows


def test_any_part_can_be_read(read, tiny_blocks):
    table = read.table(as_csv(mixed_rows(400)))
    values = table.values(0, table.items).to_pylist()
    items = np.concatenate([block.items for block in table.blocks()])
    for start in (1, 99, 100, 399):
        blocks = list(table.blocks(start))
        rest = np.concatenate([block.items for block in blocks])
        assert blocks[0].first_row == start == rest[0]
        assert (rest == items[-len(rest) :]).all()
        assert table.values(start, start + 150).to_pylist() == values[start : start + 150]
    chosen = np.array([0, 7, 99, 100, 450, table.items - 1], np.uint32)
    assert table.take_values(chosen).to_pylist() == [values[item] for item in chosen]
    assert len(table.take_values(chosen[:0])) == len(table.values(5, 5)) == 0
    assert not list(table.blocks(400))


def test_the_digest_tells_tables_apart(read):
    tables = ["a b / 1 2 / 3 4", "a c / 1 2 / 3 4", "a b / 1 2 / 3 5", "a b / 3 4 / 1 2"]
    tables += ["a b / 1 2 / 3 _", "a b / 1 _ / 3 2", "a b / 1 2 / 3 4 / 3 4"]
    assert len({read.table(as_csv(split(t))).description.digest for t in tables}) == len(tables)


def test_a_damaged_shard_is_noticed(read):
    table = read.table("a,b\n1,2\n")
    for name, *_ in table.description.files:
        (table.folder / name).write_bytes((table.folder / name).read_bytes()[:-1] + b"?")
    for use in (lambda: list(table.blocks()), lambda: table.supports(0, 1)):
        with pytest.raises(DamagedFileError):
            use()


def test_choosing_columns(read):
    content = 'id,"town, region",town,a=b,вік\n1,2,3,4,5\n'
    assert read(content, columns=["вік, id", "a=b"])[0] == ["id", "a=b", "вік"]
    assert read(content, columns=["town, region,id"]) == [["id", "town, region"], ["1", "2"]]
    assert read(content, exclude=["town,id"])[0] == ["town, region", "a=b", "вік"]
    assert "Did you mean 'town'?" in read.error(content, columns=["id,Twon"])
    assert "No key column" in read.error(content, columns=["id"], exclude=["id"])
    assert "needs a column" in read.error(content, columns=[""])


def test_repeated_and_empty_names(read):
    assert read("age,,age,c2\n1,2,3,4\n")[0] == ["age", "c2_", "age_3", "c2"]
    assert "'age_3'" in read.notices("age,,age,c2\n1,2,3,4\n")


def test_missing_cells(read):
    content = "a,b\n?,1\n,-9\nNA,-99\n"
    assert read(content, na=["?", "-9"]) == split("a b / _ 1 / _ _ / NA -99")
    assert read(content, na=["?"], missing="value")[1:3] == [["?", "1"], ["", "-9"]]
    assert read.table(content, na=["?", "-9"]).description.missing_cells == 3
    assert "Skipped 1 missing cell" in read.notices(content)
    assert "Skipped" not in read.notices(content, missing="value")
    assert read.table("a,b\n?,?\n", na=["?"]).items == 0


def test_notices_name_the_column_and_the_flag(read):
    rows = [["id", "town", "name", "income", "change"]]
    rows += [[f"SECRET{n}", "Lyon", "é", "5", str(n % 3 - 1)] for n in range(30)]
    rows += [["x", "LYON", "e\u0301", "-9", "-9"], ["y", "Lyon", "é", "NA", "1"]]
    codes, variants, unique = read.table(as_csv(rows)).description.notices
    assert "in 'income'." in codes and "--na='-9' --na='NA'" in codes
    assert "in 'town', 'name'," in variants and "LYON" not in variants
    assert "in 'id'," in unique and "--exclude" in unique and "SECRET" not in unique


def test_rows_that_are_no_records_get_a_notice(read):
    with_total = "name,age\nAnn,39\nBob,41\nTotal,80\n"
    assert "--skip-footer 1" in read.error(with_total)
    assert "looks like a total" in read.notices(with_total, skip_footer=0)
    assert "header is repeated" in read.notices("name,age\nAnn,39\nname,age\nBob,41\n")


def test_bins(read, tiny_blocks):
    content = "age,x\n" + "39,1\n30.0,1\n40,1\n,1\n-1,1\n?,1\n" * 9
    bands = ["[30, 40)", "[30, 40)", "[40, 50)", None, "[-10, 0)", None] * 9
    assert read(content, bins=["age:10"], na=["?"])[1:] == [[text, "1"] for text in bands]
    assert "row 6 of 'age'" in read.error(content.replace("?", "SECRET"), bins=["age:10"])
    assert "not a key column" in read.error(content, bins=["age:10"], exclude=["age"])


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"missing": "drop"}, "--missing"),
        ({"delimiter": "::"}, "--delimiter"),
        ({"encoding": "hex"}, "--encoding"),
        ({"skip_rows": -1}, "--skip-rows"),
        ({"input_format": "json"}, "--input-format"),
        *(({"bins": [text]}, "--bin") for text in ("age", "age:0", "age:nan", ":5")),
    ],
)
def test_bad_options(options, flag):
    with pytest.raises(InputError, match=flag):
        ReadOptions(**options)


@pytest.mark.parametrize("jit_off", ["0", "1"])
def test_text_needs_neither_pandas_nor_pyarrow_nor_the_jit(read, jit_off):
    content = as_csv(mixed_rows(60), quote_all=True)
    script = """
import sys, pathlib
from kyiv_ooc.events import Observer
from kyiv_ooc.table.encoding import encode
from kyiv_ooc.options import reading as options
from kyiv_ooc.tuning import tuned
from kyiv_ooc.table import encoded
(tiny := tuned(text_block_bytes=500, dictionary_bytes=8000)).__enter__()
folder = pathlib.Path(sys.argv[2])
made = encode.encode(sys.argv[1], options.ReadOptions(na=["a"]), folder, 1 << 28, Observer())
cells = sum(len(block.items) for block in encoded.EncodedTable(folder, made).blocks())
print(made.digest, cells, "pandas" in sys.modules or "pyarrow" in sys.modules)
"""
    command = [sys.executable, "-W", "error", "-c", script, read.file(content), read.folder]
    environment = os.environ | {"NUMBA_DISABLE_JIT": jit_off}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    table = read.table(content, na=["a"])
    assert done.stdout.split() == [table.description.digest, str(table.cells), "False"], done


def test_a_table_that_is_there_several_times_gets_a_notice(read):
    rows = "a,1\na,2\nb,1\nb,2\n"  # every support is even, though no row is repeated
    assert read.notices("x,y\n" + rows) == ""
    assert "twice" in read.notices("x,y\n" + rows + "b,2\na,1\nb,1\na,2\n")
    assert "3 times" in read.notices("x,y\n" + (rows + "a,1\n") * 3)
    assert read.notices("x,y\n" + rows * 2 + "a,1\n") == ""


def test_a_value_that_many_columns_share_is_an_item_in_each(read):
    """So many columns that equal values meet in one slot of the hash table."""
    seeded = random.Random(0)
    rows = [[f"c{column}" for column in range(250)]]
    rows += [[seeded.choice("abc") for _ in range(250)] for _ in range(12)]
    assert read(as_csv(rows), header=True) == rows


def test_long_values_with_one_hash_stay_apart():
    """The hash of a word and a seed depends on word + seed * salt, so one can undo the other."""
    mix, last = getattr(words.mix, "py_func", words.mix), int.from_bytes(b"the same", "little")
    values = []
    for first in (1, 2):
        second = -mix(first, mix(last, 24)) * words._SALT & words.ALL_BITS
        values.append(np.array([first, second, last], np.uint64).tobytes())
    bounds = np.array([0, 24, 48], np.uint32)
    dictionary = Dictionary(1, 1 << 16, keep_empty=False)
    cells = Cells(padded(*values), bounds[:-1], bounds[1:], 2)
    assert dictionary.add(cells, np.zeros(1, np.uint32)).tolist() == [1, 2]
    assert dictionary.keys[0] == dictionary.keys[1]


def test_a_missing_code_that_was_named_is_not_asked_for_again(read):
    content = "town,job\n" + "a,NA\nb,x\n" * 3
    assert "--na='NA'" in read.notices(content, missing="value")
    assert "--na" not in read.notices(content, missing="value", na=["NA"])
    assert "--na" not in read.notices(content, missing="value", na_in=["job:NA"])
