"""`plan`: run the passes that take moments, and estimate the rest from a sample of their work.

For a large table that is done on three samples of its rows, and the figures are extrapolated.
"""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.search.coordinator import Coordinator
from kyiv_ooc.search.planner import Decision, Estimate, Planner
from kyiv_ooc.search.sorting import USUAL_BATCH_BYTES
from kyiv_ooc.search.work import LOOKUP_BYTES, Capacity, PassSpec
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


def forecast(
    coordinator: Coordinator, journal: Journal, observer: Observer, seconds: float | None = None
) -> list[Plan]:
    """Run passes for about `seconds`, and give a level's figures for each size that is left."""

    def finishes(decision: Decision, expected: float, deadline: float) -> bool:
        """Run a pass if it is expected to end in time, and give up if it is far from it."""
        if time.monotonic() + expected > deadline:
            return False
        steps = coordinator.carry_out(decision)
        return all(time.monotonic() < deadline + 2 * _RUNNING_SECONDS for _ in steps)

    deadline = time.monotonic() + (_RUNNING_SECONDS if seconds is None else seconds)
    while (decision := coordinator.next_pass()) is not None:
        planner, spec = coordinator.planner, decision.spec
        expected = planner.first_look([spec])[0].seconds / planner.executor.slots
        if finishes(decision, expected, deadline):
            continue
        observer.stage("estimating")
        levels = _sampled(planner, spec, journal.manifest.last_size())
        # One more stored level shows a size further, and has less work below each leaf.
        unsure = spec.stores and any(level["itemsets"] is None for level in levels)
        if not (unsure and finishes(decision, expected, deadline + _UNSURE_SECONDS)):
            if decision.reason and decision.reason not in journal.manifest.decisions:
                journal.manifest.decisions.append(decision.reason)
            return levels
    return []


def _sampled(planner: Planner, spec: PassSpec, last_size: int) -> list[Plan]:
    further = [planner.skipping(spec.levels, spec.first_size, last_size)] * spec.stores
    estimates = planner.first_look([spec, *further])
    for seconds in (_SAMPLING_SECONDS / 10, _SAMPLING_SECONDS):
        estimates = planner.refine(estimates, seconds, _STRATA)
    levels = _by_size(planner, estimates[0])
    if further:
        levels += _after_storing(planner, estimates[0], estimates[1])
    return levels + [_level(size) for size in range(levels[-1]["size"] + 1, last_size + 1)]


def _level(size: int, **figures: Any) -> Plan:
    """The figures that are not given are None, which says that they cannot be known."""
    names = ("mode", "candidates", "itemsets", "seconds", "disk_bytes", "memory_bytes")
    return {"size": size} | dict.fromkeys(names) | figures | {"estimated": True}


def _by_size(planner: Planner, estimate: Estimate) -> list[Plan]:
    spec, memory = estimate.spec, _memory(estimate.spec.lookup_bytes, planner.capacity)
    mode = "stored" if spec.stores else "skipped" if spec.skips else "last"
    sizes = range(spec.base + 1, spec.last_size + 1)
    levels = [_level(size, mode=mode, memory_bytes=memory) for size in sizes]
    too_few = estimate.leaves_tried < min(_FEWEST_LEAVES, spec.leaves)
    if too_few or estimate.cut_share > _MOST_CUT_SHARE:
        return levels
    candidates = sum(counters.candidates for counters in estimate.counters) + 1
    itemsets = sum(counters.itemsets for counters in estimate.counters) + 1
    for level, counters in zip(levels, estimate.counters, strict=True):
        level.update(
            candidates=counters.candidates,
            itemsets=counters.itemsets,
            seconds=estimate.seconds * counters.candidates / candidates / planner.executor.slots,
            disk_bytes=estimate.found_bytes * counters.itemsets // itemsets + estimate.level_bytes,
        )
    return levels


def _after_storing(planner: Planner, store: Estimate, skip: Estimate) -> list[Plan]:
    """The sizes beyond the next stored level. Only a skipping trial can see that far, so its
    counts are used. Its times hold unless storing on, at the present pace, would be quicker.
    Storing saves the proofs of minimality, but not the counting."""
    levels, entries = _by_size(planner, skip)[1:], store.level_entries
    nodes, storing = store.counters[0].frequent, True
    pace = store.seconds / max(1, nodes + store.spec.leaves) / planner.executor.slots
    for level, counters in zip(levels, skip.counters[1:], strict=True):
        counting = (level["seconds"] or 0) * (1 - sum(skip.proof_shares))
        seconds, nodes = max(counting, pace * (nodes + counters.frequent)), counters.frequent
        level["memory_bytes"] = _memory(entries * LOOKUP_BYTES, planner.capacity)
        if storing := storing and seconds < (level["seconds"] or 0):
            growth = nodes / max(1, store.counters[0].frequent)
            entries += round(store.level_entries * growth)
            level["disk_bytes"] += round(store.level_bytes * growth)
            level.update(mode="last" if level is levels[-1] else "stored", seconds=seconds)
            storing = entries * LOOKUP_BYTES < planner.capacity.cache_bytes
    return levels


def _memory(lookup_bytes: int, capacity: Capacity) -> int:
    return capacity.memory_bytes + min(2 * lookup_bytes, capacity.cache_bytes)


def _total(levels: list[Plan], key: str, beside: float = 0) -> Any:
    parts = [level[key] for level in levels]
    return None if None in parts else sum(parts) + beside


def planned_summary(summary: Plan, journal: Journal, ahead: list[Plan]) -> Plan:
    """The summary of the part that was run, continued with the estimates for the rest."""
    manifest, peak, levels = journal.manifest, peak_resident_bytes(), summary["levels"]
    for level in levels:
        source = manifest.source_of(level["size"])
        assert source is not None
        written = sum(file.size for task in source.tasks for file in task.files())
        together = sum(size.itemsets for task in source.tasks for size in task.counters)
        share = level["itemsets"] / together if together else level["size"] == source.first_size
        level.update(disk_bytes=round(written * share), memory_bytes=peak, estimated=False)
    levels += ahead
    unfinished = [task for each in manifest.passes if not each.complete for task in each.tasks]
    on_disk = summary["disk_bytes"] - sum(file.size for task in unfinished for file in task.files())
    for name in ("run_dir", "state", "progress", "itemsets_by_column", "rows_at_risk_by_size"):
        summary.pop(name, None)
    summary.update(
        complete=False,
        itemsets=_total(ahead, "itemsets", summary["itemsets"]),
        rows_at_risk=None if ahead else summary["rows_at_risk"],
        seconds=_total(ahead, "seconds", summary["seconds"]),
        disk_bytes=_total(ahead, "disk_bytes", on_disk),
        peak_rss_bytes=max([peak, *(level["memory_bytes"] or 0 for level in ahead)]),
        skip_after=next((each["size"] - 1 for each in levels if each["mode"] == "skipped"), None),
    )
    summary["itemsets_by_size"] |= {str(level["size"]): level["itemsets"] for level in ahead}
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
        same = [each for plan in plans for each in plan["levels"] if each["size"] == level["size"]]
        growth = {
            key: _growth(sizes, [each[key] for each in same], rows)
            for key in ("itemsets", "candidates", "disk_bytes")
        }
        # The work lies partly in the candidates, and partly in the rows.
        growth["seconds"] = math.sqrt(max(growth["candidates"], 1) * scale)
        figures = {key: level[key] and type(level[key])(level[key] * growth[key]) for key in growth}
        levels.append(_level(level["size"], mode=level["mode"], memory_bytes=memory, **figures))
    more_rows = max(1, last["rows"] - middle["rows"])
    preparing = max(0, _beside_levels(last, "seconds") - _beside_levels(middle, "seconds"))
    return last | {
        "rows": rows,
        "sample_rows": last["rows"],
        "levels": levels,
        "itemsets": _total(levels, "itemsets"),
        "itemsets_by_size": {str(level["size"]): level["itemsets"] for level in levels},
        "rows_at_risk": None,
        "exhausted": False,
        "seconds": _total(levels, "seconds", preparing / more_rows * rows),
        "disk_bytes": _total(
            levels, "disk_bytes", round(_beside_levels(last, "disk_bytes") * scale)
        ),
        "peak_rss_bytes": memory,
        "decisions": [],
    }


def _beside_levels(plan: Plan, key: str) -> float:
    return 0 if plan[key] is None else plan[key] - _total(plan["levels"], key)


def _growth(sizes: list[int], figures: list[Any], rows: int) -> float:
    """How many times the last figure the whole table would give."""
    places = np.log(sizes)
    if None in figures or len(figures) < len(sizes) or not np.diff(places).all():
        return rows / sizes[-1]
    powers = np.diff(np.log1p(figures)) / np.diff(places)
    middles = (places[1:] + places[:-1]) / 2
    fall = np.clip((powers[-2] - powers[-1]) / (middles[-1] - middles[-2]), 0, _STEEPEST_FALL)
    beyond = np.linspace(places[-1], math.log(rows), _STEPS)
    power = np.clip(powers[-1] - fall * (beyond - middles[-1]), -1, 1).mean()
    return math.exp(power * (beyond[-1] - beyond[0]))
