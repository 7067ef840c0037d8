"""Deciding before each pass whether to store the next level, or to skip (the paper's k* + delta).

Both choices are tried on a sample of the leaves. Such a *trial* writes nothing, and gives an
estimate of the whole pass.
"""

import random
from concurrent.futures import wait
from dataclasses import dataclass
from typing import NamedTuple

from kyiv_ooc.events import Observer
from kyiv_ooc.search.work import LOOKUP_BYTES, Assignment, Capacity, Executor, Levels, PassSpec
from kyiv_ooc.store.manifest import Counters, Pass
from kyiv_ooc.system.memory import format_size

_WRITE_SECONDS_PER_BYTE = 1.5e-9
_STRATA = 24
"""A trial runs so many samples of leaves. Each costs the conditional table of its root."""
_NEGLIGIBLE_SECONDS = 0.03
_FEW_LEAVES = 256
_FAR_SLOWER = 12
_SHARE_FOR_TRIALS = 0.002
_LONGEST_TRIAL = 2.0
_ENOUGH_LEAVES = 2 * _STRATA
_MOST_LOOKUPS_IN_CACHES = 2
"""How many times the cache a level may be, if reading its pages again still beats skipping."""

# What storing a level costs; see `_storing_pays`.
_SECONDS_PER_STORED_NODE = 20e-9
_SECONDS_PER_LOOKUP = 7e-9
_SECONDS_PER_GROUP = 100e-9
_SECONDS_PER_RELOADED_BYTE = 1e-9


class Estimate(NamedTuple):
    """A whole pass, on one thread."""

    spec: PassSpec
    seconds: float
    counters: list[Counters]
    """For the sizes base + 1 to last_size."""
    found_bytes: int
    level_bytes: int
    level_entries: int
    proof_shares: tuple[float, ...]
    leaves_tried: float
    cut_share: float
    """The share of the trial spent on unfinished samples. These hide the heaviest leaves, so
    the larger it is, the more the estimate errs on the low side."""

    @property
    def pace(self) -> float:
        return self.seconds / max(1, self.spec.leaves)


class Decision(NamedTuple):
    spec: PassSpec
    pace: float = 1e-5
    """The seconds that a leaf is expected to take."""
    reason: str | None = None
    """Why levels stop being stored here, or why they do not although that was asked."""


@dataclass
class Planner:
    executor: Executor
    capacity: Capacity
    skip_after: int | None
    observer: Observer

    def decide(self, storing: PassSpec, last_size: int, disk_room: int) -> Decision:
        """Choose between this pass, and one over the same level that goes on to `last_size`."""
        skipping = self.skipping(storing.levels, storing.first_size, last_size)
        sizes = describe_sizes(storing.first_size, last_size)
        skips = f"Skipping from level {storing.base} for {sizes}:"
        if not skipping.skips:
            return Decision(skipping)
        if not self.capacity.can_skip:
            why = "Every level is stored, since the rows of some values do not fit in memory."
            return Decision(storing, reason=why if self.skip_after else None)
        if self.skip_after and storing.base >= self.skip_after:
            return Decision(skipping, reason=f"{skips} --skip-after is {self.skip_after}.")

        (store,) = self.first_look([storing])
        negligible = store.seconds < _NEGLIGIBLE_SECONDS or storing.leaves < _FEW_LEAVES
        if negligible and store.level_bytes < disk_room // 16:
            return Decision(storing, store.pace)
        (skip,) = self.first_look([skipping])
        # With a margin, since these estimates are rough.
        fits = 4 * store.level_entries * LOOKUP_BYTES < self.capacity.cache_bytes
        fits &= 4 * (store.level_bytes + skip.found_bytes) < disk_room
        if fits and skip.seconds > _FAR_SLOWER * store.seconds:
            return Decision(storing, store.pace)
        seconds = min(skip.seconds, 3 * store.seconds) * _SHARE_FOR_TRIALS / self.executor.slots
        store, skip = self.refine([store, skip], min(max(seconds, 0.003), _LONGEST_TRIAL), _STRATA)
        if reason := self._reason_to_skip(store, skip, disk_room):
            return Decision(skipping, skip.pace, f"{skips} {reason}.")
        return Decision(storing, store.pace)

    def skipping(self, levels: Levels, size: int, last_size: int) -> PassSpec:
        unverified = last_size > len(levels) + 1 and not self.capacity.holds_all_rows
        return PassSpec(levels, size, last_size, False, unverified)

    def outgrows_memory(self, current: Pass) -> bool:
        """Whether the level that a pass is storing has turned out too large to look up."""
        entries = sum(task.level.entries for task in current.tasks if task.level)
        most = (_MOST_LOOKUPS_IN_CACHES + 0.5) * self.capacity.cache_bytes
        return entries * LOOKUP_BYTES > most and self.capacity.can_skip and not self.skip_after

    def first_look(self, specs: list[PassSpec]) -> list[Estimate]:
        """Rough estimates from a few leaves, good for sizing a proper trial."""
        return self._try([_trial(spec, _STRATA // 3, 6, 0.01) for spec in specs])

    def refine(self, rough: list[Estimate], seconds: float, strata: int) -> list[Estimate]:
        """Spend about `seconds` on each estimate, in that many samples spread over the level."""
        lengths = [(each.spec, int(seconds / strata / max(each.pace, 1e-8))) for each in rough]
        return self._try([_trial(spec, strata, length, 4 * seconds) for spec, length in lengths])

    def _try(self, trials: list[Assignment]) -> list[Estimate]:
        futures, estimates = [self.executor.submit(trial) for trial in trials], []
        while wait(futures, 0.1).not_done:
            self.observer.check()
        for trial, tried in zip(trials, (future.result() for future in futures), strict=True):
            scale = trial.spec.leaves / max(tried.leaves, 0.5)
            sizes = tried.found_bytes, tried.level_bytes, tried.level_entries
            seconds = max(tried.seconds, 1e-9) + sum(sizes[:2]) * _WRITE_SECONDS_PER_BYTE
            counters = [Counters(*(round(n * scale) for n in size)) for size in tried.task.counters]
            found_bytes, level_bytes, entries = (round(size * scale) for size in sizes)
            figures = seconds * scale, counters, found_bytes, level_bytes, entries
            quality = tried.proof_shares, tried.leaves, tried.cut_seconds / seconds
            estimates.append(Estimate(trial.spec, *figures, *quality))
        return estimates

    def _reason_to_skip(self, store: Estimate, skip: Estimate, disk_room: int) -> str | None:
        size = store.spec.last_size
        if store.level_bytes + skip.found_bytes > disk_room * 0.8:
            return (
                f"level {size} (about {format_size(store.level_bytes)}) and the results would "
                "pass the disk budget"
            )
        if self.skip_after:
            return None
        lookups = store.level_entries * LOOKUP_BYTES
        # Each root sweeps the part of the level that lies before it: half of it, on average.
        roots, cache = store.spec.levels[0][0].nodes, self.capacity.cache_bytes
        reloading = roots * max(0, lookups - cache) / 2 * _SECONDS_PER_RELOADED_BYTE
        saved = skip.seconds * skip.proof_shares[1]
        if lookups > _MOST_LOOKUPS_IN_CACHES * cache or reloading > saved:
            return (
                f"level {size} would take about {format_size(lookups)} to look up, and the memory "
                f"budget leaves {format_size(cache)}"
            )
        if not _storing_pays(store, skip):
            return f"that is estimated to be faster than storing level {size}"
        return None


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


def _storing_pays(store: Estimate, skip: Estimate) -> bool:
    """A stored level replaces the next size's proofs by look-ups. Against that, each of its nodes
    is written, read back and looked up once for each item.

    It pays if it does so by itself, or together with some of the levels after it.
    """
    if skip.leaves_tried < min(_ENOUGH_LEAVES, skip.spec.leaves / 2):
        return True  # so much lies below each leaf that the trial says little, and a level is cheap
    # A skipping pass visits fewer nodes than a level holds.
    scale = store.counters[0].frequent / max(1, skip.counters[0].frequent)
    # It also counts few supports exactly, which saves about half the time of a storing pass.
    counting = store.seconds / max(1, store.counters[0].frequent) / 2
    gain, parents = 0.0, float(store.spec.leaves)
    for size, (counters, share) in enumerate(
        zip(skip.counters, skip.proof_shares[1:], strict=False), store.spec.last_size
    ):
        nodes = counters.frequent * scale
        gain += skip.seconds * share - parents * _SECONDS_PER_GROUP
        gain -= nodes * (counting + _SECONDS_PER_STORED_NODE + _SECONDS_PER_LOOKUP * size)
        if gain > 0:
            return True
        parents = nodes
    return False


def describe_sizes(first: int, last: int) -> str:
    return f"size {last}" if first >= last else f"sizes {first} to {last}"
