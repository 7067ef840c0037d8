"""Text that is copied to text keeps every byte that it can."""

import gzip
import random
from dataclasses import asdict

import pytest

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.text import writer
from tests.formats.copying import copied
from tests.formats.reading import AWKWARD, as_csv, random_table


def copy_of(read, content, cells=(), name="input.csv", **others):
    path = read.folder / f"copy-{name}"
    copied(read.file(content, name), path, cells, **others)
    return path.read_bytes()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_every_other_byte_is_kept(read, encoding):
    top = 'sep=;\r\nRésumé\r\n\r\nid; age;"town"\r\n'
    before = top + '1; 39 ;"Nî\nmes"\r\n;;\r\n2;41;"a""b"\r\n3;7;x'
    after = top + '1; 39 ;\r\n2;"[40, 50)";"a""b"\r\n3;7;é'
    cells = [(0, 2, None), (0, 1, "39"), (1, 1, "[40, 50)"), (2, 2, "é")]
    assert copy_of(read, before.encode(encoding), cells) == after.encode(encoding)


def test_a_letter_that_the_encoding_lacks_is_refused(read):
    with pytest.raises(InputError, match="cp1252"):
        copy_of(read, "town,age\nNîmes,3\n".encode("cp1252"), [(0, 0, "Київ")])


def test_a_blank_may_have_a_token_and_a_column_may_go(read):
    content = "id,age,town\n1,39,a\n2,41,b\n"
    copy = copy_of(read, content, [(1, 1, None)], blanks={1: "NA"}, dropped={0})
    assert copy == b"age,town\n39,a\nNA,b\n"


@pytest.mark.parametrize("shuffle", [False, True])
def test_drawn_changes_keep_every_row(read, tiny_blocks, shuffle):
    draw = random.Random(0)
    for _ in range(12):
        names, *rows = table = random_table(draw)
        source = read.file(as_csv(table, quote_all=draw.random() < 0.5).rstrip("\n"))
        places = [(row, column) for row in range(len(rows)) for column in range(len(names))]
        cells = [(*place, draw.choice([None, None, draw.choice(AWKWARD)])) for place in places]
        cells = draw.sample(cells, len(cells) * 2 // 3)
        dropped = draw.sample(range(len(names)), draw.randrange(len(names)))
        for row, column, text in cells:
            rows[row][column] = text
        path = read.folder / "copy.csv"
        written = copied(source, path, cells, dropped=dropped, shuffle=shuffle)
        found = read(path, **asdict(written.options))
        expected = [[cell for at, cell in enumerate(row) if at not in dropped] for row in table]
        assert (found[0], written.rows) == (written.names, len(rows))
        assert sorted(found, key=str) == sorted(expected, key=str) if shuffle else found == expected


def test_a_shuffle_keeps_the_header_and_the_line_breaks(read):
    lines = [b"id,age", *(b"%d,3" % number for number in range(100))]
    shuffled = copy_of(read, b"\r\n".join(lines), shuffle=True).split(b"\r\n")
    assert shuffled.pop() == b"" and shuffled[0] == lines[0]
    assert shuffled != lines and sorted(shuffled) == sorted(lines)


def test_a_transaction_loses_tokens_and_may_become_empty(read):
    source, path = read.file("1 2 3 2 \n4\t5\n\n6\n2 7", "a.dat"), read.folder / "copy.dat.gz"
    written = copied(source, path, [(0, 0, "2"), (1, 0, "4"), (2, 0, "6"), (3, 0, "7")])
    assert gzip.decompress(path.read_bytes()) == b"1 3 \n5\n\n\n2"
    assert written.lost_rows == 1
    with pytest.raises(InputError, match="transactions"):
        copied(source, read.folder / "copy.parquet")


TABLE = "town,job,pay\n" + "Kyiv,nurse,5\nLviv,pilot,7\n" * 4
RECORD, GONE = "Uzhhorod,astronaut,9\n", "# line removed,,\n"
NOTE, UNITS = "Source: the census,,\n", "(name),(title),euros\n"


def below_names(lines):
    return TABLE.replace("\n", "\n" + lines, 1)


@pytest.mark.parametrize(
    ("before", "after", "flags"),
    [
        ("A title\n" + RECORD + TABLE, "A title\n\n" + TABLE, {"skip_rows": 2}),
        ("Uzhhorod;astronaut\nTotal: 9\nJo Doe,,\n" + TABLE, "\n" * 3 + TABLE, {"skip_rows": 3}),
        ("Our census,,\n" + TABLE + "\n" + NOTE, "Our census,,\n" + TABLE + "\n" + NOTE, {}),
        (TABLE + "Uzhho\nNurses in total: 4\n", TABLE + 2 * "# line removed\n", {"skip_footer": 2}),
        (TABLE + RECORD + NOTE, TABLE + GONE + NOTE, {"skip_footer": 2}),
        (TABLE + "Total,,48\n,,48\n", TABLE + 2 * GONE, {"skip_footer": 2}),
        (TABLE + NOTE + "Uzhhorod,,\n", TABLE + NOTE + GONE, {}),
        (below_names(UNITS + RECORD), below_names(UNITS + GONE), {"header_rows": 3}),
        (below_names(RECORD + ',,\n\n \n"","",""\n') + ",,\n", below_names(RECORD), {}),
    ],
    ids=range(9),
)
@pytest.mark.parametrize("shuffle", [False, True])
def test_no_unsearched_record_is_copied(read, tiny_blocks, before, after, flags, shuffle):
    copy = copy_of(read, before, options=flags, shuffle=shuffle)
    order = sorted if shuffle else list
    assert order(copy.decode().splitlines()) == order(after.splitlines())
    assert order(read(copy, **flags)) == order(read(before, **flags))


def test_a_note_that_loses_its_column_still_counts_as_the_footer(read):
    copy = copy_of(read, TABLE + NOTE, dropped={0}, options={"skip_footer": 1})
    assert read(copy, skip_footer=1) == read(TABLE, exclude="town")


@pytest.mark.parametrize("allowance", [1 << 20, 0])
def test_equal_values_are_written_alike(read, tiny_blocks, monkeypatch, allowance):
    monkeypatch.setattr(writer, "_SPELLING_BYTES", allowance)
    draw = random.Random(1)
    for _ in range(6):
        forms = draw.sample(["{}", "{} ", " {}", '"{}"', ' "{}"\xa0'], draw.randint(1, 3))
        values = [[draw.choice(["a", "b", "c", ""]) for _ in range(2)] for _ in range(30)]
        rows = [[draw.choice(forms).format(value) for value in [*row, "x"]] for row in values]
        cells = [(row, 0, draw.choice([None, "a", "new"])) for row in draw.sample(range(30), 9)]
        content = "".join(",".join(row) + "\n" for row in [["k", "l", "other"], *rows])
        copy = copy_of(read, content, cells, options={"exclude": "other", "header_rows": 1})
        for row, column, text in cells:
            values[row][column] = text or ""
        assert read(copy, header_rows=1)[1:] == [[a or None, b or None, "x"] for a, b in values]
        written = [line.split(",") for line in copy.decode().splitlines()[1:]]
        for column in (0, 1):
            pairs = {(a[column], b[column]) for a, b in zip(values, written, strict=True)}
            assert len(pairs) == len(dict(pairs))
        assert [row[2] for row in written] == [row[2] for row in rows]


def test_an_even_spelling_is_kept_and_an_odd_cell_follows_it(read):
    content = 'town, job\n"Kyiv", nurse\nNA, cook\n"Kyiv", nurse\n'
    assert (
        copy_of(read, content + "Kyiv ,cook\n")
        == (content + '"Kyiv",cook\n').replace(", cook", ",cook").encode()
    )
    assert copy_of(read, content) == content.encode()


def test_padding_does_not_tell_the_length_of_a_blanked_cell(read):
    content = "town     job  \nUzhhorod nurse\nKyiv     cook \nLviv     cook \n"
    copy = copy_of(read, content, [(1, 0, None)], options={"delimiter": " "})
    assert copy.splitlines()[2:] == [b'"" cook', b"Lviv     cook "]
