"""Reading SPSS portable files, which are text: numbers in base 30, and strings led by their length.

pyreadstat would read all letters outside ASCII alike, and erase the user-missing codes.
"""

import functools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from kyiv_ooc.formats.reader import unreadable
from kyiv_ooc.formats.survey.reader import SurveyReader, TextDecoder
from kyiv_ooc.formats.survey.spss import SPSS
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

_PORTABLE = SPSS._replace(name="por", title="SPSS portable")
_FORMATS = {
    **dict(enumerate(["A", "AHEX", "COMMA", "DOLLAR", "F"], 1)),
    **dict(enumerate(["Z", "N", "E"], 15)),
    **dict(enumerate(["DATE", "TIME", "DATETIME", "ADATE", "JDATE", "DTIME", "WKDAY"], 20)),
    **dict(enumerate(["MONTH", "MOYR", "QYR", "WKYR", "PCT", "DOT"], 27)),
    **dict(enumerate(["EDATE", "SDATE", "MTIME", "YMDHMS"], 38)),
}
_FORMAT_SHIFT = 82
"""Some versions of SPSS add this to the code of a format of dates or times."""
_CELL_BYTES = 48
"""What a cell takes as a Python object in a list."""


def is_portable(start: bytes) -> bool:
    """Whether a file that starts with these 512 bytes is an SPSS portable file."""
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


class PortableReader(SurveyReader):
    def __init__(self, path: Path, name: str, encoding: str | None) -> None:
        self._decoder = TextDecoder(name, encoding or "utf-8")
        try:
            self._fields = FieldReader(path)
            schema = _Dictionary(self._fields, self._decoder).schema()
        except (ValueError, LookupError):
            raise unreadable(name, _PORTABLE.title) from None
        super().__init__(_PORTABLE, schema, None)

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        fields, columns = self._fields, self.schema.columns
        readers = [fields.string if column.storage_width else fields.number for column in columns]
        size = 0
        rows: list[list[Any]] = []
        while not fields.at_end():
            row = [read() for read in readers]
            rows.append([row[position] for position in positions])
            size += sum(len(cell) for cell in rows[-1] if isinstance(cell, bytes))
            if size + _CELL_BYTES * len(rows) * len(positions) >= tuning().typed_block_bytes:
                yield self._block(rows)
                rows, size = [], 0
        if rows:
            yield self._block(rows)

    def _block(self, rows: list[list[Any]]) -> Block:
        arrays = []
        for cells in zip(*rows, strict=True):
            if isinstance(cells[0], bytes):
                arrays.append(self._decoder.array(cells))
            else:
                numbers = np.array(cells, np.float64)
                arrays.append(array_of(numbers, ~np.isnan(numbers)))
        return Block(arrays)


class _Dictionary:
    """The records that describe the columns. Each starts with a tag of one character."""

    def __init__(self, fields: FieldReader, decoder: TextDecoder) -> None:
        self._fields, self._decoder = fields, decoder
        self._columns: list[Column] = []
        self._positions: dict[str, int] = {}
        self._notes: list[str] = []
        self._weight = ""

    def schema(self) -> Schema:
        """Reads up to the first row."""
        self._fields.tag()  # the version
        self._fields.string()  # the date
        self._fields.string()  # the time
        while (tag := self._fields.tag()) != b"F":
            self._read_record(tag)
        if not self._columns:
            raise ValueError("no variables")
        return Schema(self._columns, notes=self._notes, weight=self._positions.get(self._weight))

    def _read_record(self, tag: bytes) -> None:
        match tag:
            case b"1" | b"2" | b"3":  # the program and the author
                self._fields.string()
            case b"6":
                self._weight = self._text()
            case b"4" | b"5":  # the number of variables, and the precision
                self._fields.count()
            case b"7":
                self._add_column()
            case b"8":
                code = self._code(self._columns[-1])
                self._add_missing(code, code)
            case b"9":
                self._add_missing(-math.inf, self._fields.number())
            case b"A":
                self._add_missing(self._fields.number(), math.inf)
            case b"B":
                self._add_missing(self._fields.number(), self._fields.number())
            case b"C":
                self._columns[-1] = replace(self._columns[-1], label=self._text())
            case b"D":
                self._add_value_labels()
            case b"E":
                self._notes += [self._text() for _ in range(self._fields.count())]
            case _:
                raise ValueError("an unknown record")

    def _add_column(self) -> None:
        width, name = self._fields.count(), self._text()
        shown = self._format()
        self._format()  # the one for writing
        column = Column(
            name,
            type=pa.string() if width else pa.float64(),
            display_format=shown,
            time_scale=None if width else SPSS.time_scale(shown),
            storage_width=width or None,
        )
        self._positions[name] = len(self._columns)
        self._columns.append(column)
        check_width(len(self._columns))

    def _format(self) -> str:
        code, width, decimals = (self._fields.count() for _ in range(3))
        name = _FORMATS.get(code) or _FORMATS.get(code - _FORMAT_SHIFT, "F")
        return f"{name}{width}.{decimals}" if decimals or name == "F" else f"{name}{width}"

    def _add_missing(self, low: Code, high: Code) -> None:
        column = self._columns[-1]
        if isinstance(low, str) != bool(column.storage_width):
            raise ValueError("a range of strings")
        self._columns[-1] = replace(column, missing_ranges=[*column.missing_ranges, (low, high)])

    def _add_value_labels(self) -> None:
        positions = [self._positions[self._text()] for _ in range(self._fields.count())]
        first = self._columns[positions[0]]
        labels = {self._code(first): self._text() for _ in range(self._fields.count())}
        for position in positions:
            column = self._columns[position]
            self._columns[position] = replace(
                column, value_labels={**column.value_labels, **labels}
            )

    def _code(self, column: Column) -> Code:
        return self._text() if column.storage_width else self._fields.number()

    def _text(self) -> str:
        return self._decoder.text(self._fields.string())
