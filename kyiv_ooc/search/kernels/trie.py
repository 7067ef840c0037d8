"""Reading the stored levels.

A read from an absent page notes the page in `trie.missing` and gives 0. Callers look at
`trie.missing` before they change anything that a second attempt would depend on.
"""

from kyiv_ooc.jit import inlined, lanes
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.struct import Int64s
from kyiv_ooc.jit.words import (
    assume,
    likely,
    lowest,
    popcount,
    prefetch,
    steady,
    without_lowest,
    word_at,
)
from kyiv_ooc.search.kernels.state import (
    ARRAYS,
    ENTRY,
    FIRST,
    MASK,
    START,
    SUPPORT,
    Search,
    Trie,
    block_of,
    lane_of,
    sibling,
)

# The next groups mostly look a little further on, in more streams than the processor follows.
_NODES_AHEAD = 32
_ENTRIES_AHEAD = 8


@inlined
def _address(trie: Trie, array: int, index: int) -> int:
    return steady(trie.base, array) + (index << steady(trie.shift, array))


@inlined
def _prefetch(trie: Trie, array: int, index: int) -> None:
    prefetch(trie.memory, _address(trie, array, index))


@inlined
def read(trie: Trie, array: int, index: int) -> int:
    """An element whose page is known to be present."""
    assume(trie.present[_address(trie, array, index) >> trie.page_shift])
    return word_at(trie.memory, _address(trie, array, index)) & steady(trie.mask, array)


@inlined
def fetch(trie: Trie, array: int, index: int) -> int:
    if likely(trie.complete) or _is_present(trie, _address(trie, array, index) >> trie.page_shift):
        return read(trie, array, index)
    return 0


@inlined
def _is_present(trie: Trie, page: int) -> bool:
    if likely(steady(trie.present, page)):
        return True
    if trie.missing < 0:
        trie.missing = page
    return False


@inlined
def can_read(trie: Trie, array: int, first: int, last: int) -> bool:
    """Whether the pages of these elements, and of all between them, are present."""
    if likely(trie.complete):
        return True
    page = _address(trie, array, first) >> trie.page_shift
    last_page = _address(trie, array, last) >> trie.page_shift
    while not likely(page >= last_page):
        if not _is_present(trie, page):
            return False
        page += 1
    return _is_present(trie, page)


@inlined
def entry_at(trie: Trie, size: int, index: int) -> int:
    address = steady(trie.base, size * ARRAYS + ENTRY) + index * 8
    assume(trie.present[address >> trie.page_shift])
    return word_at(trie.memory, address)


@inlined
def copy_entries(
    trie: Trie, size: int, begin: int, end: int, lane: int, into: Int64s, to: int
) -> int:
    """Append some entries to a list as one sibling's candidates. Returns the list's new length."""
    address, stop = steady(trie.base, size * ARRAYS + ENTRY) + begin * 8, to + end - begin
    assume(trie.present[address + (end - begin) * 8 >> trie.page_shift])
    while True:
        lanes.copy_as_candidates(trie.memory, address, lane, into, to)
        address, to = address + 8 * lanes.MASKS, to + lanes.MASKS
        if to >= stop:
            return stop


@inlined
def first_leaf(trie: Trie, size: int, node: int, stored: int) -> int:
    """The first leaf under `node` of level `size`, or under a later node if it has none."""
    for deeper in range(size + 1, stored + 1):
        node = fetch(trie, deeper * ARRAYS + FIRST, fetch(trie, deeper * ARRAYS + START, node))
    return node


@inlined
def open_node(search: Search, depth: int) -> None:
    """Copy the children of the stored node at `depth`, with their supports, onto the stack."""
    trie, stack, blocks = search.trie, search.stack, search.items.blocks
    level = (depth + 1) * ARRAYS
    begin = fetch(trie, level + START, stack.node[depth])
    end = fetch(trie, level + START, stack.node[depth] + 1)
    child = fetch(trie, level + FIRST, begin)
    if (
        not can_read(trie, level + ENTRY, begin, end)
        or not can_read(trie, level + SUPPORT, child, fetch(trie, level + FIRST, end))
        or trie.missing >= 0
    ):
        return
    stack.first_child[depth], stack.child_entries[depth] = child, end - begin
    first = to = depth * blocks * LANES
    least, total = 1 << 30, 0
    for offset in range(end - begin):
        entry = stack.children[depth * blocks + offset] = entry_at(trie, depth + 1, begin + offset)
        mask = entry & MASK
        while mask:
            item = stack.items[to] = (entry >> 32) * LANES + lowest(mask)
            support = read(trie, level + SUPPORT, child + to - first)
            stack.supports[to] = stack.counts[first + item] = support
            stack.least_before[to], least = least, min(least, support)
            to, mask, total = to + 1, without_lowest(mask), total + support
    stack.child_count[depth], stack.child_supports[depth] = to - first, total


@inlined
def _entry_from(trie: Trie, size: int, cursors: Int64s, at: int, block: int) -> tuple[int, int]:
    """Move a cursor on to the entry of a block, which exists. Returns it and its first node."""
    cursor = cursors[at]
    entry = fetch(trie, size * ARRAYS + ENTRY, cursor)
    while entry >> 32 < block and trie.missing < 0:
        cursor = cursors[at] = cursor + 1
        entry = fetch(trie, size * ARRAYS + ENTRY, cursor)
    return entry & MASK, fetch(trie, size * ARRAYS + FIRST, cursor)


@inlined
def _subset_child(search: Search, depth: int, dropped: int, item: int) -> int:
    """The node of the prefix at `depth`, less its item `dropped`, plus `item`.

    It exists, because every subset of a stored itemset is stored. Items are asked for in
    ascending order, so the cursor only moves forward.
    """
    if depth == 1:
        return item
    at = depth * search.stack.height + dropped
    items, first = _entry_from(search.trie, depth, search.stack.cursor, at, item >> 5)
    return first + popcount(items & ((1 << (item & 31)) - 1))


@inlined
def place_cursors(search: Search, depth: int) -> None:
    """Point a cursor at the children of each subset of the stored node at `depth`."""
    trie, stack = search.trie, search.stack
    for dropped in range(depth):
        subset = stack.node[depth - 1]
        if dropped < depth - 1:
            subset = _subset_child(search, depth - 1, dropped, stack.path[depth - 1])
        if trie.missing >= 0:
            return
        cursor = fetch(trie, depth * ARRAYS + START, subset)
        stack.cursor[depth * stack.height + dropped] = cursor
        _prefetch(trie, depth * ARRAYS + ENTRY, cursor + _ENTRIES_AHEAD)
        _prefetch(trie, depth * ARRAYS + FIRST, cursor + 2 * _ENTRIES_AHEAD)


@inlined
def list_at(dropped: int, lane: int) -> int:
    """Where `siblings.subset_lists` has the range of a leaf's subset's children."""
    return 2 * (dropped * LANES + lane)


@inlined
def find_subset_lists(search: Search, depth: int, leaves: int) -> bool:
    """For some leaves of the prefix group at `depth`, find the child lists of their subsets.

    Each step is taken for all subsets before the next, so that the processor waits for many
    far-away places together. False if a page is absent.
    """
    trie, stack, lists = search.trie, search.stack, search.siblings.subset_lists
    starts, entries, cursors = (
        (depth + 1) * ARRAYS + START,
        (depth + 1) * ARRAYS + ENTRY,
        depth * stack.height,
    )
    first_block = sibling(search, lowest(leaves)) >> 5
    for at in range(cursors, cursors + depth):
        if depth == 1:  # level 1 has an entry for every block
            stack.cursor[at] = first_block
        first = _entry_from(trie, depth, stack.cursor, at, first_block)[1]
        _prefetch(trie, starts, first)
        _prefetch(trie, starts, first + _NODES_AHEAD)
    for dropped in range(depth):
        # The siblings may be tried again, so a spare cursor moves on to their later blocks.
        stack.cursor[0], left, block, items, first = (
            stack.cursor[cursors + dropped],
            leaves,
            -1,
            0,
            0,
        )
        while left:
            item, at = sibling(search, lowest(left)), list_at(dropped, lowest(left))
            if item >> 5 != block:
                block = item >> 5
                items, first = _entry_from(trie, depth, stack.cursor, 0, block)
                last = first + popcount(items)
                if trie.missing >= 0 or not can_read(trie, starts, first, last):
                    return False
                if not can_read(trie, entries, read(trie, starts, first), read(trie, starts, last)):
                    return False
            subset = first + popcount(items & ((1 << (item & 31)) - 1))
            lists[at], lists[at + 1] = read(trie, starts, subset), read(trie, starts, subset + 1)
            _prefetch(trie, entries, lists[at])
            left = without_lowest(left)
        _prefetch(trie, entries, lists[at + 1] + _ENTRIES_AHEAD)
    return True


@inlined
def subset_children(search: Search, depth: int, dropped: int, candidate: int) -> tuple[int, int]:
    """The mask and first node of a subset's children, in a block that passed the support test.

    Ask for a leaf's blocks in order. The node is -1 if a page with their supports is absent.
    """
    trie, at = search.trie, list_at(dropped, lane_of(candidate))
    items, first = _entry_from(trie, depth, search.siblings.subset_lists, at, block_of(candidate))
    last = first + popcount(items) - 1
    if trie.missing < 0 and can_read(trie, depth * ARRAYS + SUPPORT, first, last):
        return items, first
    return 0, -1
