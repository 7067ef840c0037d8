"""Lists of candidates: the extensions of several siblings, one sibling after another.

A candidate entry is an entry of items with a sibling's lane between its block and its mask.
"""

from kyiv_ooc.jit import inlined
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.struct import Int64s
from kyiv_ooc.jit.words import popcount
from kyiv_ooc.search.kernels.state import MASK, Search, Selection


@inlined
def candidate_entry(block: int, lane: int, mask: int) -> int:
    return block << 37 | lane << 32 | mask


@inlined
def block_of(entry: int) -> int:
    return entry >> 37


@inlined
def lane_of(entry: int) -> int:
    return entry >> 32 & LANES - 1


@inlined
def keep_items(listed: Int64s, kept: int, entry: int, mask: int) -> int:
    """Append the entry's items that are in the mask, if there are any. Returns the new length."""
    listed[kept] = entry & (mask | ~MASK)
    return kept + (entry & mask & MASK != 0)


@inlined
def count_items(listed: Int64s, begin: int, entries: int) -> int:
    total = 0
    for at in range(begin, begin + entries):
        total += popcount(listed[at] & MASK)
    return total


@inlined
def lanes_in(listed: Int64s, entries: int) -> int:
    """The mask of the siblings that have a candidate."""
    found = 0
    for at in range(entries):
        found |= 1 << lane_of(listed[at])
    return found


@inlined
def word_of(search: Search, rows: Selection, entry: int) -> int:
    """Where an entry's items are in a row."""
    return search.frames.word_of[rows.layout + block_of(entry)]


@inlined
def first_slot(search: Search, lane: int) -> int:
    """A sibling has a *slot* in the counter's arrays for each word of a row, from this one on."""
    return search.siblings.first_slot[lane]


@inlined
def slot_of(search: Search, rows: Selection, entry: int) -> int:
    return first_slot(search, lane_of(entry)) + word_of(search, rows, entry)
