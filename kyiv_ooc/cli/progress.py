"""Two ways to show progress: a bar on a terminal, and occasional plain lines in a log."""

import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from kyiv_ooc.cli.text import duration, printable


class Stage:
    """One stage of a job, and how long it has left."""

    def __init__(self, name: str) -> None:
        self.name = printable(name)
        self.fraction: float | None = None
        self.detail = ""
        self._began = time.monotonic()
        self._first: tuple[float, float] | None = None  # a resumed stage does not start from 0

    def advance(self, fraction: float | None, detail: str) -> None:
        self.fraction = None if fraction is None else min(max(fraction, 0.0), 1.0)
        self.detail = detail
        if self.fraction is not None and (self._first is None or self.fraction <= self._first[1]):
            self._first = (time.monotonic(), self.fraction)

    @property
    def age(self) -> float:
        return time.monotonic() - self._began

    def describe(self) -> str:
        now = time.monotonic()
        timing = f"{duration(self.age)} so far"
        if self.fraction is not None and self._first and self.fraction > self._first[1]:
            pace = (now - self._first[0]) / (self.fraction - self._first[1])
            timing = f"{duration(pace * (1 - self.fraction))} left"
        return ", ".join(filter(None, [timing, printable(self.detail)]))


class ProgressBar:
    """Redrawn in place, and gone when the job ends. A short job never shows it."""

    _DELAY, _INTERVAL = 0.5, 0.2

    def __init__(self) -> None:
        self._due = time.monotonic() + self._DELAY
        self._bar: Any = None

    def show(self, stage: Stage) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + self._INTERVAL
        if self._bar is None:
            from tqdm import tqdm

            tqdm.monitor_interval = 0
            tqdm.set_lock(threading.RLock())  # the default one needs shared memory
            self._bar = tqdm(
                total=1, file=sys.stderr, leave=False, dynamic_ncols=True, bar_format="{desc}"
            )
        meter = ":" if stage.fraction is None else " {percentage:3.0f}%|{bar:20}|"
        words = stage.describe().replace("{", "{{").replace("}", "}}")
        self._bar.bar_format = "{desc}" + meter + " " + words
        self._bar.n = stage.fraction or 0
        self._bar.set_description_str(stage.name)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
            sys.stderr.write("\r\x1b[K")  # tqdm does not know of the ^C that the terminal echoed
            sys.stderr.flush()


class Lines:
    """A line now and then: soon at first, to show life, and later once a minute."""

    _FIRST, _LONGEST = 2.0, 60.0
    _YOUNGEST = 0.5  # a stage that has only just begun has nothing to tell

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._interval = self._FIRST
        self._due = time.monotonic() + self._interval

    def show(self, stage: Stage) -> None:
        if time.monotonic() < self._due or stage.fraction == 1 or stage.age < self._YOUNGEST:
            return
        self._interval = min(2 * self._interval, self._LONGEST)
        self._due = time.monotonic() + self._interval
        done = "" if stage.fraction is None else f"{stage.fraction:.0%}, "
        self._say(f"{stage.name}: {done}{stage.describe()}")

    def clear(self) -> None:
        """A log keeps its lines."""
