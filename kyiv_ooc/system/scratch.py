"""The one kind of scratch folder. It may hold people's data, so it never outlives its job.

The job removes it. If the job is killed, `scratch_remover.py` does, a tiny process that waits for
ours to end. If both die, the next command that works in the same place finds the folder unlocked,
and sweeps it away.
"""

import contextlib
import functools
import os
import re
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from kyiv_ooc.system import native
from kyiv_ooc.system.files import Lock, is_locked, private_folder, publish, writing_to

_LOCK = "scratch.lock"
_LOCK_BY_FOLDER_NAME = {
    re.compile(r"\.kyiv-scratch-[0-9a-f]{16}"): _LOCK,
    # Version 0.1 left these two kinds, and partial outputs.
    re.compile(r"\.plan-[a-z0-9_]{8}\.kyiv"): "kyiv-ooc.lock",
    re.compile(r"\.protect-[a-z0-9_]{8}\.kyiv"): "protect.lock",
}
_PARTIAL_OUTPUT = re.compile(r"\..+\.[0-9a-f]{8}\.partial")
_IDLE_SECONDS = 600


@contextlib.contextmanager
def scratch_folder(*places: Path) -> Iterator[Path]:
    """A private folder in the first of `places` that can be written, else in the temporary one."""
    usable = (place for place in places if os.access(place, os.W_OK | os.X_OK))
    parent = next(usable, None) or native.disk_temporary_folder() or Path(tempfile.gettempdir())
    sweep_scratch(parent)
    folder = parent.absolute() / f".kyiv-scratch-{secrets.token_hex(8)}"
    _remove_if_killed(folder)
    with contextlib.ExitStack() as stack:
        with writing_to(parent):
            private_folder(folder)
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            lock = stack.enter_context(contextlib.closing(Lock(folder / _LOCK)))
        with contextlib.suppress(OSError):  # where there are no locks, nothing is swept either
            lock.acquire()
        yield folder


@contextlib.contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Where to write an output. Once the block ends well, that file takes the name `path`.

    The draft has the same file name. Close it within the block.
    """
    with scratch_folder(path.parent) as folder:
        draft = folder / "draft" / path.name
        with writing_to(path):
            draft.parent.mkdir()
            yield draft
            native.make_private(draft)
        publish(draft, path)


def sweep_scratch(*places: Path) -> None:
    """Remove what dead jobs of this user have left in these folders."""
    for place in places:
        with contextlib.suppress(OSError), os.scandir(place) as entries:
            for entry in entries:
                with contextlib.suppress(OSError):
                    _sweep(entry)


def _sweep(entry: os.DirEntry[str]) -> None:
    if not entry.name.endswith((".kyiv", ".partial")) and not entry.name.startswith(".kyiv"):
        return
    path = Path(entry)
    if entry.is_symlink() or not native.is_ours(path):
        return
    idle = time.time() - entry.stat().st_mtime > _IDLE_SECONDS
    if _PARTIAL_OUTPUT.fullmatch(entry.name) and idle:
        path.unlink()
    for name, lock in _LOCK_BY_FOLDER_NAME.items():
        if name.fullmatch(entry.name):
            # A folder that holds nothing else may be about to be locked.
            in_use_once = idle or set(os.listdir(path)) - {lock}
            if in_use_once and not is_locked(path / lock):
                shutil.rmtree(path)


def _remove_if_killed(folder: Path) -> None:
    with contextlib.suppress(OSError):
        orders = _remover(os.getpid()).stdin
        assert orders is not None
        orders.write(os.fsencode(folder) + b"\0")


@functools.cache
def _remover(owner: int) -> "subprocess.Popen[bytes]":
    """One for each process: a forked child must not use its parent's."""
    return subprocess.Popen(
        [sys.executable, "-I", "-S", str(Path(__file__).with_name("scratch_remover.py"))],
        bufsize=0,
        cwd=Path(sys.executable).anchor,  # it must keep no folder of the user's busy
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        **native.DETACHED,
    )
