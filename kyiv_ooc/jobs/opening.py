"""Starting a run from an input, or picking up the run that its directory already holds."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from kyiv_ooc import __version__
from kyiv_ooc.errors import DamagedFileError, InputError, RunError
from kyiv_ooc.events import Observer
from kyiv_ooc.formats.sources import source_digest
from kyiv_ooc.jobs.request import IF_CHEAP, Request, Restart
from kyiv_ooc.options.reading import ReadOptions, is_path
from kyiv_ooc.store.journal import new_table_folder, sweep, unfinished_table_folder
from kyiv_ooc.store.manifest import (
    MANIFEST,
    Manifest,
    NewerFormatError,
    TableDescription,
    read_manifest,
)
from kyiv_ooc.system.budget import make_room, reading_memory
from kyiv_ooc.system.files import verify
from kyiv_ooc.system.resources import Resources
from kyiv_ooc.table.encoding.encode import StaleCheckpointError, encode

READER_EDITION = 2
"""Raise this when a reader is corrected. A run of another edition may hold a misread table, so
`mine` reads its input again before it answers."""
_CHEAP_SECONDS = 60


class _OtherRunError(InputError):
    """The run directory holds a run of other data or flags."""

    def __init__(self, run_dir: Path, difference: str) -> None:
        super().__init__(run_dir, difference)
        self.run_dir, self.difference = run_dir, difference

    def __str__(self) -> str:
        return (
            f"{self.run_dir} holds a run of other data or settings: {self.difference}. Add "
            "--restart to discard that run, or choose another --run-dir."
        )


def manifest_for(
    source: Any, request: Request, run_dir: Path, observer: Observer, restart: Restart
) -> Manifest:
    """The manifest to go on with, not yet committed. The caller holds the directory's lock.

    An earlier run is left whole until then, so a restart on a bad input loses nothing.
    """
    earlier = _earlier_run(run_dir, restart is True)
    if callable(source):
        return _for_encoded(earlier, source, request, run_dir)
    if source is None:
        manifest = _for_resuming(earlier or read_manifest(run_dir), run_dir, observer)
    else:
        began = time.monotonic()
        try:
            manifest = _for_input(earlier, source, request, run_dir, observer, restart is True)
        except _OtherRunError as other:
            if not (
                restart == IF_CHEAP and _is_cheap(read_manifest(run_dir, True), source, request)
            ):
                raise
            manifest = _for_input(None, source, request, run_dir, observer, True)
            observer.notice(
                f"Replaced the run in {run_dir}, which took under a minute: {other.difference}."
            )
        manifest.seconds += time.monotonic() - began
        for notice in manifest.notices:
            observer.notice(notice)
    return manifest


def _for_input(
    earlier: Manifest | None,
    source: Any,
    request: Request,
    run_dir: Path,
    observer: Observer,
    restart: bool,
) -> Manifest:
    options, settings, _ = request
    if earlier is not None:
        differences = settings.differences(earlier.settings) + options.differences(earlier.options)
        if differences:
            raise _OtherRunError(run_dir, "; ".join(differences))
        sweep(run_dir, earlier)
        earlier.settings = settings
        if _was_read_alike(earlier, source, options) and _is_sound(earlier, run_dir, observer):
            earlier.table = replace(earlier.table, source_path=_full_path(source))
            return earlier

    observer.stage("reading")
    if (run_dir / MANIFEST).exists():
        folder, table = _read_beside(earlier, source, request, run_dir, observer)
    else:
        folder, table = _read_first(source, request, run_dir, observer, restart)
    name = os.fspath(source) if is_path(source) else "a table"
    if earlier is None:
        return Manifest(__version__, name, options, settings, folder.name, table)
    return replace(earlier, input=name, options=options, table_folder=folder.name, table=table)


def _for_encoded(
    earlier: Manifest | None,
    write_table: Callable[[Path], TableDescription],
    request: Request,
    run_dir: Path,
) -> Manifest:
    """For a table that the caller encodes, and vouches for on a later call."""
    if earlier:
        return replace(earlier, settings=request.settings)
    sweep(run_dir, None)
    folder = new_table_folder(run_dir)
    table = replace(write_table(folder), reader_edition=READER_EDITION)
    return Manifest(__version__, "a table", request.options, request.settings, folder.name, table)


def _for_resuming(manifest: Manifest, run_dir: Path, observer: Observer) -> Manifest:
    _verify_table(manifest, run_dir, observer)
    if manifest.table.reader_edition < READER_EDITION:
        observer.notice(
            "This run's table was read by an earlier release, which misread some files. "
            "`kyiv-ooc mine` on the input reads it again, and says if the table differs."
        )
    return manifest


def _is_cheap(earlier: Manifest, source: Any, request: Request) -> bool:
    """Whether a run is finished, and its own flags would soon make it again from this input."""
    return (
        earlier.complete
        and earlier.seconds < _CHEAP_SECONDS
        and (earlier.options, earlier.settings) != (request.options, request.settings)
        and earlier.table.source_digest is not None
        and earlier.table.source_digest == source_digest(source)
    )


def _verify_table(manifest: Manifest, run_dir: Path, observer: Observer) -> None:
    for file in manifest.table_files():
        observer.check()
        verify(run_dir, file)


def _earlier_run(run_dir: Path, restart: bool) -> Manifest | None:
    if not (run_dir / MANIFEST).exists():
        return None
    try:
        earlier = read_manifest(run_dir, repair=True)
    except RunError as error:
        if not restart or isinstance(error, NewerFormatError):
            raise
    return None if restart else earlier


def _read_first(
    source: Any, request: Request, run_dir: Path, observer: Observer, restart: bool
) -> tuple[Path, TableDescription]:
    """Read into a directory that holds no run, and at most a checkpoint of reading."""
    folder = None if restart else unfinished_table_folder(run_dir)
    if folder is None:
        sweep(run_dir, None)
        folder = new_table_folder(run_dir)
    options, _, resources = request
    try:
        return folder, read_table(source, options, resources, folder, observer, resumable=True)
    except StaleCheckpointError:
        observer.notice("The input, the flags or the budget changed, so reading starts over.")
    except InputError:
        sweep(run_dir, None)
        raise
    return _read_first(source, request, run_dir, observer, restart=True)


def _read_beside(
    earlier: Manifest | None, source: Any, request: Request, run_dir: Path, observer: Observer
) -> tuple[Path, TableDescription]:
    """Read into a directory that holds a run. Unless that is discarded, the tables must agree."""
    folder = new_table_folder(run_dir)
    try:
        table = read_table(source, request.options, request.resources, folder, observer)
        if earlier is not None and earlier.table.digest != table.digest:
            raise _other_table(run_dir, earlier, table, request.options)
    except BaseException:
        _remove_table(folder)
        raise
    return folder, table


def read_table(
    source: Any,
    options: ReadOptions,
    resources: Resources,
    folder: Path,
    observer: Observer,
    resumable: bool = False,
) -> TableDescription:
    """Encode the source into the empty `folder`, within what is left of the budget."""
    memory = reading_memory(resources.mem_budget)
    table = encode(source, options, folder, memory, observer, resources.threads, resumable)
    make_room(resources.mem_budget)
    return replace(table, source_path=_full_path(source), reader_edition=READER_EDITION)


def _remove_table(folder: Path) -> None:
    for path in folder.iterdir():
        path.unlink()
    folder.rmdir()


def _full_path(source: Any) -> str | None:
    return os.path.realpath(source) if is_path(source) and os.fspath(source) != "-" else None


def _was_read_alike(earlier: Manifest, source: Any, options: ReadOptions) -> bool:
    """Whether reading the input again would surely give the table that the run holds."""
    return (
        earlier.table.reader_edition == READER_EDITION
        and earlier.options == options
        and not options.hierarchy  # its files may have changed
        and earlier.table.source_digest is not None
        and earlier.table.source_digest == source_digest(source)
    )


def _is_sound(manifest: Manifest, run_dir: Path, observer: Observer) -> bool:
    try:
        _verify_table(manifest, run_dir, observer)
    except DamagedFileError as damage:
        observer.notice(f"{damage.path} {damage.fault}, so the input is read again.")
        return False
    return True


def _other_table(
    run_dir: Path, earlier: Manifest, table: TableDescription, options: ReadOptions
) -> InputError:
    theirs = earlier.table
    unchanged = theirs.source_digest == table.source_digest and earlier.options == options
    if unchanged and theirs.reader_edition != READER_EDITION:
        return InputError(
            f"The input was read again, and the table now differs from the one in {run_dir}: "
            "the earlier release that made that run read it by other rules, so its result cannot "
            "be trusted. Add --restart to discard that run, or choose another --run-dir."
        )
    return _OtherRunError(run_dir, _table_difference(theirs, table))


def _table_difference(theirs: TableDescription, ours: TableDescription) -> str:
    if theirs.columns != ours.columns:
        changed = sorted(set(theirs.columns) ^ set(ours.columns))
        which = f" in {', '.join(map(repr, changed[:5]))}" if changed else " in their order"
        return f"the key columns (--columns, --exclude) differ{which}"
    if [each.name for each in theirs.side_columns] != [each.name for each in ours.side_columns]:
        return "the columns of --person, --sensitive, --household or --weight differ"
    if theirs.rows != ours.rows:
        return f"the input had {theirs.rows:,} rows and now has {ours.rows:,}"
    return "the input's values have changed"
