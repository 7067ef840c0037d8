"""The signals that ask a process to stop: Ctrl-C, SIGTERM, and Ctrl-Break on Windows."""

import os
import signal
import threading
from collections.abc import Callable

from kyiv_ooc.system import native


def catch_stop_signals(
    in_main_thread: Callable[[int], None], at_once: Callable[[int], None]
) -> None:
    """Give each the exit status that the signal calls for.

    Python runs a handler only when the main thread is back from native code. So `at_once` is
    called on a thread of its own, for the first signal.
    """
    reading, writing = native.wakeup_pipe()
    signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
    for number in native.STATUS_BY_SIGNAL:
        signal.signal(number, lambda number, _: in_main_thread(native.STATUS_BY_SIGNAL[number]))

    def wait() -> None:
        while (number := os.read(reading, 1)[0]) not in native.STATUS_BY_SIGNAL:
            pass
        at_once(native.STATUS_BY_SIGNAL[number])

    threading.Thread(target=wait, daemon=True).start()


def interrupt_main_thread() -> None:
    """Make the main thread run its handler again, even if it is blocked on a pipe."""
    native.interrupt_main_thread()
