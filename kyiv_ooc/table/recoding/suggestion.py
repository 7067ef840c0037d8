"""A rule that suits a column of an encoded table, and the items that it would merge.

The table holds only the text of its items, so a rule is offered only where that text settles what
`mine` would make of the input.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from statistics import median_low
from typing import NamedTuple

import numpy as np

from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.options.recoding import Level, Period, Rare, Rule, Width, parse_rule, with_tau
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.table.recoding.hierarchy import load_hierarchies
from kyiv_ooc.table.recoding.readings import (
    UnfitError,
    UnsettledError,
    date_readings,
    number_readings,
)
from kyiv_ooc.table.recoding.recoder import bins_by_position, rules_by_position
from kyiv_ooc.table.recoding.rules import RecodedColumn, Step, parsed_band, steps_for

_MOST_VALUES = 1 << 21
"""A column with more is an identifier, to be dropped."""
_SAMPLE = 512
_RESULTS_BYTES, _BYTES_PER_RESULT = 24 << 20, 150
_BANDS = 10
_MOST_CATEGORIES = 16
"""Whole numbers that span no more than this are taken for codes, which have no order."""
_FEWEST_YEARS = 5
_POOLED_SHARE = 0.1
_CODE = re.compile(r"[A-Z]{0,3}\d[\dA-Z .-]{2,12}", re.ASCII)


class Suggestion(NamedTuple):
    flag: str
    """COLUMN:RULE."""
    items: range
    merged: np.ndarray
    """For each of these items, the first one that the rule gives the same value."""


class Suggester:
    """Its rules come on top of the `options` that the table was read with."""

    def __init__(
        self,
        table: EncodedTable,
        options: ReadOptions,
        tau: int,
        memory: int,
        check: Callable[[], None],
    ) -> None:
        self._table, self._tau, self._check = table, tau, check
        names = table.description.source.columns
        positions = range(len(names))
        self._rules = rules_by_position(names, options)
        self._bins = bins_by_position(names, positions, options)
        self._hierarchies = load_hierarchies(options.hierarchy, names, positions, memory)

    def suggest(self, place: int) -> Suggestion | None:
        """The first rule that takes every value of this key column, and merges some."""
        table, description = self._table, self._table.description
        name, position = table.columns[place], description.source.key_positions[place]
        values = _Values(table, place, self._check)
        if description.missing_values is None or not 2 < len(values.items) <= _MOST_VALUES:
            return None
        column = RecodedColumn(name, description.decimal_comma, self._hierarchies.get(position))
        earlier = self._rules.get(position, [])
        if position not in self._bins:
            rules = [*_coarser(column, earlier, values), *_pooling(values.supports, self._tau)]
        elif earlier:
            return None
        else:  # --bin comes after every --recode, and leaves only wider bands as they are
            earlier = [self._bins[position]]
            rules = [_plain(2 * self._bins[position].width)]
        for text in rules:
            _, rule = parse_rule(with_tau(f"{name}:{text}", self._tau))
            step = steps_for(column, [*earlier, rule], None)[len(earlier)]
            with contextlib.suppress(UnfitError, UnsettledError):
                merged = values.merged_by(step, rule)
                if (merged != np.arange(values.items.start, values.items.stop)).any():
                    return Suggestion(f"{name}:{text}", values.items, merged)
        return None


class _Values:
    """The items of one column."""

    def __init__(self, table: EncodedTable, place: int, check: Callable[[], None]) -> None:
        self._table, self._check = table, check
        self.items = range(*table.column_start[place : place + 2])
        self.labelled = place in table.description.labelled_columns
        kinds = table.description.missing_values or ()
        self._missing = {text for column, text in kinds if column == place}

    @property
    def supports(self) -> np.ndarray:
        return self._table.supports(self.items.start, self.items.stop)

    def __iter__(self) -> Iterator[tuple[int, str]]:
        """The number of rows and the text of each."""
        for support, text in zip(self.supports, self._texts(self.items), strict=True):
            yield int(support), text

    def sample(self) -> list[str]:
        """The start of some values that are not missing, spread over the column."""
        some = self.items[:: 1 + len(self.items) // _SAMPLE]
        return [text.strip()[:100] for text in self._texts(some) if self._is_present(text)]

    def merged_by(self, step: Step, rule: Rule) -> np.ndarray:
        try:
            return self._merged(step, rule)
        except UnsettledError:  # a later value may show the order of dates, or the decimal mark
            for _, text in self:
                with contextlib.suppress(UnsettledError):
                    self._result(step, text)
            return self._merged(step, rule)

    def _merged(self, step: Step, rule: Rule) -> np.ndarray:
        most_rows = rule.most_rows if isinstance(rule, Rare) else None
        merged = np.empty(len(self.items), np.uint32)
        first_item: dict[str, int] = {}
        held = 0
        for place, (support, text) in enumerate(self):
            result = text if most_rows and support > most_rows else self._result(step, text)
            if result not in first_item:
                first_item[result] = self.items[place]
                held += _BYTES_PER_RESULT + len(result)
                if held > _RESULTS_BYTES:
                    raise UnfitError("keeps too many values apart")
            merged[place] = first_item[result]
        return merged

    def _result(self, step: Step, text: str) -> str:
        if not self._is_present(text):
            return text
        if self.labelled and step.convention and parsed_band(text) and not step.was_made(text):
            raise UnfitError("has a label such as >=65, and the rule would take its code")
        return step.recode(text, text)

    def _is_present(self, text: str) -> bool:
        return bool(text.strip()) and text not in self._missing

    def _texts(self, items: range) -> Iterator[str]:
        for piece in self._table.value_pieces(np.arange(items.start, items.stop, items.step)):
            for start in range(0, len(piece), _SAMPLE):
                self._check()
                yield from piece.slice(start, _SAMPLE).to_pylist()


def _coarser(column: RecodedColumn, earlier: list[Rule], values: _Values) -> Iterator[str]:
    """Rules that keep something of every value, the likeliest first."""
    if column.hierarchy:
        level = 1 + max((rule.level for rule in earlier if isinstance(rule, Level)), default=0)
        if level < column.hierarchy.height:
            yield f"level={level}"
        return
    for rule in reversed(earlier):
        if isinstance(rule, Width):
            yield _plain(2 * rule.width)
        elif isinstance(rule, Period):
            yield "10" if rule.unit == "year" else "year"
    sample = [text for text in values.sample() if not parsed_band(text)]
    if len(sample) < 2:
        return
    dates = [first or second for first, second in map(date_readings, sample)]
    if all(dates):
        yield "year" if len({date.year for date in dates if date}) >= _FEWEST_YEARS else "month"
    readings = (number_readings(text, column.decimal_comma) for text in sample)
    numbers = [point if point is not None else comma for point, comma in readings]
    if None not in numbers and not any(re.match(r"0\d", text) for text in sample):
        yield from _width(sorted(number for number in numbers if number is not None))
    elif not values.labelled and all(map(_CODE.fullmatch, sample)):
        yield f"first={(median_low(map(len, sample)) + 1) // 2}"


def _width(numbers: list[Decimal]) -> Iterator[str]:
    """A round width that cuts all but the outer numbers into a few bands."""
    outer = len(numbers) // 20
    span = numbers[-1 - outer] - numbers[outer]
    are_codes = span <= _MOST_CATEGORIES and all(n == n.to_integral_value() for n in numbers)
    if are_codes or not Decimal("1e-20") < span < Decimal("1e20"):
        return
    least = span / min(_BANDS, max(1, len(numbers) // 3))
    widths = (Decimal(digit).scaleb(least.adjusted()) for digit in (1, 2, 5, 10))
    yield _plain(next(width for width in widths if width >= least))


def _pooling(supports: np.ndarray, tau: int) -> Iterator[str]:
    """`rare` for the rarest values, up to a share of the rows, and for at least two."""
    supports = np.sort(supports)
    rows = np.cumsum(supports, dtype=np.int64)
    pooled = max(2, int(np.searchsorted(rows, _POOLED_SHARE * rows[-1], side="right")))
    most_rows = int(supports[pooled - 1])
    if most_rows < supports[-1]:  # pooling every value is dropping the column
        yield f"rare={most_rows}"


def _plain(number: Decimal) -> str:
    return f"{number.normalize():f}"
