"""Opening a source with the reader that its content calls for."""

import contextlib
import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from kyiv_ooc.table.cells import Reader
from kyiv_ooc.table.options import ReadOptions
from kyiv_ooc.table.streams import Input


@contextlib.contextmanager
def open_source(
    source: Any, options: ReadOptions, scratch: Path, memory: int, check: Callable[[], None]
) -> Iterator[Reader]:
    """A reader that holds about `memory` bytes at most, and may put files in `scratch`."""
    with contextlib.ExitStack() as stack:
        if not isinstance(source, str | os.PathLike):
            from kyiv_ooc.table.frames import open_frame

            yield open_frame(source)
        else:
            from kyiv_ooc.table.delimited import open_text

            yield open_text(Input(os.fspath(source), scratch, check, stack), options)


def source_digest(source: Any, check: Callable[[], None] = lambda: None) -> str | None:
    """A digest of a regular file's bytes; None for anything that cannot be read twice."""
    if not isinstance(source, str | os.PathLike) or not os.path.isfile(source):
        return None
    if os.fspath(source) == "-" or os.fspath(source).startswith(("/dev/stdin", "/dev/fd/")):
        return None
    digest, piece = hashlib.sha256(), memoryview(bytearray(1 << 18))
    try:
        with open(source, "rb", buffering=0) as file:
            while size := file.readinto(piece):
                digest.update(piece[:size])
                check()
    except OSError:
        return None  # reading it will say what is wrong
    return digest.hexdigest()
