"""Compressing a file as its name says. The bytes depend on the content alone, never on the time."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any, BinaryIO, cast

from kyiv_ooc.options.reading import COMPRESSION_SUFFIXES

_PIECE = 1 << 18
_UNIX = 3


def split_compression(name: str) -> tuple[str, str]:
    """`x.csv.gz` gives `x.csv` and `.gz`; a name with no such ending gives itself and nothing."""
    path = PurePath(name)
    ending = path.suffix.lower()
    return (path.stem, ending) if ending in COMPRESSION_SUFFIXES else (path.name, "")


@contextlib.contextmanager
def compressed(out: BinaryIO, name: str) -> Iterator[BinaryIO]:
    """A stream into `out`, compressed if the file's name says so. `out` is left open."""
    inner_name, ending = split_compression(name)
    if not ending:
        yield out
        return
    with contextlib.ExitStack() as stack:
        compressor = stack.enter_context(_compressor(_Unseekable(out), inner_name, ending, stack))
        pieces = _EvenPieces(compressor)
        yield cast(BinaryIO, pieces)
        pieces.finish()


def zip_member(name: str) -> Any:
    """An entry for a zip archive that tells neither the time nor the platform."""
    import zipfile

    member = zipfile.ZipInfo(name)
    member.compress_type = zipfile.ZIP_DEFLATED
    member.create_system = _UNIX
    return member


def _compressor(out: Any, inner_name: str, ending: str, stack: contextlib.ExitStack) -> Any:
    if ending == ".gz":
        import gzip

        return gzip.GzipFile("", "wb", 6, out, mtime=0)
    if ending == ".bz2":
        import bz2

        return bz2.BZ2File(out, "wb")
    if ending == ".xz":
        import lzma

        return lzma.LZMAFile(out, "wb", preset=3)  # the usual 6 takes 94 MB
    if ending == ".zip":
        import zipfile

        archive = stack.enter_context(zipfile.ZipFile(out, "w"))
        return archive.open(zip_member(inner_name), "w", force_zip64=True)
    import pyarrow as pa

    return pa.CompressedOutputStream(pa.PythonFile(out, mode="w"), "zstd")


class _Unseekable(io.RawIOBase):
    """Makes a file look like a pipe, so that both get the same bytes, and shields it from close."""

    def __init__(self, out: BinaryIO) -> None:
        self._out = out

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        self._out.write(content)
        return memoryview(content).nbytes


class _EvenPieces(io.RawIOBase):
    """Feeds a compressor pieces of one size, since its output may depend on how it is fed."""

    def __init__(self, compressor: Any) -> None:
        self._compressor = compressor
        self._pending = bytearray()
        self._size = 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._size

    def write(self, content: Any) -> int:
        view = memoryview(content)
        self._pending += view
        self._size += view.nbytes
        while len(self._pending) >= _PIECE:
            self._compressor.write(self._pending[:_PIECE])
            del self._pending[:_PIECE]
        return view.nbytes

    def finish(self) -> None:
        self._compressor.write(self._pending)
