"""Running one pass: cutting it into tasks for the workers, and committing what they finish."""

import bisect
import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.search.planner import Planner
from kyiv_ooc.search.work import Assignment, Outcome, PassSpec
from kyiv_ooc.store.journal import Journal
from kyiv_ooc.store.manifest import Position
from kyiv_ooc.system.memory import format_size
from kyiv_ooc.tuning import tuning

_SHORTEST_TASK = 0.04
"""Seconds. Below this, writing a task's shards would be much of its cost."""
_SAMPLE_PAYS = 16
"""A sample is taken only if the time left is so many times what the sample would cost."""
_MOST_PACES = 128
_POLL_SECONDS = 0.1
_PARTING_SECONDS = 0.8
"""How long an interrupted pass waits for running tasks to hand in what they have."""


class Backlog:
    """The gaps of a pass that no task has claimed, and an estimate of the time that they need.

    The time for a leaf, its *pace*, can fall a hundredfold along a level, about as a power of the
    leaf's number. So the pace in a gap is interpolated between the tasks on either side, and now
    and then a short task is sent ahead as a sample. A task that overruns is ended where it is, and
    its rest is put back.
    """

    def __init__(self, spec: PassSpec, gaps: list[tuple[Position, Position]], pace: float) -> None:
        self._spec, self._gaps, self._guess = spec, gaps, pace
        self._paces: dict[int, float] = {}
        self._setup = self._kernel_seconds = self.spent = 0.0
        self._next_sample = tuning().sample_seconds
        self.sampled = False
        """Whether the estimate rests on more than the first leaves."""

    def __bool__(self) -> bool:
        return bool(self._gaps)

    def seconds_left(self, start: Position, stop: Position) -> float:
        """The estimate for a range of leaves, on one thread."""
        return self._seconds_until(start[0], max(stop[0], start[0] + 1))[1][-1]

    def unclaimed_seconds(self) -> list[float]:
        return [self.seconds_left(*gap) for gap in self._gaps]

    def take(self, slots: int, idle: int) -> Assignment:
        """The next task. Tasks shrink towards the end, so that the workers finish together."""
        left, seconds = self.unclaimed_seconds(), tuning().task_seconds
        if self.spent > self._next_sample and max(left) > _SAMPLE_PAYS * self._setup + self.spent:
            return self._take_sample(left.index(max(left)))
        if slots > 1:
            seconds = min(seconds, max(sum(left) / (2 * slots), _SHORTEST_TASK))
        seconds = min(seconds, max(self.spent, tuning().sample_seconds))
        start, stop = self._gaps.pop(0)
        wanted = max(seconds, 2 * self._setup) / self._pace_at(start[0])
        cut: Position = (start[0] + max(1, min(int(wanted), tuning().task_leaves)),)
        if idle > len(self._gaps) + 1 and wanted < 1 and len(start) > 1:
            # One leaf is more than a task's work: share out the branches below it.
            below = ((*start[:length], start[length] + 1) for length in range(1, len(start)))
            cut = next((place for place in below if place < stop), stop)
        if cut < stop:
            self._gaps.insert(0, (cut, stop))
        return Assignment(self._spec, start, min(cut, stop), 2 * seconds)

    def finish(self, assignment: Assignment, outcome: Outcome) -> None:
        """Learn from a finished task, and take back what it left undone."""
        start, stop = assignment.start, outcome.task.stop
        if outcome.leaves:
            seconds = max(outcome.seconds - outcome.setup_seconds, 1e-6)
            self.sampled |= bool(self._gaps) and self._gaps[0][0] < start
            self._paces[(start[0] + stop[0]) // 2] = outcome.kernel_seconds / outcome.leaves
            if len(self._paces) > _MOST_PACES:
                del self._paces[min(self._paces)]
            self._kernel_seconds += outcome.kernel_seconds
            self._setup = max(outcome.setup_seconds, self._setup / 2)
            self.spent += seconds
        if stop < assignment.stop:
            self.put_back(stop, assignment.stop)

    def put_back(self, start: Position, stop: Position) -> None:
        at = bisect.bisect(self._gaps, (start, stop))
        if at < len(self._gaps) and self._gaps[at][0] == stop:
            stop = self._gaps.pop(at)[1]
        if at and self._gaps[at - 1][1] == start:
            at -= 1
            start = self._gaps.pop(at)[0]
        self._gaps.insert(at, (start, stop))

    def _take_sample(self, gap: int) -> Assignment:
        """A short task from the place at which half of a gap's time is expected to have passed."""
        self._next_sample = 4 * self.spent
        start, stop = self._gaps.pop(gap)
        leaves, seconds = self._seconds_until(start[0], stop[0])
        middle = max(start, (int(np.interp(seconds[-1] / 2, seconds, leaves)),))
        end = min(stop, (middle[0] + tuning().task_leaves,))
        self._gaps[gap:gap] = [each for each in ((start, middle), (end, stop)) if each[0] < each[1]]
        return Assignment(self._spec, middle, end, tuning().sample_seconds)

    def _seconds_until(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Some leaves from `start` to `stop`, and the time that it would take to reach each."""
        leaves = np.geomspace(start + 1, stop + 1, 32) - 1
        steps = np.diff(leaves) * self._pace_at((leaves[1:] + leaves[:-1]) / 2)
        return leaves, np.cumsum([0, *steps])

    def _pace_at(self, leaves: Any) -> Any:
        """The time outside the kernel is shared out evenly, for a sample has more than its due."""
        places, paces = np.array(sorted(self._paces.items()) or [(0, self._guess)]).T
        paces *= self.spent / self._kernel_seconds if self._kernel_seconds else 1
        return np.exp(np.interp(np.log1p(leaves), np.log1p(places), np.log(paces + 1e-9)))


class OutOfRoom(Exception):
    """The pass has outgrown the budget that is named, and its finished tasks are committed."""


class PassRunner:
    """Keeps the workers supplied with tasks of the journal's current pass."""

    def __init__(self, journal: Journal, planner: Planner, spec: PassSpec, observer: Observer):
        assert journal.current is not None
        self._journal, self._pass, self._spec = journal, journal.current, spec
        self._planner, self._executor, self._observer = planner, planner.executor, observer
        self._running: dict[Future[Outcome], Assignment] = {}
        self._busy: dict[str, float] = defaultdict(float)
        self._fraction = self._first_fraction = self._pass.fraction
        self._itemsets = sum(size.itemsets for task in self._pass.tasks for size in task.counters)
        self._found_bytes, self._warned = 0, False
        self._began, self._estimated_at, self._left = time.perf_counter(), 0.0, 0.0
        self._clock, self._committed = time.monotonic(), len(self._pass.tasks)

    def run(self, pace: float) -> Iterator[None]:
        """Finish the pass, yielding after each commit. `pace` is a first guess at a leaf's time."""
        self._backlog = Backlog(self._spec, self._pass.gaps(), pace)
        try:
            while self._backlog or self._running:
                self._fill()
                if lacking := self._collect():
                    while self._running:
                        self._collect()
                    raise OutOfRoom(lacking)
                self._fill()  # before the commit, which the workers need not wait for
                is_due = time.monotonic() - self._clock >= tuning().commit_seconds
                if is_due and len(self._pass.tasks) > self._committed:
                    self._commit()
                    yield
                self._report()
        except OutOfRoom:
            self._commit()
            raise
        except BaseException:
            self._executor.interrupt()
            with contextlib.suppress(Exception):  # the first failure is the one to report
                for future in wait(self._running, _PARTING_SECONDS).done:
                    if not future.cancelled() and future.exception() is None:
                        self._accept(future.result())
                self._commit()
            raise
        self._commit()
        yield

    def _fill(self) -> None:
        """With windows of rows no task is queued ahead, since the rest of one that ends early
        would then need a window that has just been given up."""
        slots = self._executor.slots
        most = slots + self._executor.spare * self._planner.capacity.holds_all_rows
        while self._backlog and len(self._running) < most:
            assignment = self._backlog.take(slots, slots - len(self._running))
            assignment = assignment._replace(most_bytes=self._journal.disk_room // (2 * most))
            self._running[self._executor.submit(assignment)] = assignment

    def _collect(self) -> str | None:
        """Take in the tasks that end within a moment. Returns a budget that is outgrown, if any."""
        self._observer.check()
        for future in wait(self._running, _POLL_SECONDS, FIRST_COMPLETED).done:
            self._backlog.finish(self._running.pop(future), future.result())
            if not self._accept(future.result()):
                return "disk"
            if self._pass.stores and self._planner.outgrows_memory(self._pass):
                return "memory"
            self._estimate()
        return None

    def _accept(self, outcome: Outcome) -> bool:
        """False if the task would pass the disk budget."""
        task = outcome.task
        self._busy[outcome.worker] += outcome.seconds
        self._itemsets += sum(size.itemsets for size in task.counters)
        self._found_bytes += task.found.size if task.found else 0
        return task.stop == task.start or self._journal.add(self._pass, task)

    def _estimate(self) -> None:
        """Work out the time that the pass still needs, and foresee a full disk."""
        backlog, room = self._backlog, self._journal.disk_room
        running = (backlog.seconds_left(each.start, each.stop) for each in self._running.values())
        left = sum(backlog.unclaimed_seconds()) + sum(running)
        self._left, self._estimated_at = left / self._executor.slots, time.perf_counter()
        to_come = int(self._found_bytes * left / max(backlog.spent, 1e-9))
        if to_come > room and 16 * self._found_bytes > room and not self._warned:
            self._warned = True
            self._observer.notice(
                f"The itemsets may take about {format_size(to_come)} more, and the disk budget "
                f"leaves {format_size(max(0, room))}. --count-only keeps just the counts and the "
                "rows at risk."
            )

    def _report(self) -> None:
        """Tell the observer what share of the pass's time has passed. That share never falls."""
        now = time.perf_counter()
        left = max(self._left - (now - self._estimated_at), self._left / 2)  # tasks may overrun
        share = (now - self._began) / (now - self._began + left + 1e-9)
        fraction = self._first_fraction + (1 - self._first_fraction) * share
        if not self._backlog.sampled:
            fraction = min(fraction, self._pass.fraction)
        self._fraction = max(self._fraction, fraction)
        self._observer.progress(self._fraction, f"{self._itemsets:,} itemsets")

    def _commit(self) -> None:
        now = time.monotonic()
        self._pass.seconds += now - self._clock
        self._pass.worker_seconds = [round(busy, 3) for _, busy in sorted(self._busy.items())]
        self._clock, self._committed = now, len(self._pass.tasks)
        self._journal.commit()
