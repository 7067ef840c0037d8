"""Setting data aside on disk when it need not fit in memory, and sorting it there."""

import pickle
import threading
from array import array
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import numpy as np

from kyiv_ooc.system.files import nameless_file, read_into, write_at, writing_to
from kyiv_ooc.tuning import tuning

Item = TypeVar("Item")


class Spool(Generic[Item]):
    """A list in a scratch file. It holds any objects that pickle, and arrays to change in place.

    The file has no name, so a killed job leaves nothing behind, and only this process can have
    written what is unpickled. Threads may share a spool. Close it to free its disk space.
    """

    def __init__(self, folder: Path, items: Iterable[Item] = ()) -> None:
        self.size = 0
        """The bytes in the file."""
        self._folder, self._file = folder, nameless_file(folder, buffering=0)
        self._spans, self._lock = array("q"), threading.RLock()
        try:
            for item in items:
                self.append(item)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return len(self._spans) // 2

    def __getitem__(self, number: int) -> Item:
        start, size = self._spans[2 * number], self._spans[2 * number + 1]
        return pickle.loads(self.read(start, np.dtype(np.uint8), size).data)

    def __iter__(self) -> Iterator[Item]:
        return map(self.__getitem__, range(len(self)))

    def append(self, item: Item) -> int:
        """Add an item to the end of the list, and return the bytes that it takes."""
        content = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        with self._lock:
            start = self.reserve(len(content))
            self._spans.extend((start, len(content)))
        self.write(start, content)
        return len(content)

    def keep(self, values: np.ndarray) -> "SpooledArray":
        """A copy of a one-dimensional array. It is not one of the list's items."""
        kept = SpooledArray(self, values.dtype, len(values))
        kept.write(values)
        return kept

    def reserve(self, size: int) -> int:
        """Add room for `size` bytes to the end of the file, and return where it starts."""
        with self._lock:
            self.size += size
            return self.size - size

    def read(self, offset: int, dtype: np.dtype, length: int) -> np.ndarray:
        values = np.empty(length, dtype)
        with writing_to(self._folder):
            read_into(self._file, values.view(np.uint8), offset)
        return values

    def write(self, offset: int, content: Any) -> None:
        with writing_to(self._folder):
            write_at(self._file, content, offset)

    def close(self) -> None:
        self._file.close()


class SpooledArray:
    """A one-dimensional array in a spool, of which any range can be written and then read."""

    def __init__(self, spool: Spool[Any], dtype: Any, length: int) -> None:
        self._spool, self.dtype, self._length = spool, np.dtype(dtype), length
        self._offset = spool.reserve(length * self.dtype.itemsize)

    def __len__(self) -> int:
        return self._length

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        stop = self._length if stop is None else min(stop, self._length)
        return self._spool.read(self._place(start), self.dtype, max(0, stop - start))

    def write(self, values: np.ndarray, start: int = 0) -> None:
        content = np.ascontiguousarray(values, self.dtype).view(np.uint8)
        self._spool.write(self._place(start), content)

    def _place(self, index: int) -> int:
        return self._offset + int(index) * self.dtype.itemsize


def external_sort(
    blocks: Iterable[np.ndarray], folder: Path, check: Callable[[], None]
) -> Iterator[np.ndarray]:
    """All the blocks' elements in ascending order, in pieces of a few megabytes.

    The elements are numbers, or strings of bytes of one length. Each block is sorted in place and
    spooled in `folder`, and the sorted blocks are then merged.
    """
    with Spool[None](folder) as spool:
        runs = []
        for block in blocks:
            block.sort()
            runs.append(spool.keep(block))
        if not runs:
            return
        step = max(tuning().merge_bytes // (runs[0].dtype.itemsize * len(runs)), 2)
        heads, taken = [run.read(0, 0) for run in runs], [0] * len(runs)
        while True:
            check()
            for number, run in enumerate(runs):
                more = run.read(taken[number], taken[number] + step - len(heads[number]))
                heads[number] = np.concatenate([heads[number], more])
                taken[number] += len(more)
            # No element that is still on disk comes before the last one read from its run.
            lasts = [heads[at][-1:] for at, run in enumerate(runs) if taken[at] < len(run)]
            if not lasts:
                yield np.sort(np.concatenate(heads), kind="stable")
                return
            limit = np.sort(np.concatenate(lasts))[:1]
            halves = [np.split(head, np.searchsorted(head, limit, side="right")) for head in heads]
            heads = [later for _, later in halves]
            yield np.sort(np.concatenate([ready for ready, _ in halves]), kind="stable")
