"""What the threads of one process share, and how the search's memory is divided.

They share the items, the windows of rows and the page cache. Each has its own conditional tables.
"""

import threading
from dataclasses import dataclass

import numpy as np

from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.search.items import Items
from kyiv_ooc.search.kernels.state import ItemClasses, Search
from kyiv_ooc.search.kernels.walk import advance
from kyiv_ooc.search.page_cache import PageCache
from kyiv_ooc.search.prefix_tree import MOST_WINDOW_BYTES, Check, PrefixTree, Windows
from kyiv_ooc.search.work import Capacity, Context, PassSpec
from kyiv_ooc.store.found import is_dense
from kyiv_ooc.system.budget import SEARCH_SLACK, make_room, require_memory, search_shares
from kyiv_ooc.system.memory import MEGABYTE, resident_bytes
from kyiv_ooc.table.encoded import EncodedTable

_MOST_TABLE_BYTES = 1 << 32
"""Places in a thread's conditional tables have 31 bits."""
_SIBLING_BYTES = 16
_SELECTION_BYTES = 20
_DEEPEST_LARGE_SET = 12
_PERSON_SELECTION_BYTES = 44
_LEAST_SHARE, _MOST_SHARE = 32 * MEGABYTE, 512 * MEGABYTE
"""What a thread spends on the stretches of large roots."""


class Engine:
    def __init__(self, context: Context, threads: int, reserved: int, check: Check) -> None:
        self.context = context
        if hasattr(advance, "compile"):  # first, so that what compiling leaves behind is counted
            advance.compile((Search._numba_type_,))
        self.items = Items.load(context.run_dir, context.items)
        size = np.ones(self.items.blocks * LANES, np.int32)
        size[: len(self.items)] = np.diff(self.items.member_start)
        shared = np.packbits(size > 1, bitorder="little").view(np.int32)
        self.classes = ItemClasses(blocks=self.items.blocks, size=size, shared=shared)
        self.table = table = EncodedTable(context.run_dir / context.table_folder, context.table)
        self.conditions = table.conditions(context.tau, context.l)
        tree = PrefixTree(context.run_dir, context.tree, len(self.items), table.widest, check)
        self.tree = tree
        make_room(context.mem_budget)
        self.plan = plan = plan_memory(context, tree, resident_bytes() + reserved, threads)
        self.most_rows = plan.most_rows
        self.windows = Windows(tree, plan.window_bytes, plan.windows, plan.threads)
        usual_bytes = resident_bytes() + plan.usual_bytes
        self.capacity = Capacity(
            self.windows.whole,
            plan.cache_bytes + plan.movable_bytes,
            usual_bytes,
            not plan.stretch_bytes,
        )
        self._cache: tuple[object, PageCache] | None = None
        self._changing = threading.Lock()

    def cache_for(self, spec: PassSpec) -> PageCache:
        """The cache of a pass. Passes follow each other, so only the latest is kept."""
        with self._changing:
            if self._cache is None or self._cache[0] != spec.levels:
                self._close_cache()
                plan, shift = self.plan, self.context.tuning.page_shift
                window_bytes, cache_bytes = plan.for_pass(2 * spec.lookup_bytes)
                if plan.movable_bytes:
                    self.windows.release()
                    self.windows = Windows(self.tree, window_bytes, plan.windows, plan.threads)
                cache = PageCache(self.context.run_dir, spec.levels, cache_bytes, shift)
                self._cache = spec.levels, cache
            return self._cache[1]

    def release(self) -> None:
        """Give back the memory that the next task can fill again."""
        self._close_cache()
        self.windows.release()

    def _close_cache(self) -> None:
        if self._cache is not None:
            self._cache[1].close()
            self._cache = None


@dataclass(frozen=True)
class MemoryPlan:
    threads: int
    shard_bytes: int
    """A task ends when its compressed output reaches this."""
    table_bytes: int
    """For each thread's conditional tables."""
    most_rows: int
    """In any conditional table."""
    stretch_bytes: int
    """For each thread, or 0 if no root is large."""
    windows: int
    window_bytes: int
    """The least that each window has."""
    cache_bytes: int
    """The least that the page cache has."""
    movable_bytes: int
    """What each pass divides between the windows and the cache."""
    usual_bytes: int
    """What the threads and windows are likely to take."""

    def for_pass(self, level_bytes: int) -> tuple[int, int]:
        """The bytes of a window and of the cache. The cache comes first: it is swept more often."""
        to_cache = int(np.clip(level_bytes - self.cache_bytes, 0, self.movable_bytes))
        window = self.window_bytes + (self.movable_bytes - to_cache) // self.windows
        return min(window, MOST_WINDOW_BYTES), self.cache_bytes + to_cache


def plan_memory(context: Context, tree: PrefixTree, held: int, threads: int) -> MemoryPlan:
    """`held` is what the process has already, or has promised to others."""
    budget, tuning, items = context.mem_budget, context.tuning, len(tree.nodes)
    free = budget - held - SEARCH_SLACK
    shard_bytes = int(np.clip(free // (48 * threads), 3 * MEGABYTE, 24 * MEGABYTE))
    # One node's look-ups must fit in the cache together, whatever else is there.
    pages = 6 * min(context.size_limit, 8) << tuning.page_shift
    least_cache = pages + items * 8
    thread = 4 * shard_bytes + _buffer_bytes(context, items)
    most_rows, selection_bytes, largest_table, stretch_bytes = _fit_roots(
        context, tree, free - least_cache - thread - 2 * MEGABYTE, threads
    )
    thread += selection_bytes + stretch_bytes
    tables = 2 * largest_table + MEGABYTE

    one_thread = least_cache + thread + int(tree.root_bytes(1).max())
    require_memory(budget, budget - free + one_thread + MEGABYTE, "searching this table")
    shared = least_cache + 2 * int(tree.root_bytes(threads).max())
    threads = int(np.clip((free - shared) // (thread + tables + pages // 2), 1, threads))
    least_window, windows = int(tree.root_bytes(threads).max()), min(threads, 2)
    spare = free - least_cache - threads * thread - windows * least_window
    tables = min(tables, spare // threads)
    whole = int(tree.window_bytes(np.arange(items), threads)[-1])
    shares = search_shares(spare - threads * tables, whole - windows * least_window)
    window = windows * least_window + shares.windows
    if whole <= min(window, MOST_WINDOW_BYTES, tuning.window_bytes):
        windows = 1
    window_bytes = min(window // windows, MOST_WINDOW_BYTES, tuning.window_bytes)
    cache_bytes = min(least_cache + shares.cache, tuning.cache_bytes)
    is_capped = window_bytes == tuning.window_bytes or cache_bytes == tuning.cache_bytes
    return MemoryPlan(
        threads=threads,
        shard_bytes=shard_bytes,
        table_bytes=min(tables + shares.frames // threads, _MOST_TABLE_BYTES, tuning.table_bytes),
        most_rows=most_rows,
        stretch_bytes=stretch_bytes,
        windows=windows,
        window_bytes=window_bytes,
        cache_bytes=cache_bytes,
        movable_bytes=0 if is_capped else shares.movable,
        usual_bytes=min(whole, window + shares.movable) + threads * (largest_table + thread // 2),
    )


def _fit_roots(context: Context, tree: PrefixTree, room: int, threads: int) -> tuple[int, ...]:
    """If one thread cannot hold each root's rows in `room`, set the larger roots aside.

    Returns the most rows of any conditional table, the bytes for selecting among those, the bytes
    of the largest table, and those of a stretch.
    """
    selection = _PERSON_SELECTION_BYTES if tree.columns else _SELECTION_BYTES
    selection += min(context.size_limit, _DEEPEST_LARGE_SET) ** 2 // 8  # the sets of rows
    # A root's table has two bits for each of its rows and each lower item. Others are smaller.
    row_bytes = (np.arange(len(tree.nodes)) // LANES + 2) * 8
    tables, copies = (tree.nodes + LANES) * row_bytes, 2 if tree.columns else 1
    needs = np.stack([tree.root_bytes(threads), selection * tree.nodes, copies * tables])
    large = (tree.nodes > context.tuning.root_rows) | (tables > _MOST_TABLE_BYTES // 2)
    share = room // 2 // int(np.clip(room // (2 * _LEAST_SHARE), 1, threads))
    share = int(np.clip(share, _LEAST_SHARE // 2, _MOST_SHARE))
    if needs.max(axis=1).sum() > room:
        large |= needs.sum(axis=0) > share // 2
    tree.set_aside(large)
    widest = int(row_bytes[large].max(initial=0))
    rows = share // 2 // (selection + 2 * widest) if widest else 0
    most_rows, largest = max(rows, int(tree.nodes.max())), int(tables[~large].max(initial=0))
    return most_rows, selection * most_rows, max(largest, rows * widest), share * bool(widest)


def _buffer_bytes(context: Context, items: int) -> int:
    """A thread's stack, its output buffers and its exposure."""
    siblings = min(LANES * items, max(items, context.tuning.sibling_items)) * _SIBLING_BYTES
    stack = context.size_limit * items * 25 + items * 12 + siblings
    exposure = context.table.rows if is_dense(context.table.rows) else 0
    return stack + context.tuning.buffer_room * 52 + 2 * MEGABYTE + exposure
