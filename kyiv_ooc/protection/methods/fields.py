"""A chunk of sorted rows as fields: one for each depth of each column's tree.

A field holds the cell's ancestor at that depth. Rows that are released alike keep the fields in
which they all agree, and lose the others.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from kyiv_ooc.protection.kernels.groups import WORD_BITS, PackedRows
from kyiv_ooc.protection.values import ValueTrees

BLANK_LOSS = 1024
_SPARED_FACTOR = 1024


def count_fields(values: ValueTrees) -> int:
    return sum(max(int(tree.depth.max()), 1) for tree in values.trees)


class Fields:
    def __init__(
        self,
        grid: np.ndarray,
        values: ValueTrees,
        order: np.ndarray,
        spared: np.ndarray,
        links: Sequence[tuple[int, int]],
    ) -> None:
        """The rows are sorted by the columns in `order`, which starts with the `spared` ones."""
        self._grid, self._values, self._links = grid, values, links
        self.rows = len(grid)
        self.codes = np.empty((count_fields(values), self.rows), np.int32)
        """By field and row, numbered from 0."""
        self.weight = np.empty((self.rows, len(self.codes)), np.int32)
        self.lost_already = np.zeros(self.rows, np.int64)
        self.spared_count = 0
        """The fields of spared columns come first."""
        field = 0
        for column in order:
            tree = values.trees[column]
            factor = _SPARED_FACTOR if spared[column] else 1
            loss_above = BLANK_LOSS
            for ancestors, codes in self._levels(column):
                loss = tree.loss[ancestors].astype(np.int64) * BLANK_LOSS // tree.whole_loss
                self.codes[field], self.weight[:, field] = codes, factor * (loss_above - loss)
                field, loss_above = field + 1, loss
            self.lost_already += factor * loss_above
            if spared[column]:
                self.spared_count = field
        self.bits = [max(int(codes.max()).bit_length(), 1) for codes in self.codes]

    def shared_with_previous(self) -> np.ndarray:
        """For each row, how many leading fields it shares with the row before."""
        equal = np.logical_and.accumulate(self.codes[:, 1:] == self.codes[:, :-1])
        return np.concatenate([[-1], equal.sum(axis=0)])

    def packed(self, persons: np.ndarray) -> PackedRows:
        places, word, used = [], 0, 0
        for bits in self.bits:
            if used + bits > WORD_BITS:
                word, used = word + 1, 0
            places.append((word, used))
            used += bits
        words = word + 1
        packed = np.zeros((self.rows, words), np.int64)
        top_bits, low_bits = np.zeros((2, words), np.int64)
        field_at = np.zeros((words, WORD_BITS), np.int32)
        for field, (word, shift) in enumerate(places):
            top = shift + self.bits[field] - 1
            packed[:, word] |= self.codes[field].astype(np.int64) << shift
            top_bits[word] |= 1 << top
            low_bits[word] |= (1 << top) - (1 << shift)
            field_at[word, top] = field
        return PackedRows(
            count=self.rows,
            words=words,
            fields=len(self.bits),
            packed=packed.ravel(),
            top_bits=top_bits,
            low_bits=low_bits,
            field_at=field_at.ravel(),
            weight=self.weight.ravel(),
            lost_already=self.lost_already,
            person=persons,
        )

    def common_values(self, groups: np.ndarray) -> np.ndarray:
        """The grid, with each cell moved up to what its row's group has in common."""
        released = np.tile(self._values.blank, (self.rows, 1))
        member = np.zeros(groups.max() + 1, np.int64)
        member[groups] = np.arange(self.rows)
        for column, start in enumerate(self._values.column_start[:-1]):
            for ancestors, codes in self._levels(column):
                agrees = np.ones(len(member), np.bool_)
                agrees[groups[codes != codes[member[groups]]]] = False
                np.copyto(released[:, column], start + ancestors, where=agrees[groups])
        return released

    def _levels(self, column: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """From the top down, the column's ancestors and the codes of their field.

        Rows that differ in a column to which this one is linked differ in all of its fields.
        """
        tree = self._values.trees[column]
        own = self._grid[:, column] - self._values.column_start[column]
        for depth in range(1, max(int(tree.depth.max()), 1) + 1):
            ancestors = tree.at_depth(own, depth)
            codes = _renumbered(ancestors)
            for cause in (cause for cause, linked in self._links if linked == column):
                codes = _renumbered(codes * self._values.count + self._grid[:, cause])
            yield ancestors, codes


def _renumbered(numbers: np.ndarray) -> np.ndarray:
    """Equal numbers for equal ones, and few bits for each."""
    if numbers.max() < len(numbers):
        return np.cumsum(np.bincount(numbers) > 0)[numbers] - 1
    return np.unique(numbers, return_inverse=True)[1]
