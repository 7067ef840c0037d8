"""Python objects as text, spelled as a typed Arrow column of them would be."""

import datetime
import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np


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


def laid_out(texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Strings as offsets into UTF-8."""
    encoded = [text.encode(errors="backslashreplace") for text in texts]
    offsets = np.zeros(len(encoded) + 1, np.uint32)
    np.cumsum(np.fromiter(map(len, encoded), np.uint32, len(encoded)), out=offsets[1:])
    return offsets, np.frombuffer(b"".join(encoded), np.uint8)
