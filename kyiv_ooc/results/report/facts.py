"""Everything the report shows, gathered in one pass over the itemsets for each window of rows."""

import heapq
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.results.export import ItemsetFilter, select
from kyiv_ooc.results.findings import Findings, Itemsets, sizes_found
from kyiv_ooc.results.report.attribution import Attribution
from kyiv_ooc.results.report.markup import LONGEST_TEXT
from kyiv_ooc.results.suda import (
    ROW_BYTES,
    ItemScores,
    RowScores,
    Scoring,
    blocks,
    score_rows,
    windows,
)
from kyiv_ooc.table.encoded import EncodedTable

_WORST_ROWS = 10
_EXAMPLES_A_ROW = 3
_WORST_PAIRS = _WORST_ITEMS = 10

BAND_EDGES = [(digit, power) for power in range(-307, 308) for digit in (1, 2, 5)]
"""Scores are counted in bands that start at digit * 10 ** power."""
_BAND_STARTS = np.array([float(f"{digit}e{power}") for digit, power in BAND_EDGES])


class Example(NamedTuple):
    """One itemset of a row."""

    items: list[int]
    support: int
    distinct: int
    """The persons or sensitive values among its rows, or else the same as `support`."""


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
    for window in windows(
        table.rows, ROW_BYTES + (attribution.row_bytes if attribution else 0), memory
    ):
        observer.stage("scoring")
        if attribution:
            attribution.begin(window)
        visit = attribution.visit if attribution else None
        _add_rows(facts, score_rows(findings, scoring.weights, window, observer, visit))
        if attribution:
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
    """Each row's first itemsets. These rows have the smallest ones, so the search ends early."""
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
    return [
        Example(batch.items[at].tolist(), int(batch.support[at]), int(distinct[at]))
        for at in itemsets
    ]


def _values(table: EncodedTable, items: list[int]) -> dict[int, str]:
    texts = (text for piece in table.value_pieces(np.array(items, np.uint32)) for text in piece)
    return {item: text.as_py()[: LONGEST_TEXT + 1] for item, text in zip(items, texts, strict=True)}
