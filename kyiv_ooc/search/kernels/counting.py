"""Intersecting rows: the support of each candidate, a block of 32 at a time."""

from kyiv_ooc.compiling import lanes
from kyiv_ooc.compiling.jit import inlined, step
from kyiv_ooc.compiling.lanes import LANES, Lanes
from kyiv_ooc.compiling.struct import Int32s, Int64s
from kyiv_ooc.compiling.words import lowest, without_lowest
from kyiv_ooc.search.kernels.frames import (
    CELL_COST,
    COUNT_COST,
    ROW_CELLS,
    bits_of,
    block_at,
    prefetch_row,
    row_at_hand,
    row_number,
)
from kyiv_ooc.search.kernels.scans import cell_item
from kyiv_ooc.search.kernels.state import MASK, SETTLE, Search

_WORDS_BETWEEN_LOOKS = 4
_TALLY_BITS = (1 << 63) - 1


@inlined
def count_block(
    search: Search,
    frame: int,
    block: int,
    index: Int32s,
    bits: Int64s,
    at: int,
    words: int,
    watched: int,
) -> Lanes:
    """How many rows of a row set hold each item of a block.

    With a mask in `watched`, counting stops once all those items are past tau.
    """
    frame_bits, block_start = bits_of(search, frame), block_at(search, frame, block)
    counts, tau = lanes.everywhere(0), search.task.tau
    done = 0
    while done < words:
        holding = lanes.load(frame_bits, block_start + index[at + done] * LANES)
        counts = lanes.plus(counts, lanes.popcounts(lanes.within(holding, bits[at + done])))
        done += 1
        look = watched != 0 and done % _WORDS_BETWEEN_LOOKS == 0
        if look and lanes.at_most(counts, tau) & watched == 0:
            break
    search.stack.work += (done + 4) * COUNT_COST
    return counts


@inlined
def _count_in_prefix(search: Search, depth: int, block: int, watched: int) -> Lanes:
    stack = search.stack
    frame, at, words = stack.frame[depth], depth * stack.row_stride, stack.row_words[depth]
    return count_block(search, frame, block, stack.row_index, stack.row_bits, at, words, watched)


@inlined
def _tally_pays(search: Search, depth: int, entries: int) -> bool:
    """Bitsets cost by words and blocks, a tally by rows and cells. Sparse rows favour the tally."""
    stack, item = search.stack, search.stack.path[depth - 1]
    cells = stack.support[depth] * (search.alphabet.cells_below[item] + ROW_CELLS)
    return cells * CELL_COST + (item >> 3) < stack.row_words[depth] * entries * COUNT_COST


@step
def _tally_cells(search: Search, depth: int) -> None:
    """Count the items in the prefix's rows. An item that is counted once also shows its row."""
    stack, rows, last_item = search.stack, search.rows, search.stack.path[depth - 1]
    tally, frame, begin = stack.cell_tally, stack.frame[depth], depth * stack.row_stride
    for item in range((last_item | 31) + 1):
        tally[item] = 0
    # The rows are listed first, so that they can be fetched ahead.
    listed, count = stack.row_list, 0
    for at in range(begin, begin + stack.row_words[depth]):
        bits = stack.row_bits[at]
        while bits:
            listed[count] = row_at_hand(search, frame, stack.row_index[at] * 64 + lowest(bits))
            count += 1
            bits = without_lowest(bits)
    for at in range(count):
        prefetch_row(rows, listed, at, count)
        row = listed[at]
        cell, one_more = rows.offsets[row], row << 32 | 1
        item = cell_item(rows, cell)
        while item < last_item:
            tally[item] = (tally[item] + one_more) & _TALLY_BITS
            cell += 1
            item = cell_item(rows, cell)
    stack.work += count * (search.alphabet.cells_below[last_item] + ROW_CELLS) * CELL_COST


@inlined
def classify(search: Search, depth: int, entries: int, last: bool) -> tuple[int, int]:
    """Count the candidates, and sort them into rare ones and children worth extending.

    Returns the number of entries in `stack.rare` and in `stack.children`.
    """
    stack, blocks, tau = search.stack, search.alphabet.blocks, search.task.tau
    begin, settling = depth * blocks, search.task.counting == SETTLE
    rare_entries = kept = 0
    tallied = stack.tallied = not settling and _tally_pays(search, depth, entries)
    if tallied:
        _tally_cells(search, depth)
    for offset in range(entries):
        block, mask = stack.children[begin + offset] >> 32, stack.children[begin + offset] & MASK
        if settling:
            counts = lanes.load(search.tally.counts, (search.tally.used + offset) * LANES)
            stack.rare_tally[rare_entries] = search.tally.used + offset
        elif tallied:
            counts = lanes.within(lanes.load(stack.cell_tally, block * LANES), MASK)
        else:
            counts = _count_in_prefix(search, depth, block, mask if last else 0)
        infrequent = lanes.at_most(counts, tau)
        rare = mask & infrequent & ~lanes.at_most(counts, 0)
        stack.rare[rare_entries] = block << 32 | rare
        rare_entries += rare != 0
        if not last or tau > 1:
            lanes.store(counts, stack.counts, (begin + block) * LANES)
        if not last:
            siblings = lanes.load(stack.counts, (begin - blocks + block) * LANES)
            rarer = lanes.less(counts, siblings) & lanes.at_most(counts, stack.support[depth] - 1)
            frequent = mask & ~infrequent & rarer
            stack.children[begin + kept] = block << 32 | frequent
            kept += frequent != 0
    return rare_entries, kept


@step
def collect_rows(search: Search, depth: int, entry: int, into: Int32s) -> None:
    """List the rows of each extension in `entry`; `stack.scratch` says where, lane by lane."""
    stack = search.stack
    frame, begin = stack.frame[depth], depth * stack.row_stride
    frame_bits, block_start = bits_of(search, frame), block_at(search, frame, entry >> 32)
    for at in range(begin, begin + stack.row_words[depth]):
        word_start = block_start + stack.row_index[at] * LANES
        holding = lanes.within(lanes.load(frame_bits, word_start), stack.row_bits[at])
        mask = entry & MASK & ~lanes.at_most(lanes.popcounts(holding), 0)
        while mask:
            lane = lowest(mask)
            rows = frame_bits[word_start + lane] & stack.row_bits[at]
            while rows:
                row = stack.row_index[at] * 64 + lowest(rows)
                into[stack.scratch[lane]] = row_number(search, frame, row)
                stack.scratch[lane] += 1
                rows = without_lowest(rows)
            mask = without_lowest(mask)


@step
def gather(search: Search, depth: int, entries: int, last: bool) -> None:
    """Add the candidates' counts in this block of rows to the tally, and note the first rows."""
    stack, tally, tau = search.stack, search.tally, search.task.tau
    for offset in range(entries):
        entry, at = stack.children[depth * search.alphabet.blocks + offset], tally.used * LANES
        tally.used += 1
        before = lanes.load(tally.counts, at)
        watched = entry & lanes.at_most(before, tau)
        if last and watched == 0:
            continue
        counts = lanes.plus(before, _count_in_prefix(search, depth, entry >> 32, watched * last))
        still_rare = entry & lanes.at_most(counts, tau)
        tally.unsettled += still_rare != 0 or not last
        seen = still_rare & lanes.less(before, counts)
        if seen:
            for lane in range(LANES):
                stack.scratch[lane] = (at + lane) * tau + tally.counts[at + lane]
            collect_rows(search, depth, entry & ~MASK | seen, tally.witnesses)
        lanes.store(counts, tally.counts, at)
