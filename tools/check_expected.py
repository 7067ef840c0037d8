"""Mine every row of a file of expected counts, and compare."""

import csv
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from kyiv_ooc.system.resources import format_size
from tools.measure import measure_mine, scratch_folder, trimmed


class Expected(NamedTuple):
    file: str
    kmax: int
    tau: int
    counts: list[int]


def read_expected(path: Path) -> list[Expected]:
    """A TSV with the columns file, kmax, tau and itemsets_by_size (counts parted by spaces)."""
    with path.open(newline="") as lines:
        return [
            Expected(
                row["file"],
                int(row["kmax"]),
                int(row["tau"]),
                trimmed(map(int, row["itemsets_by_size"].split())),
            )
            for row in csv.DictReader(lines, delimiter="\t")
        ]


def main(
    expected: Annotated[Path, typer.Argument(exists=True, dir_okay=False)],
    data: Annotated[Path, typer.Argument(exists=True, file_okay=False)],
    flags: Annotated[
        list[str] | None, typer.Argument(help="After --, flags for `mine`: -- --count-only")
    ] = None,
    only: Annotated[list[str] | None, typer.Option(help="A table's name. Repeatable.")] = None,
    scratch: Annotated[Path | None, typer.Option(help="Where runs are kept meanwhile.")] = None,
) -> None:
    """Check the tables in DATA against EXPECTED. Exits 1 if any count differs."""
    rows = [row for row in read_expected(expected) if not only or Path(row.file).stem in only]
    if not rows:
        raise typer.BadParameter("no row of EXPECTED was chosen")
    failed = 0
    with scratch_folder(scratch) as folder:
        for file, kmax, tau, counts in rows:
            question = ("--kmax", kmax, "--tau", tau, *(flags or ()))
            run = measure_mine(data / file, Path(folder), *question)
            right = run.counts == counts and run.summary["complete"]
            failed += not right
            print(
                f"{file:16} kmax {kmax:<3} tau {tau:<4}{run.seconds:7.1f} s"
                f"{format_size(run.peak_bytes):>7} memory{format_size(run.disk_bytes):>7} disk  "
                + ("ok" if right else f"WRONG: {run.counts}, expected {counts}"),
                flush=True,
            )
    print(f"{len(rows) - failed} passed, {failed} failed")
    raise typer.Exit(int(failed > 0))


if __name__ == "__main__":
    typer.run(main)
