"""Working out a text file's delimiter, quoting and layout from its first lines.

The delimiter is the one that gives the most even rows. Text that no delimiter splits is one column,
or transactions. Where two readings are as likely, the file is refused with the flags to choose by.
"""

import re
from collections import Counter, deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.headers import MOST_NOTES, SAMPLE_ROWS, Layout, find_layout
from kyiv_ooc.formats.text.decoding import Text
from kyiv_ooc.formats.text.records import FULL, STRAY_QUOTE, Records, Syntax, refuse, split
from kyiv_ooc.options.reading import DELIMITER_NAMES, ReadOptions
from kyiv_ooc.table.cells import MAX_COLUMNS, MAX_ROW_BYTES, strings_of
from kyiv_ooc.table.columns import check_width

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


class Dialect(NamedTuple):
    syntax: Syntax
    layout: Layout
    first_rows: list[list[str]]
    """Some rows of data."""


class _Sample:
    """The first records that are not blank, as one syntax splits them."""

    def __init__(self, text: Text, syntax: Syntax) -> None:
        self.syntax, self.delimiter, self._text = syntax, syntax.delimiter or " ", text
        for window, enough in _WINDOWS.items():
            self._window = window
            records, filled = self._split()
            self.faulty = records.outcome in (STRAY_QUOTE, FULL)
            if self.faulty or len(text.pending) <= self._window or len(filled) >= enough:
                break
        self.widths: list[int] = np.diff(records.offsets)[filled].tolist()
        self.lines: list[int] = records.lines[filled].tolist()
        several = Counter(width for width in self.widths if width > 1)
        self.width = several.most_common(1)[0][0] if several else 1

    def rows(self) -> list[list[str]]:
        records, filled = self._split()  # again, so that rival samples do not each hold the text
        if not self.widths and records.outcome:
            refuse(self._text.name, self._text.line, records)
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


def find_dialect(text: Text, options: ReadOptions, suffix: str) -> Dialect:
    """Settle the dialect, and leave `text` at the header or, if there is none, the first row."""
    _skip(text, options.skip_rows or 0)
    text.fill(_FIRST_WINDOW)
    if options.input_format == "transactions":
        return _transactions(text, options, [], [])
    if options.input_format is None and _MARKUP.match(text.pending):
        raise InputError(
            f"{text.name} looks like JSON, XML, HTML or PDF. Export the table as CSV or Parquet, "
            "or add --input-format csv if it is delimited text."
        )
    delimiter = options.delimiter
    notices: list[str] = []
    if declared := SEP_LINE.match(text.pending):
        delimiter = delimiter or declared[1].decode()
        _skip(text, 1)
    if delimiter is None and _QUOTED_NAMES.match(text.pending):
        delimiter = " "
    sample = _sample_for(text, delimiter, options) if delimiter else _best_sample(text, options)
    if sample is None:
        if options.input_format is None and _looks_like_transactions(
            text, options, suffix, notices
        ):
            return _transactions(text, options, ["--input-format csv overrides"], notices)
        sample = _sample_for(text, ",", options)
    rows = sample.rows()
    if not rows:
        below = " below the lines that --skip-rows leaves out" if options.skip_rows else ""
        raise InputError(f"{text.name} is empty{below}. Give a table with at least one row.")
    layout = find_layout(rows, options)
    layout.notices.extend(notices)
    _skip(text, sample.lines[layout.titles])
    return Dialect(sample.syntax, layout, rows[layout.titles + layout.header_rows :])


def _skip(text: Text, lines: int) -> None:
    deque(text.take_lines(lines), maxlen=0)


def _transactions(
    text: Text, options: ReadOptions, remarks: list[str], notices: list[str]
) -> Dialect:
    if options.columns or options.exclude or options.bins:
        raise InputError(
            f"{text.name} is read as transactions, which have no columns for --columns, --exclude "
            "or --bin. If it is a table with spaces between its cells, add --delimiter space."
        )
    header_rows = options.header_rows or int(bool(options.header))
    layout = Layout(0, header_rows, [], 0, remarks, notices)
    return Dialect(Syntax(options.delimiter, options.quoting or "double"), layout, [])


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
    if all(numbers):
        unclear = even and _position_matters(rows) and not (named and _all_ascend(rows))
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
        if even and _position_matters(rows):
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


def _position_matters(rows: list[list[str]]) -> bool:
    """Whether a token stands in two positions, so that sets would merge what columns keep apart."""
    columns = [set(column) for column in zip(*rows, strict=True)]
    return sum(map(len, columns)) > len(set().union(*columns))


def _all_ascend(rows: list[list[str]]) -> bool:
    return all((len(a), a) < (len(b), b) for row in rows for a, b in pairwise(row))
