"""The headers of a Parquet column's pages, which Arrow does not show.

They are structs in Thrift's compact protocol. Damaged ones raise ValueError.
"""

import io
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

_DICTIONARY_PAGE = 2
_KIND, _UNPACKED, _PACKED, _DATA, _DATA_V2 = 1, 2, 3, 5, 8
"""Fields of a page's header."""
_VALUES, _ENCODING, _ENCODING_V2 = 1, 2, 4
"""Fields of the struct that describes a page of data."""
_DICTIONARY_ENCODINGS = (2, 8)
_PREFIX_ENCODING = 7

_TRUE, _FALSE, _BINARY, _STRUCT = 1, 2, 8, 12
_INTEGERS = (4, 5, 6)
_MAX_DEPTH = 8


class Page(NamedTuple):
    packed: int
    unpacked: int
    is_dictionary: bool
    values: int
    """None of a dictionary's are counted."""
    encoding: int | None

    @property
    def uses_dictionary(self) -> bool:
        return self.encoding in _DICTIONARY_ENCODINGS

    @property
    def shares_prefixes(self) -> bool:
        """Whether each string repeats the start of the one before it."""
        return self.encoding == _PREFIX_ENCODING


def pages_of(file: BinaryIO, chunk: Any) -> Iterator[Page]:
    """The pages of one column of one row group."""
    starts = (chunk.dictionary_page_offset or 0, chunk.data_page_offset)
    file.seek(min((start for start in starts if start > 0), default=0))
    values = 0
    while values < chunk.num_values:
        try:
            page = _page(_struct(file, 0))
        except (LookupError, TypeError, AttributeError):
            raise ValueError("not a page") from None
        file.seek(page.packed, io.SEEK_CUR)
        values += page.values
        yield page


def _page(header: dict[int, Any]) -> Page:
    data = header.get(_DATA) or header.get(_DATA_V2) or {}
    encoding = data.get(_ENCODING if _DATA in header else _ENCODING_V2)
    packed, unpacked, values = header[_PACKED], header[_UNPACKED], data.get(_VALUES, 0)
    if not all(0 <= count < 2**31 for count in (packed, unpacked, values)):
        raise ValueError("not a size")
    return Page(packed, unpacked, header[_KIND] == _DICTIONARY_PAGE, values, encoding)


def _struct(file: BinaryIO, depth: int) -> dict[int, Any]:
    """The integers and structs in a struct, by the number of their field."""
    fields: dict[int, Any] = {}
    number = 0
    while head := file.read(1)[0]:
        step, kind = divmod(head, 16)
        number = number + step if step else _signed(file)
        if kind in _INTEGERS:
            fields[number] = _signed(file)
        elif kind == _STRUCT and depth < _MAX_DEPTH:
            fields[number] = _struct(file, depth + 1)
        elif kind == _BINARY:
            file.seek(_unsigned(file) % 2**31, io.SEEK_CUR)
        elif kind not in (_TRUE, _FALSE):
            raise ValueError("a type that no page's header has")
    return fields


def _signed(file: BinaryIO) -> int:
    half, is_negative = divmod(_unsigned(file), 2)
    return -half - 1 if is_negative else half


def _unsigned(file: BinaryIO) -> int:
    number = 0
    for shift in range(0, 70, 7):
        byte = file.read(1)[0]
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            return number
    raise ValueError("not an integer")
