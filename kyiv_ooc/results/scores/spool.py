"""Arrays set aside on disk, for results that are read again and need not fit in memory."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from kyiv_ooc.system.durable import writing_to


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
