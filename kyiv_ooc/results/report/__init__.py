"""One self-contained HTML page that tells a table's owner how exposed it is, and why."""

from pathlib import Path

from kyiv_ooc.events import Observer
from kyiv_ooc.results.destination import result_file, write_all
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.reading import require_itemsets, working_memory
from kyiv_ooc.results.report.facts import gather
from kyiv_ooc.results.report.page import render
from kyiv_ooc.results.scores.weights import Scoring

__all__ = ["write_report"]


def write_report(
    findings: Findings,
    path: Path | str,
    redact: bool = False,
    score: str = "elliot",
    mem_budget: int | str | None = None,
    observer: Observer | None = None,
) -> None:
    """With `redact`, no value of the table is even read."""
    file = result_file(path, findings.off_limits, ["html"])
    require_itemsets(findings)
    scoring = Scoring(findings, score)
    memory = working_memory(findings, mem_budget, "the report")
    facts = gather(findings, scoring, redact, memory, observer or Observer())
    page = render(findings, scoring, facts, redact)
    with file.open() as out:
        write_all(out, page.encode(errors="backslashreplace"))  # a file's name may not be Unicode
