"""Counting the siblings' candidates in the rows of their prefix, by row or by column.

One step by row tests 256 items in one row, and one step by column tests 32 items in 32 rows.
Siblings with few rows suit the first, and share one sweep over them. The others suit the second.
"""

from kyiv_ooc.jit import inlined, lanes, step
from kyiv_ooc.jit.lanes import LANES, MASKS, Counts
from kyiv_ooc.jit.struct import Int32s, Int64s
from kyiv_ooc.jit.words import as_int32, lowest, popcount, prefetch, without_lowest
from kyiv_ooc.search.kernels.candidates import (
    first_slot,
    lane_of,
    lanes_in,
    slot_of,
    word_of,
)
from kyiv_ooc.search.kernels.frames import column_at
from kyiv_ooc.search.kernels.persons import join_by_person
from kyiv_ooc.search.kernels.row_sets import list_rows
from kyiv_ooc.search.kernels.rows import weight_of
from kyiv_ooc.search.kernels.state import MASK, Search, Selection

# Costs in clock cycles. By column: an entry, and each of its chunks. By row: a sibling's row, and
# each MASKS words of it. Counting supports costs more than finding repeats.
_ENTRY_COST = 20
_CHUNK_COST = 12
_CHUNK_COUNT_COST = 20
_ROW_COST = 40
_WORDS_COST = 5
_WORD_COUNT_COST = 8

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
def _repeats_by_row(search: Search, rows: Selection) -> None:
    cells, counter = search.frames.cells, search.counter
    in_single, repeated = counter.in_single, counter.repeated
    last_word, by_row, left = rows.word, rows.by_row, rows.by_row
    while left:
        slot, left = first_slot(search, lowest(left)), without_lowest(left)
        for word in range(1, last_word + 1, MASKS):
            lanes.store(lanes.masks_of(0), in_single, slot + word)
            lanes.store(lanes.masks_of(0), repeated, slot + word)
    for at in range(rows.count):
        row = rows.rows[at]
        prefetch(cells, rows.rows[at + _AHEAD])
        left, merged = cells[row + last_word] & by_row, lanes.masks_of(cells[row] >> 31)
        while left:
            slot, left, word = first_slot(search, lowest(left)), without_lowest(left), 1
            while True:
                items = lanes.load_masks(cells, row + word)
                seen = lanes.load_masks(in_single, slot + word)
                again = lanes.both(items, lanes.either(seen, merged))
                again = lanes.either(again, lanes.load_masks(repeated, slot + word))
                lanes.store(again, repeated, slot + word)
                seen = lanes.either(seen, lanes.without(items, merged))
                lanes.store(seen, in_single, slot + word)
                word += MASKS
                if word > last_word:
                    break
    search.stack.work += rows.count * _row_cost(rows)


@inlined
def _repeats_by_column(search: Search, rows: Selection, entry: int, watched: int) -> None:
    """It ends early if there are `watched` items, once all of those are repeated."""
    cells, marks = search.frames.cells, search.frames.chunk_marks[rows.frame]
    own = sibling_column(search, rows, entry)
    columns = column_at(search, rows.frame, word_of(search, rows, entry))
    once = twice = lanes.counts_of(0)
    at, end, repeated = rows.begin, rows.end, 0
    stretch = _CHUNKS_BEFORE_A_LOOK if watched else end
    while at < end and (watched == 0 or watched & ~repeated):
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
    search.counter.repeated[slot] = as_int32(repeated)
    search.stack.work += _ENTRY_COST + (at - rows.begin) * _CHUNK_COST


@step
def find_repeats(
    search: Search, rows: Selection, depth: int, listed: Int64s, entries: int, counts: bool
) -> Selection:
    """For a list of candidates, fill in `counter.in_single` and `counter.repeated`.

    Unless `counts` will follow, the first is right only of the items that are not repeated. Returns
    the rows whose number is compared with tau: these, or one for each of their persons.
    """
    having = rows.by_row = lanes_in(listed, entries)
    if not search.task.persons:
        rows.by_row &= _choose_by_row(search, rows, depth, popcount(having), entries, counts)
    if rows.by_row:
        list_rows(search, rows)
        if search.task.persons:
            join_by_person(search, rows)
            rows = search.counter.by_person
        _repeats_by_row(search, rows)
    for at in range(entries if rows.by_row != having else 0):
        if not rows.by_row >> lane_of(listed[at]) & 1:
            _repeats_by_column(search, rows, listed[at], 0 if counts else listed[at] & MASK)
    return rows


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


@inlined
def _count_by_column(search: Search, rows: Selection, entry: int) -> Counts:
    cells, marks = search.frames.cells, search.frames.chunk_marks[rows.frame]
    own, word = sibling_column(search, rows, entry), word_of(search, rows, entry)
    columns, counts, added = column_at(search, rows.frame, word), lanes.counts_of(0), 0
    for at in range(rows.begin, rows.end):
        chunk, mask = sibling_rows(search, own, at)
        merged = mask & cells[marks + 2 * chunk]
        counts = lanes.add_popcounts(counts, holders(search, columns, chunk, mask & ~merged))
        while merged:
            row = row_at(search, rows, chunk, lowest(merged))
            counts = lanes.add_where(counts, cells[row + word], -cells[row])
            merged, added = without_lowest(merged), added + 1
    search.stack.work += (rows.end - rows.begin) * _CHUNK_COUNT_COST + added * _WORD_COUNT_COST
    return counts


@step
def count_rows(search: Search, rows: Selection, entries: int, counts: Int32s) -> None:
    """By slot and lane, how many rows hold each item of `siblings.unsure`."""
    unsure, wanted, by_row = search.siblings.unsure, search.counter.wanted, 0
    for at in range(entries):
        slot, found = slot_of(search, rows, unsure[at]), lanes.counts_of(0)
        if rows.by_row >> lane_of(unsure[at]) & 1:
            wanted[slot], by_row = as_int32(unsure[at]), by_row | 1 << lane_of(unsure[at])
        else:
            found = _count_by_column(search, rows, unsure[at])
        lanes.store(found, counts, slot * LANES)
    if by_row:
        _count_by_row(search, rows, by_row, counts)
        for at in range(entries):
            wanted[slot_of(search, rows, unsure[at])] = 0
