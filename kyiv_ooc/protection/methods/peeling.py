"""Peeling: making a table of any height clean in one sweep, with no search.

The items are ranked, the most frequent first. A rare itemset is always broken at its last item, so
a change can harm only itemsets that end with that item or a later one. Each item is therefore
settled once, in order, from the rows that hold it. An ancestor ranks after the values under it,
and so is settled when all its cells have arrived.

To settle an item, each of its rows adds itself to the subsets of its earlier items. Rows that hold
a rare subset then give the item up one by one, which may make more subsets rare. What is left does
not depend on the order of removal.

The greedy method can do the same job, but needs a search for every step of that chain: on a tall
table it took 51 s where this takes 14.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kyiv_ooc.jit import inlined, kernel, step
from kyiv_ooc.jit.struct import Bytes, Changing, Int32s, Int64s, Struct
from kyiv_ooc.jit.words import prefetch
from kyiv_ooc.protection.methods.goal import (
    NO_UNIT,
    WHOLE,
    Goal,
    Work,
    count_subsets,
    require_memory,
    runs,
    scrambled,
)
from kyiv_ooc.protection.working_copy import CopyRows, WorkingCopy
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.tuning import tuning

# These decide the copy, and so must not follow the budget. A table with more subsets in a row, or
# an item that needs more room, is left to the greedy method.
MOST_SUBSETS_IN_A_ROW = 1 << 16
MOST_SLOTS = 1 << 21
_MOST_LINKS = 3 << 20
_MOST_HOLDERS = 1 << 19
_MOST_EARLIER = 1 << 21

_SPARE = 5
"""A subset lists this many rows or values more than it needs. Few that have more become rare."""
_MOST_LISTED_FOR_SPARES = 64
_LAST_RANK = np.iinfo(np.int32).max
MOVED_PERCENT = 20
"""See `Prices.spread`."""
_PROMOTION, _SMALL_CATEGORY = 0.3, 25
"""How far categories move up, and how much further the smallest do, which one removal can unravel.
Like MOVED_PERCENT, they were set on census and survey tables."""

_TAG, _SUPPORT, _LAST_LINK, _DISTINCT = range(4)
"""The fields of a slot. From _DISTINCT on there is one for each coded condition."""
_HOLDER, _EARLIER_LINK, _LINK_FIELDS = range(3)
_STAYING, _DUE, _REMOVED = range(3)


def _memory_needed(copy: WorkingCopy, goal: Goal, subsets: int) -> int:
    coded, rows = len(goal.coded), copy.table.rows
    slots = 4 * (_DISTINCT + coded) * min(4 * subsets * (1 + coded), MOST_SLOTS)
    holders = (17 + 4 * coded) * min(rows, _MOST_HOLDERS) + 4 * min(copy.cells, _MOST_EARLIER)
    batch = (10 + coded) * min(8 * copy.cells, tuning().peeling_batch_cells)
    return slots + 8 * min(subsets, _MOST_LINKS) + holders + batch + 40 * copy.values.count


def change(work: Work) -> int:
    """Make one sweep, unless a row has too many subsets to list them.

    Blanks that count rank first, so a new one can make settled items rare again.
    """
    copy, goal, values = work.copy, work.goal, work.copy.values
    if goal.fewest_blanks and goal.coded and len(goal.conditions) == 1 and not goal.ties.by_unit:
        return 0  # the slower greedy method can then lose less on a wide table
    subsets = count_subsets(copy.width - 1, goal.kmax - 1)
    if subsets > MOST_SUBSETS_IN_A_ROW:
        return 0
    require_memory(work.budget, _memory_needed(copy, goal, copy.table.rows * subsets))
    sweep = _Sweep(work, subsets)
    for kept in (True, False):
        in_tier = goal.kept[values.column] == kept
        if values.blanks_count:
            sweep.give_ranks(np.flatnonzero(in_tier & values.is_blank))
        in_tier &= ~values.is_blank
        for height in np.unique(values.height[in_tier]):
            sweep.settle(np.flatnonzero(in_tier & (values.height == height)))
    return sweep.changes


class _Holders(NamedTuple):
    """Rows items[starts[i]:ends[i]], each with one cell that holds an item to be settled."""

    items: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    cells: np.ndarray
    """The cell's place among all cells of the table."""
    units: np.ndarray
    """For a tied cell, the code of its household or person, negated. For any other, its place."""
    codes: np.ndarray
    """By holder and coded condition."""

    def take(self, chosen: np.ndarray) -> "_Holders":
        return _Holders(self.items, *(field[chosen] for field in self[1:]))


class _Sweep:
    def __init__(self, work: Work, subsets: int) -> None:
        """A row has up to so many `subsets`. Only the used parts of the arrays take memory."""
        self._work, self._copy, self._goal = work, work.copy, work.goal
        self._rank = np.full(work.copy.values.count, _LAST_RANK, np.int32)
        self.changes = self._ranked = self._cells_done = self._slots_last_used = 0
        least = np.array([condition.least for condition in work.goal.coded], np.int64)
        self._slots_in_a_row = subsets * (1 + len(least))
        self._rows_in_a_call = max(tuning().call_subsets // subsets, 1)
        self._slots = np.empty((MOST_SLOTS, _DISTINCT + len(least)), np.int32)
        # A row's subsets are fewer than _MOST_HOLDERS, so that length does for them too.
        links, codes = _MOST_LINKS * _LINK_FIELDS, _MOST_HOLDERS * len(least)
        peeling = _Peeling.zeros(_MOST_HOLDERS + 1, links=links, codes=codes, earlier=_MOST_EARLIER)
        peeling.update(least_rows=work.goal.least_rows, coded=len(least), least=least)
        peeling.update(most_cells=work.goal.kmax - 1, rank=self._rank, slots=self._slots.ravel())
        self._peeling = peeling

    def give_ranks(self, items: np.ndarray) -> None:
        self._rank[items] = np.arange(self._ranked, self._ranked + len(items))
        self._ranked += len(items)

    def settle(self, items: np.ndarray) -> None:
        """Rank and settle these items, none of which lies under another."""
        copy, supports = self._copy, self._copy.supports()
        is_frequent = supports[items] >= self._goal.least_rows
        items, rare = items[is_frequent], items[~is_frequent & (supports[items] > 0)]
        items = items[np.argsort(-self._precedence(items, supports[items]), kind="stable")]
        self.give_ranks(items)
        for block, cells in self._cells_with(rare) if len(rare) else ():
            self._coarsen(block.first_cell + cells)
        cells_before = bounds_of(supports[items], np.int64)
        batch_rows = tuning().peeling_batch_cells // max(-(-copy.cells // copy.table.rows), 8)
        for first, stop in runs(cells_before, batch_rows):
            count = int(cells_before[stop] - cells_before[first])
            if count <= batch_rows:
                self._settle_in_memory(items[first:stop])
            else:
                self._settle_from_disk(items[first:stop])
            self._cells_done += count
            self._work.observer.progress(min(self._cells_done / copy.cells, 1))

    def _precedence(self, items: np.ndarray, supports: np.ndarray) -> np.ndarray:
        """The higher an item's precedence, the earlier it ranks and the fewer cells it loses.

        A category that would lose half the level or more is moved up. With n rows, it loses little
        while the items before it are so common that n times the product of kmax - 1 of their
        shares is enough rows. The later items of its rows then pay in its place. A tied item is
        moved up too, since one rare row costs it all the rows of a unit.
        """
        prices, goal = self._work.prices, self._goal
        precedence = supports.astype(np.float64)
        over = np.flatnonzero(prices.share[items] > prices.level // 2)
        odds = (WHOLE - prices.level) / prices.level
        enough = _PROMOTION * np.sqrt(odds) + _SMALL_CATEGORY * odds / supports[over]
        product = enough * goal.least_rows / supports[over]
        wanted = self._copy.table.rows * product ** (1 / max(goal.kmax - 1, 1))
        precedence[over] = np.maximum(precedence[over], wanted)
        reach = np.ones(len(self._copy.values.trees))
        for tie in reversed(goal.ties.by_unit):
            reach[tie.keys] = self._copy.table.rows / tie.units.distinct
        return (precedence * (reach * np.sqrt(reach))[self._copy.values.column[items]]).round()

    def _settle_from_disk(self, items: np.ndarray) -> None:
        """Settle one item whose rows do not fit in memory."""

        def holders() -> Iterator[_Holders]:
            return (self._holders(block, cells) for block, cells in self._cells_with(items))

        lost = self._losing_units(holders, items[0], self._copy.table.rows)
        for some in holders() if len(lost) else ():
            self._coarsen(some.cells[_is_among(some.units, lost)])

    def _settle_in_memory(self, items: np.ndarray) -> None:
        batch, places = self._rows_with(items)
        ranks = self._rank[batch.items[places]] - self._rank[items[0]]
        order = np.argsort(ranks.astype(np.min_scalar_type(len(items))), kind="stable")
        bounds = bounds_of(np.bincount(ranks), np.int64)
        changed = np.zeros(len(places), np.bool_)
        for item, start, stop in zip(items, bounds, bounds[1:], strict=False):
            chosen = order[start:stop]
            holders = batch.take(chosen)
            lost = self._losing_units([holders].__iter__, item, len(chosen))
            chosen = chosen[_is_among(holders.units, lost)]
            changed[chosen] = True
            batch.items[places[chosen]] = self._copy.values.parent[item]
        self._coarsen(batch.cells[changed])

    def _losing_units(
        self, holders: Callable[[], Iterable[_Holders]], item: int, most_rows: int
    ) -> np.ndarray:
        """The `units` of the holders that must give the item up, ascending.

        A tied cell takes the other cells of its unit with it, so the rest are then counted again.
        """
        peeling, lost = self._peeling, np.empty(0, np.int64)
        while True:
            guess = min(most_rows * self._slots_in_a_row, 2 * self._slots_last_used)
            slots = min(1 << (2 * (guess + self._slots_in_a_row)).bit_length(), MOST_SLOTS)
            while not self._count(holders(), lost, int(self._rank[item]), slots):
                if slots == MOST_SLOTS:
                    return lost
                slots = min(4 * slots, MOST_SLOTS)
            _mark_rare(peeling)
            while peeling.due_count:
                self._work.observer.check()
                _remove_due(peeling, self._rows_in_a_call)
            removed = np.flatnonzero(np.asarray(peeling.state[: peeling.holder_count]) == _REMOVED)
            units = np.asarray(peeling.unit)[removed]
            lost = np.sort(np.concatenate([lost, units]))
            if not (peeling.must_recount or (units < 0).any()):
                return lost

    def _count(self, pieces: Iterable[_Holders], lost: np.ndarray, rank: int, slots: int) -> bool:
        """Count the holders that are not `lost`. False if so many slots have no room for them."""
        peeling, room = self._peeling, slots * 3 // 4
        self._slots[:slots] = 0
        peeling.update(slot_count=slots, free_slots=room, link_count=1)
        peeling.update(holder_count=0, must_recount=0)
        for some in pieces:
            staying = some.take(~_is_among(some.units, lost)) if len(lost) else some
            for part in self._work.calls(len(staying.cells), self._rows_in_a_call):
                if not _count_rows(peeling, staying, part.start, part.stop, rank):
                    return False
        self._slots_last_used = room - peeling.free_slots
        return True

    def _rows_with(self, items: np.ndarray) -> tuple[_Holders, np.ndarray]:
        """A holder for each cell with one of the items, and the cell's place in their `items`.

        A row that has several of them is there once, so that each change shows in all.
        """
        pieces, done = [], 0
        for block, cells in self._cells_with(items):
            some, lengths = self._holders(block, cells), np.diff(block.offsets)
            rows, wanted = block.row_of(cells), np.zeros(block.rows, np.bool_)
            wanted[rows] = True
            shift = done + bounds_of(lengths * wanted, np.int64)[rows] - some.starts
            content = block.items[np.repeat(wanted, lengths)]
            moved = some._replace(items=content, starts=some.starts + shift, ends=some.ends + shift)
            pieces.append((*moved, cells + shift))
            done += len(content)
        *fields, places = map(np.concatenate, zip(*pieces, strict=True))
        return _Holders(*fields), places

    def _holders(self, block: CopyRows, cells: np.ndarray) -> _Holders:
        """`cells` are counted from the start of the block."""
        rows, units = block.row_of(cells), block.first_cell + cells
        for tie in reversed(self._goal.ties.by_unit):
            codes = block.codes(tie.units)[rows].astype(np.int64)
            tied = tie.keys[self._copy.values.column[block.items[cells]]] & (codes != NO_UNIT)
            units[tied] = -codes[tied]
        codes = np.empty((len(cells), len(self._goal.coded)), np.int32)
        for number, condition in enumerate(self._goal.coded):
            codes[:, number] = block.codes(condition.column)[rows]
        starts, ends = block.offsets[rows], block.offsets[rows + 1]
        return _Holders(block.items, starts, ends, block.first_cell + cells, units, codes)

    def _cells_with(self, items: np.ndarray) -> Iterator[tuple[CopyRows, np.ndarray]]:
        wanted = np.zeros(len(self._rank), np.bool_)
        wanted[items] = True
        for block in self._copy.blocks():
            yield block, np.flatnonzero(wanted.take(block.items))

    def _coarsen(self, cells: np.ndarray) -> None:
        self._copy.coarsen(cells)
        self.changes += len(cells)


def _is_among(numbers: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    return np.searchsorted(ascending, numbers) < np.searchsorted(ascending, numbers, "right")


class _Peeling(Struct):
    least_rows: int
    coded: int
    """The number of conditions that count persons or values. Each needs its `least`."""
    least: Int64s
    rank: Int32s
    # The subsets of one row, the empty one first:
    most_cells: int
    subset_keys: Int64s
    small_keys: Int64s
    """Of the subsets that have fewer than `most_cells`, and so can be extended."""
    small_sizes: Int32s
    # A hash table. It has a slot for each subset, and one for each code in the rows that a subset
    # lists, which counts those rows. Should two keys collide, the next search tells.
    slots: Int32s
    slot_count: int
    free_slots: Changing
    links: Int32s
    """For each subset, a chain of its first rows, the latest first. Link 0 ends a chain."""
    link_count: Changing
    # The holders, which are the rows that some subset lists:
    holder_count: Changing
    unit: Int64s
    codes: Int32s
    earlier_start: Int32s
    earlier: Int32s
    state: Bytes
    due: Int32s
    """A stack of the holders that are to be removed."""
    due_count: Changing
    must_recount: Changing
    """Set if a subset may have become rare, but has rows that it does not list."""


@step
def _list_subsets(peeling: _Peeling, first: int, stop: int) -> int:
    """Work out the keys of the subsets of earlier[first:stop], and return how many there are."""
    count, small = 1, int(peeling.most_cells > 0)
    for at in range(first, stop):
        cell_key = scrambled(peeling.earlier[at] + 1)
        for subset in range(small):
            key, size = peeling.small_keys[subset] ^ cell_key, peeling.small_sizes[subset] + 1
            prefetch(peeling.slots, (key & peeling.slot_count - 1) * (_DISTINCT + peeling.coded))
            peeling.subset_keys[count] = key
            count += 1
            if size < peeling.most_cells:
                peeling.small_keys[small], peeling.small_sizes[small] = key, size
                small += 1
    return count


@inlined
def _slot_of(peeling: _Peeling, key: int) -> int:
    """Where the fields of a key's slot start. A new key is given an empty slot."""
    tag, slot, fields = key >> 32 | 1, key & peeling.slot_count - 1, _DISTINCT + peeling.coded
    while peeling.slots[slot * fields + _TAG] != tag:
        if not peeling.slots[slot * fields + _TAG]:
            peeling.slots[slot * fields + _TAG] = tag
            peeling.free_slots -= 1
            break
        slot = slot + 1 & peeling.slot_count - 1
    return slot * fields


@inlined
def _count_codes(peeling: _Peeling, subset: int, slot: int, holder: int, by: int) -> None:
    """Add a holder's codes to those of a subset, or take them away if `by` is -1."""
    for condition in range(peeling.coded):
        code = peeling.codes[holder * peeling.coded + condition]
        if code:
            key = peeling.subset_keys[subset] ^ scrambled((condition + 1 << 32) + code)
            rows = _slot_of(peeling, key) + _SUPPORT
            before = peeling.slots[rows]
            peeling.slots[rows] = before + by
            peeling.slots[slot + _DISTINCT + condition] += int(before + by > 0) - int(before > 0)


@inlined
def _lacks_codes(peeling: _Peeling, slot: int, spare: int) -> bool:
    """Whether a subset lists fewer codes than some condition needs, with so many to spare."""
    for condition in range(peeling.coded):
        if peeling.slots[slot + _DISTINCT + condition] < peeling.least[condition] + spare:
            return True
    return False


@inlined
def _is_short(peeling: _Peeling, slot: int) -> bool:
    return peeling.slots[slot + _SUPPORT] < peeling.least_rows or _lacks_codes(peeling, slot, 0)


@kernel
def _count_rows(peeling: _Peeling, holders: _Holders, first: int, stop: int, rank: int) -> bool:
    """Count these holders of the item with this rank. False if there is no room for them."""
    for row in range(first, stop):
        holder, links = peeling.holder_count, peeling.link_count
        start = end = int(peeling.earlier_start[holder])
        width = holders.ends[row] - holders.starts[row]
        if holder == _MOST_HOLDERS or start + width > _MOST_EARLIER:
            return False
        for at in range(holders.starts[row], holders.ends[row]):
            peeling.earlier[end] = holders.items[at]
            end += int(peeling.rank[holders.items[at]] < rank)
        for condition in range(peeling.coded):
            peeling.codes[holder * peeling.coded + condition] = holders.codes[row, condition]
        count = _list_subsets(peeling, start, end)
        if count * (1 + peeling.coded) > peeling.free_slots or links + count > _MOST_LINKS:
            return False
        for subset in range(count):
            slot = _slot_of(peeling, peeling.subset_keys[subset])
            support = peeling.slots[slot + _SUPPORT]
            peeling.slots[slot + _SUPPORT] = support + 1
            if support + 1 < peeling.least_rows + _SPARE or _lacks_codes(
                peeling, slot, _SPARE * (support < _MOST_LISTED_FOR_SPARES)
            ):
                _count_codes(peeling, subset, slot, holder, 1)
                link = links * _LINK_FIELDS
                peeling.links[link + _HOLDER] = holder
                peeling.links[link + _EARLIER_LINK] = peeling.slots[slot + _LAST_LINK]
                peeling.slots[slot + _LAST_LINK] = links
                links += 1
        if links > peeling.link_count:
            peeling.link_count, peeling.holder_count = links, holder + 1
            peeling.unit[holder], peeling.state[holder] = holders.units[row], _STAYING
            peeling.earlier_start[holder + 1] = end
    return True


@step
def _mark_holders(peeling: _Peeling, slot: int) -> None:
    """Make the holders of a subset that falls short due, if it is surely rare."""
    link, listed = peeling.slots[slot + _LAST_LINK], 0
    while link:
        listed += peeling.state[peeling.links[link * _LINK_FIELDS + _HOLDER]] != _REMOVED
        link = peeling.links[link * _LINK_FIELDS + _EARLIER_LINK]
    if listed < peeling.slots[slot + _SUPPORT]:
        peeling.must_recount = 1
        if peeling.slots[slot + _SUPPORT] >= peeling.least_rows:
            return
    link = peeling.slots[slot + _LAST_LINK]
    while link:
        holder = peeling.links[link * _LINK_FIELDS + _HOLDER]
        if peeling.state[holder] == _STAYING:
            peeling.state[holder], peeling.due[peeling.due_count] = _DUE, holder
            peeling.due_count += 1
        link = peeling.links[link * _LINK_FIELDS + _EARLIER_LINK]


@kernel
def _mark_rare(peeling: _Peeling) -> None:
    fields = _DISTINCT + peeling.coded
    for slot in range(0, peeling.slot_count * fields, fields):
        if peeling.slots[slot + _LAST_LINK] and _is_short(peeling, slot):
            _mark_holders(peeling, slot)


@kernel
def _remove_due(peeling: _Peeling, most: int) -> None:
    """Remove up to `most` holders. That may make others due."""
    for _ in range(most):
        if not peeling.due_count:
            return
        peeling.due_count -= 1
        holder = int(peeling.due[peeling.due_count])
        peeling.state[holder] = _REMOVED
        first, stop = int(peeling.earlier_start[holder]), int(peeling.earlier_start[holder + 1])
        for subset in range(_list_subsets(peeling, first, stop)):
            slot = _slot_of(peeling, peeling.subset_keys[subset])
            was_short = _is_short(peeling, slot)
            peeling.slots[slot + _SUPPORT] -= 1
            if holder <= peeling.links[peeling.slots[slot + _LAST_LINK] * _LINK_FIELDS + _HOLDER]:
                _count_codes(peeling, subset, slot, holder, -1)
            if not was_short and _is_short(peeling, slot):
                _mark_holders(peeling, slot)
