"""Rows below a table that are no records: notes, sources and totals."""

import re
from typing import NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.read.subheader import NUMERIC, holds_numbers
from kyiv_ooc.wording import counted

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
