"""Past the stored levels (the paper's k* + delta): minimality is proved against the rows."""

from kyiv_ooc.compiling import lanes
from kyiv_ooc.compiling.jit import step
from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.compiling.words import lowest, without_lowest
from kyiv_ooc.search.kernels.counting import find_repeats, frequent_in
from kyiv_ooc.search.kernels.frames import build_frames, find_rows, frame_number
from kyiv_ooc.search.kernels.rows import weight_of
from kyiv_ooc.search.kernels.state import MASK, Search

_ROW_COST = 6


@step
def prove_minimal(search: Search, depth: int, rare_entries: int) -> int:
    """Keep the rare candidates whose subsets are all frequent, as their two parents are.

    The subset without the root lies in another root's rows. A draft leaves it for later.
    """
    stack, rows = search.stack, search.counter.subset
    dropped = depth - 2
    while dropped >= search.task.draft and rare_entries:
        find_rows(search, depth, dropped, rows)
        counted, kept = find_repeats(search, rows, stack.rare, 0, rare_entries), 0
        for at in range(rare_entries):
            frequent = frequent_in(search, counted, stack.rare[at])
            stack.rare[kept] = stack.rare[at] & ~MASK | frequent
            kept += frequent != 0
        rare_entries, dropped = kept, dropped - 1
    return rare_entries


@step
def hopeless_children(search: Search, depth: int) -> int:
    """How many of the first children have nothing rare below them.

    A child is extended only by the children before it. While the rows that hold all of those at
    once are frequent, no choice among them can be rare.
    """
    stack, frames, task, leaving = search.stack, search.frames, search.task, search.counter.tally
    build_frames(search, depth, depth, search.counter.subset)
    frame, entries = frame_number(search, depth, depth), stack.child_entries[depth]
    cells, children, children_at = frames.cells, stack.children, depth * search.items.blocks
    for word in range(entries + 1):
        lanes.store(lanes.counts_of(0), leaving, word * LANES)
    # Tally the rows by the first child that they lack. Of persons, only merged rows are sure.
    holding, row = 0, frames.at[frame]
    for _ in range(frames.rows[frame]):
        word = lacking = 0
        while lacking == 0 and word < entries:
            lacking = children[children_at + word] & ~cells[row + word + 1] & MASK
            word += 1
        weight = int(cells[row] < 0) if task.persons else weight_of(cells[row])
        leaving[(word - 1) * LANES + lowest(lacking) if lacking else entries * LANES] += weight
        holding += weight
        row += entries + 1
    stack.work += frames.rows[frame] * _ROW_COST
    hopeless, too_few = 0, 0 if task.persons else task.tau
    for word in range(entries):
        mask = children[children_at + word] & MASK
        while mask:
            holding -= leaving[word * LANES + lowest(mask)]
            if holding <= too_few:
                return hopeless
            hopeless += 1
            mask = without_lowest(mask)
    return hopeless
