"""Counting for a root whose rows do not fit: the table goes by in blocks, and counts add up."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.search.engine import Engine
from kyiv_ooc.search.kernels import state
from kyiv_ooc.search.memory import BLOCK_BYTES
from kyiv_ooc.search.page_cache import untouched
from kyiv_ooc.search.rows import Check, in_blocks, list_roots
from kyiv_ooc.search.walker import Walker
from kyiv_ooc.search.workspace import size_frames
from kyiv_ooc.store.manifest import Position

_FEW_ROOTS = 8 * LANES


def tally_entry_bytes(tau: int) -> int:
    """A count and tau rows for each item of a block."""
    return LANES * 4 * (1 + tau)


def cover_in_blocks(
    engine: Engine,
    walker: Walker,
    start: Position,
    stop: Position,
    seconds: float,
    check: Check,
    enough: Callable[[], bool],
) -> Position:
    """Walk once for each block to gather counts, then once more to judge them."""
    search, shape, room = walker.search, engine.shape, engine.plan.row_bytes // 2
    # Frames grow with the root's number, and far later roots may be better served by a window.
    first_root = search.stack.path[0]
    end_root = min(len(shape.items), 2 * first_root + _FEW_ROOTS)
    blocks = -(-end_root // LANES)
    entries = min(room // tally_entry_bytes(shape.tau), engine.context.tuning.tally_entries)
    entries = max(blocks, entries)
    search.tally.update(
        room=entries,
        counts=untouched(entries * LANES, np.int32),
        witnesses=untouched(entries * LANES * shape.tau, np.int32),
    )
    row_bytes = shape.bytes_per_row + 4 * shape.widest + blocks * BLOCK_BYTES // 64
    most_rows = min(shape.rows, max(4, room // row_bytes))
    size_frames(search, most_rows, -(-most_rows // 64) * blocks * BLOCK_BYTES)
    began = time.perf_counter()
    for number, store in enumerate(in_blocks(shape, engine.scanner, most_rows, end_root, check)):
        list_roots(store.rows, first_root, store.supports(end_root)[first_root:], check)
        search.rows, loaded = store.rows, time.perf_counter()
        walker.meter.setup_seconds += loaded - began
        # The first block sets the unit's end, by how long the others would then take.
        allowed = max(seconds * store.rows.count / shape.rows, loaded - began)
        deadline = loaded + allowed if number == 0 else np.inf
        stop = walker.walk(start, stop, state.GATHER, partial(_is_past, deadline, check))
        end_root = min(end_root, max(first_root, search.stack.path[0]) + 1)
        began = time.perf_counter()
        if not search.tally.unsettled:
            break
    reached = walker.walk(start, stop, state.SETTLE, enough)
    search.tally.update(counts=np.zeros(1, np.int32), witnesses=np.zeros(1, np.int32))
    return reached


def _is_past(deadline: float, check: Check) -> bool:
    check()
    return time.perf_counter() > deadline
