"""Rows below the column names that are no records: units, questions, import ids, ruled lines."""

import re
from collections import Counter

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.encoding.inspection import MISSING_CODES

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
