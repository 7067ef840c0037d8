"""What the methods that choose changes must reach, and when no copy can reach it."""

import math
from dataclasses import dataclass

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.protection.ties import Ties
from kyiv_ooc.table.encoded import Condition, EncodedTable
from kyiv_ooc.wording import counted


@dataclass(frozen=True)
class Goal:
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
