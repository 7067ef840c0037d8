"""The parser of .xls workbooks, through xlrd.

xlrd holds the whole file and a whole sheet, trusts the stated number of strings, and does not say
which cells are formulas. So the file's records are gone through first, to find the formulas, to
count the strings, and to see whether the rest will fit in memory.
"""

import contextlib
import io
import struct
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError, KyivError
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.formats.workbook import values
from kyiv_ooc.formats.workbook.book import Book, Merge, Record, Row, has_password
from kyiv_ooc.system.shell import import_extra

# Kinds of record, as Microsoft's [MS-XLS] names them.
_FORMULA, _EOF, _FILE_PASS, _LABEL_SST = 0x06, 0x0A, 0x2F, 0xFD
_MUL_RK, _MUL_BLANK, _SST, _RECALC_ID, _BOF = 0xBD, 0xBE, 0xFC, 0x1C1, 0x809
_CELLS = {_FORMULA, _LABEL_SST, _MUL_RK, _MUL_BLANK, 0xD6, 0x201, 0x203, 0x204, 0x205, 0x27E}

_FILE_COPIES, _STRING_BYTES, _ROW_BYTES, _PLACE_BYTES, _CELL_BYTES = 3, 100, 500, 14, 32
"""What xlrd takes. A row has a place for each column up to its last cell."""


class XlsBook(Book):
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
            book = self._xlrd.open_workbook(file_contents=stream, logfile=io.StringIO(), **flags)
        self._book, self.sheets = book, book.sheet_names()
        states = zip(self.sheets, book._sheet_visibility, strict=True)
        self.hidden_sheets = {sheet for sheet, hidden in states if hidden}
        self._epoch = values.EPOCH_1904 if book.datemode else values.EPOCH_1900
        formats = {key: each.format_str for key, each in book.format_map.items()}
        formats |= values.BUILT_IN_FORMATS
        self._formats = [formats.get(style.format_key) or values.GENERAL for style in book.xf_list]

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

    def _value(self, cell: Any) -> values.Value:
        if cell.ctype == self._xlrd.XL_CELL_TEXT:
            return cell.value
        if cell.ctype == self._xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == self._xlrd.XL_CELL_ERROR:
            return values.error_of(cell.value)
        return values.formatted(cell.value, self._formats[cell.xf_index], self._epoch)

    def _workbook_stream(self, content: bytes) -> bytes:
        """The records, out of the compound file that holds them in all but the oldest versions."""
        if not content.startswith(self._xlrd.compdoc.SIGNATURE):
            return content
        compound = self._xlrd.compdoc.CompDoc(content, logfile=io.StringIO())
        names = {entry.name.lower() for entry in compound.dirlist}
        if "encryptedpackage" in names:
            raise has_password(self._name)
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
            if kind in _CELLS and depth:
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
                raise has_password(self._name)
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
