"""From counts to verdicts: which candidates are rare, and which are children worth extending."""

from kyiv_ooc.jit import inlined, lanes
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.search.kernels.candidates import block_of, keep_items, lane_of, slot_of
from kyiv_ooc.search.kernels.counting import count_rows, find_frequent
from kyiv_ooc.search.kernels.state import Search


@inlined
def _keep_children(search: Search, depth: int, entries: int) -> int:
    """No superset of a child with the same rows as one of its two parents is minimal."""
    counter, siblings, supports, kept = search.counter, search.siblings, search.stack.counts, 0
    supports_at = (depth - 1) * search.items.blocks * LANES
    for at in range(entries):
        entry = siblings.unsure[at]
        slot = slot_of(search, counter.prefix, entry)
        counts = lanes.load_counts(counter.counts, slot * LANES)
        others = lanes.load_counts(supports, supports_at + block_of(entry) * LANES)
        own = supports[supports_at + siblings.block * LANES + lane_of(entry)]
        fewer = lanes.less(counts, others) & lanes.at_most(counts, own - 1)
        kept = keep_items(siblings.candidates, kept, entry, counter.frequent[slot] & fewer)
    return kept


@inlined
def classify(search: Search, depth: int, entries: int, last: bool) -> tuple[int, int]:
    """Sort the candidates into rare ones and children worth extending.

    Returns the number of entries in `siblings.rare`, and of those left in `siblings.candidates`.
    """
    task, counter, siblings = search.task, search.counter, search.siblings
    rows = counter.prefix
    counts_rare, rare_entries, unsure = task.keep & task.many_rows, 0, 0
    into = counter.passed if search.conditions.columns else counter.counts
    find_frequent(search, rows, depth, siblings.candidates, entries, not last, into)
    for at in range(entries):
        entry = siblings.candidates[at]
        slot = slot_of(search, rows, entry)
        rare = counter.in_single[slot] & ~counter.frequent[slot]
        rare_entries = keep_items(siblings.rare, rare_entries, entry, rare)
        # Unless a level is stored, a child matters only if a single row holds it.
        children = 0 if last else counter.frequent[slot] & (counter.in_single[slot] | -task.store)
        unsure = keep_items(siblings.unsure, unsure, entry, children | rare & -counts_rare)
    count_rows(search, rows, siblings.unsure, unsure, counter.counts)
    if task.keep and search.conditions.columns and (task.tau > 1 or search.conditions.count > 1):
        count_rows(search, counter.by_code, siblings.rare, rare_entries, counter.distinct)
    return rare_entries, 0 if last else _keep_children(search, depth, unsure)
