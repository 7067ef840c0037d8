"""The options of `export`, `risk` and `report`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.declaration import (
    Check,
    Options,
    Section,
    one_of,
    option,
    texts,
    whole_number,
)


def _fraction(value: Any, flag: str) -> float:
    try:
        if 0 < float(value) <= 1:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{flag} must be above 0 and at most 1, not {value!r}. It is the share of the population "
        "that the table holds: 0.01 for a 1% sample."
    )


def _score_option() -> Any:
    return option(
        "--score elliot|ihsn",
        "How an itemset is weighted by its size. Default: elliot.",
        Section.BASICS,
        default="elliot",
        check=one_of("elliot", "ihsn"),
    )


def _numbers(value: Any, flag: str) -> tuple[int, ...]:
    """One or several, also as in `2,3`."""
    given = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    try:
        return tuple(
            int(part) for each in given if each is not None for part in str(each).split(",")
        )
    except ValueError:
        raise InputError(f"{flag} takes whole numbers, such as 2 or 2,3.") from None


def _filter(spelling: str, help: str, check: Check) -> Any:
    return option(spelling, help, Section.BASICS, default=(), check=check)


@dataclass(frozen=True)
class ItemsetFilter(Options):
    """An itemset must pass every filter, and any one value of each."""

    size: Sequence[int] = _filter("--size K", "Only itemsets of this size.", _numbers)
    column: Sequence[str] = _filter("--column NAME", "Only those that use a column.", texts)
    row: Sequence[int] = _filter("--row N", "Only those of a row, counted from 1.", _numbers)
    limit: int | None = option(
        "--limit N", "Only the first N.", Section.BASICS, check=whole_number(0)
    )


@dataclass(frozen=True)
class RiskOptions(Options):
    by: str = option(
        "--by row|column|value",
        "What to score. Default: row.",
        Section.BASICS,
        default="row",
        check=one_of("row", "column", "value"),
    )
    score: str = _score_option()
    sampling_fraction: float = option(
        "--sampling-fraction F",
        "The table's share of the population. Default: 0.01.",
        Section.BASICS,
        default=0.01,
        check=_fraction,
    )
    individual: bool = option(
        "--individual",
        "In place of SUDA, write each row's risk of re-identification, from the --weight and "
        "--household of the run.",
        Section.BASICS,
        default=False,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.individual and self.by != "row":
            raise InputError(f"--individual scores rows. Leave out --by {self.by}.")


@dataclass(frozen=True)
class ReportOptions(Options):
    redact: bool = option("--redact", "Leave out people's values.", Section.BASICS, default=False)
    advice: int | None = option(
        "--advice N",
        "Try a --recode on the N columns most involved. Each takes a search. Default: 3, which "
        "for a large run are offered without a search.",
        Section.BASICS,
        check=whole_number(0),
    )
    score: str = _score_option()
