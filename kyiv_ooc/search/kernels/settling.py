"""The last test of a draft's itemsets: whether the subset without the root is rare.

Every proper subset of that subset is known to be frequent. So if it is rare it is minimal, and is
itself among the draft's itemsets, under an earlier root. A hash table finds those matches.
"""

from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.jit.struct import Bytes, Changing, Int32s, Int64s, Struct
from kyiv_ooc.jit.words import mix, prefetch, shift_up
from kyiv_ooc.search.kernels.state import MASK

_AHEAD = 16


class Drafts(Struct):
    """Consecutive itemsets of one size, as a shard holds them (see docs/format.md)."""

    count: int
    size: int
    shared: Bytes
    items: Int32s
    support: Int32s
    rows: Int32s
    path: Int32s  # the numbers of the itemset before
    spelled: Int32s  # room for all the numbers of each


class Subsets(Struct):
    """The different subsets that some itemsets depend on."""

    size: int
    count: Changing
    items: Int32s
    is_rare: Bytes
    places: int
    table: Int64s  # the high half of a subset's hash, and its number plus 1
    rows: Int64s  # a bit for the first row of each of those itemsets


@kernel
def spell_out(drafts: Drafts, subsets: Subsets, sharing_rows: bool) -> int:
    """Fill in `drafts.spelled`, and return the number of itemsets in it.

    A subset has all the rows of its superset. So with `sharing_rows`, the itemsets that have none
    of `subsets.rows` are left out. Without it, each itemset adds its first row to those.
    """
    count = item = row = 0
    for itemset in range(drafts.count):
        for at in range(drafts.shared[itemset], drafts.size):
            drafts.path[at] = drafts.items[item]
            item += 1
        wanted = not sharing_rows
        if wanted:
            subsets.rows[drafts.rows[row] >> 6] |= shift_up(1, drafts.rows[row] & 63)
        for at in range(row, row + drafts.support[itemset]):
            wanted |= subsets.rows[drafts.rows[at] >> 6] >> (drafts.rows[at] & 63) & 1 != 0
        row += drafts.support[itemset]
        if wanted:
            for at in range(drafts.size):
                drafts.spelled[count * drafts.size + at] = drafts.path[at]
            count += 1
    return count


@inlined
def _hash(subsets: Subsets, items: Int32s, end: int) -> int:
    hashed = 0
    for at in range(end - subsets.size, end):
        hashed = mix(hashed, items[at] + 1)
    return hashed


@inlined
def _first_place(subsets: Subsets, hashed: int) -> int:
    return (hashed & MASK) * subsets.places >> 32


@inlined
def _is_at(subsets: Subsets, entry: int, items: Int32s, end: int) -> bool:
    differs, stored_end = 0, (entry & MASK) * subsets.size
    for back in range(1, subsets.size + 1):
        differs |= subsets.items[stored_end - back] ^ items[end - back]
    return differs == 0


@kernel
def look_up(drafts: Drafts, count: int, subsets: Subsets, numbers: Int32s) -> None:
    """Find the subset that each spelled itemset ends with.

    An itemset that is larger than the subsets adds its own, and gets its number in `numbers`.
    One of their size shows that it is rare.
    """
    items, size, table = drafts.spelled, drafts.size, subsets.table
    for itemset in range(count):
        ahead = _hash(subsets, items, min(itemset + _AHEAD, count) * size)
        prefetch(table, _first_place(subsets, ahead))
        end = (itemset + 1) * size
        hashed = _hash(subsets, items, end)
        place = _first_place(subsets, hashed)
        while table[place] and not (
            table[place] >> 32 == hashed >> 32 and _is_at(subsets, table[place], items, end)
        ):
            place = place + 1 if place + 1 < subsets.places else 0
        if size == subsets.size:
            if table[place]:
                subsets.is_rare[(table[place] & MASK) - 1] = 1
            continue
        if table[place] == 0:
            for at in range(subsets.size):
                subsets.items[subsets.count * subsets.size + at] = items[end - subsets.size + at]
            subsets.count += 1
            table[place] = hashed & ~MASK | subsets.count
        numbers[itemset] = (table[place] & MASK) - 1


class Failures(Struct):
    """The itemsets of one unit and size that fail the test."""

    fails: Bytes  # by itemset of the piece
    twins: Int64s
    lost: Changing  # how many itemsets they stand for
    by_item: Int64s
    shared: Changing  # what the latest itemset shares with the last that was kept


@kernel
def drop_failures(drafts: Drafts, failures: Failures) -> int:
    """Make `shared` say what each itemset shares with the last that is kept.

    The new items of those that are kept go to `drafts.spelled`. Returns their number.
    """
    path, item, written, shared = drafts.path, 0, 0, failures.shared
    for itemset in range(drafts.count):
        for at in range(drafts.shared[itemset], drafts.size):
            path[at], item = drafts.items[item], item + 1
        shared = drafts.shared[itemset] = min(shared, drafts.shared[itemset])
        if failures.fails[itemset]:
            copies = 1
            for at in range(drafts.size):
                copies *= failures.twins[path[at]]
            for at in range(drafts.size):
                failures.by_item[path[at]] += copies
            failures.lost += copies
        else:
            for at in range(shared, drafts.size):
                drafts.spelled[written], written = path[at], written + 1
            shared = drafts.size
    failures.shared = shared
    return written
