"""The figures that the report shows, gathered from a run's itemsets.

Rows are scored in windows of as many as memory holds, and each window takes one pass over the
itemsets.
"""

import heapq
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.results.export import ItemsetFilter, select
from kyiv_ooc.results.findings import Findings, Itemsets, sizes_found
from kyiv_ooc.results.report.markup import BAND_EDGES, LONGEST_TEXT
from kyiv_ooc.results.suda import (
    ROW_BYTES,
    ItemScores,
    RowScores,
    Scoring,
    blocks,
    score_rows,
    windows,
)
from kyiv_ooc.system.memory import MEGABYTE
from kyiv_ooc.system.resources import available_cpus
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.encoded import EncodedTable

_WORST_ROWS = 10
_EXAMPLES_A_ROW = 3
_WORST_PAIRS = _WORST_ITEMS = 10

PAIRED_COLUMNS = 1024
"""Pairs are tallied among this many columns, those that the most itemsets use."""
_LOOKUP_BITS = 16
_UNSEEN = -1
_QUEUE_BYTES = 48 * MEGABYTE
_BAND_STARTS = np.array([float(f"{digit}e{power}") for digit, power in BAND_EDGES])


class Example(NamedTuple):
    """One itemset of a row."""

    items: list[int]
    support: int
    distinct: int
    """The persons or sensitive values among its rows, or else the same as `support`."""
    fails: int
    """Bit i is set if it fails the run's condition i."""


class ExposedRow(NamedTuple):
    number: int
    score: float
    itemsets: int
    smallest: int
    examples: list[Example]


@dataclass
class Facts:
    total_score: float = 0.0
    bands: np.ndarray = field(default_factory=lambda: np.zeros(len(BAND_EDGES), np.int64))
    worst_rows: list[ExposedRow] = field(default_factory=list)
    column_scores: list[float] = field(default_factory=list)
    freed: list[int] = field(default_factory=list)
    worst_pairs: list[tuple[int, int, float]] = field(default_factory=list)
    worst_items: list[tuple[int, float]] = field(default_factory=list)
    """For transactions, which have no columns."""
    values: dict[int, str] = field(default_factory=dict)
    """The start of the text of every item named above; empty when redacted."""


def gather(
    findings: Findings, scoring: Scoring, redact: bool, memory: int, observer: Observer
) -> Facts:
    facts, table = Facts(), findings.table
    if not scoring.weights:
        return facts
    attribution = None if table.transactions else Attribution(findings, scoring.weights)
    row_bytes = ROW_BYTES + (attribution.row_bytes if attribution else 0)
    # A second thread attributes each batch while the next is read, if there is room for a queue.
    spare = min(findings.summary["threads"], available_cpus()) > 1 and memory > 2 * _QUEUE_BYTES
    with Workers(1 + spare) as workers:
        for window in windows(table.rows, row_bytes, memory - spare * _QUEUE_BYTES):
            observer.stage("scoring")
            visit = partial(workers.write, attribution.visit) if attribution else None
            if attribution:
                attribution.begin(window)
            _add_rows(facts, score_rows(findings, scoring.weights, window, observer, visit))
            if attribution:
                workers.finish_writes()
                attribution.end()
    if attribution:
        facts.column_scores, facts.freed = attribution.scores.tolist(), attribution.freed.tolist()
        facts.worst_pairs = attribution.worst_pairs(_WORST_PAIRS)
    elif not redact:
        facts.worst_items = _worst_items(ItemScores(findings, scoring.weights, memory, observer))
    observer.stage("choosing examples")
    _find_examples(findings, facts.worst_rows, observer)
    if not redact:
        named = {item for row in facts.worst_rows for each in row.examples for item in each.items}
        facts.values = _values(table, sorted(named | {item for item, _ in facts.worst_items}))
    return facts


def _add_rows(facts: Facts, scores: RowScores) -> None:
    for block in blocks(len(scores.suda)):
        places = np.flatnonzero(scores.itemsets[block]) + block.start
        suda = scores.suda[places]
        facts.total_score += float(suda.sum())
        bands = np.searchsorted(_BAND_STARTS, suda[suda >= _BAND_STARTS[0]], "right") - 1
        facts.bands += np.bincount(bands, minlength=len(facts.bands))
        rivals = [
            ExposedRow(
                scores.first + place + 1,
                float(scores.suda[place]),
                int(scores.itemsets[place]),
                int(scores.smallest[place]),
                [],
            )
            for place in places[_highest(suda, _WORST_ROWS)].tolist()
        ]
        rivals = facts.worst_rows + rivals
        facts.worst_rows = heapq.nlargest(_WORST_ROWS, rivals, lambda row: row.score)


def _worst_items(scores: ItemScores) -> list[tuple[int, float]]:
    rivals = [
        (first + place, float(block[place]))
        for first, block in scores
        for place in _highest(block, _WORST_ITEMS).tolist()
        if block[place]
    ]
    return heapq.nlargest(_WORST_ITEMS, rivals, lambda rival: rival[1])


def _highest(scores: np.ndarray, count: int) -> np.ndarray:
    """The places of the highest scores, the earlier first among equals."""
    bar = np.partition(scores, -count)[-count] if len(scores) > count else 0
    rivals = np.flatnonzero(scores >= bar)
    return rivals[np.argsort(-scores[rivals], kind="stable")[:count]]


def _find_examples(findings: Findings, rows: list[ExposedRow], observer: Observer) -> None:
    """Give each row its first few itemsets. Such rows hold small ones, so the pass ends early."""
    waiting = {row.number - 1: row for row in rows}
    sizes = [size for size in sizes_found(findings) if size >= min(row.smallest for row in rows)]
    for batch in select(
        findings, ItemsetFilter(size=sizes, row=[row.number for row in rows]), observer
    ):
        for index, row in list(waiting.items()):
            wanted = min(row.itemsets, _EXAMPLES_A_ROW)
            row.examples.extend(_held_by(index, batch, wanted - len(row.examples)))
            if len(row.examples) == wanted:
                del waiting[index]
        if not waiting:
            return


def _held_by(row: int, batch: Itemsets, limit: int) -> list[Example]:
    entries = np.flatnonzero(batch.rows == row)[:limit]
    itemsets = np.searchsorted(np.cumsum(batch.support, dtype=np.int64), entries, "right")
    distinct = batch.support if batch.distinct is None else batch.distinct
    fails = np.ones_like(distinct) if batch.fails is None else batch.fails
    return [
        Example(batch.items[at].tolist(), int(batch.support[at]), int(distinct[at]), int(fails[at]))
        for at in itemsets
    ]


def _values(table: EncodedTable, items: list[int]) -> dict[int, str]:
    texts = (text for piece in table.value_pieces(np.array(items, np.uint32)) for text in piece)
    return {item: text.as_py()[: LONGEST_TEXT + 1] for item, text in zip(items, texts, strict=True)}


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
    """Adds up which columns expose rows, and which rows dropping a column would free.

    Dropping a column removes the itemsets that use it and makes no new ones. So it frees a row
    exactly when every itemset of that row uses it. Each row therefore keeps the columns common to
    all its itemsets so far, which are never more than its first, smallest itemset has.

    For each window of rows, call `begin`, then `visit` with every batch of itemsets, then `end`.
    """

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
