"""Counting persons where a support would count rows."""

from kyiv_ooc.jit import step
from kyiv_ooc.jit.lanes import MASKS
from kyiv_ooc.jit.words import mix
from kyiv_ooc.search.kernels.frames import require
from kyiv_ooc.search.kernels.state import BY_PERSON, Search, Selection

_PERSON_COST = 15


@step
def join_by_person(search: Search, rows: Selection) -> None:
    """Join the one sibling's rows of each person, so that counting rows counts persons.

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
    joined.count, joined.layout = filled, rows.layout
    joined.word, joined.by_row = rows.word, rows.by_row
    search.stack.work += count * (_PERSON_COST + width)
