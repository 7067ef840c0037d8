"""The estimate of a pass's time, against made-up passes whose time is known."""

import numpy as np
import pytest

from kyiv_ooc.search.passes import Backlog
from kyiv_ooc.search.work import Outcome
from kyiv_ooc.store.manifest import Task

LEAVES = 2_000_000
PLACES = (np.arange(LEAVES) + 1) / LEAVES
PACES = {
    "slow first roots": np.minimum(PLACES**-0.9, 150),
    "slow last roots": 1 + 8 * PLACES**2,
    "a slow stretch that ends at once": np.where(PLACES < 0.01, 60, 1),
}


@pytest.mark.parametrize("name", PACES)
def test_from_a_tenth_of_a_pass_the_time_left_is_within_a_factor_of_two(name):
    clock = np.cumsum([0, *PACES[name]]) * 300 / PACES[name].sum()
    backlog, covered = Backlog(None, [((0,), (LEAVES,))], 1e-5), 0
    while backlog:
        if 30 < backlog.spent < 295:
            assert 0.5 < sum(backlog.unclaimed_seconds()) / (300 - backlog.spent) < 2
        task = backlog.take(1, 1)
        (start,), (stop,) = task.start, task.stop
        stop = min(stop, int(np.searchsorted(clock, clock[start] + task.seconds)))
        seconds, covered = clock[stop] - clock[start], covered + stop - start
        finished = Task((start,), (stop,), ())
        backlog.finish(task, Outcome(finished, "", seconds, 0, seconds, stop - start))
    assert covered == LEAVES
