"""Deciding before each pass whether to store the next level, or skip (the paper's k* + delta)."""

from typing import NamedTuple

from kyiv_ooc.events import Observer
from kyiv_ooc.search.estimates import STRATA, Estimate, first_look, refine
from kyiv_ooc.search.work import LOOKUP_BYTES_PER_ENTRY, Capacity, Executor, Levels, PassSpec
from kyiv_ooc.system.memory import format_size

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


class Decision(NamedTuple):
    spec: PassSpec
    estimate: Estimate | None = None
    reason: str | None = None
    """Why levels stop being stored here, or why they do not although that was asked."""
    result_bytes: int = 0
    """The estimated size on disk of all the itemsets that are still to be found."""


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
            return self._estimated(skipping, disk_room)
        if self._skip_after is not None and base >= self._skip_after:
            asked = f"--skip-after is {self._skip_after}"
            return self._skip(self._estimated(skipping, disk_room), asked)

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
            return Decision(storing, store, result_bytes=skip.found_bytes)
        return self._skip(Decision(skipping, skip, result_bytes=skip.found_bytes), reason)

    def skip_now(self, levels: Levels, size: int, last_size: int, disk_room: int) -> Decision:
        return self._estimated(self.skipping(levels, size, last_size), disk_room)

    def skipping(self, levels: Levels, size: int, last_size: int) -> PassSpec:
        draft = last_size > len(levels) + 1 and not self._capacity.holds_all_rows
        return PassSpec(levels, size, last_size, False, draft)

    def _estimated(self, spec: PassSpec, disk_room: int) -> Decision:
        (estimate,) = first_look(self._executor, [spec], self._observer)
        if estimate.found_bytes > disk_room // 8:  # a warning may be due, and should be right
            (estimate,) = self._refined([estimate], estimate.seconds)
        return Decision(spec, estimate, result_bytes=estimate.found_bytes)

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
