"""The reader of workbooks. It opens the right parser, chooses the sheet, and finds the table on it:
its columns, its header, and the notes above and below it.
"""

import struct
import zipfile
import zlib
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.headers import SAMPLE_ROWS, Layout, count_footer, find_layout
from kyiv_ooc.formats.reader import Reader, Workspace, unreadable
from kyiv_ooc.formats.workbook.book import MAX_SHEET_ROWS, Book, Package, Row, zipped_format
from kyiv_ooc.formats.workbook.excel import open_excel
from kyiv_ooc.formats.workbook.ods import OdsBook
from kyiv_ooc.formats.workbook.sheet import Sheet, SheetRow, holds_anything, is_blank
from kyiv_ooc.formats.workbook.values import RICH_VALUE, Value, cell_text
from kyiv_ooc.formats.workbook.xls import XlsBook
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.system.budget import ARROW_LIBRARY
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.table.cells import BLOCK_CELLS
from kyiv_ooc.table.columns import listed, unique_names
from kyiv_ooc.table.schema import Block, Column, Schema
from kyiv_ooc.wording import counted

_BLOCK_LETTERS = 1 << 20
_SAMPLE_CELLS = 1 << 17
_SAMPLE_LETTERS = 4 << 20
_JUDGED_LETTERS = 1 << 10
_WIDEST_GAP = 8
"""More empty columns than this in a row are no part of the table."""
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
        try:
            with ExitStack() as parsing:
                book = _open_book(path, name, workspace, parsing)
                self.sheet_name = _choose_sheet(book, name, options.sheet)
                spool = stack.enter_context(Spool[Any](workspace.folder))
                self._sheet = Sheet(book, self.sheet_name, spool, workspace)
        except _DAMAGE:
            raise unreadable(name, "a workbook") from None
        self._may_be_stale = book.asks_for_calculation
        self._program = "OpenDocument" if isinstance(book, OdsBook) else "Excel"
        self._other_sheets = [sheet for sheet in book.sheets if sheet != self.sheet_name]
        self._region = _Region(self._sheet, name, options)
        if not self._region.columns:
            raise InputError(
                f"Sheet {listed([self.sheet_name])} of {name} is empty. Choose one of "
                f"{listed(book.sheets)} with --sheet."
            )
        self._layout = self._region.find_layout()
        super().__init__(Schema(list(map(self._column, self._layout.names, self._region.columns))))
        self.buffer_bytes = ARROW_LIBRARY + self._sheet.merge_bytes
        self.notices += self._layout.notices
        self.first_rows = self._region.first_rows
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
                yield self._block_of(rows, positions)
                rows, letters = [], 0
        if rows:
            yield self._block_of(rows, positions)
        self.notices += self._region.notices
        if merged:
            self.notices.append(
                "The value of a merged cell was read in all of its range. A row with no value of "
                "its own is not counted."
            )

    def _block_of(self, rows: list[list[Value | None]], positions: Sequence[int]) -> Block:
        columns = [list(column) for column in zip(*rows, strict=True)]
        for position, column in zip(positions, columns, strict=True):
            if RICH_VALUE in column:
                raise InputError(
                    f"Column {listed([self.names[position]])} of {self._name} has rich cells: "
                    "pictures, or linked data types such as countries, whose values cannot be "
                    "read. Convert them to text in Excel, or leave the column out with --exclude "
                    "(--drop in `protect`)."
                )
        return Block(columns)

    def _column(self, name: str, place: int) -> Column:
        return Column(
            name,
            missing_ranges=[(error, error) for (error,) in sorted(self._sheet.errors[place])],
            hidden=bool(self._sheet.hidden[place]),
            object_text=cell_text,
        )

    def _check_formulas(self, positions: Sequence[int]) -> None:
        rows, formulas = self._region.span, self._sheet.formula_rows
        places = {
            self.names[position]: at
            for position in positions
            if (at := self._region.columns[position]) in formulas
            and formulas[at].start < rows.stop
            and formulas[at].stop > rows.start
        }
        if unknown := [name for name, at in places.items() if at in self._sheet.uncalculated]:
            raise InputError(
                f"The formulas in {listed(unknown)} of {self._name} were never calculated, so "
                "their values are unknown. Open the workbook in a spreadsheet program, recalculate "
                "it and save it again."
            )
        if places and self._may_be_stale:
            self.notices.append(
                f"The workbook asks for its formulas to be calculated again. Those in "
                f"{listed(list(places))} were read as the results that it stores."
            )


def _open_book(path: Path, name: str, workspace: Workspace, stack: ExitStack) -> Book:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            return XlsBook(path, name, workspace)
    archive = stack.enter_context(zipfile.ZipFile(path))
    package = Package(archive, workspace.check)
    is_ods = zipped_format(archive) == "ods"
    return OdsBook(package, name) if is_ods else open_excel(package, workspace.folder, stack)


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


class _Region:
    """The table on a sheet. `name` is the sheet's, for messages."""

    def __init__(self, sheet: Sheet, name: str, options: ReadOptions) -> None:
        self._sheet, self._name, self._options = sheet, name, options
        self.notices: list[str] = []
        self.span = range(options.skip_rows or 0, MAX_SHEET_ROWS)
        """The sheet's rows that are not skipped, as titles or footnotes."""
        self.columns = _table_columns(_first(self._sheet.rows(self.span)))
        """The sheet's column for each of the table's."""
        self._inside = set(self.columns)

    def find_layout(self) -> Layout:
        """Call it once, if there are columns, and before `rows`."""
        sample = _first(row for row in self._sheet.rows(self.span) if not self._is_beside(row))
        texts = [self._texts(row) for row in sample]
        layout = find_layout(texts, self._options, heights=[_height(row, sample) for row in sample])
        if layout.header and sample[layout.titles].merges:
            layout = self._with_merged_header(layout, sample, texts)
        if layout.titles:
            self.span = range(sample[layout.titles].number, self.span.stop)
        above = sample[: layout.titles + layout.header_rows]
        self._first_data_row = above[-1].number + 1 if above else self.span.start
        self.first_rows = texts[len(above) :]
        self._skip_footnotes()
        return layout

    def rows(self) -> Iterator[SheetRow]:
        """The rows of data."""
        beside = []
        for row in self._sheet.rows(self.span):
            if self._is_beside(row):
                beside.append(row.number)
            elif row.number >= self._first_data_row:
                self._check_inside(row)
                yield row
        if beside:
            self.notices.append(
                f"Skipped {counted(len(beside), 'row')} with nothing in the table's columns, from "
                f"row {beside[0] + 1:,} of the sheet on."
            )

    def _is_beside(self, row: SheetRow) -> bool:
        return bool(row.cells) and self._inside.isdisjoint(row.cells)

    def _check_inside(self, row: SheetRow) -> None:
        outside = row.cells.keys() - self._inside
        if not all(is_blank(row.cells[column]) for column in outside):
            raise InputError(
                f"{self._name}, row {row.number + 1:,}, has a value outside the table's "
                f"{counted(len(self.columns), 'column')}. Remove it, or name its column in the "
                "header."
            )

    def _texts(self, row: SheetRow) -> list[str]:
        """The row as a text file would have it. A title merged across the table is one cell."""
        cells = row.cells
        if _is_one_cell(row):
            first = min(self._inside.intersection(cells))
            cells = {first: cells[first]}
        return [cell_text(cells.get(column))[:_JUDGED_LETTERS].strip() for column in self.columns]

    def _skip_footnotes(self) -> None:
        data = range(self._first_data_row, self.span.stop)
        rows = (row for row in self._sheet.rows(data) if not self._is_beside(row))
        judged = min(SAMPLE_ROWS, _SAMPLE_CELLS // len(self.columns))
        numbers = deque((row.number for row in rows), max(judged, self._options.skip_footer or 0))
        if not numbers:
            return
        texts: list[list[str]] = []
        last = numbers[-min(judged, len(numbers))]
        for row in self._sheet.rows(range(last, data.stop)):
            if not self._is_beside(row):
                texts += [[]] * (row.number > last + 1) + [self._texts(row)]
                last = row.number
        if (count := self._options.skip_footer) is None:
            count = count_footer(texts, len(self.columns), self.notices)
        if count:
            self.span = range(self.span.start, numbers[-min(count, len(numbers))])

    def _with_merged_header(
        self, layout: Layout, sample: list[SheetRow], texts: list[list[str]]
    ) -> Layout:
        """Merged cells in a header often group the real names, which are in the rows below."""
        top, *below = sample[layout.titles :]
        if self._options.header_rows is None and layout.header_rows == 1 and _may_be_names(below):
            raise InputError(
                f"{self._name} has merged cells in its header, so row {top.number + 2:,} may be "
                "more of the header, or data. Say which with --header-rows 2 or --header-rows 1."
            )
        heading = texts[layout.titles : layout.titles + layout.header_rows]
        if len(heading) == 1:
            return layout
        before = unique_names(heading[0])[1]
        names, renamed = unique_names(_stacked_names(heading))
        notices = [notice for notice in layout.notices if notice not in before]
        return layout._replace(names=names, notices=notices + renamed)


def _first(rows: Iterator[SheetRow]) -> list[SheetRow]:
    sample, cells, letters = [], 0, 0
    for row in islice(rows, SAMPLE_ROWS):
        sample.append(row)
        cells += len(row.cells)
        letters += sum(len(value) for value in row.cells.values() if isinstance(value, str))
        if cells > _SAMPLE_CELLS or letters > _SAMPLE_LETTERS:
            break
    return sample


def _height(top: SheetRow, sample: list[SheetRow]) -> int:
    bottom = max((merge.last_row for merge in top.merges), default=top.number)
    return sum(top.number <= row.number <= bottom for row in sample)


def _is_one_cell(row: SheetRow) -> bool:
    if len(row.merges) != 1:
        return False
    merge = row.merges[0]
    return all(merge.first_column <= column <= merge.last_column for column in row.cells)


def _table_columns(sample: list[SheetRow]) -> list[int]:
    """The columns that rows of several cells use. A lone cell may be a title or a stray note."""
    filled = [
        [column for column, value in row.cells.items() if not is_blank(value)] for row in sample
    ]
    several = [
        columns
        for row, columns in zip(sample, filled, strict=True)
        if len(columns) > 1 and not _is_one_cell(row)
    ]
    uses = Counter(column for columns in filled for column in columns)
    used = {column for columns in several for column in columns}
    # A column may be used by lone cells alone: most rows, or those that adjoin the table.
    used |= {column for column, _ in uses.most_common(1)}
    used |= {column for column in uses if column > min(used) and column - 1 in used}
    for left, right in pairwise(sorted(used)):
        if right - left - 1 <= _WIDEST_GAP:
            used.update(range(left, right))
    return sorted(used)


def _may_be_names(rows: list[SheetRow]) -> bool:
    """Whether the first of these rows is all text, none of which comes again in its column."""
    return bool(rows) and all(
        isinstance(value, str) and all(row.cells.get(column) != value for row in rows[1:])
        for column, value in rows[0].cells.items()
    )


def _stacked_names(heading: list[list[str]]) -> list[str]:
    """A name that several columns share gives way to the one below it, or else is joined to it."""
    stacks = [
        list(dict.fromkeys(filter(None, cells))) or [""] for cells in zip(*heading, strict=True)
    ]
    uses = Counter(name for stack in stacks for name in stack)
    return [next((name for name in stack if uses[name] == 1), " ".join(stack)) for stack in stacks]
