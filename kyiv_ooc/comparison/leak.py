"""The leak test: is the other table closer to the real rows than to the control's?

docs/compare.md gives the reasoning and the measured rates.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

FALSE_ALARMS = 0.01
"""The chance of an alarm with nothing leaked, shared out among the distances."""


class Share(NamedTuple):
    """Of a table's rows at risk, those that are within some distance of an other row."""

    close: int
    rows: int

    @property
    def value(self) -> float:
        return self.close / self.rows

    def margins(self, z: float) -> tuple[float, float]:
        """How far Wilson's interval reaches below and above the share."""
        middle = (self.close + z * z / 2) / (self.rows + z * z)
        radius = z * math.sqrt(self.close * (1 - self.value) + z * z / 4) / (self.rows + z * z)
        return self.value - middle + radius, middle + radius - self.value


class Leak(NamedTuple):
    """The share of the real rows that leaked."""

    estimate: float
    low: float
    high: float
    detected: bool


def estimate_leak(real: list[Share], control: list[Share]) -> Leak:
    """From the shares at the distances 0, 1, 2, …"""
    z = NormalDist().inv_cdf(1 - FALSE_ALARMS / len(real))
    # A distance within which the whole control lies can show no excess.
    bounds = {
        distance: _excess(ours, theirs, z)
        for distance, (ours, theirs) in enumerate(zip(real, control, strict=True))
        if ours.rows and theirs.close < theirs.rows
    }
    if not bounds:
        return Leak(estimate=0.0, low=0.0, high=1.0, detected=False)
    best = max(bounds, key=lambda distance: bounds[distance].low)
    estimate, low, _ = bounds[best]
    high = max(bounds[each].high for each in bounds if each == best or control[each].value <= 0.5)
    return Leak(_tidy(estimate), _tidy(low), _tidy(high), detected=low > 0)


def caveats(real: list[Share], control: list[Share]) -> list[str]:
    if not real[0].rows or not control[0].rows:
        return [
            "The leak test needs rows at risk in both REAL and CONTROL, so it can show nothing "
            "here. Try a larger --kmax."
        ]
    if estimate_leak(control, real).detected:
        return [
            "OTHER is closer to CONTROL than to REAL, which can hide a leak. Check that OTHER was "
            "not made from CONTROL, and that the two are a random split of one table."
        ]
    return []


class _Excess(NamedTuple):
    estimate: float
    low: float
    high: float


def _excess(real: Share, control: Share, z: float) -> _Excess:
    """Newcombe's interval for the difference, as a share of the rows that chance leaves far."""
    (real_down, real_up), (control_down, control_up) = real.margins(z), control.margins(z)
    difference, far = real.value - control.value, 1 - control.value
    return _Excess(
        estimate=difference / far,
        low=(difference - math.hypot(real_down, control_up)) / far,
        high=(difference + math.hypot(real_up, control_down)) / far,
    )


def _tidy(share: float) -> float:
    """Within 0 and 1, and without the last digits, in which platforms differ."""
    return float(f"{min(max(share, 0.0), 1.0):.6g}")
