"""Reading and writing SPSS's `.sav` files.

pyreadstat does both, but knows nothing of the variable that weights the cases. Its number is taken
from the header of the source, and put in the header of the copy.
"""

import datetime
import io
import struct
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from kyiv_ooc.formats.editing import EditedTable, is_string
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.formats.survey.reader import ChunkReader, Format
from kyiv_ooc.formats.survey.writer import Limit, Program, SurveyFrame
from kyiv_ooc.table.schema import DAY_SECONDS, TimeScale

_DATE, _DATETIME, _DURATION = (
    TimeScale(kind, datetime.date(1582, 10, 14), DAY_SECONDS)
    for kind in ("date", "datetime", "duration")
)
SPSS = Format(
    "spss",
    "SPSS",
    "read_sav",
    {
        r"([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*": _DATE,
        r"(DATETIME|YMDHMS)[\d.]*": _DATETIME,
        r"[DM]?TIME[\d.]*": _DURATION,
    },
)
_PROGRAM = Program(
    title="SPSS",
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
_LAYOUT_AT, _WEIGHT_AT, _CREATED_AT, _VARIABLES_AT = 64, 76, 92, 176
_CREATED = b"01 Jan 8000:00:00"
"""A fixed time, so that a copy's bytes do not depend on when it was written."""
_VARIABLE_RECORD = 2


class SpssReader(ChunkReader):
    def __init__(self, path: Path, name: str, encoding: str | None, workspace: Workspace) -> None:
        super().__init__(path, name, SPSS, encoding, workspace)
        with open(path, "rb") as file:
            order, records = _numeric_records(file)
            file.seek(_WEIGHT_AT)
            (weight,) = struct.unpack(f"{order}i", file.read(4))
        numeric = (
            at for at, column in enumerate(self.schema.columns) if not is_string(column.type)
        )
        position = dict(zip(records, numeric, strict=False)).get(weight)
        self.schema = replace(self.schema, weight=position)


def write_spss(table: EditedTable, path: Path, memory: int) -> list[str]:
    """Returns the names that the columns have in the copy. `memory` is all that it may take."""
    frame = SurveyFrame(table, _PROGRAM, memory)
    sources = dict(zip(frame.names, (column.source for column in table.columns), strict=True))
    frame.write(
        "write_sav",
        path,
        frame.names,
        row_compress=True,
        missing_ranges={
            name: [{"lo": low, "hi": high} for low, high in variable.missing_ranges]
            for name, variable in zip(frame.names, frame.variables, strict=True)
        },
        variable_display_width={
            name: int(each.display_width) for name, each in sources.items() if each.display_width
        },
        variable_measure={name: each.measure for name, each in sources.items() if each.measure},
    )
    with open(path, "r+b") as file:
        order, records = _numeric_records(file)
        pairs = zip(table.columns, frame.variables, strict=True)
        numeric = (column for column, variable in pairs if not is_string(variable.values.type))
        for column, record in zip(numeric, records, strict=True):
            if column.is_weight:
                file.seek(_WEIGHT_AT)
                file.write(struct.pack(f"{order}i", record))
        file.seek(_CREATED_AT)
        file.write(_CREATED)
    return frame.names


def _numeric_records(file: BinaryIO) -> tuple[str, list[int]]:
    """The file's byte order, and the number by which its header knows each numeric variable.

    The records of the variables count from 1, and a string has one for every eight bytes.
    """
    file.seek(_LAYOUT_AT)
    order = "<" if file.read(1) != b"\0" else ">"
    file.seek(_VARIABLES_AT)
    widths = []
    while file.read(4) == struct.pack(f"{order}i", _VARIABLE_RECORD):
        width, has_label, missing_codes = struct.unpack(f"{order}3i16x", file.read(28))
        label_bytes = struct.unpack(f"{order}I", file.read(4))[0] if has_label else 0
        file.seek(label_bytes + -label_bytes % 4 + 8 * abs(missing_codes), io.SEEK_CUR)
        widths.append(width)
    return order, [number for number, width in enumerate(widths, 1) if width == 0]
