"""What the user asks of `protect`, checked before any work, and where the job keeps that work."""

import hashlib
import os
from pathlib import Path
from typing import Any, NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.request import Request, resolve_request
from kyiv_ooc.options.declaration import PathLike
from kyiv_ooc.options.jobs import CopyOptions, ReleaseReport
from kyiv_ooc.options.reading import is_path
from kyiv_ooc.options.recipe import Recipe, recipe_of
from kyiv_ooc.results.destination import OffLimits, ResultFile, check_output, result_file
from kyiv_ooc.system.pipes import is_stream


class Order(NamedTuple):
    request: Request
    copying: CopyOptions
    recipe: Recipe
    """The flags that decide the copy."""
    output: Path | None = None
    """None for a copy in memory."""
    report: ResultFile | None = None
    redact: bool = False
    run_dir: Path | None = None
    """Where the same command finds its work after an interruption. None if it could not."""
    keeps_run: bool = False
    """Whether the user named that folder."""
    restart: bool = False


def default_folder(source: Any, output: PathLike | None) -> Path | None:
    """The run directory of a job without --run-dir. None if it could not be found again."""
    if output is None or not is_path(source) or is_stream(os.fspath(source)):
        return None
    path = Path(output).absolute()
    name = f"{path.name[:40]}-{hashlib.sha256(os.fsencode(path)).hexdigest()[:8]}.kyiv"
    for place in (Path(), path.parent):
        in_input = place.resolve().is_relative_to(Path(source).resolve())
        if os.access(place, os.W_OK | os.X_OK) and not in_input:
            return place / name
    return None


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
    folder = default_folder(source, output) if run_dir is None else Path(run_dir)
    copying, page = CopyOptions.take(flags), ReleaseReport.take(flags)
    request = resolve_request(source, flags, observer)
    off_limits = OffLimits.of_job([source], folder, request.options.hierarchy)
    path = None if output is None else Path(output)
    if output is not None:
        if os.fspath(output) == "-":
            raise InputError("A protected copy appears whole or not at all. Give -o a file's name.")
        check_output(output, off_limits)
    report = None if page.report is None else _report_file(page.report, path, off_limits)
    keeps_run = run_dir is not None
    return Order(request, copying, recipe, path, report, page.redact, folder, keeps_run, restart)


def _report_file(name: str, copy: Path | None, off_limits: OffLimits) -> ResultFile:
    if name == "-" or (copy is not None and os.path.realpath(name) == os.path.realpath(copy)):
        raise InputError("--report needs a file of its own, such as release.html.")
    try:
        return result_file(name, off_limits, ["html"])
    except InputError as error:
        raise InputError(str(error).replace(" -o", " --report")) from None
