"""What the parsers of all workbook formats give: values, their texts, and rows.

Rows and columns count from 0. Most formats are zip archives of XML, which `Package` reads.
"""

import functools
import io
import posixpath
import re
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, Literal, NamedTuple, TypeAlias
from urllib.parse import unquote
from xml.etree.ElementTree import Element, XMLPullParser

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.cells import MAX_ROW_BYTES
from kyiv_ooc.table.schema import clock_text, text_of

GENERAL = "General"
DAY = timedelta(days=1)
EPOCH_1900 = datetime(1899, 12, 30)
"""Day 0, for days from 1 March 1900 on. Excel takes 1900 for a leap year."""
EPOCH_1904 = datetime(1904, 1, 1)
FALSE_LEAP_DAY = 60

_ERROR_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
_ERROR_CODES |= {42: "#N/A", 43: "#GETTING_DATA"}
"""As the binary formats number them."""

DATE_FORMAT = "yyyy-mm-dd"
DATETIME_FORMAT = "yyyy-mm-dd hh:mm:ss"
TIME_FORMAT = "hh:mm:ss"
DURATION_FORMAT = "[h]:mm:ss"
BUILT_IN_FORMATS = {
    **{1: "0", 2: "0.00", 3: "#,##0", 4: "#,##0.00", 9: "0%", 10: "0.00%", 11: "0.00E+00"},
    **{14: "mm-dd-yy", 15: "d-mmm-yy", 16: "d-mmm", 17: "mmm-yy", 22: "m/d/yy h:mm"},
    **{18: "h:mm AM/PM", 19: "h:mm:ss AM/PM", 20: "h:mm", 21: "h:mm:ss"},
    **{45: "mm:ss", 46: DURATION_FORMAT, 47: "mm:ss.0"},
    # The rest vary with the language: Chinese, Japanese, Korean and Thai.
    **dict.fromkeys([*range(27, 32), 36, *range(50, 59), *range(71, 75), 77, 81], DATE_FORMAT),
    **dict.fromkeys([*range(32, 36), 75, 76, 78, 79, 80], TIME_FORMAT),
}
"""The number formats that a file refers to without spelling them out."""

_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[(?!h+\]|m+\]|s+\])[^\]]*\]|general|a[m]?/p[m]?')
_MILLISECONDS_A_DAY = 86_400_000
_ROUNDING_NOISE = 0.75e-3
"""In milliseconds: how far a double of 16 digits can be from the time that it stands for."""


class ErrorValue(NamedTuple):
    """Such as #N/A: a kind of missing."""

    text: str


RICH_VALUE = ErrorValue("#RICH")
"""A picture, or a linked value such as a country, for which Excel stores only an error."""


class Formatted(NamedTuple):
    """A number with a format of its own, or the date or the time that it stands for."""

    value: float | datetime | timedelta
    format: str


Value: TypeAlias = str | bool | float | ErrorValue | Formatted


def formatted(number: float, format: str, epoch: datetime) -> Value:
    """The format decides only whether a number counts time. Nothing that it hides is lost."""
    if format == GENERAL:
        return number
    shown = _shown_by(format)
    try:
        if shown == "number":
            return Formatted(number, format)
        if shown == "duration" or 0 <= number < 1 or (shown == "time" and number <= FALSE_LEAP_DAY):
            return Formatted(_duration(number), format)
        if epoch == EPOCH_1900 and 1 <= number < FALSE_LEAP_DAY:
            return Formatted(epoch + DAY + _duration(number), format)
        if number >= FALSE_LEAP_DAY + 1 or (epoch == EPOCH_1904 and number > 0):
            return Formatted(epoch + _duration(number), format)
    except (OverflowError, ValueError):
        pass
    return Formatted(number, format)  # no date has this number


def error_of(code: int) -> ErrorValue:
    return ErrorValue(_ERROR_CODES.get(code, f"#ERROR{code}"))


def from_iso(text: str) -> Value:
    """A date or a time as Strict workbooks and OpenDocument spell it. Else the text itself."""
    try:
        if re.match(r"T?\d\d:", text):
            clock = datetime.fromisoformat(f"0001-01-01T{text.strip('TZ')}")
            return Formatted(clock - datetime.min, TIME_FORMAT)
        if text.startswith(("P", "-P")):
            return _from_iso_duration(text)
        moment = datetime.fromisoformat(text)
        moment = moment.replace(tzinfo=None) - (moment.utcoffset() or timedelta())
    except (OverflowError, TypeError, ValueError):
        return text
    return Formatted(moment, DATETIME_FORMAT if "T" in text else DATE_FORMAT)


def cell_text(value: Value | None) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, ErrorValue):
        return value.text
    plain = value.value if isinstance(value, Formatted) else value
    if isinstance(plain, timedelta):
        return clock_text(Decimal(plain // timedelta.resolution).scaleb(-6))
    return text_of(plain)


@functools.lru_cache(1024)
def _shown_by(format: str) -> Literal["number", "date", "time", "duration"]:
    codes = _LITERALS.sub("", format.lower()).partition(";")[0]
    if "[" in codes:
        return "duration"
    if re.search("[dy]", codes):
        return "date"
    if re.search("[hs]", codes):
        return "time"
    return "date" if "m" in codes else "number"


def _duration(days: float) -> timedelta:
    """To the microsecond, or to the millisecond where the rest is only the writer's rounding."""
    whole_days, fraction = divmod(days, 1)
    exact = fraction * _MILLISECONDS_A_DAY
    nearest = round(exact)
    in_15_digits = float(f"{whole_days + nearest / _MILLISECONDS_A_DAY:.15g}")
    is_noise = abs(exact - nearest) < _ROUNDING_NOISE or in_15_digits == days
    return timedelta(days=whole_days, milliseconds=nearest if is_noise else exact)


def _from_iso_duration(text: str) -> Value:
    parts = re.fullmatch(r"(-)?P(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?", text)
    if parts is None:
        return text
    days, hours, minutes, seconds = (float(part or 0) for part in parts.groups()[1:])
    length = timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    if parts[1]:
        return Formatted(-length, DURATION_FORMAT)
    return Formatted(length, TIME_FORMAT if length < DAY else DURATION_FORMAT)


MAX_SHEET_COLUMNS = 1 << 14
MAX_SHEET_ROWS = 1 << 24
"""LibreOffice's limit. Excel's is 2**20."""
_MAX_OPEN_ELEMENTS = 8 * MAX_SHEET_COLUMNS


class Row(NamedTuple):
    number: int
    cells: dict[int, Value]
    """By column. A formula is its stored result, and absent if it has none."""
    formulas: list[int]
    """The columns whose cells are formulas."""


class Merge(NamedTuple):
    """Merged cells, with both ends included."""

    first_row: int
    last_row: int
    first_column: int
    last_column: int


Record: TypeAlias = Row | Merge | range
"""A range is a run of hidden columns."""


class Book(ABC):
    """A parser raises ValueError, or the like, for whatever breaks its format's rules."""

    def __init__(self) -> None:
        self.sheets: list[str] = []
        self.hidden_sheets: set[str] = set()
        self.asks_for_calculation = False
        """Whether the file says that the stored results of its formulas are not to be trusted."""
        self.saved_by_spreadsheet = False
        """Whether it bears the mark of a program that calculates formulas."""

    @abstractmethod
    def records(self, sheet: str) -> Iterator[Record]:
        """What a sheet holds, with its rows from top to bottom."""


def zipped_format(archive: zipfile.ZipFile) -> str | None:
    """Whether an archive is "ods" or "excel". Excel's parts may lie in any folder."""
    parts = {_plain(name) for name in archive.namelist()}
    if "content.xml" in parts and parts & {"mimetype", "meta-inf/manifest.xml"}:
        return "ods"
    return "excel" if parts & {"_rels/.rels", "xl/workbook.xml", "xl/workbook.bin"} else None


class Package:
    """A zip archive of parts, most of them XML: the container of .xlsx, .xlsb and .ods."""

    def __init__(self, archive: zipfile.ZipFile, check: Callable[[], None]) -> None:
        self._archive, self._check = archive, check
        self._members = {_plain(member.filename): member for member in archive.infolist()}

    def __contains__(self, part: str) -> bool:
        return _plain(part) in self._members

    def pieces(self, part: str, read: Callable[[Any], Any]) -> Iterator[Any]:
        """All that `read` takes from the file of a part, one call after another."""
        member: Any = self._archive.open(self._members[_plain(part)])
        with io.BufferedReader(member) as content:
            while content.peek(1):
                self._check()
                yield read(content)

    def links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the name of each part that one refers to, by id. The package is part "".

        A kind is the last word of a relationship's type, which Strict workbooks share with others.
        """
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", f"{name}.rels")
        links = {}
        for _, element in self.elements(listing, {"Relationship"}) if listing in self else ():
            target = unquote(element.attrib["Target"]).replace("\\", "/")
            path = posixpath.normpath(posixpath.join(folder, target))
            links[element.attrib["Id"]] = (posixpath.basename(element.attrib["Type"]), path)
        return links

    def elements(
        self, part: str, whole: Collection[str], opened: Collection[str] = ()
    ) -> Iterator[tuple[str, Element]]:
        """Elements of an XML part with their local names, in memory that does not grow with it.

        Those named in `whole` come with all that is inside them. Those named in `opened` come as
        soon as they start, and only their attributes can be relied on.
        """
        parser: Any = XMLPullParser(["start", "end"])
        ancestors = [Element("document")]
        unfinished = None
        held_bytes = held_elements = 0
        for piece in self.pieces(part, lambda file: file.read(1 << 16)):
            parser.feed(piece)
            held_bytes += len(piece)
            for event, element in parser.read_events():
                if event == "start":
                    held_elements += 1
                    if unfinished is not None:
                        continue
                    if (name := local_name(element)) in whole:
                        unfinished = element
                        continue
                    ancestors.append(element)
                    if name in opened:
                        yield name, element
                elif unfinished is None or element is unfinished:
                    if unfinished is None:
                        ancestors.pop()
                    else:
                        yield local_name(element), element
                    del ancestors[-1][:]
                    unfinished, held_bytes, held_elements = None, 0, len(ancestors)
            if held_bytes > MAX_ROW_BYTES or held_elements > _MAX_OPEN_ELEMENTS:
                raise row_too_large()
        parser.close()


def local_name(element: Element) -> str:
    """Without its namespace, in which alone a Strict workbook differs."""
    return element.tag.rpartition("}")[2]


def row_too_large() -> InputError:
    return InputError(
        f"A row of the workbook is past the limit of {MAX_ROW_BYTES >> 20} MiB. Save only the key "
        "columns."
    )


def has_password(name: str) -> InputError:
    return InputError(f"{name} has a password. Save it again without one.")


def _plain(part: str) -> str:
    """Some writers use backslashes, and case does not count."""
    return part.replace("\\", "/").lstrip("/").lower()
