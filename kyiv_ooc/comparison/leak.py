"""The leak test: are more rows of REAL than of CONTROL close to a row of OTHER?

docs/compare.md gives the reasoning and the measured rates.
"""

import bisect
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.comparison.closeness import Closeness
from kyiv_ooc.table.encoded import RowBlock, row_keys

_Z = 3.0
"""The standard errors that raise an alarm. Over all thresholds of three independent scores, the
chance of a false alarm is then under 1%, and the tests check this by simulation."""
_DOUBTING_Z = 3.6
"""Those that make a control unsound, which happens to a sound one about once in 1,000 times."""
_ALLOWED_RATIO, _LOOSE_EXTRA = 1.1, 0.4
"""An honest synthesiser fits the table that it learnt from a little better than the control. So
REAL's share of close rows may be this many times CONTROL's. That fit shows most at loose
thresholds, so the ratio grows by the extra times CONTROL's share."""
_POWER_Z = 1.28
"""A leak is detectable when it raises an alarm nine times in ten."""
LEAST_ROWS = 100
_MOST_DETECTABLE = 0.5
_MOST_HASHES = 1 << 21


class Share(NamedTuple):
    """Of the rows or persons of one table, those that are close to a row of OTHER."""

    close: int
    rows: int

    @property
    def value(self) -> float:
        return self.close / self.rows

    def margins(self) -> tuple[float, float]:
        """How far Wilson's interval reaches below and above the share."""
        z = _Z
        middle = (self.close + z * z / 2) / (self.rows + z * z)
        radius = z * math.sqrt(self.close * (1 - self.value) + z * z / 4) / (self.rows + z * z)
        return self.value - middle + radius, middle + radius - self.value


class Threshold(NamedTuple):
    """What one meaning of "close" finds."""

    real: Share
    control: Share
    if_copied: float
    """The share of REAL's rows that would be close if OTHER held a copy of each."""

    @property
    def room(self) -> float:
        """The excess of REAL's share over CONTROL's that a leak of every row would make."""
        return self.if_copied - self.control.value

    def surprise(self, real_close: int) -> float:
        """How unlikely so many close rows of REAL are without a leak, in standard errors."""
        ratio = _ALLOWED_RATIO + _LOOSE_EXTRA * self.control.value
        odds = ratio * self.real.rows / self.control.rows
        return _surprise(real_close, self.control.close, odds / (1 + odds))

    def leaked(self) -> tuple[float, float, float]:
        """The share of rows that leaked, with Newcombe's interval: low, estimate and high."""
        (real_down, real_up), (down, up) = self.real.margins(), self.control.margins()
        excess = self.real.value - self.control.value
        low, high = excess - math.hypot(real_down, up), excess + math.hypot(real_up, down)
        return low / self.room, excess / self.room, high / self.room

    def detectable(self) -> float:
        """The least share of whole copies that would show at this threshold."""
        alarming = bisect.bisect_left(range(self.real.rows + 1), _Z, key=self.surprise)
        by_chance = self.control.value * self.real.rows
        spread = math.sqrt(alarming + by_chance * self.real.rows / self.control.rows)
        needed = alarming + _POWER_Z * spread - by_chance
        return needed / self.real.rows / self.room


def thresholds(real: Closeness, control: Closeness) -> list[Threshold]:
    """For each score, from strict to loose: at most 0, 1, 3, 7, … and half of CONTROL is close."""

    def share(scores: np.ndarray, limit: int) -> Share:
        return Share(int(np.count_nonzero(scores > limit)), len(scores))

    if not (real.found.size and control.found.size):
        return []
    found, half = [], control.found.shape[1] // 2
    ranks = [2**power - 1 for power in range(half.bit_length())] + [half]
    for ours, if_copied, theirs in zip(*real, control.found, strict=True):
        for limit in np.unique(np.sort(theirs)[::-1][ranks])[::-1]:
            reach = share(if_copied, limit).value
            found.append(Threshold(share(ours, limit), share(theirs, limit), reach))
    return list(dict.fromkeys(found))


def verdict(real_and_control: Iterable[Closeness], unit: str) -> dict[str, Any]:
    """The summary's `leak` and `close_rows`. `unit` is "row" or "person"."""
    real, control = real_and_control
    every = thresholds(real, control)
    useful = [each for each in every if each.room > 0]
    detected = _has_excess(useful, _Z)
    detectable = min([1.0, *(each.detectable() for each in useful)])
    low, estimate, high = 0.0, 0.0, 1.0
    if useful:
        low, estimate, high = max(each.leaked() for each in useful)
        high = max(high, useful[-1].leaked()[2])  # the loosest also bounds copies with changes
    reason = None if detected else _doubt(real, control, detectable, unit)
    leak = {
        "verdict": "leak" if detected else "inconclusive" if reason else "none found",
        "detected": detected,
        "reason": reason,
        "estimate": _tidy(estimate),
        "low": _tidy(low if detected else 0),
        "high": _tidy(1 if reason else high),
        "detectable": _tidy(detectable),
        "unit": unit,
    }
    close_rows = [
        {"distance": distance, "real": each.real._asdict(), "control": each.control._asdict()}
        for distance, each in enumerate(every)
    ]
    return {"leak": leak, "close_rows": close_rows}


def ruled_out(reason: str) -> dict[str, Any]:
    """What replaces the verdict and its figures when the tables allow no test."""
    figures = {"estimate": 0.0, "low": 0.0, "high": 1.0, "detectable": 1.0}
    return {"verdict": "inconclusive", "detected": False, "reason": reason} | figures


def shares_rows(real: Iterable[RowBlock], control: Iterable[RowBlock], rows: int) -> bool:
    """Whether REAL and CONTROL have more rows in common than a random split would give them.

    Rows of different people can be equal. But of the rows that occur exactly twice in all, a random
    split puts at most half in different tables. If there are many `rows` in all, only those with
    low hashes are taken.
    """
    highest = (1 << 64) // math.ceil(rows / _MOST_HASHES) - 1
    real_keys, control_keys = (
        np.concatenate([keys[keys <= highest] for keys in map(row_keys, blocks)])
        for blocks in (real, control)
    )
    keys = np.sort(np.concatenate([real_keys >> 1 << 1, control_keys | 1]))
    same = np.concatenate([[False], keys[1:] >> 1 == keys[:-1] >> 1, [False]])
    firsts = np.flatnonzero(same[1:-1] & ~same[:-2] & ~same[2:])
    parted = int(np.count_nonzero(keys[firsts] != keys[firsts + 1]))
    chance = 2 * len(real_keys) * len(control_keys) / len(keys) ** 2
    return _surprise(parted, len(firsts) - parted, chance) > _DOUBTING_Z


def _doubt(real: Closeness, control: Closeness, detectable: float, unit: str) -> str | None:
    """Why the lack of an alarm says little, and what to change."""
    if _has_excess(thresholds(control, real), _DOUBTING_Z):
        return (
            "OTHER is closer to CONTROL than to REAL, which can hide a leak. Check that OTHER was "
            "not made from CONTROL, and that the two are a random split of one table."
        )
    if (fewest := min(real.found.shape[1], control.found.shape[1])) < LEAST_ROWS:
        return (
            f"There are too few {unit}s to test: REAL and CONTROL need at least {LEAST_ROWS} each, "
            f"and one has {fewest}. Give larger tables."
        )
    if detectable > _MOST_DETECTABLE:
        return (
            f"Even copies of half of REAL's {unit}s could pass for chance, since too few are "
            "rare, or OTHER is as close to CONTROL's. Give more key columns or larger tables, and "
            "check that OTHER was not made from CONTROL as well."
        )
    return None


def _has_excess(among: list[Threshold], z: float) -> bool:
    return any(each.surprise(each.real.close) >= z for each in among)


def _surprise(hits: int, misses: int, chance: float) -> float:
    """The binomial tail of at least so many hits, as a normal deviate; 0 if they are not many.

    This is the root of the likelihood ratio, with a continuity correction. Unlike the usual normal
    approximation, it holds for counts of a handful.
    """
    trials, more, fewer = hits + misses, hits - 0.5, misses + 0.5
    if more <= trials * chance:
        return 0.0
    ratio = more * math.log(more / trials / chance) + fewer * math.log(
        fewer / trials / (1 - chance)
    )
    return math.sqrt(2 * max(ratio, 0))


def _tidy(share: float) -> float:
    """Within 0 and 1, and without the last digits, in which platforms differ."""
    return float(f"{min(max(share, 0.0), 1.0):.6g}")
