"""The table as it stands: first the input, and then each round's copy of the one before."""

import contextlib
import os
import shlex
from collections.abc import Iterator, Sized
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from kyiv_ooc.options.reading import DELIMITER_NAMES, ReadOptions, is_path
from kyiv_ooc.protection.blanks import Blanks
from kyiv_ooc.protection.output import Output, copy_bytes
from kyiv_ooc.system.durable import writing_to
from kyiv_ooc.table.cells import Workspace
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.table.read.sources import source_digest
from kyiv_ooc.table.read.streams import Input
from kyiv_ooc.table.write.text import string_batches, write_blanked

_TEXT_FORMATS = ("csv", "transactions")


class Draft(NamedTuple):
    source: Any
    options: ReadOptions
    """For a copy these leave nothing to detection, which blanks could sway."""
    asked: ReadOptions
    """The user's own flags, less those that no longer apply."""
    lost_rows: np.ndarray = np.empty(0, np.int64)
    """Rows of the draft before that are now empty lines."""
    has_formulas: bool = False


def first_draft(source: Any, options: ReadOptions, workspace: Workspace) -> Draft:
    """The input, saved in the scratch folder if it can be read only once."""
    if not is_path(source) and not isinstance(source, Sized):
        from kyiv_ooc.protection.converting import typed_batches, write_parquet

        path = workspace.folder / "input.parquet"
        with new_file(path) as out:
            write_parquet(typed_batches(source, options, workspace, "arrow"), out)
        return Draft(path, replace(options, input_format=None), options)
    if is_path(source) and _is_stream(os.fspath(source)):
        with contextlib.ExitStack() as stack:
            opened = Input(os.fspath(source), workspace, stack)
            path = workspace.folder / f"input{opened.suffix}"
            with new_file(path) as out:
                # A workbook's stream is spent on finding out what it is.
                content = opened.as_file().open("rb") if opened.is_workbook else opened.stream
                with contextlib.closing(content):
                    copy_bytes(content.read, out, workspace.check)
        return Draft(path, options, options)
    return Draft(source, options, options)


def next_draft(
    draft: Draft,
    table: EncodedTable,
    blanks: Blanks,
    output: Output,
    path: Path,
    workspace: Workspace,
) -> Draft:
    """Copy the draft, which `table` encodes, to `path` with these blanks."""
    dialect = table.description["source"]
    with new_file(path) as out:
        if output.is_parquet or dialect["format"] not in _TEXT_FORMATS:
            return _converted(draft, table, blanks, output, out, workspace)._replace(source=path)
        name, lost = os.fspath(draft.source), np.empty(0, np.int64)
        if table.transactions:
            from kyiv_ooc.protection.baskets import write_baskets

            lost = write_baskets(name, draft.options, table, blanks, out, workspace)
        else:
            write_blanked(name, draft.options, table.description, blanks.grid, out, workspace)
    return draft._replace(source=path, options=_settled(draft.options, table), lost_rows=lost)


def fingerprint(source: Any, workspace: Workspace) -> object:
    """Something that changes when the input does."""
    if is_path(source) and os.path.isdir(source):
        found = sorted(
            Path(parent, name)
            for parent, _, names in os.walk(source, followlinks=True)
            for name in names
            if not Path(parent).resolve().is_relative_to(workspace.folder.resolve())
        )
        return [(path, path.stat().st_size, path.stat().st_mtime_ns) for path in found]
    return source_digest(source, workspace.check)


def settling_flags(draft: Draft) -> str:
    """The flags that the user left to detection, as they would be typed."""
    options, asked = draft.options, draft.asked
    flags = ["--header" if options.header else "--no-header"] * (asked.header is None)
    for field in ("input_format", "delimiter", "skip_rows"):
        if (value := getattr(options, field)) is not None and getattr(asked, field) is None:
            flags += [f"--{field.replace('_', '-')}", DELIMITER_NAMES.get(value, str(value))]
    if options.columns != asked.columns:
        flags += ["--columns", ",".join(options.columns)]
    return shlex.join(flags)


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    with writing_to(path), open(path, "xb") as out:
        yield out


def _is_stream(name: str) -> bool:
    if name == "-" or name.startswith(("/dev/stdin", "/dev/fd/")):
        return True
    return not (os.path.isfile(name) or os.path.isdir(name))


def _settled(options: ReadOptions, table: EncodedTable) -> ReadOptions:
    dialect = table.description["source"]
    options = replace(
        options,
        input_format=dialect["format"],
        delimiter=dialect["delimiter"],
        header=dialect["header"],
        skip_rows=dialect["skipped_lines"],
    )
    # Unless it is asked for, a nameless last column of blanks would pass for a trailing delimiter.
    if table.columns[-1:] == [f"c{len(dialect['columns'])}"]:
        return replace(options, columns=tuple(table.columns), exclude=())
    return options


def _converted(
    draft: Draft,
    table: EncodedTable,
    blanks: Blanks,
    output: Output,
    out: BinaryIO,
    workspace: Workspace,
) -> Draft:
    from kyiv_ooc.protection.converting import blanked, typed_batches, write_csv, write_parquet

    source, options, dialect = draft.source, draft.options, table.description["source"]
    keys = dialect["key_positions"]
    asked = ReadOptions(options.columns, options.exclude, options.missing, options.na)
    asked = replace(asked, bins=options.bins)
    if output.is_parquet:
        batches = typed_batches(source, options, workspace, dialect["format"])
        write_parquet(blanked(batches, keys, blanks.grid), out)
        return Draft(None, asked, asked)
    delimiter = "\t" if output.suffix in (".tsv", ".tab") else ","
    batches = string_batches(source, options, workspace)
    formulas = write_csv(blanked(batches, keys, blanks.grid), out, delimiter)
    settled = replace(asked, input_format="csv", delimiter=delimiter, header=True, skip_rows=0)
    return Draft(None, settled, asked, has_formulas=formulas)
