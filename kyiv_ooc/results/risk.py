"""Scores as one Arrow table, or streamed to a CSV or Parquet file."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from kyiv_ooc.errors import ResourceError
from kyiv_ooc.events import Observer
from kyiv_ooc.options.results import RiskOptions
from kyiv_ooc.results.destination import result_file, write_all
from kyiv_ooc.results.escaping import Strings, csv_escaping
from kyiv_ooc.results.export import write_parquet
from kyiv_ooc.results.findings import Findings, working_memory
from kyiv_ooc.results.groups import IndividualRisks
from kyiv_ooc.results.suda import SudaScores
from kyiv_ooc.system.memory import format_size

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
    comma, newline, nothing = Strings.of([",", "\n", ""]).to_arrow()

    def cells(array: pa.Array) -> pa.Array:
        if array.type == pa.string() and not array.null_count:
            return escaping.escape_all(Strings.from_arrow(array)).to_arrow()
        return array.cast(pa.string()).fill_null(nothing)

    header = ",".join(schema.names).encode() + b"\n"
    for batch in batches:
        *leading, last = map(cells, batch.columns)
        last = compute.binary_join_element_wise(last, nothing, newline)
        lines = compute.binary_join_element_wise(*leading, last, comma)
        write_all(out, header)  # only now, so that a failure in scoring writes nothing
        write_all(out, Strings.from_arrow(lines).data.data)
        header = b""
    write_all(out, header)
