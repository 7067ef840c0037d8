"""Reading the stored levels, and the paper's ways to drop candidates without looking at rows.

The nodes being extended are siblings at `depth`. Each test thins `siblings.candidates` in place and
returns its new number of entries. The Lemma and the Corollary also return how many they pruned.
"""

from kyiv_ooc.jit import inlined, lanes, step, words
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.struct import Int64s
from kyiv_ooc.jit.words import assume, likely, lowest, popcount, steady, without_lowest, word_at
from kyiv_ooc.search.kernels.scans import cell_item, sort_numbers
from kyiv_ooc.search.kernels.state import (
    ARRAYS,
    ENTRY,
    FIRST,
    MASK,
    START,
    SUPPORT,
    Search,
    Trie,
    block_of,
    candidate_entry,
    keep_items,
    lane_of,
    sibling,
    slot_of,
)

# Reading the stored levels. A read from an absent page notes the page in `trie.missing` and gives
# 0. Callers look there before they change anything that a second attempt would depend on.

# The next groups mostly look a little further on, in more streams than the processor follows.
_NODES_AHEAD = 32
_ENTRIES_AHEAD = 8


@inlined
def _address(trie: Trie, array: int, index: int) -> int:
    return steady(trie.base, array) + (index << steady(trie.shift, array))


@inlined
def _prefetch(trie: Trie, array: int, index: int) -> None:
    words.prefetch(trie.memory, _address(trie, array, index))


@inlined
def read(trie: Trie, array: int, index: int) -> int:
    """An element whose page is known to be present."""
    assume(trie.present[_address(trie, array, index) >> trie.page_shift])
    return word_at(trie.memory, _address(trie, array, index)) & steady(trie.mask, array)


@inlined
def fetch(trie: Trie, array: int, index: int) -> int:
    if likely(trie.complete) or _is_present(trie, _address(trie, array, index) >> trie.page_shift):
        return read(trie, array, index)
    return 0


@inlined
def _is_present(trie: Trie, page: int) -> bool:
    if likely(steady(trie.present, page)):
        return True
    if trie.missing < 0:
        trie.missing = page
    return False


@inlined
def can_read(trie: Trie, array: int, first: int, last: int) -> bool:
    """Whether the pages of these elements, and of all between them, are present."""
    if likely(trie.complete):
        return True
    page = _address(trie, array, first) >> trie.page_shift
    last_page = _address(trie, array, last) >> trie.page_shift
    while not likely(page >= last_page):
        if not _is_present(trie, page):
            return False
        page += 1
    return _is_present(trie, page)


@inlined
def entry_at(trie: Trie, size: int, index: int) -> int:
    address = steady(trie.base, size * ARRAYS + ENTRY) + index * 8
    assume(trie.present[address >> trie.page_shift])
    return word_at(trie.memory, address)


@inlined
def copy_entries(
    trie: Trie, size: int, begin: int, end: int, lane: int, into: Int64s, to: int
) -> int:
    """Append some entries to a list as one sibling's candidates. Returns the list's new length."""
    address, stop = steady(trie.base, size * ARRAYS + ENTRY) + begin * 8, to + end - begin
    assume(trie.present[address + (end - begin) * 8 >> trie.page_shift])
    while True:
        lanes.copy_as_candidates(trie.memory, address, lane, into, to)
        address, to = address + 8 * lanes.MASKS, to + lanes.MASKS
        if to >= stop:
            return stop


@inlined
def first_leaf(trie: Trie, size: int, node: int, stored: int) -> int:
    """The first leaf under `node` of level `size`, or under a later node if it has none."""
    for deeper in range(size + 1, stored + 1):
        node = fetch(trie, deeper * ARRAYS + FIRST, fetch(trie, deeper * ARRAYS + START, node))
    return node


@inlined
def open_node(search: Search, depth: int) -> None:
    """Copy the children of the stored node at `depth`, with their supports, onto the stack."""
    trie, stack, blocks = search.trie, search.stack, search.items.blocks
    level = (depth + 1) * ARRAYS
    begin = fetch(trie, level + START, stack.node[depth])
    end = fetch(trie, level + START, stack.node[depth] + 1)
    child = fetch(trie, level + FIRST, begin)
    if (
        not can_read(trie, level + ENTRY, begin, end)
        or not can_read(trie, level + SUPPORT, child, fetch(trie, level + FIRST, end))
        or trie.missing >= 0
    ):
        return
    stack.first_child[depth], stack.child_entries[depth] = child, end - begin
    first = to = depth * blocks * LANES
    least, total = 1 << 30, 0
    for offset in range(end - begin):
        entry = stack.children[depth * blocks + offset] = entry_at(trie, depth + 1, begin + offset)
        mask = entry & MASK
        while mask:
            item = stack.items[to] = (entry >> 32) * LANES + lowest(mask)
            support = read(trie, level + SUPPORT, child + to - first)
            stack.supports[to] = stack.counts[first + item] = support
            stack.least_before[to], least = least, min(least, support)
            to, mask, total = to + 1, without_lowest(mask), total + support
    stack.child_count[depth], stack.child_supports[depth] = to - first, total


@inlined
def _entry_from(trie: Trie, size: int, cursors: Int64s, at: int, block: int) -> tuple[int, int]:
    """Move a cursor on to the entry of a block, which exists. Returns it and its first node."""
    cursor = cursors[at]
    entry = fetch(trie, size * ARRAYS + ENTRY, cursor)
    while entry >> 32 < block and trie.missing < 0:
        cursor = cursors[at] = cursor + 1
        entry = fetch(trie, size * ARRAYS + ENTRY, cursor)
    return entry & MASK, fetch(trie, size * ARRAYS + FIRST, cursor)


@inlined
def _subset_child(search: Search, depth: int, dropped: int, item: int) -> int:
    """The node of the prefix at `depth`, less its item `dropped`, plus `item`.

    It exists, because every subset of a stored itemset is stored. Items are asked for in
    ascending order, so the cursor only moves forward.
    """
    if depth == 1:
        return item
    at = depth * search.stack.height + dropped
    items, first = _entry_from(search.trie, depth, search.stack.cursor, at, item >> 5)
    return first + popcount(items & ((1 << (item & 31)) - 1))


@inlined
def place_cursors(search: Search, depth: int) -> None:
    """Point a cursor at the children of each subset of the stored node at `depth`."""
    trie, stack = search.trie, search.stack
    for dropped in range(depth):
        subset = stack.node[depth - 1]
        if dropped < depth - 1:
            subset = _subset_child(search, depth - 1, dropped, stack.path[depth - 1])
        if trie.missing >= 0:
            return
        cursor = fetch(trie, depth * ARRAYS + START, subset)
        stack.cursor[depth * stack.height + dropped] = cursor
        _prefetch(trie, depth * ARRAYS + ENTRY, cursor + _ENTRIES_AHEAD)
        _prefetch(trie, depth * ARRAYS + FIRST, cursor + 2 * _ENTRIES_AHEAD)


@inlined
def list_at(dropped: int, lane: int) -> int:
    """Where `siblings.subset_lists` has the range of a leaf's subset's children."""
    return 2 * (dropped * LANES + lane)


@inlined
def find_subset_lists(search: Search, depth: int, leaves: int) -> bool:
    """For some leaves of the prefix group at `depth`, find the child lists of their subsets.

    Each step is taken for all subsets before the next, so that the processor waits for many
    far-away places together. False if a page is absent.
    """
    trie, stack, lists = search.trie, search.stack, search.siblings.subset_lists
    starts, entries = (depth + 1) * ARRAYS + START, (depth + 1) * ARRAYS + ENTRY
    cursors = depth * stack.height
    first_block = sibling(search, lowest(leaves)) >> 5
    for at in range(cursors, cursors + depth):
        if depth == 1:  # level 1 has an entry for every block
            stack.cursor[at] = first_block
        first = _entry_from(trie, depth, stack.cursor, at, first_block)[1]
        _prefetch(trie, starts, first)
        _prefetch(trie, starts, first + _NODES_AHEAD)
    for dropped in range(depth):
        # The siblings may be tried again, so a spare cursor moves on to their later blocks.
        stack.cursor[0], left, block = stack.cursor[cursors + dropped], leaves, -1
        items, first = 0, 0
        while left:
            item, at = sibling(search, lowest(left)), list_at(dropped, lowest(left))
            if item >> 5 != block:
                block = item >> 5
                items, first = _entry_from(trie, depth, stack.cursor, 0, block)
                last = first + popcount(items)
                if trie.missing >= 0 or not can_read(trie, starts, first, last):
                    return False
                if not can_read(trie, entries, read(trie, starts, first), read(trie, starts, last)):
                    return False
            subset = first + popcount(items & ((1 << (item & 31)) - 1))
            lists[at], lists[at + 1] = read(trie, starts, subset), read(trie, starts, subset + 1)
            _prefetch(trie, entries, lists[at])
            left = without_lowest(left)
        _prefetch(trie, entries, lists[at + 1] + _ENTRIES_AHEAD)
    return True


@inlined
def subset_children(search: Search, depth: int, dropped: int, candidate: int) -> tuple[int, int]:
    """The mask and first node of a subset's children, in a block that passed the support test.

    Ask for a leaf's blocks in order. The node is -1 if a page with their supports is absent.
    """
    trie, at = search.trie, list_at(dropped, lane_of(candidate))
    items, first = _entry_from(trie, depth, search.siblings.subset_lists, at, block_of(candidate))
    last = first + popcount(items) - 1
    if trie.missing < 0 and can_read(trie, depth * ARRAYS + SUPPORT, first, last):
        return items, first
    return 0, -1


# The join and the tests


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
    """Note the children of the prefix group at `depth` by block, for `support_test`."""
    stack, siblings, blocks = search.stack, search.siblings, search.items.blocks
    if siblings.stamp > siblings.most_stamps:
        siblings.stamp = 0
        for at in range((1 + LANES) * blocks):
            siblings.common[at] = 0
    siblings.group_stamp = siblings.stamp = siblings.stamp + 1
    for at in range(depth * blocks, depth * blocks + stack.child_entries[depth]):
        siblings.common[stack.children[at] >> 32] = siblings.stamp << 32 | stack.children[at] & MASK


@step
def support_test(search: Search, depth: int, leaves: int) -> int:
    """The join, less the candidates that have a subset which is not stored.

    For each leaf that is the intersection of its siblings with each subset's children. One
    subset's lists are laid end to end, so that one loop serves all the leaves. The intersection is
    kept by block and lane in `siblings.common`, where a stamp tells this round's masks from others.
    """
    if not find_subset_lists(search, depth - 1, leaves):
        return 0
    siblings, blocks = search.siblings, search.items.blocks
    common, lists, listed = siblings.common, siblings.subset_lists, siblings.children
    source, shift, wanted, kept = 0, 37, siblings.group_stamp, 0
    # The subset without the first item comes last, since only it lies far away in the level.
    for dropped in range(depth - 2, -1, -1):
        left, length, kept = leaves, 0, 0
        stamp = siblings.stamp = siblings.stamp + 1
        while left:
            lane, at, left = lowest(left), list_at(dropped, lowest(left)), without_lowest(left)
            begin, end = lists[at], lists[at + 1]
            length = copy_entries(search.trie, depth, begin, end, lane, listed, length)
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
def lanes_left_by_lemma(search: Search, depth: int) -> int:
    """The siblings whose rarest partner survives the Lemma. The others have no candidates."""
    stack, first = search.stack, search.siblings.first
    supports = lanes.load_counts(stack.supports, first)
    together = supports + lanes.load_counts(stack.least_before, first)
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
