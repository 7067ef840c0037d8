"""SUDA and DIS-SUDA scores by row, and the contribution of each column and each value."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.events import Observer
from kyiv_ooc.results.destination import open_destination, write_all
from kyiv_ooc.results.export.escaping import Texts, as_arrow, csv_spelling
from kyiv_ooc.results.export.itemsets import output_format
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.reading import require_itemsets, working_memory
from kyiv_ooc.results.scores.duplicate_rows import rows_in_pairs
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
from kyiv_ooc.results.value_cache import read_values
from kyiv_ooc.system.resources import format_size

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


def risk_table(
    findings: Findings,
    by: str = "row",
    score: str = "elliot",
    sampling_fraction: float = 0.01,
    mem_budget: int | str | None = None,
    observer: Observer | None = None,
) -> pa.Table:
    """The scores as one table. Its schema's metadata holds the notices, one a line."""
    risk = _Risk(findings, by, score, sampling_fraction, observer or Observer())
    memory = working_memory(findings, mem_budget, "scoring")
    risk.memory = memory // 2
    kept, size = [], 0
    for batch in risk.batches():
        kept.append(batch)
        size += batch.nbytes
        if size > memory // 2:
            raise ResourceError(
                f"The scores by {by} take more than the {format_size(memory // 2)} that the memory "
                "budget leaves for a table. Give a larger mem_budget, or write them to a file "
                "with `kyiv-ooc risk`, which streams."
            )
    table = pa.Table.from_batches(kept, risk.schema)
    return table.replace_schema_metadata({"notices": "\n".join(risk.notices)})


def write_risk(
    findings: Findings,
    destination: Path | str = "-",
    by: str = "row",
    score: str = "elliot",
    sampling_fraction: float = 0.01,
    raw: bool = False,
    mem_budget: int | str | None = None,
    observer: Observer | None = None,
) -> None:
    """Write the scores as CSV, or as Parquet to a file named so."""
    risk = _Risk(findings, by, score, sampling_fraction, observer or Observer())
    format = output_format(destination)
    if format == "jsonl":
        raise InputError("Scores are written as CSV or Parquet. Give -o a .csv or .parquet name.")
    risk.memory = working_memory(findings, mem_budget, "scoring")
    with open_destination(destination, findings.run_dir) as out:
        if format == "parquet":
            from pyarrow.parquet import ParquetWriter

            with ParquetWriter(out, risk.schema) as writer:
                for batch in risk.batches():
                    writer.write_batch(batch)
        else:
            _write_csv(risk.batches(), risk.schema, out, raw)


class _Risk:
    def __init__(
        self, findings: Findings, by: str, score: str, fraction: float, observer: Observer
    ) -> None:
        if by not in _FIELDS:
            raise InputError(f"--by must be one of {', '.join(_FIELDS)}, not {by!r}.")
        if not (isinstance(fraction, int | float) and 0 < fraction <= 1):
            raise InputError(
                f"--sampling-fraction must be above 0 and at most 1, not {fraction!r}. It is the "
                "share of the population that the table holds: 0.01 for a 1% sample."
            )
        if by == "column" and findings.table.transactions:
            raise InputError("A transactions file has no columns. Use --by value for its items.")
        require_itemsets(findings)
        self._findings, self._by, self._fraction = findings, by, float(fraction)
        self._scoring = Scoring(findings, score)
        self._observer = observer
        self.schema = pa.schema(_FIELDS[by].items())
        self.notices: list[str] = []
        self.memory = 0

    def batches(self) -> Iterator[pa.RecordBatch]:
        self._notice(*self._scoring.caveats())
        for arrays in self._rows() if self._by == "row" else self._contributions():
            self._observer.check()
            yield pa.RecordBatch.from_arrays(arrays, schema=self.schema)

    def _notice(self, *texts: str) -> None:
        for text in texts:
            self.notices.append(text)
            self._observer.notice(text)

    def _rows(self) -> Iterator[list[pa.Array]]:
        self._notice(*self._scoring.scale_caveats())
        exponent = self._scoring.dis_exponent
        odds = self._odds_against()
        spans = windows(self._findings.table.rows, ROW_BYTES, self.memory)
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
                    as_arrow(np.arange(block.start, block.stop) + span.start + 1),
                    as_arrow(suda),
                    _dis_suda(suda, exponent, odds),
                    as_arrow(scores.itemsets[block].copy()),
                    as_arrow(scores.smallest[block].copy()),
                ]
            scores = None

    def _score(self, span: range) -> RowScores:
        self._observer.stage("scoring")
        return score_rows(self._findings, self._scoring.weights, span, self._observer)

    def _odds_against(self) -> float | None:
        """The formula's P(1 - f) / f, or None where DIS-SUDA means nothing."""
        if self._scoring.dis_exponent <= 0:
            self._notice(
                f"dis_suda is left empty: with {self._scoring.width:,} columns its formula would "
                "no longer rank riskier rows higher (it holds up to 27). Rank rows by suda, or "
                "mine fewer key columns with --columns."
            )
            return None
        if not self._scoring.weights or self._fraction == 1:
            return 0.0
        self._observer.stage("comparing rows")
        paired = rows_in_pairs(self._findings.table, self.memory, self._observer)
        if not paired:
            self._notice(
                "No group of exactly two identical rows exists, so the formula gives every "
                "scored row a dis_suda of 1. Rank rows by suda."
            )
        return paired * (1 - self._fraction) / self._fraction

    def _contributions(self) -> Iterator[list[pa.Array]]:
        table = self._findings.table
        self._observer.stage("scoring")
        scores = ItemScores(self._findings, self._scoring.weights, self.memory, self._observer)
        totals = scores.by_column()
        names = Texts.of(table.columns).to_arrow()
        if self._by == "column":
            yield [names, as_arrow(percentages(totals, scores.total))]
            return
        step = max(1, _NAME_BYTES // max(map(len, ["-", *table.columns])))
        for first, block in scores:
            items = np.arange(first, first + len(block))
            columns = table.column_of(items)
            shares = percentages(block, scores.total if table.transactions else totals[columns])
            done = 0
            for start in range(0, len(items), step):
                for values in read_values(table, items[start : start + step]):
                    part = slice(done, done := done + len(values))
                    if table.transactions:
                        labels = pa.nulls(len(values), _TEXT)
                    else:
                        labels = names.take(as_arrow(columns[part]))
                    yield [labels, values, as_arrow(shares[part])]


def _sum_of_powers(suda: np.ndarray, exponent: float) -> float:
    return float(np.sum(suda[suda > 0] ** exponent))


def _dis_suda(suda: np.ndarray, exponent: float, odds: float | None) -> pa.Array:
    if odds is None:
        return pa.nulls(len(suda), _NUMBER)
    chance, scored = np.zeros(len(suda)), suda > 0
    chance[scored] = 1 / (1 + odds / suda[scored] ** exponent)
    return as_arrow(chance)


def _write_csv(
    batches: Iterable[pa.RecordBatch], schema: pa.Schema, out: BinaryIO, raw: bool
) -> None:
    import pyarrow.compute as compute

    spelling = csv_spelling(raw, out.isatty())
    comma, newline, nothing = Texts.of([",", "\n", ""]).to_arrow()

    def cells(array: pa.Array) -> pa.Array:
        if array.type == _TEXT and not array.null_count:
            return spelling.spell_all(Texts.from_arrow(array)).to_arrow()
        return array.cast(_TEXT).fill_null(nothing)

    header = ",".join(schema.names).encode() + b"\n"
    for batch in batches:
        *leading, last = map(cells, batch.columns)
        last = compute.binary_join_element_wise(last, nothing, newline)
        lines = compute.binary_join_element_wise(*leading, last, comma)
        write_all(out, header)  # only now, so that a failure in scoring writes nothing
        write_all(out, Texts.from_arrow(lines).data.data)
        header = b""
    write_all(out, header)
