"""Recording what siblings yield: their minimal infrequent extensions, and their children."""

from kyiv_ooc.jit import inlined, lanes, step
from kyiv_ooc.jit.lanes import LANES, MASKS
from kyiv_ooc.jit.words import as_int32, lowest, popcount, times, without_lowest
from kyiv_ooc.search.kernels import counting, state
from kyiv_ooc.search.kernels.counting import columns_of, holders, row_at
from kyiv_ooc.search.kernels.scans import sort_numbers
from kyiv_ooc.search.kernels.state import MASK, Search, block_of, lane_of, sibling, slot_of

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
    itemsets = rows = state.count_items(rare, rare_entries)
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
        child = siblings.children[at]
        counts_at, mask = slot_of(search, counter.prefix, child) * LANES, child & MASK
        output.entries[written + at] = block_of(child) << 32 | mask
        output.entry_parent[written + at] = search.stack.leaf + lane_of(child)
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
            search.output.failures[at] += times(copies, search.items.size[item])


@step
def _count_itemsets(search: Search, depth: int, rare_entries: int) -> None:
    """Count the itemsets, in all and by item. Each stands for the product of its classes' sizes."""
    path, size, output = search.stack.path, search.items.size, search.output
    involvement = output.involvement
    first = (depth - search.task.stored) * search.items.blocks * LANES
    copies, rough_copies, endings = 1, 1.0, 0
    for at in range(depth - 1):
        copies, rough_copies = times(copies, size[path[at]]), rough_copies * size[path[at]]
    for at in range(rare_entries):
        entry = search.siblings.rare[at]
        own, block = sibling(search, lane_of(entry)), block_of(entry)
        each, found = times(copies, size[own]), popcount(entry & MASK)
        lanes.add_to_words(involvement, first + block * LANES, entry, each)
        shared = entry & search.items.shared[block] & MASK
        while shared:
            item, shared = block * LANES + lowest(shared), without_lowest(shared)
            involvement[first + item] += times(each, size[item] - 1)
            found += size[item] - 1
        involvement[first + own] += times(each, found)
        endings += size[own] * found
        if search.conditions.count > 1:
            _count_failures(search, depth, entry, each)
    found_at = (depth + 1) * state.COUNTERS + state.FOUND
    if output.counters[found_at] + rough_copies * endings > _COUNTABLE:
        output.overflowed = 1
        return
    output.counters[found_at] += copies * endings
    for at in range(depth - 1):
        involvement[first + path[at]] += copies * endings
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
        output.items[to] = sibling(search, lane)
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
        search.output.rows[next_row[place]] = search.tables.cells[row]
        next_row[place] += 1


@step
def _rows_by_row(search: Search, depth: int, rare_entries: int) -> None:
    """Find the rows of the rare candidates whose siblings were counted by row."""
    rows, cells, wanted = search.counter.prefix, search.tables.cells, search.counter.wanted
    keep, exposure = search.task.keep, search.output.exposure
    counting.mark_wanted(search, rows, search.siblings.rare, rare_entries, MASK)
    for at in range(rows.pair_count):
        row, slot, own_word = counting.pair_at(search, rows.pairs, at)
        if cells[row] < 0 or (not keep and exposure[cells[row]] >= 255 - depth):
            continue
        for first in range(1, own_word + 1, MASKS):
            words = counting.wanted_words(search, row, slot, first)
            if words and not keep:
                _expose(search, depth, cells[row])
            while keep and words:
                word, words = first + lowest(words), without_lowest(words)
                _write_row(search, row, slot + word, cells[row + word] & wanted[slot + word])
    counting.mark_wanted(search, rows, search.siblings.rare, rare_entries, 0)
    search.stack.work += rows.pair_count * _ROW_COST


@step
def _rows_by_column(search: Search, entries: int) -> None:
    """List the rows of the rare candidates in `siblings.candidates`."""
    rows, cells, rare = search.counter.prefix, search.tables.cells, search.siblings.candidates
    for place in range(entries):
        entry = rare[place]
        own, columns = columns_of(search, rows, entry)
        word, slot = state.word_of(search, rows, block_of(entry)), slot_of(search, rows, entry)
        chosen = lanes.lanes_of(entry)
        for at in range(rows.begin, rows.end):
            chunk, mask = counting.sibling_rows(search, own, at)
            found = lanes.union(holders(search, columns, chunk, mask) & chosen)
            while found:
                row, found = row_at(rows, chunk, lowest(found)), without_lowest(found)
                _write_row(search, row, slot, cells[row + word] & entry)
    search.stack.work += entries * (rows.end - rows.begin) * _CHUNK_COST


@step
def _expose_by_column(search: Search, depth: int, entries: int) -> None:
    """Mark the rows of the rare candidates in `siblings.candidates`, without listing them.

    A chunk is passed over once each of its rows is merged, or has an itemset of the smallest size.
    """
    rows, cells, rare = search.counter.prefix, search.tables.cells, search.siblings.candidates
    for at in range(rows.begin, rows.end):
        chunk, found = search.row_sets.entries[at] >> 32, lanes.counts_of(0)
        marks = rows.marks + 2 * chunk
        unknown = search.row_sets.entries[at] & MASK & ~(cells[marks] | cells[marks + 1])
        if unknown == 0:
            continue
        for place in range(entries):
            own, columns = columns_of(search, rows, rare[place])
            held = holders(search, columns, chunk, cells[own + chunk * LANES])
            found = found | held & lanes.lanes_of(rare[place])
        exposed = lanes.union(found) & unknown
        if depth == search.task.stored:
            cells[marks + 1] |= as_int32(exposed)
        while exposed:
            _expose(search, depth, cells[row_at(rows, chunk, lowest(exposed))])
            exposed = without_lowest(exposed)
        search.stack.work += entries * _CHUNK_COST


@step
def report(search: Search, depth: int, rare_entries: int) -> None:
    """Record the minimal infrequent extensions of the siblings at `depth`."""
    _count_itemsets(search, depth, rare_entries)
    if search.task.keep:
        _write_itemsets(search, depth, rare_entries)
    find_rare_rows(search, depth, rare_entries)


@step
def find_rare_rows(search: Search, depth: int, rare_entries: int) -> None:
    """List the rows of the rare candidates if itemsets are kept, and otherwise only mark them."""
    rare, by_row, by_column = search.siblings.rare, search.counter.prefix.by_row, 0
    for at in range(rare_entries):
        search.siblings.candidates[by_column] = rare[at]
        by_column += 1 - (by_row >> lane_of(rare[at]) & 1)
    if by_column < rare_entries:
        _rows_by_row(search, depth, rare_entries)
    if by_column and search.task.keep:
        _rows_by_column(search, by_column)
    elif by_column:
        _expose_by_column(search, depth, by_column)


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
