"""Where a table starts among the first rows of a file, and how many rows its header takes."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.columns import check_width, numbered_names, unique_names
from kyiv_ooc.table.encoding.inspection import MISSING_CODES
from kyiv_ooc.table.read.subheader import NUMERIC, count_subheader_rows
from kyiv_ooc.wording import counted

SAMPLE_ROWS = 200
MAX_TITLE_ROWS = 30

# Evidence is in natural-log odds that the first row is a header. Most files have one.
_PRIOR = 2.5
_CLEAR = 2.0
_JUDGED_COLUMNS = 200
_YEAR = re.compile(r"(19|20)\d\d")
_COMPOUND = re.compile(r"\d[-/:+]")
_DIGITS = re.compile(r"\d+")


class Layout(NamedTuple):
    titles: int
    """Rows above the table."""
    header_rows: int
    """The row of names, and any below it that hold units or questions. 0 if there is no header."""
    names: list[str]
    spare: int
    """A row may end with up to this many empty cells more, as a trailing delimiter leaves."""
    remarks: list[str]
    """Phrases for the sentence on how the file was read."""
    notices: list[str]
    row_names: bool = False
    """Whether the header lacks a cell for the first column, as R writes it."""

    @property
    def header(self) -> bool:
        return self.header_rows > 0


def find_layout(
    rows: list[list[str]],
    options: ReadOptions,
    may_have_row_names: bool = False,
    heights: Sequence[int] = (),
) -> Layout:
    """Judge the first rows that are not blank. There is at least one.

    `heights` has, for each row of a sheet, how many of the rows its merged cells cover.
    """
    if may_have_row_names and options.header is not False and _has_row_names(rows):
        named = replace(options, header=True, skip_rows=0)
        layout = find_layout([["", *rows[0]], *rows[1:]], named)
        layout.notices.append(
            "The header is one cell short, so the first column was read as row names, as R writes "
            f"them. To leave it out of the keys, add --exclude {layout.names[0]}."
        )
        return layout._replace(row_names=True)
    detect_titles = options.skip_rows is None and options.header is not False
    titles = _count_titles(rows) if detect_titles else 0
    rows = rows[titles:]
    width, spare = _find_width(rows, options)
    check_width(width)
    remarks, notices = [], []
    if titles:
        remarks.append(f"{counted(titles, 'title row')} skipped")
        notices.append(
            f"Skipped {counted(titles, 'row')} above the header as a title. If that is wrong, "
            "say how many lines to skip with --skip-rows."
        )
    header = options.header if options.header_rows is None else True
    if header is None:
        odds = _header_odds([row[:width] for row in rows])
        header = odds > 0
        if -_CLEAR < odds < _PRIOR + _CLEAR / 2:
            taken, flag = ("a header", "--no-header") if header else ("data", "--header")
            notices.append(
                f"The first row could be a header or data, and was read as {taken}. If that is "
                f"wrong, add {flag}."
            )
    if not header:
        why = " (the first row looks like data; --header overrides)" * (options.header is None)
        remarks.append(f"no header{why}")
        return Layout(titles, 0, numbered_names(width), spare, remarks, notices)
    names, renamed = unique_names(rows[0][:width])
    stated = options.header_rows or (heights[titles] if heights and heights[titles] > 1 else None)
    header_rows = stated or 1 + count_subheader_rows(rows, width)
    first = "row" if header_rows == 1 else f"{header_rows} rows"
    remarks.append(f"the first {first} as the header")
    if header_rows > (stated or 1):
        notices.append(
            f"Skipped {counted(header_rows - 1, 'row')} below the names as more of the header, "
            "such as units or questions. If that is wrong, add --header-rows 1."
        )
    return Layout(titles, header_rows, names, spare, remarks, notices + renamed)


def _has_row_names(rows: list[list[str]]) -> bool:
    names, *body = rows
    return (
        len(names) > 1
        and all(names)
        and all(len(row) == len(names) + 1 for row in body)
        and any(row[-1] for row in body)
        and len({row[0] for row in body if row[0]}) == len(body)
        and _header_odds([names, *(row[1:] for row in body)]) > 0
        and not (len(body) > 1 and _header_odds(body) > _PRIOR + _CLEAR)  # a title, then a header
    )


def _used(row: list[str]) -> int:
    """The length without the empty cells at the end."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 1)


def _usual_length(rows: list[list[str]]) -> int:
    lengths = Counter(len(row) for row in reversed(rows) if len(row) > 1)
    return lengths.most_common(1)[0][0] if lengths else 1


def _find_width(rows: list[list[str]], options: ReadOptions) -> tuple[int, int]:
    first, usual = len(rows[0]), _usual_length(rows)
    width = max(_used(row) for row in rows if len(row) in (first, usual))
    if width > min(first, usual):  # the parser will name the first row of the wrong width
        return first, 0
    asked = re.findall(r"\bc(\d+)\b", ",".join(options.columns))
    width = max([width, *(int(number) for number in asked if int(number) <= first)])
    return width, max(first, usual) - width


def _count_titles(rows: list[list[str]]) -> int:
    usual = _usual_length(rows)
    width = max(_used(row) for row in rows if len(row) == usual)
    count = 0
    for row in rows[:MAX_TITLE_ROWS]:
        lone = sum(map(bool, row)) == 1 and width > 2
        if not (lone or len(row) < width or 2 * _used(row) <= width):
            break
        count += 1
    table = rows[count:]
    if not count or len(table) < 2:
        return 0
    odds = _header_odds(table)
    if all(len(row) == 1 or (sum(map(bool, row)) == 1 and width > 2) for row in rows[:count]):
        return count if odds > (0 if len(table) > count else _PRIOR + _CLEAR) else 0
    # A row of several cells might instead be a faulty header, so it takes more to pass it over.
    numbers = any(NUMERIC.fullmatch(cell) and not _YEAR.fullmatch(cell) for cell in table[0])
    return count if odds > _PRIOR + _CLEAR and not numbers else 0


def _header_odds(rows: list[list[str]]) -> float:
    first = rows[0][:_JUDGED_COLUMNS]
    # A header may come again where files were joined.
    body = [row for row in rows[1:] if len(row) >= len(first) and row != rows[0]]
    if _is_series_of_names(first):
        return math.inf
    if (odds := _odds_of_numbering(first, body)) is not None:
        return odds
    years = sum(bool(_YEAR.fullmatch(cell)) for cell in first)
    of_numbers = of_kinds = of_words = 0.0
    for position, cell in enumerate(first):
        if cell.lower() in MISSING_CODES:
            continue
        column = [row[position] for row in body if row[position].lower() not in MISSING_CODES]
        numbers = [value for value in column if NUMERIC.fullmatch(value)]
        if NUMERIC.fullmatch(cell):
            of_numbers += _odds_of_number(cell, column, numbers, years)
        elif len(numbers) > 0.9 * len(column) and cell not in column:
            of_kinds += 12.0 if len(column) > 2 else 7.0  # a word above numbers
        elif column:
            of_words += _odds_of_word(cell, column)
    named = [cell for cell in first if cell]
    repeats = len(set(named)) < len(named)
    # Columns are not independent: a rare record is new in several of them at once.
    odds = _PRIOR + max(of_numbers, -9.0) + of_kinds + min(of_words, 4.0) - 0.4 * repeats
    # Words that recur below may still be names, so words alone never settle the matter.
    return odds if of_numbers or repeats else max(odds, -_CLEAR / 2)


def _is_series_of_names(cells: list[str]) -> bool:
    """As in a, b, c or q1, q2, q3."""
    if all(len(cell) == 1 and cell.isalpha() for cell in cells):
        return cells[0] in "aAxX" and all(ord(b) - ord(a) == 1 for a, b in pairwise(cells))
    stem = cells[0][:-1]
    series = ([f"{stem}{low + step}" for step in range(len(cells))] for low in (0, 1))
    return len(cells) > 1 and stem[:1].isalpha() and cells in series


def _odds_of_numbering(first: list[str], body: list[list[str]]) -> float | None:
    """Data frames number unnamed columns 0, 1, 2, …, which a row of data may also do."""
    if first not in ([str(number + low) for number in range(len(first))] for low in (0, 1)):
        return None
    rows = [row[: len(first)] for row in body]
    if len(first) < 2 or not all(NUMERIC.fullmatch(cell) for row in rows for cell in row if cell):
        return None
    rising = sum(row == sorted(row, key=lambda cell: (len(cell), cell)) for row in rows)
    strangers = sum(cell not in column for cell, *column in zip(first, *rows, strict=True))
    unlike = len(first) > 4 or (first[0] == "0" and strangers > 1 and len(rows) >= 10)
    return _CLEAR / 2 if unlike and 2 * rising < len(rows) else -_CLEAR / 2


def _odds_of_number(cell: str, column: list[str], numbers: list[str], years: int) -> float:
    if not column:
        return -7.0
    if not numbers:
        return 3.0 if len(column) > 2 else 0.0
    if _YEAR.fullmatch(cell):
        if years > 1 and 2 * sum(bool(_YEAR.fullmatch(value)) for value in numbers) < len(numbers):
            return 0.5
        if not any(len(value) == 4 and value.isdigit() for value in numbers):
            return 1.0 if len(column) > 2 else -1.0
    if _COMPOUND.search(cell) and not any(map(_COMPOUND.search, numbers)):
        return 3.0  # a date or an age band above plain numbers
    return -7.0 if cell in column or 2 * len(numbers) > len(column) else -1.0


def _odds_of_word(cell: str, column: list[str]) -> float:
    counts = Counter(column)
    if cell in counts:
        return -2.5 if counts[cell] > 1 else -0.2
    shape = _DIGITS.sub("0", cell)
    if (
        shape != cell
        and sum(_DIGITS.sub("0", value) == shape for value in counts) > len(counts) / 2
    ):
        return -3.0  # an identifier such as P0017, above more of its kind
    # Good-Turing: a row of data brings a new value about as often as values occur just once.
    singletons = sum(count == 1 for count in counts.values())
    return -math.log((singletons + 0.5) / (len(column) + 1))
