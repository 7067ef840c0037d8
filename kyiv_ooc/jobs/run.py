"""A run as Python sees it: its summary, and its results streamed from the run directory."""

import copy
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kyiv_ooc.events import Observer, observing
from kyiv_ooc.options.declaration import PathLike
from kyiv_ooc.options.results import ItemsetFilter, ReportOptions, RiskOptions
from kyiv_ooc.results.destination import ITEMSET_FORMATS, result_file

if TYPE_CHECKING:
    import pyarrow as pa

    from kyiv_ooc.results.findings import Findings

Size = str | int | None


class Run:
    """What `mine`, `resume` and `open_run` return.

    Methods that take `mem_budget` keep to the run's own budget without it. The `filters` are
    `size`, `column` and `row`, which take one value or several, and `limit`.
    """

    def __init__(self, findings: "Findings", observer: Observer | None = None) -> None:
        self._findings = findings
        self._observer = observer

    def __repr__(self) -> str:
        summary = self._findings.summary
        return (
            f"<Run {str(self.run_dir)!r}, {summary['state']}: {summary['itemsets']:,} itemsets, "
            f"{summary['rows_at_risk']:,} of {summary['rows']:,} rows at risk>"
        )

    @property
    def run_dir(self) -> Path:
        return self._findings.run_dir

    @property
    def summary(self) -> dict[str, Any]:
        """What `status --json` printed when the run was opened."""
        return copy.deepcopy(self._findings.summary)

    def likely_identifiers(self) -> list[str]:
        """The input's columns that were not searched, and look like names, addresses or ids."""
        from kyiv_ooc.formats.reader import Workspace
        from kyiv_ooc.results.findings import working_memory
        from kyiv_ooc.system.budget import reading_shares
        from kyiv_ooc.system.scratch import scratch_folder
        from kyiv_ooc.table.identifiers import left_out_identifiers

        findings = self._findings
        shares = reading_shares(working_memory(findings, None, "reading"))
        with scratch_folder(self.run_dir) as folder:
            workspace = Workspace(folder, shares.buffers, lambda: None, shares.largest_piece)
            return left_out_identifiers(findings.table.description, findings.options, workspace)

    def verify(self) -> None:
        """Check every checksum, and raise `DamagedFileError` for the first that fails."""
        self._findings.verify()

    def itemsets(self, **filters: Any) -> Iterator[dict[str, Any]]:
        """Lazily, smallest first: `{"items": {"age": "39"}, "count": 1, "rows": [17]}`."""
        from kyiv_ooc.results.export import itemset_dicts

        return itemset_dicts(self._findings, ItemsetFilter.of(filters))

    def record_batches(self, **filters: Any) -> "pa.RecordBatchReader":
        """The itemsets as a lazy stream of Arrow record batches, with the columns of the CSV."""
        from kyiv_ooc.results.export import record_batches

        return record_batches(self._findings, ItemsetFilter.of(filters))

    def export(
        self,
        output: PathLike,
        *,
        format: str | None = None,
        raw: bool = False,
        mem_budget: Size = None,
        **filters: Any,
    ) -> None:
        """Write the itemsets as CSV, JSON Lines or Parquet. `-` is standard output."""
        from kyiv_ooc.results.export import export

        file = result_file(output, self._findings.off_limits, ITEMSET_FORMATS, format)
        wanted = ItemsetFilter.of(filters)
        with observing(self._observer) as observer:
            export(self._findings, file, observer, selection=wanted, raw=raw, mem_budget=mem_budget)

    def risk(self, by: str = "row", *, mem_budget: Size = None, **flags: Any) -> "pa.Table":
        """SUDA and DIS-SUDA scores by `row`, or contributions by `column` or `value`.

        `flags` are `score` and `sampling_fraction`, or `individual` for each row's group size and
        risk of re-identification instead.
        """
        from kyiv_ooc.results.risk import risk_table

        options = RiskOptions.of(flags | {"by": by})
        with observing(self._observer) as observer:
            return risk_table(self._findings, options, mem_budget, observer)

    def export_risk(
        self,
        output: PathLike,
        by: str = "row",
        *,
        raw: bool = False,
        mem_budget: Size = None,
        **flags: Any,
    ) -> None:
        """Stream the table that `risk` returns to a file, for one too large to hold."""
        from kyiv_ooc.results.risk import write_risk

        options = RiskOptions.of(flags | {"by": by})
        with observing(self._observer) as observer:
            write_risk(
                self._findings, os.fspath(output), options, observer, raw=raw, mem_budget=mem_budget
            )

    def report(self, output: PathLike, *, mem_budget: Size = None, **flags: Any) -> None:
        """Write one self-contained HTML page. It holds personal values unless `redact`.

        The other `flags` are `score`, and `advice`: the number of columns to try a recoding on.
        """
        from kyiv_ooc.jobs.reporting import write_report

        options = ReportOptions.of(flags)
        file = result_file(output, self._findings.off_limits, ["html"])
        with observing(self._observer) as observer:
            write_report(self._findings, file, options, options.score, mem_budget, observer)
