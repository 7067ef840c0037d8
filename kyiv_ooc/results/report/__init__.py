"""One self-contained HTML page that tells a table's owner how exposed it is, and why."""

from collections.abc import Callable

from kyiv_ooc.events import Observer
from kyiv_ooc.results.destination import ResultFile, write_all
from kyiv_ooc.results.findings import Findings, require_itemsets, working_memory
from kyiv_ooc.results.report.facts import gather
from kyiv_ooc.results.report.page import Advice, render
from kyiv_ooc.results.suda import Scoring


def write_report(
    findings: Findings,
    file: ResultFile,
    advise: Callable[[], Advice],
    observer: Observer,
    *,
    redact: bool,
    score: str,
    mem_budget: int | str | None,
) -> None:
    """`advise` searches again, which is the work of a higher layer."""
    require_itemsets(findings)
    scoring = Scoring(findings, score)
    memory = working_memory(findings, mem_budget, "the report")
    facts = gather(findings, scoring, redact, memory, observer)
    page = render(findings, scoring, facts, advise(), redact)
    with file.open() as out:
        write_all(out, page.encode(errors="backslashreplace"))  # a file's name may not be Unicode
