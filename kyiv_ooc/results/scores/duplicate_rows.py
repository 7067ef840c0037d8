"""The number of rows in groups of exactly two identical rows, which calibrates DIS-SUDA.

Rows are compared by a 64-bit hash. Among 100 million rows, the odds that any two collide are
3 in 10,000, and a collision moves the count by 2.
"""

import math

import numpy as np

from kyiv_ooc.compiling.jit import lean_kernel
from kyiv_ooc.events import Observer
from kyiv_ooc.table.encoded import EncodedTable

_MOST_HASHES = 1 << 25
"""More would take over half a second to sort, with no chance to stop."""
_SEED, _MULTIPLIER = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD6E8FEB86659FD93)
_HALF = np.uint64(32)


def rows_in_pairs(table: EncodedTable, memory: int, observer: Observer) -> int:
    """When the hashes do not fit in memory, each share of their range takes a scan."""
    room = min(memory // 8, _MOST_HASHES)
    shares = max(1, math.ceil(1.25 * table.rows / room))
    hashes = np.empty(min(room, table.rows), np.uint64)
    pairs = 0
    for share in range(shares):
        held = 0
        for block in table.blocks():
            observer.check()
            observer.progress((share + block.first_row / table.rows) / shares)
            new = np.empty(len(block.offsets) - 1, np.uint64)
            with np.errstate(over="ignore"):  # with the JIT off, numpy warns of the wrap-around
                _hash_rows(block.offsets, block.items, new)
            if shares > 1:
                new = new[new % np.uint64(shares) == share]
            if held + len(new) > len(hashes):  # a big group of identical rows fell in this share
                hashes[:held].sort()
                held, _ = _thin(hashes[:held])
            if held + len(new) > len(hashes):
                hashes.resize(held + len(new), refcheck=False)
            hashes[held : held + len(new)] = new
            held += len(new)
        hashes[:held].sort()
        pairs += _thin(hashes[:held])[1]
    return 2 * pairs


@lean_kernel
def _hash_rows(offsets: np.ndarray, items: np.ndarray, hashes: np.ndarray) -> None:
    """A sum of well-mixed items: a row is a set, and the terms need not wait for each other."""
    for row in range(len(hashes)):
        total = np.uint64(0)
        for cell in range(offsets[row], offsets[row + 1]):
            mixed = (np.uint64(items[np.uint64(cell)]) + _SEED) * _MULTIPLIER
            mixed = (mixed ^ mixed >> _HALF) * _MULTIPLIER
            mixed = (mixed ^ mixed >> _HALF) * _MULTIPLIER
            total += mixed ^ mixed >> _HALF
        hashes[row] = total


@lean_kernel
def _thin(hashes: np.ndarray) -> tuple[int, int]:
    """Keep at most three of each sorted hash. Returns how many are kept, and how many pairs."""
    kept = pairs = start = 0
    while start < len(hashes):
        stop = start + 1
        while stop < len(hashes) and hashes[stop] == hashes[start]:
            stop += 1
        if stop - start == 2:
            pairs += 1
        for _ in range(min(stop - start, 3)):
            hashes[kept] = hashes[start]
            kept += 1
        start = stop
    return kept, pairs
