"""Reading the stored levels.

A read from an absent page notes the page in `trie.missing` and gives 0. Callers look at
`trie.missing` before they change anything that a second attempt would depend on.
"""

from kyiv_ooc.jit import inlined, step
from kyiv_ooc.search.kernels.lanes import LANES
from kyiv_ooc.search.kernels.state import ARRAYS, ENTRY, FIRST, MASK, START, SUPPORT, Search, Trie
from kyiv_ooc.search.kernels.words import likely, lowest, popcount, steady, without_lowest, word_at


@inlined
def fetch(trie: Trie, array: int, index: int) -> int:
    address = steady(trie.base, array) + (index << steady(trie.shift, array))
    if _is_present(trie, address >> trie.page_shift):
        return word_at(trie.memory, address) & steady(trie.mask, array)
    return 0


@inlined
def _is_present(trie: Trie, page: int) -> bool:
    if likely(steady(trie.present, page)):
        return True
    if trie.missing < 0:
        trie.missing = page
    return False


@inlined
def has_entries(trie: Trie, size: int, begin: int, end: int) -> bool:
    """Whether a range of a level's entries is not empty, and can be read with `entry_at`."""
    base = steady(trie.base, size * ARRAYS + ENTRY)
    page, last_page = (base + begin * 8) >> trie.page_shift, (base + end * 8 - 8) >> trie.page_shift
    if begin >= end or not _is_present(trie, page):
        return False
    while not likely(page == last_page):
        page += 1
        if not _is_present(trie, page):
            return False
    return True


@inlined
def entry_at(trie: Trie, size: int, index: int) -> int:
    return word_at(trie.memory, steady(trie.base, size * ARRAYS + ENTRY) + index * 8)


@inlined
def first_leaf(trie: Trie, size: int, node: int, stored: int) -> int:
    """The first leaf under `node` of level `size`, or under a later node if it has none."""
    for deeper in range(size + 1, stored + 1):
        node = fetch(trie, deeper * ARRAYS + FIRST, fetch(trie, deeper * ARRAYS + START, node))
    return node


@step
def open_node(search: Search, depth: int) -> None:
    """Copy the children of the stored node at `depth`, with their supports, onto the stack."""
    trie, stack, blocks = search.trie, search.stack, search.alphabet.blocks
    level = (depth + 1) * ARRAYS
    begin = fetch(trie, level + START, stack.node[depth])
    end = fetch(trie, level + START, stack.node[depth] + 1)
    child = fetch(trie, level + FIRST, begin)
    if trie.missing >= 0:
        return
    stack.first_child[depth] = child
    stack.child_entries[depth] = end - begin
    for offset in range(end - begin):
        entry = fetch(trie, level + ENTRY, begin + offset)
        stack.children[depth * blocks + offset] = entry
        counts_at = (depth * blocks + (entry >> 32)) * LANES
        mask = entry & MASK
        while mask:
            stack.counts[counts_at + lowest(mask)] = fetch(trie, level + SUPPORT, child)
            child += 1
            mask = without_lowest(mask)


@inlined
def subset_child(search: Search, depth: int, dropped: int, item: int) -> int:
    """The node of the prefix at `depth`, less its item `dropped`, plus `item`.

    It exists, because every subset of a stored itemset is stored. Items are asked for in
    ascending order, so the cursor only moves forward.
    """
    if depth == 1:
        return item
    trie, stack = search.trie, search.stack
    at = depth * stack.height + dropped
    while stack.cursor_entry[at] >> 32 < item >> 5:
        entry = fetch(trie, depth * ARRAYS + ENTRY, stack.cursor[at])
        first = fetch(trie, depth * ARRAYS + FIRST, stack.cursor[at])
        if trie.missing >= 0:
            return 0
        stack.cursor_entry[at], stack.cursor_first[at] = entry, first
        stack.cursor[at] += 1
    return stack.cursor_first[at] + popcount(stack.cursor_entry[at] & ((1 << (item & 31)) - 1))


@step
def place_cursors(search: Search, depth: int) -> None:
    """Point a cursor at the children of each subset of the stored node at `depth`."""
    stack = search.stack
    for dropped in range(depth):
        subset = stack.node[depth - 1]
        if dropped < depth - 1:
            subset = subset_child(search, depth - 1, dropped, stack.path[depth - 1])
        at = depth * stack.height + dropped
        stack.cursor[at] = fetch(search.trie, depth * ARRAYS + START, subset)
        stack.cursor_entry[at] = -1
