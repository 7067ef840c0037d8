"""The steps of `protect` in order: read, search, change cells in rounds, write, and check."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Aside, Observer, Relay
from kyiv_ooc.formats.copy import copy_table, target_for, write_copy
from kyiv_ooc.formats.edits import Edits, Written
from kyiv_ooc.formats.sources import Workspace
from kyiv_ooc.jobs.mining import Job, open_job
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.reading import DELIMITER_NAMES, ReadOptions, is_path
from kyiv_ooc.protection.changes import Changes, Editor
from kyiv_ooc.protection.leaks import leak_figures
from kyiv_ooc.protection.methods.goal import Goal, Ties, require_reachable
from kyiv_ooc.protection.order import Order
from kyiv_ooc.protection.report import ReleasePage, caveats, summary_figures, weighted_risks
from kyiv_ooc.protection.risk import Risk, assess
from kyiv_ooc.protection.rounds import Checkpoint, Rounds
from kyiv_ooc.protection.source import NO_ROLES, NO_RULES, Source, checksum, known_as, read_again
from kyiv_ooc.protection.working_copy import WorkingCopy
from kyiv_ooc.results.destination import publishing, write_all
from kyiv_ooc.store.manifest import LOCK
from kyiv_ooc.system.budget import rereading_memory
from kyiv_ooc.system.files import is_locked
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.system.shell import command_line
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.table.columns import numbered_names
from kyiv_ooc.table.encoding.values import missing_tokens
from kyiv_ooc.table.recoding.hierarchy import hierarchies_digest

_LEAKS_TOLD = 8
_NOT_AS_WRITTEN = (
    "The copy does not read back as it was written, so it is not known to be clean and was not "
    "kept. Give -o a name with another ending, such as .parquet or .csv."
)


def protect(source: Any, order: Order, observer: Observer) -> tuple[Any, dict[str, Any]]:
    """The copy, as its path or as a table, and the summary."""
    relay = Relay(observer)
    with contextlib.ExitStack() as stack:
        copy, figures = _Protection(source, order, relay, stack).run()
    return copy, figures | {"notices": relay.notices}


def trial(source: Any, order: Order, observer: Observer) -> tuple[float, float]:
    """The `loss` of the copy that `protect` would write, and the loss of its recoding alone.

    Nothing is kept. The source must be one that can be read twice.
    """
    with contextlib.ExitStack() as stack:
        protection = _Protection(source, order, observer, stack)
        with protection.source.in_use(order.copying):
            protection.choose_changes()
        return protection.changes.loss(), protection.changes.loss(recoding_only=True)


class _Protection:
    """One job. Its scratch files and locks last as long as `stack`."""

    def __init__(
        self, given: Any, order: Order, observer: Observer, stack: contextlib.ExitStack
    ) -> None:
        self._order, self._observer, self._keep = order, observer, stack.enter_context
        self._target = None if order.output is None else target_for(order.output)
        places = [order.run_dir.absolute().parent if order.run_dir else Path.cwd()]
        places += [order.output.parent] if order.output else []
        self._scratch = self._keep(scratch_folder(*places))
        if order.request.settings.count_only:
            observer.notice("--count-only has no effect on `protect`.")
        settings = replace(order.request.settings, count_only=False)
        request = order.request._replace(settings=settings)
        self.source = Source(given, request, self._scratch, observer)

    def run(self) -> tuple[Any, dict[str, Any]]:
        order, observer, source = self._order, self._observer, self.source
        names = [str(at) if is_path(at) else "a table" for at in (source.table, order.output)]
        with source.in_use(order.copying, self._target):
            job, risk, editor, figures = self.choose_changes()
            changes, columns = self.changes, source.columns
            observer.stage("measuring the changes")
            figures = summary_figures(job, risk, changes, source) | figures
            figures |= weighted_risks(job, changes, source)
            observer.stage("checking for leaks")
            figures |= leak_figures(source, changes, editor)
            copy, written = self._write(editor.edits(changes))
        figures["rows_at_risk_in_copy"] = self._check(copy, written)
        notices = caveats(changes, columns, written, figures["likely_identifiers"])
        for notice in [leak["message"] for leak in figures["leaks"][:_LEAKS_TOLD]] + notices:
            observer.notice(notice)
        if order.report is not None:
            page = ReleasePage(figures, changes, columns, order.redact)
            with order.report.open() as out:
                write_all(out, page.render(names, checksum(copy, observer.check), notices))
            figures["report"] = order.report.name
        return order.output or copy, figures

    def choose_changes(self) -> tuple[Job, Risk, Editor, dict[str, Any]]:
        """Search the source, and set `changes` to those that leave nothing to find.

        Returns the source's search and risk, the editor, and what the summary says of this step.
        """
        order, observer, columns = self._order, self._observer, self.source.columns
        request, stamp = self.source.request, checksum(self.source.table, observer.check)
        job, checkpoint = self._open_job(stamp)
        conditions = job.table.conditions(request.settings.tau, request.settings.l)
        require_reachable(job.table, conditions, columns.options.missing == "value")
        self._keep(checkpoint.in_use(job.table.description.digest, order.restart))
        editor = Editor(self.source)
        if order.keeps_run and "k" not in order.recipe:  # the search is wanted for its own sake
            job.run()
        risk, values = assess(job, observer), editor.values(job.table)
        spool = self._keep(Spool[None](self._scratch))
        original, copy = (WorkingCopy(spool, job.table, values, observer.check) for _ in range(2))
        original.fill_from_input()
        kept = np.array([position in columns.kept for position in columns.keys] or [False])
        kmax = min(request.settings.kmax or copy.width, copy.width)
        ties = Ties(original, columns.linked_keys)
        goal = Goal(conditions, kmax, kept, ties, order.copying.fewest_blanks)
        rounds = Rounds(copy, goal, request, self._scratch, observer)
        count = rounds.run(job, not risk.rows, checkpoint)
        self.changes = Changes(original, copy)
        return job, risk, editor, {"rounds": count, "recipe": order.recipe, "input_sha256": stamp}

    def _open_job(self, stamp: str | None) -> tuple[Job, Checkpoint]:
        order, source = self._order, self.source
        options, settings, _ = source.request
        run_dir = self._keep(self._run_directory())
        copying = replace(order.copying, shuffle=False, renumber=())
        identity = stamp, options, hierarchies_digest(options.hierarchy), settings, copying
        checkpoint = Checkpoint(run_dir, identity)
        restart = order.restart or not (order.keeps_run or checkpoint.is_of_this_job)
        job = self._keep(open_job(source.table, source.request, run_dir, self._observer, restart))
        return job, checkpoint

    @contextlib.contextmanager
    def _run_directory(self) -> Iterator[Path]:
        """A folder that the user did not name is removed, unless the job can be resumed."""
        folder = self._order.run_dir or self._scratch / "input.kyiv"
        lock = folder / LOCK

        def remove() -> None:
            if not self._order.keeps_run and lock.exists() and not is_locked(lock):
                shutil.rmtree(folder, ignore_errors=True)

        try:
            yield folder
        except InputError:
            remove()
            raise
        remove()

    def _write(self, edits: Edits) -> tuple[Any, Written]:
        """A file is written as a draft, which takes its name only if the whole job ends well."""
        output, observer, source = self._order.output, self._observer, self.source.table
        options, _, resources = self.source.request
        observer.stage("copying")
        workspace = Workspace(self._scratch, rereading_memory(resources.mem_budget), observer.check)
        if output is None or self._target is None:
            return copy_table(source, options, edits, workspace)
        draft = self._keep(publishing(os.fspath(output), self._scratch))
        self._keep(known_as(draft, "The copy"))
        written = write_copy(
            source, options, edits, self._target, draft, workspace, observer.progress
        )
        return draft, written

    def _check(self, copy: Any, written: Written) -> int:
        """Search the finished copy as its user would, and refuse it unless it is clean.

        This catches any fault of a writer, and any format that merges or splits values. Returns
        the rows that are at risk without any --bin.
        """
        rows, aside = written.rows - written.lost_rows, Aside(self._observer, "checking")
        if not rows:
            return 0
        _, settings, resources = self.source.request

        def rows_at_risk(options: ReadOptions) -> int:
            read = partial(read_again, copy, options, resources, observer=aside)
            request = Request(options, replace(settings, count_only=True), resources)
            with (
                scratch_folder(self._scratch) as at,
                open_job(read, request, at / "run", aside) as job,
            ):
                if job.table.rows != rows:
                    raise InputError(_NOT_AS_WRITTEN)
                return assess(job, aside).rows

        options = self._options_for_copy(copy, written.options)
        if rows_at_risk(options):
            raise InputError(_NOT_AS_WRITTEN)
        if isinstance(copy, Path) and options.input_format in ("csv", "transactions", "excel"):
            self._tell_layout(copy, options)
        return rows_at_risk(replace(options, bins=())) if options.bins else 0

    def _options_for_copy(self, copy: Any, layout: ReadOptions) -> ReadOptions:
        """The options that read the copy: no recoding but --bin, and its own column names."""
        columns, positions = self.source.columns, self.source.columns.copied
        plain = replace(layout, columns=(), exclude=(), na_in=(), bins=(), **NO_RULES, **NO_ROLES)
        if not columns.names:
            return plain
        with self.source.open(copy, plain) as reader:
            # A nameless last column of blanks passes for a trailing delimiter, unless asked for.
            names = reader.names + numbered_names(len(positions))[len(reader.names) :]
        name, na_in = dict(zip(positions, names, strict=False)), []
        for at, tokens in zip(
            positions, missing_tokens(columns.names, positions, columns.options), strict=True
        ):
            blank = columns.copying.blank if at in columns.keys else None
            na_in += [f"{name[at]}:{token}" for token in sorted(filter(None, {*tokens, blank}))]
        return replace(
            plain,
            columns=tuple(name[position] for position in columns.keys),
            na=(),
            na_in=tuple(na_in),
            bins=tuple(f"{name[position]}:{width}" for position, width in columns.bins.items()),
            person=name.get(columns.by_role.get("person", -1)),
            sensitive=tuple(name[position] for position in columns.sensitive if position in name),
        )

    def _tell_layout(self, copy: Path, settled: ReadOptions) -> None:
        """Give the flags that read the copy, if its blanks make its layout look different."""

        def layout(options: ReadOptions) -> object:
            with contextlib.suppress(InputError), self.source.open(copy, options) as reader:
                found = ("format", "delimiter", "header", "skipped_lines")
                return reader.names, [reader.details().get(key) for key in found]
            return None

        asked = vars(self.source.request.options)
        fields = ("input_format", "delimiter", "header", "skip_rows")
        flags = {key: value for key in fields if (value := getattr(settled, key)) != asked[key]}
        if layout(replace(settled, **dict.fromkeys([*flags, "columns"]))) == layout(settled):  # type: ignore[arg-type]
            return
        flags = {
            key: value if key == "header" else DELIMITER_NAMES.get(value, str(value))
            for key, value in flags.items()
            if value is not None
        }
        if settled.header is False and settled.columns:
            flags["columns"] = ",".join(settled.columns)
        typed = command_line(*ReadOptions.arguments(flags)).partition(" ")[2]
        self._observer.notice(
            f"The copy's layout is not detected as the input's was. To mine it, add: {typed}"
        )
