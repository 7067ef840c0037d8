"""How a job tells its caller of progress and notices, and how the caller stops it."""

import contextlib
import threading
from collections.abc import Iterator


class Observer:
    """Hears of a job's progress and can stop it. This base class ignores everything."""

    def notice(self, text: str) -> None:
        """Something the user should know, in one or two sentences."""

    def stage(self, name: str) -> None:
        """A new stage begins, such as "reading" or "size 4"."""

    def progress(self, fraction: float | None, detail: str = "") -> None:
        """The stage is this far along (None when that cannot be known)."""

    def check(self) -> None:
        """Called at least twice a second from the job's own thread; raises to stop the job."""


SEARCHING = "searching"
"""The stage from which the run directory alone is enough to resume."""


class _LoggingObserver(Observer):
    def notice(self, text: str) -> None:
        import logging

        logging.getLogger("kyiv_ooc").warning(text)


class Relay(Observer):
    """Passes a step's events on to the job's observer, with `label` before stages and notices.

    It keeps the notices for a summary, and tells each of them once.
    """

    def __init__(self, observer: Observer, label: str = "") -> None:
        self.notices: list[str] = []
        self._observer, self._label = observer, label

    def notice(self, text: str) -> None:
        if {text, text.partition(": ")[2]}.isdisjoint(self.notices):
            self.notices.append(text)
            self._observer.notice(self._label + text)

    def stage(self, name: str) -> None:
        self._observer.stage(self._label + name)

    def progress(self, fraction: float | None, detail: str = "") -> None:
        self._observer.progress(fraction, detail)

    def check(self) -> None:
        self._observer.check()


class Aside(Relay):
    """For a search within a job, whose notices would be about a table that the user never sees."""

    def __init__(self, observer: Observer, heading: str) -> None:
        super().__init__(observer, f"{heading}, ")

    def notice(self, text: str) -> None:
        pass


@contextlib.contextmanager
def observing(observer: Observer | None) -> Iterator[Observer]:
    """The observer of a job that runs kernels. It is told once if any must be compiled."""
    from kyiv_ooc.jit import compile_listeners

    listener = or_logging(observer)
    untold = threading.Lock()  # kernels compile on whichever thread needs them first

    def announce() -> None:
        if untold.acquire(blocking=False):
            listener.notice("Compiling kernels for this CPU. Later runs start from the cache.")

    compile_listeners.append(announce)
    try:
        yield listener
    finally:
        compile_listeners.remove(announce)


def or_logging(observer: Observer | None) -> Observer:
    return _LoggingObserver() if observer is None else observer
