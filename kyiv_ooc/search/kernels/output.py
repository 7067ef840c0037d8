"""Recording what a node yields: its minimal infrequent extensions, and its children."""

from kyiv_ooc.compiling import lanes
from kyiv_ooc.compiling.jit import inlined, step
from kyiv_ooc.compiling.lanes import LANES, MASKS
from kyiv_ooc.compiling.words import as_int32, lowest, popcount, without_lowest
from kyiv_ooc.search.kernels.counting import holders, row_at, word_of
from kyiv_ooc.search.kernels.frames import column_at
from kyiv_ooc.search.kernels.rows import sort_numbers
from kyiv_ooc.search.kernels.state import COUNTERS, FOUND, MASK, Search

_ROW_COST = 4
_CHUNK_COST = 10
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
    if task.tau > 1 or task.persons:
        rows = 0
        for offset in range(rare_entries):
            entry = stack.rare[offset]
            counts_at = (depth * search.items.blocks + (entry >> 32)) * LANES
            mask = entry & MASK
            while mask:
                rows += stack.counts[counts_at + lowest(mask)]
                mask = without_lowest(mask)
    output.needed = max(itemsets + depth, rows)
    stream = depth - task.stored
    return max(output.item_count[stream], output.row_count[stream]) + output.needed <= output.room


@step
def store_children(search: Search, depth: int, entries: int) -> None:
    stack, output, begin = search.stack, search.output, depth * search.items.blocks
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
    stack, items, output = search.stack, search.items, search.output
    involved_at = (depth - search.task.stored) * items.blocks * LANES
    copies, rough_copies = 1, 1.0
    for at in range(depth if items.any_twins else 0):
        copies *= items.twins[stack.path[at]]
        rough_copies *= items.twins[stack.path[at]]
    endings = 0
    for offset in range(rare_entries):
        block, mask = stack.rare[offset] >> 32, stack.rare[offset] & MASK
        at = involved_at + block * LANES
        lanes.add_to_totals(output.involvement, at, mask, copies)
        endings += popcount(mask)
        mask &= items.has_twins[block]
        while mask:
            others = items.twins[block * LANES + lowest(mask)] - 1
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


@step
def _write_itemsets(search: Search, depth: int, rare_entries: int) -> None:
    """Write all but their rows. Where each one's rows go is left in `counter.tally`."""
    task, stack, output, counter = search.task, search.stack, search.output, search.counter
    stream = depth - task.stored
    begin, previous_at, shared = stream * output.room, stream * stack.height, 0
    itemset, row = begin + output.itemset_count[stream], begin + output.row_count[stream]
    to = begin + output.item_count[stream]
    while shared < depth and output.previous[previous_at + shared] == stack.path[shared]:
        shared += 1
    output.shared[itemset] = shared  # Python fills in the value for the node's other itemsets
    for at in range(shared, depth):
        output.items[to] = output.previous[previous_at + at] = stack.path[at]
        to += 1
    for offset in range(rare_entries):
        entry = stack.rare[offset]
        first, mask = (entry >> 32) * LANES, entry & MASK
        tally_at = word_of(search, counter.prefix, entry) * LANES
        while mask:
            item, support = first + lowest(mask), 1
            if task.tau > 1 or task.persons:
                support = stack.counts[depth * search.items.blocks * LANES + item]
                output.supports[itemset], output.distinct[itemset] = support, counter.distinct[item]
            output.items[to], counter.tally[tally_at + lowest(mask)] = item, row
            itemset, to, row = itemset + 1, to + 1, row + support
            mask = without_lowest(mask)
    output.itemset_count[stream], output.row_count[stream] = itemset - begin, row - begin
    output.item_count[stream] = to - begin


@inlined
def _write_row(search: Search, depth: int, row: int, word: int, items: int) -> None:
    """Mark a row that holds these rare items of a word, and list it if need be."""
    output, next_row, node = search.output, search.counter.tally, search.frames.cells[row]
    output.exposure[node] = max(output.exposure[node], 255 - depth)
    while items and search.task.keep:
        place = word * LANES + lowest(items)
        output.rows[next_row[place]] = search.window.tag[node]
        next_row[place] += 1
        items = without_lowest(items)


@inlined
def _write_rows(search: Search, depth: int, first_word: int) -> None:
    """Write the listed rows that hold a rare item in the next MASKS words."""
    output, rows, cells = search.output, search.counter.prefix, search.frames.cells
    rare, holding, count = (
        lanes.load_masks(output.rare_words, first_word),
        search.counter.subset.rows,
        0,
    )
    for at in range(rows.count):
        row = holding[count] = rows.rows[at]
        count += lanes.not_empty(lanes.both(lanes.load_masks(cells, row + first_word), rare)) != 0
    for at in range(count):
        row = holding[at]
        words = lanes.not_empty(lanes.both(lanes.load_masks(cells, row + first_word), rare))
        while words:
            word = first_word + lowest(words)
            _write_row(search, depth, row, word, cells[row + word] & output.rare_words[word] & MASK)
            words = without_lowest(words) if search.task.keep else 0
    search.stack.work += rows.count * _ROW_COST


@inlined
def _write_columns(search: Search, depth: int, rare: int) -> None:
    """The same for one entry of rare items, where the rows are not listed."""
    rows, cells = search.counter.prefix, search.frames.cells
    word = word_of(search, rows, rare)
    column, marks = column_at(search, rows.frame, word), search.frames.chunk_marks[rows.frame]
    chosen = lanes.add_where(lanes.counts_of(0), rare, -1)
    for at in range(rows.begin, rows.end):
        entry = search.row_sets.entries[at]
        exposed, mark = (
            lanes.union(lanes.both(holders(search, column, entry), chosen)),
            marks + 2 * (entry >> 32) + 1,
        )
        if not search.task.keep:
            exposed &= ~cells[mark]
            cells[mark] |= as_int32(exposed if depth == search.task.stored else 0)
        while exposed:
            row = row_at(search, rows, entry, lowest(exposed))
            _write_row(search, depth, row, word, cells[row + word] & rare & MASK)
            exposed = without_lowest(exposed)
    search.stack.work += (rows.end - rows.begin) * _CHUNK_COST


@inlined
def report(search: Search, depth: int, rare_entries: int) -> None:
    """Record the minimal infrequent extensions of the node at `depth`."""
    rare, rows, rare_words = search.stack.rare, search.counter.prefix, search.output.rare_words
    _count_with_twins(search, depth, rare_entries)
    task, output, stream = search.task, search.output, depth - search.task.stored
    first_itemset, row = output.itemset_count[stream], output.row_count[stream]
    if task.keep:
        _write_itemsets(search, depth, rare_entries)
    for at in range(rare_entries if rows.listed else 0):
        rare_words[word_of(search, rows, rare[at])] = as_int32(rare[at])
    covered = 0
    for at in range(rare_entries):
        word = word_of(search, rows, rare[at])
        if not rows.listed:
            _write_columns(search, depth, rare[at])
        elif word >= covered:
            _write_rows(search, depth, word)
            covered = word + MASKS
        rare_words[word] = 0
    if task.tau > 1 or task.persons:  # the rows came in the order of the tree
        begin = stream * output.room
        for itemset in range(begin + first_itemset, begin + output.itemset_count[stream]):
            sort_numbers(output.rows, begin + row, begin + row + output.supports[itemset])
            row += output.supports[itemset]
