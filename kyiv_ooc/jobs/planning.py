"""`plan`: a forecast from the whole table, or for a large file from samples of its rows."""

import contextlib
import os
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Aside, Observer
from kyiv_ooc.jobs.mining import Job, open_job
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.reading import is_path
from kyiv_ooc.search.forecast import extrapolate, forecast, planned_summary
from kyiv_ooc.system.budget import make_room
from kyiv_ooc.system.pipes import is_stream
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.encoding.sample import Sampler
from kyiv_ooc.tuning import tuning

_SAMPLES = 3
_SECONDS_FOR_A_SAMPLE = 1.5


def plan(source: Any, request: Request, observer: Observer) -> dict[str, Any]:
    """Estimate a run, in a private folder that is removed afterwards."""
    with scratch_folder(Path.cwd()) as folder:
        if is_path(source) and not is_stream(os.fspath(source)):
            with contextlib.suppress(InputError):  # reading it whole names the fault's own line
                if planned := _from_samples(source, request, folder, observer):
                    return planned
        with open_job(source, request, folder / "run", observer) as job:
            return _forecast(job, observer)


def _forecast(job: Job, observer: Observer, seconds: float | None = None) -> dict[str, Any]:
    ahead = forecast(job.coordinator(), job.journal, observer, seconds)
    return planned_summary(job.findings().summary, job.journal, ahead)


def _from_samples(
    source: Any, request: Request, folder: Path, observer: Observer
) -> dict[str, Any] | None:
    budget, aside = request.resources.mem_budget, Aside(observer, "sampling")
    sampler = Sampler(source, request.options, folder, budget, tuning().plan_sample_cells, aside)
    if not sampler.rows:
        return None
    plans = []
    for step in reversed(range(_SAMPLES)):
        make_room(budget)
        write = sampler.writer(tuning().plan_sample_cells >> 2 * step)
        with open_job(write, request, folder / f"sample-{step}", aside) as job:
            plans.append(_forecast(job, aside, _SECONDS_FOR_A_SAMPLE))
    planned = extrapolate(plans, sampler.rows)
    return planned | {"input": os.fspath(source), "sample_is_spread": sampler.is_spread}
