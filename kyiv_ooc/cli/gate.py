"""`--max-at-risk`: whether a table may go out, as an exit status for CI."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from kyiv_ooc.cli.summary import most_involved
from kyiv_ooc.cli.text import printable, share
from kyiv_ooc.errors import InputError
from kyiv_ooc.options.declaration import Options, Section, option
from kyiv_ooc.wording import counted

_LIMIT = re.compile(r"\d{1,18}|(?P<percent>\d{1,3}(?:\.\d{0,18})?|\.\d{1,18}) ?%", re.ASCII)


def _rows_or_share(limit: str, flag: str) -> str:
    match = _LIMIT.fullmatch(limit)
    if not match or Fraction(match["percent"] or 0) > 100:
        raise InputError(
            f"{flag} must be a number of rows, such as 0, or a share of them up to 100%, "
            f"such as 0.5%, not {limit!r}."
        )
    return limit


@dataclass(frozen=True)
class Gate(Options):
    max_at_risk: str | None = option(
        "--max-at-risk N|P%",
        "Exit 1 when more rows than that are at risk.",
        Section.BASICS,
        check=_rows_or_share,
    )


def judge(limit: str, summary: dict[str, Any]) -> dict[str, Any]:
    """The verdict, as it appears under "gate" in the JSON summary."""
    if limit.endswith("%"):
        allowed = int(Fraction(limit.rstrip(" %")) / 100 * summary["rows"])
    else:
        allowed = int(limit)
    excess = max(0, summary["rows_at_risk"] - allowed)
    return {"limit": limit, "allowed": allowed, "excess": excess, "passed": not excess}


def verdict(summary: dict[str, Any]) -> str:
    gate, at_risk = summary["gate"], summary["rows_at_risk"]
    found = f"{counted(at_risk, 'row')} at risk ({share(at_risk, summary['rows'])})"
    allowance = f"the {gate['allowed']:,} that --max-at-risk {gate['limit']} allows"
    if gate["passed"]:
        return f"Gate passed: {found}, within {allowance}.{_not_searched(summary)}"
    lines = [f"Gate failed: {found}, {gate['excess']:,} more than {allowance}."]
    if blamed := most_involved(summary):
        names = ", ".join(
            f"{printable(name)} ({share(count, summary['itemsets'])})" for name, count in blamed
        )
        lines += [
            f"Most to blame, by their share of the itemsets: {names}.",
            "Coarsen or drop such columns (try --recode or --exclude), or blank cells with `protect`.",
        ]
    return "\n".join(lines)


def _not_searched(summary: dict[str, Any]) -> str:
    if summary["exhausted"]:
        return ""
    first, last = summary["kmax"] + 1, len(summary["columns"])
    sizes = (
        f"{first} or more"
        if last < first
        else f"{first}"
        if last == first
        else f"{first} to {last}"
    )
    return f"\nCombinations of {sizes} values were not searched. --kmax all searches them too."
