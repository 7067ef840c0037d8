"""Recording what siblings yield: their minimal infrequent extensions, and their children."""

from kyiv_ooc.jit import inlined, lanes, step
from kyiv_ooc.jit.lanes import LANES, MASKS
from kyiv_ooc.jit.words import as_int32, lowest, popcount, times, without_lowest
from kyiv_ooc.search.kernels.candidates import (
    block_of,
    count_items,
    first_slot,
    lane_of,
    slot_of,
    word_of,
)
from kyiv_ooc.search.kernels.counting import (
    holders,
    row_at,
    sibling_column,
    sibling_rows,
    wanted_words,
)
from kyiv_ooc.search.kernels.frames import column_at
from kyiv_ooc.search.kernels.rows import sort_numbers
from kyiv_ooc.search.kernels.state import COUNTERS, FOUND, MASK, Search

_ROW_COST = 10
_CHUNK_COST = 10
_ITEMSET_COST = 10
_COUNTABLE = float(1 << 62)


@inlined
def has_room(search: Search, depth: int, rare_entries: int, children: int) -> bool:
    """Whether the siblings' output fits. If not, `output.needed` is the room that it takes."""
    task, rare, output = search.task, search.siblings.rare, search.output
    if task.store and output.node_count + children > output.level_room:
        return False
    if not task.keep or rare_entries == 0:
        return True
    itemsets = rows = count_items(rare, 0, rare_entries)
    for at in range(rare_entries if task.many_rows else 0):
        counts_at, mask = slot_of(search, search.counter.prefix, rare[at]) * LANES, rare[at] & MASK
        while mask:
            rows += search.counter.counts[counts_at + lowest(mask)] - 1
            mask = without_lowest(mask)
    output.needed = max(itemsets + rare_entries + depth, rows)
    stream = depth - task.stored
    return max(output.item_count[stream], output.row_count[stream]) + output.needed <= output.room


@step
def store_children(search: Search, entries: int) -> None:
    siblings, counter, output = search.siblings, search.counter, search.output
    nodes, written = output.node_count, output.entry_count
    for at in range(entries):
        child = siblings.candidates[at]
        counts_at, mask = slot_of(search, counter.prefix, child) * LANES, child & MASK
        earlier = popcount(siblings.members & ((1 << lane_of(child)) - 1))
        output.entries[written + at] = block_of(child) << 32 | mask
        output.entry_parent[written + at] = search.stack.leaf + earlier
        while mask:
            output.node_supports[nodes] = counter.counts[counts_at + lowest(mask)]
            nodes, mask = nodes + 1, without_lowest(mask)
    output.entry_count, output.node_count = written + entries, nodes


@inlined
def _failed_conditions(search: Search, place: int) -> int:
    """A bit for each condition that the candidate at this place of the counts does not meet."""
    counter, failed = search.counter, 0
    for condition in range(search.conditions.count):
        met = counter.passed[condition * counter.slots + (place >> 5)] >> (place & 31) & 1
        failed |= (1 - met) << condition
    return failed


@inlined
def _count_failures(search: Search, depth: int, entry: int, copies: int) -> None:
    counter, count = search.counter, search.conditions.count
    for condition in range(count):
        passed = counter.passed[condition * counter.slots + slot_of(search, counter.prefix, entry)]
        mask, at = entry & MASK & ~passed, (depth - search.task.stored) * count + condition
        while mask:
            item, mask = block_of(entry) * LANES + lowest(mask), without_lowest(mask)
            search.output.failures[at] += times(copies, search.items.twins[item])


@step
def _count_itemsets(search: Search, depth: int, rare_entries: int) -> None:
    """Each itemset stands for the product of its items' twins."""
    path, twins, output = search.stack.path, search.items.twins, search.output
    involved_at = (depth - search.task.stored) * search.items.blocks * LANES
    copies, rough_copies, endings = 1, 1.0, 0
    for at in range(depth - 1 if search.items.any_twins else 0):
        copies *= twins[path[at]]
        rough_copies *= twins[path[at]]
    for at in range(rare_entries):
        entry = search.siblings.rare[at]
        sibling = search.siblings.block * LANES + lane_of(entry)
        each, found, mask = times(copies, twins[sibling]), 0, entry & MASK
        while mask:
            item, mask = block_of(entry) * LANES + lowest(mask), without_lowest(mask)
            output.involvement[involved_at + item] += times(each, twins[item])
            found += twins[item]
        output.involvement[involved_at + sibling] += times(each, found)
        endings += twins[sibling] * found
        if search.conditions.count > 1:
            _count_failures(search, depth, entry, each)
    found_at = (depth + 1) * COUNTERS + FOUND
    if output.counters[found_at] + rough_copies * endings > _COUNTABLE:
        output.overflowed = 1
        return
    output.counters[found_at] += copies * endings
    for at in range(depth - 1):
        output.involvement[involved_at + path[at]] += copies * endings
    search.stack.work += rare_entries * _ITEMSET_COST


@step
def _write_itemsets(search: Search, depth: int, rare_entries: int) -> None:
    """Write all but their rows. Where each one's rows go is left in `counter.tally`."""
    task, stack, output, counter = search.task, search.stack, search.output, search.counter
    stream = depth - task.stored
    begin, previous_at, shared = stream * output.room, stream * stack.height, 0
    first = itemset = begin + output.itemset_count[stream]
    to, row = begin + output.item_count[stream], begin + output.row_count[stream]
    while shared < depth - 1 and output.previous[previous_at + shared] == stack.path[shared]:
        shared += 1
    for at in range(shared, depth - 1):
        output.items[to] = output.previous[previous_at + at] = stack.path[at]
        to += 1
    lane = -1
    for at in range(rare_entries):
        entry = search.siblings.rare[at]
        is_next, lane = lane_of(entry) != lane, lane_of(entry)
        output.shared[itemset] = depth - is_next  # Python fills it in for the entry's other items
        output.items[to] = search.siblings.block * LANES + lane
        to, mask = to + is_next, entry & MASK
        counts_at = slot_of(search, counter.prefix, entry) * LANES
        while mask:
            place, support = counts_at + lowest(mask), 1
            if task.many_rows:
                support = output.supports[itemset] = counter.counts[place]
                output.distinct[itemset] = max(1, counter.distinct[place])
                if search.conditions.count > 1:
                    output.fails[itemset] = _failed_conditions(search, place)
            output.items[to], counter.tally[place] = block_of(entry) * LANES + lowest(mask), row
            itemset, to, row, mask = itemset + 1, to + 1, row + support, without_lowest(mask)
    output.shared[first] = shared
    output.itemset_count[stream], output.row_count[stream] = itemset - begin, row - begin
    output.item_count[stream] = to - begin


@inlined
def _expose(search: Search, depth: int, node: int) -> None:
    search.output.exposure[node] = max(search.output.exposure[node], 255 - depth)


@inlined
def _write_row(search: Search, row: int, slot: int, items: int) -> None:
    """List a row under each of these rare items of a slot, as a node of the window for now."""
    next_row, items = search.counter.tally, items & MASK
    while items:
        place, items = slot * LANES + lowest(items), without_lowest(items)
        search.output.rows[next_row[place]] = search.frames.cells[row]
        next_row[place] += 1


@inlined
def _write_by_row(search: Search, depth: int, by_row: int) -> None:
    """Find the listed rows that hold a rare item of these siblings."""
    rows, cells, wanted = search.counter.prefix, search.frames.cells, search.counter.wanted
    last_word = rows.word
    for at in range(rows.count):
        row, exposed = rows.rows[at], 0
        left = cells[row + last_word] & by_row & ~(cells[row] >> 31)
        while left:
            slot, left = first_slot(search, lowest(left)), without_lowest(left)
            for first in range(1, last_word + 1, MASKS):
                words = wanted_words(search, row, slot, first)
                exposed |= words
                while search.task.keep and words:
                    word, words = first + lowest(words), without_lowest(words)
                    _write_row(search, row, slot + word, cells[row + word] & wanted[slot + word])
        if exposed and not search.task.keep:
            _expose(search, depth, cells[row])
    search.stack.work += rows.count * (_ROW_COST + last_word)


@inlined
def _write_by_column(search: Search, depth: int, rare: int) -> None:
    """The same for one entry of rare items, where the rows are not listed."""
    rows, cells = search.counter.prefix, search.frames.cells
    word, own = word_of(search, rows, rare), sibling_column(search, rows, rare)
    columns, marks = column_at(search, rows.frame, word), search.frames.chunk_marks[rows.frame]
    chosen = lanes.add_where(lanes.counts_of(0), rare, -1)
    for at in range(rows.begin, rows.end):
        chunk, mask = sibling_rows(search, own, at)
        merged, known = marks + 2 * chunk, marks + 2 * chunk + 1
        mask &= ~(cells[merged] | cells[known])
        if mask == 0:
            continue
        exposed = lanes.union(lanes.both(holders(search, columns, chunk, mask), chosen))
        if not search.task.keep and depth == search.task.stored:
            cells[known] |= as_int32(exposed)
        while exposed:
            row, exposed = row_at(search, rows, chunk, lowest(exposed)), without_lowest(exposed)
            if search.task.keep:
                _write_row(search, row, slot_of(search, rows, rare), cells[row + word] & rare)
            else:
                _expose(search, depth, cells[row])
    search.stack.work += (rows.end - rows.begin) * _CHUNK_COST


@step
def report(search: Search, depth: int, rare_entries: int) -> None:
    """Record the minimal infrequent extensions of the siblings at `depth`."""
    rare, rows, wanted = search.siblings.rare, search.counter.prefix, search.counter.wanted
    by_row = 0
    _count_itemsets(search, depth, rare_entries)
    if search.task.keep:
        _write_itemsets(search, depth, rare_entries)
    for at in range(rare_entries):
        if rows.by_row >> lane_of(rare[at]) & 1:
            wanted[slot_of(search, rows, rare[at])] = as_int32(rare[at])
            by_row |= 1 << lane_of(rare[at])
        else:
            _write_by_column(search, depth, rare[at])
    if by_row:
        _write_by_row(search, depth, by_row)
        for at in range(rare_entries):
            wanted[slot_of(search, rows, rare[at])] = 0


@step
def number_rows(search: Search) -> None:
    """Turn the nodes that were listed as rows into the table's row numbers, and mark them exposed.

    They lie far apart, so doing many together saves waiting for each.
    """
    task, output = search.task, search.output
    for stream in range(task.last_size - task.stored):
        begin = stream * output.room
        row = begin + output.rows_numbered[stream]
        for at in range(row, begin + output.row_count[stream]):
            _expose(search, task.stored + stream, output.rows[at])
            output.rows[at] = search.window.tag[output.rows[at]]
        if task.many_rows:  # the rows came in the order of the tree
            for itemset in range(output.itemsets_numbered[stream], output.itemset_count[stream]):
                sort_numbers(output.rows, row, row + output.supports[begin + itemset])
                row += output.supports[begin + itemset]
        output.rows_numbered[stream] = output.row_count[stream]
        output.itemsets_numbered[stream] = output.itemset_count[stream]
