"""Writing an .xlsx workbook of one sheet, through XlsxWriter."""

import datetime
import functools
import math
import re
import zipfile
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError
from xlsxwriter.worksheet import Worksheet

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.compression import zip_member
from kyiv_ooc.formats.edits import EditedColumn, EditedTable, Part
from kyiv_ooc.formats.workbook import book
from kyiv_ooc.formats.workbook.book import EPOCH_1900, Formatted, Value, cell_text
from kyiv_ooc.table.columns import listed

_MAX_ROWS = 1 << 20
_MAX_LETTERS = 32_767
_MAX_WHOLE_NUMBER = 10**15
_KEPT_FORMS = 1 << 16
_CREATED = datetime.datetime(1980, 1, 1)
_CELLS_MADE_TEXT = "Excel cannot hold some values of {} exactly, so those cells are text."
_ONE_SHEET = (
    "The copy holds only the table's values and number formats: no formulas, titles, comments or "
    "other sheets."
)


class _Worksheet(Worksheet):
    """XlsxWriter keeps 16 of a number's 17 digits, and has errors only as results of formulas."""

    def _xml_number_element(self, number: float, attributes: Any = ()) -> None:
        self._write_value(repr(number).removesuffix(".0").upper(), attributes)

    def _xml_formula_element(self, formula: str, result: str, attributes: Any = ()) -> None:
        self._write_value(result, [*(pair for pair in attributes if pair[0] != "t"), ("t", "e")])

    def _write_value(self, text: str, attributes: Any) -> None:
        self._xml_start_tag("c", attributes)
        self._xml_data_element("v", text)
        self._xml_end_tag("c")


def write_workbook(table: EditedTable, folder: Path, out: BinaryIO) -> None:
    """`folder` is for scratch files, and is removed by the caller."""
    if table.spool.rows >= _MAX_ROWS or len(table.columns) > book.MAX_SHEET_COLUMNS:
        raise InputError(
            f"A sheet holds {_MAX_ROWS - 1:,} rows and {book.MAX_SHEET_COLUMNS:,} columns at most. "
            "Give -o a name that ends in .csv or .parquet."
        )
    if table.source_format == "excel":
        table.note(_ONE_SHEET)
    draft = folder / "draft.xlsx"
    flags = {"constant_memory": True, "tmpdir": folder, "use_zip64": True}
    workbook = xlsxwriter.Workbook(draft, flags)
    workbook.set_properties({"created": _CREATED})
    name = re.sub(r"[][:*?/\\]", "_", table.sheet or "")[:31].strip("'")
    sheet = workbook.add_worksheet(name or None, _Worksheet)
    style = functools.cache(lambda format: workbook.add_format({"num_format": format}))
    try:
        for row, cells in enumerate(_rows(table)):
            filled = [pair for pair in enumerate(cells) if pair[1] not in (None, "")]
            for place, value in filled or [(0, "")]:  # a row without a cell is no row
                if isinstance(value, bool):
                    sheet.write_boolean(row, place, value)
                elif isinstance(value, book.ErrorValue):
                    sheet.write_formula(row, place, "=NA()", None, value.text)
                elif not isinstance(value, str) and (number := _number_of(value)) is not None:
                    shown = style(value.format) if isinstance(value, Formatted) else None
                    sheet.write_number(row, place, number, shown)
                else:
                    sheet.write_string(row, place, _text(value, table.columns[place]))
        workbook.close()
    except FileCreateError as error:
        raise error.args[0] from None
    finally:
        sheet.row_data_fh.close()
    _repack(draft, out)


def _rows(table: EditedTable) -> Iterator[Sequence[Any]]:
    """The names, and then the rows, in which equal values of a key column have their first form.

    The number 1, the text "1" and 1.00 count as one value, and would tell their rows apart.
    """
    yield table.names
    forms = {at: dict[str, Any]() for at, column in enumerate(table.columns) if column.is_key}
    for parts in table.pieces():
        columns = list(map(_cells, table.columns, parts))
        for place, seen in forms.items():
            for row, value in enumerate(columns[place]):
                if len(text := cell_text(value)) < 100 and len(seen) * len(forms) < _KEPT_FORMS:
                    seen.setdefault(text, value)
                columns[place][row] = seen.get(text, value)
        yield from zip(*columns, strict=True)


def _text(value: Value, column: EditedColumn) -> str:
    if not isinstance(value, str):
        column.note(_CELLS_MADE_TEXT)
    elif len(value) > _MAX_LETTERS:
        raise InputError(
            f"Column {listed([column.name])} has a cell of over {_MAX_LETTERS:,} characters, which "
            "Excel cannot hold. Leave it out with --drop, or write another format."
        )
    return cell_text(value)


def _cells(column: EditedColumn, part: Part) -> list[Value | None]:
    """A label or a new text takes the place of a value in its own cell only."""
    if column.source.object_text is cell_text:  # the cells of a workbook
        texts = part.new_texts.to_pylist()
        return [text or value for value, text in zip(part.values, texts, strict=True)]
    texts = column.text(part).to_pylist()
    codes = column.spelling.of(part.values).codes.to_pylist()
    return [
        text if text is None or text != code else _as_cell(value, text)
        for value, text, code in zip(_objects(column, part), texts, codes, strict=True)
    ]


def _objects(column: EditedColumn, part: Part) -> list[Any]:
    """Only the kind of a date or a time matters, since it is taken from its text."""
    kind = column.type
    if isinstance(part.values, list):
        return part.values
    if column.source.time_scale or pa.types.is_temporal(kind):
        return [datetime.time()] * len(part.values)
    if pa.types.is_primitive(kind) or pa.types.is_decimal(kind):
        return part.values.to_pylist()
    return [None] * len(part.values)


def _as_cell(value: Any, text: str) -> Value:
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        moment = book.from_iso(text)
        return moment if cell_text(moment) == text else text
    if isinstance(value, Decimal):
        return float(value) if Decimal(repr(float(value))) == value else text
    return value if isinstance(value, int | float) else text


def _number_of(value: float | Formatted) -> float | None:
    """The number that stands for a value in a cell, if there is one."""
    plain = value.value if isinstance(value, Formatted) else value
    if isinstance(plain, int):
        return plain if abs(plain) < _MAX_WHOLE_NUMBER else None
    if isinstance(plain, float):
        return float(plain) if math.isfinite(plain) else None
    assert isinstance(value, Formatted)
    if isinstance(plain, datetime.timedelta):
        number = plain / book.DAY
    else:
        number = (plain - EPOCH_1900) / book.DAY
        if number < book.FALSE_LEAP_DAY + 1:
            number -= 1
    return number if book.formatted(number, value.format, EPOCH_1900) == value else None


def _repack(draft: Path, out: BinaryIO) -> None:
    """XlsxWriter's archive tells the platform, in its entries and in the ends of its lines."""
    with zipfile.ZipFile(draft) as old, zipfile.ZipFile(out, "w") as new:
        for entry in old.infolist():
            is_large = entry.file_size > zipfile.ZIP64_LIMIT // 2
            member = zip_member(entry.filename)
            with old.open(entry) as part, new.open(member, "w", force_zip64=is_large) as copy:
                while piece := part.read(1 << 18):
                    copy.write(piece.replace(b"\r", b""))
