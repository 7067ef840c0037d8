"""Opening a source with the reader that its content calls for."""

import contextlib
import hashlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import ReadOptions, is_path
from kyiv_ooc.table.read.reader import Reader, Workspace
from kyiv_ooc.table.read.streams import Input

_SIGNATURES = {
    "parquet": rb"PAR[1E][\x00-\x08\x0e-\x1f]",
    "arrow": rb"ARROW1\x00\x00|\xff\xff\xff\xff...\x00",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "spss": rb"\$FL[23]@\(#\)",
    "sas": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "xls": rb"\xd0\xcf\x11\xe0",
}


@contextlib.contextmanager
def open_source(source: Any, options: ReadOptions, workspace: Workspace) -> Iterator[Reader]:
    """Each reader is imported only when it is needed, since most bring a heavy library."""
    with contextlib.ExitStack() as stack:
        if not is_path(source):
            from kyiv_ooc.table.read.dataframes import open_frame

            _check_flags("data frame", options)
            yield open_frame(source)
        elif os.fspath(source) != "-" and os.path.isdir(source):
            from kyiv_ooc.table.read.parquet.reader import ParquetReader

            _check_flags("parquet", options)
            yield ParquetReader(Path(source), os.fspath(source), workspace)
        else:
            yield _open_file(Input(os.fspath(source), workspace, stack), options, workspace, stack)


def _open_file(
    opened: Input, options: ReadOptions, workspace: Workspace, stack: contextlib.ExitStack
) -> Reader:
    kind = options.input_format or ("excel" if opened.is_workbook else _signed_format(opened))
    if kind == "xls":
        raise InputError(
            f"{opened.name} is an old .xls workbook, or has a password. Save it as .xlsx with no "
            "password, or as CSV."
        )
    _check_flags(kind, options)
    if kind in ("csv", "transactions"):
        from kyiv_ooc.table.read.text.delimited import open_text

        if opened.is_workbook:
            raise InputError(f"{opened.name} is an Excel workbook. Leave --input-format out.")
        return open_text(opened, options)
    if kind == "excel":
        from kyiv_ooc.table.read.workbook.reader import ExcelReader

        return ExcelReader(opened.as_file(), opened.name, options, workspace, stack)
    if kind in ("parquet", "arrow"):
        from kyiv_ooc.table.read.ipc.reader import IpcReader
        from kyiv_ooc.table.read.parquet.reader import ParquetReader

        if kind == "arrow":
            return IpcReader(opened.as_file(), opened.name, workspace)
        return ParquetReader(opened.as_file(), opened.name, workspace)
    from kyiv_ooc.table.read.survey.reader import SurveyReader

    return SurveyReader(opened.as_file(), opened.name, kind, options.encoding, workspace)


def _signed_format(opened: Input) -> str:
    start = opened.stream.peek(32)
    signed = (kind for kind, mark in _SIGNATURES.items() if re.match(mark, start, re.DOTALL))
    return next(signed, "csv")


def _check_flags(kind: str, options: ReadOptions) -> None:
    """Refuse a flag that would be ignored, since its user expects something of it."""
    text = ("csv", "transactions")
    flags = {
        "--sheet": (options.sheet is not None, ("excel",)),
        "--delimiter": (options.delimiter, text),
        "--encoding": (options.encoding, (*text, "stata", "spss", "sas", "xpt")),
        "--skip-rows": (options.skip_rows, (*text, "excel")),
        "--no-header": (options.header is False, (*text, "excel")),
    }
    for flag, (given, kinds) in flags.items():
        if given and kind not in kinds:
            raise InputError(f"{flag} does not apply to {kind} input. Leave it out.")


def file_stamp(source: Any) -> tuple[int, int, int] | None:
    """Changes when a file is written to or replaced."""
    with contextlib.suppress(OSError, ValueError):
        if is_path(source):
            status = os.stat(source)
            return status.st_ino, status.st_size, status.st_mtime_ns
    return None


def source_digest(source: Any, check: Callable[[], None] = lambda: None) -> str | None:
    """A digest of a regular file's bytes; None for anything that cannot be read twice."""
    if not is_path(source) or not os.path.isfile(source):
        return None
    if os.fspath(source) == "-" or os.fspath(source).startswith(("/dev/stdin", "/dev/fd/")):
        return None
    digest, piece = hashlib.sha256(), memoryview(bytearray(1 << 18))
    try:
        with open(source, "rb", buffering=0) as file:
            while size := file.readinto(piece):
                digest.update(piece[:size])
                check()
    except OSError:
        return None  # reading it will say what is wrong
    return digest.hexdigest()
