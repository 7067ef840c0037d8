"""The scores of `risk`, as one Arrow table or streamed to a CSV or Parquet file.

They are either SUDA scores, which follow from the itemsets, or individual risks, which follow from
the groups of rows that share their whole key.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.events import Observer
from kyiv_ooc.options.results import RiskOptions
from kyiv_ooc.results.destination import result_file, write_all
from kyiv_ooc.results.export import write_parquet
from kyiv_ooc.results.findings import Findings, working_memory
from kyiv_ooc.results.groups import Grouping, Members, code_keys, individual_risks
from kyiv_ooc.results.lines import csv_escaping
from kyiv_ooc.results.suda import SudaScores
from kyiv_ooc.system.memory import format_size
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.table.arrays import array_of, array_of_strings, layout_of
from kyiv_ooc.table.encoded import CodedColumn, EncodedTable
from kyiv_ooc.wording import counted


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
