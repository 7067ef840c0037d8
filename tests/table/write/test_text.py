"""A source can be read again in full, or copied with some cells blanked."""

import io
import random

import numpy as np
import pytest

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.cells import Workspace
from kyiv_ooc.table.write.text import string_batches, write_blanked
from tests.table.reading import as_csv, random_table


def blanked(read, content, blanks, now=None, **options):
    description, out = read.table(content, **options).description, io.BytesIO()
    write_blanked(
        str(read.file(now or content)),
        ReadOptions(**options),
        description,
        lambda start, stop: np.array(blanks, bool)[start:stop],
        out,
        Workspace(read.folder, 1 << 20, lambda: None),
    )
    return out.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_every_other_byte_is_kept(read, encoding):
    top = 'sep=;\r\nRésumé\r\n\r\nid; age;"town"\r\n'
    before = top + '1; 39 ;"Nî\nmes"\r\n;;\r\n2;41;"a""b"\r\n3;7;x'
    after = top + '1; 39 ;\r\n;;\r\n2;;"a""b"\r\n3;7;x'
    blanks = [[0, 1], [1, 0], [0, 0]]
    assert blanked(read, before.encode(encoding), blanks, exclude=["id"]) == after.encode(encoding)


def test_random_blanks_keep_every_row(read, tiny_blocks):
    seeded = random.Random(0)
    for _ in range(12):
        names, *rows = random_table(seeded)
        blanks = [[seeded.random() < 0.6 for _ in names] for _ in rows]
        copy = blanked(read, as_csv([names, *rows], quote_all=seeded.random() < 0.5), blanks)
        assert read(copy)[1:] == np.where(blanks, None, np.array(rows, object)).tolist()


@pytest.mark.parametrize("now", ["a\n1\n", "a\n1\n2\n3\n"])
def test_a_changed_file_is_refused(read, now):
    with pytest.raises(InputError, match="changed"):
        blanked(read, "a\n1\n2\n", [[0], [1]], now)


def test_all_columns_as_arrow_strings(read, tiny_blocks):
    names, *rows = table = random_table(random.Random(3))
    workspace = Workspace(read.folder, 1 << 20, lambda: None)
    batches = string_batches(read.file(as_csv(table)), ReadOptions(columns=["age"]), workspace)
    found = [row for batch in batches for row in batch.to_pylist()]
    assert found == [dict(zip(names, row, strict=True)) for row in rows]
