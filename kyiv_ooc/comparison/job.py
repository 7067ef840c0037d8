"""`compare`: read the tables, measure how close OTHER comes to the real ones, and mine those."""

import contextlib
import os
import time
from collections.abc import Iterator, Sized
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.comparison import leak
from kyiv_ooc.comparison.counting import reproduction
from kyiv_ooc.comparison.leak import POSITIONS, Closeness
from kyiv_ooc.comparison.values import Lookups, Matching, shared_values
from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer, Relay
from kyiv_ooc.jobs.mining import Job, open_job
from kyiv_ooc.jobs.opening import read_table
from kyiv_ooc.jobs.request import Delivery, Request, check_source
from kyiv_ooc.options.jobs import Placement
from kyiv_ooc.options.reading import ReadOptions, is_path
from kyiv_ooc.options.recoding import Rare, optional, parse_rule
from kyiv_ooc.results.distortion import CodedRows, CodedTable, distortion
from kyiv_ooc.system.budget import search_memory
from kyiv_ooc.system.files import private_folder
from kyiv_ooc.system.memory import MEGABYTE, peak_resident_bytes
from kyiv_ooc.system.pipes import is_stream
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.table.columns import UnknownColumnError
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.tuning import tuning
from kyiv_ooc.wording import counted

_FROM_THE_RUN = {
    *("input", "read_as", "rows", "columns", "tau", "kmax", "exhausted", "itemsets", "l"),
    *("person", "sensitive", "persons", "persons_at_risk", "mem_budget", "threads"),
}
_MOST_ROWS, _MOST_CELLS = 1 << 21, 3 << 23
"""Of larger real tables, evenly spaced rows are tested. No result may follow the budget."""
_SCORING_THREAD = 64 * MEGABYTE
"""A part of OTHER, its sort keys and its scores."""


class Sources(NamedTuple):
    """Each is a path, or a table in memory."""

    real: Any
    other: Any
    control: Any = None

    def check(self, options: ReadOptions) -> None:
        for source in self:
            check_source(source)
        if sum(_name_of(source) == "-" for source in self) > 1:
            raise InputError("Only one of the tables can come from standard input. Name a file.")
        if options.person and self.control is not None and any(map(_is_stream, self[::2])):
            raise InputError(
                "With --person, REAL and CONTROL are read twice, to see if they share persons. "
                "Give files or data frames, not streams."
            )


def compare(
    sources: Sources,
    request: Request,
    placement: Placement,
    *,
    delivery: Delivery | None,
    scheduler: Any,
    observer: Observer,
) -> dict[str, Any]:
    """The summary. docs/compare.md lists its keys."""
    began, relay = time.monotonic(), Relay(observer)
    options = replace(request.options, any_format=True)
    request = Request(options, replace(request.settings, count_only=False), request.resources)
    kept = None if placement.run_dir is None else Path(placement.run_dir)
    opening = partial(open_job, restart=placement.restart, scheduler=scheduler)
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(scratch_folder(kept.parent if kept else Path.cwd()))
        run_dir = kept or scratch / "real"
        comparison = _Comparison(sources, request, scratch, relay)
        jobs = [stack.enter_context(opening(sources.real, request, run_dir, relay))]
        alike = _control_options(options, jobs[0].table)
        # OTHER is not mined, and which of its values are rare is for the real tables to say.
        rules = tuple(rule for rule in alike.recode if not isinstance(parse_rule(rule)[1], Rare))
        other = comparison.read("OTHER", replace(alike, recode=rules, person=None, sensitive=()))
        if sources.control is not None:
            given = sources.control, request._replace(options=alike), run_dir / "control"
            with _naming("CONTROL"):
                jobs.append(stack.enter_context(opening(*given, Relay(relay, "CONTROL: "))))
        summary = comparison.run(jobs, other, delivery)
    seconds, peak = round(time.monotonic() - began, 3), peak_resident_bytes()
    return summary | {"notices": relay.notices, "seconds": seconds, "peak_rss_bytes": peak}


class _Comparison:
    def __init__(self, sources: Sources, request: Request, scratch: Path, observer: Observer):
        self._sources, self._request, self._scratch = sources._asdict(), request, scratch
        self._observer = observer

    def read(self, role: str, options: ReadOptions) -> EncodedTable:
        """Encode a table that is not mined."""
        folder, observer = self._scratch / f"{role}-table", Relay(self._observer, f"{role}: ")
        private_folder(folder)
        observer.stage("reading")
        with _naming(role):
            source = self._sources[role.lower()]
            description = read_table(source, options, self._request.resources, folder, observer)
        for notice in description.notices if role == "OTHER" else ():
            observer.notice(notice)
        return EncodedTable(folder, description)

    def run(self, jobs: list[Job], other: EncodedTable, to: Delivery | None) -> dict[str, Any]:
        """`jobs` mine REAL and perhaps CONTROL. What can be refused is, before the first search."""
        matching = self._match([jobs[0].table, other, *(job.table for job in jobs[1:])])
        real, tested, *control = matching.tables
        distortions = [self._distortion(matching, each) for each in matching.tables[1:]]
        blind = self._overlap(real, control[0]) if control else None
        unit = "person" if real.table.person else "row"
        verdict = leak.verdict(self._closeness(matching), unit) if matching.scales else None
        for each in matching.tables:  # the searches can use the memory
            del each.category, each.position
        for each in control:
            each.item_in.clear()
        figures, room = [], (self._request.resources, self._scratch)
        for job, side, distorted in zip(jobs, (real, *control), distortions, strict=True):
            job.run()
            found = reproduction(job.findings(), tested, side.role, *room, to)
            to = None
            figures.append(found | {"distortion": distorted})
        run = jobs[0].findings().summary
        summary = {key: run[key] for key in run if key in _FROM_THE_RUN}
        for each in matching.tables[1:]:
            role = each.role.lower()
            summary[f"{role}_input"] = _name_of(self._sources[role])
            summary[f"{role}_read_as"] = each.table.description.read_as
            summary[f"{role}_rows"] = each.table.rows
        if not control:
            return summary | figures[0]
        if not all(each["rows_at_risk"] for each in figures):
            blind = blind or (
                "There are no rare rows to test, since REAL or CONTROL has no row at risk. Give "
                "more key columns or a larger --kmax, and --person if people have several rows."
            )
        verdict = verdict or leak.verdict(map(_copied_or_not, figures), unit)
        verdict["leak"] |= leak.ruled_out(blind) if blind else {}
        return summary | figures[0] | {"control": figures[1]} | verdict

    def _spare(self, needed: int, what: str) -> int:
        """Announce a stage, refuse a budget that is too small for it, and say what it leaves."""
        self._observer.stage(what)
        return search_memory(self._request.resources.mem_budget, 0, needed, what) - needed

    def _match(self, tables: list[EncodedTable]) -> Matching:
        fewer, more = min(each.rows for each in tables[::2]), max(each.rows for each in tables[::2])
        if tables[0].transactions and (more - fewer) ** 2 > fewer:  # more than a random split
            raise InputError(
                f"REAL has {tables[0].rows:,} rows and CONTROL {tables[2].rows:,}. With "
                "transactions, the leak test needs a control of the same size. Give one, or leave "
                "out --control."
            )
        # Each item's lookups, sorted copies of the largest column's values, and the scales.
        needed = sum(12 * it.items + 60 * int(np.diff(it.column_start).max()) for it in tables)
        self._spare(
            needed + POSITIONS * len(tables[0].columns) * (len(tables) - 2), "matching the values"
        )
        rules = map(parse_rule, self._request.options.recode)
        with_rare = {column for column, rule in rules if isinstance(rule, Rare)}
        return Matching(tables, with_rare, self._observer)

    def _distortion(self, matching: Matching, compared: Lookups) -> dict[str, Any] | None:
        """Of OTHER or CONTROL against REAL. Transactions have no columns to measure."""
        real = matching.tables[0]
        if real.table.transactions:
            return None
        if real.table.weight and not compared.table.weight:
            self._observer.notice(
                f"{compared.role} has no weights, so its distortion is unweighted."
            )

        def blocks(side: Lookups) -> Iterator[CodedRows]:
            weight = compared.table.weight and side.table.weight
            for first, codes in side.grids(side.category):
                yield CodedRows(codes, weight.read(first, first + len(codes)) if weight else None)

        least = 32 * MEGABYTE
        memory = least + self._spare(least, "measuring the distortion") // 2
        one, other = (CodedTable(it.table.rows, partial(blocks, it)) for it in (real, compared))
        found = distortion(one, other, matching.categories, min(memory, 16 * least))
        by_column = dict(zip(real.table.columns, found.by_column, strict=True))
        return {"columns": found.columns, "pairs": found.pairs, "by_column": by_column}

    def _overlap(self, real: Lookups, control: Lookups) -> str | None:
        """Why CONTROL is no control, if it shares persons or rows with REAL."""
        shared, unit = "", "row"
        if person := real.table.person:
            ids = _control_options(self._request.options, real.table)
            ids = replace(ids, columns=(person.name,), person=None, missing="skip", bins=())
            ids = replace(ids, recode=(), merge=(), hierarchy=())
            if count := shared_values(
                self.read("REAL", ids), self.read("CONTROL", ids), self._observer
            ):
                shared, unit = counted(count, "person"), "person"
        rows = real.table.rows + control.table.rows
        if not shared and not leak.shares_rows(
            real.table.blocks(), control.blocks_in("REAL"), rows
        ):
            return None
        return (
            f"CONTROL shares {shared or 'rows'} with REAL, so both are equally close to a leak. "
            f"Split the real table so that each {unit} is in only one of them."
        )

    def _closeness(self, matching: Matching) -> list[Closeness]:
        """Of the rows or persons of REAL and of CONTROL."""
        sides, other, width = matching.tables[::2], matching.tables[1], len(matching.scales)
        stride = -(-sum(side.table.rows for side in sides) // min(_MOST_ROWS, _MOST_CELLS // width))
        rows = [len(range(0, side.table.rows, stride)) for side in sides]
        spare = self._spare(sum(rows) * (2 * width + 48) + _SCORING_THREAD, "the leak test")
        real, filled = np.empty((width, sum(rows)), np.uint16), 0
        for side in sides:
            for first, grid in side.grids(side.position):
                taken = grid[-first % stride :: stride]
                real[:, filled : filled + len(taken)] = taken.T
                filled += len(taken)
        threads = min(self._request.resources.threads, 1 + spare // _SCORING_THREAD)
        with Spool(self._scratch, _parts(other)) as parts:
            found = leak.closeness(
                real, parts, other.table.rows, matching.scales, threads, self._observer
            )
        halves = zip(*(np.split(scores, rows[:1], axis=1) for scores in found), strict=True)
        return [
            _by_person(Closeness(*half), side.table, stride)
            for half, side in zip(halves, sides, strict=True)
        ]


def _parts(other: Lookups) -> Iterator[np.ndarray]:
    """The positions of OTHER's cells by column and row, several blocks at a time."""
    held = []
    for first, grid in other.grids(other.position):
        held.append(grid)
        cells = sum(each.size + 8 * len(each) for each in held)  # a row's key counts as 8 cells
        if cells >= tuning().compared_cells or first + len(grid) == other.table.rows:
            yield np.ascontiguousarray(np.concatenate(held).T)
            held = []


def _by_person(rows: Closeness, table: EncodedTable, stride: int) -> Closeness:
    """A person is as close as their closest row. A row without a person stands for one."""
    if (person := table.person) is None:
        return rows
    step = stride * max(1, tuning().row_block_cells // stride)
    blocks = (person.read(first, first + step) for first in range(0, table.rows, step))
    codes = np.concatenate([block[::stride].copy() for block in blocks])
    order = np.argsort(codes)
    starts = np.flatnonzero((np.diff(codes[order], prepend=0) > 0) | (codes[order] == 0))
    return Closeness(*(np.maximum.reduceat(scores[:, order], starts, axis=1) for scores in rows))


def _copied_or_not(figures: dict[str, Any]) -> Closeness:
    """A transaction at risk is close to OTHER only if OTHER holds a whole copy of it."""
    copied = np.zeros((1, figures["rows_at_risk"]), np.int8)
    copied[:, : figures["rows_copied"]] = 1
    return Closeness(copied, np.ones_like(copied))


def _control_options(options: ReadOptions, real: EncodedTable) -> ReadOptions:
    """The keys, recoding and conditions of REAL. Its other columns need not be there."""
    source = real.description.source
    others = [name for at, name in enumerate(source.columns) if at not in source.key_positions]
    options = replace(options, merge=optional(options.merge), dropped=(*options.dropped, *others))
    return replace(options, columns=tuple(real.columns), exclude=(), household=None)


@contextlib.contextmanager
def _naming(role: str) -> Iterator[None]:
    """Say which table an error is about."""
    try:
        yield
    except InputError as error:
        if isinstance(error, UnknownColumnError) and error.flag == "--columns":
            raise InputError(
                f"{role} has no column {error.name!r}, which is a key column of REAL. Columns are "
                "matched by name: rename it, or leave it out with --exclude."
            ) from None
        raise InputError(f"{role}: {error}") from None


def _is_stream(source: Any) -> bool:
    return is_stream(os.fspath(source)) if is_path(source) else not isinstance(source, Sized)


def _name_of(source: Any) -> str:
    return os.fspath(source) if is_path(source) else "a table"
