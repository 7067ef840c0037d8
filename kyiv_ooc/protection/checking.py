"""The final check: the finished copy is read back and searched, as its user would do.

It catches any fault of the writers, and any format that merges or splits values.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Aside, Observer
from kyiv_ooc.formats.edits import Written
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.formats.sources import open_source
from kyiv_ooc.jobs.mining import open_job
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.reading import DELIMITER_NAMES, ReadOptions
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.protection.risk import assess
from kyiv_ooc.protection.source import NO_ROLES, NO_RULES, read_again
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.system.shell import command_line
from kyiv_ooc.table.columns import numbered_names
from kyiv_ooc.table.encoding.values import missing_tokens

_NOT_AS_WRITTEN = (
    "The copy does not read back as it was written, so it is not known to be clean and was not "
    "kept. Give -o a name with another ending, such as .parquet or .csv."
)


def check_copy(
    copy: Any,
    written: Written,
    columns: Columns,
    request: Request,
    workspace: Workspace,
    observer: Observer,
) -> int:
    """Refuse a copy that is not clean. Returns its rows that are at risk without any --bin."""
    rows, aside = written.rows - written.lost_rows, Aside(observer, "checking")
    if not rows:
        return 0
    settings = replace(request.settings, count_only=True)

    def rows_at_risk(options: ReadOptions) -> int:
        read = partial(read_again, copy, options, request.resources, observer=aside)
        with (
            scratch_folder(workspace.folder) as folder,
            open_job(
                read, Request(options, settings, request.resources), folder / "run", aside
            ) as job,
        ):
            if job.table.rows != rows:
                raise InputError(_NOT_AS_WRITTEN)
            return assess(job, aside).rows

    options = _options_for_copy(copy, written, columns, workspace)
    if rows_at_risk(options):
        raise InputError(_NOT_AS_WRITTEN)
    if isinstance(copy, Path):
        for notice in _layout_notices(copy, options, columns.options, workspace):
            observer.notice(notice)
    return rows_at_risk(replace(options, bins=())) if options.bins else 0


def _options_for_copy(
    copy: Any, written: Written, columns: Columns, workspace: Workspace
) -> ReadOptions:
    """The options that read the copy: no recoding but --bin, and the copy's own column names."""
    plain = replace(written.options, **NO_RULES, **NO_ROLES)
    if not columns.names:
        return plain
    plain = replace(plain, columns=(), exclude=(), na_in=(), bins=())
    positions = columns.copied
    with open_source(copy, plain, workspace) as reader:
        # Unless it is asked for, a nameless last column of blanks passes for a trailing delimiter.
        names = reader.names + numbered_names(len(positions))[len(reader.names) :]
    name = dict(zip(positions, names, strict=False))
    tokens = dict(
        zip(positions, missing_tokens(columns.names, positions, columns.options), strict=True)
    )
    for position in columns.keys:
        tokens[position].update(filter(None, [columns.copying.blank]))
    return replace(
        plain,
        columns=tuple(name[position] for position in columns.keys),
        na=(),
        na_in=tuple(f"{name[at]}:{token}" for at in positions for token in sorted(tokens[at])),
        bins=tuple(f"{name[position]}:{width}" for position, width in columns.bins.items()),
        person=name.get(columns.by_role.get("person", -1)),
        sensitive=tuple(name[position] for position in columns.sensitive if position in name),
    )


def _layout_notices(
    copy: Path, settled: ReadOptions, asked: ReadOptions, workspace: Workspace
) -> list[str]:
    """The flags that read the copy, if its blanks make its layout look unlike the input's."""
    if settled.input_format not in ("csv", "transactions", "excel"):
        return []
    layout = ("input_format", "delimiter", "header", "skip_rows")
    open_ones = [field for field in layout if getattr(asked, field) != getattr(settled, field)]
    detecting = replace(settled, columns=(), **dict.fromkeys(open_ones))  # type: ignore[arg-type]
    if _layout(copy, detecting, workspace) == _layout(copy, settled, workspace):
        return []
    flags = {field: getattr(settled, field) for field in open_ones}
    flags = {
        field: value if field == "header" else DELIMITER_NAMES.get(value, str(value))
        for field, value in flags.items()
        if value is not None
    }
    if settled.header is False and settled.columns:
        flags["columns"] = ",".join(settled.columns)
    typed = command_line(*ReadOptions.arguments(flags)).partition(" ")[2]
    return [f"The copy's layout is not detected as the input's was. To mine it, add: {typed}"]


def _layout(copy: Path, options: ReadOptions, workspace: Workspace) -> object:
    try:
        with open_source(copy, options, workspace) as reader:
            settled = ("format", "delimiter", "header", "skipped_lines")
            return reader.names, [reader.details().get(key) for key in settled]
    except InputError:
        return None
