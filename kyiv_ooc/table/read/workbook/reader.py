"""The reader of Excel workbooks: chooses the sheet and finds the table on it."""

import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.cells import (
    BLOCK_CELLS,
    Cells,
    Reader,
    Workspace,
    import_extra,
    padded,
    unreadable,
)
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.objects import laid_out
from kyiv_ooc.table.read.header import SAMPLE_ROWS, find_layout
from kyiv_ooc.wording import counted

_BLOCK_CHARACTERS = 1 << 20
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OSError, SyntaxError),
    *(AttributeError, LookupError, TypeError, ValueError, struct.error),
)


class ExcelReader(Reader):
    def __init__(
        self, path: Path, name: str, options: ReadOptions, workspace: Workspace, stack: ExitStack
    ) -> None:
        import_extra("openpyxl", "excel", "Excel")
        from kyiv_ooc.table.read.workbook.xlsx import Workbook

        self._name = name
        self._blank_rows = 0
        with self._reading():
            self._book = Workbook(path, workspace, stack)
            self._sheet = self._choose_sheet(options.sheet)
        rows = self._filled_rows(options.skip_rows or 0)
        sample = _sample_of(rows)
        if not sample:
            raise InputError(
                f"Sheet {listed([self._sheet])} of {name} is empty. Choose one of "
                f"{listed(self._book.sheets)} with --sheet."
            )
        width = max(len(row) for _, row in sample)
        self._margin = min(next(at for at, cell in enumerate(row) if cell) for _, row in sample)
        table = [(row + [""] * (width - len(row)))[self._margin :] for _, row in sample]
        self._layout = find_layout(table, options)
        self._rows = islice(chain(sample, rows), self._layout.titles + self._layout.header, None)
        super().__init__(self._layout.names)
        self.notices += self._layout.notices
        others = [sheet for sheet in self._book.sheets if sheet != self._sheet]
        if others and options.sheet is None:
            self.notices.append(
                f"Only sheet {listed([self._sheet])} was read, not {listed(others)}. Choose "
                "another with --sheet."
            )

    def describe(self) -> str:
        blank = [f"{counted(self._blank_rows, 'blank row')} skipped"] * bool(self._blank_rows)
        return ", ".join([f"Excel, sheet {listed([self._sheet])}", *self._layout.remarks, *blank])

    def details(self) -> dict[str, Any]:
        return {"format": "excel", "sheet": self._sheet, "header": self._layout.header}

    def cells(self, positions: Sequence[int]) -> Iterator[Cells]:
        stop = self._margin + len(self.names)
        block: list[str] = []
        size = 0
        for number, row in self._rows:
            if len(row) > stop or any(row[: self._margin]):
                raise InputError(
                    f"{self._name}, row {number:,}, has a value outside the table's "
                    f"{counted(len(self.names), 'column')}. Remove it, or name its column in the "
                    "header."
                )
            row += [""] * (stop - len(row))
            block += (row[self._margin + position] for position in positions)
            size += sum(map(len, row))
            if len(block) >= BLOCK_CELLS // 8 or size >= _BLOCK_CHARACTERS:
                yield self._cells_of(block, len(positions))
                block, size = [], 0
        if block:
            yield self._cells_of(block, len(positions))

    def _cells_of(self, block: list[str], width: int) -> Cells:
        self.fraction = self._book.fraction
        offsets, text = laid_out(block)
        return Cells(padded(text), offsets[:-1].copy(), offsets[1:], len(block) // width)

    def _choose_sheet(self, wanted: str | None) -> str:
        sheets = self._book.sheets
        if wanted is None:
            sheets = self._book.visible or sheets
            return sheets[0] if len(sheets) == 1 else max(sheets, key=self._likeness_to_a_table)
        for sheet in sheets:
            if sheet.casefold() == wanted.casefold():
                return sheet
        if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
            return sheets[int(wanted) - 1]
        raise InputError(
            f"{self._name} has no sheet {wanted!r}. Give --sheet one of {listed(sheets)}, or its "
            "position counting from 1."
        )

    def _likeness_to_a_table(self, sheet: str) -> tuple[int, int]:
        """Equal for all sheets that hold a table, and less for a cover or an empty sheet."""
        filled = [sum(map(bool, row)) for _, row in islice(self._book.rows(sheet), SAMPLE_ROWS)]
        return min(2, sum(cells > 1 for cells in filled)), min(2, sum(map(bool, filled)))

    def _filled_rows(self, skipped: int) -> Iterator[tuple[int, list[str]]]:
        last = None
        with self._reading():
            for number, row in self._book.rows(self._sheet):
                if row and number > skipped:
                    self._blank_rows += 0 if last is None else number - last - 1
                    last = number
                    yield number, row

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """A damaged workbook fails in the zip, the XML or openpyxl, each in its own way."""
        try:
            yield
        except _DAMAGE:
            raise unreadable(self._name, "an Excel workbook") from None


def _sample_of(rows: Iterator[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    sample, size = [], 0
    for numbered in islice(rows, SAMPLE_ROWS):
        sample.append(numbered)
        size += sum(map(len, numbered[1])) + 8 * len(numbered[1])
        if size > 4 * _BLOCK_CHARACTERS:
            break
    return sample
