"""What the threads of one process share: the items, the windows of rows, and the page cache."""

import threading

from kyiv_ooc.search.items import Items
from kyiv_ooc.search.kernels.state import Search
from kyiv_ooc.search.kernels.walk import advance
from kyiv_ooc.search.memory import plan_memory
from kyiv_ooc.search.page_cache import PageCache
from kyiv_ooc.search.prefix_tree import Check, PrefixTree, Windows
from kyiv_ooc.search.work import Capacity, Context, PassSpec
from kyiv_ooc.search.workspace import item_classes
from kyiv_ooc.system.budget import make_room
from kyiv_ooc.system.memory import resident_bytes
from kyiv_ooc.table.encoded import EncodedTable


class Engine:
    def __init__(self, context: Context, threads: int, reserved: int, check: Check) -> None:
        self.context = context
        if hasattr(advance, "compile"):  # first, so that what compiling leaves behind is counted
            advance.compile((Search._numba_type_,))
        self.items = Items.load(context.run_dir, context.items)
        self.classes = item_classes(self.items)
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
