"""Deciding before each pass whether to store the next level, or to skip (the paper's k* + delta).

Both choices are tried on a sample of the leaves. Such a *trial* writes nothing, and gives an
estimate of the whole pass.
"""

import random
from collections.abc import Sequence
from concurrent.futures import wait
from typing import NamedTuple

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.search.work import (
    LOOKUP_BYTES_PER_ENTRY,
    Assignment,
    Capacity,
    Executor,
    Levels,
    Outcome,
    PassSpec,
)
from kyiv_ooc.store.manifest import Counters
from kyiv_ooc.system.memory import format_size

_WRITE_SECONDS_PER_BYTE = 1.5e-9
_FIRST_LOOK_SECONDS = 0.01
_FIRST_STRATA = 8
STRATA = 24
"""A trial runs so many stretches of leaves. Each costs the conditional table of its root."""
_NEGLIGIBLE_SECONDS = 0.03
_FEW_LEAVES = 256
_FAR_SLOWER = 12
_SHARE_FOR_SAMPLING = 0.002
_MOST_SAMPLING_SECONDS = 2.0
_ENOUGH_LEAVES = 2 * STRATA

MOST_LOOKUPS_IN_CACHES = 2
"""How many times the cache a level may be, if reading its pages again still beats skipping."""

# What storing a level costs; see `_storing_pays`.
_SECONDS_PER_STORED_NODE = 30e-9
_SECONDS_PER_LOOKUP = 15e-9
_SECONDS_PER_GROUP = 100e-9
_SECONDS_PER_RELOADED_BYTE = 1e-9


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
    assignments = [_trial(spec, _FIRST_STRATA, 6, _FIRST_LOOK_SECONDS) for spec in specs]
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
    counters = np.sum([trial.task.counters for trial in trials], axis=0, dtype=float) * scale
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


class Decision(NamedTuple):
    spec: PassSpec
    estimate: Estimate | None = None
    reason: str | None = None
    """Why levels stop being stored here, or why they do not although that was asked."""


class Planner:
    def __init__(
        self, executor: Executor, capacity: Capacity, skip_after: int | None, observer: Observer
    ) -> None:
        self._executor, self._capacity, self._observer = executor, capacity, observer
        self._skip_after = skip_after

    def decide(self, levels: Levels, size: int, last_size: int, disk_room: int) -> Decision:
        """The next pass over the deepest of `levels`, given that `size` is the next one needed."""
        base = len(levels)
        storing = PassSpec(levels, size, base + 1, True)
        skipping = self.skipping(levels, size, last_size)
        if last_size == base + 1:
            return Decision(skipping)
        if not self._capacity.can_skip:
            why = "Every level is stored, since the rows of some values do not fit in memory."
            return Decision(storing, reason=why if self._skip_after else None)
        if self._skip_after is not None and base >= self._skip_after:
            asked = f"--skip-after is {self._skip_after}"
            return self._skip(Decision(skipping), asked)

        (store,) = first_look(self._executor, [storing], self._observer)
        negligible = store.seconds < _NEGLIGIBLE_SECONDS or storing.leaves < _FEW_LEAVES
        if negligible and store.level_bytes < disk_room // 16:
            return Decision(storing, store)
        (skip,) = first_look(self._executor, [skipping], self._observer)
        if skip.seconds > _FAR_SLOWER * store.seconds and self._fits_easily(store, skip, disk_room):
            return Decision(storing, store)
        store, skip = self._refined([store, skip], min(skip.seconds, 3 * store.seconds))
        reason = self._reason_to_skip(store, skip, disk_room)
        if reason is None:
            return Decision(storing, store)
        return self._skip(Decision(skipping, skip), reason)

    def skipping(self, levels: Levels, size: int, last_size: int) -> PassSpec:
        unverified = last_size > len(levels) + 1 and not self._capacity.holds_all_rows
        return PassSpec(levels, size, last_size, False, unverified)

    def _refined(self, rough: list[Estimate], at_stake: float) -> list[Estimate]:
        seconds = at_stake * _SHARE_FOR_SAMPLING / self._executor.slots
        seconds = min(max(seconds, 0.003), _MOST_SAMPLING_SECONDS)
        return refine(self._executor, rough, seconds, STRATA, self._observer)

    def _fits_easily(self, store: Estimate, skip: Estimate, disk_room: int) -> bool:
        """With a margin for a rough estimate."""
        lookups = store.level_entries * LOOKUP_BYTES_PER_ENTRY
        written = store.level_bytes + skip.found_bytes
        return 4 * lookups < self._capacity.cache_bytes and 4 * written < disk_room

    def _reason_to_skip(self, store: Estimate, skip: Estimate, disk_room: int) -> str | None:
        size = store.spec.last_size
        if store.level_bytes + skip.found_bytes > disk_room * 0.8:
            return (
                f"level {size} (about {format_size(store.level_bytes)}) and the results would "
                "pass the disk budget"
            )
        if self._skip_after is not None:
            return None
        lookups = store.level_entries * LOOKUP_BYTES_PER_ENTRY
        # Each root sweeps the part of the level that lies before it: half of it, on average.
        roots, cache = store.spec.levels[0][0].nodes, self._capacity.cache_bytes
        reloading = roots * max(0, lookups - cache) / 2 * _SECONDS_PER_RELOADED_BYTE
        if (
            lookups > MOST_LOOKUPS_IN_CACHES * cache
            or reloading > skip.seconds * skip.proof_shares[1]
        ):
            return (
                f"level {size} would take about {format_size(lookups)} to look up, and the memory "
                f"budget leaves {format_size(cache)}"
            )
        if not _storing_pays(store, skip):
            return f"that is estimated to be faster than storing level {size}"
        return None

    @staticmethod
    def _skip(decision: Decision, reason: str) -> Decision:
        spec = decision.spec
        sizes = describe_sizes(spec.first_size, spec.last_size)
        return decision._replace(reason=f"Skipping from level {spec.base} for {sizes}: {reason}.")


def _storing_pays(store: Estimate, skip: Estimate) -> bool:
    """A stored level replaces the next size's proofs by look-ups. Against that, each of its nodes
    is written, read back and looked up once for each item.

    It pays if it does so by itself, or together with some of the levels after it.
    """
    if skip.leaves_tried < min(_ENOUGH_LEAVES, skip.spec.leaves / 2):
        return True  # so much lies below each leaf that the trial says little, and a level is cheap
    # A skipping pass visits fewer nodes than a level holds.
    scale = store.counters[0].frequent / max(1, skip.counters[0].frequent)
    gain, parents = 0.0, float(store.spec.leaves)
    for size, (counters, share) in enumerate(
        zip(skip.counters, skip.proof_shares[1:], strict=False), store.spec.last_size
    ):
        nodes = counters.frequent * scale
        gain += skip.seconds * share - parents * _SECONDS_PER_GROUP
        gain -= nodes * (_SECONDS_PER_STORED_NODE + _SECONDS_PER_LOOKUP * size)
        if gain > 0:
            return True
        parents = nodes
    return False


def describe_sizes(first: int, last: int) -> str:
    return f"size {last}" if first >= last else f"sizes {first} to {last}"
