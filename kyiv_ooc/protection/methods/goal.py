"""What a copy must satisfy, whichever method chooses its changes: conditions and ties.

The conditions say which itemsets are rare. The ties say which cells must change together, because
one that is shown would give a blank back. A *unit* is a household or a person, and a key is *tied*
to a kind of unit when a unit's rows tend to share its value, as a household shares its region. A
tied key changes in all the rows of a unit or in none. A key that is --linked to another is blanked
wherever that other one changes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.protection.working_copy import WorkingCopy
from kyiv_ooc.table.encoded import CodedColumn, Condition, EncodedTable
from kyiv_ooc.wording import counted

NO_UNIT = 0
"""The code of a missing household or person. Such a row is tied to no other."""

_UNCHANGED = 255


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


def count_subsets(width: int, most: int, forms: int = 1) -> int:
    """How many sets of up to `most` cells a row has, when each cell can take so many forms."""
    return sum(math.comb(width, size) * forms**size for size in range(min(most, width) + 1))
