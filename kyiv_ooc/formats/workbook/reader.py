"""The reader of workbooks. It opens the right parser, chooses the sheet, and finds the table on it:
its columns, its header, and the notes above and below it.
"""

import struct
import zipfile
import zlib
from array import array
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.headers import SAMPLE_ROWS, Layout, count_footer, find_layout
from kyiv_ooc.formats.sources import Reader, Workspace, grouped, unreadable
from kyiv_ooc.formats.workbook import book as books
from kyiv_ooc.formats.workbook.book import Book, Merge, Row, Value, cell_text
from kyiv_ooc.formats.workbook.parsers import OdsBook, open_book
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.system.budget import ARROW_LIBRARY
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.table.cells import BLOCK_CELLS, MAX_ROW_BYTES
from kyiv_ooc.table.columns import listed, unique_names
from kyiv_ooc.table.schema import Block, Column, Schema
from kyiv_ooc.tuning import tuning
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
_CELL_BYTES = 120
_MERGE_BYTES = 32
_MAX_ERROR_KINDS = 64
_PLACEHOLDERS = ("", "0", "00:00:00", "FALSE")
"""What libraries store for a formula, since they write it without calculating it."""
_SPACES = " \t\N{NO-BREAK SPACE}"


class _SheetRow(NamedTuple):
    number: int
    cells: dict[int, Value]
    """By column, with a merged cell's value in all of its range."""
    merges: list[Merge]
    """Those that gave it a value."""


class WorkbookReader(Reader):
    """Its blocks hold the Python objects of `book.Value`, since a column may mix their types."""

    def __init__(
        self, path: Path, name: str, options: ReadOptions, workspace: Workspace, stack: ExitStack
    ) -> None:
        self._name, self._options, self._blank_rows = name, options, 0
        try:
            with ExitStack() as parsing:
                book = open_book(path, name, workspace, parsing)
                self.sheet_name = _choose_sheet(book, name, options.sheet)
                spool = stack.enter_context(Spool[Any](workspace.folder))
                self._sheet = _Sheet(book, self.sheet_name, spool, workspace)
        except _DAMAGE:
            raise unreadable(name, "a workbook") from None
        self._may_be_stale = book.asks_for_calculation
        self._program = "OpenDocument" if isinstance(book, OdsBook) else "Excel"
        self._other_sheets = [sheet for sheet in book.sheets if sheet != self.sheet_name]
        self._span = range(options.skip_rows or 0, books.MAX_SHEET_ROWS)
        """The sheet's rows that are not skipped, as titles or footnotes."""
        self._columns = _table_columns(_first(self._sheet.rows(self._span)))
        """The sheet's column for each of the table's."""
        self._inside = set(self._columns)
        if not self._columns:
            raise InputError(
                f"Sheet {listed([self.sheet_name])} of {name} is empty. Choose one of "
                f"{listed(book.sheets)} with --sheet."
            )
        sample = _first(self._rows_in(self._span))
        texts = [self._texts(row) for row in sample]
        layout = find_layout(texts, options, heights=[_height(row, sample) for row in sample])
        if layout.header and sample[layout.titles].merges:
            layout = self._with_merged_header(layout, sample, texts)
        super().__init__(Schema(list(map(self._column, layout.names, self._columns))))
        above = sample[: layout.titles + layout.header_rows]
        if layout.titles:
            self._span = range(sample[layout.titles].number, self._span.stop)
        self._first_data_row = above[-1].number + 1 if above else self._span.start
        self._layout, self.first_rows, self.notices = layout, texts[len(above) :], layout.notices
        self.buffer_bytes = ARROW_LIBRARY + self._sheet.merge_bytes
        self._skip_footnotes()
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
        columns = [self._columns[position] for position in positions]
        rows = (list(map(row.cells.get, columns)) for row in self._data_rows())
        least_share, done = 8 * len(columns) / BLOCK_CELLS, 0
        for some in grouped(rows, lambda row: max(least_share, _letters(row) / _BLOCK_LETTERS)):
            self.fraction = (done := done + len(some)) / self._sheet.row_count
            yield self._block_of(some, positions)

    def _block_of(self, rows: list[list[Value | None]], positions: Sequence[int]) -> Block:
        columns = [list(column) for column in zip(*rows, strict=True)]
        for position, column in zip(positions, columns, strict=True):
            if books.RICH_VALUE in column:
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
        rows, formulas = self._span, self._sheet.formula_rows
        places = {
            self.names[position]: at
            for position in positions
            if (at := self._columns[position]) in formulas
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

    def _data_rows(self) -> Iterator[_SheetRow]:
        beside, last, merged = [], None, False
        for row in self._sheet.rows(self._span):
            if self._is_beside(row):
                beside.append(row.number)
            elif row.number >= self._first_data_row:
                if not all(_is_blank(row.cells[at]) for at in row.cells.keys() - self._inside):
                    raise InputError(
                        f"{self._name}, row {row.number + 1:,}, has a value outside the table's "
                        f"{counted(len(self._columns), 'column')}. Remove it, or name its column "
                        "in the header."
                    )
                self._blank_rows += 0 if last is None else row.number - last - 1
                last, merged = row.number, merged or bool(row.merges)
                yield row
        if beside:
            self.notices.append(
                f"Skipped {counted(len(beside), 'row')} with nothing in the table's columns, from "
                f"row {beside[0] + 1:,} of the sheet on."
            )
        if merged:
            self.notices.append(
                "The value of a merged cell was read in all of its range. A row with no value of "
                "its own is not counted."
            )

    def _rows_in(self, span: range) -> Iterator[_SheetRow]:
        return (row for row in self._sheet.rows(span) if not self._is_beside(row))

    def _is_beside(self, row: _SheetRow) -> bool:
        return bool(row.cells) and self._inside.isdisjoint(row.cells)

    def _texts(self, row: _SheetRow) -> list[str]:
        """The row as a text file would have it. A title merged across the table is one cell."""
        cells = row.cells
        if _is_one_cell(row):
            first = min(self._inside.intersection(cells))
            cells = {first: cells[first]}
        return [cell_text(cells.get(column))[:_JUDGED_LETTERS].strip() for column in self._columns]

    def _skip_footnotes(self) -> None:
        count, stop = self._options.skip_footer, self._span.stop
        rows = self._rows_in(range(self._first_data_row, stop))
        judged = min(SAMPLE_ROWS, _SAMPLE_CELLS // len(self._columns))
        numbers = deque((row.number for row in rows), max(judged, count or 0))
        if numbers and count is None:
            texts: list[list[str]] = []
            for row in self._rows_in(range(last := numbers[0], stop)):
                texts += [[]] * (row.number > last + 1) + [self._texts(row)]
                last = row.number
            count = count_footer(texts, len(self._columns), self.notices)
        if numbers and count:
            self._span = range(self._span.start, numbers[-min(count, len(numbers))])

    def _with_merged_header(
        self, layout: Layout, sample: list[_SheetRow], texts: list[list[str]]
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


class _Sheet:
    """One sheet, parsed once into a spool.

    Its rows cannot be used as they are parsed, since most formats list merged cells after them.
    """

    def __init__(self, book: Book, name: str, spool: Spool[Any], workspace: Workspace) -> None:
        self.hidden = np.zeros(books.MAX_SHEET_COLUMNS, bool)
        self.errors: dict[int, set[books.ErrorValue]] = defaultdict(set)
        """By column, the kinds of error that its cells hold."""
        self.formula_rows: dict[int, range] = {}
        """By column, from its first formula to its last."""
        self.row_count = self.merge_bytes = self._last_column = 0
        self._merges = array("i")
        self._spool, self._check = spool, workspace.check
        batch: list[tuple[int, dict[int, Value]]] = []
        size, last = 0, -1
        with_results, without_values = set(), set()
        for record in book.records(name):
            if isinstance(record, range):
                self.hidden[record.start : record.stop] = True
            elif isinstance(record, Merge):
                self._merges.extend(record)
                self.merge_bytes += _MERGE_BYTES
                workspace.require(self.merge_bytes, "The list of merged cells", "unmerge them")
            elif record.cells or record.formulas:
                if not last < record.number < books.MAX_SHEET_ROWS:
                    raise ValueError("the rows are out of order")
                last = record.number
                for column in record.formulas:
                    first = self.formula_rows.get(column, [last])[0]
                    self.formula_rows[column] = range(first, last + 1)
                    if column not in record.cells:
                        without_values.add(column)
                    elif cell_text(record.cells[column]) not in _PLACEHOLDERS:
                        with_results.add(column)
                size += self._add_row(record, batch)
                if size > tuning().sheet_batch_bytes:
                    workspace.check()
                    spool.append(batch)
                    batch, size = [], 0
        spool.append(batch)
        is_trusted = (book.saved_by_spreadsheet or with_results) and not book.asks_for_calculation
        doubted = set() if is_trusted else self.formula_rows.keys() - with_results
        self.uncalculated = without_values | doubted
        """The columns whose formulas store no results, or only what stands in for them."""

    def rows(self, span: range) -> Iterator[_SheetRow]:
        """The rows that hold a value of their own. One that only continues merged cells is none."""
        merges = np.array(self._merges, np.int32).reshape(-1, len(Merge._fields))
        waiting = (Merge(*merges[at].tolist()) for at in np.argsort(merges[:, 0], kind="stable"))
        upcoming = next(waiting, None)
        open_merges: list[tuple[Merge, Value]] = []
        for number, cells in chain.from_iterable(self._spool):
            self._check()
            while upcoming is not None and upcoming.first_row <= number:
                if upcoming.first_row == number and upcoming.first_column in cells:
                    open_merges.append((upcoming, cells[upcoming.first_column]))
                upcoming = next(waiting, None)
            open_merges = [pair for pair in open_merges if pair[0].last_row >= number]
            for merge, value in open_merges:
                last = min(merge.last_column, self._last_column)
                for column in range(merge.first_column, last + 1):
                    cells.setdefault(column, value)
            if number in span:
                yield _SheetRow(number, cells, [merge for merge, _ in open_merges])

    def _add_row(self, row: Row, batch: list[tuple[int, dict[int, Value]]]) -> int:
        """Returns the memory that it takes."""
        if not _holds_anything(row):
            return 0
        letters = 0
        for column, value in row.cells.items():
            if type(value) is str:
                letters += len(value)
            elif type(value) is books.ErrorValue:
                self.errors[column].add(value)
                if len(self.errors[column]) > _MAX_ERROR_KINDS:
                    raise ValueError("there are not so many errors")
        if letters > MAX_ROW_BYTES:
            raise books.row_too_large()
        if max(row.cells) >= books.MAX_SHEET_COLUMNS:
            raise ValueError("no such column")
        cells = {column: value for column, value in row.cells.items() if value != ""}
        self._last_column = max([self._last_column, *cells])
        self.row_count += 1
        batch.append((row.number, cells))
        return _CELL_BYTES * (len(cells) + 2) + 2 * letters


def _holds_anything(row: Row) -> bool:
    """A lone empty text in the first column keeps a row of missing cells, as `""` does in CSV."""
    if row.cells == {0: ""}:
        return not row.formulas
    return not all(map(_is_blank, row.cells.values()))


def _is_blank(value: Value) -> bool:
    return isinstance(value, str) and not value.strip(_SPACES)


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
    rows = (row for row in book.records(sheet) if isinstance(row, Row) and _holds_anything(row))
    sizes = [len(row.cells) for row in islice(rows, SAMPLE_ROWS)]
    return min(2, sum(size > 1 for size in sizes)), min(2, len(sizes))


def _first(rows: Iterator[_SheetRow]) -> list[_SheetRow]:
    """The rows by which the layout is judged."""

    def share(row: _SheetRow) -> float:
        return max(len(row.cells) / _SAMPLE_CELLS, _letters(row.cells.values()) / _SAMPLE_LETTERS)

    return next(grouped(islice(rows, SAMPLE_ROWS), share), [])


def _letters(values: Iterable[Value | None]) -> int:
    return sum(len(value) for value in values if type(value) is str)


def _height(top: _SheetRow, sample: list[_SheetRow]) -> int:
    bottom = max((merge.last_row for merge in top.merges), default=top.number)
    return sum(top.number <= row.number <= bottom for row in sample)


def _is_one_cell(row: _SheetRow) -> bool:
    inside = (m.first_column <= at <= m.last_column for m in row.merges for at in row.cells)
    return len(row.merges) == 1 and all(inside)


def _table_columns(sample: list[_SheetRow]) -> list[int]:
    """The columns that rows of several cells use. A lone cell may be a title or a stray note."""
    filled = [
        [column for column, value in row.cells.items() if not _is_blank(value)] for row in sample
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


def _may_be_names(rows: list[_SheetRow]) -> bool:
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
