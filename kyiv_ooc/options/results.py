"""The options of `risk` and `report`."""

from dataclasses import dataclass
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.declaration import Options, Section, one_of, option, whole_number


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


@dataclass(frozen=True)
class RiskOptions(Options):
    by: str = option(
        "--by row|column|value",
        "What to score. Default: row.",
        Section.BASICS,
        default="row",
        check=one_of("row", "column", "value"),
    )
    score: str = option(
        "--score elliot|ihsn",
        "How an itemset is weighted by its size. Default: elliot.",
        Section.BASICS,
        default="elliot",
        check=one_of("elliot", "ihsn"),
    )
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
