"""Rows below the column names that are no records: units, questions, import ids, ruled lines."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.columns import check_width, numbered_names, unique_names
from kyiv_ooc.table.encoding.inspection import MISSING_CODES
from kyiv_ooc.wording import counted

NUMERIC = re.compile(r"[-+]?[$€£]?\.?\d[\d\s.,:/+\-TZ%]*([eE][-+]?\d+)?")

_MOST_ROWS = 4
_JUDGED_COLUMNS = 200
_SURVEY_MARK = re.compile(r'\{\s*["\']ImportId["\']\s*:.*|Open-Ended Response')
_RULE = re.compile(r":?[-=_+ ]{2,}:?")
_UNIT = re.compile(
    r"\(\D.*\)|\[\D.*\]|<(dbl|int|chr|fct|lgl|date)>|[%$€£°]|°[CF]|[a-zµ]{1,4}/[a-z]{1,3}[²2]?"
    r"|[kcm]m|[kmµ]g|ml|mmhg|bpm|kcal|lbs?|ft|usd|eur|gbp|yrs?|mins?|hrs?|per ?cent|count"
    r"|(year|month|week|day|hour|minute|second|metre|meter|gram|euro|dollar|pound)s?|inches"
    r"|yyyy\W?mm\W?dd|dd\Wmm\Wy+|mm\Wdd\Wy+|int(eger)?|float|double|numeric|number|string|text",
    re.IGNORECASE,
)
_NO_ANSWER = re.compile(
    r"unknown|missing|refus|declin|withheld|suppress|prefer not|rather not|^no(t|ne|\b)"
    r"|don.?t know|^(dk|nil|other|inf)$|^(under|over|less|more|about)\b|or (more|over|older|less)$",
    re.IGNORECASE,
)


def count_subheader_rows(rows: list[list[str]], width: int) -> int:
    """How many rows after the first are plainly more of the header. A doubtful one is refused."""
    width = min(width, _JUDGED_COLUMNS)
    names, *table = ((row + [""] * width)[:width] for row in rows)
    while width > 1 and len(table) > 2 and sum(map(bool, table[-1])) < 2:
        table.pop()  # footnotes are no evidence
    marked = (
        number
        for number, row in enumerate(table[:_MOST_ROWS], 1)
        if any(map(_SURVEY_MARK.fullmatch, row))
    )
    count = max(marked, default=0)
    while count < min(_MOST_ROWS, len(table)):
        row = table[count]
        # More rows of the header may follow, so the comparison starts as far down as it can.
        body = table[max(count + 1, min(_MOST_ROWS, len(table) - 3)) :]
        columns = [list(filter(_is_present, column)) for column in zip(*body, strict=True)]
        if row in table[count + 1 :] or row == names or not body:
            break
        if not (_is_rule(row) or _holds_units(row, columns)):
            if _holds_labels(row, names, columns):
                raise InputError(
                    f"Row {count + 2} of the table is unlike the rows below it, and may be more of "
                    "the header, such as units, labels or questions. If so, give the number of "
                    f"header rows, as in --header-rows {count + 2}; if it is a record, add "
                    f"--header-rows {count + 1}."
                )
            break
        count += 1
    return count


def holds_numbers(column: list[str]) -> bool:
    """Whether these cells are numbers or dates, but for a few and for codes of no answer."""
    answers = [cell for cell in column if _is_present(cell) and not _NO_ANSWER.search(cell)]
    return sum(bool(NUMERIC.fullmatch(cell)) for cell in answers) > max(1, 0.8 * len(answers))


def _is_present(cell: str) -> bool:
    return cell.lower() not in MISSING_CODES


def _is_rule(row: list[str]) -> bool:
    return all(_RULE.fullmatch(cell) for cell in row if cell) and max(map(len, row)) > 2


def _holds_units(row: list[str], columns: list[list[str]]) -> bool:
    filled = [
        (cell, column) for cell, column in zip(row, columns, strict=True) if _is_present(cell)
    ]
    return any(holds_numbers(column) for _, column in filled) and all(
        _UNIT.fullmatch(cell) and cell not in column and not _NO_ANSWER.search(cell)
        for cell, column in filled
    )


def _holds_labels(row: list[str], names: list[str], columns: list[list[str]]) -> bool:
    """Whether the row has words where all others have numbers, or questions above short answers."""
    signs = Counter(
        _sign(cell, name, column)
        for cell, name, column in zip(row, names, columns, strict=True)
        if _is_present(cell) and column
    )
    if signs["value"]:
        return signs["words above numbers"] > 2 * signs["value"]
    return signs["words above numbers"] > 0 or signs["label"] > max(1, signs["new"])


def _sign(cell: str, name: str, column: list[str]) -> str:
    if cell in column or NUMERIC.fullmatch(cell):
        return "value"
    if _NO_ANSWER.search(cell) and len(cell) < 20:
        return "new"
    words = len(cell.split())
    if holds_numbers(column):
        is_code = any(map(str.isdigit, cell)) and words < 3 and not _UNIT.fullmatch(cell)
        return "new" if is_code else "words above numbers"
    is_question = cell.endswith(("?", ":")) and not any(each[-1] == cell[-1] for each in column)
    names_column = len(name) > 2 and name.casefold() in cell.casefold()
    is_long = words > 2 and len(cell) > 2 * max(map(len, column))
    if names_column and any(name.casefold() in each.casefold() for each in column):
        return "new"
    return "label" if is_question or names_column or is_long else "new"


# Where a table starts among the first rows of a file, and how many rows its header takes.

SAMPLE_ROWS = 200
MAX_TITLE_ROWS = 30

# Evidence is in natural-log odds that the first row is a header. Most files have one.
_PRIOR = 2.5
_CLEAR = 2.0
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


# Rows below a table that are no records: notes, sources and totals.

FOOTER_ROWS = 200
"""How many of the last rows are looked at."""

_MOST_NOTES = 30
_NOTE = re.compile(
    r"((data )?sources?|(foot)?notes?|n\.?b\.?|base|legend|quelle|fuente|fonte|bron|anmerkung(en)?"
    r"|notas?|remarques?|champ|lecture|джерело|примітка)( \d+)?\s*[:：]"  # noqa: RUF001
    r"|([*†‡#©]+|\(\w\)|\[\w\]|[¹²³])\s*\S+ \S|©|copyright \S"
    r"|\(?\d+ (rows?|records?)( selected| affected)?[.)]?$",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"((grand|sub) ?)?totals?:?|sum:?", re.IGNORECASE)


class Footer(NamedTuple):
    rows: int
    """How many of the last rows that are not blank must be left out."""
    notices: list[str]


def find_footer(last_rows: list[list[str]], width: int, options: ReadOptions) -> Footer:
    """Judge the last rows, among which a blank one is an empty list. Doubtful ones are refused."""
    if options.skip_footer is not None:
        return Footer(options.skip_footer, [])
    rows = [row for row in last_rows if row]
    candidates = 0
    while candidates < min(_MOST_NOTES, len(rows) - 1) and _may_be_note(
        rows[-1 - candidates], width
    ):
        candidates += 1
    body = rows[: len(rows) - candidates]
    first_blank = last_rows.index([]) if [] in last_rows else None
    for place in range(len(body), len(rows)):
        row = rows[place]
        if _is_marked(row, body) and width > 1 and all(_is_sparse(r, width) for r in rows[place:]):
            return _skipped(len(rows) - place)
        set_apart = place == first_blank
        if _is_marked(row, body) or _is_total(row, body) or _is_unlike(row, body, set_apart):
            count = len(rows) - place
            raise InputError(
                f"The last {counted(count, 'row')} of the table may be notes or a total, and not "
                f"records. To leave them out add --skip-footer {count}, and to keep them "
                "--skip-footer 0."
            )
    return Footer(0, [])


def _skipped(count: int) -> Footer:
    notice = (
        f"Skipped the last {counted(count, 'row')} as footnotes. If that is wrong, say how many "
        "to skip with --skip-footer."
    )
    return Footer(count, [notice])


def _first(row: list[str]) -> tuple[int, str]:
    """The position and the text of the first cell that is filled."""
    return next(((position, cell) for position, cell in enumerate(row) if cell), (0, ""))


def _is_sparse(row: list[str], width: int) -> bool:
    """One cell and padding, or a line of prose that was never meant to have the table's width."""
    return width > 1 and (sum(map(bool, row)) == 1 or len(row) != width)


def _may_be_note(row: list[str], width: int) -> bool:
    text = _first(row)[1]
    return _is_sparse(row, width) or bool(_NOTE.match(text) or _TOTAL.fullmatch(text))


def _above(position: int, body: list[list[str]]) -> list[str]:
    return [row[position] for row in body if position < len(row) and row[position]]


def _is_marked(row: list[str], body: list[list[str]]) -> bool:
    position, text = _first(row)
    return (
        position < 2
        and bool(_NOTE.match(text))
        and not any(map(_NOTE.match, _above(position, body)))
    )


def _is_total(row: list[str], body: list[list[str]]) -> bool:
    position, text = _first(row)
    figures = [cell for cell in row[position + 1 :] if cell]
    if not _TOTAL.fullmatch(text) or any(map(_TOTAL.fullmatch, _above(position, body))):
        return False
    return bool(figures) and all(map(NUMERIC.fullmatch, figures))


def _is_unlike(row: list[str], body: list[list[str]], set_apart: bool) -> bool:
    """Whether a lone cell is prose, where its column holds numbers or short values."""
    position, text = _first(row)
    column = _above(position, body)
    if position > 1 or sum(map(bool, row)) > 1 or len(row) == 1 or text in column:
        return False
    if set_apart:
        return not (NUMERIC.fullmatch(text) and holds_numbers(column))
    words = len(text.split())
    if holds_numbers(column):
        return words > 1 and not NUMERIC.fullmatch(text)
    return words > 1 + max((len(cell.split()) for cell in column), default=1)
