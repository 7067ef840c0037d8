"""The steps of `protect` in order: read, search, change cells in rounds, write, and check."""

import contextlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.events import Observer, Relay
from kyiv_ooc.formats.copy import copy_table, require_fit, target_for, write_copy
from kyiv_ooc.formats.digest import unchanged
from kyiv_ooc.formats.edits import Edits, Written
from kyiv_ooc.formats.reader import Reader, Workspace
from kyiv_ooc.formats.sources import open_source
from kyiv_ooc.jobs.mining import Job, open_job
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.protection import CopyOptions
from kyiv_ooc.options.reading import is_path
from kyiv_ooc.protection import summary
from kyiv_ooc.protection.changes import Changes
from kyiv_ooc.protection.checking import check_copy
from kyiv_ooc.protection.checkpoint import Checkpoint
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.protection.editor import Editor
from kyiv_ooc.protection.leaks import leak_figures
from kyiv_ooc.protection.methods.goal import Goal, require_reachable
from kyiv_ooc.protection.order import Order, WorkPlace
from kyiv_ooc.protection.report import ReleasePage
from kyiv_ooc.protection.risk import Risk, assess, weighted_risks
from kyiv_ooc.protection.rounds import Rounds
from kyiv_ooc.protection.source import Rewritten, checksum, known_as, rereadable
from kyiv_ooc.protection.ties import Ties
from kyiv_ooc.protection.values import ValueTrees
from kyiv_ooc.protection.working_copy import WorkingCopy
from kyiv_ooc.results.destination import publishing, write_all
from kyiv_ooc.system.budget import reading_shares, rereading_memory
from kyiv_ooc.system.files import nameless_file
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.table.recoding.hierarchy import hierarchies_digest

_LEAKS_TOLD = 8


def protect(source: Any, order: Order, observer: Observer) -> tuple[Any, dict[str, Any]]:
    """The copy, as its path or as a table, and the summary."""
    relay = Relay(observer)
    places = [order.place.parent, *([order.output.parent] if order.output else [])]
    with scratch_folder(*places) as scratch, contextlib.ExitStack() as stack:
        copy, figures = _Protection(order, scratch, relay, stack).run(source)
    return copy, figures | {"notices": relay.notices}


def trial(
    source: Any, request: Request, copying: CopyOptions, observer: Observer
) -> tuple[float, float]:
    """The `loss` of the copy that `protect` would write, and the loss of its recoding alone.

    Nothing is kept. The source must be one that can be read twice.
    """
    order = Order(request, copying, WorkPlace(None), None, {})
    with scratch_folder(order.place.parent) as scratch, contextlib.ExitStack() as stack:
        protection = _Protection(order, scratch, observer, stack)
        changes = protection.choose_changes(source, checksum(source, observer.check)).changes
        return changes.loss(), changes.loss(recoding_only=True)


class _Chosen(NamedTuple):
    job: Job
    """The search of the input."""
    risk: Risk
    columns: Columns
    rewritten: Rewritten
    changes: Changes
    rounds: int


class _Protection:
    def __init__(
        self, order: Order, scratch: Path, observer: Observer, stack: contextlib.ExitStack
    ) -> None:
        self._order, self._scratch, self._observer, self._stack = order, scratch, observer, stack
        self._target = None if order.output is None else target_for(order.output)
        self._resources = order.request.resources
        if order.request.settings.count_only:
            observer.notice("--count-only has no effect on `protect`.")
        self._settings = replace(order.request.settings, count_only=False)

    def choose_changes(self, source: Any, stamp: str | None) -> _Chosen:
        """Search the source, whose checksum is `stamp`, and change cells until nothing is found."""
        columns, observer = self._columns(source), self._observer
        job, checkpoint = self._open_input(source, columns, stamp)
        rewritten = Rewritten(source, columns, self._resources, self._scratch, observer)
        if self._order.place.finishes_search:
            job.run()
        risk = assess(job, observer)
        changes, rounds = self._change(job, columns, rewritten.values(job.table), risk, checkpoint)
        return _Chosen(job, risk, columns, rewritten, changes, rounds)

    def run(self, given: Any) -> tuple[Any, dict[str, Any]]:
        order, observer = self._order, self._observer
        observer.stage("reading")
        source = self._stack.enter_context(
            rereadable(given, order.request.options, self._reader_workspace())
        )
        with unchanged(source):
            stamp = checksum(source, observer.check)
            job, risk, columns, rewritten, changes, rounds = self.choose_changes(source, stamp)
            observer.stage("measuring the changes")
            request = Request(columns.options, self._settings, self._resources)
            figures = summary.figures(job, risk, changes, columns, self._reader_workspace())
            figures |= weighted_risks(job, changes.copy.encode, request, self._scratch, observer)
            figures |= {"rounds": rounds, "recipe": order.recipe, "input_sha256": stamp}
            observer.stage("checking for leaks")
            editor = Editor(changes, columns, rewritten)
            figures |= leak_figures(lambda: self._open(source), columns, changes, editor)
            copy, written = self._write(source, columns, editor.edits())
        figures["rows_at_risk_in_copy"] = check_copy(
            copy, written, columns, request, self._reader_workspace(), observer
        )
        caveats = summary.caveats(changes, columns, written, figures["likely_identifiers"])
        for notice in [leak["message"] for leak in figures["leaks"][:_LEAKS_TOLD]] + caveats:
            observer.notice(notice)
        if order.report is not None:
            names = [str(at) if is_path(at) else "a table" for at in (given, order.output)]
            page = ReleasePage(figures, changes, columns, order.redact)
            with order.report.open() as out:
                write_all(out, page.render(names, checksum(copy, observer.check), caveats))
            figures["report"] = order.report.name
        return order.output or copy, figures

    def _workspace(self) -> Workspace:
        memory = rereading_memory(self._resources.mem_budget)
        return Workspace(self._scratch, memory, self._observer.check)

    def _reader_workspace(self) -> Workspace:
        whole = self._workspace()
        shares = reading_shares(whole.memory)
        return whole._replace(memory=shares.buffers, largest_piece=shares.largest_piece)

    def _open(self, source: Any) -> contextlib.AbstractContextManager[Reader]:
        return open_source(source, self._order.request.options, self._reader_workspace())

    def _columns(self, source: Any) -> Columns:
        with self._open(source) as reader:
            if self._target is not None:
                require_fit(reader, self._target)
            return Columns(reader.schema, self._order.request.options, self._order.copying)

    def _open_input(self, source: Any, columns: Columns, stamp: object) -> tuple[Job, Checkpoint]:
        place, settings, copying = self._order.place, self._settings, self._order.copying
        run_dir = self._stack.enter_context(place.run_directory(self._scratch))
        hierarchies = hierarchies_digest(columns.options.hierarchy)
        copying = replace(copying, shuffle=False, renumber=())
        identity = stamp, columns.options, hierarchies, settings, copying
        checkpoint = Checkpoint(run_dir, identity)
        restart = place.restart or not (place.is_named or checkpoint.is_of_this_job)
        request = Request(columns.options, settings, self._resources)
        job = self._stack.enter_context(open_job(source, request, run_dir, self._observer, restart))
        conditions = job.table.conditions(settings.tau, settings.l)
        require_reachable(job.table, conditions, columns.options.missing == "value")
        self._stack.enter_context(checkpoint.in_use(job.table.description.digest, place.restart))
        return job, checkpoint

    def _change(
        self, job: Job, columns: Columns, values: ValueTrees, risk: Risk, checkpoint: Checkpoint
    ) -> tuple[Changes, int]:
        """The changes that leave nothing to find, and how many rounds they took."""
        original, copy = (self._working_copy(job.table, values) for _ in range(2))
        original.fill_from_input()
        kept = np.array([position in columns.kept for position in columns.keys] or [False])
        settings, ties = self._settings, Ties(original, columns.linked_keys)
        conditions = job.table.conditions(settings.tau, settings.l)
        kmax = min(settings.kmax or copy.width, copy.width)
        goal = Goal(conditions, kmax, kept, ties, self._order.copying.fewest_blanks)
        request = Request(columns.options, settings, self._resources)
        rounds = Rounds(copy, goal, request, self._scratch, self._observer)
        count = rounds.run(job, not risk.rows, checkpoint)
        return Changes(original, copy), count

    def _working_copy(self, table: EncodedTable, values: ValueTrees) -> WorkingCopy:
        file = self._stack.enter_context(nameless_file(self._scratch))
        return WorkingCopy(file, table, values, self._observer.check)

    def _write(self, source: Any, columns: Columns, edits: Edits) -> tuple[Any, Written]:
        """A file is written as a draft, which takes its name only if the whole job ends well."""
        output, progress = self._order.output, self._observer.progress
        self._observer.stage("copying")
        if output is None or self._target is None:
            return copy_table(source, columns.options, edits, self._workspace())
        draft = self._stack.enter_context(publishing(os.fspath(output), self._scratch))
        self._stack.enter_context(known_as(draft, "The copy"))
        options, workspace = columns.options, self._workspace()
        return draft, write_copy(source, options, edits, self._target, draft, workspace, progress)
