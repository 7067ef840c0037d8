"""Telling whether a source is still the same: by a digest of its bytes, or by its time stamps."""

import contextlib
import hashlib
import os
import stat
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import is_path
from kyiv_ooc.system.pipes import is_stream


class SourceDigest:
    """The SHA-256 of a regular file, taken from front to back in any number of steps."""

    def __init__(self, source: Any, check: Callable[[], None] = lambda: None) -> None:
        self._source, self._check = source, check
        self._stamp = _file_stamp(source) if is_path(source) else None
        self._digest, self._offset = hashlib.sha256(), 0

    def up_to(self, offset: int = sys.maxsize) -> str | None:
        """None for what cannot be read twice, and for a file that has changed meanwhile."""
        if self._stamp is None or is_stream(os.fspath(self._source)):
            return None
        piece = memoryview(bytearray(1 << 18))
        try:
            with open(self._source, "rb", buffering=0) as file:
                file.seek(self._offset)
                while size := file.readinto(piece[: offset - self._offset]):
                    self._digest.update(piece[:size])
                    self._offset += size
                    self._check()
        except OSError:
            return None  # reading it will say what is wrong
        return self._digest.hexdigest() if _file_stamp(self._source) == self._stamp else None


def source_digest(source: Any, check: Callable[[], None] = lambda: None) -> str | None:
    return SourceDigest(source, check).up_to()


@contextlib.contextmanager
def unchanged(source: Any) -> Iterator[None]:
    """Refuse a file, or a folder of Parquet files, that is written to during the block.

    What was read would be a mixture of two tables. A change may first show as any other fault, so
    this refusal also takes the place of the block's own error.
    """
    before = _stamps(source)

    def refuse_change() -> None:
        if _stamps(source) != before:
            name = os.fspath(source)
            raise InputError(
                f"{'Standard input' if name == '-' else name} changed while it was being read. "
                "Wait until nothing writes to it, and run the command again."
            ) from None

    try:
        yield
    except Exception:
        refuse_change()
        raise
    refuse_change()


def _stamps(source: Any) -> dict[Any, object]:
    if not is_path(source):
        return {}
    if os.fspath(source) == "-":  # standard input may be a redirected file
        return {0: _file_stamp(0)}
    if not os.path.isdir(source):
        return {source: _file_stamp(source)}
    from kyiv_ooc.formats.parquet import files_in

    return {file: _file_stamp(file) for file in files_in(Path(source))}


def _file_stamp(file: Any) -> tuple[int, ...] | None:
    """What changes when a regular file is written to or replaced. None for anything else."""
    with contextlib.suppress(OSError, ValueError):
        status = os.stat(file)
        if stat.S_ISREG(status.st_mode):  # the last time shows a writer that restores the other
            return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None
