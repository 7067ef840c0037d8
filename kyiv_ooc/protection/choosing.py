"""Which of the two ways of choosing blanks a round takes, and the memory that it may use."""

from collections.abc import Sequence

from kyiv_ooc.events import Observer
from kyiv_ooc.protection import greedy as cover
from kyiv_ooc.protection import local_search as bargain
from kyiv_ooc.protection.blanks import Blanks, find_places
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.system.resources import make_room, require_memory, resident_bytes

_USUAL_FLOOR = 312 << 20
"""What a process holds after compiling the search. Reckoning with it even when the kernels come
from the cache keeps the choice the same from run to run."""
_SLACK = 56 << 20
"""For compiling, and for the batches and blocks on their way through."""


def choose_blanks(
    findings: Findings,
    spared: Sequence[int],
    budget: int,
    may_bargain: bool,
    blanks: Blanks,
    observer: Observer,
) -> bool:
    """Add at least one blank for a search that found something. True if the rows bargained."""
    table = findings.table
    make_room(budget)
    held = resident_bytes() + _SLACK + table.rows
    require_memory(budget, held + cover.fixed_bytes(table), "choosing the blanks of this table")
    places = find_places(table, spared, findings.options.missing, observer.check)
    kmax = min(findings.kmax, table.widest)
    at_risk = findings.summary["rows_at_risk"]
    if may_bargain and kmax > 1 and bargain.within_reach(table, places, kmax, at_risk):
        memory = budget - max(held, _USUAL_FLOOR + _SLACK)
        if not bargain.bargain(table, places, findings.tau, kmax, memory, blanks, observer):
            observer.notice(
                "The count of every itemset does not fit in the memory budget, so blanks are "
                "chosen row by row. A larger --mem-budget may give fewer of them."
            )
            make_room(budget)
    if blanks.count:
        return True
    cover.cover(findings, places, budget - held, blanks, observer)
    return False
