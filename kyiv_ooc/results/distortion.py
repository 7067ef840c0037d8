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

from kyiv_ooc.events import Observer
from kyiv_ooc.jit import kernel
from kyiv_ooc.results.groups import Grouping, Members, code_keys
from kyiv_ooc.system.memory import MEGABYTE

MOST_PAIRS = 50_000
"""A table of more than 316 columns has more pairs than this, and evenly spaced ones are taken."""
_BYTES_PER_CELL = 32
"""Of a cross-table or of a hash table: a combination's counts, and the shares made from them."""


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
    for batch in _batches(np.flatnonzero(is_small), cells, memory):
        distances[batch] = _by_cross_tables((first, second), pairs[batch], sizes)
    for batch in _batches(np.flatnonzero(~is_small), np.minimum(cells, rows), memory):
        distances[batch] = _by_groups((first, second), pairs[batch], sizes, memory)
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


def _batches(pairs: np.ndarray, cells: np.ndarray, memory: int) -> Iterator[np.ndarray]:
    """As many pairs at a time as fit in the memory, and at least one."""
    while len(pairs):
        fitting = max(1, np.count_nonzero(np.cumsum(cells[pairs]) * _BYTES_PER_CELL <= memory))
        yield pairs[:fitting]
        pairs = pairs[fitting:]


def _by_column(table: CodedTable) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each block's codes by column and row, with the added column, and its weights."""
    for codes, weights in table.blocks():
        columns = np.ones((codes.shape[1] + 1, len(codes)), np.uint32)
        columns[:-1] = codes.T
        yield columns, np.ones(len(codes)) if weights is None else np.array(weights, np.float64)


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
        if totals.all():
            distances.append(np.abs(complete[0] / totals[0] - complete[1] / totals[1]).sum() / 2)
        else:  # a table in which no row is left is as far as can be from one that has some
            distances.append(float(totals.any()))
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


def _by_groups(
    tables: Sequence[CodedTable], pairs: np.ndarray, sizes: np.ndarray, memory: int
) -> np.ndarray:
    """The distances of pairs with many possible combinations, of which only some occur.

    The rows of both tables are grouped by their combination. A row of the first table adds its
    share to the group's total and a row of the second subtracts it, which leaves the difference.
    """

    def complete_rows() -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        for side, table in enumerate(tables):
            for columns, weights in _by_column(table):
                for number, (down, across) in enumerate(pairs):
                    wanted = (columns[down] > 0) & (columns[across] > 0)
                    codes = columns[down].astype(np.uint64) * int(sizes[across]) + columns[across]
                    keys = code_keys(codes[wanted] * np.uint64(len(pairs)) + np.uint64(number))
                    yield side, number, keys, weights[wanted]

    def shares() -> Iterator[Members]:
        for side, number, keys, weights in complete_rows():
            yield Members(keys, (-1) ** side * weights / totals[side, number])

    totals, differences = np.zeros((2, len(pairs))), np.zeros(len(pairs))
    for side, number, _, weights in complete_rows():
        totals[side, number] += weights.sum()
    grouping = Grouping(len(pairs) * sum(table.rows for table in tables), memory, Observer())
    for block, groups in enumerate(grouping.groups(shares)):
        differences[block % len(pairs)] += (np.abs(groups.totals) / groups.sizes).sum()
    return np.where(totals.all(axis=0), differences / 2, totals.any(axis=0))
