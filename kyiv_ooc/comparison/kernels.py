"""Counting the rows of the other table that hold each itemset.

Items are known by their rank in the real table, 0 for the most frequent. With its rarest item
first, an itemset mostly shares its prefix with the one before. The rows of a first item make a
frame: they are numbered from 0, and each more frequent item gets a bitset over them. A prefix is
the words of such a bitset that are not 0, and one with few rows and many itemsets gets a frame of
its own.
"""

from typing import NamedTuple

import numpy as np

from kyiv_ooc.jit import inlined, kernel, step
from kyiv_ooc.jit.words import lowest, popcount, shift_up, without_lowest

_CELL_COST = 4
"""Putting a cell into a frame, in ANDs of two words."""


class OtherRows(NamedTuple):
    """Consecutive rows of the other table, by row and by item."""

    row_start: np.ndarray
    ranks: np.ndarray
    item_start: np.ndarray
    rows: np.ndarray
    cells: np.ndarray
    """One byte for each row and column, if distances are measured."""


class SoughtItemsets(NamedTuple):
    """Itemsets of one size."""

    ranks: np.ndarray
    """One row for each itemset, rarest item first."""
    order: np.ndarray
    """The itemsets, with those of one first item together."""
    row_start: np.ndarray
    rows: np.ndarray
    """The real rows that hold each."""
    counts: np.ndarray


class Distances(NamedTuple):
    """In how many cells real rows differ from the other rows that hold one of their itemsets."""

    cells: np.ndarray
    """Those of every `stride`th real row."""
    seen: np.ndarray
    """By such row and distance, whether it was met. Threads only ever set these."""
    stride: int
    most_holders: int
    """Only this many of an itemset's first holders are compared."""


class CountBuffers(NamedTuple):
    frame: np.ndarray
    """The bitsets of a first item's frame, one after the other. All 0 between uses."""
    inner_frame: np.ndarray
    inner_rows: np.ndarray
    places: np.ndarray
    words: np.ndarray
    lengths: np.ndarray
    """The prefix that ends at depth d has words[d, :lengths[d]], at those `places` of a bitset."""


@kernel
def rank_itemsets(items: np.ndarray, rank_of: np.ndarray, ranks: np.ndarray) -> None:
    for itemset in range(len(items)):
        for depth in range(items.shape[1]):
            rank = rank_of[items[itemset, depth]]
            for earlier in range(depth):
                other = ranks[itemset, earlier]
                ranks[itemset, earlier], rank = max(rank, other), min(rank, other)
            ranks[itemset, depth] = rank


@kernel
def list_rows(part: OtherRows) -> None:
    """Fill in `item_start`, which must be all 0 and two longer than the ranks, and `rows`."""
    item_start = part.item_start
    for cell in range(len(part.ranks)):
        item_start[part.ranks[cell] + 1] += 1
    total = 0
    for rank in range(1, len(item_start)):
        total, item_start[rank] = total + item_start[rank], total
    for row in range(len(part.row_start) - 1):
        for cell in range(part.row_start[row], part.row_start[row + 1]):
            following = part.ranks[cell] + 1
            part.rows[item_start[following]] = row
            item_start[following] += 1


@kernel
def fill_cells(
    offsets: np.ndarray, items: np.ndarray, column_of: np.ndarray, cells: np.ndarray
) -> None:
    """A byte from 1 to 255 for each item of the real table, in its row and column."""
    for row in range(len(cells)):
        cells[row] = 0
        for item in items[offsets[row] : offsets[row + 1]]:
            if item < len(column_of):
                cells[row, column_of[item]] = 1 + item % 255


@kernel
def count_holders(
    part: OtherRows, batch: SoughtItemsets, distances: Distances, space: CountBuffers
) -> None:
    """Add the part's rows to the batch's counts."""
    start, stop = 0, len(batch.order)
    while start < stop:
        end = _end_of_prefix(batch, start, stop, 1)
        first = int(batch.ranks[batch.order[start], 0])
        rows = part.rows[part.item_start[first] : part.item_start[first + 1]]
        if batch.ranks.shape[1] == 1:
            for row in rows:
                _add_holder(part, batch, batch.order[start], row, distances)
        else:
            most_rows = 64 * min(len(space.frame) // (first + 1), space.words.shape[1])
            for skipped in range(0, len(rows), most_rows):
                some = rows[skipped : skipped + most_rows]
                _count_in_frame(part, some, batch, start, end, distances, space)
        start = end


@step
def _count_in_frame(
    part: OtherRows,
    rows: np.ndarray,
    batch: SoughtItemsets,
    start: int,
    stop: int,
    distances: Distances,
    space: CountBuffers,
) -> None:
    """For itemsets whose first item these rows hold."""
    first = int(batch.ranks[batch.order[start], 0])
    last = batch.ranks.shape[1] - 1
    width = _fill_frame(part, rows, first, space.frame)
    _whole_frame(space, 0, space.frame[first * width :], width)
    shared = 1
    while start < stop:
        prefix = batch.ranks[batch.order[start]]
        for depth in range(shared, last):
            _narrow(space, depth, space.frame[prefix[depth] * width :])
        end = _end_of_prefix(batch, start, stop, last)
        frame, frame_rows, frame_width, depth = space.frame, rows, width, last - 1
        lowest_rank = int(prefix[depth])
        inner = depth > 0 and _inner_frame_pays(part, space, depth, lowest_rank, end - start)
        if inner:
            frame = space.inner_frame
            frame_rows = space.inner_rows[: _list_prefix(space, depth, rows)]
            frame_width, depth = _fill_frame(part, frame_rows, lowest_rank, frame), last
            _whole_frame(space, depth, frame[lowest_rank * frame_width :], frame_width)
        for itemset in batch.order[start:end]:
            bitset = frame[batch.ranks[itemset, last] * frame_width :]
            for at in range(space.lengths[depth]):
                place = space.places[depth, at]
                word = space.words[depth, at] & bitset[place]
                while word:
                    row = frame_rows[64 * place + lowest(word)]
                    _add_holder(part, batch, itemset, row, distances)
                    word = without_lowest(word)
        if inner:
            _clear_frame(part, frame_rows, lowest_rank, frame)
        start = end
        if start < stop:
            shared = _shared_items(prefix, batch.ranks[batch.order[start]], last)
    _clear_frame(part, rows, first, space.frame)


@inlined
def _shared_items(one: np.ndarray, other: np.ndarray, most: int) -> int:
    shared = 0
    while shared < most and one[shared] == other[shared]:
        shared += 1
    return shared


@step
def _end_of_prefix(batch: SoughtItemsets, start: int, stop: int, length: int) -> int:
    """Where the itemsets end that begin with the same `length` items as the one at `start`."""
    prefix, end = batch.ranks[batch.order[start]], start + 1
    while end < stop and _shared_items(prefix, batch.ranks[batch.order[end]], length) == length:
        end += 1
    return end


@step
def _fill_frame(part: OtherRows, rows: np.ndarray, rank: int, frame: np.ndarray) -> int:
    """Set the bitsets up to `rank`, which all the rows hold. Returns the words in each.

    Rarer items go to that same bitset, which spares a branch.
    """
    width = (len(rows) + 63) >> 6
    for number in range(len(rows)):
        bit = shift_up(1, number & 63)
        for cell in range(part.row_start[rows[number]], part.row_start[rows[number] + 1]):
            frame[np.uint64(min(part.ranks[np.uint64(cell)], rank) * width + (number >> 6))] |= bit
    return width


@step
def _clear_frame(part: OtherRows, rows: np.ndarray, rank: int, frame: np.ndarray) -> None:
    width = (len(rows) + 63) >> 6
    if (rank + 1) * width < _cost_of_frame(part, len(rows)):
        frame[: (rank + 1) * width] = 0
        return
    for number in range(len(rows)):
        for cell in range(part.row_start[rows[number]], part.row_start[rows[number] + 1]):
            frame[min(part.ranks[cell], rank) * width + (number >> 6)] = 0


@inlined
def _cost_of_frame(part: OtherRows, rows: int) -> int:
    return _CELL_COST * rows * len(part.ranks) // (len(part.row_start) - 1)


@inlined
def _whole_frame(space: CountBuffers, depth: int, bitset: np.ndarray, width: int) -> None:
    for place in range(width):
        space.places[depth, place], space.words[depth, place] = place, bitset[place]
    space.lengths[depth] = width


@inlined
def _narrow(space: CountBuffers, depth: int, bitset: np.ndarray) -> None:
    """Extend the prefix by the item with this bitset."""
    places, words, kept = space.places[depth], space.words[depth], np.uint64(0)
    for at in range(space.lengths[depth - 1]):
        place = space.places[depth - 1, at]
        word = space.words[depth - 1, at] & bitset[place]
        places[kept], words[kept] = place, word
        kept += np.uint64(word != 0)
    space.lengths[depth] = kept


@inlined
def _inner_frame_pays(
    part: OtherRows, space: CountBuffers, depth: int, rank: int, itemsets: int
) -> bool:
    words, rows = space.lengths[depth], 0
    if itemsets <= _cost_of_frame(part, 1):
        return False
    for at in range(words):
        rows += popcount(space.words[depth, at])
    width = (rows + 63) >> 6
    fits = rows <= len(space.inner_rows) and (rank + 1) * width <= len(space.inner_frame)
    return fits and _cost_of_frame(part, rows) < itemsets * (words - width)


@inlined
def _list_prefix(space: CountBuffers, depth: int, frame_rows: np.ndarray) -> int:
    """Put the prefix's rows in `inner_rows`, and return how many they are."""
    count = 0
    for at in range(space.lengths[depth]):
        word = space.words[depth, at]
        while word:
            space.inner_rows[count] = frame_rows[64 * space.places[depth, at] + lowest(word)]
            count, word = count + 1, without_lowest(word)
    return count


@inlined
def _add_holder(
    part: OtherRows, batch: SoughtItemsets, itemset: int, row: int, distances: Distances
) -> None:
    batch.counts[itemset] += 1
    if batch.counts[itemset] > distances.most_holders:
        return
    for entry in range(batch.row_start[itemset], batch.row_start[itemset + 1]):
        tested = batch.rows[entry] // np.uint32(distances.stride)
        if tested * distances.stride == batch.rows[entry]:
            distance = 0
            for column in range(part.cells.shape[1]):
                distance += part.cells[row, column] != distances.cells[tested, column]
            if distance < distances.seen.shape[1]:
                distances.seen[tested, distance] = True
