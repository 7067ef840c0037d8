"""The searches that are timed."""

import re
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import typer


class Case(NamedTuple):
    name: str
    table: Path
    kmax: int
    reference: str
    """The faster reference program on this case, and its arguments after FILE KMAX TAU."""
    tau: int = 1
    order: str = "ascending"

    @property
    def flags(self) -> tuple[object, ...]:
        return "--kmax", self.kmax, "--tau", self.tau, "--order", self.order


# name: (table, kmax, reference[, tau[, order]])
_PUBLIC: dict[str, tuple[Any, ...]] = {
    "adult": ("adult", 15, "baseline 3"),
    "connect6": ("connect", 6, "baseline 3"),
    "kdd": ("kdd", 4, "baseline"),
    "random": ("random", 5, "oracle"),
    "uscensus": ("uscensus", 5, "baseline 3"),
    "connect8": ("connect", 8, "baseline 4"),
    "poker": ("poker", 7, "oracle"),
    "chess": ("chess", 37, "baseline 4"),
    "random1m": ("random1m", 3, "baseline"),
    "uscensus7": ("uscensus", 7, "baseline 3"),
    "connect-tau10": ("connect", 6, "baseline 3", 10),
    "connect-tau100": ("connect", 6, "baseline 3", 100),
    "connect-descending": ("connect", 6, "baseline 3", 1, "descending"),
    "kdd-tau4": ("kdd", 4, "baseline", 4),
}

# name: (kind, rows, columns, kmax, reference[, tau])
_GENERATED: dict[str, tuple[Any, ...]] = {
    "survey": ("survey", 20_000, 8, 8, "baseline"),
    "uniform": ("uniform", 50_000, 20, 4, "oracle"),
    "census": ("census", 50_000, 30, 5, "baseline"),
    "hands": ("poker", 300_000, 10, 6, "oracle"),
    "example": ("survey", 2_000, 8, 3, "baseline"),
    "population2m": ("population", 2_000_000, 10, 6, "oracle"),
    "population2m-tau4": ("population", 2_000_000, 10, 6, "oracle", 4),
    "population20m": ("population", 20_000_000, 10, 6, "oracle"),
    "population200m": ("population", 200_000_000, 10, 6, "oracle"),
    "register200k": ("register", 200_000, 12, 6, "oracle"),
    "register2m": ("register", 2_000_000, 12, 6, "oracle"),
    "register20m": ("register", 20_000_000, 12, 6, "oracle"),
    "digits30m": ("digits", 30_000_000, 20, 2, "oracle"),
    "answers20m": ("answers", 20_000_000, 40, 3, "oracle"),
}

_USUAL_PUBLIC = ["kdd", "random", "uscensus", "connect8", "poker", "chess", "random1m"]
_OTHER_FLAGS = ["connect-tau10", "connect-tau100", "connect-descending", "kdd-tau4"]
_GROUPS = {"seven": _USUAL_PUBLIC, "flags": [*_OTHER_FLAGS, "population2m-tau4"]}
_USUAL_GENERATED = ["survey", "uniform", "census", "hands"]


def choose_cases(names: list[str] | None, data: Path | None, scratch: Path) -> list[Case]:
    names = names or (["seven"] if data else _USUAL_GENERATED)
    return [_case(each, data, scratch) for name in names for each in _GROUPS.get(name, [name])]


def _case(name: str, data: Path | None, scratch: Path) -> Case:
    if given := re.fullmatch(r"(.+?):(\d+)(?::(\d+))?", name):
        path = Path(given[1])
        return Case(path.stem, path, int(given[2]), "oracle", int(given[3] or 1))
    if data and name in _PUBLIC:
        stem, *search = _PUBLIC[name]
        return Case(name, data / f"{stem}.csv", *search)
    if name not in _GENERATED:
        known = ", ".join((_PUBLIC if data else {}) | _GENERATED)
        raise typer.BadParameter(f"no case {name}; there are {known}, and FILE:KMAX[:TAU]")
    kind, rows, columns, *search = _GENERATED[name]
    table = scratch / f"{name}.csv"
    with table.open("wb") as out:  # in another process, which keeps this one's memory small
        writer = [sys.executable, "-m", "tools.tables", kind, str(rows), str(columns)]
        subprocess.run(writer, stdout=out, check=True)
    return Case(name, table, *search)
