"""`plan`: a forecast from the whole table, or for a large file from samples of its rows.

A sample of plain text has lines from all over the file. Other formats give their first rows.
"""

import contextlib
import os
import random
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Aside, Observer
from kyiv_ooc.formats.text.reader import TextFileReader
from kyiv_ooc.jobs.mining import Job, open_job
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.reading import ReadOptions, is_path
from kyiv_ooc.search.forecast import extrapolate, forecast, planned_summary
from kyiv_ooc.store.manifest import TableDescription
from kyiv_ooc.system.budget import make_room, reading_memory
from kyiv_ooc.system.files import writing_to
from kyiv_ooc.system.memory import MEGABYTE
from kyiv_ooc.system.pipes import is_stream
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.encoding.encode import TableBuilder, open_builder
from kyiv_ooc.tuning import tuning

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
        if not os.path.isfile(source) or os.path.getsize(source) > tuning().plan_whole_bytes:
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


_SAMPLES = 3
_SECONDS_FOR_A_SAMPLE = 1.5


def plan(source: Any, request: Request, observer: Observer) -> dict[str, Any]:
    """Estimate a run, in a private folder that is removed afterwards."""
    with scratch_folder(Path.cwd()) as folder:
        if is_path(source) and not is_stream(os.fspath(source)):
            with contextlib.suppress(InputError):  # reading it whole names the fault's own line
                if planned := _from_samples(source, request, folder, observer):
                    return planned
        with open_job(source, request, folder / "run", observer) as job:
            return _forecast(job, observer)


def _forecast(job: Job, observer: Observer, seconds: float | None = None) -> dict[str, Any]:
    ahead = forecast(job.coordinator(), job.journal, observer, seconds)
    return planned_summary(job.findings().summary, job.journal, ahead)


def _from_samples(
    source: Any, request: Request, folder: Path, observer: Observer
) -> dict[str, Any] | None:
    budget, aside = request.resources.mem_budget, Aside(observer, "sampling")
    sampler = Sampler(source, request.options, folder, budget, tuning().plan_sample_cells, aside)
    if not sampler.rows:
        return None
    plans = []
    for step in reversed(range(_SAMPLES)):
        make_room(budget)
        write = sampler.writer(tuning().plan_sample_cells >> 2 * step)
        with open_job(write, request, folder / f"sample-{step}", aside) as job:
            plans.append(_forecast(job, aside, _SECONDS_FOR_A_SAMPLE))
    planned = extrapolate(plans, sampler.rows)
    return planned | {"input": os.fspath(source), "sample_is_spread": sampler.is_spread}
