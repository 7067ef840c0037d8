"""One sheet, parsed once into a spool.

Its rows cannot be used as they are parsed, since most formats tell of merged cells only after them.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.formats.workbook.book import (
    MAX_SHEET_COLUMNS,
    MAX_SHEET_ROWS,
    Book,
    HiddenColumns,
    Merge,
    Row,
    row_too_large,
)
from kyiv_ooc.formats.workbook.values import ErrorValue, Value, cell_text
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.table.cells import MAX_ROW_BYTES
from kyiv_ooc.tuning import tuning

_CELL_BYTES = 120
_MERGE_BYTES = 32
_MAX_ERROR_KINDS = 64
_PLACEHOLDERS = ("", "0", "00:00:00", "FALSE")
"""What libraries store for a formula, since they write it without calculating it."""
_SPACES = " \t\N{NO-BREAK SPACE}"


class SheetRow(NamedTuple):
    number: int
    cells: dict[int, Value]
    """By column, with a merged cell's value in all of its range."""
    merges: list[Merge]
    """Those that gave it a value."""


class Sheet:
    def __init__(self, book: Book, name: str, spool: Spool[Any], workspace: Workspace) -> None:
        self.hidden = np.zeros(MAX_SHEET_COLUMNS, bool)
        self.errors: dict[int, set[ErrorValue]] = defaultdict(set)
        """By column, the kinds of error that its cells hold."""
        self.formula_rows: dict[int, range] = {}
        """By column, from its first formula to its last."""
        self.row_count = self._last_column = 0
        self._merges = array("i")
        self._spool, self._workspace = spool, workspace
        batch: list[tuple[int, dict[int, Value]]] = []
        size, last = 0, -1
        with_results, without_values = set(), set()
        for record in book.records(name):
            if isinstance(record, HiddenColumns):
                self.hidden[record.first : record.last + 1] = True
            elif isinstance(record, Merge):
                self._merges.extend(record)
                workspace.require(self.merge_bytes, "The list of merged cells", "unmerge them")
            elif record.cells or record.formulas:
                if not last < record.number < MAX_SHEET_ROWS:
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

    @property
    def merge_bytes(self) -> int:
        return _MERGE_BYTES * len(self._merges) // len(Merge._fields)

    def rows(self, span: range) -> Iterator[SheetRow]:
        """The rows that hold a value of their own. One that only continues merged cells is none."""
        waiting = self._merges_by_row()
        upcoming = next(waiting, None)
        open_merges: list[tuple[Merge, Value]] = []
        for number, cells in self._stored_rows():
            while upcoming is not None and upcoming.first_row <= number:
                if upcoming.first_row == number and upcoming.first_column in cells:
                    open_merges.append((upcoming, cells[upcoming.first_column]))
                upcoming = next(waiting, None)
            open_merges = [pair for pair in open_merges if pair[0].last_row >= number]
            for merge, value in open_merges:
                for column in range(
                    merge.first_column, min(merge.last_column, self._last_column) + 1
                ):
                    cells.setdefault(column, value)
            if number in span:
                yield SheetRow(number, cells, [merge for merge, _ in open_merges])

    def _add_row(self, row: Row, batch: list[tuple[int, dict[int, Value]]]) -> int:
        """Returns the memory that it takes."""
        if not holds_anything(row):
            return 0
        letters = 0
        for column, value in row.cells.items():
            if type(value) is str:
                letters += len(value)
            elif type(value) is ErrorValue:
                self.errors[column].add(value)
                if len(self.errors[column]) > _MAX_ERROR_KINDS:
                    raise ValueError("there are not so many errors")
        if letters > MAX_ROW_BYTES:
            raise row_too_large()
        if max(row.cells) >= MAX_SHEET_COLUMNS:
            raise ValueError("no such column")
        cells = {column: value for column, value in row.cells.items() if value != ""}
        self._last_column = max([self._last_column, *cells])
        self.row_count += 1
        batch.append((row.number, cells))
        return _CELL_BYTES * (len(cells) + 2) + 2 * letters

    def _merges_by_row(self) -> Iterator[Merge]:
        merges = np.array(self._merges, np.int32).reshape(-1, len(Merge._fields))
        return (Merge(*merges[at].tolist()) for at in np.argsort(merges[:, 0], kind="stable"))

    def _stored_rows(self) -> Iterator[tuple[int, dict[int, Value]]]:
        for batch in self._spool:
            self._workspace.check()
            yield from batch


def holds_anything(row: Row) -> bool:
    """A lone empty text in the first column keeps a row of missing cells, as `""` does in CSV."""
    if row.cells == {0: ""}:
        return not row.formulas
    return not all(map(is_blank, row.cells.values()))


def is_blank(value: Value) -> bool:
    return isinstance(value, str) and not value.strip(_SPACES)
