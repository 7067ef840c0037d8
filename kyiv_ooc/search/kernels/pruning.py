"""Candidates, and the paper's ways to drop them without looking at rows.

The candidates of the node at `depth` are `stack.children` at that depth. Each test thins that
list in place and returns its new number of entries.
"""

from kyiv_ooc.compiling import lanes
from kyiv_ooc.compiling.jit import inlined, step
from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.compiling.words import lowest, popcount, without_lowest
from kyiv_ooc.search.kernels.rows import cell_item, sort_numbers
from kyiv_ooc.search.kernels.state import (
    ARRAYS,
    ENTRY,
    FIRST,
    MASK,
    SUPPORT,
    Search,
)
from kyiv_ooc.search.kernels.trie import can_read, entry_at, fetch, read


@inlined
def join_siblings(search: Search, depth: int) -> int:
    """The join: a node is extended by the last item of each sibling that is later in the order."""
    stack, blocks = search.stack, search.items.blocks
    children, last = stack.children, stack.next_entry[depth - 1]
    at = depth * blocks
    for offset in range(last):
        children[at + offset] = children[at - blocks + offset]
    entry = children[at - blocks + last] & ~stack.next_mask[depth - 1]
    children[at + last] = entry
    return last + (entry & MASK != 0)


@step
def pair_with_root(search: Search) -> int:
    """The join for one item. Where it has few rows, only the blocks in those are listed."""
    stack, window, listed = search.stack, search.window, search.counter.tally
    root, is_listed = stack.path[0], search.frames.origin
    begin, end, entries = window.begin[root], window.begin[root + 1], (root + LANES - 1) >> 5
    if end - begin < 4 * entries:
        entries = 0
        for node in range(begin, end):
            cell = window.path[node]
            while cell_item(window, cell) < root:
                block = listed[entries] = cell_item(window, cell) >> 5
                entries += 1 - is_listed[block]
                is_listed[block] = 1
                cell += 1
        sort_numbers(listed, 0, entries)
    else:
        for block in range(entries):
            listed[block] = block
    for at in range(entries):
        block = listed[at]
        is_listed[block] = 0
        below_root = (1 << min(root - block * LANES, LANES)) - 1
        stack.children[search.items.blocks + at] = block << 32 | below_root
    return entries


@inlined
def _lists_at(search: Search, depth: int) -> int:
    return 2 * search.stack.next_rank[depth - 1] * (depth - 1)


@inlined
def support_test(search: Search, depth: int) -> tuple[int, int]:
    """The join, less the candidates that have a subset which is not stored.

    That is the intersection of the siblings with each subset's children. It is kept by block in
    `stack.common`, where a stamp in place of the block tells this round's masks from older ones.
    Returns the entries and the items that are left.
    """
    trie, stack, blocks = search.trie, search.stack, search.items.blocks
    if stack.path[depth - 1] < LANES:
        mask = stack.children[depth * blocks] = stack.first_block[stack.path[depth - 1]]
        return int(mask != 0), popcount(mask)
    common, lists, lists_at = stack.common, stack.subset_lists, _lists_at(search, depth)
    source, wanted, stamp = 0, stack.group_stamp, stack.stamp
    stack.stamp += depth
    kept = supported = 0
    # The subset without the first item comes last, since only it lies far away in the level.
    dropped = depth - 2
    while dropped >= 0:
        place, end = lists[lists_at + 2 * dropped], lists[lists_at + 2 * dropped + 1]
        if place >= end or not can_read(trie, depth * ARRAYS + ENTRY, place, end - 1):
            return 0, 0
        stamp += 1
        kept = supported = 0
        while place < end:
            entry = entry_at(trie, depth, place)
            block = entry >> 32
            so_far = common[source + block]
            mask = so_far & entry & MASK if so_far >> 32 == wanted else 0
            common[blocks + block] = stamp << 32 | mask
            stack.subset_entry[dropped * blocks + block] = place
            stack.children[depth * blocks + kept] = block << 32 | mask
            kept += mask != 0
            supported += popcount(mask)
            place += 1
        if kept == 0:
            break
        source, wanted, dropped = blocks, stamp, dropped - 1
    return kept, supported


@inlined
def count_items(search: Search, depth: int, entries: int) -> int:
    total, begin = 0, depth * search.items.blocks
    for at in range(begin, begin + entries):
        total += popcount(search.stack.children[at] & MASK)
    return total


@inlined
def lemma(search: Search, depth: int, entries: int) -> tuple[int, int]:
    """Siblings whose supports exceed their parent's by more than tau share more than tau rows."""
    stack, blocks = search.stack, search.items.blocks
    limit = stack.support[depth - 1] + search.task.tau - stack.support[depth]
    begin, kept, left = depth * blocks, 0, 0
    for at in range(begin, begin + entries):
        candidate = stack.children[at]
        siblings = lanes.load_counts(stack.counts, (begin - blocks + (candidate >> 32)) * LANES)
        mask = candidate & lanes.at_most(siblings, limit)
        stack.children[begin + kept] = candidate & ~MASK | mask
        kept += mask != 0
        left += popcount(mask)
    return kept, left


@inlined
def _subset_children(search: Search, depth: int, dropped: int, block: int) -> tuple[int, int]:
    """The entry and first node of a subset's children in a block that passed the support test.

    The node is -1 if a page with their supports is absent.
    """
    place = search.stack.subset_lists[_lists_at(search, depth) + 2 * dropped]
    if block:
        place = search.stack.subset_entry[dropped * search.items.blocks + block]
    entry = fetch(search.trie, depth * ARRAYS + ENTRY, place)  # its page may have gone since
    first = fetch(search.trie, depth * ARRAYS + FIRST, place)
    last = first + popcount(entry & MASK) - 1
    if search.trie.missing < 0 and can_read(search.trie, depth * ARRAYS + SUPPORT, first, last):
        return entry, first
    return 0, -1


@inlined
def _stored_support(search: Search, depth: int, entry: int, first: int, lane: int) -> int:
    return read(search.trie, depth * ARRAYS + SUPPORT, first + popcount(entry & ((1 << lane) - 1)))


@step
def corollary(search: Search, depth: int, entries: int) -> tuple[int, int]:
    """The Lemma again, with the last item of the siblings' prefix as one of the pair.

    A block is counted all at once, so the test leaves a block at its first survivor.
    """
    stack, blocks = search.stack, search.items.blocks
    with_last, without_last = (depth - 1) * blocks * LANES, (depth - 2) * blocks * LANES
    gamma1 = stack.counts[without_last + stack.path[depth - 1]] - stack.support[depth]
    begin, kept, left = depth * blocks, 0, 0
    for at in range(begin, begin + entries):
        block, mask = stack.children[at] >> 32, stack.children[at] & MASK
        entry, first = _subset_children(search, depth, depth - 2, block)
        while mask and first >= 0:
            item = block * LANES + lowest(mask)
            gamma0 = _stored_support(search, depth, entry, first, lowest(mask))
            gamma2 = stack.counts[without_last + item] - stack.counts[with_last + item]
            if gamma0 <= min(gamma1, gamma2) + search.task.tau:
                break
            mask = without_lowest(mask)
        stack.children[begin + kept] = block << 32 | mask
        kept += mask != 0
        left += popcount(mask)
    return kept, left


@step
def drop_redundant(search: Search, depth: int, entries: int) -> int:
    """Drop the frequent children that have the same rows as one of their subsets.

    No superset of such a child is minimal. Counting has already compared the two parents. The
    subset without the root lies far away in the level and seldom has so few rows, so it is left
    out: a child that stays costs time, and changes no result.
    """
    stack, begin, kept = search.stack, depth * search.items.blocks, 0
    for at in range(begin, begin + entries):
        child, block = stack.children[at], stack.children[at] >> 32
        counts_at, redundant = (begin + block) * LANES, 0
        for dropped in range(1, depth - 1):
            entry, first = _subset_children(search, depth, dropped, block)
            mask = child & MASK if first >= 0 else 0
            while mask:
                lane = lowest(mask)
                support = _stored_support(search, depth, entry, first, lane)
                redundant |= int(support == stack.counts[counts_at + lane]) << lane
                mask = without_lowest(mask)
        stack.children[begin + kept] = child & ~redundant
        kept += child & MASK != redundant
    return kept
