"""What each rule makes of one value.

A column's rules are idempotent together: a rule passes over what a later one has written, so a
recoded copy gives the same values when it is recoded again.
"""

import decimal
import re
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.recoding import Bottom, Breaks, First, Level, Period, Rare, Rule, Top, Width
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.recoding.hierarchy import Hierarchy
from kyiv_ooc.table.recoding.readings import (
    Convention,
    UnfitError,
    date_order,
    date_readings,
    decimal_mark,
    number_readings,
)

OTHER = "(other)"

_EXACT = decimal.Context(prec=1200)  # binary floats would put 0.3 in the band below 0.3
_EDGE = r"-?\d{1,1100}(?:\.\d{1,60})?"
_BAND = re.compile(rf"\[({_EDGE}), ({_EDGE})\)|>=({_EDGE})|<({_EDGE})", re.ASCII)
_PERIOD = re.compile(r"(\d{4}|\d{5,6}(?=-))(?:-Q([1-4])|-(0[1-9]|1[0-2]))?", re.ASCII)

Band = tuple[Decimal | None, Decimal | None]
"""From the first number up to the second, which is left out. None is an open end."""


@dataclass
class RecodedColumn:
    """What the rules need to know of a column."""

    name: str
    decimal_comma: bool = False
    """Whether its file is of the kind that countries with decimal commas write."""
    hierarchy: Hierarchy | None = None


class Step(ABC):
    """One rule for one column."""

    convention: Convention | None = None
    final = False
    """Whether later rules leave its results alone."""

    def __init__(self, column: RecodedColumn) -> None:
        self.column = column
        self.flag = "--recode"
        self.earlier: Sequence[Step] = ()
        self.later: Sequence[Step] = ()

    def recode(self, text: str, code: str) -> str:
        """`code` is the stored value if `text` is its label, and otherwise the same text.

        May raise `UnfitError` or `UnsettledError`.
        """
        if not text.strip() or self._is_past(text):
            return text
        return self._recode(text, code)

    @abstractmethod
    def _recode(self, text: str, code: str) -> str: ...

    def gives(self, text: str) -> bool:
        """Whether the text's form shows it to be a result of this rule."""
        return False

    def was_made(self, text: str) -> bool:
        """Whether the text is a result of an earlier rule."""
        return any(step.gives(text) for step in self.earlier)

    def _is_past(self, text: str) -> bool:
        """Whether the text is final, or was made by a later rule or from the hierarchy."""
        if any(step.gives(text) for step in self.later):
            return True
        made_by = [step for step in self.earlier if step.gives(text)]
        if made_by:
            return any(step.final for step in made_by)
        return self._spares_ancestor(text)

    def _spares_ancestor(self, text: str) -> bool:
        hierarchy = self.column.hierarchy
        return hierarchy is not None and bool(hierarchy.level_of(text))


class _Banding(Step):
    def __init__(self, column: RecodedColumn, rule: Width | Breaks | Top | Bottom) -> None:
        super().__init__(column)
        self.convention = self._mark = decimal_mark()
        self.final = isinstance(rule, Top | Bottom)
        self._rule = rule

    def gives(self, text: str) -> bool:
        band = parsed_band(text)
        if band is None:
            return False
        low, high = band
        inside = low if low is not None else _EXACT.subtract(high or 0, 1)
        return self._band_of(inside) == band

    def _recode(self, text: str, code: str) -> str:
        readings = number_readings(text.strip(), self.column.decimal_comma)
        if readings != (None, None):
            band = self._band_of(self._mark.choose(readings))
        elif self.gives(text):
            return text
        elif (number := number_readings(code, decimal_comma=False)[0]) is not None:
            band = self._band_of(number)
        elif (narrower := parsed_band(text)) is not None:
            band = self._band_around(narrower)
        else:
            band = self._band_of(self._mark.choose(readings))  # which refuses it
        return text if band is None else _band_text(band)

    def _band_around(self, narrower: Band) -> Band | None:
        low, high = narrower
        band = None if low is None or high is None else self._band_of(low)
        if band is None or high is None or (band[1] is not None and band[1] < high):
            return None
        return band

    def _band_of(self, number: Decimal) -> Band | None:
        """None for a number that stays as it is."""
        match self._rule:
            case Width(width):
                steps, rest = _EXACT.divmod(number, width)
                below = int(steps) - 1 if rest < 0 else int(steps)
                return _EXACT.multiply(below, width), _EXACT.multiply(below + 1, width)
            case Breaks(edges):
                place, ends = bisect_right(edges, number), (None, *edges, None)
                return ends[place], ends[place + 1]
            case Top(edge):
                return (edge, None) if number >= edge else None
            case Bottom(edge):
                return (None, edge) if number < edge else None


class _Dating(Step):
    def __init__(self, column: RecodedColumn, unit: str) -> None:
        super().__init__(column)
        self.convention = self._order = date_order()
        self._unit = unit

    def gives(self, text: str) -> bool:
        period = _PERIOD.fullmatch(text)
        if period is None:
            return False
        return self._unit == ("quarter" if period[2] else "month" if period[3] else "year")

    def _recode(self, text: str, code: str) -> str:
        period = _PERIOD.fullmatch(text.strip())
        if period is None:
            date = self._order.choose(date_readings(text.strip()))
            return self._period_text(date.year, date.month)
        year, quarter, month = period.groups()
        if month:
            return self._period_text(int(year), int(month))
        return period[0] if quarter and self._unit != "year" else year

    def _period_text(self, year: int, month: int) -> str:
        if self._unit == "month":
            return f"{year:04}-{month:02}"
        if self._unit == "quarter":
            return f"{year:04}-Q{(month + 2) // 3}"
        return f"{year:04}"


class _Shortening(Step):
    def __init__(self, column: RecodedColumn, characters: int) -> None:
        super().__init__(column)
        self._characters = characters

    def _recode(self, text: str, code: str) -> str:
        return code[: self._characters]


class Pooling(Step):
    """`rare`. It is given only the values that at most `most_rows` rows hold."""

    final = True

    def __init__(self, column: RecodedColumn, most_rows: int) -> None:
        super().__init__(column)
        self.most_rows = most_rows

    def gives(self, text: str) -> bool:
        return text == OTHER

    def _recode(self, text: str, code: str) -> str:
        return OTHER

    def _spares_ancestor(self, text: str) -> bool:
        return False


class _Climbing(Step):
    """`level`. At level 0 it only checks that the hierarchy has the value."""

    def __init__(self, column: RecodedColumn, level: int) -> None:
        super().__init__(column)
        name = listed([column.name])
        if column.hierarchy is None:
            raise InputError(
                f"--recode with level={level} needs a hierarchy for {name}. Give it with "
                "--hierarchy COLUMN=FILE."
            )
        if level > column.hierarchy.height:
            raise InputError(
                f"--recode asks for level {level} of {name}, but the top of its hierarchy is "
                f"level {column.hierarchy.height}."
            )
        self._hierarchy, self._level = column.hierarchy, level

    def gives(self, text: str) -> bool:
        return self._level > 0 and self._hierarchy.level_of(text) == self._level

    def _recode(self, text: str, code: str) -> str:
        for name in (text, code):
            level = self._hierarchy.level_of(name)
            if level is None:
                continue
            steps = self._level - level
            return self._hierarchy.ancestors(name)[steps - 1] if steps > 0 else text
        if self._level == 0 and self._is_of_exact_values and self.was_made(text):
            return text
        raise UnfitError(
            f"holds a value that the hierarchy {self._hierarchy.path} lacks. Add a line for it, "
            "or declare a missing code with --na or --na-in"
        )

    @cached_property
    def _is_of_exact_values(self) -> bool:
        """A folder of hierarchies may have one of exact ages for a column that is put in bands."""
        return not any(map(self.was_made, self._hierarchy.values))

    def _spares_ancestor(self, text: str) -> bool:
        return False


def steps_for(column: RecodedColumn, rules: Sequence[Rule], bin_width: Width | None) -> list[Step]:
    """The column's --recode rules in order, the check of its hierarchy, and then its --bin."""
    steps = [_step(column, rule) for rule in rules]
    if column.hierarchy and not any(isinstance(rule, Level | First) for rule in rules):
        steps.append(_Climbing(column, 0))
        steps[-1].flag = "--hierarchy"
    if bin_width is not None:
        steps.append(_Banding(column, bin_width))
        steps[-1].flag = "--bin"
    for place, step in enumerate(steps):
        step.earlier, step.later = steps[:place], steps[place + 1 :]
    return steps


def _step(column: RecodedColumn, rule: Rule) -> Step:
    match rule:
        case Period(unit):
            return _Dating(column, unit)
        case First(characters):
            return _Shortening(column, characters)
        case Rare(most_rows):
            return Pooling(column, most_rows or 1)
        case Level(level):
            return _Climbing(column, level)
        case _:
            return _Banding(column, rule)


def parsed_band(text: str) -> Band | None:
    match = _BAND.fullmatch(text)
    if match is None:
        return None
    low, high = match[1] or match[3], match[2] or match[4]
    return Decimal(low) if low else None, Decimal(high) if high else None


def _band_text(band: Band) -> str:
    low, high = (None if edge is None else f"{_EXACT.normalize(edge):f}" for edge in band)
    if low is None:
        return f"<{high}"
    return f">={low}" if high is None else f"[{low}, {high})"
