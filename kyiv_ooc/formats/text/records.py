"""Cutting text of a known syntax into records and cells, on any number of threads.

The splitting is our own compiled loop, because Arrow's CSV reader holds dozens of blocks in memory,
lets an unclosed quote swallow the rest of a file, and quotes records in its errors. Ours also says
where each cell lies, which lets a copy keep every byte that does not change.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.text.decoding import Text, count_lines
from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.jit.lanes import VECTOR_BYTES, marks_at
from kyiv_ooc.jit.words import lowest, popcount, shift_down, shift_up, without_lowest
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.cells import MAX_COLUMNS, MAX_ROW_BYTES, MAX_TOKENS, bounds_of, padded
from kyiv_ooc.tuning import tuning

TAB, LF, CR, SPACE, QUOTE, BACKSLASH = b'\t\n\r "\\'
DONE, OPEN_QUOTE, STRAY_QUOTE, FULL = range(4)

_NO_BREAK_LEAD, _NO_BREAK_TRAIL = "\N{NO-BREAK SPACE}".encode()
_END_OF_FILE = b"\x1a"  # DOS programs still write it
_ESCAPES = {"double": QUOTE, "backslash": BACKSLASH, "none": 0}
_MOST_LINES_BACK = 100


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
    """Record r has cells offsets[r]..offsets[r + 1], and starts lines[r] lines into `content`."""

    content: bytes
    raw_starts: np.ndarray
    raw_ends: np.ndarray
    """Where each cell lies in `content`, with its quotes and padding."""
    text: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    """Where each cell's value lies in `text`."""
    offsets: np.ndarray
    lines: np.ndarray
    filled: np.ndarray
    """Which records hold anything."""
    size: int
    """The bytes of `content` that these records take."""
    outcome: int
    """DONE, or why the rest of `content` is no record."""
    last_quote: int
    """Where the last quoted cell opened."""


def read_records(text: Text, syntax: Syntax, workers: Workers) -> Iterator[Records]:
    """Every record to the end of the text, a block at a time.

    The threads split each block as if it began with a record. Should the block before it turn out
    to end inside a quoted cell, that work is thrown away and the two are split as one.
    """
    line, rest = text.line, b""
    for records in workers.map(partial(split, syntax=syntax), _blocks(text, syntax), len):
        if rest:
            records = split(rest + records.content, syntax)
        if records.size and records.raw_ends[records.offsets[1] - 1] > MAX_ROW_BYTES:
            refuse(text.name, line, split(b"", syntax))
        if records.size:
            yield records
        rest = records.content[records.size :] if records.outcome == OPEN_QUOTE else b""
        if records.outcome in (STRAY_QUOTE, FULL) or len(rest) > MAX_ROW_BYTES:
            refuse(text.name, line, records)
        line += int(records.lines[-1])
    if rest:
        refuse(text.name, line, split(rest, syntax))


def _blocks(text: Text, syntax: Syntax) -> Iterator[bytes]:
    """Consume the text in blocks of whole lines, cut where no quote seems to be open."""
    while content := text.lines_ahead(tuning().text_block_bytes):
        if syntax.escape and b'"' in content:
            quotes = np.count_nonzero(np.frombuffer(content, np.uint8) == QUOTE)
            stop = len(content)
            for _ in range(_MOST_LINES_BACK if quotes % 2 else 0):
                stop, end = content.rfind(b"\n", 0, max(0, stop - 1)) + 1, stop
                if stop and content.count(b'"', stop, end) % 2:
                    content = content[:stop]
                    break
        text.consume(content)
        yield content


def split(content: bytes, syntax: Syntax) -> Records:
    """The whole records in some lines. Only the last line of a file may lack its line break."""
    body = content.removesuffix(_END_OF_FILE)
    ending = b"" if body[-1:] in b"\r\n" else b"\n"
    text, stop = padded(body, ending), len(body) + len(ending)
    if syntax.delimiter is None:
        text[text == TAB] = SPACE
    room = min(stop, MAX_TOKENS + VECTOR_BYTES) + 1
    starts, ends, offsets, lines = (np.empty(room, np.uint32) for _ in range(4))
    outcome, count, last_quote, is_plain = split_records(
        text, stop, ord(syntax.delimiter or " "), syntax.escape, starts, ends, offsets, lines
    )
    cells, offsets, lines = offsets[count], offsets[: count + 1], lines[: count + 1]
    size, starts, ends = int(starts[cells]), starts[:cells], ends[:cells]
    if syntax.aligned:  # drop the empty cells, but a record keeps one, which starts with its line
        firsts, kept = offsets[:-1], ends > starts
        kept[firsts] |= np.diff(bounds_of(kept)[offsets]) == 0
        line_starts, offsets = starts[firsts], bounds_of(kept)[offsets]
        starts, ends = starts[kept], ends[kept]
        starts[offsets[:-1]], is_plain = line_starts, False
    values = (starts, ends) if is_plain else (starts.copy(), ends.copy())
    filled = np.empty(count, np.bool_)
    clean_cells(text, *values, offsets, syntax.escape, is_plain, filled)
    if syntax.aligned:
        filled |= np.diff(offsets) > 1
    return Records(
        content, starts, ends, text, *values, offsets, lines, filled, size, outcome, last_quote
    )


def refuse(name: str, first_line: int, records: Records) -> None:
    """Raise the error that says why no record follows these."""
    limit = f"the limit of {MAX_ROW_BYTES >> 20} MiB for a row or a cell"
    place = f"{name}, line {first_line + int(records.lines[-1]):,},"
    if records.outcome == DONE:
        raise InputError(
            f"{place} is longer than {limit}. Check that the file is a table with one row on each "
            "line."
        )
    if records.outcome == FULL:
        raise InputError(
            f"{place} has too many cells. The limits are {MAX_COLUMNS:,} columns, and "
            f"{MAX_TOKENS:,} tokens in a transaction. Check --delimiter."
        )
    place = f"{name}, line {first_line + count_lines(records.content[: records.last_quote]):,},"
    mend = (
        'Close the quote, and write a quote inside a quoted cell as "". If quotes are ordinary '
        'characters add --quoting none, and if they are written as \\" add --quoting backslash.'
    )
    if records.outcome == STRAY_QUOTE:
        raise InputError(
            f"{place} opens a quote that is unclosed, or is closed in the middle of a cell. {mend} "
            "If the cells are split wrongly, give --delimiter."
        )
    extent = limit if len(records.content) > MAX_ROW_BYTES else "the end of the file"
    raise InputError(f"{place} has an unclosed quote that runs to {extent}. {mend}")


@kernel
def split_records(
    text: np.ndarray,
    stop: int,
    delimiter: int,
    escape: int,
    starts: np.ndarray,
    ends: np.ndarray,
    offsets: np.ndarray,
    lines: np.ndarray,
) -> tuple[int, int, int, bool]:
    """Find the raw cells of text[:stop], which ends with a line break and is followed by zeros.

    The text is taken 64 bytes at a time, as words with a bit for each byte. The quotes give the
    bytes that are inside quoted cells, and the delimiters and line breaks outside them end cells.
    Returns why it stopped, the number of whole records, where the last quoted cell opened, and
    whether the text is free of quotes and padding.
    """
    records = cells = line = opened = after_return = to_clean = 0
    closed, quoted, outcome = -1, False, DONE
    offsets[0] = lines[0] = starts[0] = 0
    for base in range(0, stop, VECTOR_BYTES):
        inside = -1 if quoted else 0
        quotes = marks_at(text, base, QUOTE) if escape else 0
        while quotes and outcome == DONE:
            at = base + lowest(quotes)
            quotes = without_lowest(quotes)
            if quoted:
                if escape == BACKSLASH and _is_escaped(text, at):
                    continue
                after = _past_spaces(text, at + 1, stop, delimiter)
                if not _ends_cell(text[np.uint64(after)], delimiter) and text[at + 1] != QUOTE:
                    outcome = STRAY_QUOTE
                    continue
                closed = at + 1
            elif at != closed:  # else it is the second of a doubled quote
                before = _before_spaces(text, 0, at, delimiter)
                if before and not _ends_cell(text[np.uint64(before - 1)], delimiter):
                    continue  # in the middle of a cell it is an ordinary character
                opened = at
            quoted = not quoted
            inside ^= shift_up(-1, at - base)
        delimiters, returns = marks_at(text, base, delimiter), marks_at(text, base, CR)
        breaks = returns | marks_at(text, base, LF) & ~(shift_up(returns, 1) | after_return)
        after_return = shift_down(returns, VECTOR_BYTES - 1)
        to_clean |= marks_at(text, base, SPACE, TAB, QUOTE, _NO_BREAK_TRAIL) & ~delimiters
        cell_ends, record_ends = (delimiters | breaks) & ~inside, breaks & ~inside
        if cells + popcount(cell_ends) >= len(starts):
            return FULL, records, opened, False
        first, marks = cells, cell_ends
        while marks:
            at = base + lowest(marks)
            marks = without_lowest(marks)
            ends[np.uint64(cells)] = at
            cells += 1
            starts[np.uint64(cells)] = at + 1
        while record_ends:
            bit = lowest(record_ends)
            record_ends = without_lowest(record_ends)
            so_far = ~shift_up(-2, bit)
            cell = first + popcount(cell_ends & so_far)
            if returns and text[base + bit] == CR and text[base + bit + 1] == LF:
                starts[np.uint64(cell)] += 1
            records += 1
            offsets[np.uint64(records)] = cell
            lines[np.uint64(records)] = line + popcount(breaks & so_far)
        line += popcount(breaks)
        if outcome != DONE:
            return outcome, records, opened, False
    return OPEN_QUOTE if quoted else DONE, records, opened, to_clean == 0


@kernel
def clean_cells(
    text: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    offsets: np.ndarray,
    escape: int,
    is_plain: bool,
    filled: np.ndarray,
) -> None:
    """Trim and unquote raw cells in place, and mark the records that hold anything."""
    for record in range(len(filled)):
        first, stop = np.int64(offsets[record]), np.int64(offsets[record + 1])
        if is_plain:  # it holds something if it is longer than its delimiters
            length = np.int64(ends[np.uint64(stop - 1)]) - starts[np.uint64(first)]
            filled[record] = length >= stop - first
            continue
        size, quoted = np.int64(0), 0
        for cell in range(np.uint64(first), np.uint64(stop)):
            start = _past_spaces(text, np.int64(starts[cell]), np.int64(ends[cell]), 0)
            end = _before_spaces(text, start, np.int64(ends[cell]), 0)
            if escape and start < end and text[np.uint64(start)] == QUOTE:
                start += 1
                source, last, end = start, end - 1, start
                while source < last:
                    byte = text[np.uint64(source)]
                    source += 1
                    escapes = (byte == QUOTE) | (byte == escape)
                    if escapes and text[source] == QUOTE and source < last:
                        byte = text[source]
                        source += 1
                    text[np.uint64(end)] = byte
                    end += 1
                quoted += 1
            starts[cell], ends[cell] = start, end
            size += end - start
        # A lone "" is how writers tell a row whose cells are all missing from a blank line.
        # Where every cell is quoted, the quotes say nothing.
        filled[record] = size > 0 or 0 < quoted < max(2, int(stop - first))


@inlined
def _may_be_space(byte: int, delimiter: int) -> bool:
    return ((byte <= SPACE) | (byte >= _NO_BREAK_TRAIL)) & (byte != delimiter)


@inlined
def _ends_cell(byte: int, delimiter: int) -> bool:
    return (byte == delimiter) | (byte == LF) | (byte == CR)


@inlined
def _past_spaces(text: np.ndarray, at: Any, stop: Any, delimiter: int) -> Any:
    """The first place from `at` on that is no space, tab or no-break space, or is the delimiter."""
    while at < stop and _may_be_space(text[np.uint64(at)], delimiter):
        if text[at] == SPACE or text[at] == TAB:
            at += 1
        elif text[at] == _NO_BREAK_LEAD and text[at + 1] == _NO_BREAK_TRAIL:
            at += 2
        else:
            break
    return at


@inlined
def _before_spaces(text: np.ndarray, start: Any, at: Any, delimiter: int) -> Any:
    while at > start and _may_be_space(text[np.uint64(at - 1)], delimiter):
        if text[at - 1] == SPACE or text[at - 1] == TAB:
            at -= 1
        elif text[at - 1] == _NO_BREAK_TRAIL and text[at - 2] == _NO_BREAK_LEAD:
            at -= 2
        else:
            break
    return at


@inlined
def _is_escaped(text: np.ndarray, at: Any) -> bool:
    """Whether an odd number of backslashes stands before this byte of a quoted cell."""
    first = at
    while text[first - 1] == BACKSLASH:
        first -= 1
    return (at - first) % 2 == 1
