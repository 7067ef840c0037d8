"""What an itemset weighs in a SUDA score, and what a reader must know about the scores."""

import math
import sys
from fractions import Fraction

from kyiv_ooc.options.scoring import RiskOptions
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.reading import sizes_found
from kyiv_ooc.wording import counted

# Room to add up every row's score and take a percentage without leaving the range of a double.
_HEADROOM = 1000


class Scoring:
    def __init__(self, findings: Findings, name: str) -> None:
        table = findings.table
        self._findings = findings
        self.name = RiskOptions(score=name).score
        self.width = table.widest if table.transactions else len(table.columns)
        """The m of the formulas."""
        exact = {size: self._weight(size) for size in sizes_found(findings)}
        total = sum(findings.counts[size] * weight for size, weight in exact.items())
        holders = table.rows if table.counted else min(findings.tau, table.rows)
        self.scaled = total * holders * _HEADROOM > sys.float_info.max
        """Whether weights are given as multiples of that of size 1, since they would overflow."""
        unit = self._weight(1) if self.scaled else 1
        self.weights = {size: float(weight / unit) for size, weight in exact.items()}
        self.dis_exponent = 1 + (8 - self.width) / 20

    def _weight(self, size: int) -> Fraction:
        if self.name == "elliot":
            return Fraction(math.factorial(self.width - size))
        return Fraction(2 ** (self.width - size) - 1, math.comb(self.width, size))

    def caveats(self) -> list[str]:
        """How these scores differ from the textbook's."""
        findings, notes = self._findings, []
        if findings.table.counted:
            notes.append(self._counted_caveat(findings.table.counted.name))
        elif findings.tau > 1:
            notes.append(
                f"With --tau {findings.tau}, a row scores for each minimal combination that it "
                f"holds and that occurs in at most {findings.tau} rows. SUDA is defined for unique "
                "combinations (--tau 1), so use these scores to rank rows, not as probabilities."
            )
        if not findings.exhausted:
            notes.append(
                f"The search stopped at size {findings.kmax}. Larger combinations are not "
                "scored, so SUDA scores are lower bounds and a row that scores 0 may still be "
                "at risk. Mine with --kmax all for the full scores."
            )
        if findings.table.transactions:
            notes.append(
                f"Transactions have no columns, so the weights take the longest one, of "
                f"{self.width:,} items, as the width of the table."
            )
        if self.weights.get(self.width) == 0:
            notes.append(
                "The ihsn scoring gives no weight to a combination of every column, so a row at "
                "risk can score 0."
            )
        return notes

    def _counted_caveat(self, column: str) -> str:
        tau = self._findings.tau
        if self._findings.table.description.person:
            rare = "no other person has" if tau == 1 else f"at most {tau:,} persons have"
            advice = "Take a person's highest score, and not the sum, which counts repeats."
        else:
            rare = f"leaves at most {counted(tau, 'value')} of {column!r}"
            advice = "A high score means that little is needed to learn that value."
        return (
            f"A row scores for each minimal combination that it holds and that {rare}. SUDA is "
            f"defined for unique rows, so use these scores to rank, not as probabilities. {advice}"
        )

    def scale_caveats(self) -> list[str]:
        """Only scores are touched by the scale; shares of them are not."""
        if not self.scaled:
            return []
        return [
            f"With {self.width:,} columns the {self.name} weights would overflow a floating-point "
            "number, so scores are scaled: a value that is rare by itself weighs 1. The ranking "
            "is unchanged."
        ]
