"""The join, and the paper's ways to drop candidates without looking at rows.

The nodes being extended are siblings at `depth`. Each test thins `siblings.candidates` in place and
returns its new number of entries. The Lemma and the Corollary also return how many they pruned.
"""

from kyiv_ooc.jit import inlined, lanes, step
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.words import lowest, popcount, without_lowest
from kyiv_ooc.search.kernels.scans import cell_item, sort_numbers
from kyiv_ooc.search.kernels.state import (
    ARRAYS,
    MASK,
    SUPPORT,
    Search,
    block_of,
    candidate_entry,
    keep_items,
    lane_of,
    sibling,
    slot_of,
)
from kyiv_ooc.search.kernels.trie import (
    copy_entries,
    entry_at,
    find_subset_lists,
    list_at,
    read,
    subset_children,
)


@step
def join(search: Search, depth: int, joined: int) -> int:
    """List for each of these siblings the lower items among the children at `depth`."""
    children, candidates, kept = search.stack.children, search.siblings.candidates, 0
    while joined:
        lane, at = lowest(joined), depth * search.items.blocks
        item, joined = sibling(search, lane), without_lowest(joined)
        while children[at] >> 32 < item >> 5:
            candidates[kept] = candidate_entry(children[at] >> 32, lane, children[at] & MASK)
            at, kept = at + 1, kept + 1
        entry = candidate_entry(item >> 5, lane, children[at] & MASK)
        kept = keep_items(candidates, kept, entry, (1 << (item & 31)) - 1)
    return kept


@step
def list_up_to_root(search: Search) -> None:
    """Make the root and the items below it its children. Of few rows, only their blocks count."""
    stack, window, listed = search.stack, search.window, search.counter.tally
    root, is_listed = stack.path[0], search.counter.wanted
    begin, end, entries = window.begin[root], window.begin[root + 1], (root >> 5) + 1
    if end - begin < 4 * entries and not search.sums.mode:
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
    stack.child_entries[1] = entries


@step
def stamp_group(search: Search, depth: int) -> None:
    """Note the children of the prefix group at `depth` by block, for `_intersect_lists`."""
    stack, siblings, blocks = search.stack, search.siblings, search.items.blocks
    if siblings.stamp > siblings.most_stamps:
        siblings.stamp = 0
        for at in range((1 + LANES) * blocks):
            siblings.common[at] = 0
    siblings.group_stamp = siblings.stamp = siblings.stamp + 1
    for at in range(depth * blocks, depth * blocks + stack.child_entries[depth]):
        siblings.common[stack.children[at] >> 32] = siblings.stamp << 32 | stack.children[at] & MASK


@inlined
def _intersect_lists(search: Search, depth: int, leaves: int) -> int:
    """List the items that are in the group and in each of a leaf's subset lists.

    The lists of one subset are laid end to end, so that one loop serves all the leaves. The
    intersection is kept by block and lane in `siblings.common`, where a stamp beside each mask
    tells this round's from older ones.
    """
    siblings, blocks = search.siblings, search.items.blocks
    common, lists, listed = siblings.common, siblings.subset_lists, siblings.children
    source, shift, wanted, kept = 0, 37, siblings.group_stamp, 0
    # The subset without the first item comes last, since only it lies far away in the level.
    for dropped in range(depth - 2, -1, -1):
        left, length, kept = leaves, 0, 0
        stamp = siblings.stamp = siblings.stamp + 1
        while left:
            lane, at, left = lowest(left), list_at(dropped, lowest(left)), without_lowest(left)
            length = copy_entries(
                search.trie, depth, lists[at], lists[at + 1], lane, listed, length
            )
        for at in range(length):
            entry = listed[at]
            so_far = common[source + (entry >> shift)]
            mask = so_far & entry & MASK & -(so_far >> 32 == wanted)
            common[blocks + (entry >> 32)] = stamp << 32 | mask
            kept = keep_items(siblings.candidates, kept, entry, mask)
        if kept == 0:
            break
        source, shift, wanted = blocks, 32, stamp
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
    if sibling(search, siblings.count - 1) >= LANES:
        return _intersect_lists(search, depth, leaves)
    while leaves:
        lane, leaves = lowest(leaves), without_lowest(leaves)
        entry = candidate_entry(0, lane, _intersect_entries(search, depth, lane))
        kept = keep_items(siblings.candidates, kept, entry, MASK)
    return kept


@inlined
def lanes_left_by_lemma(search: Search, depth: int) -> int:
    """The siblings whose rarest partner survives the Lemma. The others have no candidates."""
    stack, first = search.stack, search.siblings.first
    supports = lanes.load_counts(stack.supports, first)
    together = lanes.plus(supports, lanes.load_counts(stack.least_before, first))
    return lanes.at_most(together, min(stack.support[depth - 1] + search.task.tau, (1 << 31) - 1))


@step
def lemma(search: Search, depth: int, entries: int) -> tuple[int, int]:
    """Siblings whose supports exceed their parent's by more than tau share more than tau rows."""
    stack, candidates, kept = search.stack, search.siblings.candidates, 0
    supports_at = (depth - 1) * search.items.blocks * LANES
    limit, pruned = stack.support[depth - 1], 0
    for at in range(entries):
        entry = candidates[at]
        others = lanes.load_counts(stack.counts, supports_at + block_of(entry) * LANES)
        most = limit + search.task.tau - stack.supports[search.siblings.first + lane_of(entry)]
        left = lanes.at_most(others, most)
        kept = keep_items(candidates, kept, entry, left)
        pruned += popcount(entry & MASK & ~left)
    return kept, pruned


@inlined
def _stored_support(search: Search, depth: int, entry: int, first: int, lane: int) -> int:
    return read(search.trie, depth * ARRAYS + SUPPORT, first + popcount(entry & ((1 << lane) - 1)))


@step
def corollary(search: Search, depth: int, entries: int) -> tuple[int, int]:
    """The Lemma again, with the last item of the siblings' prefix as one of the pair.

    A block is counted all at once, so the test leaves a block at its first survivor.
    """
    counts, candidates, kept = search.stack.counts, search.siblings.candidates, 0
    with_last = (depth - 1) * search.items.blocks * LANES
    without_last, pruned = with_last - search.items.blocks * LANES, 0
    for at in range(entries):
        candidate = candidates[at]
        leaf, mask = sibling(search, lane_of(candidate)), candidate & MASK
        gamma1 = counts[without_last + leaf] - counts[with_last + leaf]
        entry, first = subset_children(search, depth, depth - 2, candidate)
        while mask and first >= 0:
            item = block_of(candidate) * LANES + lowest(mask)
            gamma0 = _stored_support(search, depth, entry, first, lowest(mask))
            gamma2 = counts[without_last + item] - counts[with_last + item]
            if gamma0 <= min(gamma1, gamma2) + search.task.tau:
                break
            mask, pruned = without_lowest(mask), pruned + 1
        kept = keep_items(candidates, kept, candidate, mask)
    return kept, pruned


@step
def drop_redundant(search: Search, depth: int, entries: int) -> int:
    """Drop the frequent children that have the same rows as one of their subsets.

    No superset of such a child is minimal. Counting has already compared the two parents. The
    subset without the root lies far away in the level, and seldom has so few rows if the root is
    the rarest item. It is then left out, since a child that stays costs time but changes no result.
    """
    counter, children, kept = search.counter, search.siblings.children, 0
    for at in range(entries):
        child = children[at]
        counts_at, redundant = slot_of(search, counter.prefix, child) * LANES, 0
        is_rarest = search.stack.support[1] <= search.stack.counts[sibling(search, lane_of(child))]
        for dropped in range(int(is_rarest), depth - 1):
            entry, first = subset_children(search, depth, dropped, child)
            mask = child & MASK if first >= 0 else 0
            while mask:
                lane = lowest(mask)
                support = _stored_support(search, depth, entry, first, lane)
                redundant |= int(support == counter.counts[counts_at + lane]) << lane
                mask = without_lowest(mask)
        kept = keep_items(children, kept, child, ~redundant)
    return kept
