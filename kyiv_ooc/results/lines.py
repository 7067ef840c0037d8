"""Itemsets as lines of CSV or JSON Lines, which a kernel pastes together from text escaped once.

That takes a third of the time of Arrow's CSV writer. A table's values can be larger than memory,
but a stretch of itemsets uses few of them, again and again. So each item that is met gets a *slot*
in a cache, and its value is read and escaped once. A full cache starts afresh.

A user's text is escaped so that it stays text in a spreadsheet, a parser or a terminal.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from llvmlite import ir
from numba import types

from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.jit.words import assume, compiled_as
from kyiv_ooc.results.findings import Findings, Itemsets, sizes_found
from kyiv_ooc.system.budget import MOST_VALUE_CACHE
from kyiv_ooc.system.memory import MEGABYTE
from kyiv_ooc.table.arrays import array_of, array_of_strings, layout_of, string_array
from kyiv_ooc.table.cells import PADDING, bounds_of, padded
from kyiv_ooc.table.encoded import Condition, EncodedTable
from kyiv_ooc.wording import printable

# Control characters, line separators, and the marks that reorder the text around them.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_CONTROL_FIRST_BYTES = bytes(range(0x20)) + b"\x7f\xc2\xe2"
# Some spreadsheets trim a cell before they look at it, and some take full-width signs too.
_FORMULA = re.compile("[\t\r\n]|[\\s\x00\ufeff]*[-+=@\uff0d\uff0b\uff1d\uff20]")
_FORMULA_FIRST_BYTES = bytes(range(0x21)) + b"-+=@\xc2\xe1\xe2\xe3\xef"
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# Spreadsheets may also split on semicolons and tabs, which would start a new cell.
_NEEDS_QUOTES = re.compile('[",;\t\r\n]')

_BYTES_PER_SLOT = 96
"""A third of this is the slot itself, and the rest is for its text."""
_READ_ITEMS, _READ_BYTES = 1 << 17, 8 * MEGABYTE
"""The most new values read at a time. They decide where a Parquet row group ends, so are fixed."""
_GOLDEN_RATIO = 0x61C88647

_MOST_ITEMS = 32
"""A header is written before the search ends, and `--kmax all` on 10,000 columns must not pad
every line with 20,000 commas. One itemset larger than this has billions of frequent subsets."""


class Header(NamedTuple):
    """The columns that itemsets are written in."""

    width: int
    """The most items that a line has room for."""
    counts: tuple[str, ...]
    """The columns between `count` and `rows`. Each is a field of `Itemsets`."""
    conditions: tuple[str, ...]
    """The names of the conditions, if there are several, for the column `fails`."""

    @classmethod
    def before_search(
        cls, table: EncodedTable, size_limit: int, conditions: Sequence[Condition] = ()
    ) -> "Header":
        width = max(1, min(size_limit, table.widest, _MOST_ITEMS))
        names = tuple(condition.name for condition in conditions)
        return cls(
            width, () if table.counted is None else ("distinct",), names if len(names) > 1 else ()
        )

    @classmethod
    def of(cls, findings: Findings, *more_counts: str) -> "Header":
        """The header of a finished run. It is widened if an itemset has over _MOST_ITEMS items."""
        width, counts, names = cls.before_search(findings.table, findings.kmax, findings.conditions)
        return cls(max([width, *sizes_found(findings)]), counts + more_counts, names)

    @property
    def item_names(self) -> list[str]:
        places = range(1, self.width + 1)
        return [f"{part}_{place}" for place in places for part in ("column", "value")]

    @property
    def names(self) -> list[str]:
        fails = ["fails"] if self.conditions else []
        return ["size", "count", *self.counts, "rows", *fails, *self.item_names]

    def failures(self, batch: Itemsets) -> tuple[list[list[str]], np.ndarray]:
        """The different lists of conditions that the itemsets fail, and which list each has."""
        if batch.fails is None:
            return [[]], np.empty(0, np.intp)
        masks, places = np.unique(batch.fails, return_inverse=True)
        numbered = list(enumerate(self.conditions))
        return [[name for bit, name in numbered if mask >> bit & 1] for mask in masks], places


class Strings(NamedTuple):
    """Strings as a kernel takes them: text i is the UTF-8 in data[offsets[i] : offsets[i + 1]]."""

    offsets: np.ndarray
    data: np.ndarray

    @classmethod
    def of(cls, strings: Iterable[str]) -> "Strings":
        offsets, data = layout_of(array_of_strings(list(strings)))
        return cls(offsets.astype(np.int64), padded(data))


class Escaping(NamedTuple):
    """A rule for one string, and the bytes without which the rule leaves a string as it is."""

    escape: Callable[[str], str]
    anywhere: bytes = b""
    at_start: bytes = b""

    def escape_all(self, texts: pa.Array) -> pa.Array:
        """Only the strings that hold a special byte are looked at one by one."""
        offsets, data = layout_of(texts)
        if not len(data) or not self.anywhere:
            return texts
        lengths = np.diff(offsets)
        filled = np.flatnonzero(lengths)
        starts = offsets[filled]
        special = _among(self.at_start, data[starts])
        if (anywhere := _among(self.anywhere, data)).any():
            special = special | np.logical_or.reduceat(anywhere, starts)
        suspects = filled[special]
        if not len(suspects):
            return texts
        source, result, copied = data.data, bytearray(), 0
        bounds, sizes = offsets.data, lengths.data
        for index in suspects.tolist():
            start, stop = bounds[index], bounds[index + 1]
            escaped = self.escape(str(source[start:stop], "utf-8")).encode()
            result += source[copied:start]
            result += escaped
            sizes[index], copied = len(escaped), stop
        result += source[copied:]
        return string_array(bounds_of(lengths), np.frombuffer(result, np.uint8))


def csv_escaping(raw: bool, terminal: bool) -> Escaping:
    def escape(text: str) -> str:
        if not raw and _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text):
            text = "'" + text
        if terminal:
            text = printable(text)
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text

    anywhere = b'",;\t\r\n' + (_CONTROL_FIRST_BYTES if terminal else b"")
    return Escaping(escape, anywhere, b"" if raw else _FORMULA_FIRST_BYTES)


def _inside_json_string(text: str) -> str:
    escaped = json.encoder.encode_basestring(text)[1:-1]
    return _CONTROL.sub(lambda match: f"\\u{ord(match[0]):04x}", escaped)


JSON = Escaping(_inside_json_string, b'"\\' + _CONTROL_FIRST_BYTES)
"""What goes between the quotes of a JSON string."""
EXACT = Escaping(str)


def _among(members: bytes, data: np.ndarray) -> np.ndarray:
    table = bytes(byte in members for byte in range(256))
    return np.frombuffer(data.tobytes().translate(table), np.bool_)


class ValueCache:
    """The escaped text of the items being written, in bounded memory."""

    def __init__(self, table: EncodedTable, escaping: Escaping, memory: int) -> None:
        memory = min(memory // 2, MOST_VALUE_CACHE)  # the other half is for reading and escaping
        capacity = min(max(memory // _BYTES_PER_SLOT, table.widest), table.items) + table.widest
        self._table, self._escaping = table, escaping
        self._text_limit = max(1, memory // 3)
        self._quota = _READ_ITEMS
        self._places = np.full(1 << (3 * capacity // 2).bit_length(), -1, np.int32)
        # Where every item can have a place of its own, hashing would only make some collide.
        roomy = table.items <= len(self._places)
        self._spread = (1 << 32) // len(self._places) if roomy else _GOLDEN_RATIO
        self._items = np.empty(capacity, np.uint32)
        self._count = 0
        self._spoilt = False
        """Whether the hash table holds slots whose values could not be read."""
        self.columns = np.empty(capacity, np.int32)
        """The column of each slot's item. `texts` has its escaped value."""
        self.texts = Strings(np.zeros(capacity + 1, np.int64), np.empty(PADDING, np.uint8))
        self.longest = 0

    def cover(self, batch: Itemsets) -> Iterator[tuple[Itemsets, np.ndarray]]:
        """Cut the batch into pieces whose values the cache holds all at once.

        With each comes slots[position, itemset], which is valid until the next piece is asked for.
        """
        size = batch.size
        while len(batch.support):
            if self._full(size):
                self._places.fill(-1)
                self._count, self._spoilt = 0, False
            items = np.require(batch.items, np.uint32, ["C", "W"])
            slots = np.empty((size, len(items)), np.uint32)
            done = 0
            while done < len(items) and not self._full(size):
                known = self._items[: self._count + self._quota + size]
                reach, count = _assign_slots(
                    items, done, self._places, self._spread, known, self._count, slots
                )
                self._spoilt = count > self._count and not self._learn(count)
                if not self._spoilt:
                    done = reach
            if done:
                piece, batch = batch.cut(done)
                yield piece, np.ascontiguousarray(slots[:, :done])

    def to_arrow(self) -> pa.Array:
        return string_array(self.texts.offsets[: self._count + 1], self.texts.data)

    def _full(self, size: int) -> bool:
        return (
            self._spoilt
            or self._count + size > len(self._items)
            or self.texts.offsets[self._count] >= self._text_limit
        )

    def _learn(self, count: int) -> bool:
        """Read and escape the values of the newest slots, unless they prove too long.

        Then the quota of new items for one read shrinks. At 0 it admits one itemset, of any length.
        """
        items = self._items[self._count : count]
        in_order = np.all(items[1:] > items[:-1])
        ascending, places = (items, None) if in_order else np.unique(items, return_inverse=True)
        pieces, size = [], 0
        for piece in self._table.value_pieces(ascending):
            pieces.append(piece)
            size += len(layout_of(piece)[1])
            if size > _READ_BYTES and self._quota:
                self._quota = min(self._quota, len(items)) // 4
                return False
        if size < _READ_BYTES // 4:
            self._quota = min(2 * self._quota + 1, _READ_ITEMS)
        values = pa.concat_arrays(pieces)
        if places is not None:
            values = values.take(array_of(places))
        new = Strings(*layout_of(self._escaping.escape_all(values)))
        offsets, data = self.texts
        start = offsets[self._count]
        stop = start + len(new.data)
        if stop + PADDING > len(data):
            data = np.empty(max(stop, self._text_limit) + len(new.data) + PADDING, np.uint8)
            data[:start] = self.texts.data[:start]
        data[start:stop] = new.data
        offsets[self._count : count + 1] = new.offsets + start
        self.texts = Strings(offsets, data)
        self.columns[self._count : count] = self._table.column_of(items)
        self.longest = max(self.longest, int(np.diff(new.offsets).max()))
        self._count = count
        return True


@kernel
def _assign_slots(
    items: np.ndarray,
    first: int,
    places: np.ndarray,
    spread: int,
    known: np.ndarray,
    count: int,
    slots: np.ndarray,
) -> tuple[int, int]:
    """Look up itemsets from `first` on, adding new items to `known` while it has room.

    `places` is a hash table of slots. Returns the next itemset and the number of slots in use.
    """
    size = items.shape[1]
    assume(len(known) < len(places))  # so every probe ends
    for itemset in range(first, len(items)):
        if count + size > len(known):
            return itemset, count
        for position in range(size):
            item = items[itemset, position]
            place = (np.int64(item) * spread & 0xFFFFFFFF) * len(places) >> 32
            slot = places[np.uint64(place)]
            while slot >= 0 and known[np.uint32(slot)] != item:
                place = (place + 1) & (len(places) - 1)
                slot = places[place]
            if slot < 0:
                slot = places[place] = count
                known[count] = item
                count += 1
            slots[position, np.uint64(itemset)] = slot
    return len(items), count


_BUFFER_BYTES = 1 << 19
_STRIDE = 16
"""Text is copied in whole strides, so every source and the buffer have one to spare."""
_ROWS_AT_A_TIME = 256
_NUMBER_BYTES = 12

# The fixed parts of a line. The items follow either _OPENING or the rows. The counts come before
# the rows, each after a part of its own.
_OPENING, _BEFORE_ROWS, _BETWEEN_ROWS, _CLOSING, _BEFORE_COUNTS = range(5)
_JSON_GAP = '", '


class _Layout(NamedTuple):
    parts: Strings
    labels: Strings
    """For each column, what precedes its value, from the end of the value before."""
    items_first: bool
    first_gap: int
    """How much of its label the first item of a line leaves out."""


def csv_lines(
    table: EncodedTable, batches: Iterable[Itemsets], header: Header, rule: Escaping, memory: int
) -> Iterator[bytes | memoryview]:
    """The text of a CSV file in pieces, each of which is valid until the next is asked for."""
    cache = ValueCache(table, rule, memory)
    labels = Strings.of(f",{rule.escape(name)}," for name in table.columns or [""])
    before_counts = [","] * (1 + len(header.counts))

    def after_rows(fails: list[str]) -> str:
        return "," + rule.escape("|".join(fails)) if fails else ""

    yield ",".join(header.names).encode() + b"\n"
    for batch in batches:
        closing = ",," * (header.width - batch.size) + "\n"
        parts = Strings.of([str(batch.size), ",", " ", closing, *before_counts])
        yield from _lines(batch, header, cache, _Layout(parts, labels, False, 0), after_rows)


def json_lines(
    table: EncodedTable, batches: Iterable[Itemsets], header: Header, memory: int
) -> Iterator[bytes | memoryview]:
    """The text of a JSON Lines file, in pieces like those of `csv_lines`."""
    if table.transactions:
        opening, closing, labels = "[", "]", [f'{_JSON_GAP}"']
    else:
        opening, closing = "{", "}"
        labels = [f'{_JSON_GAP}"{JSON.escape(name)}": "' for name in table.columns]
    parts = ['{"items": ' + opening, ', "rows": [', ", ", "}\n"]
    parts += [f'"{closing}, "count": ', *(f', "{name}": ' for name in header.counts)]
    layout = _Layout(Strings.of(parts), Strings.of(labels), True, len(_JSON_GAP))

    def after_rows(fails: list[str]) -> str:
        names = _JSON_GAP.join(f'"{JSON.escape(name)}' for name in fails)
        return f'], "fails": [{names}"]' if fails else "]"

    cache = ValueCache(table, JSON, memory)
    for batch in batches:
        yield from _lines(batch, header, cache, layout, after_rows)


def _lines(
    batch: Itemsets,
    header: Header,
    cache: ValueCache,
    layout: _Layout,
    after_rows: Callable[[list[str]], str],
) -> Iterator[memoryview]:
    """`after_rows` gives the text that follows the rows, from the conditions that fail."""
    longest_label = int(np.diff(layout.labels.offsets).max())
    for piece, slots in cache.cover(batch):
        failures, places = header.failures(piece)
        endings = Strings.of(map(after_rows, failures))
        counts = np.array([getattr(piece, name) for name in ("support", *header.counts)], np.uint32)
        rows = np.require(piece.rows, np.uint32, ["C", "W"])
        words = cache.texts, cache.columns, endings, places
        # The line that crosses _BUFFER_BYTES needs room too.
        room = _BUFFER_BYTES + len(layout.parts.data) + (_ROWS_AT_A_TIME + 3) * _NUMBER_BYTES
        room += len(endings.data) + len(slots) * (longest_label + cache.longest)
        buffer, cursor = np.empty(room, np.uint8), np.zeros(3, np.int64)
        while cursor[0] < len(piece.support):
            yield buffer.data[: _fill(slots, counts, rows, *words, layout, cursor, buffer)]


@kernel
def _fill(
    slots: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    values: Strings,
    columns: np.ndarray,
    endings: Strings,
    ending_of: np.ndarray,
    layout: _Layout,
    cursor: np.ndarray,
    out: np.ndarray,
) -> int:
    """Write lines until the buffer is full, and return its length.

    `counts` has a row for each kind of count, with the support first. One of `endings` follows the
    rows: the first, unless `ending_of` has an entry for each itemset.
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
            at = _put_text(out, at, endings, ending_of[itemset] if len(ending_of) else 0, 0)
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
    assume(at + _STRIDE <= len(out) and start + _STRIDE <= len(source))
    out[at : at + _STRIDE] = source[start : start + _STRIDE]
