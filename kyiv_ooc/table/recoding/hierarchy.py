"""Generalisation hierarchies in ARX's format, and the files that --hierarchy names."""

import codecs
import csv
import hashlib
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.table.columns import find_columns, listed

TOP = "*"
_END_OF_LINE = re.compile(r'([;,\t|]) *"?\*+"? *$')
_BYTES_PER_LINE = 200
_BYTES_PER_LETTER = 6
"""A file is held as bytes, as text and as the strings of its values."""


class Hierarchy:
    """A tree over a column's values. Level 0 holds the values, and level `height` the top.

    A name that stands at several levels is taken at the lowest of them.
    """

    def __init__(self, path: Path, memory: int) -> None:
        self.path = path
        self.height = 0
        self._above: list[dict[str, tuple[str, ...]]] = []
        """For each level, the ancestors of each name there, nearest first."""
        for number, names in _lines(path, memory):
            self._add(number, names)
        if not self._above:
            raise _broken(path, "it is empty")
        self.values = self._above[0].keys()
        self.nbytes = sum(_BYTES_PER_LINE + len(name) for names in self._above for name in names)

    def level_of(self, name: str) -> int | None:
        """The name's level, or None if the hierarchy lacks it. Spaces around it do not count."""
        name = name.strip()
        return next((level for level, names in enumerate(self._above) if name in names), None)

    def ancestors(self, name: str) -> tuple[str, ...]:
        """The names above this one, nearest first. A name that is lacking has only the top."""
        level = self.level_of(name)
        return (TOP,) if level is None else self._above[level][name.strip()]

    def _add(self, number: int, names: list[str]) -> None:
        if len(names) < 2 or set(names[-1]) != {TOP}:
            raise _broken(self.path, f"line {number:,} does not end with the top, {TOP}")
        if not self._above:
            self.height = len(names) - 1
            self._above = [{} for _ in names]
        if len(names) != self.height + 1:
            fault = f"line {number:,} has {len(names)} fields, and the first has {self.height + 1}"
            raise _broken(self.path, fault)
        if names[0] and not all(names):
            raise _broken(self.path, f"line {number:,} has an empty ancestor")
        names[-1] = TOP
        for level, name in enumerate(names):
            above = tuple(names[level + 1 :])
            if self._above[level].setdefault(name, above) != above:
                fault = f"line {number:,} gives its field {level + 1} a second parent"
                raise _broken(self.path, fault)


def load_hierarchies(
    flags: Sequence[str], names: list[str], positions: Sequence[int], memory: int
) -> dict[int, Hierarchy]:
    """The hierarchy of each of these columns that has one, by its position among `names`.

    A file given for a column wins over the one that a folder holds for it.
    """
    from_folders: dict[int, Path] = {}
    named: dict[int, Path] = {}
    for flag in flags:
        column, path = _column_and_path(flag)
        if column is None:
            from_folders |= _in_folder(path, names, positions)
            continue
        for position in find_columns(names, [column], "--hierarchy"):
            shown = listed([names[position]])
            if position not in positions:
                raise InputError(
                    f"--hierarchy names {shown}, which is not a key column. Drop one flag."
                )
            if named.setdefault(position, path) != path:
                raise InputError(f"--hierarchy gives {shown} two files. Keep one of them.")
    paths = from_folders | named
    total = sum(path.stat().st_size + 1 for path in paths.values())
    return {
        position: Hierarchy(path, memory * (path.stat().st_size + 1) // total)
        for position, path in sorted(paths.items())
    }


def hierarchy_files(flags: Sequence[str]) -> list[Path]:
    """Every file that these flags may stand for."""
    files = []
    for column, path in map(_column_and_path, flags):
        files += _csv_files(path) if column is None else [path]
    return files


def hierarchies_digest(flags: Sequence[str]) -> str:
    """A checksum of all the files that these flags stand for."""
    digest = hashlib.sha256()
    for path in hierarchy_files(flags):
        digest.update(path.name.encode(errors="replace"))
        digest.update(hashlib.sha256(_content(path)).digest())
    return digest.hexdigest()


def _column_and_path(flag: str) -> tuple[str | None, Path]:
    """What one flag names. A folder has no column. A name or a path may hold an equals sign."""
    if flag and Path(flag).is_dir():
        return None, Path(flag)
    for equals in re.finditer("=", flag):
        column, path = flag[: equals.start()], Path(flag[equals.end() :]).expanduser()
        if column and path.is_file():
            return column, path
    if "=" in flag:
        raise InputError(f"--hierarchy {flag!r} names a file that does not exist. Check the path.")
    raise InputError(
        "--hierarchy takes COLUMN=FILE, or a folder with a COLUMN.csv for each column, and "
        f"{flag!r} is neither."
    )


def _csv_files(folder: Path) -> list[Path]:
    files = (path for path in folder.glob("*") if path.suffix.lower() == ".csv")
    return sorted(path for path in files if path.is_file())


def _in_folder(folder: Path, names: list[str], positions: Sequence[int]) -> dict[int, Path]:
    files = {path.stem: path for path in _csv_files(folder)}
    stems = {position: names[position].strip() for position in positions}
    found = {position: files[stem] for position, stem in stems.items() if stem in files}
    if not found:
        raise InputError(
            f"The folder {folder} has no hierarchy for any key column. Name each file after its "
            f"column, as in {listed([f'{stem}.csv' for stem in stems.values()][:1])}."
        )
    return found


def _lines(path: Path, memory: int) -> Iterator[tuple[int, list[str]]]:
    """The number and the fields of each line that is not blank."""
    size = path.stat().st_size * _BYTES_PER_LETTER
    if size > memory or size + (content := _content(path)).count(b"\n") * _BYTES_PER_LINE > memory:
        raise ResourceError(
            f"The hierarchy {path} is too large for the memory budget. Raise --mem-budget, or "
            "leave out the lines of values that the table does not hold."
        )
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16", "replace") if is_wide else content.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
    end = _END_OF_LINE.search(re.split("[\r\n]", text.lstrip(), maxsplit=1)[0])
    delimiter = end[1] if end else ";"
    records = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for fields in records:
            if any(names := [field.strip() for field in fields]):
                yield records.line_num, names
    except csv.Error:
        raise _broken(path, f"line {records.line_num:,} is not delimited text") from None


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"The hierarchy {path} cannot be read: {error.strerror}.") from None


def _broken(path: Path, fault: str) -> InputError:
    return InputError(
        f"The hierarchy {path} is broken: {fault}. It takes no header, and one line for each "
        f"value, followed by its ancestors up to {TOP}, as in Kyiv;Ukraine;Europe;{TOP}"
    )
