"""Turning a stream's bytes into UTF-8 (`Text`), and cutting that into records and cells.

The splitting is our own compiled loop, because Arrow's CSV reader holds dozens of blocks in memory,
lets an unclosed quote swallow the rest of a file, and quotes records in its errors. Ours also says
where each cell lies, which lets a copy keep every byte that does not change.
"""

import codecs
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.sources import Stream
from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.jit.lanes import VECTOR_BYTES, marks_at
from kyiv_ooc.jit.words import lowest, popcount, shift_down, shift_up, without_lowest
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.cells import MAX_COLUMNS, MAX_ROW_BYTES, MAX_TOKENS, bounds_of, padded
from kyiv_ooc.tuning import tuning

_MARKS = {
    "utf-32-le": codecs.BOM_UTF32_LE,
    "utf-32-be": codecs.BOM_UTF32_BE,
    "utf-16-le": codecs.BOM_UTF16_LE,
    "utf-16-be": codecs.BOM_UTF16_BE,
    "utf-8": codecs.BOM_UTF8,
}
_LINE_BREAK = re.compile(rb"\r\n?|\n")
_HIGH_BYTES = bytes(range(0x80, 0x100))
_CYRILLIC = bytes(range(0xC0, 0x100)) + "ЁёЄєІіЇїҐґЎў№«»\N{EM DASH}".encode("cp1251")
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19]")
_HIGH_RUN = re.compile(rb"[\x80-\xff]+")
_UTF8_RUN = re.compile(
    rb"[\xc2-\xf4](?<![\x80-\xff].)(?:(?<=[\xc2-\xdf])|(?<=[\xe0-\xef])[\x80-\xbf]"
    rb"|(?<=[\xf0-\xf4])[\x80-\xbf]{2})[\x80-\xbf]"
    rb"(?:(?:[\xc2-\xdf]|[\xe0-\xef][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})[\x80-\xbf])*+"
    rb"(?![\x80-\xff])",
    re.DOTALL,
)
"""A whole run of non-ASCII bytes that is well-formed UTF-8, which a code page rarely gives."""


class Text:
    """A stream decoded to UTF-8, of which `pending` has been read but not yet consumed.

    If no encoding is given, it is told from the first bytes that are not ASCII.
    """

    def __init__(self, stream: Stream, encoding: str | None, name: str) -> None:
        self.name = name
        self.pending = bytearray()
        self.line = 1
        """The number of the line with which `pending` starts."""
        self.consumed = 0
        """The bytes of UTF-8 before `pending`."""
        self.ended = False
        self.guessed = False
        """Whether the encoding is a code page that nothing in the file names."""
        self._stream = stream
        self._held = b""
        start = stream.peek(4096)
        marked = next((name for name, mark in _MARKS.items() if start.startswith(mark)), None)
        self.mark = _MARKS[marked] if marked else b""
        if marked and encoding and not marked.startswith(encoding.removesuffix("-sig")):
            raise InputError(
                f"{name} starts with the byte-order mark of {marked}, but --encoding says "
                f"{encoding}. Leave --encoding out."
            )
        stream.read(len(self.mark))
        if encoding in ("utf-16", "utf-32") and not marked:
            encoding += "-be" if start[:1] == b"\0" else "-le"
        self._declared = encoding is not None or marked is not None
        self.encoding = marked or (encoding and encoding.removesuffix("-sig")) or _wide(start)
        """None while every byte has been ASCII."""
        self._decoder = codecs.getincrementaldecoder(self.encoding or "utf-8")()
        if self.encoding is None and len(_CONTROLS.findall(start)) > 2 + len(start) // 20:
            self._refuse_control_bytes(start, 0)

    def fill(self, size: int) -> None:
        """Read until `size` bytes are pending, or the stream ends."""
        while len(self.pending) < size and not self.ended:
            piece = self._stream.read(tuning().text_block_bytes)
            self.ended = len(piece) < tuning().text_block_bytes
            piece = self._as_utf8(piece)
            if (at := piece.find(0)) >= 0:
                self._refuse_control_bytes(piece, at)
            self.pending += piece

    def lines_ahead(self, size: int) -> bytes:
        """The whole lines in the next `size` bytes, or one longer line. Nothing is consumed.

        A line that is longer than any row may be is cut off.
        """
        self.fill(size + 1)
        pending = self.pending
        stop = pending.rfind(b"\n", 0, size) + 1
        stop = max(stop, pending.rfind(b"\r", stop, size - 1) + 1)  # never half of a CRLF
        if len(pending) <= size:
            stop = size
        while not stop:
            found = _LINE_BREAK.search(pending, size - 1)
            if found and found.end() < len(pending):
                stop = found.end()
            elif self.ended or len(pending) > MAX_ROW_BYTES + 2:
                stop = len(pending)
            self.fill(0 if stop else min(2 * len(pending), MAX_ROW_BYTES + 3))
        return bytes(memoryview(pending)[:stop])

    def consume(self, content: bytes) -> None:
        """Pass over the first of what `lines_ahead` gave."""
        del self.pending[: len(content)]
        self.consumed += len(content)
        self.line += count_lines(content)

    def take_lines(self, count: int) -> Iterator[bytes]:
        """Consume so many lines, paying no heed to quotes."""
        while count and (content := self.lines_ahead(tuning().text_block_bytes)):
            lines = content.splitlines(keepends=True)[:count]
            self.consume(b"".join(lines))
            count -= len(lines)
            yield from lines

    @property
    def is_verbatim(self) -> bool:
        """Whether the UTF-8 so far is the stream's own bytes."""
        return self.encoding in (None, "utf-8")

    def continue_at(self, consumed: int, line: int, encoding: str | None) -> None:
        """Forget what is pending. The caller has moved the stream to the start of that line."""
        self.consumed, self.line, self.ended, self._held = consumed, line, False, b""
        self.encoding = encoding
        self.pending.clear()
        self._decoder.reset()

    def restore(self, utf8: bytes) -> bytes:
        """Text from this stream as the bytes that it came from."""
        if self.encoding is None or self.is_verbatim:
            return utf8
        if self.guessed:
            table = codecs.charmap_build(_code_page(self.encoding))
            return codecs.charmap_encode(utf8.decode(), "strict", table)[0]
        return utf8.decode().encode(self.encoding)

    def _as_utf8(self, piece: bytes) -> bytes:
        if self._declared or (self.encoding not in (None, "utf-8") and not self.guessed):
            return self._decode(piece)
        piece, self._held = self._held + piece, b""
        if piece.isascii():
            return piece
        if not self.ended:  # keep each run of non-ASCII bytes whole, so that it can be judged
            whole = len(piece.rstrip(_HIGH_BYTES)) or len(piece)
            piece, self._held = piece[:whole], piece[whole:]
        if self.encoding is None and (run := _HIGH_RUN.search(piece)):
            is_whole = 2 * len(run[0]) < tuning().text_block_bytes
            self.guessed = is_whole and not _UTF8_RUN.match(piece, run.start())
            self.encoding = _likely_code_page(piece) if self.guessed else "utf-8"
            if self.encoding is None and 0 not in piece:
                raise InputError(
                    f"{self._place(piece[: run.start()])} is not UTF-8, and its code page cannot "
                    "be told. Name it with --encoding: cp1252 (Western), cp1250, cp1251, cp1253, "
                    "cp932 (Japanese), gb18030, big5 or cp949 (Korean), for example."
                )
        if self.encoding is None:  # only ASCII so far, or binary data that `fill` will refuse
            return piece
        if not self.guessed:
            return self._decode(piece)
        if 0 not in piece and (run := _UTF8_RUN.search(piece)):
            raise self._mixed(piece[: run.start()], "looks like UTF-8, but earlier text is not")
        return codecs.charmap_decode(piece, "strict", _code_page(self.encoding))[0].encode()

    def _decode(self, piece: bytes) -> bytes:
        try:
            return self._decoder.decode(piece, self.ended).encode()
        except UnicodeError as error:
            good = getattr(error, "object", b"")[: getattr(error, "start", 0)]
            if isinstance(good, bytes):
                good = good.decode(self.encoding or "utf-8", "replace")
            before = good.encode(errors="replace")
        if self.encoding == "utf-8" and not self._declared:
            if (at := piece.find(0)) >= 0:
                self._refuse_control_bytes(piece, at)
            raise self._mixed(before, "is not UTF-8, but earlier text is")
        raise InputError(
            f"{self._place(before)} is not valid {self.encoding}: the file is cut off, mixes "
            "encodings or has another one. Save it again as UTF-8, or give the right --encoding."
        )

    def _place(self, before: bytes) -> str:
        return f"{self.name}, line {self.line + count_lines(self.pending + before):,},"

    def _mixed(self, before: bytes, fault: str) -> InputError:
        return InputError(
            f"{self._place(before)} {fault}. With a mix of encodings one value would count as "
            "two. Save the file again as UTF-8, or, if it has only one, name it with --encoding."
        )

    def _refuse_control_bytes(self, piece: bytes, at: int) -> None:
        raise InputError(
            f"{self._place(piece[:at])} holds binary data, not text. Export the table as CSV or "
            "Parquet, or say what the file is with --input-format or --encoding."
        )


def count_lines(text: bytes | bytearray) -> int:
    """The number of line breaks, be they LF, CRLF or CR."""
    codes = np.frombuffer(text, np.uint8)  # NumPy counts several times faster than `bytes.count`
    breaks = codes == ord("\n")
    if b"\r" in text:
        returns = codes == ord("\r")
        breaks[1:] &= ~returns[:-1]
        breaks |= returns
    return int(np.count_nonzero(breaks))


def _wide(start: bytes) -> str | None:
    """UTF-16 or UTF-32 with no mark, known by the zeros in its delimiters and digits."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be") if 0 in start else ():
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(start)
        except UnicodeError:
            continue
        plain = 8 * sum(map(str.isascii, text)) > len(text)
        if plain and re.search("[\r\n,;\t|]", text) and not _CONTROLS.search(text.encode()):
            return encoding
    return None


def _likely_code_page(piece: bytes) -> str | None:
    """Western text has lone accented letters, and Cyrillic whole words of them. None if neither."""
    runs = _HIGH_RUN.findall(piece)[:1000]
    signs = b"".join(runs)
    in_words = sum(len(run) for run in runs if len(run) > 2)
    if 2 * in_words <= len(signs):
        return "cp1252"
    lower_case = sum(byte >= 0xE0 for byte in signs)
    if 50 * len(signs.translate(None, _CYRILLIC)) < len(signs) < 2 * lower_case:
        return "cp1251"
    return None


def _code_page(encoding: str) -> str:
    """A different character for every byte, so that a wrong guess cannot merge two values."""
    decoded = bytes(range(256)).decode(encoding, "replace")
    return "".join(chr(byte) if sign == "\ufffd" else sign for byte, sign in enumerate(decoded))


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
