"""Taking one item from its rows until every itemset that it ends is frequent.

An itemset *ends* with its item of the highest rank. The item's rows are first counted: each adds
itself to the subsets of its earlier items. Rows that hold a rare subset are then removed one by
one, which may make more subsets rare. What is left does not depend on the order of removal.
"""

import numpy as np

from kyiv_ooc.jit import inlined, kernel, step
from kyiv_ooc.jit.struct import Bytes, Changing, Int32s, Int64s, Struct
from kyiv_ooc.jit.words import prefetch
from kyiv_ooc.protection.kernels.random_numbers import scrambled

TAG, SUPPORT, LAST_LINK = range(3)
SLOT_FIELDS = 3
HOLDER, EARLIER_LINK = range(2)
LINK_FIELDS = 2
STAYING, DUE, REMOVED = range(3)

SPARE_HOLDERS = 5
"""A subset lists this many of its rows beyond `tau`. Few subsets with more ever become rare."""


class Peeling(Struct):
    tau: int
    rank: Int32s
    """By item."""
    # Subset i of a row is subset smaller[i] with the row's cell number added[i]:
    smaller: Int32s
    added: Int32s
    subsets_within: Int32s
    """How many subsets use only the first so many cells. They come first."""
    cell_keys: Int64s
    subset_keys: Int64s
    # A hash table of the subsets. Should two collide, the next search tells.
    slots: Int32s
    slot_count: int
    free_slots: Changing
    links: Int32s
    """Chains of holders. Link 0 ends a chain."""
    link_count: Changing
    most_links: int
    # The holders, which are the rows that some subset lists:
    holder_count: Changing
    most_holders: int
    cell: Int64s
    """Where the holder has the item, among all cells of the table."""
    earlier_start: Int32s
    earlier: Int32s
    most_earlier: int
    state: Bytes
    due: Int32s
    """A stack of the holders that are to be removed."""
    due_count: Changing
    missed_holders: Changing
    """Set if a subset became rare in a row that it does not list."""


@step
def _list_subsets(peeling: Peeling, first: int, stop: int) -> int:
    """Work out the keys of the subsets of earlier[first:stop], and return how many there are."""
    for at in range(first, stop):
        peeling.cell_keys[at - first] = scrambled(peeling.earlier[at] + 1)
    count = peeling.subsets_within[stop - first]
    for subset in range(1, count):
        key = peeling.subset_keys[peeling.smaller[subset]]
        key ^= peeling.cell_keys[peeling.added[subset]]
        peeling.subset_keys[subset] = key
        prefetch(peeling.slots, (key & peeling.slot_count - 1) * SLOT_FIELDS)
    return count


@inlined
def _slot_of(peeling: Peeling, key: int) -> int:
    """Where the fields of a subset start. A new subset is given an empty slot."""
    tag, slot = key >> 32 | 1, key & peeling.slot_count - 1
    while peeling.slots[slot * SLOT_FIELDS + TAG] != tag:
        if not peeling.slots[slot * SLOT_FIELDS + TAG]:
            peeling.slots[slot * SLOT_FIELDS + TAG] = tag
            peeling.free_slots -= 1
            break
        slot = slot + 1 & peeling.slot_count - 1
    return slot * SLOT_FIELDS


@kernel
def count_rows(
    peeling: Peeling,
    items: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    cells: np.ndarray,
    rank: int,
) -> bool:
    """Count the rows items[starts[i]:ends[i]], whose item of this rank is the table's cells[i].

    False if there is no room for them.
    """
    for row in range(len(cells)):
        holder = peeling.holder_count
        first = stop = peeling.earlier_start[holder]
        if holder == peeling.most_holders or first + ends[row] - starts[row] > peeling.most_earlier:
            return False
        for at in range(starts[row], ends[row]):
            peeling.earlier[stop] = items[at]
            stop += peeling.rank[items[at]] < rank
        count = _list_subsets(peeling, first, stop)
        links = peeling.link_count
        if count > peeling.free_slots or links + count > peeling.most_links:
            return False
        for subset in range(count):
            slot = _slot_of(peeling, peeling.subset_keys[subset])
            peeling.slots[slot + SUPPORT] += 1
            if peeling.slots[slot + SUPPORT] <= peeling.tau + SPARE_HOLDERS:
                peeling.links[links * LINK_FIELDS + HOLDER] = holder
                peeling.links[links * LINK_FIELDS + EARLIER_LINK] = peeling.slots[slot + LAST_LINK]
                peeling.slots[slot + LAST_LINK] = links
                links += 1
        if links > peeling.link_count:
            peeling.link_count, peeling.holder_count = links, holder + 1
            peeling.cell[holder], peeling.state[holder] = cells[row], STAYING
            peeling.earlier_start[holder + 1] = stop
    return True


@step
def _mark_holders(peeling: Peeling, slot: int) -> None:
    link, found = peeling.slots[slot + LAST_LINK], 0
    while link:
        holder = peeling.links[link * LINK_FIELDS + HOLDER]
        found += peeling.state[holder] != REMOVED
        if peeling.state[holder] == STAYING:
            peeling.state[holder], peeling.due[peeling.due_count] = DUE, holder
            peeling.due_count += 1
        link = peeling.links[link * LINK_FIELDS + EARLIER_LINK]
    if found < peeling.slots[slot + SUPPORT]:
        peeling.missed_holders = 1


@kernel
def mark_rare(peeling: Peeling) -> None:
    """Make the holders of every rare subset due."""
    for slot in range(0, peeling.slot_count * SLOT_FIELDS, SLOT_FIELDS):
        if 0 < peeling.slots[slot + SUPPORT] <= peeling.tau:
            _mark_holders(peeling, slot)


@kernel
def remove_due(peeling: Peeling, most: int) -> None:
    """Remove up to `most` holders. That may make others due."""
    for _ in range(most):
        if not peeling.due_count:
            return
        peeling.due_count -= 1
        holder = peeling.due[peeling.due_count]
        peeling.state[holder] = REMOVED
        first, stop = peeling.earlier_start[holder], peeling.earlier_start[holder + 1]
        for subset in range(_list_subsets(peeling, first, stop)):
            slot = _slot_of(peeling, peeling.subset_keys[subset])
            peeling.slots[slot + SUPPORT] -= 1
            if peeling.slots[slot + SUPPORT] == peeling.tau:
                _mark_holders(peeling, slot)
