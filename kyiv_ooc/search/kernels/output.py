"""Recording what a node yields: its minimal infrequent extensions, and its children."""

from kyiv_ooc.compiling import lanes
from kyiv_ooc.compiling.jit import inlined, step
from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.compiling.words import lowest, popcount, without_lowest
from kyiv_ooc.search.kernels.counting import collect_rows
from kyiv_ooc.search.kernels.frames import bits_of, block_at, row_number
from kyiv_ooc.search.kernels.state import COUNTERS, FOUND, MASK, SETTLE, WHOLE, Search

_COUNTABLE = float(1 << 62)


@inlined
def has_room(search: Search, depth: int, rare_entries: int, child_entries: int) -> bool:
    """Whether the node's output fits. If not, `output.needed` is the room that it takes."""
    task, stack, output = search.task, search.stack, search.output
    if task.store and output.node_count + child_entries * LANES > output.level_room:
        return False
    if not task.keep or rare_entries == 0:
        return True
    itemsets = rows = rare_entries * LANES
    if task.tau > 1:
        rows = 0
        for offset in range(rare_entries):
            entry = stack.rare[offset]
            counts_at = (depth * search.alphabet.blocks + (entry >> 32)) * LANES
            mask = entry & MASK
            while mask:
                rows += stack.counts[counts_at + lowest(mask)]
                mask = without_lowest(mask)
    output.needed = max(itemsets + depth, rows)
    stream = depth - task.stored
    return max(output.item_count[stream], output.row_count[stream]) + output.needed <= output.room


@step
def store_children(search: Search, depth: int, entries: int) -> None:
    stack, output, begin = search.stack, search.output, depth * search.alphabet.blocks
    nodes = output.node_count
    for offset in range(entries):
        entry = stack.children[begin + offset]
        output.entries[output.entry_count + offset] = entry
        output.entry_parent[output.entry_count + offset] = stack.leaf
        counts_at, mask = (begin + (entry >> 32)) * LANES, entry & MASK
        while mask:
            output.node_supports[nodes] = stack.counts[counts_at + lowest(mask)]
            nodes += 1
            mask = without_lowest(mask)
    output.entry_count += entries
    output.node_count = nodes


@inlined
def _count_with_twins(search: Search, depth: int, rare_entries: int) -> None:
    """Each itemset stands for the product of its items' twins."""
    stack, alphabet, output = search.stack, search.alphabet, search.output
    involved_at = (depth - search.task.stored) * alphabet.blocks * LANES
    copies, rough_copies = 1, 1.0
    for at in range(depth if alphabet.any_twins else 0):
        copies *= alphabet.twins[stack.path[at]]
        rough_copies *= alphabet.twins[stack.path[at]]
    endings = 0
    for offset in range(rare_entries):
        block, mask = stack.rare[offset] >> 32, stack.rare[offset] & MASK
        at = involved_at + block * LANES
        added = lanes.only(lanes.everywhere(copies), mask)
        lanes.store(lanes.plus(lanes.load(output.involvement, at), added), output.involvement, at)
        endings += popcount(mask)
        mask &= alphabet.has_twins[block]
        while mask:
            others = alphabet.twins[block * LANES + lowest(mask)] - 1
            output.involvement[at + lowest(mask)] += copies * others
            endings += others
            mask = without_lowest(mask)
    found_at = (depth + 1) * COUNTERS + FOUND
    if output.counters[found_at] + rough_copies * endings > _COUNTABLE:
        output.overflowed = 1
        return
    output.counters[found_at] += copies * endings
    for at in range(depth):
        output.involvement[involved_at + stack.path[at]] += copies * endings


@inlined
def _expose(search: Search, row: int, size: int) -> None:
    exposure, first_size = search.output.exposure, search.task.stored + 1
    if size == first_size or exposure[row] == 0 or exposure[row] > size:
        exposure[row] = size


@inlined
def _expose_rows(search: Search, depth: int, rare_entries: int) -> None:
    """Mark the rows of the rare extensions. Soon most rows are marked, and cost one test a word."""
    stack, frames, task = search.stack, search.frames, search.task
    frame, begin = stack.frame[depth], depth * stack.row_stride
    frame_bits = bits_of(search, frame)
    marked_at = frames.words_before[frame] * (task.last_size - task.stored)
    marked_at += (depth - task.stored) * frames.words[frame]
    for at in range(begin, begin + stack.row_words[depth]):
        word = stack.row_index[at]
        unmarked = stack.row_bits[at] & ~frames.marked[marked_at + word]
        if unmarked == 0:
            continue
        holding = lanes.everywhere(0)
        for offset in range(rare_entries):
            entry = stack.rare[offset]
            block = lanes.load(frame_bits, block_at(search, frame, entry >> 32) + word * LANES)
            holding = lanes.either(holding, lanes.only(block, entry))
        rows = lanes.union(holding) & unmarked
        frames.marked[marked_at + word] |= rows
        while rows:
            _expose(search, row_number(search, frame, word * 64 + lowest(rows)), depth + 1)
            rows = without_lowest(rows)


@step
def _write_prefix(search: Search, depth: int) -> int:
    """Write the items that differ from the last itemset's; return how many do not."""
    stack, output, stream = search.stack, search.output, depth - search.task.stored
    previous_at, shared = stream * stack.height, 0
    while shared < depth and output.previous[previous_at + shared] == stack.path[shared]:
        shared += 1
    to = stream * output.room + output.item_count[stream] - shared
    for at in range(shared, depth):
        output.items[to + at] = output.previous[previous_at + at] = stack.path[at]
    output.item_count[stream] += depth - shared
    return shared


@step
def _write_unique(search: Search, depth: int, rare_entries: int) -> None:
    """With tau = 1 each itemset has one row, and a block's rows are located all at once."""
    stack, output, stream = search.stack, search.output, depth - search.task.stored
    frame, begin = stack.frame[depth], depth * stack.row_stride
    frame_bits, located = bits_of(search, frame), stack.scratch
    items_at = stream * output.room + output.item_count[stream]
    rows_at = stream * output.room + output.row_count[stream]
    # The tally has the rows already, and numbers them as the frame of the whole table does.
    words, numbering = (0, WHOLE) if stack.tallied else (stack.row_words[depth], frame)
    written = 0
    for offset in range(rare_entries):
        block, mask = stack.rare[offset] >> 32, stack.rare[offset] & MASK
        block_start, rows = block_at(search, frame, block), lanes.everywhere(0)
        if stack.tallied:
            rows = lanes.move_down(lanes.load(stack.cell_tally, block * LANES), -1, 32)
        for at in range(begin, begin + words):
            word = stack.row_index[at]
            holding = lanes.load(frame_bits, block_start + word * LANES)
            rows = lanes.plus(
                rows, lanes.positions(lanes.within(holding, stack.row_bits[at]), word * 64)
            )
        lanes.store(rows, located, 0)
        while mask:
            output.items[items_at + written] = block * LANES + lowest(mask)
            output.rows[rows_at + written] = located[lowest(mask)]
            written += 1
            mask = without_lowest(mask)
    at = rows_at
    while at < rows_at + written:
        output.rows[at] = row_number(search, numbering, output.rows[at])
        at += 1
    output.itemset_count[stream] += written
    output.item_count[stream] += written
    output.row_count[stream] += written


@step
def _write_any(search: Search, depth: int, rare_entries: int) -> None:
    """Write itemsets of any support, with rows from the frame or from the tally."""
    task, stack, output, tally = search.task, search.stack, search.output, search.tally
    stream = depth - task.stored
    begin = stream * output.room
    for offset in range(rare_entries):
        block, mask = stack.rare[offset] >> 32, stack.rare[offset] & MASK
        counts_at = (depth * search.alphabet.blocks + block) * LANES
        while mask:
            lane = lowest(mask)
            support = stack.counts[counts_at + lane] if task.tau > 1 else 1
            rows_at = stack.scratch[lane] = begin + output.row_count[stream]
            if task.counting == SETTLE:
                witnesses_at = (stack.rare_tally[offset] * LANES + lane) * task.tau
                for at in range(support):
                    _expose(search, tally.witnesses[witnesses_at + at], depth + 1)
                    if task.keep:
                        output.rows[rows_at + at] = tally.witnesses[witnesses_at + at]
            if task.keep:
                output.items[begin + output.item_count[stream]] = block * LANES + lane
                output.supports[begin + output.itemset_count[stream]] = support
                output.itemset_count[stream] += 1
                output.item_count[stream] += 1
                output.row_count[stream] += support
            mask = without_lowest(mask)
        if task.counting != SETTLE:
            collect_rows(search, depth, stack.rare[offset], output.rows)


@inlined
def report(search: Search, depth: int, rare_entries: int) -> None:
    """Record the minimal infrequent extensions of the node at `depth`."""
    task, output, stream = search.task, search.output, depth - search.task.stored
    _count_with_twins(search, depth, rare_entries)
    if task.counting != SETTLE:
        _expose_rows(search, depth, rare_entries)
    if task.keep:
        # Python fills `shared` with the usual value; only a node's first itemset differs.
        first = stream * output.room + output.itemset_count[stream]
        output.shared[first] = _write_prefix(search, depth)
    if task.counting == SETTLE or (task.keep and task.tau > 1):
        _write_any(search, depth, rare_entries)
    elif task.keep:
        _write_unique(search, depth, rare_entries)
