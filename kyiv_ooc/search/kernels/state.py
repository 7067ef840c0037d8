"""Everything that the search kernels read and write. `workspace.py` allocates it."""

from kyiv_ooc.compiling.struct import Bytes, Changing, Int32s, Int64s, Struct

MASK = (1 << 32) - 1
"""The low half of an entry; the high half is its block."""

# Why `advance` returned. After any reason but the first, calling it again carries on.
DONE, PAUSED, OUTPUT_FULL, TALLY_FULL, NEEDS_PAGE, NEEDS_ROWS = range(6)
# What became of a node, inside the walk.
LEAVE, DESCEND = range(6, 8)

# Where counts come from: the rows at hand, or a tally that is added up over blocks of rows.
DIRECT, GATHER, SETTLE = range(3)

# The arrays of a stored level; array `kind` of level `size` has the number size * ARRAYS + kind.
START, ENTRY, FIRST, SUPPORT, ARRAYS = range(5)

# The counters of each size.
CANDIDATES, BY_SUPPORT, BY_LEMMA, BY_COROLLARY, FREQUENT, FOUND, PROOF_WORK, COUNTERS = range(8)

WHOLE = 0
"""The frame of the whole table. Any other frame is named by the depth at which it was built."""


class Task(Struct):
    """What one work unit is to do."""

    stored: int  # the deepest stored level; its nodes are the leaves
    first_size: int  # sizes first_size..last_size are reported
    last_size: int
    tau: int
    store: int  # write the level after `stored`
    keep: int  # write the itemsets, not only their number
    bounds: int
    corollary_from: int  # the least support of a group for which the Corollary is tried
    counting: int  # DIRECT, GATHER or SETTLE
    # The unit covers [start, stop) in preorder. A position is a leaf and the items below it.
    start_leaf: int
    start_length: int
    start_items: Int64s
    stop_leaf: int
    stop_length: int
    stop_items: Int64s


class Alphabet(Struct):
    """The items of the search, by number."""

    blocks: int
    any_twins: int
    column: Int32s  # items of one column share no row
    cells_below: Int32s  # how many lower numbers a row holds, on average
    twins: Int32s  # how many items of the table this one stands for
    has_twins: Int64s  # a mask for each block


class Trie(Struct):
    """The stored levels, as arrays in one address space whose pages come and go."""

    memory: Bytes
    present: Bytes
    page_shift: int
    base: Int64s  # by array: its address, the log of its width, and a mask of that width
    shift: Int64s
    mask: Int64s
    missing: Changing  # the first page that was wanted and absent, or -1


class Rows(Struct):
    """The rows at hand: all of the table, or those that some roots need, or one block."""

    count: Changing
    partial: int
    number: Int32s  # if they are only a part of the table, each row's number there
    offsets: Int64s
    cells: Bytes  # item numbers, ascending in each row, `cell_width` bytes each
    cell_width: int
    unsorted: Int32s  # room for one row and a block more, while it is added
    first_root: int  # `holders` lists the rows of the items first_root..end_root-1
    end_root: int
    holder_start: Int64s
    holders: Int32s
    whole: Int64s  # the frame of the whole table, if whole_words is not 0
    whole_words: int


class Frames(Struct):
    """A stack of frames. A frame numbers one prefix's rows from 0 and holds, for each block of
    items and each 64 rows, the 32 words that say which of those rows hold each item."""

    bits: Int64s
    bits_room: int
    row_numbers: Int32s  # each row's place among the rows at hand
    row_room: int
    marked: Int64s  # by size: the frame's rows that are known to be at risk
    slot: Int32s  # by block: its place in the frames under the current root, or -1
    blocks: Int32s  # the blocks that have a slot
    slots: Changing
    words: Int64s  # by frame, like the next three
    bits_at: Int64s
    bits_end: Int64s
    words_before: Int64s  # of the frames below it on the stack; places its rows and marks


class Stack(Struct):
    """The current prefix. Arrays are by depth, which is the number of items in a prefix."""

    depth: Changing  # the node whose children are being visited; -1 before the walk begins
    height: int  # the stride of the arrays that are by depth and dropped item
    leaf: Changing
    root_leaves_from: Changing  # the leaves of the root whose rows were last asked for
    root_leaves_to: Changing
    work: Changing  # roughly, clock cycles since the last pause
    quota: int
    path: Int64s  # path[depth] is the item added to the prefix of that depth
    support: Int64s
    frame: Int64s
    # The prefix's rows, as the non-zero words of a bitset in its frame.
    row_stride: int
    row_words: Int64s
    row_index: Int32s
    row_bits: Int64s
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
    # For the support test. By leaf of the group and dropped item: the range of entries that holds
    # that subset's children. By dropped item and block: which of them it is for the current leaf.
    subset_lists: Int64s
    subset_entry: Int64s
    first_block: Int64s  # by leaf among the first 32 items: the candidates that pass the test
    common: Int64s
    stamp: Changing
    group_stamp: Changing
    # For the node being extended.
    tallied: Changing  # its counts are in `cell_tally`, with the sum of each item's rows above them
    cell_tally: Int64s
    row_list: Int32s
    rare: Int64s
    rare_tally: Int64s
    scratch: Int64s


class Proofs(Struct):
    """Past the stored levels: the rows of each prefix less one of its items, built on demand."""

    ready: Int64s  # by dropped item: the depth down to which its row sets are current
    at: Int64s  # by depth and dropped item, like the next
    words: Int64s
    index: Int32s
    bits: Int64s


class Tally(Struct):
    """Counts added up over blocks of rows, 32 for each entry of candidates in walk order."""

    counts: Int32s
    witnesses: Int32s  # tau rows for each count
    room: int
    used: Changing
    unsettled: Changing  # entries that later rows could still change


class Output(Struct):
    """What a unit yields. Python empties the buffers between calls."""

    counters: Int64s
    overflowed: Changing  # more itemsets than 62 bits can count
    exposure: Bytes  # by row: the size of its smallest itemset, or 0
    involvement: Int64s  # by size and item: the itemsets that hold it
    # Itemsets; each size has `room` places in each buffer (see docs/format.md).
    room: int
    needed: Changing
    shared: Bytes
    items: Int32s
    supports: Int32s
    rows: Int32s
    itemset_count: Int64s
    item_count: Int64s
    row_count: Int64s
    previous: Int64s  # by size: the prefix of the last itemset written
    # The level being stored.
    level_room: int
    entries: Int64s
    entry_parent: Int64s
    entry_count: Changing
    node_supports: Int32s
    node_count: Changing


class Search(Struct):
    task: Task
    alphabet: Alphabet
    trie: Trie
    rows: Rows
    frames: Frames
    stack: Stack
    proofs: Proofs
    tally: Tally
    output: Output
