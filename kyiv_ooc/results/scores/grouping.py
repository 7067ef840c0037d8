"""Counts and totals over groups of equal rows, in row order and within a memory limit.

A row is known by a 64-bit hash of its items. Among 100 million different rows, the odds that any
two share one are 3 in 10,000.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.compiling.jit import inlined, kernel
from kyiv_ooc.events import Observer
from kyiv_ooc.table.encoded import ROW_BLOCK_CELLS, EncodedTable, RowBlock

_SLOT = np.dtype([("key", np.uint64), ("total", np.float64), ("count", np.uint32)])
_MOST_LOAD = 0.75
_EMPTY = np.uint64(0)
_SEED, _MULTIPLIER = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD6E8FEB86659FD93)
_HALF = np.uint64(32)


class Members(NamedTuple):
    """A block of rows: the key of each, and what each adds to the total of its group."""

    keys: np.ndarray
    values: np.ndarray | None = None


class GroupTotals(NamedTuple):
    """For each row of a block, the size and the total of its group."""

    sizes: np.ndarray
    totals: np.ndarray


Scan = Callable[[], Iterable[Members]]
"""Gives the same blocks on every call."""


class Grouping:
    """A hash table for the keys of as many rows as fit. Each such window takes one scan.

    Values are added in row order, so no total depends on the memory.
    """

    def __init__(self, rows: int, memory: int, observer: Observer) -> None:
        room = max(int(memory // _SLOT.itemsize * _MOST_LOAD), ROW_BLOCK_CELLS)
        self._rows, self._room, self._observer = rows, min(rows, room), observer

    def groups(
        self, rows: Scan, among: Scan | None = None, chances: bool = False
    ) -> Iterator[GroupTotals]:
        """For each block of `rows`, the groups that its keys have in `among`, or in `rows` itself.

        With `chances`, the values are independent chances, and a total is the chance of any.
        """
        again, done = iter(rows()), 0
        for slots, blocks in self._windows(rows()):
            for keys, values in self._checked((among or rows)()):
                _add(slots, keys, np.zeros(len(keys)) if values is None else values, chances)
            for keys, _ in self._checked(itertools.islice(again, blocks)):
                groups = GroupTotals(np.empty(len(keys), np.uint32), np.empty(len(keys)))
                _look_up(slots, keys, groups.sizes, groups.totals)
                done += len(keys)
                self._observer.progress(done / max(1, self._rows))
                yield groups

    def _windows(self, blocks: Iterable[Members]) -> Iterator[tuple[np.ndarray, int]]:
        """The table with the keys of the next blocks in it, and how many blocks those are."""
        slots = np.zeros(int(self._room / _MOST_LOAD) + 1, _SLOT)
        used = count = 0
        for keys, _ in self._checked(blocks):
            if used + len(keys) > self._room:
                yield slots, count
                slots.view(np.uint8).fill(0)
                used = count = 0
            used += _insert(slots, keys)
            count += 1
        yield slots, count

    def _checked(self, blocks: Iterable[Members]) -> Iterator[Members]:
        for block in blocks:
            self._observer.check()
            yield block


def scan_rows(table: EncodedTable) -> Scan:
    """The table's rows, grouped by their whole key. A missing cell is a value like any other."""
    return lambda: (Members(row_keys(block)) for block in table.blocks())


def row_keys(block: RowBlock) -> np.ndarray:
    keys = np.empty(len(block.offsets) - 1, np.uint64)
    with np.errstate(over="ignore"):  # with the JIT off, numpy warns of the wrap-around
        _hash_rows(block.offsets, block.items, keys)
    return keys


def code_keys(codes: np.ndarray) -> np.ndarray:
    """A different key for each different whole number of 0 or more."""
    return (codes.astype(np.uint64) + np.uint64(1)) * _SEED


@kernel
def _hash_rows(offsets: np.ndarray, items: np.ndarray, keys: np.ndarray) -> None:
    """A sum of well-mixed items: a row is a set, and the terms need not wait for each other."""
    for row in range(len(keys)):
        total = _SEED
        for cell in range(offsets[row], offsets[row + 1]):
            mixed = (np.uint64(items[np.uint64(cell)]) + _SEED) * _MULTIPLIER
            mixed = (mixed ^ mixed >> _HALF) * _MULTIPLIER
            mixed = (mixed ^ mixed >> _HALF) * _MULTIPLIER
            total += mixed ^ mixed >> _HALF
        keys[row] = total


@inlined
def _place_of(slots: np.ndarray, key: np.uint64) -> int:
    """The slot that holds a key, or else the empty one where it belongs."""
    place: Any = np.int64((key >> _HALF) * np.uint64(len(slots)) >> _HALF)
    while slots[place]["key"] != key and slots[place]["key"] != _EMPTY:
        place = place + 1 if place + 1 < len(slots) else 0
    return place


@kernel
def _insert(slots: np.ndarray, keys: np.ndarray) -> int:
    """Returns how many of the keys are new."""
    new = 0
    for row in range(len(keys)):
        slot = slots[_place_of(slots, keys[row])]
        new += slot["key"] == _EMPTY
        slot["key"] = keys[row]
    return new


@kernel
def _add(slots: np.ndarray, keys: np.ndarray, values: np.ndarray, chances: bool) -> None:
    for row in range(len(keys)):
        slot = slots[_place_of(slots, keys[row])]
        if slot["key"] != _EMPTY:
            slot["count"] += 1
            slot["total"] += values[row] * (1 - slot["total"]) if chances else values[row]


@kernel
def _look_up(slots: np.ndarray, keys: np.ndarray, sizes: np.ndarray, totals: np.ndarray) -> None:
    for row in range(len(keys)):
        slot = slots[_place_of(slots, keys[row])]
        sizes[row], totals[row] = slot["count"], slot["total"]
