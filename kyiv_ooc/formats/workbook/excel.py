"""What .xlsx and .xlsb have in common: the same parts, as XML or as binary records."""

import struct
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.workbook.book import Book
from kyiv_ooc.formats.workbook.package import Package
from kyiv_ooc.formats.workbook.values import BUILT_IN_FORMATS, EPOCH_1900, GENERAL, Value, formatted
from kyiv_ooc.system.files import nameless_file, writing_to

_KEPT_STRING_BYTES = 8 << 20
_STRING_OVERHEAD = 80
_MAX_STYLES = 1 << 18
"""Four times what Excel allows."""
_SPAN = struct.Struct("QQ")


class ExcelPackage(Book):
    USUAL_MAIN_PART: str

    def __init__(self, package: Package, scratch: Path, stack: ExitStack) -> None:
        super().__init__()
        self._package = package
        self._epoch = EPOCH_1900
        self._sheet_parts: dict[str, str] = {}
        self._custom_formats: dict[int, str] = {}
        self._format_ids: list[int] = []
        roots = {link.kind: link.part for link in package.links("").values()}
        workbook = roots.get("officeDocument", self.USUAL_MAIN_PART)
        self._links = package.links(workbook)
        parts = {link.kind: link.part for link in self._links.values() if link.part in package}
        self.saved_by_spreadsheet = "calcChain" in parts
        self._read_workbook(workbook)
        if "styles" in parts:
            self._read_styles(parts["styles"])
        formats = BUILT_IN_FORMATS | self._custom_formats
        self._formats = [formats.get(number, GENERAL) for number in self._format_ids]
        strings = self._read_strings(parts["sharedStrings"]) if "sharedStrings" in parts else ()
        self._strings = _SharedStrings(strings, scratch, stack)

    @abstractmethod
    def _read_workbook(self, part: str) -> None:
        """Add the sheets, and note the epoch and what is said of calculation."""

    @abstractmethod
    def _read_styles(self, part: str) -> None:
        """Note the custom number formats, and add the styles of cells."""

    @abstractmethod
    def _read_strings(self, part: str) -> Iterator[str]:
        """The strings that cells refer to by number."""

    def _add_sheet(self, name: str, link_id: str, hidden: bool) -> None:
        link = self._links.get(link_id)
        if link is not None and link.kind == "worksheet":  # not a chart, nor macros
            self.sheets.append(name)
            self._sheet_parts[name] = link.part
            if hidden:
                self.hidden_sheets.add(name)

    def _add_style(self, format_id: int) -> None:
        if len(self._format_ids) == _MAX_STYLES:
            raise InputError(
                f"The workbook has over {_MAX_STYLES:,} cell styles. Save the sheet as CSV."
            )
        self._format_ids.append(format_id)

    def _number(self, number: float, style: int) -> Value:
        if style >= len(self._formats):
            return number
        return formatted(number, self._formats[style], self._epoch)


class _SharedStrings:
    """A list of strings. The first are in memory, where most that recur will be."""

    def __init__(self, strings: Iterable[str], scratch: Path, stack: ExitStack) -> None:
        self._first: list[str] = []
        self._text = stack.enter_context(nameless_file(scratch))
        self._spans = stack.enter_context(nameless_file(scratch))
        size = written = 0
        for string in strings:
            size += _STRING_OVERHEAD + 4 * len(string)
            if size <= _KEPT_STRING_BYTES:
                self._first.append(string)
            else:
                with writing_to(scratch):
                    length = self._text.write(string.encode(errors="surrogatepass"))
                    self._spans.write(_SPAN.pack(written, length))
                written += length
        with writing_to(scratch):
            self._text.flush()
            self._spans.flush()

    def __getitem__(self, index: int) -> str:
        if index < 0:
            raise IndexError(index)
        if index < len(self._first):
            return self._first[index]
        self._spans.seek((index - len(self._first)) * _SPAN.size)
        start, length = _SPAN.unpack(self._spans.read(_SPAN.size))
        self._text.seek(start)
        return self._text.read(length).decode(errors="surrogatepass")
