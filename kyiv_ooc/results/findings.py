"""What a run has found, read from its directory. The run may be unfinished, or still going."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from kyiv_ooc.errors import InputError, RunError
from kyiv_ooc.results.decode import Decoder
from kyiv_ooc.results.itemsets import Itemsets
from kyiv_ooc.results.off_limits import OffLimits
from kyiv_ooc.store.directory import is_owned
from kyiv_ooc.store.exposure import merge_exposure
from kyiv_ooc.store.manifest import Manifest, Pass, read_manifest
from kyiv_ooc.store.shard import Shard
from kyiv_ooc.system.durable import verify
from kyiv_ooc.system.shell import command_line, path_argument
from kyiv_ooc.table.encoded import EncodedTable

__all__ = ["Findings", "Itemsets"]

_MOST_SIZES_LISTED = 1000


class Findings:
    def __init__(self, run_dir: Path, manifest: Manifest) -> None:
        self.run_dir, self._manifest = run_dir, manifest
        self.table = EncodedTable(run_dir / manifest.table_folder, manifest.table)
        self.options = manifest.options
        self.tau: int = manifest.settings.tau
        self.kmax: int = manifest.settings.kmax or manifest.size_limit
        self.count_only: bool = manifest.settings.count_only
        self.mem_budget = manifest.mem_budget
        self._unfinished = manifest.next_size()
        self.complete = self._unfinished is None
        self.exhausted = self.complete and manifest.size_limit >= manifest.largest_possible()
        known = range(1, self._unfinished or manifest.size_limit + 1)
        self._sources = {size: found for size in known if (found := manifest.source_of(size))}
        self.counts = dict.fromkeys(known, 0)
        """By size, for the sizes that are finished."""
        self.counts |= {size: each.total(size).itemsets for size, each in self._sources.items()}

    @classmethod
    def open(cls, run_dir: Path) -> Self:
        return cls(Path(run_dir), read_manifest(Path(run_dir)))

    @property
    def off_limits(self) -> OffLimits:
        return OffLimits.of_run(self.run_dir, self._manifest)

    def itemsets(self, size: int | None = None) -> Iterator[Itemsets]:
        """Smallest first, in an order that depends only on the table, tau and --order."""
        self._require_complete()
        if self.count_only:
            raise InputError(
                f"{self.run_dir} was mined with --count-only, so it holds no itemsets. Mine again "
                "with --restart and without --count-only."
            )
        decoder = Decoder(self.run_dir, self._manifest)
        return (
            batch
            for each_size, source in self._sources.items()
            if size in (None, each_size)
            for unit in source.in_order()
            for batch in decoder.itemsets(unit, source.base, each_size)
        )

    def exposure(self) -> np.ndarray:
        """For each row, the size of its smallest itemset, or 0 if it is not at risk."""
        self._require_complete()
        exposure = np.zeros(self.table.rows, np.uint8)
        for source in {id(each): each for each in self._sources.values()}.values():
            for file in filter(None, (unit.found for unit in source.units)):
                with Shard(self.run_dir, file) as shard:
                    merge_exposure(exposure, shard)
        if self.kmax < 255:
            exposure[exposure > self.kmax] = 0
        return exposure

    def involvement(self) -> dict[str, int]:
        """For each column, how many itemsets use it."""
        totals = dict.fromkeys(self.table.columns, 0)
        for size, source in self._sources.items():
            for name, count in zip(totals, source.involvement.get(str(size), ()), strict=False):
                totals[name] += count
        return totals

    def verify(self) -> None:
        for file in self._manifest.files():
            verify(self.run_dir, file)

    @property
    def summary(self) -> dict[str, Any]:
        manifest, table = self._manifest, self._manifest.table
        by_size = self.counts
        if self.complete:  # sizes that no row could hold were asked for too
            by_size = dict.fromkeys(range(1, min(self.kmax, _MOST_SIZES_LISTED) + 1), 0) | by_size
        at_risk = dict(enumerate(manifest.rows_at_risk[: self.kmax], 1))
        summary = {
            "rows": table.rows,
            "columns": table.columns,
            "tau": self.tau,
            "kmax": self.kmax,
            "complete": self.complete,
            "exhausted": self.exhausted,
            "count_only": self.count_only,
            "itemsets": sum(self.counts.values()),
            "itemsets_by_size": {str(size): count for size, count in by_size.items()},
            "rows_at_risk": sum(at_risk.values()),
            "rows_at_risk_by_size": {str(size): at_risk.get(size, 0) for size in by_size},
            "itemsets_by_column": self.involvement(),
            "levels": [self._level(size, source) for size, source in self._sources.items()],
            "decisions": manifest.decisions,
            "notices": manifest.notices,
            "read_as": table.read_as,
            "missing_cells": table.missing_cells,
            "input": manifest.input,
            "run_dir": str(self.run_dir),
            "state": "complete",
            "seconds": round(manifest.seconds, 3),
            "peak_rss_bytes": manifest.peak_rss_bytes,
            "mem_budget": manifest.mem_budget,
            "disk_budget": manifest.disk_budget,
            "threads": manifest.threads,
            "disk_bytes": manifest.disk_bytes(),
            "order": manifest.settings.order,
            "version": manifest.made_by,
        }
        summary |= {key: value for key, value in self._optional_keys().items() if value is not None}
        if table.person:
            summary["persons"] = table.person.distinct
            summary["persons_at_risk"] = sum(manifest.persons_at_risk[: self.kmax])
        if size := self._unfinished:
            begun = (each.fraction for each in manifest.passes if each.reports(size))
            summary["progress"] = {"size": size, "fraction": max(begun, default=0.0)}
            summary["state"] = "running" if is_owned(self.run_dir) else "interrupted"
        return summary

    def _optional_keys(self) -> dict[str, Any]:
        table = self._manifest.table
        return {
            "recoded": [*self.options.recode, *self.options.bins] or None,
            "smallest_group": table.smallest_group,
            "expected_reidentifications": table.expected_reidentifications,
            "sensitive": table.sensitive and table.sensitive.name,
            "person": table.person and table.person.name,
            "persons": table.person and table.person.distinct,
        }

    def _level(self, size: int, source: Pass) -> dict[str, Any]:
        total = source.total(size)
        sizes = range(source.base + 1, source.last_size + 1)
        # A skipping pass finds its sizes together; its time is shared out by candidates.
        share = (total.candidates + 1) / sum(source.total(each).candidates + 1 for each in sizes)
        mode = "stored" if source.stores or source.stored or size == 1 < self.kmax else "last"
        if len(sizes) > 1 or (mode == "last" and size + 1 in self._sources):
            mode = "skipped"
        pruned = total.pruned_by_support + total.pruned_by_lemma + total.pruned_by_corollary
        return {
            "size": size,
            "mode": mode,
            "itemsets": total.itemsets,
            "candidates": total.candidates,
            "pruned_by_support": total.pruned_by_support,
            "pruned_by_lemma": total.pruned_by_lemma,
            "pruned_by_corollary": total.pruned_by_corollary,
            "intersected": total.candidates - pruned,
            "stored": total.frequent if mode == "stored" else 0,
            "seconds": round(source.seconds * share, 4),
            "worker_seconds": [round(busy * share, 4) for busy in source.worker_seconds],
        }

    def _require_complete(self) -> None:
        if not self.complete:
            raise RunError(
                f"The run in {self.run_dir} is not finished: size {self._unfinished} is still to "
                f"be found. Finish it with: {command_line('resume', path_argument(self.run_dir))}"
            )
