"""The input, which `protect` reads several times.

The search reads only the key columns, as recoded. `Rewritten` reads what else the copy needs.
"""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import replace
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
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.protection.values import Ancestors, ColumnValues, ValueTrees, covered_values
from kyiv_ooc.store.table_description import ROLES, TableDescription
from kyiv_ooc.system.budget import reading_shares, rereading_memory
from kyiv_ooc.system.files import private_folder, writing_to
from kyiv_ooc.system.pipes import is_stream, open_input
from kyiv_ooc.system.resources import Resources
from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.table.encoding.encode import encode
from kyiv_ooc.table.recoding.hierarchy import TOP, Hierarchy, load_hierarchies
from kyiv_ooc.table.schema import Column
from kyiv_ooc.table.texts import ColumnText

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


class Rewritten:
    """What --recode, --merge, --renumber and --hierarchy mean for the copy."""

    def __init__(
        self, source: Any, columns: Columns, resources: Resources, scratch: Path, observer: Observer
    ) -> None:
        self._columns, options = columns, columns.options
        memory = reading_shares(rereading_memory(resources.mem_budget)).largest_piece
        positions = sorted({*columns.keys, *columns.side, *columns.recoded})
        self._hierarchies = load_hierarchies(options.hierarchy, columns.names, positions, memory)
        if both := columns.renumbered & self._hierarchies.keys():
            raise InputError(
                f"--renumber and --hierarchy both name {listed(columns.named(both))}. Change one "
                "of the flags."
            )

        def read(name: str, positions: Iterable[int], **changes: Any) -> TableGrid | None:
            if not (names := columns.named(positions)):
                return None
            private_folder(folder := scratch / name)
            own = replace(options, columns=names, exclude=(), bins=(), **NO_ROLES, **changes)
            table = read_again(source, own, resources, folder, observer)
            return TableGrid(EncodedTable(folder, table))

        recoded = columns.recoded
        files = {at: self._hierarchies[at].path for at in recoded & self._hierarchies.keys()}
        flags = tuple(f"{columns.names[at]}={path}" for at, path in sorted(files.items()))
        self.cells = read("new", recoded | columns.renumbered, missing="skip", hierarchy=flags)
        """The columns that are recoded or renumbered, after their rules."""
        self.exact = read("exact", recoded & set(columns.keys), **NO_RULES)
        """The recoded keys, before their rules."""
        causes = recoded & {cause for cause, _ in columns.links}
        self.causes = read("causes", causes, missing="skip", **NO_RULES)
        """The recoded columns that --linked starts with, before their rules."""

    def values(self, searched: EncodedTable) -> ValueTrees:
        """The values that the key cells of the copy can take."""
        columns, known = self._columns, {}
        covered = covered_values(searched, self.exact.table) if self.exact else {}
        for place, position in enumerate(columns.keys):
            # An ancestor could not be banded again by whoever mines the copy with that --bin.
            hierarchy = None if position in columns.bins else self._hierarchies.get(position)
            ancestors = (
                _ancestors(hierarchy, columns.schema.columns[position]) if hierarchy else None
            )
            known[place] = ColumnValues(ancestors, covered.get(place))
        blanks_count = columns.options.missing == "value" and bool(columns.keys)
        return ValueTrees(searched, known, (columns.copying.blank or "") if blanks_count else None)


def _ancestors(hierarchy: Hierarchy, column: Column) -> Ancestors:
    """A hierarchy may list a labelled value by its label or by its code."""
    codes = ColumnText(column).code_of_shown

    def ancestors(name: str) -> tuple[str, ...]:
        listed = name if hierarchy.level_of(name) is not None else codes.get(name, name)
        return tuple(each for each in hierarchy.ancestors(listed) if each != TOP)

    return ancestors
