"""An encoded table with the rows of another, but other items. It is for searching, not showing."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from kyiv_ooc.store.table_description import TableDescription
from kyiv_ooc.system.durable import write_file
from kyiv_ooc.table.encoded import EncodedTable, RowBlock
from kyiv_ooc.table.encoding.dictionary import Values
from kyiv_ooc.table.encoding.shards import TableWriter, TransactionWriter, ValueWriter

_VALUES_AT_A_TIME = 1 << 18


def write_derived(
    folder: Path, like: EncodedTable, column_start: np.ndarray, blocks: Iterable[RowBlock]
) -> TableDescription:
    """Write `blocks`, whose items are numbered by `column_start`, to the empty `folder`.

    The side columns are those of `like`. Every item's text is empty, and its support may be 0.
    """
    width = len(like.columns)
    rows = TableWriter(folder, width) if width else TransactionWriter(folder)
    supports = np.zeros(column_start[-1], np.uint32)
    for block in blocks:
        np.add.at(supports, block.items, np.uint32(1))
        if width:
            rows.add(_codes_of(block, column_start), None)
        else:
            rows.add(block.items + 1, np.diff(block.offsets))
    digest = hashlib.sha256((like.description.digest + rows.finish()).encode()).hexdigest()
    values = ValueWriter(folder)
    for start in range(0, len(supports), _VALUES_AT_A_TIME):
        piece = supports[start : start + _VALUES_AT_A_TIME]
        values.add(Values(np.zeros_like(piece), np.empty(0, np.uint8), piece))
    values.finish()
    for column in like.description.side_columns.values():
        for file in column.files:
            write_file(folder, file.name, (like.folder / file.name).read_bytes())
    return replace(
        like.description,
        items=len(supports),
        cells=rows.cells,
        widest=rows.widest,
        column_start=column_start.tolist(),
        files=rows.files + values.files,
        row_starts=rows.starts,
        item_starts=values.starts,
        digest=digest,
        missing_cells=like.rows * width - rows.cells if width else 0,
        notices=[],
        source_digest=None,
    )


def _codes_of(block: RowBlock, column_start: np.ndarray) -> np.ndarray:
    rows, width = len(block.offsets) - 1, len(column_start) - 1
    if len(block.items) == rows * width:
        return (block.items.reshape(rows, width) - column_start[:-1] + 1).ravel()
    columns = np.searchsorted(column_start, block.items, side="right") - 1
    places = np.repeat(np.arange(rows) * width, np.diff(block.offsets)) + columns
    codes = np.zeros(rows * width, np.uint32)
    codes[places] = block.items - column_start[columns] + 1
    return codes
