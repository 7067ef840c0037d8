"""Arrays set aside on disk, for results that are read again and need not fit in memory."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from kyiv_ooc.system.files import read_into, write_at, writing_to


class ArraySpool:
    """Takes in all the blocks at once, and gives them back each time it is iterated."""

    def __init__(self, path: Path, blocks: Iterable[np.ndarray]) -> None:
        self.path = path
        self._layout: list[tuple[int, np.dtype]] = []
        with writing_to(path), open(path, "wb") as file:
            for block in blocks:
                file.write(block.tobytes())
                self._layout.append((len(block), block.dtype))

    def __iter__(self) -> Iterator[np.ndarray]:
        with open(self.path, "rb") as file:
            for length, dtype in self._layout:
                yield np.fromfile(file, dtype, length)


# Sorting more records than fit in memory. A record is a string of bytes of a fixed length.

MERGE_BYTES = 8 << 20


def sorted_records(
    blocks: Iterable[np.ndarray], file: BinaryIO, check: Callable[[], None]
) -> Iterator[np.ndarray]:
    """The records in ascending order, in pieces. No two may be equal. `file` is for scratch."""
    runs: list[range] = []
    for block in blocks:
        start = runs[-1].stop if runs else 0
        block.sort()
        write_at(file, block.view(np.uint8), start * block.itemsize)
        runs.append(range(start, start + len(block)))
    dtype = block.dtype
    step = max(MERGE_BYTES // (dtype.itemsize * len(runs)), 2)
    heads = [np.empty(0, dtype) for _ in runs]
    while True:
        check()
        for number, run in enumerate(runs):
            if count := len(run[: step - len(heads[number])]):
                more = np.empty(count, dtype)
                read_into(file, more.view(np.uint8), run.start * dtype.itemsize)
                heads[number], runs[number] = np.concatenate([heads[number], more]), run[count:]
        # No record that is still on disk comes before the last one read from its run.
        unfinished = [head[-1:] for head, run in zip(heads, runs, strict=True) if run]
        if not unfinished:
            yield np.sort(np.concatenate(heads), kind="stable")
            return
        limit = np.sort(np.concatenate(unfinished))[:1]
        halves = [np.split(head, np.searchsorted(head, limit, side="right")) for head in heads]
        heads = [later for _, later in halves]
        yield np.sort(np.concatenate([ready for ready, _ in halves]), kind="stable")
