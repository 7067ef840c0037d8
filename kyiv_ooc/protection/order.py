"""What the user asks of `protect`, checked before any work, and where the job keeps that work."""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.request import Request, resolve_request
from kyiv_ooc.options.declaration import PathLike
from kyiv_ooc.options.protection import CopyOptions, ReleaseReport
from kyiv_ooc.options.reading import is_path
from kyiv_ooc.options.recipe import Recipe, recipe_of
from kyiv_ooc.results.destination import OffLimits, ResultFile, check_output, result_file
from kyiv_ooc.store.manifest import LOCK
from kyiv_ooc.system.files import is_locked
from kyiv_ooc.system.pipes import is_stream


class WorkPlace(NamedTuple):
    """The run directory, in which the same command finds its work after an interruption."""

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
        """A folder that the user did not name is removed, unless the job can be resumed."""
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


class Order(NamedTuple):
    request: Request
    copying: CopyOptions
    place: WorkPlace
    output: Path | None
    """None for a copy in memory."""
    recipe: Recipe
    """The flags that decide the copy."""
    report: ResultFile | None = None
    redact: bool = False


def checked_order(
    source: Any,
    output: PathLike | None,
    flags: dict[str, Any],
    observer: Observer,
    run_dir: PathLike | None = None,
    restart: bool = False,
) -> Order:
    """Takes the arguments of `kyiv_ooc.protect`. Without an `output`, the copy is a table."""
    recipe, flags = recipe_of(flags), dict(flags)
    if run_dir is not None:
        place = WorkPlace(Path(run_dir), True, restart, finishes_search=flags.get("k") is None)
    else:
        place = WorkPlace(
            None if output is None else default_folder(source, output), False, restart
        )
    copying, page = CopyOptions.take(flags), ReleaseReport.take(flags)
    request = resolve_request(source, flags, observer)
    off_limits = OffLimits.of_job([source], place.folder, request.options.hierarchy)
    path = None if output is None else Path(output)
    if output is not None:
        if os.fspath(output) == "-":
            raise InputError("A protected copy appears whole or not at all. Give -o a file's name.")
        check_output(output, off_limits)
    report = None if page.report is None else _report_file(page.report, path, off_limits)
    return Order(request, copying, place, path, recipe, report, page.redact)


def _report_file(name: str, copy: Path | None, off_limits: OffLimits) -> ResultFile:
    if name == "-" or (copy is not None and os.path.realpath(name) == os.path.realpath(copy)):
        raise InputError("--report needs a file of its own, such as release.html.")
    try:
        return result_file(name, off_limits, ["html"])
    except InputError as error:
        raise InputError(str(error).replace(" -o", " --report")) from None
