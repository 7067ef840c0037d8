"""The options of each job, besides those that say how to read a table."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.declaration import (
    Check,
    Options,
    Section,
    one_of,
    option,
    text,
    texts,
    whole_number,
)
from kyiv_ooc.system.memory import parse_size

ORDERS = ("ascending", "descending", "random")


def _size_or_all(value: Any, flag: str) -> int | None:
    if value is None or str(value).lower() == "all":
        return None
    return whole_number(1, "Give `all` for every size.")(value, flag)


@dataclass(frozen=True)
class Settings(Options):
    kmax: int | None = option(
        "--kmax K|all",
        "Search combinations of up to K values. Default: 3.",
        Section.BASICS,
        default=3,
        check=_size_or_all,
    )
    """None searches every size."""
    tau: int = option(
        "--tau T",
        "A combination is rare when at most T rows hold it. Default: 1.",
        Section.BASICS,
        default=1,
        check=whole_number(1, "Use --tau 1 to find unique rows."),
        binds_run=True,
    )
    l: int | None = option(
        "--l L",
        "Each --sensitive column must show at least L values. Default: --tau plus 1.",
        Section.PEOPLE,
        check=whole_number(2, "Every group shows one value."),
        binds_run=True,
    )
    count_only: bool = option(
        "--count-only",
        "Keep counts and rows at risk, not the itemsets.",
        Section.OUTPUT,
        default=False,
        binds_run=True,
    )
    order: str = option(
        "--order NAME",
        "The order of the items: ascending (default), descending or random.",
        Section.EXPERT,
        default="ascending",
        check=one_of(*ORDERS),
        binds_run=True,
    )
    skip_after: int | None = option(
        "--skip-after K",
        "Store no level past K. Default: the planner chooses.",
        Section.EXPERT,
        check=whole_number(1),
    )
    bounds: bool = option(
        "--no-bounds", "Turn the paper's Lemma and Corollary off.", Section.EXPERT, default=True
    )


@dataclass(frozen=True)
class Anonymity(Options):
    k: int | None = option(
        "--k K",
        "K-anonymity on the key columns: short for --tau K-1 --kmax all --missing value.",
        Section.BASICS,
        check=whole_number(2, "Every table is 1-anonymous."),
    )

    def spelled_out(self, flags: dict[str, Any]) -> dict[str, Any]:
        """`flags` with what --k stands for added. They may repeat it, but not contradict it."""
        if self.k is None:
            return flags
        meant = {"tau": self.k - 1, "kmax": "all", "missing": "value"}
        for name, value in meant.items():
            given = flags.get(name)
            if given is not None and str(given).lower() != str(value):
                raise InputError(
                    f"--k {self.k} stands for --{name} {value}, so --{name} {given} contradicts "
                    "it. Leave one of them out."
                )
        return flags | meant


# Where a job runs, what it may use, and where its results go.


@dataclass(frozen=True)
class MemoryBudget(Options):
    mem_budget: int | None = option(
        "--mem-budget SIZE",
        "Cap on peak memory, such as 512M or 8G. Default: a share of the container or machine, "
        "or the run's own for a command that takes a run.",
        Section.BASICS,
        check=parse_size,
    )


@dataclass(frozen=True)
class Budgets(MemoryBudget):
    disk_budget: int | None = option(
        "--disk-budget SIZE",
        "Cap on the run directory. Default: from free space.",
        Section.RESOURCES,
        check=parse_size,
    )
    threads: int | None = option(
        "--threads N",
        "Default: from the CPU quota and affinity.",
        Section.RESOURCES,
        check=whole_number(1),
    )


@dataclass(frozen=True)
class Cluster(Options):
    scheduler: Any = option(
        "--scheduler ADDRESS", "Run the search on this Dask cluster.", Section.RESOURCES
    )


@dataclass(frozen=True)
class Placement(Options):
    run_dir: str | None = option(
        "--run-dir DIR",
        "Where the run is kept. For `mine`, the default is ./<input stem>.kyiv.",
        Section.RESOURCES,
        check=text,
    )
    restart: bool = option(
        "--restart",
        "Discard the run that the run directory holds.",
        Section.RESOURCES,
        default=False,
    )


@dataclass(frozen=True)
class Destination(Options):
    output: str | None = option(
        "--output -o FILE",
        "Also write the itemsets. With - they flow to stdout during the search, and the summary "
        "goes to stderr.",
        Section.BASICS,
        check=text,
    )


@dataclass(frozen=True)
class RawCells(Options):
    raw: bool = option(
        "--raw",
        "In CSV, leave cells that a spreadsheet would run as they are.",
        Section.OUTPUT,
        default=False,
    )


@dataclass(frozen=True)
class Formatting(RawCells):
    format: str | None = option(
        "--format csv|jsonl|parquet",
        "Default: from the extension of -o, else csv.",
        Section.OUTPUT,
    )


_LIMIT = re.compile(r"\d{1,18}|(?P<percent>\d{1,3}(?:\.\d{0,18})?|\.\d{1,18}) ?%", re.ASCII)


def _rows_or_share(given: str | int, flag: str) -> str:
    limit = str(given)
    match = _LIMIT.fullmatch(limit)
    if not match or Fraction(match["percent"] or 0) > 100:
        raise InputError(
            f"{flag} must be a number of rows, such as 0, or a share of them up to 100%, "
            f"such as 0.5%, not {limit!r}."
        )
    return limit


@dataclass(frozen=True)
class Gate(Options):
    max_at_risk: str | None = option(
        "--max-at-risk N|P%",
        "Exit 1 when more rows (with --person, persons) than that are at risk.",
        Section.BASICS,
        check=_rows_or_share,
    )


# What `protect` may change, how it writes the copy, and what it reports.


@dataclass(frozen=True)
class CopyOptions(Options):
    keep: tuple[str, ...] = option(
        "--keep COLUMN",
        "Spare this column where another choice exists.",
        Section.COPY,
        default=(),
        check=texts,
    )
    drop: tuple[str, ...] = option(
        "--drop a,b",
        "Leave these columns out of the copy, and so out of the keys.",
        Section.BASICS,
        default=(),
        check=texts,
    )
    linked: tuple[str, ...] = option(
        "--linked a,b",
        "Where a is blanked, coarsened or recoded, blank b.",
        Section.COPY,
        default=(),
        check=texts,
    )
    fewest_blanks: bool = option(
        "--fewest-blanks",
        "Lose the least detail, whoever bears it. Default: spread the changes over the categories.",
        Section.COPY,
        default=False,
    )
    renumber: tuple[str, ...] = option(
        "--renumber COLUMN",
        "Replace each value, such as an id, by a number from 1 up, drawn at random.",
        Section.COPY,
        default=(),
        check=texts,
    )
    shuffle: bool = option(
        "--shuffle", "Write the rows in a random order.", Section.COPY, default=False
    )
    blank: str | None = option(
        "--blank TOKEN",
        "What a blank is written as in text, such as NA for R.",
        Section.COPY,
        check=text,
    )


@dataclass(frozen=True)
class ReleaseReport(Options):
    report: str | None = option(
        "--report FILE.html",
        "Write the page for whoever signs the release: risk and usefulness, before and after.",
        Section.BASICS,
        check=text,
    )
    redact: bool = option(
        "--redact", "Leave values out of the page of --report.", Section.COPY, default=False
    )


# The options of `export`, `risk` and `report`.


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
