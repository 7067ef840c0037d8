"""The memory that decoding a Parquet column takes, from the headers of its pages.

A page is unpacked whole. Most writers keep pages near a megabyte, but some make one of a whole
column, and the footer does not say which.
"""

import re
from typing import Any, BinaryIO

USUAL_BYTES = 3 << 20
"""For an ordinary column: a page, packed and unpacked, and a dictionary."""

# A page header opens with its type, unpacked size and packed size, as Thrift's compact integers.
_HEADER = re.compile(rb"\x15([\x80-\xff]{0,4}[\x00-\x7f])" * 3)
_HEADER_BYTES = 18


def decoding_bytes(file: BinaryIO, chunk: Any) -> int:
    """For one column of one row group, whose first page is taken to be like the others."""
    if chunk.total_uncompressed_size <= USUAL_BYTES:
        return min(3 * chunk.total_uncompressed_size, USUAL_BYTES)
    starts = {chunk.dictionary_page_offset or 0, chunk.data_page_offset}
    return max(USUAL_BYTES, sum(_page_bytes(file, start) for start in starts if start > 0))


def _page_bytes(file: BinaryIO, start: int) -> int:
    file.seek(start)
    header = _HEADER.match(file.read(_HEADER_BYTES))
    return _integer(header[2]) + _integer(header[3]) if header else 0


def _integer(encoded: bytes) -> int:
    return sum((byte & 0x7F) << 7 * at for at, byte in enumerate(encoded)) >> 1
