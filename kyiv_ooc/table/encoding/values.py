"""The one step from the values that a reader gives to the text of items.

It shows labels for codes, and finds the missing cells: those that the file marks, and those that
--na and --na-in name. Recoding comes next, and then the encoder.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.reader import Reader, TextReader
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.system.threads import ONE_THREAD, Workers
from kyiv_ooc.table.cells import MAX_ROW_BYTES, Cells
from kyiv_ooc.table.columns import listed, split_column
from kyiv_ooc.table.schema import Block, Schema


class ItemCells(NamedTuple):
    """Some rows of some columns, row after row."""

    cells: Cells
    """The text of each item. Under --missing skip, a missing cell is empty and makes no item.

    Under --missing value it keeps its own text ("NA", "-9", ".a"), so that kinds stay apart.
    """
    codes: Cells
    """The stored value where `cells` has its label. A missing cell is always empty."""

    @property
    def missing(self) -> np.ndarray:
        """A flag for each cell."""
        return self.codes.starts == self.codes.ends


def read_items(
    reader: Reader, positions: Sequence[int], options: ReadOptions, workers: Workers = ONE_THREAD
) -> Iterator[ItemCells]:
    """The items in these columns, of which transactions have none."""
    if isinstance(reader, TextReader):
        of_cells = TextItems(reader.schema, positions, options).of
        if not (options.na or options.na_in):  # there is next to nothing to do
            workers = ONE_THREAD
        return workers.map(of_cells, reader.cells(positions), lambda cells: len(cells.text))
    return workers.map(TypedItems(reader.schema, positions, options).of, reader.blocks(positions))


class TextItems:
    """Makes items of the cells of a text file. Threads may share it."""

    def __init__(self, schema: Schema, positions: Sequence[int], options: ReadOptions) -> None:
        self._tokens = missing_tokens(schema.names, positions, options)
        self._keep_missing = options.missing == "value" and bool(schema.columns)

    def of(self, cells: Cells) -> ItemCells:
        if not any(self._tokens):
            return ItemCells(cells, cells)
        codes = _emptied(cells, _holding_tokens(cells, self._tokens))
        return ItemCells(cells if self._keep_missing else codes, codes)


class TypedItems:
    """Makes items of blocks that hold the columns at `positions`."""

    def __init__(self, schema: Schema, positions: Sequence[int], options: ReadOptions) -> None:
        from kyiv_ooc.table.texts import ColumnText

        self._columns = [schema.columns[position] for position in positions]
        self._texts = [ColumnText(column) for column in self._columns]
        tokens = missing_tokens(schema.names, positions, options)
        self._tokens = list(map(ColumnText.matching, self._texts, tokens))
        self._keep_missing = options.missing == "value"

    def of(self, block: Block) -> ItemCells:
        from kyiv_ooc.table.arrays import cells_of_arrays
        from kyiv_ooc.table.texts import with_kinds_of_missing

        texts = [
            text.of(block.columns[place], block.missing_tags.get(place))
            for place, text in enumerate(self._texts)
        ]
        cells = codes = cells_of_arrays([text.shown for text in texts])
        self._check_row_size(cells)
        missing = np.column_stack([text.missing for text in texts]).ravel()
        missing |= _holding_tokens(cells, self._tokens)
        if any(column.value_labels for column in self._columns):
            codes = cells_of_arrays([text.codes for text in texts])
        if self._keep_missing:
            shown = (text.shown for text in texts)
            cells = cells_of_arrays(list(map(with_kinds_of_missing, shown, block.columns)))
        else:
            cells = _emptied(cells, missing)
        return ItemCells(cells, _emptied(codes, missing))

    def _check_row_size(self, cells: Cells) -> None:
        if len(cells.text) <= MAX_ROW_BYTES:
            return
        sizes = (cells.ends - cells.starts).reshape(cells.rows, -1)
        largest = sizes[sizes.sum(axis=1).argmax()]
        if largest.sum() > MAX_ROW_BYTES:
            raise InputError(
                f"Column {listed([self._columns[largest.argmax()].name])} takes a row past the "
                f"limit of {MAX_ROW_BYTES >> 20} MiB for a row or a cell. Leave it out with "
                "--exclude."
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
