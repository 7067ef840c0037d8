"""Reading SPSS portable files, which are text: numbers in base 30, and strings led by their length.

pyreadstat would read all letters outside ASCII alike, and erase the user-missing codes.
"""

import functools
import math
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from kyiv_ooc.formats.reader import unreadable
from kyiv_ooc.formats.survey.reader import SurveyReader
from kyiv_ooc.formats.survey.spss import TIME_FORMATS
from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.columns import check_width
from kyiv_ooc.table.schema import Block, Code, Column, Schema
from kyiv_ooc.tuning import tuning

_LINE_BYTES = 80
_HEADER_BYTES = 456
"""Five banners and a table of characters, which come before the signature."""
_SIGNATURE = b"SPSSPORT"

_PIECE_BYTES = 1 << 16
_LONGEST_NUMBER = 1024
_LONGEST_STRING = 32767
_NUMBER = re.compile(rb" *(?:\*.|([-+]?[0-9A-T]*(?:\.[0-9A-T]*)?(?:[-+][0-9A-T]{1,2})?)/)")
_PARTS = re.compile(rb"([-+]?)([0-9A-T]*)\.?([0-9A-T]*)(.*)")

_FORMATS = {
    **dict(enumerate(["A", "AHEX", "COMMA", "DOLLAR", "F"], 1)),
    **dict(enumerate(["Z", "N", "E"], 15)),
    **dict(enumerate(["DATE", "TIME", "DATETIME", "ADATE", "JDATE", "DTIME", "WKDAY"], 20)),
    **dict(enumerate(["MONTH", "MOYR", "QYR", "WKYR", "PCT", "DOT"], 27)),
    **dict(enumerate(["EDATE", "SDATE", "MTIME", "YMDHMS"], 38)),
}
_FORMAT_SHIFT = 82
"""Some versions of SPSS add this to the code of a format of dates or times."""


def is_portable(start: bytes) -> bool:
    """Whether a file that starts with these 512 bytes is an SPSS portable file."""
    return _joined(start).startswith(_SIGNATURE, _HEADER_BYTES)


class FieldReader:
    """Reads one field after another, from the signature on. A damaged file raises ValueError."""

    def __init__(self, path: Path) -> None:
        self._path, self._offset, self._size = path, 0, path.stat().st_size
        self._text, self._at = b"", 0
        if self.take(_HEADER_BYTES + len(_SIGNATURE))[_HEADER_BYTES:] != _SIGNATURE:
            raise ValueError("no signature")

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
        return self.take(size).rstrip(b" ")

    def take(self, size: int) -> bytes:
        self._fill(size)
        self._at += size
        if self._at > len(self._text):
            raise ValueError("cut off")
        return self._text[self._at - size : self._at]

    def _fill(self, size: int) -> None:
        """The file is opened for each piece, since a reader may be left half read."""
        while len(self._text) - self._at < size and self._offset < self._size:
            with open(self._path, "rb") as file:
                file.seek(self._offset)
                piece = file.read(_PIECE_BYTES) + file.readline(2 * _LINE_BYTES)
            self._offset += len(piece) or self._size
            self._text, self._at = self._text[self._at :] + _joined(piece), 0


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


class PortableReader(SurveyReader):
    format, title, time_formats = "por", "SPSS portable", TIME_FORMATS

    def _usual_encoding(self) -> str:
        return "utf-8"

    def _describe(self, file: BinaryIO | None = None) -> tuple[Schema, None]:
        try:
            self._fields = FieldReader(self._path)
            return self._dictionary(self._fields), None
        except (ValueError, LookupError):
            raise unreadable(self._name, self.title) from None

    def _dictionary(self, fields: FieldReader) -> Schema:
        """Read the records up to the first row. Each starts with a tag of one character."""
        columns: list[Any] = []
        notes, weight, positions = list[str](), "", dict[str, int]()

        def text() -> str:
            return self._text(fields.string())

        def code(column: Column) -> Code:
            return text() if column.storage_width else fields.number()

        fields.take(1), fields.string(), fields.string()  # the version, the date and the time
        while (tag := fields.take(1)) != b"F":
            match tag:
                case b"1" | b"2" | b"3":  # the program and the author
                    fields.string()
                case b"4" | b"5":  # the number of variables, and the precision
                    fields.count()
                case b"6":
                    weight = text()
                case b"7":
                    columns.append(self._next_column(fields.count(), text()))
                    positions[columns[-1].name] = len(columns) - 1
                    check_width(len(columns))
                case b"8":
                    columns[-1].missing_ranges.append((code(columns[-1]),) * 2)
                case b"9" | b"A" | b"B" if not columns[-1].storage_width:
                    low = -math.inf if tag == b"9" else fields.number()
                    high = math.inf if tag == b"A" else fields.number()
                    columns[-1].missing_ranges.append((low, high))
                case b"C":
                    columns[-1] = replace(columns[-1], label=text())
                case b"D":
                    labelled = [columns[positions[text()]] for _ in range(fields.count())]
                    labels = {code(labelled[0]): text() for _ in range(fields.count())}
                    for column in labelled:
                        column.value_labels.update(labels)
                case b"E":
                    notes += [text() for _ in range(fields.count())]
                case _:
                    raise ValueError("an unknown record")
        if not columns:
            raise ValueError("no variables")
        return Schema(columns, notes=notes, weight=positions.get(weight))

    def _next_column(self, width: int, name: str) -> Column:
        """Its name is followed by a format for showing it, and by one for writing it."""
        code, digits, decimals, *_ = [self._fields.count() for _ in range(6)]
        kind = _FORMATS.get(code) or _FORMATS.get(code - _FORMAT_SHIFT, "F")
        shown = f"{kind}{digits}.{decimals}" if decimals or kind == "F" else f"{kind}{digits}"
        return Column(
            name,
            type=pa.string() if width else pa.float64(),
            missing_ranges=[],
            display_format=shown,
            time_scale=None if width else self._time_scale(shown),
            storage_width=width or None,
        )

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        fields, columns = self._fields, self.schema.columns
        readers = [fields.string if column.storage_width else fields.number for column in columns]
        while not fields.at_end():
            rows, size = list[list[Any]](), 0
            while size < tuning().typed_block_bytes and not fields.at_end():
                row = [read() for read in readers]
                rows.append([row[position] for position in positions])
                size += sum(map(sys.getsizeof, rows[-1])) + sys.getsizeof(rows[-1])
            yield Block(list(map(self._column_array, zip(*rows, strict=True))))

    def _column_array(self, cells: Sequence[Any]) -> pa.Array:
        if isinstance(cells[0], bytes):
            return self._strings(cells)
        return array_of(np.array(cells), ~np.isnan(cells))
