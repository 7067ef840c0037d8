"""Writing a table of any format as delimited text, in UTF-8."""

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.formats.editing import LABELS_FOR_CODES, EditedTable
from kyiv_ooc.table.arrays import array_of_strings, repeated

LOST_LABELS = "The copy has no place for the variable labels of {}."
_FORMULAS = (
    "A spreadsheet program would run some cells of {} as formulas. They are copied as they are; "
    "in an .xlsx copy they stay text."
)
_FORMULA = r"^\s*(?:[=@]|[-+].*[^\d.,:eE+-])"


def write_delimited(table: EditedTable, delimiter: str, out: BinaryIO) -> None:
    note_lost_labels(table)
    out.write(_lines([array_of_strings([column.name]) for column in table.columns], delimiter))
    for parts in table.pieces():
        texts = [column.text(part) for column, part in zip(table.columns, parts, strict=True)]
        for column, text in zip(table.columns, texts, strict=True):
            if pc.match_substring_regex(text, _FORMULA).true_count:
                table.losses.add(_FORMULAS, column.name)
        out.write(_lines(texts, delimiter))


def note_lost_labels(table: EditedTable) -> None:
    for column in table.columns:
        if column.source.label:
            table.losses.add(LOST_LABELS, column.name)
        if column.source.value_labels:
            table.losses.add(LABELS_FOR_CODES, column.name)


def quoted_where_needed(
    texts: pa.Array, delimiter: str, escape: str = '"', quote_empty: bool = False
) -> pa.Array:
    """Null becomes empty. Any usual delimiter is quoted, lest a reader take it for the file's."""
    texts = pc.coalesce(texts, repeated("", len(texts)))
    special = rf'[",;|\t\r\n\x{{{ord(delimiter):x}}}]|^[ \xa0\x{{feff}}]|[ \xa0\x1a]$'
    needs = pc.match_substring_regex(texts, special + "|^$" * quote_empty)
    if not needs.true_count:
        return texts
    quote = repeated('"', len(texts))
    doubled = pc.replace_substring(texts, '"', escape + '"')
    return pc.if_else(needs, joined_cells([quote, doubled, quote], ""), texts)


def joined_cells(columns: Sequence[pa.Array], separator: str) -> pa.Array:
    return pc.binary_join_element_wise(*columns, repeated(separator, len(columns[0])))


def bytes_of(strings: pa.Array) -> memoryview:
    """An array of strings or bytes, end to end."""
    _, offsets, content = strings.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(strings) + 1, 4 * strings.offset)
    return memoryview(content or b"")[bounds[0] : bounds[-1]]


def _lines(columns: list[pa.Array], delimiter: str) -> memoryview:
    rows = len(columns[0])
    lines = joined_cells([quoted_where_needed(texts, delimiter) for texts in columns], delimiter)
    # A row with nothing in it would be skipped as blank, unless it has a quoted cell.
    is_empty = pc.equal(lines, repeated(delimiter * (len(columns) - 1), rows))
    marks = pc.if_else(is_empty, repeated('""', rows), repeated("", rows))
    return bytes_of(joined_cells([marks, lines, repeated("\n", rows)], ""))
