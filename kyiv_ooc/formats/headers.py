"""Telling a table's records from the lines around them: titles, header rows, notes and totals.

One score says how unlike the records a line is. Each of its cells is compared with the column that
it stands in, and adds the natural log of the odds that it belongs to no record. What a score leads
to depends on where the line is, since most files have a header and few have a footer. Text files
and workbooks share these rules, and give their first and last rows as lists of strings.
"""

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

SAMPLE_ROWS = 200
"""So many of the first rows, and of the last, are judged."""
MOST_NOTES = 30
"""The most lines of title, or of footnotes, that are found without a flag."""
_MOST_SUBHEADERS, _JUDGED_COLUMNS = 4, 200

_PRIOR, _CLEAR = 2.5, 2.0
"""The log odds that a file has a header, and those that settle a question without a notice."""
_NEW_WORDS = 4.0
"""The most that new words add to a score, since a rare record is new in several columns at once."""
_NO_RECORD = 10.0
"""A line with this score is not taken for a record unless a flag says so."""
_ODDS = {  # of each kind of cell: in the first row, and in any other
    "value": (-2.5, -7.0),
    "number": (-7.0, -7.0),
    "word above numbers": (12.0, 12.0),
    "code above numbers": (12.0, 5.0),
    "no answer above numbers": (3.0, 0.0),
    "label": (0.0, 5.0),
    "unit": (0.0, 4.5),
}

_NUMERIC = re.compile(r"[-+]?[$€£]?\.?\d[\d\s.,:/+\-TZ%]*([eE][-+]?\d+)?")
_YEAR, _COMPOUND, _DIGITS = re.compile(r"(19|20)\d\d"), re.compile(r"\d[-/:+]"), re.compile(r"\d+")
_SURVEY_MARK = re.compile(r'\{\s*["\']ImportId["\']\s*:.*|Open-Ended Response')
_RULE = re.compile(r":?[-=_+ ]{2,}:?")
_UNIT = re.compile(
    r"(?i)\(\D.*\)|\[\D.*\]|<(dbl|int|chr|fct|lgl|date)>|[%$€£°]|°[CF]|[a-zµ]{1,4}/[a-z]{1,3}[²2]?"
    r"|[kcm]m|[kmµ]g|ml|mmhg|bpm|kcal|lbs?|ft|usd|eur|gbp|yrs?|mins?|hrs?|per ?cent|count"
    r"|(year|month|week|day|hour|minute|second|metre|meter|gram|euro|dollar|pound)s?|inches"
    r"|yyyy\W?mm\W?dd|dd\Wmm\Wy+|mm\Wdd\Wy+|int(eger)?|float|double|numeric|number|string|text"
)
_NO_ANSWER = re.compile(
    r"(?i)unknown|missing|refus|declin|withheld|suppress|prefer not|rather not|^no(t|ne|\b)|don.?t "
    r"know|^\(?(dk|nil|other|inf)\)?$|^(under|over|less|more|about)\b|or (more|over|older|less)$"
    r"|^[<>≤≥]=? ?\d"
)
_NOTE = re.compile(
    r"(?i)((data )?sources?|(foot)?notes?|n\.?b\.?|base|legend|quelle|fuente|fonte|bron|notas?"
    r"|anmerkung(en)?|remarques?|champ|lecture|джерело|примітка)( \d+)?\s*[:：]"  # noqa: RUF001
    r"|([*†‡#©]+|\(\w\)|\[\w\]|[¹²³])\s*\S+ \S|©|copyright \S"
    r"|\(?\d+ (rows?|records?)( selected| affected)?[.)]?$"
)
_TOTAL = re.compile(
    r"(?i)\b((grand|sub)[ -]?)?(total[es]?|totaal|sum(me)?|(ins)?gesamt|razem|разом|[ув]сього)\b"
    r"\s*(:.*|\(.*\)|all\b.*)?"
)


class _Score(NamedTuple):
    """The evidence that a line is no record, in log odds, by the kind of cell that gives it."""

    kinds: Counter[str]
    of_numbers: float
    of_words: float
    of_others: float

    @property
    def total(self) -> float:
        return self.of_numbers + min(self.of_words, _NEW_WORDS) + self.of_others


def _score(row: list[str], body: list[list[str]], names: Sequence[str] | None = None) -> _Score:
    """Compare a line with the records in `body`. Only the first row is judged without `names`."""
    kinds: Counter[str] = Counter()
    of_numbers = of_words = of_others = 0.0
    years = sum(bool(_YEAR.fullmatch(cell)) for cell in row)
    for position, cell in enumerate(row[:_JUDGED_COLUMNS]):
        if cell.lower() in MISSING_CODES:
            continue
        column = _column(position, body)
        kind = _kind(cell, column, names[position] if names and position < len(names) else "")
        kinds[kind] += 1
        odds = _ODDS.get(kind, (0.0, 0.0))[names is not None]
        if kind == "number":
            of_numbers += _odds_of_number(cell, column, years) if names is None else odds
        elif kind == "value" and names is None:  # a name may recur, so this is weighed as a word
            of_words += odds if column.count(cell) > 1 else -0.2
        else:
            of_others += odds
            of_words += _odds_of_new_word(cell, column) if kind in ("new", "label", "unit") else 0
    return _Score(kinds, of_numbers, of_words, of_others)


def _column(position: int, body: list[list[str]]) -> list[str]:
    cells = (row[position] for row in body if position < len(row))
    return [cell for cell in cells if cell.lower() not in MISSING_CODES]


def _kind(cell: str, column: list[str], name: str) -> str:
    """What a cell is among the other cells of its column: a key of `_ODDS`, or else "new"."""
    if _NUMERIC.fullmatch(cell):
        return "number"
    if cell in column:
        return "value"
    words, no_answer = len(cell.split()), len(cell) < 20 and _NO_ANSWER.search(cell)
    others = [each for each in column if not _NUMERIC.fullmatch(each)]
    numbers = len(column) - len(others)
    if numbers and numbers > 4 * sum(not _NO_ANSWER.search(each) for each in others):
        is_code = words < 3 and _DIGITS.search(cell) and not _UNIT.fullmatch(cell)
        return ("no answer" if no_answer else "code" if is_code else "word") + " above numbers"
    if no_answer or not column:
        return "new"
    is_question = cell[-1] in "?:" and not any(each[-1] == cell[-1] for each in column)
    is_long = words > 1 + max(len(each.split()) for each in column)
    is_long &= not name or len(cell) > 2 * max(map(len, column))
    naming = [name.casefold() in each.casefold() for each in (cell, *column)]
    if is_question or is_long or (len(name) > 2 and naming[0] and sum(naming) == 1):
        return "label"
    return "unit" if _UNIT.fullmatch(cell) else "new"


def _odds_of_number(cell: str, column: list[str], years: int) -> float:
    """A number in the first row is data, unless it is a year, a date or a band that names it."""
    numbers = [value for value in column if _NUMERIC.fullmatch(value)]
    if column and not numbers:
        return 3.0 if len(column) > 2 else 0.0
    if column and _YEAR.fullmatch(cell):
        if years > 1 and 2 * sum(bool(_YEAR.fullmatch(value)) for value in numbers) < len(numbers):
            return 0.5
        if not any(len(value) == 4 and value.isdigit() for value in numbers):
            return 1.0 if len(column) > 2 else -1.0
    if column and _COMPOUND.search(cell) and not any(map(_COMPOUND.search, numbers)):
        return 3.0
    return -1.0 if cell not in column and 0 < 2 * len(numbers) <= len(column) else -7.0


def _odds_of_new_word(cell: str, column: list[str]) -> float:
    counts, shape = Counter(column), _DIGITS.sub("0", cell)
    if shape != cell and 2 * sum(_DIGITS.sub("0", each) == shape for each in counts) > len(counts):
        return -3.0  # an identifier such as P0017, above more of its kind
    # Good-Turing: a record brings a new value about as often as values occur just once.
    singletons = sum(count == 1 for count in counts.values())
    return -math.log((singletons + 0.5) / (len(column) + 1)) if column else 0.0


class Layout(NamedTuple):
    """Where a table starts among the first rows of a file, and what its columns are called."""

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
    labels: frozenset[int] = frozenset()
    """The header's rows that plainly hold no record, counting the names as row 0."""

    @property
    def header(self) -> bool:
        return self.header_rows > 0


def find_layout(
    rows: list[list[str]], options: ReadOptions, heights: Sequence[int] | None = None
) -> Layout:
    """Judge the first rows that are not blank. There is at least one.

    For a sheet, `heights` has the number of these rows that each one's merged cells cover.
    """
    if heights is None and options.header is not False and _has_row_names(rows):
        layout = find_layout(
            [["", *rows[0]], *rows[1:]], replace(options, header=True, skip_rows=0)
        )
        layout.notices.append(
            "The header is one cell short, so the first column was read as row names, as R writes "
            f"them. To leave it out of the keys, add --exclude {layout.names[0]}."
        )
        return layout._replace(row_names=True)
    titles = _count_titles(rows) if options.skip_rows is None and options.header is not False else 0
    width, spare = _find_width(rows[titles:], options)
    check_width(width)
    rows = [row[:width] for row in rows[titles:]]
    remarks, notices = [], []
    if titles:
        remarks.append(f"{counted(titles, 'title row')} skipped")
        notices.append(
            f"Skipped {counted(titles, 'row')} above the header as a title. If that is wrong, "
            "say how many lines to skip with --skip-rows."
        )
    header = options.header if options.header_rows is None else True
    if not (_has_header(rows, notices) if header is None else header):
        why = " (the first row looks like data; --header overrides)" * (header is None)
        return Layout(
            titles, 0, numbered_names(width), spare, [*remarks, f"no header{why}"], notices
        )
    names, renamed = unique_names(rows[0])
    stated = options.header_rows or (heights[titles] if heights and heights[titles] > 1 else None)
    count = stated or _count_header_rows(rows, notices)
    remarks.append(f"the first {'row' if count == 1 else f'{count} rows'} as the header")
    labels = frozenset(
        number
        for number, row in enumerate(rows[:count])
        if not (number and stated)
        or _is_rule(row)
        or any(map(_SURVEY_MARK.fullmatch, row))
        or _score(row, rows[count:], names).total > 2 * _NEW_WORDS
    )
    return Layout(titles, count, names, spare, remarks, notices + renamed, labels=labels)


def _has_header(rows: list[list[str]], notices: list[str]) -> bool:
    """Whether the first row names the columns. A close call adds to `notices`, or is refused."""
    odds = _header_odds(rows)
    if 0 < odds < math.inf and len(rows) > 6:
        kinds = _score(rows[0], [row for row in rows if row != rows[0]]).kinds
        recurs = kinds["value"] or rows[0] in rows[1:]
        if recurs and not (kinds["word above numbers"] or kinds["code above numbers"]):
            raise InputError(
                "The first row may be the header or a record, since one of its cells is also a "
                "value of its column. Add --header if it names the columns, or else --no-header."
            )
    if -_CLEAR < odds < _PRIOR + _CLEAR / 2:
        taken, flag = ("a header", "--no-header") if odds > 0 else ("data", "--header")
        notices.append(
            f"The first row could be a header or data, and was read as {taken}. If that is "
            f"wrong, add {flag}."
        )
    return odds > 0


def _header_odds(rows: list[list[str]]) -> float:
    """The log odds that the first row is a header."""
    first = rows[0][:_JUDGED_COLUMNS]
    # A header may come again where files were joined.
    body = [row[: len(first)] for row in rows if len(row) >= len(first) and row != rows[0]]
    stem = first[0][:-1]
    is_series = first in ([f"{stem}{low + step}" for step in range(len(first))] for low in (0, 1))
    if all(len(cell) == 1 and cell.isalpha() for cell in first):  # a, b, c or x, y, z
        if first[0] in "aAxX" and all(ord(b) - ord(a) == 1 for a, b in pairwise(first)):
            return math.inf
    elif is_series and len(first) > 1 and stem[:1].isalpha():  # q1, q2, q3
        return math.inf
    all_numbers = all(_NUMERIC.fullmatch(cell) for row in body for cell in row if cell)
    if is_series and len(first) > 1 and not stem and all_numbers:
        # Data frames number unnamed columns 0, 1, 2, ..., which a row of data may also do.
        rising = sum(row == sorted(row, key=lambda cell: (len(cell), cell)) for row in body)
        strangers = sum(cell not in column for cell, *column in zip(first, *body, strict=True))
        unlike = len(first) > 4 or (first[0] == "0" and strangers > 1 and len(body) >= 10)
        return _CLEAR / 2 if unlike and 2 * rising < len(body) else -_CLEAR / 2
    score, named = _score(first, body), [cell for cell in first if cell]
    repeats = len(set(named)) < len(named)
    # However many names are numbers, one word above numbers outweighs them.
    odds = _PRIOR + score._replace(of_numbers=max(score.of_numbers, -9.0)).total - 0.4 * repeats
    # Words that recur below may still be names, so words alone never settle the matter.
    return odds if score.of_numbers or repeats else max(odds, -_CLEAR / 2)


def _count_header_rows(rows: list[list[str]], notices: list[str]) -> int:
    """The row of names, and those below it that plainly hold units, questions or ruled lines.

    A row that is unlike the records in any other way adds to `notices`, or is refused.
    """
    names, *table = rows
    while len(names) > 1 and len(table) > 2 and sum(map(bool, table[-1])) < 2:
        table.pop()  # footnotes are no evidence
    marked = [any(map(_SURVEY_MARK.fullmatch, row)) for row in table[:_MOST_SUBHEADERS]]
    count = max((number for number, mark in enumerate(marked, 1) if mark), default=0)
    for row in table[count:_MOST_SUBHEADERS]:
        # More rows of the header may follow, so the comparison starts as far down as it can.
        body = table[max(count + 1, min(_MOST_SUBHEADERS, len(table) - 3)) :]
        if row in table[count + 1 :] or row == names or not body:
            break
        score = _score(row, body, names)
        only_units = set(score.kinds) - {"unit", "new", "label"} == {"word above numbers"} and all(
            _UNIT.fullmatch(cell) or cell.lower() in MISSING_CODES for cell in row
        )
        if not (only_units or _is_rule(row)):
            doubt = (
                f"Row {count + 2} of the table is unlike the rows below it. If it is more of the "
                f"header, such as units, labels or questions, add --header-rows {count + 2}"
            )
            if score.total >= _NO_RECORD and len(body) > 1:
                raise InputError(f"{doubt}; if it is a record, add --header-rows {count + 1}.")
            if score.total > _NEW_WORDS or (any(row) and not score.kinds):
                notices.append(f"{doubt}. It was read as a record.")
            break
        count += 1
    if count:
        notices.append(
            f"Skipped {counted(count, 'row')} below the names as more of the header, such as "
            "units or questions. If that is wrong, add --header-rows 1."
        )
    return 1 + count


def _is_rule(row: list[str]) -> bool:
    return all(_RULE.fullmatch(cell) for cell in row if cell) and max(map(len, row)) > 2


def _has_row_names(rows: list[list[str]]) -> bool:
    """Whether every row has one cell more than the header, and these cells all differ."""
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
    """The number of columns, and of the empty cells that a trailing delimiter leaves after them."""
    first, usual = len(rows[0]), _usual_length(rows)
    width = max(_used(row) for row in rows if len(row) in (first, usual))
    if width > min(first, usual):  # the parser will name the first row of the wrong width
        return first, 0
    asked = re.findall(r"\bc(\d+)\b", ",".join(options.columns))
    width = max([width, *(int(number) for number in asked if int(number) <= first)])
    return width, max(first, usual) - width


def _count_titles(rows: list[list[str]]) -> int:
    """How many short rows stand above a row that is clearly a header."""
    usual = _usual_length(rows)
    width = max(_used(row) for row in rows if len(row) == usual)
    lone = [sum(map(bool, row)) == 1 and (width > 2 or len(row) < width) for row in rows]
    short = [len(row) < width or 2 * _used(row) <= width for row in rows[:MOST_NOTES]]
    count = next((at for at, is_short in enumerate(short) if not is_short | lone[at]), len(short))
    table = rows[count:]
    if not count or len(table) < 2:
        return 0
    odds = _header_odds(table)
    if all(lone[:count]):
        return count if odds > (0 if len(table) > count else _PRIOR + _CLEAR) else 0
    # A row of several cells might instead be a faulty header, so it takes more to pass it over.
    numbers = any(_NUMERIC.fullmatch(cell) and not _YEAR.fullmatch(cell) for cell in table[0])
    return count if odds > _PRIOR + _CLEAR and not numbers else 0


def count_footer(last_rows: list[list[str]], width: int, notices: list[str]) -> int:
    """How many of the last rows are marked as notes. What may be a note or a total is refused.

    A run of blank lines among them is one empty list, and is not counted.
    """
    rows = [row for row in last_rows if row]
    # One cell and padding, or a line of prose that was never meant to have the table's width.
    sparse = [width > 1 and (sum(map(bool, row)) == 1 or len(row) != width) for row in rows]
    start = len(rows)
    while start > max(1, len(rows) - MOST_NOTES) and (
        sparse[start - 1]
        or _NOTE.match(_first(rows[start - 1])[1])
        or _is_total(rows[start - 1], rows[: start - 1])
    ):
        start -= 1
    for place, row in enumerate(rows[start:], start):
        (position, text), count = _first(row), len(rows) - place
        column = _column(position, rows[:start])
        is_marked = position < 2 and _NOTE.match(text) and not any(map(_NOTE.match, column))
        if is_marked and all(sparse[place:]):
            notices.append(
                f"Skipped the last {counted(count, 'row')} as footnotes. If that is wrong, say "
                "how many to skip with --skip-footer."
            )
            return count
        is_lone = position < 2 and sum(map(bool, row)) == 1 and len(row) > 1
        score = _score(row, rows[:start], ())
        is_prose = " " in text and score.total > _NEW_WORDS
        set_apart = [] in last_rows and last_rows.index([]) == place and score.total >= 0
        if is_marked or _is_total(row, rows[:start]) or (is_lone and (is_prose or set_apart)):
            raise InputError(
                f"The last {counted(count, 'row')} of the table may be notes or a total, and not "
                f"records. To leave them out add --skip-footer {count}, and to keep them "
                "--skip-footer 0."
            )
    return 0


def is_note(row: list[str], width: int, is_title: bool = False) -> bool:
    """Whether a skipped line is plainly prose, and so is neither a record nor a total.

    `is_title` says that it was detected as a title, and not named by a flag.
    """
    text, filled = _first(row)[1], sum(map(bool, row))
    if _NUMERIC.fullmatch(text) or (_TOTAL.search(text) and _DIGITS.search("".join(row))):
        return False
    if _NOTE.match(text):
        return filled == 1 or len(row) < width
    is_lone = filled == 1 and width > 1 and not re.search(r"[,;|\t]\S", text)
    # A record may have been cut short, or have just one cell filled.
    return is_lone and (is_title or len(text.split()) > min(len(row), 2))


def _first(row: list[str]) -> tuple[int, str]:
    """The position and the text of the first cell that is filled."""
    return next(((position, cell) for position, cell in enumerate(row) if cell), (0, ""))


def _is_total(row: list[str], body: list[list[str]]) -> bool:
    """Whether a row has figures after a word such as Total, or sums of columns after no label."""
    position, text = _first(row)
    if _TOTAL.fullmatch(text) and not any(map(_TOTAL.fullmatch, _column(position, body))):
        return any(map(_NUMERIC.fullmatch, row))
    above = [cell for cell in _column(position, body) if re.fullmatch(r"\d+(\.\d+)?", cell)]
    is_bare = position and text.replace(".", "", 1).isdecimal() and len(set(above)) > 4
    return bool(is_bare) and float(text) >= 0.999 * sum(map(float, above))
