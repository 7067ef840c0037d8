"""The searches that are timed."""

import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import typer


class Case(NamedTuple):
    name: str
    table: Path
    kmax: int
    reference: str
    """The faster reference program on this case, and its arguments after FILE KMAX."""


# name: (table, kmax, reference)
_PUBLIC = {
    "adult": ("adult", 15, "baseline 1 3"),
    "connect6": ("connect", 6, "baseline 1 3"),
    "kdd": ("kdd", 4, "baseline"),
    "random": ("random", 5, "oracle"),
    "uscensus": ("uscensus", 5, "baseline 1 3"),
    "connect8": ("connect", 8, "baseline 1 4"),
    "poker": ("poker", 7, "oracle"),
    "chess": ("chess", 37, "baseline 1 4"),
    "random1m": ("random1m", 3, "baseline"),
    "uscensus7": ("uscensus", 7, "baseline 1 3"),
}

# name: (kind, rows, columns, kmax, reference)
_GENERATED = {
    "survey": ("survey", 20_000, 8, 8, "baseline"),
    "uniform": ("uniform", 50_000, 20, 4, "oracle"),
    "census": ("census", 50_000, 30, 5, "baseline"),
    "hands": ("poker", 300_000, 10, 6, "oracle"),
    "example": ("survey", 2_000, 8, 3, "baseline"),
    "population2m": ("population", 2_000_000, 10, 6, "oracle"),
    "population20m": ("population", 20_000_000, 10, 6, "oracle"),
    "population200m": ("population", 200_000_000, 10, 6, "oracle"),
    "register200k": ("register", 200_000, 12, 6, "oracle"),
    "register20m": ("register", 20_000_000, 12, 6, "oracle"),
}

_USUAL_PUBLIC = ["kdd", "random", "uscensus", "connect8", "poker", "chess", "random1m"]
_USUAL_GENERATED = ["survey", "uniform", "census", "hands"]


def choose_cases(names: list[str] | None, data: Path | None, scratch: Path) -> list[Case]:
    usual = _USUAL_PUBLIC if data else _USUAL_GENERATED
    return [_case(name, data, scratch) for name in names or usual]


def _case(name: str, data: Path | None, scratch: Path) -> Case:
    path, _, kmax_given = name.rpartition(":")
    if path and kmax_given.isdigit():
        return Case(Path(path).stem, Path(path), int(kmax_given), "oracle")
    if data and name in _PUBLIC:
        stem, kmax, reference = _PUBLIC[name]
        return Case(name, data / f"{stem}.csv", kmax, reference)
    if name not in _GENERATED:
        known = ", ".join((_PUBLIC if data else {}) | _GENERATED)
        raise typer.BadParameter(f"no case {name}; there are {known}, and FILE:KMAX")
    kind, rows, columns, kmax, reference = _GENERATED[name]
    table = scratch / f"{name}.csv"
    with table.open("wb") as out:  # in another process, which keeps this one's memory small
        writer = [sys.executable, "-m", "tools.tables", kind, str(rows), str(columns)]
        subprocess.run(writer, stdout=out, check=True)
    return Case(name, table, kmax, reference)
