"""Where a result is written: a file that appears whole or not at all, or a stream."""

import contextlib
import errno
import os
import re
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from kyiv_ooc.errors import InputError
from kyiv_ooc.system.durable import replacing, writing_to

_STANDARD_OUTPUT = ("-", "/dev/stdout")
# These lead to whatever the shell opened, which may be a regular file that is not ours to replace.
_DESCRIPTOR = re.compile(r"/dev/stderr|/(dev|proc/\w+)/fd/\d+")


def check_destination(destination: Path | str, run_dir: Path | None) -> None:
    """Refuse a destination that cannot be written, before any work is spent on it."""
    name = os.fspath(destination)
    if name in _STANDARD_OUTPUT:
        return
    if not name or name.endswith(os.sep) or os.path.isdir(name):
        raise InputError(f"Cannot write {name or '.'}: it is a folder. Give -o a file name.")
    try:
        stream = _is_stream(name)
    except OSError as error:
        raise InputError(f"Cannot write {name}: {error.strerror}. Give -o another path.") from None
    path = Path(name if stream else os.path.realpath(name))
    if run_dir is not None and path.is_relative_to(os.path.realpath(run_dir)):
        raise InputError(
            f"Cannot write {name}: it is inside the run directory {run_dir}, whose files belong "
            "to the run. Give -o a path outside it."
        )
    if not path.parent.is_dir():
        raise InputError(
            f"Cannot write {name}: there is no folder {path.parent}. Create it, or give -o "
            "another path."
        )
    file_allowed = os.access(path, os.W_OK) or not (stream or path.exists())
    if not file_allowed or not (stream or os.access(path.parent, os.W_OK | os.X_OK)):
        raise InputError(f"Cannot write {name}: {os.strerror(errno.EACCES)}. Give -o another path.")


@contextlib.contextmanager
def open_destination(destination: Path | str, run_dir: Path | None) -> Iterator[BinaryIO]:
    """Standard output for `-`, a device or pipe as it is, and otherwise a private new file."""
    check_destination(destination, run_dir)
    name = os.fspath(destination)
    if name in _STANDARD_OUTPUT:
        with writing_to(Path("standard output")):
            sys.stdout.flush()
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
    elif _is_stream(name):
        with writing_to(Path(name)), open(name, "ab") as out:
            yield out
    else:
        with replacing(Path(os.path.realpath(name))) as out:
            yield out


def write_all(out: BinaryIO, content: bytes | memoryview) -> None:
    """Under `python -u` standard output is unbuffered, and may take only part of a write."""
    rest = memoryview(content)
    while len(rest):
        rest = rest[out.write(rest) or 0 :]


def _is_stream(name: str) -> bool:
    if _DESCRIPTOR.fullmatch(name):
        return True
    try:
        return not stat.S_ISREG(os.stat(name).st_mode)
    except FileNotFoundError:
        return False
