"""Kill one run again and again with SIGKILL, and compare its bytes with an undisturbed run's.

The moments are seeded, and spread over the timeline of the undisturbed run. A tenth fall while
the input is read. A third are put off until a file is being committed.
"""

import hashlib
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

import kyiv_ooc
from kyiv_ooc.system.files import PARTIAL_SUFFIX
from tools.measure import KYIV, measure, measure_mine, scratch_folder
from tools.tables import generated


class Timeline(NamedTuple):
    """Seconds that the undisturbed run spent."""

    starting: float
    reading: float
    passes: dict[int, float]
    """By the first size that each finds."""

    def position(self, run_dir: Path) -> float:
        """How far along this timeline the committed work reaches."""
        try:
            summary = kyiv_ooc.open_run(run_dir).summary
        except kyiv_ooc.KyivError:  # killed before the table was committed
            return 0.0
        if summary["complete"]:
            return self.reading + sum(self.passes.values())
        size, fraction = summary["progress"]["size"], summary["progress"]["fraction"]
        *before, current = (seconds for first, seconds in self.passes.items() if first <= size)
        return self.reading + sum(before) + fraction * current


def main(
    table: Annotated[Path | None, typer.Argument(help="Default: a generated table.")] = None,
    flags: Annotated[list[str] | None, typer.Argument(help="After --, flags for `mine`.")] = None,
    kmax: str = "6",
    kills: Annotated[int, typer.Option(min=1)] = 100,
    seed: int = 1,
    scratch: Annotated[Path | None, typer.Option(help="Where runs are kept meanwhile.")] = None,
) -> None:
    """Exits 1 if the exported bytes differ, or if any attempt fails by itself."""
    chance = random.Random(seed)
    with scratch_folder(scratch) as folder:
        calm, run_dir = Path(folder, "calm.kyiv"), Path(folder, "killed.kyiv")
        table = table or generated(Path(folder), "census", 100_000, 26)
        question = ["--kmax", kmax, *(flags or ())]
        mine = [*KYIV, "mine", str(table), *question, "--quiet", "--run-dir"]
        undisturbed = measure_mine(table, Path(folder), *question)
        measure([*mine, calm])
        starting = measure([*mine, calm]).seconds
        passes = _passes(undisturbed.summary["levels"])
        reading = max(0.05, undisturbed.seconds - starting - sum(passes.values()))
        timeline, right = Timeline(starting, reading, passes), _digest(calm)
        print(f"Undisturbed: {undisturbed.seconds:.1f} s, sha256 {right}", flush=True)

        early = (kills + 9) // 10
        moments = sorted(
            [chance.uniform(0, reading) for _ in range(early)]
            + [
                reading + chance.uniform(0, 0.95 * sum(passes.values()))
                for _ in range(kills - early)
            ]
        )
        tally: Counter[str] = Counter()
        for moment in moments:
            tally[_kill_once([*mine, str(run_dir)], run_dir, timeline, moment, chance)] += 1
        measure([*mine, run_dir])
        measure([*KYIV, "status", run_dir, "--verify"])
        found = _digest(run_dir)
    print("Kills: " + ", ".join(f"{count} {phase}" for phase, count in tally.items()))
    if found != right:
        sys.exit(f"WRONG: sha256 {found}")
    print("The exported bytes are identical.")


def _passes(levels: list[dict[str, Any]]) -> dict[int, float]:
    passes: dict[int, float] = {}
    for skipped, run in itertools.groupby(levels, lambda level: level["mode"] == "skipped"):
        seconds = {level["size"]: level["seconds"] for level in run}
        passes |= {min(seconds): sum(seconds.values())} if skipped else seconds
    return passes


def _kill_once(
    command: list[str], run_dir: Path, timeline: Timeline, moment: float, chance: random.Random
) -> str:
    """Start the command, kill it at about `moment`, and say what it was doing."""
    ahead = moment - timeline.position(run_dir)
    in_commit = ahead > 0 and chance.random() < 1 / 3
    # Work that is already past the moment gives a chance to kill a run as it picks up.
    delay = timeline.starting + ahead if ahead > 0 else timeline.starting * chance.uniform(0.7, 1)
    while True:
        stale = _partial_files(run_dir)
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
        ) as process:
            time.sleep(delay)
            while in_commit and process.poll() is None and not _partial_files(run_dir) - stale:
                time.sleep(0.0002)
            process.kill()
            _, stderr = process.communicate()
        if process.returncode not in (0, -signal.SIGKILL):
            sys.exit(f"A resumed run ended with status {process.returncode}:\n{stderr.decode()}")
        if moment < timeline.reading <= timeline.position(run_dir):
            shutil.rmtree(run_dir)  # too late: a committed table would never be read again
            delay *= 0.9
        elif process.returncode:
            break
        else:
            delay, in_commit = min(delay, timeline.starting) * 0.8, False
    position = timeline.position(run_dir)
    if position >= timeline.reading + sum(timeline.passes.values()):
        return "after the search had finished"
    if _partial_files(run_dir) - stale:
        return "committing a level" if position else "committing the table"
    return "searching or picking up" if position else "starting or reading"


def _partial_files(run_dir: Path) -> set[str]:
    return {
        name for *_, names in os.walk(run_dir) for name in names if name.endswith(PARTIAL_SUFFIX)
    }


def _digest(run_dir: Path) -> str:
    with subprocess.Popen([*KYIV, "export", str(run_dir), "-q"], stdout=subprocess.PIPE) as export:
        digest = hashlib.file_digest(export.stdout, "sha256").hexdigest()  # type: ignore[call-overload]
    if export.returncode:
        sys.exit(f"Exporting {run_dir} failed.")
    return digest


if __name__ == "__main__":
    typer.run(main)
