"""The report's verdict and its limits, in terms of rows, of persons or of a sensitive column."""

from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.report.charts import dots
from kyiv_ooc.results.report.markup import Html, column_name, join, percent, shortened, tag
from kyiv_ooc.wording import counted


class Verdict:
    def __init__(self, findings: Findings) -> None:
        self._findings, self._tau = findings, findings.tau
        self._summary = summary = findings.summary
        self._noun = noun = "person" if "person" in summary else "row"
        self._exposed, self._total = summary[f"{noun}s_at_risk"], summary[f"{noun}s"]
        self._sensitive = column_name(summary["sensitive"]) if "sensitive" in summary else None

    def section(self) -> Html:
        exposed, total, noun = self._exposed, self._total, self._noun
        caption = f"Each dot is 1% of the {noun}s" if exposed else f"No {noun} at risk"
        paragraphs = [self._risk() if exposed else self._safety(), self._groups(), self._recoded()]
        return tag(
            "section.verdict.exposed" if exposed else "section.verdict.safe",
            tag("div", tag("h1", self._headline()), [tag("p", p) for p in paragraphs if p]),
            tag("figure", dots(exposed, total, noun), tag("figcaption", caption)),
        )

    def limits(self) -> Html:
        findings, table = self._findings, self._findings.table
        limits: list[object] = []
        if not findings.exhausted:
            limits.append(
                f"{self._sizes_not_searched()} not searched. Someone who knows more about a person "
                f"may find {self._noun}s that look safe here."
            )
        if not table.transactions:
            limits.append("Only the columns listed below were checked.")
        missing = self._summary["missing_cells"]
        if missing and findings.options.missing == "skip":
            limits.append(
                f"Missing cells were skipped ({missing:,} of them), though a blank can itself "
                "single a person out."
            )
        limits.append(
            "Rare means rare in this table. If it is a sample, others in the population may share "
            "the same values."
        )
        if self._noun == "row":
            limits.append("Rows were counted, so a person with several rows can pass for a group.")
        else:
            limits.append("Combinations across several rows of one person were not searched.")
        if self._sensitive:
            counts = " were counted, but not how often each occurs. One may fill most of a group."
            limits.append(["The different values of ", self._sensitive, counts])
        else:
            limits.append(
                "A group that is large enough can still give something away, when all its rows "
                "agree on a sensitive value."
            )
        heading = tag("h2", "What this check does not cover")
        return tag("section", heading, tag("ul", [tag("li", limit) for limit in limits]))

    def _headline(self) -> Html:
        exposed, total, noun, tau = self._exposed, self._total, self._noun, self._tau
        who = f"{exposed:,} of {counted(total, noun)} ({percent(exposed, total)})"
        if self._sensitive:
            told = " disclosed" if tau == 1 else f" narrowed down to at most {tau:,} values"
            outcome = join("have ", "their " if exposed > 1 else "its ", self._sensitive, told)
        elif tau == 1:
            outcome = join("be singled out")
        else:
            outcome = join(f"be placed in a group of at most {tau:,} {noun}s")
        kmax = self._findings.kmax
        if self._findings.exhausted:
            means = "a combination of values" if exposed else "any combination of values"
        else:
            means = "a single value" if kmax == 1 else f"{kmax} values or fewer"
        return join(tag("em", who if exposed else f"No {noun}"), " can ", outcome, f" by {means}.")

    def _rarity(self) -> Html:
        """To follow "a value, or a few values together,"."""
        tau, noun = self._tau, self._noun
        if self._sensitive:
            values = "the same value" if tau == 1 else f"at most {tau:,} different values"
            return join(f"whose holders have {values} of ", self._sensitive)
        return join(
            f"that no other {noun} has" if tau == 1 else f"that at most {tau:,} {noun}s have"
        )

    def _risk(self) -> Html:
        if self._sensitive:
            harm = f"{'learns' if self._tau == 1 else 'can narrow down'} that value, even without "
            harm += "finding the person's row."
        else:
            harm = f"can {'find' if self._tau == 1 else 'close in on'} that person's row and read "
            harm += "the rest of it, even with the names removed."
        rows = f"{self._summary['rows_at_risk']:,} of the {counted(self._summary['rows'], 'row')}"
        return join(
            [f"These {self._noun}s are ", tag("strong", "at risk"), ". Each holds a "],
            [tag("strong", "rare combination"), ": a value, or a few values together, "],
            [self._rarity(), f". Someone who knows those facts about a person {harm}"],
            f" Such combinations are in {rows}." if self._noun == "person" else None,
        )

    def _safety(self) -> Html:
        findings = self._findings
        known = "these values" if findings.exhausted else f"up to {findings.kmax} of these values"
        choices = ["values of ", self._sensitive] if self._sensitive else f"{self._noun}s"
        return join(
            f"All {counted(self._total, self._noun)} were checked for a rare combination: a value, "
            "or a few values together, ",
            self._rarity(),
            f". None was found, so someone who knows {known} about a person is left with at least ",
            [f"{self._tau + 1:,} ", choices, " to choose from."],
            None if findings.exhausted else f" {self._sizes_not_searched()} not searched.",
        )

    def _sizes_not_searched(self) -> str:
        first, last = self._findings.kmax + 1, self._findings.table.widest
        sizes = f"{first} to {last:,}" if first < last else first
        return f"Combinations of {sizes} values were"

    def _groups(self) -> Html:
        """Only the smallest group can show k-anonymity, since a search may stop at any size."""
        sentences: list[object] = []
        if (smallest := self._summary.get("smallest_group")) is not None:
            alike = (
                "have the same items"
                if self._findings.table.transactions
                else "agree in every column checked"
            )
            sentences += [f"The smallest group of {self._noun}s that {alike} has "]
            sentences += [tag("strong", counted(smallest, self._noun)), ". "]
        if (expected := self._summary.get("expected_reidentifications")) is not None:
            sentences += ["By the sampling weights, ", tag("strong", f"{expected:,.2f}")]
            sentences += [" re-identifications are expected among these rows."]
        return join(sentences)

    def _recoded(self) -> Html | None:
        if "recoded" not in self._summary:
            return None
        rules = shortened(", ".join(self._summary["recoded"]), 300)
        return join(
            tag("strong", "This is true of the recoded values "),
            f"({rules}). If the file holds the exact ones, it is more exposed.",
        )
