"""The numbers in which Stata, SPSS and SAS count time, as dates and times.

Nothing of the number is lost, whatever the column's format shows: a date keeps its time of day,
hours go on past 24, and years past 9999.
"""

import decimal
from decimal import Decimal

import numpy as np

from kyiv_ooc.table.objects import text_of
from kyiv_ooc.table.schema import TimeScale

_DAY_SECONDS = 86_400
_MAX_DAYS = 10**9
_EXACT = decimal.Context(prec=400)


def time_text(number: float, scale: TimeScale) -> str:
    """As in "1987-03-25", "1987-03-25 09:30:00.5" or "25:00:00"."""
    if not abs(number) < _MAX_DAYS * scale.ticks_per_day:
        return text_of(number)
    with decimal.localcontext(_EXACT):
        seconds = Decimal(repr(number)) * _DAY_SECONDS / scale.ticks_per_day
        if scale.kind == "duration":
            return f"-{_clock(-seconds)}" if seconds < 0 else _clock(abs(seconds))
        days = int((seconds / _DAY_SECONDS).to_integral_value(decimal.ROUND_FLOOR))
        seconds = abs(seconds - days * _DAY_SECONDS)
        if scale.kind == "time of day" and days == 0:
            return _clock(seconds)
        date = np.datetime64(scale.epoch) + np.timedelta64(days, "D")
        return f"{date} {_clock(seconds)}" if seconds else str(date)


def _clock(seconds: Decimal) -> str:
    whole, fraction = divmod(seconds, 1)
    minutes, second = divmod(int(whole), 60)
    hour, minute = divmod(minutes, 60)
    decimals = f"{fraction.normalize():f}".removeprefix("0")
    return f"{hour:02}:{minute:02}:{second:02}{decimals}"
