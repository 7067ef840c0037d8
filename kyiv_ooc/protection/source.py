"""The input, which is read several times and must be the same each time."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator, Sized
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.digest import source_digest
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.options.reading import ReadOptions, is_path
from kyiv_ooc.system.files import writing_to
from kyiv_ooc.system.pipes import is_stream, open_input


@contextlib.contextmanager
def rereadable(source: Any, options: ReadOptions, workspace: Workspace) -> Iterator[Any]:
    """The source, or a scratch file with its content if it can be read only once."""
    if not is_stream(os.fspath(source)) if is_path(source) else isinstance(source, Sized):
        yield source
        return
    path = workspace.folder / "input" / (Path(source).name if is_path(source) else "table.arrow")
    with writing_to(workspace.folder):
        path.parent.mkdir()
        if is_path(source):
            with open_input(os.fspath(source), workspace.check) as pipe, open(path, "xb") as out:
                shutil.copyfileobj(pipe, out)
        else:
            from kyiv_ooc.formats.copy import target_for, write_copy
            from kyiv_ooc.formats.edits import Edits

            write_copy(source, options, Edits(), target_for(path), path, workspace)
    with known_as(path, "The input"):
        yield path


@contextlib.contextmanager
def known_as(path: Path, name: str) -> Iterator[None]:
    """Keep the name of a scratch file out of errors."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace(os.fspath(path), name)) from None


def fingerprint(source: Any, check: Callable[[], None]) -> object:
    """Something that changes when a file or folder does."""
    if not is_path(source) or not os.path.isdir(source):
        return source_digest(source, check)
    files = []
    for parent, folders, names in os.walk(source, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(".")]
        files += [Path(parent, name) for name in names]
    return [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in sorted(files)]


@contextlib.contextmanager
def unchanged(source: Any, before: object, check: Callable[[], None]) -> Iterator[None]:
    """Refuse a source whose fingerprint changes. That may first show as any other fault."""

    def refuse_change() -> None:
        if fingerprint(source, check) != before:
            raise InputError(
                f"{os.fspath(source)} changed while it was being read. Run the command again."
            )

    try:
        yield
    except Exception:
        refuse_change()
        raise
    refuse_change()
