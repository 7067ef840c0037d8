"""Single sweeps over rows: preparing the items, and loading rows for the walk."""

from kyiv_ooc.compiling import lanes
from kyiv_ooc.compiling.jit import inlined, lean_kernel
from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.compiling.struct import Int32s, Int64s, Struct
from kyiv_ooc.compiling.words import popcount, shift_down, shift_up, times, word_at
from kyiv_ooc.search.kernels.state import Rows


class Block(Struct):
    """Some rows of the encoded table, and a map from its items to those that matter here."""

    first_row: int
    count: int
    offsets: Int64s
    items: Int32s
    # The map is a bitset with ranks, so that millions of identifiers cost two bits each.
    chosen: Int64s
    chosen_before: Int32s
    value: Int32s


@inlined
def _mapped(block: Block, cell: int) -> int:
    item = block.items[cell]
    word = block.chosen[item >> 6]
    if word >> (item & 63) & 1 == 0:
        return -1
    return block.value[block.chosen_before[item >> 6] + popcount(word & ~shift_up(-1, item & 63))]


@inlined
def cell_item(rows: Rows, cell: int) -> int:
    return word_at(rows.cells, cell * rows.cell_width) & ((1 << 8 * rows.cell_width) - 1)


@lean_kernel
def add_row_hashes(block: Block, hashes: Int64s) -> None:
    """Items with the same rows end with the same hash."""
    for row in range(block.count):
        mixed = times(block.first_row + row + 1, 0x2545F4914F6CDD1D)
        mixed = times(mixed ^ shift_down(mixed, 29), 0x5851F42D4C957F2D)
        mixed = shift_down(mixed ^ shift_down(mixed, 32), 2)
        for cell in range(block.offsets[row], block.offsets[row + 1]):
            item = _mapped(block, cell)
            if item >= 0:
                hashes[item] = (hashes[item] + mixed) & ((1 << 62) - 1)


@lean_kernel
def check_twins(block: Block, twin_of: Int32s, last_row: Int32s) -> None:
    """Make an item its own twin if it turns up in a row without its supposed twin.

    The supposed twin is an earlier item of equal support, so it comes first in any row.
    """
    for row in range(block.count):
        for cell in range(block.offsets[row], block.offsets[row + 1]):
            item = _mapped(block, cell)
            if item >= 0:
                last_row[item] = block.first_row + row
                if last_row[twin_of[item]] != block.first_row + row:
                    twin_of[item] = item


@lean_kernel
def list_rows(block: Block, cursor: Int64s, rows: Int32s) -> None:
    """Append each row to the lists of its chosen items."""
    for row in range(block.count):
        for cell in range(block.offsets[row], block.offsets[row + 1]):
            item = _mapped(block, cell)
            if item >= 0:
                rows[cursor[item]] = block.first_row + row
                cursor[item] += 1


@lean_kernel
def renumber(block: Block, rows: Rows, numbers: Int32s, first: int, end: int) -> int:
    """Append to `rows` those that hold an item numbered first..end-1, or all if first is -1.

    Their items below `end` go to `numbers`, sorted, for the caller to narrow. Returns how many.
    """
    filled, before, unsorted = 0, rows.offsets[rows.count], rows.unsorted
    for row in range(block.count):
        width, wanted = 0, first < 0
        for cell in range(block.offsets[row], block.offsets[row + 1]):
            number = unsorted[width] = _mapped(block, cell)
            width += 0 <= number < end
            wanted |= first <= number < end
        if not wanted:
            continue
        lanes.store(lanes.everywhere(end), unsorted, width)
        for at in range(width):  # an item's place is the number of lower ones: no branch to guess
            place = filled
            for others in range(0, width, LANES):
                place += popcount(lanes.at_most(lanes.load(unsorted, others), unsorted[at] - 1))
            numbers[place] = unsorted[at]
        filled += width
        if rows.partial:
            rows.number[rows.count] = block.first_row + row
        rows.count += 1
        rows.offsets[rows.count] = before + filled
    return filled


@lean_kernel
def list_holders(rows: Rows, cursor: Int64s, from_row: int, to_row: int) -> None:
    """List the rows of the roots in the window."""
    first, roots = rows.first_root, rows.end_root - rows.first_root
    for row in range(from_row, to_row):
        for cell in range(rows.offsets[row], rows.offsets[row + 1]):
            root = cell_item(rows, cell) - first
            if 0 <= root < roots:
                rows.holders[cursor[root]] = row
                cursor[root] += 1


@lean_kernel
def fill_whole_frame(rows: Rows, words: int, from_row: int, to_row: int) -> None:
    for row in range(from_row, to_row):
        for cell in range(rows.offsets[row], rows.offsets[row + 1]):
            item = cell_item(rows, cell)
            at = ((item >> 5) * words + (row >> 6)) * LANES + (item & 31)
            rows.whole[at] |= shift_up(1, row & 63)
