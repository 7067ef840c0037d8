"""The paper's loop body: finding the itemsets that add one item to each of some siblings."""

from kyiv_ooc.jit import inlined
from kyiv_ooc.jit.words import popcount, without_lowest
from kyiv_ooc.search.kernels.candidates import count_items
from kyiv_ooc.search.kernels.classifying import classify
from kyiv_ooc.search.kernels.output import has_room, report, store_children
from kyiv_ooc.search.kernels.pruning import (
    corollary,
    drop_redundant,
    join,
    lemma,
    list_up_to_root,
    support_test,
)
from kyiv_ooc.search.kernels.row_sets import find_rows
from kyiv_ooc.search.kernels.skipping import prove_minimal
from kyiv_ooc.search.kernels.state import (
    BY_COROLLARY,
    BY_LEMMA,
    BY_SUPPORT,
    CANDIDATES,
    COUNTERS,
    DESCEND,
    FRAMES_FULL,
    FREQUENT,
    LEAVE,
    NEEDS_PAGE,
    OUTPUT_FULL,
    PROOF_WORK,
    Search,
)

# Costs in clock cycles.
_SIBLINGS_COST = 200
_NODE_COST = 40


@inlined
def extend(search: Search, depth: int, ours: bool) -> tuple[int, int]:
    """Extend `search.siblings`, and record what they yield if it is `ours`.

    Returns what became of them, and how many entries of children they have.
    """
    task, stack, counters = search.task, search.stack, search.output.counters
    is_leaf, last = depth == task.stored, depth + 1 == task.last_size and not task.store
    listed, members = search.siblings.candidates, search.siblings.members
    rank = stack.next_rank[depth - 1]
    nodes, joined = popcount(members), members if rank else without_lowest(members)
    if joined == 0:  # the first child has no sibling to join
        return LEAVE, 0
    stack.work += _SIBLINGS_COST + nodes * _NODE_COST

    candidates = supported = after_lemma = intersected = nodes * rank + nodes * (nodes - 1) // 2
    if depth == 1:
        stack.child_entries[1] = list_up_to_root(search)
        begin = search.items.blocks
        entries = join(search, joined, begin, begin + stack.child_entries[1] - 1)
    elif not is_leaf:
        begin = (depth - 1) * search.items.blocks
        entries = join(search, joined, begin, begin + stack.next_entry[depth - 1])
    else:
        entries = support_test(search, depth, joined)
        supported = after_lemma = intersected = count_items(listed, 0, entries)
        if last and task.bounds:
            entries = lemma(search, depth, entries)
            after_lemma = intersected = count_items(listed, 0, entries)
            if stack.support[depth - 1] >= task.corollary_from:
                entries = corollary(search, depth, entries)
                intersected = count_items(listed, 0, entries)
        if search.trie.missing >= 0:
            return NEEDS_PAGE, 0

    rare_entries = child_entries = children = 0
    if entries:
        find_rows(search, depth - 1)
        rare_entries, child_entries = classify(search, depth, entries, last)
        children = count_items(listed, 0, child_entries)
        # Without storing, an only child is not visited, redundant or not.
        if is_leaf and children > (not task.store):
            child_entries = drop_redundant(search, depth, child_entries)
            children = count_items(listed, 0, child_entries)
            if search.trie.missing >= 0:
                return NEEDS_PAGE, 0
        if not ours or depth + 1 < task.first_size:
            rare_entries = 0
        if rare_entries and not is_leaf:
            work_before = stack.work
            rare_entries = prove_minimal(search, depth, rare_entries)
            counters[(depth + 1) * COUNTERS + PROOF_WORK] += stack.work - work_before
        if search.frames.wanted:
            return FRAMES_FULL, 0
        if not has_room(search, depth, rare_entries, children):
            return OUTPUT_FULL, 0

    # Nothing can fail from here on, so no node is recorded twice.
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
        store_children(search, child_entries)
    return LEAVE if task.store or children < 2 else DESCEND, child_entries
