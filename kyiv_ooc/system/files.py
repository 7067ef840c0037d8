"""Private folders, files read by offset, and files that have no name."""

import contextlib
import errno
import os
import tempfile
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

from kyiv_ooc.system import native
from kyiv_ooc.system.durable import writing_to


def private_folder(folder: Path) -> None:
    """Make a folder that only this user may enter, or close an existing one to others."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with contextlib.suppress(PermissionError):  # a mounted volume may belong to someone else
        native.make_private(folder)


def cache_folder() -> Path | None:
    """Where this user's caches go, unless the user has no home."""
    import platformdirs

    if "XDG_CACHE_HOME" not in os.environ and not os.path.isdir(os.path.expanduser("~")):
        return None
    return platformdirs.user_cache_path("kyiv-ooc", appauthor=False)


def nameless_file(folder: Path, buffering: int = -1) -> BinaryIO:
    """A private file on the disk of `folder`, which is gone once closed or its process dies."""
    with writing_to(folder):
        return cast(BinaryIO, tempfile.TemporaryFile(dir=folder, buffering=buffering))


def read_at(file: IO[bytes], size: int, offset: int) -> bytes:
    """`size` bytes, or fewer at the end. Like the two below, it is safe among threads, leaves
    the file's position alone, and bypasses its buffer."""
    content = bytearray(size)
    del content[_fill(file, memoryview(content), offset) :]
    return bytes(content)


def read_into(file: IO[bytes], buffer: Any, offset: int) -> None:
    """Fill a contiguous array or bytearray."""
    view = _bytes_of(buffer)
    if _fill(file, view, offset) < len(view):
        raise OSError(errno.EIO, "a scratch file was cut short")


def write_at(file: IO[bytes], content: Any, offset: int) -> None:
    """Write all of a contiguous array or bytes."""
    view, done = _bytes_of(content), 0
    while done < len(view):
        done += native.write_at(file.fileno(), view[done:], int(offset) + done)


def _fill(file: IO[bytes], view: memoryview, offset: int) -> int:
    done = 0
    while done < len(view):
        size = native.read_into(file.fileno(), view[done:], int(offset) + done)
        if not size:
            break
        done += size
    return done


def _bytes_of(buffer: Any) -> memoryview:
    view = memoryview(buffer)
    return view.cast("B") if view.nbytes else memoryview(b"")
