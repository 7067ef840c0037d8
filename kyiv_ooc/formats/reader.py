"""What the readers of all formats have in common."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeVar

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.system.budget import budget_for_piece
from kyiv_ooc.system.memory import format_size
from kyiv_ooc.system.threads import ONE_THREAD, Workers
from kyiv_ooc.table.schema import Block, Schema

Item = TypeVar("Item")


class Workspace(NamedTuple):
    """What a reader may use."""

    folder: Path
    """For scratch files, which it removes."""
    memory: int
    """Bytes for its own buffers."""
    check: Callable[[], None]
    """To call while it waits or works; raises to stop it."""
    largest_piece: int = sys.maxsize
    """Bytes for one thing that cannot be unpacked in parts, which may be more than `memory`."""
    workers: Workers = ONE_THREAD

    def require(self, size: int, what: str, advice: str) -> None:
        """Refuse a piece of more than `largest_piece`, before it is read."""
        if size > self.largest_piece:
            more = format_size(budget_for_piece(size - self.largest_piece))
            raise ResourceError(
                f"{what} takes {format_size(size)} to read. Raise --mem-budget by {more}, or "
                f"{advice}."
            )


class Reader(ABC):
    """An opened source whose format and layout are settled. It can be read only once."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self.names = schema.names
        self.transactions = False
        self.fraction: float | None = None
        """How much has been read, where that is known."""
        self.buffer_bytes = 0
        """Memory that the reader may hold, beyond a few blocks."""
        self.first_rows: list[list[str]] = []
        """Some rows of data, where finding the layout has read them anyway."""
        self.notices: list[str] = []
        """Complete once the rows have been read, as are `describe` and `details`."""

    @abstractmethod
    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        """These columns, in the order given, a few megabytes at a time. No block is empty."""

    @abstractmethod
    def describe(self) -> str:
        """How the source was read, with all that was assumed."""

    @abstractmethod
    def details(self) -> dict[str, Any]:
        """The same for programs: "format", and whatever else was resolved."""


def unreadable(name: str, label: str) -> InputError:
    """The libraries' own messages may quote records, so they are never passed on."""
    return InputError(
        f"{name} cannot be read as {label}: it is cut off, damaged or in another format. Copy or "
        "export it again, or give the right --input-format."
    )


def grouped(items: Iterable[Item], share: Callable[[Item], float]) -> Iterator[list[Item]]:
    """Consecutive items in lists. A list ends once the shares of its items add up to over 1."""
    group, total = [], 0.0
    for item in items:
        group.append(item)
        if (total := total + share(item)) > 1:
            yield group
            group, total = [], 0.0
    if group:
        yield group


def read_varint(file: BinaryIO) -> int:
    """A number in bytes of seven bits each, as Parquet and .xlsb store it."""
    number = shift = 0
    while (byte := file.read(1)[0]) >= 0x80 and shift < 64:
        number, shift = number | (byte & 0x7F) << shift, shift + 7
    return number | byte << shift
