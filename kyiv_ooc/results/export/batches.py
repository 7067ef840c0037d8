"""Itemsets as Arrow record batches, with the columns of the CSV."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from kyiv_ooc.compiling.jit import lean_kernel
from kyiv_ooc.results.export.escaping import EXACT, Texts, as_arrow
from kyiv_ooc.results.export.selection import cut
from kyiv_ooc.results.findings import Itemsets
from kyiv_ooc.results.value_cache import Vocabulary
from kyiv_ooc.table.encoded import EncodedTable

# Batches become the row groups of a Parquet file, so none of these may follow the budget.
_GROUP_ITEMSETS = 1 << 17
_GROUP_NUMBERS = 1 << 20
_VOCABULARY_BYTES = 48 << 20

_TEXT = pa.dictionary(pa.int32(), pa.string())


def itemset_schema(header: list[str]) -> pa.Schema:
    kinds = [pa.int32(), pa.uint32(), pa.list_(pa.field("element", pa.uint32(), False))]
    numbers = [pa.field(name, kind, False) for name, kind in zip(header[:3], kinds, strict=True)]
    return pa.schema(numbers + [pa.field(name, _TEXT) for name in header[3:]])


def arrow_batches(
    table: EncodedTable, batches: Iterable[Itemsets], schema: pa.Schema
) -> Iterator[pa.RecordBatch]:
    """Record batches whose boundaries depend on the itemsets alone. Each holds one size."""
    vocabulary = Vocabulary(table, EXACT, _VOCABULARY_BYTES)
    names = Texts.of(table.columns).to_arrow()
    for group in _regrouped(batches):
        for piece, slots in vocabulary.cover(group):
            size, count = slots.shape
            offsets = np.zeros(count + 1, np.int32)
            np.cumsum(piece.support, out=offsets[1:], dtype=np.int32)
            rows = pa.ListArray.from_arrays(
                as_arrow(offsets), as_arrow(piece.rows + np.uint32(1)), schema.field("rows").type
            )
            arrays = [as_arrow(np.full(count, size, np.int32)), as_arrow(piece.support), rows]
            nothing = pa.nulls(count, _TEXT)
            values = vocabulary.to_arrow()
            for position in slots:
                arrays += _column_and_value(position, vocabulary.columns, names, values, nothing)
            arrays += [nothing] * (len(schema) - len(arrays))
            yield pa.RecordBatch.from_arrays(arrays, schema=schema)


def _column_and_value(
    slots: np.ndarray, columns: np.ndarray, names: pa.Array, values: pa.Array, nothing: pa.Array
) -> list[pa.Array]:
    """One position of the itemsets, with dictionaries of just the text that it uses."""
    seen = np.zeros(len(values), np.bool_)
    _mark(slots, seen)
    used = np.flatnonzero(seen)
    if used[-1] - used[0] + 1 == len(used):  # as with identifiers; a copy, since slots are reused
        texts = pa.concat_arrays([values.slice(used[0], len(used))])
    else:
        texts = values.take(as_arrow(used))
    codes = np.empty(len(values), np.int32)

    def encoded(used_codes: np.ndarray, dictionary: pa.Array) -> pa.Array:
        indices = np.zeros(len(slots), np.int32)
        if len(dictionary) > 1:
            codes[used] = used_codes
            _look_up(slots, codes, indices)
        return pa.DictionaryArray.from_arrays(as_arrow(indices), dictionary, safe=False)

    if not len(names):
        return [nothing, encoded(np.arange(len(used)), texts)]
    owners = columns[used]
    owning = np.bincount(owners) > 0
    column = encoded((np.cumsum(owning) - 1)[owners], names.take(as_arrow(np.flatnonzero(owning))))
    if len(column.dictionary) == 1:
        return [column, encoded(np.arange(len(used)), texts)]
    distinct = texts.dictionary_encode()  # columns share values, and a dictionary may not repeat
    value_codes = np.frombuffer(distinct.indices.buffers()[1], np.int32, len(used))
    return [column, encoded(value_codes, distinct.dictionary)]


@lean_kernel
def _mark(slots: np.ndarray, seen: np.ndarray) -> None:
    for itemset in range(len(slots)):
        seen[slots[itemset]] = True


@lean_kernel
def _look_up(slots: np.ndarray, codes: np.ndarray, indices: np.ndarray) -> None:
    for itemset in range(len(slots)):
        indices[itemset] = codes[slots[itemset]]


def _regrouped(batches: Iterable[Itemsets]) -> Iterator[Itemsets]:
    """The same itemsets, in groups that end where a size ends or a fixed limit is reached."""
    held: list[Itemsets] = []
    itemsets = rows = 0
    for batch in batches:
        size = batch.items.shape[1]
        while len(batch.support):
            room = min(_GROUP_ITEMSETS, _GROUP_NUMBERS // size) - itemsets
            if held and (room <= 0 or rows >= _GROUP_NUMBERS or size != held[0].items.shape[1]):
                yield _joined(held)
                itemsets = rows = 0
                continue
            if rows + len(batch.rows) > _GROUP_NUMBERS:
                ends = np.cumsum(batch.support[:room], dtype=np.int64)
                room = min(room, int(np.searchsorted(ends, _GROUP_NUMBERS - rows)) + 1)
            head, batch = cut(batch, room)
            held.append(head)
            itemsets += len(head.support)
            rows += len(head.rows)
    if held:
        yield _joined(held)


def _joined(held: list[Itemsets]) -> Itemsets:
    """Empties `held`, so that the pieces are freed before the group is worked on."""
    group = Itemsets(*map(np.concatenate, zip(*held, strict=True)))
    held.clear()
    return group
