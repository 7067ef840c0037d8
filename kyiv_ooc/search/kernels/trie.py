"""Reading the stored levels.

A read from an absent page notes the page in `trie.missing` and gives 0. Callers look at
`trie.missing` before they change anything that a second attempt would depend on.
"""

from kyiv_ooc.compiling.jit import inlined
from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.compiling.words import (
    likely,
    lowest,
    popcount,
    prefetch,
    steady,
    without_lowest,
    word_at,
)
from kyiv_ooc.search.kernels.state import ARRAYS, ENTRY, FIRST, MASK, START, SUPPORT, Search, Trie

_MOST_STAMPS = 1 << 29


@inlined
def _address(trie: Trie, array: int, index: int) -> int:
    return steady(trie.base, array) + (index << steady(trie.shift, array))


@inlined
def _prefetch(trie: Trie, array: int, index: int) -> None:
    prefetch(trie.memory, _address(trie, array, index))


@inlined
def read(trie: Trie, array: int, index: int) -> int:
    """An element whose page is known to be present."""
    return word_at(trie.memory, _address(trie, array, index)) & steady(trie.mask, array)


@inlined
def fetch(trie: Trie, array: int, index: int) -> int:
    if _is_present(trie, _address(trie, array, index) >> trie.page_shift):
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
    page = _address(trie, array, first) >> trie.page_shift
    last_page = _address(trie, array, last) >> trie.page_shift
    while not likely(page >= last_page):
        if not _is_present(trie, page):
            return False
        page += 1
    return _is_present(trie, page)


@inlined
def entry_at(trie: Trie, size: int, index: int) -> int:
    return word_at(trie.memory, steady(trie.base, size * ARRAYS + ENTRY) + index * 8)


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
    stack.first_child[depth] = child
    stack.child_entries[depth] = end - begin
    for offset in range(end - begin):
        entry = stack.children[depth * blocks + offset] = entry_at(trie, depth + 1, begin + offset)
        counts_at, mask = (depth * blocks + (entry >> 32)) * LANES, entry & MASK
        while mask:
            stack.counts[counts_at + lowest(mask)] = read(trie, level + SUPPORT, child)
            child += 1
            mask = without_lowest(mask)


@inlined
def _subset_child(search: Search, depth: int, dropped: int, item: int) -> int:
    """The node of the prefix at `depth`, less its item `dropped`, plus `item`.

    It exists, because every subset of a stored itemset is stored. Items are asked for in
    ascending order, so the cursor only moves forward.
    """
    if depth == 1:
        return item
    trie, at = search.trie, depth * search.stack.height + dropped
    cursor = search.stack.cursor[at]
    entry = fetch(trie, depth * ARRAYS + ENTRY, cursor)
    while entry >> 32 < item >> 5 and trie.missing < 0:
        cursor = search.stack.cursor[at] = cursor + 1
        entry = fetch(trie, depth * ARRAYS + ENTRY, cursor)
    return fetch(trie, depth * ARRAYS + FIRST, cursor) + popcount(entry & ((1 << (item & 31)) - 1))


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
        stack.cursor[depth * stack.height + dropped] = fetch(trie, depth * ARRAYS + START, subset)


@inlined
def find_subset_lists(search: Search, depth: int) -> None:
    """For every leaf of the prefix group at `depth`, find the child lists of its subsets.

    Doing a whole group at once lets the processor wait for many far-away lists together.
    """
    trie, stack, blocks = search.trie, search.stack, search.items.blocks
    lists, level, below = stack.subset_lists, depth * ARRAYS, (depth + 1) * ARRAYS
    leaves_at, leaves_end = depth * blocks, depth * blocks + stack.child_entries[depth]
    if stack.stamp > _MOST_STAMPS:
        stack.stamp = 0
        for at in range(2 * blocks):
            stack.common[at] = 0
    stack.group_stamp = stack.stamp = stack.stamp + 1
    for at in range(leaves_at, leaves_end):
        stack.common[stack.children[at] >> 32] = stack.stamp << 32 | stack.children[at] & MASK
    for dropped in range(depth):
        cursor = stack.cursor[depth * stack.height + dropped]
        to, at, first = 2 * (depth + dropped), leaves_at, 0
        while at < leaves_end:
            leaves = stack.children[at]
            if depth == 1:
                cursor = leaves >> 32
            entry = fetch(trie, level + ENTRY, cursor)
            while entry >> 32 < leaves >> 32 and trie.missing < 0:
                cursor += 1
                entry = fetch(trie, level + ENTRY, cursor)
            first, mask = fetch(trie, level + FIRST, cursor), leaves & MASK
            if trie.missing >= 0 or not can_read(
                trie, below + START, first, first + popcount(entry & MASK)
            ):
                return
            if at == leaves_at:  # the first leaf has no sibling to join
                mask = without_lowest(mask)
            if (
                leaves >> 32 == 0
            ):  # each list is one entry at most, so the test is done here and now
                last = read(trie, below + START, first + popcount(entry & MASK))
                if not can_read(trie, below + ENTRY, read(trie, below + START, first), last):
                    return
                while mask:
                    subset = first + popcount(entry & ~mask & (mask - 1))
                    begin = lists[to] = read(trie, below + START, subset)
                    children = entry_at(trie, depth + 1, begin) & -int(
                        begin < read(trie, below + START, subset + 1)
                    )
                    so_far = stack.first_block[lowest(mask)] if dropped else leaves
                    stack.first_block[lowest(mask)] = so_far & children
                    to, mask = to + 2 * depth, without_lowest(mask)
            while mask:
                subset = first + popcount(entry & ~mask & (mask - 1))
                lists[to], lists[to + 1] = (
                    read(trie, below + START, subset),
                    read(trie, below + START, subset + 1),
                )
                _prefetch(trie, below + ENTRY, lists[to])
                to += 2 * depth
                mask = without_lowest(mask)
            at += 1
        # The next groups mostly look a little further on, in more streams than the CPU follows.
        _prefetch(trie, level + ENTRY, cursor + 16)
        _prefetch(trie, below + START, first + 48)
        _prefetch(trie, below + ENTRY, lists[to - 2 * depth] + 16)
        _prefetch(trie, below + ENTRY, lists[to - 2 * depth] + 24)
