"""Our own code for Python's built-ins means what Python's does."""

import itertools

import numpy as np

from kyiv_ooc.jit import kernel, step


@step
def ordered(left, right):
    return min(left, right), max(left, right), left < right


@kernel
def built_ins(start, stop, out):
    count = 0
    for value in range(stop):
        out[count], count = value, count + 1
    for value in range(start, stop):
        out[count], count = value, count + 1
    for value in range(start, stop, 3):
        out[count], count = value, count + 1
    for value in range(start, stop, -2):
        out[count], count = value, count + 1
    out[count], out[count + 1], out[count + 2] = ordered(start, stop)
    return count + 3


def test_ranges_minima_and_maxima():
    out = np.zeros(100, np.int64)
    for start, stop in itertools.product([-7, -1, 0, 1, 6, 7], repeat=2):
        right = [*range(stop), *range(start, stop), *range(start, stop, 3), *range(start, stop, -2)]
        right += [min(start, stop), max(start, stop), start < stop]
        assert out[: built_ins(start, stop, out)].tolist() == right
