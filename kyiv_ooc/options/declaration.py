"""How an option is declared.

An option is a field of an `Options` dataclass. The field's name is the Python keyword and the key
in the manifest, and `option` adds the flag, its help and its check. Nothing else lists it.
"""

import dataclasses
import difflib
import enum
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

from kyiv_ooc.errors import InputError

PathLike = str | os.PathLike[str]
Names = str | Iterable[str]
Check = Callable[[Any, str], Any]
"""Given a value and its flag, returns the value as the field holds it, or raises InputError."""


class Section(enum.StrEnum):
    """The headings of `--help`, in order."""

    BASICS = "Start with these"
    VALUES = "Missing values and recoding"
    PEOPLE = "Persons, disclosure and weights"
    COPY = "The copy"
    FILE = "Reading the file (each overrides what is detected)"
    OUTPUT = "Output"
    RESOURCES = "Resources"
    EXPERT = "Expert"


@dataclass(frozen=True)
class Flag:
    spelling: str
    """As typed, with the name of its value if it takes one: `--tau T`, `--output -o FILE`."""
    help: str
    section: Section
    check: Check | None
    binds_run: bool
    """Whether a run that was made with another value is refused, and not continued."""
    hidden: bool
    """Whether only a recipe sets it, so that neither --help nor the manual lists it."""

    @property
    def names(self) -> list[str]:
        return [word for word in self.spelling.split() if word.startswith("-")]

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def metavar(self) -> str | None:
        last = self.spelling.split()[-1]
        return None if last.startswith("-") else last


def option(
    spelling: str,
    help: str,
    section: Section,
    *,
    default: Any = None,
    check: Check | None = None,
    binds_run: bool = False,
    hidden: bool = False,
) -> Any:
    """A default of `()` makes the flag repeatable. A default of None is never checked."""
    flag = Flag(spelling, help, section, check, binds_run, hidden)
    return dataclasses.field(default=default, metadata={"flag": flag})


@dataclass(frozen=True)
class Options:
    """A group of options, checked when it is made."""

    def __post_init__(self) -> None:
        for field, flag in self.declared():
            value = getattr(self, field.name)
            if flag.check and not (value is None and field.default is None):
                object.__setattr__(self, field.name, flag.check(value, flag.name))

    @classmethod
    def declared(cls) -> list[tuple[dataclasses.Field[Any], Flag]]:
        return [(field, field.metadata["flag"]) for field in dataclasses.fields(cls)]

    @classmethod
    def keywords(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def take(cls, flags: dict[str, Any]) -> Self:
        """Make the group from those of `flags` that are its own, and remove them."""
        return cls(**{name: flags.pop(name) for name in cls.keywords() if name in flags})

    @classmethod
    def of(cls, flags: dict[str, Any]) -> Self:
        """Make the group from keywords that must all be its own."""
        refuse_unknown(flags, cls.keywords())
        return cls(**flags)

    def saved(self) -> dict[str, Any]:
        """For the manifest. The constructor takes it back."""
        return dataclasses.asdict(self)

    @classmethod
    def arguments(cls, flags: Mapping[str, Any]) -> list[str]:
        """Those of a command's `flags` that belong to the group, as they were typed."""
        typed = []
        for field, flag in cls.declared():
            if field.name not in flags:
                continue
            value = flags[field.name]
            if flag.metavar is None:
                typed.append(flag.name.split("/")[0 if value else -1])
            else:
                for each in value if isinstance(value, list) else [value]:
                    typed += [flag.name, str(each)]
        return typed

    def differences(self, earlier: Self) -> list[str]:
        """Why a run that was made with `earlier` cannot be continued with these options."""
        found = []
        for field, flag in self.declared():
            was, now = _shown(getattr(earlier, field.name)), _shown(getattr(self, field.name))
            if flag.binds_run and was != now:
                found.append(f"{flag.name} was {was} and is now {now}")
        return found


def refuse_unknown(given: Mapping[str, Any], known: Iterable[str]) -> None:
    """A misspelt keyword must not leave a privacy check running on its default."""
    names = list(known)
    for name in given:
        if name not in names:
            nearest = did_you_mean(name, names)
            hint = f"; did you mean {nearest!r}?" if nearest else ""
            raise TypeError(f"unexpected keyword argument {name!r}{hint}")


def did_you_mean(name: str, known: Iterable[str]) -> str | None:
    return next(iter(difflib.get_close_matches(name.lower(), known, 1)), None)


def _shown(value: Any) -> str:
    if value is None or value == ():
        return "not given"
    if isinstance(value, tuple):
        return ", ".join(sorted(set(map(repr, value))))
    if isinstance(value, bool):
        return "on" if value else "off"
    return str(value)


# The checks that several options share. Each takes a Python value, or the text of a flag.


def whole_number(least: int, advice: str = "") -> Check:
    def check(value: Any, flag: str) -> int:
        is_integer = isinstance(value, Integral) and not isinstance(value, bool)
        typed = isinstance(value, str) and re.fullmatch(r"\s*\+?\d{1,18}\s*", value, re.ASCII)
        number = int(value) if typed or is_integer else value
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


def one_column(value: Any, flag: str) -> str | None:
    """The command line passes every use of the flag on, so that a second one is never ignored."""
    names = list(dict.fromkeys(texts(value)))
    if len(names) > 1:
        raise InputError(
            f"{flag} takes one column, but {' and '.join(map(repr, names))} were given. Give one "
            "of them, or first join them into a single column."
        )
    return names[0] if names else None


def by_column(separator: str) -> Check:
    """As `texts`. From Python, `{"age": 10}` stands for `"age:10"`."""

    def check(value: Any, _flag: str) -> tuple[str, ...]:
        if not isinstance(value, Mapping):
            return texts(value)
        return tuple(f"{name}{separator}{each}" for name in value for each in texts(value[name]))

    return check
