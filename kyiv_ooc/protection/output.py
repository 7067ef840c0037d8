"""What the output's name asks for, and compressing the finished copy to match."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from kyiv_ooc.errors import InputError

_COMPRESSIONS = (".gz", ".bz2", ".xz", ".zst", ".zstd", ".zip")
_PARQUET = (".parquet", ".pq")
_NOT_WRITTEN = (
    *(".xlsx", ".xlsm", ".xls", ".ods", ".dta", ".sav", ".zsav", ".sas7bdat", ".xpt"),
    *(".arrow", ".feather", ".ipc", ".json", ".jsonl", ".ndjson"),
)
_PIECE = 1 << 18


class Output(NamedTuple):
    name: str
    """Without the ending of any compression."""
    compression: str
    """That ending, or nothing."""

    @property
    def suffix(self) -> str:
        return Path(self.name).suffix.lower()

    @property
    def is_parquet(self) -> bool:
        return self.suffix in _PARQUET


def output_for(destination: Path) -> Output:
    ending = destination.suffix.lower()
    packed = ending in _COMPRESSIONS
    output = Output(destination.stem, ending) if packed else Output(destination.name, "")
    if output.suffix in _NOT_WRITTEN:
        raise InputError(
            f"A protected copy cannot be written as {output.suffix}. Give -o a name that ends in "
            ".csv or .parquet."
        )
    return output


def copy_bytes(read: Callable[[int], bytes], out: BinaryIO, check: Callable[[], None]) -> None:
    while piece := read(_PIECE):
        check()
        out.write(piece)


def compress(plain: Path, out: BinaryIO, output: Output, check: Callable[[], None]) -> None:
    """The bytes depend on the content alone: no time goes into them."""
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(open(plain, "rb"))
        copy_bytes(source.read, stack.enter_context(_compressor(out, output, stack)), check)


def _compressor(out: BinaryIO, output: Output, stack: contextlib.ExitStack) -> Any:
    if output.compression == ".gz":
        import gzip

        return gzip.GzipFile("", "wb", 6, out, mtime=0)
    if output.compression == ".bz2":
        import bz2

        return bz2.BZ2File(out, "wb")
    if output.compression == ".xz":
        import lzma

        return lzma.LZMAFile(out, "wb", preset=3)  # the usual 6 takes 94 MB
    if output.compression == ".zip":
        import zipfile

        member = zipfile.ZipInfo(output.name)
        member.compress_type = zipfile.ZIP_DEFLATED
        return stack.enter_context(zipfile.ZipFile(out, "w")).open(member, "w", force_zip64=True)
    import pyarrow as pa

    return pa.CompressedOutputStream(pa.PythonFile(out, mode="w"), "zstd")
