"""Reading a source a second time, to write a copy of it. The rows are those that `encode` saw."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.cells import Workspace, bounds_of
from kyiv_ooc.table.read.sources import open_source
from kyiv_ooc.table.read.streams import Input
from kyiv_ooc.table.read.text.decoding import Text
from kyiv_ooc.table.read.text.dialect import take_lines
from kyiv_ooc.table.read.text.kernels import QUOTE
from kyiv_ooc.table.read.text.records import Records, read_records

if TYPE_CHECKING:
    import pyarrow as pa

Blanks = Callable[[int, int], np.ndarray]
"""Given rows start..stop (from 0), a bool[stop - start, key columns] of the cells to blank."""


def string_batches(
    source: Any, options: ReadOptions, workspace: Workspace
) -> "Iterator[pa.RecordBatch]":
    """Every column of a table as strings, with null for an empty cell.

    --columns, --exclude, --na and --bin are not applied.
    """
    import pyarrow as pa

    from kyiv_ooc.table.texts.column import ColumnText

    with open_source(source, options, workspace) as reader:
        if reader.transactions:
            raise InputError("Transactions have no columns, so they cannot be copied as a table.")
        texts = [ColumnText(column) for column in reader.schema.columns]
        for block in reader.blocks(range(len(texts))):
            pairs = zip(texts, block.columns, strict=True)
            arrays = [text.of(values).shown for text, values in pairs]
            yield pa.RecordBatch.from_arrays(arrays, names=reader.names)


def begin_copy(opened: Input, options: ReadOptions, dialect: dict[str, Any], out: BinaryIO) -> Text:
    """Copy the byte-order mark and the lines above the table. Returns the text that follows."""
    text = Text(opened.stream, options.encoding, opened.name)
    out.write(text.mark)
    for piece in take_lines(text, dialect["skipped_lines"]):
        out.write(text.restore(piece))
    return text


def write_blanked(
    path: str,
    options: ReadOptions,
    description: dict[str, Any],
    blanks: Blanks,
    out: BinaryIO,
    workspace: Workspace,
) -> None:
    """Copy delimited text, unpacked, with some key cells emptied and every other byte kept."""
    dialect = description["source"]
    keys = np.array(dialect["key_positions"])
    with contextlib.ExitStack() as stack:
        opened = Input(path, workspace, stack)
        text = begin_copy(opened, options, dialect, out)
        row = -1 if dialect["header"] else 0
        for records in read_records(text, dialect["delimiter"]):
            cleaned = records._replace(starts=records.starts.copy(), ends=records.ends.copy())
            numbers = np.flatnonzero(cleaned.clean(quoting=True))
            start, row = max(row, 0), row + len(numbers)
            if row > description["rows"]:
                break
            numbers = numbers[len(numbers) - max(row - start, 0) :]
            rows, columns = np.nonzero(blanks(start, start + len(numbers)))
            cells = records.offsets[numbers[rows]] + keys[columns]
            original = bytes(text.pending[: records.size])
            out.write(text.restore(_without_cells(original, records, cleaned, cells)))
        if row != description["rows"]:
            raise InputError(
                f"{opened.name} changed while it was being read. Run the command again."
            )


def _without_cells(original: bytes, raw: Records, cleaned: Records, cells: np.ndarray) -> bytes:
    if not len(cells):
        return original
    quoted = (cleaned.starts > raw.starts) & (cleaned.text[cleaned.starts.astype(int) - 1] == QUOTE)
    kept = quoted | (cleaned.ends > cleaned.starts)
    kept[cells] = False
    owners = np.searchsorted(raw.offsets, cells, side="right") - 1
    # A row with nothing left would be skipped as blank, unless it has a quoted cell.
    emptied = np.diff(bounds_of(kept)[raw.offsets])[owners] == 0
    marks = emptied & (np.diff(owners, prepend=-1) > 0)
    pieces, done = [], 0
    for start, end, mark in zip(raw.starts[cells], raw.ends[cells], marks, strict=True):
        pieces += [original[done:start], b'""' if mark else b""]
        done = end
    return b"".join([*pieces, original[done:]])
