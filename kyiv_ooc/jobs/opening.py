"""Starting a run from an input, or picking up the run that its directory already holds."""

import os
from pathlib import Path
from typing import Any

from kyiv_ooc import __version__
from kyiv_ooc.errors import DamagedFileError, InputError, RunError
from kyiv_ooc.events import Observer
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.options.search import Settings
from kyiv_ooc.store.directory import new_table_folder, sweep
from kyiv_ooc.store.manifest import (
    MANIFEST,
    Manifest,
    NewerFormatError,
    read_manifest,
)
from kyiv_ooc.system.durable import verify
from kyiv_ooc.system.resources import Resources, make_room, require_memory, resident_bytes
from kyiv_ooc.table.encoding.encode import encode, source_digest

_LOADED_BYTES = 248 << 20
"""A process with every reader imported and its kernels compiled."""
_HEADROOM = 48 << 20
_LEAST_BUFFERS = 152 << 20

READING_BYTES = _HEADROOM + _LEAST_BUFFERS
"""What the budget must leave, beyond what the process holds, for a table to be read."""
LEAST_BUDGET = _LOADED_BYTES + _LEAST_BUFFERS

_MOST_ROWS = (1 << 31) - 64


def manifest_for(
    source: Any,
    options: ReadOptions,
    settings: Settings,
    resources: Resources,
    run_dir: Path,
    observer: Observer,
    restart: bool,
) -> Manifest:
    """The manifest to go on with, not yet committed. The caller holds the directory's lock.

    An earlier run is left whole until then, so a restart on a bad input loses nothing.
    """
    earlier = _earlier_run(run_dir, restart)
    if earlier is not None:
        differences = settings.differences(earlier.settings) + options.differences(earlier.options)
        if differences:
            raise _refusal(run_dir, "; ".join(differences))
        earlier.settings = settings
        sweep(run_dir, earlier)
        if _same_file(earlier, source, options, observer) and _is_sound(earlier, run_dir, observer):
            return earlier

    observer.stage("reading")
    folder = new_table_folder(run_dir)
    try:
        table = _read(source, options, resources, folder, observer)
        if earlier is not None and earlier.table["digest"] != table["digest"]:
            raise _refusal(run_dir, _table_difference(earlier.table, table))
    except BaseException:
        if earlier is not None:
            sweep(run_dir, earlier)
        else:
            _remove_table(folder)
        raise
    manifest = earlier or Manifest(__version__, "", options, settings, "", {})
    manifest.input = os.fspath(source) if isinstance(source, str | os.PathLike) else "a table"
    manifest.options, manifest.table_folder, manifest.table = options, folder.name, table
    return manifest


def verify_table(manifest: Manifest, run_dir: Path, observer: Observer) -> None:
    for file in manifest.table_files():
        observer.check()
        verify(run_dir, file)


def _earlier_run(run_dir: Path, restart: bool) -> Manifest | None:
    if not (run_dir / MANIFEST).exists():
        sweep(run_dir, None)
        return None
    try:
        earlier = read_manifest(run_dir, repair=True)
    except RunError as error:
        if not restart or isinstance(error, NewerFormatError):
            raise
    return None if restart else earlier


def _read(
    source: Any, options: ReadOptions, resources: Resources, folder: Path, observer: Observer
) -> dict[str, Any]:
    if resident_bytes() + _HEADROOM > _LOADED_BYTES:
        make_room(resources.mem_budget)
    held = max(resident_bytes() + _HEADROOM, _LOADED_BYTES)
    require_memory(resources.mem_budget, held + _LEAST_BUFFERS, "reading a table")
    memory = resources.mem_budget - held
    table = encode(source, options, folder, memory, observer, resources.threads)
    if max(table["rows"], table["items"]) > _MOST_ROWS:
        raise InputError(f"A table may have at most {_MOST_ROWS:,} rows and as many values.")
    make_room(resources.mem_budget)
    return table


def _remove_table(folder: Path) -> None:
    for path in folder.iterdir():
        path.unlink()
    folder.rmdir()


def _same_file(earlier: Manifest, source: Any, options: ReadOptions, observer: Observer) -> bool:
    known = earlier.table["source_digest"]
    return bool(known) and earlier.options == options and source_digest(source) == known


def _is_sound(manifest: Manifest, run_dir: Path, observer: Observer) -> bool:
    try:
        verify_table(manifest, run_dir, observer)
    except DamagedFileError as damage:
        observer.notice(f"{damage.path} {damage.fault}, so the input is read again.")
        return False
    return True


def _table_difference(theirs: dict[str, Any], ours: dict[str, Any]) -> str:
    if theirs["columns"] != ours["columns"]:
        changed = sorted(set(theirs["columns"]) ^ set(ours["columns"]))
        which = f" in {', '.join(map(repr, changed[:5]))}" if changed else " in their order"
        return f"the key columns (--columns, --exclude) differ{which}"
    if theirs["rows"] != ours["rows"]:
        return f"the input had {theirs['rows']:,} rows and now has {ours['rows']:,}"
    return "the input's values have changed"


def _refusal(run_dir: Path, difference: str) -> InputError:
    return InputError(
        f"{run_dir} holds a run of other data or settings: {difference}. Add --restart to discard "
        "that run, or choose another --run-dir."
    )
