"""Small steps that the kernels which handle rows share."""

from kyiv_ooc.jit import inlined, step
from kyiv_ooc.jit.struct import Int32s
from kyiv_ooc.jit.words import word_at
from kyiv_ooc.search.kernels.state import Window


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
