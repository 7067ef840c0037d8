"""The parser of .xlsb workbooks. The names of records are those of Microsoft's [MS-XLSB]."""

import struct
from collections.abc import Iterator
from enum import IntEnum

from kyiv_ooc.formats.workbook.book import MAX_SHEET_COLUMNS, HiddenColumns, Merge, Record, Row
from kyiv_ooc.formats.workbook.excel import ExcelPackage
from kyiv_ooc.formats.workbook.package import row_too_large
from kyiv_ooc.formats.workbook.values import EPOCH_1904, ERROR_CODES, ErrorValue, Value
from kyiv_ooc.table.cells import MAX_ROW_BYTES


class Brt(IntEnum):
    ROW_HDR = 0
    CELL_BLANK = 1
    CELL_RK = 2
    CELL_ERROR = 3
    CELL_BOOL = 4
    CELL_REAL = 5
    CELL_ST = 6
    CELL_ISST = 7
    FMLA_STRING = 8
    FMLA_NUM = 9
    FMLA_BOOL = 10
    FMLA_ERROR = 11
    SHORT_BLANK = 12
    SHORT_ISST = 18
    SST_ITEM = 19
    FMT = 44
    XF = 47
    COL_INFO = 60
    CELL_RSTRING = 62
    END_SHEET_DATA = 146
    WB_PROP = 153
    BUNDLE_SH = 156
    CALC_PROP = 157
    MERGE_CELL = 176
    BEGIN_CELL_XFS = 617
    END_CELL_XFS = 618


_FORMULAS = range(Brt.FMLA_STRING, Brt.FMLA_ERROR + 1)
_SHORT_CELLS = range(Brt.SHORT_BLANK, Brt.SHORT_ISST + 1)
"""The cells from CELL_BLANK on, without their column: it is the next one."""
_CELLS = {*range(Brt.CELL_BLANK, Brt.SHORT_ISST + 1), Brt.CELL_RSTRING}
_NO_STRING = 0xFFFFFFFF
_CALC_FLAGS_AT = 24


class XlsbBook(ExcelPackage):
    USUAL_MAIN_PART = "xl/workbook.bin"

    def records(self, sheet: str) -> Iterator[Record]:
        row, column, size = None, -1, 0
        in_data = False
        for kind, body in self._records(self._sheet_parts[sheet]):
            if kind in _CELLS and row is not None:
                if kind in _SHORT_CELLS:
                    kind, column = kind - Brt.SHORT_BLANK + Brt.CELL_BLANK, column + 1
                else:
                    column, body = _uint(body), body[4:]
                if column >= MAX_SHEET_COLUMNS:
                    raise ValueError("no such column")
                if kind != Brt.CELL_BLANK:
                    row.cells[column] = self._value(kind, body)
                if kind in _FORMULAS:
                    row.formulas.append(column)
                if (size := size + len(body)) > MAX_ROW_BYTES:
                    raise row_too_large()
            elif kind in (Brt.ROW_HDR, Brt.END_SHEET_DATA):
                if row is not None:
                    yield row
                in_data = kind == Brt.ROW_HDR
                row, column, size = Row(_uint(body), {}, []) if in_data else None, -1, 0
            elif kind == Brt.MERGE_CELL:
                yield Merge(*struct.unpack_from("<4I", body))
            elif kind == Brt.COL_INFO:
                first, last, flags = struct.unpack_from("<II8xH", body)
                if flags & 1:
                    yield HiddenColumns(first, last)
        if in_data:
            raise ValueError("the rows have no end")

    def _value(self, kind: int, body: bytes) -> Value:
        """`body` is a style in three bytes, a byte of flags, and the value."""
        if kind == Brt.CELL_ISST:
            return self._strings[_uint(body, 4)]
        if kind in (Brt.CELL_RK, Brt.CELL_REAL, Brt.FMLA_NUM):
            number = _rk_number(body) if kind == Brt.CELL_RK else _double(body[4:12])
            return self._number(number, _uint(body) & 0xFFFFFF)
        if kind in (Brt.CELL_BOOL, Brt.FMLA_BOOL):
            return bool(body[4])
        if kind in (Brt.CELL_ERROR, Brt.FMLA_ERROR):
            return ErrorValue(ERROR_CODES.get(body[4], f"#ERROR{body[4]}"))
        return _string(body, 5 if kind == Brt.CELL_RSTRING else 4)[0]

    def _read_workbook(self, part: str) -> None:
        for kind, body in self._records(part):
            if kind == Brt.BUNDLE_SH:
                link_id, end = _string(body, 8)
                self._add_sheet(_string(body, end)[0], link_id, hidden=_uint(body) != 0)
            elif kind == Brt.WB_PROP and body[0] & 1:
                self._epoch = EPOCH_1904
            elif kind == Brt.CALC_PROP and len(body) > _CALC_FLAGS_AT:
                self.asks_for_calculation = bool(body[_CALC_FLAGS_AT] & 1)

    def _read_styles(self, part: str) -> None:
        of_cells = False
        for kind, body in self._records(part):
            if kind == Brt.FMT:
                self._custom_formats[struct.unpack_from("<H", body)[0]] = _string(body, 2)[0]
            elif kind in (Brt.BEGIN_CELL_XFS, Brt.END_CELL_XFS):
                of_cells = kind == Brt.BEGIN_CELL_XFS
            elif kind == Brt.XF and of_cells:
                self._add_style(struct.unpack_from("<2xH", body)[0])

    def _read_strings(self, part: str) -> Iterator[str]:
        return (_string(body, 1)[0] for kind, body in self._records(part) if kind == Brt.SST_ITEM)

    def _records(self, part: str) -> Iterator[tuple[int, bytes]]:
        """Each record's kind and body."""
        pending = b""
        for piece in self._package.pieces(part):
            pending += piece
            done = 0
            while True:
                try:
                    kind, start = _variable_uint(pending, done)
                    size, start = _variable_uint(pending, start)
                except IndexError:
                    break
                if size > MAX_ROW_BYTES:
                    raise ValueError("no record is so large")
                if start + size > len(pending):
                    break
                done = start + size
                yield kind, pending[start:done]
            pending = pending[done:]
        if pending:
            raise ValueError("the last record is cut off")


def _variable_uint(content: bytes, start: int) -> tuple[int, int]:
    """A number in up to four bytes of seven bits each, and where it ends."""
    number = 0
    for place in range(4):
        byte = content[start + place]
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            break
    return number, start + place + 1


def _uint(body: bytes, start: int = 0) -> int:
    return struct.unpack_from("<I", body, start)[0]


def _double(eight_bytes: bytes) -> float:
    return struct.unpack("<d", eight_bytes)[0]


def _rk_number(body: bytes) -> float:
    """An integer or the top of a double in 30 bits, which may count hundredths."""
    (bits,) = struct.unpack_from("<i", body, 4)
    number = float(bits >> 2) if bits & 2 else _double(struct.pack("<4xi", bits & ~3))
    return number / 100 if bits & 1 else number


def _string(body: bytes, start: int) -> tuple[str, int]:
    """UTF-16 after its length, and where it ends."""
    length = _uint(body, start)
    end = start + 4 + (0 if length == _NO_STRING else 2 * length)
    if end > len(body):
        raise ValueError("a string is cut off")
    return body[start + 4 : end].decode("utf-16-le", "surrogatepass"), end
