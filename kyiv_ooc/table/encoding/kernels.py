"""The compiled loops of the dictionary, which gives each distinct value a code."""

import numpy as np

from kyiv_ooc.compiling.jit import kernel
from kyiv_ooc.compiling.words import mix, word_at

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


@kernel
def drop_missing(items: np.ndarray, absent: np.ndarray, offsets: np.ndarray) -> None:
    """Close up rows of items in place, leaving out each column's `absent` number."""
    cell = kept = offsets[0] = 0
    for row in range(1, len(offsets)):
        for column in range(len(absent)):
            item = items[np.uint64(cell)]
            items[np.uint64(kept)] = item
            kept += int(item != absent[column])
            cell += 1
        offsets[row] = kept
