"""Search, blank, copy, and search the copy, until a search finds nothing.

Every round blanks at least one cell, so the rounds end. Whatever chose the blanks, the file that
is published is one that the miner has read and found clean.

Bargaining usually needs far fewer blanks, but where nearly every row is exposed, covering can do
better by wiping out whole columns. So that is tried too, for as long as it is ahead.
"""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.mining import open_mining, reopen_mining
from kyiv_ooc.options.reading import ReadOptions, is_path
from kyiv_ooc.options.search import Settings
from kyiv_ooc.protection import working_copy as drafts
from kyiv_ooc.protection.blanks import Blanks
from kyiv_ooc.protection.choosing import choose_blanks
from kyiv_ooc.protection.output import Output, compress, copy_bytes, output_for
from kyiv_ooc.protection.scratch import scratch_folder
from kyiv_ooc.protection.summary import Account, Aside, Recording
from kyiv_ooc.protection.working_copy import Draft
from kyiv_ooc.results.destination import open_output
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.system.budget import LEAST_READING, READING_HEADROOM
from kyiv_ooc.system.durable import writing_to
from kyiv_ooc.system.resources import Resources, make_room, resident_bytes
from kyiv_ooc.table.cells import Workspace
from kyiv_ooc.table.columns import find_columns, listed
from kyiv_ooc.table.encoded import EncodedTable

_READER_BYTES = 32 << 20


def protect(
    source: Any,
    destination: Path,
    options: ReadOptions,
    settings: Settings,
    resources: Resources,
    observer: Observer,
    keep: tuple[str, ...] = (),
    run_dir: Path | None = None,
    restart: bool = False,
) -> dict[str, Any]:
    """Write the copy and return the summary. `run_dir`, if given, keeps the search of the input."""
    output = output_for(destination)
    if is_path(source) and destination.resolve().is_relative_to(Path(source).resolve()):
        raise InputError(f"{destination} would become part of the input. Give -o another path.")
    recording = Recording(observer)
    if settings.count_only:
        recording.notice("--count-only has no effect on `protect`.")
    settings = replace(settings, count_only=False)
    with scratch_folder(run_dir, destination) as scratch:
        job = _Protection(scratch, output, settings, resources, recording)
        best, *rivals = job.start(source, options, keep, run_dir, restart)
        job.clean(best)
        for rival in rivals:
            best = rival if job.clean(rival, best.account.cost) else best
        copy = job.finish(best)
        with open(copy, "rb") as clean, open_output(os.fspath(destination)) as out:
            copy_bytes(clean.read, out, observer.check)
    summary = best.account.summary()
    return {"output": os.fspath(destination), **summary, "notices": recording.notices}


@dataclass
class _Attempt:
    """One line of drafts."""

    folder: Path
    draft: Draft
    account: Account
    bargained: bool = False


class _Protection:
    def __init__(
        self,
        scratch: Path,
        output: Output,
        settings: Settings,
        resources: Resources,
        observer: Observer,
    ) -> None:
        self._scratch, self._output, self._observer = scratch, output, observer
        self._settings, self._resources = settings, resources
        self._workspace = Workspace(scratch, _READER_BYTES, observer.check)
        self._spared: list[int] = []

    def start(
        self,
        source: Any,
        options: ReadOptions,
        keep: tuple[str, ...],
        run_dir: Path | None,
        restart: bool,
    ) -> list[_Attempt]:
        """The first round, which is the only one to read the input."""
        self._observer.stage("reading")
        draft = drafts.first_draft(source, options, self._workspace)
        before = drafts.fingerprint(draft.source, self._workspace)
        name = "The input" if not is_path(source) or source == "-" else os.fspath(source)
        reading = (draft.source, draft.options, self._settings, self._resources)
        run_dir = run_dir or self._scratch / "input-run"
        with (
            _known_as(draft.source, name),
            open_mining(*reading, run_dir, self._observer, restart) as job,
        ):
            self._check_request(job.table, options, keep)
            job.run()
            try:
                attempts = [self._begin(draft, job.findings(), may_bargain=True)]
                if attempts[0].bargained and not attempts[0].account.is_least:
                    attempts.append(self._begin(draft, job.findings(), may_bargain=False))
                return attempts
            finally:  # a change may also show as any fault in the copying
                stopped = not isinstance(sys.exception(), Exception | None)
                if not stopped and drafts.fingerprint(draft.source, self._workspace) != before:
                    raise InputError(
                        f"{name} changed while it was being read. Run the command again."
                    )

    def clean(self, attempt: _Attempt, ceiling: tuple[int, int] | None = None) -> bool:
        """The other rounds. False if they were given up because the cost reached the ceiling."""
        account = attempt.account
        while ceiling is None or account.cost < ceiling:
            if not account.rows_left:
                return True
            path, options = attempt.draft.source, attempt.draft.options
            findings = self._search(attempt, path, options, f"round {account.rounds + 1}")
            if not account.describes(findings.table):
                raise InputError(
                    "The copy does not read back as it was written, so it cannot be checked. Save "
                    "the input as plain CSV, and protect that."
                )
            if not any(findings.counts.values()):
                return True
            self._blank(attempt, findings, may_bargain=False)
            path.unlink()
        return False

    def finish(self, attempt: _Attempt) -> Path:
        """The file to publish, for an attempt that is clean."""
        copy = self._packed(attempt.draft.source)
        if attempt.account.rows_left:
            self._confirm(attempt, copy)
        for notice in attempt.account.caveats(attempt.draft):
            self._observer.notice(notice)
        return copy

    def _begin(self, draft: Draft, findings: Findings, may_bargain: bool) -> _Attempt:
        with writing_to(self._scratch):
            folder = Path(tempfile.mkdtemp(dir=self._scratch))
        attempt = _Attempt(folder, draft, Account(findings, self._spared))
        self._blank(attempt, findings, may_bargain)
        return attempt

    def _check_request(
        self, table: EncodedTable, options: ReadOptions, keep: tuple[str, ...]
    ) -> None:
        if table.transactions:
            if keep:
                raise InputError("Transactions have no columns for --keep. Leave it out.")
            if self._output.is_parquet:
                raise InputError("A copy of transactions is text, not Parquet. Change -o.")
            return
        if options.missing == "value" and table.rows <= self._settings.tau:
            raise InputError(
                f"With --missing value a blank is a value too, and in {table.rows:,} rows every "
                f"value is rare at --tau {self._settings.tau}. Lower --tau, or use --missing skip."
            )
        names, keys = (table.description["source"][key] for key in ("columns", "key_positions"))
        kept = set(find_columns(names, keep, "--keep"))
        self._spared = [column for column, position in enumerate(keys) if position in kept]
        if others := [names[position] for position in sorted(kept - set(keys))]:
            self._observer.notice(
                f"--keep is not needed for {listed(others)}: only key columns are ever blanked."
            )

    def _search(
        self, attempt: _Attempt, path: Path, options: ReadOptions, stage: str, fresh: bool = True
    ) -> Findings:
        make_room(self._resources.mem_budget)
        run_dir, aside = attempt.folder / "run", Aside(self._observer, stage)
        # Most of what reading asks for is for imports, kernels and dictionaries that the first
        # round has shown to fit. So a draft is read on credit, and searched within the true budget.
        reading = READING_HEADROOM + LEAST_READING + _READER_BYTES
        budget = max(self._resources.mem_budget, resident_bytes() + reading)
        reading = (path, options, self._settings, replace(self._resources, mem_budget=budget))
        with _known_as(path, "The copy"), open_mining(*reading, run_dir, aside, fresh):
            pass
        with reopen_mining(run_dir, self._resources, aside) as job:
            job.run()
            return job.findings()

    def _blank(self, attempt: _Attempt, findings: Findings, may_bargain: bool) -> None:
        observer, budget, table = self._observer, self._resources.mem_budget, findings.table
        number = attempt.account.rounds + 1
        with writing_to(self._scratch), tempfile.TemporaryFile(dir=self._scratch) as file:
            blanks = Blanks(file, table)
            if any(findings.counts.values()):
                observer.stage(f"round {number}, choosing blanks")
                attempt.bargained |= choose_blanks(
                    findings, self._spared, budget, may_bargain, blanks, observer
                )
            make_room(budget)
            observer.stage(f"round {number}, copying")
            path = attempt.folder / f"draft-{number}"
            attempt.draft = drafts.next_draft(
                attempt.draft, table, blanks, self._output, path, self._workspace
            )
        attempt.account.add(blanks, attempt.draft.lost_rows)

    def _packed(self, draft: Path) -> Path:
        """The draft as it will be published, under an ending that a reader takes the same way."""
        path = self._scratch / f"copy{self._output.suffix}{self._output.compression}"
        if not self._output.compression:
            return draft.rename(path)
        self._observer.stage("compressing")
        with drafts.new_file(path) as out:
            compress(draft, out, self._output, self._observer.check)
        return path

    def _confirm(self, attempt: _Attempt, copy: Path) -> None:
        """Read the finished file as the user will. The clean run accepts only the same table."""
        try:
            self._search(attempt, copy, attempt.draft.asked, "checking", fresh=False)
        except InputError:
            self._search(attempt, copy, attempt.draft.options, "checking", fresh=False)
            self._observer.notice(
                "The copy's layout is not detected as the input's was. To mine it, add: "
                + drafts.settling_flags(attempt.draft)
            )


@contextlib.contextmanager
def _known_as(source: Any, name: str) -> Iterator[None]:
    """Keep the names of scratch files out of errors."""
    try:
        yield
    except InputError as error:
        if not isinstance(source, Path) or os.fspath(source) == name:
            raise
        raise InputError(str(error).replace(os.fspath(source), name)) from None
