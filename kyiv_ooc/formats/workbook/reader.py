"""The reader of workbooks: opens the right parser, chooses the sheet and gives its table."""

import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.headers import SAMPLE_ROWS
from kyiv_ooc.formats.reader import Reader, Workspace, unreadable
from kyiv_ooc.formats.workbook.book import Book, Row
from kyiv_ooc.formats.workbook.ods import OdsBook
from kyiv_ooc.formats.workbook.package import Package, zipped_format
from kyiv_ooc.formats.workbook.region import Region
from kyiv_ooc.formats.workbook.sheet import Sheet, holds_anything
from kyiv_ooc.formats.workbook.values import Value, cell_text
from kyiv_ooc.formats.workbook.xls import XlsBook
from kyiv_ooc.formats.workbook.xlsb import XlsbBook
from kyiv_ooc.formats.workbook.xlsx import XlsxBook
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.system.budget import ARROW_LIBRARY
from kyiv_ooc.system.files import nameless_file
from kyiv_ooc.table.cells import BLOCK_CELLS
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.schema import Block, Column, Schema
from kyiv_ooc.wording import counted

_BLOCK_LETTERS = 1 << 20
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OSError, SyntaxError),
    *(ArithmeticError, LookupError, RecursionError, ValueError, struct.error),
)
"""A damaged workbook fails in the archive, in the XML or in a parser, each in its own way."""


class WorkbookReader(Reader):
    """Its blocks hold the Python objects of `values.py`, since a column may mix their types."""

    def __init__(
        self, path: Path, name: str, options: ReadOptions, workspace: Workspace, stack: ExitStack
    ) -> None:
        self._name = name
        self._blank_rows = 0
        with _refusing_damage(name), ExitStack() as parsing:
            book = _open_book(path, name, workspace, parsing)
            self.sheet_name = _choose_sheet(book, name, options.sheet)
            spool = stack.enter_context(nameless_file(workspace.folder))
            self._sheet = Sheet(book, self.sheet_name, spool, workspace)
        self._program = "OpenDocument" if isinstance(book, OdsBook) else "Excel"
        self._other_sheets = [sheet for sheet in book.sheets if sheet != self.sheet_name]
        self._region = Region(self._sheet, name, options)
        if not self._region.columns:
            raise InputError(
                f"Sheet {listed([self.sheet_name])} of {name} is empty. Choose one of "
                f"{listed(book.sheets)} with --sheet."
            )
        self._layout = self._region.find_layout()
        super().__init__(Schema(list(map(self._column, self._layout.names, self._region.columns))))
        self.buffer_bytes = ARROW_LIBRARY + self._sheet.merge_bytes
        self.notices += self._layout.notices
        if self._other_sheets and options.sheet is None:
            self.notices.append(
                f"Only sheet {listed([self.sheet_name])} was read, not "
                f"{listed(self._other_sheets)}. Choose another with --sheet."
            )

    def describe(self) -> str:
        parts = [f"{self._program}, sheet {listed([self.sheet_name])}", *self._layout.remarks]
        if self._blank_rows:
            parts.append(f"{counted(self._blank_rows, 'blank row')} skipped")
        return ", ".join(parts)

    def details(self) -> dict[str, Any]:
        return {
            "format": "excel",
            "sheet": self.sheet_name,
            "other_sheets": self._other_sheets,
            "header": self._layout.header,
        }

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        self._check_formulas(positions)
        columns = [self._region.columns[position] for position in positions]
        rows: list[list[Value | None]] = []
        letters, last, merged = 0, None, False
        for done, row in enumerate(self._region.rows(), 1):
            self._blank_rows += 0 if last is None else row.number - last - 1
            last, merged = row.number, merged or bool(row.merges)
            rows.append(list(map(row.cells.get, columns)))
            letters += sum(len(value) for value in rows[-1] if type(value) is str)
            if len(rows) * len(columns) >= BLOCK_CELLS // 8 or letters >= _BLOCK_LETTERS:
                self.fraction = done / self._sheet.row_count
                yield _block_of(rows)
                rows, letters = [], 0
        if rows:
            yield _block_of(rows)
        self.notices += self._region.notices
        if merged:
            self.notices.append(
                "The value of a merged cell was read in all of its range. A row with no value of "
                "its own is not counted."
            )

    def _column(self, name: str, place: int) -> Column:
        return Column(
            name,
            missing_ranges=[(error, error) for error in sorted(self._sheet.errors[place])],
            hidden=bool(self._sheet.hidden[place]),
            object_text=cell_text,
        )

    def _check_formulas(self, positions: Sequence[int]) -> None:
        formulas, rows = self._sheet.formulas, self._region.span
        places = {self.names[position]: self._region.columns[position] for position in positions}
        if unknown := [name for name, at in places.items() if formulas.are_uncalculated(at, rows)]:
            raise InputError(
                f"The formulas in {listed(unknown)} of {self._name} were never calculated, so "
                "their values are unknown. Open the workbook in a spreadsheet program, recalculate "
                "it and save it again."
            )
        if stale := [name for name, at in places.items() if formulas.may_be_stale(at, rows)]:
            self.notices.append(
                f"The workbook asks for its formulas to be calculated again. Those in "
                f"{listed(stale)} were read as the results that it stores."
            )


@contextmanager
def _refusing_damage(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE:
        raise unreadable(name, "a workbook") from None


def _open_book(path: Path, name: str, workspace: Workspace, stack: ExitStack) -> Book:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            return XlsBook(path, name, workspace)
    archive = stack.enter_context(zipfile.ZipFile(path))
    package, format = Package(archive, workspace.check), zipped_format(archive)
    if format == "ods":
        return OdsBook(package, name)
    kind = XlsbBook if format == "xlsb" else XlsxBook
    return kind(package, workspace.folder, stack)


def _choose_sheet(book: Book, name: str, wanted: str | None) -> str:
    sheets = book.sheets
    if not sheets:
        raise InputError(f"{name} has no sheet of cells. Give a workbook that holds a table.")
    if wanted is None:
        sheets = [sheet for sheet in sheets if sheet not in book.hidden_sheets] or sheets
        if len(sheets) == 1:
            return sheets[0]
        return max(sheets, key=lambda sheet: _likeness_to_a_table(book, sheet))
    for sheet in sheets:
        if sheet.casefold() == wanted.casefold():
            return sheet
    if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise InputError(
        f"{name} has no sheet {wanted!r}. Give --sheet one of {listed(sheets)}, or its position "
        "counting from 1."
    )


def _likeness_to_a_table(book: Book, sheet: str) -> tuple[int, int]:
    """Equal for all sheets that hold a table, and less for a cover or an empty sheet."""
    rows = (row for row in book.records(sheet) if isinstance(row, Row) and holds_anything(row))
    sizes = [len(row.cells) for row in islice(rows, SAMPLE_ROWS)]
    return min(2, sum(size > 1 for size in sizes)), min(2, len(sizes))


def _block_of(rows: list[list[Value | None]]) -> Block:
    return Block([list(column) for column in zip(*rows, strict=True)])
