"""The scores of `risk`, as one Arrow table or streamed to a CSV or Parquet file.

SUDA scores follow from the itemsets. Each has a weight that falls with its size, and a row's score
is the sum of the weights of those that it holds: docs/scores.md gives the formulas. Individual
risks follow from the groups of rows that share their whole key.
"""

import itertools
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.events import Observer
from kyiv_ooc.jit import kernel
from kyiv_ooc.options.jobs import RiskOptions
from kyiv_ooc.results.destination import result_file, write_all
from kyiv_ooc.results.export import write_parquet
from kyiv_ooc.results.findings import (
    Findings,
    Itemsets,
    observed,
    require_itemsets,
    sizes_found,
    working_memory,
)
from kyiv_ooc.results.groups import Grouping, Members, code_keys, individual_risks, scan_rows
from kyiv_ooc.results.lines import csv_escaping
from kyiv_ooc.system.memory import MEGABYTE, format_size
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.table.arrays import array_of, array_of_strings, layout_of
from kyiv_ooc.table.encoded import CodedColumn, EncodedTable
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


class IndividualRisks:
    """Each row's group and its risk of re-identification, and its household's."""

    def __init__(self, findings: Findings, memory: int, observer: Observer) -> None:
        table = findings.table
        if table.description.person:
            raise InputError(
                "--individual takes each row for another respondent, so on a --person run it "
                "would understate the risk. Mine a table with one row for each person."
            )
        self._findings, self._memory, self._observer = findings, memory, observer
        fields = {"row": pa.int64(), "fk": pa.int64(), "Fk": pa.float64()}
        risks = ["individual_risk", "household_risk"] if table.household else ["individual_risk"]
        self.schema = pa.schema((fields | dict.fromkeys(risks, pa.float64())).items())
        self.notices = list(_caveats(table))

    def __iter__(self) -> Iterator[list[pa.Array]]:
        """The schema's columns, a block at a time."""
        done = 0
        for risks, *household in self._blocks():
            rows = np.arange(done, done + len(risks), dtype=np.int64) + 1
            columns = [rows, risks["fk"].astype(np.int64), risks["Fk"], risks["individual_risk"]]
            yield [array_of(column) for column in (*columns, *household)]
            done += len(risks)

    def _blocks(self) -> Iterator[tuple[np.ndarray, ...]]:
        table = self._findings.table
        self._observer.stage("grouping rows")
        blocks = individual_risks(table, self._memory, self._observer)
        if (household := table.household) is None:
            yield from zip(blocks)
            return
        with scratch_folder(self._findings.run_dir) as folder, Spool(folder, blocks) as risks:
            self._observer.stage("grouping households")
            grouping = Grouping(table.rows, self._memory, self._observer)
            households = grouping.groups(lambda: _members(household, risks), chances=True)
            yield from zip(risks, (block.totals for block in households), strict=True)


def _members(household: CodedColumn, risks: Spool[np.ndarray]) -> Iterator[Members]:
    """A row without a household makes one by itself."""
    first = 0
    for block in risks:
        codes = household.read(first, first + len(block))
        own = household.largest_code + 1 + np.arange(first, first + len(block), dtype=np.int64)
        yield Members(code_keys(np.where(codes, codes, own)), block["individual_risk"].copy())
        first += len(block)


def _caveats(table: EncodedTable) -> Iterator[str]:
    description = table.description
    if table.weight is None:
        yield (
            "This run has no weights, so the table is taken for the whole population, and a row's "
            "risk is 1 / fk. For a sample, mine it with --weight COLUMN."
        )
    if description.missing_cells:
        yield (
            "A missing key cell counts as a value of its own. sdcMicro lets it match any value, "
            "so its groups are larger and its risks lower."
        )
    if description.household and description.household.missing_cells:
        rows = counted(description.household.missing_cells, "row")
        yield f"The household is missing in {rows}. Each counts as a household of one."


Scores = SudaScores | IndividualRisks


def risk_table(
    findings: Findings, options: RiskOptions, mem_budget: int | str | None, observer: Observer
) -> pa.Table:
    """The schema's metadata holds the notices, one a line."""
    half = working_memory(findings, mem_budget, "scoring") // 2
    scores = _scores(findings, options, half, observer)
    kept, size = [], 0
    for batch in _batches(scores, observer):
        kept.append(batch)
        size += batch.nbytes
        if size > half:
            raise ResourceError(
                f"The scores by {options.by} take more than the {format_size(half)} that the "
                "memory budget leaves for a table. Give a larger mem_budget, or write them to a "
                "file with `kyiv-ooc risk`, which streams."
            )
    table = pa.Table.from_batches(kept, scores.schema)
    return table.replace_schema_metadata({"notices": "\n".join(scores.notices)})


def write_risk(
    findings: Findings,
    destination: Path | str,
    options: RiskOptions,
    observer: Observer,
    *,
    raw: bool = False,
    mem_budget: int | str | None = None,
) -> None:
    file = result_file(destination, findings.off_limits, ["csv", "parquet"])
    memory = working_memory(findings, mem_budget, "scoring")
    scores = _scores(findings, options, memory, observer)
    with file.open() as out:
        if file.format == "parquet":
            write_parquet(_batches(scores, observer), scores.schema, out)
        else:
            _write_csv(_batches(scores, observer), scores.schema, out, raw)


def _scores(findings: Findings, options: RiskOptions, memory: int, observer: Observer) -> Scores:
    if options.individual:
        return IndividualRisks(findings, memory, observer)
    return SudaScores(findings, options, memory, observer)


def _batches(scores: Scores, observer: Observer) -> Iterator[pa.RecordBatch]:
    """Notices are all known with the first batch, and go first, as a reader may stop early."""
    for number, arrays in enumerate(scores):
        observer.check()
        for notice in scores.notices if number == 0 else ():
            observer.notice(notice)
        yield pa.RecordBatch.from_arrays(arrays, schema=scores.schema)


def _write_csv(
    batches: Iterable[pa.RecordBatch], schema: pa.Schema, out: BinaryIO, raw: bool
) -> None:
    import pyarrow.compute as compute

    escaping = csv_escaping(raw, out.isatty())
    comma, newline, nothing = array_of_strings([",", "\n", ""])

    def cells(array: pa.Array) -> pa.Array:
        if array.type == pa.string() and not array.null_count:
            return escaping.escape_all(array)
        return array.cast(pa.string()).fill_null(nothing)

    header = ",".join(schema.names).encode() + b"\n"
    for batch in batches:
        *leading, last = map(cells, batch.columns)
        last = compute.binary_join_element_wise(last, nothing, newline)
        lines = compute.binary_join_element_wise(*leading, last, comma)
        write_all(out, header)  # only now, so that a failure in scoring writes nothing
        write_all(out, layout_of(lines)[1].data)
        header = b""
    write_all(out, header)
