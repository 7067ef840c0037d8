"""Files that appear whole or not at all, and that are checked before they are trusted."""

import contextlib
import errno
import os
import secrets
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from kyiv_ooc.errors import DamagedFileError, ResourceError
from kyiv_ooc.system import native

PARTIAL_SUFFIX = ".partial"


class FileRecord(NamedTuple):
    """What the manifest knows of a file. As JSON it is a list of the three fields."""

    name: str
    size: int
    crc32: int


def write_file(folder: Path, name: str, content: bytes) -> FileRecord:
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
        with writing_to(path):
            with open(partial, "xb", opener=_private) as out:
                yield out
                out.flush()
                native.sync_file(out.fileno())
            native.replace(partial, path)
            sync_folder(path.parent)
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


def sync_folder(folder: Path) -> None:
    """Make the names in a folder survive a loss of power."""
    native.sync_folder(folder)


def publish(finished: Path, path: Path) -> None:
    """Give a closed file of the same file system the name `path`, privately and durably."""
    with writing_to(path):
        native.make_private(finished)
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
