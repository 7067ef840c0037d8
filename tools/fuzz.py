"""Fuzz the parsers that are written here: any bytes must give a table or a clear refusal.

The seeds are small files of each format. atheris follows the Python code, and the compiled kernels
run as Python too, which checks their every index. A failing input is saved in the current folder.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer


def main(
    seconds: int = 300,
    seeds: Annotated[
        Path | None, typer.Option(exists=True, help="A folder of more files to start from.")
    ] = None,
) -> None:
    """Exits 1 at the first input that ends in anything but a table or a KyivError."""
    os.environ["NUMBA_DISABLE_JIT"] = "1"
    import atheris

    with atheris.instrument_imports(include=["kyiv_ooc"]):
        _import_readers()
    with tempfile.TemporaryDirectory() as scratch:
        corpus = Path(scratch, "corpus")
        corpus.mkdir()
        _write_seeds(corpus)
        flags = [
            f"-max_total_time={seconds}",
            "-max_len=20000",
            "-timeout=30",
            "-rss_limit_mb=3000",
        ]
        folders = [str(corpus), *([str(seeds)] if seeds else [])]
        atheris.Setup([sys.argv[0], *flags, *folders], lambda content: _read(content, scratch))
        atheris.Fuzz()


def _import_readers() -> None:
    import importlib
    import pkgutil

    from kyiv_ooc import formats as read

    for module in pkgutil.walk_packages(read.__path__, f"{read.__name__}."):
        importlib.import_module(module.name)


def _read(content: bytes, scratch: str) -> None:
    from kyiv_ooc.errors import KyivError
    from kyiv_ooc.formats.sources import Workspace, open_source
    from kyiv_ooc.options.reading import ReadOptions
    from kyiv_ooc.table.encoding.values import read_items

    path, options = Path(scratch, "input"), ReadOptions()
    path.write_bytes(content)
    workspace = Workspace(Path(scratch), 32 << 20, lambda: None, 64 << 20)
    try:
        with open_source(path, options, workspace) as reader:
            for _ in read_items(reader, range(len(reader.names)), options):
                pass
    except KyivError:
        pass


def _write_seeds(folder: Path) -> None:
    import zipfile

    import pandas as pd
    import pyreadstat

    frame = pd.DataFrame({"TOWN": ["north", 'a "b", c', ""], "AGE": [39.0, None, 1.5]})
    frame.to_csv(folder / "comma", index=False)
    frame.to_csv(folder / "space", sep=" ", encoding="utf-16")
    (folder / "baskets").write_text("1 2 3\n2 4\n")
    frame.to_parquet(folder / "parquet", compression=None)
    frame.to_feather(folder / "arrow", compression="lz4")
    frame.to_stata(folder / "stata-114", version=114)
    frame.to_stata(folder / "stata-118", version=118, convert_strl=["TOWN"])
    pyreadstat.write_por(frame, folder / "por")
    pyreadstat.write_xport(frame, folder / "xpt")
    for suffix in ("xlsx", "ods"):  # stored plain, so that a changed byte reaches the parser
        frame.to_excel(book := folder / f"book.{suffix}")
        with zipfile.ZipFile(book) as packed, zipfile.ZipFile(folder / suffix, "w") as plain:
            for name in packed.namelist():
                if "theme" not in name:
                    plain.writestr(name, packed.read(name))
        book.unlink()
    zipfile.ZipExtFile._update_crc = lambda *_: None  # type: ignore[attr-defined]


if __name__ == "__main__":
    typer.run(main)
