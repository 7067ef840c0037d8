"""Itemsets as Arrow record batches, with the columns of the CSV."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from kyiv_ooc.results.export.escaping import EXACT
from kyiv_ooc.results.export.header import Header
from kyiv_ooc.results.itemsets import Itemsets, concatenated
from kyiv_ooc.results.value_cache import ValueCache
from kyiv_ooc.table.arrays import array_of, array_of_strings, numbers_of
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.encoded import EncodedTable

# Batches become the row groups of a Parquet file, so none of these may follow the budget.
_GROUP_ITEMSETS = 1 << 17
_GROUP_NUMBERS = 1 << 20
_CACHE_BYTES = 48 << 20

_TEXT = pa.dictionary(pa.int32(), pa.string())
_ROWS = pa.list_(pa.field("element", pa.uint32(), nullable=False))


def itemset_schema(header: Header) -> pa.Schema:
    counts = dict.fromkeys(("count", *header.counts), pa.uint32())
    required = {"size": pa.int32(), **counts, "rows": _ROWS}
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
    return [
        array_of(sizes),
        *(array_of(np.ascontiguousarray(count, np.uint32)) for count in counts),
        pa.ListArray.from_arrays(array_of(offsets), array_of(rows), _ROWS),
    ]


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
    """Empties `held`, so that the pieces are freed before the group is worked on."""
    group = concatenated(held)
    held.clear()
    return group
