"""The compiled loops of reading: cut text into cells, and give each distinct value a code."""

from typing import Any

import numpy as np

from kyiv_ooc.compiling.jit import lean_kernel, step
from kyiv_ooc.compiling.machine_words import VECTOR_BYTES, lowest_bit, marks_at, mix, word_at

TAB, LF, CR, SPACE, QUOTE = b'\t\n\r "'
DONE, OPEN_QUOTE, STRAY_QUOTE, FULL = range(4)
COLUMN, CODE, SUPPORT, END = range(4)
"""The fields of a dictionary entry. Entry 0 is unused, so a value starts at the END before it."""

_NO_BREAK_LEAD, _NO_BREAK_TRAIL = "\N{NO-BREAK SPACE}".encode()
_HASHED = 1 << 62  # never set in the key of a short value, whose top byte is its length


@step
def _may_need_cleaning(byte: int) -> bool:
    return (byte <= QUOTE) | (byte >= _NO_BREAK_TRAIL)


@step
def _past_spaces(text: np.ndarray, at: Any, stop: Any) -> Any:
    while at < stop:
        if text[at] == SPACE or text[at] == TAB:
            at += 1
        elif text[at] == _NO_BREAK_LEAD and text[at + 1] == _NO_BREAK_TRAIL:
            at += 2
        else:
            break
    return at


@step
def _before_spaces(text: np.ndarray, start: Any, at: Any) -> Any:
    while at > start:
        if text[at - 1] == SPACE or text[at - 1] == TAB:
            at -= 1
        elif text[at - 1] == _NO_BREAK_TRAIL and text[at - 2] == _NO_BREAK_LEAD:
            at -= 2
        else:
            break
    return at


@lean_kernel
def split_records(
    text: np.ndarray,
    stop: int,
    delimiter: int,
    quote: int,
    starts: np.ndarray,
    ends: np.ndarray,
    offsets: np.ndarray,
    lines: np.ndarray,
) -> tuple[int, int, int, int]:
    """Find the raw cells of text[:stop], which ends with a line break and is followed by zeros.

    Record r has cells offsets[r]..offsets[r + 1] and starts lines[r] lines down. Pass the
    delimiter as `quote` to turn quoting off. Returns why it stopped, the number of whole records,
    the bytes that they take, and how many lines down the last quote opened.
    """
    records = cells = used = start = line = opened = 0
    closed = -1
    quoted = False
    offsets[0] = lines[0] = 0
    for base in range(0, stop, VECTOR_BYTES):
        marks = marks_at(text, base, delimiter, quote)
        while marks:
            at = base + lowest_bit(marks)
            marks &= marks - 1
            byte = text[np.uint64(at)]
            if quoted:
                if byte == quote:
                    quoted, closed = False, at + 1
                elif byte == LF or (byte == CR and text[at + 1] != LF):
                    line += 1
            elif byte != delimiter and byte == quote:
                if at == closed:  # a doubled quote
                    quoted = True
                elif _past_spaces(text, start, at) == at:
                    quoted, opened = True, line
            elif at >= start:  # else it is the LF of a CRLF
                if closed > start and _past_spaces(text, closed, at) < at:
                    return STRAY_QUOTE, records, used, opened
                if cells == len(starts):
                    return FULL, records, used, opened
                starts[np.uint64(cells)] = start
                ends[np.uint64(cells)] = at
                cells += 1
                start = at + 1
                if byte != delimiter:
                    if byte == CR and text[start] == LF:
                        start += 1
                    records += 1
                    line += 1
                    offsets[records], lines[records], used = cells, line, start
    return OPEN_QUOTE if quoted else DONE, records, used, opened


@lean_kernel
def clean_cells(
    text: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    offsets: np.ndarray,
    quoting: bool,
    filled: np.ndarray,
) -> None:
    """Trim and unquote raw cells in place, and mark the records that hold anything."""
    for record in range(len(filled)):
        size, quoted = np.int64(0), 0
        for cell in range(np.uint64(offsets[record]), np.uint64(offsets[record + 1])):
            start, end = np.int64(starts[cell]), np.int64(ends[cell])
            if start < end and (
                _may_need_cleaning(text[np.uint64(start)])
                | _may_need_cleaning(text[np.uint64(end - 1)])
            ):
                start = _past_spaces(text, start, end)
                end = _before_spaces(text, start, end)
                if quoting and start < end and text[start] == QUOTE:
                    start += 1
                    source, last, end = start, end - 1, start
                    while source < last:
                        text[end] = text[source]
                        source += 2 if text[source] == QUOTE else 1
                        end += 1
                    quoted += 1
                starts[cell], ends[cell] = start, end
            size += end - start
        # A lone "" is how writers tell a row whose cells are all missing from a blank line.
        # Where every cell is quoted, the quotes say nothing.
        filled[record] = size > 0 or 0 < quoted < max(2, offsets[record + 1] - offsets[record])


@lean_kernel
def blank_token(text: np.ndarray, starts: np.ndarray, ends: np.ndarray, token: np.ndarray) -> None:
    """Empty every cell that equals the token."""
    for cell in range(len(starts)):
        start = np.int64(starts[cell])
        if ends[cell] - start == len(token):
            same = 0
            while same < len(token) and text[start + same] == token[same]:
                same += 1
            if same == len(token):
                ends[cell] = start


@lean_kernel
def intern_cells(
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
    codes: np.ndarray,
    first: int,
) -> tuple[int, int]:
    """Look each cell from `first` on up in its column, adding new values until `keys` is full.

    `columns` repeats over the cells. Codes count from 1 in each column, and 0 is a missing cell.
    A value under 8 bytes is its own key; a longer one is hashed and then compared in full.
    Returns the new number of entries, and the first cell that was not done.
    """
    last_slot = len(slots) - 1
    place = first % len(columns)
    for cell in range(max(first, 0), len(starts)):  # so indices are known not to be negative
        column = columns[np.uint64(place)]
        place = place + 1 if place + 1 < len(columns) else 0
        start = np.int64(starts[cell])
        length = ends[cell] - start
        if length == 0 and not keep_empty:
            codes[cell] = 0
            continue
        if length < 8:
            key = word_at(text, start) & ((1 << 8 * length) - 1) | length << 56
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
                for at in range(length):
                    stored[np.uint64(end + at)] = text[np.uint64(start + at)]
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
                    differs = word_at(text, start + length - 8) ^ word_at(
                        stored, other + length - 8
                    )
                    for at in range(0, length - 8, 8):
                        differs |= word_at(text, start + at) ^ word_at(stored, other + at)
                    if not differs:
                        break
            slot = (slot + 1) & last_slot
        entries[entry, SUPPORT] += 1
        codes[cell] = entries[entry, CODE]
    return count, len(starts)


@lean_kernel
def fill_slots(slots: np.ndarray, keys: np.ndarray, entries: np.ndarray, count: int) -> None:
    """Enter the entries into empty slots."""
    last_slot = len(slots) - 1
    for entry in range(1, count + 1):
        slot = mix(keys[entry], entries[entry, COLUMN]) & last_slot
        while slots[slot]:
            slot = (slot + 1) & last_slot
        slots[slot] = entry


@lean_kernel
def gather_text(text: np.ndarray, starts: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    """Lay the cells end to end."""
    size = 0
    for cell in range(len(starts)):
        for at in range(starts[cell], ends[cell]):
            out[np.uint64(size)] = text[at]
            size += 1


@lean_kernel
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
