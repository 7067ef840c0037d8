"""Scores by row and by item, added up from a stream of itemsets within a memory limit.

Itemsets are counted in whole numbers, one size at a time, and weighted only then, so no rounding
builds up. When the rows or items are too many for memory, each window of them takes a pass.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kyiv_ooc.compiling.jit import kernel
from kyiv_ooc.events import Observer
from kyiv_ooc.results.findings import Findings, Itemsets
from kyiv_ooc.results.reading import observed

BLOCK = 1 << 17
"""Windows are whole blocks, and sums go block by block, so that no figure follows the budget."""
ROW_BYTES = 25
_ITEM_BYTES = 16


class RowScores(NamedTuple):
    first: int
    suda: np.ndarray
    itemsets: np.ndarray
    smallest: np.ndarray
    """The size of each row's smallest itemset, 0 if it has none."""


def windows(length: int, bytes_each: int, memory: int) -> list[range]:
    step = max(1, memory // bytes_each // BLOCK) * BLOCK
    return [range(start, min(start + step, length)) for start in range(0, length, step)]


def blocks(length: int) -> Iterator[slice]:
    return (slice(start, min(start + BLOCK, length)) for start in range(0, length, BLOCK))


def score_rows(
    findings: Findings,
    weights: dict[int, float],
    window: range,
    observer: Observer,
    visit: Callable[[Itemsets], None] | None = None,
) -> RowScores:
    """One pass over the itemsets. `visit` sees each batch too, to save a pass of its own."""
    suda, itemsets = np.zeros(len(window)), np.zeros(len(window), np.int64)
    smallest = np.zeros(len(window), np.uint8)
    tally = np.zeros(len(window), np.int64)
    for size, batches in _by_size(findings, weights, observer):
        for batch in batches:
            _count_rows(batch.rows, window.start, tally)
            if visit:
                visit(batch)
        for block in blocks(len(window)):
            smallest[block][(itemsets[block] == 0) & (tally[block] > 0)] = min(size, 255)
            suda[block] += tally[block] * weights[size]
            itemsets[block] += tally[block]
            tally[block] = 0
    return RowScores(window.start, suda, itemsets, smallest)


class ItemScores:
    """For each item, the part of all rows' scores that comes from itemsets that hold it."""

    def __init__(
        self, findings: Findings, weights: dict[int, float], memory: int, observer: Observer
    ) -> None:
        self._findings, self._weights, self._observer = findings, weights, observer
        self._windows = windows(findings.table.items, _ITEM_BYTES, memory)
        self._held: tuple[range, np.ndarray] | None = None
        self.total = 0.0
        """The sum of all rows' scores, known once iteration has begun."""

    def __iter__(self) -> Iterator[tuple[int, np.ndarray]]:
        """The first item and the scores of each block."""
        for window in self._windows:
            if self._held is None or self._held[0] != window:
                self._held = None
                self._held = window, self._score(window)
            for block in blocks(len(window)):
                yield window.start + block.start, self._held[1][block].copy()

    def by_column(self) -> np.ndarray:
        table = self._findings.table
        totals = np.zeros(len(table.column_start) - 1)
        for first, scores in self:
            columns = table.column_of(np.arange(first, first + len(scores)))
            totals += np.bincount(columns, scores, len(totals))
        return totals

    def _score(self, window: range) -> np.ndarray:
        scores, tally = np.zeros(len(window)), np.zeros(len(window), np.int64)
        self.total = 0.0
        for size, batches in _by_size(self._findings, self._weights, self._observer):
            holders = 0
            for batch in batches:
                _count_items(batch.items, batch.support, window.start, tally)
                holders += len(batch.rows)
            self.total += holders * self._weights[size]
            for block in blocks(len(window)):
                scores[block] += tally[block] * self._weights[size]
                tally[block] = 0
        return scores


def percentages(parts: np.ndarray, whole: np.ndarray | float) -> np.ndarray:
    """0 where the whole is 0."""
    return np.divide(100 * parts, whole, np.zeros(parts.shape), where=np.greater(whole, 0))


def _by_size(
    findings: Findings, weights: dict[int, float], observer: Observer
) -> Iterator[tuple[int, Iterator[Itemsets]]]:
    stream = observed(findings, weights, observer)
    return itertools.groupby(stream, lambda batch: batch.items.shape[1])


@kernel
def _count_rows(rows: np.ndarray, first: int, tally: np.ndarray) -> None:
    for entry in range(len(rows)):
        place = np.int64(rows[entry]) - first
        if 0 <= place < len(tally):
            tally[place] += 1


@kernel
def _count_items(items: np.ndarray, support: np.ndarray, first: int, tally: np.ndarray) -> None:
    for itemset in range(len(items)):
        for position in range(items.shape[1]):
            place = np.int64(items[itemset, position]) - first
            if 0 <= place < len(tally):
                tally[place] += support[itemset]
