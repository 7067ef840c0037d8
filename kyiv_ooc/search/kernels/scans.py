"""Single sweeps over the table's rows, which prepare the items, and small steps on rows."""

from kyiv_ooc.jit import inlined, kernel, step
from kyiv_ooc.jit.struct import Int32s, Int64s, Struct
from kyiv_ooc.jit.words import mix, popcount, shift_up, word_at
from kyiv_ooc.search.kernels.conditions import MISSING, add_code
from kyiv_ooc.search.kernels.state import Window

_HASH_BITS = (1 << 62) - 1


@inlined
def weight_of(tag: int) -> int:
    """How many rows of the table a row stands for."""
    return max(-tag, 1)


@inlined
def cell_item(window: Window, cell: int) -> int:
    return word_at(window.cells, cell * window.cell_width) & ((1 << 8 * window.cell_width) - 1)


@step
def sort_numbers(numbers: Int32s, begin: int, end: int) -> None:
    """Shell's sort, since kernels cannot allocate."""
    gap = end - begin
    while gap > 1:
        gap = max(1, gap * 3 // 8)
        for at in range(begin + gap, end):
            number, to = numbers[at], at
            while to >= begin + gap and numbers[to - gap] > number:
                numbers[to] = numbers[to - gap]
                to -= gap
            numbers[to] = number


class TableRows(Struct):
    """Some rows of the encoded table, and a map from its items to those that matter here."""

    first_row: int
    count: int
    offsets: Int64s
    items: Int32s
    codes: Int32s  # by row and column of the conditions
    columns: int
    # The map is a bitset with ranks, so that millions of identifiers cost two bits each.
    chosen: Int64s
    chosen_before: Int32s
    value: Int32s


@inlined
def mapped(block: TableRows, cell: int) -> int:
    """The value that a cell's item is mapped to, or -1 if the item is not chosen."""
    item = block.items[cell]
    word = block.chosen[item >> 6]
    if word >> (item & 63) & 1 == 0:
        return -1
    return block.value[block.chosen_before[item >> 6] + popcount(word & ~shift_up(-1, item & 63))]


@kernel
def add_row_hashes(block: TableRows, hashes: Int64s) -> None:
    """Add a hash of each row to its items, so that items with the same rows get the same sum."""
    for row in range(block.count):
        mixed = mix(mix(block.first_row + row, 1), 2) & _HASH_BITS
        for cell in range(block.offsets[row], block.offsets[row + 1]):
            item = mapped(block, cell)
            if item >= 0:
                hashes[item] = (hashes[item] + mixed) & _HASH_BITS


@kernel
def check_equivalent(block: TableRows, leader: Int32s, last_row: Int32s) -> None:
    """Make an item its own leader if it turns up in a row without its proposed leader.

    That is an earlier item of equal support, so it comes first in any row.
    """
    for row in range(block.count):
        for cell in range(block.offsets[row], block.offsets[row + 1]):
            item = mapped(block, cell)
            if item >= 0:
                last_row[item] = block.first_row + row
                if last_row[leader[item]] != block.first_row + row:
                    leader[item] = item


@kernel
def list_rows(block: TableRows, cursor: Int64s, rows: Int32s, codes: Int32s) -> None:
    """Append each row to the lists of its chosen items, with its first code if it has any."""
    for row in range(block.count):
        for cell in range(block.offsets[row], block.offsets[row + 1]):
            item = mapped(block, cell)
            if item >= 0:
                rows[cursor[item]] = block.first_row + row
                if block.columns:
                    codes[cursor[item]] = block.codes[row * block.columns]
                cursor[item] += 1


@kernel
def count_listed_codes(codes: Int32s, ends: Int64s, items: int, distinct: Int32s) -> None:
    """Count the different codes in each item's list, which is sorted on the way."""
    for item in range(items):
        begin, before = ends[item - 1] if item else 0, MISSING
        sort_numbers(codes, begin, ends[item])
        for at in range(begin, ends[item]):
            distinct[item] += codes[at] != before
            before = codes[at]


@kernel
def note_codes(block: TableRows, column: int, known: Int32s, begin: Int64s, seen: Int32s) -> None:
    """Note each chosen item's different codes in one column, as many as there is room for."""
    for row in range(block.count):
        code = block.codes[row * block.columns + column]
        for cell in range(block.offsets[row], block.offsets[row + 1]):
            item = mapped(block, cell)
            if item >= 0 and known[item] < begin[item + 1] - begin[item]:
                known[item] = add_code(seen, begin[item], known[item], code)
