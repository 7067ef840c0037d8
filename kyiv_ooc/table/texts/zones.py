"""Instants as the local time of their zone, with its offset: 2020-10-25 02:00:00+0200.

Arrow can do this too, but on Windows it lacks the database of zones.
"""

import contextlib
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.table.arrays import array_of, array_of_strings, flags_of

_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DAY = 86_400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST_SECOND, _LAST_SECOND = -62_000_000_000, 253_000_000_000
"""Within the years that Python has."""


def zoned_text(array: pa.Array) -> pa.Array:
    unit, name = array.type.unit, array.type.tz
    ticks = np.frombuffer(array.buffers()[1] or b"", np.int64)[array.offset :][: len(array)]
    present = flags_of(array.is_valid())
    seconds = np.clip(ticks * present // _TICKS[unit], _FIRST_SECOND, _LAST_SECOND)
    offsets = _offsets(seconds, _zone(name))
    local = array_of(ticks + offsets * _TICKS[unit], present).view(pa.timestamp(unit))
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

    days, day_of = np.unique(seconds // _DAY * _DAY, return_inverse=True)
    offsets = looked_up(days)[day_of]
    changing = offsets != looked_up(days + _DAY)[day_of]
    offsets[changing] = looked_up(seconds[changing])
    return offsets


def _offset_text(offset: int) -> str:
    hours, minutes = divmod(abs(offset) // 60, 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}{minutes:02}"
