"""Text for people. Names and paths are the user's, and must not drive a terminal."""

import unicodedata
from collections.abc import Sequence

_JOINERS = "\u200c\u200d"  # invisible, but part of ordinary words in Persian and Indic scripts


def printable(text: str) -> str:
    """`text` with control and direction-changing characters written as escapes."""
    if text.isprintable():
        return text
    return "".join(
        character
        if character.isprintable()
        or character in _JOINERS
        or unicodedata.category(character) == "Zs"
        else ascii(character)[1:-1]
        for character in text
    )


def share(part: float, whole: float) -> str:
    """A percentage that rounds neither some to none nor most to all."""
    percent = 100 * part / whole if whole else 0
    if 0 < percent < 0.1:
        return "under 0.1%"
    if 99.9 < percent < 100:
        return "over 99.9%"
    return f"{percent:.1f}".removesuffix(".0") + "%"


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.{int(seconds < 10 * length)}f} {unit}"
    return f"{seconds:.{int(seconds < 10)}f} s"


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
