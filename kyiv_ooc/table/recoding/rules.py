"""What each rule of --recode, --merge, --hierarchy and --bin makes of one value.

The flags that made a copy must also check it. So a rule leaves alone what it or a later rule has
written, and the ancestors of a hierarchy: recoding a recoded column changes nothing.

Rules first read numbers and dates from text. "1,250" and "03/04/1987" each have two readings,
depending on the country, and a `Convention` picks one from what the column's other values show.
"""

import calendar
import decimal
import re
from bisect import bisect_right
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from itertools import takewhile
from typing import Any, NamedTuple, TypeVar

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.recoding import Merge, Rule
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.recoding.hierarchy import Hierarchy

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


OTHER = "(other)"

_EXACT = decimal.Context(prec=1200)  # binary floats would put 0.3 in the band below 0.3
_EDGE = r"-?\d{1,1100}(?:\.\d{1,60})?"
_BAND = re.compile(rf"\[({_EDGE}), ({_EDGE})\)|>=({_EDGE})|<({_EDGE})", re.ASCII)
_PERIOD = re.compile(
    r"(?P<year>\d{4}|\d{5,6}(?=-))"
    r"(?:-(?P<quarter>Q[1-4])|-(?P<month>0[1-9]|1[0-2])|-(?P<other>H[12]|W\d\d))?",
    re.ASCII,
)
_TINY = Decimal("1e-70")
_IN_LABEL = re.compile(r"\d{1,3}(?:[ ,]\d{3})+|\d+(?:\.\d+)?", re.ASCII)
_AND_OVER = re.compile(
    r"\d\s*\+|[>≥]|top.?cod|\b(over|above|more|older|higher|greater|plus|up|upwards?|at least"
    r"|älter|mehr|über|más|mais|più|oltre|meer|ouder|więcej|старше|більше|более)\b"
)
_AND_UNDER = re.compile(
    r"(?P<with>≤|<=|\b(or|and|oder|und|ou|et|o|y) (under|below|less|fewer|younger|lower|jünger"
    r"|weniger|moins|menos)\b)|<|\b(under|below|less|fewer|younger|unter|moins|menos)\b"
)

Band = tuple[Decimal | None, Decimal | None]
"""From the first number up to the second, which is left out. None is an open end."""


class RecodedColumn(NamedTuple):
    """What the rules need to know of a column."""

    name: str
    decimal_comma: bool
    """Whether its file is of the kind that countries with decimal commas write."""
    hierarchy: Hierarchy | None


class Step:
    """One rule for one column, which comes after the column's `earlier` steps."""

    earlier: Sequence["Step"] = ()
    spared: Sequence["Step"] = ()
    """The steps whose results it leaves alone: the later ones, and the earlier that are final."""
    final = False
    """Whether later rules leave its results alone."""
    takes_ancestors = False

    def __init__(self, column: RecodedColumn, rule: Any, flag: str = "--recode") -> None:
        self.column, self.rule, self.flag = column, rule, flag
        self.convention = Convention()

    def recode(self, text: str, code: str) -> str:
        """The value after the rule. `code` is the stored value if `text` is a label, else `text`.

        May raise `UnfitError` or `UnsettledError`.
        """
        try:
            return text if not text.strip() or self._is_past(text) else self._recode(text, code)
        except UnfitError:
            if any(isinstance(step, Merging) and step.gives(text) for step in self.earlier):
                return text  # as "child" in age:child=0|1|2, followed by bands
            raise

    def _recode(self, text: str, code: str) -> str:
        raise NotImplementedError

    def gives(self, text: str) -> bool:
        """Whether the text's form shows it to be a result of this rule."""
        return False

    def was_made(self, text: str) -> bool:
        """Whether the text is a result of an earlier rule."""
        return any(step.gives(text) for step in self.earlier)

    def _is_past(self, text: str) -> bool:
        """Whether the text is final, or was made by a later rule or from the hierarchy."""
        for step in self.spared:
            if step.gives(text):
                return True
        hierarchy = None if self.takes_ancestors else self.column.hierarchy
        return bool(hierarchy and hierarchy.level_of(text)) and not self.was_made(text)


class Merging(Step):
    """All of a column's merges. An old value is named by its text, or by the code under a label."""

    def __init__(self, column: RecodedColumn, merges: Sequence[Merge]) -> None:
        super().__init__(column, merges, "--merge")
        self._news = {merge.new for merge in merges}
        self._new_of = {new: new for new in self._news}
        for merge in merges:
            for old in merge.olds:
                if self._new_of.setdefault(old, merge.new) != merge.new:
                    raise InputError(
                        f"--merge puts {listed([old])} of {listed([column.name])} in two "
                        "categories. Name each value in one merge only."
                    )
        self.unseen = [old for merge in merges if not merge.optional for old in merge.olds]
        """The old values that must occur, and have not yet."""
        self.has_merged = False

    def gives(self, text: str) -> bool:
        return text in self._news

    def recode(self, text: str, code: str) -> str:
        names = [text.strip()]
        is_number = number_readings(names[0], decimal_comma=False) != (None, None)
        if not (is_number or self.gives(text) or self._is_past(text)):
            names.append(code)
        for name in filter(self._new_of.__contains__, names):
            self.unseen = [old for old in self.unseen if old not in names]
            self.has_merged |= self._new_of[name] != text
            return self._new_of[name]
        return text


class _Banding(Step):
    """A width or breaks. It takes the code under a label, unless that is a number or a band."""

    def gives(self, text: str) -> bool:
        band = parsed_band(text)
        return band is not None and self._band_around(band) == band

    def _recode(self, text: str, code: str) -> str:
        numbers = number_readings(text.strip(), self.column.decimal_comma)
        stored = numbers[0] if code == text else number_readings(code, decimal_comma=False)[0]
        if numbers != (None, None):
            band = self._band_of(self.convention.choose(numbers, NUMBER_FAULTS))
        elif narrower := parsed_band(text):
            band = self._band_around(narrower)
        elif end := open_band(text, code):
            # "Under 1 year" is an age from 0 up, and so fits the band [0, 10).
            from_zero = end[0] is None and stored is not None and stored <= 0
            band = self._band_around((stored, end[1]) if from_zero else end)
            band = band or (None if self.final else end)
        elif stored is None:
            raise UnfitError(NUMBER_FAULTS.unreadable)
        else:
            band = self._band_of(stored)
        if band is None:
            return text
        low, high = (None if edge is None else f"{_EXACT.normalize(edge):f}" for edge in band)
        return f"<{high}" if low is None else f"[{low}, {high})" if high else f">={low}"

    def _band_around(self, narrower: Band) -> Band | None:
        """The rule's band that holds the whole of another, if there is one."""
        low, high = narrower
        band = self._band_of(_EXACT.subtract(high or 0, _TINY) if low is None else low)
        if band is None or (low is None and band[0] is not None):
            return None
        return band if band[1] is None or (high is not None and high <= band[1]) else None

    def _band_of(self, number: Decimal) -> Band | None:
        if self.rule.kind == "breaks":
            place, ends = bisect_right(self.rule.value, number), (None, *self.rule.value, None)
            return ends[place], ends[place + 1]
        width = self.rule.value
        steps, rest = _EXACT.divmod(number, width)
        below = int(steps) - 1 if rest < 0 else int(steps)
        return _EXACT.multiply(below, width), _EXACT.multiply(below + 1, width)


class _Capping(_Banding):
    """A top or bottom code. It takes in whole bands too, and leaves other numbers as they are."""

    final = True

    def _is_past(self, text: str) -> bool:
        return not parsed_band(text) and super()._is_past(text)

    def _band_of(self, number: Decimal) -> Band | None:
        if self.rule.kind == "top":
            return (self.rule.value, None) if number >= self.rule.value else None
        return (None, self.rule.value) if number < self.rule.value else None


class _Dating(Step):
    """`year`, `quarter` and `month`. A period that cannot be made into the unit stays as it is."""

    def gives(self, text: str) -> bool:
        period = _PERIOD.fullmatch(text)
        return period is not None and period.lastgroup == self.rule.value

    def _recode(self, text: str, code: str) -> str:
        period = _PERIOD.fullmatch(text.strip())
        if period is None:
            dates = date_readings(text.strip())
            year, month, _ = self.convention.choose(dates, DATE_FAULTS)
        elif period["month"]:
            year, month = int(period["year"]), int(period["month"])
        else:
            return period["year"] if self.rule.value == "year" else period[0]
        endings = {"year": "", "quarter": f"-Q{(month + 2) // 3}", "month": f"-{month:02}"}
        return f"{year:04}{endings[self.rule.value]}"


class _Shortening(Step):
    """`first`. It cuts the code of a labelled value, unless the label is a prefix already."""

    def _recode(self, text: str, code: str) -> str:
        is_prefix = text.isdecimal() and len(text) <= self.rule.value
        return text if is_prefix else code[: self.rule.value]


class Pooling(Step):
    """`rare`. It is given only the values that few enough rows hold."""

    final = takes_ancestors = True

    def gives(self, text: str) -> bool:
        return text == OTHER

    def _recode(self, text: str, code: str) -> str:
        return OTHER


class _Climbing(Step):
    """`level`. At level 0 it only checks that the hierarchy has the value."""

    takes_ancestors = True

    def __init__(self, column: RecodedColumn, rule: Rule, flag: str = "--recode") -> None:
        super().__init__(column, rule, flag)
        asked = f"--recode asks for level {rule.value} of {listed([column.name])}"
        if column.hierarchy is None:
            raise InputError(f"{asked}, which needs a hierarchy. Add --hierarchy COLUMN=FILE.")
        if rule.value > (top := column.hierarchy.height):
            raise InputError(f"{asked}, but the top of its hierarchy is level {top}.")
        self._hierarchy, self._level = column.hierarchy, rule.value

    def gives(self, text: str) -> bool:
        return self._level > 0 and self._hierarchy.level_of(text) == self._level

    def _recode(self, text: str, code: str) -> str:
        for name in (text, code):
            if (level := self._hierarchy.level_of(name)) is not None:
                steps = self._level - level
                return self._hierarchy.ancestors(name)[steps - 1] if steps > 0 else text
        if self._level == 0 and self._is_of_exact_values and self.was_made(text):
            return text
        raise UnfitError(
            f"holds a value that the hierarchy {self._hierarchy.path} lacks. Add a line for it"
        )

    @cached_property
    def _is_of_exact_values(self) -> bool:
        """A folder of hierarchies may have one of exact ages for a column that is put in bands."""
        return not any(map(self.was_made, self._hierarchy.values))


_STEPS: dict[str, type[Step]] = {
    **{"width": _Banding, "breaks": _Banding, "top": _Capping, "bottom": _Capping},
    **{"period": _Dating, "first": _Shortening, "rare": Pooling, "level": _Climbing},
}


def steps_for(
    column: RecodedColumn, given: Sequence[Rule | Merge], bins: Decimal | None
) -> list[Step]:
    """The column's merges, its --recode rules, the check of its hierarchy, and then its --bin."""
    merges = [merge for merge in given if isinstance(merge, Merge)]
    rules = _ends_first([rule for rule in given if isinstance(rule, Rule)])
    steps: list[Step] = [Merging(column, merges)] if merges else []
    steps += [_STEPS[rule.kind](column, rule) for rule in rules]
    if column.hierarchy and not any(rule.kind in ("level", "first") for rule in rules):
        steps.append(_Climbing(column, Rule("level", 0), "--hierarchy"))
    if bins is not None:
        steps.append(_Banding(column, Rule("width", bins), "--bin"))
    for place, step in enumerate(steps):
        step.earlier = steps[:place]
        step.spared = [each for each in step.earlier if each.final] + steps[place + 1 :]
    return steps


def _ends_first(rules: Sequence[Rule]) -> list[Rule]:
    """The rules, with the top and bottom codes before any bands, which would hide the number.

    Of several top or bottom codes, the one that takes in the most comes first.
    """
    ends = [rule for rule in rules if rule.kind in ("top", "bottom")]
    ends.sort(key=lambda end: end.value if end.kind == "top" else -end.value)
    before = list(takewhile(lambda rule: not issubclass(_STEPS[rule.kind], _Banding), rules))
    return [*before, *ends, *(rule for rule in rules[len(before) :] if rule not in ends)]


def open_band(label: str, code: str) -> Band | None:
    """The band of a label such as "80 and over" or "under 16", which a survey gives its top code.

    None for any other label, and where `code` numbers a category and is not on the label's scale.
    """
    found, words = _IN_LABEL.findall(label), label.lower()
    if len(found) != 1 or len(found[0]) > 40:
        return None
    edge = Decimal(re.sub("[ ,]", "", found[0]))
    stored = number_readings(code, decimal_comma=False)[0]
    if under := _AND_UNDER.search(words):
        if stored is None or 0 <= edge - stored <= 1:
            return None, edge + bool(under["with"])
    elif _AND_OVER.search(words) and (stored is None or stored >= edge):
        return edge, None
    return None


def parsed_band(text: str) -> Band | None:
    """The band that a text such as "[30, 40)", ">=85" or "<18" stands for, if it is one."""
    match = _BAND.fullmatch(text)
    if match is None:
        return None
    low, high = match[1] or match[3], match[2] or match[4]
    return Decimal(low) if low else None, Decimal(high) if high else None
