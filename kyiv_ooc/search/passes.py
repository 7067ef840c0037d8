"""Running one pass: keeping the workers supplied with units, and committing what they finish."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

from kyiv_ooc.events import Observer
from kyiv_ooc.search.backlog import Backlog
from kyiv_ooc.search.work import Assignment, Executor, Outcome
from kyiv_ooc.store.journal import Journal
from kyiv_ooc.store.manifest import Pass
from kyiv_ooc.tuning import tuning

_POLL_SECONDS = 0.1
_PARTING_SECONDS = 0.8
"""How long an interrupted pass waits for running units to hand in what they have."""


class OutOfRoom(Exception):
    """The pass cannot go on as it is. Its finished units are committed."""


class PassRunner:
    def __init__(
        self,
        journal: Journal,
        executor: Executor,
        current: Pass,
        observer: Observer,
        in_order: bool,
    ) -> None:
        """`in_order` queues no unit ahead, since the rest of one that ends early would then need
        a window of rows that has just been given up.
        """
        self._spare = 0 if in_order else executor.spare
        self._journal, self._executor, self._pass = journal, executor, current
        self._observer = observer
        self._running: dict[Future[Outcome], Assignment] = {}
        self._busy: dict[str, float] = defaultdict(float)
        self._done = sum(unit.stop[0] - unit.start[0] for unit in current.units)
        self._itemsets = sum(size.itemsets for unit in current.units for size in unit.counters)
        self._clock, self._uncommitted = time.monotonic(), False

    def run(self, backlog: Backlog, too_large: Callable[[], bool]) -> Iterator[None]:
        """Work the backlog off, yielding after each commit."""
        try:
            while backlog or self._running:
                self._observer.check()
                self._fill(backlog)
                for future in wait(self._running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    assignment, outcome = self._running.pop(future), future.result()
                    backlog.settle(assignment, outcome)
                    if not self._accept(outcome) or too_large():
                        self._collect(None)
                        raise OutOfRoom
                self._fill(backlog)  # before the commit, which the workers need not wait for
                if self._uncommitted and time.monotonic() - self._clock >= tuning().commit_seconds:
                    self._commit()
                    yield
                fraction = self._done / max(1, self._pass.leaves)
                self._observer.progress(fraction, f"{self._itemsets:,} itemsets")
        except OutOfRoom:
            self._commit()
            raise
        except BaseException:
            self._executor.interrupt()
            with contextlib.suppress(Exception):  # the first failure is the one to report
                self._collect(_PARTING_SECONDS)
                self._commit()
            raise
        self._commit()
        yield

    def _fill(self, backlog: Backlog) -> None:
        slots = self._executor.slots
        most = slots + self._spare
        while backlog and len(self._running) < most:
            room = self._journal.disk_room // (2 * most)
            assignment = backlog.take(slots, slots - len(self._running))._replace(most_bytes=room)
            self._running[self._executor.submit(assignment)] = assignment

    def _accept(self, outcome: Outcome) -> bool:
        """False if the unit would pass the disk budget."""
        journal, unit = self._journal, outcome.unit
        self._busy[outcome.worker] += outcome.seconds
        if unit.stop == unit.start:
            return True
        if sum(file.size for file in unit.files()) > max(0, journal.disk_room):
            journal.discard(unit.files())
            return False
        journal.add(self._pass, unit)
        self._done += unit.stop[0] - unit.start[0]
        self._itemsets += sum(size.itemsets for size in unit.counters)
        self._uncommitted = True
        return True

    def _collect(self, seconds: float | None) -> None:
        """Take in the running units that end within that time."""
        deadline = None if seconds is None else time.monotonic() + seconds
        while self._running and (deadline is None or time.monotonic() < deadline):
            if deadline is None:
                self._observer.check()
            for future in wait(self._running, _POLL_SECONDS, FIRST_COMPLETED).done:
                del self._running[future]
                if not future.cancelled() and future.exception() is None:
                    self._accept(future.result())

    def _commit(self) -> None:
        now = time.monotonic()
        self._pass.seconds += now - self._clock
        self._pass.worker_seconds = [round(busy, 3) for _, busy in sorted(self._busy.items())]
        self._clock, self._uncommitted = now, False
        self._journal.commit()
