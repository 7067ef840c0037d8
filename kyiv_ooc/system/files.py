"""Files that are private, appear whole or not at all, and are checked before they are trusted.

Reading and writing at an offset, and locks on files, are here too.
"""

import contextlib
import errno
import os
import secrets
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple, cast

from kyiv_ooc.errors import DamagedFileError, ResourceError
from kyiv_ooc.system import native

PARTIAL_SUFFIX = ".partial"
_PATIENCE = 0.5  # `is_locked` holds the lock for an instant to see whether anyone else does

sync_folder = native.sync_folder
"""Make the names in a folder survive a loss of power."""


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


class FileRecord(NamedTuple):
    """What the manifest knows of a file. As JSON it is a list of the three fields."""

    name: str
    size: int
    crc32: int


def write_file(folder: Path, name: str, content: bytes | memoryview) -> FileRecord:
    """Write one private file durably."""
    with replacing(folder / name) as out:
        out.write(content)
    return FileRecord(name, len(content), zlib.crc32(content))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A private file that takes the name `path` only once it is complete and on the disk.

    It is for a run directory, whose owner sweeps up partial files. Outputs use `scratch.drafting`.
    """
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    try:
        with writing_to(path), open(partial, "xb", opener=_private) as out:
            yield out
        publish(partial, path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


@contextlib.contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into an error that says what to do."""
    try:
        yield
    except OSError as error:
        if native.is_broken_pipe(error):
            raise
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some disk space" if full else "Put that right"
        raise ResourceError(
            f"Cannot write {path}: {error.strerror or error}. {remedy} and run the same command "
            "again; finished work is kept."
        ) from error


def publish(finished: Path, path: Path) -> None:
    """Give a closed file of the same file system the name `path`, durably."""
    with writing_to(path):
        with open(finished, "r+b") as file:
            native.sync_file(file.fileno())
        native.replace(finished, path)
        sync_folder(path.parent)


def verify(folder: Path, record: FileRecord) -> None:
    """Raise DamagedFileError unless the file is exactly what was written."""
    path = folder / record.name
    size = crc32 = 0
    try:
        with open(path, "rb", buffering=0) as source:
            while piece := source.read(1 << 18):
                size += len(piece)
                crc32 = zlib.crc32(piece, crc32)
    except FileNotFoundError:
        raise DamagedFileError(str(path), "is missing") from None
    except OSError as error:
        raise DamagedFileError(str(path), f"cannot be read ({error.strerror})") from error
    if size != record.size:
        raise DamagedFileError(str(path), f"has {size} bytes where {record.size} were written")
    if crc32 != record.crc32:
        raise DamagedFileError(str(path), "does not match its checksum")


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


class Lock:
    """A lock on a file, which the system lets go of when its holder dies.

    Close it before removing the file, which Windows would refuse.
    """

    def __init__(self, path: Path) -> None:
        self._descriptor: int | None = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)

    def acquire(self) -> bool:
        """False if another holds it. A file system without locks raises OSError."""
        assert self._descriptor is not None
        deadline = time.monotonic() + _PATIENCE
        while not native.try_lock(self._descriptor):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.02)
        return True

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def is_locked(path: Path) -> bool:
    """Whether a live process holds the lock. Raises OSError if that cannot be told."""
    try:
        with open(path, "rb") as file:
            return native.is_locked(file.fileno())
    except (FileNotFoundError, NotADirectoryError):
        return False
