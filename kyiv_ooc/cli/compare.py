"""The `compare` command, and its summary."""

from typing import Annotated, Any

from typer import Argument, Option

import kyiv_ooc
from kyiv_ooc.cli.console import console, show, start_writing
from kyiv_ooc.cli.flags import Json, Quiet, taking
from kyiv_ooc.cli.summary import (
    Summary,
    combination,
    paragraphs,
    rarity,
    table,
    what_was_read,
    wrapped,
)
from kyiv_ooc.errors import InputError
from kyiv_ooc.jobs.request import REQUEST_OPTIONS
from kyiv_ooc.options.jobs import Cluster, Formatting, Gate, Placement
from kyiv_ooc.system.pipes import BROKEN_PIPE_STATUS
from kyiv_ooc.wording import counted, printable, share

Real = Annotated[str, Argument(metavar="REAL", help="The real table, in any format of `mine`.")]
Other = Annotated[str, Argument(metavar="OTHER", help="A synthetic table, or an earlier release.")]
Control = Annotated[
    str | None,
    Option("--control", metavar="FILE", help="Real rows that OTHER was not made from."),
]
FailOnLeak = Annotated[
    bool, Option("--fail-on-leak", help="Exit 1 on a leak, or if the test is inconclusive.")
]
Output = Annotated[
    str | None,
    Option("--output", "-o", metavar="FILE", help="Write the reproduced itemsets; - is stdout."),
]


@taking(
    *REQUEST_OPTIONS,
    Formatting,
    Cluster,
    Placement,
    Gate,
    unused=("count_only", "household", "max_at_risk"),
)
def compare(
    real: Real,
    other: Other,
    control: Control = None,
    fail_on_leak: FailOnLeak = False,
    output: Output = None,
    *,
    json: Json = False,
    quiet: Quiet = False,
    **flags: Any,
) -> int:
    """Find which of a table's rare combinations a synthetic table reproduces.

    Many are reproduced by chance. With --control, it tests whether real rows have leaked.
    """
    if Gate.take(flags).max_at_risk is not None:
        raise InputError("--max-at-risk is the gate of `mine`. Here, give --fail-on-leak.")
    if fail_on_leak and control is None:
        raise InputError(
            "--fail-on-leak needs --control FILE: real rows that OTHER was not made from. Without "
            "them a leak cannot be told from chance."
        )
    if fail_on_leak:  # a test that was never reached must not look passed
        console.status_if_unread = BROKEN_PIPE_STATUS
    streaming = start_writing(output, flags.get("format"), quiet)
    summary = kyiv_ooc.compare(
        real, other, control=control, output=output, observer=console, **flags
    )
    status = console.status_if_unread = int(
        fail_on_leak and summary["leak"]["verdict"] != "none found"
    )
    show(summary, describe_comparison, json, on_stderr=streaming)
    return status


def describe_comparison(summary: Summary) -> str:
    tables = what_was_read(summary)
    for role in ("other", "control"):
        if f"{role}_input" in summary:
            rows = counted(summary[f"{role}_rows"], "row")
            tables.append(printable(f"{summary[f'{role}_input']} ({role.upper()}): {rows}."))
            tables += wrapped(f"Read as {summary[f'{role}_read_as']}.")
    meaning = (
        f"A row is at risk when it holds {combination(summary)} that {rarity(summary)}. It is "
        "exposed when OTHER reproduces such an itemset, and copied when OTHER has its whole key."
    )
    return paragraphs(
        tables,
        wrapped(meaning),
        _figures(summary),
        wrapped(_distortion(summary)),
        wrapped(_verdict(summary)),
    )


def _figures(summary: Summary) -> list[str]:
    sides = {"REAL": summary} | ({"CONTROL": summary["control"]} if "control" in summary else {})
    labels = ["", "itemsets", "reproduced", "rows at risk", "exposed", "copied"]
    columns = [
        [
            role,
            f"{sum(side['itemsets_by_size'].values()):,}",
            f"{sum(side['reproduced_by_size'].values()):,}",
            *(f"{side[key]:,}" for key in ("rows_at_risk", "rows_exposed", "rows_copied")),
        ]
        for role, side in sides.items()
    ]
    return table(list(zip(labels, *columns, strict=True)), "<" + ">" * len(columns))


def _distortion(summary: Summary) -> str:
    if (found := summary["distortion"]) is None:
        return ""

    def both(distortion: Summary) -> str:
        single, pairs = share(distortion["columns"], 1), share(distortion["pairs"], 1)
        return f"{single} for columns and {pairs} for pairs"

    text = f"The distortion, or how far OTHER's shares are from REAL's, is {both(found)}."
    if "control" in summary:
        text += f" CONTROL's, the best to hope for, is {both(summary['control']['distortion'])}."
    worst = sorted(found["by_column"].items(), key=lambda column: -column[1])[:3]
    named = ", ".join(f"{name} ({share(distance, 1)})" for name, distance in worst if distance)
    return printable(f"{text} The worst columns are {named}.") if named else text


def _verdict(summary: Summary) -> str:
    if "leak" not in summary:
        return (
            "An honest synthetic table reproduces many itemsets by chance. To tell a leak from "
            "chance, give --control: real rows that OTHER was not made from."
        )
    leak = summary["leak"]
    if leak["verdict"] == "inconclusive":
        return f"The leak test is inconclusive. {leak['reason']}"
    estimate, low, high, detectable = (
        share(leak[key], 1) for key in ("estimate", "low", "high", "detectable")
    )
    whose = f"of REAL's {leak['unit']}s"
    if leak["detected"]:
        return (
            f"Leak detected: about {estimate} {whose} are in OTHER, whole or with a little noise "
            f"or a few cells changed. The share of such copies is between {low} and {high}."
        )
    changed = (
        f" Copies with a little noise or a few cells changed could make up as much as {high}."
        if summary["columns"]
        else ""
    )
    return (
        f"No leak detected. Whole copies of {detectable} {whose} would have shown.{changed} Rows "
        "that were changed more are not seen at all: no alarm is no proof of privacy."
    )
