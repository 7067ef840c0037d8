"""Reading and writing SPSS's `.sav` files, and reading its portable files.

pyreadstat knows nothing of the variable that weights the cases, so its number is taken from the
header of the source, and put in the header of the copy. A portable file is text: numbers in base
30, and strings led by their length. It is parsed here, since pyreadstat would read all letters
outside ASCII alike, and erase the user-missing codes.
"""

import datetime
import functools
import io
import math
import re
import struct
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, ClassVar

import numpy as np
import pyarrow as pa

from kyiv_ooc.formats.edits import Part
from kyiv_ooc.formats.sources import grouped, unreadable
from kyiv_ooc.formats.survey.common import UNDECODED, SurveyCopy, SurveyReader, block_of, padded
from kyiv_ooc.table.arrays import flags_of, numbers_of
from kyiv_ooc.table.columns import check_width
from kyiv_ooc.table.schema import DAY_SECONDS, Block, Code, Column, Schema, TimeScale
from kyiv_ooc.table.texts import is_string
from kyiv_ooc.tuning import tuning

_DATE, _DATETIME, _DURATION = (
    TimeScale(kind, datetime.date(1582, 10, 14), DAY_SECONDS)
    for kind in ("date", "datetime", "duration")
)
_TIME_FORMATS = {
    r"([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*": _DATE,
    r"(DATETIME|YMDHMS)[\d.]*": _DATETIME,
    r"[DM]?TIME[\d.]*": _DURATION,
}

# Offsets in the header, which the records of the variables follow.
_LAYOUT_AT, _WEIGHT_AT, _ROWS_AT, _CREATED_AT, _VARIABLES_AT = 64, 76, 80, 92, 176
_CREATED = b"01 Jan 8000:00:00"
"""A fixed time, so that a copy's bytes do not depend on when it was written."""
_VARIABLE_RECORD = 2
_ROWS_RECORD = struct.pack("=4iq", 7, 16, 8, 2, 1)
"""The start of a record that has the number of rows again."""
_LAST_RECORD = struct.pack("=2i", 999, 0)
# A row is a series of slots of 8 bytes, each compressed to one of these codes, or to its number
# plus the bias. After every 8 codes come those of their slots that are stored whole.
_BIAS, _END, _STORED, _SPACES, _MISSING = 100, 252, 253, 254, 255


class SpssReader(SurveyReader):
    format, title, function, time_formats = "spss", "SPSS", "read_sav", _TIME_FORMATS

    def _describe(self, file: BinaryIO | None = None) -> tuple[Schema, int | None]:
        """The header gives the weight's slot, from 1. Each slot has a record, with its width."""
        (schema, rows), widths = super()._describe(), list[int]()
        with open(self._path, "rb") as file:
            header = file.read(_VARIABLES_AT)
            order = "<" if header[_LAYOUT_AT] else ">"
            (slot,) = struct.unpack_from(f"{order}i", header, _WEIGHT_AT)
            while len(widths) < slot and file.read(4) == struct.pack(f"{order}i", _VARIABLE_RECORD):
                width, has_label, missing_codes = struct.unpack(f"{order}3i16x", file.read(28))
                label_bytes = struct.unpack(f"{order}I", file.read(4))[0] if has_label else 0
                file.seek(label_bytes + -label_bytes % 4 + 8 * abs(missing_codes), io.SEEK_CUR)
                widths.append(width)
        if len(widths) != slot or widths[-1:] != [0]:
            return schema, rows
        numeric = [at for at, column in enumerate(schema.columns) if not is_string(column.type)]
        return replace(schema, weight=numeric[widths.count(0) - 1]), rows


class SpssCopy(SurveyCopy):
    title, function = "SPSS", "write_sav"
    times: ClassVar = {
        **dict.fromkeys(("date", "week", "half-year"), (_DATE, "SDATE10")),
        "month": (_DATE, "MOYR8"),
        "quarter": (_DATE, "QYR8"),
        "datetime": (_DATETIME, "DATETIME20"),
        "time of day": (_DURATION, "TIME8"),
        "duration": (_DURATION, "DTIME11"),
    }
    largest_number = 1.797e308
    illegal_in_name = r"[^\w.$#@]"
    first_of_name = r"[^\W\d_]"
    reserved_names = "(?i)all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with"
    ignores_case = True
    name_limit = (64, 64)
    label_limit = (256, 256)
    value_label_limit = (120, 120)
    file_label_limit = (64, 64)
    string_bytes = 32_767

    def write(self, path: Path) -> None:
        sources = {self.names[column.place]: column.source for column in self._table.columns}
        shown = {name: source.display_width for name, source in sources.items()}
        head = self._description(
            path,
            self.names,
            row_compress=True,
            missing_ranges={
                name: [{"lo": low, "hi": high} for low, high in variable.missing_ranges]
                for name, variable in zip(self.names, self.variables, strict=True)
            },
            variable_display_width={name: int(width) for name, width in shown.items() if width},
            variable_measure={name: each.measure for name, each in sources.items() if each.measure},
        )
        widths, rows = [variable.width for variable in self.variables], self._table.spool.rows
        for column in self._table.columns:
            if column.is_weight and not widths[column.place]:
                slot = 1 + sum(map(_slots, widths[: column.place]))
                struct.pack_into("=i", head, _WEIGHT_AT, slot)
        struct.pack_into("=i", head, _ROWS_AT, rows if rows < 2**31 else -1)
        struct.pack_into("=q", head, head.rindex(_ROWS_RECORD) + len(_ROWS_RECORD), rows)
        head[_CREATED_AT : _CREATED_AT + len(_CREATED)] = _CREATED
        with open(path, "wb") as file:
            file.write(head[: head.rindex(_LAST_RECORD) + len(_LAST_RECORD)])
            for parts in self._blocks():
                rows -= len(parts[0].values)
                file.write(_compressed(parts, widths, is_last=not rows))


def _slots(width: int) -> int:
    """A string of over 255 bytes has a segment of 32 slots for every 252 bytes."""
    segments = (width - 1) // 252 if width > 255 else 0
    return 32 * segments + max(1, (width - 252 * segments + 7) // 8)


def _compressed(parts: list[Part], widths: list[int], is_last: bool) -> bytes:
    """Some rows, given the values of each variable."""
    bounds, rows = np.cumsum([0, *map(_slots, widths)]), len(parts[0].values)
    codes = np.zeros((rows, bounds[-1] // 8 * 8 + 8), np.uint8)
    slots = np.zeros(codes.shape, np.uint64)
    for part, width, start, stop in zip(parts, widths, bounds, bounds[1:], strict=False):
        values: Any = part.values
        if width:  # each segment holds 255 bytes of the string, and a space
            size = 8 * (stop - start)
            cells = np.insert(padded(values, size, 32), np.arange(255, size, 255), 32, axis=1)
            slots[:, start:stop] = cells[:, :size].copy().view(np.uint64)
            is_blank = slots[:, start:stop] == int.from_bytes(b" " * 8)
            codes[:, start:stop] = np.where(is_blank, _SPACES, _STORED)
        else:
            is_missing = flags_of(values.is_null(nan_is_null=True))
            numbers = np.where(is_missing, 0.0, numbers_of(values))
            is_small = (numbers > -_BIAS) & (numbers < _END - _BIAS) & (numbers % 1 == 0)
            codes[:, start] = np.where(is_small, numbers + _BIAS, _STORED)
            codes[is_missing, start] = _MISSING
            slots[:, start] = numbers.view(np.uint64)
    codes[-1, bounds[-1]] = _END if is_last else 0
    words = np.hstack([codes.view(np.uint64).reshape(-1, 1), slots.reshape(-1, 8)])
    return words[np.insert(codes.reshape(-1, 8) == _STORED, 0, True, axis=1)].tobytes()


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

    def string(self) -> str:
        """A character for each byte, without the spaces at the end, which do not count in SPSS."""
        if (size := self.count()) > _LONGEST_STRING:
            raise ValueError("not a string")
        return self.take(size).rstrip(b" ").decode(UNDECODED)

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
    format, title, time_formats = "por", "SPSS portable", _TIME_FORMATS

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
            return self._text(fields.string().encode(UNDECODED))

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
        wanted, limit = [columns[at] for at in positions], tuning().typed_block_bytes
        whole_rows = ([read() for read in readers] for _ in iter(fields.at_end, True))
        rows = ([row[at] for at in positions] for row in whole_rows)
        for some in grouped(rows, lambda row: sum(map(sys.getsizeof, [row, *row])) / limit):
            yield block_of(map(self._array, zip(*some, strict=True), wanted))
