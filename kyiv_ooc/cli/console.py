"""The command's observer: notices and progress on stderr, and the way to stop a job."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable

from kyiv_ooc.cli.interrupts import Interrupts
from kyiv_ooc.cli.process import imports_done
from kyiv_ooc.cli.progress import Lines, ProgressBar, Stage
from kyiv_ooc.cli.resuming import same_command
from kyiv_ooc.cli.text import printable
from kyiv_ooc.events import SEARCHING, Observer
from kyiv_ooc.system.pipes import is_regular_file


class Console(Observer):
    def __init__(self) -> None:
        self.interrupts = Interrupts(self._say_farewell)
        self.way_to_resume: Callable[[], str] = same_command
        self.status_if_unread = 0
        """The exit status if the reader of stdout goes away."""
        self.input_read = False
        """Whether the run directory is enough to resume from."""
        self._stage: Stage | None = None
        self._display: ProgressBar | Lines | None = None
        self._lock = threading.RLock()

    def show_progress(self, quiet: bool, results_on_stdout: bool = False) -> None:
        terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        if quiet or (results_on_stdout and sys.stdout.isatty()):
            return
        # Results piped to a pager or `head` come back to this terminal, and would tear the bar.
        piped_on = results_on_stdout and not is_regular_file(sys.stdout)
        self._display = ProgressBar() if terminal and not piped_on else Lines(self.say)

    def say(self, text: str) -> None:
        """Write to stderr. The job goes on if nobody is there to read it."""
        with self._lock, contextlib.suppress(OSError):
            self.clear()
            sys.stderr.write("".join(printable(line) + "\n" for line in text.split("\n")))
            sys.stderr.flush()

    def clear(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            if self._display is not None:
                self._display.clear()

    def notice(self, text: str) -> None:
        self.say(f"Note: {text}")

    def stage(self, name: str) -> None:
        imports_done()
        self.input_read = self.input_read or name == SEARCHING
        self._stage = Stage(name)

    def progress(self, fraction: float | None, detail: str = "") -> None:
        if self._stage is not None:
            self._stage.advance(fraction, detail)
            self._draw()

    def check(self) -> None:
        self.interrupts.check()
        self._draw()

    def _draw(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            if self._display is not None and self._stage is not None:
                self._display.show(self._stage)

    def _say_farewell(self) -> None:
        self.say(f"Interrupted. {self.way_to_resume()}")


console = Console()
"""A process has one stderr and one set of signal handlers, so it has one console."""
