"""One sheet, parsed once into a scratch file.

Its rows cannot be used as they are parsed, since most formats tell of merged cells only after them.
"""

import pickle
from array import array
from collections import defaultdict
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from kyiv_ooc.errors import ResourceError
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.formats.workbook.book import (
    MAX_SHEET_COLUMNS,
    MAX_SHEET_ROWS,
    Book,
    HiddenColumns,
    Merge,
    Row,
)
from kyiv_ooc.formats.workbook.formulas import Formulas
from kyiv_ooc.formats.workbook.package import row_too_large
from kyiv_ooc.formats.workbook.values import ErrorValue, Value
from kyiv_ooc.system.files import writing_to
from kyiv_ooc.table.cells import MAX_ROW_BYTES

BATCH_BYTES = 4 << 20
_CELL_BYTES = 120
_MERGE_BYTES = 32
_MAX_ERROR_KINDS = 64
_SPACES = " \t\N{NO-BREAK SPACE}"


class SheetRow(NamedTuple):
    number: int
    cells: dict[int, Value]
    """By column, with a merged cell's value in all of its range."""
    merges: list[Merge]
    """Those that gave it a value."""


class Sheet:
    def __init__(self, book: Book, name: str, spool: BinaryIO, workspace: Workspace) -> None:
        self.formulas = Formulas(book)
        self.hidden = np.zeros(MAX_SHEET_COLUMNS, bool)
        self.errors: dict[int, set[str]] = defaultdict(set)
        """By column, the kinds of error that its cells hold."""
        self.row_count = 0
        self._used: set[int] = set()
        self._merges = array("i")
        self._spool, self._workspace = spool, workspace
        self._batch_count = 0
        batch: list[tuple[int, dict[int, Value]]] = []
        size, last = 0, -1
        for record in book.records(name):
            if isinstance(record, HiddenColumns):
                self.hidden[record.first : record.last + 1] = True
            elif isinstance(record, Merge):
                self._add_merge(record)
            elif record.cells or record.formulas:
                if not last < record.number < MAX_SHEET_ROWS:
                    raise ValueError("the rows are out of order")
                last = record.number
                self.formulas.add(record)
                size += self._add_row(record, batch)
                if size > BATCH_BYTES:
                    self._write(batch)
                    batch, size = [], 0
        self._write(batch)

    @property
    def merge_bytes(self) -> int:
        return _MERGE_BYTES * len(self._merges) // len(Merge._fields)

    def rows(self, span: range) -> Iterator[SheetRow]:
        """The rows that hold a value of their own. One that only continues merged cells is none."""
        waiting = self._merges_by_row()
        upcoming = next(waiting, None)
        open_merges: list[tuple[Merge, Value]] = []
        last_column = max(self._used, default=0)
        for number, cells in self._stored_rows():
            while upcoming is not None and upcoming.first_row <= number:
                if upcoming.first_row == number and upcoming.first_column in cells:
                    open_merges.append((upcoming, cells[upcoming.first_column]))
                upcoming = next(waiting, None)
            open_merges = [pair for pair in open_merges if pair[0].last_row >= number]
            for merge, value in open_merges:
                for column in range(merge.first_column, min(merge.last_column, last_column) + 1):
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
                self.errors[column].add(value.text)
                if len(self.errors[column]) > _MAX_ERROR_KINDS:
                    raise ValueError("there are not so many errors")
        if letters > MAX_ROW_BYTES:
            raise row_too_large()
        if max(row.cells) >= MAX_SHEET_COLUMNS:
            raise ValueError("no such column")
        cells = {column: value for column, value in row.cells.items() if value != ""}
        self._used.update(cells)
        self.row_count += 1
        batch.append((row.number, cells))
        return _CELL_BYTES * (len(cells) + 2) + 2 * letters

    def _add_merge(self, merge: Merge) -> None:
        self._merges.extend(merge)
        if self.merge_bytes > self._workspace.largest_piece:
            raise ResourceError(
                "The sheet has too many merged cells for the memory budget. Raise --mem-budget."
            )

    def _merges_by_row(self) -> Iterator[Merge]:
        merges = np.array(self._merges, np.int32).reshape(-1, len(Merge._fields))
        return (Merge(*merges[at].tolist()) for at in np.argsort(merges[:, 0], kind="stable"))

    def _write(self, batch: list[tuple[int, dict[int, Value]]]) -> None:
        self._workspace.check()
        with writing_to(self._workspace.folder):
            pickle.dump(batch, self._spool, pickle.HIGHEST_PROTOCOL)
            self._spool.flush()
        self._batch_count += 1

    def _stored_rows(self) -> Iterator[tuple[int, dict[int, Value]]]:
        place = 0
        for _ in range(self._batch_count):
            self._workspace.check()
            self._spool.seek(place)
            batch = pickle.load(self._spool)  # the file has no name, so only we can have written it
            place = self._spool.tell()
            yield from batch


def holds_anything(row: Row) -> bool:
    """A lone empty text in the first column keeps a row of missing cells, as `""` does in CSV."""
    if row.cells == {0: ""}:
        return not row.formulas
    return not all(map(is_blank, row.cells.values()))


def is_blank(value: Value) -> bool:
    return isinstance(value, str) and not value.strip(_SPACES)
