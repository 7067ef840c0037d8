"""One work unit: walk the stored trie to its leaves, and extend each leaf.

A breadth-first pass extends leaves by one item. A skipping pass goes on depth first below them.
The walk keeps an explicit stack, and can return to Python before any node and carry on later.
"""

from kyiv_ooc.compiling.jit import inlined, lean_kernel, step
from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.compiling.struct import Int64s
from kyiv_ooc.compiling.words import lowest, without_lowest
from kyiv_ooc.search.kernels.counting import classify
from kyiv_ooc.search.kernels.output import has_room, report, store_children
from kyiv_ooc.search.kernels.pruning import (
    corollary,
    count_items,
    drop_redundant,
    join_siblings,
    lemma,
    pair_with_root,
    support_test,
)
from kyiv_ooc.search.kernels.row_sets import find_rows
from kyiv_ooc.search.kernels.skipping import hopeless_children, prove_minimal
from kyiv_ooc.search.kernels.state import (
    BY_COROLLARY,
    BY_LEMMA,
    BY_SUPPORT,
    CANDIDATES,
    COUNTERS,
    DESCEND,
    DONE,
    FRAMES_FULL,
    FREQUENT,
    LEAVE,
    MASK,
    NEEDS_PAGE,
    NEEDS_ROWS,
    OUTPUT_FULL,
    PAUSED,
    PROOF_WORK,
    ROOT,
    Search,
)
from kyiv_ooc.search.kernels.trie import find_subset_lists, first_leaf, open_node, place_cursors

_NODE_COST = 80
_BEFORE, _ABOVE, _AT_OR_AFTER = range(3)


@lean_kernel
def advance(search: Search) -> int:
    """Work until the unit is done or Python is needed, and say which."""
    stack, blocks, stored = search.stack, search.items.blocks, search.task.stored
    search.trie.missing = -1
    if stack.depth < 0:
        if _open_stored(search, 0, 0) == NEEDS_PAGE:
            return NEEDS_PAGE
        stack.depth = 0
    depth = stack.depth
    while True:
        if stack.next_mask[depth] == 0:
            if depth == 0:
                return DONE
            depth -= 1
            continue
        block = stack.children[depth * blocks + stack.next_entry[depth]] >> 32
        item = stack.path[depth] = block * LANES + lowest(stack.next_mask[depth])
        stack.visit[depth + 1] += 1
        stack.support[depth + 1] = stack.counts[depth * blocks * LANES + item]
        outcome = _enter(search, depth + 1) if depth + 1 < stored else _extend(search, depth + 1)
        if outcome < LEAVE:
            stack.depth = depth
            return outcome
        _next_child(search, depth)
        depth += outcome == DESCEND


@inlined
def _next_child(search: Search, depth: int) -> None:
    stack = search.stack
    stack.next_rank[depth] += 1
    mask = without_lowest(stack.next_mask[depth])
    if mask == 0 and stack.next_entry[depth] + 1 < stack.child_entries[depth]:
        stack.next_entry[depth] += 1
        mask = stack.children[depth * search.items.blocks + stack.next_entry[depth]] & MASK
    stack.next_mask[depth] = mask


@step
def _start_at_child(search: Search, depth: int, rank: int) -> None:
    stack = search.stack
    stack.next_rank[depth] = stack.next_entry[depth] = 0
    stack.next_mask[depth] = stack.children[depth * search.items.blocks] & MASK
    for _ in range(rank):
        _next_child(search, depth)


@step
def _open_stored(search: Search, depth: int, leaves_from: int) -> int:
    """Get ready to visit a stored node's children, from the first that the unit covers."""
    task, trie, stack = search.task, search.trie, search.stack
    open_node(search, depth)
    place_cursors(search, depth)
    if 0 < depth == task.stored - 1 and trie.missing < 0:
        find_subset_lists(search, depth)
    low = 0
    if leaves_from < task.start_leaf and trie.missing < 0:
        high = count_items(search, depth, stack.child_entries[depth])
        while high - low > 1:
            middle = (low + high) >> 1
            child = stack.first_child[depth] + middle
            if first_leaf(trie, depth + 1, child, task.stored) <= task.start_leaf:
                low = middle
            else:
                high = middle
    if trie.missing >= 0:
        return NEEDS_PAGE
    _start_at_child(search, depth, low)
    return DESCEND


@inlined
def _enter_root(search: Search) -> bool:
    """False if the window lacks the root's rows. The last root's frames are given up."""
    frames, window, root = search.frames, search.window, search.stack.path[0]
    frames.used = 0
    for frame in range(ROOT + search.stack.height):
        frames.capacity[frame] = 0
    return window.begin[root] < window.begin[root + 1]


@step
def _enter(search: Search, depth: int) -> int:
    """Visit a stored node above the leaves."""
    task, trie, stack = search.task, search.trie, search.stack
    node = stack.node[depth] = stack.first_child[depth - 1] + stack.next_rank[depth - 1]
    leaves_from = first_leaf(trie, depth, node, task.stored)
    leaves_to = first_leaf(trie, depth, node + 1, task.stored)
    if trie.missing >= 0:
        return NEEDS_PAGE
    if leaves_from >= task.stop_leaf + (task.stop_length > 0):
        return DONE
    if leaves_to - leaves_from < 2 or leaves_to <= task.start_leaf:
        return LEAVE
    if depth == 1 and not _enter_root(search):
        return NEEDS_ROWS
    if _open_stored(search, depth, leaves_from) == NEEDS_PAGE:
        return NEEDS_PAGE
    if task.skip:
        for _ in range(hopeless_children(search, depth) - stack.next_rank[depth]):
            _next_child(search, depth)
        if stack.next_mask[depth] == 0:
            return LEAVE
    stack.work += _NODE_COST
    return DESCEND


@inlined
def _compare(search: Search, depth: int, items: Int64s, length: int) -> int:
    """Where the node at `depth` lies against a position under the same leaf."""
    path, stored = search.stack.path, search.task.stored
    for at in range(min(length, depth - stored)):
        if path[stored + at] != items[at]:
            return _BEFORE if path[stored + at] < items[at] else _AT_OR_AFTER
    return _ABOVE if depth - stored < length else _AT_OR_AFTER


@inlined
def _extend(search: Search, depth: int) -> int:
    """Find the itemsets that add one item to a leaf, or to a node below one."""
    task, stack, counters = search.task, search.stack, search.output.counters
    is_leaf, last = depth == task.stored, depth + 1 == task.last_size and not task.store
    if is_leaf:
        stack.leaf = stack.first_child[depth - 1] + stack.next_rank[depth - 1]
    if stack.leaf >= task.stop_leaf and (
        stack.leaf > task.stop_leaf
        or _compare(search, depth, task.stop_items, task.stop_length) == _AT_OR_AFTER
    ):
        return DONE
    place = _AT_OR_AFTER
    if stack.leaf == task.start_leaf:
        place = _compare(search, depth, task.start_items, task.start_length)
    candidates = stack.next_rank[depth - 1]
    if place == _BEFORE or candidates == 0:
        return LEAVE
    ours = place == _AT_OR_AFTER  # an earlier unit has reported the nodes above our start
    if ours and stack.work >= stack.quota:
        return PAUSED
    stack.work += _NODE_COST

    supported = after_lemma = intersected = candidates
    if depth == 1:
        if not _enter_root(search):
            return NEEDS_ROWS
        entries = stack.child_entries[depth] = pair_with_root(search)
    elif not is_leaf:
        entries = join_siblings(search, depth)
    else:
        entries, supported = support_test(search, depth)
        after_lemma = intersected = supported
        if last and task.bounds and entries:
            entries, after_lemma = lemma(search, depth, entries)
            intersected = after_lemma
            if stack.support[depth - 1] >= task.corollary_from:
                entries, intersected = corollary(search, depth, entries)
        if search.trie.missing >= 0:
            return NEEDS_PAGE

    rare_entries = child_entries = 0
    if entries:
        find_rows(search, depth)
        # A child has over tau rows and fewer than its parent, so the smallest nodes have none.
        childless = last or stack.support[depth] == task.tau + 1
        rare_entries, child_entries = classify(search, depth, entries, childless)
        # Without storing, an only child is not visited, redundant or not.
        if is_leaf and count_items(search, depth, child_entries) > (not task.store):
            child_entries = drop_redundant(search, depth, child_entries)
            if search.trie.missing >= 0:
                return NEEDS_PAGE
        if not ours or depth + 1 < task.first_size:
            rare_entries = 0
        if rare_entries and not is_leaf:
            work_before = stack.work
            rare_entries = prove_minimal(search, depth, rare_entries)
            counters[(depth + 1) * COUNTERS + PROOF_WORK] += stack.work - work_before
        if search.frames.wanted:
            return FRAMES_FULL
        if not has_room(search, depth, rare_entries, child_entries):
            return OUTPUT_FULL

    # Nothing can fail from here on, so no node is recorded twice.
    children = count_items(search, depth, child_entries)
    if ours:
        at = (depth + 1) * COUNTERS
        counters[at + CANDIDATES] += candidates
        counters[at + BY_SUPPORT] += candidates - supported
        counters[at + BY_LEMMA] += supported - after_lemma
        counters[at + BY_COROLLARY] += after_lemma - intersected
        counters[at + FREQUENT] += children
    if rare_entries:
        report(search, depth, rare_entries)
    if task.store and child_entries:
        store_children(search, depth, child_entries)
    if task.store or children < 2:
        return LEAVE
    stack.child_entries[depth] = child_entries
    hopeless = hopeless_children(search, depth)
    if hopeless == children:
        return LEAVE
    _start_at_child(search, depth, hopeless)
    return DESCEND
