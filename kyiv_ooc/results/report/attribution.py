"""Which columns and pairs of columns expose rows, and which rows dropping a column would free.

Dropping a column removes the itemsets that use it and makes no new ones. So it frees a row
exactly when every itemset of that row uses it, and each row keeps the columns common to all its
itemsets so far. Those are never more than its first, smallest itemset has.
"""

from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.results.findings import Findings, Itemsets
from kyiv_ooc.results.suda import blocks

PAIRED_COLUMNS = 1024
"""Pairs are tallied among this many columns, those that the most itemsets use."""
_LOOKUP_BITS = 16
_UNSEEN = -1


class _Columns(NamedTuple):
    start: np.ndarray
    near: np.ndarray
    """near[item >> shift] is the item's column, or one shortly before it."""
    shift: int
    paired: np.ndarray
    """Each column's place in the table of pairs. The rest share one place past the end."""


class _Rows(NamedTuple):
    """Every itemset so far of row first + i uses the columns common[i, : lengths[i]]."""

    first: int
    common: np.ndarray
    lengths: np.ndarray


class Attribution:
    """Feed it every batch once for each window of rows."""

    def __init__(self, findings: Findings, weights: dict[int, float]) -> None:
        table, involvement = findings.table, findings.involvement()
        uses = np.array([involvement.get(name, 0) for name in table.columns])
        self._paired = np.sort(np.argsort(-uses, kind="stable")[:PAIRED_COLUMNS])
        places = np.full(len(uses), len(self._paired), np.int64)
        places[self._paired] = np.arange(len(self._paired))
        shift = max(0, table.items.bit_length() - _LOOKUP_BITS)
        near = table.column_of(np.arange(0, table.items, 1 << shift)).astype(np.uint32)
        self._columns = _Columns(np.array(table.column_start, np.int64), near, shift, places)
        self._weights = weights
        exposing = findings.summary["rows_at_risk_by_size"]
        self._depth = max((int(size) for size, rows in exposing.items() if rows), default=0)
        self._pairs = np.zeros((len(self._paired) + 1,) * 2)
        self.row_bytes = 4 * (self._depth + 1)
        self.scores = np.zeros(len(uses))
        """By column, the part of all rows' scores from itemsets that use it."""
        self.freed = np.zeros(len(uses), np.int64)
        """By column, the rows at risk that would be safe without it."""

    def begin(self, window: range) -> None:
        common = np.empty((len(window), self._depth), np.uint32)
        self._rows = _Rows(window.start, common, np.full(len(window), _UNSEEN, np.int32))

    def visit(self, batch: Itemsets) -> None:
        size = batch.items.shape[1]
        weight = self._weights[size] if self._rows.first == 0 else 0.0  # count it only once
        used = np.empty(size, np.uint32)
        _attribute(
            batch.items,
            batch.support,
            batch.rows,
            weight,
            self._columns,
            used,
            self.scores,
            self._pairs,
            self._rows,
        )

    def end(self) -> None:
        _, common, lengths = self._rows
        for block in blocks(len(lengths)):
            freeing = common[block][np.arange(self._depth) < lengths[block, None]]
            self.freed += np.bincount(freeing, minlength=len(self.freed))
        del self._rows

    def worst_pairs(self, count: int) -> list[tuple[int, int, float]]:
        pairs = self._pairs[:-1, :-1]
        firsts, seconds = np.nonzero(pairs)
        worst = np.argsort(-pairs[firsts, seconds], kind="stable")[:count]
        return [
            (int(self._paired[first]), int(self._paired[second]), float(pairs[first, second]))
            for first, second in zip(firsts[worst], seconds[worst], strict=True)
        ]


@kernel
def _attribute(
    items: np.ndarray,
    support: np.ndarray,
    rows: np.ndarray,
    weight: float,
    columns: _Columns,
    used: np.ndarray,
    scores: np.ndarray,
    pairs: np.ndarray,
    window: _Rows,
) -> None:
    first_row, common, lengths = window
    entry = 0
    for itemset in range(len(items)):
        share = weight * support[itemset]
        for position in range(len(used)):
            column = _column_of(items[itemset, position], columns)
            used[position] = column
            scores[column] += share
            second = np.uint64(columns.paired[column])
            for earlier in range(position):
                pairs[np.uint64(columns.paired[used[earlier]]), second] += share
        for _ in range(support[itemset]):
            row: Any = np.int64(rows[entry]) - first_row
            entry += 1
            if 0 <= row < len(lengths) and lengths[row] != 0:
                _keep_common(used, row, common, lengths)


@inlined
def _column_of(item: int, columns: _Columns) -> np.uint32:
    column = columns.near[np.uint32(item >> columns.shift)]
    while columns.shift and item >= columns.start[column + 1]:
        column = np.uint32(column + 1)
    return column


@inlined
def _keep_common(used: np.ndarray, row: int, common: np.ndarray, lengths: np.ndarray) -> None:
    if lengths[row] == _UNSEEN:
        lengths[row] = min(len(used), common.shape[1])
        for position in range(lengths[row]):
            common[row, position] = used[position]
        return
    kept = 0
    for place in range(lengths[row]):
        column = common[row, place]
        common[row, kept] = column
        for position in range(len(used)):
            kept += used[position] == column
    lengths[row] = kept
