"""Reading and writing SPSS's `.sav` files.

pyreadstat knows nothing of the variable that weights the cases, so its number is taken from the
header of the source, and put in the header of the copy.
"""

import datetime
import io
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from kyiv_ooc.formats.editing import EditedTable
from kyiv_ooc.formats.spool import Part
from kyiv_ooc.formats.survey.reader import SurveyReader
from kyiv_ooc.formats.survey.writer import Limit, Program, SurveyCopy, padded
from kyiv_ooc.table.arrays import flags_of, numbers_of
from kyiv_ooc.table.schema import DAY_SECONDS, Schema, TimeScale
from kyiv_ooc.table.texts import is_string

_DATE, _DATETIME, _DURATION = (
    TimeScale(kind, datetime.date(1582, 10, 14), DAY_SECONDS)
    for kind in ("date", "datetime", "duration")
)
TIME_FORMATS = {
    r"([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*": _DATE,
    r"(DATETIME|YMDHMS)[\d.]*": _DATETIME,
    r"[DM]?TIME[\d.]*": _DURATION,
}
_PROGRAM = Program(
    title="SPSS",
    function="write_sav",
    times={
        **dict.fromkeys(("date", "week", "half-year"), (_DATE, "SDATE10")),
        "month": (_DATE, "MOYR8"),
        "quarter": (_DATE, "QYR8"),
        "datetime": (_DATETIME, "DATETIME20"),
        "time of day": (_DURATION, "TIME8"),
        "duration": (_DURATION, "DTIME11"),
    },
    largest_number=1.797e308,
    illegal_in_name=r"[^\w.$#@]",
    first_of_name=r"[^\W\d_]",
    reserved_names="(?i)all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with",
    ignores_case=True,
    name_limit=Limit(64, 64),
    label_limit=Limit(256, 256),
    value_label_limit=Limit(120, 120),
    file_label_limit=Limit(64, 64),
    string_bytes=32_767,
)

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
    format, title, function, time_formats = "spss", "SPSS", "read_sav", TIME_FORMATS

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


def write_spss(table: EditedTable, path: Path, memory: int) -> list[str]:
    """Returns the names that the columns have in the copy. `memory` is all that it may take."""
    copy = SurveyCopy(table, _PROGRAM, memory)
    sources = dict(zip(copy.names, (column.source for column in table.columns), strict=True))
    head = copy.description(
        path,
        copy.names,
        row_compress=True,
        missing_ranges={
            name: [{"lo": low, "hi": high} for low, high in variable.missing_ranges]
            for name, variable in zip(copy.names, copy.variables, strict=True)
        },
        variable_display_width={
            name: int(each.display_width) for name, each in sources.items() if each.display_width
        },
        variable_measure={name: each.measure for name, each in sources.items() if each.measure},
    )
    widths, rows = [variable.width for variable in copy.variables], table.spool.rows
    for column in table.columns:
        if column.is_weight and not widths[column.place]:
            struct.pack_into("=i", head, _WEIGHT_AT, 1 + sum(map(_slots, widths[: column.place])))
    struct.pack_into("=i", head, _ROWS_AT, rows if rows < 2**31 else -1)
    struct.pack_into("=q", head, head.rindex(_ROWS_RECORD) + len(_ROWS_RECORD), rows)
    head[_CREATED_AT : _CREATED_AT + len(_CREATED)] = _CREATED
    with open(path, "wb") as file:
        file.write(head[: head.rindex(_LAST_RECORD) + len(_LAST_RECORD)])
        for parts in copy.blocks():
            rows -= len(parts[0].values)
            file.write(_compressed(parts, widths, is_last=not rows))
    return copy.names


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
            codes[:, start] = np.select(
                [is_missing, is_small], [_MISSING, numbers + _BIAS], _STORED
            )
            slots[:, start] = numbers.view(np.uint64)
    codes[-1, bounds[-1]] = _END if is_last else 0
    words = np.hstack([codes.view(np.uint64).reshape(-1, 1), slots.reshape(-1, 8)])
    return words[np.insert(codes.reshape(-1, 8) == _STORED, 0, True, axis=1)].tobytes()
