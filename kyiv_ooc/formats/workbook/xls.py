"""The parser of .xls workbooks, through xlrd.

xlrd holds the whole file and a whole sheet, and does not say which cells are formulas. So the
file's records are gone through first, to find the formulas and to see whether the rest will fit.
"""

import contextlib
import io
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError, KyivError, ResourceError
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.formats.workbook.book import Book, HiddenColumns, Merge, Record, Row
from kyiv_ooc.formats.workbook.values import (
    BUILT_IN_FORMATS,
    EPOCH_1900,
    EPOCH_1904,
    ERROR_CODES,
    GENERAL,
    ErrorValue,
    Value,
    formatted,
)
from kyiv_ooc.system.memory import format_size
from kyiv_ooc.system.shell import import_extra

# Kinds of record, as Microsoft's [MS-XLS] names them.
_FORMULA, _EOF, _FILE_PASS = 0x06, 0x0A, 0x2F
_MUL_RK, _MUL_BLANK, _SST, _RECALC_ID, _BOF = 0xBD, 0xBE, 0xFC, 0x1C1, 0x809
_SINGLE_CELLS = {_FORMULA, 0xD6, 0xFD, 0x201, 0x203, 0x204, 0x205, 0x27E}

# What xlrd takes, in bytes.
_FILE_COPIES = 3
_STRING_BYTES = 100
_ROW_BYTES = 500
_PLACE_BYTES = 14
"""For each place in a row up to its last cell, filled or not."""
_CELL_BYTES = 32


@dataclass
class _Outline:
    """What the records of one sheet say, before xlrd reads them."""

    widths: dict[int, int] = field(default_factory=lambda: defaultdict(int))
    formulas: dict[int, int] = field(default_factory=lambda: defaultdict(int))
    """By row, a bit for each column."""
    cells: int = 0

    @property
    def memory(self) -> int:
        rows = max(self.widths, default=0)
        places = sum(self.widths.values())
        return _ROW_BYTES * rows + _PLACE_BYTES * places + _CELL_BYTES * self.cells


class XlsBook(Book):
    def __init__(self, path: Path, name: str, workspace: Workspace) -> None:
        super().__init__()
        self._xlrd = import_extra("xlrd", "excel", "Reading .xls workbooks")
        self._name, self._workspace = name, workspace
        self._fixed_bytes = _FILE_COPIES * path.stat().st_size
        self._make_sure_of(self._fixed_bytes)
        with _as_value_errors():
            self._stream = self._workbook_stream(path.read_bytes())
        self._scan_globals()
        self._make_sure_of(self._fixed_bytes)
        with _as_value_errors():
            self._book = self._xlrd.open_workbook(
                file_contents=self._stream,
                logfile=io.StringIO(),
                formatting_info=True,
                on_demand=True,
                ragged_rows=True,
            )
        self.sheets = self._book.sheet_names()
        states = zip(self.sheets, self._book._sheet_visibility, strict=True)
        self.hidden_sheets = {sheet for sheet, hidden in states if hidden}
        self._epoch = EPOCH_1904 if self._book.datemode else EPOCH_1900
        self._formats = [self._format(style.format_key) for style in self._book.xf_list]

    def records(self, sheet: str) -> Iterator[Record]:
        index = self.sheets.index(sheet)
        outline = self._outline(self._book._sh_abs_posn[index])
        self._make_sure_of(self._fixed_bytes + outline.memory)
        with _as_value_errors():
            grid = self._book.sheet_by_index(index)
        self._book.unload_sheet(index)
        for column, about in grid.colinfo_map.items():
            if about.hidden:
                yield HiddenColumns(column, column)
        for top, bottom, left, right in grid.merged_cells:
            yield Merge(top, bottom - 1, left, right - 1)
        empty = (self._xlrd.XL_CELL_EMPTY, self._xlrd.XL_CELL_BLANK)
        for number in range(grid.nrows):
            filled = [at for at, kind in enumerate(grid.row_types(number)) if kind not in empty]
            cells = {column: self._value(grid.cell(number, column)) for column in filled}
            formulas = outline.formulas.get(number, 0)
            yield Row(number, cells, [column for column in filled if formulas >> column & 1])

    def _value(self, cell: Any) -> Value:
        if cell.ctype == self._xlrd.XL_CELL_TEXT:
            return cell.value
        if cell.ctype == self._xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == self._xlrd.XL_CELL_ERROR:
            return ErrorValue(ERROR_CODES.get(cell.value, f"#ERROR{cell.value}"))
        return formatted(cell.value, self._formats[cell.xf_index], self._epoch)

    def _format(self, key: int) -> str:
        if key in BUILT_IN_FORMATS:
            return BUILT_IN_FORMATS[key]
        known = self._book.format_map.get(key)
        return (known and known.format_str) or GENERAL

    def _workbook_stream(self, content: bytes) -> bytes:
        """The records, out of the compound file that holds them in all but the oldest versions."""
        if not content.startswith(self._xlrd.compdoc.SIGNATURE):
            return content
        compound = self._xlrd.compdoc.CompDoc(content, logfile=io.StringIO())
        names = {entry.name.lower() for entry in compound.dirlist}
        if "encryptedpackage" in names:
            raise self._locked()
        for name in ("workbook", "book"):
            if name in names:
                return compound.get_named_stream(name)
        raise InputError(
            f"{self._name} is an Office file, but no workbook. Save its table as .xlsx or CSV."
        )

    def _scan_globals(self) -> None:
        for kind, body in self._records_from(0):
            if kind == _FILE_PASS:
                raise self._locked()
            if kind == _SST:
                strings = min(struct.unpack_from("<4xI", body)[0], len(self._stream) // 3)
                self._fixed_bytes += _STRING_BYTES * strings
            elif kind == _RECALC_ID:
                self.saved_by_spreadsheet = True

    def _outline(self, start: int) -> _Outline:
        outline = _Outline()
        for kind, body in self._records_from(start):
            if kind in _SINGLE_CELLS or kind in (_MUL_RK, _MUL_BLANK):
                row, first = struct.unpack_from("<HH", body)
                last = first if kind in _SINGLE_CELLS else int.from_bytes(body[-2:], "little")
                outline.widths[row] = max(outline.widths[row], last + 1)
                outline.cells += max(1, last - first + 1)
                if kind == _FORMULA:
                    outline.formulas[row] |= 1 << (first & 0xFF)
        return outline

    def _records_from(self, start: int) -> Iterator[tuple[int, bytes]]:
        """The kind and body of each record, up to the end of the section that starts here."""
        depth = 0
        while start < len(self._stream):
            kind, size = struct.unpack_from("<HH", self._stream, start)
            start += 4 + size
            depth += (kind == _BOF) - (kind == _EOF)  # a chart is a section inside a sheet
            if kind == _EOF and depth <= 0:
                return
            yield kind, self._stream[start - size : start]

    def _make_sure_of(self, needed: int) -> None:
        self._workspace.check()
        if needed > self._workspace.largest_piece:
            raise ResourceError(
                f"An .xls workbook is read whole, and {self._name} needs {format_size(needed)} for "
                "that. Raise --mem-budget, or save it as .xlsx or CSV."
            )

    def _locked(self) -> InputError:
        return InputError(f"{self._name} has a password. Save it again without one.")


@contextlib.contextmanager
def _as_value_errors() -> Iterator[None]:
    """xlrd meets damage with errors of any kind, even failed assertions."""
    try:
        yield
    except (KyivError, MemoryError):
        raise
    except Exception as error:
        raise ValueError("xlrd cannot read it") from error
