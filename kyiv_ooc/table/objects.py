"""Python objects as text, spelled as a typed Arrow column of them would be."""

import datetime
import math
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from kyiv_ooc.table.cells import bounds_of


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
