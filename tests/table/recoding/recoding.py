"""Runs the recoder on rows of strings, a few rows to a block."""

import pytest

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.sources import Workspace
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.cells import Cells, padded, strings_of
from kyiv_ooc.table.encoding.values import ItemCells
from kyiv_ooc.table.recoding.recoder import Recoder
from kyiv_ooc.table.schema import Column, Schema, laid_out


def recode_rows(folder, names, rows, *, block=3, memory=1 << 20, decimal_comma=False, **flags):
    """A cell is a string, or a label and its code. A label with an empty code is missing."""
    schema = Schema([Column(name) for name in names], decimal_comma=decimal_comma)
    workspace = Workspace(folder, memory, lambda: None)
    recoder = Recoder(schema, range(len(names)), ReadOptions(**flags), workspace)
    blocks = (_items(rows[start : start + block]) for start in range(0, len(rows), block))
    texts = [text for items in recoder.recoded(blocks) for text in strings_of(*items.cells[:3])]
    return [texts[start : start + len(names)] for start in range(0, len(texts), len(names))]


def recode(folder, values, *rules, **flags):
    """One column, called x. Recoding its result again must change nothing."""

    def once(values):
        rows = [["untouched", value] for value in values]
        result = recode_rows(folder, ["id", "x"], rows, recode=[f"x:{r}" for r in rules], **flags)
        assert [row[0] for row in result] == ["untouched"] * len(rows)
        return [row[1] for row in result]

    result = once(values)
    again = [old if old[:1] == (new,) else new for old, new in zip(values, result, strict=True)]
    assert once(again) == result
    return result


def refusal(folder, values, *rules, **flags):
    with pytest.raises(InputError) as caught:
        recode(folder, values, *rules, **flags)
    assert "SECRET" not in str(caught.value)
    return str(caught.value)


def _items(rows):
    pairs = [cell if isinstance(cell, tuple) else (cell, cell) for row in rows for cell in row]

    def cells(texts):
        bounds, text = laid_out(texts)
        return Cells(padded(text), bounds[:-1].copy(), bounds[1:].copy(), len(rows))

    return ItemCells(*map(cells, zip(*pairs, strict=True)))
