"""Frames: the small table of each prefix, in which its children's rows are found and counted.

A frame's row is a tag, and then one mask for each entry of the prefix's children. Rows keep the
order of the prefix tree, most frequent item first, so those that have become equal are neighbours
and are merged. A root's frame comes from the window, and any other from its parent's frame.

The frame (depth, dropped) is that of the prefix of that depth less its item `dropped`, with the
same children. With dropped = depth it is the prefix's own. Frames are built when first needed.
"""

from kyiv_ooc.compiling import lanes
from kyiv_ooc.compiling.jit import inlined, step
from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.compiling.words import as_int32, lowest, popcount, prefetch, without_lowest
from kyiv_ooc.search.kernels.rows import cell_item, weight_of
from kyiv_ooc.search.kernels.state import MASK, Search, Selection

# Costs in clock cycles.
_ROOT_ROW_COST = 60
_ROW_COST = 10
_WORD_COST = 2

_AHEAD = 8


@inlined
def frame_number(search: Search, depth: int, dropped: int) -> int:
    """The prefix less its last item is its parent, and shares that frame."""
    if dropped == depth - 1 and dropped > 0:
        depth = dropped
    return depth * search.stack.height + min(dropped, depth)


@inlined
def begin_frames(search: Search, depth: int) -> None:
    """The prefix of this depth has new children, so its frames are out of date."""
    frames, stack, at = search.frames, search.stack, depth * search.items.blocks
    frames.visit[depth] += 1
    for word in range(stack.child_entries[depth]):
        frames.word_of[at + (stack.children[at + word] >> 32)] = word + 1


@inlined
def allocate(search: Search, frame: int, rows: int, width: int) -> int:
    """Make room for that many rows and for a column. Returns the rows that fit: all, or none."""
    frames, size = search.frames, rows * (width + 1) + 2 * LANES
    if size > frames.capacity[frame]:
        if frames.used + size > frames.room:
            frames.wanted = frames.used + size
            return 0
        frames.at[frame] = frames.used
        frames.capacity[frame] = min(size + (size >> 2), frames.room - frames.used)
        frames.used += frames.capacity[frame]
    return rows


@inlined
def _finish(search: Search, frame: int, depth: int, end: int, cost: int) -> None:
    frames, width = search.frames, search.stack.child_entries[depth] + 1
    frames.rows[frame] = max(0, end - frames.at[frame]) // width
    frames.width[frame], frames.column_word[frame] = width, -1
    frames.built_for[frame] = frames.visit[depth]
    search.stack.work += cost
    if depth < search.task.stored - 1 or depth == 1 < search.task.stored:
        search.stack.shared_work += cost


@inlined
def _fewest_items(search: Search, depth: int) -> int:
    """A row with fewer of the prefix's children holds no itemset that this pass counts."""
    return max(2, search.task.stored + 1 - depth)


@step
def build_root(search: Search, frame: int, root: int, depth: int, fewest_items: int) -> None:
    """Build a frame from a root's rows, with the children of the prefix at `depth`."""
    frames, window, stack = search.frames, search.window, search.stack
    cells, place = frames.cells, frames.origin
    entries, children_at = stack.child_entries[depth], depth * search.items.blocks
    begin = window.begin[root]
    end = begin + allocate(search, frame, window.begin[root + 1] - begin, entries + 1)
    for word in range(entries):
        entry = stack.children[children_at + word]
        place[entry >> 32] = (word + 1) << 32 | entry & MASK
    row = frames.at[frame]
    for node in range(begin, end):
        prefetch(window.cells, window.path[min(node + _AHEAD, end - 1)] * window.cell_width)
        word = 0
        while word <= entries:
            lanes.store(lanes.masks_of(0), cells, row + word)
            word += lanes.MASKS
        cell, held = window.path[node], 0
        item = cell_item(window, cell)
        while item < root:
            bit = place[item >> 5] & 1 << (item & 31)
            cells[row + (place[item >> 5] >> 32)] |= as_int32(bit)
            held += bit != 0
            cell += 1
            item = cell_item(window, cell)
        cells[row] = node if window.tag[node] >= 0 else window.tag[node]
        row += entries + 1 if held >= fewest_items else 0
    for word in range(entries):
        place[stack.children[children_at + word] >> 32] = 0
    _finish(search, frame, depth, row, (end - begin) * (_ROOT_ROW_COST + entries // 4))


@inlined
def _all_differ(search: Search, last_row: int, width: int) -> bool:
    """Whether the tau + 1 single rows up to this one are all of different persons."""
    cells, person = search.frames.cells, search.window.person
    for later in range(search.task.tau):
        someone = person[cells[last_row - later * width]]
        for earlier in range(later + 1, search.task.tau + 1):
            if person[cells[last_row - earlier * width]] == someone:
                return False
    return True


@step
def _project(search: Search, frame: int, depth: int, source: Selection) -> None:
    """Build a frame from these rows: keep the prefix's children, and merge equal neighbours."""
    frames, stack, task = search.frames, search.stack, search.task
    cells, origin, entries = frames.cells, frames.origin, stack.child_entries[depth]
    count = allocate(search, frame, source.count + 1, entries + 1) - 1
    for word in range(entries):
        entry = stack.children[depth * search.items.blocks + word]
        origin[word] = frames.word_of[source.layout + (entry >> 32)] << 32 | entry & MASK
    width, fewest_items = entries + 1, _fewest_items(search, depth)
    row = previous = run = frames.at[frame]  # a run is a series of equal rows
    run_weight = 0
    for at in range(count):
        source_row, held, differs, word = source.rows[at], 0, int(run_weight == 0), 0
        while word < entries:
            mask = cells[source_row + (origin[word] >> 32)] & origin[word] & MASK
            word += 1
            differs |= (mask ^ cells[previous + word]) & MASK
            cells[row + word] = as_int32(mask)
            held += popcount(mask)
        if held < fewest_items:
            continue
        tag = cells[row] = cells[source_row]
        run = row if differs else run
        run_weight = weight_of(tag) + (0 if differs else run_weight)
        frequent = run_weight > task.tau
        if task.persons:
            frequent = min(tag, cells[run]) < 0 or (frequent and _all_differ(search, row, width))
        previous = run if frequent else row
        cells[previous] = -run_weight if frequent else tag
        row = previous + width
    for word in range(entries):
        origin[word] = 0
    _finish(search, frame, depth, row, count * (_ROW_COST + entries * _WORD_COST))


@inlined
def select_all(search: Search, frame: int, into: Selection) -> None:
    frames = search.frames
    into.count, into.width = frames.rows[frame], frames.width[frame]
    into.layout = frame // search.stack.height * search.items.blocks
    row, at = frames.at[frame], 0
    while at < into.count:
        into.rows[at] = row
        row, at = row + into.width, at + 1


@inlined
def _select(search: Search, frame: int, depth: int, item: int, into: Selection) -> None:
    """Choose the frame's rows that hold `item`. `depth` is the frame's own.

    Its word is copied out of the rows, and serves the other items of its block too.
    """
    frames = search.frames
    cells, first, rows, width = (
        frames.cells,
        frames.at[frame],
        frames.rows[frame],
        frames.width[frame],
    )
    layout = depth * search.items.blocks
    word, column = frames.word_of[layout + (item >> 5)], first + rows * width
    if frames.column_word[frame] != word:
        frames.column_word[frame], at = word, 0
        while at < rows:
            cells[column + at] = cells[first + at * width + word]
            at += 1
        lanes.store(lanes.counts_of(0), cells, column + rows)
        search.stack.work += rows * _WORD_COST
    count = at = 0
    while at < rows:
        holding = lanes.having_bit(cells, column + at, item & 31)
        while holding:
            into.rows[count] = first + (at + lowest(holding)) * width
            count += 1
            holding = without_lowest(holding)
        at += LANES
    into.count, into.width, into.layout = count, width, layout
    search.stack.work += (rows >> 1) + count * _WORD_COST


@step
def _select_in(search: Search, depth: int, dropped: int, into: Selection) -> None:
    """Choose the rows of the frame (depth, dropped) that hold the prefix's next item."""
    frame_depth = dropped if 0 < dropped == depth - 1 else depth
    frame = frame_number(search, depth, dropped)
    _select(search, frame, frame_depth, search.stack.path[depth], into)


@step
def build_frames(search: Search, depth: int, dropped: int, scratch: Selection) -> None:
    """Build the frame (depth, dropped), from the nearest one above it that is up to date."""
    frames, path = search.frames, search.stack.path
    top = 1 if dropped else 2
    built = depth
    while built >= top:
        level = dropped if 0 < dropped == built - 1 else built
        if frames.built_for[frame_number(search, built, dropped)] == frames.visit[level]:
            break
        built -= 1
    for below in range(built + 1, depth + 1):
        frame = frame_number(search, below, dropped)
        if below == top:
            build_root(search, frame, path[top - 1], top, _fewest_items(search, top))
        elif below != dropped + 1:
            _select_in(search, below - 1, dropped, scratch)
            _project(search, frame, below, scratch)


@inlined
def find_rows(search: Search, depth: int, dropped: int, into: Selection) -> None:
    """Choose the rows of the prefix at `depth`, less its item `dropped` unless that is `depth`."""
    frames, stack = search.frames, search.stack
    if depth == 1 or (depth == 2 and dropped == 0):  # one item: no frame is above it
        frame = stack.height + min(dropped, 1)
        build_root(search, frame, stack.path[depth - 1], 1, 1)
        select_all(search, frame, into)
        return
    if frames.built_for[frame_number(search, depth - 1, dropped)] != frames.visit[depth - 1]:
        build_frames(search, depth - 1, dropped, into)
    _select_in(search, depth - 1, dropped, into)
