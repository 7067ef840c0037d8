"""Decompressors that read from front to back, and say how much history they keep in memory."""

import bz2
import gzip
import lzma
import sys
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

from kyiv_ooc.errors import ResourceError
from kyiv_ooc.system.sizes import format_size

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
