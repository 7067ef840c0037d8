"""What a change costs, so that no category bears far more of the changes than the others.

The fewest changes fall on the smallest categories, and can wipe them out. A *level* is therefore
set for the share of a category's cells that may change, and near that level a further change in
the category costs more. Sparing a category costs changes elsewhere, so the level is as low as it
can be while only a fixed part of all the changes lies above it.
"""

import numpy as np

from kyiv_ooc.jit import inlined
from kyiv_ooc.jit.struct import Int64s, Struct
from kyiv_ooc.protection.working_copy import WorkingCopy

USUAL_PRICE = 64
WHOLE = 1024
"""A share is a whole number of parts of this, so that every platform makes the same choices."""
ITEM_BYTES = 48

_FEWEST_ROWS = 10
"""A smaller category is not spared."""
_LOWEST_LEVEL = WHOLE // 5
_RISE_AT_LEVEL, _MOST_RISE = 2 * USUAL_PRICE, 16 * USUAL_PRICE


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
        self.rows = copy.input_supports()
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
