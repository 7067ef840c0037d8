"""What a cell of a workbook holds, and its text as an item."""

import functools
import re
from datetime import datetime, timedelta
from typing import Literal, NamedTuple, TypeAlias

from kyiv_ooc.table.objects import text_of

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
    return _duration_text(plain) if isinstance(plain, timedelta) else text_of(plain)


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


def _duration_text(length: timedelta) -> str:
    """Hours go on past 24."""
    sign = "-" if length < timedelta() else ""
    hours, rest = divmod(abs(length), timedelta(hours=1))
    minutes, seconds = divmod(rest.seconds, 60)
    fraction = f".{rest.microseconds:06}".rstrip("0") if rest.microseconds else ""
    return f"{sign}{hours:02}:{minutes:02}:{seconds:02}{fraction}"
