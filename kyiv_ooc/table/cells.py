"""What every reader yields, whatever the format: blocks of cells as UTF-8 text."""

import importlib
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError

MAX_COLUMNS = 100_000
MAX_TOKENS = 1_000_000
"""In one line of a transactions file."""
MAX_ROW_BYTES = 8 << 20
"""For one row, and so for one cell."""
MAX_COUNT = 2**32 - 2
"""Rows and items are numbered in 32 bits."""

PIECES = 3
"""`Workspace.largest_piece` is one in this many parts of the memory offered for reading."""
BLOCK_CELLS = 1 << 18
PADDING = 64
"""Kernels load whole words and vectors, so text is followed by this many readable bytes."""


class Cells(NamedTuple):
    """Cell i is text[starts[i]:ends[i]], row after row. An empty cell is missing."""

    text: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    rows: int
    lengths: np.ndarray | None = None
    """The number of cells in each row of a transactions file; None for a table."""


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


class Reader(ABC):
    """An opened source whose format and layout are settled."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        """Every column's name, made unique. Empty for transactions."""
        self.transactions = False
        self.fraction: float | None = None
        """How much has been read, where that is known."""
        self.buffer_bytes = 0
        """Memory that the reader may hold, beyond a few blocks."""
        self.notices: list[str] = []
        """Complete once the cells have been read, as are `describe` and `details`."""

    @abstractmethod
    def cells(self, positions: Sequence[int]) -> Iterator[Cells]:
        """The cells of these columns. A source can be read only once."""

    @abstractmethod
    def describe(self) -> str:
        """How the source was read, with all that was assumed."""

    @abstractmethod
    def details(self) -> dict[str, Any]:
        """The same for programs: "format", and whatever else was resolved."""


def import_extra(package: str, extra: str, files: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise InputError(
            f"Reading {files} files needs the extra kyiv-ooc[{extra}]. Install it with "
            f'`pip install {package}`, or with `pip install ".[{extra}]"` in a clone.'
        ) from None


def unreadable(name: str, label: str) -> InputError:
    """The libraries' own messages may quote records, so they are never passed on."""
    return InputError(
        f"{name} cannot be read as {label}: it is cut off, damaged or in another format. Copy or "
        "export it again, or give the right --input-format."
    )


def padded(*pieces: bytes | bytearray | memoryview | np.ndarray) -> np.ndarray:
    """The pieces end to end, as text that kernels may read and change."""
    arrays = [np.frombuffer(piece, np.uint8) for piece in pieces]
    return np.concatenate([*arrays, np.zeros(PADDING, np.uint8)])


def bounds_of(lengths: np.ndarray, dtype: type = np.uint32) -> np.ndarray:
    """Where each of these lengths starts when they are laid end to end, and where the last ends."""
    bounds: np.ndarray = np.zeros(len(lengths) + 1, dtype)
    np.cumsum(lengths, dtype=dtype, out=bounds[1:])
    return bounds


def strings_of(text: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> list[str]:
    """A few cells as Python strings."""
    view = text.data
    spans = zip(starts.tolist(), ends.tolist(), strict=True)
    return [str(view[start:end], "utf-8", "replace") for start, end in spans]
