"""Forming groups of k persons, and lowering their loss by simulated annealing among near rows.

Equal rows are neighbours in the table, and form a *class*. Near rows are listed once for a class.
"""

import numpy as np

from kyiv_ooc.jit import inlined, kernel, step
from kyiv_ooc.jit.struct import Changing, Int32s, Struct
from kyiv_ooc.jit.words import lowest
from kyiv_ooc.protection.kernels.groups import (
    NONE,
    Groups,
    PackedRows,
    discard,
    distance,
    is_frequent,
    join,
    leave,
    loss_on_joining,
    new_group,
    refresh,
    with_person,
)
from kyiv_ooc.protection.kernels.random_numbers import scrambled

NEIGHBOURS = 24
_WINDOW = 3
_EXCHANGES = 3
_FAR = 1 << 62


class Neighbours(Struct):
    class_of: Int32s
    class_start: Int32s
    near: Int32s
    """For each class, NEIGHBOURS classes, the nearest first."""
    distance: Int32s
    draws: Changing
    moved: Int32s
    """The rows of a trial move, each followed by the group that it came from."""


@step
def _offer(neighbours: Neighbours, owner: int, other: int, apart: int) -> None:
    first, last = owner * NEIGHBOURS, (owner + 1) * NEIGHBOURS - 1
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
def find_neighbours(rows: PackedRows, neighbours: Neighbours, classes: np.ndarray) -> None:
    """Compare the classes that lie close together in this order."""
    for at in range(len(classes)):
        one = classes[at]
        for other in classes[at + 1 : at + 1 + _WINDOW]:
            apart = distance(rows, neighbours.class_start[one], neighbours.class_start[other])
            _offer(neighbours, one, other, apart)
            _offer(neighbours, other, one, apart)


@kernel
def form_groups(groups: Groups, shared: np.ndarray, depth: int, last_chance: bool) -> None:
    """Group the rows that have no group yet with those that share their first `depth` fields.

    `shared` is how many leading fields each row shares with the one before. Rows that are too few
    for a group of their own join the last one formed, and at the `last_chance` any earlier one.
    """
    forming, seen, host = new_group(groups), 0, NONE
    for row in range(groups.rows.count + 1):
        if row == groups.rows.count or shared[row] < depth:
            while groups.size[forming]:
                member = groups.member[forming]
                leave(groups, member)
                if host != NONE:
                    join(groups, member, host)
            seen, host = 0, NONE
            if row == groups.rows.count:
                break
        if groups.group[row] == NONE:
            join(groups, row, forming)
            seen = with_person(groups, row, seen)
            if seen == groups.k:
                host, forming, seen = forming, new_group(groups), 0
        elif last_chance and host == NONE:
            host = groups.group[row]
    discard(groups, forming)


@kernel
def refresh_all(groups: Groups) -> None:
    for row in range(groups.rows.count):
        if groups.member[groups.group[row]] == row:
            refresh(groups, groups.group[row])


@inlined
def _draw(neighbours: Neighbours) -> int:
    neighbours.draws += 1
    return scrambled(neighbours.draws)


@inlined
def _tolerance(neighbours: Neighbours, heat: int) -> int:
    """A rise in loss is accepted if it is less than this. The odds halve with each `heat`."""
    chance = _draw(neighbours)
    return 1 + heat * lowest(chance >> 8 | 1 << 20) + (heat * (chance & 255) >> 8)


@inlined
def _near_row(neighbours: Neighbours, row: int, rank: int, chance: int) -> int:
    near = neighbours.near[neighbours.class_of[row] * NEIGHBOURS + rank]
    first = neighbours.class_start[near]
    return first + ((chance & 0xFFFF) * (neighbours.class_start[near + 1] - first) >> 16)


@step
def _move(groups: Groups, row: int, group: int) -> None:
    leave(groups, row)
    join(groups, row, group)


@inlined
def _rise_on_joining(groups: Groups, row: int, group: int) -> int:
    size = groups.size[group]
    loss = loss_on_joining(groups.rows, row, groups.member[group], groups.mask, group)
    return (size + 1) * loss - size * groups.loss[group]


@inlined
def _fall_on_leaving(groups: Groups, row: int) -> int:
    group = groups.group[row]
    size = groups.size[group]
    return size * groups.loss[group] - (size - 1) * groups.loss_without[row]


@inlined
def _exchange(groups: Groups, row: int, near: int, tolerance: int) -> None:
    """Put `row` in the group of `near`, alone or in exchange for another row of that group."""
    rows, home, away = groups.rows, groups.group[row], groups.group[near]
    home_size, away_size = groups.size[home], groups.size[away]
    best, partner = tolerance, near
    if home_size > groups.k:
        rise = _rise_on_joining(groups, row, away) - _fall_on_leaving(groups, row)
        if rise < best:
            best, partner = rise, NONE
    before = home_size * groups.loss[home] + away_size * groups.loss[away]
    least_at_home = home_size * groups.loss_without[row]
    if least_at_home + away_size * distance(rows, row, near) - before < best:
        other = groups.following[near]
        while other != near:
            rise = away_size * loss_on_joining(rows, row, near, groups.mask_without, other) - before
            if rise + least_at_home < best:
                stays = groups.following[row]
                rise += home_size * loss_on_joining(rows, other, stays, groups.mask_without, row)
                if rise < best:
                    best, partner = rise, other
            other = groups.following[other]
    if partner == near:
        return
    _move(groups, row, away)
    if partner != NONE:
        _move(groups, partner, home)
    if not (is_frequent(groups, home) and is_frequent(groups, away)):
        _move(groups, row, home)
        if partner != NONE:
            _move(groups, partner, away)
    refresh(groups, home)
    refresh(groups, away)


@step
def _try_move(groups: Groups, neighbours: Neighbours, count: int, row: int, group: int) -> None:
    """Move a row, and note it as move number `count` of a trial."""
    home = groups.group[row]
    neighbours.moved[2 * count], neighbours.moved[2 * count + 1] = row, home
    _move(groups, row, group)
    refresh(groups, group)
    if groups.size[home]:
        refresh(groups, home)


@step
def _undo(groups: Groups, neighbours: Neighbours, count: int) -> None:
    for move in range(count - 1, -1, -1):
        _try_move(
            groups, neighbours, move, neighbours.moved[2 * move], neighbours.moved[2 * move + 1]
        )


@step
def _dissolve(groups: Groups, neighbours: Neighbours, group: int, tolerance: int) -> None:
    """Send each row of the group to the near group that takes it most cheaply."""
    tolerance += groups.size[group] * groups.loss[group]
    count = 0
    while groups.size[group]:
        row, chance = groups.member[group], _draw(neighbours)
        best, host = tolerance, NONE
        for rank in range(NEIGHBOURS):
            away = groups.group[_near_row(neighbours, row, rank, chance)]
            if away != group:
                rise = _rise_on_joining(groups, row, away)
                if rise < best:
                    best, host = rise, away
        if host == NONE:
            _undo(groups, neighbours, count)
            return
        _try_move(groups, neighbours, count, row, host)
        tolerance, count = tolerance - best, count + 1
    discard(groups, group)


@step
def _start_group(groups: Groups, neighbours: Neighbours, seed: int, tolerance: int) -> None:
    """Form a new group of `seed` and near rows that their own groups can spare."""
    group, row, count = new_group(groups), seed, 0
    total = groups.rows.lost_already[seed] - _fall_on_leaving(groups, seed)
    while row != NONE:
        home = groups.group[row]
        _try_move(groups, neighbours, count, row, group)
        count += 1
        if not is_frequent(groups, home):
            break
        if count >= groups.k:
            if total < tolerance and is_frequent(groups, group):
                return
            break
        best, row, chance = _FAR, NONE, _draw(neighbours)
        for rank in range(NEIGHBOURS):
            near = _near_row(neighbours, seed, rank, chance)
            if groups.size[groups.group[near]] > groups.k:
                loss = loss_on_joining(groups.rows, near, seed, groups.mask, group)
                final = groups.k * loss - _fall_on_leaving(groups, near)
                if final < best:
                    best, row = final, near
        if row != NONE:
            total += _rise_on_joining(groups, row, group) - _fall_on_leaving(groups, row)
    _undo(groups, neighbours, count)
    discard(groups, group)


@kernel
def anneal(groups: Groups, neighbours: Neighbours, visited: np.ndarray, heat: int) -> None:
    """Try a few moves for each of these rows. A move may raise the loss by about `heat`."""
    for row in visited:
        if groups.loss[groups.group[row]] == groups.rows.lost_already[row]:
            continue
        for _ in range(_EXCHANGES):
            near = _near_row(neighbours, row, _draw(neighbours) % NEIGHBOURS, _draw(neighbours))
            if groups.group[near] != groups.group[row]:
                _exchange(groups, row, near, _tolerance(neighbours, heat))
        group = groups.group[row]
        if groups.size[group] > groups.k:
            _start_group(groups, neighbours, row, _tolerance(neighbours, heat))
        elif groups.member[group] == row:
            _dissolve(groups, neighbours, group, _tolerance(neighbours, heat))
