"""Where a result is written: a file that appears whole or not at all, or a stream.

A file is what its name says, so its ending chooses the format and the compression.
"""

import contextlib
import errno
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath
from typing import BinaryIO, NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.results.off_limits import OffLimits
from kyiv_ooc.system.durable import writing_to
from kyiv_ooc.system.pipes import is_standard_output, is_stream
from kyiv_ooc.system.scratch import drafting
from kyiv_ooc.table.write.compress import compressed, split_compression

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
