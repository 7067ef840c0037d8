"""The parser of .xlsx and .xlsm workbooks, Transitional or Strict."""

import functools
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from kyiv_ooc.formats.workbook.book import HiddenColumns, Merge, Record, Row
from kyiv_ooc.formats.workbook.excel import ExcelPackage
from kyiv_ooc.formats.workbook.package import local_name
from kyiv_ooc.formats.workbook.values import EPOCH_1904, GENERAL, ErrorValue, Value, from_iso

_ESCAPE = re.compile(r"(?:_x[0-9A-Fa-f]{4}_)+")
_DIGITS = "0123456789"
_TRUE = ("1", "true")
_EXACT_DIGITS = 15


class XlsxBook(ExcelPackage):
    USUAL_MAIN_PART = "xl/workbook.xml"

    def records(self, sheet: str) -> Iterator[Record]:
        number = -1
        # The anchor of a control has a "row" inside, so it is taken whole, and passed over.
        wanted = {"row", "col", "mergeCell", "anchor"}
        for name, element in self._package.elements(self._sheet_parts[sheet], wanted):
            if name == "row":
                number = int(float(element.get("r", number + 2))) - 1
                yield self._row(number, element)
            elif name == "mergeCell":
                yield _merge(element.attrib["ref"])
            elif name == "col" and element.get("hidden") in _TRUE:
                yield HiddenColumns(int(element.attrib["min"]) - 1, int(element.attrib["max"]) - 1)

    def _row(self, number: int, element: Element) -> Row:
        row = Row(number, {}, [])
        space = element.tag.removesuffix("row")
        cell_tag, formula_tag = f"{space}c", f"{space}f"
        column = -1
        for cell in element.findall(cell_tag):
            place = cell.get("r")
            column = _column(place.rstrip(_DIGITS)) if place else column + 1
            if (value := self._value(cell, space)) is not None:
                row.cells[column] = value
            if cell.find(formula_tag) is not None:
                row.formulas.append(column)
        return row

    def _value(self, cell: Element, space: str) -> Value | None:
        kind, text = cell.get("t", "n"), cell.findtext(f"{space}v")
        if kind == "inlineStr" and (string := cell.find(f"{space}is")) is not None:
            return _string(string)
        if not text:
            return text if kind == "str" else None
        if kind == "n":
            return self._number(_parse_number(text), int(cell.get("s") or 0))
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return text.strip().lower() in _TRUE
        if kind == "e":
            return ErrorValue(text)
        return from_iso(text) if kind == "d" else _unescaped(text)

    def _read_workbook(self, part: str) -> None:
        wanted = {"sheet", "workbookPr", "calcPr", "fileVersion"}
        for name, element in self._package.elements(part, wanted):
            if name == "sheet":
                link_id = next((id for key, id in element.items() if key.endswith("}id")), "")
                hidden = element.get("state", "visible") != "visible"
                self._add_sheet(_unescaped(element.attrib["name"]), link_id, hidden)
            elif element.get("date1904") in _TRUE:
                self._epoch = EPOCH_1904
            elif element.get("fullCalcOnLoad") in _TRUE:
                self.asks_for_calculation = True
            elif element.get("appName") == "Calc":
                self.saved_by_spreadsheet = True

    def _read_styles(self, part: str) -> None:
        section = ""
        sections = {"numFmts", "cellStyleXfs", "cellXfs", "dxfs"}
        for name, element in self._package.elements(part, {"numFmt", "xf"}, sections):
            if name in sections:
                section = name
            elif section == "numFmts":
                code = element.get("formatCode", GENERAL)
                self._custom_formats[int(element.attrib["numFmtId"])] = code
            elif section == "cellXfs":
                self._add_style(int(element.get("numFmtId", 0)))

    def _read_strings(self, part: str) -> Iterator[str]:
        return (_string(element) for _, element in self._package.elements(part, {"si"}))


def _parse_number(text: str) -> float:
    """A whole number stays exact, even with more digits than a double holds."""
    if len(text) > _EXACT_DIGITS and text.lstrip("-").isdecimal():
        return int(text)
    return float(text)


def _string(element: Element) -> str:
    """Plain text or runs of it, without the phonetic guide."""
    pieces = []
    for child in element:
        name = local_name(child)
        if name == "t":
            pieces.append(child.text or "")
        elif name == "r":
            pieces.append(child.findtext("{*}t", ""))
    return _unescaped("".join(pieces))


def _unescaped(text: str) -> str:
    """XML cannot hold every character, so `_x000D_` stands for a unit of UTF-16."""
    return _ESCAPE.sub(_from_escapes, text) if "_x" in text else text


def _from_escapes(escapes: re.Match[str]) -> str:
    units = bytes.fromhex(escapes[0].replace("_x", "").replace("_", ""))
    return units.decode("utf-16-be", "surrogatepass")


@functools.lru_cache(1 << 14)
def _column(letters: str) -> int:
    letters = letters.strip("$").upper()
    if not re.fullmatch("[A-Z]{1,3}", letters):
        raise ValueError("no column")
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _merge(reference: str) -> Merge:
    corners = reference.split(":")
    rows = [int(corner[len(corner.rstrip(_DIGITS)) :]) - 1 for corner in corners]
    columns = [_column(corner.rstrip(_DIGITS)) for corner in corners]
    return Merge(min(rows), max(rows), min(columns), max(columns))
