"""Copying a source, with some cells changed, to a file of any format or to a table in memory."""

import shutil
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.system.budget import reading_shares
from kyiv_ooc.system.durable import writing_to
from kyiv_ooc.system.memory import release_memory, resident_bytes
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.read.reader import Reader, Workspace
from kyiv_ooc.table.read.sources import open_source
from kyiv_ooc.table.read.text.delimited import TextFileReader
from kyiv_ooc.table.write import dataframes
from kyiv_ooc.table.write.arrow import write_ipc, write_parquet
from kyiv_ooc.table.write.compress import compressed
from kyiv_ooc.table.write.delimited import write_delimited
from kyiv_ooc.table.write.editing import EditedTable, edit_table
from kyiv_ooc.table.write.edits import Edits, Written
from kyiv_ooc.table.write.spool import random_order
from kyiv_ooc.table.write.target import Target
from kyiv_ooc.table.write.verbatim import copy_text


def write_copy(
    source: Any,
    options: ReadOptions,
    edits: Edits,
    target: Target,
    path: Path,
    workspace: Workspace,
) -> Written:
    """Write `path`, a draft that the caller checks and publishes.

    `workspace.memory` is all that the copying may add to the process.
    """
    ceiling = resident_bytes() + workspace.memory
    with writing_to(path), ExitStack() as stack:
        file = stack.enter_context(open(path, "wb"))
        with open_source(source, options, _for_reading(workspace)) as reader:
            if isinstance(reader, TextFileReader) and _keeps_its_bytes(reader, target):
                with compressed(file, target.name) as out:
                    return copy_text(source, reader, options, edits, out, workspace)
            table = edit_table(reader, options, edits, target.format == "csv", workspace, stack)
        del reader
        out = stack.enter_context(compressed(file, target.name))
        names = _write_table(table, target, out, workspace.folder, ceiling)
    notices = table.losses.notices()
    return Written(table.spool.rows, names, _reading(target, options), notices)


def copy_table(
    source: Any, options: ReadOptions, edits: Edits, workspace: Workspace
) -> tuple[Any, Written]:
    """The copy of a pandas or a polars table as one of these, and of any other as Arrow's."""
    with ExitStack() as stack, open_source(source, options, _for_reading(workspace)) as reader:
        library, kept = reader.details()["format"], edits.kept(len(reader.names))
        is_frame = library in ("pandas", "polars")
        in_order = replace(edits, shuffle=False) if is_frame else edits
        table = edit_table(reader, options, in_order, False, workspace, stack)
        if library == "pandas":
            copy = dataframes.pandas_table(source, table, kept)
            if edits.shuffle:  # an index would give the order back
                copy = copy.iloc[random_order(len(copy))].reset_index(drop=True)
        elif library == "polars":
            copy = dataframes.polars_table(source, table, kept)
            if edits.shuffle:
                copy = copy[random_order(len(copy))]
        else:
            copy = dataframes.arrow_table(table)
    names = [column.name for column in table.columns]
    return copy, Written(len(copy), names, options, table.losses.notices())


def require_fit(reader: Reader, target: Target) -> None:
    if reader.transactions and target.format != "csv":
        raise InputError(f"A copy of transactions is text, not {target.suffix}. Change -o.")


def _keeps_its_bytes(reader: Reader, target: Target) -> bool:
    require_fit(reader, target)
    if target.format != "csv":
        return False
    return reader.transactions or not target.has_tabs or reader.details()["delimiter"] == "\t"


def _write_table(
    table: EditedTable, target: Target, out: BinaryIO, folder: Path, ceiling: int
) -> list[str]:
    """Returns the names of the columns. `ceiling` is the most that the process may hold."""
    names = [column.name for column in table.columns]
    if target.format == "csv":
        write_delimited(table, _delimiter(target), out)
    elif target.format == "parquet":
        write_parquet(table, out)
    elif target.format == "arrow":
        write_ipc(table, out)
    elif target.format == "excel":
        from kyiv_ooc.table.write.workbook import write_workbook

        with scratch_folder(folder) as scratch:
            write_workbook(table, scratch, out)
    else:
        from kyiv_ooc.table.write.survey.writer import SurveyWriter

        release_memory()
        writer = SurveyWriter(table, target.format, ceiling - resident_bytes())
        with scratch_folder(folder) as scratch:
            writer.write(scratch / "draft")
            with open(scratch / "draft", "rb") as draft:
                shutil.copyfileobj(draft, out)
        names = writer.names
    return names


def _reading(target: Target, options: ReadOptions) -> ReadOptions:
    """The options that read a converted copy."""
    is_text, has_layout = target.format == "csv", target.format in ("csv", "excel")
    return replace(
        options,
        input_format=target.format,
        delimiter=_delimiter(target) if is_text else None,
        encoding="utf-8" if is_text else None,
        quoting="double" if is_text else None,
        header=True if has_layout else None,
        header_rows=1 if has_layout else None,
        skip_rows=0 if has_layout else None,
        skip_footer=0 if has_layout else None,
        sheet=None,
    )


def _delimiter(target: Target) -> str:
    return "\t" if target.has_tabs else ","


def _for_reading(workspace: Workspace) -> Workspace:
    shares = reading_shares(workspace.memory)
    return workspace._replace(memory=shares.buffers, largest_piece=shares.largest_piece)
