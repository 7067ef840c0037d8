"""What the other table reproduces of one mined table: itemsets, and the rows that hold them."""

from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.comparison.counting import SupportCounter
from kyiv_ooc.comparison.distances import CloseRows
from kyiv_ooc.comparison.leak import Share
from kyiv_ooc.comparison.values import Matching
from kyiv_ooc.events import Observer
from kyiv_ooc.results.findings import Findings, Itemsets
from kyiv_ooc.results.groups import Grouping, Members, row_keys
from kyiv_ooc.system.budget import ComparisonShares


class Reproduced(NamedTuple):
    figures: dict[str, Any]
    """As the summary holds them."""
    shares: list[Share]
    """For the leak test: the rows at risk within 0, 1, 2, … cells of an other row."""


class Reproduction:
    """Go through `reproduced` to its end, and then take the `outcome`."""

    def __init__(
        self, findings: Findings, matching: Matching, for_leak_test: bool, observer: Observer
    ) -> None:
        self._findings, self._matching, self._observer = findings, matching, observer
        self._summary = findings.summary
        self._close = CloseRows(findings.table, matching.other.rows, for_leak_test)
        self._is_exposed = np.zeros(findings.table.rows, np.bool_)
        self._by_size = dict.fromkeys(self._summary["itemsets_by_size"], 0)

    def reproduced(
        self, shares: ComparisonShares, scratch: Path
    ) -> Generator[Itemsets, None, None]:
        """The itemsets that an other row holds, with their `other_count`, as an export has them."""
        counter = SupportCounter(self._findings, self._matching, self._close, self._observer)
        for batch, counts in counter.counted(shares, scratch):
            found = batch._replace(other_count=counts).keep(counts > 0)
            self._by_size[str(batch.size)] += len(found.support)
            self._is_exposed[found.rows] = True
            yield found

    def outcome(self, memory: int) -> Reproduced:
        at_risk, exposed = self._summary["rows_at_risk"], int(np.count_nonzero(self._is_exposed))
        copied = self._copied_rows(exposed, memory) if exposed else 0
        figures = {
            "itemsets_by_size": self._summary["itemsets_by_size"],
            "reproduced_by_size": self._by_size,
            "rows_at_risk": at_risk,
            "rows_exposed": exposed,
            "rows_copied": copied,
        }
        return Reproduced(figures, [Share(copied, at_risk), *self._close.shares(self._findings)])

    def _copied_rows(self, exposed: int, memory: int) -> int:
        """A copy of a row at risk reproduces its itemsets, so only exposed rows are looked for."""

        def exposed_rows() -> Iterator[Members]:
            for block in self._findings.table.blocks():
                keys = row_keys(block)
                yield Members(keys[self._is_exposed[block.first_row :][: len(keys)]])

        def other_rows() -> Iterator[Members]:
            return (Members(row_keys(block)) for block in self._matching.blocks())

        self._observer.stage("looking for copied rows")
        groups = Grouping(exposed, memory, self._observer).groups(exposed_rows, other_rows)
        return sum(int(np.count_nonzero(block.sizes)) for block in groups)
