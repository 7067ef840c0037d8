"""Itemsets as CSV and JSON Lines. A kernel pastes each line together from text escaped once."""

from collections.abc import Iterable
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from kyiv_ooc.compiling.jit import inlined, kernel
from kyiv_ooc.compiling.words import compiled_as
from kyiv_ooc.results.destination import write_all
from kyiv_ooc.results.export.escaping import JSON, Escaping, Strings, csv_escaping
from kyiv_ooc.results.export.header import Header
from kyiv_ooc.results.itemsets import Itemsets
from kyiv_ooc.results.value_cache import ValueCache
from kyiv_ooc.table.encoded import EncodedTable

_BUFFER_BYTES = 1 << 19
_STRIDE = 16
"""Text is copied in whole strides, so every source and the buffer have one to spare."""
_ROWS_AT_A_TIME = 256
_NUMBER_BYTES = 12

# The fixed parts of a line. The items follow either _OPENING or _AFTER_ROWS. The counts come
# before the rows, each after a part of its own.
_OPENING, _BEFORE_ROWS, _BETWEEN_ROWS, _AFTER_ROWS, _CLOSING, _BEFORE_COUNTS = range(6)
_JSON_GAP = '", '


class _Layout(NamedTuple):
    parts: Strings
    labels: Strings
    """For each column, what precedes its value, from the end of the value before."""
    items_first: bool
    first_gap: int
    """How much of its label the first item of a line leaves out."""


def write_csv(
    table: EncodedTable,
    batches: Iterable[Itemsets],
    header: Header,
    out: BinaryIO,
    raw: bool,
    memory: int,
) -> None:
    escaping = csv_escaping(raw, out.isatty())
    labels = _padded(f",{escaping.escape(name)}," for name in table.columns or [""])
    before_counts = [","] * (1 + len(header.counts))
    write_all(out, ",".join(header.names).encode() + b"\n")
    writer = _LineWriter(table, header, escaping, out, memory)
    for batch in batches:
        closing = ",," * (header.width - batch.size) + "\n"
        parts = _padded([str(batch.size), ",", " ", "", closing, *before_counts])
        writer.write(batch, _Layout(parts, labels, False, 0))


def write_json_lines(
    table: EncodedTable, batches: Iterable[Itemsets], header: Header, out: BinaryIO, memory: int
) -> None:
    if table.transactions:
        opening, closing, labels = "[", "]", [f'{_JSON_GAP}"']
    else:
        opening, closing = "{", "}"
        labels = [f'{_JSON_GAP}"{JSON.escape(name)}": "' for name in table.columns]
    parts = ['{"items": ' + opening, ', "rows": [', ", ", "]}\n", ""]
    parts += [f'"{closing}, "count": ', *(f', "{name}": ' for name in header.counts)]
    layout = _Layout(_padded(parts), _padded(labels), True, len(_JSON_GAP))
    writer = _LineWriter(table, header, JSON, out, memory)
    for batch in batches:
        writer.write(batch, layout)


def _padded(strings: Iterable[str]) -> Strings:
    offsets, data = Strings.of(strings)
    return Strings(offsets, np.concatenate([data, np.zeros(_STRIDE, np.uint8)]))


class _LineWriter:
    def __init__(
        self, table: EncodedTable, header: Header, escaping: Escaping, out: BinaryIO, memory: int
    ) -> None:
        self._counts = ("support", *header.counts)
        self._cache = ValueCache(table, escaping, memory, _STRIDE)
        self._out = out
        self._buffer = np.empty(0, np.uint8)

    def write(self, batch: Itemsets, layout: _Layout) -> None:
        cache = self._cache
        longest_label = int(np.diff(layout.labels.offsets).max())
        for piece, slots in cache.cover(batch):
            room = _BUFFER_BYTES + len(layout.parts.data) + (_ROWS_AT_A_TIME + 3) * _NUMBER_BYTES
            room += len(slots) * (longest_label + cache.longest)
            if len(self._buffer) < room:
                self._buffer = np.empty(room, np.uint8)
            counts = np.array([getattr(piece, name) for name in self._counts], np.uint32)
            rows = np.require(piece.rows, np.uint32, ["C", "W"])
            words = cache.texts, cache.columns
            cursor = np.zeros(3, np.int64)
            while cursor[0] < len(piece.support):
                end = _fill(slots, counts, rows, *words, layout, cursor, self._buffer)
                write_all(self._out, self._buffer.data[:end])
        self._out.flush()  # whoever reads the pipe should not wait for the search's next batch


@kernel
def _fill(
    slots: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    values: Strings,
    columns: np.ndarray,
    layout: _Layout,
    cursor: np.ndarray,
    out: np.ndarray,
) -> int:
    """Write lines until the buffer is full, and return its length.

    `counts` has a row for each kind of count, with the support first.
    `cursor` holds the next itemset, the next entry of `rows`, and how many of the itemset's rows
    are written: with a large tau or --person one line can be longer than any buffer.
    """
    itemset, entry, written = cursor[0], cursor[1], cursor[2]
    parts = layout.parts
    at = 0
    while itemset < counts.shape[1] and at < _BUFFER_BYTES:
        count = np.int64(counts[0, itemset])
        if written == 0:
            at = _put_text(out, at, parts, _OPENING, 0)
            if layout.items_first:
                at = _put_items(out, at, slots, itemset, values, columns, layout)
            for kind in range(len(counts)):
                at = _put_text(out, at, parts, _BEFORE_COUNTS + kind, 0)
                at = _put_number(out, at, np.int64(counts[kind, itemset]))
            at = _put_text(out, at, parts, _BEFORE_ROWS, 0)
        for _ in range(min(count - written, _ROWS_AT_A_TIME)):
            if written:
                at = _put_text(out, at, parts, _BETWEEN_ROWS, 0)
            at = _put_number(out, at, np.int64(rows[entry]) + 1)
            entry += 1
            written += 1
        if written == count:
            at = _put_text(out, at, parts, _AFTER_ROWS, 0)
            if not layout.items_first:
                at = _put_items(out, at, slots, itemset, values, columns, layout)
            at = _put_text(out, at, parts, _CLOSING, 0)
            itemset += 1
            written = 0
    cursor[0], cursor[1], cursor[2] = itemset, entry, written
    return at


@inlined
def _put_items(
    out: np.ndarray,
    at: int,
    slots: np.ndarray,
    itemset: int,
    values: Strings,
    columns: np.ndarray,
    layout: _Layout,
) -> int:
    for position in range(len(slots)):
        slot = slots[position, itemset]
        at = _put_text(out, at, layout.labels, columns[slot], 0 if position else layout.first_gap)
        at = _put_text(out, at, values, slot, 0)
    return at


@inlined
def _put_text(out: np.ndarray, at: int, texts: Strings, index: int, skip: int) -> int:
    start = texts.offsets[index] + skip
    length = texts.offsets[index + 1] - start
    # A copy of fixed length is one instruction, and most text then needs no branch on its length.
    _copy_stride(out, at, texts.data, start)
    done = _STRIDE
    while done < length:
        _copy_stride(out, at + done, texts.data, start + done)
        done += _STRIDE
    return at + length


@inlined
def _put_number(out: np.ndarray, at: int, number: Any) -> int:
    end, power = at + 1, 10
    while number >= power:
        end, power = end + 1, power * 10
    rest, ten = np.uint64(number), np.uint64(10)
    for place in range(end - 1, at - 1, -1):
        out[np.uint64(place)] = np.uint64(48) + rest % ten
        rest //= ten
    return end


def _emit_copy(builder: Any, out: Any, at: Any, source: Any, start: Any) -> None:
    stride = ir.VectorType(ir.IntType(8), _STRIDE).as_pointer()
    text = builder.load(builder.bitcast(builder.gep(source, [start]), stride), align=1)
    builder.store(text, builder.bitcast(builder.gep(out, [at]), stride), align=1)


@compiled_as(types.void, _emit_copy)
def _copy_stride(out: np.ndarray, at: int, source: np.ndarray, start: int) -> None:
    out[at : at + _STRIDE] = source[start : start + _STRIDE]
