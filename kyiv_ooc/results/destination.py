"""Where a result is written: a file that appears whole or not at all, or a stream.

A file is what its name says, so its ending chooses the format and the compression. No output may
replace an input, or be added to the run's own directory.
"""

import contextlib
import errno
import os
import shutil
import stat
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.compression import compressed, split_compression
from kyiv_ooc.options.reading import is_path
from kyiv_ooc.system.files import writing_to
from kyiv_ooc.system.pipes import is_standard_output, is_stream
from kyiv_ooc.system.scratch import drafting

if TYPE_CHECKING:
    from kyiv_ooc.store.manifest import Manifest


@dataclass(frozen=True)
class OffLimits:
    """The files and folders that no output may touch."""

    run_dir: Path | None = None
    inputs: Sequence[str] = ()
    """Files and folders, or `-` for whatever standard input reads."""
    digest: str | None = None
    """The digest of an input file, which finds it wherever it has been moved or copied."""
    size: int | None = None
    """The size of that file, if known. A file of another size need not be read."""
    folder_name: str | None = None
    """An input folder of which only the relative path is known."""

    @classmethod
    def of_job(
        cls, sources: Iterable[Any], run_dir: Path | None, hierarchy: Sequence[str] = ()
    ) -> "OffLimits":
        """For a job that is about to read `sources`, with these --hierarchy flags."""
        paths = [os.fspath(source) for source in sources if is_path(source)]
        return cls(run_dir, paths + _hierarchy_files(hierarchy))

    @classmethod
    def of_run(cls, run_dir: Path, manifest: "Manifest") -> "OffLimits":
        table, inputs = manifest.table, _hierarchy_files(manifest.options.hierarchy)
        if table.source_path is not None:
            size = os.path.getsize(table.source_path) if os.path.isfile(table.source_path) else None
            inputs.append(table.source_path)
            if not os.path.exists(table.source_path):  # it may have moved together with the run
                inputs += _guesses(manifest.input, run_dir)
            return cls(run_dir, inputs, table.source_digest, size)
        if manifest.input in ("-", "a table"):
            return cls(run_dir, inputs)
        # Version 0.1 kept only the path as it was typed, and took no digest of a folder.
        was_folder = table.source_digest is None and table.source.format == "parquet"
        inputs += _guesses(manifest.input, run_dir)
        folder_name = manifest.input if was_folder else None
        return cls(run_dir, inputs, table.source_digest, folder_name=folder_name)

    def check(self, name: str) -> None:
        """Refuse the output `name`, whatever links lead from it to an input."""
        streaming = is_standard_output(name)
        status = _file_status(sys.stdout if streaming else name)
        folders = [] if streaming else list(Path(os.path.realpath(name)).parents)
        if self.run_dir is not None and _is_among(self.run_dir, folders):
            raise InputError(
                f"Cannot write {name}: it is inside the run directory {self.run_dir}, whose files "
                "belong to the run. Give -o a path outside it."
            )
        if any(_is_among(path, folders) for path in self.inputs) or self._is_named(folders):
            raise InputError(
                f"Cannot write {name}: it is inside the input folder, which is never changed. "
                "Give -o a path outside it."
            )
        if status is None:
            return
        if any(os.path.samestat(status, other) for other in self._input_statuses()):
            shown = "Standard output" if streaming else name
            raise InputError(f"{shown} is the input, which is never overwritten. Change -o.")
        if not streaming and self._has_input_content(name, status):
            raise InputError(
                f"{name} is the input, or a copy of it, and is never overwritten. Change -o."
            )

    def _is_named(self, folders: list[Path]) -> bool:
        parts = PurePath(os.path.normpath(self.folder_name or ".")).parts
        ending = tuple(part for part in parts if part != os.pardir)
        return bool(ending) and any(folder.parts[-len(ending) :] == ending for folder in folders)

    def _input_statuses(self) -> Iterator[os.stat_result]:
        for path in self.inputs:
            files = [sys.stdin] if path == "-" else _files_of(path)
            yield from filter(None, map(_file_status, files))

    def _has_input_content(self, name: str, status: os.stat_result) -> bool:
        if self.digest is None or self.size not in (None, status.st_size):
            return False
        from kyiv_ooc.formats.sources import source_digest

        return source_digest(name) == self.digest


def _guesses(typed: str, run_dir: Path) -> list[str]:
    """Where a path typed when the run was made may lead: from here, or from beside the run."""
    return [typed, os.path.join(os.path.dirname(os.path.abspath(run_dir)), typed)]


def _hierarchy_files(flags: Sequence[str]) -> list[str]:
    """The files that these --hierarchy flags name, as far as they can be found from here."""
    files: list[str] = []
    for flag in flags:
        from kyiv_ooc.table.recoding.hierarchy import hierarchy_files

        with contextlib.suppress(InputError):
            files += map(os.fspath, hierarchy_files([flag]))
    return files


def _files_of(path: str) -> Iterator[str]:
    yield path
    for folder, _, names in os.walk(path):
        yield from (os.path.join(folder, name) for name in names)


def _file_status(file: Any) -> os.stat_result | None:
    """The status of a path or an open stream, or None unless that is a regular file."""
    try:
        status = os.stat(file) if isinstance(file, str) else os.fstat(file.fileno())
    except (OSError, ValueError, AttributeError):
        return None
    return status if stat.S_ISREG(status.st_mode) else None


def _is_among(path: Path | str, folders: list[Path]) -> bool:
    """Whether `path` is one of the folders: by identity if it exists, and otherwise by name."""
    if path == "-":
        return False
    if not os.path.isdir(path):
        return Path(os.path.realpath(path)) in folders
    return any(folder.is_dir() and folder.samefile(path) for folder in folders)


ITEMSET_FORMATS = ("csv", "jsonl", "parquet")

_FORMAT_BY_ENDING = {
    ".csv": "csv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".parquet": "parquet",
    ".parq": "parquet",
    ".pq": "parquet",
    ".html": "html",
    ".htm": "html",
}
_OTHER_ENDINGS = (
    *(".tsv", ".tab", ".psv", ".json", ".xml", ".yaml", ".yml", ".sql", ".md", ".tex"),
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".docx", ".doc", ".odt", ".rtf", ".pptx"),
    *(".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt", ".rds", ".rda", ".rdata", ".mat"),
    *(".arrow", ".arrows", ".feather", ".ipc", ".orc", ".avro", ".h5", ".hdf5", ".dbf"),
    *(".db", ".sqlite", ".sqlite3", ".duckdb", ".pkl", ".pickle", ".npy", ".npz"),
    *(".pdf", ".png", ".jpg", ".jpeg", ".svg"),
    *(".tar", ".tgz", ".7z", ".rar", ".lz4", ".lzma", ".lz", ".br", ".z", ".snappy"),
)
"""Formats that no result has. An ending that promises nothing, such as .out, is allowed."""


class ResultFile(NamedTuple):
    """An output that has been checked."""

    name: str
    format: str

    @contextlib.contextmanager
    def open(self) -> Iterator[BinaryIO]:
        with open_output(self.name) as out, compressed(out, self.name) as stream:
            yield stream


@contextlib.contextmanager
def open_output(name: str) -> Iterator[BinaryIO]:
    """Standard output for `-`, a device or pipe as it is, and otherwise a private new file."""
    if is_standard_output(name):
        with writing_to(Path("standard output")):
            sys.stdout.flush()
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
    elif is_stream(name):
        with writing_to(Path(name)), open(name, "ab") as out:
            yield out
    else:
        with drafting(Path(os.path.realpath(name))) as draft, open(draft, "wb") as out:
            yield out


@contextlib.contextmanager
def publishing(name: str, scratch: Path) -> Iterator[Path]:
    """A file to write and to read back, which goes to the output if the block ends well."""
    if is_stream(name):
        yield (draft := scratch / Path(name).name)
        with open(draft, "rb") as finished, open_output(name) as out:
            shutil.copyfileobj(finished, out)
    else:
        with drafting(Path(os.path.realpath(name))) as draft:
            yield draft


def result_file(
    output: os.PathLike[str] | str,
    off_limits: OffLimits,
    formats: Sequence[str],
    asked: str | None = None,
) -> ResultFile:
    """The format is the one `asked` for by --format, else the name's, else the first of them."""
    name = os.fspath(output)
    if asked is not None and asked not in formats:
        raise InputError(f"--format must be one of {', '.join(formats)}, not {asked!r}.")
    check_output(name, off_limits)
    ending = PurePath(split_compression(name)[0]).suffix.lower()
    named = "jsonl" if (ending, asked) == (".json", "jsonl") else _FORMAT_BY_ENDING.get(ending)
    if named not in formats and (named or ending in _OTHER_ENDINGS):
        endings = " or ".join(f".{format}" for format in formats)
        raise InputError(
            f"Cannot write {name}: this result is not written in the format {ending}. Give -o a "
            f"name that ends in {endings}, with .gz after it to compress."
        )
    return ResultFile(name, asked or named or formats[0])


def check_output(output: os.PathLike[str] | str, off_limits: OffLimits) -> None:
    """Refuse an output that would fail or do harm, before any work is spent on it."""
    name = os.fspath(output)
    if not is_standard_output(name):
        _check_writable(name)
    off_limits.check(name)


def write_all(out: BinaryIO, content: bytes | memoryview) -> None:
    """Under `python -u` standard output is unbuffered, and may take only part of a write."""
    rest = memoryview(content)
    while len(rest):
        rest = rest[out.write(rest) or 0 :]


def _check_writable(name: str) -> None:
    if not name or name.endswith((os.sep, "/")) or os.path.isdir(name):
        raise InputError(f"Cannot write {name or '.'}: it is a folder. Give -o a file name.")
    try:
        stream = is_stream(name)
    except OSError as error:
        raise InputError(f"Cannot write {name}: {error.strerror}. Give -o another path.") from None
    if stream:
        allowed = os.access(name, os.W_OK)
    else:
        path = Path(os.path.realpath(name))
        if not path.parent.is_dir():
            raise InputError(
                f"Cannot write {name}: there is no folder {path.parent}. Create it, or give -o "
                "another path."
            )
        allowed = os.access(path.parent, os.W_OK | os.X_OK)
        allowed &= os.access(path, os.W_OK) or not path.exists()
    if not allowed:
        raise InputError(f"Cannot write {name}: {os.strerror(errno.EACCES)}. Give -o another path.")
