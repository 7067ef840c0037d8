"""The searches that are timed."""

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
_ON_REQUEST = ("adult", "connect6", "uscensus7")
"""Two that are mostly start-up, and a long one for timing a cluster."""

# name: (rows, columns, kmax, reference)
_GENERATED = {
    "survey": (20_000, 8, 8, "baseline"),
    "uniform": (50_000, 20, 4, "oracle"),
    "census": (50_000, 30, 5, "baseline"),
    "poker": (300_000, 10, 6, "oracle"),
}


def choose_cases(names: list[str] | None, data: Path | None, scratch: Path) -> list[Case]:
    known = list(_PUBLIC if data else _GENERATED)
    if unknown := set(names or ()) - set(known):
        raise typer.BadParameter(f"no case {min(unknown)}; there are {', '.join(known)}")
    cases = []
    for name in names or [name for name in known if name not in _ON_REQUEST]:
        if data:
            stem, kmax, reference = _PUBLIC[name]
            table = data / f"{stem}.csv"
        else:
            from tools.tables import generated  # numpy and pyarrow would raise the memory floor

            rows, columns, kmax, reference = _GENERATED[name]
            table = generated(scratch, name, rows, columns)
        cases.append(Case(name, table, kmax, reference))
    return cases
