"""One task: walking the stored trie to its leaves, and extending each leaf.

`extend` is the body of the paper's loop. A breadth-first pass extends the leaves by one item. A
skipping pass (the paper's k* + delta) goes on depth first below them, and proves minimality against
the rows. The walk keeps an explicit stack, so it can return to Python before any node.
"""

from kyiv_ooc.jit import inlined, kernel, lanes, step
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.struct import Int64s
from kyiv_ooc.jit.words import lowest, popcount, without_lowest
from kyiv_ooc.search.kernels import pruning, state
from kyiv_ooc.search.kernels.counting import classify, find_frequent, is_witnessed
from kyiv_ooc.search.kernels.output import has_room, number_rows, report, store_children
from kyiv_ooc.search.kernels.state import DESCEND, LEAVE, MASK, NEEDS_PAGE, Search, entries_before
from kyiv_ooc.search.kernels.sums import add_stretch, classify_by_sums
from kyiv_ooc.search.kernels.tables import intersect, open_prefix, select_prefix, select_subset

# Costs in clock cycles.
_SIBLINGS_COST = 200
_NODE_COST = 40
_PROOF_COST = 100
_STORED_NODE_COST = 80

_COROLLARY_ROWS = 2048
"""In a long pass, a group of fewer rows is quicker to count than to test with the Corollary."""
_BEFORE, _ABOVE, _AT_OR_AFTER = range(3)


@kernel
def advance(search: Search) -> int:
    """Work until the task is done or Python is needed, and say which."""
    outcome = _walk(search)
    number_rows(search)
    return outcome


@inlined
def _walk(search: Search) -> int:
    stack, stored = search.stack, search.task.stored
    search.trie.missing = -1
    if stack.depth < 0:
        if _open_stored(search, 0, 0) == NEEDS_PAGE:
            return NEEDS_PAGE
        stack.depth = 0
    depth = stack.depth
    while True:
        if stack.next_rank[depth] >= stack.child_count[depth]:
            if depth == 0:
                return state.DONE
            depth -= 1
            continue
        first = depth * search.items.blocks * LANES + stack.next_rank[depth]
        search.siblings.first, search.siblings.count = first, 1
        stack.path[depth], stack.support[depth + 1] = stack.items[first], stack.supports[first]
        stack.visit[depth + 1] += 1
        outcome = _enter(search, depth + 1) if depth + 1 < stored else _visit(search, depth + 1)
        if outcome < LEAVE:
            stack.depth = depth
            return outcome
        stack.next_rank[depth] += search.siblings.count
        depth += outcome == DESCEND


# Above the leaves


@step
def _open_stored(search: Search, depth: int, leaves_from: int) -> int:
    """Get ready to visit a stored node's children, from the first that the task covers."""
    task, trie, stack = search.task, search.trie, search.stack
    pruning.open_node(search, depth)
    pruning.place_cursors(search, depth)
    if depth == task.stored - 1 and trie.missing < 0:
        pruning.stamp_group(search, depth)
    low = 0
    if leaves_from < task.start_leaf and trie.missing < 0:
        high = stack.child_count[depth]
        while high - low > 1:
            middle = (low + high) >> 1
            child = stack.first_child[depth] + middle
            if pruning.first_leaf(trie, depth + 1, child, task.stored) <= task.start_leaf:
                low = middle
            else:
                high = middle
    stack.next_rank[depth] = low
    return NEEDS_PAGE if trie.missing >= 0 else DESCEND


@inlined
def _enter_root(search: Search) -> bool:
    """Give up the last root's conditional tables. False if the window lacks this root's rows."""
    tables, window, root = search.tables, search.window, search.stack.path[0]
    tables.used = 0
    for table in range(state.ROOT + search.stack.height):
        tables.capacity[table] = 0
    return window.begin[root] < window.begin[root + 1] or root < search.sums.end_root


@step
def _enter(search: Search, depth: int) -> int:
    """Visit a stored node above the leaves."""
    task, trie, stack = search.task, search.trie, search.stack
    node = stack.node[depth] = stack.first_child[depth - 1] + stack.next_rank[depth - 1]
    leaves_from = pruning.first_leaf(trie, depth, node, task.stored)
    leaves_to = pruning.first_leaf(trie, depth, node + 1, task.stored)
    if trie.missing >= 0:
        return NEEDS_PAGE
    if leaves_from >= task.stop_leaf + (task.stop_length > 0):
        return state.DONE
    if leaves_to - leaves_from < 2 or leaves_to <= task.start_leaf:
        return LEAVE
    if depth == 1 and not _enter_root(search):
        stack.leaf = max(stack.leaf, leaves_from)
        return state.NEEDS_ROWS
    if _open_stored(search, depth, leaves_from) == NEEDS_PAGE:
        return NEEDS_PAGE
    if task.skip:
        stack.next_rank[depth] = max(_hopeless_children(search, depth), stack.next_rank[depth])
    stack.work += _STORED_NODE_COST
    return DESCEND


# At the leaves and below


@inlined
def _compare(search: Search, depth: int, items: Int64s, length: int) -> int:
    """Where the node at `depth` lies against a position under the same leaf."""
    path, stored = search.stack.path, search.task.stored
    for at in range(min(length, depth - stored)):
        if path[stored + at] != items[at]:
            return _BEFORE if path[stored + at] < items[at] else _AT_OR_AFTER
    return _ABOVE if depth - stored < length else _AT_OR_AFTER


@inlined
def _count_siblings(search: Search, depth: int) -> int:
    """How many nodes, from the next one on, can be extended together."""
    task, stack, siblings = search.task, search.stack, search.siblings
    most = min(siblings.most, stack.child_count[depth - 1] - stack.next_rank[depth - 1])
    if depth <= 1 + task.skip:
        return 1  # a root, or a second root, has a conditional table to itself
    if stack.leaf == task.stop_leaf or (stack.leaf == task.start_leaf and task.start_length):
        return 1  # the task may end or start among them
    if depth == task.stored:
        most = min(most, task.stop_leaf - stack.leaf)
    if depth + 1 < task.last_size:
        most = min(most, stack.together[depth] + 1)
    last_item = ((stack.path[depth - 1] >> 5) + siblings.spread) * LANES - 1
    return min(
        most, lowest(~lanes.at_most(lanes.load_counts(stack.items, siblings.first), last_item))
    )


@inlined
def _visit(search: Search, depth: int) -> int:
    """Visit a leaf or a node below one, and perhaps its next siblings, if the task covers them."""
    task, stack = search.task, search.stack
    if depth == task.stored:
        stack.leaf = stack.first_child[depth - 1] + stack.next_rank[depth - 1]
    if stack.leaf >= task.stop_leaf and (
        stack.leaf > task.stop_leaf
        or _compare(search, depth, task.stop_items, task.stop_length) == _AT_OR_AFTER
    ):
        return state.DONE
    place = _AT_OR_AFTER
    if stack.leaf == task.start_leaf:
        place = _compare(search, depth, task.start_items, task.start_length)
    if place == _BEFORE:
        return LEAVE
    ours = place == _AT_OR_AFTER  # an earlier task has reported the nodes above our start
    if ours and stack.work >= stack.quota:
        return state.PAUSED
    if depth == 1 and stack.path[0] and not _enter_root(search):
        return state.NEEDS_ROWS
    search.siblings.count = _count_siblings(search, depth)
    outcome, child_entries = extend(search, depth, ours)
    if outcome == DESCEND:
        _push_children(search, depth, child_entries)
        stack.together[depth] >>= 1
    else:
        stack.together[depth] = min(stack.together[depth] + 2, LANES)
    return outcome


@inlined
def _corollary_pays(search: Search, depth: int) -> bool:
    """The Corollary prunes little unless the prefix has most of the rows of its own parent."""
    support = search.stack.support
    is_promising = depth > 2 and support[depth - 1] >= max(_COROLLARY_ROWS, support[depth - 2] >> 1)
    return is_promising or not search.task.is_long


@inlined
def extend(search: Search, depth: int, ours: bool) -> tuple[int, int]:
    """Find the itemsets that add one item to each of the siblings, and record them if `ours`.

    Returns what became of the last sibling, and how many entries of children they have.
    """
    task, stack, siblings = search.task, search.stack, search.siblings
    counters, at = search.output.counters, (depth + 1) * state.COUNTERS
    is_leaf, last = depth == task.stored, depth + 1 == task.last_size and not task.store
    rank = stack.next_rank[depth - 1]
    joined = (1 << siblings.count) - 1 - (rank == 0)  # the first child has none to be joined with
    if joined == 0:
        return LEAVE, 0
    stack.work += _SIBLINGS_COST + siblings.count * _NODE_COST

    bounded = last and depth > 1 and task.bounds != 0 and not is_witnessed(search, depth - 1)
    tested = joined & pruning.lanes_left_by_lemma(search, depth) if bounded else joined
    by_lemma = by_corollary = entries = 0
    if depth == 1:
        pruning.list_up_to_root(search)
    if depth == 1 or not is_leaf:
        entries = pruning.join(search, max(depth - 1, 1), tested)
    elif tested:
        entries = pruning.support_test(search, depth, tested)
    if bounded:
        entries, by_lemma = pruning.lemma(search, depth, entries)
        by_lemma += _count_partners(joined & ~tested, rank)
        if is_leaf and _corollary_pays(search, depth):
            entries, by_corollary = pruning.corollary(search, depth, entries)
    if search.trie.missing >= 0:
        return NEEDS_PAGE, 0

    if search.sums.mode == state.ADDING:
        return add_stretch(search, depth, entries), 0
    outcome, rare_entries, child_entries, children = LEAVE, 0, 0, 0
    if entries:
        select_prefix(search, depth - 1)
        rare_entries, child_entries = classify(search, depth, entries, last)
        if search.sums.mode == state.CONCLUDING:
            rare_entries, child_entries = classify_by_sums(search, depth, entries)
        if is_leaf and child_entries:
            child_entries = pruning.drop_redundant(search, depth, child_entries)
            if search.trie.missing >= 0:
                return NEEDS_PAGE, 0
        if child_entries and not task.store and _stop_at_first_parent(search, child_entries):
            outcome, entries = DESCEND, entries_before(siblings.candidates, entries, siblings.count)
            rare_entries = entries_before(siblings.rare, rare_entries, siblings.count)
            child_entries = entries_before(siblings.children, child_entries, siblings.count)
        children = state.count_items(siblings.children, child_entries)
        if not ours or depth + 1 < task.first_size:
            rare_entries = 0
        if rare_entries and not is_leaf:
            work_before = stack.work
            rare_entries = _prove_minimal(search, depth, rare_entries)
            counters[at + state.PROOF_WORK] += stack.work - work_before
        if search.tables.wanted:
            return state.TABLES_FULL, 0
        if not has_room(search, depth, rare_entries, children):
            return state.OUTPUT_FULL, 0

    # Nothing can fail from here on, so no node is recorded twice.
    search.sums.used += entries
    if ours:
        candidates = _count_partners(joined & (1 << siblings.count) - 1, rank)
        counters[at + state.CANDIDATES] += candidates
        if is_leaf and depth > 1:
            supported = state.count_items(siblings.candidates, entries) + by_lemma + by_corollary
            counters[at + state.BY_SUPPORT] += candidates - supported
        counters[at + state.BY_LEMMA] += by_lemma
        counters[at + state.BY_COROLLARY] += by_corollary
        counters[at + state.FREQUENT] += children
    if rare_entries:
        report(search, depth, rare_entries)
    if task.store and child_entries:
        store_children(search, child_entries)
    return outcome, child_entries


@inlined
def _count_partners(chosen: int, rank: int) -> int:
    """How many siblings come before each of the chosen lanes, in all, if lane 0 has this rank."""
    total = rank * popcount(chosen) + popcount(chosen & 0xAAAAAAAA) + 16 * popcount(chosen >> 16)
    total += 2 * popcount(chosen & 0xCCCCCCCC) + 4 * popcount(chosen & 0xF0F0F0F0)
    return total + 8 * popcount(chosen & 0xFF00FF00)  # each mask picks one binary digit of the lane


# Skipping


@inlined
def _stop_at_first_parent(search: Search, entries: int) -> bool:
    """If a sibling has two children, the walk goes below it next, so the later ones must wait."""
    children = search.siblings.children
    for at in range(entries):
        is_second = at > 0 and state.lane_of(children[at]) == state.lane_of(children[at - 1])
        if is_second or without_lowest(children[at] & MASK):
            search.siblings.count = state.lane_of(children[at]) + 1
            return True
    return False


@step
def _push_children(search: Search, depth: int, entries: int) -> None:
    """Put the last sibling that was extended on the stack, with its children.

    If their supports were not counted, the node's own stands in as an upper bound.
    """
    stack, counter, begin = search.stack, search.counter, depth * search.items.blocks
    siblings, lane, total, least = search.siblings, search.siblings.count - 1, 0, 1 << 30
    stack.path[depth - 1] = stack.items[siblings.first + lane]
    stack.support[depth] = stack.supports[siblings.first + lane]
    stack.leaf += lane if depth == search.task.stored else 0
    first = to = begin * LANES
    earlier = entries_before(siblings.children, entries, lane)
    for at in range(entries - earlier):
        child = siblings.children[earlier + at]
        block, mask, counts = (
            state.block_of(child),
            child & MASK,
            lanes.counts_of(stack.support[depth]),
        )
        stack.children[begin + at] = block << 32 | mask
        if not is_witnessed(search, depth):
            slot = state.slot_of(search, counter.prefix, child)
            counts = lanes.load_counts(counter.counts, slot * LANES)
        lanes.store(counts, stack.counts, first + block * LANES)
        while mask:
            item, mask = block * LANES + lowest(mask), without_lowest(mask)
            support = stack.supports[to] = stack.counts[first + item]
            stack.items[to], stack.least_before[to] = item, least
            to, total, least = to + 1, total + support, min(least, support)
    stack.child_entries[depth], stack.child_count[depth] = entries - earlier, to - first
    stack.child_supports[depth] = total
    stack.next_rank[depth] = _hopeless_children(search, depth)


@step
def _prove_minimal(search: Search, depth: int, rare_entries: int) -> int:
    """Keep the rare candidates whose subsets are all frequent, as their two parents are.

    The subset without the root lies in another root's rows. If those may not be in memory, the
    itemsets are left unverified, and the minimality check tests that subset after the pass.
    """
    counter, rare, rows = search.counter, search.siblings.rare, search.counter.subset
    dropped = depth - 2
    while dropped >= search.task.unverified and rare_entries:
        select_subset(search, depth - 1, dropped)
        find_frequent(search, rows, depth, rare, rare_entries, False, counter.tally)
        kept, search.stack.work = 0, search.stack.work + _PROOF_COST
        for at in range(rare_entries):
            kept = state.keep_items(
                rare, kept, rare[at], counter.frequent[state.slot_of(search, rows, rare[at])]
            )
        rare_entries, dropped = kept, dropped - 1
    return rare_entries


@inlined
def _surely_frequent(search: Search, number: int) -> bool:
    """Whether a set of rows is frequent. Where codes are counted, only a merged row shows that."""
    sets, tables = search.row_sets, search.tables
    if sets.rows[number] > search.task.tau and not search.conditions.columns:
        return True
    marks = tables.marks[sets.table[number]]
    for at in range(number * sets.stride, number * sets.stride + sets.length[number]):
        if sets.entries[at] & tables.cells[marks + 2 * (sets.entries[at] >> 32)] & MASK:
            return True
    return False


@step
def _hopeless_children(search: Search, depth: int) -> int:
    """How many of the first children have nothing rare below them.

    A child is extended only by the children before it. While the rows that hold all of those at
    once are frequent, no choice among them can be rare.
    """
    stack, first = search.stack, depth * search.items.blocks * LANES
    open_prefix(search, depth)
    holding_all = depth + 1  # no child has made its set yet
    for rank in range(stack.child_count[depth]):
        intersect(search, holding_all if rank else depth, stack.items[first + rank], holding_all)
        if not _surely_frequent(search, holding_all):
            return rank
    return stack.child_count[depth]
