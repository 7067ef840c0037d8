"""The rows of the current prefix and of its subsets, as sets of rows in a frame.

Like a set of items, a set of rows is a list of entries: each is a chunk, with a mask of its rows. A
prefix's set is its parent's less the rows without its last item. Where the work below a prefix
repays the copy, it gets a frame of its own. Sets are found when they are first needed.
"""

from kyiv_ooc.compiling.jit import inlined, step
from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.compiling.words import lowest, popcount, without_lowest
from kyiv_ooc.search.kernels.frames import (
    ROW_COST,
    WORD_COST,
    allocate,
    build_root,
    build_second_root,
    chunks_of,
    column_at,
    fewest_items,
    frame_size,
    project,
)
from kyiv_ooc.search.kernels.pruning import count_items
from kyiv_ooc.search.kernels.state import MASK, ROOT, SECOND_ROOT, Search, Selection

# Costs in clock cycles.
_CHUNK_COST = 3
_LISTING_COST = 3
_VISIT_COST = 5
_FRAME_COST = 200
_WHOLE = 1 << 10
"""Shares are in parts of this."""


@inlined
def intersect(search: Search, source: int, item: int, target: int) -> None:
    """Make the set `target` the rows of the set `source` that hold `item`."""
    sets, frames = search.row_sets, search.frames
    frame = sets.frame[target] = sets.frame[source]
    word = frames.word_of[frame * search.items.blocks + (item >> 5)]
    column, length = column_at(search, frame, word) + (item & 31), sets.length[source]
    at, to, rows = source * sets.stride, target * sets.stride, 0
    end = at + length
    while at < end:
        entry = sets.entries[at]
        mask = entry & frames.cells[column + (entry >> 32) * LANES] & MASK
        sets.entries[to] = entry & ~MASK | mask
        at, to, rows = at + 1, to + (mask != 0), rows + popcount(mask)
    sets.length[target], sets.rows[target] = to - target * sets.stride, rows
    search.stack.work += length * _CHUNK_COST


@step
def _take_all(search: Search, frame: int, target: int) -> None:
    sets, rows = search.row_sets, search.frames.rows[frame]
    sets.frame[target], sets.length[target], sets.rows[target] = frame, chunks_of(rows), rows
    chunk = 0
    while chunk * LANES < rows:
        mask = MASK >> max(0, (chunk + 1) * LANES - rows)
        sets.entries[target * sets.stride + chunk] = chunk << 32 | mask
        chunk += 1


@inlined
def select(search: Search, number: int, into: Selection) -> None:
    """Point a selection at a set. Its rows are not listed yet."""
    sets, frames = search.row_sets, search.frames
    frame = into.frame = sets.frame[number]
    into.begin, into.end = number * sets.stride, number * sets.stride + sets.length[number]
    into.count, into.width = sets.rows[number], frames.width[frame]
    into.layout, into.listed = frame * search.items.blocks, 0


@step
def list_rows(search: Search, rows: Selection) -> None:
    """Most chunks have few rows, so four are written each time, before asking if there are more."""
    first, width, count = search.frames.at[rows.frame], rows.width, 0
    for at in range(rows.begin, rows.end):
        entry = search.row_sets.entries[at]
        mask, to, start = entry & MASK, count, first + (entry >> 32) * LANES * width
        count += popcount(mask)
        while True:
            for ahead in range(4):
                rows.rows[to + ahead] = start + (lowest(mask | 1 << LANES) & 31) * width
                mask = without_lowest(mask)
            to += 4
            if mask == 0:
                break
    rows.listed = 1
    search.stack.work += count * _LISTING_COST


@inlined
def find_own_rows(search: Search, depth: int) -> None:
    """Make the set of the prefix at `depth`, whose number is that depth. Its parent's is open."""
    stack = search.stack
    if depth == 1:
        least = fewest_items(search, 1) if search.task.stored > 1 else 1
        build_root(search, ROOT, stack.path[0], 1, stack.child_entries[1], least)
        _take_all(search, ROOT, 1)
    else:
        intersect(search, depth - 1, stack.path[depth - 1], depth)
    search.row_sets.found_for[depth] = stack.visit[depth]


@inlined
def _frame_pays(search: Search, depth: int) -> bool:
    """A new frame has fewer chunks for each descendant to intersect, and fewer rows to count."""
    sets, entries = search.row_sets, search.stack.child_entries[depth]
    rows, children = sets.rows[depth], count_items(search, depth, entries)
    nodes, visits = children, min(children, 3)
    for _ in range(min(search.task.last_size - 2 - depth, 2)):
        nodes, visits = nodes + nodes * children // 8, visits * min(children, 3)
    left = rows * sets.share_left[depth] // _WHOLE
    saved = nodes * (sets.length[depth] - chunks_of(left)) * (_CHUNK_COST + entries)
    saved += visits * (rows - left) * _VISIT_COST
    return saved > (rows + LANES // 2) * (ROW_COST + entries * WORD_COST) + _FRAME_COST


@step
def open_prefix(search: Search, depth: int) -> None:
    """Get the sets down to that of the prefix at `depth` ready for their children."""
    sets, stack, rows = search.row_sets, search.stack, search.counter.subset
    opened = depth
    while sets.opened_for[opened] != stack.visit[opened]:
        opened -= 1
    for below in range(opened + 1, depth + 1):
        if sets.found_for[below] != stack.visit[below]:
            find_own_rows(search, below)
        sets.opened_for[below], frame = stack.visit[below], ROOT + below
        size = frame_size(sets.rows[below], stack.child_entries[below])
        if _frame_pays(search, below) and allocate(search, frame, size, search.frames.room >> 1):
            select(search, below, rows)
            list_rows(search, rows)
            project(search, frame, below, rows)
            _take_all(search, frame, below)
            share = sets.rows[below] * _WHOLE // rows.count
            sets.share_left[below] += (share - sets.share_left[below]) >> 3


@inlined
def find_rows(search: Search, depth: int) -> None:
    """Select the rows of the prefix at `depth`."""
    if search.row_sets.opened_for[depth - 1] != search.stack.visit[depth - 1]:
        open_prefix(search, depth - 1)
    find_own_rows(search, depth)
    select(search, depth, search.counter.prefix)


@inlined
def find_subset_rows(search: Search, depth: int, dropped: int) -> None:
    """Select the rows of the prefix less its item `dropped`, which is not its last."""
    sets, stack = search.row_sets, search.stack
    first, numbers, found = dropped + 2, (dropped + 1) * stack.height, depth - 1
    while found >= first and sets.found_for[numbers + found] != stack.visit[found]:
        found -= 1
    for below in range(found + 1, depth + 1):
        if below == 2:
            build_second_root(search)
            _take_all(search, SECOND_ROOT, numbers + below)
        else:
            source = dropped if below == first else numbers + below - 1
            intersect(search, source, stack.path[below - 1], numbers + below)
        sets.found_for[numbers + below] = stack.visit[below]
    select(search, numbers + depth, search.counter.subset)
