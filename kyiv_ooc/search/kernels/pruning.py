"""The join, and the paper's ways to drop candidates without looking at rows.

The nodes being extended are siblings at `depth`. Each test thins `siblings.candidates` in place and
returns its new number of entries.
"""

from kyiv_ooc.jit import inlined, lanes, step
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.words import lowest, popcount, without_lowest
from kyiv_ooc.search.kernels.candidates import (
    block_of,
    candidate_entry,
    keep_items,
    lane_of,
    slot_of,
)
from kyiv_ooc.search.kernels.rows import cell_item, sort_numbers
from kyiv_ooc.search.kernels.state import ARRAYS, MASK, SUPPORT, Search
from kyiv_ooc.search.kernels.trie import (
    entry_at,
    find_subset_lists,
    list_at,
    read,
    subset_children,
)

_MOST_STAMPS = 1 << 29


@step
def join(search: Search, joined: int, begin: int, last: int) -> int:
    """A node is extended by the last item of each sibling that is later in the order.

    Those are the entries of `stack.children` from `begin`, up to the node itself in entry `last`.
    """
    children, candidates, kept = search.stack.children, search.siblings.candidates, 0
    while joined:
        lane = lowest(joined)
        for at in range(begin, last + 1):
            entry = candidate_entry(children[at] >> 32, lane, children[at] & MASK)
            kept = keep_items(candidates, kept, entry, MASK if at < last else (1 << lane) - 1)
        joined = without_lowest(joined)
    return kept


@step
def list_up_to_root(search: Search) -> int:
    """Make the root and the items below it its children. Of few rows, only their blocks count."""
    stack, window, listed = search.stack, search.window, search.counter.tally
    root, is_listed = stack.path[0], search.frames.origin
    begin, end, entries = window.begin[root], window.begin[root + 1], (root >> 5) + 1
    if end - begin < 4 * entries:
        entries = 0
        for node in range(begin, end):
            cell, item = window.path[node], -1
            while item < root:
                cell, item = cell + 1, cell_item(window, cell)
                listed[entries] = item >> 5
                entries += 1 - is_listed[item >> 5]
                is_listed[item >> 5] = 1
        sort_numbers(listed, 0, entries)
    else:
        for block in range(entries):
            listed[block] = block
    for at in range(entries):
        block = listed[at]
        is_listed[block] = 0
        up_to_root = (1 << min(root + 1 - block * LANES, LANES)) - 1
        stack.children[search.items.blocks + at] = block << 32 | up_to_root
    return entries


@step
def stamp_group(search: Search, depth: int) -> None:
    """Note the children of the prefix group at `depth` by block, for `_intersect_lists`."""
    stack, siblings, blocks = search.stack, search.siblings, search.items.blocks
    if siblings.stamp > _MOST_STAMPS:
        siblings.stamp = 0
        for at in range(2 * blocks):
            siblings.common[at] = 0
    siblings.group_stamp = siblings.stamp = siblings.stamp + 1
    for at in range(depth * blocks, depth * blocks + stack.child_entries[depth]):
        siblings.common[stack.children[at] >> 32] = siblings.stamp << 32 | stack.children[at] & MASK


@inlined
def _intersect_lists(search: Search, depth: int, lane: int, first: int) -> int:
    """Append the items that are in the group and in each of one leaf's subset lists.

    The intersection is kept by block in `siblings.common`, where a stamp in place of the block
    tells this round's masks from older ones. Returns the new number of entries.
    """
    siblings, blocks = search.siblings, search.items.blocks
    common, lists = siblings.common, siblings.subset_lists
    source, wanted, stamp = 0, siblings.group_stamp, siblings.stamp
    siblings.stamp += depth
    # The subset without the first item comes last, since only it lies far away in the level.
    kept, dropped = first, depth - 2
    while dropped >= 0:
        kept, stamp, at = first, stamp + 1, list_at(dropped, lane)
        for place in range(lists[at], lists[at + 1]):
            entry = entry_at(search.trie, depth, place)
            so_far = common[source + (entry >> 32)]
            mask = so_far & entry & MASK if so_far >> 32 == wanted else 0
            common[blocks + (entry >> 32)] = stamp << 32 | mask
            siblings.candidates[kept] = candidate_entry(entry >> 32, lane, mask)
            kept += mask != 0
        if kept == first:
            break
        source, wanted, dropped = blocks, stamp, dropped - 1
    return kept


@inlined
def _intersect_entries(search: Search, depth: int, lane: int) -> int:
    """The same for a leaf in the first block, whose lists have one entry at most."""
    lists, mask = search.siblings.subset_lists, search.siblings.common[0] & MASK
    for dropped in range(depth - 1):
        start, stop = lists[list_at(dropped, lane)], lists[list_at(dropped, lane) + 1]
        mask &= entry_at(search.trie, depth, start) & start - stop
    return mask


@step
def support_test(search: Search, depth: int, leaves: int) -> int:
    """The join, less the candidates that have a subset which is not stored.

    For each leaf that is the intersection of its siblings with each subset's children.
    """
    siblings, kept = search.siblings, 0
    if not find_subset_lists(search, depth - 1, leaves):
        return 0
    while leaves:
        lane, leaves = lowest(leaves), without_lowest(leaves)
        if siblings.block == 0:
            entry = candidate_entry(0, lane, _intersect_entries(search, depth, lane))
            kept = keep_items(siblings.candidates, kept, entry, MASK)
        else:
            kept = _intersect_lists(search, depth, lane, kept)
    return kept


@step
def lemma(search: Search, depth: int, entries: int) -> int:
    """Siblings whose supports exceed their parent's by more than tau share more than tau rows."""
    stack, candidates, kept = search.stack, search.siblings.candidates, 0
    supports_at = (depth - 1) * search.items.blocks * LANES
    own_at, limit = supports_at + search.siblings.block * LANES, stack.support[depth - 1]
    for at in range(entries):
        entry = candidates[at]
        others = lanes.load_counts(stack.counts, supports_at + block_of(entry) * LANES)
        most = limit + search.task.tau - stack.counts[own_at + lane_of(entry)]
        kept = keep_items(candidates, kept, entry, lanes.at_most(others, most))
    return kept


@inlined
def _stored_support(search: Search, depth: int, entry: int, first: int, lane: int) -> int:
    return read(search.trie, depth * ARRAYS + SUPPORT, first + popcount(entry & ((1 << lane) - 1)))


@step
def corollary(search: Search, depth: int, entries: int) -> int:
    """The Lemma again, with the last item of the siblings' prefix as one of the pair.

    A block is counted all at once, so the test leaves a block at its first survivor.
    """
    counts, candidates, kept = search.stack.counts, search.siblings.candidates, 0
    with_last = (depth - 1) * search.items.blocks * LANES
    without_last = with_last - search.items.blocks * LANES
    for at in range(entries):
        candidate = candidates[at]
        leaf, mask = search.siblings.block * LANES + lane_of(candidate), candidate & MASK
        gamma1 = counts[without_last + leaf] - counts[with_last + leaf]
        entry, first = subset_children(search, depth, depth - 2, candidate)
        while mask and first >= 0:
            item = block_of(candidate) * LANES + lowest(mask)
            gamma0 = _stored_support(search, depth, entry, first, lowest(mask))
            gamma2 = counts[without_last + item] - counts[with_last + item]
            if gamma0 <= min(gamma1, gamma2) + search.task.tau:
                break
            mask = without_lowest(mask)
        kept = keep_items(candidates, kept, candidate, mask)
    return kept


@step
def drop_redundant(search: Search, depth: int, entries: int) -> int:
    """Drop the frequent children that have the same rows as one of their subsets.

    No superset of such a child is minimal. Counting has already compared the two parents. The
    subset without the root lies far away in the level and seldom has so few rows, so it is left
    out: a child that stays costs time, and changes no result.
    """
    counter, children, kept = search.counter, search.siblings.candidates, 0
    for at in range(entries):
        child = children[at]
        counts_at, redundant = slot_of(search, counter.prefix, child) * LANES, 0
        for dropped in range(1, depth - 1):
            entry, first = subset_children(search, depth, dropped, child)
            mask = child & MASK if first >= 0 else 0
            while mask:
                lane = lowest(mask)
                support = _stored_support(search, depth, entry, first, lane)
                redundant |= int(support == counter.counts[counts_at + lane]) << lane
                mask = without_lowest(mask)
        kept = keep_items(children, kept, child, ~redundant)
    return kept
