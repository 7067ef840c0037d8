"""The prefix tree of the table's rows: sorting rows into it, and reading it back.

Each row is a path of ascending item numbers. Rows share a node only if they are frequent together,
so a node is either merged or belongs to one row. The tree is a list of nodes in preorder.
"""

from kyiv_ooc.jit import inlined, kernel, lanes, step
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.struct import Changing, Int32s, Int64s, Struct
from kyiv_ooc.jit.words import prefetch, put_word
from kyiv_ooc.search.kernels.conditions import Conditions, add_row, start_group
from kyiv_ooc.search.kernels.scans import TableRows, mapped, sort_numbers, weight_of
from kyiv_ooc.search.kernels.state import MASK, Window

_AHEAD = 16
_LAST_NUMBER = (1 << 31) - 1


class Nodes(Struct):
    """Consecutive nodes of the tree."""

    count: Changing
    item: Int32s
    depth: Int32s  # how many nodes are above it
    tag: Int32s
    codes: Int32s  # by node and column of the conditions
    columns: int
    open: Int32s  # by depth: the latest node, or its item


class Batch(Struct):
    """Rows that are sorted together."""

    tau: int
    conditions: Conditions
    count: Changing
    filled: Changing
    cells: Int32s  # each row's items plus 1, and then 0
    tag: Int32s
    codes: Int32s
    order: Int64s  # a row's first cell << 32 | the row
    shared: Int32s  # by place in `order`: how many nodes it shares with the row before
    # Room for the sort.
    spare: Int64s
    key: Int32s
    ranges: Int32s
    keys: Int32s
    key_rows: Int32s
    scratch: Int32s  # for one row and a block more
    places: Int32s  # for a block


@inlined
def _copy_codes(source: Int32s, row: int, target: Int32s, to: int, columns: int) -> None:
    for column in range(columns):
        target[to * columns + column] = source[row * columns + column]


@inlined
def _end_row(batch: Batch, width: int, tag: int, codes: Int32s, row: int) -> None:
    batch.cells[batch.filled + width] = 0
    batch.order[batch.count] = batch.filled << 32 | batch.count
    batch.tag[batch.count] = tag
    _copy_codes(codes, row, batch.codes, batch.count, batch.conditions.columns)
    batch.count += 1
    batch.filled += width + 1


@kernel
def add_table_rows(block: TableRows, batch: Batch) -> None:
    """Add rows of the encoded table, with their searched items renumbered and in order."""
    unsorted, places = batch.scratch, batch.places
    for row in range(block.count):
        width, first, start = 0, 0, batch.filled
        for cell in range(block.offsets[row], block.offsets[row + 1]):
            item = unsorted[width] = mapped(block, cell)
            width += item >= 0
        while first < width:  # an item's place is the number of lower ones: no branch to guess
            items, lower, at = lanes.load_counts(unsorted, first), lanes.counts_of(0), 0
            while at < width:
                lower, at = lanes.add_above(lower, items, unsorted[at]), at + 1
            lanes.store(lower, places, 0)
            at, first = first, first + LANES
            while at < min(first, width):
                batch.cells[start + places[at & 31]] = unsorted[at] + 1
                at += 1
        _end_row(batch, width, block.first_row + row, block.codes, row)


@kernel
def add_tree_rows(nodes: Nodes, batch: Batch, weight: Int32s) -> None:
    """Add the rows of a whole tree. A row ends at each node that outweighs its children."""
    path, depth = nodes.open, 0
    for node in range(nodes.count + 1):
        while depth > (nodes.depth[node] if node < nodes.count else 0):
            depth -= 1
            if weight[depth]:
                for at in range(depth + 1):
                    batch.cells[batch.filled + at] = nodes.item[path[at]] + 1
                tag = nodes.tag[path[depth]]
                _end_row(
                    batch, depth + 1, -weight[depth] if tag < 0 else tag, nodes.codes, path[depth]
                )
        if node < nodes.count:
            path[depth], weight[depth] = node, weight_of(nodes.tag[node])
            if depth:
                weight[depth - 1] -= weight[depth]
            depth += 1


@step
def _is_frequent(batch: Batch, begin: int, end: int) -> bool:
    has_rows = end - begin > batch.tau
    if has_rows and not batch.conditions.columns:
        return True
    start_group(batch.conditions)
    for at in range(begin, end):
        row = batch.order[at] & MASK
        if batch.tag[row] < 0 or (has_rows and add_row(batch.conditions, batch.codes, row)):
            return True
    return False


@kernel
def sort_rows(batch: Batch) -> None:
    """A radix sort from the first item on. It splits a range of rows only while it is frequent."""
    order, key, ranges = batch.order, batch.key, batch.ranges
    keys, key_rows = batch.keys, batch.key_rows
    ranges[0], ranges[1], ranges[2], waiting = 0, batch.count, 0, 3
    while waiting:
        waiting -= 3
        begin, end, depth = ranges[waiting], ranges[waiting + 1], ranges[waiting + 2]
        kinds, at = 0, begin
        while at < end:
            prefetch(batch.cells, (order[min(at + _AHEAD, end - 1)] >> 32) + depth)
            batch.spare[at] = order[at]
            keys[kinds] = key[at] = batch.cells[(order[at] >> 32) + depth]
            kinds += key_rows[key[at]] == 0
            key_rows[key[at]] += 1
            at += 1
        if kinds > 1:
            sort_numbers(keys, 0, kinds)
            at = begin
            for kind in range(kinds):
                key_rows[keys[kind]], at = at, at + key_rows[keys[kind]]
            for at in range(begin, end):
                order[key_rows[key[at]]] = batch.spare[at]
                key_rows[key[at]] += 1
        elif kinds:
            key_rows[keys[0]] = end
        for kind in range(kinds):
            stop, key_rows[keys[kind]] = key_rows[keys[kind]], 0
            if kind:
                batch.shared[begin] = depth
            if keys[kind] and stop - begin > 1 and _is_frequent(batch, begin, stop):
                ranges[waiting], ranges[waiting + 1], ranges[waiting + 2] = begin, stop, depth + 1
                waiting += 3
            else:
                for at in range(begin + 1, stop):
                    batch.shared[at] = depth
            begin = stop


@kernel
def make_tree(batch: Batch, first: int, most_cells: int, nodes: Nodes) -> tuple[int, int]:
    """Turn sorted rows into a tree, from the row `first` until they hold that many cells.

    Returns the next row, and the cells.
    """
    at, cells, count = first, 0, 0
    while at < batch.count and cells < most_cells:
        ahead = batch.order[min(at + _AHEAD, batch.count - 1)]
        prefetch(batch.cells, (ahead >> 32) + 4)
        prefetch(batch.tag, ahead & MASK)
        row, start = batch.order[at] & MASK, batch.order[at] >> 32
        depth, tag = batch.shared[at] if at > first else 0, batch.tag[row]
        for above in range(depth):
            node = nodes.open[above]
            nodes.tag[node] = -weight_of(nodes.tag[node]) - weight_of(tag)
        while batch.cells[start + depth]:
            nodes.item[count], nodes.depth[count] = batch.cells[start + depth] - 1, depth
            nodes.tag[count], nodes.open[depth] = tag, count
            _copy_codes(batch.codes, row, nodes.codes, count, nodes.columns)
            count, depth = count + 1, depth + 1
        at, cells = at + 1, cells + depth + 1
    nodes.count = count
    return at, cells


@kernel
def measure_tree(nodes: Nodes, item_nodes: Int64s, path_cells: Int64s) -> int:
    """Add up each item's nodes, and the cells of the paths to them.

    Returns the cells that all those paths take, where each shares those of the one that it extends.
    """
    cells, depth_before = 0, _LAST_NUMBER
    for node in range(nodes.count):
        item, depth = nodes.item[node], nodes.depth[node]
        item_nodes[item] += 1
        path_cells[item] += depth + 1
        cells += 1 if depth > depth_before else depth + 1
        depth_before = depth
    return cells


class WindowCursor(Struct):
    """How far a window is filled."""

    next_node: Int32s  # by item; -1 unless it is one of the window's roots
    filled: Changing
    copy: Changing  # the latest path among the cells
    copied: Changing  # how much of it is still the current path


@kernel
def fill_window(nodes: Nodes, window: Window, cursor: WindowCursor) -> None:
    """Copy the paths to the roots' nodes. Nodes along one path share the copy."""
    path, filled, copy, copied = nodes.open, cursor.filled, cursor.copy, cursor.copied
    for node in range(nodes.count):
        item, depth = nodes.item[node], nodes.depth[node]
        path[depth], copied, to = item, min(copied, depth), cursor.next_node[item]
        if to < 0:
            continue
        if copy + copied < filled:
            copy, copied = filled, 0
        while copied <= depth:
            put_word(window.cells, filled * window.cell_width, path[copied])
            filled, copied = filled + 1, copied + 1
        window.path[to], window.tag[to], cursor.next_node[item] = copy, nodes.tag[node], to + 1
        _copy_codes(nodes.codes, node, window.codes, to, nodes.columns)
    cursor.filled, cursor.copy, cursor.copied = filled, copy, copied
