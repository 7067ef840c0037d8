"""Reading the prefix tree, and lending its rows to the workers in windows of roots.

A window holds the rows of some roots and is filled by one scan of the tree. If the memory allows,
one window holds them all.
"""

import contextlib
import random
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kyiv_ooc.search.kernels.state import Window
from kyiv_ooc.search.kernels.tree import Nodes, WindowCursor, fill_window, measure_tree
from kyiv_ooc.store.manifest import Part
from kyiv_ooc.store.shard import Shard, narrowest
from kyiv_ooc.system.memory import to_fill
from kyiv_ooc.tuning import tuning

Check = Callable[[], None]
Roots = range | tuple[int, ...]

MOST_WINDOW_BYTES = 1 << 32
"""Places in a window have 31 bits."""
_MOST_WINDOW_CELLS = (1 << 31) - 1
_SPARE_BYTES = 8
_POLL_SECONDS = 0.1


def read_nodes(shard: Shard, start: int, stop: int, path: np.ndarray) -> Nodes:
    """A range of a shard's nodes. `path` carries the open row from one range to the next."""
    columns = shard.length("person") // shard.length("item") if "person" in shard else 0
    item = shard.read("item", start, stop).astype(np.int32)
    codes = shard.read("person", start * columns, stop * columns) if columns else item
    return Nodes(
        count=len(item),
        item=item,
        depth=shard.read("depth", start, stop).astype(np.int32),
        tag=shard.read("tag", start, stop).view(np.int32),
        codes=codes.view(np.int32),
        columns=columns,
        open=path,
    )


class PrefixTree:
    """The tree on disk. Opening it reads it once, to measure the rows of each root."""

    def __init__(
        self, run_dir: Path, parts: Sequence[Part], items: int, widest: int, check: Check
    ) -> None:
        self._run_dir, self._parts, self._widest = run_dir, parts, widest
        self.cell_width = narrowest(items - 1).itemsize
        self._verified, self.columns = False, 0
        self.nodes = np.zeros(items, np.int64)
        """By item. A root's nodes are its rows, once those that are equal below it are merged."""
        self._path_cells = np.zeros(items, np.int64)
        self._row_cells = 0
        began = time.thread_time()
        for nodes in self._scan(parts, check):
            self._row_cells += measure_tree(nodes, self.nodes.data, self._path_cells.data)
            self.columns = nodes.columns
        self._verified, self._all_nodes = True, int(self.nodes.sum())
        self.scan_seconds = time.thread_time() - began

    def window_bytes(self, roots: np.ndarray, threads: int) -> np.ndarray:
        """For the first root, the first two, and so on. Each thread has a mark for each node."""
        cells = np.minimum(np.cumsum(self._path_cells[roots]), self._row_cells)
        size = np.cumsum(self.nodes[roots]) * self._node_bytes(threads) + cells * self.cell_width
        return np.where(cells > _MOST_WINDOW_CELLS, 2 * MOST_WINDOW_BYTES, size)

    def root_bytes(self, threads: int) -> np.ndarray:
        """For each root, the size of a window that holds it alone."""
        return self.nodes * self._node_bytes(threads) + self._path_cells * self.cell_width

    def set_aside(self, large: np.ndarray) -> None:
        """Leave these roots out of every window. From here on they count as having no nodes."""
        self.nodes[large] = self._path_cells[large] = 0

    def load(self, roots: Roots, memory: np.ndarray, check: Check) -> Window:
        """`memory` is at least as large as `window_bytes` says, and a word more."""
        nodes, chosen = np.zeros_like(self.nodes), np.array(roots, np.int64)
        nodes[chosen] = self.nodes[chosen]
        return self._window(nodes, memory, self._scan(self._parts, check) if nodes.any() else ())

    def stretches(
        self, roots: Callable[[], np.ndarray], room: int, most_rows: int, check: Check
    ) -> Iterator[tuple[Window, float]]:
        """Windows that together hold the rows of `roots()`, each with its share of the tree.

        One takes about `room` bytes, has at most `most_rows` for a root, and lasts until the next.
        The parts come in a mixed order, so that the first stretches are a fair sample of the rows.
        """
        parts, step = random.Random(0).sample(self._parts, len(self._parts)), most_rows // 4 + 1
        blocks = self._scan(parts, check, min(step, room // 64 + 1))
        memory = np.empty(0, np.uint8)
        while True:
            nodes, path_cells = np.zeros((2, len(self.nodes)), np.int64)
            held, chosen, cells, scanned = [], roots(), 0, 0
            for block in blocks:
                held.append(block)
                cells += measure_tree(block, nodes.data, path_cells.data)
                size = min(cells, path_cells[chosen].sum()) * self.cell_width + _SPARE_BYTES
                size += nodes[chosen].sum() * self._node_bytes(1)
                scanned += block.count
                is_full = size + scanned * self._node_bytes(4) > min(room, tuning().window_bytes)
                if is_full or nodes[chosen].max() + step > most_rows:
                    break
            if not held:
                return
            memory = memory if len(memory) >= size else to_fill(size + size // 4)
            nodes[np.setdiff1d(np.arange(len(nodes)), chosen)] = 0
            yield self._window(nodes, memory, held), scanned / self._all_nodes

    def _window(self, nodes: np.ndarray, memory: np.ndarray, blocks: Iterable[Nodes]) -> Window:
        """Fill `memory` with the paths to the blocks' nodes, for the roots that have `nodes`."""
        begin = np.concatenate([[0], np.cumsum(nodes)]).astype(np.int32)
        ends = 4 * int(begin[-1]) * np.array([1, 2, 2 + self.columns])
        path, tag, codes, cells = np.split(memory, ends)
        window = Window(
            begin=begin,
            path=path.view(np.int32),
            tag=tag.view(np.int32),
            codes=codes.view(np.int32),
            cells=cells,
            cell_width=self.cell_width,
        )
        cursor = WindowCursor(next_node=np.where(nodes, begin[:-1], np.int32(-1)))
        for block in blocks:
            fill_window(block, window, cursor)
        return window

    def _node_bytes(self, threads: int) -> int:
        return 8 + 4 * self.columns + threads

    def _scan(self, parts: Sequence[Part], check: Check, most: int = 1 << 30) -> Iterator[Nodes]:
        path, step = np.empty(self._widest, np.int32), min(most, tuning().piece_length)
        for part in parts:
            with Shard(self._run_dir, part.file, self._verified) as shard:
                for start in range(0, shard.length("item"), step):
                    check()
                    yield read_nodes(shard, start, start + step, path)


@dataclass
class _Loaded:
    window: Window
    memory: np.ndarray
    users: int = 0


class Windows:
    """The windows of one process: at most `kept` at a time, of at most `room` bytes each."""

    def __init__(self, tree: PrefixTree, room: int, kept: int, threads: int) -> None:
        self._tree, self._room, self._kept, self._threads = tree, room, kept, threads
        self._bounds = [0]
        while (first := self._bounds[-1]) < len(tree.nodes):
            self._bounds.append(first + self._fitting(np.arange(first, len(tree.nodes))))
        self.whole = len(self._bounds) == 2 and bool(tree.nodes.all())
        """Whether one window holds every root."""
        whole_bytes = int(tree.window_bytes(np.arange(len(tree.nodes)), threads)[-1])
        self._largest = min(whole_bytes, max(room, int(tree.root_bytes(threads).max())))
        self.empty = tree.load((), np.zeros(_SPARE_BYTES, np.uint8), lambda: None)
        self._loaded: dict[Roots, _Loaded] = {}
        self._changed = threading.Condition()

    def around(self, root: int) -> Roots:
        """The roots that share a window with this one."""
        number = int(np.searchsorted(self._bounds, root, side="right"))
        return range(self._bounds[number - 1], self._bounds[number])

    def sample(self, roots: list[int]) -> Roots:
        """The first of some scattered roots, as many as fit in a window."""
        distinct = list(dict.fromkeys(roots))
        return tuple(sorted(distinct[: self._fitting(np.array(distinct, np.int64))]))

    @contextlib.contextmanager
    def borrow(self, roots: Roots, check: Check) -> Iterator[Window]:
        with self._changed:
            while roots not in self._loaded:
                idle = [key for key, loaded in self._loaded.items() if not loaded.users]
                if len(self._loaded) < self._kept:
                    memory = to_fill(self._largest + _SPARE_BYTES)
                elif idle:  # memory that has been used is much quicker to fill than fresh memory
                    memory = self._loaded.pop(idle[0]).memory
                else:
                    self._changed.wait(_POLL_SECONDS)
                    check()
                    continue
                self._loaded[roots] = _Loaded(self._tree.load(roots, memory, check), memory)
            loaded = self._loaded[roots]
            loaded.users += 1
        try:
            yield loaded.window
        finally:
            with self._changed:
                loaded.users -= 1
                self._changed.notify_all()

    def release(self) -> None:
        with self._changed:
            self._loaded = {roots: each for roots, each in self._loaded.items() if each.users}

    def _fitting(self, roots: np.ndarray) -> int:
        sizes = self._tree.window_bytes(roots, self._threads)
        return max(1, int(np.searchsorted(sizes, self._room, side="right")))
