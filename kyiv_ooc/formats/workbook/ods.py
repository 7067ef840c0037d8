"""The parser of OpenDocument spreadsheets."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.workbook import book
from kyiv_ooc.formats.workbook.book import Book, Merge, Package, Record, Row
from kyiv_ooc.formats.workbook.values import ErrorValue, Formatted, Value, from_iso
from kyiv_ooc.table.cells import MAX_ROW_BYTES

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{space}:1.0}}"
    for space in ("office", "style", "table", "text")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_CONTENT, _MANIFEST, _META = "content.xml", "META-INF/manifest.xml", "meta.xml"
_SPREADSHEETS = re.compile("LibreOffice|OpenOffice|MicrosoftOffice|Collabora|ONLYOFFICE|gnumeric")
_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|Err:\d+")
_SPACING = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}


class OdsBook(Book):
    def __init__(self, package: Package, name: str) -> None:
        super().__init__()
        self._package = package
        if _MANIFEST in package and any(package.elements(_MANIFEST, {"encryption-data"})):
            raise book.has_password(name)
        for _, generator in package.elements(_META, {"generator"}) if _META in package else ():
            self.saved_by_spreadsheet = bool(_SPREADSHEETS.search(generator.text or ""))
        hidden_styles = set()
        for kind, element in self._elements({"style", "table-row"}, {"table", "text"}):
            if element.tag == f"{_OFFICE}text":
                raise InputError(f"{name} is a text document. Paste its table into a spreadsheet.")
            if kind == "table":
                self.sheets.append(element.get(f"{_TABLE}name") or f"Sheet{len(self.sheets) + 1}")
                if element.get(f"{_TABLE}style-name") in hidden_styles:
                    self.hidden_sheets.add(self.sheets[-1])
            elif kind == "style" and any(
                part.get(f"{_TABLE}display") == "false" for part in element
            ):
                hidden_styles.add(element.get(f"{_STYLE}name"))

    def records(self, sheet: str) -> Iterator[Record]:
        wanted = self.sheets.index(sheet)
        table, number, column = -1, 0, 0
        for kind, element in self._elements({"table-column", "table-row"}, {"table"}):
            table += kind == "table"
            if table > wanted:
                return
            if table == wanted and kind == "table-column":
                repeats = _count(element, "number-columns-repeated")
                if element.get(f"{_TABLE}visibility", "visible") != "visible":
                    yield range(column, column + repeats)
                column += repeats
            elif table == wanted and kind == "table-row":
                yield from _rows(element, number)
                number += _count(element, "number-rows-repeated")

    def _elements(self, whole: set[str], opened: set[str]) -> Iterator[tuple[str, Element]]:
        """Drawings and the caches of links hold tables that are no sheets."""
        others = {"shapes", "dde-links", "tracked-changes"}
        for kind, element in self._package.elements(_CONTENT, whole | others, opened):
            if kind not in others:
                yield kind, element


def _rows(element: Element, first: int) -> Iterator[Record]:
    """One element stands for a run of equal rows, as one of its cells does for a run of cells."""
    cells: dict[int, Value] = {}
    formulas: list[int] = []
    merges = []
    start = size = 0
    for cell in element:
        columns = range(start, start + _count(cell, "number-columns-repeated"))
        start = columns.stop
        value, is_formula = _value(cell), f"{_TABLE}formula" in cell.attrib
        if value is None and not is_formula:
            continue
        if columns.stop > book.MAX_SHEET_COLUMNS:
            raise ValueError("no such column")
        if isinstance(value, str) and (size := size + len(value)) > MAX_ROW_BYTES:
            raise book.row_too_large()
        if value is not None:
            cells.update(dict.fromkeys(columns, value))
        if is_formula:
            formulas += columns
        height, width = _count(cell, "number-rows-spanned"), _count(cell, "number-columns-spanned")
        if height > 1 or width > 1:
            merges += [(height, column, column + width - 1) for column in columns]
    if cells or formulas:
        for number in range(first, first + _count(element, "number-rows-repeated")):
            yield Row(number, dict(cells), formulas)
            for height, left, right in merges:
                yield Merge(number, number + height - 1, left, right)


def _value(cell: Element) -> Value | None:
    kind = cell.get(f"{_OFFICE}value-type")
    if "error" in (kind, cell.get(f"{_CALC}value-type")):
        return ErrorValue(_shown(cell) or "#N/A")
    if f"{_TABLE}formula" in cell.attrib and _ERROR.fullmatch(_shown(cell)):
        return ErrorValue(_shown(cell))
    if kind in ("float", "percentage", "currency") and (number := cell.get(f"{_OFFICE}value")):
        return Formatted(float(number), "0.00%") if kind == "percentage" else float(number)
    if kind in ("date", "time") and (moment := cell.get(f"{_OFFICE}{kind}-value")):
        return from_iso(moment)
    if kind == "boolean" and (truth := cell.get(f"{_OFFICE}boolean-value")):
        return truth.lower() in ("true", "1")
    text = cell.get(f"{_OFFICE}string-value") or _shown(cell)
    return text if text or kind == "string" else None


def _shown(cell: Element) -> str:
    """The cell's own paragraphs, and not those of a comment on it."""
    return "\n".join(_text(paragraph) for paragraph in cell.findall(f"{_TEXT}p"))


def _text(element: Element) -> str:
    pieces = [element.text or ""]
    size = 0
    for child in element:
        if spacing := _SPACING.get(child.tag):
            pieces.append(spacing * min(int(child.get(f"{_TEXT}c", 1)), MAX_ROW_BYTES))
        elif child.tag.startswith(_TEXT):
            pieces.append(_text(child))
        if (size := size + len(pieces[-1])) >= MAX_ROW_BYTES:
            raise book.row_too_large()
        pieces.append(child.tail or "")
    return "".join(pieces)


def _count(element: Element, attribute: str) -> int:
    return max(1, int(element.get(_TABLE + attribute, 1)))
