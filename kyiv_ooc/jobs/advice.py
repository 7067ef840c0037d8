"""The report's advice: a rule for each of a few columns, and a search of the table with it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.events import Aside, Observer
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.search import Settings
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.report.page import Advice
from kyiv_ooc.store.table_description import TableDescription
from kyiv_ooc.system.budget import LEAST_BUDGET, make_room, require_memory
from kyiv_ooc.system.memory import MEGABYTE, parse_size, resident_bytes
from kyiv_ooc.system.resources import Resources, available_cpus
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.encoded import EncodedTable, RowBlock
from kyiv_ooc.table.encoding.shards import write_derived
from kyiv_ooc.table.recoding.suggestion import ColumnRules

_COLUMNS, _MOST_CONSIDERED = 3, 20
_MOST_SEARCHED = 1 << 21
"""A run with more key cells or more itemsets is searched again only if the user asks."""
_ITEM_BYTES = 8
_WORKING_BYTES = 128 * MEGABYTE
"""For the values of one column while it gets its rule, or the blocks of the table being written."""

Groups = dict[int, np.ndarray]
"""By key column, the value that each of its values is joined to."""


def advise(
    findings: Findings, columns: int | None, mem_budget: int | str | None, observer: Observer
) -> Advice:
    """What cannot be computed is left out, with the reason: the rest of the report still holds."""
    summary, table, advice = findings.summary, findings.table, Advice()
    if table.transactions or not summary["rows_at_risk"] or columns == 0:
        return advice
    budget = findings.mem_budget if mem_budget is None else parse_size(mem_budget, "--mem-budget")
    resources = Resources(budget, summary["disk_budget"], min(summary["threads"], available_cpus()))
    try:
        groups = _choose_rules(findings, columns or _COLUMNS, advice, budget, observer)
        if groups and columns is None and max(table.cells, summary["itemsets"]) > _MOST_SEARCHED:
            advice.shortfall = (
                f"An exact figure takes a search. `report --advice {len(groups)}` makes them."
            )
            return advice
        for number, (flag, place) in enumerate(advice.columns.items(), 1):
            aside = Aside(observer, f"trying recoding {number}")
            advice.rows_at_risk[flag] = _search(findings, {place: groups[place]}, resources, aside)
        if len(groups) > 1:
            aside = Aside(observer, "trying the recodings together")
            advice.together = _search(findings, groups, resources, aside)
    except (InputError, ResourceError) as error:
        observer.notice(f"The report's advice is cut short. {error}")
        lack = "memory or disk" if isinstance(error, ResourceError) else "the hierarchy files"
        advice.shortfall = f"Not every recoding could be tried, for lack of {lack}."
    return advice


def _choose_rules(
    findings: Findings, count: int, advice: Advice, budget: int, observer: Observer
) -> Groups:
    """Add to the advice a rule for the columns in the most itemsets, as far as one suits them."""
    table, groups = findings.table, Groups()
    make_room(budget)
    needed = resident_bytes() + _WORKING_BYTES + _ITEM_BYTES * table.items
    require_memory(budget, max(needed, LEAST_BUDGET), "trying a recoding")
    memory = budget - needed + _WORKING_BYTES
    uses = np.array(list(findings.involvement().values()))
    for place in np.argsort(-uses, kind="stable")[:_MOST_CONSIDERED].tolist():
        if uses[place] and len(groups) < count:
            column = ColumnRules(table, findings.options, place, memory, observer.check)
            if found := column.moderate_rule():
                advice.columns[found[0]], groups[place] = place, found[1]
    return groups


def _search(findings: Findings, groups: Groups, resources: Resources, observer: Observer) -> int:
    """The rows at risk once these values are joined."""
    from kyiv_ooc.jobs.mining import open_job  # slow to import, and a large run is not searched

    table = findings.table

    def write_table(folder: Path) -> TableDescription:
        description = write_derived(
            folder, table, table.column_start, _joined(table, groups, observer)
        )
        make_room(resources.mem_budget)
        return description

    settings = Settings(kmax=findings.kmax, tau=findings.tau, l=findings.l, count_only=True)
    request = Request(findings.options, settings, resources)
    with (
        scratch_folder(findings.run_dir) as folder,
        open_job(write_table, request, folder / "run", observer) as job,
    ):
        job.run()
        return job.findings().summary["rows_at_risk"]


def _joined(table: EncodedTable, groups: Groups, observer: Observer) -> Iterator[RowBlock]:
    joined = np.arange(table.items, dtype=np.uint32)
    for place, own in groups.items():
        start, stop = table.column_start[place : place + 2]
        joined[start:stop] = own + start
    for block in table.blocks():
        observer.check()
        yield block._replace(items=joined.take(block.items))
