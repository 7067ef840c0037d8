"""Grouping one chunk of rows: a first grouping from their order, which annealing then improves.

The effort follows from the table alone, never from the clock, so the groups are always the same.
"""

import math

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.protection.kernels import annealing as kernels
from kyiv_ooc.protection.kernels.groups import NONE, Groups
from kyiv_ooc.protection.kernels.random_numbers import random_numbers
from kyiv_ooc.protection.methods.fields import BLANK_LOSS, Fields

_EFFORT = 4_000_000
"""For a whole table: the rows visited, times the size of their groups. It buys so many sweeps:"""
_FEWEST_SWEEPS, _MOST_SWEEPS = 3, 100
_FEWEST_SORTS, _MOST_SORTS = 8, 24
_LARGEST_SWEPT = 8
"""In groups that are larger, a sweep visits only some of the rows."""
_EFFORT_IN_A_CALL = 1 << 16
_HEAT_FOR_EACH_ROW = BLANK_LOSS // 10


class Annealer:
    def __init__(self, fields: Fields, persons: np.ndarray, k: int, observer: Observer) -> None:
        self._fields, self._k, self._observer = fields, k, observer
        self._shared = fields.shared_with_previous()
        self._rows = fields.packed(persons)
        rows, words = fields.rows, self._rows.words
        most = rows // k + 2
        self._group = np.full(rows, NONE, np.int32)
        self._groups = Groups(
            rows=self._rows,
            k=k,
            group=self._group,
            following=np.zeros(rows, np.int32),
            mask_without=np.zeros(rows * words, np.int64),
            loss_without=np.zeros(rows, np.int64),
            member=np.zeros(most, np.int32),
            size=np.zeros(most, np.int32),
            mask=np.zeros(most * words, np.int64),
            loss=np.zeros(most, np.int64),
            unused=np.arange(most, dtype=np.int32),
            unused_count=most,
            persons_seen=np.zeros(k, np.int32),
        )

    def groups(self, table_rows: int) -> np.ndarray | None:
        """Each row's group, or None if the chunk has fewer than k persons."""
        for depth in range(len(self._fields.bits), -1, -1):
            self._observer.check()
            last_chance = depth in (self._fields.spared_count, 0)
            kernels.form_groups(self._groups, self._shared, depth, last_chance)
        if self._group[0] == NONE:
            return None
        kernels.refresh_all(self._groups)
        sizes = np.bincount(self._group)
        usual_size = int(sizes @ sizes) // self._fields.rows
        sweeps = _EFFORT // (table_rows * min(usual_size, _LARGEST_SWEPT))
        self._anneal(min(max(sweeps, _FEWEST_SWEEPS), _MOST_SWEEPS), usual_size)
        return self._group

    def _anneal(self, sweeps: int, usual_size: int) -> None:
        neighbours = self._neighbours(min(max(sweeps, _FEWEST_SORTS), _MOST_SORTS))
        stride = max(usual_size // _LARGEST_SWEPT, 1)
        step = max(_EFFORT_IN_A_CALL // usual_size, 1)
        # A few sweeps cannot win back what much heat would lose.
        hottest = _HEAT_FOR_EACH_ROW * min(self._k, _LARGEST_SWEPT, sweeps // 2)
        for sweep in range(1, sweeps + 1):
            heat = hottest * (sweeps - sweep) // sweeps
            visited = np.arange(sweep % stride, self._fields.rows, stride)
            for first in range(0, len(visited), step):
                self._observer.check()
                kernels.anneal(self._groups, neighbours, visited[first : first + step], heat)

    def _neighbours(self, sorts: int) -> kernels.Neighbours:
        """Near rows are those that come close when sorted by the fields in some random order."""
        is_new = self._shared < len(self._fields.bits)
        class_start = np.append(np.flatnonzero(is_new), len(is_new)).astype(np.int32)
        classes = np.arange(len(class_start) - 1, dtype=np.int32)
        distance = np.full((len(classes), kernels.NEIGHBOURS), np.iinfo(np.int32).max, np.int32)
        distance[np.diff(class_start) > 1, 0] = 0
        neighbours = kernels.Neighbours(
            class_of=np.cumsum(is_new, dtype=np.int32) - 1,
            class_start=class_start,
            near=np.repeat(classes, kernels.NEIGHBOURS),
            distance=distance.ravel(),
            moved=np.zeros(2 * len(is_new), np.int32),
        )
        codes = self._fields.codes[:, class_start[:-1]].copy()
        worth = self._fields.weight.sum(axis=0, dtype=np.int64) // len(is_new)
        for seed in range(sorts):
            self._observer.check()
            order = _random_order(codes, self._fields.bits, worth, seed)
            kernels.find_neighbours(self._rows, neighbours, order)
        return neighbours


def _random_order(codes: np.ndarray, bits: list[int], worth: np.ndarray, seed: int) -> np.ndarray:
    """Sort by as many fields as fit in a word. Those worth much in few bits tend to come first."""
    luck = 100 + random_numbers(len(bits), seed) % 1000
    precedence = luck * worth * 16 // [math.isqrt(256 * count) for count in bits]
    index_bits = codes.shape[1].bit_length()
    keys, room = np.zeros(codes.shape[1], np.int64), 63 - index_bits
    for field in np.argsort(-precedence, kind="stable"):
        if bits[field] <= room:
            keys <<= bits[field]
            keys |= codes[field]
            room -= bits[field]
    return np.sort(keys << index_bits | np.arange(len(keys))) & (1 << index_bits) - 1
