"""For rules that depend on a whole column: blocks held back on disk, and exact counts of values."""

import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import blosc2
import numpy as np

from kyiv_ooc.system.files import nameless_file, writing_to
from kyiv_ooc.table.cells import Cells, bounds_of
from kyiv_ooc.table.encoding.dictionary import Dictionary
from kyiv_ooc.table.encoding.spill import Spill
from kyiv_ooc.table.encoding.values import ItemCells

_BOUND_BYTES = 4


class HeldBlocks:
    """A queue of blocks in a scratch file, so that a pipe need not be read twice."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file: BinaryIO | None = None
        self._sizes: list[int] = []

    def __len__(self) -> int:
        return len(self._sizes)

    def add(self, items: ItemCells) -> None:
        packed = blosc2.compress2(
            pickle.dumps(items), codec=blosc2.Codec.LZ4, typesize=_BOUND_BYTES, nthreads=1
        )
        with writing_to(self._folder):
            self._file = self._file or nameless_file(self._folder)
            self._file.write(packed)
            self._file.flush()
        self._sizes.append(len(packed))

    def drain(self) -> Iterator[ItemCells]:
        """The blocks in order. The queue is empty afterwards."""
        if self._file is not None:
            self._file.seek(0)
            for size in self._sizes:
                yield pickle.loads(blosc2.decompress2(self._file.read(size), nthreads=1))
        self.close()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file, self._sizes = None, []


class RareCells:
    """Finds the cells whose value few rows hold, however many values the columns have."""

    def __init__(
        self, most_rows: list[int], folder: Path, memory: int, check: Callable[[], None]
    ) -> None:
        self._most_rows, self._memory = most_rows, memory
        self._columns = np.arange(len(most_rows), dtype=np.uint32)
        self._spill = Spill(folder, len(most_rows), memory, check)
        self._dictionary = self._new_dictionary()

    def add(self, cells: Cells) -> None:
        if self._dictionary.count and not self._dictionary.has_room(cells):
            self._end_epoch()
        self._spill.add_rows(self._dictionary.add(cells, self._columns), None)

    def flags(self) -> Iterator[np.ndarray]:
        """For each block that was added, whether each cell is rare, by row and column."""
        self._end_epoch()
        self._spill.merge()
        column_start = bounds_of(self._spill.sizes, np.int64)
        bits = self._rare_bits(column_start)
        for codes, _ in self._spill.rows():
            codes = codes.reshape(-1, len(self._columns))
            values = np.where(codes, codes + column_start[:-1], 0)
            yield (bits[values >> 3] >> (values & 7) & 1).astype(bool)

    def close(self) -> None:
        self._spill.close()

    def _rare_bits(self, column_start: np.ndarray) -> np.ndarray:
        """A bit for each value of each column, from 1 on. Bit 0 stands for a missing cell."""
        bits = np.zeros(column_start[-1] // 8 + 1, np.uint8)
        most_rows, done = np.array(self._most_rows), 0
        for piece in self._spill.values():
            values = np.arange(done, done + len(piece.supports))
            columns = np.searchsorted(column_start, values, side="right") - 1
            rare = values[piece.supports <= most_rows[columns]] + 1
            np.bitwise_or.at(bits, rare >> 3, (1 << (rare & 7)).astype(np.uint8))
            done += len(values)
        return bits

    def _end_epoch(self) -> None:
        self._spill.end_epoch(self._dictionary)
        self._dictionary = self._new_dictionary()

    def _new_dictionary(self) -> Dictionary:
        return Dictionary(len(self._columns), self._memory, keep_empty=False)
