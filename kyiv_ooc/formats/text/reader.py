"""Which records of a text file are rows of data, and which are header, blank or footnotes."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.headers import SAMPLE_ROWS, count_footer
from kyiv_ooc.formats.reader import TextReader
from kyiv_ooc.formats.streams import Input
from kyiv_ooc.formats.text import records as kernels
from kyiv_ooc.formats.text.decoding import Text
from kyiv_ooc.formats.text.dialect import Dialect, find_dialect
from kyiv_ooc.formats.text.records import Records, read_records
from kyiv_ooc.options.reading import DELIMITER_NAMES, ReadOptions
from kyiv_ooc.table.cells import MAX_COLUMNS, Cells, bounds_of, strings_of
from kyiv_ooc.wording import counted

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
            return rows >= SAMPLE_ROWS or size >= _JUDGED_BYTES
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
        count = asked or count_footer(_last_rows(held), len(self._layout.names), self.notices)
        for block in reversed(held):
            rows = np.flatnonzero(block.is_row)[::-1][: count - self.footer_rows]
            block.is_row[rows] = False
            self.footer_rows += len(rows)


def _last_rows(held: deque[RecordBlock]) -> list[list[str]]:
    """As `find_footer` takes them. Of a run of blank rows, one stands for all."""
    rows: list[list[str]] = []
    cells = 0
    for block in reversed(held):
        records = block.records
        for at in np.flatnonzero(block.is_row)[::-1][:SAMPLE_ROWS]:
            if len(rows) >= SAMPLE_ROWS or cells > 2 * MAX_COLUMNS:
                return rows[::-1]
            if rows and not block.is_row[at + 1 : at + 2].all():
                rows.append([])
            span = slice(*records.offsets[at : at + 2])
            rows.append(strings_of(records.text, records.starts[span], records.ends[span]))
            cells += len(rows[-1])
    return rows[::-1]


# Readers of text whose dialect is settled: delimited tables and transactions.

_KEPT_PLACES = 256
"""More than the blocks that can be on their way from the reader to the table."""


def open_text(opened: Input, options: ReadOptions) -> TextReader:
    text = Text(opened.stream, options.encoding, opened.name)
    dialect = find_dialect(text, options, opened.suffix)
    kind = DelimitedReader if dialect.layout.names else TransactionReader
    return kind(opened, text, dialect, options)


class Place(NamedTuple):
    """A point between two rows, from which another reader of the file can carry on."""

    rows: int
    offset: int
    """In the file."""
    encoding: str | None
    tally: Tally


class TextFileReader(TextReader):
    def __init__(self, opened: Input, text: Text, dialect: Dialect, options: ReadOptions) -> None:
        self.syntax, self.layout = dialect
        super().__init__(self.layout.names, decimal_comma=self.syntax.delimiter == ";")
        self.transactions = not self.names
        self.notices += self.layout.notices
        self.buffer_bytes = opened.buffer_bytes
        self._input, self._text = opened, text
        self._rows = Rows(text, dialect, options)
        self._skipped_lines = text.line - 1
        self._rows_read = 0
        self._places: deque[Place] = deque(maxlen=_KEPT_PLACES)

    def details(self) -> dict[str, Any]:
        return {
            "format": "transactions" if self.transactions else "csv",
            "compression": self._input.compression,
            "encoding": self._text.encoding or "utf-8",
            "byte_order_mark": bool(self._text.mark),
            "delimiter": self.syntax.delimiter,
            "skipped_lines": self._skipped_lines,
            "header": self.layout.header,
            "spare_cells": self.layout.spare,
        }

    def row_blocks(self, keep_raw: bool = False) -> Iterator[RecordBlock]:
        """All that follows the skipped lines."""
        text = self._text
        for block in self._rows.blocks(keep_raw):
            self.fraction = self._input.fraction
            self._rows_read += int(np.count_nonzero(block.is_row))
            if self.can_seek and not text.ended:
                offset = len(text.mark) + block.tally.consumed
                self._places.append(Place(self._rows_read, offset, text.encoding, block.tally))
            yield block
        self._add_notices()

    @property
    def can_seek(self) -> bool:
        return self._input.can_seek and self._text.is_verbatim

    def place_after(self, rows: int) -> Place | None:
        """Where the reader was, if one of its last blocks ended with that many rows."""
        return next((place for place in self._places if place.rows == rows), None)

    def continue_from(self, place: Place) -> None:
        """Pass over the rows before a place. None has been read yet."""
        self._input.seek(place.offset)
        self._text.continue_at(place.tally.consumed, place.tally.line)
        self._text.encoding = place.encoding
        self._rows.tally, self._rows_read = replace(place.tally), place.rows

    def restore(self, utf8: bytes) -> bytes:
        """Text in the file's own encoding."""
        return self._text.restore(utf8)

    def _add_notices(self) -> None:
        tally = self._rows.tally
        self.notices += self._rows.notices
        if self._text.guessed:
            self.notices.append(
                f"The file is not UTF-8, and was read as {self._text.encoding}. If letters look "
                "wrong, name its code page with --encoding."
            )
        if tally.doubtful_line:
            self.notices.append(
                f"Line {tally.doubtful_line:,} opens a quote that runs over lines which look like "
                "rows, and was read as one cell. If they are rows, add --quoting none."
            )
        if tally.blank_rows and len(self.names) == 1:
            self.notices.append(
                f"Skipped {counted(tally.blank_rows, 'blank line')}. To count one as a row with a "
                'missing cell, write it as "".'
            )
        elif tally.empty_rows:
            self.notices.append(
                f"Skipped {counted(tally.empty_rows, 'row')} in which every cell is empty. Row "
                "numbers count only the other rows."
            )

    def _sentence(self, kind: str, remarks: list[str]) -> str:
        encoding = (self._text.encoding or "utf-8").replace("utf", "UTF")
        parts = [kind, encoding + " (assumed; --encoding overrides)" * self._text.guessed]
        parts += [f"unpacked from {layer}" for layer in self._input.compression]
        if self._skipped_lines and not self.layout.titles:
            parts.append(f"{counted(self._skipped_lines, 'line')} skipped at the top")
        parts += remarks
        if self.syntax.quoting == "backslash":
            parts.append("quotes escaped by a backslash")
        if self._rows.footer_rows:
            parts.append(f"{counted(self._rows.footer_rows, 'row')} skipped at the end")
        tally = self._rows.tally
        if tally.blank_rows:
            parts.append(f"{counted(tally.blank_rows, 'blank row')} skipped")
        if tally.broken_rows:
            parts.append(f"{counted(tally.broken_rows, 'row')} with a line break in a cell")
        return ", ".join(parts)


class DelimitedReader(TextFileReader):
    def describe(self) -> str:
        delimiter = self.syntax.delimiter or ""
        kind = f"{DELIMITER_NAMES.get(delimiter, repr(delimiter))}-separated text"
        kind += " in aligned columns" * self.syntax.aligned
        trailing = ["a trailing delimiter ignored"] if self.layout.spare else []
        return self._sentence(
            kind if len(self.names) > 1 else "one column of text", self.layout.remarks + trailing
        )

    def cells(self, positions: Sequence[int]) -> Iterator[Cells]:
        width, wanted = len(self.names), np.array(positions, np.int64)
        everything = list(positions) == list(range(width))
        for block in self.row_blocks():
            records = block.records
            firsts = records.offsets[:-1][block.is_row]
            self._check_widths(block)
            if everything and len(firsts) * width == len(records.starts):
                yield Cells(records.text, records.starts, records.ends, len(firsts))
            elif len(firsts):
                chosen = (firsts[:, None] + wanted).ravel()
                yield Cells(records.text, records.starts[chosen], records.ends[chosen], len(firsts))

    def _check_widths(self, block: RecordBlock) -> None:
        records, is_row = block.records, block.is_row
        width, spare = len(self.names), self.layout.spare
        counts = np.diff(records.offsets)
        wrong = is_row & ((counts < width) | (counts > width + spare))
        overflowing = np.zeros_like(wrong)
        if spare:
            filled = bounds_of(records.ends > records.starts)
            last = records.offsets[1:]
            overflowing = is_row & (filled[last] > filled[np.minimum(last - counts + width, last)])
        if not (wrong | overflowing).any():
            return
        record = int((wrong | overflowing).argmax())
        place = f"{self._text.name}, line {block.first_line + int(records.lines[record]):,},"
        if not wrong[record]:
            raise InputError(
                f"{place} has a value after column {width:,}, where earlier rows have only a "
                "trailing delimiter. Mend the row; or, if that is a real column, give it a name "
                f"in the header or list it in --columns as c{width + 1}."
            )
        raise InputError(
            f"{place} has {counted(int(counts[record]), 'cell')} where "
            f"{'the header' if self.layout.header else 'the first row'} has {width:,}. Mend or "
            "remove that line, and quote any cell that holds the delimiter. If the file's layout "
            "was misjudged, give --delimiter, --skip-rows or --input-format transactions."
        )


class TransactionReader(TextFileReader):
    def describe(self) -> str:
        override = "".join(f" ({remark})" for remark in self.layout.remarks)
        header = ["the first row skipped as a header"] if self.layout.header else []
        return self._sentence(f"transactions, one set of items on each line{override}", header)

    def cells(self, positions: Sequence[int]) -> Iterator[Cells]:
        for records, is_row, *_ in self.row_blocks():
            counts = np.diff(records.offsets)
            tokens = (records.ends > records.starts) & np.repeat(is_row, counts)
            lengths = np.diff(bounds_of(tokens)[records.offsets])[is_row]
            if len(lengths):
                starts, ends = records.starts[tokens], records.ends[tokens]
                yield Cells(records.text, starts, ends, len(lengths), lengths)
