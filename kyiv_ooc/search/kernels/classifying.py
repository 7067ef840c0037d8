"""From counts to verdicts: which candidates are rare, and which are children worth extending."""

from kyiv_ooc.jit import inlined, lanes, step
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.jit.struct import Int32s, Int64s
from kyiv_ooc.jit.words import as_int32
from kyiv_ooc.search.kernels.candidates import block_of, keep_items, lane_of, slot_of
from kyiv_ooc.search.kernels.counting import count_rows, find_repeats
from kyiv_ooc.search.kernels.state import Search, Selection


@step
def list_unsure(
    search: Search, rows: Selection, listed: Int64s, entries: int, singles: bool, children: bool
) -> int:
    """The candidates to count: those that a single row holds, or possible children, or both."""
    counter, kept = search.counter, 0
    any_child = -search.task.store  # otherwise only single rows can hold anything rare further down
    for at in range(entries):
        slot = slot_of(search, rows, listed[at])
        mask = counter.repeated[slot] & (counter.in_single[slot] | any_child) & -children
        mask |= counter.in_single[slot] & -singles
        kept = keep_items(search.siblings.unsure, kept, listed[at], mask)
    return kept


@step
def drop_infrequent(search: Search, rows: Selection, entries: int, counts: Int32s) -> None:
    """With these counts of `siblings.unsure`, make `counter.repeated` mean frequent."""
    for at in range(entries):
        entry = search.siblings.unsure[at]
        slot = slot_of(search, rows, entry)
        rare = entry & lanes.at_most(lanes.load_counts(counts, slot * LANES), search.task.tau)
        search.counter.repeated[slot] &= as_int32(~rare)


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
        kept = keep_items(siblings.candidates, kept, entry, counter.repeated[slot] & fewer)
    return kept


@inlined
def classify(search: Search, depth: int, entries: int, last: bool) -> tuple[int, int]:
    """Sort the candidates into rare ones and children worth extending.

    Returns the number of entries in `siblings.rare`, and of those left in `siblings.candidates`.
    """
    task, counter, siblings = search.task, search.counter, search.siblings
    rows = counter.prefix
    singles = task.tau > 1 or task.persons & task.keep != 0  # or else a rare item has one row
    counted = find_repeats(search, rows, depth, siblings.candidates, entries, singles or not last)
    unsure = rare_entries = 0
    if singles or not last:
        unsure = list_unsure(search, rows, siblings.candidates, entries, singles, not last)
        count_rows(search, rows, unsure, counter.counts)
    if task.tau > 1:
        if task.persons:
            count_rows(search, counted, unsure, counter.distinct)
        drop_infrequent(search, rows, unsure, counter.distinct if task.persons else counter.counts)
    for at in range(entries):
        slot = slot_of(search, rows, siblings.candidates[at])
        rare = counter.in_single[slot] & ~counter.repeated[slot]
        rare_entries = keep_items(siblings.rare, rare_entries, siblings.candidates[at], rare)
    return rare_entries, 0 if last else _keep_children(search, depth, unsure)
