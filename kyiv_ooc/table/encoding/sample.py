"""Encoding some rows of a large file, without reading the rest.

Plain text gives lines from all over the file. Other formats give their first rows.
"""

import os
import random
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from kyiv_ooc.events import Observer
from kyiv_ooc.formats.text.reader import TextFileReader
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.store.table_description import TableDescription
from kyiv_ooc.system.budget import reading_memory
from kyiv_ooc.system.files import writing_to
from kyiv_ooc.system.memory import MEGABYTE
from kyiv_ooc.table.encoding.encode import TableBuilder, open_builder

_LARGE_TABLE = 8
"""A table that is not so many times the largest sample is read whole."""
_STRETCHES = 1024
_TOP_BYTES = 1 << 16
_MOST_SAMPLE_BYTES = 256 * MEGABYTE


class Sampler:
    """Estimates the size of a table from its first block, and encodes samples of a large one."""

    def __init__(
        self,
        source: Any,
        options: ReadOptions,
        folder: Path,
        budget: int,
        most_cells: int,
        observer: Observer,
    ) -> None:
        self._source, self._options, self._budget = source, options, budget
        self._observer = observer
        self.rows = self.cells = 0
        """Estimates for the whole table. They stay 0 unless it is known to be large."""
        self.is_spread = False
        if not os.path.isfile(source) or os.path.getsize(source) > MEGABYTE:
            self._measure(folder, most_cells)

    def writer(self, cells: int) -> Callable[[Path], TableDescription]:
        """A function that encodes about that many cells into a folder."""

        def write(folder: Path) -> TableDescription:
            with self._builder(folder) as builder:
                for _ in builder.add_blocks():
                    if builder.rows * self.cells >= cells * self.rows:
                        break
                return builder.finish()

        return write

    def _builder(self, folder: Path) -> AbstractContextManager[TableBuilder]:
        memory = reading_memory(self._budget)
        return open_builder(self._source, self._options, folder, memory, self._observer, 1)

    def _measure(self, folder: Path, most_cells: int) -> None:
        with self._builder(folder) as builder:
            reader, first = builder.reader, next(builder.items(), None)
            if first is None:
                return
            rows, cells, fraction = first.cells.rows, len(first.cells.starts), reader.fraction
            if not isinstance(reader, TextFileReader):
                if fraction and cells / fraction >= _LARGE_TABLE * most_cells:
                    self.rows = round(rows / fraction)
            elif (place := reader.place_after(rows)) and not place.tally.broken_rows:
                self._spread(folder, most_cells * place.offset // cells)
        self.cells = self.rows * cells // rows

    def _spread(self, folder: Path, wanted_bytes: int) -> None:
        """Copy the top of the file, and then stretches of whole lines in a shuffled order."""
        size, path = os.path.getsize(self._source), folder / f"sample{Path(self._source).suffix}"
        spacing = size // (_STRETCHES + 1)
        length = min(wanted_bytes, _MOST_SAMPLE_BYTES) // _STRETCHES
        if _LARGE_TABLE * length > spacing:
            return
        starts = random.Random(0).sample(range(spacing, size - spacing, spacing), _STRETCHES - 1)
        lines = copied = 0
        with open(self._source, "rb") as file, writing_to(folder), open(path, "xb") as out:
            out.write(file.read(_TOP_BYTES) + file.readline(_MOST_SAMPLE_BYTES >> 4))
            for start in starts:
                self._observer.check()
                file.seek(start)
                file.readline(spacing)
                stretch = file.read(length) + file.readline(spacing)
                lines, copied = lines + stretch.count(b"\n"), copied + out.write(stretch)
        self._source, self.is_spread = path, True
        self.rows = size * lines // max(1, copied)
