"""`plan`: run the passes that take moments, and estimate the rest from a sample of their work.

For a large table that is done on three samples of its rows, and the figures are extrapolated.
"""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.search.coordinator import Coordinator
from kyiv_ooc.search.planner import Decision, Estimate, first_look, refine
from kyiv_ooc.search.sorting import USUAL_BATCH_BYTES
from kyiv_ooc.search.work import LOOKUP_BYTES_PER_ENTRY, Capacity, Executor, PassSpec
from kyiv_ooc.store.journal import Journal
from kyiv_ooc.system.memory import format_size, peak_resident_bytes

_RUNNING_SECONDS = 2.5
_UNSURE_SECONDS = 12
_SAMPLING_SECONDS = 0.5
_STRATA = 128
_FEWEST_LEAVES = 16
"""A sample that finished fewer leaves than this says nothing of the total."""
_MOST_CUT_SHARE = 0.25

Plan = dict[str, Any]

_STEPS = 32
_STEEPEST_FALL = 0.15
"""Of the power, each time that the rows grow e-fold."""
_BYTES_PER_CELL = 4


class SizeForecast(NamedTuple):
    """None stands for a figure that cannot be known."""

    size: int
    mode: str | None = None
    candidates: int | None = None
    itemsets: int | None = None
    seconds: float | None = None
    disk_bytes: int | None = None
    memory_bytes: int | None = None


def forecast(
    coordinator: Coordinator,
    journal: Journal,
    executor: Executor,
    observer: Observer,
    seconds: float | None = None,
) -> list[SizeForecast]:
    """Estimates for the sizes that are not in the journal when this returns.

    Passes are run for about `seconds`.
    """
    deadline = time.monotonic() + (_RUNNING_SECONDS if seconds is None else seconds)
    while (decision := coordinator.next_pass()) is not None:
        estimate = decision.estimate or first_look(executor, [decision.spec], observer)[0]
        expected = estimate.seconds / executor.slots
        if _finishes(coordinator, decision, expected, deadline):
            continue
        observer.stage("estimating")
        sizes = _sampled(decision.spec, journal, coordinator.capacity(), executor, observer)
        # One more stored level shows a size further, and has less work below each leaf.
        unsure = decision.spec.stores and any(size.itemsets is None for size in sizes)
        if unsure and _finishes(coordinator, decision, expected, deadline + _UNSURE_SECONDS):
            continue
        if decision.reason and decision.reason not in journal.manifest.decisions:
            journal.manifest.decisions.append(decision.reason)
        return sizes
    return []


def _finishes(
    coordinator: Coordinator, decision: Decision, expected: float, deadline: float
) -> bool:
    """Run a pass if it is expected to end in time, and give up if it is far from it."""
    if time.monotonic() + expected > deadline:
        return False
    steps = coordinator.carry_out(decision)
    return all(time.monotonic() < deadline + 2 * _RUNNING_SECONDS for _ in steps)


def _sampled(
    spec: PassSpec, journal: Journal, capacity: Capacity, executor: Executor, observer: Observer
) -> list[SizeForecast]:
    last_size = min(journal.manifest.size_limit, journal.manifest.largest_possible())
    specs = [spec]
    if spec.stores:
        specs.append(
            PassSpec(spec.levels, spec.first_size, last_size, False, not capacity.holds_all_rows)
        )
    estimates = first_look(executor, specs, observer)
    for seconds in (_SAMPLING_SECONDS / 10, _SAMPLING_SECONDS):
        estimates = refine(executor, estimates, seconds, _STRATA, observer)
    sizes = _by_size(estimates[0], capacity, executor.slots)
    if len(estimates) > 1:
        sizes += _after_storing(estimates[0], estimates[1], capacity, executor.slots)
    return sizes + [SizeForecast(size) for size in range(sizes[-1].size + 1, last_size + 1)]


def _by_size(estimate: Estimate, capacity: Capacity, slots: int) -> list[SizeForecast]:
    spec = estimate.spec
    mode = "stored" if spec.stores else "skipped" if spec.skips else "last"
    sizes = range(spec.base + 1, spec.last_size + 1)
    memory = _memory(spec.lookup_bytes, capacity)
    too_few = estimate.leaves_tried < min(_FEWEST_LEAVES, spec.leaves)
    if too_few or estimate.cut_share > _MOST_CUT_SHARE:
        return [SizeForecast(size, mode, memory_bytes=memory) for size in sizes]
    candidates = sum(counters.candidates for counters in estimate.counters) + 1
    itemsets = sum(counters.itemsets for counters in estimate.counters) + 1
    return [
        SizeForecast(
            size,
            mode,
            counters.candidates,
            counters.itemsets,
            estimate.seconds * counters.candidates / candidates / slots,
            estimate.found_bytes * counters.itemsets // itemsets + estimate.level_bytes,
            memory,
        )
        for size, counters in zip(sizes, estimate.counters, strict=True)
    ]


def _after_storing(
    store: Estimate, skip: Estimate, capacity: Capacity, slots: int
) -> list[SizeForecast]:
    """The sizes beyond the next stored level. Only a skipping trial can see that far, so its
    counts are used; its times hold unless storing on, at the present pace, would be quicker.
    Storing saves the proofs of minimality, but not the counting."""
    sizes, entries = _by_size(skip, capacity, slots)[1:], store.level_entries
    nodes, storing = store.counters[0].frequent, True
    for at, (size, counters) in enumerate(zip(sizes, skip.counters[1:], strict=True)):
        last = size.size == skip.spec.last_size
        pace = store.seconds / max(1, store.counters[0].frequent + store.spec.leaves)
        counting = (size.seconds or 0) * (1 - sum(skip.proof_shares))
        seconds = max(counting, pace * (nodes + counters.frequent) / slots)
        memory = _memory(entries * LOOKUP_BYTES_PER_ENTRY, capacity)
        sizes[at] = size = size._replace(memory_bytes=memory)
        storing = storing and size.seconds is not None and seconds < size.seconds
        if storing and size.disk_bytes is not None:
            growth = counters.frequent / max(1, store.counters[0].frequent)
            entries += round(store.level_entries * growth)
            disk_bytes = size.disk_bytes + round(store.level_bytes * growth)
            mode = "last" if last else "stored"
            sizes[at] = size._replace(mode=mode, seconds=seconds, disk_bytes=disk_bytes)
            storing = entries * LOOKUP_BYTES_PER_ENTRY < capacity.cache_bytes
        nodes = counters.frequent
    return sizes


def _memory(lookup_bytes: int, capacity: Capacity) -> int:
    return capacity.memory_bytes + min(2 * lookup_bytes, capacity.cache_bytes)


def planned_summary(
    summary: dict[str, Any], journal: Journal, ahead: list[SizeForecast]
) -> dict[str, Any]:
    """The summary of the part that was run, continued with the estimates for the rest."""
    manifest, peak = journal.manifest, peak_resident_bytes()
    levels = summary["levels"]
    for level in levels:
        source = manifest.source_of(level["size"])
        assert source is not None
        written = sum(file.size for task in source.tasks for file in task.files())
        together = sum(size.itemsets for task in source.tasks for size in task.counters)
        share = level["itemsets"] / together if together else level["size"] == source.first_size
        level.update(disk_bytes=round(written * share), memory_bytes=peak, estimated=False)
    levels += [{**size._asdict(), "estimated": True} for size in ahead]

    def total(name: str, so_far: float) -> Any:
        parts = [getattr(size, name) for size in ahead]
        return None if None in parts else so_far + sum(parts)

    unfinished = [task for each in manifest.passes if not each.complete for task in each.tasks]
    on_disk = summary["disk_bytes"] - sum(file.size for task in unfinished for file in task.files())
    skipped = [level["size"] for level in levels if level["mode"] == "skipped"]
    for name in ("run_dir", "state", "progress", "itemsets_by_column", "rows_at_risk_by_size"):
        summary.pop(name, None)
    summary.update(
        complete=False,
        itemsets=total("itemsets", summary["itemsets"]),
        rows_at_risk=None if ahead else summary["rows_at_risk"],
        seconds=total("seconds", summary["seconds"]),
        disk_bytes=total("disk_bytes", on_disk),
        peak_rss_bytes=max([peak, *(size.memory_bytes or 0 for size in ahead)]),
        skip_after=skipped[0] - 1 if skipped else None,
    )
    summary["itemsets_by_size"] |= {str(size.size): size.itemsets for size in ahead}
    if (summary["disk_bytes"] or 0) > journal.disk_budget:
        summary["decisions"].append(
            f"That is more than the disk budget of {format_size(journal.disk_budget)}; "
            "--count-only keeps just the counts and the rows at risk."
        )
    return summary


def extrapolate(plans: Sequence[Plan], rows: int) -> Plan:
    """The plan for a table of so many rows, from the plans of three growing samples of it.

    A count grows as a power of the rows, and that power falls slowly as combinations fill up. The
    samples give the power and the pace of its fall. Reading and sorting grow with the rows.
    """
    *_, middle, last = plans
    sizes, scale = [plan["rows"] for plan in plans], rows / last["rows"]
    memory = last["peak_rss_bytes"] + USUAL_BATCH_BYTES
    memory += _BYTES_PER_CELL * rows * max(1, len(last["columns"]))
    memory = min(memory, last["mem_budget"])
    levels = []
    for level in last["levels"]:
        same = [_level_of(plan, level["size"]) for plan in plans]
        growth = {
            key: _growth(sizes, [each.get(key) for each in same], rows)
            for key in ("itemsets", "candidates", "disk_bytes")
        }
        # The work lies partly in the candidates, and partly in the rows.
        growth["seconds"] = math.sqrt(max(growth["candidates"], 1) * scale)
        figures = {key: _times(level[key], factor) for key, factor in growth.items()}
        known = {"size": level["size"], "mode": level["mode"], "memory_bytes": memory}
        levels.append(known | figures | {"estimated": True})

    def total(key: str, beside_levels: float = 0) -> Any:
        parts: list[Any] = [level[key] for level in levels]
        return None if None in parts else sum(parts) + beside_levels

    more_rows = max(1, last["rows"] - middle["rows"])
    preparing = max(0, _beside_levels(last, "seconds") - _beside_levels(middle, "seconds"))
    return last | {
        "rows": rows,
        "sample_rows": last["rows"],
        "levels": levels,
        "itemsets": total("itemsets"),
        "itemsets_by_size": {str(level["size"]): level["itemsets"] for level in levels},
        "rows_at_risk": None,
        "exhausted": False,
        "seconds": total("seconds", preparing / more_rows * rows),
        "disk_bytes": total("disk_bytes", round(_beside_levels(last, "disk_bytes") * scale)),
        "peak_rss_bytes": memory,
        "decisions": [],
    }


def _level_of(plan: Plan, size: int) -> dict[str, Any]:
    return next((level for level in plan["levels"] if level["size"] == size), {})


def _beside_levels(plan: Plan, key: str) -> float:
    return 0 if plan[key] is None else plan[key] - sum(level[key] for level in plan["levels"])


def _times(figure: float | None, factor: float) -> float | None:
    return None if figure is None else type(figure)(figure * factor)


def _growth(sizes: list[int], figures: list[Any], rows: int) -> float:
    """How many times the last figure the whole table would give."""
    places = np.log(sizes)
    if None in figures or not np.diff(places).all():
        return rows / sizes[-1]
    powers = np.diff(np.log1p(figures)) / np.diff(places)
    middles = (places[1:] + places[:-1]) / 2
    fall = np.clip((powers[-2] - powers[-1]) / (middles[-1] - middles[-2]), 0, _STEEPEST_FALL)
    beyond = np.linspace(places[-1], math.log(rows), _STEPS)
    power = np.clip(powers[-1] - fall * (beyond - middles[-1]), -1, 1).mean()
    return math.exp(power * (beyond[-1] - beyond[0]))
