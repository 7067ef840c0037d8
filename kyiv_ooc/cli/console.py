"""What a command prints, where it prints it, and how the command is stopped and resumed."""

import contextlib
import functools
import gc
import json
import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import SEARCHING, Observer
from kyiv_ooc.system.pipes import (
    catch_stop_signals,
    interrupt_main_thread,
    is_regular_file,
    is_standard_output,
    prepare_standard_streams,
)
from kyiv_ooc.system.shell import command_line, path_argument
from kyiv_ooc.wording import duration, printable

# Each of these libraries would start a thread for every core of the host, and we use none of them.
_THREAD_POOLS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "BLOSC_NTHREADS",
)
_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # Python's 700 would cost the compiler a twentieth more


def prepare_process() -> None:
    """Set up a process that runs one job and ends, before anything heavy is imported.

    The Python API leaves its host's process alone.
    """
    os.environ.update(dict.fromkeys(_THREAD_POOLS, "1"))
    # blosc2 imports httpx, whose optional command line would bring in rich and pygments.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    gc.set_threshold(500_000)  # imports make many objects and next to no garbage
    prepare_standard_streams()


@functools.cache
def imports_done() -> None:
    """Collect garbage from here on, without walking the imported modules each time."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


# Stopping within two seconds of Ctrl-C or SIGTERM, whatever the job is doing.
#
# A job normally stops at its next `check`, and commits what it has finished. One that is blocked
# on a pipe or busy compiling never gets there, so it is next sent an exception, which still lets it
# remove its partial files. If that fails too the process just ends: every write is crash-safe.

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


def same_command() -> str:
    return f"To start again, run the same command:\n  {command_line(*sys.argv[1:])}"


def way_to_resume_protecting(source: str, output: str, run_dir: str | None) -> str:
    from kyiv_ooc.protection.order import default_folder

    folder = run_dir or default_folder(source, output)
    if folder is None or not os.path.isdir(folder):
        advice = " With --run-dir, work on a pipe is kept too." if folder is None else ""
        return f"Nothing is kept, so the same command starts over.{advice}"
    return f"Finished work is kept in {folder}, which holds people's data. To resume:\n  {_again()}"


def _again() -> str:
    return command_line(*(argument for argument in sys.argv[1:] if argument != "--restart"))


def way_to_resume(source: str, run_dir: object, flags: list[str], input_read: bool) -> str:
    """For `mine`. `flags` are those of its flags that `resume` takes too."""
    from kyiv_ooc.store.journal import unfinished_table_folder

    if not input_read:
        if unfinished_table_folder(Path(str(run_dir))):
            return f"The rows read so far are kept in {run_dir}. To resume:\n  {_again()}"
        return same_command()
    alone = command_line("resume", path_argument(run_dir), *flags)
    if source == "-" or not (os.path.isfile(source) or os.path.isdir(source)):
        return f"Finished work is kept. To resume:\n  {alone}"
    return f"Finished work is kept. To resume:\n  {_again()}\nor, without the input:\n  {alone}"


# Two ways to show progress: a bar on a terminal, and occasional plain lines in a log.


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


class Console(Observer):
    """The observer of every command."""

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


def start_writing(output: str | None, format: str | None, quiet: bool) -> bool:
    """Set up progress for a command that may write results, and say if they go to stdout."""
    on_stdout = output is not None and is_standard_output(output)
    if on_stdout and format == "parquet" and sys.stdout.isatty():
        raise InputError("Parquet is not for a terminal. Give -o FILE.parquet, or pipe it on.")
    console.show_progress(quiet, on_stdout)
    return on_stdout


def show(
    summary: Any, describe: Callable[[Any], str], as_json: bool, on_stderr: bool = False
) -> None:
    text = json.dumps(summary, default=os.fspath) if as_json else describe(summary)
    if on_stderr:
        console.say(text)
    else:
        console.clear()
        print(text, flush=True)
