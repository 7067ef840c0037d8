"""The dictionary: a hash table of bounded size that gives each distinct value of a column a code.

Every cell of the input passes through `find_entries`, so its loops are compiled.
"""

from collections.abc import Iterator

import numpy as np

from kyiv_ooc.jit import kernel
from kyiv_ooc.jit.words import assume, mix, word_at
from kyiv_ooc.system.memory import MEGABYTE
from kyiv_ooc.table.cells import PADDING, Cells, Values, bounds_of
from kyiv_ooc.tuning import tuning

COLUMN, CODE, SUPPORT, END = range(4)
"""The fields of an entry. Entry 0 is for missing cells, and a value starts at the END before it."""

_HASHED = 1 << 62  # never set in the key of a short value, whose top byte is its length


@kernel
def find_entries(
    text: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    columns: np.ndarray,
    keep_empty: bool,
    slots: np.ndarray,
    keys: np.ndarray,
    entries: np.ndarray,
    stored: np.ndarray,
    sizes: np.ndarray,
    count: int,
    found: np.ndarray,
    first: int,
) -> tuple[int, int]:
    """Find and count the entry of each cell from `first` on, adding values until `keys` is full.

    `columns` repeats over the cells. A value under 8 bytes is its own key; a longer one is hashed
    and then compared in full. Returns the new number of entries, and the first cell not done.
    """
    last_slot = len(slots) - 1
    assume(len(slots) & last_slot == 0 and len(keys) <= len(slots))  # so every probe ends
    place = first % len(columns)
    for cell in range(max(first, 0), len(starts)):  # so indices are known not to be negative
        column = columns[np.uint64(place)]
        place = place + 1 if place + 1 < len(columns) else 0
        start = np.int64(starts[cell])
        length = ends[cell] - start
        if length < 8:
            key = word_at(text, start) & ((1 << 8 * length) - 1) | length << 56
            entry = slots[np.uint64(mix(key, column) & last_slot)]
            if keys[entry] == key and entries[entry, COLUMN] == column:  # nearly every cell
                entries[entry, SUPPORT] += 1
                found[cell] = entry
                continue
            if length == 0 and not keep_empty:
                found[cell] = 0
                continue
        else:
            key = mix(word_at(text, start + length - 8), length)
            for at in range(start, start + length - 8, 8):
                key = mix(word_at(text, at), key)
            key |= _HASHED
        slot = mix(key, column) & last_slot
        while True:
            entry = slots[np.uint64(slot)]
            if entry == 0:
                if count + 1 == len(keys):
                    return count, cell
                count += 1
                entry = slots[slot] = np.uint32(count)
                end = np.int64(entries[count - 1, END])
                at = 0
                while at < length:
                    stored[np.uint64(end + at)] = text[np.uint64(start + at)]
                    at += 1
                sizes[column] += 1
                keys[entry] = key
                entries[entry, COLUMN], entries[entry, CODE] = column, sizes[column]
                entries[entry, SUPPORT], entries[entry, END] = 0, end + length
                break
            if keys[entry] == key and entries[entry, COLUMN] == column:
                if length < 8:
                    break
                other = np.int64(entries[entry - 1, END])
                if entries[entry, END] - other == length:
                    last = length - 8
                    differs = word_at(text, start + last) ^ word_at(stored, other + last)
                    for at in range(0, last, 8):
                        differs |= word_at(text, start + at) ^ word_at(stored, other + at)
                    if not differs:
                        break
            slot = (slot + 1) & last_slot
        entries[entry, SUPPORT] += 1
        found[cell] = entry
    return count, len(starts)


@kernel
def fill_slots(slots: np.ndarray, keys: np.ndarray, entries: np.ndarray, count: int) -> None:
    """Enter the entries into empty slots."""
    last_slot = len(slots) - 1
    for entry in range(1, count + 1):
        slot = mix(keys[entry], entries[entry, COLUMN]) & last_slot
        while slots[slot]:
            slot = (slot + 1) & last_slot
        slots[slot] = entry


@kernel
def gather_text(text: np.ndarray, starts: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    """Lay the cells end to end."""
    size = 0
    for cell in range(len(starts)):
        for at in range(starts[cell], ends[cell]):
            out[np.uint64(size)] = text[at]
            size += 1


ENTRY_BYTES = 80
"""What a value costs beside its text: 24 to keep, up to 16 in slots, the rest while sorting."""
_COPIES_IN_FLIGHT = 6
"""A block of over a megabyte is held this many times on its way, which leaves less room."""


class Dictionary:
    """Gives the values of each column the codes 1, 2, … in order of first appearance."""

    def __init__(self, width: int, memory: int, keep_empty: bool) -> None:
        self.sizes = np.zeros(width, np.uint32)
        """The number of values in each column."""
        self.count = 0
        self._memory = memory
        self._keep_empty = keep_empty
        # Pages that are never touched cost nothing, so these need not grow step by step.
        self._keys = np.empty(memory // ENTRY_BYTES + 1, np.int64)
        self._entries = np.empty((len(self._keys), 4), np.uint32)
        self._keys[0], self._entries[0] = -1, 0  # no value has this key
        self._text = np.empty(memory + PADDING, np.uint8)
        self._slots = np.zeros(tuning().first_slots, np.uint32)

    @property
    def entries(self) -> np.ndarray:
        """One row for each value; its fields are COLUMN, CODE, SUPPORT and END."""
        return self._entries[1 : self.count + 1]

    @property
    def keys(self) -> np.ndarray:
        """A word for each value, equal for equal text."""
        return self._keys[1 : self.count + 1]

    @property
    def text(self) -> np.ndarray:
        """The text of the values, end to end."""
        return self._text[: self._entries[self.count, END]]

    def has_room(self, cells: Cells) -> bool:
        """Whether these cells would fit even if all were new."""
        entries, text_bytes = self.count + len(cells.starts), len(self.text) + len(cells.text)
        in_flight = _COPIES_IN_FLIGHT * max(0, len(cells.text) - MEGABYTE)
        return entries * ENTRY_BYTES + text_bytes + in_flight <= self._memory

    def add(self, cells: Cells, columns: np.ndarray) -> np.ndarray:
        """The cells' codes, with 0 for a missing cell. `columns` repeats over the cells."""
        return self.codes(self.find(cells, columns))

    def codes(self, entries: np.ndarray) -> np.ndarray:
        return self._entries[entries, CODE]

    def merge(self, values: Values) -> np.ndarray:
        """Add another dictionary's values with their supports. Returns the entry of each."""
        found = self.find(values.cells, values.columns)
        self._entries[found, SUPPORT] += values.supports - 1  # finding counted one
        return found

    def contents(self) -> Values:
        """A copy of all the values, in order of first appearance."""
        columns, supports = self.entries[:, COLUMN].copy(), self.entries[:, SUPPORT].copy()
        return Values.of(np.diff(self.entries[:, END], prepend=0), self.text, columns, supports)

    def find(self, cells: Cells, columns: np.ndarray) -> np.ndarray:
        """As `add`, but returns each cell's entry, counting from 1."""
        # One block may be larger than the whole allowance, and cannot be split.
        self._keys = _with_room(self._keys, self.count + 1, len(cells.starts))
        self._entries = _with_room(self._entries, self.count + 1, len(cells.starts))
        self._text = _with_room(self._text, len(self.text), len(cells.text) + PADDING)
        found = np.empty(len(cells.starts), np.intp)
        done = 0
        while True:
            # Few slots stay in the cache, and sparse ones spare mispredicted probes.
            large = len(self._slots) > tuning().cached_slots
            limit = len(self._slots) // (2 if large else 16)
            self.count, done = find_entries(
                cells.text,
                cells.starts,
                cells.ends,
                columns,
                self._keep_empty,
                self._slots,
                self._keys[: limit + 1],
                self._entries,
                self._text,
                self.sizes,
                self.count,
                found,
                done,
            )
            if done == len(found):
                return found
            self._slots = np.zeros(len(self._slots) * (2 if large else 4), np.uint32)
            fill_slots(self._slots, self._keys, self._entries, self.count)

    def close(self) -> np.ndarray:
        """Stop adding. Returns the entries' order by column, then code."""
        self._slots = np.empty(0, np.uint32)
        places = bounds_of(self.sizes)[self.entries[:, COLUMN]]
        places += self.entries[:, CODE] - 1
        order = np.empty(self.count, np.uint32)
        order[places] = np.arange(self.count, dtype=np.uint32)
        return order

    def values(self, order: np.ndarray) -> Iterator[Values]:
        """These entries' values, a few megabytes at a time."""
        bounds = self._entries[:, END]
        starts, ends = bounds[order], bounds[1:][order]
        for piece in pieces_of(ends - starts):
            text = gathered(self._text, starts[piece], ends[piece])
            columns, supports = (self.entries[order[piece], field] for field in (COLUMN, SUPPORT))
            yield Values.of(ends[piece] - starts[piece], text, columns, supports)


def pieces_of(lengths: np.ndarray) -> Iterator[slice]:
    """Cut values of these lengths into runs of about a megabyte, or of one longer value."""
    start = 0
    while start < len(lengths):
        sizes = np.cumsum(lengths[start : start + tuning().value_piece_bytes // 16], dtype=np.int64)
        stop = start + max(1, int(np.searchsorted(sizes, tuning().value_piece_bytes)))
        yield slice(start, stop)
        start = stop


def gathered(text: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The text of these cells, end to end."""
    out = np.empty(int((ends - starts).sum()), np.uint8)
    gather_text(text, np.ascontiguousarray(starts), np.ascontiguousarray(ends), out)
    return out


def _with_room(array: np.ndarray, used: int, more: int) -> np.ndarray:
    """The array, or a longer copy of its used part if `more` elements would not fit after that."""
    if used + more <= len(array):
        return array
    larger = np.empty((used + more, *array.shape[1:]), array.dtype)
    larger[:used] = array[:used]
    return larger
