"""The report's advice: the run's table is searched again with a rule on each of a few columns."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.events import Aside, Observer
from kyiv_ooc.jobs.mining import open_encoded
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.search import Settings
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.report.page import Advice
from kyiv_ooc.store.table_description import TableDescription
from kyiv_ooc.system.budget import LEAST_BUDGET, make_room, require_memory
from kyiv_ooc.system.memory import parse_size, resident_bytes
from kyiv_ooc.system.resources import Resources, available_cpus
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.encoded import EncodedTable, RowBlock
from kyiv_ooc.table.encoding.shards import write_derived
from kyiv_ooc.table.recoding.suggestion import Suggester, Suggestion

_COLUMNS = 3
_SECONDS = 240
"""Unless asked for more, only as many columns are tried as the run's own time goes into this."""
_MOST_CONSIDERED = 20
_ITEM_BYTES = 8
_WRITING_BYTES = 128 << 20
"""The values of one column while it gets its rule, or the blocks of the table being written."""


def advise(
    findings: Findings, columns: int | None, mem_budget: int | str | None, observer: Observer
) -> Advice:
    """What cannot be computed is left out, with the reason: the rest of the report still holds."""
    summary, advice = findings.summary, Advice()
    if findings.table.transactions or not summary["rows_at_risk"]:
        return advice
    if columns is None:
        columns = min(_COLUMNS, int(_SECONDS // max(1, summary["seconds"])))
        if columns < _COLUMNS:
            advice.shortfall = (
                "Each recoding takes a search, and this run's was long, so fewer were tried than "
                f"usual. `report --advice {_COLUMNS}` tries {_COLUMNS}."
            )
    budget = findings.mem_budget if mem_budget is None else parse_size(mem_budget, "--mem-budget")
    threads = min(summary["threads"], available_cpus())
    resources = Resources(budget, summary["disk_budget"], threads)
    tried: list[Suggestion] = []
    try:
        for suggestion in islice(_suggestions(findings, budget, observer), columns):
            aside = Aside(observer, f"trying recoding {len(tried) + 1}")
            left = _rows_at_risk(findings, [suggestion], resources, aside)
            advice.rows_at_risk[suggestion.flag] = left
            advice.columns[suggestion.flag] = int(findings.table.column_of(suggestion.items.start))
            tried.append(suggestion)
        if len(tried) > 1:
            aside = Aside(observer, "trying the recodings together")
            advice.together = _rows_at_risk(findings, tried, resources, aside)
    except (InputError, ResourceError) as error:
        observer.notice(f"The report's advice is cut short. {error}")
        lack = "memory or disk" if isinstance(error, ResourceError) else "the hierarchy files"
        advice.shortfall = f"Not every recoding could be tried, for lack of {lack}."
    return advice


def _suggestions(findings: Findings, budget: int, observer: Observer) -> Iterator[Suggestion]:
    """For the columns in the most itemsets, as far as a rule suits them."""
    table = findings.table
    make_room(budget)
    needed = resident_bytes() + _WRITING_BYTES + _ITEM_BYTES * table.items
    require_memory(budget, max(needed, LEAST_BUDGET), "trying a recoding")
    suggester = Suggester(table, findings.options, findings.tau, budget - needed, observer.check)
    uses = np.array(list(findings.involvement().values()))
    for place in np.argsort(-uses, kind="stable")[:_MOST_CONSIDERED].tolist():
        if uses[place] and (suggestion := suggester.suggest(place)):
            yield suggestion


def _rows_at_risk(
    findings: Findings, suggestions: Sequence[Suggestion], resources: Resources, observer: Observer
) -> int:
    table = findings.table

    def write_table(folder: Path) -> TableDescription:
        blocks = _merged_blocks(table, suggestions, observer)
        description = write_derived(folder, table, table.column_start, blocks)
        make_room(resources.mem_budget)
        return description

    settings = Settings(kmax=findings.kmax, tau=findings.tau, count_only=True)
    request = Request(findings.options, settings, resources)
    with (
        scratch_folder(findings.run_dir) as folder,
        open_encoded(write_table, request, folder / "run", observer) as job,
    ):
        job.run()
        return job.findings().summary["rows_at_risk"]


def _merged_blocks(
    table: EncodedTable, suggestions: Sequence[Suggestion], observer: Observer
) -> Iterator[RowBlock]:
    merged = np.arange(table.items, dtype=np.uint32)
    for suggestion in suggestions:
        merged[suggestion.items.start : suggestion.items.stop] = suggestion.merged
    for block in table.blocks():
        observer.check()
        yield block._replace(items=merged.take(block.items))
