"""The `report` job: gather a run's figures, try a few recodings, and write the page."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.events import Aside, Observer
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.jobs import ReportOptions, Settings
from kyiv_ooc.results.destination import ResultFile, write_all
from kyiv_ooc.results.findings import Findings, require_itemsets, working_memory
from kyiv_ooc.results.report.page import Advice, Page, gather
from kyiv_ooc.results.scores import Scoring
from kyiv_ooc.system.budget import LEAST_BUDGET, make_room, require_memory
from kyiv_ooc.system.memory import MEGABYTE, parse_size, resident_bytes
from kyiv_ooc.system.resources import Resources, available_cpus
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.encoded import RowBlock, write_derived
from kyiv_ooc.table.recoding.suggestion import ColumnRules

_COLUMNS, _MOST_CONSIDERED = 3, 20
_MOST_SEARCHED = 1 << 21
"""A run with more key cells or more itemsets is searched again only if the user asks."""
_ITEM_BYTES = 8
_WORKING_BYTES = 128 * MEGABYTE
"""For the values of one column while it gets its rule, or the blocks of the table being written."""


def write_report(
    findings: Findings,
    file: ResultFile,
    options: ReportOptions,
    score: str,
    mem_budget: int | str | None,
    observer: Observer,
) -> None:
    require_itemsets(findings)
    scoring, memory = Scoring(findings, score), working_memory(findings, mem_budget, "the report")
    facts = gather(findings, scoring, options.redact, memory, observer)
    budget = findings.mem_budget if mem_budget is None else parse_size(mem_budget, "--mem-budget")
    advice = advise(findings, options.advice, budget, observer)
    page = Page(findings, scoring, facts, options.redact).html(advice)
    with file.open() as out:
        write_all(out, page)


def advise(findings: Findings, columns: int | None, budget: int, observer: Observer) -> Advice:
    """A rule for each of the columns in the most itemsets, and the rows that it leaves at risk.

    What cannot be computed is left out, with the reason: the rest of the report still holds.
    """
    summary, table, advice = findings.summary, findings.table, Advice()
    if table.transactions or not summary["rows_at_risk"] or columns == 0:
        return advice
    groups: dict[int, np.ndarray] = {}
    try:
        make_room(budget)
        held = resident_bytes() + _ITEM_BYTES * table.items
        require_memory(budget, max(held + _WORKING_BYTES, LEAST_BUDGET), "trying a recoding")
        uses = np.array(list(findings.involvement().values()))
        for place in np.argsort(-uses, kind="stable")[:_MOST_CONSIDERED].tolist():
            if uses[place] and len(groups) < (columns or _COLUMNS):
                column = ColumnRules(table, findings.options, place, budget - held, observer.check)
                if losses := column.single_rules():
                    choice = min(losses, key=lambda each: _distance_from_moderate(losses[each]))
                    advice.columns[column.rules(choice)[0]] = place
                    groups[place] = column.groups(choice)
        if groups and columns is None and max(table.cells, summary["itemsets"]) > _MOST_SEARCHED:
            advice.shortfall = f"`report --advice {len(groups)}` searches for the exact figures."
            return advice
        for number, (flag, place) in enumerate(advice.columns.items(), 1):
            aside = Aside(observer, f"trying recoding {number}")
            advice.rows_at_risk[flag] = _search(findings, {place: groups[place]}, budget, aside)
        if len(groups) > 1:
            aside = Aside(observer, "trying the recodings together")
            advice.together = _search(findings, groups, budget, aside)
    except (InputError, ResourceError) as error:
        observer.notice(f"The report's advice is cut short. {error}")
        lack = "memory or disk" if isinstance(error, ResourceError) else "the hierarchy files"
        advice.shortfall = f"Not every recoding could be tried, for lack of {lack}."
    return advice


def _distance_from_moderate(loss: float) -> tuple[bool, float]:
    """The advice is the rule that comes nearest to losing a tenth of its column's detail."""
    return loss > 0.3, max(loss / 0.1, 0.1 / loss)


def _search(findings: Findings, groups: dict[int, np.ndarray], budget: int, aside: Observer) -> int:
    """The rows at risk once each value of some key columns is replaced by that of its group."""
    from kyiv_ooc.jobs.mining import open_job  # slow to import, and a large run is not searched

    table, summary = findings.table, findings.summary

    def blocks() -> Iterator[RowBlock]:
        joined = np.arange(table.items, dtype=np.uint32)
        for place, own in groups.items():
            start, stop = table.column_start[place : place + 2]
            joined[start:stop] = own + start
        for block in table.blocks():
            aside.check()
            yield block._replace(items=joined.take(block.items))

    settings = Settings(kmax=findings.kmax, tau=findings.tau, l=findings.l, count_only=True)
    resources = Resources(budget, summary["disk_budget"], min(summary["threads"], available_cpus()))
    request = Request(findings.options, settings, resources)
    write = partial(write_derived, like=table, column_start=table.column_start, blocks=blocks())
    with (
        scratch_folder(findings.run_dir) as folder,
        open_job(write, request, folder / "run", aside) as job,
    ):
        job.run()
        return job.findings().summary["rows_at_risk"]
