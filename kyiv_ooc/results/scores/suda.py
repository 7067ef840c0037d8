"""SUDA and DIS-SUDA scores by row, and the contribution of each column and each value."""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.options.scoring import RiskOptions
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.reading import require_itemsets
from kyiv_ooc.results.scores.grouping import Grouping, scan_rows
from kyiv_ooc.results.scores.tally import (
    ROW_BYTES,
    ItemScores,
    RowScores,
    blocks,
    percentages,
    score_rows,
    windows,
)
from kyiv_ooc.results.scores.weights import Scoring
from kyiv_ooc.table.arrays import array_of, array_of_strings

_NUMBER, _COUNT, _TEXT = pa.float64(), pa.int64(), pa.string()
_NAME_BYTES = 4 << 20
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
        paired = self._rows_in_pairs()
        if not paired:
            self.notices.append(
                "No group of exactly two identical rows exists, so the formula gives every "
                "scored row a dis_suda of 1. Rank rows by suda."
            )
        return paired * (1 - fraction) / fraction

    def _rows_in_pairs(self) -> int:
        table = self._findings.table
        groups = Grouping(table.rows, self._memory, self._observer).groups(scan_rows(table))
        return sum(int(np.count_nonzero(block.sizes == 2)) for block in groups)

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
