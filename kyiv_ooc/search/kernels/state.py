"""Everything that the search's kernels read and write. `search/walker.py` allocates it."""

from kyiv_ooc.jit import inlined
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.struct import Bytes, Changing, Int32s, Int64s, Struct
from kyiv_ooc.jit.words import popcount
from kyiv_ooc.search.kernels.conditions import Conditions

MASK = (1 << 32) - 1
"""The low half of an entry. The high half is its block."""

# Why `advance` returned. After any reason but the first, calling it again carries on.
DONE, PAUSED, OUTPUT_FULL, TABLES_FULL, NEEDS_PAGE, NEEDS_ROWS = range(6)
# What became of a node, inside the walk.
LEAVE, DESCEND = range(6, 8)

# The arrays of a stored level. Array `kind` of level `size` has the number size * ARRAYS + kind.
START, ENTRY, FIRST, SUPPORT, ARRAYS = range(5)

# The numbers of the conditional tables. That of the prefix at `depth` is ROOT + depth.
BY_CODE, SECOND_ROOT, ROOT = range(3)

# The modes of `Sums`.
UNUSED, ADDING, CONCLUDING = range(3)

# The counters of each size.
CANDIDATES, BY_SUPPORT, BY_LEMMA, BY_COROLLARY, FREQUENT, FOUND, PROOF_WORK, COUNTERS = range(8)


class TaskSpec(Struct):
    """What one task is to do."""

    stored: int  # the deepest stored level, whose nodes are the leaves
    first_size: int  # the sizes from first_size to last_size are reported
    last_size: int
    tau: int
    many_rows: int  # a rare itemset may have more than one row
    store: int  # write the level after `stored`
    skip: int  # go depth first below the leaves
    unverified: int  # leave the subset without the root to the minimality check
    keep: int  # write the itemsets, and not only their number
    bounds: int  # apply the Lemma and the Corollary
    is_long: int  # try the Corollary only where it is likely to save time
    witness_entries: int  # see `counting.classify`
    # The task covers [start, stop) in preorder. A position is a leaf and the items below it.
    start_leaf: int
    start_length: int
    start_items: Int64s
    stop_leaf: int
    stop_length: int
    stop_items: Int64s


class ItemClasses(Struct):
    """The items of the search. Each stands for a class of equivalent items of the table."""

    blocks: int
    size: Int32s  # by item: how many items its class has
    shared: Int32s  # by block: the items whose class has more than one


class Trie(Struct):
    """The stored levels, as arrays in one address space whose pages come and go."""

    memory: Bytes
    present: Bytes  # by page
    complete: int  # every page is present, and stays so
    page_shift: int
    base: Int64s  # by array: its address, the log of its width, and a mask of that width
    shift: Int64s
    mask: Int64s
    missing: Changing  # the first page that was wanted and absent, or -1


class Window(Struct):
    """The rows of some roots: for each node of the prefix tree with that item, the path to it."""

    begin: Int32s  # by item: its nodes are begin[item]..begin[item + 1] - 1
    path: Int32s  # by node: where its items start in `cells`. They end with its own.
    tag: Int32s  # by node. A single row's is its number in the table.
    codes: Int32s  # by node and column of the conditions
    cells: Bytes
    cell_width: int


class Tables(Struct):
    """The conditional tables along the current prefix, in one array. See `tables.py`."""

    cells: Int32s
    room: int
    least_gain: int  # in clock cycles, for a prefix to get a table of its own
    used: Changing
    wanted: Changing  # the room that would have held a table which did not fit, or 0
    # By table.
    place: Int64s  # the stretch of `cells` that it has been given
    capacity: Int64s
    at: Int64s  # where it is, which differs from that for a saved table
    rows: Int64s
    chunks: Int64s  # how many it has room for
    width: Int64s
    marks: Int64s  # where two masks for each chunk start: its merged rows, and those known at risk
    word_of: Int32s  # and block: the place of that block's mask in a row
    # While a table is built.
    origin: Int64s  # by word
    holders: Int32s  # by item: which rows of the current chunk hold it
    # The saved tables of second roots lie in `cells` after `room`. The arrays are by item.
    saving_room: int
    saved: Changing
    saved_at: Int64s
    saved_rows: Int64s


class RowSets(Struct):
    """See `tables.py`. A set's number is its depth + height * (its dropped item + 1)."""

    entries: Int64s
    stride: int
    listed: Int32s  # where each row starts in `Tables.cells`, for the set that was last listed
    # By set.
    length: Int64s
    rows: Int64s
    table: Int64s
    found_for: Int64s  # the `visit` of its depth
    # By depth.
    opened_for: Int64s  # the `visit` for which a table of its own was last considered
    share_left: Int64s  # how much of their rows the latest tables were left with


class Selection(Struct):
    """The set of rows in which siblings are counted, and the layout of its conditional table."""

    begin: Changing  # its entries
    end: Changing
    count: Changing  # its rows
    first_row: Changing
    width: Changing
    marks: Changing
    columns: Changing  # where the chunks of a word 0 would start
    stride: Changing  # from the chunks of one word to those of the next
    layout: Changing  # where the table starts in `Tables.word_of`
    by_row: Changing  # the lanes of the siblings that are counted by row, and not by column
    pairs: Int64s  # for each of those and each of its rows: row << 32 | its word << 5 | its lane
    pair_count: Changing


class Siblings(Struct):
    """The nodes that are extended together, which are consecutive children of one prefix."""

    most: int
    spread: int  # they lie within this many blocks
    first: Changing  # the first one's place in `Stack.items`
    count: Changing
    # Lists of candidates. See `candidate_entry`.
    candidates: Int64s
    children: Int64s  # those that are frequent, and worth extending
    rare: Int64s
    # For the support test.
    subset_lists: Int64s  # by dropped item and lane: the entries of that subset's children
    common: Int64s
    stamp: Changing
    group_stamp: Changing
    most_stamps: int


class Counter(Struct):
    """Room for counting. A sibling has a *slot* in these arrays for each word of a row."""

    prefix: Selection  # the rows of the siblings' prefix
    subset: Selection  # those of that prefix less one item
    by_code: Selection  # either, with one row for each code of a condition's column
    code_rows: Int32s  # a hash table from a code to that row
    most_pairs: int
    pair_ends: Int64s  # by item of a block: the low half of that sibling's pairs
    # By slot.
    lane_slots: int
    slots: int
    in_single: Int32s  # the items that a single row holds
    frequent: Int32s
    wanted: Int32s  # zeros, except while the pairs are searched for some items
    digits: Int32s  # by binary digit and slot: that digit of each item's count
    passed: Int32s  # by condition and slot: the items that meet it
    # By slot and item.
    counts: Int32s  # the number of rows
    distinct: Int32s  # the number of codes
    tally: Int32s


class Stack(Struct):
    """The current prefix. Arrays are by depth, which is the number of items in a prefix."""

    depth: Changing  # the node whose children are being visited; -1 before the walk begins
    height: int  # the stride of the arrays that are by depth and dropped item
    leaf: Changing
    work: Changing  # roughly, clock cycles since the last pause
    shared_work: Changing  # the part of it that went into conditional tables for many leaves
    quota: int
    path: Int64s  # path[depth] is the item added to the prefix of that depth
    visit: Int64s  # changes whenever the prefix of that depth does
    support: Int64s
    # Its children as entries, and their supports by item.
    children: Int64s
    child_entries: Int64s
    counts: Int32s
    # Its children by rank: their items, their supports, and the least support before each.
    child_count: Int64s
    child_supports: Int64s  # their sum
    next_rank: Int64s
    together: Int64s  # how many of them a skipping pass tries to extend at once, less 1
    items: Int32s
    supports: Int32s
    least_before: Int32s
    # In the stored trie: its node, its first child's, and for the prefix less each of its items
    # a cursor over that subset's children.
    node: Int64s
    first_child: Int64s
    cursor: Int64s


class Buffers(Struct):
    """What a task yields. Python empties them between calls."""

    counters: Int64s
    overflowed: Changing  # there are more itemsets than 62 bits can count
    exposure: Bytes  # by node of the window: 256 less the size of its smallest itemset, or 0
    involvement: Int64s  # by size and item: the itemsets that hold it
    failures: Int64s  # by size and condition: the itemsets that fail it
    # Itemsets. Each size has `room` places in each buffer (see docs/format.md).
    room: int
    needed: Changing
    shared: Bytes
    items: Int32s
    supports: Int32s
    distinct: Int32s
    fails: Int32s
    rows: Int32s
    itemset_count: Int64s
    item_count: Int64s
    row_count: Int64s
    itemsets_numbered: Int64s  # the counts when `number_rows` last ran
    rows_numbered: Int64s
    previous: Int64s  # by size: the prefix of the last itemset written
    # The level being stored.
    level_room: int
    entries: Int64s
    entry_parent: Int64s
    entry_count: Changing
    node_supports: Int32s
    node_count: Changing


COUNTS_BY_SIZE = ("itemset_count", "item_count", "row_count", "itemsets_numbered", "rows_numbered")


class Sums(Struct):
    """What the stretches so far have shown of a task's candidates. See `sums.py`."""

    mode: int
    adds_counts: int
    end_root: int  # the roots before this one may have no rows in the window
    room: int
    used: Changing
    open: Changing  # not 0 if this walk has left a candidate that is not known to be frequent
    passed: Int32s  # by entry: the candidates that are known to be frequent
    counts: Int32s  # by entry and item, if a level is stored


class Search(Struct):
    task: TaskSpec
    conditions: Conditions
    items: ItemClasses
    trie: Trie
    window: Window
    tables: Tables
    row_sets: RowSets
    siblings: Siblings
    counter: Counter
    stack: Stack
    output: Buffers
    sums: Sums


@inlined
def candidate_entry(block: int, lane: int, mask: int) -> int:
    """An entry of items that may extend the sibling in one lane. Lists of them go lane by lane."""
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
def count_items(listed: Int64s, entries: int) -> int:
    total = 0
    for at in range(entries):
        total += popcount(listed[at] & MASK)
    return total


@inlined
def entries_before(listed: Int64s, entries: int, lane: int) -> int:
    """How many of the entries belong to earlier lanes."""
    while entries and lane_of(listed[entries - 1]) >= lane:
        entries -= 1
    return entries


@inlined
def sibling(search: Search, lane: int) -> int:
    """The last item of the sibling in a lane."""
    return search.stack.items[search.siblings.first + lane]


@inlined
def word_of(search: Search, rows: Selection, block: int) -> int:
    """Where a block's items are in a row."""
    return search.tables.word_of[rows.layout + block]


@inlined
def slot_of(search: Search, rows: Selection, entry: int) -> int:
    return lane_of(entry) * search.counter.lane_slots + word_of(search, rows, block_of(entry))
