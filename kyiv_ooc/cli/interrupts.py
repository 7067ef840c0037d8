"""Stopping within two seconds of Ctrl-C or SIGTERM, whatever the job is doing.

A job normally stops at its next `check`, and commits what it has finished. One that is blocked
on a pipe or busy compiling never gets there, so it is next sent an exception, which still lets it
remove its partial files. If that fails too the process just ends: every write is crash-safe.
"""

import os
import sys
import threading
import time
from collections.abc import Callable
from typing import NoReturn

from kyiv_ooc.system.pipes import catch_stop_signals, interrupt_main_thread

_SECONDS_TO_NOTICE = 0.7
_SECONDS_TO_UNWIND = 0.7
_SECONDS_TO_SPEAK = 0.4


class Interrupted(BaseException):
    """Not an Exception, so that no reader takes it for a fault in the input."""


class Interrupts:
    def __init__(self, farewell: Callable[[], None]) -> None:
        self.received = 0
        """The exit status that the first signal calls for."""
        self._farewell = farewell
        self._raised = False
        self._overdue = False
        self._leaving = threading.Lock()

    def watch(self) -> None:
        catch_stop_signals(self._handle, self._enforce)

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
        os._exit(self.received)

    def _handle(self, status: int) -> None:
        self.received = self.received or status
        if self._overdue and not self._raised:
            self.check()

    def _enforce(self, status: int) -> None:
        self.received = self.received or status
        time.sleep(_SECONDS_TO_NOTICE)
        sys.unraisablehook = lambda _: None  # the exception may land in a callback from LLVM
        self._overdue = True
        interrupt_main_thread()
        time.sleep(_SECONDS_TO_UNWIND)
        self.leave()
