"""Estimating a pass by trying it on a sample of its leaves."""

import random
from collections.abc import Sequence
from concurrent.futures import wait
from typing import NamedTuple

from kyiv_ooc.events import Observer
from kyiv_ooc.search.work import Executor, Order, Outcome, Sweep
from kyiv_ooc.store.manifest import Counters

_WRITE_SECONDS_PER_BYTE = 1.5e-9
_FIRST_LOOK_SECONDS = 0.01


class Estimate(NamedTuple):
    """A whole pass, on one thread."""

    sweep: Sweep
    seconds: float
    counters: tuple[Counters, ...]
    """For the sizes base + 1 to last_size."""
    found_bytes: int
    level_bytes: int
    level_entries: int
    proof_shares: tuple[float, ...]
    leaves_tried: float

    @property
    def seconds_per_leaf(self) -> float:
        return self.seconds / max(1, self.sweep.leaves)


def first_look(executor: Executor, sweeps: Sequence[Sweep], observer: Observer) -> list[Estimate]:
    """Rough estimates, good for sizing a proper sample."""
    orders = [_trial(sweep, 12, 4, _FIRST_LOOK_SECONDS) for sweep in sweeps]
    return _run(executor, orders, observer)


def refine(
    executor: Executor, rough: Sequence[Estimate], seconds: float, strata: int, observer: Observer
) -> list[Estimate]:
    """Spend about `seconds` on each estimate, in that many stretches spread over the level."""
    orders = [
        _trial(
            each.sweep,
            strata,
            int(seconds / strata / max(each.seconds_per_leaf, 1e-8)),
            4 * seconds,
        )
        for each in rough
    ]
    return _run(executor, orders, observer)


def _trial(sweep: Sweep, strata: int, length: int, seconds: float) -> Order:
    strata = max(1, min(strata, sweep.leaves))
    spacing = sweep.leaves // strata
    length = max(1, min(length, spacing))
    chance = random.Random(sweep.leaves + length)
    shifts = [
        at * sweep.leaves // strata + chance.randint(0, spacing - length) for at in range(strata)
    ]
    chance.shuffle(shifts)  # a trial that runs out of time is then still a fair sample
    return Order(sweep, (0,), (length,), seconds, samples=shifts)


def _run(executor: Executor, orders: list[Order], observer: Observer) -> list[Estimate]:
    futures = [executor.submit(order) for order in orders]
    while wait(futures, 0.1).not_done:
        observer.check()
    return [
        _scaled(order.sweep, future.result()) for order, future in zip(orders, futures, strict=True)
    ]


def _scaled(sweep: Sweep, trial: Outcome) -> Estimate:
    scale = sweep.leaves / max(trial.leaves, 0.5)
    written = trial.found_bytes + trial.level_bytes
    seconds = trial.seconds - trial.setup_seconds + written * _WRITE_SECONDS_PER_BYTE
    return Estimate(
        sweep,
        max(seconds, 0) * scale,
        tuple(Counters(*(round(count * scale) for count in size)) for size in trial.unit.counters),
        round(trial.found_bytes * scale),
        round(trial.level_bytes * scale),
        round(trial.level_entries * scale),
        trial.proof_shares,
        trial.leaves,
    )
