"""The rows of the current prefix and of its subsets, as sets of rows in a frame.

Like a set of items, a set of rows is a list of entries: each is a chunk, with a mask of its rows. A
prefix's set is its parent's less the rows without its last item. Where the work below a prefix
repays the copy, it gets a frame of its own. Sets are found when they are first needed.
"""

from kyiv_ooc.jit import inlined, lanes, step
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.words import lowest, popcount, without_lowest
from kyiv_ooc.search.kernels.candidates import count_items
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
from kyiv_ooc.search.kernels.state import MASK, ROOT, SECOND_ROOT, Search, Selection

# Costs in clock cycles.
_CHUNK_COST = 3
_LISTING_COST = 3
_VISIT_COST = 5
_FRAME_COST = 100

_DENSE_CHUNK = 2
"""With more rows than this in a chunk, it pays to leave out by column those that are not needed."""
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
    into.layout, into.by_row = frame * search.items.blocks, 0
    into.word = frames.word_of[into.layout + search.siblings.block]


@step
def list_rows(search: Search, rows: Selection) -> None:
    """List a selection's rows. Those without a sibling that is counted by row may be left out.

    Most chunks have few rows, so four are written each time, before asking if there are more.
    """
    first, width, count = search.frames.at[rows.frame], rows.width, 0
    is_dense = rows.count > _DENSE_CHUNK * (rows.end - rows.begin)
    thins = rows.by_row != 0 and (is_dense or search.conditions.columns != 0)
    columns = column_at(search, rows.frame, rows.word)
    chosen = lanes.add_where(lanes.counts_of(0), rows.by_row, -1)
    for at in range(rows.begin, rows.end):
        entry = search.row_sets.entries[at]
        mask, to, start = entry & MASK, count, first + (entry >> 32) * LANES * width
        if thins:
            holding = lanes.load_counts(search.frames.cells, columns + (entry >> 32) * LANES)
            mask &= lanes.union(lanes.both(holding, chosen))
        count += popcount(mask)
        while True:
            for ahead in range(4):
                rows.rows[to + ahead] = start + (lowest(mask | 1 << LANES) & 31) * width
                mask = without_lowest(mask)
            to += 4
            if mask == 0:
                break
    rows.count = count
    search.stack.work += count * _LISTING_COST + (rows.end - rows.begin) * _CHUNK_COST


@step
def find_own_rows(search: Search, depth: int) -> None:
    """Make the set of the prefix at `depth`, whose number is that depth. Its parent's is open."""
    stack = search.stack
    if depth == 1:
        build_root(search, ROOT, stack.path[0], 1, stack.child_entries[1], fewest_items(search, 1))
        _take_all(search, ROOT, 1)
    else:
        intersect(search, depth - 1, stack.path[depth - 1], depth)
    search.row_sets.found_for[depth] = stack.visit[depth]


@inlined
def _frame_pays(search: Search, depth: int) -> bool:
    """A new frame has fewer chunks for each descendant to intersect, and fewer rows to count."""
    sets, entries = search.row_sets, search.stack.child_entries[depth]
    rows, blocks = sets.rows[depth], search.items.blocks
    children = count_items(search.stack.children, depth * blocks, entries)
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
    """Select the rows of the prefix at `depth`. A root stands in for the empty prefix above it."""
    if depth == 0:
        find_own_rows(search, 1)
    elif search.row_sets.opened_for[depth] != search.stack.visit[depth]:
        open_prefix(search, depth)
    select(search, max(depth, 1), search.counter.prefix)


@inlined
def find_subset_rows(search: Search, depth: int, dropped: int) -> None:
    """Select the rows of the prefix at `depth` less one item. The same stand-in serves here."""
    sets, stack = search.row_sets, search.stack
    depth = max(depth, 2) if dropped == 0 else depth
    first, numbers, found = dropped + 2, (dropped + 1) * stack.height, depth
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
    select(search, numbers + depth if depth >= first else dropped, search.counter.subset)
