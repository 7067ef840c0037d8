import math

import numpy as np
import pytest

from kyiv_ooc.events import Observer
from kyiv_ooc.results.groups import Grouping, Members, code_keys


def scan(codes, values):
    keys = code_keys(codes)
    return lambda: (
        Members(keys[at : at + 7], values[at : at + 7]) for at in range(0, len(keys), 7)
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("chances", [False, True])
def test_groups_are_the_same_in_one_window_or_many(tune, seed, chances):
    tune(row_block_cells=7)
    rng = np.random.default_rng(seed)
    codes, values = rng.zipf(1.3, 300), rng.random(300)
    results = []
    for memory in (0, 1000, 1 << 20):
        groups = Grouping(300, memory, Observer()).groups(scan(codes, values), chances=chances)
        results.append([np.concatenate(field).tolist() for field in zip(*groups, strict=True)])
    assert results[0] == results[1] == results[2]
    members = [values[codes == code] for code in codes]
    totals = [1 - math.prod(1 - each) if chances else sum(each) for each in members]
    assert results[0] == [list(map(len, members)), pytest.approx(totals)]


def test_rows_are_looked_up_among_others():
    rows, among = scan(np.array([0, 5, 9, 5]), np.ones(4)), scan(np.array([5, 1, 5, 0]), np.ones(4))
    (groups,) = Grouping(4, 1 << 20, Observer()).groups(rows, among)
    assert groups.sizes.tolist() == [1, 2, 0, 2]
