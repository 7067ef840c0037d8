"""Phrases that messages, summaries and the report have in common."""

import unicodedata

_JOINERS = "\u200c\u200d"  # invisible, but part of ordinary words in Persian and Indic scripts


def printable(text: str) -> str:
    """`text` with control and direction-changing characters written as escapes.

    Names and paths are the user's, and must not drive a terminal or reorder a page.
    """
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


def counted(number: int, noun: str) -> str:
    """As in "1 row" and "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
