"""One work unit: walk the stored trie to its leaves, and extend each leaf.

A breadth-first pass extends leaves by one item. A skipping pass goes on depth first below them.
The walk keeps an explicit stack, and can return to Python before any node and carry on later.
"""

from kyiv_ooc.jit import inlined, kernel, lanes, step
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.struct import Int64s
from kyiv_ooc.jit.words import lowest, popcount, without_lowest
from kyiv_ooc.search.kernels.candidates import block_of, count_items, slot_of
from kyiv_ooc.search.kernels.extending import extend
from kyiv_ooc.search.kernels.output import number_rows
from kyiv_ooc.search.kernels.pruning import stamp_group
from kyiv_ooc.search.kernels.skipping import hopeless_children
from kyiv_ooc.search.kernels.state import (
    DESCEND,
    DONE,
    LEAVE,
    MASK,
    NEEDS_PAGE,
    NEEDS_ROWS,
    PAUSED,
    ROOT,
    Search,
)
from kyiv_ooc.search.kernels.trie import first_leaf, open_node, place_cursors

_NODE_COST = 80
_BEFORE, _ABOVE, _AT_OR_AFTER = range(3)


@kernel
def advance(search: Search) -> int:
    """Work until the unit is done or Python is needed, and say which."""
    outcome = _walk(search)
    number_rows(search)
    return outcome


@inlined
def _walk(search: Search) -> int:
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
        search.siblings.members = 1 << (item & 31)
        outcome = _enter(search, depth + 1) if depth + 1 < stored else _visit(search, depth + 1)
        if outcome < LEAVE:
            stack.depth = depth
            return outcome
        _pass_children(search, depth, search.siblings.members)
        depth += outcome == DESCEND


@inlined
def _pass_children(search: Search, depth: int, passed: int) -> None:
    """Move past the next children, which are in one block."""
    stack = search.stack
    stack.next_rank[depth] += popcount(passed)
    mask = stack.next_mask[depth] & ~passed
    if mask == 0 and stack.next_entry[depth] + 1 < stack.child_entries[depth]:
        stack.next_entry[depth] += 1
        mask = stack.children[depth * search.items.blocks + stack.next_entry[depth]] & MASK
    stack.next_mask[depth] = mask


@inlined
def _start_at_child(search: Search, depth: int, rank: int) -> None:
    stack = search.stack
    stack.next_rank[depth] = stack.next_entry[depth] = 0
    stack.next_mask[depth] = stack.children[depth * search.items.blocks] & MASK
    for _ in range(rank):
        _pass_children(search, depth, stack.next_mask[depth] & -stack.next_mask[depth])


@step
def _open_stored(search: Search, depth: int, leaves_from: int) -> int:
    """Get ready to visit a stored node's children, from the first that the unit covers."""
    task, trie, stack = search.task, search.trie, search.stack
    open_node(search, depth)
    place_cursors(search, depth)
    if depth == task.stored - 1 and trie.missing < 0:
        stamp_group(search, depth)
    low = 0
    if leaves_from < task.start_leaf and trie.missing < 0:
        high = count_items(stack.children, depth * search.items.blocks, stack.child_entries[depth])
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
        _start_at_child(
            search, depth, max(hopeless_children(search, depth), stack.next_rank[depth])
        )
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
def _take_siblings(search: Search, depth: int) -> int:
    """The next node, with as many of the siblings after it as can be extended with it."""
    task, stack = search.task, search.stack
    members, most = stack.next_mask[depth - 1], LANES
    # The walk goes below one node at a time. A root, or a second root, has a frame to itself.
    if depth + 1 < task.last_size or depth <= 1 + task.skip:
        most = 1
    elif depth == task.stored:
        most = task.stop_leaf - stack.leaf
    elif stack.leaf == task.stop_leaf or (stack.leaf == task.start_leaf and task.start_length):
        most = 1  # the unit may end or start among them
    members &= (1 << lowest(members) + search.siblings.span) - 1
    if popcount(members) <= most:
        return members
    later = members
    for _ in range(most):
        later = without_lowest(later)
    return members & ~later


@inlined
def _visit(search: Search, depth: int) -> int:
    """Visit a leaf or a node below one, and perhaps its next siblings, if the unit covers them."""
    task, stack, siblings = search.task, search.stack, search.siblings
    if depth == task.stored:
        stack.leaf = stack.first_child[depth - 1] + stack.next_rank[depth - 1]
    if stack.leaf >= task.stop_leaf and (
        stack.leaf > task.stop_leaf
        or _compare(search, depth, task.stop_items, task.stop_length) == _AT_OR_AFTER
    ):
        return DONE
    place = _AT_OR_AFTER
    if stack.leaf == task.start_leaf:
        place = _compare(search, depth, task.start_items, task.start_length)
    if place == _BEFORE:
        return LEAVE
    ours = place == _AT_OR_AFTER  # an earlier unit has reported the nodes above our start
    if ours and stack.work >= stack.quota:
        return PAUSED
    if depth == 1 and stack.path[0] and not _enter_root(search):
        return NEEDS_ROWS
    siblings.block, siblings.members = stack.path[depth - 1] >> 5, _take_siblings(search, depth)
    outcome, child_entries = extend(search, depth, ours)
    return _descend(search, depth, child_entries) if outcome == DESCEND else outcome


@step
def _descend(search: Search, depth: int, entries: int) -> int:
    """Put the children of the one node that was extended on the stack."""
    stack, counter, begin = search.stack, search.counter, depth * search.items.blocks
    for at in range(entries):
        child = search.siblings.candidates[at]
        stack.children[begin + at] = block_of(child) << 32 | child & MASK
        counts = lanes.load_counts(counter.counts, slot_of(search, counter.prefix, child) * LANES)
        lanes.store(counts, stack.counts, (begin + block_of(child)) * LANES)
    stack.child_entries[depth] = entries
    _start_at_child(search, depth, hopeless_children(search, depth))
    return DESCEND if stack.next_mask[depth] else LEAVE
