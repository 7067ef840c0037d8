"""Frames: the small tables in which a prefix's descendants are found and counted.

A frame holds the rows of one prefix, with only the items that can extend it. Its rows keep the
order of the prefix tree, most frequent item first, so those that have become equal are neighbours
and are merged. A root's frame comes from the window, and any other from a frame above it.

A frame is stored twice. By row: a tag, and then one mask (a *word*) for each block of items. By
column: for each word and each *chunk* of 32 rows, one mask of rows for each item of the block.
"""

from kyiv_ooc.jit import inlined, lanes, step
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.words import as_int32, popcount, prefetch
from kyiv_ooc.search.kernels.conditions import add_row, start_group
from kyiv_ooc.search.kernels.rows import cell_item, weight_of
from kyiv_ooc.search.kernels.state import MASK, SECOND_ROOT, Search, Selection

# Costs in clock cycles.
_ROOT_ROW_COST = 60
ROW_COST = 10
WORD_COST = 4

_AHEAD = 16


@inlined
def chunks_of(rows: int) -> int:
    return (rows + LANES - 1) >> 5


@inlined
def frame_size(rows: int, entries: int) -> int:
    """Both forms, with room for one row more and for a vector that reads past the end."""
    return chunks_of(rows + 1) * ((2 * entries + 1) * LANES + 2) + LANES


@inlined
def allocate(search: Search, frame: int, size: int, limit: int) -> bool:
    """Make room for a frame, if that takes the frames no further than `limit`."""
    frames = search.frames
    if size > frames.capacity[frame]:
        if frames.used + size > limit:
            return False
        frames.place[frame] = frames.used
        frames.capacity[frame] = max(size, min(size + (size >> 2), (limit >> 1) - frames.used))
        frames.used += frames.capacity[frame]
    frames.at[frame] = frames.place[frame]
    return True


@inlined
def require(search: Search, frame: int, size: int) -> bool:
    """The same for a frame that the walk cannot do without. It will return to Python if need be."""
    fits = allocate(search, frame, size, search.frames.room)
    if not fits:
        search.frames.wanted = search.frames.used + size
    return fits


@inlined
def _describe(search: Search, frame: int, depth: int, entries: int, rows: int) -> None:
    """The frame has these rows, and a word for each of the first entries at `depth`."""
    frames, blocks = search.frames, search.items.blocks
    frames.rows[frame], frames.width[frame] = rows, entries + 1
    frames.chunk_marks[frame] = frames.at[frame] + chunks_of(rows) * LANES * (entries + 1)
    for word in range(entries):
        block = search.stack.children[depth * blocks + word] >> 32
        frames.word_of[frame * blocks + block] = word + 1


@inlined
def column_at(search: Search, frame: int, word: int) -> int:
    """Where a word's chunks start. The chunks' marks come before the first."""
    frames = search.frames
    return frames.chunk_marks[frame] + chunks_of(frames.rows[frame]) * (2 + (word - 1) * LANES)


@step
def _finish(search: Search, frame: int, depth: int, entries: int, end: int) -> None:
    """The rows are written, up to `end`. Add the columns."""
    frames, width = search.frames, entries + 1
    cells, rows = frames.cells, (end - frames.at[frame]) // width
    _describe(search, frame, depth, entries, rows)
    chunks, columns = chunks_of(rows), column_at(search, frame, 1)
    for chunk in range(chunks):
        first, marks = frames.at[frame] + chunk * LANES * width, frames.chunk_marks[frame]
        cells[marks + 2 * chunk] = as_int32(lanes.negative(lanes.gather(cells, first, width)))
        cells[marks + 2 * chunk + 1] = word = 0
        while word < entries:
            masks = lanes.gather(cells, first + word + 1, width)
            lanes.store(lanes.transposed(masks), cells, columns + (word * chunks + chunk) * LANES)
            word += 1


@inlined
def _count_work(search: Search, depth: int, cost: int) -> None:
    search.stack.work += cost
    if depth < search.task.stored - 1 or depth == 1 < search.task.stored:
        search.stack.shared_work += cost


@inlined
def fewest_items(search: Search, depth: int) -> int:
    """A row with fewer of the prefix's children holds no itemset that this pass counts."""
    return max(2, search.task.stored + 1 - depth)


@step
def _fill_root(search: Search, frame: int, root: int, depth: int, entries: int, least: int) -> None:
    """Take the root's rows that hold at least so many items of the first entries at `depth`."""
    frames, window, children = search.frames, search.window, search.stack.children
    cells, place, children_at = frames.cells, frames.origin, depth * search.items.blocks
    begin, end, row = window.begin[root], window.begin[root + 1], frames.at[frame]
    for word in range(entries):
        entry = children[children_at + word]
        place[entry >> 32] = (word + 1) << 32 | entry & MASK
    for node in range(begin, end):
        prefetch(window.cells, window.path[min(node + _AHEAD, end - 1)] * window.cell_width)
        word = 0
        while word <= entries:
            lanes.store(lanes.masks_of(0), cells, row + word)
            word += lanes.MASKS
        cell, item, held = window.path[node], -1, 0
        while item < root:
            cell, item = cell + 1, cell_item(window, cell)
            bit = place[item >> 5] & 1 << (item & 31)
            cells[row + (place[item >> 5] >> 32)] |= as_int32(bit)
            held += bit != 0
        cells[row] = node if window.tag[node] >= 0 else window.tag[node]
        row += entries + 1 if held >= least else 0
    for word in range(entries):
        place[children[children_at + word] >> 32] = 0
    _finish(search, frame, depth, entries, row)
    _count_work(search, depth, (end - begin) * (_ROOT_ROW_COST + entries * 2))


@inlined
def build_root(search: Search, frame: int, root: int, depth: int, entries: int, least: int) -> None:
    rows = search.window.begin[root + 1] - search.window.begin[root]
    if require(search, frame, frame_size(rows, entries)):
        _fill_root(search, frame, root, depth, entries, least)
    else:
        _describe(search, frame, depth, entries, 0)


@step
def build_second_root(search: Search) -> None:
    """The rows of the prefix's second item. Many roots need the same, so the first are saved."""
    frames, stack, root = search.frames, search.stack, search.stack.path[1]
    entries = (root >> 5) + 1
    size = frame_size(search.window.begin[root + 1] - search.window.begin[root], entries)
    if frames.saved_at[root]:
        frames.at[SECOND_ROOT] = frames.saved_at[root]
        _describe(search, SECOND_ROOT, 0, entries, frames.saved_rows[root])
    elif frames.saved + size <= frames.saving_room:
        frames.at[SECOND_ROOT] = frames.saved_at[root] = frames.room + frames.saved
        frames.saved += size
        _fill_root(search, SECOND_ROOT, root, 0, entries, 1)
        frames.saved_rows[root] = frames.rows[SECOND_ROOT]
    elif search.task.stored == 1:  # its own extensions are tested too, and are no children
        build_root(search, SECOND_ROOT, root, 1, stack.next_entry[1] + 1, 1)
    else:
        build_root(search, SECOND_ROOT, root, 2, stack.child_entries[2], fewest_items(search, 2))


@inlined
def _with_enough_items(search: Search, source: Selection, entries: int, least: int) -> int:
    """Keep the listed rows that hold so many of the items in `frames.origin`."""
    cells, origin, kept = search.frames.cells, search.frames.origin, 0
    for at in range(source.count):
        row = source.rows[kept] = source.rows[at]
        prefetch(cells, source.rows[at + _AHEAD])
        held = 0
        for word in range(entries):
            held += popcount(cells[row + (origin[word] >> 32)] & origin[word] & MASK)
        kept += held >= least
    return kept


@inlined
def _copy_rows(search: Search, frame: int, source: Selection, entries: int, least: int) -> int:
    """Copy those rows and items, and merge equal neighbours. Returns where the rows end."""
    cells, origin, tau = search.frames.cells, search.frames.origin, search.task.tau
    count = _with_enough_items(search, source, entries, least)
    row = run = search.frames.at[frame]  # a run is a series of equal rows
    before, run_weight, tested = source.rows[0], 0, -1
    for at in range(count):
        source_row, differs = source.rows[at], 0
        for word in range(entries):
            place, kept = origin[word] >> 32, origin[word] & MASK
            differs |= (cells[source_row + place] ^ cells[before + place]) & kept
            cells[row + 1 + word] = as_int32(cells[source_row + place] & kept)
        tag = cells[row] = cells[source_row]
        before, run = source_row, row if differs else run
        run_weight = weight_of(tag) + (0 if differs else run_weight)
        frequent = run_weight > tau
        if search.conditions.columns and frequent and min(tag, cells[run]) >= 0:
            if tested < run:
                tested = run - (entries + 1)
                start_group(search.conditions)
            while tested < row:
                tested += entries + 1
                frequent = add_row(search.conditions, search.window.codes, cells[tested])
        tested = -1 if frequent else tested
        row = run if frequent else row
        cells[row] = -run_weight if frequent else tag
        row += entries + 1
    return row


@step
def project(search: Search, frame: int, depth: int, source: Selection) -> None:
    """Fill a frame from listed rows, with only the prefix's children."""
    frames, entries = search.frames, search.stack.child_entries[depth]
    for word in range(entries):
        entry = search.stack.children[depth * search.items.blocks + word]
        frames.origin[word] = frames.word_of[source.layout + (entry >> 32)] << 32 | entry & MASK
    end = _copy_rows(search, frame, source, entries, fewest_items(search, depth))
    for word in range(entries):
        frames.origin[word] = 0
    _finish(search, frame, depth, entries, end)
    _count_work(search, depth, source.count * (ROW_COST + entries * WORD_COST))
