"""Where the parts of a Stata file lie, in the versions 104 to 119 of its format."""

import io
import re
import struct
from typing import BinaryIO, NamedTuple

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
