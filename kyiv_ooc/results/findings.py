"""Reading what a run has found from its directory: its summary, and its itemsets in batches.

The run may be unfinished, or still going. A shard names one item for each class of equivalent
items, which are those held by exactly the same rows. Decoding writes out every choice among them.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from kyiv_ooc.errors import InputError, RunError
from kyiv_ooc.events import Observer
from kyiv_ooc.jit import kernel
from kyiv_ooc.jit.words import assume
from kyiv_ooc.options.recoding import parse_merge, parse_rule
from kyiv_ooc.results.destination import OffLimits
from kyiv_ooc.store.found import Piece, merge_exposure, persons_at_risk, read_pieces
from kyiv_ooc.store.journal import is_owned
from kyiv_ooc.store.manifest import Manifest, Pass, Task, read_manifest
from kyiv_ooc.store.shard import Shard
from kyiv_ooc.system.budget import results_memory
from kyiv_ooc.system.files import verify
from kyiv_ooc.system.memory import parse_size
from kyiv_ooc.system.shell import command_line, path_argument
from kyiv_ooc.table.columns import UnknownColumnError, find_columns
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.tuning import tuning


class Itemsets(NamedTuple):
    """Itemsets of one size. Where batches begin and end varies; their order does not."""

    items: np.ndarray
    """One row of table items for each itemset, ascending, and so in column order."""
    support: np.ndarray
    """The number of rows that hold each itemset."""
    rows: np.ndarray
    """The rows of each itemset in turn, ascending and counted from 0."""
    distinct: np.ndarray | None = None
    """With --person or --sensitive, the number of that column's values among those rows."""
    fails: np.ndarray | None = None
    """With several conditions, bit i is set where an itemset fails the table's condition i."""
    other_count: np.ndarray | None = None
    """In `compare`, the number of the other table's rows that hold each itemset."""

    @property
    def size(self) -> int:
        return self.items.shape[1]

    def cut(self, count: int) -> tuple["Itemsets", "Itemsets"]:
        """The first `count` itemsets, and the rest."""
        at = int(self.support[:count].sum())
        return (
            self._select(lambda values: values[:count], self.rows[:at]),
            self._select(lambda values: values[count:], self.rows[at:]),
        )

    def keep(self, kept: np.ndarray) -> "Itemsets":
        """The itemsets whose flag is set."""
        one_row_each = len(self.rows) == len(self.support)
        rows = self.rows[kept if one_row_each else np.repeat(kept, self.support)]
        return self._select(lambda values: values.compress(kept, axis=0), rows)

    def _select(self, select: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> "Itemsets":
        counts = (self.distinct, self.fails, self.other_count)
        selected = (None if count is None else select(count) for count in counts)
        return Itemsets(select(self.items), select(self.support), rows, *selected)


_signed: Any = np.int64
_index = np.uint64
"""numba checks a signed index for being negative, which here would double the time."""


class Decoder:
    """Turns the stored itemsets of finished tasks into batches of the table's items."""

    def __init__(self, run_dir: Path, manifest: Manifest) -> None:
        self._run_dir, self._manifest = run_dir, manifest
        self._classes: tuple[np.ndarray, np.ndarray] | None = None

    def itemsets(self, task: Task, base: int, size: int) -> Iterator[Itemsets]:
        """The itemsets of one size from a task of a pass over level `base`."""
        if task.found is None or not task.counters[size - base - 1].itemsets:
            return
        with Shard(self._run_dir, task.found) as shard:
            path = np.zeros(size, np.int64)
            for piece in read_pieces(shard, size):
                if size == 1:
                    items = piece.items.reshape(-1, 1)
                    yield Itemsets(items, piece.support, piece.rows, piece.distinct, piece.fails)
                else:
                    yield from self._expanded(piece, path)

    def _expanded(self, piece: Piece, path: np.ndarray) -> Iterator[Itemsets]:
        if self._classes is None:
            assert self._manifest.items is not None
            with Shard(self._run_dir, self._manifest.items.file) as shard:
                self._classes = shard.read("member_start").astype(np.int64), shard.read("members")
        size, cursor, choice = len(path), np.zeros(3, np.int64), np.zeros_like(path)
        room = tuning().decoded_numbers // size
        row_room = max(tuning().decoded_numbers, int(piece.support.max()))
        stored = piece.shared, piece.items, piece.support, piece.rows
        while cursor[0] < len(piece.shared):
            items, rows = np.empty((room, size), np.uint32), np.empty(row_room, np.uint32)
            support, origin = np.empty(room, np.uint32), np.empty(room, np.uint32)
            batch, prefix = (items, support, rows, origin), np.empty(size, np.uint32)
            count, listed = _expand(stored, self._classes, cursor, path, choice, prefix, batch)
            counts = (
                None if each is None else each.take(origin[:count])
                for each in (piece.distinct, piece.fails)
            )
            yield Itemsets(items[:count], support[:count], rows[:listed], *counts)


@kernel
def _expand(
    stored: tuple[np.ndarray, ...],
    classes: tuple[np.ndarray, np.ndarray],
    cursor: np.ndarray,
    path: np.ndarray,
    choice: np.ndarray,
    prefix: np.ndarray,
    batch: tuple[np.ndarray, ...],
) -> tuple[int, int]:
    """Fill a batch, noting which stored itemset each of its itemsets comes from.

    `cursor`, `path` and `choice` (a member of each class) say where to go on.
    """
    shared, numbers, supports, rows = stored
    member_start, members = classes
    out_items, out_support, out_rows, out_origin = batch
    at, numbers_at, rows_at = cursor[0], cursor[1], cursor[2]
    last, count, listed = len(path) - 1, 0, 0
    resort, has_choice = True, False
    while at < len(shared) and count < len(out_support):
        common, support = _signed(shared[_index(at)]), _signed(supports[_index(at)])
        assume(0 <= common <= last and support >= 1 and rows_at + support <= len(rows))
        if listed + support > len(out_rows):
            break
        if resort or common < last:
            resort = has_choice = False
            for place in range(last):  # sort the prefix, by insertion
                if place >= common:
                    path[_index(place)] = numbers[_index(numbers_at + place - common)]
                first = member_start[_index(path[_index(place)])]
                has_choice |= member_start[_index(path[_index(place)] + 1)] > first + 1
                item = members[_index(first + choice[_index(place)])]
                for lower in range(_index(place)):
                    prefix[lower], item = min(item, prefix[lower]), max(item, prefix[lower])
                prefix[_index(place)] = item
        number = path[_index(last)] = numbers[_index(numbers_at + last - common)]
        first = member_start[_index(number)]
        item, place = members[_index(first + choice[_index(last)])], 0
        while place < last:
            out_items[_index(count), _index(place)] = min(item, prefix[_index(place)])
            item, place = max(item, prefix[_index(place)]), place + 1
        out_items[_index(count), _index(last)], out_support[_index(count)] = item, support
        out_origin[_index(count)] = at
        out_rows[_index(listed)] = rows[_index(rows_at)]
        for offset in range(1, support):
            out_rows[_index(listed + offset)] = rows[_index(rows_at + offset)]
        count, listed = count + 1, listed + support

        # Step through the choices of equivalent items, and then go on to the next itemset.
        place = last if has_choice or member_start[_index(number + 1)] > first + 1 else -1
        while place >= 0:
            choice[place] += 1
            if choice[place] < member_start[path[place] + 1] - member_start[path[place]]:
                break
            choice[place], place, resort = 0, place - 1, has_choice
        if place < 0:
            at, numbers_at, rows_at = at + 1, numbers_at + last + 1 - common, rows_at + support
    cursor[0], cursor[1], cursor[2] = at, numbers_at, rows_at
    return count, listed


_MOST_SIZES_LISTED = 1000


class Findings:
    """A run as its manifest described it at one moment."""

    def __init__(self, run_dir: Path, manifest: Manifest) -> None:
        self.run_dir, self._manifest = run_dir, manifest
        self.table = EncodedTable(run_dir / manifest.table_folder, manifest.table)
        self.options = manifest.options
        self.tau: int = manifest.settings.tau
        self.l = manifest.settings.l
        self.conditions = self.table.conditions(self.tau, self.l)
        self.kmax: int = manifest.settings.kmax or manifest.size_limit
        self.count_only: bool = manifest.settings.count_only
        self.mem_budget = manifest.mem_budget
        self._unfinished = manifest.next_size()
        self.complete = manifest.complete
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
            for task in source.in_order()
            for batch in decoder.itemsets(task, source.base, each_size)
        )

    def exposure(self) -> np.ndarray:
        """For each row, the size of its smallest itemset, or 0 if it is not at risk."""
        self._require_complete()
        exposure = np.zeros(self.table.rows, np.uint8)
        for source in {id(each): each for each in self._sources.values()}.values():
            for file in filter(None, (task.found for task in source.tasks)):
                with Shard(self.run_dir, file) as shard:
                    merge_exposure(exposure, shard)
        if self.kmax < 255:
            exposure[exposure > self.kmax] = 0
        return exposure

    def involvement(self) -> dict[str, int]:
        """For each column, how many itemsets use it."""
        return self._tally(self.table.columns, 0)

    def _tally(self, names: list[str], first: int) -> dict[str, int]:
        """Add up the passes' counts from `first` on. Those of columns precede the conditions'."""
        totals = dict.fromkeys(names, 0)
        for size, source in self._sources.items():
            counts = source.involvement.get(str(size), [])[first:]
            for name, count in zip(names, counts, strict=False):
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
        if self.table.person:
            persons = manifest.persons_at_risk
            if not self.complete:  # they are counted at the end, so this is only a lower bound
                persons = [min(1, sum(at_risk.values()))]
            elif persons is None:  # a run of an earlier format
                persons = persons_at_risk(self.table.person, self.exposure())
            summary["persons_at_risk"] = sum(persons[: self.kmax])
        if size := self._unfinished:
            begun = (each.fraction for each in manifest.passes if each.reports(size))
            summary["progress"] = {"size": size, "fraction": max(begun, default=0.0)}
        if not self.complete:
            summary["state"] = "running" if is_owned(self.run_dir) else "interrupted"
        return summary

    def _optional_keys(self) -> dict[str, Any]:
        table, names = self._manifest.table, [each.name for each in self.conditions]
        sensitive = [column.name for column in table.sensitive]
        return {
            "recoded": self._recoding_flags() or None,
            "smallest_group": table.smallest_group,
            "expected_reidentifications": table.expected_reidentifications,
            "sensitive": sensitive[0] if len(sensitive) == 1 else sensitive or None,
            "l": (self.l or self.tau + 1) if sensitive else None,
            "itemsets_by_condition": self._tally(names, len(table.columns)) if names[1:] else None,
            "person": table.person and table.person.name,
            "persons": table.person and table.person.distinct,
        }

    def _recoding_flags(self) -> list[str]:
        """The recoding flags that name a column that was read. A recipe may also name others."""
        options, table = self.options, self._manifest.table
        names = table.source.columns
        read = {*table.source.key_positions, *(column.position for column in table.side_columns)}
        named = {flag: parse_merge(flag)[0] for flag in options.merge}
        named |= {flag: parse_rule(flag)[0] for flag in options.recode}
        flags = []
        for flag, typed in named.items():
            with contextlib.suppress(UnknownColumnError):  # the copy of a recipe that drops it
                flags += [flag] if read & {*find_columns(names, [typed], "--recode")} else []
        return [*flags, *options.bins]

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
            left = f"size {self._unfinished} is" if self._unfinished else "its last figures are"
            raise RunError(
                f"The run in {self.run_dir} is not finished: {left} still to be found. Finish it "
                f"with: {command_line('resume', path_argument(self.run_dir))}"
            )


def working_memory(findings: Findings, mem_budget: int | str | None, what: str) -> int:
    """The bytes that a reader may spend on its own arrays."""
    if mem_budget is None:
        return results_memory(findings.mem_budget, what, strict=False)
    return results_memory(parse_size(mem_budget, "--mem-budget"), what)


def require_itemsets(findings: Findings) -> None:
    """Raise now, before anything is written, if the run is unfinished or kept only counts."""
    findings.itemsets()


def sizes_found(findings: Findings) -> list[int]:
    return sorted(size for size, count in findings.counts.items() if count)


def observed(findings: Findings, sizes: Iterable[int], observer: Observer) -> Iterator[Itemsets]:
    """The itemsets of these sizes, with progress reported and a chance to stop at each batch."""
    sizes = list(sizes)
    total = sum(findings.counts[size] for size in sizes)
    done = 0
    for size in sizes:
        for batch in findings.itemsets(size):
            observer.check()
            if len(batch.support):
                yield batch
                done += len(batch.support)
                observer.progress(done / total, f"{done:,} itemsets")
