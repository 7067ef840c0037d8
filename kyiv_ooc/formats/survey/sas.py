"""Reading SAS's own files, and its transport files.

pyreadstat reads `.sas7bdat`. Of a transport file it only describes the columns: it would start
again from the top for each chunk, merge `.A` with `.B`, and take a second dataset for more rows.
"""

import datetime
import math
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from kyiv_ooc.formats.sources import Workspace, unreadable
from kyiv_ooc.formats.survey.common import SurveyReader, block_of
from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.schema import DAY_SECONDS, Block, Schema, TimeScale

_1960 = datetime.date(1960, 1, 1)
_DATES = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|WEEKDAT[EX]|WEEKDAY|"
    "WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|"
    "(IS|[BE])8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_DATETIMES = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(IS|[BE])8601(D[NTXZ]|LX)|"
    "NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_TIMES = "TIME|HHMM|HOUR|MMSS|(IS|[BE])8601(T[MXZ]|LZ)|NLTIM(E|AP)"
_TIME_FORMATS = {
    rf"(?i)({_DATES})[\d.]*": TimeScale("date", _1960),
    rf"(?i)({_DATETIMES})[\d.]*": TimeScale("datetime", _1960, DAY_SECONDS),
    r"(?i)(TOD|TIMEAMPM)[\d.]*": TimeScale("time of day", _1960, DAY_SECONDS),
    rf"(?i)({_TIMES})[\d.]*": TimeScale("duration", _1960, DAY_SECONDS),
}

_LINE_BYTES = 80
"""A transport file is a series of lines of this size. Its last row is followed by spaces."""
_SEARCHED_BYTES = _LINE_BYTES << 14
_DATASET_HEADERS = (b"HEADER RECORD*******MEMBER  HEADER", b"HEADER RECORD*******MEMBV8  HEADER")
_MISSING_MARKS = np.frombuffer(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ", np.uint8)


class SasReader(SurveyReader):
    format, title, function, time_formats = "sas", "SAS", "read_sas7bdat", _TIME_FORMATS


class TransportReader(SasReader):
    """The first dataset of a transport file."""

    format, title, function = "xpt", "SAS transport", "read_xport"

    def _usual_encoding(self) -> str:
        return "utf-8"

    def _describe(self, file: BinaryIO | None = None) -> tuple[Schema, int | None]:
        with open(self._path, "rb") as file:
            schema, self._start = super()._describe(file)[0], file.tell()
            widths = self._widths = list(self._about.variable_storage_width.values())
            self._end = _end_of_dataset(file, self._workspace)
            rows = _count_rows(file, self._start, self._end, sum(widths)) if any(widths) else None
        limits = [math.inf if column.type == pa.string() else 8 for column in schema.columns]
        if rows is None or not all(0 < w <= most for w, most in zip(widths, limits, strict=True)):
            raise unreadable(self._name, self.title)
        return schema, rows

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        if self._end < self._path.stat().st_size:
            first = listed([self._label_text(self._about.table_name)])
            self.notices.append(
                f"The file holds more than one dataset, and only the first, {first}, was read. "
                "To check another, save it in a file of its own."
            )
        are_text = [self.schema.columns[at].type == pa.string() for at in positions]
        for columns in self._records(self._start, self._rows or 0, self._widths, positions):
            pairs = zip(columns, are_text, strict=True)
            yield block_of(self._unpadded(c) if is_text else _numbers(c) for c, is_text in pairs)

    def _unpadded(self, cells: np.ndarray) -> tuple[pa.Array, None]:
        """Each distinct string is decoded once."""
        buffers = [None, pa.py_buffer(cells)]
        stored = pa.Array.from_buffers(pa.binary(cells.shape[1]), len(cells), buffers)
        distinct = stored.dictionary_encode()
        strings = self._strings(each.rstrip(b" \0") for each in distinct.dictionary.to_pylist())
        return strings.take(distinct.indices), None


def _end_of_dataset(file: BinaryIO, workspace: Workspace) -> int:
    """The offset of the next dataset's header, or of the file's end."""
    while piece := file.read(_SEARCHED_BYTES):
        workspace.check()
        for header in _DATASET_HEADERS:
            at = piece.find(header)
            while at > 0 and at % _LINE_BYTES:
                at = piece.find(header, at + 1)
            if at >= 0:
                return file.tell() - len(piece) + at
    return file.tell()


def _count_rows(file: BinaryIO, start: int, end: int, row_bytes: int) -> int | None:
    """None if the data is cut off. The file has no count, so only a cut within a row shows."""
    file.seek(max(start, end - _LINE_BYTES + 1))
    last = file.read(end - file.tell())
    padding = len(last) - len(last.rstrip(b" "))
    rows, rest = divmod(end - start, row_bytes)
    if end % _LINE_BYTES or rest > len(last) - len(last.rstrip(b" \0")):
        return None
    return rows - max(0, padding - rest) // row_bytes


def _numbers(cells: np.ndarray) -> tuple[pa.Array, np.ndarray | None]:
    """IBM's floats, and the letter of each special missing value.

    The first byte has the sign and a power of 16, and the others a fraction. In a missing value
    the fraction is 0, and the first byte is the mark.
    """
    first = cells[:, 0]
    digits = np.zeros((len(cells), 8), np.uint8)
    digits[:, 1 : cells.shape[1]] = cells[:, 1:]
    fractions = digits.view(">i8").ravel()
    powers = 4 * ((first & 0x7F).astype(np.int32) - 64) - 56
    numbers = np.ldexp(fractions.astype(np.float64), powers)
    numbers[first >= 0x80] *= -1
    missing = (fractions == 0) & np.isin(first, _MISSING_MARKS)
    letters = np.where(missing & (first != ord(".")), first, 0)
    return array_of(numbers, ~missing), letters if letters.any() else None
