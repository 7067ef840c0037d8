"""Distortion: how far the shares that an analyst computes from one table are from another's.

For a column or a pair of columns, take the share of each combination of values among the rows in
which none of them is missing. The distance between two tables is half the sum of the absolute
differences of these shares: 0 if the tables agree, and 1 if they have no combination in common.
`protect` measures its copy in this way, and `compare` the synthetic table.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kyiv_ooc.jit import kernel
from kyiv_ooc.system.memory import MEGABYTE

MOST_PAIRS = 50_000
"""A table of more than 316 columns has more pairs than this, and evenly spaced ones are taken."""
_BYTES_PER_CELL = 32
"""Of a cross-table: its total in each table, and the shares that are computed from them."""
_BYTES_PER_LISTED = 64
"""Of a combination that is kept in a list and sorted."""


class CodedRows(NamedTuple):
    """Some rows of a table."""

    codes: np.ndarray
    """By row and column: 0 for a cell that is left out, and 1, 2, … for the column's values."""
    weights: np.ndarray | None = None


class CodedTable(NamedTuple):
    rows: int
    blocks: Callable[[], Iterable[CodedRows]]
    """Reads all the rows. It is called again for each further pass that the memory requires."""


class Distortion(NamedTuple):
    columns: float
    """The mean distance of the columns."""
    pairs: float
    """The mean distance of the pairs of columns, or 0 if there is only one column."""
    by_column: list[float]


def distortion(
    first: CodedTable, second: CodedTable, values: Sequence[int], memory: int = 32 * MEGABYTE
) -> Distortion:
    """`values` gives each column's largest code. A code means the same value in both tables.

    The result does not depend on `memory`, which is what the counts may take beside one block.
    """
    width, rows = len(values), first.rows + second.rows
    # A single column is counted as a pair with an added column whose code is always 1.
    pairs = np.array([*((column, width) for column in range(width)), *_pairs(width)], np.int64)
    sizes = np.array([*values, 1], np.int64) + 1
    cells = sizes[pairs].prod(axis=1, dtype=np.float64)
    is_small = cells <= min(memory // _BYTES_PER_CELL, 16 * rows)
    distances = np.zeros(len(pairs))
    for batch in _batches(np.flatnonzero(is_small), cells * _BYTES_PER_CELL, memory):
        distances[batch] = _by_cross_tables((first, second), pairs[batch], sizes)
    listed_bytes = np.minimum(cells, rows) * _BYTES_PER_LISTED
    for batch in _batches(np.flatnonzero(~is_small), listed_bytes, memory):
        parts = max(1, math.ceil(listed_bytes[batch].sum() / memory))
        distances[batch] = _by_lists((first, second), pairs[batch], parts, memory)
    by_column, by_pair = np.split(distances, [width])
    return Distortion(_mean(by_column), _mean(by_pair), by_column.round(6).tolist())


def _pairs(width: int) -> Iterator[tuple[int, int]]:
    """The pair (a, b), in which b is the later column, has the number b * (b - 1) / 2 + a."""
    count = math.comb(width, 2)
    for taken in range(min(count, MOST_PAIRS)):
        number = taken * count // min(count, MOST_PAIRS)
        later = (1 + math.isqrt(1 + 8 * number)) // 2
        yield number - math.comb(later, 2), later


def _mean(distances: np.ndarray) -> float:
    """Without the last digits, which depend on the order of the additions."""
    return round(float(distances.sum()) / max(1, len(distances)), 6)


def _batches(pairs: np.ndarray, costs: np.ndarray, memory: int) -> Iterator[np.ndarray]:
    """As many pairs at a time as fit in the memory, and at least one."""
    while len(pairs):
        fitting = max(1, int(np.searchsorted(np.cumsum(costs[pairs]), memory, side="right")))
        yield pairs[:fitting]
        pairs = pairs[fitting:]


def _by_column(table: CodedTable) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each block's codes by column and row, with the added column, and its weights."""
    for codes, weights in table.blocks():
        columns = np.ones((codes.shape[1] + 1, len(codes)), np.uint32)
        columns[:-1] = codes.T
        yield columns, np.ones(len(codes)) if weights is None else np.array(weights, np.float64)


def _distance(differences: float, totals: np.ndarray) -> float:
    """A table in which no row is left is as far as can be from one that has some."""
    return differences / 2 if totals.all() else float(totals.any())


def _differences(counts: np.ndarray, totals: np.ndarray) -> float:
    """The sum of the absolute differences between the two tables' shares."""
    if not totals.all():
        return 0.0
    return float(np.abs(counts[0] / totals[0] - counts[1] / totals[1]).sum())


def _by_cross_tables(
    tables: Sequence[CodedTable], pairs: np.ndarray, sizes: np.ndarray
) -> list[float]:
    """The distances of pairs that have few possible combinations, so that each gets a counter."""
    starts = np.concatenate([[0], np.cumsum(sizes[pairs].prod(axis=1))])
    counts = np.zeros((2, starts[-1]))
    for table, table_counts in zip(tables, counts, strict=True):
        for columns, weights in _by_column(table):
            _add_to_cross_tables(columns, weights, pairs, sizes, starts, table_counts)
    distances = []
    for pair, start, stop in zip(pairs, starts, starts[1:], strict=False):
        complete = counts[:, start:stop].reshape(2, *sizes[pair])[:, 1:, 1:]
        totals = complete.sum(axis=(1, 2))
        distances.append(_distance(_differences(complete, totals), totals))
    return distances


@kernel
def _add_to_cross_tables(
    columns: np.ndarray,
    weights: np.ndarray,
    pairs: np.ndarray,
    sizes: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
) -> None:
    for pair in range(len(pairs)):
        down, across = columns[pairs[pair, 0]], columns[pairs[pair, 1]]
        start, size = starts[pair], sizes[pairs[pair, 1]]
        for row in range(len(weights)):
            counts[np.uint64(start + down[row] * size + across[row])] += weights[row]


def _by_lists(
    tables: Sequence[CodedTable], pairs: np.ndarray, parts: int, memory: int
) -> list[float]:
    """The distances of pairs with many possible combinations, of which those that occur are listed.

    The combinations are divided by a hash into `parts`, and each pass lists one part.
    """
    differences, most = np.zeros(len(pairs)), memory // (_BYTES_PER_LISTED * len(pairs))
    for part in range(parts):
        lists, totals = [_Combinations(most) for _ in pairs], np.zeros((len(pairs), 2))
        for side, table in enumerate(tables):
            for columns, weights in _by_column(table):
                for number, (down, across) in enumerate(pairs):
                    wanted = (columns[down] > 0) & (columns[across] > 0)
                    totals[number, side] += weights[wanted].sum()
                    keys = columns[down].astype(np.uint64) << np.uint64(32) | columns[across]
                    if parts > 1:
                        wanted &= (keys * np.uint64(0x9E3779B97F4A7C15) >> 40) % parts == part
                    lists[number].add(side, keys[wanted], weights[wanted])
        for number, combinations in enumerate(lists):
            differences[number] += _differences(combinations.merged(), totals[number])
    return [_distance(*each) for each in zip(differences, totals, strict=True)]


class _Combinations:
    """Combinations of two codes, with their total weight in each of the two tables."""

    def __init__(self, most: int) -> None:
        """Repeated combinations are merged whenever `most` more have been added."""
        self._keys = [np.empty(0, np.uint64)]
        self._counts: list[np.ndarray] = [np.empty((2, 0))]
        self._most, self._added = most, 0

    def add(self, side: int, keys: np.ndarray, weights: np.ndarray) -> None:
        self._keys.append(keys)
        self._counts.append(np.zeros((2, len(keys))))
        self._counts[-1][side] = weights
        self._added += len(keys)
        if self._added > self._most:
            self.merged()

    def merged(self) -> np.ndarray:
        """The weights by table and distinct combination."""
        keys, places = np.unique(np.concatenate(self._keys), return_inverse=True)
        sides = (np.concatenate([counts[side] for counts in self._counts]) for side in (0, 1))
        counts = np.stack([np.bincount(places, weights, len(keys)) for weights in sides])
        self._keys, self._counts, self._added = [keys], [counts], 0
        return counts
