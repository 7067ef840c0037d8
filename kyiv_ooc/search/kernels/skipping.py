"""Past the stored levels (the paper's k* + delta): minimality is proved against the rows."""

from kyiv_ooc.jit import inlined, step
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.words import lowest, without_lowest
from kyiv_ooc.search.kernels.candidates import keep_items, slot_of
from kyiv_ooc.search.kernels.counting import find_frequent
from kyiv_ooc.search.kernels.row_sets import find_subset_rows, intersect, open_prefix
from kyiv_ooc.search.kernels.state import MASK, Search


@step
def prove_minimal(search: Search, depth: int, rare_entries: int) -> int:
    """Keep the rare candidates whose subsets are all frequent, as their two parents are.

    The subset without the root lies in another root's rows. A draft leaves it for later.
    """
    counter, rare, rows = search.counter, search.siblings.rare, search.counter.subset
    dropped = depth - 2
    while dropped >= search.task.draft and rare_entries:
        find_subset_rows(search, depth - 1, dropped)
        find_frequent(search, rows, depth, rare, rare_entries, False, counter.tally)
        kept = 0
        for at in range(rare_entries):
            frequent = counter.frequent[slot_of(search, rows, rare[at])]
            kept = keep_items(rare, kept, rare[at], frequent)
        rare_entries, dropped = kept, dropped - 1
    return rare_entries


@inlined
def _surely_frequent(search: Search, number: int) -> bool:
    """Whether a set of rows is frequent. Where codes are counted, only a merged row tells."""
    sets, frames = search.row_sets, search.frames
    if sets.rows[number] > search.task.tau and not search.conditions.columns:
        return True
    marks, at = frames.chunk_marks[sets.frame[number]], number * sets.stride
    while at < number * sets.stride + sets.length[number]:
        if sets.entries[at] & frames.cells[marks + 2 * (sets.entries[at] >> 32)] & MASK:
            return True
        at += 1
    return False


@step
def hopeless_children(search: Search, depth: int) -> int:
    """How many of the first children have nothing rare below them.

    A child is extended only by the children before it. While the rows that hold all of those at
    once are frequent, no choice among them can be rare.
    """
    stack, children_at = search.stack, depth * search.items.blocks
    open_prefix(search, depth)
    hopeless, holding_all = 0, depth + 1  # no child has made its set yet
    for at in range(children_at, children_at + stack.child_entries[depth]):
        mask = stack.children[at] & MASK
        while mask:
            item = (stack.children[at] >> 32) * LANES + lowest(mask)
            intersect(search, holding_all if hopeless else depth, item, holding_all)
            if not _surely_frequent(search, holding_all):
                return hopeless
            hopeless += 1
            mask = without_lowest(mask)
    return hopeless
