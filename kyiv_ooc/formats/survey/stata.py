"""Where the parts of a Stata file lie, in the versions 104 to 119 of its format."""

import io
import re
import struct
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from kyiv_ooc.formats.reader import Workspace, unreadable
from kyiv_ooc.formats.survey.decoding import TextDecoder
from kyiv_ooc.formats.survey.library import STATA, Library, title_of
from kyiv_ooc.formats.survey.records import FixedRecords
from kyiv_ooc.formats.typed import BLOCK_BYTES, DAMAGE, ArrowReader
from kyiv_ooc.table.arrays import array_of, array_of_strings
from kyiv_ooc.table.objects import text_of
from kyiv_ooc.table.schema import Block, Column

LONG_STRING = 32768
"""The type strL, whose cells hold a reference of 8 bytes."""

_TAGGED_START = re.compile(
    rb"<stata_dta><header><release>(\d{3})</release><byteorder>([LM])SF</byteorder>"
)
_MAP = "14Q"
_MAP_WITHIN_BYTES = 1024
_TYPES, _DATA, _LONG_STRINGS, _VALUE_LABELS = 2, 9, 10, 11
"""Places in the map."""


class StataLayout(NamedTuple):
    version: int
    byte_order: str
    """As `struct` has it."""
    types: tuple[int, ...]
    """A code for each column. That of a string of fixed width is the width."""
    data: int
    """The offset of the first row."""
    long_strings: range
    """The offsets of their section, without its tags."""


def tagged_version(file: BinaryIO) -> int | None:
    """The version of a file whose sections have tags."""
    file.seek(0)
    start = _TAGGED_START.match(file.read(_MAP_WITHIN_BYTES))
    return int(start[1]) if start else None


def description_bytes(file: BinaryIO) -> int:
    """The size of `without_cells`."""
    sections = _map(file)[2]
    return sections[_DATA] + file.seek(0, io.SEEK_END) - sections[_VALUE_LABELS]


def without_cells(file: BinaryIO) -> BinaryIO:
    """A tagged file without its rows and long strings, all of which pyreadstat would load."""
    order, map_start, sections = _map(file)
    file.seek(0)
    head = bytearray(file.read(sections[_DATA]))
    file.seek(sections[_VALUE_LABELS])
    empty = b"<strls></strls>"
    sections[_LONG_STRINGS], sections[_VALUE_LABELS] = len(head), len(head) + len(empty)
    struct.pack_into(order + _MAP, head, map_start, *sections)
    return io.BytesIO(head + empty + file.read())


def find_layout(file: BinaryIO, columns: int) -> StataLayout:
    """Raises ValueError or struct.error for a damaged file."""
    if (version := tagged_version(file)) is None:
        return _untagged_layout(file, columns)
    order, _, sections = _map(file)
    _seek_past(file, sections[_TYPES], b"<variable_types>")
    types = struct.unpack(f"{order}{columns}H", file.read(2 * columns))
    data = _seek_past(file, sections[_DATA], b"<data>")
    strings = _seek_past(file, sections[_LONG_STRINGS], b"<strls>")
    end = sections[_VALUE_LABELS] - len(b"</strls>")
    return StataLayout(version, order, types, data, range(strings, end))


def _map(file: BinaryIO) -> tuple[str, int, list[int]]:
    """The byte order, the offset of the map, and the offset of each section."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    head = file.read(_MAP_WITHIN_BYTES)
    order = "<" if b"<byteorder>LSF" in head else ">"
    start = head.index(b"</header><map>") + len(b"</header><map>")
    sections = list(struct.unpack_from(order + _MAP, head, start))
    if not sections[_DATA] < sections[_LONG_STRINGS] < sections[_VALUE_LABELS] < size:
        raise ValueError("the map does not fit the file")
    return order, start, sections


def _seek_past(file: BinaryIO, offset: int, tag: bytes) -> int:
    file.seek(offset)
    if file.read(len(tag)) != tag:
        raise ValueError("a section is not where the map says")
    return file.tell()


def _untagged_layout(file: BinaryIO, columns: int) -> StataLayout:
    file.seek(0)
    version, order_code = struct.unpack("BB", file.read(2))
    order = ">" if order_code == 1 else "<"
    name = 9 if version < 110 else 33
    label = 32 if version < 108 else 81
    display_format = 7 if version < 105 else 12 if version < 114 else 49
    timestamp = 0 if version < 105 else 18
    file.seek(10 + label + timestamp)
    types = struct.unpack(f"{columns}B", file.read(columns))
    if version < 111:
        types = tuple(code - 127 for code in types)
    # Names, the sort order, formats, the names of value labels, and variable labels.
    file.seek(columns * (name + 2 + display_format + name + label) + 2, io.SEEK_CUR)
    note = struct.Struct(order + ("BH" if version < 110 else "BI"))
    while version >= 105 and any(header := note.unpack(file.read(note.size))):
        file.seek(header[1], io.SEEK_CUR)
    return StataLayout(version, order, types, file.tell(), range(0))


# Stata's long strings (strL), which lie after the rows and are read only when a row needs them.

_COLUMN_BYTES = {117: (4,), 118: (2,), 119: (3, 2)}
"""How much of a reference is the column. ReadStat writes version 119 as if it were 118."""
_COLUMN_BITS = 24
_ENTRY_BYTES = 48
"""A string's place in the index, and as much again while that is sorted."""
_CHECK_EVERY = 1 << 16
_BINARY = 129


class LongStrings:
    """An index of the strings. Each is known by the column and the row that first held it."""

    def __init__(
        self, file: BinaryIO, layout: StataLayout, name: str, workspace: Workspace
    ) -> None:
        self._file, self._layout = file, layout
        self._column_bytes = _COLUMN_BYTES[layout.version]
        self._header = struct.Struct(
            layout.byte_order + ("3sIIBI" if layout.version == 117 else "3sIQBI")
        )
        # An empty string has the reference 0, and is not stored.
        keys, offsets, sizes = array("Q", [0]), array("Q", [0]), array("I", [0])
        offset = layout.long_strings.start
        while offset < layout.long_strings.stop:
            file.seek(offset)
            tag, column, row, _, size = self._header.unpack(file.read(self._header.size))
            if tag != b"GSO" or row >> (64 - _COLUMN_BITS) or size > len(layout.long_strings):
                raise ValueError("not a long string")
            keys.append(row << _COLUMN_BITS | column)
            offsets.append(offset)
            sizes.append(size)
            offset += self._header.size + size
            if len(keys) % _CHECK_EVERY == 0:
                workspace.check()
                # Those still to come are taken to be like those seen.
                seen = (offset - layout.long_strings.start) / len(layout.long_strings)
                if len(keys) * _ENTRY_BYTES > workspace.largest_piece:
                    workspace.require(
                        int(len(keys) * _ENTRY_BYTES / seen),
                        f"The index of the long strings in {name}",
                        "leave those columns out",
                    )
        order = np.argsort(keys)
        self._keys = np.asarray(keys)[order]
        self._offsets = np.asarray(offsets)[order]
        self.sizes = np.asarray(sizes)[order]

    def find(self, references: np.ndarray) -> np.ndarray:
        """The entry of each cell, given as a row of 8 bytes."""
        numbers = references.view(f"{self._layout.byte_order}u8").ravel().astype(np.uint64)
        for column_bytes in self._column_bytes:
            keys = self._keys_of(numbers, 8 * column_bytes)
            entries = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
            if (self._keys[entries] == keys).all():
                if keys.any():
                    self._column_bytes = (column_bytes,)
                return entries
        raise ValueError("a cell refers to no string")

    def strings(self, entries: np.ndarray, decoder: TextDecoder) -> pa.Array:
        distinct, places = np.unique(entries, return_inverse=True)
        texts = [self._text(offset, decoder) or None for offset in self._offsets[distinct].tolist()]
        return array_of_strings(texts).take(array_of(places))

    def _keys_of(self, references: np.ndarray, column_bits: int) -> np.ndarray:
        """The column comes first in the file, so it is the low or the high part of the number."""
        if self._layout.byte_order == "<":
            rows, columns = np.divmod(references, np.uint64(1 << column_bits))
        else:
            columns, rows = np.divmod(references, np.uint64(1 << (64 - column_bits)))
        return rows << _COLUMN_BITS | columns

    def _text(self, offset: int, decoder: TextDecoder) -> str:
        if not offset:
            return ""
        self._file.seek(offset)
        *_, kind, size = self._header.unpack(self._file.read(self._header.size))
        content = self._file.read(size)
        return text_of(content) if kind == _BINARY else decoder.text(content.removesuffix(b"\0"))


# The reader of Stata files.
#
# pyreadstat would hold every long string at once, and drop the spaces at the end of a string, which
# count in Stata. So it only describes the columns.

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
                self._layout = find_layout(file, len(metadata.column_names))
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
        if tagged_version(file) in (117, 118, 119):
            size = _COPIES_OF_DESCRIPTION * description_bytes(file)
            self._workspace.require(size, f"The description of {self._name}", "drop its labels")
            file = without_cells(file)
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
