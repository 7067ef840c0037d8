"""From a unit's shard to batches of itemsets, with every twin spelled out."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kyiv_ooc.compiling.jit import kernel
from kyiv_ooc.results.itemsets import Itemsets
from kyiv_ooc.store.found import Piece, read_pieces
from kyiv_ooc.store.manifest import Manifest, Unit
from kyiv_ooc.store.shard import Shard

_BATCH_VALUES = 1 << 19

_signed: Any = np.int64
_index = np.uint64
"""numba checks a signed index for being negative, which here would double the time."""


class Decoder:
    def __init__(self, run_dir: Path, manifest: Manifest) -> None:
        self._run_dir, self._manifest = run_dir, manifest
        self._classes: tuple[np.ndarray, np.ndarray] | None = None

    def itemsets(self, unit: Unit, base: int, size: int) -> Iterator[Itemsets]:
        """The itemsets of one size from a unit of a pass over level `base`."""
        if unit.found is None or not unit.counters[size - base - 1].itemsets:
            return
        with Shard(self._run_dir, unit.found) as shard:
            path = np.zeros(size, np.int64)
            for piece in read_pieces(shard, size):
                if size == 1:
                    items = piece.items.reshape(-1, 1)
                    yield Itemsets(items, piece.support, piece.rows, piece.distinct)
                else:
                    yield from self._expanded(piece, path)

    def _expanded(self, piece: Piece, path: np.ndarray) -> Iterator[Itemsets]:
        if self._classes is None:
            assert self._manifest.items is not None
            with Shard(self._run_dir, self._manifest.items.file) as shard:
                self._classes = shard.read("member_start").astype(np.int64), shard.read("members")
        size, cursor, choice = len(path), np.zeros(3, np.int64), np.zeros_like(path)
        row_room, room = max(_BATCH_VALUES, int(piece.support.max())), _BATCH_VALUES // size
        counts = piece.support if piece.distinct is None else piece.distinct
        stored = piece.shared, piece.items, piece.support, piece.rows, counts
        while cursor[0] < len(piece.shared):
            items, rows = np.empty((room, size), np.uint32), np.empty(row_room, np.uint32)
            support, distinct = np.empty(room, np.uint32), np.empty(room, np.uint32)
            batch, prefix = (items, support, rows, distinct), np.empty(size, np.uint32)
            count, listed = _expand(stored, self._classes, cursor, path, choice, prefix, batch)
            persons = None if piece.distinct is None else distinct[:count]
            yield Itemsets(items[:count], support[:count], rows[:listed], persons)


@kernel
def _expand(
    stored: tuple[np.ndarray, ...],
    classes: tuple[np.ndarray, np.ndarray],
    cursor: np.ndarray,
    path: np.ndarray,
    choice: np.ndarray,
    prefix: np.ndarray,
    batch: tuple[np.ndarray, ...],
) -> tuple[int, int]:
    """Fill a batch. `cursor`, `path` and `choice` (a twin for each item) say where to go on."""
    shared, numbers, supports, rows, distinct = stored
    member_start, members = classes
    out_items, out_support, out_rows, out_distinct = batch
    at, numbers_at, rows_at = cursor[0], cursor[1], cursor[2]
    last, count, listed = len(path) - 1, 0, 0
    resort, twin_prefix = True, False
    while at < len(shared) and count < len(out_support):
        common, support = _signed(shared[_index(at)]), _signed(supports[_index(at)])
        if listed + support > len(out_rows):
            break
        if resort or common < last:
            resort = twin_prefix = False
            for place in range(last):  # sort the prefix, by insertion
                if place >= common:
                    path[_index(place)] = numbers[_index(numbers_at + place - common)]
                first = member_start[_index(path[_index(place)])]
                twin_prefix |= member_start[_index(path[_index(place)] + 1)] > first + 1
                item = members[_index(first + choice[_index(place)])]
                for lower in range(_index(place)):
                    prefix[lower], item = min(item, prefix[lower]), max(item, prefix[lower])
                prefix[_index(place)] = item
        number = path[_index(last)] = numbers[_index(numbers_at + last - common)]
        first = member_start[_index(number)]
        item, place = members[_index(first + choice[_index(last)])], 0
        while place < last:
            out_items[_index(count), _index(place)] = min(item, prefix[_index(place)])
            item, place = max(item, prefix[_index(place)]), place + 1
        out_items[_index(count), _index(last)], out_support[_index(count)] = item, support
        out_distinct[_index(count)] = distinct[_index(at)]
        out_rows[_index(listed)] = rows[_index(rows_at)]
        for offset in range(1, support):
            out_rows[_index(listed + offset)] = rows[_index(rows_at + offset)]
        count, listed = count + 1, listed + support

        # Step through the choices of twins like an odometer, then on to the next itemset.
        place = last if twin_prefix or member_start[_index(number + 1)] > first + 1 else -1
        while place >= 0:
            choice[place] += 1
            if choice[place] < member_start[path[place] + 1] - member_start[path[place]]:
                break
            choice[place], place, resort = 0, place - 1, twin_prefix
        if place < 0:
            at, numbers_at, rows_at = at + 1, numbers_at + last + 1 - common, rows_at + support
    cursor[0], cursor[1], cursor[2] = at, numbers_at, rows_at
    return count, listed
