"""Grouping one chunk of sorted rows: a first grouping from their order, improved by annealing.

A row is packed into words, with a *field* for each level of each column's tree. Two rows differ in
a *mask*: the top bits of the fields that are unequal. A group gives up every field in which any two
of its rows differ, and its cost is the sum of its rows' weights for those fields.

Moves are tried among near rows. Equal rows are neighbours in the chunk and form a *class*, so near
rows are listed once for a class. The effort follows from the table alone, never from the clock, so
the groups are always the same.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.jit import inlined, kernel, step
from kyiv_ooc.jit.struct import Changing, Int32s, Int64s, Struct
from kyiv_ooc.jit.words import lowest, without_lowest
from kyiv_ooc.protection.methods.prices import USUAL_PRICE
from kyiv_ooc.protection.methods.random_numbers import random_numbers, scrambled

BLANK_WEIGHT = 1024
"""The weight of all the fields of one cell, before it is multiplied by a price."""

_EFFORT = 4_000_000
"""The rows to visit in a whole table, times the size of their groups. This sets the sweeps."""
_FEWEST_SWEEPS, _MOST_SWEEPS = 3, 100
_FEWEST_SORTS, _MOST_SORTS = 8, 24
_MOST_REPRICINGS = 16
_LARGEST_SWEPT = 8
"""In groups that are larger, a sweep visits only some of the rows."""
_EFFORT_IN_A_CALL = 1 << 16
_HEAT_FOR_EACH_ROW = BLANK_WEIGHT // 10
_NEIGHBOURS, _WINDOW, _EXCHANGES = 24, 3, 3
_WORD_BITS, _NONE, _FAR = 63, -1, 1 << 62


class Fields(NamedTuple):
    """The rows of a chunk."""

    codes: np.ndarray
    """By field and row, numbered from 0."""
    weight: np.ndarray
    """By row and field, the cost of giving the field up. An extra one has what is lost already."""
    shared: np.ndarray
    """For each row, how many leading parts of its place in the order the row before it shares."""
    spared: int
    """Rows are grouped with others that share so many parts, wherever that can be done."""
    starts: np.ndarray
    witnesses: np.ndarray
    """Row i stands for the table's rows that have witnesses[starts[i]:starts[i + 1]] as their codes
    for the conditions. A group needs enough different codes for each, not counting the code 0."""


class _Groups(Struct):
    words: int
    fields: int
    top_bits: Int64s
    """By word, the top bit of each field."""
    low_bits: Int64s
    field_at: Int32s
    """By word and top bit."""
    # The conditions, the rows' codes for them, and those seen in the group that is being checked:
    conditions: int
    least: Int64s
    most_least: int
    starts: Int64s
    codes: Int32s
    seen: Int32s
    seen_count: Int64s
    k: int
    """The usual size of a group that just meets the conditions."""
    # By row:
    rows: int
    packed: Int64s
    weight: Int64s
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


class _Neighbours(Struct):
    class_of: Int32s
    class_start: Int32s
    near: Int32s
    """For each class, _NEIGHBOURS classes, the nearest first."""
    distance: Int64s
    draws: Changing
    moved: Int32s
    """The rows of a trial move, each followed by the group that it came from."""


class Annealer:
    def __init__(self, fields: Fields, least: np.ndarray, observer: Observer) -> None:
        """`least` is the number of different codes that each condition needs."""
        self._fields, self._observer, rows = fields, observer, len(fields.weight)
        self._bits = [max(int(codes.max()).bit_length(), 1) for codes in fields.codes]
        self._group = np.full(rows, _NONE, np.int32)
        self._groups = groups = self._packed()
        most = min(rows, len(fields.witnesses) // int(least.max())) + 2
        groups.update(conditions=len(least), least=least, most_least=least.max())
        groups.update(
            starts=fields.starts,
            codes=fields.witnesses.ravel(),
            seen=np.zeros(len(least) * least.max(), np.int32),
            seen_count=np.zeros(len(least), np.int64),
            rows=rows,
            weight=fields.weight.ravel(),
            group=self._group,
            following=np.zeros(rows, np.int32),
            preceding=np.zeros(rows, np.int32),
            mask_without=np.zeros(rows * groups.words, np.int64),
            cost_without=np.zeros(rows, np.int64),
            most=most,
            member=np.zeros(most, np.int32),
            size=np.zeros(most, np.int32),
            mask=np.zeros(most * groups.words, np.int64),
            total_weight=np.zeros(most * groups.fields, np.int64),
            cost=np.zeros(most, np.int64),
            unused=np.arange(most, dtype=np.int32),
            unused_count=most,
        )

    def groups(
        self, table_rows: int, is_trial: bool, reprice: Callable[[np.ndarray], None] | None
    ) -> np.ndarray | None:
        """Each row's group, or None if the whole chunk does not meet the conditions.

        Between sweeps, `reprice` is given the groups so far, and may change the fields' weights.
        """
        groups, shared = self._groups, self._fields.shared
        for depth in range(len(self._bits) + 1, -1, -1):
            self._observer.check()
            _form_groups(groups, shared, depth, depth in (self._fields.spared, 0))
        if self._group[0] == _NONE:
            return None
        sizes = np.bincount(self._group)
        groups.k = min(groups.most_least, int(np.median(sizes[sizes > 0])))
        usual_size = int(sizes @ sizes) // groups.rows
        sweeps = _EFFORT // (table_rows * min(usual_size, _LARGEST_SWEPT))
        sweeps = min(max(sweeps, _FEWEST_SWEEPS), _MOST_SWEEPS)
        sorts = min(max(sweeps, _FEWEST_SORTS), _MOST_SORTS)
        if is_trial:  # it need only show roughly where the changes fall
            sweeps, sorts = math.isqrt(sweeps), sorts // 2
        neighbours = self._neighbours(sorts)
        stride, most = max(usual_size // _LARGEST_SWEPT, 1), max(_EFFORT_IN_A_CALL // usual_size, 1)
        # A few sweeps cannot win back what much heat would lose.
        hottest = _HEAT_FOR_EACH_ROW * min(groups.k, _LARGEST_SWEPT, sweeps // 2)
        _refresh_all(groups)
        for sweep in range(1, sweeps + 1):
            heat = hottest * (sweeps - sweep) // sweeps
            visited = np.arange(sweep % stride, groups.rows, stride)
            for first in range(0, len(visited), most):
                self._observer.check()
                _anneal(groups, neighbours, visited[first : first + most], heat)
            if reprice and sweep % -(-sweeps // _MOST_REPRICINGS) == 0:
                reprice(self._group)
                _refresh_all(groups)
        return self._group

    def _packed(self) -> _Groups:
        places, word, used = [], 0, 0
        for bits in self._bits:
            if used + bits > _WORD_BITS:
                word, used = word + 1, 0
            places.append((word, used))
            used += bits
        words = word + 1
        packed = np.zeros((len(self._group), words), np.int64)
        top_bits, low_bits = np.zeros((2, words), np.int64)
        field_at = np.zeros((words, _WORD_BITS), np.int32)
        for field, (word, shift) in enumerate(places):
            top = shift + self._bits[field] - 1
            packed[:, word] |= self._fields.codes[field].astype(np.int64) << shift
            top_bits[word] |= 1 << top
            low_bits[word] |= (1 << top) - (1 << shift)
            field_at[word, top] = field
        groups = _Groups(words=words, fields=len(places) + 1, packed=packed.ravel())
        groups.update(top_bits=top_bits, low_bits=low_bits, field_at=field_at.ravel())
        return groups

    def _neighbours(self, sorts: int) -> _Neighbours:
        """Near rows are those that come close when sorted by the fields in some random order."""
        is_new = self._fields.shared <= len(self._bits)
        class_start = np.append(np.flatnonzero(is_new), len(is_new)).astype(np.int32)
        classes = np.arange(len(class_start) - 1, dtype=np.int32)
        distance = np.full((len(classes), _NEIGHBOURS), _FAR, np.int64)
        distance[np.diff(class_start) > 1, 0] = 0
        neighbours = _Neighbours(
            class_of=np.cumsum(is_new, dtype=np.int32) - 1,
            class_start=class_start,
            near=np.repeat(classes, _NEIGHBOURS),
            distance=distance.ravel(),
            moved=np.zeros(2 * len(is_new), np.int32),
        )
        codes = self._fields.codes[:, class_start[:-1]].copy()
        worth = self._fields.weight[:, :-1].sum(axis=0) // (len(is_new) * USUAL_PRICE)
        for seed in range(sorts):
            self._observer.check()
            order = _random_order(codes, self._bits, worth, seed)
            _find_neighbours(self._groups, neighbours, order)
        return neighbours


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
    low = groups.low_bits[word]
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
    for at in range(groups.most * groups.fields):
        groups.total_weight[at] = 0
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
def _offer(neighbours: _Neighbours, owner: int, other: int, apart: int) -> None:
    first, last = owner * _NEIGHBOURS, (owner + 1) * _NEIGHBOURS - 1
    if apart >= neighbours.distance[last]:
        return
    at = first
    while neighbours.distance[at] <= apart:
        if neighbours.near[at] == other:
            return
        at += 1
    while last > at:
        neighbours.near[last] = neighbours.near[last - 1]
        neighbours.distance[last] = neighbours.distance[last - 1]
        last -= 1
    neighbours.near[at], neighbours.distance[at] = other, apart


@kernel
def _find_neighbours(groups: _Groups, neighbours: _Neighbours, classes: np.ndarray) -> None:
    """Compare the classes that lie close together in this order."""
    for at in range(len(classes)):
        one = classes[at]
        for other in classes[at + 1 : at + 1 + _WINDOW]:
            row, other_row = neighbours.class_start[one], neighbours.class_start[other]
            _offer(neighbours, one, other, _distance(groups, row, other_row))
            _offer(neighbours, other, one, _distance(groups, other_row, row))


@inlined
def _draw(neighbours: _Neighbours) -> int:
    neighbours.draws += 1
    return scrambled(neighbours.draws)


@inlined
def _tolerance(neighbours: _Neighbours, heat: int) -> int:
    """A rise in cost is accepted if it is less than this. The odds halve with each `heat`."""
    chance = _draw(neighbours)
    return 1 + USUAL_PRICE * (heat * lowest(chance >> 8 | 1 << 20) + (heat * (chance & 255) >> 8))


@inlined
def _near_row(neighbours: _Neighbours, row: int, rank: int, chance: int) -> int:
    near = neighbours.near[neighbours.class_of[row] * _NEIGHBOURS + rank]
    first = neighbours.class_start[near]
    return first + ((chance & 0xFFFF) * (neighbours.class_start[near + 1] - first) >> 16)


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
def _try_move(groups: _Groups, neighbours: _Neighbours, count: int, row: int, group: int) -> None:
    """Move a row, and note it as move number `count` of a trial."""
    home = groups.group[row]
    neighbours.moved[2 * count], neighbours.moved[2 * count + 1] = row, home
    _move(groups, row, group)
    _refresh(groups, group)
    if groups.size[home]:
        _refresh(groups, home)


@step
def _undo(groups: _Groups, neighbours: _Neighbours, count: int) -> None:
    for move in range(count - 1, -1, -1):
        _try_move(
            groups, neighbours, move, neighbours.moved[2 * move], neighbours.moved[2 * move + 1]
        )


@step
def _dissolve(groups: _Groups, neighbours: _Neighbours, group: int, tolerance: int) -> None:
    """Send each row of the group to the near group that takes it most cheaply."""
    tolerance += groups.cost[group]
    count = 0
    while groups.size[group]:
        row, chance = groups.member[group], _draw(neighbours)
        best, host = tolerance, _NONE
        for rank in range(_NEIGHBOURS):
            away = groups.group[_near_row(neighbours, row, rank, chance)]
            if away != group:
                rise = _rise_on_joining(groups, row, away)
                if rise < best:
                    best, host = rise, away
        if host == _NONE:
            _undo(groups, neighbours, count)
            return
        _try_move(groups, neighbours, count, row, host)
        tolerance, count = tolerance - best, count + 1
    _discard(groups, group)


@step
def _start_group(groups: _Groups, neighbours: _Neighbours, seed: int, tolerance: int) -> None:
    """Form a new group of `seed` and near rows that their own groups can spare."""
    group, row, count = _new_group(groups), seed, 0
    total = _distance(groups, seed, seed) - _fall_on_leaving(groups, seed)
    while row != _NONE:
        home = groups.group[row]
        _try_move(groups, neighbours, count, row, group)
        count += 1
        if not _meets_conditions(groups, home):
            break
        if count >= groups.k:
            if total < tolerance and _meets_conditions(groups, group):
                return
            break
        best, row, chance = _FAR, _NONE, _draw(neighbours)
        for rank in range(_NEIGHBOURS):
            near = _near_row(neighbours, seed, rank, chance)
            if groups.size[groups.group[near]] > groups.k:
                cost = _cost_with(groups, near, seed, _NONE)
                final = cost * groups.k // (count + 1) - _fall_on_leaving(groups, near)
                if final < best:
                    best, row = final, near
        if row != _NONE:
            total += _rise_on_joining(groups, row, group) - _fall_on_leaving(groups, row)
    _undo(groups, neighbours, count)
    _discard(groups, group)


@kernel
def _anneal(groups: _Groups, neighbours: _Neighbours, visited: np.ndarray, heat: int) -> None:
    """Try a few moves for each of these rows. A move may raise the cost by about `heat`."""
    for row in visited:
        group = groups.group[row]
        if groups.cost[group] == groups.size[group] * _distance(groups, row, row):
            continue  # the row has lost nothing to its group
        for _ in range(_EXCHANGES):
            near = _near_row(neighbours, row, _draw(neighbours) % _NEIGHBOURS, _draw(neighbours))
            if groups.group[near] != groups.group[row]:
                _exchange(groups, row, near, _tolerance(neighbours, heat))
        group = groups.group[row]
        if groups.size[group] > groups.k:
            _start_group(groups, neighbours, row, _tolerance(neighbours, heat))
        elif groups.member[group] == row:
            _dissolve(groups, neighbours, group, _tolerance(neighbours, heat))
