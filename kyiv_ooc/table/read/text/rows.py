"""Which records of a text file are rows of data, and which are header, blank or footnotes."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.cells import MAX_COLUMNS, strings_of
from kyiv_ooc.table.read.footer import FOOTER_ROWS, find_footer
from kyiv_ooc.table.read.text import kernels
from kyiv_ooc.table.read.text.decoding import Text
from kyiv_ooc.table.read.text.dialect import Dialect
from kyiv_ooc.table.read.text.records import Records, read_records

_JUDGED_BYTES = 1 << 19
_MOST_FOOTER_BYTES = 8 << 20


@dataclass
class Tally:
    """What has been passed on the way to a place in the text."""

    consumed: int = 0
    line: int = 1
    header_rows: int = 0
    blank_rows: int = 0
    empty_rows: int = 0
    """The blank rows that have delimiters."""
    broken_rows: int = 0
    """Those with a line break in a cell."""
    doubtful_line: int = 0
    """The first where a quoted cell may have swallowed a row."""


class Raw(NamedTuple):
    """Records as the file has them, in UTF-8, and their cells with quotes and padding."""

    content: bytes
    starts: np.ndarray
    ends: np.ndarray


class RecordBlock(NamedTuple):
    records: Records
    """Cleaned."""
    is_row: np.ndarray
    first_line: int
    tally: Tally
    """At the end of the block."""
    raw: Raw | None


class Rows:
    def __init__(self, text: Text, dialect: Dialect, options: ReadOptions) -> None:
        self._text, self._options = text, options
        self._syntax, self._layout = dialect
        self.tally = Tally()
        self.footer_rows = 0
        self.notices: list[str] = []

    def blocks(self, keep_raw: bool = False) -> Iterator[RecordBlock]:
        """Blocks are held back for as long as they might hold the footer."""
        asked = self._options.skip_footer
        held: deque[RecordBlock] = deque()
        for block in self._below_header(keep_raw):
            held.append(block)
            while held and self._cannot_hold_footer(list(islice(held, 1, None)), asked):
                yield held.popleft()
        if asked or (asked is None and self._layout.names):
            self._leave_out_footer(held)
        yield from held

    def _cannot_hold_footer(self, later: list[RecordBlock], asked: int | None) -> bool:
        rows = sum(int(block.is_row.sum()) for block in later)
        size = sum(block.records.size for block in later)
        if asked is None:
            return rows >= FOOTER_ROWS or size >= _JUDGED_BYTES
        if rows < asked and size > _MOST_FOOTER_BYTES:
            raise InputError(
                f"--skip-footer leaves out more than {_MOST_FOOTER_BYTES >> 20} MiB, which is the "
                "limit. Cut those rows from the file."
            )
        return rows >= asked

    def _below_header(self, keep_raw: bool) -> Iterator[RecordBlock]:
        text, tally = self._text, self.tally
        for records in read_records(text, self._syntax):
            raw = None
            if keep_raw:
                content = bytes(text.pending[: records.size])
                raw = Raw(content, records.starts.copy(), records.ends.copy())
            if records.lines[-1] >= len(records.offsets):
                self._check_line_breaks(records)
            is_row = records.clean(self._syntax)
            if not is_row.all():
                with_cells = np.diff(records.offsets)[~is_row] > 1
                tally.empty_rows += int(with_cells.sum()) * (self._syntax.delimiter is not None)
                tally.blank_rows += len(with_cells)
            if lacking := self._layout.header_rows - tally.header_rows:
                header = np.flatnonzero(is_row)[:lacking]
                is_row[header] = False
                tally.header_rows += len(header)
            tally.consumed = text.consumed + records.size
            tally.line = text.line + int(records.lines[-1])
            yield RecordBlock(records, is_row, text.line, replace(tally), raw)

    def _check_line_breaks(self, records: Records) -> None:
        """Two stray quotes swallow the rows between them, and leave one of the right width."""
        spans = np.diff(records.lines)
        self.tally.broken_rows += int((spans > 1).sum())
        if self._options.quoting or not self._layout.names:
            return
        doubtful = [
            at for at in np.flatnonzero(spans > 1).tolist() if self._reads_as_rows(records, at)
        ]
        if not doubtful:
            return
        line = self._text.line + int(records.lines[doubtful[0]])
        quoted_cells = np.count_nonzero(records.text[records.starts] == kernels.QUOTE)
        is_long = len(self._layout.names) > 2 and spans[doubtful].max() > 2
        if quoted_cells > 2 * len(doubtful) and not is_long:  # the file does quote its cells
            self.tally.doubtful_line = self.tally.doubtful_line or line
            return
        raise InputError(
            f"{self._text.name}, line {line:,}, opens a quote that runs over lines which look like "
            "rows of their own. If quotes are ordinary characters add --quoting none, and if this "
            "is one cell add --quoting double."
        )

    def _reads_as_rows(self, records: Records, at: int) -> bool:
        """Whether each line of a record would be a whole row if its line breaks were not quoted."""
        first, stop = records.offsets[at : at + 2]
        content = records.text[records.starts[first] : records.ends[stop - 1]].tobytes()
        mark = (self._syntax.delimiter or " ").encode()
        widths = [line.count(mark) + 1 for line in content.splitlines() if line]
        return len(widths) > 1 and all(width == stop - first for width in widths)

    def _leave_out_footer(self, held: deque[RecordBlock]) -> None:
        asked = self._options.skip_footer
        last_rows = [] if asked else _last_rows(held)
        footer = find_footer(last_rows, len(self._layout.names), self._options)
        self.notices += footer.notices
        for block in reversed(held):
            rows = np.flatnonzero(block.is_row)[::-1][: footer.rows - self.footer_rows]
            block.is_row[rows] = False
            self.footer_rows += len(rows)


def _last_rows(held: deque[RecordBlock]) -> list[list[str]]:
    """As `find_footer` takes them. Of a run of blank rows, one stands for all."""
    rows: list[list[str]] = []
    cells = 0
    for block in reversed(held):
        records = block.records
        for at in np.flatnonzero(block.is_row)[::-1][:FOOTER_ROWS]:
            if len(rows) >= FOOTER_ROWS or cells > 2 * MAX_COLUMNS:
                return rows[::-1]
            if rows and not block.is_row[at + 1 : at + 2].all():
                rows.append([])
            span = slice(*records.offsets[at : at + 2])
            rows.append(strings_of(records.text, records.starts[span], records.ends[span]))
            cells += len(rows[-1])
    return rows[::-1]
