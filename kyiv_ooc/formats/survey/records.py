"""Rows of a fixed size, laid end to end, as Stata and SAS transport files hold them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kyiv_ooc.formats.typed import BLOCK_BYTES
from kyiv_ooc.table.cells import bounds_of


class FixedRecords(NamedTuple):
    path: Path
    start: int
    rows: int
    widths: Sequence[int]
    """The bytes of each column."""

    def cells(self, positions: Sequence[int]) -> Iterator[list[np.ndarray]]:
        """For each of these columns, a row of bytes for each cell, some rows at a time."""
        bounds = bounds_of(np.array(self.widths), np.int64)
        row_bytes = int(bounds[-1])
        step = max(1, BLOCK_BYTES // row_bytes)
        with open(self.path, "rb") as file:
            file.seek(self.start)
            for done in range(0, self.rows, step):
                rows = min(step, self.rows - done)
                grid = np.frombuffer(file.read(rows * row_bytes), np.uint8).reshape(rows, row_bytes)
                yield [grid[:, bounds[at] : bounds[at + 1]].copy() for at in positions]
