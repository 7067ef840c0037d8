"""The input, which `protect` reads several times, and which must be the same each time."""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Callable, Iterator, Sized
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.formats.copy import target_for, write_copy
from kyiv_ooc.formats.digest import source_digest
from kyiv_ooc.formats.edits import Edits
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.options.reading import ReadOptions, is_path
from kyiv_ooc.store.table_description import ROLES, TableDescription
from kyiv_ooc.system.budget import rereading_memory
from kyiv_ooc.system.files import writing_to
from kyiv_ooc.system.pipes import is_stream, open_input
from kyiv_ooc.system.resources import Resources
from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.table.encoding.encode import encode

MISSING = -1
NO_ROLES: dict[str, Any] = dict.fromkeys(ROLES)
NO_RULES: dict[str, Any] = {"recode": (), "merge": (), "hierarchy": ()}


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


def checksum(source: Any, check: Callable[[], None]) -> str | None:
    """The SHA-256 of a file, or of a folder's list of files and checksums. None for a table."""
    if not is_path(source) or not os.path.isdir(source):
        return source_digest(source, check)
    from kyiv_ooc.formats.parquet import files_in

    names = {path.relative_to(source).as_posix(): path for path in files_in(Path(source))}
    lines = "".join(f"{source_digest(path, check)}  {name}\n" for name, path in names.items())
    return hashlib.sha256(lines.encode(errors="backslashreplace")).hexdigest()


def read_again(
    source: Any, options: ReadOptions, resources: Resources, folder: Path, observer: Observer
) -> TableDescription:
    """Encode a table within the memory that the job has left."""
    observer.stage("reading")
    memory = rereading_memory(resources.mem_budget)
    return encode(source, options, folder, memory, observer, resources.threads)


class TableGrid:
    """The columns of an encoded table, by their positions in the input. Read it from the top."""

    def __init__(self, table: EncodedTable) -> None:
        self.table, self.positions = table, table.description.source.key_positions
        self._first, self._block = 0, np.empty((0, 0), np.int32)

    def count_values(self, position: int) -> int:
        return int(np.diff(self.table.column_start)[self.positions.index(position)])

    def read(self, position: int, start: int, stop: int) -> np.ndarray:
        """The values in these rows, numbered from 0 within the column, or `MISSING`."""
        pieces = []
        while start < stop:
            if not 0 <= start - self._first < len(self._block):
                self._load(start)
            rows = slice(start - self._first, stop - self._first)
            pieces.append(self._block[rows, self.positions.index(position)])
            start += len(pieces[-1])
        return np.concatenate(pieces)

    def texts(self, position: int, values: np.ndarray) -> pa.Array:
        distinct, places = np.unique(values, return_inverse=True)
        first_item = self.table.column_start[self.positions.index(position)]
        return self.table.take_values(first_item + distinct).take(array_of(places))

    def _load(self, start: int) -> None:
        _, offsets, items = next(self.table.blocks(start))
        rows, places = len(offsets) - 1, self.table.column_of(items)
        self._first, self._block = start, np.full((rows, len(self.positions)), MISSING, np.int32)
        owners = np.repeat(np.arange(rows), np.diff(offsets))
        self._block[owners, places] = items - self.table.column_start[places]
