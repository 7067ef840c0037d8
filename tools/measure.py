"""Run a program and measure it from outside, as the kernel counts."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

KYIV = (sys.executable, "-m", "kyiv_ooc")

_WATCH_SECONDS = 0.25


class Measurement(NamedTuple):
    seconds: float
    peak_bytes: int
    """Linux never reports less than the tool itself has held: that is the memory floor."""
    disk_bytes: int
    """The most that the watched folder was seen to hold."""
    stdout: str
    stderr: str

    @property
    def summary(self) -> dict[str, Any]:
        return json.loads(self.stdout)

    @property
    def counts(self) -> list[int]:
        return trimmed(self.summary["itemsets_by_size"].values())


def measure(
    command: Sequence[object],
    *,
    env: Mapping[str, str] | None = None,
    watch: Path | None = None,
    time_limit: float = float("inf"),
) -> Measurement:
    """Raises TimeoutError past the time limit, and ends the tool if the program fails."""
    arguments = [str(word) for word in command]
    disk, ended = [0], threading.Event()

    def supervise() -> None:
        while not ended.wait(_WATCH_SECONDS):
            disk.append(folder_bytes(watch))
            if time.perf_counter() - began > time_limit:
                os.kill(process.pid, signal.SIGKILL)
                return

    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        began = time.perf_counter()
        process = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            env=os.environ | {**(env or {})},
        )
        threading.Thread(target=supervise, daemon=True).start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
        finally:
            ended.set()
            process.kill()
        seconds = time.perf_counter() - began
        out.seek(0)
        err.seek(0)
        stdout, stderr = out.read(), err.read()
    if process.returncode and seconds > time_limit:
        raise TimeoutError
    if process.returncode:
        sys.exit(f"{' '.join(arguments)} ended with status {process.returncode}:\n{stderr}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Measurement(seconds, peak, max(*disk, folder_bytes(watch)), stdout, stderr)


def measure_mine(
    table: Path, scratch: Path, *flags: object, env: Mapping[str, str] | None = None
) -> Measurement:
    """A fresh run in a folder under `scratch`, with a warm compile cache."""

    def attempt() -> Measurement:
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            run_dir = Path(folder, "run.kyiv")
            command = [*KYIV, "mine", table, "--run-dir", run_dir, "--json", "--quiet", *flags]
            return measure(command, env=env, watch=run_dir)

    first = attempt()
    return attempt() if "Compiling" in first.stderr else first


def scratch_folder(parent: Path | None) -> tempfile.TemporaryDirectory[str]:
    """In the current folder by default, because /tmp may be memory rather than disk."""
    return tempfile.TemporaryDirectory(prefix="scratch-", suffix=".kyiv", dir=parent or Path.cwd())


def trimmed(counts: Iterable[int]) -> list[int]:
    """Itemsets by size, without the zeros at the end."""
    kept = list(counts)
    while kept and not kept[-1]:
        kept.pop()
    return kept


def folder_bytes(folder: Path | None) -> int:
    total = 0
    for parent, _, names in os.walk(folder) if folder else ():
        for name in names:
            with contextlib.suppress(FileNotFoundError):  # the run renames and deletes as it goes
                total += os.stat(os.path.join(parent, name)).st_size
    return total
