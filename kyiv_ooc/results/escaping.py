"""How a user's text is written, so that it stays text in a spreadsheet, a parser or a terminal."""

import json
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kyiv_ooc.table.encoded import string_array
from kyiv_ooc.wording import printable

# Control characters, line separators, and the marks that reorder the text around them.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_CONTROL_FIRST_BYTES = bytes(range(0x20)) + b"\x7f\xc2\xe2"
# Some spreadsheets trim a cell before they look at it, and some take full-width signs too.
_FORMULA = re.compile("[\t\r\n]|[\\s\x00\ufeff]*[-+=@\uff0d\uff0b\uff1d\uff20]")
_FORMULA_FIRST_BYTES = bytes(range(0x21)) + b"-+=@\xc2\xe1\xe2\xe3\xef"
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# Spreadsheets may also split on semicolons and tabs, which would start a new cell.
_NEEDS_QUOTES = re.compile('[",;\t\r\n]')


class Strings(NamedTuple):
    """Strings in bulk: text i is the UTF-8 in data[offsets[i] : offsets[i + 1]]."""

    offsets: np.ndarray
    data: np.ndarray

    @classmethod
    def of(cls, strings: Iterable[str]) -> "Strings":
        encoded = [string.encode() for string in strings]
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
        return cls(offsets, np.frombuffer(b"".join(encoded), np.uint8))

    @classmethod
    def from_arrow(cls, strings: pa.Array) -> "Strings":
        _, offsets, data = strings.buffers()
        ends = np.frombuffer(offsets, np.int32, strings.offset + len(strings) + 1)[strings.offset :]
        content = np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]
        return cls(ends.astype(np.int64) - ends[0], content)

    def to_arrow(self) -> pa.Array:
        return string_array(self.offsets, self.data)


class Escaping(NamedTuple):
    """A rule for one string, and the bytes without which the rule leaves a string as it is."""

    escape: Callable[[str], str]
    anywhere: bytes = b""
    at_start: bytes = b""

    def escape_all(self, texts: Strings) -> Strings:
        """Only the strings that hold a special byte are looked at one by one."""
        offsets, data = texts
        if not len(data) or not self.anywhere:
            return texts
        lengths = np.diff(offsets)
        filled = np.flatnonzero(lengths)
        starts = offsets[filled]
        special = _among(self.at_start, data[starts])
        if (anywhere := _among(self.anywhere, data)).any():
            special = special | np.logical_or.reduceat(anywhere, starts)
        suspects = filled[special]
        if not len(suspects):
            return texts
        source, result, copied = data.data, bytearray(), 0
        bounds, sizes = offsets.data, lengths.data
        for index in suspects.tolist():
            start, stop = bounds[index], bounds[index + 1]
            escaped = self.escape(str(source[start:stop], "utf-8")).encode()
            result += source[copied:start]
            result += escaped
            sizes[index], copied = len(escaped), stop
        result += source[copied:]
        return Strings(np.concatenate([[0], np.cumsum(lengths)]), np.frombuffer(result, np.uint8))


def csv_escaping(raw: bool, terminal: bool) -> Escaping:
    def escape(text: str) -> str:
        if not raw and _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text):
            text = "'" + text
        if terminal:
            text = printable(text)
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text

    anywhere = b'",;\t\r\n' + (_CONTROL_FIRST_BYTES if terminal else b"")
    return Escaping(escape, anywhere, b"" if raw else _FORMULA_FIRST_BYTES)


def _inside_json_string(text: str) -> str:
    escaped = json.encoder.encode_basestring(text)[1:-1]
    return _CONTROL.sub(lambda match: f"\\u{ord(match[0]):04x}", escaped)


JSON = Escaping(_inside_json_string, b'"\\' + _CONTROL_FIRST_BYTES)
"""What goes between the quotes of a JSON string."""
EXACT = Escaping(str)


def _among(members: bytes, data: np.ndarray) -> np.ndarray:
    table = bytes(byte in members for byte in range(256))
    return np.frombuffer(data.tobytes().translate(table), np.bool_)
