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
    ENTRY,
    FIRST,
    MASK,
    START,
    SUPPORT,
    Search,
)
from kyiv_ooc.search.kernels.trie import fetch, subset_child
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
def support_test(search: Search, depth: int, entries: int) -> int:
    """Keep the candidates all of whose subsets are stored: an intersection of child lists.

    The subset without the first item comes last, since only it lies far away in the level.
    """
    trie, stack = search.trie, search.stack
    candidates, begin = stack.children, depth * search.alphabet.blocks
    level = depth * ARRAYS
    for dropped in range(depth - 2, -1, -1):
        if entries == 0:
            break
        subset = subset_child(search, depth - 1, dropped, stack.path[depth - 1])
        theirs = stack.subset_from[dropped] = fetch(trie, level + START, subset)
        their_end = stack.subset_to[dropped] = fetch(trie, level + START, subset + 1)
        ours = kept = begin
        while ours < begin + entries and theirs < their_end:
            candidate, entry = candidates[ours], fetch(trie, level + ENTRY, theirs)
            both = candidate & entry & MASK if candidate >> 32 == entry >> 32 else 0
            if candidate >> 32 <= entry >> 32:
                candidates[kept] = candidate & ~MASK | both
                kept += both != 0
                ours += 1
            theirs += entry >> 32 <= candidate >> 32
        entries = kept - begin
    return entries


@inlined
def count_items(search: Search, depth: int, entries: int) -> int:
    total, begin = 0, depth * search.alphabet.blocks
    for at in range(begin, begin + entries):
        total += popcount(search.stack.children[at] & MASK)
    return total


@inlined
def lemma(search: Search, depth: int, entries: int) -> int:
    """Two siblings whose supports exceed their parent's by more than tau overlap in over tau rows."""
    stack, blocks = search.stack, search.alphabet.blocks
    limit = stack.support[depth - 1] + search.task.tau - stack.support[depth]
    begin = kept = depth * blocks
    for at in range(begin, begin + entries):
        candidate = stack.children[at]
        siblings = lanes.load(stack.counts, (begin - blocks + (candidate >> 32)) * LANES)
        candidate &= ~MASK | lanes.at_most(siblings, limit)
        stack.children[kept] = candidate
        kept += candidate & MASK != 0
    return kept - begin


@inlined
def _find_entry(search: Search, depth: int, theirs: int, their_end: int, block: int) -> int:
    """Step along a subset's children to the entry of `block`, which the support test saw there."""
    while (
        theirs + 1 < their_end and fetch(search.trie, depth * ARRAYS + ENTRY, theirs) >> 32 < block
    ):
        theirs += 1
    return theirs


@inlined
def corollary(search: Search, depth: int, entries: int) -> int:
    """The Lemma again, with the last item of the siblings' prefix as one of the pair.

    A block is counted all at once, so the test leaves a block at its first survivor.
    """
    trie, stack, blocks = search.trie, search.stack, search.alphabet.blocks
    with_last, without_last = (depth - 1) * blocks * LANES, (depth - 2) * blocks * LANES
    gamma1 = stack.counts[without_last + stack.path[depth - 1]] - stack.support[depth]
    theirs, their_end = stack.subset_from[depth - 2], stack.subset_to[depth - 2]
    begin = kept = depth * blocks
    for at in range(begin, begin + entries):
        block, mask = stack.children[at] >> 32, stack.children[at] & MASK
        theirs = _find_entry(search, depth, theirs, their_end, block)
        entry = fetch(trie, depth * ARRAYS + ENTRY, theirs)
        first = fetch(trie, depth * ARRAYS + FIRST, theirs)
        while mask:
            item = block * LANES + lowest(mask)
            node = first + popcount(entry & ((1 << lowest(mask)) - 1))
            gamma0 = fetch(trie, depth * ARRAYS + SUPPORT, node)
            gamma2 = stack.counts[without_last + item] - stack.counts[with_last + item]
            if gamma0 <= min(gamma1, gamma2) + search.task.tau:
                break
            mask = without_lowest(mask)
        stack.children[kept] = block << 32 | mask
        kept += mask != 0
    return kept - begin


@step
def drop_redundant(search: Search, depth: int, entries: int) -> int:
    """Drop the frequent children that have the same rows as one of their subsets.

    No superset of such a child is minimal. Counting has already compared the two parents.
    """
    trie, stack, blocks = search.trie, search.stack, search.alphabet.blocks
    begin = depth * blocks
    for dropped in range(depth - 1):
        theirs, their_end, kept = stack.subset_from[dropped], stack.subset_to[dropped], begin
        for at in range(begin, begin + entries):
            child = stack.children[at]
            theirs = _find_entry(search, depth, theirs, their_end, child >> 32)
            entry = fetch(trie, depth * ARRAYS + ENTRY, theirs)
            first = fetch(trie, depth * ARRAYS + FIRST, theirs)
            counts_at, mask = (begin + (child >> 32)) * LANES, child & MASK
            while mask:
                lane = lowest(mask)
                node = first + popcount(entry & ((1 << lane) - 1))
                same = fetch(trie, depth * ARRAYS + SUPPORT, node) == stack.counts[counts_at + lane]
                child ^= int(same) << lane
                mask = without_lowest(mask)
            stack.children[kept] = child
            kept += child & MASK != 0
        entries = kept - begin
    return entries
