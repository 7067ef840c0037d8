"""The reader of delimited tables and transactions: which records are rows of data, and their cells.

The delimiter is the one that gives the most even rows. Text that no delimiter splits is one column,
or transactions. Where two readings are as likely, the file is refused with the flags to choose by.
The job's own thread reads the bytes and keeps count of lines. All threads split them into cells.
"""

import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.headers import MOST_NOTES, SAMPLE_ROWS, Layout, count_footer, find_layout
from kyiv_ooc.formats.sources import Input, Reader
from kyiv_ooc.formats.text import records as splitting
from kyiv_ooc.formats.text.records import Records, Syntax, Text, split
from kyiv_ooc.options.reading import DELIMITER_NAMES, ReadOptions
from kyiv_ooc.system.memory import MEGABYTE
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.cells import MAX_COLUMNS, MAX_ROW_BYTES, Cells, bounds_of, strings_of
from kyiv_ooc.table.columns import check_width
from kyiv_ooc.table.schema import Block, Column, Schema
from kyiv_ooc.wording import counted

_JUDGED_BYTES = MEGABYTE // 2
_MOST_FOOTER_BYTES = 8 * MEGABYTE
_KEPT_PLACES = 1024
"""More than the blocks that can be on their way from the reader to the table."""
_CANDIDATES = "\t;|,"
_TRANSACTION_SUFFIXES = (".dat", ".fimi", ".basket", ".baskets")
_FIRST_WINDOW = 1 << 16
_WINDOWS = {_FIRST_WINDOW: MOST_NOTES + 10, 1 << 18: MOST_NOTES + 10, 1 << 20: 2, MAX_ROW_BYTES: 2}
"""The bytes that are sampled, in turn, until they hold so many rows."""
_SAMPLED_CELL_BYTES = 1 << 16
SEP_LINE = re.compile(rb'"?sep=([^\r\n"])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_QUOTED_NAMES = re.compile(rb'"[^"\r\n]*"( "[^"\r\n]*")+[\r\n]')
"""The first line from R's write.table."""
_MARKUP = re.compile(
    rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*<(\?xml|!doctype|html|table)[\s>]|%PDF-', re.IGNORECASE
)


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


class TextFileReader(Reader):
    """Its cells are text already, so `cells` lets them become items without Arrow."""

    def __init__(self, opened: Input, options: ReadOptions, workers: Workers) -> None:
        self.text = Text(opened.stream, options.encoding, opened.name)
        self.syntax, self.layout, first_rows = _find_dialect(self.text, options, opened.suffix)
        columns = list(map(Column, self.layout.names))
        super().__init__(Schema(columns, decimal_comma=self.syntax.delimiter == ";"))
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

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        """Arrays of strings, with null for an empty cell."""
        from kyiv_ooc.table.arrays import strings_at

        for text, starts, ends, rows, _ in self.cells(positions):
            spans = zip(starts.reshape(rows, -1).T, ends.reshape(rows, -1).T, strict=True)
            yield Block([strings_at(text, first, last, last > first) for first, last in spans])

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
        for records in splitting.read_records(self.text, self.syntax, self._workers):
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
        if is_long or np.count_nonzero(first_bytes == splitting.QUOTE) <= 2 * len(doubtful):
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


class _Sample:
    """The first records that are not blank, as one syntax splits them."""

    def __init__(self, text: Text, syntax: Syntax) -> None:
        self.syntax, self.delimiter, self._text = syntax, syntax.delimiter or " ", text
        for window, enough in _WINDOWS.items():
            self._window = window
            records, filled = self._split()
            self.faulty = records.outcome in (splitting.STRAY_QUOTE, splitting.FULL)
            if self.faulty or len(text.pending) <= self._window or len(filled) >= enough:
                break
        self.widths: list[int] = np.diff(records.offsets)[filled].tolist()
        self.lines: list[int] = records.lines[filled].tolist()
        several = Counter(width for width in self.widths if width > 1)
        self.width = several.most_common(1)[0][0] if several else 1

    def rows(self) -> list[list[str]]:
        records, filled = self._split()  # again, so that rival samples do not each hold the text
        if not self.widths and records.outcome:
            splitting.refuse(self._text.name, self._text.line, records)
        if self.widths and self.syntax.delimiter:
            check_width(self.widths[0])
        ends = np.minimum(records.ends, records.starts + _SAMPLED_CELL_BYTES)
        rows: list[list[str]] = []
        for start, width in zip(records.offsets[filled].tolist(), self.widths, strict=True):
            cells = slice(start, start + min(width, MAX_COLUMNS + 1))
            rows.append(strings_of(records.text, records.starts[cells], ends[cells]))
            if sum(map(len, rows)) > 2 * MAX_COLUMNS:
                break
        return rows

    def _split(self) -> tuple[Records, np.ndarray]:
        records = split(self._text.lines_ahead(self._window), self.syntax)
        return records, np.flatnonzero(records.filled)[:SAMPLE_ROWS]

    def splits_a_table(self) -> bool:
        """Whether the delimiter is in the first row, or in most rows below a title."""
        top = next((row for row, width in enumerate(self.widths) if width > 1), None)
        if top is None or top > MOST_NOTES:
            return False
        table = self.widths[top:]
        return top == 0 or (len(table) > 1 and 2 * sum(width > 1 for width in table) > len(table))

    def misfits(self, rows: int) -> int:
        return sum(width != self.width for width in self.widths[:rows]) + self.faulty


def _find_dialect(
    text: Text, options: ReadOptions, suffix: str
) -> tuple[Syntax, Layout, list[list[str]]]:
    """How the text is split, where its table starts, and some rows of data.

    It leaves `text` at the header or, if there is none, at the first row.
    """
    deque(text.take_lines(options.skip_rows or 0), maxlen=0)
    text.fill(_FIRST_WINDOW)
    if options.input_format is None and _MARKUP.match(text.pending):
        raise InputError(
            f"{text.name} looks like JSON, XML, HTML or PDF. Export the table as CSV or Parquet, "
            "or add --input-format csv if it is delimited text."
        )
    notices: list[str] = []
    if (sample := _table_sample(text, options, suffix, notices)) is None:
        if options.columns or options.exclude or options.bins:
            raise InputError(
                f"{text.name} is read as transactions, which have no columns for --columns, "
                "--exclude or --bin. If it is a table with spaces between its cells, add "
                "--delimiter space."
            )
        remarks = [] if options.input_format else ["--input-format csv overrides"]
        layout = Layout(
            0, options.header_rows or int(bool(options.header)), [], 0, remarks, notices
        )
        return Syntax(options.delimiter, options.quoting or "double"), layout, []
    rows = sample.rows()
    if not rows:
        below = " below the lines that --skip-rows leaves out" if options.skip_rows else ""
        raise InputError(f"{text.name} is empty{below}. Give a table with at least one row.")
    layout = find_layout(rows, options)
    layout.notices.extend(notices)
    deque(text.take_lines(sample.lines[layout.titles]), maxlen=0)
    return sample.syntax, layout, rows[layout.titles + layout.header_rows :]


def _table_sample(
    text: Text, options: ReadOptions, suffix: str, notices: list[str]
) -> _Sample | None:
    """The first rows as the delimiter splits them, or None for transactions."""
    if options.input_format == "transactions":
        return None
    delimiter = options.delimiter
    if declared := SEP_LINE.match(text.pending):
        delimiter = delimiter or declared[1].decode()
        next(text.take_lines(1))
    if delimiter or _QUOTED_NAMES.match(text.pending):
        return _sample_for(text, delimiter or " ", options)
    if sample := _best_sample(text, options):
        return sample
    is_baskets = not options.input_format and _looks_like_transactions(
        text, options, suffix, notices
    )
    return None if is_baskets else _sample_for(text, ",", options)


def _sample_for(text: Text, delimiter: str, options: ReadOptions) -> _Sample:
    """The sample for a delimiter, with the quoting and the padding that the lines show."""
    sample = _Sample(text, Syntax(delimiter, options.quoting or "double"))
    if options.quoting is None and text.pending.find(b'\\"', 0, _FIRST_WINDOW) >= 0:
        rival = _Sample(text, sample.syntax._replace(quoting="backslash"))
        if sample.faulty and not rival.faulty:
            sample = rival
    if delimiter == " ":
        rival = _Sample(text, sample.syntax._replace(aligned=True))
        ours, theirs = (each.misfits(SAMPLE_ROWS) for each in (sample, rival))
        if theirs < ours or (theirs == ours and rival.width < sample.width):
            sample = rival
    return sample


def _best_sample(text: Text, options: ReadOptions) -> _Sample | None:
    """The delimiter that gives the most even rows, or None if no delimiter gives a table."""
    samples = [_sample_for(text, mark, options) for mark in _CANDIDATES]
    samples = [sample for sample in samples if sample.splits_a_table()]
    if not samples:
        return None
    rows = min(len(sample.widths) for sample in samples)
    least = min(sample.misfits(rows) for sample in samples)
    samples = [sample for sample in samples if sample.misfits(rows) == least]
    if len(samples) == 1:
        return samples[0]
    if samples[0].delimiter == "\t":  # text seldom holds tabs, except as padding
        cells, rival = samples[0].rows()[-1], samples[1]
        if not any(cell.startswith(rival.delimiter) for cell in cells[1:]):
            return rival if cells[0].endswith(rival.delimiter) else samples[0]
    elif len(samples) == 2 and samples[1].delimiter == ",":
        cells = [cell for row in samples[0].rows()[1:] for cell in row if "," in cell]
        if all(re.fullmatch(r"[-+]?[\d. ]*,\d+\D*", cell) for cell in cells):  # decimal commas
            return samples[0]
    samples.sort(key=lambda sample: -sample.width)
    if samples[0].width >= 2 * samples[1].width:
        return samples[0]
    first, second = (DELIMITER_NAMES[sample.delimiter] for sample in samples[:2])
    raise InputError(
        f"{text.name} splits as evenly at each {first} as at each {second}. Say which with "
        f"--delimiter {first} or --delimiter {second}."
    )


def _looks_like_transactions(
    text: Text, options: ReadOptions, suffix: str, notices: list[str]
) -> bool:
    """Tell transactions from a single column, given that no delimiter splits the lines."""
    rows = [[token for token in row if token] for row in _Sample(text, Syntax(None)).rows()]
    lengths = Counter(map(len, rows))
    named = suffix in _TRANSACTION_SUFFIXES
    numbers = [all(token.isdigit() for token in row) for row in rows]
    if not rows or max(lengths) == 1:
        return named and all(numbers) and options.header is None
    if any(token.startswith('"') for row in rows for token in row[:1]) and not named:
        return False
    spaced = 2 * lengths[1] < len(rows)
    even = len(lengths) == 1 and len(rows) > 1
    # Where a token stands in two positions, sets would merge what columns keep apart.
    columns = [set(column) for column in zip(*rows, strict=False)]
    position_matters = even and sum(map(len, columns)) > len(set().union(*columns))
    if all(numbers):
        ascend = all((len(a), a) < (len(b), b) for row in rows for a, b in pairwise(row))
        unclear = position_matters and not (named and ascend)
    else:
        digits = [any(token[-1].isdigit() for token in row) for row in rows]
        unclear = even and all(digits[1:]) and not digits[0]
        if not named and options.header is None and not options.columns:
            words = len(rows[0])
            unclear |= (even and words > 2) if suffix == ".csv" else (spaced and words > 1)
    if unclear:
        raise InputError(
            f"The lines of {text.name} have no delimiter but spaces. Add --delimiter space if "
            "they hold columns, --input-format transactions if each is a set of items, or "
            "--input-format csv if each is one value."
        )
    if options.header is not True and (named or all(numbers)):
        if position_matters:
            notices.append(
                "Each line was read as a set of items, though all are equally long. If they hold "
                "columns, add --delimiter space."
            )
        return True
    if spaced:
        notices.append(
            "Each line was read as one value, spaces included. For sets of items add "
            "--input-format transactions, and for columns --delimiter space."
        )
    return False
