"""What passes between the coordinator and its workers, and the executor that carries it."""

from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from kyiv_ooc.events import Observer
from kyiv_ooc.store.manifest import LevelPart, Part, Position, TableDescription, Task
from kyiv_ooc.tuning import Tuning

Levels = tuple[tuple[LevelPart, ...], ...]
"""The parts of each stored level, from level 1."""

LOOKUP_BYTES = 12
"""For each entry of a level, what the support test sweeps again and again."""


@dataclass(frozen=True)
class Context:
    """All that a worker needs to know of the run. It reads the rest from the run directory."""

    run_dir: Path
    table_folder: str
    table: TableDescription
    items: LevelPart
    tree: tuple[Part, ...]
    size_limit: int
    tau: int
    l: int | None
    keep: bool
    bounds: bool
    mem_budget: int
    tuning: Tuning


@dataclass(frozen=True)
class PassSpec:
    """What a pass does with each node of the deepest of `levels`."""

    levels: Levels
    first_size: int
    last_size: int
    stores: bool
    unverified: bool = False
    """A skipping pass then needs only the rows of each leaf's own root. See `minimality.py`."""

    @property
    def base(self) -> int:
        return len(self.levels)

    @property
    def leaves(self) -> int:
        return sum(part.nodes for part in self.levels[-1])

    @property
    def lookup_bytes(self) -> int:
        return LOOKUP_BYTES * sum(part.entries for parts in self.levels for part in parts)

    @property
    def skips(self) -> bool:
        return self.last_size > self.base + 1


class Assignment(NamedTuple):
    """A task. A worker may end it early, and says how far it got."""

    spec: PassSpec
    start: Position
    stop: Position
    seconds: float
    most_bytes: int = 1 << 62
    samples: Sequence[int] = ()
    """For a trial that writes nothing: the task is run shifted by each of these many leaves."""


class Outcome(NamedTuple):
    task: Task
    worker: str
    seconds: float = 0.0
    setup_seconds: float = 0.0
    """The part of `seconds` that a longer task would not have made longer."""
    kernel_seconds: float = 0.0
    leaves: float = 0.0
    """How many leaves were extended, counting one that was left unfinished as a half."""
    # Only a trial gives the rest.
    found_bytes: int = 0
    level_bytes: int = 0
    level_entries: int = 0
    proof_shares: tuple[float, ...] = ()
    """For each size of the spec, the share of all the work that went to proving minimality."""
    cut_seconds: float = 0.0
    """The time that a trial spent on samples that it had to leave unfinished."""


class Capacity(NamedTuple):
    """What the memory budget allows every worker."""

    holds_all_rows: bool
    cache_bytes: int
    memory_bytes: int
    """What a worker takes, apart from its cache."""
    can_skip: bool = True
    """False if some roots are too large for that. See `stretches.py`."""


class Executor(Protocol):
    """Runs tasks somewhere. Only the coordinator commits what they write."""

    spare: int
    """How many more tasks than slots to submit, so that one runs while another is written."""

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""

    def open(self, context: Context, reserved: int, observer: Observer) -> Capacity:
        """Get the workers ready. `reserved` is memory that this process needs for other jobs."""

    def submit(self, assignment: Assignment) -> "Future[Outcome]": ...

    def release(self) -> None:
        """No task is running, and this process needs its memory for something else."""

    def interrupt(self) -> None:
        """Ask the running tasks to end at once, with what they have."""

    def close(self) -> None: ...
