"""Estimating a pass by trying it on a sample of its leaves."""

import random
from collections.abc import Sequence
from concurrent.futures import wait
from typing import NamedTuple

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.search.work import Assignment, Executor, Outcome, PassSpec
from kyiv_ooc.store.manifest import Counters

_WRITE_SECONDS_PER_BYTE = 1.5e-9
_FIRST_LOOK_SECONDS = 0.01
STRATA = 24


class Estimate(NamedTuple):
    """A whole pass, on one thread."""

    spec: PassSpec
    seconds: float
    counters: tuple[Counters, ...]
    """For the sizes base + 1 to last_size."""
    found_bytes: int
    level_bytes: int
    level_entries: int
    proof_shares: tuple[float, ...]
    leaves_tried: float
    cut_share: float
    """The share of the trial spent on unfinished stretches. These hide the heaviest leaves, so
    the larger it is, the more the estimate errs on the low side."""

    @property
    def seconds_per_leaf(self) -> float:
        return self.seconds / max(1, self.spec.leaves)


def first_look(executor: Executor, specs: Sequence[PassSpec], observer: Observer) -> list[Estimate]:
    """Rough estimates, good for sizing a proper sample.

    The first leaves tried bring in most of the level's pages, so every worker takes some.
    """
    assignments = [_trial(spec, STRATA, 2, _FIRST_LOOK_SECONDS) for spec in specs]
    return _run(executor, assignments, executor.slots, observer)


def refine(
    executor: Executor, rough: Sequence[Estimate], seconds: float, strata: int, observer: Observer
) -> list[Estimate]:
    """Spend about `seconds` on each estimate, in that many stretches spread over the level."""
    assignments = [
        _trial(
            each.spec,
            strata,
            int(seconds / strata / max(each.seconds_per_leaf, 1e-8)),
            4 * seconds,
        )
        for each in rough
    ]
    return _run(executor, assignments, 1, observer)


def _trial(spec: PassSpec, strata: int, length: int, seconds: float) -> Assignment:
    strata = max(1, min(strata, spec.leaves))
    spacing = spec.leaves // strata
    length = max(1, min(length, spacing))
    chance = random.Random(spec.leaves)  # trials that start alike mostly need the same rows
    shifts = [
        at * spec.leaves // strata + min(int(chance.random() * spacing), spacing - length)
        for at in range(strata)
    ]
    chance.shuffle(shifts)  # a trial that runs out of time is then still a fair sample
    return Assignment(spec, (0,), (length,), seconds, samples=shifts)


def _run(
    executor: Executor, assignments: list[Assignment], workers: int, observer: Observer
) -> list[Estimate]:
    """Share each trial's samples among that many workers."""
    futures = [
        [
            executor.submit(assignment._replace(samples=assignment.samples[first::workers]))
            for first in range(min(workers, len(assignment.samples)))
        ]
        for assignment in assignments
    ]
    while wait([future for shares in futures for future in shares], 0.1).not_done:
        observer.check()
    return [
        _scaled(assignment.spec, [future.result() for future in shares])
        for assignment, shares in zip(assignments, futures, strict=True)
    ]


def _scaled(spec: PassSpec, trials: list[Outcome]) -> Estimate:
    leaves = sum(trial.leaves for trial in trials)
    scale = spec.leaves / max(leaves, 0.5)
    found_bytes = sum(trial.found_bytes for trial in trials)
    level_bytes = sum(trial.level_bytes for trial in trials)
    seconds = sum(trial.seconds for trial in trials)
    seconds += (found_bytes + level_bytes) * _WRITE_SECONDS_PER_BYTE
    counters = np.sum([trial.unit.counters for trial in trials], axis=0, dtype=float) * scale
    return Estimate(
        spec,
        max(seconds, 0) * scale,
        tuple(Counters(*map(round, size)) for size in counters.tolist()),
        round(found_bytes * scale),
        round(level_bytes * scale),
        round(sum(trial.level_entries for trial in trials) * scale),
        tuple(np.mean([trial.proof_shares for trial in trials], axis=0).tolist()),
        leaves,
        sum(trial.cut_seconds for trial in trials) / max(seconds, 1e-9),
    )
