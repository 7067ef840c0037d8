"""The report's frame: the verdict, what to do about it, and how the run was made."""

import base64
import hashlib
from importlib import resources
from pathlib import PurePath

from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.report.charts import dots
from kyiv_ooc.results.report.evidence import Evidence, column_name
from kyiv_ooc.results.report.facts import Facts
from kyiv_ooc.results.report.markup import Html, join, listed, percent, shortened, tag
from kyiv_ooc.results.scores.weights import Scoring
from kyiv_ooc.system.resources import format_size
from kyiv_ooc.wording import counted

_NAMED_COLUMNS = 60
_MOST_NOTES = 20


def render(findings: Findings, scoring: Scoring, facts: Facts, redact: bool) -> str:
    name = _table_name(findings)
    at_risk = findings.summary["rows_at_risk"]
    body = tag(
        "main",
        tag("header", tag("span.kind", "Disclosure risk report"), tag("bdi.source", name)),
        _handling(redact) if at_risk else None,
        _verdict(findings, at_risk),
        Evidence(findings, scoring, facts).sections() if at_risk else None,
        _next_steps(findings) if at_risk else None,
        _limits(findings),
        _method(findings, scoring, redact),
    )
    style = resources.files(__package__).joinpath("style.css").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    policy = (
        f"default-src 'none'; style-src 'sha256-{digest}'; img-src data:; "
        "base-uri 'none'; form-action 'none'"
    )
    head = tag(
        "head",
        Html(
            '<meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            '<meta name="robots" content="noindex">'
            '<link rel="icon" href="data:,">'  # or a browser asks the server for one
        ),
        tag("title", "Disclosure risk report: ", name),
        tag("style", Html(style)),
    )
    return f"<!doctype html>\n{tag('html', head, tag('body', body), lang='en')}\n"


def _table_name(findings: Findings) -> str:
    """Without its folders: a report is passed on, and a path says more than it needs to."""
    source = str(findings.summary["input"])
    return shortened(PurePath(source).name or source, 120)


def _handling(redact: bool) -> Html:
    if redact:
        return tag(
            "p.handling",
            tag("strong", "Values are left out of this report. "),
            "It still shows column names and row numbers, which point anyone who has the table "
            "to its most exposed rows.",
        )
    return tag(
        "p.handling.warning",
        tag("strong", "This report holds personal values. "),
        "Guard it like the table itself. For a copy without them, add ",
        tag("code", "--redact"),
        ".",
    )


def _verdict(findings: Findings, at_risk: int) -> Html:
    rows, tau = findings.table.rows, findings.tau
    outcome = "singled out" if tau == 1 else f"placed in a group of at most {tau:,} rows"
    if findings.exhausted:
        means = "a combination of their values" if at_risk else "any combination of its values"
    else:
        means = "a single value" if findings.kmax == 1 else f"{findings.kmax} values or fewer"
    holders = "no other row has" if tau == 1 else f"at most {tau:,} rows have"
    if at_risk:
        share = tag("em", f"{at_risk:,} of {counted(rows, 'row')} ({percent(at_risk, rows)})")
        sentence = join(share, f" can be {outcome} by {means}.")
        meaning = join(
            "These rows are ",
            tag("strong", "at risk"),
            ". Each holds a ",
            tag("strong", "rare combination"),
            f": a value, or a few values together, that {holders}. Someone who knows those facts "
            f"about a person can {'find' if tau == 1 else 'close in on'} that person's row and "
            "read the rest of it, even with the names removed.",
        )
    else:
        sentence = join(tag("em", "No row"), f" can be {outcome} by {means}.")
        meaning = join(
            f"All {counted(rows, 'row')} were checked for a rare combination: a value, or a few "
            f"values together, that {holders}. None was found, so someone who knows only such "
            f"facts about a person is left with at least {tau + 1:,} rows to choose from."
        )
    caption = "Each dot is 1% of the rows" if at_risk else "No row at risk"
    return tag(
        "section.verdict.exposed" if at_risk else "section.verdict.safe",
        tag("div", tag("h1", sentence), tag("p", meaning)),
        tag("figure", dots(at_risk, rows), tag("figcaption", caption)),
    )


def _next_steps(findings: Findings) -> Html:
    steps = [
        ("Drop a column", "that the release can do without. Check the effect with", "--exclude"),
        (
            "Make a column coarser:",
            "ages in bands of ten years, regions in place of towns. For numbers, check the "
            "effect with",
            "--bin COLUMN:WIDTH",
        ),
        (
            "Blank the cells that still give a row away.",
            "A copy of the table in which this search finds nothing is written by",
            "kyiv-ooc protect",
        ),
    ]
    if findings.table.transactions:
        steps = [
            (
                "Remove rare items, or merge them into broader ones,",
                "and check again. Every rare combination is listed by",
                "kyiv-ooc export",
            )
        ]
    items = [
        tag("li", tag("strong", lead), f" {text} ", tag("code", command), ".")
        for lead, text, command in steps
    ]
    return tag("section", tag("h2", "What you can do"), tag("ul", items))


def _limits(findings: Findings) -> Html:
    limits = []
    if not findings.exhausted:
        limits.append(
            f"Combinations of more than {counted(findings.kmax, 'value')} were not searched. "
            "Someone who knows more about a person may find rows that look safe here."
        )
    if not findings.table.transactions:
        limits.append("Only the columns listed below were checked.")
    missing = findings.summary["missing_cells"]
    if missing and findings.options.missing == "skip":
        limits.append(
            f"Missing cells were skipped ({missing:,} of them), though a blank can itself single "
            "a person out."
        )
    limits += [
        "Rare means rare in this table. If it is a sample, others in the population may share "
        "the same values.",
        "A group that is large enough can still give something away, when all its rows agree on "
        "a sensitive value.",
    ]
    heading = tag("h2", "What this check does not cover")
    return tag("section", heading, tag("ul", [tag("li", limit) for limit in limits]))


def _method(findings: Findings, scoring: Scoring, redact: bool) -> Html:
    summary, table, tau = findings.summary, findings.table, findings.tau
    names = [column_name(name) for name in table.columns[:_NAMED_COLUMNS]]
    if len(table.columns) > _NAMED_COLUMNS:
        names.append(join(f"{len(table.columns) - _NAMED_COLUMNS:,} more"))
    reach = "every size" if findings.exhausted else f"up to {counted(findings.kmax, 'value')}"
    facts: dict[str, object] = {
        "Table": [
            tag("bdi", _table_name(findings)),
            f", {counted(table.rows, 'row')}",
        ],
        "Read as": shortened(summary["read_as"], 600),
        "Columns checked": listed(names),
        "Number bands": shortened(", ".join(findings.options.bins), 600),
        "Missing cells": _missing(findings, redact),
        "Search": f"Exhaustive, for combinations of {reach} (kmax {findings.kmax}) found in at "
        f"most {counted(tau, 'row')} (tau {tau}). A combination counts only if no part of it is "
        f"already rare. Specialists call these minimal infrequent itemsets; the search found "
        f"{summary['itemsets']:,}.",
        "Scores": f"SUDA, with the {scoring.name} weights" if summary["itemsets"] else "",
        "Run": f"kyiv-ooc {summary['version']}, {summary['seconds']:,.1f} seconds on "
        f"{counted(summary['threads'], 'thread')}, {format_size(summary['peak_rss_bytes'])} of "
        f"memory (budget {format_size(summary['mem_budget'])})",
    }
    # A notice may name a code that it saw in the data, such as a likely marker of missing cells.
    notes = [] if redact else summary["notices"][:_MOST_NOTES]
    rows = [[tag("dt", term), tag("dd", text)] for term, text in facts.items() if text]
    if notes:
        rows.append(
            [tag("dt", "Notices"), tag("dd", [tag("p", shortened(n, 1000)) for n in notes])]
        )
    return tag("section.method", tag("h2", "How this report was made"), tag("dl", rows))


def _missing(findings: Findings, redact: bool) -> str:
    count, options = findings.summary["missing_cells"], findings.options
    if not count:
        return "" if findings.table.transactions else "None"
    handling = "skipped" if options.missing == "skip" else "treated as a value of their own"
    tokens = "" if redact else shortened(", ".join(options.na), 200)
    return f"{count:,}, {handling}" + (f" (empty, or written as {tokens})" if tokens else "")
