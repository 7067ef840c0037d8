"""The parsers of workbooks: .xlsx (Transitional and Strict), .xlsb, .xls and OpenDocument.

They are our own, because the usual library (calamine) gives equal values for cells that the file
tells apart, and holds a sheet's whole rectangle: it took 610 MB for a file of 5 KB. All but that of
.xls stream a sheet's rows in bounded memory.
"""

import contextlib
import functools
import io
import re
import struct
import zipfile
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree.ElementTree import Element

import numpy as np

from kyiv_ooc.errors import InputError, KyivError
from kyiv_ooc.formats.sources import Workspace, read_varint
from kyiv_ooc.formats.workbook import book
from kyiv_ooc.formats.workbook.book import Book, Merge, Package, Record, Row, Value
from kyiv_ooc.system.shell import import_extra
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

# Kinds of record, as Microsoft's [MS-XLSB] names them.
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


def open_book(path: Path, name: str, workspace: Workspace, stack: ExitStack) -> Book:
    """The parser for a workbook. Excel's main part may lie anywhere in its archive."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            return _XlsBook(path, name, workspace)
    archive = stack.enter_context(zipfile.ZipFile(path))
    package = Package(archive, workspace.check)
    if book.zipped_format(archive) == "ods":
        return OdsBook(package, name)
    usual = "xl/workbook.bin" if "xl/workbook.bin" in package else "xl/workbook.xml"
    main = dict(package.links("").values()).get("officeDocument", usual)
    kind = _XlsbBook if main.lower().endswith(".bin") else _XlsxBook
    return kind(package, main, workspace.folder, stack)


class _ExcelBook(Book):
    """.xlsx and .xlsb have the same parts, as XML or as binary records."""

    def __init__(self, package: Package, main: str, scratch: Path, stack: ExitStack) -> None:
        super().__init__()
        self._package = package
        self._epoch = book.EPOCH_1900
        self._sheet_parts: dict[str, str] = {}
        self._custom_formats: dict[int, str] = {}
        self._format_ids: list[int] = []
        self._links = package.links(main)
        parts = {kind: part for kind, part in self._links.values() if part in package}
        self.saved_by_spreadsheet = "calcChain" in parts
        self._read_workbook(main)
        if "styles" in parts:
            self._read_styles(parts["styles"])
        formats = book.BUILT_IN_FORMATS | self._custom_formats
        self._formats = [formats.get(number, book.GENERAL) for number in self._format_ids]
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
        kind, part = self._links.get(link_id, ("", ""))
        if kind == "worksheet":  # not a chart, nor macros
            self.sheets.append(name)
            self._sheet_parts[name] = part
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
        return book.formatted(number, self._formats[style], self._epoch)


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
        letters = self._text.read(start, np.dtype(np.uint8), length)
        return letters.tobytes().decode(errors="surrogatepass")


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
            return book.RICH_VALUE
        if not text:
            return text if kind == "str" else None
        if kind == "n":
            return self._number(_parse_number(text), int(cell.get("s") or 0))
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return text.strip().lower() in _TRUE
        if kind == "e":
            return book.ErrorValue(text)
        return book.from_iso(text) if kind == "d" else _unescaped(text)

    def _read_workbook(self, part: str) -> None:
        wanted = {"sheet", "workbookPr", "calcPr", "fileVersion"}
        for name, element in self._package.elements(part, wanted):
            if name == "sheet":
                link_id = next((id for key, id in element.items() if key.endswith("}id")), "")
                hidden = element.get("state", "visible") != "visible"
                self._add_sheet(_unescaped(element.attrib["name"]), link_id, hidden)
            elif element.get("date1904") in _TRUE:
                self._epoch = book.EPOCH_1904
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
                code = element.get("formatCode", book.GENERAL)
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
        for kind, body in self._package.pieces(self._sheet_parts[sheet], _xlsb_record):
            if kind in _CELLS and row is not None:
                if kind in _SHORT_CELLS:
                    kind, column = kind - _SHORT_BLANK + _CELL_BLANK, column + 1
                else:
                    column, body = _uint(body), body[4:]
                if column >= book.MAX_SHEET_COLUMNS:
                    raise ValueError("no such column")
                if kind != _CELL_BLANK:
                    is_rich = before == _VALUE_META and kind in (_CELL_ERROR, _FMLA_ERROR)
                    row.cells[column] = book.RICH_VALUE if is_rich else self._value(kind, body)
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
            return book.error_of(body[4])
        return _wide_string(body, 5 if kind == _CELL_RSTRING else 4)[0]

    def _read_workbook(self, part: str) -> None:
        for kind, body in self._package.pieces(part, _xlsb_record):
            if kind == _BUNDLE_SH:
                link_id, end = _wide_string(body, 8)
                self._add_sheet(_wide_string(body, end)[0], link_id, hidden=_uint(body) != 0)
            elif kind == _WB_PROP and body[0] & 1:
                self._epoch = book.EPOCH_1904
            elif kind == _CALC_PROP and len(body) > _CALC_FLAGS_AT:
                self.asks_for_calculation = bool(body[_CALC_FLAGS_AT] & 1)

    def _read_styles(self, part: str) -> None:
        of_cells = False
        for kind, body in self._package.pieces(part, _xlsb_record):
            if kind == _FMT:
                self._custom_formats[struct.unpack_from("<H", body)[0]] = _wide_string(body, 2)[0]
            elif kind in (_BEGIN_CELL_XFS, _END_CELL_XFS):
                of_cells = kind == _BEGIN_CELL_XFS
            elif kind == _XF and of_cells:
                self._add_style(struct.unpack_from("<2xH", body)[0])

    def _read_strings(self, part: str) -> Iterator[str]:
        records = self._package.pieces(part, _xlsb_record)
        return (_wide_string(body, 1)[0] for kind, body in records if kind == _SST_ITEM)


def _xlsb_record(file: BinaryIO) -> tuple[int, bytes]:
    """The kind and the body of the next record."""
    kind, size = read_varint(file), read_varint(file)
    if size > MAX_ROW_BYTES or len(body := file.read(size)) < size:
        raise ValueError("a record that is too large, or cut off")
    return kind, body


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


# Kinds of record, as Microsoft's [MS-XLS] names them.
_FORMULA, _EOF, _FILE_PASS, _LABEL_SST = 0x06, 0x0A, 0x2F, 0xFD
_MUL_RK, _MUL_BLANK, _SST, _RECALC_ID, _BOF = 0xBD, 0xBE, 0xFC, 0x1C1, 0x809
_XLS_CELLS = {_FORMULA, _LABEL_SST, _MUL_RK, _MUL_BLANK, 0xD6, 0x201, 0x203, 0x204, 0x205, 0x27E}

_FILE_COPIES, _STRING_BYTES, _ROW_BYTES, _PLACE_BYTES, _CELL_BYTES = 3, 100, 500, 14, 32
"""What xlrd takes. A row has a place for each column up to its last cell."""


class _XlsBook(Book):
    """xlrd holds the whole file and a whole sheet, trusts the stated number of strings, and does
    not say which cells are formulas. So the file's records are gone through first, to find the
    formulas, to count the strings, and to see whether the rest will fit in memory.
    """

    def __init__(self, path: Path, name: str, workspace: Workspace) -> None:
        super().__init__()
        self._xlrd = import_extra("xlrd", "excel", "Reading .xls workbooks")
        self._name, self._workspace = name, workspace
        self._memory = _FILE_COPIES * path.stat().st_size
        # By the offset at which a sheet starts: its memory, and a bit for each formula of each row.
        self._sheet_bytes: Counter[int] = Counter()
        self._formulas: dict[int, Counter[int]] = defaultdict(Counter)
        with self._loading(0):
            stream = self._scanned(bytearray(self._workbook_stream(path.read_bytes())))
        with self._loading(0):
            flags = dict.fromkeys(("formatting_info", "on_demand", "ragged_rows"), True)
            opened = self._xlrd.open_workbook(file_contents=stream, logfile=io.StringIO(), **flags)
        self._book, self.sheets = opened, opened.sheet_names()
        states = zip(self.sheets, opened._sheet_visibility, strict=True)
        self.hidden_sheets = {sheet for sheet, hidden in states if hidden}
        self._epoch = book.EPOCH_1904 if opened.datemode else book.EPOCH_1900
        formats = {key: each.format_str for key, each in opened.format_map.items()}
        formats |= book.BUILT_IN_FORMATS
        self._formats = [formats.get(style.format_key) or book.GENERAL for style in opened.xf_list]

    def records(self, sheet: str) -> Iterator[Record]:
        index = self.sheets.index(sheet)
        start = self._book._sh_abs_posn[index]
        if start not in self._sheet_bytes:
            raise ValueError("no sheet starts there")
        with self._loading(self._sheet_bytes[start]):
            grid = self._book.sheet_by_index(index)
        self._book.unload_sheet(index)
        yield from (range(at, at + 1) for at, about in grid.colinfo_map.items() if about.hidden)
        for top, bottom, left, right in grid.merged_cells:
            yield Merge(top, bottom - 1, left, right - 1)
        empty = (self._xlrd.XL_CELL_EMPTY, self._xlrd.XL_CELL_BLANK)
        for number in range(grid.nrows):
            filled = [at for at, kind in enumerate(grid.row_types(number)) if kind not in empty]
            cells = {column: self._value(grid.cell(number, column)) for column in filled}
            formulas = self._formulas[start][number]
            yield Row(number, cells, [column for column in filled if formulas >> column & 1])

    def _value(self, cell: Any) -> Value:
        if cell.ctype == self._xlrd.XL_CELL_TEXT:
            return cell.value
        if cell.ctype == self._xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == self._xlrd.XL_CELL_ERROR:
            return book.error_of(cell.value)
        return book.formatted(cell.value, self._formats[cell.xf_index], self._epoch)

    def _workbook_stream(self, content: bytes) -> bytes:
        """The records, out of the compound file that holds them in all but the oldest versions."""
        if not content.startswith(self._xlrd.compdoc.SIGNATURE):
            return content
        compound = self._xlrd.compdoc.CompDoc(content, logfile=io.StringIO())
        names = {entry.name.lower() for entry in compound.dirlist}
        if "encryptedpackage" in names:
            raise book.has_password(self._name)
        if not names & {"workbook", "book"}:
            raise InputError(
                f"{self._name} is an Office file, but no workbook. Save its table as .xlsx or CSV."
            )
        return compound.get_named_stream("workbook" if "workbook" in names else "book")

    def _scanned(self, stream: bytearray) -> bytes:
        """Note what the records say. Returns them with the number of strings that cells use."""
        at = depth = sheet = strings = count_at = 0
        widths: Counter[int] = Counter()
        while at + 4 <= len(stream):
            kind, size = struct.unpack_from("<HH", stream, at)
            if kind & 0xF0FF == _BOF & 0xFF and not depth:  # a chart is a section inside a sheet
                sheet, self._sheet_bytes[at], widths = at, 0, Counter()
            depth = max(0, depth + (kind == _BOF) - (kind == _EOF))
            body, at = at + 4, at + 4 + size
            if kind in _XLS_CELLS and depth:
                row, first = struct.unpack_from("<HH", stream, body)
                is_run = kind in (_MUL_RK, _MUL_BLANK)
                width = 1 + struct.unpack_from("<H", stream, at - 2 if is_run else body + 2)[0]
                self._sheet_bytes[sheet] += _CELL_BYTES * max(1, width - first)
                self._sheet_bytes[sheet] += _PLACE_BYTES * max(0, width - widths[row])
                self._sheet_bytes[sheet] += _ROW_BYTES * (row not in widths)
                widths[row] = max(widths[row], width)
                if kind == _FORMULA:
                    self._formulas[sheet][row] |= 1 << (first & 0xFF)
                elif kind == _LABEL_SST:
                    strings = max(strings, 1 + struct.unpack_from("<I", stream, body + 6)[0])
            elif kind == _FILE_PASS and not sheet:
                raise book.has_password(self._name)
            count_at = body + 4 if kind == _SST and not sheet else count_at
            self.saved_by_spreadsheet |= kind == _RECALC_ID
        if count_at:
            struct.pack_into("<I", stream, count_at, strings)
        self._memory += _STRING_BYTES * min(strings, len(stream) // 3)
        return bytes(stream)

    @contextlib.contextmanager
    def _loading(self, more: int) -> Iterator[None]:
        """Refuse what would not fit. xlrd meets damage with any error, even a failed assertion."""
        self._workspace.check()
        what = f"An .xls workbook is read whole, and {self._name}"
        self._workspace.require(self._memory + more, what, "save it as .xlsx or CSV")
        try:
            yield
        except (KyivError, MemoryError):
            raise
        except Exception as error:
            raise ValueError("xlrd cannot read it") from error


_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{space}:1.0}}"
    for space in ("office", "style", "table", "text")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_CONTENT, _MANIFEST, _META = "content.xml", "META-INF/manifest.xml", "meta.xml"
_SPREADSHEETS = re.compile("LibreOffice|OpenOffice|MicrosoftOffice|Collabora|ONLYOFFICE|gnumeric")
_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|Err:\d+")
_SPACING = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}


class OdsBook(Book):
    def __init__(self, package: Package, name: str) -> None:
        super().__init__()
        self._package = package
        if _MANIFEST in package and any(package.elements(_MANIFEST, {"encryption-data"})):
            raise book.has_password(name)
        for _, generator in package.elements(_META, {"generator"}) if _META in package else ():
            self.saved_by_spreadsheet = bool(_SPREADSHEETS.search(generator.text or ""))
        hidden_styles = set()
        for kind, element in self._elements({"style", "table-row"}, {"table", "text"}):
            if element.tag == f"{_OFFICE}text":
                raise InputError(f"{name} is a text document. Paste its table into a spreadsheet.")
            if kind == "table":
                self.sheets.append(element.get(f"{_TABLE}name") or f"Sheet{len(self.sheets) + 1}")
                if element.get(f"{_TABLE}style-name") in hidden_styles:
                    self.hidden_sheets.add(self.sheets[-1])
            elif kind == "style" and any(
                part.get(f"{_TABLE}display") == "false" for part in element
            ):
                hidden_styles.add(element.get(f"{_STYLE}name"))

    def records(self, sheet: str) -> Iterator[Record]:
        wanted = self.sheets.index(sheet)
        table, number, column = -1, 0, 0
        for kind, element in self._elements({"table-column", "table-row"}, {"table"}):
            table += kind == "table"
            if table > wanted:
                return
            if table == wanted and kind == "table-column":
                repeats = _ods_count(element, "number-columns-repeated")
                if element.get(f"{_TABLE}visibility", "visible") != "visible":
                    yield range(column, column + repeats)
                column += repeats
            elif table == wanted and kind == "table-row":
                yield from _ods_rows(element, number)
                number += _ods_count(element, "number-rows-repeated")

    def _elements(self, whole: set[str], opened: set[str]) -> Iterator[tuple[str, Element]]:
        """Drawings and the caches of links hold tables that are no sheets."""
        others = {"shapes", "dde-links", "tracked-changes"}
        for kind, element in self._package.elements(_CONTENT, whole | others, opened):
            if kind not in others:
                yield kind, element


def _ods_rows(element: Element, first: int) -> Iterator[Record]:
    """One element stands for a run of equal rows, as one of its cells does for a run of cells."""
    cells: dict[int, Value] = {}
    formulas: list[int] = []
    merges = []
    start = size = 0
    for cell in element:
        columns = range(start, start + _ods_count(cell, "number-columns-repeated"))
        start = columns.stop
        value, is_formula = _ods_value(cell), f"{_TABLE}formula" in cell.attrib
        if value is None and not is_formula:
            continue
        if columns.stop > book.MAX_SHEET_COLUMNS:
            raise ValueError("no such column")
        if isinstance(value, str) and (size := size + len(value)) > MAX_ROW_BYTES:
            raise book.row_too_large()
        if value is not None:
            cells.update(dict.fromkeys(columns, value))
        if is_formula:
            formulas += columns
        height, width = (
            _ods_count(cell, "number-rows-spanned"),
            _ods_count(cell, "number-columns-spanned"),
        )
        if height > 1 or width > 1:
            merges += [(height, column, column + width - 1) for column in columns]
    if cells or formulas:
        for number in range(first, first + _ods_count(element, "number-rows-repeated")):
            yield Row(number, dict(cells), formulas)
            for height, left, right in merges:
                yield Merge(number, number + height - 1, left, right)


def _ods_value(cell: Element) -> Value | None:
    kind = cell.get(f"{_OFFICE}value-type")
    if "error" in (kind, cell.get(f"{_CALC}value-type")):
        return book.ErrorValue(_ods_shown(cell) or "#N/A")
    if f"{_TABLE}formula" in cell.attrib and _ERROR.fullmatch(_ods_shown(cell)):
        return book.ErrorValue(_ods_shown(cell))
    if kind in ("float", "percentage", "currency") and (number := cell.get(f"{_OFFICE}value")):
        return book.Formatted(float(number), "0.00%") if kind == "percentage" else float(number)
    if kind in ("date", "time") and (moment := cell.get(f"{_OFFICE}{kind}-value")):
        return book.from_iso(moment)
    if kind == "boolean" and (truth := cell.get(f"{_OFFICE}boolean-value")):
        return truth.lower() in ("true", "1")
    text = cell.get(f"{_OFFICE}string-value") or _ods_shown(cell)
    return text if text or kind == "string" else None


def _ods_shown(cell: Element) -> str:
    """The cell's own paragraphs, and not those of a comment on it."""
    return "\n".join(_ods_text(paragraph) for paragraph in cell.findall(f"{_TEXT}p"))


def _ods_text(element: Element) -> str:
    pieces = [element.text or ""]
    size = 0
    for child in element:
        if spacing := _SPACING.get(child.tag):
            pieces.append(spacing * min(int(child.get(f"{_TEXT}c", 1)), MAX_ROW_BYTES))
        elif child.tag.startswith(_TEXT):
            pieces.append(_ods_text(child))
        if (size := size + len(pieces[-1])) >= MAX_ROW_BYTES:
            raise book.row_too_large()
        pieces.append(child.tail or "")
    return "".join(pieces)


def _ods_count(element: Element, attribute: str) -> int:
    return max(1, int(element.get(_TABLE + attribute, 1)))
