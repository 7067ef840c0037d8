"""The report's frame: the order of its sections, and how the run was made."""

import base64
import hashlib
from importlib import resources
from pathlib import PurePath

from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.report.advice import Advice, next_steps, recodings
from kyiv_ooc.results.report.evidence import Evidence
from kyiv_ooc.results.report.facts import Facts
from kyiv_ooc.results.report.markup import Html, column_name, join, listed, shortened, tag
from kyiv_ooc.results.report.verdict import Verdict
from kyiv_ooc.results.suda import Scoring
from kyiv_ooc.system.memory import format_size
from kyiv_ooc.wording import counted

_NAMED_COLUMNS = 60
_MOST_NOTES = 20
_SIDE_COLUMNS = {
    "person": "Persons",
    "sensitive": "Sensitive column",
    "weight": "Weights",
    "household": "Households",
}


def render(findings: Findings, scoring: Scoring, facts: Facts, advice: Advice, redact: bool) -> str:
    name = _table_name(findings)
    at_risk = findings.summary["rows_at_risk"]
    verdict, evidence = Verdict(findings), Evidence(findings, scoring, facts)
    body = tag(
        "main",
        tag("header", tag("span.kind", "Disclosure risk report"), tag("bdi.source", name)),
        _handling(redact) if at_risk else None,
        verdict.section(),
        [evidence.causes(), recodings(findings, advice), evidence.rows()] if at_risk else None,
        next_steps(findings) if at_risk else None,
        verdict.limits(),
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


def _method(findings: Findings, scoring: Scoring, redact: bool) -> Html:
    summary, table, tau = findings.summary, findings.table, findings.tau
    names = [column_name(name) for name in table.columns[:_NAMED_COLUMNS]]
    if len(table.columns) > _NAMED_COLUMNS:
        names.append(join(f"{len(table.columns) - _NAMED_COLUMNS:,} more"))
    reach = "every size" if findings.exhausted else f"up to {counted(findings.kmax, 'value')}"
    rare = f"found in at most {counted(tau, 'row')}"
    if "person" in summary:
        rare = f"held by at most {counted(tau, 'person')}"
    elif "sensitive" in summary:
        rare = f"found with at most {counted(tau, 'value')} of the sensitive column"
    facts: dict[str, object] = {
        "Table": [
            tag("bdi", _table_name(findings)),
            f", {counted(table.rows, 'row')}",
        ],
        "Read as": shortened(summary["read_as"], 600),
        "Columns checked": listed(names),
        **{
            term: column_name(table.description.side_columns[role].name)
            for role, term in _SIDE_COLUMNS.items()
            if role in table.description.side_columns
        },
        "Recoded": shortened(", ".join(summary.get("recoded", ())), 2000),
        "Missing cells": _missing(findings, redact),
        "Search": f"Exhaustive, for combinations of {reach} (kmax {findings.kmax}) {rare} "
        f"(tau {tau}). A combination counts only if no part of it is "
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
    handling = "skipped" if options.missing == "skip" else "each kind treated as a value of its own"
    tokens = "" if redact else shortened(", ".join(options.na + options.na_in), 200)
    return f"{count:,}, {handling}" + (f" (empty, or written as {tokens})" if tokens else "")
