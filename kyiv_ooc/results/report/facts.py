"""The figures that the report shows, gathered from a run's itemsets.

Rows are scored in windows of as many as memory holds, and each window takes one pass over the
itemsets.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.results import suda
from kyiv_ooc.results.export import ItemsetFilter, select
from kyiv_ooc.results.findings import Findings, Itemsets, sizes_found
from kyiv_ooc.results.report.markup import BAND_STARTS, LONGEST_TEXT
from kyiv_ooc.system.resources import available_cpus
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.tuning import tuning

PAIRED_COLUMNS = 1024
"""Pairs are tallied among this many columns, those that the most itemsets use."""
_WORST, _EXAMPLES_A_ROW = 10, 3
_UNSEEN = -1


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
    bands: np.ndarray = field(default_factory=lambda: np.zeros(len(BAND_STARTS), np.int64))
    worst_rows: list[ExposedRow] = field(default_factory=list)
    column_scores: list[float] = field(default_factory=list)
    freed: list[int] = field(default_factory=list)
    worst_pairs: list[tuple[int, int, float]] = field(default_factory=list)
    worst_items: list[tuple[int, float]] = field(default_factory=list)
    """For transactions, which have no columns."""
    values: dict[int, str] = field(default_factory=dict)
    """The start of the text of every item named above; empty when redacted."""


class _Columns(NamedTuple):
    """The parts of all rows' scores that come from each column, and from each pair of columns."""

    scores: np.ndarray
    pairs: np.ndarray
    paired: np.ndarray
    """Each column's place in `pairs`. Those that have none share one place past the end."""
    start: np.ndarray
    near: np.ndarray
    """near[item >> shift] is the item's column, or one shortly before it."""
    shift: int


class _Rows(NamedTuple):
    """Every itemset so far of row first + i uses the columns common[i, : lengths[i]].

    Dropping a column removes the itemsets that use it and makes no new ones. So it frees a row
    exactly when it is common to all the row's itemsets. Those are never more columns than the row's
    first, smallest itemset has.
    """

    first: int
    common: np.ndarray
    lengths: np.ndarray


def gather(
    findings: Findings, scoring: suda.Scoring, redact: bool, memory: int, observer: Observer
) -> Facts:
    facts, table, weights = Facts(), findings.table, scoring.weights
    if not weights:
        return facts
    columns, freed = _empty_columns(findings), np.zeros(len(table.columns), np.int64)
    exposing = findings.summary["rows_at_risk_by_size"] if table.columns else {}
    depth = max((int(size) for size, rows in exposing.items() if rows), default=0)

    def attribute(rows: _Rows, batch: Itemsets) -> None:
        weight = weights[batch.size] if rows.first == 0 else 0.0  # count it in one window only
        used = np.empty(batch.size, np.uint32)
        _attribute(batch.items, batch.support, batch.rows, weight, used, columns, rows)

    # A second thread attributes each batch while the next is read, if there is room for a queue.
    queue = tuning().report_queue_bytes
    spare = min(findings.summary["threads"], available_cpus()) > 1 and memory > 2 * queue
    row_bytes = suda.ROW_BYTES + 4 * (depth + 1)
    with Workers(1 + spare) as workers:
        for window in suda.windows(table.rows, row_bytes, memory - spare * queue):
            observer.stage("scoring")
            common = np.empty((len(window), depth), np.uint32)
            rows = _Rows(window.start, common, np.full(len(window), _UNSEEN, np.int32))
            visit = partial(workers.write, attribute, rows) if table.columns else None
            _add_rows(facts, suda.score_rows(findings, weights, window, observer, visit))
            workers.finish_writes()
            for block in suda.blocks(len(window)):
                freeing = common[block][np.arange(depth) < rows.lengths[block, None]]
                freed += np.bincount(freeing, minlength=len(freed))
            del common, rows, visit
    facts.column_scores, facts.freed = columns.scores.tolist(), freed.tolist()
    paired = np.flatnonzero(columns.paired < len(columns.pairs) - 1).tolist()
    for place, score in _highest(columns.pairs[:-1, :-1].ravel()):
        facts.worst_pairs.append((paired[place // len(paired)], paired[place % len(paired)], score))
    if table.transactions and not redact:
        for first, scores in suda.ItemScores(findings, weights, memory, observer):
            rivals = facts.worst_items + [(first + at, score) for at, score in _highest(scores)]
            facts.worst_items = sorted(rivals, key=lambda rival: -rival[1])[:_WORST]
    observer.stage("choosing examples")
    _find_examples(findings, facts.worst_rows, observer)
    named = {item for row in facts.worst_rows for each in row.examples for item in each.items}
    items = [] if redact else sorted(named | {item for item, _ in facts.worst_items})
    texts = (text for piece in table.value_pieces(np.array(items, np.uint32)) for text in piece)
    facts.values = {
        at: text.as_py()[: LONGEST_TEXT + 1] for at, text in zip(items, texts, strict=True)
    }
    return facts


def _add_rows(facts: Facts, scores: suda.RowScores) -> None:
    for block in suda.blocks(len(scores.suda)):
        places = np.flatnonzero(scores.itemsets[block]) + block.start
        values = scores.suda[places]
        facts.total_score += float(values.sum())
        bands = np.searchsorted(BAND_STARTS, values[values >= BAND_STARTS[0]], "right") - 1
        facts.bands += np.bincount(bands, minlength=len(facts.bands))
        for at in places[np.argsort(-values, kind="stable")[:_WORST]].tolist():
            figures = (each[at].item() for each in (scores.suda, scores.itemsets, scores.smallest))
            facts.worst_rows.append(ExposedRow._make([scores.first + at + 1, *figures, []]))
        facts.worst_rows = sorted(facts.worst_rows, key=lambda row: -row.score)[:_WORST]


def _highest(scores: np.ndarray) -> list[tuple[int, float]]:
    """The places and values of the highest scores above 0, the earlier first among equals."""
    places = np.flatnonzero(scores)
    places = places[np.argsort(-scores[places], kind="stable")[:_WORST]]
    return list(zip(places.tolist(), scores[places].tolist(), strict=True))


def _find_examples(findings: Findings, rows: list[ExposedRow], observer: Observer) -> None:
    """Give each row its first few itemsets. Such rows hold small ones, so the pass ends early."""
    sizes = [size for size in sizes_found(findings) if size >= min(row.smallest for row in rows)]
    wanted = ItemsetFilter(size=sizes, row=[row.number for row in rows])
    for batch in select(findings, wanted, observer):
        ends = np.cumsum(batch.support, dtype=np.int64)
        distinct = batch.support if batch.distinct is None else batch.distinct
        fails = np.ones_like(distinct) if batch.fails is None else batch.fails
        for row in rows:
            entries = np.flatnonzero(batch.rows == row.number - 1)
            for at in np.searchsorted(
                ends, entries[: _EXAMPLES_A_ROW - len(row.examples)], "right"
            ):
                fields = (batch.items, batch.support, distinct, fails)
                row.examples.append(Example._make(each[at].tolist() for each in fields))
        if all(len(row.examples) == min(row.itemsets, _EXAMPLES_A_ROW) for row in rows):
            return


def _empty_columns(findings: Findings) -> _Columns:
    table, involvement = findings.table, findings.involvement()
    uses = np.array([involvement.get(name, 0) for name in table.columns])
    chosen = np.sort(np.argsort(-uses, kind="stable")[:PAIRED_COLUMNS])
    paired = np.full(len(uses), len(chosen), np.int64)
    paired[chosen] = np.arange(len(chosen))
    shift = max(0, table.items.bit_length() - tuning().column_lookup_bits)
    near = table.column_of(np.arange(0, table.items, 1 << shift)).astype(np.uint32)
    pairs = np.zeros((len(chosen) + 1,) * 2)
    return _Columns(np.zeros(len(uses)), pairs, paired, table.column_start, near, shift)


@kernel
def _attribute(
    items: np.ndarray,
    support: np.ndarray,
    rows: np.ndarray,
    weight: float,
    used: np.ndarray,
    columns: _Columns,
    window: _Rows,
) -> None:
    """Add a batch of itemsets to the columns' scores, and to what their rows have in common."""
    scores, pairs, paired, start, near, shift = columns
    first_row, common, lengths = window
    entry = 0
    for itemset in range(len(items)):
        share = weight * support[itemset]
        for position in range(len(used)):
            item = items[itemset, position]
            column = near[np.uint32(item >> shift)]
            while shift and item >= start[column + 1]:
                column = np.uint32(column + 1)
            used[position] = column
            scores[column] += share
            for earlier in range(position):
                pairs[np.uint64(paired[used[earlier]]), np.uint64(paired[column])] += share
        for _ in range(support[itemset]):
            row: Any = np.int64(rows[entry]) - first_row
            entry += 1
            if 0 <= row < len(lengths) and lengths[row] != 0:
                _keep_common(used, row, common, lengths)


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
