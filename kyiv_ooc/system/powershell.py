"""Quoting an argument so that PowerShell hands it to a program as it is."""

import re

# PowerShell would turn `a,b` into an array, `1kb` and `0x10` into numbers, and split `-o.csv`.
_BARE = re.compile(r"--[a-z][a-z-]*|-[a-zA-Z]?|\d+[KMGT]?|(?![-+.]?\d|-)[\w./\\:=+-]+", re.ASCII)
_SINGLE_QUOTES = re.compile("['\u2018-\u201b]")  # it takes the typographic ones for quotes too
_SPECIAL_IN_DOUBLE_QUOTES = re.compile('[`$"\u201c-\u201e]')


def quote(argument: str) -> str:
    if _BARE.fullmatch(argument):
        return argument
    if argument.isprintable():
        return "'" + _SINGLE_QUOTES.sub(r"\g<0>\g<0>", argument) + "'"
    escaped = _SPECIAL_IN_DOUBLE_QUOTES.sub(r"`\g<0>", argument)
    return '"' + "".join(map(_visible, escaped)) + '"'


def quote_program(path: str) -> str:
    """A quoted first word is only a string, unless the call operator goes before it."""
    return path if _BARE.fullmatch(path) else f"& {quote(path)}"


def _visible(character: str) -> str:
    if character.isprintable():
        return character
    units = memoryview(character.encode("utf-16-le", "surrogatepass")).cast("H")
    return "".join(f"$([char]0x{unit:X})" for unit in units)
