"""How close the other table comes to each real row, which is what the leak test compares.

A row's distance is the fewest key cells in which it differs from an other row that holds one of
its itemsets. Cells are compared as bytes, so two values of a column with more than 255 may pass
as one. That happens to the real table and to the control alike.
"""

import math

import numpy as np

from kyiv_ooc.comparison import kernels
from kyiv_ooc.comparison.leak import Share
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.encoded import EncodedTable, RowBlock

# A larger table has evenly spaced rows measured, since no result may follow the budget.
_MOST_ROWS, _MOST_CELLS = 1 << 20, 1 << 24
_COLUMNS_PER_CHANGE = 3
"""A row with more than a third of its cells changed is no longer taken for a copy."""
_HOLDERS = 16
"""Of an itemset's other rows, this many are compared for each time that the real table fits into
the other. An itemset with more is common there, and says little of any one row."""


class CloseRows:
    def __init__(self, real: EncodedTable, other_rows: int, wanted: bool) -> None:
        """Unless `wanted`, and for transactions, nothing is measured and nothing is spent."""
        farthest = len(real.columns) // _COLUMNS_PER_CHANGE if wanted else 0
        self.width = len(real.columns) if farthest else 0
        stride = math.ceil(real.rows / min(_MOST_ROWS, _MOST_CELLS // max(1, self.width)))
        rows = math.ceil(real.rows / stride) if farthest else 0
        self.distances = kernels.Distances(
            cells=np.empty((rows, self.width), np.uint8),
            seen=np.zeros((rows, farthest + 1), np.bool_),
            stride=stride,
            most_holders=_HOLDERS * math.ceil(other_rows / real.rows) if farthest else 0,
        )
        self._commonness = np.empty(rows, np.int64)
        """The sum of the logarithms of the frequencies of a row's values."""
        if farthest:
            self._column_of = real.column_of(np.arange(real.items)).astype(np.uint32)
            self._take_rows(real, stride)

    def fill_cells(self, block: RowBlock, cells: np.ndarray) -> None:
        if self.width:
            kernels.fill_cells(block.offsets, block.items, self._column_of, cells)

    def shares(self, findings: Findings) -> list[Share]:
        """Of the unusual rows at risk, those within 1, 2, … cells of an other row.

        The other half of the table, with the more common values, is often close by chance.
        """
        if not self.width:
            return []
        at_risk = findings.exposure()[:: self.distances.stride] > 0
        unusual = np.argsort(self._commonness, kind="stable")[: (len(self._commonness) + 1) // 2]
        tested = unusual[at_risk[unusual]]
        within = np.logical_or.accumulate(self.distances.seen[tested], axis=1)
        return [Share(int(close), len(tested)) for close in within.sum(axis=0)[1:]]

    def _take_rows(self, real: EncodedTable, stride: int) -> None:
        # Whole numbers add up alike on every platform.
        logarithms = (64 * np.log(real.supports(0, real.items) / real.rows)).astype(np.int16)
        for block in real.blocks():
            cells = np.empty((len(block.offsets) - 1, self.width), np.uint8)
            self.fill_cells(block, cells)
            sums = np.diff(bounds_of(logarithms.take(block.items), np.int64)[block.offsets])
            taken = slice(-block.first_row % stride, None, stride)
            first = math.ceil(block.first_row / stride)
            places = slice(first, first + len(sums[taken]))
            self.distances.cells[places], self._commonness[places] = cells[taken], sums[taken]
