"""The reader of delimited tables and transactions: which records are rows of data, and their cells.

The job's own thread reads the bytes and keeps count of lines. All threads split them into cells.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.headers import SAMPLE_ROWS, count_footer
from kyiv_ooc.formats.reader import TextReader
from kyiv_ooc.formats.streams import Input
from kyiv_ooc.formats.text.decoding import Text
from kyiv_ooc.formats.text.dialect import find_dialect
from kyiv_ooc.formats.text.records import QUOTE, Records, read_records
from kyiv_ooc.options.reading import DELIMITER_NAMES, ReadOptions
from kyiv_ooc.system.memory import MEGABYTE
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.cells import MAX_COLUMNS, Cells, bounds_of, strings_of
from kyiv_ooc.wording import counted

_JUDGED_BYTES = MEGABYTE // 2
_MOST_FOOTER_BYTES = 8 * MEGABYTE
_KEPT_PLACES = 1024
"""More than the blocks that can be on their way from the reader to the table."""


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
    """The rows with a line break in a cell."""
    doubtful_line: int = 0
    """The first line where a quoted cell may have swallowed a row."""


class Place(NamedTuple):
    """A point between two rows, from which another reader of the file can carry on."""

    rows: int
    offset: int
    """In the file."""
    encoding: str | None
    tally: Tally


class RecordBlock(NamedTuple):
    records: Records
    is_row: np.ndarray
    """Which records are data, and not blank, header or footer."""
    first_line: int
    tally: Tally
    """At the end of the block."""

    @property
    def rows(self) -> int:
        return int(np.count_nonzero(self.is_row))

    def cells_at(self, positions: Any) -> np.ndarray:
        """The numbers of the cells in these columns, with one line for each row of data."""
        return self.records.offsets[:-1][self.is_row, np.newaxis] + np.array(positions, np.intp)

    def strings(self, record: int) -> list[str]:
        cells = slice(*self.records.offsets[record : record + 2])
        return strings_of(self.records.text, self.records.starts[cells], self.records.ends[cells])


class TextFileReader(TextReader):
    def __init__(self, opened: Input, options: ReadOptions, workers: Workers) -> None:
        self.text = Text(opened.stream, options.encoding, opened.name)
        self.syntax, self.layout, first_rows = find_dialect(self.text, options, opened.suffix)
        super().__init__(self.layout.names, decimal_comma=self.syntax.delimiter == ";")
        self.transactions, self.first_rows = not self.names, first_rows
        self.notices += self.layout.notices
        self.buffer_bytes = opened.buffer_bytes
        self.skipped_lines, self.footer_rows = self.text.line - 1, 0
        self.tally = Tally(self.text.consumed, self.text.line)
        self._input, self._options, self._workers = opened, options, workers
        self._rows_read = 0
        self._places: deque[Place] = deque(maxlen=_KEPT_PLACES)

    def cells(self, positions: Sequence[int]) -> Iterator[Cells]:
        of_block = _tokens_of if self.transactions else partial(self._cells_of, list(positions))
        blocks = self._workers.map(of_block, self.row_blocks(), lambda block: block.records.size)
        return (cells for cells in blocks if cells.rows)

    def row_blocks(self) -> Iterator[RecordBlock]:
        """All that follows the skipped lines. A block waits while it might hold the footer."""
        asked, text = self._options.skip_footer, self.text
        held: deque[RecordBlock] = deque()
        rows = size = 0  # of the held blocks but the first
        for block in self._marked_blocks():
            if held:
                rows, size = rows + block.rows, size + block.records.size
            held.append(block)
            self.fraction = self._input.fraction
            if asked and rows < asked and size > _MOST_FOOTER_BYTES:
                raise InputError(
                    f"--skip-footer leaves out more than {_MOST_FOOTER_BYTES // MEGABYTE} MiB, "
                    "which is the limit. Cut those rows from the file."
                )
            while size and (rows >= (asked or SAMPLE_ROWS) or (not asked and size > _JUDGED_BYTES)):
                block = held.popleft()
                rows, size = rows - held[0].rows, size - held[0].records.size
                self._rows_read += block.rows
                if self.can_seek:
                    offset = len(text.mark) + block.tally.consumed
                    self._places.append(Place(self._rows_read, offset, text.encoding, block.tally))
                yield block
        if asked is None and self.names:
            asked = count_footer(_last_rows(held), len(self.names), self.notices)
        for block in reversed(held):
            footer = np.flatnonzero(block.is_row)[::-1][: (asked or 0) - self.footer_rows]
            block.is_row[footer] = False
            self.footer_rows += len(footer)
        yield from held
        self._add_notices()

    @property
    def can_seek(self) -> bool:
        return self._input.can_seek and self.text.is_verbatim

    def place_after(self, rows: int) -> Place | None:
        """Where the reader was, if one of its last blocks ended with that many rows."""
        return next((place for place in self._places if place.rows == rows), None)

    def continue_from(self, place: Place) -> None:
        """Pass over the rows before a place. None has been read yet."""
        self._input.seek(place.offset)
        self.text.continue_at(place.tally.consumed, place.tally.line, place.encoding)
        self.tally, self._rows_read = replace(place.tally), place.rows

    def details(self) -> dict[str, Any]:
        return {
            "format": "transactions" if self.transactions else "csv",
            "compression": self._input.compression,
            "encoding": self.text.encoding or "utf-8",
            "byte_order_mark": bool(self.text.mark),
            "delimiter": self.syntax.delimiter,
            "skipped_lines": self.skipped_lines,
            "header": self.layout.header,
            "spare_cells": self.layout.spare,
        }

    def describe(self) -> str:
        layout, delimiter = self.layout, self.syntax.delimiter or ""
        kind = f"{DELIMITER_NAMES.get(delimiter, repr(delimiter))}-separated text"
        kind += " in aligned columns" * self.syntax.aligned
        remarks = layout.remarks + ["a trailing delimiter ignored"] * bool(layout.spare)
        if len(self.names) == 1:
            kind = "one column of text"
        elif self.transactions:
            kind = "transactions, one set of items on each line"
            kind += "".join(f" ({remark})" for remark in layout.remarks)
            remarks = ["the first row skipped as a header"] * layout.header
        encoding = (self.text.encoding or "utf-8").replace("utf", "UTF")
        parts = [kind, encoding + " (assumed; --encoding overrides)" * self.text.guessed]
        parts += [f"unpacked from {layer}" for layer in self._input.compression]
        if self.skipped_lines and not layout.titles:
            parts.append(f"{counted(self.skipped_lines, 'line')} skipped at the top")
        parts += remarks + ["quotes escaped by a backslash"] * (self.syntax.quoting == "backslash")
        counts = [
            (self.footer_rows, "row", "skipped at the end"),
            (self.tally.blank_rows, "blank row", "skipped"),
            (self.tally.broken_rows, "row", "with a line break in a cell"),
        ]
        return ", ".join(parts + [f"{counted(n, noun)} {what}" for n, noun, what in counts if n])

    def _marked_blocks(self) -> Iterator[RecordBlock]:
        """Blocks in which the blank rows and the header are marked as no data."""
        tally = self.tally
        for records in read_records(self.text, self.syntax, self._workers):
            if records.lines[-1] >= len(records.offsets):
                self._check_line_breaks(records)
            is_row, first_line = records.filled.copy(), tally.line
            if not is_row.all():
                with_cells = np.diff(records.offsets)[~is_row] > 1
                tally.empty_rows += int(with_cells.sum()) * (self.syntax.delimiter is not None)
                tally.blank_rows += len(with_cells)
            if lacking := self.layout.header_rows - tally.header_rows:
                header = np.flatnonzero(is_row)[:lacking]
                is_row[header] = False
                tally.header_rows += len(header)
            tally.consumed += records.size
            tally.line += int(records.lines[-1])
            yield RecordBlock(records, is_row, first_line, replace(tally))

    def _check_line_breaks(self, records: Records) -> None:
        """Two stray quotes swallow the rows between them, and leave one of the right width."""
        spans, doubtful = np.diff(records.lines), []
        broken = np.flatnonzero(spans > 1).tolist()
        self.tally.broken_rows += len(broken)
        mark = (self.syntax.delimiter or " ").encode()
        for at in broken if self.names and not self._options.quoting else ():
            first, stop = records.offsets[at : at + 2].tolist()
            lines = records.content[records.raw_starts[first] : records.raw_ends[stop - 1]]
            widths = [line.count(mark) + 1 for line in lines.splitlines() if line]
            if len(widths) > 1 and set(widths) == {stop - first}:
                doubtful.append(at)
        if not doubtful:
            return
        line = self.tally.line + int(records.lines[doubtful[0]])
        first_bytes = np.frombuffer(records.content, np.uint8).take(records.raw_starts, mode="clip")
        is_long = len(self.names) > 2 and spans[doubtful].max() > 2
        if is_long or np.count_nonzero(first_bytes == QUOTE) <= 2 * len(doubtful):
            raise InputError(
                f"{self.text.name}, line {line:,}, opens a quote that runs over lines which look "
                "like rows of their own. If quotes are ordinary characters add --quoting none, and "
                "if this is one cell add --quoting double."
            )
        self.tally.doubtful_line = self.tally.doubtful_line or line  # the file does quote cells

    def _cells_of(self, positions: list[int], block: RecordBlock) -> Cells:
        """Any thread may call it. A row of the wrong width is refused."""
        records, width, spare = block.records, len(self.names), self.layout.spare
        counts, rows = np.diff(records.offsets), block.rows
        faulty = wrong = block.is_row & ((counts < width) | (counts > width + spare))
        if spare:
            filled, last = bounds_of(records.ends > records.starts), records.offsets[1:]
            overflows = filled[last] > filled[np.minimum(last - counts + width, last)]
            faulty = wrong | block.is_row & overflows
        if not faulty.any():
            if positions == list(range(width)) and rows * width == len(records.starts):
                return Cells(records.text, records.starts, records.ends, rows)
            chosen = block.cells_at(positions).ravel()
            return Cells(records.text, records.starts.take(chosen), records.ends.take(chosen), rows)
        record = int(faulty.argmax())
        place = f"{self.text.name}, line {block.first_line + int(records.lines[record]):,},"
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

    def _add_notices(self) -> None:
        tally = self.tally
        if self.text.guessed:
            self.notices.append(
                f"The file is not UTF-8, and was read as {self.text.encoding}. If letters look "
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


def _tokens_of(block: RecordBlock) -> Cells:
    records = block.records
    tokens = (records.ends > records.starts) & np.repeat(block.is_row, np.diff(records.offsets))
    lengths = np.diff(bounds_of(tokens)[records.offsets])[block.is_row]
    return Cells(records.text, records.starts[tokens], records.ends[tokens], len(lengths), lengths)


def _last_rows(held: deque[RecordBlock]) -> list[list[str]]:
    """The last rows as `count_footer` takes them."""
    rows: list[list[str]] = []
    cells, follows_gap = 0, False
    for block in reversed(held):
        stop = len(block.is_row)
        for at in np.flatnonzero(block.is_row)[::-1][:SAMPLE_ROWS].tolist():
            if len(rows) >= SAMPLE_ROWS or cells > 2 * MAX_COLUMNS:
                return rows[::-1]
            rows += [[]] * bool(rows and (follows_gap or at + 1 < stop)) + [block.strings(at)]
            cells, stop, follows_gap = cells + len(rows[-1]), at, False
        follows_gap |= stop > 0
    return rows[::-1]
