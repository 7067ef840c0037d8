"""The itemsets of a run as CSV, JSON Lines, Parquet, record batches or dictionaries."""

from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.results.destination import ResultFile
from kyiv_ooc.results.export.batches import arrow_batches, itemset_schema
from kyiv_ooc.results.export.header import Header
from kyiv_ooc.results.export.lines import write_csv, write_json_lines
from kyiv_ooc.results.export.parquet import write_parquet
from kyiv_ooc.results.export.selection import ItemsetFilter, select
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.itemsets import Itemsets
from kyiv_ooc.results.reading import working_memory
from kyiv_ooc.table.encoded import EncodedTable

_DICTIONARIES_AT_A_TIME = 1024
_ROWS_AT_A_TIME = 1 << 16


def export(
    findings: Findings,
    file: ResultFile,
    observer: Observer,
    *,
    selection: ItemsetFilter | None = None,
    raw: bool = False,
    mem_budget: int | str | None = None,
) -> None:
    """Write the itemsets that pass the filters."""
    batches = select(findings, selection or ItemsetFilter(), observer)
    memory = working_memory(findings, mem_budget, "exporting itemsets")
    observer.stage("exporting")
    write_itemsets(findings.table, batches, Header.of(findings), file, raw=raw, memory=memory)


def write_itemsets(
    table: EncodedTable,
    batches: Iterable[Itemsets],
    header: Header,
    file: ResultFile,
    *,
    raw: bool,
    memory: int,
) -> None:
    """Write itemsets as they arrive. The bytes depend neither on the batches nor on `memory`."""
    with file.open() as out:
        if file.format == "jsonl":
            write_json_lines(table, batches, header, out, memory)
        elif file.format == "csv":
            write_csv(table, _fitting(header, batches), header, out, raw, memory)
        else:
            arrow = arrow_batches(table, _fitting(header, batches), header)
            write_parquet(arrow, itemset_schema(header), out)


def record_batches(findings: Findings, selection: ItemsetFilter) -> pa.RecordBatchReader:
    """A lazy stream of record batches with the columns of the CSV. It has a schema when empty."""
    header = Header.of(findings)
    batches = arrow_batches(findings.table, select(findings, selection, Observer()), header)
    return pa.RecordBatchReader.from_batches(itemset_schema(header), batches)


def itemset_dicts(findings: Findings, selection: ItemsetFilter) -> Iterator[dict[str, Any]]:
    """Each itemset as in JSON Lines, lazily."""
    return _dictionaries(record_batches(findings, selection), findings.table.transactions)


def _dictionaries(batches: Iterable[pa.RecordBatch], transactions: bool) -> Iterator[dict]:
    for batch in batches:
        size, first_item = batch["size"][0].as_py(), batch.schema.get_field_index("column_1")
        keys = batch.schema.names[1:first_item]
        for piece in _pieces(batch):
            numbers = (array.to_pylist() for array in piece.columns[1:first_item])
            cells = [array.to_pylist() for array in piece.columns[first_item:][: 2 * size]]
            names, values = zip(*cells[::2], strict=True), zip(*cells[1::2], strict=True)
            for its_names, its_values, *its_numbers in zip(names, values, *numbers, strict=True):
                pairs = zip(its_names, its_values, strict=True)
                items = list(its_values) if transactions else dict(pairs)
                yield {"items": items, **dict(zip(keys, its_numbers, strict=True))}


def _pieces(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Few enough itemsets and rows at a time to be held as Python objects."""
    rows_each = len(batch["rows"].values) // len(batch)
    step = max(1, min(_DICTIONARIES_AT_A_TIME, _ROWS_AT_A_TIME // rows_each))
    return (batch.slice(start, step) for start in range(0, len(batch), step))


def _fitting(header: Header, batches: Iterable[Itemsets]) -> Iterator[Itemsets]:
    for batch in batches:
        if len(batch.support) and batch.size > header.width:
            raise InputError(
                f"An itemset has {batch.size} items, and the header already written has room for "
                f"{header.width}. Run the same command with -o FILE or --format jsonl; finished "
                "work is kept."
            )
        yield batch
