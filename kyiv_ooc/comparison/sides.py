"""A side of the comparison: REAL, CONTROL or a sample of one, mined and then counted in OTHER."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

from kyiv_ooc.comparison.inputs import rare_rules
from kyiv_ooc.comparison.reproduction import Reproduced, Reproduction
from kyiv_ooc.comparison.values import Matching
from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.delivery import Delivery
from kyiv_ooc.jobs.mining import open_mining
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.recoding import parse_rule
from kyiv_ooc.results.export import Header, write_itemsets
from kyiv_ooc.system.budget import comparison_memory, comparison_shares
from kyiv_ooc.table.encoded import EncodedTable


class SidePlace(NamedTuple):
    """Where a side is searched."""

    run_dir: Path
    restart: bool
    scheduler: Any
    scratch: Path


class Side(contextlib.ExitStack):
    """Making one reads its table, and holds its run directory until it is closed."""

    def __init__(self, source: Any, request: Request, place: SidePlace, observer: Observer) -> None:
        super().__init__()
        self._request, self._scratch, self._observer = request, place.scratch, observer
        mining = open_mining(
            source, *request, place.run_dir, observer, place.restart, place.scheduler
        )
        self.job = self.enter_context(mining)
        self.table = self.job.table

    def match(self, other: EncodedTable) -> Matching:
        self._observer.stage("matching values")
        with_rare = {parse_rule(rule)[0] for rule in rare_rules(self._request.options)}
        memory = self._memory(self.table.items, other.items)
        return Matching(self.table, other, with_rare, memory, self._observer)

    def reproduce(
        self, matching: Matching, for_leak_test: bool, delivery: Delivery | None = None
    ) -> Reproduced:
        """Search to the end, and count every itemset in the other table."""
        self.job.run()
        findings = self.job.findings()
        memory = self._memory(self.table.items, rows=self.table.rows)
        shares = comparison_shares(memory, self._request.resources.threads, delivery is not None)
        reproduction = Reproduction(findings, matching, for_leak_test, self._observer)
        with contextlib.closing(reproduction.reproduced(shares, self._scratch)) as batches:
            if delivery is not None:
                header, (file, raw) = Header.of(findings, "other_count"), delivery
                write_itemsets(self.table, batches, header, file, raw=raw, memory=shares.writing)
            for _ in batches:
                pass
        return reproduction.outcome(self._memory())

    def _memory(self, items: int = 0, other_items: int = 0, rows: int = 0) -> int:
        return comparison_memory(self._request.resources.mem_budget, items, other_items, rows)
