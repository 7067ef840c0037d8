"""Blocks of cells as UTF-8 text, which is how values reach the encoder."""

from typing import NamedTuple

import numpy as np

from kyiv_ooc.system.memory import MEGABYTE

MAX_COLUMNS = 100_000
MAX_TOKENS = 1_000_000
"""In one line of a transactions file."""
MAX_ROW_BYTES = 8 * MEGABYTE
"""For one row, and so for one cell."""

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


class Values(NamedTuple):
    """Some distinct values, each with its column and the number of cells that hold it."""

    cells: Cells
    """Their text, end to end."""
    columns: np.ndarray
    supports: np.ndarray

    @classmethod
    def of(
        cls, lengths: np.ndarray, text: np.ndarray, columns: np.ndarray, supports: np.ndarray
    ) -> "Values":
        bounds = bounds_of(lengths)
        return cls(Cells(padded(text), bounds[:-1], bounds[1:], len(lengths)), columns, supports)

    @property
    def lengths(self) -> np.ndarray:
        return self.cells.ends - self.cells.starts

    @property
    def text(self) -> np.ndarray:
        return self.cells.text[:-PADDING]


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
