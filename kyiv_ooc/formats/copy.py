"""Copying a source, with some cells changed, to a file of any format or to a table in memory.

Text that is copied as text keeps its bytes. Any other copy is edited into a spool (`edits`),
from which the writer of its format takes it.
"""

import shutil
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path, PurePath
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.arrow import Batches
from kyiv_ooc.formats.compression import compressed, content_suffix, split_compression
from kyiv_ooc.formats.dataframes import copy_of_frame
from kyiv_ooc.formats.edits import EditedTable, Edits, Written
from kyiv_ooc.formats.sources import Reader, Workspace, open_source
from kyiv_ooc.formats.text.reader import TextFileReader
from kyiv_ooc.formats.text.writer import copy_text, write_delimited
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.system.budget import reading_shares
from kyiv_ooc.system.files import writing_to
from kyiv_ooc.system.memory import release_memory, resident_bytes
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.system.shell import import_extra

_FORMATS = {
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".arrow", ".feather", ".ipc"), "arrow"),
    ".dta": "stata",
    ".sav": "spss",
    ".xlsx": "excel",
}
_NOT_WRITTEN = (
    *(".xlsm", ".xlsb", ".xls", ".ods", ".fods", ".numbers", ".zsav", ".por", ".sas7bdat", ".xpt"),
    *(".json", ".jsonl", ".ndjson", ".xml", ".html", ".htm", ".pdf", ".doc", ".docx", ".yaml"),
    *(".orc", ".avro", ".h5", ".hdf5", ".npy", ".npz", ".mat", ".pkl", ".pickle", ".rds", ".rdata"),
    *(".rda", ".db", ".sqlite", ".duckdb", ".dbf", ".tar", ".tgz", ".7z", ".rar", ".lz4", ".br"),
)
_LIBRARIES = {
    "stata": ("survey", ["pyreadstat", "pandas"]),
    "spss": ("survey", ["pyreadstat", "pandas"]),
    "excel": ("excel", ["xlsxwriter"]),
}
_NO_SKIPPED_LINES = (
    "The copy has one header row and none of the skipped lines. Read it without --skip-rows, "
    "--header-rows and --skip-footer."
)


class Target(NamedTuple):
    """What the name of an output asks for."""

    format: str
    """As --input-format names it. Any ending that we do not know means "csv": text."""
    name: str
    """The file's whole name."""
    delimiter: str
    """The one that the ending stands for, if the format is text."""


def target_for(path: PurePath) -> Target:
    """Refuses a format that we do not write, or whose library is not installed."""
    inner_name, compression = split_compression(path.name)
    suffix = PurePath(inner_name).suffix.lower()
    if suffix in _NOT_WRITTEN or split_compression(inner_name)[1]:
        raise InputError(
            f"A copy cannot be written as {suffix}{compression}. Give -o a name that ends in .csv, "
            ".tsv, .parquet, .arrow, .dta, .sav or .xlsx."
        )
    target = Target(
        _FORMATS.get(suffix, "csv"), path.name, "\t" if suffix in (".tsv", ".tab") else ","
    )
    extra, modules = _LIBRARIES.get(target.format, ("", []))
    for module in modules:
        if find_spec(module) is None:  # an import would hold its memory throughout the search
            import_extra(module, extra, f"Writing {suffix} files")
    return target


def write_copy(
    source: Any,
    options: ReadOptions,
    edits: Edits,
    target: Target,
    path: Path,
    workspace: Workspace,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Written:
    """Write `path`, a draft that the caller checks and publishes.

    `workspace.memory` is all that the copying may add to the process.
    """
    ceiling = resident_bytes() + workspace.memory
    with writing_to(path), ExitStack() as stack:
        file = stack.enter_context(open(path, "wb"))
        with open_source(source, options, _for_reading(workspace)) as reader:
            require_fit(reader, target)
            if (
                isinstance(reader, TextFileReader)
                and target.format == "csv"
                and (reader.transactions or target.delimiter in (",", reader.syntax.delimiter))
            ):
                with compressed(file, target.name) as out:
                    return copy_text(source, reader, options, edits, out, workspace, progress)
            table = EditedTable(reader, options, edits, target.format, workspace, stack, progress)
        del reader
        out = stack.enter_context(compressed(file, target.name))
        _write_table(table, target, out, workspace.folder, ceiling)
    if options.skip_rows or options.skip_footer or (options.header_rows or 0) > 1:
        table.note(_NO_SKIPPED_LINES)
    return Written(table.spool.rows, table.names, _reading(target, options), table.notices())


def copy_table(
    source: Any, options: ReadOptions, edits: Edits, workspace: Workspace
) -> tuple[Any, Written]:
    """The copy of a pandas or a polars table as one of these, and of any other as Arrow's."""
    with ExitStack() as stack, open_source(source, options, _for_reading(workspace)) as reader:
        if reader.details()["format"] in ("pandas", "polars"):
            in_order = replace(edits, shuffle=False)
            table = EditedTable(reader, options, in_order, "arrow", workspace, stack)
            copy = copy_of_frame(source, table, edits.shuffle)
        else:
            table = EditedTable(reader, options, edits, "arrow", workspace, stack)
            batches = Batches(table)
            copy = pa.Table.from_batches(batches, batches.schema)
    return copy, Written(len(copy), table.names, options, table.notices())


def require_fit(reader: Reader, target: Target) -> None:
    """Refuse a copy of transactions in a format that has columns."""
    if reader.transactions and target.format != "csv":
        suffix = content_suffix(target.name)
        raise InputError(f"A copy of transactions is text, not {suffix}. Change -o.")


def _write_table(
    table: EditedTable, target: Target, out: BinaryIO, folder: Path, ceiling: int
) -> None:
    """`ceiling` is the most that the process may hold."""
    if target.format == "csv":
        write_delimited(table, target.delimiter, out)
    elif target.format in ("parquet", "arrow"):
        from kyiv_ooc.formats import ipc, parquet

        batches = Batches(table)
        write = parquet.write_parquet if target.format == "parquet" else ipc.write_ipc
        write(batches.schema, batches, out)
    elif target.format == "excel":
        from kyiv_ooc.formats.workbook.writer import write_workbook

        with scratch_folder(folder) as scratch:
            write_workbook(table, scratch, out)
    else:
        from kyiv_ooc.formats.survey import spss, stata

        release_memory()
        program = stata.StataCopy if target.format == "stata" else spss.SpssCopy
        with scratch_folder(folder) as scratch:
            program(table, ceiling - resident_bytes()).write(scratch / "draft")
            with open(scratch / "draft", "rb") as draft:
                shutil.copyfileobj(draft, out)


def _reading(target: Target, options: ReadOptions) -> ReadOptions:
    """The options that read a converted copy."""
    is_text, has_layout = target.format == "csv", target.format in ("csv", "excel")
    return replace(
        options,
        input_format=target.format,
        delimiter=target.delimiter if is_text else None,
        encoding="utf-8" if is_text else None,
        quoting="double" if is_text else None,
        header=True if has_layout else None,
        header_rows=1 if has_layout else None,
        skip_rows=0 if has_layout else None,
        skip_footer=0 if has_layout else None,
        sheet=None,
    )


def _for_reading(workspace: Workspace) -> Workspace:
    shares = reading_shares(workspace.memory)
    return workspace._replace(memory=shares.buffers, largest_piece=shares.largest_piece)
