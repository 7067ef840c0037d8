"""Reading numbers and dates from text.

"1,250" and "03/04/1987" each have two readings, depending on the country. The functions here return
both, and a `Convention` picks one from what the column's other values show.
"""

import calendar
import re
from decimal import Decimal
from typing import NamedTuple, TypeVar

T = TypeVar("T")

_EXPONENT = r"([eE][-+]?\d{1,3})?"
_WITH_POINT = re.compile(
    rf"[-+]?((\d{{1,40}}\.?\d{{0,40}}|\.\d{{1,40}}){_EXPONENT}"
    r"|[1-9]\d{0,2}(,\d{3}){1,12}(\.\d{1,40})?)",
    re.ASCII,
)
_SWAP_MARKS = str.maketrans(".,", ",.")

_TIME = r"([T ]\d{1,2}[:.]\d{2}.{0,40})?"
_YEAR_FIRST = re.compile(rf"(\d{{4,6}})[-/.](\d{{1,2}})[-/.](\d{{1,2}}){_TIME}", re.ASCII)
_COMPACT = re.compile(r"(\d{4})(\d{2})(\d{2})", re.ASCII)
_YEAR_LAST = re.compile(rf"(\d{{1,2}})[-/.] ?(\d{{1,2}})[-/.] ?(\d{{4}}),?{_TIME}", re.ASCII)
_NAME, _DAY = r"(?P<month>[A-Za-z]{3,9})\.?", r"(?P<day>\d{1,2})"
_NAMED = [
    re.compile(rf"{start}(?P<year>\d{{4}}){_TIME}", re.ASCII)
    for start in (rf"{_DAY}[-/ ]?{_NAME}[-/ ]?", rf"{_NAME} {_DAY},? ")
]
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_LEAP_CYCLE = 400


class Date(NamedTuple):
    year: int
    month: int
    day: int


class UnfitError(Exception):
    """A value that a rule cannot take. The message follows the row and column: "is no date"."""


class UnsettledError(Exception):
    """A value that reads in two ways, in a column that has not yet shown which is meant."""


class Faults(NamedTuple):
    """What an error says of a value, after its row and column."""

    unreadable: str
    mixed: str
    unsettled: str


NUMBER_FAULTS = Faults(
    "is not a number",
    "has another decimal mark than the rows above it. Use one mark throughout",
    "has a comma that may mark decimals or thousands, and no other row shows which. Write the "
    "column with decimal points, and no mark for thousands",
)
DATE_FAULTS = Faults(
    "is not a date with a year of four digits. Write dates as YYYY-MM-DD",
    "has another order of day and month than the rows above it. Write dates as YYYY-MM-DD",
    "is ambiguous: it may have the day or the month first, and no other row shows the order. "
    "Write dates as YYYY-MM-DD",
)


class Convention:
    """Which of two ways of writing a column follows. A value that fits only one settles it."""

    way: int | None = None

    def choose(self, readings: tuple[T | None, T | None], faults: Faults) -> T:
        """Of a text's two readings, the one in the column's way of writing."""
        fitting = {way: value for way, value in enumerate(readings) if value is not None}
        if not fitting:
            raise UnfitError(faults.unreadable)
        if len(fitting) == 1 and self.way is None:
            (self.way,) = fitting
        if self.way is None and fitting[0] != fitting[1]:
            raise UnsettledError(faults.unsettled)
        if (self.way or 0) not in fitting:
            raise UnfitError(faults.mixed)
        return fitting[self.way or 0]


def number_readings(text: str, decimal_comma: bool) -> tuple[Decimal | None, Decimal | None]:
    """The number if its decimal mark is a point, and if it is a comma. None where it is no number.

    A lone point is always a decimal mark. With `decimal_comma`, so is a lone comma.
    """
    point, comma = _with_point(text), _with_point(text.translate(_SWAP_MARKS))
    if point is not None and comma is not None and point != comma:
        if "." in text:
            return point, None
        if decimal_comma:
            return None, comma
    return point, comma


def date_readings(text: str) -> tuple[Date | None, Date | None]:
    """The date if its day comes first, and if its month does. None where it is no date."""
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, match.group(1, 2, 3))
        return _valid(year, second, first), _valid(year, first, second)
    date = None
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        date = _valid(*map(int, match.group(1, 2, 3)))
    elif match := _NAMED[0].fullmatch(text) or _NAMED[1].fullmatch(text):
        date = _valid(int(match["year"]), _month_number(match["month"]), int(match["day"]))
    return date, date


def _with_point(text: str) -> Decimal | None:
    return Decimal(text.replace(",", "")) if _WITH_POINT.fullmatch(text) else None


def _month_number(name: str) -> int:
    """0 for a name that is no English month."""
    numbered = enumerate(_MONTH_NAMES, 1)
    return next((number for number, month in numbered if month.startswith(name.lower())), 0)


def _valid(year: int, month: int, day: int) -> Date | None:
    like_year = _LEAP_CYCLE + year % _LEAP_CYCLE  # `calendar` ends at the year 9999
    if 1 <= month <= 12 and 1 <= day <= calendar.monthrange(like_year, month)[1]:
        return Date(year, month, day)
    return None
