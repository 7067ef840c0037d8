"""Reading OTHER and CONTROL by the key columns of REAL."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.request import check_source
from kyiv_ooc.options.reading import ReadOptions, is_path
from kyiv_ooc.options.recoding import Rare, parse_rule
from kyiv_ooc.table.columns import UnknownColumnError
from kyiv_ooc.table.encoded import EncodedTable


class Sources(NamedTuple):
    """Each is a path, or a table in memory."""

    real: Any
    other: Any
    control: Any = None

    def check(self, options: ReadOptions) -> None:
        for source in self:
            check_source(source)
        if sum(name_of(source) == "-" for source in self) > 1:
            raise InputError("Only one of the tables can come from standard input. Name a file.")
        if self.control is not None and options.counted_column is not None:
            raise InputError(
                "The leak test takes each row for another individual, so --control does not go "
                "with --person or --sensitive. Leave one out, and give the test tables with one "
                "row for each person."
            )


def name_of(source: Any) -> str:
    return os.fspath(source) if is_path(source) else "a table"


def control_options(options: ReadOptions, real: EncodedTable) -> ReadOptions:
    """The same keys and recoding. Other columns need not be there."""
    return replace(
        options,
        columns=tuple(real.columns),
        exclude=(),
        recode=tuple(
            rule for rule in options.recode if parse_rule(rule)[0] != options.counted_column
        ),
        person=None,
        sensitive=None,
        weight=None,
        household=None,
    )


def other_options(options: ReadOptions, real: EncodedTable) -> ReadOptions:
    """As for the control, but what is rare is for the mined table to say. See `Matching`."""
    alike, rare = control_options(options, real), rare_rules(options)
    return replace(alike, recode=tuple(rule for rule in alike.recode if rule not in rare))


def rare_rules(options: ReadOptions) -> tuple[str, ...]:
    return tuple(rule for rule in options.recode if isinstance(parse_rule(rule)[1], Rare))


def require_same_kind(table: EncodedTable, role: str, other: EncodedTable) -> None:
    if table.transactions != other.transactions:
        raise InputError(
            f"Of {role} and OTHER, one was read as transactions and the other as a table with "
            "columns. Give two of a kind, or say what both are with --input-format."
        )


@contextlib.contextmanager
def naming(role: str) -> Iterator[None]:
    """Say which table an error is about."""
    try:
        yield
    except InputError as error:
        if isinstance(error, UnknownColumnError) and error.flag == "--columns":
            raise InputError(
                f"{role} has no column {error.name!r}, which is a key column of REAL. Columns are "
                "matched by name: rename it, or leave it out with --exclude."
            ) from None
        raise InputError(f"{role}: {error}") from None


class Notices(Observer):
    """Keeps the notices for the summary. One that holds for several tables is told once."""

    def __init__(self, observer: Observer, label: str = "") -> None:
        self.told: list[str] = []
        self._observer, self._label = observer, label

    def about(self, role: str) -> "Notices":
        return Notices(self, f"{role}: ")

    def notice(self, text: str) -> None:
        if text not in self.told and text.partition(": ")[2] not in self.told:
            self.told.append(text)
            self._observer.notice(self._label + text)

    def stage(self, name: str) -> None:
        self._observer.stage(self._label + name)

    def progress(self, fraction: float | None, detail: str = "") -> None:
        self._observer.progress(fraction, detail)

    def check(self) -> None:
        self._observer.check()
