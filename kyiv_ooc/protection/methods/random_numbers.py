"""Numbers that look random, and are the same on every run and platform."""

import numpy as np

from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.jit.words import shift_down, times

_FIRST_FACTOR, _SECOND_FACTOR = -0x40A7B892E31B1A47, -0x6B2FB644ECCEEE15
_STRIDE = -0x61C8864680B583EB


@inlined
def scrambled(counter: int) -> int:
    """Number `counter` of the SplitMix64 sequence, without its sign bit."""
    word = times(counter, _STRIDE)
    word = times(word ^ shift_down(word, 30), _FIRST_FACTOR)
    word = times(word ^ shift_down(word, 27), _SECOND_FACTOR)
    return shift_down(word ^ shift_down(word, 31), 1)


@kernel
def _fill(numbers: np.ndarray, first: int) -> None:
    for at in range(len(numbers)):
        numbers[at] = scrambled(first + at)


def random_numbers(count: int, seed: int = 0) -> np.ndarray:
    """Numbers of 63 bits. Each seed has its own stretch of the sequence."""
    numbers = np.empty(count, np.int64)
    _fill(numbers, (seed << 32) + 1)
    return numbers
