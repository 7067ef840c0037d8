"""The `protect` command, and its summary."""

from typing import Annotated, Any

from typer import Option

import kyiv_ooc
from kyiv_ooc.cli.console import console
from kyiv_ooc.cli.flags import Input, Json, Quiet, taking
from kyiv_ooc.cli.gate import Gate
from kyiv_ooc.cli.printing import show
from kyiv_ooc.cli.summary import Summary, combination, paragraphs, rarity, wrapped
from kyiv_ooc.cli.text import printable, share, table
from kyiv_ooc.jobs.request import REQUEST_OPTIONS
from kyiv_ooc.options.protection import CopyOptions
from kyiv_ooc.options.running import Cluster, Formatting, Placement
from kyiv_ooc.wording import counted

_WITHOUT_EFFECT = (Formatting, Gate, Cluster)


@taking(*REQUEST_OPTIONS, CopyOptions, Placement, hidden=_WITHOUT_EFFECT)
def protect(
    source: Input,
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="The copy to write.")],
    *,
    json: Json = False,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Write a copy, with few cells blanked, in which nothing is found.

    Mining the copy with the same columns, --tau and --kmax finds no itemset.
    """
    for group in _WITHOUT_EFFECT:
        for field, flag in group.declared():
            if flags.pop(field.name, None) is not None:
                console.notice(f"{flag.name} has no effect on `protect`.")
    console.show_progress(quiet)
    summary = kyiv_ooc.protect(source, output, observer=console, **flags)
    show(summary, describe_protection, json)


def describe_protection(summary: Summary) -> str:
    rows, blanks = summary["rows"], summary["blanks"]
    outcome = (
        f"Blanked {counted(blanks, 'cell')} in {summary['rows_changed']:,} of "
        f"{counted(rows, 'row')}. Rows at risk: {summary['rows_at_risk']:,} before, 0 now."
    )
    ranked = sorted(summary["blanks_by_column"].items(), key=lambda entry: -entry[1])
    by_column = [[name, f"{count:,}", share(count, rows)] for name, count in ranked if count]
    blanks_are = "skipped" if summary["missing"] == "skip" else "counted as values"
    promise = (
        f"What this promises: in the key columns of the copy, with blanks {blanks_are}, no row "
        f"holds {combination(summary)} that {rarity(summary)}."
    )
    limits = (
        "What it does not: larger combinations and other columns may still single a person out, "
        "so may the pattern of blanks itself, and outside knowledge may fill a blank in."
    )
    return paragraphs(
        wrapped(f"Read as {summary['read_as']}."),
        [printable(f"Wrote {summary['output']}."), *wrapped(outcome)],
        table([["column", "blanks", "of its cells"], *by_column], "<>>") if blanks else [],
        wrapped(promise) + wrapped(limits),
    )
