"""Writes the same sheets in each workbook format, by its usual library where it has one."""

import datetime
import struct
import zipfile
from dataclasses import dataclass, field
from typing import Any, NamedTuple

FORMATS = ["xlsx", "xlsb", "xls", "ods"]
ERRORS = {"#DIV/0!": 0x07, "#N/A": 0x2A}
EPOCH = datetime.datetime(1899, 12, 30)
DAY = datetime.timedelta(days=1)


class Error(NamedTuple):
    text: str


class Formula(NamedTuple):
    """Without a result, it is written as a library that does not calculate writes it."""

    result: Any = None


class Shown(NamedTuple):
    number: float
    format: str


@dataclass
class Sheet:
    rows: list[list[Any]]
    name: str = "Data"
    merges: list[tuple[int, int, int, int]] = field(default_factory=list)
    """The first and last row, and the first and last column."""
    hidden_columns: list[int] = field(default_factory=list)
    hidden: bool = False

    def cells(self):
        for number, row in enumerate(self.rows):
            for column, value in enumerate(row):
                if value is not None:
                    yield number, column, _as_serial(value)


def write_book(path, *sheets):
    """A sheet may be given as its rows."""
    sheets = [sheet if isinstance(sheet, Sheet) else Sheet(sheet) for sheet in sheets]
    {".xlsx": _xlsx, ".xlsb": _xlsb, ".xls": _xls, ".ods": _ods}[path.suffix](path, sheets)
    return path


def rezipped(path, rename=str, change=lambda name, content: content):
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in parts.items():
            member = zipfile.ZipInfo()
            member.filename = rename(name)
            new.writestr(member, change(name, content))
    return path


def _as_serial(value):
    if isinstance(value, datetime.datetime):
        return Shown((value - EPOCH) / DAY, "dd/mm/yyyy")
    if isinstance(value, datetime.timedelta):
        return Shown(value / DAY, "h:mm")
    return value


def _xlsx(path, sheets):
    import xlsxwriter

    with xlsxwriter.Workbook(path) as book:
        for sheet in sheets:
            page = book.add_worksheet(sheet.name)
            if sheet.hidden:
                page.hide()
            else:
                page.activate()
            for top, bottom, left, right in sheet.merges:
                page.merge_range(top, left, bottom, right, None)
            for column in sheet.hidden_columns:
                page.set_column(column, column, None, None, {"hidden": True})
            for row, column, value in sheet.cells():
                if isinstance(value, Shown):
                    page.write(row, column, value.number, book.add_format({"num_format": value[1]}))
                elif isinstance(value, Formula | Error):
                    page.write_formula(row, column, "=1+1", None, value[0] or 0)
                elif isinstance(value, str):
                    page.write_string(row, column, value)
                else:
                    page.write(row, column, value)


def _xls(path, sheets):
    import xlwt

    book, styles, results = xlwt.Workbook(), {}, []
    for sheet in sheets:
        page = book.add_sheet(sheet.name, cell_overwrite_ok=True)
        page.visibility = int(sheet.hidden)
        for merge in sheet.merges:
            page.merge(*merge)
        for column in sheet.hidden_columns:
            page.col(column).hidden = True
        for row, column, value in sheet.cells():
            if isinstance(value, Shown):
                style = styles.setdefault(value.format, xlwt.easyxf(num_format_str=value.format))
                page.write(row, column, value.number, style)
            elif isinstance(value, Error):
                page.row(row).set_cell_error(column, ERRORS[value.text])
            elif isinstance(value, Formula):
                page.write(row, column, xlwt.Formula("1+1"))
                results.append(value.result)
            else:
                page.write(row, column, value)
    book.save(path)
    no_result = struct.pack("<Q", 0xFFFF000000000003)
    first, *others = path.read_bytes().split(no_result) if results else [path.read_bytes()]
    stored = [no_result if result is None else struct.pack("<d", result) for result in results]
    path.write_bytes(first + b"".join(map(bytes.__add__, stored, others)))


def _ods(path, sheets):
    from odf import opendocument, style, table

    book = opendocument.OpenDocumentSpreadsheet()
    hidden = style.Style(name="hidden", family="table")
    hidden.addElement(style.TableProperties(display="false"))
    book.automaticstyles.addElement(hidden)
    for sheet in sheets:
        page = table.Table(name=sheet.name, **({"stylename": hidden} if sheet.hidden else {}))
        for column in range(max(sheet.hidden_columns, default=-1) + 1):
            shown = "collapse" if column in sheet.hidden_columns else "visible"
            page.addElement(table.TableColumn(visibility=shown))
        spans = {
            (top, left): (bottom - top + 1, right - left + 1)
            for top, bottom, left, right in sheet.merges
        }
        for number, row in enumerate(sheet.rows):
            line = table.TableRow()
            for column, value in enumerate(row):
                cell = _ods_cell(value)
                if (number, column) in spans:
                    cell.setAttribute("numberrowsspanned", spans[number, column][0])
                    cell.setAttribute("numbercolumnsspanned", spans[number, column][1])
                line.addElement(cell)
            page.addElement(line)
        book.spreadsheet.addElement(page)
    book.save(path)


def _ods_cell(value):
    from odf import teletype, text
    from odf.table import TableCell

    if value is None:
        return TableCell()
    if isinstance(value, Formula):
        return TableCell(formula="of:=1+1", valuetype="float", value=value.result or 0)
    if isinstance(value, bool):
        return TableCell(valuetype="boolean", booleanvalue=str(value).lower())
    if isinstance(value, datetime.datetime):
        return TableCell(valuetype="date", datevalue=value.isoformat())
    if isinstance(value, datetime.timedelta):
        return TableCell(valuetype="time", timevalue=f"PT{value.total_seconds()}S")
    if not isinstance(value, str | Error):
        return TableCell(valuetype="float", value=value[0] if isinstance(value, Shown) else value)
    is_error = isinstance(value, Error)
    cell = TableCell(valuetype="string", **({"formula": "of:=1/0"} if is_error else {}))
    cell.addElement(text.P())
    teletype.addTextToElement(cell.lastChild, value.text if is_error else value)
    return cell


def _xlsb(path, sheets):
    strings, formats = {}, {"General": 0}
    parts = {
        f"xl/worksheets/{number}.bin": _xlsb_sheet(sheet, strings, formats)
        for number, sheet in enumerate(sheets)
    }
    parts["xl/workbook.bin"] = b"".join(
        _record(
            156, struct.pack("<II", sheet.hidden, number), _wide(f"r{number}"), _wide(sheet.name)
        )
        for number, sheet in enumerate(sheets)
    )
    parts["xl/sharedStrings.bin"] = b"".join(_record(19, b"\0", _wide(text)) for text in strings)
    custom = [_record(44, struct.pack("<H", 164 + at), _wide(code)) for code, at in formats.items()]
    styles = [_record(47, struct.pack("<HH12x", 0, 164 + at)) for at in formats.values()]
    parts["xl/styles.bin"] = b"".join([*custom, _record(617), *styles, _record(618)])
    links = {f"r{number}": ("worksheet", f"worksheets/{number}") for number in range(len(sheets))}
    links |= {kind: (kind, kind) for kind in ("styles", "sharedStrings")}
    listing = "".join(
        f'<Relationship Id="{id}" Type="relationships/{kind}" Target="{target}.bin"/>'
        for id, (kind, target) in links.items()
    )
    parts["xl/_rels/workbook.bin.rels"] = f"<Relationships>{listing}</Relationships>"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def _xlsb_sheet(sheet, strings, formats):
    records = [_record(60, struct.pack("<II8xH", at, at, 1)) for at in sheet.hidden_columns]
    records.append(_record(145))
    last_row = None
    for row, column, value in sheet.cells():
        if row != last_row:
            records.append(_record(0, struct.pack("<I13x", row)))
        last_row, style = row, 0
        if isinstance(value, Shown):
            value, style = value.number, formats.setdefault(value.format, len(formats))
        if isinstance(value, Formula):
            kind, body = 9, struct.pack("<d10x", value.result or 0)
        elif isinstance(value, Error):
            kind, body = 3, bytes([ERRORS[value.text]])
        elif isinstance(value, str):
            kind, body = 7, struct.pack("<I", strings.setdefault(value, len(strings)))
        elif isinstance(value, bool):
            kind, body = 4, bytes([value])
        elif isinstance(value, int) and abs(value) < 2**29:
            kind, body = 2, struct.pack("<i", value << 2 | 2)
        else:
            kind, body = 5, struct.pack("<d", value)
        records.append(_record(kind, struct.pack("<II", column, style), body))
    merges = [_record(176, struct.pack("<4I", *merge)) for merge in sheet.merges]
    return b"".join([*records, _record(146), *merges])


def _record(kind, *fields):
    body = b"".join(fields)
    return _seven_bits(kind) + _seven_bits(len(body)) + body


def _seven_bits(number):
    return (
        bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _seven_bits(number >> 7)
    )


def _wide(text):
    units = text.encode("utf-16-le")
    return struct.pack("<I", len(units) // 2) + units
