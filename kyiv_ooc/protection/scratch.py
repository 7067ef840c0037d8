"""A private folder for drafts and their runs, which does not outlive the job."""

import contextlib
import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from kyiv_ooc.system.durable import writing_to

_PREFIX, _SUFFIX = ".protect-", ".kyiv"
_LOCK = "protect.lock"


@contextlib.contextmanager
def scratch_folder(run_dir: Path | None, destination: Path) -> Iterator[Path]:
    """Beside where a run would go, since /tmp may be memory; failing that, beside the output."""
    parent = Path(os.curdir) if run_dir is None else run_dir.absolute().parent
    if not os.access(parent, os.W_OK | os.X_OK):
        parent = destination.parent
    _remove_abandoned(parent)
    with contextlib.ExitStack() as stack:
        with writing_to(parent):
            folder = Path(tempfile.mkdtemp(_SUFFIX, _PREFIX, parent))
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            # The lock gets its name once it is held, so a live folder never looks abandoned.
            lock = stack.enter_context(open(folder / "new.lock", "xb"))
            with contextlib.suppress(OSError):  # the search will say that it cannot lock
                fcntl.flock(lock, fcntl.LOCK_EX)
                os.rename(lock.name, folder / _LOCK)
        yield folder


def _remove_abandoned(parent: Path) -> None:
    """A job that was killed outright leaves its folder behind, unlocked."""
    for path in parent.glob(f"{_PREFIX}*{_SUFFIX}/{_LOCK}"):
        with contextlib.suppress(OSError), open(path, "r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(path.parent)
