"""Counting the candidates in the rows of their prefix, up to 256 at a time."""

from kyiv_ooc.compiling import lanes
from kyiv_ooc.compiling.jit import inlined, step
from kyiv_ooc.compiling.lanes import LANES, MASKS, Counts
from kyiv_ooc.compiling.struct import Int64s
from kyiv_ooc.compiling.words import mix
from kyiv_ooc.search.kernels.frames import allocate
from kyiv_ooc.search.kernels.rows import weight_of
from kyiv_ooc.search.kernels.state import MASK, Search, Selection

# Costs in clock cycles, for each row.
_REPEAT_COST = 3
_COUNT_COST = 6
_PERSON_COST = 15

_BY_PERSON = 0
"""The number of the frame that holds one row for each person. The empty prefix needs none."""


@inlined
def word_of(search: Search, rows: Selection, entry: int) -> int:
    return search.frames.word_of[rows.layout + (entry >> 32)]


@step
def _join_by_person(search: Search, rows: Selection) -> None:
    """Join the rows of each person, so that counting rows counts persons.

    The merged rows are joined too, into one that is frequent by itself.
    """
    counter, cells, width = search.counter, search.frames.cells, rows.width
    joined, table, person = counter.by_person, counter.person_rows, search.window.person
    count = allocate(search, _BY_PERSON, rows.count + 1, width) - 1
    first, places = search.frames.at[_BY_PERSON], 4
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
    joined.count, joined.width, joined.layout = filled, width, rows.layout
    search.stack.work += count * (_PERSON_COST + width)


@inlined
def find_repeats(search: Search, rows: Selection, listed: Int64s, at: int, end: int) -> Selection:
    """For some entries, fill in `counter.in_single` and `counter.repeated`.

    Returns the rows whose number is a support: these, or one for each of their persons.
    """
    counter, cells = search.counter, search.frames.cells
    if search.task.persons:
        _join_by_person(search, rows)
        rows = counter.by_person
    covered = 0
    while at < end:
        word = word_of(search, rows, listed[at])
        at += 1
        if word < covered:
            continue
        covered, in_single, repeated = word + MASKS, lanes.masks_of(0), lanes.masks_of(0)
        done = 0
        while done < rows.count:
            row = rows.rows[done]
            items, merged = lanes.load_masks(cells, row + word), lanes.masks_of(cells[row] >> 31)
            repeated = lanes.either(repeated, lanes.both(items, lanes.either(in_single, merged)))
            in_single = lanes.either(in_single, lanes.without(items, merged))
            done += 1
        lanes.store(in_single, counter.in_single, word)
        lanes.store(repeated, counter.repeated, word)
        search.stack.work += (done + 4) * _REPEAT_COST
    return rows


@inlined
def _count(search: Search, rows: Selection, word: int) -> Counts:
    """How many rows hold each item of one block."""
    cells, counts, done = search.frames.cells, lanes.counts_of(0), 0
    while done < rows.count:
        row = rows.rows[done]
        counts = lanes.add_where(counts, cells[row + word], weight_of(cells[row]))
        done += 1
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
    counted = find_repeats(search, rows, stack.children, begin, begin + entries)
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
