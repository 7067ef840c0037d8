"""Dividing the memory budget between rows, frames, the page cache and the threads."""

from dataclasses import dataclass

import numpy as np

from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.search.items import Items
from kyiv_ooc.search.page_cache import narrowest
from kyiv_ooc.search.tuning import Tuning
from kyiv_ooc.system.resources import require_memory

MEGABYTE = 1 << 20
SLACK = 32 * MEGABYTE
"""For what no one counts: the interpreter, HDF5's caches, fragments of the heap."""

BLOCK_BYTES = LANES * 8
"""64 rows of one block of items in a frame."""

_SCAN_BYTES = 20 * MEGABYTE
_ROW_BYTES = 12  # a row's offset and number


@dataclass(frozen=True)
class Shape:
    """The dimensions of a search, from which every buffer's size follows."""

    rows: int
    widest: int
    items: Items
    size_limit: int
    tau: int

    @property
    def height(self) -> int:
        return self.size_limit + 1

    @property
    def cell_width(self) -> int:
        return narrowest(len(self.items) - 1).itemsize

    @property
    def cells(self) -> int:
        return int(self.items.support.sum())

    @property
    def words(self) -> int:
        return -(-self.rows // 64)

    @property
    def most_children(self) -> int:
        """Of any node. Each child is a lower number, and takes over tau of the node's cells."""
        by_cells = self.items.support * self.widest // (self.tau + 1)
        return int(np.minimum(np.arange(len(self.items)), by_cells).max(initial=0))

    @property
    def whole_frame_bytes(self) -> int:
        return self.words * self.items.blocks * BLOCK_BYTES

    def root_frame_bytes(self) -> np.ndarray:
        """By root. In ascending order none is above an eighth of a byte for each cell."""
        return (
            -(-self.items.support // 64) * (np.arange(len(self.items)) // LANES + 1) * BLOCK_BYTES
        )

    @property
    def bytes_per_row(self) -> int:
        """A row at hand, and its places in the row sets, row numbers and marks of the stack."""
        return self.widest * self.cell_width + _ROW_BYTES + self.stack_bytes_per_row

    @property
    def stack_bytes_per_row(self) -> int:
        return 12 + -(-self.height * (12 + 3 * 8) // 64)


@dataclass(frozen=True)
class MemoryPlan:
    threads: int
    shard_bytes: int
    cache_bytes: int
    resident: bool
    """Whether the threads share one copy of all the rows."""
    can_skip: bool
    """Whether there is room for the frame of the whole table, which skipping needs."""
    frame_bytes: int
    holders: int
    """With resident rows, how many (item, row) pairs a thread may list at once."""
    row_bytes: int
    """Without them, what a thread has for the rows at hand and their tally."""


def plan_memory(shape: Shape, budget: int, held: int, threads: int, tuning: Tuning) -> MemoryPlan:
    """`held` is what the process has already, or has promised to others."""
    free = budget - held - SLACK
    shard_bytes = int(np.clip(free // (32 * threads), 4 * MEGABYTE, 16 * MEGABYTE))
    # One node's look-ups must fit in the cache together, whatever else is there.
    pages = 6 * min(shape.size_limit, 8) << tuning.page_shift
    least_cache = pages + len(shape.items) * 8
    stack = shape.size_limit * (shape.items.blocks * (16 + LANES * 12) + shape.most_children * 16)
    stack += len(shape.items) * 16
    thread = 4 * shard_bytes + tuning.buffer_room * 48 + stack + shape.rows + 2 * MEGABYTE

    largest = int(shape.items.support.max(initial=0))
    frame_bytes = int(shape.root_frame_bytes().max(initial=0)) * 2 + MEGABYTE
    table = shape.cells * shape.cell_width + shape.rows * 8
    with_rows = thread + frame_bytes + largest * 4 + shape.rows * shape.stack_bytes_per_row
    spare = free - table - least_cache
    if table <= tuning.row_bytes and spare >= with_rows:
        whole = shape.whole_frame_bytes if shape.size_limit > 1 else 0
        proofs = shape.height**2 // 2 * shape.words * 12
        can_skip = whole + with_rows + proofs <= spare and whole <= free // 2
        if can_skip:
            spare, with_rows = spare - whole, with_rows + proofs
        threads = int(np.clip(spare // (with_rows + pages // 2), 1, threads))
        spare -= threads * with_rows
        # Listing the rows of more roots at once saves sweeps over the cells, but only so many.
        extra = min(spare // (4 * threads) // 4, max(shape.cells // (4 * threads), 1 << 22))
        cache = min(least_cache + spare - extra * 4 * threads, tuning.cache_bytes)
        holders = min(largest + extra, shape.cells)
        return MemoryPlan(threads, shard_bytes, cache, True, can_skip, frame_bytes, holders, 0)

    # The least that works: a block of 64 rows, and the tally of one node's candidates.
    least_rows = shape.items.blocks * (2 * BLOCK_BYTES + 3 * LANES * 4 * (1 + shape.tau))
    least_rows = max(least_rows + 256 * shape.bytes_per_row, 24 * MEGABYTE)
    thread += _SCAN_BYTES
    least = min(thread + least_rows, table + with_rows)
    require_memory(budget, budget - free + least_cache + least, "searching this table")
    threads = int(np.clip((free - least_cache) // (thread + 2 * least_rows), 1, threads))
    spare = free - least_cache - threads * (thread + least_rows)
    cache = least_cache + (spare // 3 if shape.size_limit > 2 else 0)
    row_bytes = min(least_rows + (spare + least_cache - cache) // threads, tuning.row_bytes)
    cache = min(cache, tuning.cache_bytes)
    return MemoryPlan(threads, shard_bytes, cache, False, False, 0, 0, row_bytes)
