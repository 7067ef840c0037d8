"""The checks that several options share. Each takes a Python value, or the text of a flag."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.declaration import Check

PathLike = str | os.PathLike[str]
Names = str | Iterable[str]


def whole_number(least: int, advice: str = "") -> Check:
    def check(value: Any, flag: str) -> int:
        typed = isinstance(value, str) and re.fullmatch(r"\s*\+?\d{1,18}\s*", value, re.ASCII)
        number = int(value) if typed else value
        if type(number) is not int or number < least:
            raise InputError(
                f"{flag} must be a whole number of {least} or more, not {value!r}. {advice}".strip()
            )
        return number

    return check


def one_of(*choices: str) -> Check:
    def check(value: Any, flag: str) -> str:
        if value not in choices:
            raise InputError(f"{flag} must be one of {', '.join(choices)}, not {value!r}.")
        return value

    return check


def text(value: Any, _flag: str = "") -> str:
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def texts(value: Any, _flag: str = "") -> tuple[str, ...]:
    """One value or several."""
    if value is None:
        return ()
    return (text(value),) if isinstance(value, str | int | os.PathLike) else tuple(map(text, value))


def by_column(separator: str) -> Check:
    """As `texts`. From Python, `{"age": 10}` stands for `"age:10"`."""

    def check(value: Any, _flag: str) -> tuple[str, ...]:
        if not isinstance(value, Mapping):
            return texts(value)
        return tuple(f"{name}{separator}{each}" for name in value for each in texts(value[name]))

    return check
