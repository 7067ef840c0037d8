"""SUDA and DIS-SUDA scores by row, and the contribution of each column and each value.

Each itemset has a weight that falls with its size, and a row's score is the sum of the weights of
the itemsets that it holds. docs/scores.md gives the formulas.
"""

import itertools
import math
import sys
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.jit import kernel
from kyiv_ooc.options.results import RiskOptions
from kyiv_ooc.results.findings import Findings, Itemsets, observed, require_itemsets, sizes_found
from kyiv_ooc.results.groups import Grouping, scan_rows
from kyiv_ooc.system.memory import MEGABYTE
from kyiv_ooc.table.arrays import array_of, array_of_strings
from kyiv_ooc.wording import counted

# Room to add up every row's score and take a percentage without leaving the range of a double.
_HEADROOM = 1000


class Scoring:
    """What an itemset of each size weighs, and what a reader must know about the scores."""

    def __init__(self, findings: Findings, name: str) -> None:
        table = findings.table
        self._findings = findings
        self.name = RiskOptions(score=name).score
        self.width = table.widest if table.transactions else len(table.columns)
        """The m of the formulas."""
        exact = {size: self._weight(size) for size in sizes_found(findings)}
        total = sum(findings.counts[size] * weight for size, weight in exact.items())
        holders = table.rows if table.counted else min(findings.tau, table.rows)
        self.scaled = total * holders * _HEADROOM > sys.float_info.max
        """Whether weights are given as multiples of that of size 1, since they would overflow."""
        unit = self._weight(1) if self.scaled else 1
        self.weights = {size: float(weight / unit) for size, weight in exact.items()}
        self.dis_exponent = 1 + (8 - self.width) / 20

    def _weight(self, size: int) -> Fraction:
        if self.name == "elliot":
            return Fraction(math.factorial(self.width - size))
        return Fraction(2 ** (self.width - size) - 1, math.comb(self.width, size))

    def caveats(self) -> list[str]:
        """How these scores differ from the textbook's."""
        findings, notes = self._findings, []
        if findings.table.counted:
            notes.append(self._counted_caveat(findings.table.counted.name))
        elif findings.tau > 1:
            notes.append(
                f"With --tau {findings.tau}, a row scores for each minimal combination that it "
                f"holds and that occurs in at most {findings.tau} rows. SUDA is defined for unique "
                "combinations (--tau 1), so use these scores to rank rows, not as probabilities."
            )
        if not findings.exhausted:
            notes.append(
                f"The search stopped at size {findings.kmax}. Larger combinations are not "
                "scored, so SUDA scores are lower bounds and a row that scores 0 may still be "
                "at risk. Mine with --kmax all for the full scores."
            )
        if findings.table.transactions:
            notes.append(
                f"Transactions have no columns, so the weights take the longest one, of "
                f"{self.width:,} items, as the width of the table."
            )
        if self.weights.get(self.width) == 0:
            notes.append(
                "The ihsn scoring gives no weight to a combination of every column, so a row at "
                "risk can score 0."
            )
        return notes

    def _counted_caveat(self, column: str) -> str:
        tau = self._findings.tau
        if self._findings.table.description.person:
            rare = "no other person has" if tau == 1 else f"at most {tau:,} persons have"
            advice = "Take a person's highest score, and not the sum, which counts repeats."
        else:
            rare = f"leaves at most {counted(tau, 'value')} of {column!r}"
            advice = "A high score means that little is needed to learn that value."
        if len(self._findings.conditions) > 1:
            rare = "fails any of the conditions"
        return (
            f"A row scores for each minimal combination that it holds and that {rare}. SUDA is "
            f"defined for unique rows, so use these scores to rank, not as probabilities. {advice}"
        )

    def scale_caveats(self) -> list[str]:
        """A notice if the scores are scaled. Contributions are shares, so they need none."""
        if not self.scaled:
            return []
        return [
            f"With {self.width:,} columns the {self.name} weights would overflow a floating-point "
            "number, so scores are scaled: a value that is rare by itself weighs 1. The ranking "
            "is unchanged."
        ]


# Scores by row and by item, added up from a stream of itemsets within a memory limit.
#
# Itemsets are counted in whole numbers, one size at a time, and weighted only then, so no rounding
# builds up. When the rows or items are too many for memory, each window of them takes a pass.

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


_NUMBER, _COUNT, _TEXT = pa.float64(), pa.int64(), pa.string()
_NAME_BYTES = 4 * MEGABYTE
"""A batch of values repeats their columns' names, which may be long."""
_FIELDS = {
    "row": {
        "row": _COUNT,
        "suda": _NUMBER,
        "dis_suda": _NUMBER,
        "itemsets": _COUNT,
        "smallest_size": pa.uint8(),
    },
    "column": {"column": _TEXT, "contribution": _NUMBER},
    "value": {"column": _TEXT, "value": _TEXT, "contribution": _NUMBER},
}


class SudaScores:
    """The SUDA scores of a finished run: by row, by column or by value."""

    def __init__(
        self, findings: Findings, options: RiskOptions, memory: int, observer: Observer
    ) -> None:
        if options.by == "column" and findings.table.transactions:
            raise InputError("A transactions file has no columns. Use --by value for its items.")
        require_itemsets(findings)
        self._findings, self._options = findings, options
        self._memory, self._observer = memory, observer
        self._scoring = Scoring(findings, options.score)
        self.schema = pa.schema(_FIELDS[options.by].items())
        self.notices = self._scoring.caveats()

    def __iter__(self) -> Iterator[list[pa.Array]]:
        """The schema's columns, a block at a time."""
        return self._rows() if self._options.by == "row" else self._contributions()

    def _rows(self) -> Iterator[list[pa.Array]]:
        self.notices += self._scoring.scale_caveats()
        exponent = self._scoring.dis_exponent
        odds = self._odds_against()
        spans = windows(self._findings.table.rows, ROW_BYTES, self._memory)
        scores = None
        if odds:  # the formula's A needs every score before the first can be written
            parts = []
            for span in reversed(spans):
                scores = None  # free one window before the next is built
                scores = self._score(span)
                parts += [_sum_of_powers(scores.suda[b], -exponent) for b in blocks(len(span))]
            odds /= math.fsum(parts) or 1
        for span in spans:
            scores = scores or self._score(span)
            for block in blocks(len(span)):
                suda = scores.suda[block].copy()
                yield [
                    array_of(np.arange(block.start, block.stop) + span.start + 1),
                    array_of(suda),
                    _dis_suda(suda, exponent, odds),
                    array_of(scores.itemsets[block].copy()),
                    array_of(scores.smallest[block].copy()),
                ]
            scores = None

    def _score(self, span: range) -> RowScores:
        self._observer.stage("scoring")
        return score_rows(self._findings, self._scoring.weights, span, self._observer)

    def _odds_against(self) -> float | None:
        """The formula's P(1 - f) / f, or None where DIS-SUDA means nothing."""
        if self._findings.table.counted:
            self.notices.append(
                "dis_suda is left empty: its formula is about unique rows, and says nothing of a "
                "run with --person or --sensitive. Rank rows by suda."
            )
            return None
        if self._scoring.dis_exponent <= 0:
            self.notices.append(
                f"dis_suda is left empty: with {self._scoring.width:,} columns its formula would "
                "no longer rank riskier rows higher (it holds up to 27). Rank rows by suda, or "
                "mine fewer key columns with --columns."
            )
            return None
        fraction = self._options.sampling_fraction
        if not self._scoring.weights or fraction == 1:
            return 0.0
        self._observer.stage("comparing rows")
        table = self._findings.table
        groups = Grouping(table.rows, self._memory, self._observer).groups(scan_rows(table))
        paired = sum(int(np.count_nonzero(block.sizes == 2)) for block in groups)
        if not paired:
            self.notices.append(
                "No group of exactly two identical rows exists, so the formula gives every "
                "scored row a dis_suda of 1. Rank rows by suda."
            )
        return paired * (1 - fraction) / fraction

    def _contributions(self) -> Iterator[list[pa.Array]]:
        table = self._findings.table
        self._observer.stage("scoring")
        scores = ItemScores(self._findings, self._scoring.weights, self._memory, self._observer)
        totals = scores.by_column()
        names = array_of_strings(table.columns)
        if self._options.by == "column":
            yield [names, array_of(percentages(totals, scores.total))]
            return
        step = max(1, _NAME_BYTES // max(map(len, ["-", *table.columns])))
        for first, block in scores:
            items = np.arange(first, first + len(block))
            columns = table.column_of(items)
            shares = percentages(block, scores.total if table.transactions else totals[columns])
            done = 0
            for start in range(0, len(items), step):
                for values in table.value_pieces(items[start : start + step]):
                    part = slice(done, done := done + len(values))
                    if table.transactions:
                        labels = pa.nulls(len(values), _TEXT)
                    else:
                        labels = names.take(array_of(columns[part]))
                    yield [labels, values, array_of(shares[part])]


def _sum_of_powers(suda: np.ndarray, exponent: float) -> float:
    return float(np.sum(suda[suda > 0] ** exponent))


def _dis_suda(suda: np.ndarray, exponent: float, odds: float | None) -> pa.Array:
    if odds is None:
        return pa.nulls(len(suda), _NUMBER)
    chance, scored = np.zeros(len(suda)), suda > 0
    chance[scored] = 1 / (1 + odds / suda[scored] ** exponent)
    return array_of(chance)
