"""The `protect` command, and its summary."""

from typing import Annotated, Any

from typer import Option

import kyiv_ooc
from kyiv_ooc.cli.console import console, show, way_to_resume_protecting
from kyiv_ooc.cli.flags import Input, Json, Quiet, taking
from kyiv_ooc.cli.summary import Summary, at_risk, combination, paragraphs, rarity, table, wrapped
from kyiv_ooc.jobs.request import REQUEST_OPTIONS
from kyiv_ooc.options.jobs import Cluster, CopyOptions, Formatting, Gate, Placement, ReleaseReport
from kyiv_ooc.system.shell import join_arguments
from kyiv_ooc.wording import counted, printable, share

_NAMES_SHOWN, _CATEGORIES_SHOWN = 30, 5
_OUTPUT_HELP = "The copy: text, .parquet, .arrow, .dta, .sav or .xlsx, by its ending."


@taking(
    *REQUEST_OPTIONS,
    CopyOptions,
    ReleaseReport,
    Placement,
    hidden=(Formatting, Gate, Cluster),
    unused=("count_only",),
)
def protect(
    source: Input,
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help=_OUTPUT_HELP)],
    *,
    json: Json = False,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Write a copy in which nothing is found, with few cells blanked or coarsened.

    Mining the copy with the same columns, --tau and --kmax finds no itemset.
    """
    console.way_to_resume = lambda: way_to_resume_protecting(source, output, flags.get("run_dir"))
    console.show_progress(quiet)
    summary = kyiv_ooc.protect(source, output, observer=console, **flags)
    show(summary, describe_protection, json)


def describe_protection(summary: Summary) -> str:
    files = [summary[key] for key in ("output", "report") if key in summary]
    return paragraphs(
        wrapped(f"Read as {summary['read_as']}."),
        [printable(f"Wrote {' and '.join(files)}."), *wrapped(_outcome(summary))],
        _by_column(summary),
        _worst_categories(summary),
        wrapped(_usefulness(summary)),
        _offers(summary),
        _unchecked(summary),
        wrapped(_promise(summary)) + wrapped(_limits(summary)),
    )


def _outcome(summary: Summary) -> str:
    changes = f"Blanked {counted(summary['blanks'], 'cell')}"
    if coarsened := sum(summary["coarsened_by_column"].values()):
        changes += f" and coarsened {coarsened:,}"
    before, _, noun = at_risk(summary)
    risk = f"{noun.capitalize()}s at risk: {before:,} before, 0 now."
    if binned := summary["binned_columns"]:
        risk = (
            f"{noun.capitalize()}s at risk in the bands of --bin: {before:,} before, none now. But "
            f"the copy still holds exact {', '.join(binned)}, by which "
            f"{summary['rows_at_risk_in_copy']:,} of its rows are at risk."
        )
    return (
        f"{changes} in {summary['rows_changed']:,} of {counted(summary['rows'], 'row')}. {risk} "
        f"The key columns have lost {summary['loss']:.1%} of their detail."
    )


def _by_column(summary: Summary) -> list[str]:
    blanks, coarsened = summary["blanks_by_column"], summary["coarsened_by_column"]
    counts = {"blanks": blanks} | ({"coarsened": coarsened} if any(coarsened.values()) else {})
    changed = {name: blanks[name] + coarsened[name] for name in blanks}
    rows = [
        [name, *(f"{each[name]:,}" for each in counts.values()), share(count, summary["rows"])]
        for name, count in sorted(changed.items(), key=lambda entry: -entry[1])
        if count
    ]
    heading = ["column", *counts, "of its cells"]
    return table([heading, *rows], "<" + ">" * (len(heading) - 1)) if rows else []


def _worst_categories(summary: Summary) -> list[str]:
    rows = [
        [_named(each), f"{each['rows']:,}", f"{changed:,}", share(changed, each["rows"])]
        for each in summary["categories"][:_CATEGORIES_SHOWN]
        if (changed := each["changed"])
    ]
    heading = ["most changed, of 50 rows or more", "rows", "changed", "share"]
    return table([heading, *rows], "<>>>") if rows else []


def _usefulness(summary: Summary) -> str:
    sentences = []
    if lost := summary["categories_lost"]:
        names = [_named(each) for each in summary["largest_lost"][:_CATEGORIES_SHOWN]]
        more = f" and {lost - len(names):,} more" * (lost > len(names))
        sentences.append(
            f"Categories of more than {counted(summary['tau'], 'row')} that vanished: "
            f"{', '.join(names)}{more}."
        )
    if rows := summary["complete_rows"]:
        sentences.append(
            f"Rows with no missing key: {rows['before']:,} before, {rows['after']:,} now. "
            "Distortion of the shares that an analyst computes: {columns:.1%} for a column and "
            "{pairs:.1%} for a pair of columns.".format(**summary["distortion"])
        )
    if risks := summary.get("weighted_risk"):
        before, after = (risks[when]["individual"]["expected"] for when in ("before", "after"))
        sentences.append(
            f"Re-identifications expected by the weights: {before:,.2f} before, {after:,.2f} now."
        )
    return " ".join(sentences)


def _offers(summary: Summary) -> list[str]:
    lines = []
    for offer in summary["offers"]:
        lines += wrapped(f"Categories of {offer['column']} lost over half of their cells. Try:")
        lines.append(printable(f"  {join_arguments(offer['flags'])}"))
    return lines


def _named(category: dict[str, Any]) -> str:
    value = category["value"][:40] + "..." * (len(category["value"]) > 40)
    return value if category["column"] is None else f"{category['column']} = {value}"


def _unchecked(summary: Summary) -> list[str]:
    names, likely = summary["unchecked_columns"], summary["likely_identifiers"]
    shown = [name + " (looks like an identifier)" * (name in likely) for name in names]
    shown[_NAMES_SHOWN:] = [f"and {len(names) - _NAMES_SHOWN:,} more"] * (len(names) > _NAMES_SHOWN)
    return wrapped(f"Copied, but not searched: {', '.join(shown)}.") if names else []


def _promise(summary: Summary) -> str:
    blanks_are = "skipped" if summary["missing"] == "skip" else "counted as values"
    banded = " and numbers banded" if summary["binned_columns"] else ""
    return (
        f"What this promises: in the key columns of the copy, with blanks {blanks_are}{banded}, no "
        f"row holds {combination(summary)} that {rarity(summary)}."
    )


def _limits(summary: Summary) -> str:
    causes = [] if summary["exhausted"] else ["larger combinations"]
    causes += ["the other columns"] if summary["unchecked_columns"] else []
    causes += ["the pattern of blanks"] if summary["missing"] == "skip" else []
    singling = f"{' or '.join(causes)} may still single a person out, and " if causes else ""
    leaks = " The copy itself gives some back: see the notes." * bool(summary["leaks"])
    return f"What it does not: {singling}outside knowledge may fill a blank in.{leaks}"
