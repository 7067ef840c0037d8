"""`--max-at-risk`: whether a table may go out, as an exit status for CI."""

from fractions import Fraction
from typing import Any

from kyiv_ooc.cli.summary import Summary, as_recoded, at_risk, failed_conditions, most_involved
from kyiv_ooc.cli.text import printable, share
from kyiv_ooc.options.running import Gate as Gate
from kyiv_ooc.wording import counted


def judge(limit: str, summary: Summary) -> dict[str, Any]:
    """The verdict, as it appears under "gate" in the JSON summary."""
    exposed, total, _ = at_risk(summary)
    allowed = int(Fraction(limit.rstrip(" %")) / 100 * total) if "%" in limit else int(limit)
    excess = max(0, exposed - allowed)
    return {"limit": limit, "allowed": allowed, "excess": excess, "passed": not excess}


def verdict(summary: Summary) -> str:
    gate, (exposed, total, noun) = summary["gate"], at_risk(summary)
    discloses = "sensitive" in summary and "itemsets_by_condition" not in summary
    risk = f"risk of disclosing {summary['sensitive']}" if discloses else "risk"
    found = f"{counted(exposed, noun)} at {printable(risk)} ({share(exposed, total)})"
    allowance = f"the {gate['allowed']:,} that --max-at-risk {gate['limit']} allows"
    if gate["passed"]:
        passed = f"Gate passed: {found}, within {allowance}."
        return "\n".join([passed, *_not_searched(summary), *as_recoded(summary)])
    lines = [f"Gate failed: {found}, {gate['excess']:,} more than {allowance}."]
    lines += failed_conditions(summary)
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
