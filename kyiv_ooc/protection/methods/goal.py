"""What every method works from: what the copy must satisfy, and what each change costs.

The conditions say which itemsets are rare. The ties say which cells must change together, because
one that is shown would give a blank back. A *unit* is a household or a person, and a key is *tied*
to a kind of unit when a unit's rows tend to share its value, as a household shares its region. A
tied key changes in all the rows of a unit or in none. A key that is --linked to another is blanked
wherever that other one changes.

The fewest changes fall on the smallest categories, and can wipe them out. A *level* is therefore
set for the share of a category's cells that may change, and near that level a further change in
the category costs more. Sparing a category costs changes elsewhere, so the level is as low as it
can be while only a fixed part of all the changes lies above it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.jit.struct import Int64s, Struct
from kyiv_ooc.jit.words import shift_down, times
from kyiv_ooc.protection.working_copy import WorkingCopy
from kyiv_ooc.system.budget import protection_memory
from kyiv_ooc.table.encoded import CodedColumn, Condition, EncodedTable
from kyiv_ooc.wording import counted

NO_UNIT = 0
"""The code of a missing household or person. Such a row is tied to no other."""
USUAL_PRICE = 64
WHOLE = 1024
"""A share is a whole number of parts of this, so that every platform makes the same choices."""
ITEM_BYTES = 48

_FEWEST_ROWS = 10
"""A smaller category is not spared."""
_LOWEST_LEVEL = WHOLE // 5
_RISE_AT_LEVEL, _MOST_RISE = 2 * USUAL_PRICE, 16 * USUAL_PRICE
_UNCHANGED = 255
_FIRST_FACTOR, _SECOND_FACTOR = -0x40A7B892E31B1A47, -0x6B2FB644ECCEEE15
_STRIDE = -0x61C8864680B583EB


class Tie(NamedTuple):
    role: str
    """`household` or `person`."""
    units: CodedColumn
    keys: np.ndarray
    """By key column, whether it is tied to these units."""
    exceptions: dict[int, int]
    """For each tied key column, the number of units that hold more than one of its values."""


class Ties:
    def __init__(self, original: WorkingCopy, linked_keys: Sequence[tuple[int, int]]) -> None:
        self.linked_keys = linked_keys
        """Pairs of columns: where the first is changed, the second is blanked."""
        self._original, self._values = original, original.values
        table = original.table
        roles = {"household": table.household, "person": table.person}
        found = [self._find_tie(role, units) for role, units in roles.items() if units]
        self.by_unit = [tie for tie in found if tie.keys.any()]
        """Households come before persons."""

    def notices(self) -> list[str]:
        """One sentence for each tied key in which some unit is not consistent."""
        return [
            f"{self._original.table.columns[column]!r} is the same throughout a {tie.role}, "
            f"except in {counted(count, tie.role)}. It changes in all the rows of a {tie.role} "
            "or in none, the exceptions included."
            for tie in self.by_unit
            for column, count in tie.exceptions.items()
            if count
        ]

    def enforce(self, copy: WorkingCopy) -> None:
        """Make the changes that those made so far call for."""
        while self._follow_links(copy) + sum(self._follow(copy, tie) for tie in self.by_unit):
            pass

    def _follow_links(self, copy: WorkingCopy) -> int:
        changes = 0
        pairs = zip(self._original.blocks(), copy.blocks(), strict=True)
        for before, block in pairs if self.linked_keys else ():
            for cause, column in self.linked_keys:
                due = block.grid[:, cause] != before.grid[:, cause]
                due &= block.grid[:, column] != self._values.blank[column]
                block.grid[due, column] = self._values.blank[column]
                changes += int(due.sum())
            copy.save(block)
        return changes

    def _follow(self, copy: WorkingCopy, tie: Tie) -> int:
        """Move each tied cell as far up its tree as the highest changed cell of its unit."""
        depth, changes = self._values.depth, 0
        for column in np.flatnonzero(tie.keys):
            least_depth = np.full(tie.units.largest_code + 1, _UNCHANGED, np.uint8)
            for before, block in zip(self._original.blocks(), copy.blocks(), strict=True):
                cells = block.grid[:, column]
                changed = cells != before.grid[:, column]
                np.minimum.at(least_depth, block.codes(tie.units)[changed], depth[cells[changed]])
            least_depth[NO_UNIT] = _UNCHANGED
            for block in copy.blocks():
                cells, wanted = block.grid[:, column], least_depth[block.codes(tie.units)]
                while (due := depth[cells] > wanted).any():
                    cells[due] = self._values.parent[cells[due]]
                    changes += int(due.sum())
                copy.save(block)
        return changes

    def _find_tie(self, role: str, units: CodedColumn) -> Tie:
        columns = range(len(self._original.table.columns))
        exceptions = {column: self._exceptions(units, column) for column in columns}
        tied = {column: count for column, count in exceptions.items() if count is not None}
        return Tie(role, units, np.isin(columns, list(tied)), tied)

    def _exceptions(self, units: CodedColumn, column: int) -> int | None:
        """How many units hold several values of a tied key, or None if the key is not tied.

        It is tied if rows differ from their unit's first row at most half as often as two rows
        drawn at random differ. Missing cells are left out.
        """
        blank, start = self._values.blank[column], self._values.column_start[column]
        first = np.full(units.largest_code + 1, blank, self._original.dtype)
        is_exception = np.zeros(len(first), np.bool_)
        supports = np.zeros(len(self._values.trees[column].parent), np.int64)
        differing = 0
        for block in self._original.blocks():
            codes, cells = block.codes(units), block.grid[:, column]
            known = (codes != NO_UNIT) & (cells != blank)
            codes, cells = codes[known], cells[known]
            new = np.flatnonzero(first[codes] == blank)[::-1]  # the last one assigned stays
            first[codes[new]] = cells[new]
            differs = first[codes] != cells
            is_exception[codes[differs]] = True
            differing += int(differs.sum())
            np.add.at(supports, cells - start, 1)
        rows = int(supports.sum())
        later_rows = rows - int(np.count_nonzero(first != blank))
        unequal_pairs = rows**2 - int(supports @ supports)
        if later_rows and 2 * differing * rows**2 <= later_rows * unequal_pairs:
            return int(is_exception.sum())
        return None


class Goal(NamedTuple):
    """Every itemset of up to `kmax` values that occurs in the copy meets all the `conditions`.

    An itemset that occurs, and fails a condition, is called *rare* here.
    """

    conditions: list[Condition]
    kmax: int
    kept: np.ndarray
    """By column, whether it is changed only for an itemset that lies wholly in such columns."""
    ties: Ties
    fewest_blanks: bool
    """Whether to make the least change, whoever bears it. If not, the changes are spread."""

    @property
    def tier(self) -> np.ndarray:
        """By column: 0 if it is kept, 1 if it is tied, and 2 if it is the first to be given up."""
        is_tied = np.any([tie.keys for tie in self.ties.by_unit], axis=0)
        return np.where(self.kept, 0, 2 - is_tied)

    @property
    def least_rows(self) -> int:
        """An itemset in fewer rows is rare, since each person or value takes a row."""
        return max(condition.least for condition in self.conditions)

    @property
    def coded(self) -> list[Condition]:
        """The conditions that count persons or sensitive values, and not just rows."""
        return [condition for condition in self.conditions if condition.column]


def require_reachable(table: EncodedTable, conditions: list[Condition], blanks_count: bool) -> None:
    """Refuse a condition that the table fails even as one group of all its rows.

    Where blanks are skipped, too few rows or persons are not refused: every cell is blanked.
    """
    for _, column, least in conditions:
        count = column.distinct if column else table.rows
        if count >= least:
            continue
        if column in table.sensitive:
            raise InputError(
                f"No group can show {least:,} values of {column.name!r}, because the whole table "
                f"has only {count:,}. Lower --l, which is --tau plus 1 unless you give it, or "
                "leave that column out of --sensitive."
            )
        if blanks_count and not table.transactions:
            raise InputError(
                "With --missing value or --k a blank is a value too, and with "
                f"{counted(count, 'person' if column else 'row')} every value is rare at --tau "
                f"{least - 1}. Lower --tau or --k, or use --missing skip."
            )


class PriceList(Struct):
    """The kernels' view of `Prices`."""

    start: int
    rise: Int64s
    """By how far a category's share is past `start`, what is added to the usual price."""
    rows: Int64s
    changed: Int64s


@inlined
def price(prices: PriceList, item: int) -> int:
    """What it costs to change one more cell that holds the item."""
    if prices.rows[item] < _FEWEST_ROWS:
        return USUAL_PRICE
    share = min(prices.changed[item] * WHOLE // prices.rows[item], WHOLE)
    return USUAL_PRICE + prices.rise[max(share - prices.start, 0)]


class Prices:
    """Arrays are by item. Until `spread` is called, no price rises."""

    def __init__(self, copy: WorkingCopy) -> None:
        self._copy, self.level, self._changed_on_trial = copy, WHOLE, 0
        self.rows = np.zeros(copy.values.count, np.int64)
        """The cells that held the item before any change."""
        self.rows[copy.values.of_input] = copy.table.supports(0, copy.table.items)
        self.changed = np.maximum(self.rows - copy.supports(), 0)
        """The cells that have given up the item. A method keeps this up to date as it works."""
        self.share = np.zeros(len(self.rows), np.int32)
        """The share of the category that had changed when the level was set."""
        self._rise = np.zeros(WHOLE + 1, np.int64)
        self.list = PriceList(start=0, rise=self._rise, rows=self.rows, changed=self.changed)

    def spread(self, moved_percent: int) -> None:
        """Set the level from the changes that the working copy holds.

        The cells that lie above it may number `moved_percent` of the loss, counted in blanks.
        """
        values, gained = self._copy.values, self._copy.supports() - self.rows
        by_column = np.split(np.maximum(gained, 0), values.column_start[1:-1])
        pairs = zip(by_column, values.trees, strict=True)
        loss = sum(int(cells @ tree.loss) // tree.whole_loss for cells, tree in pairs)
        spared = np.flatnonzero((self.rows >= _FEWEST_ROWS) & (gained < 0))
        changed, rows = -gained[spared], self.rows[spared]
        self.share[spared], self._changed_on_trial = changed * WHOLE // rows, int(changed.sum())
        for level in range(_LOWEST_LEVEL, WHOLE, WHOLE // 128):
            if np.maximum(changed - rows * level // WHOLE, 0).sum() <= loss * moved_percent // 100:
                break
        ramp = min(_LOWEST_LEVEL, (WHOLE - level) // 2)
        self.level, self.list.start = level, level - ramp
        rise = _RISE_AT_LEVEL * np.arange(WHOLE + 1) ** 2 // ramp**2
        self._rise[:] = np.minimum(rise, _MOST_RISE)

    def limit_cost(self, step: int) -> None:
        """Let prices start to rise `step` later, if more cells have changed than on trial."""
        if self.changed[self.rows >= _FEWEST_ROWS].sum() > self._changed_on_trial:
            self.list.start += step

    def rises(self, items: np.ndarray) -> np.ndarray:
        """How far the `price` of each item lies above the usual one."""
        rows = self.rows[items]
        share = self.changed[items] * WHOLE // np.maximum(rows, 1)
        return self._rise.take(share - self.list.start, mode="clip") * (rows >= _FEWEST_ROWS)


class Work(NamedTuple):
    """What a method is given. Its `change` returns how many changes it made in the `copy`."""

    copy: WorkingCopy
    goal: Goal
    prices: Prices
    observer: Observer
    budget: int

    def calls(self, rows: int, most: int) -> Iterator[slice]:
        """Cut so many rows into parts of `most` for a kernel, and let the user stop before each."""
        most = max(most, 1)
        for first in range(0, rows, most):
            self.observer.check()
            yield slice(first, min(first + most, rows))


def require_memory(budget: int, needed: int) -> int:
    """Refuse a budget that lacks so many bytes. Returns how many more it has."""
    return protection_memory(budget, needed, "choosing the changes") - needed


def runs(bounds: np.ndarray, room: int) -> Iterator[tuple[int, int]]:
    """Ranges of things, laid out at these `bounds`, that fit in `room`. A larger one is alone."""
    first = 0
    while first < len(bounds) - 1:
        stop = max(int(np.searchsorted(bounds, bounds[first] + room, "right")) - 1, first + 1)
        yield first, stop
        first = stop


def count_subsets(width: int, most: int, forms: int = 1) -> int:
    """How many sets of up to `most` cells a row has, when each cell can take so many forms."""
    return sum(math.comb(width, size) * forms**size for size in range(min(most, width) + 1))


@inlined
def scrambled(counter: int) -> int:
    """Number `counter` of the SplitMix64 sequence, without its sign bit."""
    word = times(counter, _STRIDE)
    word = times(word ^ shift_down(word, 30), _FIRST_FACTOR)
    word = times(word ^ shift_down(word, 27), _SECOND_FACTOR)
    return shift_down(word ^ shift_down(word, 31), 1)


@kernel
def _fill(numbers: np.ndarray, first: int) -> None:
    for at in range(len(numbers)):
        numbers[at] = scrambled(first + at)


def random_numbers(count: int, seed: int = 0) -> np.ndarray:
    """Numbers of 63 bits that look random, and for one seed are the same on every platform."""
    numbers = np.empty(count, np.int64)
    _fill(numbers, (seed << 32) + 1)
    return numbers
