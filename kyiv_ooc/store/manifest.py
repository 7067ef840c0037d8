"""The manifest: what a run is, what its encoded table holds, and which files are committed.

docs/format.md gives the layout.
"""

import json
import secrets
import zlib
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from types import UnionType
from typing import Any, NamedTuple, Self, get_args, get_origin

from kyiv_ooc.errors import DamagedFileError, InputError, RunError
from kyiv_ooc.options.jobs import Settings
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.store.shard import FORMAT_NAME
from kyiv_ooc.system.files import FileRecord, verify, write_file
from kyiv_ooc.tuning import tuning

ROLES = ("person", "sensitive", "household", "weight")
"""What a column beside the keys can be kept as. Each is also a flag and a field."""


@dataclass(frozen=True)
class SourceDescription:
    """The input that the table was read from."""

    format: str
    columns: list[str]
    """Every column's name, key or not."""
    key_positions: list[int]
    details: dict[str, Any] = field(default_factory=dict)
    """What the format's reader resolved, such as the sheet or the delimiter."""

    def to_saved(self) -> dict[str, Any]:
        columns = {"columns": self.columns, "key_positions": self.key_positions}
        return {"format": self.format} | self.details | columns

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Self:
        details = dict(saved)
        return cls(
            details.pop("format"), details.pop("columns"), details.pop("key_positions"), details
        )


@dataclass(frozen=True)
class SideColumn:
    """A column that is kept beside the keys: as codes, or for a weight as numbers."""

    name: str
    position: int
    """Among all columns of the input."""
    files: list[FileRecord]
    row_starts: list[int]
    largest_code: int = 0
    """Values have the codes 1, 2, … in order of first appearance. A missing cell has 0."""
    missing_cells: int = 0

    @property
    def distinct(self) -> int:
        """The number of different values. A missing cell is never a further one."""
        return max(1, self.largest_code)

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Self:
        typed: dict[str, Any] = {"files": [FileRecord(*file) for file in saved["files"]]}
        return cls(**saved | typed)


@dataclass(frozen=True)
class TableDescription:
    rows: int
    columns: list[str]
    """The key columns' names in file order. Transactions have none."""
    transactions: bool
    items: int
    cells: int
    """The number of pairs of a row and an item that it holds."""
    widest: int
    """The most items in one row."""
    column_start: list[int]
    """The first item of each column, and then the number of items."""
    files: list[FileRecord]
    """The row shards, and then the value shards."""
    row_starts: list[int]
    item_starts: list[int]
    digest: str
    """Equal for equal tables, whatever their format."""
    missing_cells: int
    notices: list[str]
    source_digest: str | None
    """Of the input's bytes. None if it cannot be read twice."""
    read_as: str
    source: SourceDescription
    person: SideColumn | None = None
    sensitive: tuple[SideColumn, ...] = ()
    household: SideColumn | None = None
    weight: SideColumn | None = None
    source_path: str | None = None
    """Where the input was, from the root, so that no command writes over it."""
    reader_edition: int = 0
    """Which rules the input was read by. See `jobs.opening.READER_EDITION`."""
    smallest_group: int | None = None
    """The fewest rows that share a whole key. Counted when the search ends."""
    expected_reidentifications: float | None = None
    # What recoding an item takes besides its text. A column is given by its place among the keys.
    decimal_comma: bool = False
    labelled_columns: list[int] = field(default_factory=list)
    nominal_columns: list[int] = field(default_factory=list)
    """Those that the file declares to be categories without an order."""
    missing_values: list[tuple[int, str]] | None = field(default_factory=list)
    """The items that stand for a kind of missing cell, such as ".a". None if they are too many."""

    @property
    def side_columns(self) -> list[SideColumn]:
        kept = (self.person, *self.sensitive, self.household, self.weight)
        return [column for column in kept if column]

    @property
    def all_files(self) -> list[FileRecord]:
        """The files of the keys and of the side columns, by their names in the table's folder."""
        return self.files + [file for side in self.side_columns for file in side.files]

    def to_saved(self) -> dict[str, Any]:
        """As JSON holds it. Only the side columns that are kept have a key."""
        saved = asdict(self) | {"source": self.source.to_saved()}
        saved["sensitive"] = list(saved["sensitive"])
        return {key: value for key, value in saved.items() if value or key not in ROLES}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Self:
        typed: dict[str, Any] = {
            "files": [FileRecord(*file) for file in saved["files"]],
            "source": SourceDescription.from_saved(saved["source"]),
        }
        for role in saved.keys() & ROLES:
            listed = saved[role] if isinstance(saved[role], list) else [saved[role]]
            columns = tuple(map(SideColumn.from_saved, listed))
            typed[role] = columns if role == "sensitive" else columns[0]
        return cls(**saved | typed)


FORMAT_VERSION = 3
MANIFEST = "manifest.json"
LOCK = "kyiv-ooc.lock"
SHARDS = "shards"

Position = tuple[int, ...]
"""A place in a pass: a node of the base level, then any items below it. Sorts in walk order."""


class Counters(NamedTuple):
    """What became of the candidates of one size. Only `itemsets` counts equivalent items apart."""

    candidates: int = 0
    pruned_by_support: int = 0
    pruned_by_lemma: int = 0
    pruned_by_corollary: int = 0
    frequent: int = 0
    itemsets: int = 0


class LevelPart(NamedTuple):
    """The children of a range of nodes."""

    file: FileRecord
    parents: int
    entries: int
    nodes: int
    largest_support: int


class Part(NamedTuple):
    """One of the files that a step writes in order."""

    file: FileRecord
    stop: int
    """How many rows, pieces, tasks or partitions the step had finished with this file."""


def reached(parts: list[Part]) -> int:
    return parts[-1].stop if parts else 0


@dataclass
class Tree:
    """The prefix tree of the rows: sorted `runs`, until they are merged into `parts`."""

    runs: list[Part] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    complete: bool = False


@dataclass
class Join:
    """The files of a minimality check that is under way. See `search/minimality.py`."""

    partition_bits: int = 0
    keys: list[Part] = field(default_factory=list)
    answers: list[Part] = field(default_factory=list)


class Task(NamedTuple):
    """A finished piece of a pass."""

    start: Position
    stop: Position
    counters: tuple[Counters, ...]
    """For the sizes base + 1 to last_size."""
    found: FileRecord | None = None
    level: LevelPart | None = None
    unverified: bool = False
    """Whether its itemsets still lack the test of the subset without their first item."""

    def files(self) -> list[FileRecord]:
        return [file for file in (self.found, self.level and self.level.file) if file]


@dataclass(eq=False)
class Pass:
    """One sweep over a stored level. It reports the sizes first_size to last_size."""

    base: int
    leaves: int
    first_size: int
    last_size: int
    stores: bool
    """Whether its tasks hold level base + 1."""
    stored: bool = False
    """Whether they did until the finished search no longer needed that level."""
    seconds: float = 0.0
    worker_seconds: list[float] = field(default_factory=list)
    involvement: dict[str, list[int]] = field(default_factory=dict)
    """By size: how many itemsets use each column, and then how many fail each condition."""
    tasks: list[Task] = field(default_factory=list)
    ledgers: list[Part] = field(default_factory=list)
    """Files that list the first tasks, so that the manifest stays small and commits cheap."""
    join: Join = field(default_factory=Join)

    def reports(self, size: int) -> bool:
        return self.first_size <= size <= self.last_size

    def in_order(self) -> list[Task]:
        return sorted(self.tasks, key=lambda task: task.start)

    def gaps(self) -> list[tuple[Position, Position]]:
        """The ranges that no task covers yet."""
        starts = [task.start for task in self.in_order()] + [(self.leaves,)]
        stops = [(0,)] + [task.stop for task in self.in_order()]
        return [(stop, start) for stop, start in zip(stops, starts, strict=True) if stop < start]

    def unverified(self) -> list[Task]:
        return [task for task in self.in_order() if task.unverified]

    @property
    def complete(self) -> bool:
        return not self.gaps() and not self.unverified()

    @property
    def fraction(self) -> float:
        return sum(task.stop[0] - task.start[0] for task in self.tasks) / max(1, self.leaves)

    def total(self, size: int) -> Counters:
        by_task = (task.counters[size - self.base - 1] for task in self.tasks)
        return Counters(*map(sum, zip(*by_task, strict=True)))

    def stop_storing(self) -> None:
        """Give up the level, and keep the itemsets that were found along with it."""
        self.stores, self.ledgers = False, []
        self.tasks = [task._replace(level=None) for task in self.tasks]


@dataclass
class Manifest:
    made_by: str
    input: str
    options: ReadOptions
    settings: Settings
    table_folder: str
    table: TableDescription
    items: LevelPart | None = None
    """Level 1, in a shard that also names the items."""
    tree: Tree = field(default_factory=Tree)
    passes: list[Pass] = field(default_factory=list)
    largest_size: int = 64
    """No itemset is larger. A search visits every subset of an itemset, so none ends past 64."""
    rows_at_risk: list[int] = field(default_factory=list)
    """By the size of a row's smallest itemset, from 1."""
    persons_at_risk: list[int] | None = None
    """The same for persons, with --person. None until they have been counted."""
    concluded: bool = False
    """Whether the figures that are counted after the search are those of the committed tasks."""
    decisions: list[str] = field(default_factory=list)
    mem_budget: int = 0
    disk_budget: int | None = None
    threads: int = 1
    seconds: float = 0.0
    peak_rss_bytes: int = 0

    @property
    def size_limit(self) -> int:
        """The largest size that is asked for and that a row could hold."""
        widest = max(1, len(self.table.columns), self.table.widest)
        return min(self.settings.kmax or widest, widest)

    @property
    def complete(self) -> bool:
        """Whether the run has a verdict: every size is searched, and every figure is counted."""
        return self.concluded and self.next_size() is None

    @property
    def notices(self) -> list[str]:
        rows, tau = self.table.rows, self.settings.tau
        too_few = f"With --tau {tau} and only {rows:,} row{'s' * (rows != 1)}, every value is rare."
        return self.table.notices + [too_few] * (rows <= tau)

    def source_of(self, size: int) -> Pass | None:
        """The finished pass that reports this size."""
        return next((each for each in self.passes if each.reports(size) and each.complete), None)

    def storing(self, size: int) -> Pass | None:
        """The pass, finished or not, that stores this level."""
        return next((each for each in self.passes if each.stores and each.base == size - 1), None)

    def level(self, size: int) -> list[LevelPart] | None:
        """The parts of a level in order, if it is whole."""
        if size == 1:
            return self.items and [self.items]
        maker = self.storing(size)
        if maker is None or not maker.complete:
            return None
        return [task.level for task in maker.in_order() if task.level]

    def largest_possible(self) -> int:
        """No itemset is larger than this, as far as the search has shown."""
        largest = min(self.largest_size, max(1, self.table.widest))
        for each in self.passes:
            if each.stores and each.complete and not each.total(each.last_size).frequent:
                largest = min(largest, each.last_size)
        return min(largest, max(1, self.items.nodes)) if self.items else largest

    def last_size(self) -> int:
        """The largest size that the search has to cover."""
        return min(self.size_limit, self.largest_possible())

    def next_size(self) -> int | None:
        """The smallest size that is still to be found."""
        sizes = range(1, self.last_size() + 1)
        # Sizes from 2 are written in item numbers, and mean nothing without the list of items.
        missing = (
            size for size in sizes if not self.source_of(size) or (size > 1 and not self.items)
        )
        return next(missing, None)

    def table_files(self) -> list[FileRecord]:
        return [
            FileRecord(f"{self.table_folder}/{name}", size, crc32)
            for name, size, crc32 in self.table.all_files
        ]

    def files(self) -> list[FileRecord]:
        found, parts = self.table_files(), [self.items, *self.tree.runs, *self.tree.parts]
        for each in self.passes:
            parts += [*each.ledgers, *each.join.keys, *each.join.answers]
            found += [file for task in each.tasks for file in task.files()]
        return found + [part.file for part in parts if part]

    def disk_bytes(self) -> int:
        return sum(file.size for file in self.files())


def shard_name(kind: str, suffix: str = ".h5") -> str:
    """A name that no other worker, and no other attempt at the same work, will use."""
    return f"{SHARDS}/{kind}-{secrets.token_hex(8)}{suffix}"


def write_manifest(run_dir: Path, manifest: Manifest) -> None:
    """Commit: once this returns, every file that the manifest names counts as finished."""
    body: dict[str, Any] = vars(manifest) | {"table": manifest.table.to_saved(), "passes": []}
    body.update(options=manifest.options.saved(), settings=manifest.settings.saved())
    batch = tuning().ledger_tasks
    for each in manifest.passes:
        saved = dict(vars(each))
        tasks = saved.pop("tasks")[reached(each.ledgers) :]
        while len(tasks) >= batch:
            content, tasks = json.dumps(tasks[:batch]).encode(), tasks[batch:]
            ledger = write_file(run_dir, shard_name("ledger", ".json"), content)
            each.ledgers.append(Part(ledger, reached(each.ledgers) + batch))
        body["passes"].append(saved | {"units": tasks, "ledgers": [at.file for at in each.ledgers]})
    write_file(run_dir, MANIFEST, _serialised(body, FORMAT_VERSION))


def read_manifest(run_dir: Path, repair: bool = False) -> Manifest:
    """With `repair`, the tasks in a damaged ledger count as not yet done."""
    version, body = _checked_body(run_dir)
    for saved in body["passes"]:
        _read_ledgers(run_dir, saved, repair)
    try:
        body.update(options=ReadOptions(**body["options"]), settings=Settings(**body["settings"]))
        manifest = _built(Manifest, body | {"table": TableDescription.from_saved(body["table"])})
    except (KeyError, TypeError):
        raise NewerFormatError(
            f"{run_dir} was made with a flag that this kyiv-ooc does not have. Upgrade kyiv-ooc, "
            "or use another --run-dir."
        ) from None
    if any(Path(file.name).is_absolute() or ".." in file.name for file in manifest.files()):
        raise _damaged(run_dir, "names a file outside the run")
    return manifest if version == FORMAT_VERSION else _upgraded(manifest)


def _read_ledgers(run_dir: Path, saved: dict[str, Any], repair: bool) -> None:
    """Give a saved pass all its tasks, and note with each ledger how many end there."""
    ledgers, saved["ledgers"], saved["tasks"] = saved["ledgers"], [], []
    for ledger in (FileRecord(*file) for file in ledgers):
        try:
            verify(run_dir, ledger)
            saved["tasks"] += json.loads((run_dir / ledger.name).read_bytes())
            saved["ledgers"].append(Part(ledger, len(saved["tasks"])))
        except DamagedFileError:
            if not repair:
                raise
            saved["join"] = Join()
    saved["tasks"] += saved.pop("units")


def _built(kind: Any, saved: Any) -> Any:
    """A value of this type, from the lists and dictionaries that JSON has made of it."""
    if isinstance(kind, UnionType):
        kind = get_args(kind)[0]
    if not isinstance(saved, list | dict) or get_origin(kind) is dict:
        return saved
    if container := get_origin(kind):
        return container(_built(get_args(kind)[0], each) for each in saved)
    types = kind.__annotations__
    if isinstance(saved, list):
        return kind(*map(_built, types.values(), saved))
    return kind(**{name: _built(types[name], each) for name, each in saved.items()})


def _upgraded(manifest: Manifest) -> Manifest:
    """A run of format 1 or 2, without the results that cannot be trusted.

    Those formats committed the persons at risk after the last task, so the count may be missing or
    stale. They also took a missing cell for a further person or sensitive value.
    """
    table = manifest.table
    if not any(column and column.missing_cells for column in (table.person, *table.sensitive)):
        return replace(manifest, persons_at_risk=None, concluded=True)
    why = "The search starts over: an earlier release took a missing cell for a person or a value."
    run = manifest.made_by, manifest.input, manifest.options, manifest.settings
    table = replace(table, smallest_group=None)
    return Manifest(
        *run, manifest.table_folder, table, decisions=[why], mem_budget=manifest.mem_budget
    )


def _serialised(body: dict[str, Any], version: int) -> bytes:
    run = json.dumps(body, default=vars)
    head = {"format": FORMAT_NAME, "version": version, "crc32": zlib.crc32(run.encode())}
    return f'{json.dumps(head)[:-1]}, "run": {run}}}\n'.encode()


def _checked_body(run_dir: Path) -> tuple[int, dict[str, Any]]:
    """The manifest's format version, and what it says of the run."""
    try:
        content = (run_dir / MANIFEST).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        if (run_dir / LOCK).exists():
            raise RunError(
                f"{run_dir / MANIFEST} is missing: the input has not been read to its end, or the "
                "file was removed. Run the `kyiv-ooc mine` command again, with the input."
            ) from None
        raise InputError(
            f"{run_dir} is not a run directory. Give the folder that `kyiv-ooc mine` made, "
            "which by default is ./<input name>.kyiv."
        ) from None
    except OSError as error:
        raise RunError(f"Cannot read {run_dir / MANIFEST}: {error.strerror}.") from error
    try:
        whole = json.loads(content)
        if whole["format"] == FORMAT_NAME and whole["version"] > FORMAT_VERSION:
            raise NewerFormatError(
                f"{run_dir / MANIFEST} is in run format version {whole['version']}, and this "
                f"kyiv-ooc reads up to version {FORMAT_VERSION}. Upgrade kyiv-ooc, or use "
                "another --run-dir."
            )
        if whole["version"] >= 1 and content == _serialised(whole["run"], whole["version"]):
            return whole["version"], whole["run"]
    except (ValueError, KeyError, TypeError):
        pass
    raise _damaged(run_dir, "does not match its checksum")


def _damaged(run_dir: Path, fault: str) -> RunError:
    return RunError(
        f"{run_dir / MANIFEST} {fault}, so the run cannot be trusted. Restore the file, or run "
        "`kyiv-ooc mine` with --restart."
    )


class NewerFormatError(RunError):
    """Not even --restart touches such a run: we cannot tell which files are its own."""
