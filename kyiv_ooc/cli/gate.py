"""`--max-at-risk`: whether a table may go out, as an exit status for CI."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from kyiv_ooc.cli.summary import Summary, as_recoded, at_risk, most_involved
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
        "Exit 1 when more rows (with --person, persons) than that are at risk.",
        Section.BASICS,
        check=_rows_or_share,
    )


def judge(limit: str, summary: Summary) -> dict[str, Any]:
    """The verdict, as it appears under "gate" in the JSON summary."""
    exposed, total, _ = at_risk(summary)
    allowed = int(Fraction(limit.rstrip(" %")) / 100 * total) if "%" in limit else int(limit)
    excess = max(0, exposed - allowed)
    return {"limit": limit, "allowed": allowed, "excess": excess, "passed": not excess}


def verdict(summary: Summary) -> str:
    gate, (exposed, total, noun) = summary["gate"], at_risk(summary)
    risk = f"risk of disclosing {summary['sensitive']}" if "sensitive" in summary else "risk"
    found = f"{counted(exposed, noun)} at {printable(risk)} ({share(exposed, total)})"
    allowance = f"the {gate['allowed']:,} that --max-at-risk {gate['limit']} allows"
    if gate["passed"]:
        passed = f"Gate passed: {found}, within {allowance}."
        return "\n".join([passed, *_not_searched(summary), *as_recoded(summary)])
    lines = [f"Gate failed: {found}, {gate['excess']:,} more than {allowance}."]
    if involved := most_involved(summary):
        names = ", ".join(
            f"{printable(name)} ({share(count, summary['itemsets'])})" for name, count in involved
        )
        lines += [
            f"Most involved, by their share of the itemsets: {names}.",
            "Try --recode or --exclude on such columns, or blank cells with `protect`.",
        ]
    return "\n".join(lines)


def _not_searched(summary: Summary) -> list[str]:
    if summary["exhausted"]:
        return []
    first, last = summary["kmax"] + 1, len(summary["columns"])
    if last < first:  # transactions have no columns
        sizes = f"Sizes {first} and larger were"
    else:
        sizes = f"Size {first} was" if first == last else f"Sizes {first} to {last} were"
    return [f"{sizes} not searched. --kmax all searches those larger combinations too."]
