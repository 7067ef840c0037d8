"""Where a job runs, what it may use, and where its results go."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.declaration import Options, Section, option, text, whole_number
from kyiv_ooc.system.memory import parse_size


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
