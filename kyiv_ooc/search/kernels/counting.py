"""Counting the candidates in the rows of their prefix, by row or by column.

One step by row tests 256 items in one row, and one step by column tests 32 items in 32 rows. Sparse
sets of rows suit the first, and dense ones the second.
"""

from kyiv_ooc.compiling import lanes
from kyiv_ooc.compiling.jit import inlined, step
from kyiv_ooc.compiling.lanes import LANES, MASKS, Counts
from kyiv_ooc.compiling.struct import Int64s
from kyiv_ooc.compiling.words import as_int32, lowest, mix, without_lowest
from kyiv_ooc.search.kernels.frames import column_at, require
from kyiv_ooc.search.kernels.row_sets import list_rows
from kyiv_ooc.search.kernels.rows import weight_of
from kyiv_ooc.search.kernels.state import BY_PERSON, MASK, Search, Selection

# Costs in clock cycles: for each chunk and word, for starting a list, and for each listed row.
_CHUNK_REPEAT_COST = 8
_CHUNK_COUNT_COST = 16
_LIST_COST = 40
_ROW_COST = 7
_REPEAT_COST = 3
_COUNT_COST = 5
_PERSON_COST = 15

_CHUNKS_BETWEEN_LOOKS = 8


@inlined
def word_of(search: Search, rows: Selection, entry: int) -> int:
    return search.frames.word_of[rows.layout + (entry >> 32)]


@inlined
def row_at(search: Search, rows: Selection, entry: int, lane: int) -> int:
    return search.frames.at[rows.frame] + ((entry >> 32) * LANES + lane) * rows.width


@step
def _join_by_person(search: Search, rows: Selection) -> None:
    """Join the rows of each person, so that counting rows counts persons.

    The merged rows are joined too, into one that is frequent by itself.
    """
    counter, cells, width = search.counter, search.frames.cells, rows.width
    joined, table, person = counter.by_person, counter.person_rows, search.window.person
    count = rows.count if require(search, BY_PERSON, (rows.count + 1) * width + MASKS) else 0
    first, places = search.frames.at[BY_PERSON], 4
    while places < 2 * count:
        places *= 2
    for place in range(places):
        table[place] = 0
    for word in range(width):
        cells[first + word] = 0
    cells[first], joined.rows[0], filled = -search.task.tau - 1, first, 1
    for at in range(count):
        row, to = rows.rows[at], first
        if cells[row] >= 0:
            someone = person[cells[row]]
            place = mix(someone, 1) & (places - 1)
            while table[place] and person[cells[table[place]]] != someone:
                place = (place + 1) & (places - 1)
            if table[place] == 0:
                table[place] = joined.rows[filled] = first + filled * width
                filled += 1
                for word in range(width):
                    cells[table[place] + word] = cells[row + word]
            to = table[place]
        for word in range(1, width):
            cells[to + word] |= cells[row + word]
    joined.count, joined.width, joined.layout, joined.listed = filled, width, rows.layout, 1
    search.stack.work += count * (_PERSON_COST + width)


@inlined
def _repeats_by_row(search: Search, rows: Selection, word: int) -> None:
    cells, in_single, repeated = search.frames.cells, lanes.masks_of(0), lanes.masks_of(0)
    done = 0
    while done < rows.count:
        row = rows.rows[done]
        items, merged = lanes.load_masks(cells, row + word), lanes.masks_of(cells[row] >> 31)
        repeated = lanes.either(repeated, lanes.both(items, lanes.either(in_single, merged)))
        in_single = lanes.either(in_single, lanes.without(items, merged))
        done += 1
    lanes.store(in_single, search.counter.in_single, word)
    lanes.store(repeated, search.counter.repeated, word)
    search.stack.work += (done + 4) * _REPEAT_COST


@inlined
def holders(search: Search, column: int, entry: int) -> Counts:
    """For each item of a word, which of the entry's rows hold it."""
    masks = lanes.load_counts(search.frames.cells, column + (entry >> 32) * LANES)
    return lanes.both(masks, lanes.counts_of(entry))


@inlined
def _repeats_by_column(search: Search, rows: Selection, word: int, watched: int) -> None:
    """It ends early if there are `watched` items, once all of those are repeated."""
    cells, marks = search.frames.cells, search.frames.chunk_marks[rows.frame]
    column, once, twice = (
        column_at(search, rows.frame, word),
        lanes.counts_of(0),
        lanes.counts_of(0),
    )
    at, end = rows.begin, rows.end
    while at < end:
        entry = search.row_sets.entries[at]
        held, merged = (
            holders(search, column, entry),
            lanes.counts_of(cells[marks + 2 * (entry >> 32)]),
        )
        twice = lanes.either(twice, lanes.both(held, lanes.either(once, merged)))
        once = lanes.either(once, lanes.without(held, merged))
        at += 1
        if (
            watched
            and (at - rows.begin) % _CHUNKS_BETWEEN_LOOKS == 0
            and watched & ~lanes.not_empty(twice) == 0
        ):
            break
    search.counter.in_single[word] = as_int32(lanes.not_empty(once))
    twice = lanes.either(twice, lanes.without_lowest(once))
    search.counter.repeated[word] = as_int32(lanes.not_empty(twice))
    search.stack.work += (at - rows.begin + 2) * _CHUNK_REPEAT_COST


@inlined
def find_repeats(
    search: Search, rows: Selection, listed: Int64s, at: int, end: int, only_rare: bool
) -> Selection:
    """For some entries, fill in `counter.in_single` and `counter.repeated`.

    Returns the rows whose number is a support: these, or one for each of their persons.
    """
    task, entries = search.task, end - at
    counts = not only_rare or task.tau > 1
    by_column = (
        (rows.end - rows.begin) * entries * (_CHUNK_REPEAT_COST + counts * _CHUNK_COUNT_COST)
    )
    by_row = rows.count * (_ROW_COST + entries // 4 + counts * entries * _COUNT_COST) + _LIST_COST
    if by_row < by_column or task.persons:
        list_rows(search, rows)
    if task.persons:
        _join_by_person(search, rows)
        rows = search.counter.by_person
    covered = 0
    while at < end:
        word = word_of(search, rows, listed[at])
        if not rows.listed:
            _repeats_by_column(search, rows, word, 0 if counts else listed[at] & MASK)
        elif word >= covered:
            _repeats_by_row(search, rows, word)
            covered = word + MASKS
        at += 1
    return rows


@inlined
def _count(search: Search, rows: Selection, word: int) -> Counts:
    """How many rows hold each item of one block."""
    frames, cells, counts, done = search.frames, search.frames.cells, lanes.counts_of(0), 0
    if rows.listed:
        while done < rows.count:
            row = rows.rows[done]
            counts = lanes.add_where(counts, cells[row + word], weight_of(cells[row]))
            done += 1
    else:
        column, marks = column_at(search, rows.frame, word), frames.chunk_marks[rows.frame]
        for at in range(rows.begin, rows.end):
            entry = search.row_sets.entries[at]
            merged = entry & cells[marks + 2 * (entry >> 32)] & MASK
            counts = lanes.add_popcounts(counts, holders(search, column, entry & ~merged))
            while merged:
                row = row_at(search, rows, entry, lowest(merged))
                counts = lanes.add_where(counts, cells[row + word], -cells[row])
                merged, done = without_lowest(merged), done + 1
        search.stack.work += (rows.end - rows.begin) * _CHUNK_COUNT_COST
    search.stack.work += (done + 4) * _COUNT_COST
    return counts


@inlined
def frequent_in(search: Search, counted: Selection, entry: int) -> int:
    """The mask of an entry's frequent items, after `find_repeats`. With tau = 1, that knew."""
    word = word_of(search, counted, entry)
    frequent = search.counter.repeated[word] & entry & MASK
    if search.task.tau > 1 and frequent:
        frequent &= ~lanes.at_most(_count(search, counted, word), search.task.tau)
    return frequent


@inlined
def classify(search: Search, depth: int, entries: int, last: bool) -> tuple[int, int]:
    """Sort the candidates into rare ones and children worth extending.

    Returns the number of entries in `stack.rare` and in `stack.children`.
    """
    stack, counter, task = search.stack, search.counter, search.task
    blocks, rows = search.items.blocks, counter.prefix
    begin = depth * blocks
    counted = find_repeats(search, rows, stack.children, begin, begin + entries, last)
    rare_entries = kept = 0
    for at in range(begin, begin + entries):
        entry = stack.children[at]
        block, word = entry >> 32, word_of(search, rows, entry)
        in_single = counter.in_single[word] & entry & MASK
        frequent = frequent_in(search, counted, entry) if in_single or task.store else 0
        rare = in_single & ~frequent
        stack.rare[rare_entries] = block << 32 | rare
        rare_entries += rare != 0
        if last or not task.store:  # only single rows can hold anything rare further down
            frequent &= 0 if last else in_single
        listed = rare and task.keep and (task.tau > 1 or task.persons)
        if listed and task.persons:
            lanes.store(_count(search, counted, word), counter.distinct, block * LANES)
        if frequent or listed:
            counts = _count(search, rows, word)
            lanes.store(counts, stack.counts, (begin + block) * LANES)
            # No superset of a child with the same rows as one of its two parents is minimal.
            siblings = lanes.load_counts(stack.counts, (begin - blocks + block) * LANES)
            frequent &= lanes.less(counts, siblings) & lanes.at_most(
                counts, stack.support[depth] - 1
            )
            stack.children[begin + kept] = block << 32 | frequent
            kept += frequent != 0
    return rare_entries, kept
