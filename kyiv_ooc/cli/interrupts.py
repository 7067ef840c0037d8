"""Stopping within two seconds of SIGINT or SIGTERM, whatever the job is doing.

A job normally stops at its next `check`, and commits what it has finished. One that is blocked
on a pipe or busy compiling never gets there, so it is next sent an exception, which still lets it
remove its partial files. If that fails too the process just ends: every write is crash-safe.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import NoReturn

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_SECONDS_TO_NOTICE = 0.7
_SECONDS_TO_UNWIND = 0.7
_SECONDS_TO_SPEAK = 0.4


class Interrupted(BaseException):
    """Not an Exception, so that no reader takes it for a fault in the input."""


class Interrupts:
    def __init__(self, farewell: Callable[[], None]) -> None:
        self.received = 0
        """The first signal's number."""
        self._farewell = farewell
        self._raised = False
        self._overdue = False
        self._leaving = threading.Lock()

    def watch(self) -> None:
        # Python runs a handler only when the main thread is back from native code, but it
        # writes to the wake-up descriptor at once.
        reading, writing = os.pipe()
        os.set_blocking(writing, False)
        signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
        for number in _SIGNALS:
            signal.signal(number, self._handle)
        threading.Thread(target=self._enforce, args=(reading,), daemon=True).start()

    def check(self) -> None:
        if self.received:
            self._raised = True
            raise Interrupted

    def leave(self) -> NoReturn:
        """Say how to resume, once, and end the process."""
        self._raised = True
        self._leaving.acquire()
        speaker = threading.Thread(target=self._farewell, daemon=True)  # stderr may be blocked too
        speaker.start()
        speaker.join(_SECONDS_TO_SPEAK)
        os._exit(128 + self.received)

    def _handle(self, number: int, _frame: object) -> None:
        self.received = self.received or number
        if self._overdue and not self._raised:
            self.check()

    def _enforce(self, wakeup: int) -> None:
        while (number := os.read(wakeup, 1)[0]) not in _SIGNALS:
            pass
        self.received = self.received or number
        time.sleep(_SECONDS_TO_NOTICE)
        sys.unraisablehook = lambda _: None  # the exception may land in a callback from LLVM
        self._overdue = True
        signal.pthread_kill(threading.main_thread().ident or 0, number)
        time.sleep(_SECONDS_TO_UNWIND)
        self.leave()
