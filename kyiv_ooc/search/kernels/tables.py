"""Conditional tables, in which a prefix's descendants are counted, and sets of their rows.

A prefix's conditional table holds its rows, with only the items that can extend it. The rows keep
the order of the prefix tree, most frequent item first, so those that have become equal are
neighbours and are merged. A root's table is made from the window, and any other from a table above.

A table is stored twice. By row, it has a tag and then one mask (a *word*) for each block of items.
By column, it has for each word and each *chunk* of 32 rows one mask of rows for each item.

Like a set of items, a set of rows is a list of entries, each a chunk with a mask of its rows. A
prefix's set is its parent's less the rows without its last item, and it gets a table of its own
only where the work below it repays the copy. Sets are found when they are first needed.
"""

from kyiv_ooc.jit import inlined, lanes, step
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.words import as_int32, lowest, popcount, prefetch, without_lowest
from kyiv_ooc.search.kernels.conditions import add_row, start_group
from kyiv_ooc.search.kernels.scans import cell_item, weight_of
from kyiv_ooc.search.kernels.state import MASK, ROOT, SECOND_ROOT, Search, Selection, word_of

# Costs in clock cycles.
_ROOT_ROW_COST = 50
_ROW_COST = 16
_WORD_COST = 6
_CHUNK_COST = 3
_LISTING_COST = 3
_VISIT_COST = 5
_PAIR_COST = 16

_AHEAD = 16
_WHOLE = 1 << 10
"""Shares are in parts of this."""


@inlined
def _chunks_of(rows: int) -> int:
    return (rows + LANES - 1) >> 5


@inlined
def _table_size(rows: int, entries: int) -> int:
    """Both forms, with room for one row more and for a vector that reads past the end."""
    return _chunks_of(rows + 1) * ((2 * entries + 1) * LANES + 2) + LANES


@inlined
def _allocate(search: Search, table: int, size: int, limit: int) -> bool:
    """Make room for a table, if that takes the tables no further than `limit`."""
    tables = search.tables
    if size > tables.capacity[table]:
        if tables.used + size > limit:
            return False
        tables.place[table] = tables.used
        tables.capacity[table] = max(size, min(size + (size >> 2), (limit >> 1) - tables.used))
        tables.used += tables.capacity[table]
    tables.at[table] = tables.place[table]
    return True


@inlined
def require(search: Search, table: int, size: int) -> bool:
    """Make room for a table that the walk cannot do without, or make the walk return to Python."""
    fits = _allocate(search, table, size, search.tables.room)
    if not fits:
        search.tables.wanted = search.tables.used + size
    return fits


@step
def _describe(search: Search, table: int, depth: int, entries: int, rows: int) -> None:
    """Lay out a table of so many rows, with a word for each of the first entries at `depth`."""
    tables, blocks = search.tables, search.items.blocks
    tables.rows[table], tables.chunks[table] = rows, _chunks_of(rows)
    tables.width[table] = entries + 1
    tables.marks[table] = tables.at[table] + _chunks_of(rows) * LANES * (entries + 1)
    for word in range(entries):
        block = search.stack.children[depth * blocks + word] >> 32
        tables.word_of[table * blocks + block] = word + 1


@inlined
def _column_at(search: Search, table: int, word: int) -> int:
    """Where a word's chunks start. The chunks' marks come before the first word's."""
    tables = search.tables
    return tables.marks[table] + tables.chunks[table] * (2 + (word - 1) * LANES)


@step
def _mark_merged(search: Search, table: int) -> None:
    tables, width = search.tables, search.tables.width[table]
    for chunk in range(_chunks_of(tables.rows[table])):
        tags = lanes.gather(tables.cells, tables.at[table] + chunk * LANES * width, width)
        tables.cells[tables.marks[table] + 2 * chunk] = as_int32(lanes.at_most(tags, -1))
        tables.cells[tables.marks[table] + 2 * chunk + 1] = 0


@inlined
def _count_work(search: Search, depth: int, cost: int) -> None:
    search.stack.work += cost
    if depth < search.task.stored - 1 or depth == 1 < search.task.stored:
        search.stack.shared_work += cost


@inlined
def _fewest_items(search: Search, depth: int) -> int:
    """A row with fewer of the prefix's children holds no itemset that this pass counts."""
    return max(2, search.task.stored + 1 - depth)


@step
def _fill_root(search: Search, table: int, root: int, depth: int, entries: int, least: int) -> None:
    """Take the root's rows that have `least` lower items, with the first entries at `depth`.

    Each chunk is gathered by item, which costs one store for a cell, and then transposed.
    """
    tables, window, children = search.tables, search.window, search.stack.children
    cells, holders, children_at = tables.cells, tables.holders, depth * search.items.blocks
    node, end = window.begin[root], window.begin[root + 1]
    row, width = tables.at[table], entries + 1
    _count_work(search, depth, (end - node) * (_ROOT_ROW_COST + entries * 3))
    _describe(search, table, depth, entries, end - node)
    columns, stride = _column_at(search, table, 1), tables.chunks[table] * LANES
    while node < end:
        for at in range(children_at, children_at + entries):
            lanes.store(lanes.counts_of(0), holders, (children[at] >> 32) * LANES)
        first, bit, holders[root] = row, 1, -1
        while bit <= MASK and node < end:
            ahead = window.path[min(node + _AHEAD, end - 1)] * window.cell_width
            prefetch(window.cells, ahead)
            prefetch(window.cells, ahead + 40)
            cell = window.path[node]
            item = cell_item(window, cell)
            while item < root:
                holders[item] |= as_int32(bit)
                cell += 1
                item = cell_item(window, cell)
            cells[row] = node if window.tag[node] >= 0 else window.tag[node]
            if cell - window.path[node] >= least:
                row, bit = row + width, 2 * bit
            else:
                for undone in range(window.path[node], cell):
                    holders[cell_item(window, undone)] ^= as_int32(bit)
            node += 1
        for word in range(entries):
            entry = children[children_at + word]
            masks = lanes.load_counts(holders, (entry >> 32) * LANES)
            masks = masks & lanes.lanes_of(entry)
            lanes.store(masks, cells, columns + word * stride)
            lanes.scatter(lanes.transposed(masks), cells, first + word + 1, width)
        columns += LANES
    tables.rows[table] = (row - tables.at[table]) // width
    _mark_merged(search, table)


@inlined
def _build_root(
    search: Search, table: int, root: int, depth: int, entries: int, least: int
) -> None:
    rows = search.window.begin[root + 1] - search.window.begin[root]
    if require(search, table, _table_size(rows, entries)):
        _fill_root(search, table, root, depth, entries, least)
    else:
        _describe(search, table, depth, entries, 0)


@step
def _build_second_root(search: Search) -> None:
    """Make the table of the prefix's second item. Many roots need it, so the first are saved."""
    tables, stack, root = search.tables, search.stack, search.stack.path[1]
    entries, nodes = (root >> 5) + 1, search.window.begin[root + 1] - search.window.begin[root]
    size = _table_size(nodes, entries)
    if tables.saved_at[root]:
        tables.at[SECOND_ROOT] = tables.saved_at[root]
        _describe(search, SECOND_ROOT, 0, entries, nodes)
        tables.rows[SECOND_ROOT] = tables.saved_rows[root]
    elif tables.saved + size <= tables.saving_room:
        tables.at[SECOND_ROOT] = tables.saved_at[root] = tables.room + tables.saved
        tables.saved += size
        _fill_root(search, SECOND_ROOT, root, 0, entries, 1)
        tables.saved_rows[root] = tables.rows[SECOND_ROOT]
    elif search.task.stored == 1:  # its own extensions are tested too, and they are not children
        entries = stack.child_entries[1]
        while stack.children[search.items.blocks + entries - 1] >> 32 > root >> 5:
            entries -= 1
        _build_root(search, SECOND_ROOT, root, 1, entries, 1)
    else:
        _build_root(search, SECOND_ROOT, root, 2, stack.child_entries[2], _fewest_items(search, 2))


@inlined
def _copy_rows(search: Search, table: int, count: int, entries: int, least: int) -> int:
    """Copy the listed rows that hold `least` of the items in `tables.origin`, with only those.

    A *run* of equal rows is merged as soon as it is frequent. Returns where the rows end.
    """
    cells, origin, listed = search.tables.cells, search.tables.origin, search.row_sets.listed
    tau, width, kept = search.task.tau, entries + 1, 0
    for at in range(count):
        source = listed[kept] = listed[at]
        prefetch(cells, listed[at + _AHEAD])
        held = 0
        for word in range(entries):
            held += popcount(cells[source + (origin[word] >> 32)] & origin[word] & MASK)
        kept += held >= least
    row = run = search.tables.at[table]
    before, run_weight, tested = listed[0], 0, -1
    for at in range(kept):
        source, differs = listed[at], 0
        for word in range(entries):
            place, items = origin[word] >> 32, origin[word] & MASK
            differs |= (cells[source + place] ^ cells[before + place]) & items
            cells[row + 1 + word] = as_int32(cells[source + place] & items)
        tag = cells[row] = cells[source]
        before, run = source, row if differs else run
        run_weight = weight_of(tag) + (0 if differs else run_weight)
        frequent = run_weight > tau
        if search.conditions.columns:
            if frequent and min(tag, cells[run]) >= 0:
                if tested < run:
                    tested = run - width
                    start_group(search.conditions)
                while tested < row:
                    tested += width
                    frequent = add_row(search.conditions, search.window.codes, cells[tested])
            tested = -1 if frequent else tested
        row = run if frequent else row
        cells[row] = -run_weight if frequent else tag
        row += width
    return row


@step
def _project(search: Search, table: int, depth: int, source: Selection) -> None:
    """Fill the table of the prefix at `depth` from its rows in a table above."""
    tables, entries = search.tables, search.stack.child_entries[depth]
    for word in range(entries):
        entry = search.stack.children[depth * search.items.blocks + word]
        tables.origin[word] = word_of(search, source, entry >> 32) << 32 | entry & MASK
    count = list_rows(search, source, 0, 0)
    end = _copy_rows(search, table, count, entries, _fewest_items(search, depth))
    _describe(search, table, depth, entries, (end - tables.at[table]) // (entries + 1))
    _mark_merged(search, table)
    for chunk in range(tables.chunks[table]):
        first = tables.at[table] + chunk * LANES * (entries + 1)
        for word in range(entries):
            masks = lanes.transposed(lanes.gather(tables.cells, first + word + 1, entries + 1))
            lanes.store(masks, tables.cells, _column_at(search, table, word + 1) + chunk * LANES)
    _count_work(search, depth, count * (_ROW_COST + entries * _WORD_COST))


# Sets of rows


@inlined
def intersect(search: Search, source: int, item: int, target: int) -> None:
    """Make the set `target` the rows of the set `source` that hold `item`."""
    sets, tables = search.row_sets, search.tables
    table = sets.table[target] = sets.table[source]
    word = tables.word_of[table * search.items.blocks + (item >> 5)]
    column, length = _column_at(search, table, word) + (item & 31), sets.length[source]
    to, rows = target * sets.stride, 0
    for at in range(source * sets.stride, source * sets.stride + length):
        entry = sets.entries[at]
        mask = entry & tables.cells[column + (entry >> 32) * LANES] & MASK
        sets.entries[to] = entry & ~MASK | mask
        to, rows = to + (mask != 0), rows + popcount(mask)
    sets.length[target], sets.rows[target] = to - target * sets.stride, rows
    search.stack.work += (length + 4) * 2 * _CHUNK_COST


@step
def _take_all(search: Search, table: int, target: int) -> None:
    sets, rows = search.row_sets, search.tables.rows[table]
    sets.table[target], sets.length[target], sets.rows[target] = table, _chunks_of(rows), rows
    for chunk in range(_chunks_of(rows)):
        mask = MASK >> max(0, (chunk + 1) * LANES - rows)
        sets.entries[target * sets.stride + chunk] = chunk << 32 | mask


@inlined
def _select(search: Search, number: int, into: Selection) -> None:
    sets, tables = search.row_sets, search.tables
    table = sets.table[number]
    into.begin, into.end = number * sets.stride, number * sets.stride + sets.length[number]
    into.count, into.first_row = sets.rows[number], tables.at[table]
    into.width = tables.width[table]
    into.marks, into.columns = tables.marks[table], _column_at(search, table, 0)
    into.stride, into.layout = tables.chunks[table] * LANES, table * search.items.blocks


@step
def list_rows(search: Search, rows: Selection, word: int, items: int) -> int:
    """Put a selection's rows in `row_sets.listed`, and return their number.

    If some `items` of a word are given, the rows that hold none of them are left out. Most chunks
    have few rows, so four are written each time, before asking if there are more.
    """
    listed, width, count = search.row_sets.listed, rows.width, 0
    first, columns = rows.first_row, rows.columns + word * rows.stride
    chosen = lanes.lanes_of(items)
    for at in range(rows.begin, rows.end):
        entry = search.row_sets.entries[at]
        mask, to, start = entry & MASK, count, first + (entry >> 32) * LANES * width
        if items:
            holding = lanes.load_counts(search.tables.cells, columns + (entry >> 32) * LANES)
            mask &= lanes.union(holding & chosen)
        count += popcount(mask)
        while True:
            for ahead in range(4):
                listed[to + ahead] = start + (lowest(mask | 1 << LANES) & 31) * width
                mask = without_lowest(mask)
            to += 4
            if mask == 0:
                break
    search.stack.work += count * _LISTING_COST + (rows.end - rows.begin) * _CHUNK_COST
    return count


@step
def _find_own_rows(search: Search, depth: int) -> None:
    """Make the set of the prefix at `depth`, whose number is that depth, from its parent's."""
    stack = search.stack
    if depth == 1:
        _build_root(search, ROOT, stack.path[0], 1, stack.child_entries[1], search.task.stored)
        _take_all(search, ROOT, 1)
    else:
        intersect(search, depth - 1, stack.path[depth - 1], depth)
    search.row_sets.found_for[depth] = stack.visit[depth]


@inlined
def _table_pays(search: Search, depth: int) -> bool:
    """A new table has fewer chunks for each descendant to intersect, and fewer rows to count."""
    sets, entries = search.row_sets, search.stack.child_entries[depth]
    rows, children = sets.rows[depth], search.stack.child_count[depth]
    nodes, visits = children, min(children, 3)
    for _ in range(min(search.task.last_size - 2 - depth, 2)):
        nodes, visits = nodes + nodes * children // 8, visits * min(children, 3)
    left = rows * sets.share_left[depth] // _WHOLE
    saved = nodes * (sets.length[depth] - _chunks_of(left)) * (_CHUNK_COST + entries)
    saved += visits * (rows - left) * _VISIT_COST
    if depth >= search.task.stored - 1:  # counting by row needs no table
        by_row = search.stack.child_supports[depth] * _PAIR_COST // search.stack.support[depth]
        saved = min(saved, rows * by_row)
    saved -= (rows + LANES // 2) * (_ROW_COST + entries * _WORD_COST)
    return saved > search.tables.least_gain and rows > 0


@step
def open_prefix(search: Search, depth: int) -> None:
    """Get the sets down to that of the prefix at `depth` ready for their children."""
    sets, stack, rows = search.row_sets, search.stack, search.counter.subset
    opened = depth
    while sets.opened_for[opened] != stack.visit[opened]:
        opened -= 1
    for below in range(opened + 1, depth + 1):
        if sets.found_for[below] != stack.visit[below]:
            _find_own_rows(search, below)
        sets.opened_for[below], table = stack.visit[below], ROOT + below
        size = _table_size(sets.rows[below], stack.child_entries[below])
        if _table_pays(search, below) and _allocate(search, table, size, search.tables.room >> 1):
            _select(search, below, rows)
            _project(search, table, below, rows)
            _take_all(search, table, below)
            share = sets.rows[below] * _WHOLE // rows.count
            sets.share_left[below] += (share - sets.share_left[below]) >> 3


@inlined
def select_prefix(search: Search, depth: int) -> None:
    """Select the rows of the prefix at `depth`.

    The empty prefix has no table. Only one root is extended at a time, so its rows are enough.
    """
    if depth == 0:
        _find_own_rows(search, 1)
    elif search.row_sets.opened_for[depth] != search.stack.visit[depth]:
        open_prefix(search, depth)
    _select(search, max(depth, 1), search.counter.prefix)


@inlined
def select_subset(search: Search, depth: int, dropped: int) -> None:
    """Select the rows of the prefix at `depth` less its item `dropped`.

    Without the root, they come from the table of the prefix's second item, the *second root*. If
    the prefix has no second item, that is the last item of the one node that is being extended.
    """
    sets, stack = search.row_sets, search.stack
    depth = max(depth, 2) if dropped == 0 else depth
    first, numbers, found = dropped + 2, (dropped + 1) * stack.height, depth
    while found >= first and sets.found_for[numbers + found] != stack.visit[found]:
        found -= 1
    for below in range(found + 1, depth + 1):
        if below == 2:
            _build_second_root(search)
            _take_all(search, SECOND_ROOT, numbers + below)
        else:
            source = dropped if below == first else numbers + below - 1
            intersect(search, source, stack.path[below - 1], numbers + below)
        sets.found_for[numbers + below] = stack.visit[below]
    _select(search, numbers + depth if depth >= first else dropped, search.counter.subset)
