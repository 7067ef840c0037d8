"""The rows of the current prefix, and the frames that hold them as bitsets."""

from kyiv_ooc.compiling import lanes
from kyiv_ooc.compiling.jit import inlined, step
from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.compiling.struct import Int32s, Int64s
from kyiv_ooc.compiling.words import (
    lowest,
    popcount,
    prefetch,
    shift_down,
    shift_up,
    without_lowest,
)
from kyiv_ooc.search.kernels.scans import cell_item
from kyiv_ooc.search.kernels.state import DIRECT, WHOLE, Rows, Search

# Costs in clock cycles, near enough to choose between two ways of doing a job.
CELL_COST = 2  # setting one bit of a frame from a row's cells
ROW_CELLS = 12  # getting to a row costs as much as this many of its cells
AND_COST = 2  # one word of a row set
COUNT_COST = 5  # one word of a row set against one block of items
PACK_COST = 25  # copying one word of one block into a smaller frame
PLAN_PACK_COST = 70  # working out how that word's bits move


@inlined
def bits_of(search: Search, frame: int) -> Int64s:
    return search.rows.whole if frame == WHOLE else search.frames.bits


@inlined
def block_at(search: Search, frame: int, block: int) -> int:
    """Where a block of items starts in `bits_of(frame)`; word w is w * LANES further on."""
    frames = search.frames
    slot = block if frame == WHOLE else frames.slot[block]
    return frames.bits_at[frame] + slot * frames.words[frame] * LANES


@inlined
def row_at_hand(search: Search, frame: int, row: int) -> int:
    frames = search.frames
    return row if frame == WHOLE else frames.row_numbers[frames.words_before[frame] * 64 + row]


@inlined
def row_number(search: Search, frame: int, row: int) -> int:
    """The number in the table of a frame's row."""
    row = row_at_hand(search, frame, row)
    return search.rows.number[row] if search.rows.partial else row


@inlined
def prefetch_row(rows: Rows, listed: Int32s, at: int, end: int) -> None:
    """Scattered rows are far slower to reach than to read, so ask for later ones now."""
    prefetch(rows.offsets, listed[min(at + 16, end - 1)])
    address = rows.offsets[listed[min(at + 8, end - 1)]] * rows.cell_width
    prefetch(rows.cells, address)
    prefetch(rows.cells, address + 48)


@inlined
def intersect(
    search: Search,
    frame: int,
    item: int,
    index: Int32s,
    bits: Int64s,
    at: int,
    words: int,
    to_index: Int32s,
    to_bits: Int64s,
    to: int,
) -> int:
    """Write the rows of one row set that hold `item` as another; return its number of words."""
    frame_bits = bits_of(search, frame)
    item_at = block_at(search, frame, item >> 5) + (item & 31)
    kept = to
    for source in range(at, at + words):
        word = index[source]
        both = bits[source] & frame_bits[item_at + word * LANES]
        to_index[kept], to_bits[kept] = word, both
        kept += both != 0
    search.stack.work += words * AND_COST
    return kept - to


@inlined
def descend(search: Search, depth: int) -> None:
    """Find the rows of the prefix at `depth` from its parent's."""
    stack = search.stack
    index, bits, to = stack.row_index, stack.row_bits, depth * stack.row_stride
    frame = stack.frame[depth] = stack.frame[depth - 1]
    item, words = stack.path[depth - 1], stack.row_words[depth - 1]
    stack.row_words[depth] = intersect(
        search, frame, item, index, bits, to - stack.row_stride, words, index, bits, to
    )


@step
def hold_all_rows(search: Search, depth: int, count: int) -> None:
    """Make the row set at `depth` the rows 0..count-1."""
    stack = search.stack
    at, words = depth * stack.row_stride, (count + 63) >> 6
    for word in range(words):
        stack.row_index[at + word] = word
        stack.row_bits[at + word] = shift_down(-1, max(0, word * 64 + 64 - count))
    stack.row_words[depth] = words


@step
def _push_frame(search: Search, depth: int, below: int, count: int, slots: int) -> None:
    """Put an empty frame of `count` rows on top of the frame `below`."""
    frames, task = search.frames, search.task
    words = frames.words[depth] = (count + 63) >> 6
    frames.bits_at[depth] = frames.bits_end[below]
    frames.bits_end[depth] = frames.bits_at[depth] + slots * words * LANES
    before = frames.words_before[depth] = frames.words_before[below] + frames.words[below]
    for at in range(frames.bits_at[depth], frames.bits_end[depth]):
        frames.bits[at] = 0
    sizes = task.last_size - task.stored
    for at in range(before * sizes, (before + words) * sizes):
        frames.marked[at] = 0
    search.stack.frame[depth] = depth
    search.stack.work += slots * words * COUNT_COST


@step
def _choose_blocks(search: Search, root: int, sparse: bool) -> None:
    """Give slots to the blocks up to the root's: all of them, or those in the root's rows."""
    frames, rows = search.frames, search.rows
    for slot in range(frames.slots):
        frames.slot[frames.blocks[slot]] = -1
    blocks, slots = frames.blocks, 0
    if sparse:
        holding = root - rows.first_root
        for holder in range(rows.holder_start[holding], rows.holder_start[holding + 1]):
            row = rows.holders[holder]
            for cell in range(rows.offsets[row], rows.offsets[row + 1]):
                block = cell_item(rows, cell) >> 5
                if block <= root >> 5 and frames.slot[block] < 0:
                    frames.slot[block], blocks[slots] = 0, block
                    slots += 1
        gap = slots
        while gap > 1:  # Shell's sort: kernels cannot allocate
            gap = max(1, gap * 3 // 8)
            for at in range(gap, slots):
                block, to = blocks[at], at
                while to >= gap and blocks[to - gap] > block:
                    blocks[to] = blocks[to - gap]
                    to -= gap
                blocks[to] = block
    else:
        slots = (root >> 5) + 1
        for block in range(slots):
            blocks[block] = block
    for slot in range(slots):
        frames.slot[blocks[slot]] = slot
    frames.slots = slots


@step
def enter_root(search: Search) -> bool:
    """Find the rows of a one-item prefix. False if the rows at hand do not cover that item."""
    stack, rows, frames = search.stack, search.rows, search.frames
    root = stack.path[0]
    cells = stack.support[1] * (search.alphabet.cells_below[root] + ROW_CELLS)
    blocks = (root >> 5) + 1
    if 0 < rows.whole_words * (PLAN_PACK_COST + blocks * PACK_COST) < cells * CELL_COST:
        _choose_blocks(search, root, False)
        descend(search, 1)
        return True
    if not rows.first_root <= root < rows.end_root:
        return False
    begin = rows.holder_start[root - rows.first_root]
    count = rows.holder_start[root - rows.first_root + 1] - begin
    _choose_blocks(search, root, search.task.counting == DIRECT and cells < blocks * 4)
    _push_frame(search, 1, WHOLE, count, frames.slots)
    bits, holders, block_words = frames.bits, rows.holders, frames.words[1] * LANES
    numbers_at, bits_at = frames.words_before[1] * 64, frames.bits_at[1]
    for local in range(count):
        prefetch_row(rows, holders, begin + local, begin + count)
        row = frames.row_numbers[numbers_at + local] = holders[begin + local]
        bit, word_start = shift_up(1, local & 63), bits_at + (local >> 6) * LANES
        cell = rows.offsets[row]
        item = cell_item(rows, cell)
        while item < root:  # the row holds the root, so this ends
            bits[word_start + frames.slot[item >> 5] * block_words + (item & 31)] |= bit
            cell += 1
            item = cell_item(rows, cell)
    hold_all_rows(search, 1, count)
    stack.work += cells * CELL_COST
    return True


@inlined
def reframe_if_it_pays(search: Search, depth: int, nodes_below: int) -> None:
    """Move to a frame of the prefix's own rows when the work below it repays the copy."""
    stack, frames = search.stack, search.frames
    old, words, count = stack.frame[depth], stack.row_words[depth], stack.support[depth]
    packed = (count + 63) >> 6
    slots = frames.slot[stack.path[depth - 1] >> 5] + 1
    saved = nodes_below * (words - packed) * (AND_COST + COUNT_COST * min(slots, 4)) // 8
    cost = words * (PLAN_PACK_COST + slots * PACK_COST) + count * CELL_COST + 200
    if (
        saved > cost
        and search.task.counting == DIRECT  # else `count` is not that of the rows at hand
        and frames.bits_end[old] + slots * packed * LANES <= frames.bits_room
        and (frames.words_before[old] + frames.words[old] + packed) * 64 <= frames.row_room
    ):
        _reframe(search, depth, slots)
        stack.work += cost


@step
def _reframe(search: Search, depth: int, slots: int) -> None:
    stack, frames = search.stack, search.frames
    old, words, count = stack.frame[depth], stack.row_words[depth], stack.support[depth]
    packed = (count + 63) >> 6
    _push_frame(search, depth, old, count, slots)
    source, bits, moves = bits_of(search, old), frames.bits, stack.scratch
    filled, end = 0, depth * stack.row_stride + words
    for at in range(end - words, end):
        word, chosen = stack.row_index[at], stack.row_bits[at]
        _plan_packing(chosen, moves)
        offset, ahead = filled & 63, stack.row_index[min(at + 4, end - 1)] - word
        for slot in range(slots):
            source_at = frames.bits_at[old] + (slot * frames.words[old] + word) * LANES
            for line in range(0, LANES, 8):
                prefetch(source, source_at + ahead * LANES + line)
            block = lanes.within(lanes.load(source, source_at), chosen)
            for stage in range(6):
                block = lanes.move_down(block, moves[stage], 1 << stage)
            to = frames.bits_at[depth] + (slot * packed + (filled >> 6)) * LANES
            lanes.store(lanes.either(lanes.load(bits, to), lanes.move_up(block, offset)), bits, to)
            if offset + popcount(chosen) > 64:
                spill = lanes.within(block, shift_up(-1, 64 - offset))
                lanes.store(lanes.move_down(spill, -1, 64 - offset), bits, to + LANES)
        numbers_at = frames.words_before[depth] * 64
        while chosen:
            row = word * 64 + lowest(chosen)
            frames.row_numbers[numbers_at + filled] = row_at_hand(search, old, row)
            filled += 1
            chosen = without_lowest(chosen)
    hold_all_rows(search, depth, count)


@inlined
def _plan_packing(chosen: int, moves: Int64s) -> None:
    """Find which bits move down by 1, 2, 4 ... 32 places to close the gaps between `chosen`.

    A bit moves at stage s when bit s is set in the number of gaps below it. The method is the
    parallel-prefix "compress" of Warren's Hacker's Delight; it needs no special instruction.
    """
    gaps = shift_up(~chosen, 1)
    for stage in range(6):
        odd = gaps
        for doubling in range(6):
            odd ^= shift_up(odd, 1 << doubling)
        moving = moves[stage] = odd & chosen
        chosen = chosen ^ moving | shift_down(moving, 1 << stage)
        gaps &= ~odd
