"""Telling the results of formulas from what a writer stores in their place.

Libraries write formulas without calculating them, and store 0, an empty text or nothing.
"""

from dataclasses import dataclass

from kyiv_ooc.formats.workbook.book import Book, Row
from kyiv_ooc.formats.workbook.values import Value, cell_text

_PLACEHOLDERS = ("", "0", "00:00:00", "FALSE")


@dataclass
class _ColumnFormulas:
    first_row: int
    last_row: int
    has_result: bool = False
    lacks_value: bool = False


class Formulas:
    """What the formulas of one sheet have stored."""

    def __init__(self, book: Book) -> None:
        self._asks_for_calculation = book.asks_for_calculation
        self._columns: dict[int, _ColumnFormulas] = {}
        self._calculated = book.saved_by_spreadsheet

    def add(self, row: Row) -> None:
        for column in row.formulas:
            seen = self._columns.setdefault(column, _ColumnFormulas(row.number, row.number))
            seen.last_row = row.number
            if column not in row.cells:
                seen.lacks_value = True
            elif not seen.has_result and not _is_placeholder(row.cells[column]):
                seen.has_result = self._calculated = True

    def are_uncalculated(self, column: int, rows: range) -> bool:
        if not self._reach(column, rows):
            return False
        trusted = self._calculated and not self._asks_for_calculation
        seen = self._columns[column]
        return seen.lacks_value or not (trusted or seen.has_result)

    def may_be_stale(self, column: int, rows: range) -> bool:
        return self._asks_for_calculation and self._reach(column, rows)

    def _reach(self, column: int, rows: range) -> bool:
        seen = self._columns.get(column)
        return seen is not None and seen.first_row < rows.stop and seen.last_row >= rows.start


def _is_placeholder(value: Value) -> bool:
    return cell_text(value) in _PLACEHOLDERS
