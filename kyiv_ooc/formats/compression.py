"""Compressed files: unpacking them from front to back in known memory, and packing a copy."""

import bz2
import contextlib
import gzip
import io
import lzma
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import PurePath
from typing import Any, BinaryIO, cast

from kyiv_ooc.errors import ResourceError
from kyiv_ooc.options.reading import COMPRESSION_SUFFIXES
from kyiv_ooc.system.memory import MEGABYTE, format_size

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zstd.ZstdError)
"""What the decompressors raise for data that does not unpack."""

_USUAL_HISTORY = 8 * MEGABYTE
_ALWAYS_ALLOWED = 65 * MEGABYTE
"""Enough for xz -9, which is common."""
_PIECE = 1 << 18
_UNIX = 3


class Unpacker:
    """The content of bzip2, xz or zstd archives that lie end to end in a `sources.Stream`.

    The standard library's file objects would take a damaged later archive for the end of the data.
    """

    def __init__(self, kind: str, stream: Any, memory: int) -> None:
        self._kind, self._stream = kind, stream
        self._history = _history(kind, stream.peek(1 << 10))
        self.held = min(self._history, max(2 * memory, _ALWAYS_ALLOWED))
        """The most memory that it takes for the history of what it has unpacked."""
        self._part, self._size = self._next_part(), 0

    def read(self, size: int) -> bytes:
        while True:
            packed = b""
            if self._part.eof:
                packed = self._part.unused_data.lstrip(b"\0")  # xz allows padding
                while not packed and (more := self._stream.read(_PIECE)):
                    packed = more.lstrip(b"\0")
                if not packed:
                    return b""
                self._part = self._next_part()
            elif self._part.needs_input and not (packed := self._stream.read(_PIECE)):
                raise EOFError
            content = self._part.decompress(packed, size)
            self._size += len(content)
            if min(self._size, self._history) > self.held:  # a short file needs only some of it
                raise ResourceError(
                    f"Unpacking this {self._kind} data takes {format_size(self._history)} of "
                    "memory. Raise --mem-budget, or unpack it on the way in: "
                    f"`{self._kind} -dc FILE | kyiv-ooc mine -`."
                )
            if content:
                return content

    def close(self) -> None:
        del self._part

    def _next_part(self) -> Any:
        limit = max(self._history, _ALWAYS_ALLOWED)
        if self._kind == "zstd":
            log = min((limit - 1).bit_length(), 31)
            return zstd.ZstdDecompressor(options={zstd.DecompressionParameter.window_log_max: log})
        if self._kind == "xz":
            return lzma.LZMADecompressor(memlimit=limit + _USUAL_HISTORY)
        return bz2.BZ2Decompressor()


def _history(kind: str, start: bytes) -> int:
    """The size of xz's first LZMA2 dictionary, or of the window in zstd's first frame."""
    if kind == "xz" and len(start) > 12:
        block = start[12 : 12 + 4 * start[12]].rstrip(b"\0")
        if block[-3:-1] == b"\x21\x01":
            return (2 | block[-1] & 1) << (block[-1] // 2 + 11)
    if kind != "zstd" or len(start) < 14 or start[0] != 0x28:
        return _USUAL_HISTORY
    if start[4] & 0x20:  # a single segment: the window is the whole content
        return int.from_bytes(start[5 : 5 + (1 << (start[4] >> 6))], "little")
    return (8 + (start[5] & 7)) << (7 + (start[5] >> 3))


def split_compression(name: str) -> tuple[str, str]:
    """`x.csv.gz` gives `x.csv` and `.gz`; a name with no such ending gives itself and nothing."""
    path = PurePath(name)
    ending = path.suffix.lower()
    return (path.stem, ending) if ending in COMPRESSION_SUFFIXES else (path.name, "")


def content_suffix(name: str) -> str:
    """The ending under those of any compression, in lower case: `.csv` for `x.CSV.gz`."""
    inner_name, ending = split_compression(name)
    return content_suffix(inner_name) if ending else PurePath(name).suffix.lower()


@contextlib.contextmanager
def compressed(out: BinaryIO, name: str) -> Iterator[BinaryIO]:
    """A stream into `out`, compressed if the file's name says so. `out` is left open.

    The bytes depend on the content alone: not on the time, nor on whether `out` is a pipe.
    """
    inner_name, ending = split_compression(name)
    if not ending:
        yield out
        return
    with contextlib.ExitStack() as stack:
        packed: Any = _EvenPieces(out.write)
        if ending == ".gz":
            compressor: Any = gzip.GzipFile("", "wb", 6, packed, mtime=0)
        elif ending == ".bz2":
            compressor = bz2.BZ2File(packed, "wb")
        elif ending == ".xz":
            # The usual preset, 6, takes 94 MB.
            compressor = stack.enter_context(lzma.LZMAFile(packed, "wb", preset=3))
        elif ending == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(packed, "w"))
            compressor = archive.open(zip_member(inner_name), "w", force_zip64=True)
        else:
            import pyarrow as pa

            compressor = pa.CompressedOutputStream(pa.PythonFile(packed, mode="w"), "zstd")
        content = _EvenPieces(stack.enter_context(compressor).write)
        yield cast(BinaryIO, content)
        content.finish()
    packed.finish()


def zip_member(name: str) -> zipfile.ZipInfo:
    """An entry for a zip archive that tells neither the time nor the platform."""
    member = zipfile.ZipInfo(name)
    member.compress_type, member.create_system = zipfile.ZIP_DEFLATED, _UNIX
    return member


class _EvenPieces(io.RawIOBase):
    """A file that cannot seek, and passes on what is written to it in pieces of one size.

    A compressor's output may depend on how it is fed, and on whether it can seek.
    """

    def __init__(self, write: Callable[[Any], object]) -> None:
        self._write, self._pending, self._size = write, bytearray(), 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._size

    def write(self, content: Any) -> int:
        view = memoryview(content)
        self._pending += view
        self._size += view.nbytes
        while len(self._pending) >= _PIECE:
            self._write(self._pending[:_PIECE])
            del self._pending[:_PIECE]
        return view.nbytes

    def finish(self) -> None:
        self._write(self._pending)
