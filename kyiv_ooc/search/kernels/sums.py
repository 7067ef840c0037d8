"""Counting candidates one stretch of rows at a time. `search/stretches.py` explains the method.

Every walk of a task lists the same entries of candidates in the same order, since those depend only
on the stored levels. An entry's place in that order is its place in `search.sums`.
"""

from kyiv_ooc.jit import lanes, step
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.search.kernels.counting import children_by_support, count_by_row, find_frequent
from kyiv_ooc.search.kernels.output import find_rare_rows
from kyiv_ooc.search.kernels.state import (
    LEAVE,
    MASK,
    OUTPUT_FULL,
    TABLES_FULL,
    Search,
    keep_items,
    slot_of,
)
from kyiv_ooc.search.kernels.tables import select_prefix


@step
def add_stretch(search: Search, depth: int, entries: int) -> int:
    """Add the window's rows to the sums, and mark those with a candidate that may be rare."""
    sums, counter, listed = search.sums, search.counter, search.siblings.candidates
    rows, places, counted, rare = counter.prefix, search.siblings.children, 0, 0
    if sums.used + entries > sums.room:
        return OUTPUT_FULL
    for at in range(entries):
        places[counted], unknown = sums.used + at, ~sums.passed[sums.used + at]
        counted = keep_items(listed, counted, listed[at], unknown | -sums.adds_counts)
    if counted:
        select_prefix(search, depth - 1)
        into = counter.passed if search.conditions.columns else counter.counts
        find_frequent(search, rows, depth, listed, counted, sums.adds_counts != 0, into)
        if search.tables.wanted:
            return TABLES_FULL
        if sums.adds_counts and rows.by_row:
            count_by_row(search, rows, listed, counted, counter.counts)
        for at in range(counted):
            slot, place = slot_of(search, rows, listed[at]), places[at]
            sums.passed[place] |= counter.frequent[slot]
            unknown = listed[at] & MASK & ~sums.passed[place]
            sums.open |= unknown
            rare = keep_items(
                search.siblings.rare, rare, listed[at], unknown & counter.in_single[slot]
            )
            if sums.adds_counts:
                counts = lanes.load_counts(counter.counts, slot * LANES)
                counts = counts + lanes.load_counts(sums.counts, place * LANES)
                lanes.store(counts, sums.counts, place * LANES)
        find_rare_rows(search, depth, rare)
    sums.used += entries
    return LEAVE


@step
def classify_by_sums(search: Search, depth: int, entries: int) -> tuple[int, int]:
    """Correct what `classify` has made of the kept rows, which lack most frequent candidates."""
    sums, counter, siblings, rare, children = search.sums, search.counter, search.siblings, 0, 0
    for at in range(entries):
        entry, place = siblings.candidates[at], sums.used + at
        slot = slot_of(search, counter.prefix, entry)
        counter.frequent[slot] |= sums.passed[place]
        rare = keep_items(
            siblings.rare, rare, entry, counter.in_single[slot] & ~counter.frequent[slot]
        )
        if search.task.store:
            lanes.store(lanes.load_counts(sums.counts, place * LANES), counter.counts, slot * LANES)
            children = keep_items(siblings.children, children, entry, counter.frequent[slot])
    return rare, children_by_support(search, depth, children)
