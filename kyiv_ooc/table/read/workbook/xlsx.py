"""The rows of one sheet of an Excel workbook, in memory that does not grow with the sheet.

openpyxl interprets the cells, but the loop over the XML is ours: even in read-only mode it would
keep every shared string, and something of every row.
"""

import functools
import os
import re
import struct
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import Element, XMLPullParser

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import apply_stylesheet
from openpyxl.worksheet._reader import WorkSheetParser
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS

from kyiv_ooc.errors import InputError
from kyiv_ooc.system.durable import writing_to
from kyiv_ooc.table.cells import MAX_ROW_BYTES, Workspace
from kyiv_ooc.table.objects import text_of

_SPACE = f"{{{SHEET_MAIN_NS}}}"
_ESCAPE = re.compile(r"_x(00[0-7][0-9A-Fa-f])_")
_SPACES = " \t\N{NO-BREAK SPACE}"
_SPAN = struct.Struct("QQ")
_CACHED_LENGTH = 200


class Workbook:
    def __init__(self, path: Path, workspace: Workspace, stack: ExitStack) -> None:
        self._workspace = workspace
        # Given a path, openpyxl would judge the file by its ending.
        file = stack.enter_context(open(path, "rb"))  # noqa: SIM115
        self._reader = reader = ExcelReader(file, read_only=True, keep_links=False)
        with warnings.catch_warnings(action="ignore"):
            reader.read_manifest()
            reader.read_workbook()
            apply_stylesheet(reader.archive, reader.wb)
            found = [pair for pair in reader.parser.find_sheets() if "chart" not in pair[1].Type]
        self._parts: dict[str, str] = {sheet.name: link.target for sheet, link in found}
        self.sheets = list(self._parts)
        self.visible: list[str] = [sheet.name for sheet, _ in found if sheet.state == "visible"]
        self.fraction = 0.0
        self._strings = _SharedStrings(self._shared_strings(), workspace.folder, stack)

    def rows(self, sheet: str) -> Iterator[tuple[int, list[str]]]:
        """Each stored row's number, and its cells up to the last that holds anything."""
        book = self._reader.wb
        parser = WorkSheetParser(
            None, self._strings, True, book.epoch, book._date_formats, book._timedelta_formats
        )
        for element in self._children(self._parts[sheet], "sheetData"):
            with warnings.catch_warnings(action="ignore"):  # they would quote the cell
                number, cells = parser.parse_row(element)
            parser.row_dimensions.clear()
            row: list[str] = []
            for cell, source in zip(cells, element, strict=True):
                if cell["value"] is None:
                    _check_calculated(source, number)
                elif text := _cell_text(cell["value"]):
                    row += [""] * (cell["column"] - len(row))
                    row[cell["column"] - 1] = text
            yield number, row

    def _shared_strings(self) -> Iterator[str]:
        if part := self._reader.package.find(SHARED_STRINGS):
            for element in self._children(part.PartName[1:], "sst"):
                runs = element.findall(f"{_SPACE}t") + element.findall(f"{_SPACE}r/{_SPACE}t")
                yield "".join(run.text or "" for run in runs)

    def _children(self, part: str, parent_tag: str) -> Iterator[Element]:
        """The children of one element of an XML part, forgotten once they have been seen."""
        parser: Any = XMLPullParser(["start"])
        parent, unfinished = None, 0
        size = self._reader.archive.getinfo(part).file_size
        with self._reader.archive.open(part) as xml:
            while piece := xml.read(1 << 16):
                self._workspace.check()
                self.fraction = xml.tell() / size
                parser.feed(piece)
                for _, element in parser.read_events():
                    if parent is None and element.tag == _SPACE + parent_tag:
                        parent = element
                unfinished += len(piece)
                if parent is not None and len(parent) > 1:
                    yield from parent[:-1]  # the last may still be open
                    del parent[:-1]
                    unfinished = 0
                if unfinished > MAX_ROW_BYTES:
                    raise InputError(
                        f"A row of the workbook is past the limit of {MAX_ROW_BYTES >> 20} MiB. "
                        "Save the sheet as CSV."
                    )
        parser.close()
        if parent is None:
            raise ValueError(f"no {parent_tag} element")
        yield from parent


class _SharedStrings:
    """A list of strings in scratch files."""

    def __init__(self, strings: Iterator[str], folder: Path, stack: ExitStack) -> None:
        with writing_to(folder):
            self._text, self._spans = (_scratch_file(folder, stack) for _ in range(2))
            size = 0
            for string in strings:
                length = self._text.write(string.encode())
                self._spans.write(_SPAN.pack(length, size))
                size += length
            self._text.flush()
            self._spans.flush()
        self._short = functools.lru_cache(1 << 14)(self._read_if_short)

    def __getitem__(self, index: int) -> str:
        return self._short(index) or self._read(index)

    def _read_if_short(self, index: int) -> str:
        string = self._read(index)
        return string if len(string) <= _CACHED_LENGTH else ""

    def _read(self, index: int) -> str:
        span = _SPAN.unpack(os.pread(self._spans.fileno(), _SPAN.size, index * _SPAN.size))
        return os.pread(self._text.fileno(), *span).decode()


def _scratch_file(folder: Path, stack: ExitStack) -> IO[bytes]:
    return stack.enter_context(tempfile.TemporaryFile(dir=folder))


def _cell_text(value: Any) -> str:
    """As the cell would read if the sheet were saved as CSV."""
    if isinstance(value, str):
        return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), value).strip(_SPACES)
    if isinstance(value, float):
        return text_of(float(f"{value:.15g}"))  # Excel keeps digits that it never shows
    return str(value).upper() if isinstance(value, bool) else text_of(value)


def _check_calculated(cell: Element, row: int) -> None:
    if cell.find(f"{_SPACE}f") is not None and cell.get("t") != "str":
        raise InputError(
            f"Row {row:,} of the sheet has a formula that was never calculated, so its value is "
            "unknown. Open the workbook in a spreadsheet program and save it again."
        )
