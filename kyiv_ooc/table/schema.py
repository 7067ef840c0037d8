"""A table's columns, its cells as the file stores them, and the text of Python objects.

A schema and its blocks hold all that a writer needs to give every cell back unchanged. Objects are
spelled as a typed Arrow column of them would be.
"""

import datetime
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from kyiv_ooc.table.cells import BLOCK_CELLS, bounds_of

if TYPE_CHECKING:
    import pyarrow as pa


def text_of(value: Any) -> str:
    """Empty for whatever is missing. A whole number has no ".0", and midnight no time."""
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating | Decimal):
        if math.isnan(value):
            return ""
        return str(int(value)) if math.fabs(value) < 2**63 and value == int(value) else str(value)
    if isinstance(value, datetime.datetime | datetime.time):
        text = str(value).removesuffix(" 00:00:00")
        return text.rstrip("0") if value.microsecond and value.tzinfo is None else text
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return f"\\x{value.hex()}"
    return str(value)


def clock_text(seconds: Decimal) -> str:
    """A time of day or a duration, as in "09:30:00.5" or "-25:00:00"."""
    whole, fraction = divmod(abs(seconds), 1)
    minutes, second = divmod(int(whole), 60)
    decimals = f"{fraction.normalize():f}".removeprefix("0")
    return f"{'-' * (seconds < 0)}{minutes // 60:02}:{minutes % 60:02}:{second:02}{decimals}"


def text_among(values: Collection[Any]) -> Callable[[Any], str]:
    """A `text_of` for these values, by which equal ones read alike and others do not.

    Numbers lose their last zeros and times their zones, but only where those differ.
    """
    kinds = set(map(type, values))
    if not any(issubclass(kind, Decimal | datetime.datetime) for kind in kinds) and len(kinds) < 2:
        return text_of
    others = [value for value in values if not isinstance(value, str)]
    scales = {_scale(value) for value in others if isinstance(value, float | Decimal)}
    zones = {str(value.tzinfo) for value in others if _has_zone(value)}

    def plain(value: Any) -> str:
        if isinstance(value, Decimal) and value.is_finite() and len(scales - {None}) > 1:
            text = text_of(value)
            return text.rstrip("0") if "." in text and "E" not in text else text
        if len(zones) > 1 and _has_zone(value):
            return text_of(value.astimezone(datetime.UTC))
        return text_of(value)

    taken = set(map(plain, others)) - {""} if len(others) < len(values) else set()
    return lambda v: f"{v} (text)" if isinstance(v, str) and v in taken else plain(v)


def _scale(number: float | Decimal) -> object:
    """How many decimals a number is written with. None for NaN."""
    if math.isnan(number):
        return None
    return number.as_tuple().exponent if isinstance(number, Decimal) else "as few as needed"


def _has_zone(value: Any) -> bool:
    return isinstance(value, datetime.datetime) and value.tzinfo is not None


def laid_out(texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Strings as offsets into UTF-8."""
    encoded = [text.encode(errors="backslashreplace") for text in texts]
    offsets = bounds_of(np.fromiter(map(len, encoded), np.uint32, len(encoded)))
    return offsets, np.frombuffer(b"".join(encoded), np.uint8)


Code: TypeAlias = int | float | str
"""A stored value that may have a label. In a column of numbers, ".a" is an extended missing one."""
Values: TypeAlias = "pa.Array | list[Any]"
"""Some cells of one column: Python objects where a format lets the types in a column differ."""


DAY_SECONDS = 86_400
PERIODS_A_YEAR = {"week": 52, "month": 12, "quarter": 4, "half-year": 2}
"""Stata's periods. Its weeks start on 1 January, and the last of a year has eight or nine days."""


@dataclass(frozen=True)
class TimeScale:
    """How the numbers of a column count time: in ticks, or in periods, since an epoch."""

    kind: str
    """What the column's format shows, though the stored number may hold more.

    It is "date", "datetime", "time of day", "duration", or one of `PERIODS_A_YEAR`.
    """
    epoch: datetime.date = datetime.date(1970, 1, 1)
    ticks_per_day: int = 1

    @property
    def is_period(self) -> bool:
        return self.kind in PERIODS_A_YEAR

    def rescaled(self, numbers: np.ndarray, target: "TimeScale") -> np.ndarray:
        """The same times on another scale, as floats. A period becomes its first day."""
        if per_year := PERIODS_A_YEAR.get(self.kind):
            years, periods = np.divmod(numbers.astype(np.int64), per_year)
            step = np.timedelta64(7, "D") if per_year == 52 else np.timedelta64(12 // per_year, "M")
            starts = np.datetime64(self.epoch, "Y") + years + periods * step
            numbers = (starts - np.datetime64(self.epoch)).astype(np.int64)
        days = (self.epoch - target.epoch).days if target.kind in ("date", "datetime") else 0
        whole_days, ticks = np.divmod(numbers, self.ticks_per_day)
        within_day = ticks.astype(np.float64) * target.ticks_per_day / self.ticks_per_day
        return (whole_days.astype(np.float64) + days) * target.ticks_per_day + within_day

    def holds(self, numbers: np.ndarray) -> bool:
        """Whether these numbers are all times: near enough to the epoch, and whole if periods."""
        if self.is_period:
            return bool(((np.abs(numbers) < 10**5) & (np.floor(numbers) == numbers)).all())
        return bool((np.abs(numbers.astype(np.float64)) < 1e8 * self.ticks_per_day).all())


@dataclass(frozen=True)
class Column:
    name: str
    """Unique in the table, and never empty."""
    type: "pa.DataType | None" = None
    """The type of its arrays in every block. None for delimited text and for Python objects."""
    nullable: bool = True
    metadata: Mapping[bytes, bytes] | None = None
    """Of the Arrow field."""
    label: str | None = None
    value_labels: Mapping[Code, str] = field(default_factory=dict)
    missing_ranges: Sequence[tuple[Code, Code]] = ()
    """SPSS's user-missing codes, with both ends included. Blocks hold these codes as stored."""
    display_format: str | None = None
    """In the words of the file's own program: "%tdDD/NN/CCYY", "F8.2", "00000"."""
    time_scale: TimeScale | None = None
    storage_width: int | None = None
    """The bytes of a string of fixed width."""
    display_width: float | None = None
    measure: str | None = None
    """SPSS's "nominal", "ordinal" or "scale"."""
    hidden: bool = False
    object_text: Callable[[Any], str] = text_of
    """The text of one of its Python objects."""


@dataclass(frozen=True)
class Schema:
    columns: Sequence[Column]
    """Empty for transactions."""
    label: str | None = None
    notes: Sequence[str] = ()
    metadata: Mapping[bytes, bytes] | None = None
    """Of the Arrow schema."""
    decimal_comma: bool = False
    """Whether a number in text may be written as 61,5."""
    weight: int | None = None
    """The position of the column by which SPSS weights the cases."""

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]


@dataclass(frozen=True)
class Block:
    """Some rows of some columns, as stored: codes and not labels, day numbers and not dates."""

    columns: Sequence[Values]
    missing_tags: Mapping[int, np.ndarray] = field(default_factory=dict)
    """Stata's and SAS's extended missing values, by place in `columns`, for those that have any.

    A uint8 for each row: the letter of `.a` or `.A`, and otherwise 0. The cell itself is null.
    """

    @property
    def rows(self) -> int:
        return len(self.columns[0])

    def slice(self, start: int, stop: int) -> "Block":
        tags = {place: letters[start:stop] for place, letters in self.missing_tags.items()}
        return Block([values[start:stop] for values in self.columns], tags)


def batch_rows(width: int) -> int:
    """The rows in a block of this many columns. Wide blocks are larger, to save calls."""
    return max(BLOCK_CELLS // width, min(64, 4 * BLOCK_CELLS // width), 1)
