"""The parsers of .xlsx and .xlsb workbooks, which have the same parts as XML or as binary records.

Both Transitional and Strict .xlsx are read. Records are named as in Microsoft's [MS-XLSB].
"""

import functools
import re
import struct
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.workbook import book, values
from kyiv_ooc.formats.workbook.book import Book, Merge, Package, Record, Row
from kyiv_ooc.formats.workbook.values import GENERAL, RICH_VALUE, ErrorValue, Value
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.table.cells import MAX_ROW_BYTES
from kyiv_ooc.tuning import tuning

_STRING_OVERHEAD = 80
_MAX_STYLES = 1 << 18
"""Four times what Excel allows."""
_ESCAPE = re.compile(r"(?:_x[0-9A-Fa-f]{4}_)+")
_DIGITS = "0123456789"
_TRUE = ("1", "true")
_EXACT_DIGITS = 15

# The kinds of record in .xlsb.
_ROW_HDR, _CELL_BLANK, _CELL_RK, _CELL_ERROR, _CELL_BOOL, _CELL_REAL = range(6)
_CELL_ISST, _FMLA_STRING, _FMLA_NUM, _FMLA_BOOL, _FMLA_ERROR, _SHORT_BLANK = range(7, 13)
_SST_ITEM, _FMT, _XF, _VALUE_META, _COL_INFO, _CELL_RSTRING = 19, 44, 47, 50, 60, 62
_END_SHEET_DATA, _WB_PROP, _BUNDLE_SH, _CALC_PROP, _MERGE_CELL = 146, 153, 156, 157, 176
_BEGIN_CELL_XFS, _END_CELL_XFS = 617, 618
_FORMULAS = range(_FMLA_STRING, _SHORT_BLANK)
_SHORT_CELLS = range(_SHORT_BLANK, _SST_ITEM)
"""The cells from _CELL_BLANK on, without their column: it is the next one."""
_CELLS = {*range(_CELL_BLANK, _SST_ITEM), _CELL_RSTRING}
_NO_STRING = 0xFFFFFFFF
_CALC_FLAGS_AT = 24


def open_excel(package: Package, scratch: Path, stack: ExitStack) -> Book:
    """The parser for the package's main part, wherever that lies."""
    usual = "xl/workbook.bin" if "xl/workbook.bin" in package else "xl/workbook.xml"
    roots = {link.kind: link.part for link in package.links("").values()}
    main = roots.get("officeDocument", usual)
    kind = _XlsbBook if main.lower().endswith(".bin") else _XlsxBook
    return kind(package, main, scratch, stack)


class _ExcelBook(Book):
    def __init__(self, package: Package, main: str, scratch: Path, stack: ExitStack) -> None:
        super().__init__()
        self._package = package
        self._epoch = values.EPOCH_1900
        self._sheet_parts: dict[str, str] = {}
        self._custom_formats: dict[int, str] = {}
        self._format_ids: list[int] = []
        self._links = package.links(main)
        parts = {link.kind: link.part for link in self._links.values() if link.part in package}
        self.saved_by_spreadsheet = "calcChain" in parts
        self._read_workbook(main)
        if "styles" in parts:
            self._read_styles(parts["styles"])
        formats = values.BUILT_IN_FORMATS | self._custom_formats
        self._formats = [formats.get(number, GENERAL) for number in self._format_ids]
        strings = self._read_strings(parts["sharedStrings"]) if "sharedStrings" in parts else ()
        self._strings = _SharedStrings(strings, scratch, stack)

    @abstractmethod
    def _read_workbook(self, part: str) -> None:
        """Add the sheets, and note the epoch and what is said of calculation."""

    @abstractmethod
    def _read_styles(self, part: str) -> None:
        """Note the custom number formats, and add the styles of cells."""

    @abstractmethod
    def _read_strings(self, part: str) -> Iterator[str]:
        """The strings that cells refer to by number."""

    def _add_sheet(self, name: str, link_id: str, hidden: bool) -> None:
        link = self._links.get(link_id)
        if link is not None and link.kind == "worksheet":  # not a chart, nor macros
            self.sheets.append(name)
            self._sheet_parts[name] = link.part
            if hidden:
                self.hidden_sheets.add(name)

    def _add_style(self, format_id: int) -> None:
        if len(self._format_ids) == _MAX_STYLES:
            raise InputError(
                f"The workbook has over {_MAX_STYLES:,} cell styles. Save the sheet as CSV."
            )
        self._format_ids.append(format_id)

    def _number(self, number: float, style: int) -> Value:
        if style >= len(self._formats):
            return number
        return values.formatted(number, self._formats[style], self._epoch)


class _SharedStrings:
    """A list of strings. The first are in memory, where most that recur will be."""

    def __init__(self, strings: Iterable[str], scratch: Path, stack: ExitStack) -> None:
        self._first: list[str] = []
        self._text, self._spans = (stack.enter_context(Spool[None](scratch)) for _ in range(2))
        room = tuning().kept_string_bytes
        for string in strings:
            room -= _STRING_OVERHEAD + 4 * len(string)
            if room >= 0:
                self._first.append(string)
            else:
                letters = string.encode(errors="surrogatepass")
                self._text.write(start := self._text.reserve(len(letters)), letters)
                self._spans.write(self._spans.reserve(16), struct.pack("qq", start, len(letters)))

    def __getitem__(self, index: int) -> str:
        if 0 <= index < len(self._first):
            return self._first[index]
        if not 0 <= (place := 16 * (index - len(self._first))) < self._spans.size:
            raise IndexError(index)
        start, length = self._spans.read(place, np.dtype(np.int64), 2).tolist()
        return (
            self._text.read(start, np.dtype(np.uint8), length)
            .tobytes()
            .decode(errors="surrogatepass")
        )


class _XlsxBook(_ExcelBook):
    def records(self, sheet: str) -> Iterator[Record]:
        number = -1
        # The anchor of a control has a "row" inside, so it is taken whole, and passed over.
        wanted = {"row", "col", "mergeCell", "anchor"}
        for name, element in self._package.elements(self._sheet_parts[sheet], wanted):
            if name == "row":
                number = int(float(element.get("r", number + 2))) - 1
                yield self._row(number, element)
            elif name == "mergeCell":
                yield _merge(element.attrib["ref"])
            elif name == "col" and element.get("hidden") in _TRUE:
                yield range(int(element.attrib["min"]) - 1, int(element.attrib["max"]))

    def _row(self, number: int, element: Element) -> Row:
        row = Row(number, {}, [])
        space = element.tag.removesuffix("row")
        cell_tag, formula_tag = f"{space}c", f"{space}f"
        column = -1
        for cell in element.findall(cell_tag):
            place = cell.get("r")
            column = _column(place.rstrip(_DIGITS)) if place else column + 1
            if (value := self._value(cell, space)) is not None:
                row.cells[column] = value
            if cell.find(formula_tag) is not None:
                row.formulas.append(column)
        return row

    def _value(self, cell: Element, space: str) -> Value | None:
        kind, text = cell.get("t", "n"), cell.findtext(f"{space}v")
        if kind == "inlineStr" and (string := cell.find(f"{space}is")) is not None:
            return _xml_string(string)
        if cell.get("vm") and (kind == "e" or not text):
            return RICH_VALUE
        if not text:
            return text if kind == "str" else None
        if kind == "n":
            return self._number(_parse_number(text), int(cell.get("s") or 0))
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return text.strip().lower() in _TRUE
        if kind == "e":
            return ErrorValue(text)
        return values.from_iso(text) if kind == "d" else _unescaped(text)

    def _read_workbook(self, part: str) -> None:
        wanted = {"sheet", "workbookPr", "calcPr", "fileVersion"}
        for name, element in self._package.elements(part, wanted):
            if name == "sheet":
                link_id = next((id for key, id in element.items() if key.endswith("}id")), "")
                hidden = element.get("state", "visible") != "visible"
                self._add_sheet(_unescaped(element.attrib["name"]), link_id, hidden)
            elif element.get("date1904") in _TRUE:
                self._epoch = values.EPOCH_1904
            elif element.get("fullCalcOnLoad") in _TRUE:
                self.asks_for_calculation = True
            elif element.get("appName") == "Calc":
                self.saved_by_spreadsheet = True

    def _read_styles(self, part: str) -> None:
        section = ""
        sections = {"numFmts", "cellStyleXfs", "cellXfs", "dxfs"}
        for name, element in self._package.elements(part, {"numFmt", "xf"}, sections):
            if name in sections:
                section = name
            elif section == "numFmts":
                code = element.get("formatCode", GENERAL)
                self._custom_formats[int(element.attrib["numFmtId"])] = code
            elif section == "cellXfs":
                self._add_style(int(element.get("numFmtId", 0)))

    def _read_strings(self, part: str) -> Iterator[str]:
        return (_xml_string(element) for _, element in self._package.elements(part, {"si"}))


def _parse_number(text: str) -> float:
    """A whole number stays exact, even with more digits than a double holds."""
    if len(text) > _EXACT_DIGITS and text.lstrip("-").isdecimal():
        return int(text)
    return float(text)


def _xml_string(element: Element) -> str:
    """Plain text or runs of it, without the phonetic guide."""
    pieces = []
    for child in element:
        name = book.local_name(child)
        if name == "t":
            pieces.append(child.text or "")
        elif name == "r":
            pieces.append(child.findtext("{*}t", ""))
    return _unescaped("".join(pieces))


def _unescaped(text: str) -> str:
    """XML cannot hold every character, so `_x000D_` stands for a unit of UTF-16."""
    return _ESCAPE.sub(_from_escapes, text) if "_x" in text else text


def _from_escapes(escapes: re.Match[str]) -> str:
    units = bytes.fromhex(escapes[0].replace("_x", "").replace("_", ""))
    return units.decode("utf-16-be", "surrogatepass")


@functools.lru_cache(1 << 14)
def _column(letters: str) -> int:
    letters = letters.strip("$").upper()
    if not re.fullmatch("[A-Z]{1,3}", letters):
        raise ValueError("no column")
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _merge(reference: str) -> Merge:
    corners = reference.split(":")
    rows = [int(corner[len(corner.rstrip(_DIGITS)) :]) - 1 for corner in corners]
    columns = [_column(corner.rstrip(_DIGITS)) for corner in corners]
    return Merge(min(rows), max(rows), min(columns), max(columns))


class _XlsbBook(_ExcelBook):
    def records(self, sheet: str) -> Iterator[Record]:
        row, column, size = None, -1, 0
        before = None
        for kind, body in self._records(self._sheet_parts[sheet]):
            if kind in _CELLS and row is not None:
                if kind in _SHORT_CELLS:
                    kind, column = kind - _SHORT_BLANK + _CELL_BLANK, column + 1
                else:
                    column, body = _uint(body), body[4:]
                if column >= book.MAX_SHEET_COLUMNS:
                    raise ValueError("no such column")
                if kind != _CELL_BLANK:
                    is_rich = before == _VALUE_META and kind in (_CELL_ERROR, _FMLA_ERROR)
                    row.cells[column] = RICH_VALUE if is_rich else self._value(kind, body)
                if kind in _FORMULAS:
                    row.formulas.append(column)
                if (size := size + len(body)) > MAX_ROW_BYTES:
                    raise book.row_too_large()
            elif kind in (_ROW_HDR, _END_SHEET_DATA):
                if row is not None:
                    yield row
                row, column, size = Row(_uint(body), {}, []) if kind == _ROW_HDR else None, -1, 0
            elif kind == _MERGE_CELL:
                yield Merge(*struct.unpack_from("<4I", body))
            elif kind == _COL_INFO:
                first, last, flags = struct.unpack_from("<II8xH", body)
                if flags & 1:
                    yield range(first, last + 1)
            before = kind
        if row is not None:
            raise ValueError("the rows have no end")

    def _value(self, kind: int, body: bytes) -> Value:
        """`body` is a style in three bytes, a byte of flags, and the value."""
        if kind == _CELL_ISST:
            return self._strings[_uint(body, 4)]
        if kind in (_CELL_RK, _CELL_REAL, _FMLA_NUM):
            number = _rk_number(body) if kind == _CELL_RK else struct.unpack_from("<d", body, 4)[0]
            return self._number(number, _uint(body) & 0xFFFFFF)
        if kind in (_CELL_BOOL, _FMLA_BOOL):
            return bool(body[4])
        if kind in (_CELL_ERROR, _FMLA_ERROR):
            return values.error_of(body[4])
        return _wide_string(body, 5 if kind == _CELL_RSTRING else 4)[0]

    def _read_workbook(self, part: str) -> None:
        for kind, body in self._records(part):
            if kind == _BUNDLE_SH:
                link_id, end = _wide_string(body, 8)
                self._add_sheet(_wide_string(body, end)[0], link_id, hidden=_uint(body) != 0)
            elif kind == _WB_PROP and body[0] & 1:
                self._epoch = values.EPOCH_1904
            elif kind == _CALC_PROP and len(body) > _CALC_FLAGS_AT:
                self.asks_for_calculation = bool(body[_CALC_FLAGS_AT] & 1)

    def _read_styles(self, part: str) -> None:
        of_cells = False
        for kind, body in self._records(part):
            if kind == _FMT:
                self._custom_formats[struct.unpack_from("<H", body)[0]] = _wide_string(body, 2)[0]
            elif kind in (_BEGIN_CELL_XFS, _END_CELL_XFS):
                of_cells = kind == _BEGIN_CELL_XFS
            elif kind == _XF and of_cells:
                self._add_style(struct.unpack_from("<2xH", body)[0])

    def _read_strings(self, part: str) -> Iterator[str]:
        return (_wide_string(body, 1)[0] for kind, body in self._records(part) if kind == _SST_ITEM)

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


def _rk_number(body: bytes) -> float:
    """An integer or the top of a double in 30 bits, which may count hundredths."""
    (bits,) = struct.unpack_from("<i", body, 4)
    number = (
        float(bits >> 2) if bits & 2 else struct.unpack("<d", struct.pack("<4xi", bits & ~3))[0]
    )
    return number / 100 if bits & 1 else number


def _wide_string(body: bytes, start: int) -> tuple[str, int]:
    """UTF-16 after its length, and where it ends."""
    length = _uint(body, start)
    end = start + 4 + (0 if length == _NO_STRING else 2 * length)
    if end > len(body):
        raise ValueError("a string is cut off")
    return body[start + 4 : end].decode("utf-16-le", "surrogatepass"), end
