"""The unclaimed stretches of a pass, cut into units of equal estimated work."""

import bisect

from kyiv_ooc.search.work import Assignment, Outcome, PassSpec
from kyiv_ooc.store.manifest import Position
from kyiv_ooc.tuning import Tuning

_SHORTEST_UNIT = 0.04
"""Seconds. Below this, writing a unit's shards would be much of its cost."""


class Backlog:
    """Work per leaf varies a thousandfold along a level, but slowly. So the estimate for the next
    unit is the pace of the last, and a unit that overruns is ended and its rest handed out again.
    """

    def __init__(
        self,
        spec: PassSpec,
        gaps: list[tuple[Position, Position]],
        seconds_per_leaf: float,
        tuning: Tuning,
    ) -> None:
        self._spec, self._gaps, self._tuning = spec, gaps, tuning
        self._pace, self._setup = seconds_per_leaf, 0.0

    def __bool__(self) -> bool:
        return bool(self._gaps)

    def take(self, slots: int, idle: int) -> Assignment:
        """The next unit. Units shrink towards the end, so that the workers finish together."""
        left = sum(stop[0] - start[0] for start, stop in self._gaps) * self._pace
        seconds = self._tuning.unit_seconds
        if slots > 1:
            seconds = min(seconds, max(left / (2 * slots), _SHORTEST_UNIT))
        wanted = max(seconds, 2 * self._setup) / max(self._pace, 1e-9)
        start, stop = self._gaps.pop(0)
        cut: Position = (start[0] + max(1, min(int(wanted), self._tuning.unit_leaves)),)
        if idle > len(self._gaps) + 1 and wanted < 1 and len(start) > 1:
            # One leaf is more than a unit's work: share out the branches below it.
            below = ((*start[:length], start[length] + 1) for length in range(1, len(start)))
            cut = next((place for place in below if place < stop), stop)
        if cut < stop:
            self._gaps.insert(0, (cut, stop))
        return Assignment(self._spec, start, min(cut, stop), 2 * seconds)

    def settle(self, assignment: Assignment, outcome: Outcome) -> None:
        """Learn from a finished unit, and take back what it left undone."""
        if outcome.leaves:
            pace = (outcome.seconds - outcome.setup_seconds) / outcome.leaves
            self._pace = max(pace, self._pace / 8)
            self._setup = max(outcome.setup_seconds, self._setup / 2)
        if outcome.unit.stop < assignment.stop:
            self.put_back(outcome.unit.stop, assignment.stop)

    def put_back(self, start: Position, stop: Position) -> None:
        at = bisect.bisect(self._gaps, (start, stop))
        if at < len(self._gaps) and self._gaps[at][0] == stop:
            stop = self._gaps.pop(at)[1]
        if at and self._gaps[at - 1][1] == start:
            at -= 1
            start = self._gaps.pop(at)[0]
        self._gaps.insert(at, (start, stop))
