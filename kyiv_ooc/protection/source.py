"""The input of `protect` and `suggest`, which is read several times and must be the same each time.

What the flags ask of each column is checked against the input's schema before any row is read.
"""

import contextlib
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.formats.copy import Target, require_fit, target_for, write_copy
from kyiv_ooc.formats.edits import Edits
from kyiv_ooc.formats.sources import Reader, Workspace, open_source, source_digest, unchanged
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.jobs import CopyOptions
from kyiv_ooc.options.reading import ReadOptions, is_path
from kyiv_ooc.store.manifest import ROLES, TableDescription
from kyiv_ooc.system.budget import reading_shares, rereading_memory
from kyiv_ooc.system.files import writing_to
from kyiv_ooc.system.pipes import is_stream, open_input
from kyiv_ooc.system.resources import Resources
from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.columns import choose_columns, find_columns, listed
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.table.encoding.encode import encode
from kyiv_ooc.table.recoding.recoder import bins_by_position, rules_by_position
from kyiv_ooc.table.schema import Schema

MISSING = -1
NO_ROLES: dict[str, Any] = dict.fromkeys(ROLES)
NO_RULES: dict[str, Any] = {"recode": (), "merge": (), "hierarchy": ()}


class Columns:
    """A column is known by its position among all of the input's. Transactions have none."""

    def __init__(self, schema: Schema, options: ReadOptions, copying: CopyOptions) -> None:
        self.schema, self.copying = schema, copying
        self.names = names = schema.names
        for flag in () if self.names else ("keep", "drop", "linked", "renumber"):
            if getattr(copying, flag):
                raise InputError(f"Transactions have no columns for --{flag}. Leave it out.")
        self.dropped = frozenset(self._find(copying.drop, "--drop"))
        self.kept = frozenset(self._find(copying.keep, "--keep"))
        self.renumbered = frozenset(self._find(copying.renumber, "--renumber"))
        self.options = replace(options, exclude=options.exclude + self.named(self.dropped))
        """Those that read the input, with the dropped columns out of the keys."""
        chosen = choose_columns(self.names, self.options, not self.names)
        self.keys, self.by_role, self.sensitive = chosen.keys, chosen.by_role, chosen.sensitive
        self.side = set(chosen.by_role.values())
        self.copied = [at for at in range(len(self.names)) if at not in self.dropped]
        self.unchecked = sorted({*self.copied} - {*self.keys})
        rules = rules_by_position(self.names, options) if self.names else {}
        kinds = {at: {getattr(rule, "kind", "merge") for rule in own} for at, own in rules.items()}
        self.recoded = frozenset(rules)
        """The columns with a --recode or a --merge, keys or not."""
        self.banded = frozenset(at for at in kinds if kinds[at] & {"width", "breaks", "period"})
        self.capped = frozenset(at for at in kinds if kinds[at] <= {"top", "bottom"})
        self.bins = bins_by_position(names, range(len(names)), options) if names else {}
        self.links = _with_chains({pair for typed in copying.linked for pair in self._link(typed)})
        """Pairs of columns: where the first is changed, the second is blanked."""
        self._refuse_contradictions()

    @property
    def linked_keys(self) -> list[tuple[int, int]]:
        """The links between keys, by their places among the keys."""
        place = {position: place for place, position in enumerate(self.keys)}
        return [(place[a], place[b]) for a, b in self.links if a in place and b in place]

    def with_roles(self, *roles: str) -> set[int]:
        return {self.by_role[role] for role in roles if role in self.by_role}

    def named(self, positions: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.names[position] for position in sorted(positions))

    def _find(self, typed: Sequence[str], flag: str) -> list[int]:
        return find_columns(self.names, typed, flag) if self.names else []

    def _link(self, typed: str) -> list[tuple[int, int]]:
        cause, *linked = self._find([typed], "--linked")
        if not linked or cause in linked:
            raise InputError(
                f"--linked takes two different columns, as in --linked code,label, not {typed!r}."
            )
        return [(cause, column) for column in linked]

    def _refuse_contradictions(self) -> None:
        causes, linked = {a for a, _ in self.links}, {b for _, b in self.links}
        keys, counted = {*self.keys}, {*self.sensitive, *self.with_roles("person")}
        changing = keys | self.recoded
        changing |= {b for a, b in self.links if a in changing}
        faults = {
            "--drop and --keep both name {}.": self.dropped & self.kept,
            "--drop and --recode or --merge both name {}.": self.dropped & self.recoded,
            "--drop and --linked both name {}.": self.dropped & (causes | linked),
            "--drop and --renumber both name {}.": self.dropped & self.renumbered,
            "--bin and --recode both name {}.": self.bins.keys() & self.recoded,
            "--renumber and a recoding both name {}.": self.renumbered
            & {*self.recoded, *self.bins},
            "--renumber and --weight both name {}.": self.renumbered & self.with_roles("weight"),
            "--linked would blank {}, which --keep spares.": linked & self.kept,
            "--linked would blank {}, whose values are counted.": linked & counted,
            "--linked starts with {}, which is not a key and never changes.": causes - changing,
        }
        for fault, positions in faults.items():
            if positions:
                sentence = fault.format(listed(self.named(set(positions))))
                raise InputError(f"{sentence} Change one of the flags.")
        for cause, column in self.links:
            if cause in self.recoded and column in keys - self.recoded:
                raise InputError(
                    f"--linked ties the key {listed(self.named([column]))} to "
                    f"{listed(self.named([cause]))}, which is recoded, so it would give the exact "
                    "values back. Give it a --recode too, take it out of the keys with --exclude, "
                    "or give --drop in place of --linked."
                )


def _with_chains(links: set[tuple[int, int]]) -> list[tuple[int, int]]:
    """If b follows a and c follows b, then c follows a."""
    while more := {(a, d) for a, b in links for c, d in links if b == c and a != d} - links:
        links |= more
    return sorted(links)


class Source:
    """The input, as `table`, and the means to read it or its copy in the memory that is left."""

    columns: Columns

    def __init__(self, table: Any, request: Request, scratch: Path, observer: Observer) -> None:
        self.table, self.request, self.scratch, self.observer = table, request, scratch, observer

    @contextlib.contextmanager
    def in_use(self, copying: CopyOptions, target: Target | None = None) -> Iterator[None]:
        """Set `columns`, and take the dropped ones out of the keys of `request`.

        Refuses an input that the `target` format cannot hold, or that changes during the block.
        """
        self.observer.stage("reading")
        options = self.request.options
        with self._rereadable(options), unchanged(self.table):
            with self.open(self.table, options) as reader:
                if target is not None:
                    require_fit(reader, target)
                self.columns = Columns(reader.schema, options, copying)
            self.request = self.request._replace(options=self.columns.options)
            yield

    def workspace(self) -> Workspace:
        shares = reading_shares(rereading_memory(self.request.resources.mem_budget))
        return Workspace(self.scratch, shares.buffers, self.observer.check, shares.largest_piece)

    def open(self, table: Any, options: ReadOptions) -> contextlib.AbstractContextManager[Reader]:
        return open_source(table, options, self.workspace())

    def encode(self, options: ReadOptions) -> EncodedTable:
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        described = read_again(self.table, options, self.request.resources, folder, self.observer)
        return EncodedTable(folder, described)

    def _rereadable(self, options: ReadOptions) -> contextlib.AbstractContextManager[None]:
        """If `table` can be read only once, replace it by a scratch file with its content."""
        given = self.table
        if not is_stream(os.fspath(given)) if is_path(given) else isinstance(given, Sized):
            return contextlib.nullcontext()
        path = self.scratch / "input" / (Path(given).name if is_path(given) else "table.arrow")
        with writing_to(self.scratch):
            path.parent.mkdir()
            if is_path(given):
                pipe = open_input(os.fspath(given), self.observer.check)
                with pipe as content, open(path, "xb") as out:
                    shutil.copyfileobj(content, out)
            else:
                write_copy(given, options, Edits(), target_for(path), path, self.workspace())
        self.table = path
        return known_as(path, "The input")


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
