"""Inputs and outputs that are not regular files, and the signals that stop a job meanwhile.

`poll` does not work on the pipes of Windows, nor on the terminals of macOS. So a call that may
block runs on a thread of its own, while the job's thread keeps checking whether to stop.
"""

import io
import os
import re
import signal
import stat
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from kyiv_ooc.system import native

Result = TypeVar("Result")

BROKEN_PIPE_STATUS = 141
"""What a shell reports for a program that SIGPIPE ended."""

is_broken_pipe = native.is_broken_pipe
"""Whether an error says that the reader of our output has gone away."""
interrupt_main_thread = native.interrupt_main_thread
"""Make the main thread run its signal handler again, even if it is blocked on a pipe."""

# These lead to whatever the shell opened, which may be a regular file that is not ours.
_DESCRIPTOR = re.compile(r"-|/dev/std(in|out|err)|/(dev|proc/\w+)/fd/\d+|\\\\\.\\pipe\\.+")
_SECONDS_BETWEEN_CHECKS = 0.2


def prepare_standard_streams() -> None:
    """Make stdout and stderr take any text, and end its lines alike on every platform."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        stream = getattr(sys, name)
        if stream is None:  # closed by the caller: the next file we open would take its place
            setattr(sys, name, open(os.devnull, mode, encoding="utf-8"))  # noqa: SIM115
        elif mode == "w":
            encoding = None if "PYTHONIOENCODING" in os.environ else native.STREAM_ENCODING
            stream.reconfigure(encoding=encoding, errors="backslashreplace", newline="\n")


def is_regular_file(file: Any) -> bool:
    """`seekable` would not tell: on Windows a pipe claims to be."""
    try:
        return stat.S_ISREG(os.fstat(file.fileno()).st_mode)
    except io.UnsupportedOperation:
        return False


def is_standard_output(name: str) -> bool:
    return name in ("-", "/dev/stdout")


def is_stream(name: str) -> bool:
    """Whether `name` is `-`, a pipe or a device: read or written once, and never replaced."""
    if _DESCRIPTOR.fullmatch(name):
        return True
    try:
        mode = os.stat(name).st_mode
    except FileNotFoundError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def open_input(name: str, check: Callable[[], None]) -> io.RawIOBase:
    """A file, a pipe or, for `-`, standard input, which closing the result leaves open.

    Only a regular file is `seekable`. A pipe calls `check` while it waits, and fills each read
    unless it is at its end.
    """
    if name == "-":
        file = _standard_input()
    elif is_stream(name):  # opening a named pipe waits for its writer
        file = _while_checking(lambda: io.FileIO(name), check)
    else:
        file = io.FileIO(name)
    return file if is_regular_file(file) else _Pipe(file, check)


def _standard_input() -> Any:
    try:
        return io.FileIO(sys.stdin.fileno(), closefd=False)
    except io.UnsupportedOperation:  # a notebook or a test has replaced it
        return sys.stdin.buffer


class _Pipe(io.RawIOBase):
    def __init__(self, file: Any, check: Callable[[], None]) -> None:
        self._file, self._check = file, check  # the file closes when its last read has returned

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        # The thread may outlive this call, and the caller's buffer with it.
        piece = memoryview(bytearray(memoryview(buffer).nbytes))
        size = _while_checking(lambda: self._fill(piece), self._check)
        memoryview(buffer).cast("B")[:size] = piece[:size]
        return size

    def close(self) -> None:
        self._file = None
        super().close()

    def _fill(self, piece: memoryview) -> int:
        filled = 0
        while filled < len(piece) and (file := self._file) is not None:
            size = file.readinto(piece[filled:])
            if size is None:  # whoever made the pipe made it non-blocking
                time.sleep(0.001)
            elif size == 0:
                break
            else:
                filled += size
        return filled


def _while_checking(blocking_call: Callable[[], Result], check: Callable[[], None]) -> Result:
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(blocking_call())
        except Exception as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    while thread.is_alive():
        check()
        thread.join(_SECONDS_BETWEEN_CHECKS)
    return outcome.result()


def catch_stop_signals(
    in_main_thread: Callable[[int], None], at_once: Callable[[int], None]
) -> None:
    """On Ctrl-C, SIGTERM or Ctrl-Break, call both functions with the exit status that is due.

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
