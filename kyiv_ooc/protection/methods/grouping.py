"""Grouping, for k-anonymity: rows are put in groups, and each takes its group's common ancestors.

When every size counts and a blank is a value, the table is clean exactly if each set of equal rows
meets the conditions. The rows are sorted, and cut into chunks of a fixed size that are grouped
one by one: first in their order, and then better by annealing. Rows of different chunks differ in
the columns that sort first, which are those least worth giving up.

Tied keys are grouped first, in a stage of their own in which a household or a person moves as a
whole. The rows are then grouped within the groups of that stage, which costs no further tied cell.

A row is packed into words, with a *field* for each level of each column's tree. Two rows differ in
a *mask*: the top bits of the fields that are unequal. A group gives up every field in which any two
of its rows differ, and its cost is the sum of its rows' weights for those fields.

Moves are tried among near rows. Equal rows are neighbours in the chunk and form a *class*, so near
rows are listed once for a class. The effort follows from the table alone, never from the clock, so
the groups are always the same.
"""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kyiv_ooc.jit import inlined, kernel, step
from kyiv_ooc.jit.struct import Changing, Int32s, Int64s, Struct
from kyiv_ooc.jit.words import lowest, without_lowest
from kyiv_ooc.protection.methods.goal import (
    NO_UNIT,
    USUAL_PRICE,
    WHOLE,
    Work,
    random_numbers,
    require_memory,
    scrambled,
)
from kyiv_ooc.protection.working_copy import ColumnTree, CopyRows
from kyiv_ooc.system.spool import external_sort
from kyiv_ooc.table.encoded import CodedColumn
from kyiv_ooc.tuning import tuning

# The size of a chunk decides the copy, and so must not follow the budget.
MOST_CHUNK_ROWS = 1 << 16
_MOST_CHUNK_FIELDS = 1 << 21
MOVED_PERCENT = 6
"""See `Prices.spread`. It is low, since a group that keeps a rare value loses many others."""
_SPARED_FACTOR = 1024
_ANCHOR_RISE, _MOST_ANCHORED_GROUPS = 16 * USUAL_PRICE, 6
"""What an anchor first adds to its cell's price, and how many groups it starts for a category."""
_ROW_BYTES, _FIELD_BYTES = 500, 48

_BLANK_WEIGHT = 1024
"""The weight of all the fields of one cell, before it is multiplied by a price."""

_EFFORT = 4_000_000
"""The rows to visit in a whole table, times the size of their groups. This sets the sweeps."""
_FEWEST_SWEEPS, _MOST_SWEEPS = 3, 100
_FEWEST_SORTS, _MOST_SORTS = 8, 24
_MOST_REPRICINGS = 16
_LARGEST_SWEPT = 8
"""In groups that are larger, a sweep visits only some of the rows."""
_EFFORT_IN_A_CALL = 1 << 16
_HEAT_FOR_EACH_ROW = _BLANK_WEIGHT // 10
_NEIGHBOURS, _WINDOW, _EXCHANGES = 24, 3, 3
_WORD_BITS, _NONE, _FAR = 63, -1, 1 << 62


def change(work: Work, folder: Path) -> int:
    """Group the rows, sorting them in `folder`. A chunk that fails a condition is left as it is."""
    copy, goal = work.copy, work.goal
    fields = sum(max(int(tree.depth.max()), 1) for tree in copy.values.trees)
    chunk_rows = max(min(MOST_CHUNK_ROWS, _MOST_CHUNK_FIELDS // fields), 8 * goal.least_rows)
    chunk_bytes = min(chunk_rows, copy.table.rows) * (_ROW_BYTES + _FIELD_BYTES * fields)
    sort_bytes = 3 * min(tuning().merge_bytes, 16 * copy.cells)
    require_memory(work.budget, chunk_bytes + sort_bytes + 32 * copy.values.count)
    spared, changes = goal.kept, 0
    for tie in goal.ties.by_unit:
        if (tie.keys >= spared).all():  # a unit cannot move as one if a spared key splits it
            changes += _Stage(work, tie.keys, spared, tie.units).run(folder, chunk_rows)
        spared = spared | tie.keys
    every_key = np.ones(copy.width, np.bool_)
    return changes + _Stage(work, every_key, spared, None).run(folder, chunk_rows)


class _Stage:
    """Groups the rows by some of their columns. The rows of one of the `units` stay together."""

    def __init__(
        self, work: Work, keys: np.ndarray, spared: np.ndarray, units: CodedColumn | None
    ) -> None:
        """`keys` marks the columns, and `spared` those that change only if nothing else will do."""
        self.work, self.values, self._units = work, work.copy.values, units
        copy, goal, trees = work.copy, work.goal, self.values.trees
        order = np.lexsort([np.array([len(tree.covered) for tree in trees]), ~goal.kept, ~spared])
        self.columns = order[keys[order]]
        """In the order in which they sort."""
        self.spared_count = int(spared.sum())
        by_tree = zip(copy.values.column_start, map(_tree_order, trees), strict=False)
        self.item = np.concatenate([start + own for start, own in by_tree], dtype=np.int32)
        """The items in the order in which they sort."""
        self._place = np.empty(len(self.item), copy.dtype)
        self._place[self.item] = np.arange(len(self.item))
        self._keys = random_numbers(len(self.item)) % WHOLE
        # Rows are sorted as strings of bytes, so the numbers in them are big-endian.
        places = copy.dtype.newbyteorder(">"), (len(self.columns) + 1,)
        codes = ">u4", (len(goal.conditions),)
        fields = [("places", *places), ("unit", ">u4"), ("row", ">u4"), ("codes", *codes)]
        self._layout = np.dtype(fields)
        self._released = np.dtype([("row", ">u4"), ("items", copy.dtype, (len(self.columns),))])

    def run(self, folder: Path, chunk_rows: int) -> int:
        """Sort the rows, group them, and sort them back. Returns how many cells that changes."""
        copy, check, first, changes = self.work.copy, self.work.observer.check, 0, 0
        in_order = external_sort(map(self._records, copy.blocks()), folder, check)
        for strings in external_sort(self._grouped(_chunks(in_order, chunk_rows)), folder, check):
            for part in self.work.calls(len(strings), copy.block_rows):
                block = copy.read(first + part.start, first + part.stop)
                items = strings[part].view(self._released)["items"]
                changes += int((block.grid[:, self.columns] != items).sum())
                block.grid[:, self.columns] = items
                copy.save(block)
            first += len(strings)
        return changes

    def _grouped(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """For each chunk, strings that hold its rows as released, and sort them by row number."""
        done = 0
        for strings in chunks:
            records, released = strings.view(self._layout), np.empty(len(strings), self._released)
            chunk = _Chunk(self, records)
            released["row"] = records["row"]
            released["items"] = np.repeat(chunk.grouped(), chunk.repeats, axis=0)
            yield released.view(f"S{released.itemsize}")
            done += len(records)
            self.work.observer.progress(done / self.work.copy.table.rows)

    def _records(self, block: CopyRows) -> np.ndarray:
        """Strings that sort the rows by their spared columns, their anchors, and the rest."""
        grid = block.grid[:, self.columns]
        records = np.zeros(block.rows, self._layout)
        records["places"] = np.insert(self._place[grid], self.spared_count, self._anchors(grid), 1)
        records["row"] = block.first_row + np.arange(block.rows)
        if self._units:
            records["unit"] = block.codes(self._units)
        for number, condition in enumerate(self.work.goal.conditions):
            records["codes"][:, number] = block.codes(condition.column)
        return records.view(f"S{self._layout.itemsize}")

    def _anchors(self, grid: np.ndarray) -> np.ndarray:
        """For each row, 1 plus an item that it should keep, or 0.

        Annealing moves one row at a time, and so seldom gathers k rows of a small category. Enough
        rows of each category that would lose more than the level are therefore sorted together, and
        start in groups that keep it. Equal rows have the same anchor.
        """
        prices, grid = self.work.prices, grid[:, self.spared_count :]
        if prices.level == WHOLE or not grid.size:
            return np.zeros(len(grid), np.int64)
        least, excess = self.work.goal.least_rows * WHOLE, prices.share[grid] - prices.level
        wanted = np.minimum(excess * prices.rows[grid] + least, _MOST_ANCHORED_GROUPS * least)
        chance = np.bitwise_xor.reduce(self._keys[grid], axis=1)
        drawn = (excess > 0) & (chance[:, None] * prices.rows[grid] < wanted)
        smallest = np.where(drawn, prices.rows[grid], 1 << 62).argmin(axis=1)
        return ((grid + 1) * drawn)[np.arange(len(grid)), smallest]


class _Groups(Struct):
    words: int
    fields: int
    top_bits: Int64s
    """By word, the top bit of each field."""
    field_at: Int32s
    """By word and top bit."""
    # The conditions, the rows' codes for them, and those seen in the group that is being checked:
    conditions: int
    least: Int64s
    most_least: int
    starts: Int64s
    codes: Int32s
    """Row i stands for the table's rows that have codes[starts[i]:starts[i + 1]], by condition.
    A group needs `least` different codes for each condition, not counting the code 0."""
    seen: Int32s
    seen_count: Int64s
    k: int
    """The usual size of a group that just meets the conditions."""
    # By row:
    rows: int
    packed: Int64s
    weight: Int64s
    """By field, the cost of giving it up. An extra field has what is lost already."""
    group: Int32s
    following: Int32s
    """The rows of a group form a ring."""
    preceding: Int32s
    mask_without: Int64s
    """The mask of the other rows of its group."""
    cost_without: Int64s
    # By group:
    most: int
    member: Int32s
    size: Int32s
    mask: Int64s
    total_weight: Int64s
    """The sum of its rows' `weight`."""
    cost: Int64s
    unused: Int32s
    """A stack of the group numbers that are free."""
    unused_count: Changing
    # The classes and the moves among them:
    class_of: Int32s
    class_start: Int32s
    near: Int32s
    """For each class, _NEIGHBOURS classes, the nearest first."""
    distance: Int64s
    draws: Changing
    moved: Int32s
    """The rows of a trial move, each followed by the group that it came from."""


class _Field(NamedTuple):
    place: int
    """Its column's place among those of the stage. The arrays are by row."""
    items: np.ndarray
    worth: np.ndarray
    is_own: np.ndarray
    """Whether it holds the cell's own value, and so bears any rise in that value's price."""


class _Chunk:
    """Sorted rows as fields: one for each depth of each column's tree.

    A field holds the cell's ancestor at that depth. Rows that are released alike keep the fields in
    which they all agree, and lose the others.
    """

    def __init__(self, stage: _Stage, records: np.ndarray) -> None:
        places, units = records["places"], records["unit"]
        goes_on = (places[1:] == places[:-1]).all(axis=1) & (units[1:] == units[:-1])
        starts = np.flatnonzero(np.concatenate([[True], ~goes_on | (units[1:] == NO_UNIT), [True]]))
        anchors = places[starts[:-1], stage.spared_count]
        self.grid = grid = stage.item[np.delete(places[starts[:-1]], stage.spared_count, axis=1)]
        self._stage, self._work, self.repeats = stage, stage.work, np.diff(starts)
        """The equal rows of a unit are one row here, which stands for so many of the table's."""
        self._changed = np.zeros(grid.shape, np.bool_)
        self._rises = (grid + 1 == anchors[:, None]) * np.int16(_ANCHOR_RISE)
        self._fields: list[_Field] = []
        codes, lost = [], np.zeros(len(grid), np.int64)
        for place, column in enumerate(stage.columns):
            tree, start = stage.values.trees[column], stage.values.column_start[column]
            own, above = grid[:, place] - start, _BLANK_WEIGHT
            for depth in range(1, max(int(tree.depth.max()), 1) + 1):
                ancestors = tree.at_depth(own, depth)
                loss = tree.loss[ancestors].astype(np.int64) * _BLANK_WEIGHT // tree.whole_loss
                items, worth = (start + ancestors).astype(np.int32), (above - loss).astype(np.int16)
                self._fields.append(_Field(place, items, worth, tree.depth[own] == depth))
                codes.append(self._field_codes(ancestors, column))
                above = loss
            lost += self._factor(place) * above
        spared = sum(field.place < stage.spared_count for field in self._fields)
        parts = np.array([*codes[:spared], anchors, *codes[spared:]])
        shared = np.logical_and.accumulate(parts[:, 1:] == parts[:, :-1]).sum(axis=0)
        self._shared, self._spared = np.append(-1, shared), spared
        """For each row, how many leading parts of its place in the order the row before it shares.
        Rows are grouped with others that share `_spared` parts, wherever that can be done."""
        self._codes = np.array(codes)
        """By field and row, numbered from 0."""
        self._bits = [max(int(each.max()).bit_length(), 1) for each in codes]
        self._weight = np.tile(lost[:, None] * USUAL_PRICE, len(codes) + 1)
        self._starts, self._witnesses = starts, records["codes"].astype(np.int32).ravel()
        self._apply_prices()

    def grouped(self) -> np.ndarray:
        """The grid as it is released. It is unchanged if the whole chunk fails a condition."""
        work, groups = self._work, self._packed()
        group = np.asarray(groups.group[: groups.rows])
        group[:] = _NONE
        for depth in range(len(self._bits) + 1, -1, -1):
            work.observer.check()
            _form_groups(groups, self._shared, depth, depth in (self._spared, 0))
        if group[0] == _NONE:
            return self.grid
        sizes, spreads = np.bincount(group), work.prices.level < WHOLE
        groups.k = min(groups.most_least, int(np.median(sizes[sizes > 0])))
        usual_size = int(sizes @ sizes) // groups.rows
        sweeps = _EFFORT // (work.copy.table.rows * min(usual_size, _LARGEST_SWEPT))
        sweeps = min(max(sweeps, _FEWEST_SWEEPS), _MOST_SWEEPS)
        sorts = min(max(sweeps, _FEWEST_SORTS), _MOST_SORTS)
        if not (spreads or work.goal.fewest_blanks):  # a trial need only be rough
            sweeps, sorts = math.isqrt(sweeps), sorts // 2
        self._list_neighbours(groups, sorts)
        stride = max(usual_size // _LARGEST_SWEPT, 1)
        # A few sweeps cannot win back what much heat would lose.
        hottest = _HEAT_FOR_EACH_ROW * min(groups.k, _LARGEST_SWEPT, sweeps // 2)
        _refresh_all(groups)
        for sweep in range(1, sweeps + 1):
            heat = hottest * (sweeps - sweep) // sweeps
            visited = np.arange(sweep % stride, groups.rows, stride)
            for part in work.calls(len(visited), _EFFORT_IN_A_CALL // usual_size):
                _anneal(groups, visited[part], heat)
            if spreads and sweep % -(-sweeps // _MOST_REPRICINGS) == 0:
                self._reprice(group)
                _refresh_all(groups)
        return self._release(group)

    def _release(self, groups: np.ndarray) -> np.ndarray:
        """The grid, with each cell moved up to what its group has in common.

        The cells that this changes are counted in the prices, in place of those of the last call.
        """
        blanks = self._stage.values.blank[self._stage.columns].astype(np.int32)
        released, member = np.tile(blanks, (len(groups), 1)), np.zeros(groups.max() + 1, np.int64)
        member[groups] = np.arange(len(groups))
        for field, codes in zip(self._fields, self._codes, strict=True):
            agrees = np.ones(len(member), np.bool_)
            agrees[groups[codes != codes[member[groups]]]] = False
            np.copyto(released[:, field.place], field.items, where=agrees[groups])
        before, self._changed = self._changed, released != self.grid
        for items, now, then in zip(self.grid.T, self._changed.T, before.T, strict=True):
            np.add.at(self._work.prices.changed, items, self.repeats * now - self.repeats * then)
        return released

    def _reprice(self, groups: np.ndarray) -> None:
        """Move the prices halfway to what these groups call for, so that they do not swing."""
        self._release(groups)
        for items, rises in zip(self.grid.T, self._rises.T, strict=True):
            rises[:] = (rises + self._work.prices.rises(items)) // 2
        self._apply_prices()

    def _apply_prices(self) -> None:
        for number, (place, _, worth, is_own) in enumerate(self._fields):
            rise = np.int64(_BLANK_WEIGHT) * is_own * self._rises[:, place]
            weight = np.int64(USUAL_PRICE) * worth + rise
            self._weight[:, number] = self._factor(place) * weight

    def _factor(self, place: int) -> np.ndarray:
        return self.repeats * (_SPARED_FACTOR if place < self._stage.spared_count else 1)

    def _field_codes(self, ancestors: np.ndarray, column: int) -> np.ndarray:
        """Rows that differ in a column to which this one is linked differ in all of its fields."""
        codes = _renumbered(ancestors)
        for place, cause in enumerate(self._stage.columns):
            if (cause, column) in self._work.goal.ties.linked_keys:
                codes = _renumbered(codes * self._stage.values.count + self.grid[:, place])
        return codes.astype(np.int32)

    def _packed(self) -> _Groups:
        """The rows packed into words, and empty arrays for their groups."""
        places, word, used = [], 0, 0
        for bits in self._bits:
            if used + bits > _WORD_BITS:
                word, used = word + 1, 0
            places.append((word, used))
            used += bits
        words, rows, fields = word + 1, len(self.grid), len(places) + 1
        packed = np.zeros((rows, words), np.int64)
        top_bits = np.zeros(words, np.int64)
        field_at = np.zeros((words, _WORD_BITS), np.int32)
        for field, (word, shift) in enumerate(places):
            top = shift + self._bits[field] - 1
            packed[:, word] |= self._codes[field].astype(np.int64) << shift
            top_bits[word] |= 1 << top
            field_at[word, top] = field
        least = np.array([condition.least for condition in self._work.goal.conditions], np.int64)
        most = rows + 2  # groups that are never used take no memory
        sizes = {"mask": most * words, "mask_without": rows * words, "total_weight": most * fields}
        sizes |= {"seen": len(least) * least.max(), "seen_count": len(least), "moved": 2 * rows}
        groups = _Groups.zeros(most, **sizes, rows=rows, words=words, fields=fields, most=most)
        groups.update(packed=packed.ravel(), top_bits=top_bits, field_at=field_at.ravel())
        groups.update(weight=self._weight.ravel(), starts=self._starts, codes=self._witnesses)
        groups.update(conditions=len(least), least=least, most_least=least.max())
        groups.update(unused=np.arange(most - 1, -1, -1, dtype=np.int32), unused_count=most)
        return groups

    def _list_neighbours(self, groups: _Groups, sorts: int) -> None:
        """Near rows are those that come close when sorted by the fields in some random order."""
        is_new = self._shared <= len(self._bits)
        class_start = np.append(np.flatnonzero(is_new), len(is_new)).astype(np.int32)
        classes = np.arange(len(class_start) - 1, dtype=np.int32)
        distance = np.full((len(classes), _NEIGHBOURS), _FAR, np.int64)
        distance[np.diff(class_start) > 1, 0] = 0
        groups.update(class_of=np.cumsum(is_new, dtype=np.int32) - 1, class_start=class_start)
        groups.update(near=np.repeat(classes, _NEIGHBOURS), distance=distance.ravel())
        codes = self._codes[:, class_start[:-1]].copy()
        worth = self._weight[:, :-1].sum(axis=0) // (len(is_new) * USUAL_PRICE)
        for seed in range(sorts):
            self._work.observer.check()
            _find_neighbours(groups, _random_order(codes, self._bits, worth, seed))


def _renumbered(numbers: np.ndarray) -> np.ndarray:
    """Equal numbers for equal ones, and few bits for each."""
    if numbers.max() < len(numbers):
        return np.cumsum(np.bincount(numbers) > 0)[numbers] - 1
    return np.unique(numbers, return_inverse=True)[1]


def _chunks(pieces: Iterable[np.ndarray], most: int) -> Iterator[np.ndarray]:
    """Cut where neighbours differ earliest, leaving at least a quarter of `most` for the next."""
    waiting = None
    for piece in pieces:
        waiting = piece if waiting is None else np.concatenate([waiting, piece])
        while len(waiting) > most:
            first, last = most // 2, most * 3 // 4
            letters = waiting[first : last + 1].view(np.uint8).reshape(-1, waiting.itemsize)
            cut = first + 1 + (letters[1:] != letters[:-1]).argmax(axis=1).argmin()
            yield waiting[:cut]
            waiting = waiting[cut:]
    assert waiting is not None
    yield waiting


def _tree_order(tree: ColumnTree) -> np.ndarray:
    """The values, so that those under one ancestor are together."""
    values = np.arange(len(tree.parent))
    return np.lexsort([tree.at_depth(values, depth) for depth in range(tree.depth.max(), -1, -1)])


def _random_order(codes: np.ndarray, bits: list[int], worth: np.ndarray, seed: int) -> np.ndarray:
    """Sort by as many fields as fit in a word. Those worth much in few bits tend to come first."""
    luck = 100 + random_numbers(len(bits), seed) % 1000
    precedence = luck * worth * 16 // [math.isqrt(256 * count) for count in bits]
    index_bits = codes.shape[1].bit_length()
    keys, room = np.zeros(codes.shape[1], np.int64), 63 - index_bits
    for field in np.argsort(-precedence, kind="stable"):
        if bits[field] <= room:
            keys <<= bits[field]
            keys |= codes[field]
            room -= bits[field]
    return np.sort(keys << index_bits | np.arange(len(keys))) & (1 << index_bits) - 1


# What groups cost, and whether they meet the conditions.


@inlined
def _difference(groups: _Groups, one: int, other: int, word: int) -> int:
    unequal = groups.packed[one * groups.words + word] ^ groups.packed[other * groups.words + word]
    low = ~groups.top_bits[word]
    return ((unequal & low) + low | unequal) & groups.top_bits[word]


@inlined
def _weight_of(groups: _Groups, weights: Int64s, index: int, word: int, mask: int) -> int:
    """The sum of one row's or one group's weights for the fields of a mask.

    What is lost already is counted with the first word.
    """
    total = 0 if word else weights[(index + 1) * groups.fields - 1]
    while mask:
        total += weights[index * groups.fields + groups.field_at[word * _WORD_BITS + lowest(mask)]]
        mask = without_lowest(mask)
    return total


@inlined
def _distance(groups: _Groups, one: int, other: int) -> int:
    """What `one` would pay in a group with `other` alone."""
    total = 0
    for word in range(groups.words):
        total += _weight_of(groups, groups.weight, one, word, _difference(groups, one, other, word))
    return total


@inlined
def _cost_with(groups: _Groups, row: int, member: int, leaving: int) -> int:
    """What the group of `member` would cost if `row` joined it, in place of `leaving` if any."""
    group, total = groups.group[member], 0
    for word in range(groups.words):
        if leaving == _NONE:
            mask = groups.mask[group * groups.words + word]
        else:
            mask = groups.mask_without[leaving * groups.words + word]
        mask |= _difference(groups, row, member, word)
        while mask:
            field = groups.field_at[word * _WORD_BITS + lowest(mask)]
            total += _weight_with(groups, group, field, row, leaving)
            mask = without_lowest(mask)
    return total + _weight_with(groups, group, groups.fields - 1, row, leaving)


@inlined
def _weight_with(groups: _Groups, group: int, field: int, row: int, leaving: int) -> int:
    fields = groups.fields
    total = groups.total_weight[group * fields + field] + groups.weight[row * fields + field]
    return total if leaving == _NONE else total - groups.weight[leaving * fields + field]


@step
def _refresh(groups: _Groups, group: int) -> None:
    """Work out the masks and costs of a group whose rows have changed."""
    first, size = groups.member[group], groups.size[group]
    second, row = groups.following[first], first
    groups.cost[group] = 0
    for _ in range(size):
        groups.cost_without[row] = 0
        row = groups.following[row]
    for word in range(groups.words):
        once = twice = beside_second = 0
        row = second
        for _ in range(size - 1):
            differs = _difference(groups, first, row, word)
            twice |= once & differs
            once |= differs
            beside_second |= _difference(groups, second, row, word)
            row = groups.following[row]
        groups.mask[group * groups.words + word] = once
        groups.cost[group] += _weight_of(groups, groups.total_weight, group, word, once)
        for _ in range(size):
            mask = twice | (once & ~_difference(groups, first, row, word))
            if row == first:
                mask = beside_second
            groups.mask_without[row * groups.words + word] = mask
            groups.cost_without[row] += _weight_of(groups, groups.total_weight, group, word, mask)
            groups.cost_without[row] -= _weight_of(groups, groups.weight, row, word, mask)
            row = groups.following[row]


@kernel
def _refresh_all(groups: _Groups) -> None:
    """Work out every group's weights and costs afresh."""
    for row in range(groups.rows):
        for field in range(groups.fields):
            groups.total_weight[groups.group[row] * groups.fields + field] = 0
    for row in range(groups.rows):
        _add_weights(groups, row, groups.group[row], 1)
    for group in range(groups.most):
        if groups.size[group]:
            _refresh(groups, group)


@inlined
def _add_weights(groups: _Groups, row: int, group: int, sign: int) -> None:
    for field in range(groups.fields):
        weight = groups.weight[row * groups.fields + field]
        groups.total_weight[group * groups.fields + field] += sign * weight


@inlined
def _forget_codes(groups: _Groups) -> None:
    for condition in range(groups.conditions):
        groups.seen_count[condition] = 0


@step
def _note_codes(groups: _Groups, row: int) -> bool:
    """Add the row's codes to those seen. Returns whether they then meet every condition."""
    is_met = True
    for condition in range(groups.conditions):
        first, count = condition * groups.most_least, groups.seen_count[condition]
        for witness in range(groups.starts[row], groups.starts[row + 1]):
            if count == groups.least[condition]:
                break
            code = groups.codes[witness * groups.conditions + condition]
            groups.seen[first + count], at = code, first
            while groups.seen[at] != code:
                at += 1
            count += int(code != 0 and at == first + count)
        groups.seen_count[condition] = count
        is_met &= count == groups.least[condition]
    return is_met


@step
def _meets_conditions(groups: _Groups, group: int) -> bool:
    _forget_codes(groups)
    row = groups.member[group]
    for _ in range(groups.size[group]):
        if _note_codes(groups, int(row)):
            return True
        row = groups.following[row]
    return False


# Forming groups.


@inlined
def _new_group(groups: _Groups) -> int:
    groups.unused_count -= 1
    return groups.unused[groups.unused_count]


@inlined
def _discard(groups: _Groups, group: int) -> None:
    groups.unused[groups.unused_count] = group
    groups.unused_count += 1


@step
def _move(groups: _Groups, row: int, group: int) -> None:
    """Take the row out of its group, and put it in this one. Either may be _NONE."""
    home = groups.group[row]
    if home != _NONE:
        before, after = groups.preceding[row], groups.following[row]
        groups.following[before], groups.preceding[after] = after, before
        groups.member[home] = before
        groups.size[home] -= 1
        _add_weights(groups, row, home, -1)
    groups.group[row] = group
    if group != _NONE:
        if not groups.size[group]:
            groups.member[group] = groups.following[row] = row
        before, after = groups.member[group], groups.following[groups.member[group]]
        groups.following[before] = groups.preceding[after] = row
        groups.following[row], groups.preceding[row] = after, before
        groups.size[group] += 1
        _add_weights(groups, row, group, 1)


@kernel
def _form_groups(groups: _Groups, shared: np.ndarray, depth: int, last_chance: bool) -> None:
    """Group the rows that have no group yet with those that share `depth` parts of their place.

    Rows that cannot make a group of their own join the last one formed, and at the `last_chance`
    any earlier one.
    """
    forming, host = _new_group(groups), _NONE
    for row in range(groups.rows + 1):
        if row == groups.rows or shared[row] < depth:
            while groups.size[forming]:
                _move(groups, groups.member[forming], host)
            if row == groups.rows:
                break
            _forget_codes(groups)
            host = _NONE
        if groups.group[row] == _NONE:
            _move(groups, row, forming)
            if _note_codes(groups, row):
                host, forming = forming, _new_group(groups)
                _forget_codes(groups)
        elif last_chance and host == _NONE:
            host = groups.group[row]
    _discard(groups, forming)


# Improving them.


@step
def _offer(groups: _Groups, owner: int, other: int, apart: int) -> None:
    first, last = owner * _NEIGHBOURS, (owner + 1) * _NEIGHBOURS - 1
    if apart >= groups.distance[last]:
        return
    at = first
    while groups.distance[at] <= apart:
        if groups.near[at] == other:
            return
        at += 1
    while last > at:
        groups.near[last] = groups.near[last - 1]
        groups.distance[last] = groups.distance[last - 1]
        last -= 1
    groups.near[at], groups.distance[at] = other, apart


@kernel
def _find_neighbours(groups: _Groups, classes: np.ndarray) -> None:
    """Compare the classes that lie close together in this order."""
    for at in range(len(classes)):
        one = classes[at]
        for other in classes[at + 1 : at + 1 + _WINDOW]:
            row, other_row = groups.class_start[one], groups.class_start[other]
            _offer(groups, one, other, _distance(groups, row, other_row))
            _offer(groups, other, one, _distance(groups, other_row, row))


@inlined
def _draw(groups: _Groups) -> int:
    groups.draws += 1
    return scrambled(groups.draws)


@inlined
def _tolerance(groups: _Groups, heat: int) -> int:
    """A rise in cost is accepted if it is less than this. The odds halve with each `heat`."""
    chance = _draw(groups)
    return 1 + USUAL_PRICE * (heat * lowest(chance >> 8 | 1 << 20) + (heat * (chance & 255) >> 8))


@inlined
def _near_row(groups: _Groups, row: int, rank: int, chance: int) -> int:
    near = groups.near[groups.class_of[row] * _NEIGHBOURS + rank]
    first = groups.class_start[near]
    return first + ((chance & 0xFFFF) * (groups.class_start[near + 1] - first) >> 16)


@inlined
def _rise_on_joining(groups: _Groups, row: int, group: int) -> int:
    return _cost_with(groups, row, groups.member[group], _NONE) - groups.cost[group]


@inlined
def _fall_on_leaving(groups: _Groups, row: int) -> int:
    return groups.cost[groups.group[row]] - groups.cost_without[row]


@inlined
def _exchange(groups: _Groups, row: int, near: int, tolerance: int) -> None:
    """Put `row` in the group of `near`, alone or in exchange for another row of that group."""
    home, away = groups.group[row], groups.group[near]
    home_size, away_size = groups.size[home], groups.size[away]
    best, partner = tolerance, near
    if home_size > groups.k:
        rise = _rise_on_joining(groups, row, away) - _fall_on_leaving(groups, row)
        if rise < best:
            best, partner = rise, _NONE
    # Exchanges that cannot gain are passed over, by bounds that are exact where prices are equal.
    before = groups.cost[home] + groups.cost[away]
    least_at_home = groups.cost_without[row] * home_size // max(home_size - 1, 1)
    least_away = away_size * min(_distance(groups, row, near), _distance(groups, near, row))
    if least_at_home + least_away - before < best:
        other = groups.following[near]
        while other != near:
            rise = _cost_with(groups, row, near, other) - before
            if rise + least_at_home < best:
                rise += _cost_with(groups, other, groups.following[row], row)
                if rise < best:
                    best, partner = rise, other
            other = groups.following[other]
    if partner == near:
        return
    _move(groups, row, away)
    if partner != _NONE:
        _move(groups, partner, home)
    if not (_meets_conditions(groups, home) and _meets_conditions(groups, away)):
        _move(groups, row, home)
        if partner != _NONE:
            _move(groups, partner, away)
    _refresh(groups, home)
    _refresh(groups, away)


@step
def _try_move(groups: _Groups, count: int, row: int, group: int) -> None:
    """Move a row, and note it as move number `count` of a trial."""
    home = groups.group[row]
    groups.moved[2 * count], groups.moved[2 * count + 1] = row, home
    _move(groups, row, group)
    _refresh(groups, group)
    if groups.size[home]:
        _refresh(groups, home)


@step
def _undo(groups: _Groups, count: int) -> None:
    for move in range(count - 1, -1, -1):
        _try_move(groups, move, groups.moved[2 * move], groups.moved[2 * move + 1])


@step
def _dissolve(groups: _Groups, group: int, tolerance: int) -> None:
    """Send each row of the group to the near group that takes it most cheaply."""
    tolerance += groups.cost[group]
    count = 0
    while groups.size[group]:
        row, chance = groups.member[group], _draw(groups)
        best, host = tolerance, _NONE
        for rank in range(_NEIGHBOURS):
            away = groups.group[_near_row(groups, row, rank, chance)]
            if away != group:
                rise = _rise_on_joining(groups, row, away)
                if rise < best:
                    best, host = rise, away
        if host == _NONE:
            _undo(groups, count)
            return
        _try_move(groups, count, row, host)
        tolerance, count = tolerance - best, count + 1
    _discard(groups, group)


@step
def _start_group(groups: _Groups, seed: int, tolerance: int) -> None:
    """Form a new group of `seed` and near rows that their own groups can spare."""
    group, row, count = _new_group(groups), seed, 0
    total = _distance(groups, seed, seed) - _fall_on_leaving(groups, seed)
    while row != _NONE:
        home = groups.group[row]
        _try_move(groups, count, row, group)
        count += 1
        if not _meets_conditions(groups, home):
            break
        if count >= groups.k:
            if total < tolerance and _meets_conditions(groups, group):
                return
            break
        best, row, chance = _FAR, _NONE, _draw(groups)
        for rank in range(_NEIGHBOURS):
            near = _near_row(groups, seed, rank, chance)
            if groups.size[groups.group[near]] > groups.k:
                cost = _cost_with(groups, near, seed, _NONE)
                final = cost * groups.k // (count + 1) - _fall_on_leaving(groups, near)
                if final < best:
                    best, row = final, near
        if row != _NONE:
            total += _rise_on_joining(groups, row, group) - _fall_on_leaving(groups, row)
    _undo(groups, count)
    _discard(groups, group)


@kernel
def _anneal(groups: _Groups, visited: np.ndarray, heat: int) -> None:
    """Try a few moves for each of these rows. A move may raise the cost by about `heat`."""
    for row in visited:
        group = groups.group[row]
        if groups.cost[group] == groups.size[group] * _distance(groups, row, row):
            continue  # the row has lost nothing to its group
        for _ in range(_EXCHANGES):
            near = _near_row(groups, row, _draw(groups) % _NEIGHBOURS, _draw(groups))
            if groups.group[near] != groups.group[row]:
                _exchange(groups, row, near, _tolerance(groups, heat))
        group = groups.group[row]
        if groups.size[group] > groups.k:
            _start_group(groups, row, _tolerance(groups, heat))
        elif groups.member[group] == row:
            _dissolve(groups, group, _tolerance(groups, heat))
