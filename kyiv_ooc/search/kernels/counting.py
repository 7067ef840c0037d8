"""Counting the siblings' candidates in the rows of their prefix, by row or by column.

One step by row tests 256 items in one row of one sibling, and one step by column tests 32 items in
32 rows of the prefix. Siblings with a small share of the prefix's rows suit the first, and the
others the second. Either way alone is several times slower on some tables, so both are kept.
"""

from kyiv_ooc.jit import inlined, lanes, step
from kyiv_ooc.jit.lanes import LANES, MASKS, Counts
from kyiv_ooc.jit.struct import Int32s, Int64s
from kyiv_ooc.jit.words import as_int32, lowest, mix, popcount, prefetch, without_lowest
from kyiv_ooc.search.kernels.conditions import MISSING
from kyiv_ooc.search.kernels.scans import weight_of
from kyiv_ooc.search.kernels.state import (
    BY_CODE,
    MASK,
    Search,
    Selection,
    block_of,
    keep_items,
    lane_of,
    sibling,
    slot_of,
    word_of,
)
from kyiv_ooc.search.kernels.tables import list_rows, require

# Costs in clock cycles. By column: an entry, and each of its chunks. By row: a sibling's row, and
# each MASKS words of it. Counting supports costs more than finding the frequent candidates.
_ENTRY_COST = 32
_CHUNK_COST = 12
_CHUNK_COUNT_COST = 16
_LISTING_COST = 150
_ROW_COST = 24
_WORDS_COST = 6
_WORD_COUNT_COST = 8
_CODE_COST = 15

_CHUNKS_BEFORE_A_LOOK = 4
_DENSE_CHUNK = 2
"""With more rows than this in a chunk, it pays to leave out by column those that are not needed."""
_AHEAD = 8


# By column


@inlined
def columns_of(search: Search, rows: Selection, entry: int) -> tuple[int, int]:
    """Where chunk 0 has the mask of the entry's sibling, and the masks of the entry's block."""
    item = sibling(search, lane_of(entry))
    own = rows.columns + word_of(search, rows, item >> 5) * rows.stride + (item & 31)
    return own, rows.columns + word_of(search, rows, block_of(entry)) * rows.stride


@inlined
def sibling_rows(search: Search, column: int, at: int) -> tuple[int, int]:
    """The chunk at this place of a set of rows, and its rows that are in a sibling's column."""
    entry = search.row_sets.entries[at]
    return entry >> 32, entry & search.tables.cells[column + (entry >> 32) * LANES] & MASK


@inlined
def holders(search: Search, columns: int, chunk: int, mask: int) -> Counts:
    """For each item of a block, which of these rows of a chunk hold it."""
    masks = lanes.load_counts(search.tables.cells, columns + chunk * LANES)
    return masks & lanes.counts_of(mask)


@inlined
def row_at(rows: Selection, chunk: int, bit: int) -> int:
    return rows.first_row + (chunk * LANES + bit) * rows.width


@inlined
def _repeats_by_column(search: Search, rows: Selection, entry: int) -> None:
    """With tau 1 an item is frequent if it repeats. The loop ends once all of the entry's do."""
    cells, marks = search.tables.cells, rows.marks
    own, columns = columns_of(search, rows, entry)
    once = twice = lanes.counts_of(0)
    at, end, stretch, frequent = rows.begin, rows.end, _CHUNKS_BEFORE_A_LOOK, 0
    while at < end and entry & MASK & ~frequent:
        look, stretch = min(at + stretch, end), 2 * stretch
        while at < look:
            chunk, mask = sibling_rows(search, own, at)
            held = holders(search, columns, chunk, mask)
            merged = lanes.counts_of(cells[marks + 2 * chunk])
            twice = twice | held & (once | merged)
            once, at = once | held, at + 1
        frequent = lanes.not_empty(twice | once & once + lanes.counts_of(-1))
    slot = slot_of(search, rows, entry)
    search.counter.in_single[slot] = as_int32(lanes.not_empty(once))
    search.counter.frequent[slot] = as_int32(frequent)
    search.stack.work += _ENTRY_COST + (at - rows.begin) * _CHUNK_COST


@step
def _sum_by_column(search: Search, rows: Selection, entry: int, exact: bool, into: Int32s) -> None:
    """Count an entry's supports. Unless they must be `exact`, stop once all are frequent."""
    cells, marks, word = search.tables.cells, rows.marks, word_of(search, rows, block_of(entry))
    own, columns = columns_of(search, rows, entry)
    singles = weights = lanes.counts_of(0)
    at, end, stretch, work, frequent = rows.begin, rows.end, _CHUNKS_BEFORE_A_LOOK, _ENTRY_COST, 0
    while at < end and (exact or entry & MASK & ~frequent):
        look, stretch = min(at + (31 if exact else stretch), end), min(2 * stretch, 31)
        by_byte, first, any_merged = lanes.counts_of(0), at, 0
        while at < look:
            chunk, mask = sibling_rows(search, own, at)
            merged, at = mask & cells[marks + 2 * chunk], at + 1
            held = holders(search, columns, chunk, mask ^ merged)
            by_byte, any_merged = by_byte + lanes.byte_counts(held), any_merged | merged
        singles = singles + lanes.byte_sums(by_byte)
        for place in range(first, look if any_merged else first):
            chunk, merged = sibling_rows(search, own, place)
            merged &= cells[marks + 2 * chunk]
            if not exact:
                weights = weights | holders(search, columns, chunk, merged)
            while merged and exact:
                row = row_at(rows, chunk, lowest(merged))
                weights = lanes.add_where(weights, cells[row + word], -cells[row])
                merged, work = without_lowest(merged), work + _WORD_COUNT_COST
        frequent = ~lanes.at_most(singles, search.task.tau) | lanes.not_empty(weights)
    slot = slot_of(search, rows, entry)
    search.counter.in_single[slot] = as_int32(lanes.not_empty(singles))
    search.counter.frequent[slot] = as_int32(frequent)
    lanes.store(singles + weights, into, slot * LANES)
    search.stack.work += work + (at - rows.begin) * _CHUNK_COUNT_COST


# By row


@step
def _list_pairs(search: Search, rows: Selection) -> None:
    """Pair each sibling that is counted by row with each of its rows.

    Loops over the pairs have no branch that is hard to predict. If the pairs would not fit, all
    the siblings are counted by column.
    """
    cells, listed, ends = search.tables.cells, search.row_sets.listed, search.counter.pair_ends
    pairs, spare = rows.pairs, search.counter.by_code.pairs
    left, count, length = rows.by_row, 0, -1
    is_dense = rows.count > _DENSE_CHUNK * (rows.end - rows.begin) and rows.count > 4 * LANES
    while left:
        block, items = sibling(search, lowest(left)) >> 5, 0
        word = word_of(search, rows, block)
        while left and sibling(search, lowest(left)) >> 5 == block:
            bit = sibling(search, lowest(left)) & 31
            ends[bit], items = word << 5 | lowest(left), items | 1 << bit
            left = without_lowest(left)
        if is_dense or length < 0:
            length = list_rows(search, rows, word, items if is_dense else 0)
        holding = 0
        for at in range(length):
            prefetch(cells, listed[at + 2 * _AHEAD] + word)
            held = cells[listed[at] + word] & items
            spare[holding], holding = listed[at] << 32 | held, holding + (held != 0)
        for at in range(holding):
            row, held = spare[at] & ~MASK, spare[at] & MASK
            while held:
                pairs[count], count = row | ends[lowest(held)], count + 1
                held = without_lowest(held)
            if count > search.counter.most_pairs:
                rows.by_row = 0
                return
    rows.pair_count = count


@inlined
def pair_at(search: Search, pairs: Int64s, at: int) -> tuple[int, int, int]:
    """A pair's row, its sibling's first slot, and the last word that may hold a candidate."""
    pair = pairs[at]
    return pair >> 32, (pair & 31) * search.counter.lane_slots, (pair & MASK) >> 5


@step
def _frequent_by_row(search: Search, rows: Selection, tau: int) -> None:
    """Fill in `counter.frequent` and `counter.in_single` from the pairs.

    An item's first single row is noted in `in_single`. The others are counted in binary, with a
    mask for each digit, from a start at which the count overflows at tau + 1 rows in all.
    """
    cells, counter, pairs = search.tables.cells, search.counter, rows.pairs
    in_single, frequent, digits = counter.in_single, counter.frequent, counter.digits
    left, places, last_word = rows.by_row, 0, 0
    while 1 << places < tau:
        places += 1
    while left:
        slot = lowest(left) * counter.lane_slots
        last_word = word_of(search, rows, sibling(search, lowest(left)) >> 5)
        for word in range(slot + 1, slot + last_word + 1, MASKS):
            lanes.store(lanes.masks_of(0), in_single, word)
            lanes.store(lanes.masks_of(0), frequent, word)
            for place in range(places):
                digit = lanes.masks_of(-(-tau >> place & 1))
                lanes.store(digit, digits, place * counter.slots + word)
        left = without_lowest(left)
    for at in range(rows.pair_count):
        row, slot, own_word = pair_at(search, pairs, at)
        ahead, merged, word = pairs[at + _AHEAD] >> 32, lanes.masks_of(cells[row] >> 31), 1
        while True:
            prefetch(cells, ahead + word)
            items = lanes.load_masks(cells, row + word)
            seen = lanes.load_masks(in_single, slot + word)
            lanes.store(seen | items & ~merged, in_single, slot + word)
            carry = items & (seen | merged)
            for place in range(places):
                digit_at = place * counter.slots + slot + word
                digit = lanes.load_masks(digits, digit_at)
                lanes.store(digit ^ carry, digits, digit_at)
                carry = carry & (digit | merged)
            carry = carry | lanes.load_masks(frequent, slot + word)
            lanes.store(carry, frequent, slot + word)
            word += MASKS
            if word > own_word:
                break
    search.stack.work += rows.pair_count * (_ROW_COST + last_word // MASKS * _WORDS_COST)


@inlined
def mark_wanted(search: Search, rows: Selection, listed: Int64s, entries: int, mask: int) -> None:
    """Put the listed items in `counter.wanted`, or with a mask of 0 take them out again."""
    for at in range(entries):
        search.counter.wanted[slot_of(search, rows, listed[at])] = as_int32(listed[at] & mask)


@inlined
def wanted_words(search: Search, row: int, slot: int, word: int) -> int:
    """Which of a row's MASKS words from this one hold an item that a sibling wants."""
    items = lanes.load_masks(search.tables.cells, row + word)
    return lanes.not_empty(items & lanes.load_masks(search.counter.wanted, slot + word))


@step
def count_by_row(
    search: Search, rows: Selection, listed: Int64s, entries: int, into: Int32s
) -> None:
    """Fill in the supports of the listed candidates whose siblings are counted by row."""
    cells, added, having = search.tables.cells, 0, 0
    for at in range(entries):
        having |= 1 << lane_of(listed[at])
        if rows.by_row >> lane_of(listed[at]) & 1:
            lanes.store(lanes.counts_of(0), into, slot_of(search, rows, listed[at]) * LANES)
    mark_wanted(search, rows, listed, entries, MASK)
    for at in range(rows.pair_count):
        row, slot, own_word = pair_at(search, rows.pairs, at)
        if not having >> (rows.pairs[at] & 31) & 1:
            continue
        weight = weight_of(cells[row])
        for first in range(1, own_word + 1, MASKS):
            words = wanted_words(search, row, slot, first)
            while words:
                word, words, added = first + lowest(words), without_lowest(words), added + 1
                so_far = lanes.load_counts(into, (slot + word) * LANES)
                so_far = lanes.add_where(so_far, cells[row + word], weight)
                lanes.store(so_far, into, (slot + word) * LANES)
    mark_wanted(search, rows, listed, entries, 0)
    search.stack.work += rows.pair_count * _ROW_COST + added * _WORD_COUNT_COST


# Conditions that count persons or sensitive values. These are tested for one sibling at a time.


@inlined
def _join_by_code(search: Search, rows: Selection, column: int, last_word: int) -> None:
    """Join the sibling's rows that have the same code, so that counting rows counts codes.

    The table BY_CODE starts with the rows whose code is missing, joined into one that is not
    counted. Then come the merged rows, joined into one that is frequent by itself.
    """
    cells, table, joined = search.tables.cells, search.counter.code_rows, search.counter.by_code
    codes, columns, width = search.window.codes, search.conditions.columns, last_word + 1
    missing, places = search.tables.at[BY_CODE], 4
    while places < 2 * rows.pair_count:
        places *= 2
    for place in range(places):
        table[place] = 0
    for word in range(2 * width):
        cells[missing + word] = 0
    merged, filled = missing + width, 1
    cells[merged], joined.pairs[0] = -1, merged << 32 | last_word << 5
    for at in range(rows.pair_count):
        row = rows.pairs[at] >> 32
        code = codes[cells[row] * columns + column] if cells[row] >= 0 else MISSING
        to = missing if cells[row] >= 0 else merged
        if code != MISSING:
            place = mix(code, 1) & (places - 1)
            while table[place] and cells[table[place]] != code:
                place = (place + 1) & (places - 1)
            to = table[place]
            if to == 0:
                to = table[place] = merged + filled * width
                cells[to], joined.pairs[filled] = code, to << 32 | last_word << 5
                filled += 1
                for word in range(1, width):
                    cells[to + word] = 0
        for word in range(1, width):
            cells[to + word] |= cells[row + word]
    joined.pair_count, joined.layout, joined.by_row = filled, rows.layout, 1
    search.stack.work += rows.pair_count * (_CODE_COST + width)


@step
def _meet_conditions(search: Search, rows: Selection, passed: Int32s) -> None:
    """Test the sibling's candidates against each condition. The first column is joined last."""
    conditions, counter, slots = search.conditions, search.counter, search.counter.slots
    first_coded = conditions.count - conditions.columns
    last_word = word_of(search, rows, sibling(search, 0) >> 5)
    if not require(search, BY_CODE, (rows.pair_count + 2) * (last_word + 1) + MASKS):
        counter.by_code.pair_count = 0
        return
    for condition in range(conditions.count - 1, -1, -1):
        counted, tau = rows, search.task.tau
        if condition >= first_coded:
            _join_by_code(search, rows, condition - first_coded, last_word)
            counted, tau = counter.by_code, conditions.least[condition - first_coded] - 1
        _frequent_by_row(search, counted, tau)
        for word in range(1, last_word + 1):
            passed[condition * slots + word] = counter.frequent[word]
    for word in range(1, last_word + 1):
        counter.in_single[word] |= search.tables.cells[search.tables.at[BY_CODE] + word]
        for condition in range(1, conditions.count):
            counter.frequent[word] &= passed[condition * slots + word]


# From counts to verdicts


@inlined
def _choose_by_row(
    search: Search, rows: Selection, depth: int, having: int, entries: int, exact: bool
) -> int:
    """The siblings with so small a share of their prefix's rows that those are quicker to sweep."""
    stack, chunks = search.stack, rows.end - rows.begin
    chunk_cost = _CHUNK_COUNT_COST if exact or search.task.tau > 1 else _CHUNK_COST
    by_column = entries * (_ENTRY_COST + chunks * chunk_cost) - _LISTING_COST - chunks * _CHUNK_COST
    if by_column < 0 or is_witnessed(search, depth):
        return 0
    by_row = popcount(having) * (_ROW_COST + rows.width // MASKS * _WORDS_COST)
    by_row += exact * (popcount(having) * _ROW_COST + entries * _WORD_COUNT_COST)
    share = min(1.0, by_column / (by_row * rows.count + 1))
    supports = lanes.load_counts(stack.supports, search.siblings.first)
    return having & lanes.at_most(supports, int(share * stack.support[max(depth - 1, 1)]))


@step
def find_frequent(
    search: Search,
    rows: Selection,
    depth: int,
    listed: Int64s,
    entries: int,
    exact: bool,
    into: Int32s,
) -> None:
    """For a list of candidates, fill in `counter.frequent` and `counter.in_single`.

    Counting by column leaves the supports in `into`, and testing conditions leaves there the items
    that meet each. Unless `exact`, supports and `in_single` are right only for rare candidates.
    """
    having = 0
    for at in range(entries):
        having |= 1 << lane_of(listed[at])
    rows.by_row = having
    if not search.conditions.columns:
        rows.by_row = _choose_by_row(search, rows, depth, having, entries, exact)
    if rows.by_row:
        _list_pairs(search, rows)
    if search.conditions.columns:
        _meet_conditions(search, rows, into)
    elif rows.by_row:
        _frequent_by_row(search, rows, search.task.tau)
    for at in range(entries if rows.by_row != having else 0):
        if rows.by_row >> lane_of(listed[at]) & 1:
            continue
        if exact or search.task.tau > 1:
            _sum_by_column(search, rows, listed[at], exact, into)
        else:
            _repeats_by_column(search, rows, listed[at])


@inlined
def children_by_support(search: Search, depth: int, entries: int) -> int:
    """Keep the children that have fewer rows than both of their parents."""
    counter, siblings, stack, kept = search.counter, search.siblings, search.stack, 0
    parent = (depth - 1) * search.items.blocks
    for at in range(entries):
        entry = siblings.children[at]
        slot = slot_of(search, counter.prefix, entry)
        counts = lanes.load_counts(counter.counts, slot * LANES)
        others = lanes.load_counts(stack.counts, (parent + block_of(entry)) * LANES)
        own = stack.supports[siblings.first + lane_of(entry)]
        fewer = lanes.less(counts, others) & lanes.at_most(counts, own - 1)
        kept = keep_items(siblings.children, kept, entry, counter.frequent[slot] & fewer)
    return kept


@step
def _children_by_witness(search: Search, entries: int) -> int:
    """Keep the children that a single row holds, and that lack a row of each of their parents."""
    rows, cells, kept = search.counter.prefix, search.tables.cells, 0
    for place in range(entries):
        entry = search.siblings.candidates[place]
        entry &= search.counter.frequent[slot_of(search, rows, entry)] | ~MASK
        own, columns = columns_of(search, rows, entry)
        single = only_own = only_other = lanes.counts_of(0)
        at, end, marks, stretch, shown = rows.begin, rows.end, rows.marks, _CHUNKS_BEFORE_A_LOOK, 0
        while at < end and entry & MASK & ~shown:
            look, stretch = min(at + stretch, end), 2 * stretch
            while at < look:
                chunk, mask = sibling_rows(search, own, at)
                held, at = holders(search, columns, chunk, search.row_sets.entries[at]), at + 1
                single = single | held & lanes.counts_of(mask & ~cells[marks + 2 * chunk])
                only_own = only_own | ~held & lanes.counts_of(mask)
                only_other = only_other | held & ~lanes.counts_of(mask)
            shown = lanes.not_empty(only_own) & lanes.not_empty(only_other)
            shown &= lanes.not_empty(single)
        kept = keep_items(search.siblings.children, kept, entry, shown)
        search.stack.work += _ENTRY_COST + (at - rows.begin) * _CHUNK_COST
    return kept


@inlined
def is_witnessed(search: Search, depth: int) -> bool:
    """Whether the children of the nodes at `depth` are found without counting their supports.

    Below the leaves, supports serve only to choose counting by row, which narrow tables never need.
    """
    task = search.task
    return depth > task.stored and search.stack.child_entries[depth - 1] <= task.witness_entries


@inlined
def _possible_parents(search: Search, entries: int) -> int:
    """The lanes with two frequent candidates that single rows hold. Only those can be joined."""
    counter, once, twice = search.counter, 0, 0
    for at in range(entries):
        entry = search.siblings.candidates[at]
        slot = slot_of(search, counter.prefix, entry)
        children = entry & counter.frequent[slot] & counter.in_single[slot] & MASK
        lane = lane_of(entry)
        twice |= int(children != 0) << lane & once | int(without_lowest(children) != 0) << lane
        once |= int(children != 0) << lane
    return twice


@inlined
def classify(search: Search, depth: int, entries: int, last: bool) -> tuple[int, int]:
    """Sort the candidates into rare ones, and children that are worth extending.

    No superset of a child that has the same rows as one of its two parents is minimal. Unless a
    level is stored, a child also matters only if a single row holds it. Returns the number of
    entries in `siblings.rare`, and in `siblings.children`.
    """
    task, counter = search.task, search.counter
    siblings, coded = search.siblings, search.conditions.columns
    rows, exact = counter.prefix, not (last or is_witnessed(search, depth))
    into = counter.passed if coded else counter.counts
    find_frequent(search, rows, depth, siblings.candidates, entries, exact, into)
    counts_rare, rare_entries, unsure = task.keep & task.many_rows, 0, 0
    parents = -task.store if task.store or not exact else _possible_parents(search, entries)
    for at in range(entries):
        entry = siblings.candidates[at]
        slot = slot_of(search, rows, entry)
        rare = counter.in_single[slot] & ~counter.frequent[slot]
        children = counter.frequent[slot] & (counter.in_single[slot] | -task.store)
        children &= -(parents >> lane_of(entry) & 1)
        rare_entries = keep_items(siblings.rare, rare_entries, entry, rare)
        unsure = keep_items(siblings.children, unsure, entry, children | rare & -counts_rare)
    if unsure and rows.by_row:
        count_by_row(search, rows, siblings.children, unsure, counter.counts)
    if rare_entries and task.keep and coded and (task.tau > 1 or search.conditions.count > 1):
        count_by_row(search, counter.by_code, siblings.rare, rare_entries, counter.distinct)
    if last:
        return rare_entries, 0
    if exact:
        return rare_entries, children_by_support(search, depth, unsure)
    return rare_entries, _children_by_witness(search, entries)
