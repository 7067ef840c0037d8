"""The text of the items being written, cached in bounded memory.

A table's dictionaries can be larger than memory, but a stretch of itemsets uses few of their
values, again and again. Each item met gets a *slot*, and its value is read and escaped once. A
full cache starts afresh.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from kyiv_ooc.compiling.jit import kernel
from kyiv_ooc.results.export.escaping import Escaping, Strings
from kyiv_ooc.results.itemsets import Itemsets
from kyiv_ooc.system.budget import MOST_VALUE_CACHE
from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.encoded import EncodedTable

_BYTES_PER_SLOT = 96
"""A third of this is the slot itself, and the rest is for its text."""
_READ_ITEMS, _READ_BYTES = 1 << 17, 8 << 20
_GOLDEN_RATIO = 0x61C88647


class ValueCache:
    def __init__(
        self, table: EncodedTable, escaping: Escaping, memory: int, spare: int = 0
    ) -> None:
        """`spare` readable bytes follow the last text."""
        memory = min(memory // 2, MOST_VALUE_CACHE)  # the other half is for reading and escaping
        capacity = min(max(memory // _BYTES_PER_SLOT, table.widest), table.items) + table.widest
        self._table, self._escaping, self._spare = table, escaping, spare
        self._text_limit = max(1, memory // 3)
        self._quota = _READ_ITEMS
        self._places = np.full(1 << (3 * capacity // 2).bit_length(), -1, np.int32)
        # Where every item can have a place of its own, hashing would only make some collide.
        roomy = table.items <= len(self._places)
        self._spread = (1 << 32) // len(self._places) if roomy else _GOLDEN_RATIO
        self._items = np.empty(capacity, np.uint32)
        self._count = 0
        self._spoilt = False
        """Whether the hash table holds slots whose values could not be read."""
        self.columns = np.empty(capacity, np.int32)
        """By slot, as is `texts`."""
        self.texts = Strings(np.zeros(capacity + 1, np.int64), np.empty(spare, np.uint8))
        self.longest = 0

    def cover(self, batch: Itemsets) -> Iterator[tuple[Itemsets, np.ndarray]]:
        """The batch in pieces, each with slots[position, itemset], valid until the next piece."""
        size = batch.size
        while len(batch.support):
            if self._full(size):
                self._clear()
            items = np.require(batch.items, np.uint32, ["C", "W"])
            slots = np.empty((size, len(items)), np.uint32)
            done = 0
            while done < len(items) and not self._full(size):
                known = self._items[: self._count + self._quota + size]
                reach, count = _assign_slots(
                    items, done, self._places, self._spread, known, self._count, slots
                )
                self._spoilt = count > self._count and not self._learn(count)
                if not self._spoilt:
                    done = reach
            if done:
                piece, batch = batch.cut(done)
                yield piece, np.ascontiguousarray(slots[:, :done])

    def to_arrow(self) -> pa.Array:
        return Strings(self.texts.offsets[: self._count + 1], self.texts.data).to_arrow()

    def _clear(self) -> None:
        self._places.fill(-1)
        self._count, self._spoilt = 0, False

    def _full(self, size: int) -> bool:
        return (
            self._spoilt
            or self._count + size > len(self._items)
            or self.texts.offsets[self._count] >= self._text_limit
        )

    def _learn(self, count: int) -> bool:
        """Read and escape the values of the newest slots, unless they prove too long.

        Then the quota of new items for one read shrinks. At 0 it admits one itemset, of any length.
        """
        items = self._items[self._count : count]
        in_order = np.all(items[1:] > items[:-1])
        ascending, places = (items, None) if in_order else np.unique(items, return_inverse=True)
        pieces, size = [], 0
        for piece in self._table.value_pieces(ascending):
            pieces.append(piece)
            size += len(Strings.from_arrow(piece).data)
            if size > _READ_BYTES and self._quota:
                self._quota = min(self._quota, len(items)) // 4
                return False
        if size < _READ_BYTES // 4:
            self._quota = min(2 * self._quota + 1, _READ_ITEMS)
        values = pa.concat_arrays(pieces)
        if places is not None:
            values = values.take(array_of(places))
        new = self._escaping.escape_all(Strings.from_arrow(values))
        offsets, data = self.texts
        start = offsets[self._count]
        stop = start + len(new.data)
        if stop + self._spare > len(data):
            data = np.empty(max(stop, self._text_limit) + len(new.data) + self._spare, np.uint8)
            data[:start] = self.texts.data[:start]
        data[start:stop] = new.data
        offsets[self._count : count + 1] = new.offsets + start
        self.texts = Strings(offsets, data)
        self.columns[self._count : count] = self._table.column_of(items)
        self.longest = max(self.longest, int(np.diff(new.offsets).max()))
        self._count = count
        return True


@kernel
def _assign_slots(
    items: np.ndarray,
    first: int,
    places: np.ndarray,
    spread: int,
    known: np.ndarray,
    count: int,
    slots: np.ndarray,
) -> tuple[int, int]:
    """Look up itemsets from `first` on, adding new items to `known` while it has room.

    `places` is a hash table of slots. Returns the next itemset and the number of slots in use.
    """
    size = items.shape[1]
    for itemset in range(first, len(items)):
        if count + size > len(known):
            return itemset, count
        for position in range(size):
            item = items[itemset, position]
            place = (np.int64(item) * spread & 0xFFFFFFFF) * len(places) >> 32
            slot = places[np.uint64(place)]
            while slot >= 0 and known[np.uint32(slot)] != item:
                place = (place + 1) & (len(places) - 1)
                slot = places[place]
            if slot < 0:
                slot = places[place] = count
                known[count] = item
                count += 1
            slots[position, np.uint64(itemset)] = slot
    return len(items), count
