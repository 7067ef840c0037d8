"""The cache through which kernels read stored levels.

All the arrays of the trie are laid out in one stretch of address space, which costs no memory
until a page is decompressed into it. A kernel that meets an absent page returns to ask for it.
"""

import bisect
import contextlib
import itertools
import random
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kyiv_ooc.search.kernels.state import ARRAYS, Trie
from kyiv_ooc.store.manifest import LevelPart
from kyiv_ooc.store.shard import Shard, narrowest
from kyiv_ooc.system.memory import HUGE_PAGE, Reservation

_OPEN_SHARDS = 16
_OVERREAD = 64
"""Kernels load this many bytes at once, and ignore those past the end of a list."""


class _Array(NamedTuple):
    """One array of one level, as the concatenation of that array in the level's parts."""

    name: str
    parts: Sequence[LevelPart]
    bounds: list[int]
    """Where each part starts in it, and where the last ends."""
    added: list[int]
    """Offsets count from the start of their own part; this makes them count from the level's."""
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return (self.bounds[-1] + 1) * self.dtype.itemsize


def _arrays(parts: Sequence[LevelPart]) -> list[_Array]:
    parents, entries, nodes = (
        [0, *itertools.accumulate(getattr(part, count) for part in parts)]
        for count in ("parents", "entries", "nodes")
    )
    nothing = [0] * len(nodes)
    largest = max((part.largest_support for part in parts), default=0)
    return [
        _Array("start", parts, parents, entries, narrowest(entries[-1])),
        _Array("entry", parts, entries, nothing, np.dtype(np.uint64)),
        _Array("first", parts, entries, nodes, narrowest(nodes[-1])),
        _Array("support", parts, nodes, nothing, narrowest(largest)),
    ]


class PageCache:
    """Shared by the threads of a process."""

    def __init__(
        self, run_dir: Path, levels: Sequence[Sequence[LevelPart]], capacity: int, page_shift: int
    ) -> None:
        self._run_dir, self._shift, self._page = run_dir, page_shift, 1 << page_shift
        self._arrays = [array for parts in levels for array in _arrays(parts)]
        pages = [-(-array.nbytes // self._page) for array in self._arrays]
        self._first_page = [0, *itertools.accumulate(pages)]
        size = self._first_page[-1] << page_shift
        self._space = Reservation(size + _OVERREAD, 8 * HUGE_PAGE < size < capacity - 2 * HUGE_PAGE)
        self._memory = self._space.bytes
        self.capacity = max(1, capacity >> page_shift)
        self._present = np.zeros(self._first_page[-1], np.uint8)
        self.holds_all = len(self._present) <= self.capacity
        self._loaded: list[int] = []
        self._shards: OrderedDict[str, Shard] = OrderedDict()
        self._verified: set[str] = set()
        self._claimed: set[int] = set()
        self._loading = threading.Condition()
        self._idle = threading.Condition()
        self._readers = 0
        self._evicting = False
        self._random = random.Random(0)

    def view(self, check: Callable[[], None]) -> Trie:
        """One thread's view of the cache, to be used only inside `reading`.

        If all the levels fit they are read at once, which spares the kernel its tests for pages.
        """
        for waits in (False, True) if self.holds_all else ():  # the threads share the reading
            for page in range(len(self._present)):
                check()
                if waits or page not in self._claimed:
                    self.load(page)
        unused = [0] * ARRAYS
        widths = [array.dtype.itemsize for array in self._arrays]
        return Trie(
            memory=self._memory,
            present=np.zeros_like(self._present),
            complete=self.holds_all,
            page_shift=self._shift,
            base=np.array(unused + [page << self._shift for page in self._first_page], np.int64),
            shift=np.array(unused + [width.bit_length() - 1 for width in widths], np.int64),
            mask=np.array(unused + [(1 << min(63, 8 * width)) - 1 for width in widths], np.int64),
        )

    @contextlib.contextmanager
    def reading(self, view: Trie) -> Iterator[None]:
        """No page that the view shows as present goes away meanwhile."""
        with self._idle:
            self._idle.wait_for(lambda: not self._evicting)
            self._readers += 1
            np.asarray(view.present)[:] = self._present
        try:
            yield
        finally:
            with self._idle:
                self._readers -= 1
                self._idle.notify_all()

    def load(self, page: int, may_evict: bool = True) -> None:
        """Make a page present. Threads load different pages side by side."""
        with self._loading:
            self._loading.wait_for(lambda: page not in self._claimed)
            if self._present[page]:
                return
            is_full = len(self._loaded) + len(self._claimed) >= self.capacity
            if is_full and may_evict and self._loaded:
                self._evict()
            self._claimed.add(page)
        try:
            number = bisect.bisect_right(self._first_page, page) - 1
            array = self._arrays[number]
            self._space.commit(page << self._shift, self._page + _OVERREAD)
            values = self._memory[page << self._shift :][: self._page].view(array.dtype)
            self._read(array, (page - self._first_page[number]) * len(values), values)
            with self._loading, self._idle:
                self._loaded.append(page)
                self._present[page] = 1
        finally:
            with self._loading:
                self._claimed.remove(page)
                self._loading.notify_all()

    def close(self) -> None:
        with self._loading:
            self._shards.clear()  # a shard closes once no thread is reading it

    def _read(self, array: _Array, start: int, values: np.ndarray) -> None:
        at, stop = start, min(start + len(values), array.bounds[-1])
        while at < stop:
            index = bisect.bisect_right(array.bounds, at) - 1
            begin, end = array.bounds[index], min(stop, array.bounds[index + 1])
            place = values[at - start : end - start]
            place[:] = self._open(array.parts[index]).read(array.name, at - begin, end - begin)
            if array.added[index]:
                place += array.added[index]
            at = end
        if stop < start + len(values):  # offsets end with one more: the length of their target
            values[stop - start] = array.added[-1]

    def _open(self, part: LevelPart) -> Shard:
        name = part.file.name
        with self._loading:
            shard = self._shards.get(name)
        shard = shard or Shard(self._run_dir, part.file, name in self._verified)
        with self._loading:
            self._verified.add(name)
            self._shards[name] = shard
            self._shards.move_to_end(name)
            if len(self._shards) > _OPEN_SHARDS:
                self._shards.popitem(last=False)
        return shard

    def _evict(self) -> None:
        """Free an eighth of the cache, at random among all but the newest pages.

        Look-ups sweep a level again and again, and under that load dropping the least recently
        used page would drop the one that is needed next. The deepest level's last two arrays go
        first, since each root reads only its own part of them.
        """
        older = self._loaded[: max(1, len(self._loaded) * 3 // 4)]
        excess = len(self._loaded) - self.capacity + max(1, self.capacity // 8)
        self._random.shuffle(older)
        older.sort(key=lambda page: page < self._first_page[-3])
        leaving = set(older[:excess])
        with self._idle:
            self._evicting = True
            self._idle.wait_for(lambda: self._readers == 0)
            self._present[list(leaving)] = 0
            self._evicting = False
            self._idle.notify_all()
        for page in leaving:
            self._space.release(page << self._shift, self._page)
        self._loaded = [page for page in self._loaded if page not in leaving]
