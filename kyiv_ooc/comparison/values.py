"""The values of REAL, OTHER and CONTROL, matched with each other column by column.

Each table numbers its own values as items. This module finds which items of two tables are the same
value, for counting itemsets; each item's category, for the distortion; and each item's position on
a scale that all three tables share, for the leak test. A value is known by a 64-bit hash of its
text, so a column with millions of values needs no room for their text.
"""

import datetime
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as compute

from kyiv_ooc.comparison.leak import FIRST_TEXT, Scale, scale_of
from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.jit import kernel
from kyiv_ooc.system.memory import release_memory
from kyiv_ooc.table.arrays import array_of, array_of_strings, flags_of, layout_of, numbers_of
from kyiv_ooc.table.columns import find_columns, listed
from kyiv_ooc.table.encoded import EncodedTable, RowBlock
from kyiv_ooc.table.recoding.rules import OTHER as POOLED
from kyiv_ooc.table.recoding.rules import Date, date_readings

# Codes such as 01067, and numbers too long for a float to tell apart, are text.
_NUMBER = r"^[-+]?((0|[1-9]\d{0,14})([.,]\d*)?|\.\d+)([eE][-+]?\d\d?)?$"
_DATE_AND_TIME = (
    r"^(?P<day>\d{4}[-/.]\d\d?[-/.]\d\d?|(?:\d\d?[-/. ]+\d\d?[-/. ]+"
    r"|\d\d?[-/ ]?[A-Za-z]{3,9}[-/. ]*|[A-Za-z]{3,9}\.? \d\d?,? )\d{4})"
    r"(?:,?[T ](?P<hours>\d\d?):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:\.\d+)?))?[Z\d:+-]*)?$"
)
_BARELY, _PARTLY = 0.2, 0.8
"""Overlaps, as shares of what two samples of one population would have."""
_LEAST_ROWS = 20
_MOST_CATEGORIES = 50
"""For the distortion, numbers and dates with more values than this are cut at REAL's deciles."""


class Values(NamedTuple):
    """The items of one column of one table, and after them one entry for its missing cells."""

    hashes: np.ndarray
    numbers: np.ndarray
    """A date counts in days. Text is NaN."""
    counts: np.ndarray
    """How many rows hold each."""

    @property
    def is_number(self) -> np.ndarray:
        return ~np.isnan(self.numbers)

    @property
    def meanings(self) -> np.ndarray:
        """Alike for what formats write differently: 39 and 39.0, a date and its midnight, and
        true and True.
        """
        meanings = np.where(self.is_number, self.numbers.view(np.uint64), self.hashes)
        for word in ("true", "false"):
            plain, *others = _hashes_of(word, word.title(), word.upper())
            meanings[np.isin(meanings, others)] = plain
        return meanings

    @property
    def filled(self) -> np.ndarray:
        """The counts, with 0 for the empty cell, which is an item with --missing value."""
        return np.where(self.hashes == _hashes_of("")[0], 0, self.counts)


class Lookups:
    """What each item of one table stands for. Its items are followed by each column's missing cell.

    The columns are those of REAL, in its order.
    """

    def __init__(self, role: str, table: EncodedTable, real: EncodedTable, observer: Observer):
        if table.transactions != real.transactions:
            raise InputError(
                f"Of REAL and {role}, one was read as transactions and the other as a table with "
                "columns. Give two of a kind, or say what both are with --input-format."
            )
        self.role, self.table, self.observer = role, table, observer
        self._places = find_columns(table.columns, real.columns, "--columns") or [0]
        self.item_in: dict[str, np.ndarray] = {}
        """By another table's role, its item with the same value, or a larger number if none."""
        self.category = np.zeros(table.items + len(self._places), np.uint32)
        self.position = np.zeros(table.items + len(self._places), np.uint16)

    def items(self, column: int) -> slice:
        return slice(*self.table.column_start[self._places[column] :][:2].tolist())

    def values(self, column: int) -> Values:
        items, hashes, readings = self.items(column), [], []
        for texts in self.table.value_pieces(np.arange(items.start, items.stop)):
            self.observer.check()
            hashes.append(_hashes(texts))
            readings.append(np.full((2, len(texts)), np.nan))
            if not self.table.transactions:
                _read_numbers(texts, readings[-1])
        # Dates have the day first or the month first, whichever fits more of them.
        numbers = np.concatenate([*readings, np.full((2, 1), np.nan)], axis=1)
        numbers = numbers[np.isnan(numbers).sum(axis=1).argmin()].copy()
        counts = self.table.supports(items.start, items.stop)
        counts = np.append(counts, np.uint32(max(0, self.table.rows - int(counts.sum()))))
        return Values(np.concatenate([*hashes, _hashes_of("")]), numbers, counts)

    def fill(self, lookup: np.ndarray, column: int, entries: np.ndarray) -> None:
        """Put into `category` or `position` one entry for each of a column's `Values`."""
        lookup[self.items(column)] = entries[:-1]
        lookup[self.table.items + self._places[column]] = entries[-1]

    def grids(self, lookup: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Blocks of `category` or `position` by row and column, each after its first row."""
        table, width = self.table, len(self._places)
        for block in table.blocks():
            self.observer.check()
            rows, items = len(block.offsets) - 1, block.items
            if len(items) < rows * width:
                items = np.tile(table.items + np.arange(width, dtype=np.uint32), (rows, 1))
                owners = np.repeat(np.arange(rows), np.diff(block.offsets))
                items[owners, table.column_of(block.items)] = block.items
            yield block.first_row, lookup.take(items.reshape(rows, width)[:, self._places])

    def blocks_in(self, role: str) -> Iterator[RowBlock]:
        """The table's rows in another table's items, which then need not ascend."""
        for block in self.table.blocks():
            self.observer.check()
            yield block._replace(items=self.item_in[role].take(block.items))


class Matching:
    """Making one fills in the tables' `Lookups`, and refuses columns that cannot be compared."""

    def __init__(self, tables: list[EncodedTable], with_rare: set[str], observer: Observer) -> None:
        """`tables` are REAL, OTHER and perhaps CONTROL. The columns `with_rare` pool values."""
        roles = zip(("REAL", "OTHER", "CONTROL"), tables, strict=False)
        self.tables = [Lookups(role, table, tables[0], observer) for role, table in roles]
        self.categories: list[int] = []
        """How many each column has."""
        self.scales: list[Scale] = []
        self._observer = observer
        self._mismatched: dict[str, list[str]] = {}
        self._respelt: dict[str, list[str]] = {}
        for column, name in enumerate(tables[0].columns or ["items"]):
            values = [each.values(column) for each in self.tables]
            if sum(len(each.hashes) for each in values) > 100_000:
                release_memory()  # Arrow would keep what it took to read them
            self._match(column, name, values, name in with_rare)
            if len(tables) == 3 and not tables[0].transactions:
                keys = [_sort_keys(each, values[::2], name in with_rare) for each in values]
                other_counts = values[1].counts
                del values  # a column can have millions
                scale, positions = scale_of(keys, other_counts)
                del keys
                self.scales.append(scale)
                for lookups, each in zip(self.tables, positions, strict=True):
                    lookups.fill(lookups.position, column, each)
        for role, names in self._mismatched.items():
            raise InputError(
                f"The values of {listed(names)} barely overlap between {role} and OTHER, so a leak "
                "could go unseen. Write them alike in both (not M in one and male in the other, or "
                "codes in one and labels in the other), or leave them out with --exclude."
            )
        for role, names in self._respelt.items():
            observer.notice(
                f"{role} and OTHER write some values of {listed(names)} differently, as in 39 and "
                "39.0, or true and True. These were matched."
            )

    def _match(self, column: int, name: str, values: list[Values], with_rare: bool) -> None:
        edges, codes = _categories(values[0])
        self.categories.append(int(codes.max()))
        # REAL is matched with itself, OTHER with both real tables, and CONTROL with REAL.
        for source, target in [(0, 0), (1, 0), (1, 2), (2, 0)][: 2 * len(values) - 2]:
            ours, theirs, lookups = values[target], values[source], self.tables[source]
            role, items = self.tables[target].role, self.tables[target].items(column)
            places = _places_in(theirs.hashes, ours.hashes) if source else np.arange(len(codes))
            as_written = places >= 0
            if not (lookups.table.transactions or as_written.all()):
                places = np.where(as_written, places, _places_in(theirs.meanings, ours.meanings))
            if source == 1:
                if (places[~as_written] >= 0).any():
                    self._respelt.setdefault(role, []).append(name)
                self._check_overlap(name, role, ours, theirs, places)
            if with_rare:  # a value that the target lacks is one of its rare ones
                places[places < 0] = _places_in(_hashes_of(POOLED), ours.hashes)[0]
            if source:
                own, unknown = lookups.items(column), self.tables[target].table.items
                # Values that REAL lacks stay apart in CONTROL, or its rows would seem equal.
                lacking = unknown + np.arange(own.start, own.stop) * (source == 2)
                known = (places[:-1] >= 0) & (places[:-1] < items.stop - items.start)
                found = lookups.item_in.setdefault(role, np.empty(lookups.table.items, np.uint32))
                found[own] = np.where(known, items.start + places[:-1], lacking)
            if not target:
                categories = codes[places]
                if len(edges):
                    is_number = theirs.is_number
                    categories[is_number] = 1 + edges.searchsorted(theirs.numbers[is_number])
                categories[-1] = 0
                lookups.fill(lookups.category, column, categories)

    def _check_overlap(
        self, name: str, role: str, ours: Values, theirs: Values, places: np.ndarray
    ) -> None:
        """Compare the share of cells with a shared value with the share whose value recurs.

        Empty cells are left out: two columns may share those and nothing else.
        """
        our_cells, their_cells = ours.filled, theirs.filled
        if not our_cells.any():
            return
        shared = np.isin(np.arange(len(our_cells)), places, kind="table")
        share = max(
            our_cells[shared].sum() / our_cells.sum(),
            their_cells[places >= 0].sum() / max(1, their_cells.sum()),
        )
        recurs = (our_cells > 1) & (ours.hashes != _hashes_of(POOLED)[0])
        expected = our_cells[recurs].sum() / our_cells.sum()
        if (person := self.tables[0].table.person) and 4 * len(our_cells) > person.distinct:
            expected = 0  # such values may recur only in the rows of one person
        by_distance = _have_one_range(ours, theirs)
        enough = expected >= 0.5 and self.tables[1].table.rows >= _LEAST_ROWS
        if enough and share < _BARELY * expected and not by_distance:
            self._mismatched.setdefault(role, []).append(name)
        elif share < max(_BARELY, _PARTLY * expected):
            advice = "Check that both write it alike, or band it with --recode."
            if by_distance:
                advice = "The leak test is not affected, since it measures their distance."
            self._observer.notice(
                f"Only {share:.0%} of the cells of {listed([name])} hold a value that {role} and "
                "OTHER share, so the overlap is low and itemsets with this column can hardly be "
                f"reproduced. {advice}"
            )


def shared_values(one: EncodedTable, other: EncodedTable, observer: Observer) -> int:
    """How many values two tables of one column have in common."""
    ours, theirs = (Lookups("", table, one, observer).values(0) for table in (one, other))
    return int(np.count_nonzero(_places_in(ours.meanings[:-1], theirs.meanings[:-1]) >= 0))


def _have_one_range(ours: Values, theirs: Values) -> bool:
    """Whether most of their cells are numbers within our range, widened by a tenth for noise."""
    numbers = ours.numbers[ours.is_number]
    if not len(numbers):
        return False
    margin = np.ptp(numbers) / 10
    within = (theirs.numbers >= numbers.min() - margin) & (theirs.numbers <= numbers.max() + margin)
    return bool(2 * theirs.counts[within].sum() > theirs.filled.sum())


def _categories(real: Values) -> tuple[np.ndarray, np.ndarray]:
    """REAL's deciles, if the column is cut at them, and the category of each value that is not cut.

    The deciles are the categories 1 to 10, and 0 is the missing cell. The last category is for all
    the values that REAL lacks: that they share one changes no distance from REAL.
    """
    numbers, counts = real.numbers[real.is_number], real.counts[real.is_number]
    if len(numbers) <= _MOST_CATEGORIES:
        return np.empty(0), 1 + np.arange(len(real.numbers))
    order = np.argsort(numbers)
    rows = np.cumsum(counts[order], dtype=np.int64)
    ranks, tenths = np.divmod((rows[-1] - 1) * np.arange(1, 10), 10)
    below, above = (numbers[order[rows.searchsorted(at, "right")]] for at in (ranks, ranks + 1))
    return below + (above - below) * tenths / 10, 10 + np.cumsum(~real.is_number)


def _sort_keys(values: Values, real_tables: list[Values], with_rare: bool) -> np.ndarray:
    """Numbers ascend, and are followed by the texts. REAL and CONTROL are treated alike.

    Texts are ordered by how many real rows hold them, so that one which OTHER lacks stands beside
    one that is as rare. `with_rare`, only values that both real tables keep are told apart.
    """
    wanted = ~values.is_number | with_rare
    keys, meanings = values.numbers.copy(), values.meanings[wanted]
    places = [_places_in(meanings, real.meanings) for real in real_tables]
    held = sum(np.append(real.counts, 0)[at] for real, at in zip(real_tables, places, strict=True))
    texts = FIRST_TEXT * (1 + held + (meanings >> np.uint64(11)) / 2.0**53)
    keys[wanted] = np.where(values.is_number[wanted], keys[wanted], texts)
    if with_rare:
        keys[(np.minimum(*places) < 0) | (values.hashes == _hashes_of(POOLED))] = FIRST_TEXT
    return keys


def _places_in(hashes: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The first place of each hash, or -1 for one that is not there."""
    distinct, firsts = np.unique(among, return_index=True)  # Arrow's hash table takes 4 times more
    places = np.minimum(distinct.searchsorted(hashes), len(distinct) - 1)
    return np.where(distinct[places] == hashes, firsts.astype(np.int32)[places], -1)


def _read_numbers(texts: pa.Array, readings: np.ndarray) -> None:
    """Fill in the numbers and dates: first as they read with the day first, then with the month."""
    is_number = compute.match_substring_regex(texts, _NUMBER)
    if len(numbers := compute.replace_substring(texts.filter(is_number), ",", ".")):
        readings[:, flags_of(is_number)] = numbers_of(numbers.cast(pa.float64())) + 0.0  # not -0
    others = np.flatnonzero(~flags_of(is_number))
    parts = compute.extract_regex(texts.take(array_of(others)), _DATE_AND_TIME)
    if parts.null_count == len(parts):
        return
    places, parts = others[flags_of(parts.is_valid())], parts.drop_null()
    days = parts.field("day").dictionary_encode()
    both_ways = [list(map(_day_number, date_readings(day))) for day in days.dictionary.to_pylist()]
    readings[:, places] = np.array(both_ways).T[:, numbers_of(days.indices)]
    for part, in_a_day in (("hours", 24), ("minutes", 1440), ("seconds", 86400)):
        digits = compute.utf8_lpad(parts.field(part), 1, "0")
        readings[:, places] += numbers_of(digits.cast(pa.float64())) / in_a_day


def _day_number(date: Date | None) -> float:
    return datetime.date(*date).toordinal() if date and date.year else np.nan


def _hashes_of(*texts: str) -> np.ndarray:
    return _hashes(array_of_strings(texts))


def _hashes(texts: pa.Array) -> np.ndarray:
    (offsets, letters), hashes = layout_of(texts), np.empty(len(texts), np.uint64)
    with np.errstate(over="ignore"):  # with the JIT off, numpy warns of the wrap-around
        _hash_texts(offsets, letters.copy(), hashes)
    return hashes


@kernel
def _hash_texts(offsets: np.ndarray, letters: np.ndarray, hashes: np.ndarray) -> None:
    for text in range(len(hashes)):
        mixed = np.uint64(0x9E3779B97F4A7C15)
        for at in range(offsets[text], offsets[text + 1]):
            mixed = (mixed ^ np.uint64(letters[at])) * np.uint64(0xD6E8FEB86659FD93)
            mixed ^= mixed >> np.uint64(29)
        hashes[text] = mixed
