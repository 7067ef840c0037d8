"""Counting the siblings' candidates in the rows of their prefix, by row or by column.

One step by row tests 256 items in one row, and one step by column tests 32 items in 32 rows.
Siblings with few rows suit the first, and share one sweep over them. The others suit the second.
"""

from kyiv_ooc.jit import inlined, lanes, step
from kyiv_ooc.jit.lanes import LANES, MASKS, Counts
from kyiv_ooc.jit.struct import Int32s, Int64s
from kyiv_ooc.jit.words import as_int32, lowest, mix, popcount, prefetch, without_lowest
from kyiv_ooc.search.kernels.candidates import (
    first_slot,
    lane_of,
    lanes_in,
    slot_of,
    word_of,
)
from kyiv_ooc.search.kernels.conditions import MISSING
from kyiv_ooc.search.kernels.frames import column_at, require
from kyiv_ooc.search.kernels.row_sets import list_rows
from kyiv_ooc.search.kernels.rows import weight_of
from kyiv_ooc.search.kernels.state import BY_CODE, MASK, Search, Selection

# Costs in clock cycles. By column: an entry, and each of its chunks. By row: a sibling's row, and
# each MASKS words of it. Counting supports costs more than finding repeats.
_ENTRY_COST = 20
_CHUNK_COST = 12
_CHUNK_COUNT_COST = 20
_ROW_COST = 40
_WORDS_COST = 5
_WORD_COUNT_COST = 8
_CODE_COST = 15

_CHUNKS_BEFORE_A_LOOK = 4
_AHEAD = 6


@inlined
def row_at(search: Search, rows: Selection, chunk: int, lane: int) -> int:
    return search.frames.at[rows.frame] + (chunk * LANES + lane) * rows.width


@inlined
def sibling_column(search: Search, rows: Selection, entry: int) -> int:
    """The column of the entry's sibling: a chunk's mask lies LANES after that of the last."""
    return column_at(search, rows.frame, rows.word) + lane_of(entry)


@inlined
def sibling_rows(search: Search, column: int, at: int) -> tuple[int, int]:
    """The chunk at this place of a set of rows, and its rows that are in a sibling's column."""
    entry = search.row_sets.entries[at]
    return entry >> 32, entry & search.frames.cells[column + (entry >> 32) * LANES] & MASK


@inlined
def holders(search: Search, columns: int, chunk: int, mask: int) -> Counts:
    """For each item of a word, which of these rows of a chunk hold it."""
    masks = lanes.load_counts(search.frames.cells, columns + chunk * LANES)
    return lanes.both(masks, lanes.counts_of(mask))


@inlined
def _row_cost(rows: Selection) -> int:
    return _ROW_COST + (rows.word + MASKS - 1) // MASKS * _WORDS_COST


@inlined
def _choose_by_row(
    search: Search, rows: Selection, depth: int, siblings: int, entries: int, counts: bool
) -> int:
    """The siblings with so small a share of their prefix's rows that those are quicker to sweep."""
    stack, chunks = search.stack, rows.end - rows.begin
    by_column = entries * (_ENTRY_COST + chunks * (_CHUNK_COST + counts * _CHUNK_COUNT_COST))
    by_row = siblings * _row_cost(rows) + counts * entries * _WORD_COUNT_COST
    share = min(1.0, by_column / (by_row * rows.count + 1))
    supports_at = ((depth - 1) * search.items.blocks + search.siblings.block) * LANES
    most = int(share * stack.support[max(depth - 1, 1)])
    return lanes.at_most(lanes.load_counts(stack.counts, supports_at), most)


@step
def _frequent_by_row(search: Search, rows: Selection, tau: int) -> None:
    """An item's first single row is noted in `in_single`, and the others are counted in binary,
    with a mask for each digit. The count starts where it overflows at tau + 1 rows in all.
    """
    cells, counter = search.frames.cells, search.counter
    in_single, frequent, digits = counter.in_single, counter.frequent, counter.digits
    last_word, by_row, left = rows.word, rows.by_row, rows.by_row
    places = 0
    while 1 << places < tau:
        places += 1
    while left:
        slot, left = first_slot(search, lowest(left)), without_lowest(left)
        for word in range(slot + 1, slot + last_word + 1, MASKS):
            lanes.store(lanes.masks_of(0), in_single, word)
            lanes.store(lanes.masks_of(0), frequent, word)
            for place in range(places):
                digit = lanes.masks_of(-(-tau >> place & 1))
                lanes.store(digit, digits, place * counter.slots + word)
    for at in range(rows.count):
        row = rows.rows[at]
        prefetch(cells, rows.rows[at + _AHEAD])
        left, merged = cells[row + last_word] & by_row, lanes.masks_of(cells[row] >> 31)
        while left:
            slot, left, word = first_slot(search, lowest(left)), without_lowest(left), 1
            while True:
                items = lanes.load_masks(cells, row + word)
                seen = lanes.load_masks(in_single, slot + word)
                lanes.store(
                    lanes.either(seen, lanes.without(items, merged)), in_single, slot + word
                )
                carry = lanes.both(items, lanes.either(seen, merged))
                for place in range(places):
                    digit = lanes.load_masks(digits, place * counter.slots + slot + word)
                    lanes.store(
                        lanes.differing(digit, carry), digits, place * counter.slots + slot + word
                    )
                    carry = lanes.both(carry, lanes.either(digit, merged))
                carry = lanes.either(carry, lanes.load_masks(frequent, slot + word))
                lanes.store(carry, frequent, slot + word)
                word += MASKS
                if word > last_word:
                    break
    search.stack.work += rows.count * _row_cost(rows)


@inlined
def _repeats_by_column(search: Search, rows: Selection, entry: int) -> None:
    """With tau 1 an item is frequent if it repeats. The loop ends once all of the entry's do."""
    cells, marks = search.frames.cells, search.frames.chunk_marks[rows.frame]
    own = sibling_column(search, rows, entry)
    columns = column_at(search, rows.frame, word_of(search, rows, entry))
    once = twice = lanes.counts_of(0)
    at, end, repeated = rows.begin, rows.end, 0
    stretch = _CHUNKS_BEFORE_A_LOOK
    while at < end and entry & MASK & ~repeated:
        look, stretch = min(at + stretch, end), 2 * stretch
        while at < look:
            chunk, mask = sibling_rows(search, own, at)
            held = holders(search, columns, chunk, mask)
            merged = lanes.counts_of(cells[marks + 2 * chunk])
            twice = lanes.either(twice, lanes.both(held, lanes.either(once, merged)))
            once = lanes.either(once, lanes.without(held, merged))
            at += 1
        repeated = lanes.not_empty(lanes.either(twice, lanes.without_lowest(once)))
    slot = slot_of(search, rows, entry)
    search.counter.in_single[slot] = as_int32(lanes.not_empty(once))
    search.counter.frequent[slot] = as_int32(repeated)
    search.stack.work += _ENTRY_COST + (at - rows.begin) * _CHUNK_COST


@inlined
def _count_by_column(
    search: Search, rows: Selection, entry: int, exact: bool, into: Int32s
) -> None:
    """Unless the counts must be `exact`, the loop ends once all the entry's items are frequent."""
    cells, marks, tau = search.frames.cells, search.frames.chunk_marks[rows.frame], search.task.tau
    own, word = sibling_column(search, rows, entry), word_of(search, rows, entry)
    columns, singles = column_at(search, rows.frame, word), lanes.counts_of(0)
    weights, at, end, added, frequent = singles, rows.begin, rows.end, 0, 0
    stretch = end if exact else _CHUNKS_BEFORE_A_LOOK
    while at < end and entry & MASK & ~frequent:
        look, stretch = min(at + stretch, end), 2 * stretch
        while at < look:
            chunk, mask = sibling_rows(search, own, at)
            merged, at = mask & cells[marks + 2 * chunk], at + 1
            if mask != merged:
                singles = lanes.add_popcounts(
                    singles, holders(search, columns, chunk, mask & ~merged)
                )
            if not exact:
                weights = lanes.either(weights, holders(search, columns, chunk, merged))
            while exact and merged:
                row = row_at(search, rows, chunk, lowest(merged))
                weights = lanes.add_where(weights, cells[row + word], -cells[row])
                merged, added = without_lowest(merged), added + 1
        frequent = ~lanes.at_most(singles, tau) | lanes.not_empty(weights)
    slot = slot_of(search, rows, entry)
    search.counter.in_single[slot] = as_int32(lanes.not_empty(singles))
    search.counter.frequent[slot] = as_int32(frequent)
    lanes.store(lanes.plus(singles, weights), into, slot * LANES)
    search.stack.work += (at - rows.begin) * _CHUNK_COUNT_COST + added * _WORD_COUNT_COST


@inlined
def _join_by_code(search: Search, rows: Selection, column: int) -> int:
    """Join the one sibling's rows that have the same code, so that counting rows counts codes.

    The merged rows are joined too, into one that is frequent by itself. So are the rows whose code
    is missing, into one that is not listed. Returns where that one starts.
    """
    counter, cells, width = search.counter, search.frames.cells, rows.width
    joined, table = counter.by_code, counter.code_rows
    codes, columns = search.window.codes, search.conditions.columns
    count, missing, places = rows.count, search.frames.at[BY_CODE], 4
    while places < 2 * count:
        places *= 2
    for place in range(places):
        table[place] = 0
    for word in range(2 * width):
        cells[missing + word] = 0
    merged = missing + width
    cells[merged], joined.rows[0], filled = -1, merged, 1
    for at in range(count):
        row = rows.rows[at]
        code = codes[cells[row] * columns + column] if cells[row] >= 0 else MISSING
        to = missing if cells[row] >= 0 else merged
        if code != MISSING:
            place = mix(code, 1) & (places - 1)
            while table[place] and cells[table[place]] != code:
                place = (place + 1) & (places - 1)
            if table[place] == 0:
                table[place] = joined.rows[filled] = merged + filled * width
                cells[table[place]], filled = code, filled + 1
                for word in range(1, width):
                    cells[table[place] + word] = 0
            to = table[place]
        for word in range(1, width):
            cells[to + word] |= cells[row + word]
    joined.count, joined.layout = filled, rows.layout
    joined.word, joined.by_row = rows.word, rows.by_row
    search.stack.work += count * (_CODE_COST + width)
    return missing


@step
def _meet_conditions(search: Search, rows: Selection, passed: Int32s) -> None:
    """Test one sibling's candidates against each condition. The first column is joined last."""
    conditions, counter, slots = search.conditions, search.counter, search.counter.slots
    first_coded, missing = conditions.count - conditions.columns, 0
    if not require(search, BY_CODE, (rows.count + 2) * rows.width + MASKS):
        counter.by_code.count = 0
        return
    for condition in range(conditions.count - 1, -1, -1):
        counted, tau = rows, search.task.tau
        if condition >= first_coded:
            missing = _join_by_code(search, rows, condition - first_coded)
            counted, tau = counter.by_code, conditions.least[condition - first_coded] - 1
        _frequent_by_row(search, counted, tau)
        for word in range(1, rows.word + 1):
            passed[condition * slots + word] = counter.frequent[word]
    for word in range(1, rows.word + 1):
        counter.in_single[word] |= search.frames.cells[missing + word]
        for condition in range(1, conditions.count):
            counter.frequent[word] &= passed[condition * slots + word]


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

    Counting by column leaves the supports in `into`, and testing conditions leaves there who meets
    each. Unless `exact`, supports and `in_single` are right only for the rare candidates.
    """
    having = rows.by_row = lanes_in(listed, entries)
    if not search.conditions.columns:
        rows.by_row &= _choose_by_row(search, rows, depth, popcount(having), entries, exact)
    if rows.by_row:
        list_rows(search, rows)
        if search.conditions.columns:
            _meet_conditions(search, rows, into)
        else:
            _frequent_by_row(search, rows, search.task.tau)
    for at in range(entries if rows.by_row != having else 0):
        if rows.by_row >> lane_of(listed[at]) & 1:
            continue
        if exact or search.task.tau > 1:
            _count_by_column(search, rows, listed[at], exact, into)
        else:
            _repeats_by_column(search, rows, listed[at])


@inlined
def wanted_words(search: Search, row: int, slot: int, word: int) -> int:
    """Which of a row's MASKS words from this one hold an item that a sibling wants."""
    items = lanes.load_masks(search.frames.cells, row + word)
    return lanes.not_empty(lanes.both(items, lanes.load_masks(search.counter.wanted, slot + word)))


@inlined
def _count_by_row(search: Search, rows: Selection, counted: int, counts: Int32s) -> None:
    cells, last_word, added = search.frames.cells, rows.word, 0
    for at in range(rows.count):
        row = rows.rows[at]
        left, weight = cells[row + last_word] & counted, weight_of(cells[row])
        while left:
            slot, left = first_slot(search, lowest(left)), without_lowest(left)
            for first in range(1, last_word + 1, MASKS):
                words = wanted_words(search, row, slot, first)
                while words:
                    word, words, added = first + lowest(words), without_lowest(words), added + 1
                    so_far = lanes.load_counts(counts, (slot + word) * LANES)
                    so_far = lanes.add_where(so_far, cells[row + word], weight)
                    lanes.store(so_far, counts, (slot + word) * LANES)
    search.stack.work += rows.count * _ROW_COST + added * _WORD_COUNT_COST


@step
def count_rows(
    search: Search, rows: Selection, listed: Int64s, entries: int, counts: Int32s
) -> None:
    """Fill in the supports of the listed candidates that were not counted by column."""
    wanted, by_row = search.counter.wanted, 0
    for at in range(entries):
        if rows.by_row >> lane_of(listed[at]) & 1:
            slot = slot_of(search, rows, listed[at])
            wanted[slot], by_row = as_int32(listed[at]), by_row | 1 << lane_of(listed[at])
            lanes.store(lanes.counts_of(0), counts, slot * LANES)
    if by_row:
        _count_by_row(search, rows, by_row, counts)
        for at in range(entries):
            wanted[slot_of(search, rows, listed[at])] = 0
