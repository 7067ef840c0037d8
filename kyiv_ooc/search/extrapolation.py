"""From the plans of three growing samples to that of the whole table.

A count grows as a power of the rows, and that power falls slowly as combinations fill up. The
samples give the power and the pace of its fall. Reading and sorting grow with the rows themselves.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kyiv_ooc.search.sorting import USUAL_BATCH_BYTES

Plan = dict[str, Any]

_STEPS = 32
_STEEPEST_FALL = 0.15
"""Of the power, each time that the rows grow e-fold."""
_BYTES_PER_CELL = 4


def extrapolate(plans: Sequence[Plan], rows: int) -> Plan:
    """`plans` are in the order of their sizes."""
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
