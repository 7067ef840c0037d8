"""Which display formats of Stata, SPSS and SAS say that a number counts time."""

import datetime
import re
from collections.abc import Mapping

from kyiv_ooc.table.schema import TimeScale

_1960 = datetime.date(1960, 1, 1)
_1582 = datetime.date(1582, 10, 14)
_SECONDS = 86_400

# Stata's weeks, months, quarters and years are no days, and stay numbers.
STATA = {
    r"%-?t?d.*": TimeScale("date", _1960, 1),
    r"%-?t[cC](HH|Hh|hH|hh|MM|mm|SS|ss|\.s+|[ap]\.?m\.?|[AP]\.?M\.?|!.|[-:._,])+": TimeScale(
        "time of day", _1960, 1000 * _SECONDS
    ),
    r"%-?t[cC].*": TimeScale("datetime", _1960, 1000 * _SECONDS),
}
SPSS = {
    r"([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*": TimeScale("date", _1582, _SECONDS),
    r"(DATETIME|YMDHMS)[\d.]*": TimeScale("datetime", _1582, _SECONDS),
    r"[DM]?TIME[\d.]*": TimeScale("duration", _1582, _SECONDS),
}
_SAS_DATES = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|WEEKDAT[EX]|WEEKDAY|"
    "WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|"
    "(IS|[BE])8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_DATETIMES = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(IS|[BE])8601(D[NTXZ]|LX)|"
    "NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_TIMES = "TIME|HHMM|HOUR|MMSS|(IS|[BE])8601(T[MXZ]|LZ)|NLTIM(E|AP)"
SAS = {
    rf"(?i)({_SAS_DATES})[\d.]*": TimeScale("date", _1960, 1),
    rf"(?i)({_SAS_DATETIMES})[\d.]*": TimeScale("datetime", _1960, _SECONDS),
    r"(?i)(TOD|TIMEAMPM)[\d.]*": TimeScale("time of day", _1960, _SECONDS),
    rf"(?i)({_SAS_TIMES})[\d.]*": TimeScale("duration", _1960, _SECONDS),
}


def time_scale(display_format: str | None, formats: Mapping[str, TimeScale]) -> TimeScale | None:
    """The scale of the first of one program's `formats` that matches."""
    for pattern, scale in formats.items():
        if re.fullmatch(pattern, display_format or ""):
            return scale
    return None
