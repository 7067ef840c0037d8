"""The compiled loops that cut text into cells."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.text.decoding import Text
from kyiv_ooc.jit import kernel, step
from kyiv_ooc.jit.lanes import VECTOR_BYTES, marks_at
from kyiv_ooc.jit.words import lowest, without_lowest
from kyiv_ooc.table.cells import MAX_COLUMNS, MAX_ROW_BYTES, MAX_TOKENS, bounds_of, padded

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


# Cutting text into records and cells, for a given syntax. Nothing is detected here.

WINDOW_BYTES = 1 << 19
_END_OF_FILE = b"\x1a"  # DOS programs still write it
_ESCAPES = {"double": QUOTE, "backslash": BACKSLASH, "none": 0}


class Syntax(NamedTuple):
    delimiter: str | None
    """None splits at blanks, as in transactions."""
    quoting: str = "double"
    aligned: bool = False
    """Whether a run of delimiters is one, as between columns that are padded with spaces."""

    @property
    def escape(self) -> int:
        """The byte before a quote in a quoted cell, or 0 if quotes are ordinary characters."""
        return _ESCAPES[self.quoting] if self.delimiter else 0


class Records(NamedTuple):
    """Record r has cells offsets[r]..offsets[r + 1], and starts lines[r] lines into the text."""

    text: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    offsets: np.ndarray
    lines: np.ndarray
    size: int
    """The bytes that these records take."""
    outcome: int
    """Why no more records follow; see `kernels`."""
    quote_line: int

    def clean(self, syntax: Syntax) -> np.ndarray:
        """Trim and unquote the cells in place. Returns which records hold anything."""
        filled = np.empty(len(self.offsets) - 1, np.bool_)
        clean_cells(self.text, self.starts, self.ends, self.offsets, syntax.escape, filled)
        return filled | (np.diff(self.offsets) > 1) if syntax.aligned else filled


def split_window(text: Text, window: int, syntax: Syntax) -> Records:
    """The whole records in the next `window` bytes, left unconsumed."""
    text.fill(window + 1)
    pending, ending = text.pending, b""
    if len(pending) <= window:
        stop = len(pending) - pending.endswith(_END_OF_FILE)
        ending = b"\n" if stop and pending[stop - 1] not in b"\r\n" else b""
    else:
        stop = pending.rfind(b"\n", 0, window) + 1
        stop = max(stop, pending.rfind(b"\r", stop, window - 1) + 1)  # never half of a CRLF
    piece = padded(memoryview(pending)[:stop], ending)
    stop += len(ending)
    if syntax.delimiter is None:
        piece[piece == TAB] = SPACE
    mark = ord(syntax.delimiter or " ")
    quote = QUOTE if syntax.escape else mark
    room = min(stop, MAX_TOKENS + 1)
    starts, ends = np.empty(room, np.uint32), np.empty(room, np.uint32)
    offsets, lines = np.empty(room + 1, np.uint32), np.empty(room + 1, np.uint32)
    outcome, count, size, quote_line = split_records(
        piece, stop, mark, quote, syntax.escape, starts, ends, offsets, lines
    )
    cells = offsets[count]
    offsets, lines = offsets[: count + 1], lines[: count + 1]
    found = Records(piece, starts[:cells], ends[:cells], offsets, lines, size, outcome, quote_line)
    return _without_padding(found) if syntax.aligned else found


def _without_padding(records: Records) -> Records:
    """Drop the empty cells. A record keeps at least one, and its first starts where it did."""
    firsts = records.offsets[:-1]
    kept = records.ends > records.starts
    kept[firsts] |= np.diff(bounds_of(kept)[records.offsets]) == 0
    starts, offsets = records.starts[kept], bounds_of(kept)[records.offsets]
    starts[offsets[:-1]] = records.starts[firsts]
    return records._replace(starts=starts, ends=records.ends[kept], offsets=offsets)


def read_records(text: Text, syntax: Syntax) -> Iterator[Records]:
    """Every record to the end. While a block is being used, it is still at the front of `text`."""
    window = WINDOW_BYTES
    while True:
        records = split_window(text, window, syntax)
        if records.size:
            yield records
            text.consume(records.size, int(records.lines[-1]))
            window = WINDOW_BYTES
        elif records.outcome == DONE and len(text.pending) <= window:
            return
        else:
            check_can_grow(text, records, window)
            window = min(2 * window, MAX_ROW_BYTES + 2)


def check_can_grow(text: Text, records: Records, window: int) -> None:
    """Raise unless the record after these needs only a larger window."""
    line, quote_line = text.line + int(records.lines[-1]), text.line + records.quote_line
    mend = (
        'Close the quote, and write a quote inside a quoted cell as "". If quotes are ordinary '
        'characters add --quoting none, and if they are written as \\" add --quoting backslash.'
    )
    at_end = len(text.pending) <= window
    if records.outcome == STRAY_QUOTE:
        raise InputError(
            f"{text.name}, line {quote_line:,}, opens a quote that is unclosed, or is closed in "
            f"the middle of a cell. {mend} If the cells are split wrongly, give --delimiter."
        )
    if records.outcome == FULL:
        raise InputError(
            f"{text.name}, line {line:,}, has too many cells. The limits are {MAX_COLUMNS:,} "
            f"columns, and {MAX_TOKENS:,} tokens in a transaction. Check --delimiter."
        )
    limit = f"the limit of {MAX_ROW_BYTES >> 20} MiB for a row or a cell"
    if records.outcome == OPEN_QUOTE and (at_end or window > MAX_ROW_BYTES):
        extent = "the end of the file" if at_end else limit
        raise InputError(
            f"{text.name}, line {quote_line:,}, has an unclosed quote that runs to {extent}. {mend}"
        )
    if window > MAX_ROW_BYTES:
        raise InputError(
            f"{text.name}, line {line:,}, is longer than {limit}. Check that the file is a table "
            "with one row on each line."
        )
