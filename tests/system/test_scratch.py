"""No copy of people's data outlives its job."""

import subprocess
import time

from kyiv_ooc.system.scratch import scratch_folder, sweep_scratch
from tests.command import PATIENCE


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_killed_plan_leaves_nothing(kyiv, tmp_path):
    with kyiv.start("plan", "-", stdin=subprocess.PIPE) as process:
        try:
            wait_until(lambda: list(tmp_path.glob(".kyiv-scratch-*/run/table-*")))
        finally:
            process.kill()
    wait_until(lambda: not list(tmp_path.iterdir()))


def test_what_dead_jobs_left_is_swept_and_nothing_else(tmp_path):
    dead = [".plan-ab_12345.kyiv", ".protect-ab_12345.kyiv", ".kyiv-scratch-0123456789abcdef"]
    for name in [*dead, ".plan-of-mine.kyiv"]:
        (tmp_path / name).mkdir()
        (tmp_path / name / "rows.h5").write_text("people")
    with scratch_folder(tmp_path) as live:
        (live / "rows.h5").write_text("people")
        sweep_scratch(tmp_path)
        assert {path.name for path in tmp_path.iterdir()} == {live.name, ".plan-of-mine.kyiv"}
