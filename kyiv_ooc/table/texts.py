"""The text of a typed cell, by which it is counted and shown: its label, number, date or time.

Two cells get the same text only if they store the same value, and a value gets the same text in
every format, so that tables of different formats can be compared.
"""

import contextlib
import decimal
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.arrays import array_of, array_of_strings, flags_of, numbers_of, repeated
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.schema import (
    DAY_SECONDS,
    PERIODS_A_YEAR,
    Code,
    Column,
    TimeScale,
    Values,
    clock_text,
    text_of,
)

_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST_SECOND, _LAST_SECOND = -62_000_000_000, 253_000_000_000
"""Within the years that Python has."""
_MAX_DAYS = 10**9
_EXACT = decimal.Context(prec=400)
_PERIOD_TEXTS = {"week": "W{:02}", "month": "{:02}", "quarter": "Q{}", "half-year": "H{}"}


class Texts(NamedTuple):
    """Some cells of a column as strings."""

    shown: pa.Array
    """A value's label, or else the same as `codes`."""
    codes: pa.Array
    """The stored value: "39", "1987-03-25", ".a". Null for a null and for NaN."""
    missing: np.ndarray
    """Whether the file itself says that the cell is missing, in any way but an empty string."""


class ColumnText:
    """Gives the texts of one column's cells, from its value labels, dates and missing codes."""

    def __init__(self, column: Column) -> None:
        self._column, kind = column, pa.null() if column.type is None else column.type
        self._holds_numbers = pa.types.is_integer(kind) or pa.types.is_floating(kind)
        self._label_of_code = {
            self.code_text(code): label
            for code, label in column.value_labels.items()
            if label.strip() and text_of(code)
        }
        self._shown_of_code = _distinct_labels(self._label_of_code)
        self.code_of_shown = {shown: code for code, shown in self._shown_of_code.items()}
        self._labelled = array_of_strings(list(self._shown_of_code))
        self._labels = array_of_strings(list(self._shown_of_code.values()))

    def of(self, values: Values, missing_tags: np.ndarray | None = None) -> Texts:
        codes = self._codes(values)
        missing = flags_of(codes.is_null()) | self._in_missing_ranges(values, codes)
        if missing_tags is not None:
            letters, places = np.unique(missing_tags, return_inverse=True)
            tags = array_of_strings([f".{chr(letter)}" if letter else None for letter in letters])
            codes = pc.coalesce(codes, tags.take(array_of(places)))
        if not self._shown_of_code:
            return Texts(codes, codes, missing)
        labels = self._labels.take(pc.index_in(codes, self._labelled))
        return Texts(pc.coalesce(labels, codes), codes, missing)

    def matching(self, tokens: Iterable[str]) -> set[str]:
        """How the cells are shown that have one of these tokens as their text, code or label."""
        tokens = set(tokens)
        codes = tokens | {code for code, label in self._label_of_code.items() if label in tokens}
        if self._holds_numbers:
            for token in tokens:
                with contextlib.suppress(ValueError):
                    codes.add(self.code_text(float(token), token))
        return tokens | {self._shown_of_code.get(code, code) for code in codes if code}

    def _codes(self, values: Values) -> pa.Array:
        if isinstance(values, list):
            return objects_as_text(values, self._column.object_text)
        if (scale := self._column.time_scale) is None:
            return as_text(values, self._column.name)
        distinct = values.dictionary_encode()
        numbers = numbers_of(distinct.dictionary)
        # Through its own text, a number of single precision keeps its few digits.
        times = [time_text(float(str(number)), scale) or None for number in numbers]
        return array_of_strings(times).take(distinct.indices)

    def code_text(self, code: Code, written: str | None = None) -> str:
        """The text that `_codes` gives a cell that holds this code."""
        kind = self._column.type
        if isinstance(code, str) or not self._holds_numbers:
            return text_of(code)
        if written is not None and abs(code) >= 2**53 and pa.types.is_integer(kind):
            return written
        real = np.float32 if kind == pa.float32() else np.float64
        with np.errstate(over="ignore"):
            return self._codes(array_of(np.array([code], real))).to_pylist()[0] or ""

    def _in_missing_ranges(self, values: Values, codes: pa.Array) -> np.ndarray:
        inside = np.zeros(len(values), bool)
        for low, high in self._column.missing_ranges:
            if isinstance(low, str):
                inside |= flags_of(pc.is_in(codes, array_of_strings([low])))
            else:
                numbers = numbers_of(values)
                inside |= (low <= numbers) & (numbers <= high)
        return inside


def with_kinds_of_missing(shown: pa.Array, values: Values) -> pa.Array:
    """Keep null, NaN and the empty string apart, for --missing value: as null, NaN and `""`."""
    # A string of nothing but pairs of quotes gains a pair too, and so stays apart.
    shown = pc.replace_substring_regex(shown, r'^((?:"")*)$', r'""\1', max_replacements=1)
    if isinstance(values, list) or not shown.null_count:
        return shown
    if pa.types.is_dictionary(values.type) and pa.types.is_floating(values.type.value_type):
        values = values.dictionary_decode()
    if not pa.types.is_floating(values.type):
        return shown
    is_nan = pc.and_(values.is_valid(), shown.is_null())
    return pc.if_else(is_nan, repeated("NaN", len(shown)), shown)


def _distinct_labels(label_of_code: dict[str, str]) -> dict[str, str]:
    """How codes are shown, so that no two read alike, whether they have a label or not."""
    uses = Counter(label_of_code.values())
    shown: dict[str, str] = {}
    taken = {label for label, count in uses.items() if count == 1}

    def unused(text: str, remark: str) -> str:
        text += remark
        while text in taken:
            text += remark
        taken.add(text)
        return text

    for code, label in label_of_code.items():
        shown[code] = label if uses[label] == 1 else unused(label, f" ({code})")
    for label in list(shown.values()):
        if label not in shown:  # a cell might hold this very text, with no label
            shown[label] = unused(label, " (no label)")
    return shown


def as_text(array: pa.Array, name: str) -> pa.Array:
    """The values of the column `name` as strings. Null and NaN become null."""
    kind = array.type
    if pa.types.is_run_end_encoded(kind):
        return as_text(pc.run_end_decode(array), name)
    if isinstance(kind, pa.BaseExtensionType):
        return _extension_as_text(array, name)
    if pa.types.is_dictionary(kind):
        if len(array.dictionary) > len(array):
            return as_text(without_dictionary(array), name)
        return as_text(array.dictionary, name).take(array.indices)
    if pa.types.is_floating(kind):
        return _floats_as_text(array)
    if pa.types.is_decimal(kind):
        return _keeping_groups(array.cast(pa.string()), r"^(-?\d+)\.0+$")
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        zeros = r"(\.\d*[1-9])0+(Z|[-+]\d+)?$|\.0+(Z|[-+]\d+)?$"
        text = zoned_text(array) if getattr(kind, "tz", None) else array.cast(pa.string())
        return _keeping_groups(_keeping_groups(text, zeros), r"^(.*) 00:00:00$")
    try:
        text = array.cast(pa.string())
        text.validate(full=True)
        return text
    except pa.ArrowNotImplementedError:
        raise InputError(
            f"Column {listed([name])} holds lists, records or other values with no plain text. "
            "Leave it out with --exclude, or choose the keys with --columns."
        ) from None
    except pa.ArrowInvalid:
        return objects_as_text(array.cast(pa.large_binary()).to_pylist())


def objects_as_text(values: Sequence[Any], text: Callable[[Any], str] = text_of) -> pa.Array:
    """Python objects of any mix of types as strings. None and NaN become null."""
    texts = [text(value) or ("" if isinstance(value, str | bytes) else None) for value in values]
    return array_of_strings(texts)


def without_dictionary(array: pa.Array) -> pa.Array:
    if not pa.types.is_dictionary(array.type):
        return array
    # Arrow cannot take from views, in which polars keeps its categories.
    return array.dictionary.cast(plain_type(array.type)).take(array.indices)


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The same values without dictionaries and views."""
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_binary_view(kind):
        return pa.large_binary()
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(plain_type(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        list_of = pa.list_ if pa.types.is_list(kind) else pa.large_list
        return list_of(kind.value_field.with_type(plain_type(kind.value_type)))
    return kind


def is_string(kind: pa.DataType | None) -> bool:
    return kind in (pa.string(), pa.large_string())


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _extension_as_text(array: pa.Array, name: str) -> pa.Array:
    if array.type.extension_name == "arrow.uuid":
        return objects_as_text(array.to_pylist())
    if array.type.extension_name in ("pandas.interval", "pandas.period"):
        values = array.type.to_pandas_dtype().__from_arrow__(array)
        pairs = zip(values, values.isna(), strict=True)
        return objects_as_text([None if missing else value for value, missing in pairs])
    return as_text(array.storage, name)


def _keeping_groups(text: pa.Array, pattern: str) -> pa.Array:
    """Keep only the pattern's groups, so that a value reads alike at every precision."""
    groups = "".join(f"\\{number + 1}" for number in range(pattern.count("(")))
    return pc.replace_substring_regex(text, pattern, groups)


def _floats_as_text(array: pa.Array) -> pa.Array:
    """Whole numbers in full and without ".0"; others in the fewest digits that identify them."""
    if pa.types.is_float16(array.type):
        array = array.cast(pa.float32())
    numbers = numbers_of(array)
    with np.errstate(invalid="ignore"):
        whole = (np.floor(numbers) == numbers) & (np.abs(numbers) < 2.0**63)
    text = array_of(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
    if not whole.all():
        text = pc.if_else(array_of(whole), text, array.cast(pa.string()))
    return pc.if_else(array.is_null(nan_is_null=True), pa.nulls(len(array), pa.string()), text)


def time_scale_of(kind: pa.DataType) -> TimeScale:
    """How the integers under one of Arrow's dates, times or durations count time."""
    if pa.types.is_date(kind):
        return TimeScale("date", ticks_per_day=1 if kind == pa.date32() else 1000 * DAY_SECONDS)
    name = "time of day" if pa.types.is_time(kind) else "duration"
    name = "datetime" if pa.types.is_timestamp(kind) else name
    return TimeScale(name, ticks_per_day=DAY_SECONDS * _TICKS_A_SECOND[kind.unit])


def time_text(number: float, scale: TimeScale) -> str:
    """A time of Stata, SPSS or SAS, as in "1987-03-25 09:30:00.5", "25:00:00" or "2020-Q1".

    Nothing of the number is lost, whatever the column's format shows: a date keeps its time of
    day, hours go on past 24, and years past 9999.
    """
    if scale.is_period:
        if not scale.holds(np.array(number)):
            return text_of(number)
        years, period = divmod(int(number), PERIODS_A_YEAR[scale.kind])
        return f"{scale.epoch.year + years:04}-{_PERIOD_TEXTS[scale.kind].format(period + 1)}"
    if not abs(number) < _MAX_DAYS * scale.ticks_per_day:
        return text_of(number)
    with decimal.localcontext(_EXACT):
        seconds = Decimal(repr(number)) * DAY_SECONDS / scale.ticks_per_day
        if scale.kind == "duration":
            return clock_text(seconds)
        days = int((seconds / DAY_SECONDS).to_integral_value(decimal.ROUND_FLOOR))
        seconds = abs(seconds - days * DAY_SECONDS)
        if scale.kind == "time of day" and days == 0:
            return clock_text(seconds)
        date = np.datetime64(scale.epoch) + np.timedelta64(days, "D")
        return f"{date} {clock_text(seconds)}" if seconds else str(date)


def zoned_text(array: pa.Array) -> pa.Array:
    """Instants as the local time of their zone, with its offset: 2020-10-25 02:00:00+0200.

    Arrow can do this too, but on Windows it lacks the database of zones.
    """
    unit, name = array.type.unit, array.type.tz
    ticks = np.frombuffer(array.buffers()[1] or b"", np.int64)[array.offset :][: len(array)]
    present = flags_of(array.is_valid())
    seconds = np.clip(ticks * present // _TICKS_A_SECOND[unit], _FIRST_SECOND, _LAST_SECOND)
    offsets = _offsets(seconds, _zone(name))
    local = array_of(ticks + offsets * _TICKS_A_SECOND[unit], present).view(pa.timestamp(unit))
    distinct, places = np.unique(offsets, return_inverse=True)
    endings = ["Z" if name == "UTC" else _offset_text(offset) for offset in distinct.tolist()]
    parts = local.cast(pa.string()), array_of_strings(endings).take(array_of(places))
    return pc.binary_join_element_wise(*parts, array_of_strings([""])[0])


def _zone(name: str) -> tzinfo:
    """In a zone that is not known, instants are shown as in UTC, and so stay apart."""
    if fixed := re.fullmatch(r"([-+])([01]\d|2[0-3]):?(\d\d)", name):
        return timezone(int(f"{fixed[1]}1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3])))
    with contextlib.suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name)
    return UTC


def _offsets(seconds: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Only on a day when the clocks change is each instant looked up."""

    def looked_up(moments: np.ndarray) -> np.ndarray:
        times = (_EPOCH + timedelta(seconds=moment) for moment in moments.tolist())
        ahead = (time.astimezone(zone).utcoffset() or timedelta() for time in times)
        return np.array([each.total_seconds() for each in ahead], np.int64)

    days, day_of = np.unique(seconds // DAY_SECONDS * DAY_SECONDS, return_inverse=True)
    offsets = looked_up(days)[day_of]
    changing = offsets != looked_up(days + DAY_SECONDS)[day_of]
    offsets[changing] = looked_up(seconds[changing])
    return offsets


def _offset_text(offset: int) -> str:
    hours, minutes = divmod(abs(offset) // 60, 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}{minutes:02}"
