"""Opening a source with the reader that its content calls for."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.digest import unchanged
from kyiv_ooc.formats.reader import Reader, Workspace
from kyiv_ooc.formats.streams import Input
from kyiv_ooc.options.reading import ReadOptions, is_path

_SIGNATURES = {
    "parquet": rb"PAR1[\x00-\x08\x0e-\x1f]",
    "arrow": rb"ARROW1\x00\x00|\xff\xff\xff\xff...\x00",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "spss": rb"\$FL[23]@\(#\)",
    "sas": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "excel": rb"\xd0\xcf\x11\xe0",
}
_NOT_READ = {
    rb"PARE[\x00-\x08\x0e-\x1f]": ("encrypted Parquet", "Save it without encryption."),
    rb"FEA1\x00": ("in version 1 of Feather", "Save it in version 2, or as Parquet."),
    rb"\x1c\x00{7}ENCRYPTEDSAV": ("an SPSS file with a password", "Save it without one."),
    rb"\*\*COMPRESSED\*\* \*\*COMPRESSED": (
        "in the format of SAS's PROC CPORT",
        "Import it with PROC CIMPORT, and name the .sas7bdat file.",
    ),
    rb"\x00{12}\xc2\xea\x81\x63": ("a SAS catalog", "Name the .sas7bdat file."),
}
"""Files that would otherwise be taken for damaged ones: what each is, and what to do."""


class SharedOptions(ReadOptions):
    """Options for several tables at once. Each takes those that apply to its format."""


@contextlib.contextmanager
def open_source(source: Any, options: ReadOptions, workspace: Workspace) -> Iterator[Reader]:
    """The reader of a file, pipe, folder or table in memory.

    A source that has changed meanwhile is refused when the block ends, so commit nothing inside it.
    Each reader is imported only when it is needed, since most bring a heavy library.
    """
    with unchanged(source), contextlib.ExitStack() as stack:
        if not is_path(source):
            from kyiv_ooc.formats.dataframes import open_frame

            _check_flags("data frame", options)
            yield open_frame(source)
        elif os.fspath(source) != "-" and os.path.isdir(source):
            from kyiv_ooc.formats.parquet import ParquetReader

            _check_flags("parquet", options)
            yield ParquetReader(Path(source), os.fspath(source), workspace)
        else:
            yield _open_file(Input(os.fspath(source), workspace, stack), options, workspace, stack)


def _open_file(
    opened: Input, options: ReadOptions, workspace: Workspace, stack: contextlib.ExitStack
) -> Reader:
    kind = options.input_format or ("excel" if opened.is_workbook else _signed_format(opened))
    _check_flags(kind, options)
    if kind in ("csv", "transactions"):
        from kyiv_ooc.formats.text.reader import TextFileReader

        if opened.is_workbook:
            raise InputError(f"{opened.name} is an Excel workbook. Leave --input-format out.")
        return TextFileReader(opened, options, workspace.workers)
    if kind == "excel":
        from kyiv_ooc.formats.workbook.reader import WorkbookReader

        return WorkbookReader(opened.as_file(), opened.name, options, workspace, stack)
    if kind == "arrow":
        from kyiv_ooc.formats.ipc import IpcReader

        return IpcReader(opened.as_file(), opened.name, workspace, stack)
    path, name, encoding = opened.as_file(), opened.name, options.encoding
    if kind == "parquet":
        from kyiv_ooc.formats.parquet import ParquetReader

        return ParquetReader(path, name, workspace)
    from kyiv_ooc.formats.survey import portable, sas, spss, stata

    readers = (stata.StataReader, spss.SpssReader, portable.PortableReader)
    by_format = {each.format: each for each in (*readers, sas.SasReader, sas.TransportReader)}
    return by_format[kind](path, name, encoding, workspace)


def _signed_format(opened: Input) -> str:
    start = opened.stream.peek(512)  # every signature lies within these
    for mark, (what, advice) in _NOT_READ.items():
        if re.match(mark, start, re.DOTALL):
            raise InputError(f"{opened.name} is {what}, which cannot be read. {advice}")
    if b"SPSSPORT" in start.translate(None, b"\r\n"):
        from kyiv_ooc.formats.survey.portable import is_portable

        if is_portable(start):
            return "por"
    signed = (kind for kind, mark in _SIGNATURES.items() if re.match(mark, start, re.DOTALL))
    return next(signed, "csv")


def _check_flags(kind: str, options: ReadOptions) -> None:
    """Refuse a flag that would be ignored, since its user expects something of it."""
    if options.any_format or isinstance(options, SharedOptions):
        return
    text = ("csv", "transactions")
    flags = {
        "--sheet": (options.sheet is not None, ("excel",)),
        "--delimiter": (options.delimiter, text),
        "--encoding": (options.encoding, (*text, "stata", "spss", "por", "sas", "xpt")),
        "--skip-rows": (options.skip_rows, (*text, "excel")),
        "--header-rows": (options.header_rows is not None, (*text, "excel")),
        "--skip-footer": (options.skip_footer, (*text, "excel")),
        "--quoting": (options.quoting, text),
        "--no-header": (options.header is False, (*text, "excel")),
    }
    for flag, (given, kinds) in flags.items():
        if given and kind not in kinds:
            raise InputError(f"{flag} does not apply to {kind} input. Leave it out.")
