"""The fields of an SPSS portable file: numbers in base 30, and strings led by their length."""

import functools
import math
import re
from pathlib import Path

_LINE_BYTES = 80
_HEADER_BYTES = 456
"""Five banners and a table of characters, which come before the signature."""
_SIGNATURE = b"SPSSPORT"
SIGNED_BYTES = 512
"""The signature lies within this many bytes of the start."""

_PIECE_BYTES = 1 << 16
_LONGEST_NUMBER = 1024
_LONGEST_STRING = 32767
_NUMBER = re.compile(rb" *(?:\*.|([-+]?[0-9A-T]*(?:\.[0-9A-T]*)?(?:[-+][0-9A-T]{1,2})?)/)")
_PARTS = re.compile(rb"([-+]?)([0-9A-T]*)\.?([0-9A-T]*)(.*)")


def is_portable(start: bytes) -> bool:
    return _joined(start).startswith(_SIGNATURE, _HEADER_BYTES)


class FieldReader:
    """Reads one field after another, from the signature on. A damaged file raises ValueError."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._offset = 0
        self._text, self._at = b"", 0
        if self._take(_HEADER_BYTES + len(_SIGNATURE))[_HEADER_BYTES:] != _SIGNATURE:
            raise ValueError("no signature")

    def tag(self) -> bytes:
        return self._take(1)

    def at_end(self) -> bool:
        """Whether the letter that ends the rows comes next."""
        self._fill(_LONGEST_NUMBER)
        return self._text.startswith(b"Z", self._at)

    def number(self) -> float:
        """NaN for the system-missing value."""
        self._fill(_LONGEST_NUMBER)
        if not (found := _NUMBER.match(self._text, self._at, self._at + _LONGEST_NUMBER)):
            raise ValueError("not a number")
        self._at = found.end()
        return math.nan if found[1] is None else _from_base_30(found[1])

    def count(self) -> int:
        if not 0 <= (number := self.number()) < 2**31:
            raise ValueError("not a count")
        return int(number)

    def string(self) -> bytes:
        """Without the spaces at its end, which do not count in SPSS."""
        if (size := self.count()) > _LONGEST_STRING:
            raise ValueError("not a string")
        return self._take(size).rstrip(b" ")

    def _take(self, size: int) -> bytes:
        self._fill(size)
        self._at += size
        if self._at > len(self._text):
            raise ValueError("cut off")
        return self._text[self._at - size : self._at]

    def _fill(self, size: int) -> None:
        while len(self._text) - self._at < size and (piece := self._next_lines()):
            self._text, self._at = self._text[self._at :] + _joined(piece), 0

    def _next_lines(self) -> bytes:
        if self._offset < 0:
            return b""
        with open(self._path, "rb") as file:
            file.seek(self._offset)
            piece = file.read(_PIECE_BYTES) + file.readline(2 * _LINE_BYTES)
        self._offset = self._offset + len(piece) if piece else -1
        return piece


def _joined(lines: bytes) -> bytes:
    """Line breaks mean nothing, but a line may have lost the spaces at its end."""
    *whole, rest = lines.split(b"\n")
    return b"".join(line.removesuffix(b"\r").ljust(_LINE_BYTES) for line in whole) + rest


@functools.lru_cache(1 << 12)
def _from_base_30(digits: bytes) -> float:
    sign, whole, fraction, exponent = _PARTS.findall(digits)[0]
    number = int(sign + whole + fraction, 30)
    power = int(exponent or b"0", 30) - len(fraction)
    try:
        return float(number * 30**power) if power >= 0 else number / 30**-power
    except OverflowError:
        return -math.inf if number < 0 else math.inf
