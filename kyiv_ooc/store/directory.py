"""Owning a run directory: making it, locking it, and removing files that are ours."""

import contextlib
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path

from kyiv_ooc.errors import InputError, RunError
from kyiv_ooc.store.manifest import LOCK, MANIFEST, SHARDS, Manifest
from kyiv_ooc.system.durable import PARTIAL_SUFFIX, sync_folder, writing_to
from kyiv_ooc.system.files import private_folder
from kyiv_ooc.system.locks import Lock, is_locked
from kyiv_ooc.system.scratch import sweep_scratch

READING_CHECKPOINT = "reading.json"
"""In the folder of a table that is not yet whole."""

_TABLE_FOLDER = re.compile(r"table-[0-9a-f]{16}")
_SHARD_FILE = re.compile(r"[a-z0-9]+-[0-9a-f]{16}\.(h5|json)")
_TABLE_FILE = re.compile(r"[a-z]+-[0-9]{6,}\.h5|\.input-.+\.partial|reading\.json")
_PARTIAL_FILE = re.compile(rf"\..+\.[0-9a-f]{{8}}{re.escape(PARTIAL_SUFFIX)}")


@contextlib.contextmanager
def owning(run_dir: Path) -> Iterator[None]:
    """Hold the directory's lock. The system releases it if the process dies.

    A directory that ends up with no manifest and no checkpoint of reading is cleared away again.
    """
    if run_dir.exists() and not run_dir.is_dir():
        raise InputError(f"{run_dir} is a file, not a run directory. Choose another --run-dir.")
    with writing_to(run_dir):
        names = set(os.listdir(run_dir)) - {"lost+found"} if run_dir.exists() else None
        if names and LOCK not in names and not {MANIFEST, SHARDS} <= names:
            raise InputError(
                f"{run_dir} holds files that are not a kyiv-ooc run. Give --run-dir a new or "
                "empty folder."
            )
        private_folder(run_dir)
        lock = Lock(run_dir / LOCK)
    with contextlib.closing(lock):
        _acquire(lock, run_dir)
        try:
            with writing_to(run_dir):
                (run_dir / SHARDS).mkdir(mode=0o700, exist_ok=True)
                sync_folder(run_dir.absolute().parent)
            sweep_scratch(run_dir, run_dir.absolute().parent)
            yield
        finally:
            if not (run_dir / MANIFEST).exists() and unfinished_table_folder(run_dir) is None:
                _clear_away(run_dir, lock, made_by_us=names is None)


def _acquire(lock: Lock, run_dir: Path) -> None:
    try:
        acquired = lock.acquire()
    except OSError as error:
        raise RunError(
            f"Cannot lock {run_dir}: {error.strerror}. Use a --run-dir on a file system that "
            "supports locks."
        ) from error
    if not acquired:
        raise RunError(
            f"{run_dir} is locked: another process is working on it. Wait for that to end, or use "
            "another --run-dir."
        )


def is_owned(run_dir: Path) -> bool:
    """Whether a live process is working on the run."""
    try:
        return is_locked(run_dir / LOCK)
    except OSError:
        return False


def new_table_folder(run_dir: Path) -> Path:
    folder = run_dir / f"table-{secrets.token_hex(8)}"
    with writing_to(folder):
        folder.mkdir(mode=0o700)
        sync_folder(run_dir)
    return folder


def unfinished_table_folder(run_dir: Path) -> Path | None:
    """The folder in which reading left a checkpoint, if it did."""
    return next((file.parent for file in run_dir.glob(f"table-*/{READING_CHECKPOINT}")), None)


def sweep(run_dir: Path, manifest: Manifest | None) -> None:
    """Delete the files that have our kind of name and that the manifest does not list.

    `manifest` must be the committed one, and no unit may be running.
    """
    wanted = {run_dir / file.name for file in manifest.files()} if manifest else set()
    tables = [path for path in run_dir.iterdir() if _TABLE_FOLDER.fullmatch(path.name)]
    folders = {run_dir: _PARTIAL_FILE, run_dir / SHARDS: _SHARD_FILE}
    for folder, ours in (folders | dict.fromkeys(tables, _TABLE_FILE)).items():
        for path in folder.iterdir() if folder.is_dir() else ():
            named = ours.fullmatch(path.name) or _PARTIAL_FILE.fullmatch(path.name)
            if named and path not in wanted:
                with contextlib.suppress(OSError):
                    path.unlink()
    for folder in tables:
        if manifest is None or folder.name != manifest.table_folder:
            with contextlib.suppress(OSError):
                folder.rmdir()


def _clear_away(run_dir: Path, lock: Lock, made_by_us: bool) -> None:
    with contextlib.suppress(OSError):
        sweep(run_dir, None)
        (run_dir / SHARDS).rmdir()
        if os.listdir(run_dir) == [LOCK]:
            lock.close()
            (run_dir / LOCK).unlink()
            if made_by_us:
                run_dir.rmdir()
