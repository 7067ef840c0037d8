"""Encodes a source and decodes it again, checking the encoded table's promises on the way."""

import csv
import io
import itertools
import tempfile
from pathlib import Path

import numpy as np
import pytest

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.table.encoding.encode import encode

SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")

AWKWARD = [
    *["01", "1", "1.0", "NA", "x", "exactly8", "a longer value", "a longer valuf", "Київ", "é"],
    *["a,b", "a;b", "a|b", "a\tb", 'say "hi"', '"', "two\nlines", "cr\r\nlf", " padded ", "=1+1"],
]


class Reader:
    """Reads bytes, paths and frames in a test's own folder."""

    def __init__(self, folder):
        self.folder = folder

    def file(self, content, name="input.csv"):
        path = self.folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def table(self, source, name="input.csv", threads=1, **options):
        if isinstance(source, str | bytes) and source != "-":
            source = self.file(source, name)
        run = Path(tempfile.mkdtemp(dir=self.folder))
        description = encode(source, ReadOptions(**options), run, 400 << 20, Observer(), threads)
        assert {path.name for path in run.iterdir()} == {
            file.name for file in description.all_files
        }
        return EncodedTable(run, description)

    def __call__(self, source, **options):
        """The names and then the rows, with None for a missing cell."""
        table = self.table(source, **options)
        return [table.columns, *decoded(table)]

    def error(self, source, **options):
        with pytest.raises(InputError) as caught:
            self.table(source, **options)
        assert "SECRET" not in str(caught.value)
        return str(caught.value)

    def notices(self, source, **options):
        return " ".join(self.table(source, **options).description.notices)


def decoded(table):
    values = table.values(0, table.items).to_pylist()
    rows, every_item = [], []
    for block in table.blocks():
        assert block.first_row == len(rows)
        every_item.append(block.items)
        pairs = list(zip(table.column_of(block.items).tolist(), block.items.tolist(), strict=True))
        for start, stop in itertools.pairwise(block.offsets.tolist()):
            assert pairs[start:stop] == sorted(set(pairs[start:stop]))
            if table.transactions:
                rows.append({values[item] for _, item in pairs[start:stop]})
            else:
                cells = {column: values[item] for column, item in pairs[start:stop]}
                assert len(cells) == stop - start
                rows.append([cells.get(column) for column in range(len(table.columns))])
    items = np.concatenate(every_item)
    assert (len(rows), len(items)) == (table.rows, table.cells)
    assert table.widest == max(sum(cell is not None for cell in row) for row in rows)
    supports = np.bincount(items, minlength=table.items)
    assert supports.all() and (table.supports(0, table.items) == supports).all()
    firsts = np.unique(items, return_index=True)[1]
    for start, stop in itertools.pairwise(table.column_start):
        assert (np.diff(firsts[start:stop]) > 0).all()
        assert len(set(values[start:stop])) == stop - start
    return rows


def random_table(random, values=AWKWARD):
    """Names and rows. The first column is never missing, so no row is blank."""
    width = random.randint(2, 6)
    rows = [
        [random.choice(values), *(random.choice([*values, None]) for _ in range(width - 1))]
        for _ in range(random.randint(1, 40))
    ]
    return [["name", "age", "sex", "town", "job", "year"][:width], *rows]


def as_csv(rows, delimiter=",", ending="\n", quote_all=False):
    lines = []
    for row in rows:
        padded = any(cell and cell != cell.strip() for cell in row)
        quoting = csv.QUOTE_ALL if quote_all or padded else csv.QUOTE_MINIMAL
        out = io.StringIO()
        csv.writer(out, delimiter=delimiter, quoting=quoting).writerow(row)
        lines.append(out.getvalue()[:-2] + ending)
    return "".join(lines)


def split(text):
    """A table written as "a b / 1 _", where _ is a missing cell."""
    return [[None if cell == "_" else cell for cell in row.split()] for row in text.split(" / ")]
