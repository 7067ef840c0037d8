"""Cells that must change together: those of --linked columns, and a household's shared keys."""

from collections.abc import Sequence

import numpy as np

from kyiv_ooc.protection.working_copy import CopyRows, WorkingCopy

_NO_HOUSEHOLD = 0


class Ties:
    def __init__(self, original: WorkingCopy, linked_keys: Sequence[tuple[int, int]]) -> None:
        self.linked_keys = linked_keys
        """Pairs of columns: where the first is changed, the second is blanked."""
        self._original, self._values = original, original.values
        self._household = original.table.household
        columns = range(len(self._values.trees))
        self.household_keys = np.array([self._is_shared(column) for column in columns])
        """By column, whether its values are the same throughout every household."""

    def enforce(self, copy: WorkingCopy) -> int:
        """Make the changes that those made so far call for, and return how many that took."""
        total = 0
        while changes := self._follow_links(copy) + self._follow_households(copy):
            total += changes
        return total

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

    def _follow_households(self, copy: WorkingCopy) -> int:
        columns = np.flatnonzero(self.household_keys).tolist()
        return sum(self._level(copy, column) for column in columns)

    def _level(self, copy: WorkingCopy, column: int) -> int:
        """Move every member's cell as far up as the highest one in the household."""
        assert self._household is not None
        tree, start = self._values.trees[column], self._values.column_start[column]
        least_depth = np.full(self._household.largest_code + 1, 255, np.uint8)
        for before, block in zip(self._original.blocks(), copy.blocks(), strict=True):
            changed = block.grid[:, column] != before.grid[:, column]
            depths = tree.depth[block.grid[changed, column] - start]
            np.minimum.at(least_depth, self._households(block)[changed], depths)
        least_depth[_NO_HOUSEHOLD] = 255
        changes = 0
        for block in copy.blocks():
            cells, wanted = block.grid[:, column], least_depth[self._households(block)]
            while (due := tree.depth[cells - start] > wanted).any():
                cells[due] = self._values.parent[cells[due]]
                changes += int(due.sum())
            copy.save(block)
        return changes

    def _is_shared(self, column: int) -> bool:
        """A blank in the input does not count against it."""
        if self._household is None:
            return False
        blank = self._values.blank[column]
        shared = np.full(self._household.largest_code + 1, blank, np.int32)
        for block in self._original.blocks():
            households, cells = self._households(block), block.grid[:, column]
            known = (households != _NO_HOUSEHOLD) & (cells != blank)
            households, cells = households[known], cells[known]
            first = shared[households] == blank
            shared[households[first]] = cells[first]
            if (shared[households] != cells).any():
                return False
        return True

    def _households(self, block: CopyRows) -> np.ndarray:
        assert self._household is not None
        return self._household.read(block.first_row, block.first_row + block.rows)
