"""The risk in a table, be it the input, the working copy or the finished file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.events import Aside, Observer
from kyiv_ooc.jobs.mining import Job, open_job
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.results.groups import failing_keys
from kyiv_ooc.results.risk import IndividualRisks
from kyiv_ooc.system.budget import LEAST_RESULTS, protection_memory
from kyiv_ooc.table.arrays import numbers_of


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


def weighted_risks(
    job: Job, write_copy: Callable[[Path], Any], request: Request, scratch: Path, observer: Observer
) -> dict[str, Any]:
    """The summary's `weighted_risk`, of the input's `job` and of the table that is written.

    These risks take each row for another respondent, so there are none under --person.
    """
    if job.table.weight is None or job.table.person is not None:
        return {}
    aside = Aside(observer, "weighing the risk")
    with open_job(write_copy, request, scratch / "weighed.kyiv", aside) as copy:
        return {"weighted_risk": {"before": _weighed(job, aside), "after": _weighed(copy, aside)}}


def _weighed(job: Job, observer: Observer) -> dict[str, dict[str, float]]:
    """The sum and the highest of the rows' `individual` risks, and of their `household` risks.

    The sum is the expected number of re-identifications. See docs/weights.md.
    """
    findings = job.findings()
    memory = protection_memory(findings.mem_budget, LEAST_RESULTS, "grouping rows")
    risks = IndividualRisks(findings, memory, observer)
    kinds = [name.removesuffix("_risk") for name in risks.schema.names if name.endswith("_risk")]
    expected, highest = np.zeros((2, len(kinds)))
    for arrays in risks:
        block = np.array([numbers_of(array) for array in arrays[-len(kinds) :]])
        expected, highest = expected + block.sum(axis=1), np.maximum(highest, block.max(axis=1))
    figures = zip(kinds, expected.round(6).tolist(), highest.tolist(), strict=True)
    return {kind: {"expected": total, "highest": most} for kind, total, most in figures}
