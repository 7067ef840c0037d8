"""The reader of Stata files.

pyreadstat would hold every long string at once, and drop the spaces at the end of a string, which
count in Stata. So it only describes the columns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.read.arrow import BLOCK_BYTES, DAMAGE, ArrowReader
from kyiv_ooc.table.read.reader import Workspace, unreadable
from kyiv_ooc.table.read.survey import stata_layout
from kyiv_ooc.table.read.survey.decoding import TextDecoder
from kyiv_ooc.table.read.survey.library import STATA, Library, title_of
from kyiv_ooc.table.read.survey.records import FixedRecords
from kyiv_ooc.table.read.survey.stata_layout import LONG_STRING
from kyiv_ooc.table.read.survey.stata_strings import LongStrings
from kyiv_ooc.table.schema import Block, Column

_FIRST_IN_UTF8 = 118
_FIRST_WITH_EXTENDED_MISSING = 113
_MISSING = {
    pa.int8(): (0x65, 1),
    pa.int16(): (0x7FE5, 1),
    pa.int32(): (0x7FFFFFE5, 1),
    pa.float32(): (0x7F << 24, 1 << 11),
    pa.float64(): (0x7FE << 52, 1 << 40),
}
"""The bits of `.` in each type, as an integer, and the step from there to `.a`, `.b` and so on."""
_LETTERS = 26
_COPIES_OF_DESCRIPTION = 8
_COPIES_OF_TEXT = 4


class StataReader(ArrowReader):
    def __init__(self, path: Path, name: str, encoding: str | None, workspace: Workspace) -> None:
        self._name, self._workspace = name, workspace
        library = Library(STATA, name)
        try:
            with open(path, "rb") as file:
                metadata = self._metadata(file, library)
                self._layout = stata_layout.find_layout(file, len(metadata.column_names))
        except DAMAGE:
            raise unreadable(name, STATA.title) from None
        usual = "utf-8" if self._layout.version >= _FIRST_IN_UTF8 else "cp1252"
        self._decoder = TextDecoder(name, encoding or usual)
        schema = library.schema(metadata, self._decoder)
        columns = list(map(_with_width, schema.columns, self._layout.types))
        rows = metadata.number_rows or 0
        self._records = FixedRecords(path, self._layout.data, rows, list(map(_cell_bytes, columns)))
        schema = replace(schema, columns=columns)
        super().__init__(schema, title_of(STATA.title, schema), STATA.name, rows)
        if self._layout.long_strings:
            self.buffer_bytes += workspace.memory

    def _metadata(self, file: BinaryIO, library: Library) -> Any:
        if stata_layout.tagged_version(file) in (117, 118, 119):
            size = _COPIES_OF_DESCRIPTION * stata_layout.description_bytes(file)
            self._workspace.require(size, f"The description of {self._name}", "drop its labels")
            file = stata_layout.without_cells(file)
        file.seek(0)
        return library.read(file, metadataonly=True)[1]

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        columns = [self.schema.columns[position] for position in positions]
        long = [at for at, column in enumerate(columns) if _holds_long_strings(column)]
        if not long:
            yield from (self._block(columns, cells) for cells in self._records.cells(positions))
            return
        with open(self._records.path, "rb") as file:
            strings = LongStrings(file, self._layout, self._name, self._workspace)
            for cells in self._records.cells(positions):
                entries = {at: strings.find(cells[at]) for at in long}
                sizes = sum(strings.sizes[found].astype(np.int64) for found in entries.values())
                for rows in self._runs(np.asarray(sizes)):
                    block = self._block(columns, [column[rows] for column in cells])
                    arrays = list(block.columns)
                    for at, found in entries.items():
                        arrays[at] = strings.strings(found[rows], self._decoder)
                    yield replace(block, columns=arrays)

    def _block(self, columns: list[Column], cells: list[np.ndarray]) -> Block:
        """With nulls in place of long strings."""
        arrays, tags = [], {}
        for place, (column, stored) in enumerate(zip(columns, cells, strict=True)):
            if _holds_long_strings(column):
                arrays.append(pa.nulls(len(stored), pa.string()))
            elif column.type == pa.string():
                arrays.append(self._decoder.fixed_width(stored, _before_nul))
            else:
                numbers, letters = self._numbers(stored, column.type)
                arrays.append(numbers)
                if letters.any():
                    tags[place] = letters
        return Block(arrays, tags)

    def _numbers(self, cells: np.ndarray, kind: pa.DataType) -> tuple[pa.Array, np.ndarray]:
        """The numbers, and the letter of each extended missing value."""
        width = kind.byte_width
        bits = cells.view(f"{self._layout.byte_order}i{width}").ravel().astype(f"i{width}")
        dot, step = _MISSING[kind]
        letters = np.zeros(len(bits), np.uint8)
        if self._layout.version >= _FIRST_WITH_EXTENDED_MISSING:
            ranks = (np.maximum(bits, dot) - dot) // step
            tagged = (ranks >= 1) & (ranks <= _LETTERS)
            letters[tagged] = ranks[tagged].astype(np.uint8) + (ord("a") - 1)
        elif pa.types.is_integer(kind):
            dot = np.iinfo(bits.dtype).max
        return array_of(bits, bits < dot).view(kind), letters

    def _runs(self, sizes: np.ndarray) -> Iterator[slice]:
        """Cuts rows whose long strings have these sizes into blocks."""
        self._workspace.require(
            _COPIES_OF_TEXT * int(sizes.max()),
            f"The longest row of {self._name}",
            "leave its long strings out",
        )
        ends, start = np.cumsum(sizes), 0
        while start < len(sizes):
            stop = int(np.searchsorted(ends, ends[start] + BLOCK_BYTES, side="right"))
            yield slice(start, stop)
            start = stop


def _with_width(column: Column, type_code: int) -> Column:
    if column.type != pa.string():
        return column
    return replace(column, storage_width=None if type_code == LONG_STRING else type_code)


def _holds_long_strings(column: Column) -> bool:
    return column.type == pa.string() and column.storage_width is None


def _cell_bytes(column: Column) -> int:
    kind: pa.DataType = column.type
    return (column.storage_width or 8) if kind == pa.string() else kind.byte_width


def _before_nul(content: bytes) -> bytes:
    return content.partition(b"\0")[0]
