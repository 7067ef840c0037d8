"""Where a job keeps its work, so that the same command carries on after an interruption."""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.declaration import PathLike
from kyiv_ooc.options.reading import is_path
from kyiv_ooc.store.manifest import LOCK
from kyiv_ooc.system.files import is_locked
from kyiv_ooc.system.pipes import is_stream


class WorkPlace(NamedTuple):
    folder: Path | None
    """None if the job could not be found again, as when its input is a pipe."""
    is_named: bool = False
    """Whether the user gave the folder, and so keeps it."""
    restart: bool = False
    finishes_search: bool = False
    """Whether the input's search is wanted for its own sake, even if the copy does not need it."""

    @property
    def parent(self) -> Path:
        return Path.cwd() if self.folder is None else self.folder.absolute().parent

    @contextlib.contextmanager
    def run_directory(self, scratch: Path) -> Iterator[Path]:
        """Our own choice of folder outlasts only a job that may yet succeed."""
        folder = self.folder or scratch / "input.kyiv"
        try:
            yield folder
        except InputError:
            self._remove(folder)
            raise
        self._remove(folder)

    def _remove(self, folder: Path) -> None:
        if not self.is_named and (folder / LOCK).exists() and not is_locked(folder / LOCK):
            shutil.rmtree(folder, ignore_errors=True)


def default_folder(source: Any, output: PathLike) -> Path | None:
    """The run directory of a job without --run-dir. None if it could not be found again."""
    if not is_path(source) or is_stream(os.fspath(source)):
        return None
    path = Path(output).absolute()
    name = f"{path.name[:40]}-{hashlib.sha256(os.fsencode(path)).hexdigest()[:8]}.kyiv"
    for place in (Path(), path.parent):
        in_input = place.resolve().is_relative_to(Path(source).resolve())
        if os.access(place, os.W_OK | os.X_OK) and not in_input:
            return place / name
    return None
