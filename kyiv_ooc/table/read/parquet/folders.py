"""The files of a folder that is one Parquet table, and the columns that their paths hold."""

import filecmp
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

from kyiv_ooc.errors import InputError

_VERSIONED_TABLES = {
    "a Delta": ("_delta_log",),
    "a Hudi": (".hoodie", ".hoodie_partition_metadata*"),
    "an Iceberg": ("metadata/*.metadata.json*",),
    "a Paimon": ("snapshot/snapshot-*",),
}
"""The formats that keep superseded files beside the current ones, and what marks each."""
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_FOOTER_BYTES = 1 << 12


def files_in(folder: Path) -> list[Path]:
    """In the order of their names, with part-2 before part-10."""
    files: list[Path] = []
    seen: dict[Path, Path] = {}
    examined: set[Path] = set()
    for parent, folders, names in os.walk(folder, followlinks=True, onerror=_refuse_folder):
        # Writers keep their markers and checksums under such names.
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        found = [Path(parent, name) for name in names if name[0] not in "._"]
        for path in [Path(parent), *found]:
            real = path.resolve()
            if seen.setdefault(real, path) != path:
                raise InputError(
                    f"{path} and {seen[real]} are one and the same through a link, so their rows "
                    "would count twice. Move the link away."
                )
            _refuse_versioned({real, *real.parents} - examined, folder)
            examined |= {real, *real.parents}
        files += found
    if not files:
        raise InputError(f"{folder} is a folder with no Parquet files. Name the table's own file.")
    return sorted(files, key=lambda path: re.sub(r"\d+", _widened, path.as_posix()))


def partition_of(file: Path, folder: Path) -> dict[str, str | None]:
    """The value of each column that a subfolder named key=value adds."""
    parts = [part.partition("=") for part in file.relative_to(folder).parts[:-1]]
    return {
        unquote(key): None if value == _NO_VALUE else unquote(value)
        for key, equals, value in parts
        if equals
    }


def copies_notices(files: list[Path], folder: Path, check: Callable[[], None]) -> list[str]:
    """A notice if two files of one partition have the same bytes."""
    firsts: dict[tuple[str, bytes], Path] = {}
    for file in files:
        check()
        with open(file, "rb") as content:
            content.seek(max(0, file.stat().st_size - _FOOTER_BYTES))
            key = (str(partition_of(file, folder)), hashlib.sha256(content.read()).digest())
        first = firsts.setdefault(key, file)
        if first != file and filecmp.cmp(first, file, shallow=False):
            names = " and ".join(path.relative_to(folder).as_posix() for path in (first, file))
            return [
                f"The files {names} are identical, so their rows count twice and none of them can "
                "be unique. If one is a copy, move it away."
            ]
    return []


def _refuse_versioned(places: set[Path], given: Path) -> None:
    for place in sorted(filter(os.path.isdir, places)):
        for kind, marks in _VERSIONED_TABLES.items():
            if any(any(place.glob(mark)) for mark in marks):
                raise InputError(
                    f"{given} cannot be read as a folder of Parquet files: {place} is {kind} "
                    "table, which keeps superseded and deleted rows in its files. Export its "
                    "current version as Parquet to another folder."
                )


def _widened(number: re.Match[str]) -> str:
    return number[0].zfill(20)


def _refuse_folder(error: OSError) -> None:
    raise InputError(f"{error.filename} cannot be read: {error.strerror}. Check its permissions.")
