"""What a change costs, so that no category bears far more of the changes than the others.

The fewest changes fall on the smallest categories, and can wipe them out. A *level* is therefore
set for the share of a category's cells that may change, and near that level a further change in
the category costs more. Sparing a category costs changes elsewhere, so the level is as low as it
can be while only a fixed part of all the changes lies above it.

All of it is in whole numbers, so that every platform makes the same choices.
"""

import numpy as np

from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.jit.struct import Int32s, Int64s, Struct
from kyiv_ooc.protection.methods.goal import Goal
from kyiv_ooc.protection.working_copy import WorkingCopy

USUAL_PRICE = 64
WHOLE = 1024
"""A share is a fraction of this."""
ITEM_BYTES = 48

_FEWEST_ROWS = 10
"""A smaller category is not spared."""
_LOWEST_LEVEL = WHOLE // 5
_RAMP = WHOLE // 5
"""Prices start to rise this far below the level."""
_RISE_AT_LEVEL = 2
_MOST_RISE = 16


class PriceList(Struct):
    """The kernels' view of `Prices`."""

    start: int
    rows: Int64s
    changed: Int64s
    base: Int32s


@inlined
def price(prices: PriceList, item: int) -> int:
    """What it costs to change one more cell that holds the item."""
    base = prices.base[item]
    if prices.rows[item] < _FEWEST_ROWS:
        return base
    excess = max(prices.changed[item] * WHOLE // prices.rows[item] - prices.start, 0)
    return base + min(base * _RISE_AT_LEVEL * excess * excess // _RAMP**2, base * _MOST_RISE)


@kernel
def _look_up(prices: PriceList, items: np.ndarray, found: np.ndarray) -> None:
    for at in range(len(items)):
        found[at] = price(prices, items[at]) * USUAL_PRICE // prices.base[items[at]] - USUAL_PRICE


class Prices:
    """Arrays are by item. Until `spread` is called, a category's price never rises."""

    def __init__(self, copy: WorkingCopy, goal: Goal) -> None:
        self._copy = copy
        self.rows = copy.input_supports()
        self.changed = np.maximum(self.rows - copy.supports(), 0)
        """The cells that have given up the item. A method keeps this up to date as it works."""
        self.level = WHOLE
        self.share = np.zeros(len(self.rows), np.int32)
        """The share of the category that changes when nothing is spread."""
        base = (USUAL_PRICE * np.minimum(goal.ties.reach, 16)).astype(np.int32)
        self.base = base[copy.values.column]
        """The price before any rise. It is higher where a change takes other cells with it."""
        self.list = PriceList(start=WHOLE, rows=self.rows, changed=self.changed, base=self.base)

    def spread(self, moved_percent: int) -> None:
        """Set the level from the changes that the working copy holds.

        The cells that lie above it may number `moved_percent` of the loss, counted in blanks.
        """
        values, gained = self._copy.values, self._copy.supports() - self.rows
        by_column = np.split(np.maximum(gained, 0), values.column_start[1:-1])
        pairs = zip(by_column, values.trees, strict=True)
        loss = sum(int(cells @ tree.loss) // tree.whole_loss for cells, tree in pairs)
        changed, allowed = -gained, loss * moved_percent // 100
        spared = np.flatnonzero((self.rows >= _FEWEST_ROWS) & (changed > 0))
        changed, rows = changed[spared], self.rows[spared]
        self.share[spared] = changed * WHOLE // rows
        for level in range(_LOWEST_LEVEL, WHOLE, WHOLE // 128):
            if np.maximum(changed - rows * level // WHOLE, 0).sum() <= allowed:
                break
        self.level, self.list.start = level, level - _RAMP

    def rises(self, items: np.ndarray) -> np.ndarray:
        """How far the prices of these items have risen, if each began as USUAL_PRICE."""
        found = np.empty(items.size, np.int64)
        _look_up(self.list, items.astype(np.int64).ravel(), found)
        return found.reshape(items.shape)
