"""Time reading and encoding against pyarrow, which only reads as dictionary-encoded strings.

    python -m tools.bench_reading kdd.csv random1m.csv

Both run on one thread, in turn, and the best of several rounds counts. Exits with 1 when
encoding takes more than --limit times as long as pyarrow.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import typer

from kyiv_ooc.events import Observer
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.encoding.encode import encode

MEMORY = 250 << 20


def encode_table(path: Path) -> list[str]:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        options = ReadOptions(header=True, delimiter=",")
        return encode(path, options, Path(folder), MEMORY, Observer()).columns


def read_with_pyarrow(path: Path, names: list[str]) -> None:
    types = dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string()))
    pyarrow.csv.read_csv(
        path,
        read_options=pyarrow.csv.ReadOptions(use_threads=False),
        convert_options=pyarrow.csv.ConvertOptions(column_types=types),
    )


def seconds(work: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def main(tables: list[Path], rounds: int = 3, limit: float = 2.0) -> None:
    """Compare on TABLES, which are comma-separated files with a header."""
    print(f"{'table':<20}{'MB':>8}{'kyiv-ooc':>10}{'pyarrow':>10}{'ratio':>8}")
    worst = 0.0
    for path in tables:
        names = encode_table(path)  # this also loads the kernels and warms the page cache
        times = [
            (seconds(encode_table, path), seconds(read_with_pyarrow, path, names))
            for _ in range(rounds)
        ]
        ours, theirs = map(min, zip(*times, strict=True))
        worst = max(worst, ours / theirs)
        size = path.stat().st_size / 1e6
        print(f"{path.name:<20}{size:>8.0f}{ours:>9.3f}s{theirs:>9.3f}s{ours / theirs:>8.2f}")
    raise typer.Exit(int(worst > limit))


if __name__ == "__main__":
    typer.run(main)
