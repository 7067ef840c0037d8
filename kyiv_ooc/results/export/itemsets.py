"""The itemsets of a run as CSV, JSON Lines, Parquet, record batches or dictionaries."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.results.destination import open_destination
from kyiv_ooc.results.export.batches import arrow_batches, itemset_schema
from kyiv_ooc.results.export.lines import write_csv, write_json_lines
from kyiv_ooc.results.export.parquet import write_parquet
from kyiv_ooc.results.export.selection import select
from kyiv_ooc.results.findings import Findings, Itemsets
from kyiv_ooc.results.reading import sizes_found, working_memory
from kyiv_ooc.table.encoded import EncodedTable

FORMATS = ("csv", "jsonl", "parquet")
_EXTENSIONS = {".jsonl": "jsonl", ".ndjson": "jsonl", ".parquet": "parquet", ".pq": "parquet"}

_HEADER_ITEMS = 32
"""A header is written before the search ends, and `--kmax all` on 10,000 columns must not pad
every line with 20,000 commas. One itemset larger than this has billions of frequent subsets."""
_DICTIONARIES_AT_A_TIME = 1024


def output_format(destination: Path | str, format: str | None = None) -> str:
    """The format asked for, else the one that the extension names, else CSV."""
    if format is None:
        return _EXTENSIONS.get(Path(destination).suffix.lower(), "csv")
    if format not in FORMATS:
        raise InputError(f"--format must be one of {', '.join(FORMATS)}, not {format!r}.")
    return format


def export(
    findings: Findings,
    destination: Path | str = "-",
    format: str | None = None,
    *,
    raw: bool = False,
    sizes: Iterable[int] | None = None,
    columns: Iterable[str] | None = None,
    rows: Iterable[int] | None = None,
    limit: int | None = None,
    mem_budget: int | str | None = None,
    observer: Observer | None = None,
) -> None:
    """Write the itemsets that pass the filters to a file, or to standard output for `-`."""
    observer = observer or Observer()
    format = output_format(destination, format)
    batches = select(findings, observer, sizes, columns, rows, limit)
    memory = working_memory(findings, mem_budget, "exporting itemsets")
    with open_destination(destination, findings.run_dir) as out:
        observer.stage("exporting")
        _write(findings.table, batches, _header_of(findings), out, format, raw, memory)


def write_itemsets(
    table: EncodedTable,
    batches: Iterable[Itemsets],
    size_limit: int,
    out: BinaryIO,
    format: str,
    raw: bool,
    memory: int,
) -> None:
    """Write itemsets as they arrive, in the bytes that `export` gives once the run is done."""
    width = _header_items(table, size_limit)
    if output_format("-", format) != "jsonl":
        batches = _no_larger_than(width, batches)
    _write(table, batches, _header(width), out, format, raw, memory)


def record_batches(
    findings: Findings,
    *,
    sizes: Iterable[int] | None = None,
    columns: Iterable[str] | None = None,
    rows: Iterable[int] | None = None,
    limit: int | None = None,
) -> pa.RecordBatchReader:
    """A lazy stream of record batches with the columns of the CSV. It has a schema when empty."""
    schema = itemset_schema(_header_of(findings))
    batches = select(findings, Observer(), sizes, columns, rows, limit)
    return pa.RecordBatchReader.from_batches(schema, arrow_batches(findings.table, batches, schema))


def itemset_dicts(findings: Findings, **filters: Any) -> Iterator[dict[str, Any]]:
    """Each itemset as in JSON Lines, lazily. Takes the filters of `record_batches`."""
    return _dictionaries(record_batches(findings, **filters), findings.table.transactions)


def _dictionaries(batches: Iterable[pa.RecordBatch], transactions: bool) -> Iterator[dict]:
    for batch in batches:
        size = batch.column(0)[0].as_py()
        for start in range(0, len(batch), _DICTIONARIES_AT_A_TIME):
            arrays = batch.slice(start, _DICTIONARIES_AT_A_TIME).columns[1 : 3 + 2 * size]
            for count, rows, *cells in zip(*(array.to_pylist() for array in arrays), strict=True):
                names, values = cells[::2], cells[1::2]
                items = values if transactions else dict(zip(names, values, strict=True))
                yield {"items": items, "count": count, "rows": rows}


def _write(
    table: EncodedTable,
    batches: Iterable[Itemsets],
    header: list[str],
    out: BinaryIO,
    format: str,
    raw: bool,
    memory: int,
) -> None:
    if format == "csv":
        write_csv(table, batches, header, out, raw, memory)
    elif format == "jsonl":
        write_json_lines(table, batches, out, memory)
    elif out.isatty():
        raise InputError("Parquet is not for a terminal. Give -o a file name, or use a pipe.")
    else:
        schema = itemset_schema(header)
        write_parquet(arrow_batches(table, batches, schema), schema, out)
    out.flush()


def _header_items(table: EncodedTable, size_limit: int) -> int:
    return max(1, min(size_limit, table.widest, _HEADER_ITEMS))


def _header_of(findings: Findings) -> list[str]:
    return _header(max([_header_items(findings.table, findings.kmax), *sizes_found(findings)]))


def _header(width: int) -> list[str]:
    pairs = [f"{part}_{place}" for place in range(1, width + 1) for part in ("column", "value")]
    return ["size", "count", "rows", *pairs]


def _no_larger_than(width: int, batches: Iterable[Itemsets]) -> Iterator[Itemsets]:
    for batch in batches:
        if len(batch.support) and batch.items.shape[1] > width:
            raise InputError(
                f"An itemset has {batch.items.shape[1]} items, and the header already written has "
                f"room for {width}. Run the same command with -o FILE or --format jsonl; finished "
                "work is kept."
            )
        yield batch
