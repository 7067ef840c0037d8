"""The one step from the values that a reader gives to the text of items.

It shows labels for codes, and finds the missing cells: those that the file marks, and those that
--na and --na-in name. Recoding comes next, and then the encoder.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.sources import Reader
from kyiv_ooc.formats.text.reader import TextFileReader
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.system.threads import ONE_THREAD, Workers
from kyiv_ooc.table.cells import MAX_ROW_BYTES, Cells
from kyiv_ooc.table.columns import listed, split_column
from kyiv_ooc.table.schema import Block, Column


class ItemCells(NamedTuple):
    """Some rows of some columns, row after row."""

    cells: Cells
    """The text of each item. Under --missing skip, a missing cell is empty and makes no item.

    Under --missing value it keeps its own text ("NA", "-9", ".a"), so that kinds stay apart.
    """
    codes: Cells
    """The stored value where `cells` has its label. A missing cell is always empty."""


def read_items(
    reader: Reader, positions: Sequence[int], options: ReadOptions, workers: Workers = ONE_THREAD
) -> Iterator[ItemCells]:
    """Read the columns at `positions` as blocks of items. For transactions, give no positions."""
    tokens = missing_tokens(reader.names, positions, options)
    keep_missing = options.missing == "value" and bool(reader.names)
    if not isinstance(reader, TextFileReader):
        columns = [reader.schema.columns[position] for position in positions]
        return workers.map(_typed_items(columns, tokens, keep_missing), reader.blocks(positions))
    if not any(tokens):
        return (ItemCells(cells, cells) for cells in reader.cells(positions))

    def items(cells: Cells) -> ItemCells:
        codes = _emptied(cells, _holding_tokens(cells, tokens))
        return ItemCells(cells if keep_missing else codes, codes)

    return workers.map(items, reader.cells(positions), lambda cells: len(cells.text))


def _typed_items(
    columns: list[Column], tokens: list[set[str]], keep_missing: bool
) -> Callable[[Block], ItemCells]:
    """A function that makes items of a block of these typed columns. Threads may share it."""
    from kyiv_ooc.table.arrays import cells_of_arrays
    from kyiv_ooc.table.texts import ColumnText, with_kinds_of_missing

    spellings = [ColumnText(column) for column in columns]
    tokens = list(map(ColumnText.matching, spellings, tokens))

    def items(block: Block) -> ItemCells:
        texts = [
            spelling.of(block.columns[place], block.missing_tags.get(place))
            for place, spelling in enumerate(spellings)
        ]
        cells = codes = cells_of_arrays([text.shown for text in texts])
        if len(cells.text) > MAX_ROW_BYTES:
            _check_row_size(cells, columns)
        missing = np.column_stack([text.missing for text in texts]).ravel()
        missing |= _holding_tokens(cells, tokens)
        if any(column.value_labels for column in columns):
            codes = cells_of_arrays([text.codes for text in texts])
        if keep_missing:
            shown = (text.shown for text in texts)
            cells = cells_of_arrays(list(map(with_kinds_of_missing, shown, block.columns)))
        else:
            cells = _emptied(cells, missing)
        return ItemCells(cells, _emptied(codes, missing))

    return items


def _check_row_size(cells: Cells, columns: list[Column]) -> None:
    sizes = (cells.ends - cells.starts).reshape(cells.rows, -1)
    largest = sizes[sizes.sum(axis=1).argmax()]
    if largest.sum() > MAX_ROW_BYTES:
        raise InputError(
            f"Column {listed([columns[largest.argmax()].name])} takes a row past the limit of "
            f"{MAX_ROW_BYTES >> 20} MiB for a row or a cell. Leave it out with --exclude."
        )


def missing_tokens(
    names: list[str], positions: Sequence[int], options: ReadOptions
) -> list[set[str]]:
    """The tokens that mean missing in each of these columns. Transactions count as one column."""
    if options.na_in and not names:
        raise InputError("Transactions have no columns for --na-in to name. Use --na.")
    own: dict[int, set[str]] = {}
    for typed in options.na_in:
        named, token = split_column(names, typed, "--na-in")
        for position in named:
            own.setdefault(position, set()).add(token)
    return [{*options.na, *own.get(position, ())} - {""} for position in positions or [0]]


def _holding_tokens(cells: Cells, tokens: list[set[str]]) -> np.ndarray:
    """Whether each cell equals one of its column's tokens."""
    holding = np.zeros(len(cells.starts), bool)
    lengths = cells.ends - cells.starts
    for token in set().union(*tokens):
        letters = token.encode(errors="replace")
        equal = np.flatnonzero(lengths == len(letters))
        for offset, letter in enumerate(letters):
            equal = equal[cells.text[cells.starts[equal] + offset] == letter]
        applies = np.array([token in of_column for of_column in tokens])
        holding[equal[applies[equal % len(tokens)]]] = True
    return holding


def _emptied(cells: Cells, flags: np.ndarray) -> Cells:
    return cells._replace(ends=np.where(flags, cells.starts, cells.ends))
