"""Cutting text into records and cells, for a given syntax. Nothing is detected here."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.cells import MAX_COLUMNS, MAX_ROW_BYTES, MAX_TOKENS, bounds_of, padded
from kyiv_ooc.table.read.text import kernels
from kyiv_ooc.table.read.text.decoding import Text

WINDOW_BYTES = 1 << 19
_END_OF_FILE = b"\x1a"  # DOS programs still write it
_ESCAPES = {"double": kernels.QUOTE, "backslash": kernels.BACKSLASH, "none": 0}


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
        kernels.clean_cells(self.text, self.starts, self.ends, self.offsets, syntax.escape, filled)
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
        piece[piece == kernels.TAB] = kernels.SPACE
    mark = ord(syntax.delimiter or " ")
    quote = kernels.QUOTE if syntax.escape else mark
    room = min(stop, MAX_TOKENS + 1)
    starts, ends = np.empty(room, np.uint32), np.empty(room, np.uint32)
    offsets, lines = np.empty(room + 1, np.uint32), np.empty(room + 1, np.uint32)
    outcome, count, size, quote_line = kernels.split_records(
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
        elif records.outcome == kernels.DONE and len(text.pending) <= window:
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
    if records.outcome == kernels.STRAY_QUOTE:
        raise InputError(
            f"{text.name}, line {quote_line:,}, opens a quote that is unclosed, or is closed in "
            f"the middle of a cell. {mend} If the cells are split wrongly, give --delimiter."
        )
    if records.outcome == kernels.FULL:
        raise InputError(
            f"{text.name}, line {line:,}, has too many cells. The limits are {MAX_COLUMNS:,} "
            f"columns, and {MAX_TOKENS:,} tokens in a transaction. Check --delimiter."
        )
    limit = f"the limit of {MAX_ROW_BYTES >> 20} MiB for a row or a cell"
    if records.outcome == kernels.OPEN_QUOTE and (at_end or window > MAX_ROW_BYTES):
        extent = "the end of the file" if at_end else limit
        raise InputError(
            f"{text.name}, line {quote_line:,}, has an unclosed quote that runs to {extent}. {mend}"
        )
    if window > MAX_ROW_BYTES:
        raise InputError(
            f"{text.name}, line {line:,}, is longer than {limit}. Check that the file is a table "
            "with one row on each line."
        )
