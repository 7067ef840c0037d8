"""What the threads of one process share: the items, the rows if they fit, and the page cache."""

import threading
from collections.abc import Callable

import numpy as np

from kyiv_ooc.search.items import Items, Scanner
from kyiv_ooc.search.kernels.state import Search
from kyiv_ooc.search.kernels.walk import advance
from kyiv_ooc.search.memory import MEGABYTE, Shape, plan_memory
from kyiv_ooc.search.page_cache import PageCache
from kyiv_ooc.search.rows import RowStore, load_all
from kyiv_ooc.search.work import Capacity, Context, Sweep
from kyiv_ooc.search.workspace import make_alphabet
from kyiv_ooc.system.resources import make_room, resident_bytes
from kyiv_ooc.table.encoded import EncodedTable


class Engine:
    def __init__(
        self, context: Context, threads: int, reserved: int, check: Callable[[], None]
    ) -> None:
        self.context = context
        if hasattr(advance, "compile"):  # first, so that what compiling leaves behind is counted
            advance.compile((Search._numba_type_,))
        self.table = EncodedTable(context.run_dir / context.table_folder, context.table)
        items = Items.load(context.run_dir, context.items)
        widest = min(self.table.widest, len(items))
        self.shape = Shape(self.table.rows, widest, items, context.size_limit, context.tau)
        self.alphabet = make_alphabet(self.shape, self.table)
        self.member_columns = self.table.column_of(items.members)
        self.scanner = Scanner(self.table, items.first_members, np.arange(len(items)))
        make_room(context.mem_budget)
        held = resident_bytes() + reserved
        self.plan = plan_memory(self.shape, context.mem_budget, held, threads, context.tuning)
        self.store: RowStore | None = None
        if self.plan.resident:
            self.store = load_all(self.shape, self.scanner, check)
            # Frames of frequent roots are quicker to copy out of this one than to build.
            if self.plan.can_skip and self.shape.whole_frame_bytes <= 16 * self.shape.cells:
                self.store.build_whole_frame(check)
        self.capacity = Capacity(
            self.plan.can_skip,
            self.plan.cache_bytes,
            resident_bytes() + self.plan.threads * (self.plan.frame_bytes + 16 * MEGABYTE),
        )
        self._cache: tuple[object, PageCache] | None = None
        self._changing = threading.Lock()

    def cache_for(self, sweep: Sweep) -> PageCache:
        """The cache of a pass. Passes follow each other, so only the latest is kept."""
        with self._changing:
            if self._cache is None or self._cache[0] != sweep.levels:
                self.close()
                run_dir, shift = self.context.run_dir, self.context.tuning.page_shift
                cache = PageCache(run_dir, sweep.levels, self.plan.cache_bytes, shift)
                self._cache = sweep.levels, cache
            return self._cache[1]

    def close(self) -> None:
        if self._cache is not None:
            self._cache[1].close()
            self._cache = None
