"""Everything that the walk reads and writes. `workspace.py` allocates it."""

from kyiv_ooc.jit.struct import Bytes, Changing, Int32s, Int64s, Struct
from kyiv_ooc.search.kernels.conditions import Conditions

MASK = (1 << 32) - 1
"""The low half of an entry; the high half is its block."""

# Why `advance` returned. After any reason but the first, calling it again carries on.
DONE, PAUSED, OUTPUT_FULL, FRAMES_FULL, NEEDS_PAGE, NEEDS_ROWS = range(6)
# What became of a node, inside the walk.
LEAVE, DESCEND = range(6, 8)

# The arrays of a stored level; array `kind` of level `size` has the number size * ARRAYS + kind.
START, ENTRY, FIRST, SUPPORT, ARRAYS = range(5)

# The frames. That of the prefix at `depth` is ROOT + depth.
BY_CODE, SECOND_ROOT, ROOT = range(3)

# The counters of each size.
CANDIDATES, BY_SUPPORT, BY_LEMMA, BY_COROLLARY, FREQUENT, FOUND, PROOF_WORK, COUNTERS = range(8)


class Task(Struct):
    """What one work unit is to do."""

    stored: int  # the deepest stored level; its nodes are the leaves
    first_size: int  # sizes first_size..last_size are reported
    last_size: int
    tau: int
    many_rows: int  # a rare itemset may have more than one row
    store: int  # write the level after `stored`
    skip: int  # go depth first below the leaves
    draft: int  # leave the subset without the root untested
    keep: int  # write the itemsets, not only their number
    bounds: int
    corollary_from: int  # the least support of a group for which the Corollary is tried
    # The unit covers [start, stop) in preorder. A position is a leaf and the items below it.
    start_leaf: int
    start_length: int
    start_items: Int64s
    stop_leaf: int
    stop_length: int
    stop_items: Int64s


class ItemClasses(Struct):
    """The items of the search, by number. Each stands for a class of twins."""

    blocks: int
    any_twins: int
    twins: Int32s  # how many items of the table this one stands for


class Trie(Struct):
    """The stored levels, as arrays in one address space whose pages come and go."""

    memory: Bytes
    present: Bytes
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


class Frames(Struct):
    """The frames along the current prefix, in one array; see `frames.py`."""

    cells: Int32s
    room: int
    used: Changing
    wanted: Changing  # the room that would have held a frame which did not fit, or 0
    # By frame.
    place: Int64s  # the stretch that it has been given
    capacity: Int64s
    at: Int64s  # where it is, which differs for a saved frame
    rows: Int64s
    width: Int64s
    chunk_marks: Int64s  # for each chunk: its merged rows, and those known to be exposed
    word_of: Int32s  # and block: the place of that block's mask in a row
    # By block or word, while a frame is built.
    origin: Int64s
    # Frames of second roots that are kept, in `cells` after `room`. The arrays are by item.
    saving_room: int
    saved: Changing
    saved_at: Int64s
    saved_rows: Int64s


class RowSets(Struct):
    """See `row_sets.py`. A set's number is its depth + height * (its dropped item + 1)."""

    entries: Int64s
    stride: int
    # By set.
    length: Int64s
    rows: Int64s
    frame: Int64s
    found_for: Int64s  # the `visit` of its depth
    # By depth.
    opened_for: Int64s  # the `visit` for which a frame of its own was last considered
    share_left: Int64s  # how much of their rows the latest frames were left with


class Selection(Struct):
    """The set of rows in which siblings are counted."""

    frame: Changing
    begin: Changing  # its entries
    end: Changing
    count: Changing  # its rows, or those that are listed
    width: Changing
    layout: Changing  # where the frame starts in `Frames.word_of`
    word: Changing  # the word that holds the siblings. Their candidates are in none after it.
    by_row: Changing  # the siblings that are counted in the listed rows, and not by column
    rows: Int32s  # where each starts in `Frames.cells`


class Siblings(Struct):
    """The nodes that are extended together: children of one prefix, in one block of items."""

    span: int  # they lie within this many lanes
    first_slot: Int64s  # by lane
    block: Changing
    members: Changing  # their mask
    # Lists of candidates; see `candidates.py`.
    candidates: Int64s  # after counting, the children
    unsure: Int64s  # those whose rows are counted
    rare: Int64s
    # For the support test.
    subset_items: Int64s  # by dropped item: the children in this block of the prefix without it
    subset_first: Int64s  # and the node of the first
    subset_lists: Int64s  # by dropped item and lane: the entries of that subset's children
    common: Int64s
    stamp: Changing
    group_stamp: Changing


class Counter(Struct):
    """Room for counting."""

    prefix: Selection  # the rows of the siblings' prefix
    subset: Selection  # those of that prefix less one item
    by_code: Selection  # either, with one row for each code of a condition's column
    code_rows: Int32s  # a hash table from a code to that row
    # By slot.
    slots: int
    in_single: Int32s  # the items that a single row holds
    frequent: Int32s
    wanted: Int32s  # zeros, except while the listed rows are searched for some items
    digits: Int32s  # by binary digit and slot: that digit of each item's count
    passed: Int32s  # by condition and slot: the items that meet it
    # By slot and lane.
    counts: Int32s  # the number of rows
    distinct: Int32s  # the number of codes
    tally: Int32s


class Stack(Struct):
    """The current prefix. Arrays are by depth, which is the number of items in a prefix."""

    depth: Changing  # the node whose children are being visited; -1 before the walk begins
    height: int  # the stride of the arrays that are by depth and dropped item
    leaf: Changing
    work: Changing  # roughly, clock cycles since the last pause
    shared_work: Changing  # the part of it that went into frames for many leaves
    quota: int
    path: Int64s  # path[depth] is the item added to the prefix of that depth
    visit: Int64s  # changes whenever the prefix of that depth does
    support: Int64s
    # Its children, the supports they have, and the next one to visit.
    children: Int64s
    child_entries: Int64s
    counts: Int32s
    next_entry: Int64s
    next_mask: Int64s
    next_rank: Int64s
    # In the stored trie: its node, its first child's, and for the prefix less each of its items
    # a cursor over that subset's children.
    node: Int64s
    first_child: Int64s
    cursor: Int64s


class Buffers(Struct):
    """What a unit yields. Python empties them between calls."""

    counters: Int64s
    overflowed: Changing  # more itemsets than 62 bits can count
    exposure: Bytes  # by node of the window: 256 less the size of its smallest itemset, or 0
    involvement: Int64s  # by size and item: the itemsets that hold it
    failures: Int64s  # by size and condition: the itemsets that fail it
    # Itemsets; each size has `room` places in each buffer (see docs/format.md).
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


class Search(Struct):
    task: Task
    conditions: Conditions
    items: ItemClasses
    trie: Trie
    window: Window
    frames: Frames
    row_sets: RowSets
    siblings: Siblings
    counter: Counter
    stack: Stack
    output: Buffers
