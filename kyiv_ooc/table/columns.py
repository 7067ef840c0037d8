"""Naming a table's columns, and finding the keys and the side columns that the flags mean."""

import contextlib
import difflib
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.declaration import one_column, texts
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.store.manifest import ROLES
from kyiv_ooc.table.cells import MAX_COLUMNS
from kyiv_ooc.table.schema import Column

_LISTED = 12
MOST_SENSITIVE = 30
"""An itemset has one bit for each condition that it fails."""


class UnknownColumnError(InputError):
    """A flag names a column that the table lacks."""

    def __init__(self, name: str, flag: str, advice: str) -> None:
        super().__init__(name, flag, advice)
        self.name, self.flag, self._advice = name, flag, advice

    def __str__(self) -> str:
        return f"{self.flag} names {self.name!r}, but the table has no such column. {self._advice}"


def unique_names(header: Sequence[str]) -> tuple[list[str], list[str]]:
    """A distinct name for each column, and a notice if any had to be made up."""
    check_width(len(header))
    taken, used = set(header), set()
    names, invented = [], []
    for position, name in enumerate(header, 1):
        if not name or name in used:
            name = f"{name}_{position}" if name else f"c{position}"
            while name in taken:
                name += "_"
            taken.add(name)
            invented.append(name)
        used.add(name)
        names.append(name)
    if not invented:
        return names, []
    return names, [f"Columns with an empty or repeated name are called {listed(invented)}."]


def with_unique_names(columns: Sequence[Column]) -> tuple[list[Column], list[str]]:
    """The columns under their `unique_names`, and the notice of that."""
    names, notices = unique_names([column.name for column in columns])
    renamed = [
        column if name == column.name else replace(column, name=name)
        for column, name in zip(columns, names, strict=True)
    ]
    return renamed, notices


def numbered_names(width: int) -> list[str]:
    check_width(width)
    return [f"c{position}" for position in range(1, width + 1)]


def check_width(width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"The table has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Check "
            "--delimiter, or export only the key columns."
        )


def find_columns(names: list[str], typed: Sequence[str], flag: str) -> list[int]:
    """The positions that a flag's values name. A comma separates names unless it is in one."""
    spellings = {_plain(name): position for position, name in enumerate(names)}
    spellings |= {name: position for position, name in enumerate(names)}
    longest = 1 + max((name.count(",") for name in names), default=0)
    positions = []
    for text in typed:
        parts, start = text.split(","), 0
        if not any(map(str.strip, parts)) and text not in spellings:
            raise InputError(f"{flag} needs a column's name. The columns are {listed(names)}.")
        while start < len(parts):
            for stop in range(min(len(parts), start + longest), start, -1):
                name = ",".join(parts[start:stop])
                position = spellings.get(name, spellings.get(_plain(name)))
                if position is not None:
                    positions.append(position)
                    break
            else:
                if name.strip():
                    raise _unknown(name.strip(), names, flag)
            start = stop
    return positions


def without_dropped(options: ReadOptions, names: list[str]) -> ReadOptions:
    """The options less what they say of `dropped` columns that the table lacks.

    A recipe can then check its own copy. What is counted (--person, --sensitive) must be there.
    """
    parts = (part for typed in options.dropped for part in (typed, *typed.split(",")))
    gone = {_plain(part) for part in parts} - set(map(_plain, names))
    if not gone:
        return options

    def present(lists: Sequence[str]) -> tuple[str, ...]:
        whole = (typed.split(",") for typed in lists if _plain(typed) not in gone)
        left = (",".join(part for part in parts if _plain(part) not in gone) for parts in whole)
        return tuple(filter(None, left))

    def rules_left(rules: Sequence[str], mark: str = ":") -> tuple[str, ...]:
        return tuple(rule for rule in rules if not rule.startswith(tuple(n + mark for n in gone)))

    return replace(
        options,
        columns=present(options.columns) or options.columns,
        exclude=present(options.exclude),
        weight=one_column(present(texts(options.weight)), "--weight"),
        household=one_column(present(texts(options.household)), "--household"),
        na_in=rules_left(options.na_in),
        recode=rules_left(options.recode),
        merge=rules_left(options.merge),
        hierarchy=rules_left(options.hierarchy, "="),
    )


def split_column(names: list[str], typed: str, flag: str) -> tuple[list[int], str]:
    """The positions that COLUMN:REST names, and the rest. Either part may hold colons."""
    colons = [at for at, letter in enumerate(typed) if letter == ":"]
    if not colons:
        raise InputError(f"{flag} needs a column's name and a colon before {typed!r}.")
    for at in reversed(colons[1:]):
        with contextlib.suppress(InputError):
            return find_columns(names, [typed[:at]], flag), typed[at + 1 :]
    return find_columns(names, [typed[: colons[0]]], flag), typed[colons[0] + 1 :]


def listed(names: Sequence[str]) -> str:
    """A few names for a message, with control characters spelled out."""
    shown = ", ".join(repr(name[:60]) for name in names[:_LISTED])
    return shown + (f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else "")


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())


def _unknown(name: str, names: list[str], flag: str) -> InputError:
    folded = {known[:200].casefold(): known for known in names}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    advice = f"The columns are {listed(names)}."
    if nearest:
        advice = f"Did you mean {listed([folded[nearest[0]]])}?"
    if names == numbered_names(len(names)):
        advice += " If the first row holds the names, add --header."
    return UnknownColumnError(name, flag, advice)


class ChosenColumns(NamedTuple):
    """By position among the input's columns. Transactions have none."""

    keys: list[int]
    by_role: dict[str, int]
    """The side columns. One may have two roles. Further sensitive columns have the roles
    `sensitive2`, `sensitive3` and so on."""

    @property
    def sensitive(self) -> list[int]:
        return [position for role, position in self.by_role.items() if "sensitive" in role]

    @property
    def positions(self) -> list[int]:
        """All that must be read, the keys first."""
        return self.keys + sorted(set(self.by_role.values()))


def choose_columns(names: list[str], options: ReadOptions, transactions: bool) -> ChosenColumns:
    by_role: dict[str, int] = {}
    for role in ROLES:
        if not (typed := texts(getattr(options, role))):
            continue
        if transactions:
            raise InputError(
                f"Transactions have no columns for --{role} to name. If the input is a table with "
                "spaces between its cells, add --delimiter space."
            )
        found = sorted(set(find_columns(names, typed, f"--{role}")))
        if len(found) != 1 and role != "sensitive":
            raise InputError(f"--{role} takes one column, not {len(found)}. Name only one.")
        if len(found) > MOST_SENSITIVE:
            raise InputError(
                f"--sensitive takes at most {MOST_SENSITIVE} columns. Make several runs."
            )
        by_role |= {f"{role}{at + 1 if at else ''}": each for at, each in enumerate(found)}
    if transactions:
        return ChosenColumns([], {})
    if not names:
        raise InputError("The table has no columns. Give one with at least one column.")
    chosen = set(find_columns(names, options.columns, "--columns") or range(len(names)))
    chosen -= set(find_columns(names, options.exclude, "--exclude"))
    if not (keys := sorted(chosen - set(by_role.values()))):
        flags = " or ".join(f"--{role}" for role in ROLES if role in by_role)
        since = f", since the column of {flags} is not a key" if chosen else ""
        raise InputError(
            f"No key column is left{since}. Name more in --columns, or fewer in --exclude."
        )
    return ChosenColumns(keys, by_role)
