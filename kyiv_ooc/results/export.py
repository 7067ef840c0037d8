"""The itemsets of a run as CSV, JSON Lines, Parquet, record batches or dictionaries.

Itemsets are first filtered. `lines.py` then makes the two text formats, and dictionaries are parsed
from JSON Lines. Parquet is made from Arrow record batches with the columns of the CSV.
"""

import difflib
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.options.jobs import ItemsetFilter as ItemsetFilter
from kyiv_ooc.results.destination import ResultFile, write_all
from kyiv_ooc.results.findings import (
    Findings,
    Itemsets,
    observed,
    require_itemsets,
    sizes_found,
    working_memory,
)
from kyiv_ooc.results.lines import EXACT, Header, ValueCache, csv_escaping, csv_lines, json_lines
from kyiv_ooc.system.memory import MEGABYTE
from kyiv_ooc.table.arrays import array_of, array_of_strings, numbers_of
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.encoded import EncodedTable


def select(findings: Findings, selection: ItemsetFilter, observer: Observer) -> Iterator[Itemsets]:
    """The itemsets that pass the filters. They are read lazily, but a bad filter raises at once."""
    require_itemsets(findings)
    batches = observed(findings, _wanted_sizes(findings, selection.size), observer)
    if selection.row:
        wanted_rows = _wanted_rows(findings, selection.row)
        batches = (_in_rows(batch, wanted_rows) for batch in batches)
    if selection.column:
        wanted_items = _wanted_items(findings, selection.column)
        batches = (_with_items(batch, wanted_items) for batch in batches)
    return batches if selection.limit is None else _first(batches, selection.limit)


def _wanted_sizes(findings: Findings, sizes: Sequence[int]) -> list[int]:
    for size in sizes:
        if size < 1:
            raise InputError(f"--size must be a whole number of 1 or more, not {size!r}.")
        if size > findings.kmax and not findings.exhausted:
            raise InputError(
                f"--size {size} was not searched: this run stops at size {findings.kmax}. Run "
                f"the same `kyiv-ooc mine` command with --kmax {size} to extend it."
            )
    return [size for size in sizes_found(findings) if not sizes or size in sizes]


def _wanted_rows(findings: Findings, numbers: Sequence[int]) -> np.ndarray:
    last = findings.table.rows
    wanted = np.zeros(last, np.bool_)
    for number in numbers:
        if not 1 <= number <= last:
            raise InputError(
                f"--row must be between 1 and {last}, not {number!r}. Rows are numbered from 1, "
                "counting data rows only."
            )
        wanted[number - 1] = True
    return wanted


def _wanted_items(findings: Findings, typed: Sequence[str]) -> np.ndarray:
    table = findings.table
    if table.transactions:
        raise InputError("A transactions file has no columns. Leave out --column.")
    places = {name: place for place, name in enumerate(table.columns)}
    wanted = np.zeros(table.items, np.bool_)
    for text in typed:
        for name in [text] if text in places else map(str.strip, text.split(",")):
            if name not in places:
                near = difflib.get_close_matches(name, list(places), 1, 0.4)
                hint = f"Did you mean {near[0]!r}?" if near else "`status --json` lists them."
                raise InputError(f"--column {name!r} is not a key column of this run. {hint}")
            wanted[table.column_start[places[name]] : table.column_start[places[name] + 1]] = True
    return wanted


def _with_items(batch: Itemsets, wanted: np.ndarray) -> Itemsets:
    return batch.keep(reduce(np.logical_or, wanted.take(batch.items).T))


def _in_rows(batch: Itemsets, wanted: np.ndarray) -> Itemsets:
    hits = wanted.take(batch.rows)
    if len(hits) > len(batch.support):
        hits = np.logical_or.reduceat(hits, bounds_of(batch.support, np.int64)[:-1])
    return batch.keep(hits)


def _first(batches: Iterator[Itemsets], limit: int) -> Iterator[Itemsets]:
    while limit and (batch := next(batches, None)) is not None:
        head, _ = batch.cut(limit)
        limit -= len(head.support)
        yield head


# Itemsets as Arrow record batches, with the columns of the CSV.

# Batches become the row groups of a Parquet file, so none of these may follow the budget.
_GROUP_ITEMSETS = 1 << 17
_GROUP_NUMBERS = 1 << 20
_CACHE_BYTES = 48 * MEGABYTE

_TEXT = pa.dictionary(pa.int32(), pa.string())
_ROWS = pa.list_(pa.field("element", pa.uint32(), nullable=False))


def itemset_schema(header: Header) -> pa.Schema:
    counts = dict.fromkeys(("count", *header.counts), pa.uint32())
    required = {"size": pa.int32(), **counts, "rows": _ROWS}
    required |= {"fails": pa.list_(pa.string())} if header.conditions else {}
    fields = [pa.field(name, kind, nullable=False) for name, kind in required.items()]
    return pa.schema(fields + [pa.field(name, _TEXT) for name in header.item_names])


def arrow_batches(
    table: EncodedTable, batches: Iterable[Itemsets], header: Header
) -> Iterator[pa.RecordBatch]:
    """Record batches whose boundaries depend on the itemsets alone. Each holds one size."""
    schema, cache = itemset_schema(header), ValueCache(table, EXACT, _CACHE_BYTES)
    names = array_of_strings(table.columns)
    for group in _regrouped(batches):
        for piece, slots in cache.cover(group):
            arrays = _numbers(piece, header)
            values = cache.to_arrow()
            for position in slots:
                arrays += _column_and_value(position, cache.columns, names, values)
            arrays += [pa.nulls(len(piece.support), _TEXT)] * (len(schema) - len(arrays))
            yield pa.RecordBatch.from_arrays(arrays, schema=schema)


def _numbers(batch: Itemsets, header: Header) -> list[pa.Array]:
    sizes = np.full(len(batch.support), batch.size, np.int32)
    counts = [batch.support, *(getattr(batch, name) for name in header.counts)]
    offsets, rows = bounds_of(batch.support, np.int32), batch.rows + np.uint32(1)
    arrays = [
        array_of(sizes),
        *(array_of(np.ascontiguousarray(count, np.uint32)) for count in counts),
        pa.ListArray.from_arrays(array_of(offsets), array_of(rows), _ROWS),
    ]
    if header.conditions:
        failures, places = header.failures(batch)
        bounds = array_of(bounds_of(np.array(list(map(len, failures))), np.int32))
        names = array_of_strings([name for each in failures for name in each])
        arrays.append(pa.ListArray.from_arrays(bounds, names).take(array_of(places)))
    return arrays


def _column_and_value(
    slots: np.ndarray, columns: np.ndarray, names: pa.Array, values: pa.Array
) -> list[pa.Array]:
    """One position of the itemsets, with dictionaries of just the text that it uses."""
    slots = slots.astype(np.intp)
    seen = np.zeros(len(values), bool)
    seen[slots] = True
    used = np.flatnonzero(seen)
    codes = np.empty(len(values), np.int32)

    def encoded(used_codes: np.ndarray, dictionary: pa.Array) -> pa.Array:
        codes[used] = used_codes
        return pa.DictionaryArray.from_arrays(array_of(codes.take(slots)), dictionary, safe=False)

    texts = values.take(array_of(used)).dictionary_encode()  # columns may share a value
    value = encoded(numbers_of(texts.indices), texts.dictionary)
    if not len(names):
        return [pa.nulls(len(slots), _TEXT), value]
    owners, owner_codes = np.unique(columns[used], return_inverse=True)
    return [encoded(owner_codes, names.take(array_of(owners))), value]


def _regrouped(batches: Iterable[Itemsets]) -> Iterator[Itemsets]:
    """The same itemsets, in groups that end where a size ends or a fixed limit is reached."""
    held: list[Itemsets] = []
    itemsets = rows = 0
    for batch in batches:
        while len(batch.support):
            room = min(_GROUP_ITEMSETS, _GROUP_NUMBERS // batch.size) - itemsets
            if held and (room <= 0 or rows >= _GROUP_NUMBERS or batch.size != held[0].size):
                yield _joined(held)
                itemsets = rows = 0
                continue
            if rows + len(batch.rows) > _GROUP_NUMBERS:
                ends = np.cumsum(batch.support[:room], dtype=np.int64)
                room = min(room, int(np.searchsorted(ends, _GROUP_NUMBERS - rows)) + 1)
            head, batch = batch.cut(room)
            held.append(head)
            itemsets += len(head.support)
            rows += len(head.rows)
    if held:
        yield _joined(held)


def _joined(held: list[Itemsets]) -> Itemsets:
    """Batches of one size as one. Empties `held`, to free them before the group is worked on."""
    fields = list(zip(*held, strict=True))
    held.clear()
    return Itemsets._make(None if parts[0] is None else np.concatenate(parts) for parts in fields)


def write_parquet(batches: Iterable[pa.RecordBatch], schema: pa.Schema, out: BinaryIO) -> None:
    """Write a row group for each batch. A stream that is cut short gets no footer."""
    from pyarrow.parquet import ParquetWriter

    if out.isatty():
        raise InputError("Parquet is not for a terminal. Give -o a file name, or use a pipe.")
    sink = _Sink(out)
    text = [field.name for field in schema if pa.types.is_dictionary(field.type)]
    numbers = [field.name for field in schema if pa.types.is_integer(field.type)]
    writer = ParquetWriter(
        sink,
        schema,
        store_schema=False,  # so that dictionaries read back as plain text
        use_dictionary=text + numbers,
        write_statistics=numbers,  # those of text would take longer than all the rest
    )
    with writer:
        try:
            for batch in batches:
                writer.write_batch(batch)
        except BaseException:
            sink.discarding = True
            raise


class _Sink(io.RawIOBase):
    """Arrow's writer adds the footer however it is closed, which would make a part look whole."""

    def __init__(self, out: BinaryIO) -> None:
        self._out = out
        self.discarding = False

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        if not self.discarding:
            write_all(self._out, content)
        return len(content)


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
        if file.format == "parquet":
            arrow = arrow_batches(table, _fitting(header, batches), header)
            write_parquet(arrow, itemset_schema(header), out)
            return
        if file.format == "jsonl":
            pieces = json_lines(table, batches, header, memory)
        else:
            escaping = csv_escaping(raw, out.isatty())
            pieces = csv_lines(table, _fitting(header, batches), header, escaping, memory)
        for piece in pieces:
            write_all(out, piece)
            out.flush()  # whoever reads the pipe should not wait for the search's next batch


def record_batches(findings: Findings, selection: ItemsetFilter) -> pa.RecordBatchReader:
    """A lazy stream of record batches with the columns of the CSV. It has a schema when empty."""
    header = Header.of(findings)
    batches = arrow_batches(findings.table, select(findings, selection, Observer()), header)
    return pa.RecordBatchReader.from_batches(itemset_schema(header), batches)


def itemset_dicts(findings: Findings, selection: ItemsetFilter) -> Iterator[dict[str, Any]]:
    """Each itemset as in JSON Lines, lazily."""
    batches = select(findings, selection, Observer())
    return _parsed(json_lines(findings.table, batches, Header.of(findings), _CACHE_BYTES))


def _parsed(pieces: Iterable[bytes | memoryview]) -> Iterator[dict[str, Any]]:
    text = bytearray()
    for piece in pieces:
        text += piece
        end = text.rfind(b"\n", -len(piece)) + 1  # a piece may end within a line of many rows
        yield from json.loads(b"[" + text[:end].rstrip().replace(b"\n", b",") + b"]")
        del text[:end]


def _fitting(header: Header, batches: Iterable[Itemsets]) -> Iterator[Itemsets]:
    for batch in batches:
        if len(batch.support) and batch.size > header.width:
            raise InputError(
                f"An itemset has {batch.size} items, and the header already written has room for "
                f"{header.width}. Run the same command with -o FILE or --format jsonl; finished "
                "work is kept."
            )
        yield batch
