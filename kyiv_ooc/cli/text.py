"""Text for people. Names and paths are the user's, and must not drive a terminal."""

import unicodedata
from collections.abc import Sequence

from kyiv_ooc.wording import duration as duration
from kyiv_ooc.wording import printable as printable
from kyiv_ooc.wording import share as share


def table(rows: Sequence[Sequence[str]], align: str) -> list[str]:
    """Indented columns. `align` has a `<` or a `>` for each."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(cell: str, side: str, width: int) -> str:
        space = " " * (width - _width(cell))
        return cell + space if side == "<" else space + cell

    return [("  " + "  ".join(map(padded, row, align, widths))).rstrip() for row in cells]


def _width(text: str) -> int:
    return sum(
        0
        if unicodedata.combining(character)
        else 1 + (unicodedata.east_asian_width(character) in "WF")
        for character in text
    )
