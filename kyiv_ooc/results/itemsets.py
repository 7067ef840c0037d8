"""A batch of itemsets, as every reader of a run gets them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np


class Itemsets(NamedTuple):
    """Itemsets of one size. Where batches begin and end varies; their order does not."""

    items: np.ndarray
    """One row of table items for each itemset, ascending, and so in column order."""
    support: np.ndarray
    """The number of rows that hold each itemset."""
    rows: np.ndarray
    """The rows of each itemset in turn, ascending and counted from 0."""
    distinct: np.ndarray | None = None
    """With --person or --sensitive, the number of that column's values among those rows."""
    other_count: np.ndarray | None = None
    """In `compare`, the number of the other table's rows that hold each itemset."""

    @property
    def size(self) -> int:
        return self.items.shape[1]

    def cut(self, count: int) -> tuple["Itemsets", "Itemsets"]:
        """The first `count` itemsets, and the rest."""
        at = int(self.support[:count].sum())
        return (
            self._select(lambda values: values[:count], self.rows[:at]),
            self._select(lambda values: values[count:], self.rows[at:]),
        )

    def keep(self, kept: np.ndarray) -> "Itemsets":
        """The itemsets whose flag is set."""
        one_row_each = len(self.rows) == len(self.support)
        rows = self.rows[kept if one_row_each else np.repeat(kept, self.support)]
        return self._select(lambda values: values.compress(kept, axis=0), rows)

    def _select(self, select: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> "Itemsets":
        counts = (self.distinct, self.other_count)
        selected = (None if count is None else select(count) for count in counts)
        return Itemsets(select(self.items), select(self.support), rows, *selected)


def concatenated(batches: Sequence[Itemsets]) -> Itemsets:
    """Batches of one size as one."""
    fields = zip(*batches, strict=True)
    return Itemsets._make(None if parts[0] is None else np.concatenate(parts) for parts in fields)
