"""Knowing a source again by its bytes."""

import contextlib
import hashlib
import os
import sys
from collections.abc import Callable
from typing import Any

from kyiv_ooc.options.reading import is_path
from kyiv_ooc.system.pipes import is_stream


class SourceDigest:
    """A digest of a regular file, taken from front to back in as many steps as the caller likes."""

    def __init__(self, source: Any, check: Callable[[], None] = lambda: None) -> None:
        self._source, self._check = source, check
        self._stamp = file_stamp(source)
        self._digest, self._offset = hashlib.sha256(), 0

    def up_to(self, offset: int = sys.maxsize) -> str | None:
        """None for what cannot be read twice, and for a file that has changed meanwhile."""
        source = self._source
        if not is_path(source) or not os.path.isfile(source) or is_stream(os.fspath(source)):
            return None
        piece = memoryview(bytearray(1 << 18))
        try:
            with open(source, "rb", buffering=0) as file:
                file.seek(self._offset)
                while size := file.readinto(piece[: offset - self._offset]):
                    self._digest.update(piece[:size])
                    self._offset += size
                    self._check()
        except OSError:
            return None  # reading it will say what is wrong
        return self._digest.hexdigest() if file_stamp(source) == self._stamp else None


def source_digest(source: Any, check: Callable[[], None] = lambda: None) -> str | None:
    return SourceDigest(source, check).up_to()


def file_stamp(source: Any) -> tuple[int, int, int] | None:
    """Changes when a file is written to or replaced."""
    with contextlib.suppress(OSError, ValueError):
        if is_path(source):
            status = os.stat(source)
            return status.st_ino, status.st_size, status.st_mtime_ns
    return None
