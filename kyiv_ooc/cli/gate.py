"""`--max-at-risk`: whether a table may go out, as an exit status for CI."""

import re
from fractions import Fraction
from typing import Any

from kyiv_ooc.cli.summary import most_involved
from kyiv_ooc.cli.text import printable, share
from kyiv_ooc.errors import InputError
from kyiv_ooc.wording import counted


class Gate:
    def __init__(self, limit: str) -> None:
        match = re.fullmatch(r"(\d{1,18})|(\d{1,3}(?:\.\d{0,18})?|\.\d{1,18}) ?%", limit, re.ASCII)
        if not match or Fraction(match[2] or 0) > 100:
            raise InputError(
                "--max-at-risk must be a number of rows, such as 0, or a share of them up to 100%, "
                f"such as 0.5%, not {limit!r}."
            )
        self._limit = limit
        self._rows = int(match[1] or 0)
        self._share = Fraction(match[2] or 0) / 100

    def judge(self, summary: dict[str, Any]) -> dict[str, Any]:
        """The verdict, as it appears under "gate" in the JSON summary."""
        allowed = self._rows + int(self._share * summary["rows"])
        excess = max(0, summary["rows_at_risk"] - allowed)
        return {"limit": self._limit, "allowed": allowed, "excess": excess, "passed": not excess}


def verdict(summary: dict[str, Any]) -> str:
    gate, at_risk = summary["gate"], summary["rows_at_risk"]
    found = f"{counted(at_risk, 'row')} at risk ({share(at_risk, summary['rows'])})"
    allowance = f"the {gate['allowed']:,} that --max-at-risk {gate['limit']} allows"
    if gate["passed"]:
        return f"Gate passed: {found}, within {allowance}."
    lines = [f"Gate failed: {found}, {gate['excess']:,} more than {allowance}."]
    if blamed := most_involved(summary):
        names = ", ".join(
            f"{printable(name)} ({share(count, summary['itemsets'])})" for name, count in blamed
        )
        lines += [
            f"Most to blame, by their share of the itemsets: {names}.",
            "Coarsen or drop such columns (try --bin or --exclude), or blank cells with `protect`.",
        ]
    return "\n".join(lines)
