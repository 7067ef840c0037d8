"""A table can be written again with other items."""

import numpy as np
import pytest

from kyiv_ooc.table.encoded import EncodedTable, RowBlock, write_derived


@pytest.mark.parametrize(
    ("content", "options", "column_start", "rows"),
    [
        ("id,a,b\np,1,2\nq,3,4\np,1,4\n", {"person": "id"}, [0, 3, 6], [[2, 3], [0, 5], [2, 5]]),
        ("a,b\n1,2\n3,4\n1,4\n", {}, [0, 3, 6], [[2], [], [1, 5]]),
        ("1 2\n3\n4 5 6\n", {}, [0, 6], [[], [0, 2, 5], [2]]),
    ],
)
def test_the_items_and_side_columns_come_back(read, tmp_path, content, options, column_start, rows):
    like = read.table(content, **options)
    items = np.array([item for row in rows for item in row], np.uint32)
    offsets = np.cumsum([0, *map(len, rows)])
    (folder := tmp_path / "derived").mkdir()
    description = write_derived(folder, like, np.array(column_start), [RowBlock(0, offsets, items)])
    table = EncodedTable(folder, description)
    (block,) = table.blocks()
    assert (block.items.tolist(), block.offsets.tolist()) == (items.tolist(), offsets.tolist())
    assert table.supports(0, 6).tolist() == np.bincount(items).tolist()
    if options:
        assert table.counted.read(0, 3).tolist() == [1, 2, 1]
