"""Single sweeps over rows: preparing the items, and finding those that are rare by themselves."""

from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.jit.struct import Int32s, Int64s, Struct
from kyiv_ooc.jit.words import mix, popcount, shift_up
from kyiv_ooc.search.kernels.conditions import MISSING, add_code
from kyiv_ooc.search.kernels.rows import sort_numbers

_HASH_BITS = (1 << 62) - 1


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
    item = block.items[cell]
    word = block.chosen[item >> 6]
    if word >> (item & 63) & 1 == 0:
        return -1
    return block.value[block.chosen_before[item >> 6] + popcount(word & ~shift_up(-1, item & 63))]


@kernel
def add_row_hashes(block: TableRows, hashes: Int64s) -> None:
    """Items with the same rows end with the same hash."""
    for row in range(block.count):
        mixed = mix(mix(block.first_row + row, 1), 2) & _HASH_BITS
        for cell in range(block.offsets[row], block.offsets[row + 1]):
            item = mapped(block, cell)
            if item >= 0:
                hashes[item] = (hashes[item] + mixed) & _HASH_BITS


@kernel
def check_twins(block: TableRows, twin_of: Int32s, last_row: Int32s) -> None:
    """Make an item its own twin if it turns up in a row without its supposed twin.

    The supposed twin is an earlier item of equal support, so it comes first in any row.
    """
    for row in range(block.count):
        for cell in range(block.offsets[row], block.offsets[row + 1]):
            item = mapped(block, cell)
            if item >= 0:
                last_row[item] = block.first_row + row
                if last_row[twin_of[item]] != block.first_row + row:
                    twin_of[item] = item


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
