"""The risk in a table, be it the input, the working copy or the finished file."""

from typing import NamedTuple

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.mining import Job
from kyiv_ooc.results.groups import failing_keys
from kyiv_ooc.system.budget import LEAST_RESULTS, protection_memory


class Risk(NamedTuple):
    rows: int
    persons: int | None
    """With --person."""


def is_k_anonymity(job: Job) -> bool:
    """Whether every size counts and a blank is a value, so that only whole keys matter."""
    manifest, width = job.journal.manifest, len(job.table.columns)
    return manifest.options.missing == "value" and 0 < width <= (manifest.settings.kmax or width)


def assess(job: Job, observer: Observer) -> Risk:
    """Under k-anonymity a row is at risk exactly if its whole key is rare, so nothing is mined."""
    if not is_k_anonymity(job):
        job.run()
        summary = job.findings().summary
        return Risk(summary["rows_at_risk"], summary.get("persons_at_risk"))
    table, findings, persons = job.table, job.findings(), job.table.person
    exposed = np.zeros(persons.largest_code + 1 if persons else 0, np.bool_)
    observer.stage("counting equal rows")
    memory = protection_memory(findings.mem_budget, LEAST_RESULTS, "counting equal rows")
    memory, rows, first = memory - exposed.size, 0, 0
    for rare in failing_keys(table, findings.conditions, memory, observer, findings.run_dir):
        if persons:
            exposed[persons.read(first, first + len(rare))[rare]] = True
        rows, first = rows + int(rare.sum()), first + len(rare)
    return Risk(rows, int(exposed.sum()) if persons else None)
