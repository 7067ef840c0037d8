"""Reading SAS's own files, and its transport files.

pyreadstat reads `.sas7bdat`. Of a transport file it only describes the columns: it would start
again from the top for each chunk, merge `.A` with `.B`, and take a second dataset for more rows.
"""

import datetime
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from kyiv_ooc.formats.reader import Workspace, unreadable
from kyiv_ooc.formats.survey.reader import FixedRecords, Format, Library, SurveyReader, TextDecoder
from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.schema import DAY_SECONDS, Block, TimeScale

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
SAS = Format("sas", "SAS", "read_sas7bdat", _TIME_FORMATS)
TRANSPORT = Format("xpt", "SAS transport", "read_xport", _TIME_FORMATS)

_LINE_BYTES = 80
"""A transport file is a series of lines of this size. Its last row is followed by spaces."""
_SEARCHED_BYTES = _LINE_BYTES << 14
_DATASET_HEADERS = (b"HEADER RECORD*******MEMBER  HEADER", b"HEADER RECORD*******MEMBV8  HEADER")
_MISSING_MARKS = np.frombuffer(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ", np.uint8)


class TransportReader(SurveyReader):
    """The first dataset of a transport file."""

    def __init__(self, path: Path, name: str, encoding: str | None, workspace: Workspace) -> None:
        library = Library(TRANSPORT, name)
        self._decoder = TextDecoder(name, encoding or "utf-8")
        with open(path, "rb") as file:
            metadata = library.read(file, metadataonly=True)[1]
            start = file.tell()
            schema = library.schema(metadata, self._decoder)
            widths = [metadata.variable_storage_width[column] for column in metadata.column_names]
            end = _end_of_dataset(file, workspace)
            rows = _count_rows(file, start, end, sum(widths)) if widths and all(widths) else None
        pairs = zip(schema.columns, widths, strict=True)
        if rows is None or any(column.type != pa.string() and width > 8 for column, width in pairs):
            raise unreadable(name, TRANSPORT.title)
        self._records = FixedRecords(path, start, rows, widths)
        super().__init__(TRANSPORT, schema, rows)
        if end < path.stat().st_size:
            first = self._decoder.description(metadata.table_name or "")
            self.notices.append(
                f"The file holds more than one dataset, and only the first, {listed([first])}, "
                "was read. To check another, save it in a file of its own."
            )

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        for cells in self._records.cells(positions):
            arrays, tags = [], {}
            for place, (position, stored) in enumerate(zip(positions, cells, strict=True)):
                if self.schema.columns[position].type == pa.string():
                    arrays.append(self._decoder.fixed_width(stored, _unpadded))
                    continue
                numbers, letters = _numbers(stored)
                arrays.append(numbers)
                if letters.any():
                    tags[place] = letters
            yield Block(arrays, tags)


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


def _numbers(cells: np.ndarray) -> tuple[pa.Array, np.ndarray]:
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
    return array_of(numbers, ~missing), letters


def _unpadded(content: bytes) -> bytes:
    return content.rstrip(b" \0")
