"""Decompressors that read from front to back, and say how much history they keep in memory."""

import bz2
import contextlib
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import PurePath
from typing import Any, BinaryIO, cast

from kyiv_ooc.errors import ResourceError
from kyiv_ooc.options.reading import COMPRESSION_SUFFIXES
from kyiv_ooc.system.memory import format_size

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zstd.ZstdError)
"""What the decompressors raise for data that does not unpack."""

_USUAL_HISTORY = 8 << 20
_ALWAYS_ALLOWED = 65 << 20
"""Enough for xz -9, which is common."""
_PIECE = 1 << 16


def open_packed(kind: str, stream: Any, memory: int) -> tuple[Any, int]:
    """A file object for the content of a `streams.Stream`, and the bytes that it may hold."""
    if kind == "gzip":
        return gzip.GzipFile(fileobj=stream, mode="rb"), 0
    if kind == "bzip2":
        return _Joined(stream, bz2.BZ2Decompressor), _USUAL_HISTORY
    start = stream.peek(1 << 10)
    history = _xz_history(start) if kind == "xz" else _zstd_history(start)
    held = min(history, max(2 * memory, _ALWAYS_ALLOWED))
    limit = max(history, _ALWAYS_ALLOWED)
    unpacked = _Joined(stream, partial(_xz_part if kind == "xz" else _zstd_part, limit))
    if held < history:  # history fills as content comes, so a short file needs only some of it
        refusal = ResourceError(
            f"Unpacking this {kind} data takes {format_size(history)} of memory. Raise "
            f"--mem-budget, or unpack it on the way in: `{kind} -dc FILE | kyiv-ooc mine -`."
        )
        unpacked.stop_after(held, refusal)
    return unpacked, held


def _xz_part(history: int) -> lzma.LZMADecompressor:
    return lzma.LZMADecompressor(memlimit=history + _USUAL_HISTORY)


def _zstd_part(history: int) -> Any:
    window_log = min((history - 1).bit_length(), 31)
    return zstd.ZstdDecompressor(options={zstd.DecompressionParameter.window_log_max: window_log})


class _Joined:
    """Archives end to end. The standard library would take a damaged one for the end of data."""

    def __init__(self, stream: Any, start: Callable[[], Any]) -> None:
        self._stream, self._start = stream, start
        self._part = start()
        self._left = 0
        self._refusal: Exception | None = None

    def stop_after(self, size: int, refusal: Exception) -> None:
        self._left, self._refusal = size, refusal

    def read(self, size: int) -> bytes:
        while True:
            packed = b""
            if self._part.eof:
                packed = self._part.unused_data.lstrip(b"\0")  # xz allows padding
                while not packed and (more := self._stream.read(_PIECE)):
                    packed = more.lstrip(b"\0")
                if not packed:
                    return b""
                self._part = self._start()
            elif self._part.needs_input and not (packed := self._stream.read(_PIECE)):
                raise EOFError
            if content := self._part.decompress(packed, size):
                self._left -= len(content)
                if self._refusal and self._left < 0:
                    raise self._refusal
                return content

    def close(self) -> None:
        del self._part


def _xz_history(start: bytes) -> int:
    """The dictionary size in the first block's LZMA2 filter."""
    block = start[12 : 12 + 4 * start[12]].rstrip(b"\0") if len(start) > 12 else b""
    if block[-3:-1] != b"\x21\x01":
        return _USUAL_HISTORY
    return (2 | block[-1] & 1) << (block[-1] // 2 + 11)


def _zstd_history(start: bytes) -> int:
    """The window size in the first frame's header."""
    if len(start) < 14 or start[0] != 0x28:
        return _USUAL_HISTORY
    if start[4] & 0x20:  # a single segment: the window is the whole content
        return int.from_bytes(start[5 : 5 + (1 << (start[4] >> 6))], "little")
    return (8 + (start[5] & 7)) << (7 + (start[5] >> 3))


# Compressing a file as its name says. The bytes depend on the content alone, never on the time.

_COMPRESSED_PIECE = 1 << 18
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
        while len(self._pending) >= _COMPRESSED_PIECE:
            self._compressor.write(self._pending[:_COMPRESSED_PIECE])
            del self._pending[:_COMPRESSED_PIECE]
        return view.nbytes

    def finish(self) -> None:
        self._compressor.write(self._pending)
