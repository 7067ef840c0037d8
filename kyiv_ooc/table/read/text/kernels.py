"""The compiled loops that cut text into cells."""

from typing import Any

import numpy as np

from kyiv_ooc.compiling.jit import kernel, step
from kyiv_ooc.compiling.lanes import VECTOR_BYTES, marks_at
from kyiv_ooc.compiling.words import lowest, without_lowest

TAB, LF, CR, SPACE, QUOTE, BACKSLASH = b'\t\n\r "\\'
DONE, OPEN_QUOTE, STRAY_QUOTE, FULL = range(4)

_NO_BREAK_LEAD, _NO_BREAK_TRAIL = "\N{NO-BREAK SPACE}".encode()


@step
def _may_need_cleaning(byte: int) -> bool:
    return (byte <= QUOTE) | (byte >= _NO_BREAK_TRAIL)


@step
def _has_blanks_or_quotes(text: np.ndarray) -> bool:
    """The text is followed by zeros."""
    for base in range(0, len(text) - VECTOR_BYTES + 1, VECTOR_BYTES):
        if marks_at(text, base, SPACE, TAB, QUOTE, _NO_BREAK_TRAIL):
            return True
    return False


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


@step
def _is_escaped(text: np.ndarray, start: Any, at: Any) -> bool:
    """Whether an odd number of backslashes stands before this byte."""
    first = at
    while first > start and text[first - 1] == BACKSLASH:
        first -= 1
    return (at - first) % 2 == 1


@kernel
def split_records(
    text: np.ndarray,
    stop: int,
    delimiter: int,
    quote: int,
    escape: int,
    starts: np.ndarray,
    ends: np.ndarray,
    offsets: np.ndarray,
    lines: np.ndarray,
) -> tuple[int, int, int, int]:
    """Find the raw cells of text[:stop], which ends with a line break and is followed by zeros.

    Record r has cells offsets[r]..offsets[r + 1] and starts lines[r] lines down. Pass the
    delimiter as `quote` to turn quoting off. `escape` goes before a quote in a quoted cell.
    Returns why it stopped, the number of whole records, the bytes that they take, and how many
    lines down the last quote opened.
    """
    records = cells = used = start = line = opened = 0
    closed = -1
    quoted = False
    offsets[0] = lines[0] = 0
    for base in range(0, stop, VECTOR_BYTES):
        marks = marks_at(text, base, delimiter, quote, LF, CR)
        while marks:
            at = base + lowest(marks)
            marks = without_lowest(marks)
            byte = text[np.uint64(at)]
            if quoted:
                if byte == quote:
                    if escape == quote or not _is_escaped(text, start, at):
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


@kernel
def clean_cells(
    text: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    offsets: np.ndarray,
    escape: int,
    filled: np.ndarray,
) -> None:
    """Trim and unquote raw cells in place, and mark the records that hold anything.

    An `escape` of 0 turns quoting off.
    """
    if not _has_blanks_or_quotes(text):
        for record in range(len(filled)):
            first, stop = np.int64(offsets[record]), np.int64(offsets[record + 1])
            filled[record] = np.int64(ends[stop - 1]) - starts[first] >= stop - first
        return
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
                if escape and start < end and text[start] == QUOTE:
                    start += 1
                    source, last, end = start, end - 1, start
                    while source < last:
                        escapes = (text[source] == QUOTE) | (text[source] == escape)
                        if escapes and text[source + 1] == QUOTE and source + 1 < last:
                            source += 1
                        text[end] = text[source]
                        source += 1
                        end += 1
                    quoted += 1
                starts[cell], ends[cell] = start, end
            size += end - start
        # A lone "" is how writers tell a row whose cells are all missing from a blank line.
        # Where every cell is quoted, the quotes say nothing.
        filled[record] = size > 0 or 0 < quoted < max(2, offsets[record + 1] - offsets[record])
