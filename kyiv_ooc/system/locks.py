"""A lock on a file, which the system lets go of when its holder dies."""

import os
import time
from pathlib import Path

from kyiv_ooc.system import native

_PATIENCE = 0.5  # `is_locked` holds the lock for an instant to see whether anyone else does


class Lock:
    """An open lock file. Close it before removing it, which Windows would refuse."""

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
