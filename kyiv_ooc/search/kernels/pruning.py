"""Candidates, and the paper's ways to drop them without looking at rows.

The candidates of the node at `depth` are `stack.children` at that depth. Each test thins that
list in place and returns its new number of entries.
"""

from kyiv_ooc.jit import inlined, step
from kyiv_ooc.search.kernels import lanes
from kyiv_ooc.search.kernels.lanes import LANES
from kyiv_ooc.search.kernels.state import (
    ARRAYS,
    DIRECT,
    FIRST,
    MASK,
    START,
    SUPPORT,
    Search,
)
from kyiv_ooc.search.kernels.trie import entry_at, fetch, has_entries, subset_child
from kyiv_ooc.search.kernels.words import lowest, popcount, without_lowest


@inlined
def join_siblings(search: Search, depth: int) -> int:
    """The join: a node is extended by the last item of each sibling that is later in the order."""
    stack, blocks = search.stack, search.alphabet.blocks
    children, last = stack.children, stack.next_entry[depth - 1]
    at = depth * blocks
    for offset in range(last):
        children[at + offset] = children[at - blocks + offset]
    entry = children[at - blocks + last] & ~stack.next_mask[depth - 1]
    children[at + last] = entry
    return last + (entry & MASK != 0)


@step
def pair_with_root(search: Search) -> int:
    """The join for one item, less the items that cannot share a row with it."""
    stack, frames, alphabet = search.stack, search.frames, search.alphabet
    root, direct = stack.path[0], search.task.counting == DIRECT
    column, kept = alphabet.column[root], 0
    for slot in range(frames.slots if direct else (root >> 5) + 1):
        block = frames.blocks[slot] if direct else slot
        columns = lanes.load(alphabet.column, block * LANES)
        mask = lanes.at_most(columns, column - 1) | MASK & ~lanes.at_most(columns, column)
        if block == root >> 5:
            mask &= (1 << (root & 31)) - 1
        stack.children[alphabet.blocks + kept] = block << 32 | mask
        kept += mask != 0
    return kept


@inlined
def support_test(search: Search, depth: int) -> tuple[int, int]:
    """The join, less the candidates that have a subset which is not stored.

    That is an intersection of the subsets' child lists. Returns its entries and its items.
    """
    trie, stack, blocks = search.trie, search.stack, search.alphabet.blocks
    # The subset without the first item comes last, since only it lies far away in the level.
    for dropped in range(depth - 2, -1, -1):
        subset = subset_child(search, depth - 1, dropped, stack.path[depth - 1])
        begin = stack.subset_from[dropped] = fetch(trie, depth * ARRAYS + START, subset)
        end = stack.subset_to[dropped] = fetch(trie, depth * ARRAYS + START, subset + 1)
        if trie.missing >= 0 or not has_entries(trie, depth, begin, end):
            return 0, 0
        while begin < end:
            stack.subset_entry[dropped * blocks + (entry_at(trie, depth, begin) >> 32)] = begin
            begin += 1
    siblings_at, last = (depth - 1) * blocks, stack.next_entry[depth - 1]
    kept = supported = offset = 0
    while offset <= last:
        candidate = stack.children[siblings_at + offset]
        mask = candidate & (MASK if offset < last else MASK & ~stack.next_mask[depth - 1])
        dropped = 0
        while dropped < depth - 1:
            # A stale place is pulled into the subset's range, where its block gives it away.
            place = stack.subset_entry[dropped * blocks + (candidate >> 32)]
            place = min(max(place, stack.subset_from[dropped]), stack.subset_to[dropped] - 1)
            entry = entry_at(trie, depth, place)
            mask &= entry & -int((entry ^ candidate) <= MASK)
            dropped += 1
        stack.children[depth * blocks + kept] = candidate & ~MASK | mask
        kept += mask != 0
        supported += popcount(mask)
        offset += 1
    return kept, supported


@inlined
def count_items(search: Search, depth: int, entries: int) -> int:
    total, begin = 0, depth * search.alphabet.blocks
    for at in range(begin, begin + entries):
        total += popcount(search.stack.children[at] & MASK)
    return total


@inlined
def lemma(search: Search, depth: int, entries: int) -> tuple[int, int]:
    """Siblings whose supports exceed their parent's by more than tau share more than tau rows."""
    stack, blocks = search.stack, search.alphabet.blocks
    limit = stack.support[depth - 1] + search.task.tau - stack.support[depth]
    begin, kept, left = depth * blocks, 0, 0
    for at in range(begin, begin + entries):
        candidate = stack.children[at]
        siblings = lanes.load(stack.counts, (begin - blocks + (candidate >> 32)) * LANES)
        mask = candidate & lanes.at_most(siblings, limit)
        stack.children[begin + kept] = candidate & ~MASK | mask
        kept += mask != 0
        left += popcount(mask)
    return kept, left


@inlined
def _subset_children(search: Search, depth: int, dropped: int, block: int) -> tuple[int, int]:
    """The entry and first node of a subset's children in a block that passed the support test."""
    place = search.stack.subset_entry[dropped * search.alphabet.blocks + block]
    return entry_at(search.trie, depth, place), fetch(search.trie, depth * ARRAYS + FIRST, place)


@inlined
def _stored_support(search: Search, depth: int, entry: int, first: int, lane: int) -> int:
    return fetch(search.trie, depth * ARRAYS + SUPPORT, first + popcount(entry & ((1 << lane) - 1)))


@step
def corollary(search: Search, depth: int, entries: int) -> tuple[int, int]:
    """The Lemma again, with the last item of the siblings' prefix as one of the pair.

    A block is counted all at once, so the test leaves a block at its first survivor.
    """
    stack, blocks = search.stack, search.alphabet.blocks
    with_last, without_last = (depth - 1) * blocks * LANES, (depth - 2) * blocks * LANES
    gamma1 = stack.counts[without_last + stack.path[depth - 1]] - stack.support[depth]
    begin, kept, left = depth * blocks, 0, 0
    for at in range(begin, begin + entries):
        block, mask = stack.children[at] >> 32, stack.children[at] & MASK
        entry, first = _subset_children(search, depth, depth - 2, block)
        while mask:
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

    No superset of such a child is minimal. Counting has already compared the two parents.
    """
    stack, begin, kept = search.stack, depth * search.alphabet.blocks, 0
    for at in range(begin, begin + entries):
        child, block = stack.children[at], stack.children[at] >> 32
        counts_at, redundant = (begin + block) * LANES, 0
        for dropped in range(depth - 1):
            entry, first = _subset_children(search, depth, dropped, block)
            mask = child & MASK
            while mask:
                lane = lowest(mask)
                support = _stored_support(search, depth, entry, first, lane)
                redundant |= int(support == stack.counts[counts_at + lane]) << lane
                mask = without_lowest(mask)
        stack.children[begin + kept] = child & ~redundant
        kept += child & MASK != redundant
    return kept
