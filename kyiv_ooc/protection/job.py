"""The steps of `protect` in order: read, search, change cells in rounds, write, and check."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Aside, Observer, Relay
from kyiv_ooc.formats.copy import copy_table, require_fit, target_for, write_copy
from kyiv_ooc.formats.digest import unchanged
from kyiv_ooc.formats.edits import Edits, Written
from kyiv_ooc.formats.reader import Reader, Workspace
from kyiv_ooc.formats.sources import open_source
from kyiv_ooc.jobs.mining import Job, open_job
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.protection import CopyOptions
from kyiv_ooc.options.reading import DELIMITER_NAMES, ReadOptions, is_path
from kyiv_ooc.protection.changes import Changes, caveats, summary_figures
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.protection.editor import Editor
from kyiv_ooc.protection.leaks import leak_figures
from kyiv_ooc.protection.methods.goal import Goal, Ties, require_reachable
from kyiv_ooc.protection.order import Order
from kyiv_ooc.protection.report import ReleasePage
from kyiv_ooc.protection.risk import Risk, assess, weighted_risks
from kyiv_ooc.protection.rounds import Checkpoint, Rounds
from kyiv_ooc.protection.source import (
    NO_ROLES,
    NO_RULES,
    checksum,
    known_as,
    read_again,
    rereadable,
)
from kyiv_ooc.protection.working_copy import WorkingCopy
from kyiv_ooc.results.destination import publishing, write_all
from kyiv_ooc.store.manifest import LOCK
from kyiv_ooc.system.budget import reading_shares, rereading_memory
from kyiv_ooc.system.files import is_locked
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.system.shell import command_line
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.table.columns import numbered_names
from kyiv_ooc.table.encoded import EncodedTable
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
        copy, figures = _Protection(order, relay, stack).run(source)
    return copy, figures | {"notices": relay.notices}


def trial(
    source: Any, request: Request, copying: CopyOptions, observer: Observer
) -> tuple[float, float]:
    """The `loss` of the copy that `protect` would write, and the loss of its recoding alone.

    Nothing is kept. The source must be one that can be read twice.
    """
    with contextlib.ExitStack() as stack:
        protection = _Protection(Order(request, copying, {}), observer, stack)
        protection.choose_changes(source)
        return protection.changes.loss(), protection.changes.loss(recoding_only=True)


class _Protection:
    """One job. Its scratch files and locks last as long as `stack`."""

    def __init__(self, order: Order, observer: Observer, stack: contextlib.ExitStack) -> None:
        self._order, self._observer, self._keep = order, observer, stack.enter_context
        self._target = None if order.output is None else target_for(order.output)
        places = [order.run_dir.absolute().parent if order.run_dir else Path.cwd()]
        places += [order.output.parent] if order.output else []
        self._scratch = self._keep(scratch_folder(*places))
        if order.request.settings.count_only:
            observer.notice("--count-only has no effect on `protect`.")
        settings = replace(order.request.settings, count_only=False)
        self._request = order.request._replace(settings=settings)

    def run(self, given: Any) -> tuple[Any, dict[str, Any]]:
        order, observer = self._order, self._observer
        observer.stage("reading")
        source = self._keep(rereadable(given, order.request.options, self._workspace()))
        with unchanged(source):
            job, risk, editor, figures = self.choose_changes(source)
            changes, columns = self.changes, self._columns
            observer.stage("measuring the changes")
            figures = summary_figures(job, risk, changes, columns, self._workspace()) | figures
            figures |= weighted_risks(
                job, changes.copy.encode, self._request, self._scratch, observer
            )
            observer.stage("checking for leaks")
            figures |= leak_figures(
                partial(self._open, source, columns.options), columns, changes, editor
            )
            copy, written = self._write(source, editor.edits(changes))
        figures["rows_at_risk_in_copy"] = self._check(copy, written)
        notices = caveats(changes, columns, written, figures["likely_identifiers"])
        for notice in [leak["message"] for leak in figures["leaks"][:_LEAKS_TOLD]] + notices:
            observer.notice(notice)
        if order.report is not None:
            names = [str(at) if is_path(at) else "a table" for at in (given, order.output)]
            page = ReleasePage(figures, changes, columns, order.redact)
            with order.report.open() as out:
                write_all(out, page.render(names, checksum(copy, observer.check), notices))
            figures["report"] = order.report.name
        return order.output or copy, figures

    def choose_changes(self, source: Any) -> tuple[Job, Risk, Editor, dict[str, Any]]:
        """Search the source, and set `changes` to those that leave nothing to find.

        Returns the source's search and risk, the editor, and what the summary says of this step.
        """
        order, observer, stamp = self._order, self._observer, checksum(source, self._observer.check)
        with self._open(source, self._request.options) as reader:
            if self._target is not None:
                require_fit(reader, self._target)
            self._columns = columns = Columns(reader.schema, self._request.options, order.copying)
        self._request = request = self._request._replace(options=columns.options)
        job, checkpoint = self._open_job(source, stamp)
        conditions = job.table.conditions(request.settings.tau, request.settings.l)
        require_reachable(job.table, conditions, columns.options.missing == "value")
        self._keep(checkpoint.in_use(job.table.description.digest, order.restart))
        editor = Editor(columns, partial(self._encode, source), self._workspace().largest_piece)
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

    def _open_job(self, source: Any, stamp: str | None) -> tuple[Job, Checkpoint]:
        order, (options, settings, _) = self._order, self._request
        run_dir = self._keep(self._run_directory())
        copying = replace(order.copying, shuffle=False, renumber=())
        identity = stamp, options, hierarchies_digest(options.hierarchy), settings, copying
        checkpoint = Checkpoint(run_dir, identity)
        restart = order.restart or not (order.keeps_run or checkpoint.is_of_this_job)
        job = self._keep(open_job(source, self._request, run_dir, self._observer, restart))
        return job, checkpoint

    @contextlib.contextmanager
    def _run_directory(self) -> Iterator[Path]:
        """A folder that the user did not name is removed, unless the job can be resumed."""
        folder = self._order.run_dir or self._scratch / "input.kyiv"

        def remove() -> None:
            if (
                not self._order.keeps_run
                and (folder / LOCK).exists()
                and not is_locked(folder / LOCK)
            ):
                shutil.rmtree(folder, ignore_errors=True)

        try:
            yield folder
        except InputError:
            remove()
            raise
        remove()

    def _workspace(self) -> Workspace:
        """A reader's part of the memory that is left."""
        shares = reading_shares(rereading_memory(self._request.resources.mem_budget))
        return Workspace(self._scratch, shares.buffers, self._observer.check, shares.largest_piece)

    def _open(self, table: Any, options: ReadOptions) -> contextlib.AbstractContextManager[Reader]:
        return open_source(table, options, self._workspace())

    def _encode(self, source: Any, options: ReadOptions) -> EncodedTable:
        folder, resources = Path(tempfile.mkdtemp(dir=self._scratch)), self._request.resources
        return EncodedTable(folder, read_again(source, options, resources, folder, self._observer))

    def _write(self, source: Any, edits: Edits) -> tuple[Any, Written]:
        """A file is written as a draft, which takes its name only if the whole job ends well."""
        output, observer, (options, _, resources) = (
            self._order.output,
            self._observer,
            self._request,
        )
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
        _, settings, resources = self._request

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
        columns, positions = self._columns, self._columns.copied
        plain = replace(layout, columns=(), exclude=(), na_in=(), bins=(), **NO_RULES, **NO_ROLES)
        if not columns.names:
            return plain
        with self._open(copy, plain) as reader:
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
            with contextlib.suppress(InputError), self._open(copy, options) as reader:
                found = ("format", "delimiter", "header", "skipped_lines")
                return reader.names, [reader.details().get(key) for key in found]
            return None

        asked, fields = (
            vars(self._request.options),
            ("input_format", "delimiter", "header", "skip_rows"),
        )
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
