"""The rules that suit a column of an encoded table, which values each would join, and at what loss.

`suggest`, the report's advice and the offers in `protect`'s summary all choose among these rules.
Quantities get widths and top and bottom codes, dates get periods, a column with a hierarchy gets
its levels, postcodes get prefixes, and categories get `rare`. Codes are never banded.
"""

import contextlib
import heapq
import re
from collections.abc import Callable, Iterator, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Any

import numpy as np

from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.options.recoding import Merge, Rule, merge_text, parse_rule
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.table.recoding.hierarchy import load_hierarchies
from kyiv_ooc.table.recoding.recoder import bins_by_position, rules_by_position
from kyiv_ooc.table.recoding.rules import (
    OTHER,
    RecodedColumn,
    UnfitError,
    UnsettledError,
    date_readings,
    number_readings,
    open_band,
    parsed_band,
    steps_for,
)

Choice = tuple[str, ...]
"""One entry from each of a column's `axes`. An entry is empty, or rules with spaces between."""

MOST_VALUES = 1 << 21
"""A column with more is an identifier, to be dropped."""
BYTES_PER_VALUE = 96
_MOST_CATEGORIES = 16
"""Whole numbers with no more values than this are taken for codes."""
_MOST_NAMED = 1 << 16
"""Rules that must be applied to each value's text are tried on no more values than this."""
_POOLED_SHARE, _FEW_ROWS = 0.15, 20
"""Values are pooled if together they are such a share of the rows, or if each has so few."""
_TAILS = (0.002, 0.01, 0.03, 0.08)
"""The shares of the rows that a top or bottom code may take in."""
_MONTHS = {"month": 1, "quarter": 3, "year": 12, "year 2": 24, "year 5": 60, "year 10": 120}
_POSTCODE = re.compile(r"[A-Z]{0,3}\d[\dA-Z .-]{0,12}", re.ASCII)
_POSTCODE_NAME = re.compile(r"post ?code|postal|\b(zip|plz)")
_CODE_NAME = re.compile(
    r"code|region|district|county|country|place|municip|occup|industr|diagnos|ethnic|educ|postal"
    r"|\b(id|caseid|seqn|no|nr|cd|zip|plz|state|area|town|city|ward|job|isco|icd|nace|type"
    r"|occ|group|cat|class)\b"
)
_QUANTITY_NAME = re.compile(
    r"\b(rid)?age(?!n)|year|yrs|income|salary|wage|\bearn|hour|week|days|night|minute|weight"
    r"|height|price|cost|amount|score|size|length|duration|distance|\b(bmi|kg|cm|count)\b"
)


class ColumnRules:
    """The rules that may be added to those that a key column was read with.

    `axes` holds lists of alternatives that can be chosen independently, such as a width and a top
    code. Each list begins with the empty choice. A column that needs more than `memory` has none.
    """

    def __init__(
        self,
        table: EncodedTable,
        options: ReadOptions,
        place: int,
        memory: int,
        check: Callable[[], None],
    ) -> None:
        described = table.description
        names, position = described.source.columns, described.source.key_positions[place]
        self._table, self._check, self.name = table, check, table.columns[place]
        self._words = re.sub(r"(?<=[a-z])(?=[A-Z])|[_\d]", " ", self.name).lower()
        self.items = range(*table.column_start[place : place + 2])
        self.axes: list[list[str]] = []
        self.is_ordered = False
        """Whether its rules make bands or periods."""
        self._labels: Callable[[list[str]], np.ndarray] = self._pooled
        self.present = np.ones(len(self.items), np.bool_)
        """False for the items that stand for a kind of missing cell. Rules leave them alone."""
        most_values = min(MOST_VALUES, memory // BYTES_PER_VALUE)
        if described.missing_values is None or len(self.items) > most_values:
            return
        kinds = {"", *(text for column, text in described.missing_values if column == place)}
        self.present[:] = [text not in kinds and not text.isspace() for text in self._texts()]
        self._supports = table.supports(self.items.start, self.items.stop)[self.present]
        hierarchy = load_hierarchies(options.hierarchy, names, range(len(names)), memory)
        self._column = RecodedColumn(self.name, described.decimal_comma, hierarchy.get(position))
        self.earlier = rules_by_position(names, options).get(position, [])
        if width := bins_by_position(names, range(len(names)), options).get(position):
            self.earlier.append(Rule("width", width))
        if len(self._supports) > 2:
            self._find_axes(place in described.labelled_columns, place in described.nominal_columns)

    def rules(self, choice: Choice) -> list[str]:
        """The choice as COLUMN:RULE flags. Top and bottom codes move out to the edge of a band."""
        return [f"{self.name}:{rule}" for rule in self._aligned(choice)]

    def groups(self, choice: Choice) -> np.ndarray:
        """A number for each item, which is the same for those that the choice joins."""
        groups = np.arange(len(self.items), dtype=np.uint32)
        if rules := self._aligned(choice):
            labels = self._labels(rules)
            _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
            groups[self.present] = groups[self.present][first][inverse]
        return groups

    def loss(self, choice: Choice) -> float:
        """What the choice loses of the column's detail, from 0 to 1."""
        lost = cell_losses(self.groups(choice))[self.present] * self._supports
        return float(lost.sum(dtype=np.float64)) / self._table.rows

    def single_rules(self) -> dict[Choice, float]:
        """The loss of each choice of just one rule, if it joins any values."""
        empty = ("",) * len(self.axes)
        entries = ((at, entry) for at, axis in enumerate(self.axes) for entry in axis[1:])
        choices = ((*empty[:at], each, *empty[at + 1 :]) for at, each in entries if " " not in each)
        return {choice: loss for choice in choices if (loss := self.loss(choice))}

    def _find_axes(self, labelled: bool, nominal: bool) -> None:
        """Set `axes`, and `_labels`, which gives equal labels to the values that rules join."""
        first, hierarchy = next(self._values()), self._column.hierarchy
        earlier = [rule for rule in self.earlier if isinstance(rule, Rule)]
        widths = [value for kind, value in earlier if kind == "width"]
        if hierarchy:
            level = max((value for kind, value in earlier if kind == "level"), default=0)
            self._offer_named([f"level={up}" for up in range(level + 1, hierarchy.height)])
        elif widths or re.fullmatch(r"\d{4}-[QHW]?\d\d?", first):
            self.is_ordered = True
            self._offer_named(self._wider(widths[-1]) if widths else ["quarter", "year"])
        elif (months := self._read(_months)) is not None:
            self.axes, self.is_ordered = [["", *_MONTHS]], True
            self._labels = lambda rules: months // _MONTHS[" ".join(rules)]
        elif nominal or not self._offer_bands(labelled):
            self._offer_categories(labelled)

    def _wider(self, width: Decimal) -> list[str]:
        """For a column in bands: wider ones, and top codes that join the last few."""
        bands = filter(None, map(parsed_band, self._values()))
        lows = heapq.nlargest(4, (low for low, _ in bands if low is not None))
        return [_plain(2 * width), _plain(4 * width), *(f"top={_plain(low)}" for low in lows[1:])]

    def _offer_named(self, rules: list[str]) -> None:
        """Offer those of the rules that take every value, by applying them as `mine` would."""
        results = {}
        for rule in rules if len(self.items) <= _MOST_NAMED else ():
            step = steps_for(self._column, [parse_rule(f"{self.name}:{rule}")[1]], None)[0]
            with contextlib.suppress(UnfitError, UnsettledError):
                texts = [step.recode(text, text) for text in self._values()]
                numbers = {text: number for number, text in enumerate(texts)}
                results[rule] = np.array([numbers[text] for text in texts])
        self.axes, self._labels = [["", *results]], lambda rules: results[rules[0]]

    def _offer_bands(self, labelled: bool) -> bool:
        """Offer widths and top and bottom codes, if the values are those of a quantity.

        Of its values, only the two ends may have labels, such as "80 and over".
        """
        is_end = []

        def readings(text: str) -> Sequence[Any]:
            found = number_readings(text, self._column.decimal_comma)
            end = open_band(text, text) if found == (None, None) else None
            is_end.append(end is not None and end != (None, 1))
            if end:
                return [(end[1] or 0) - 1 if end[0] is None else end[0]] * 2
            return (None, None) if re.match(r"0\d", text) else found

        numbers = self._read(readings)
        if numbers is None or sum(is_end) > 2 or (labelled and len(numbers) <= _MOST_CATEGORIES):
            return False
        order = np.argsort(numbers)
        rising, counts = numbers[order], self._supports[order].astype(np.int64)
        if not np.abs(rising).max() < 1e15 or not _is_quantity(self._words, rising, counts):
            return False
        shares = np.cumsum(counts) / counts.sum()
        lows, highs = (
            rising[np.searchsorted(shares, parts)] for parts in (_TAILS, 1 - np.array(_TAILS))
        )
        span, gap = (highs[1] - lows[1]) or np.ptp(rising), np.median(np.diff(rising))
        if span <= 1e-12 * max(np.abs(rising).max(), 1):
            return False
        power = Decimal(span).adjusted()
        sizes = (Decimal(digit).scaleb(power + up) for up in range(-4, 1) for digit in (1, 2, 3, 5))
        widths = [_plain(width) for width in sizes if 1.2 * gap < width <= 0.6 * span]
        unit = Decimal(1).scaleb(max(Decimal(span / 15).adjusted(), Decimal(gap or 1).adjusted()))
        tops = [f"top={_multiple(Decimal(edge), unit, ROUND_CEILING)}" for edge in highs]
        bottoms = [f"bottom={_multiple(Decimal(edge), unit, ROUND_FLOOR)}" for edge in lows]
        self.axes = [list(dict.fromkeys(["", *axis])) for axis in (tops, bottoms, widths)]
        ends = np.flatnonzero(is_end)
        self.is_ordered, self._labels = True, lambda rules: _bands(numbers, ends, rules)
        return True

    def _offer_categories(self, labelled: bool) -> None:
        """Offer to pool the 2, 4, 8, … rarest values, and prefixes if the values are postcodes."""
        counts = np.sort(self._supports)
        limits = counts[[2**power - 1 for power in range(1, (len(counts) - 1).bit_length())]]
        rows = np.cumsum(counts, dtype=np.int64)[np.searchsorted(counts, limits, "right") - 1]
        are_rare = (rows <= _POOLED_SHARE * counts.sum()) | (limits <= _FEW_ROWS)
        limits = np.unique(limits[are_rare & (limits < counts[-1])])
        pooled = len(counts) <= _MOST_NAMED and OTHER in self._values()
        self.axes = [["", *(f"rare={limit}" for limit in limits if not pooled)]]
        if labelled or not all(map(_POSTCODE.fullmatch, self._values())):
            return
        codes = np.fromiter(self._values(), "S16", len(counts))
        lengths = np.char.str_len(codes)
        is_alike = 3 <= lengths.min() >= lengths.max() - 2 * (not codes[0].isdigit())
        if len(counts) > _MOST_CATEGORIES and (is_alike or _POSTCODE_NAME.search(self._words)):
            self.axes[0] += [f"first={length}" for length in range(lengths.max() - 1, 0, -1)]
            self._labels = lambda rules: (
                codes.astype(f"S{rules[0][6:]}") if "first" in rules[0] else self._pooled(rules)
            )

    def _pooled(self, rules: list[str]) -> np.ndarray:
        is_rare = self._supports <= int(rules[0].removeprefix("rare="))
        return np.where(is_rare, -1, np.arange(len(is_rare)))

    def _aligned(self, choice: Choice) -> list[str]:
        """The choice's rules. Three entries are a top code, a bottom code and a width."""
        rules = " ".join(choice).split()
        if len(choice) == 3 and choice[2]:
            for at, (name, _, edge) in enumerate(rule.partition("=") for rule in rules[:-1]):
                rounding = ROUND_CEILING if name == "top" else ROUND_FLOOR
                rules[at] = f"{name}={_multiple(Decimal(edge), Decimal(choice[2]), rounding)}"
        return rules

    def _read(self, readings: Callable[[str], Sequence[Any]]) -> np.ndarray | None:
        """The values as numbers, if just one of the two ways of writing them fits them all."""
        ways, fits = np.empty((2, len(self._supports))), [True, True]
        for at, text in enumerate(self._values()):
            for way, number in enumerate(readings(text.strip())):
                fits[way] &= number is not None
                ways[way, at] = number or 0
            if not any(fits):
                return None
        return None if all(fits) and (ways[0] != ways[1]).any() else ways[fits.index(True)].copy()

    def _values(self) -> Iterator[str]:
        """The text of each item that is not a kind of missing cell."""
        return (text for text, there in zip(self._texts(), self.present, strict=True) if there)

    def _texts(self) -> Iterator[str]:
        for piece in self._table.value_pieces(np.arange(self.items.start, self.items.stop)):
            for start in range(0, len(piece), 4096):
                self._check()
                yield from piece.slice(start, 4096).to_pylist()


def cell_losses(groups: np.ndarray) -> np.ndarray:
    """What a cell of each item loses by these groups, from 0 to 1, as `protect` measures it."""
    return ((np.bincount(groups) - 1) / max(len(groups) - 1, 1)).astype(np.float32)[groups]


def remedy(
    table: EncodedTable,
    options: ReadOptions,
    place: int,
    items: list[int],
    tau: int,
    memory: int,
    check: Callable[[], None],
) -> list[str]:
    """The flag that would put these small categories of a key column into larger ones, if any.

    It is the rule of least loss that makes most of their rows' categories at least three times as
    large. A few categories that have no order are merged by name, a lone one with the smallest.
    """
    column = ColumnRules(table, options, place, memory, check)
    if not column.axes:
        return []
    supports = table.supports(column.items.start, column.items.stop).astype(np.int64)
    own = np.intersect1d(np.subtract(items, column.items.start), np.flatnonzero(column.present))
    if not (column.earlier or column.is_ordered) and 0 < len(own) <= 4:
        smallest = (at for at in np.argsort(supports, kind="stable") if column.present[at])
        joined = (
            own if len(own) > 1 else sorted([*own, next(at for at in smallest if at != own[0])])
        )
        olds = tuple(table.take_values(np.add(joined, column.items.start)).to_pylist())
        return ["--merge", merge_text(column.name, Merge(" or ".join(olds), olds, optional=False))]
    losses, rows = column.single_rules(), supports[own]
    for choice in sorted(losses, key=losses.__getitem__):
        groups = column.groups(choice)
        grown = np.bincount(groups, supports)[groups[own]] >= np.maximum(3 * rows, tau + 1)
        if rows[grown].sum() > 0.75 * rows.sum():
            return ["--recode", *column.rules(choice)]
    return []


def _is_quantity(name: str, numbers: np.ndarray, counts: np.ndarray) -> bool:
    """Whether rising numbers, which so many rows hold each, measure something and are not codes.

    The column's name decides if it can. Otherwise the counts do: neighbouring values of a quantity
    are about equally common, or pile up at round numbers, while those of codes are unrelated.
    """
    named = bool(_QUANTITY_NAME.search(name)) - bool(_CODE_NAME.search(name))
    if named < 0 or (numbers % 1).any():
        return named >= 0
    if named or len(numbers) <= _MOST_CATEGORIES:
        return bool(named) and max(numbers[0], np.ptp(numbers)) > _MOST_CATEGORIES
    most = len(numbers) * 4 // 5  # the rest may be missing codes such as 99
    if numbers[most] - numbers[0] > 4 * most:  # scattered codes have one length, as postcodes do
        lengths = np.log10(np.abs(numbers) + 0.5).astype(int)
        return bool(np.ptp(lengths) or np.mean(numbers % 100 == 0) > 0.5)
    commonest = numbers[np.argsort(-counts, kind="stable")[:8]]
    if np.count_nonzero(commonest % 5) <= 2:
        return True
    pairs = counts[1:] + counts[:-1]
    if np.median((np.abs(np.diff(counts)) - np.sqrt(pairs)) / pairs) > 0.1:
        return False
    # Codes are numbered from 0 or 1, and are equally common or listed from the commonest down.
    rises_and_falls = np.var(counts) > 3 * np.mean(counts) and counts[0] < 1.3 * counts[1:].max()
    return bool(not 0 <= numbers[0] <= 1 or rises_and_falls)


def _bands(numbers: np.ndarray, ends: np.ndarray, rules: list[str]) -> np.ndarray:
    """A label for each number's band. `ends` are the places of labels such as "80 and over"."""
    labels = np.arange(len(numbers), dtype=np.float64)
    if "=" not in rules[-1]:
        # An edge is rounded once, as a number in text is, so that 0.3 is not below 3 * 0.1.
        above, below = Decimal(rules[-1]).as_integer_ratio()
        labels = np.round(numbers / float(rules[-1]))
        labels -= numbers < labels * above / below
        labels[ends] += 0.5
    for name, _, edge in (rule.partition("=") for rule in rules):
        if name == "top":
            labels[numbers >= float(edge)] = np.inf
        elif name == "bottom":
            labels[numbers < float(edge)] = -np.inf
    return labels


def _months(text: str) -> list[int | None]:
    """The two readings of a date, as months since the year 0."""
    return [date and 12 * date.year + date.month - 1 for date in date_readings(text)]


def _multiple(number: Decimal, unit: Decimal, rounding: str) -> str:
    return _plain(round(number / unit, 6).to_integral_value(rounding) * unit + 0)


def _plain(number: Decimal) -> str:
    return f"{number.normalize():f}"
