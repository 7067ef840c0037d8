"""Owning a run directory: locking it, committing finished work, and removing what is stale."""

import contextlib
import os
import re
import secrets
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kyiv_ooc.errors import DamagedFileError, InputError, ResourceError, RunError
from kyiv_ooc.store.found import merge_exposure, persons_at_risk
from kyiv_ooc.store.manifest import (
    LOCK,
    MANIFEST,
    SHARDS,
    Join,
    Manifest,
    Part,
    Pass,
    Task,
    Tree,
    write_manifest,
)
from kyiv_ooc.store.shard import Shard
from kyiv_ooc.system.files import (
    PARTIAL_SUFFIX,
    FileRecord,
    Lock,
    is_locked,
    private_folder,
    sync_folder,
    verify,
    writing_to,
)
from kyiv_ooc.system.memory import format_size, peak_resident_bytes
from kyiv_ooc.system.resources import Resources, free_disk
from kyiv_ooc.system.scratch import sweep_scratch
from kyiv_ooc.tuning import tuning

if TYPE_CHECKING:
    from kyiv_ooc.table.encoded import CodedColumn

READING_CHECKPOINT = "reading.json"
"""In the folder of a table that is not yet whole."""

_SHARE_OF_FREE_DISK = 0.9
_TABLE_FOLDER = re.compile(r"table-[0-9a-f]{16}")
_SHARD_FILE = re.compile(r"[a-z0-9]+-[0-9a-f]{16}\.(h5|json|bin)")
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
        try:
            acquired = lock.acquire()
        except OSError as error:
            raise RunError(
                f"Cannot lock {run_dir}: {error.strerror}. Use a --run-dir on a file system that "
                "supports locks."
            ) from error
        if not acquired:
            raise RunError(
                f"{run_dir} is locked: another process is working on it. Wait for that to end, or "
                "use another --run-dir."
            )
        try:
            with writing_to(run_dir):
                (run_dir / SHARDS).mkdir(mode=0o700, exist_ok=True)
                sync_folder(run_dir.absolute().parent)
            sweep_scratch(run_dir, run_dir.absolute().parent)
            yield
        finally:
            if not (run_dir / MANIFEST).exists() and unfinished_table_folder(run_dir) is None:
                _clear_away(run_dir, lock, made_by_us=names is None)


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

    `manifest` must be the committed one, and no task may be running.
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


class Journal:
    """The manifest of a locked run, with the totals that follow from its tasks."""

    def __init__(self, run_dir: Path, manifest: Manifest, resources: Resources) -> None:
        self.run_dir, self.manifest = run_dir, manifest
        self.current: Pass | None = None
        """The pass that is being worked on."""
        manifest.mem_budget, manifest.threads = resources.mem_budget, resources.threads
        manifest.disk_budget = resources.disk_budget
        self.disk_bytes = manifest.disk_bytes()
        free = int(free_disk(run_dir) * _SHARE_OF_FREE_DISK)
        self.disk_budget = min(resources.disk_budget or 1 << 62, self.disk_bytes + free)
        self.exposure = np.zeros(manifest.table.rows, np.uint8)
        """For each row, the size of its smallest itemset so far, or 0."""
        self._rows_by_size = np.zeros(256, np.int64)
        self._stale: list[FileRecord] = []
        """Files to delete once a manifest that does not name them is committed."""
        self._clock = time.monotonic()

    @property
    def disk_room(self) -> int:
        """What new shards may take, leaving a little for the manifest."""
        return self.disk_budget - self.disk_bytes - min(self.disk_budget // 16, 1 << 20)

    def recover(self, check: Callable[[], None], notice: Callable[[str], None]) -> None:
        """Verify the search's files, and put any damaged task back on the list of work."""

        def is_sound(file: FileRecord) -> bool:
            check()
            try:
                verify(self.run_dir, file)
            except DamagedFileError as damage:
                notice(f"{damage.path} {damage.fault}, so it is computed again.")
                return False
            return True

        manifest = self.manifest
        if manifest.items and not is_sound(manifest.items.file):
            manifest.items = None
        if not all(is_sound(part.file) for part in manifest.tree.runs + manifest.tree.parts):
            manifest.tree = Tree()
        for each in manifest.passes:
            if not all(is_sound(part.file) for part in each.join.keys + each.join.answers):
                each.join = Join()
            tasks = [task for task in each.tasks if all(map(is_sound, task.files()))]
            self.keep_only(each, tasks, check)

    def add(self, into: Pass, task: Task) -> bool:
        """Take in a task whose files are on the disk. It is safe after the next `commit`.

        Returns False, and deletes the files, if they would pass the disk budget.
        """
        size = sum(file.size for file in task.files())
        if size > max(0, self.disk_room):
            self._delete(task.files())
            return False
        self._count(into, task)
        into.tasks.append(task)
        self.disk_bytes, self.manifest.concluded = self.disk_bytes + size, False
        return True

    def add_parts(self, parts: list[Part], files: list[FileRecord], stop: int) -> None:
        """Take in the next files of a step that writes them in order."""
        parts.extend(Part(file, stop) for file in files)
        self.disk_bytes += sum(file.size for file in files)
        self.commit_if_due()

    def replace_unverified(self, into: Pass, task: Task) -> None:
        """Take in a task that has passed the minimality check. It has the same rows at risk."""
        at = next(at for at, each in enumerate(into.tasks) if each.start == task.start)
        stale = into.tasks[at].files() + [each.file for each in into.ledgers if each.stop > at]
        into.ledgers = [each for each in into.ledgers if each.stop <= at]
        into.tasks[at] = task
        self._stale += stale
        self._count(into, task, exposes=False)
        self.disk_bytes += sum(file.size for file in task.files())
        self.disk_bytes -= sum(file.size for file in stale)
        self.manifest.concluded = False

    def keep_only(self, into: Pass, tasks: list[Task], check: Callable[[], None]) -> None:
        """Put the other tasks of a pass back on the list of work."""
        if len(tasks) < len(into.tasks):
            into.tasks, into.ledgers, into.join = tasks, [], Join()
        into.involvement = {}
        for task in tasks:
            check()
            self._count(into, task)

    def _delete(self, files: list[FileRecord]) -> None:
        for file in files:
            with contextlib.suppress(OSError):
                (self.run_dir / file.name).unlink()

    def out_of_disk(self) -> ResourceError:
        return ResourceError(
            f"The run would pass its disk budget of {format_size(self.disk_budget)}. "
            "Free some disk space or raise --disk-budget and run the command again; finished work "
            "is kept. Or start over with --restart and --count-only, which keeps no itemsets."
        )

    def commit_if_due(self) -> bool:
        """Commit, unless the last commit was only a moment ago. Stops a run that is out of disk."""
        if self.disk_room < 0:
            raise self.out_of_disk()
        if due := time.monotonic() - self._clock >= tuning().commit_seconds:
            self.commit()
        return due

    def commit(self) -> None:
        manifest, now = self.manifest, time.monotonic()
        manifest.seconds, self._clock = manifest.seconds + now - self._clock, now
        manifest.peak_rss_bytes = max(manifest.peak_rss_bytes, peak_resident_bytes())
        manifest.rows_at_risk = np.trim_zeros(self._rows_by_size[1:], "b").tolist()
        write_manifest(self.run_dir, manifest)
        self._delete(self._stale)
        self._stale = []

    def conclude(self, person: "CodedColumn | None") -> None:
        """The search has ended. Commit its last figures, and only with them the run as complete."""
        self.manifest.persons_at_risk = persons_at_risk(person, self.exposure) if person else None
        self.manifest.concluded = True
        self.commit()

    def commit_and_sweep(self) -> None:
        """Commit, then delete what the manifest no longer names. No task may be running."""
        self.commit()
        sweep(self.run_dir, self.manifest)
        self.disk_bytes = self.manifest.disk_bytes()

    def _count(self, into: Pass, task: Task, exposes: bool = True) -> None:
        if task.found is None:
            return
        with Shard(self.run_dir, task.found, verified=True) as shard:
            if exposes:
                merge_exposure(self.exposure, shard, self._rows_by_size)
            if "involvement" in shard and not task.unverified:
                by_size = shard.read("involvement").reshape(len(task.counters), -1).tolist()
                for size, added in enumerate(by_size, into.base + 1):
                    before = into.involvement.get(str(size), [0] * len(added))
                    into.involvement[str(size)] = list(map(sum, zip(before, added, strict=True)))
