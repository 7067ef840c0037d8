"""The sections of the report that show where the risk lies."""

import numpy as np

from kyiv_ooc.results.findings import Findings, sizes_found
from kyiv_ooc.results.report.attribution import PAIRED_COLUMNS
from kyiv_ooc.results.report.charts import Bar, bar_table, histogram
from kyiv_ooc.results.report.facts import Example, ExposedRow, Facts
from kyiv_ooc.results.report.markup import (
    LONGEST_TEXT,
    Html,
    brief,
    column_name,
    join,
    listed,
    percent,
    shortened,
    tag,
)
from kyiv_ooc.results.suda import Scoring
from kyiv_ooc.wording import counted

# These limits, with those on the length of a text, hold the page under 2 MB.
_BLAMED_COLUMNS = 10
_DROPPED_COLUMNS = 15
_FOLDED_COLUMNS = 1000
_MOST_SIZES = 64
_ITEMS_AN_EXAMPLE = 16


class Evidence:
    def __init__(self, findings: Findings, scoring: Scoring, facts: Facts) -> None:
        self._findings, self._scoring, self._facts = findings, scoring, facts
        self._table = findings.table
        self._at_risk = findings.summary["rows_at_risk"]

    def causes(self) -> Html:
        if self._table.transactions:
            return join(self._by_size(), self._items_to_blame())
        return join(self._by_size(), self._columns_to_blame(), self._without_each_column())

    def rows(self) -> Html:
        return join(self._spread(), self._worst_rows())

    def _name(self, column: int) -> Html:
        return column_name(self._table.columns[column])

    def _share(self, label: object, score: float) -> Bar:
        return Bar(label, score, percent(score, self._facts.total_score))

    def _by_size(self) -> Html:
        counts, exposed = self._findings.counts, self._findings.summary["rows_at_risk_by_size"]
        found = sizes_found(self._findings)
        sizes = range(1, found[-1] + 1) if found[-1] <= _MOST_SIZES else found[:_MOST_SIZES]

        def chart(heading: str, amounts: list[int], kind: str) -> Html:
            bars = [
                Bar(counted(size, "value"), amount, f"{amount:,}")
                for size, amount in zip(sizes, amounts, strict=True)
            ]
            return bar_table(("Knowing", heading), bars, max(amounts), f"short.{kind}")

        return tag(
            "section",
            tag("h2", "How much would someone need to know?"),
            tag(
                "p",
                f"{counted(found[0], 'value')} {'is' if found[0] == 1 else 'are'} enough for "
                f"{counted(exposed[str(found[0])], 'row')}. The fewer it takes, the likelier "
                "that someone knows them. Each row is counted once, at the fewest that expose it.",
            ),
            tag(
                "div.pair",
                chart("Rows newly exposed", [exposed.get(str(size), 0) for size in sizes], "risk"),
                chart("Rare combinations", [counts.get(size, 0) for size in sizes], "plain"),
            ),
        )

    def _columns_to_blame(self) -> Html | None:
        facts, scores = self._facts, self._facts.column_scores
        if not facts.total_score:
            return None
        worst = sorted(np.flatnonzero(scores).tolist(), key=lambda column: -scores[column])
        columns = [self._share(self._name(at), scores[at]) for at in worst[:_BLAMED_COLUMNS]]
        pairs = [
            self._share([self._name(first), " + ", self._name(second)], score)
            for first, second, score in facts.worst_pairs
        ]
        share, full = "Share of the risk", facts.total_score
        note = f"Pairs are ranked among the {PAIRED_COLUMNS:,} most involved columns."
        return tag(
            "section",
            tag("h2", "Which columns are to blame?"),
            tag(
                "p",
                self._name(worst[0]),
                f" has a part in {percent(scores[worst[0]], full)} of the risk. Short combinations "
                "count for more than long ones, and since a combination involves several columns, "
                "the shares can add up to more than 100%.",
            ),
            tag(
                "div.pair.uneven",
                bar_table(("Column", share), columns, scores[worst[0]]),
                bar_table(("Pair of columns", share), pairs, scores[worst[0]]) if pairs else None,
            ),
            tag("p.note", note) if pairs and len(worst) > PAIRED_COLUMNS else None,
        )

    def _items_to_blame(self) -> Html | None:
        facts = self._facts
        bars = [self._share(self._value(item), score) for item, score in facts.worst_items]
        if not bars:
            return None
        return tag(
            "section",
            tag("h2", "Which items are to blame?"),
            tag("p", "The share of the risk that comes from combinations that hold each item."),
            bar_table(("Item", "Share of the risk"), bars, bars[0].amount),
        )

    def _without_each_column(self) -> Html:
        freed, at_risk = self._facts.freed, self._at_risk
        order = sorted(range(len(freed)), key=lambda column: -freed[column])
        shown = order[: _DROPPED_COLUMNS + _FOLDED_COLUMNS]
        bars = [
            Bar(self._name(column), at_risk - freed[column], f"{at_risk - freed[column]:,}")
            for column in shown
        ]
        best = order[0]
        if not freed[best]:
            lead = join("No single column would free even one row: each is exposed in other ways.")
        else:
            left = f"{at_risk - freed[best]:,}" if freed[best] < at_risk else "none"
            lead = join(
                "Dropping ",
                self._name(best),
                f" helps most: the rows at risk fall from {at_risk:,} to {left}. Each figure is "
                "exact, for dropping that one column and keeping the others.",
            )
        headings = ("Without", "Rows still at risk")
        today = Bar(tag("span.baseline", "Nothing dropped"), at_risk, f"{at_risk:,}")
        parts = [bar_table(headings, [today, *bars[:_DROPPED_COLUMNS]], at_risk, "risk.compared")]
        if folded := bars[_DROPPED_COLUMNS:]:
            title = f"{counted(len(folded), 'more column')}, leaving at least {folded[0].figure}"
            parts.append(
                tag("details", tag("summary", title), bar_table(headings, folded, at_risk))
            )
        if rest := order[len(shown) :]:
            least = at_risk - freed[rest[0]]
            note = f"Without any one of the other {len(rest):,}, at least {least:,} stay at risk."
            parts.append(tag("p.note", note))
        return tag("section", tag("h2", "Would dropping one column help?"), tag("p", lead), parts)

    def _spread(self) -> Html | None:
        if not self._facts.bands.any():
            return None
        safe = self._table.rows - self._at_risk
        notes = self._scoring.caveats() + self._scoring.scale_caveats()
        return tag(
            "section",
            tag("h2", "How is the risk spread?"),
            tag(
                "p",
                "A row's score grows with each rare combination that it holds, most of all with "
                "short ones. The bars count the rows at risk by score; those on the right need "
                "attention first.",
                f" Rows that are not at risk ({safe:,}) score 0 and are not shown."
                if safe
                else None,
            ),
            histogram(self._facts.bands),
            [tag("p.note", note) for note in notes],
        )

    def _worst_rows(self) -> Html:
        return tag(
            "section.long",
            tag("h2", "Which rows are most exposed?"),
            tag(
                "p",
                "The rows with the highest scores, each with its shortest rare combinations. Rows "
                "are numbered from 1, not counting the header.",
            ),
            tag("ol.rows", [self._row(row) for row in self._facts.worst_rows]),
        )

    def _row(self, row: ExposedRow) -> Html:
        about = f"{counted(row.itemsets, 'rare combination')}, score {brief(row.score, 10**7)}"
        return tag(
            "li",
            tag("div", tag("h3", f"Row {row.number}"), tag("p.note", about)),
            tag("ul", [tag("li", self._in_words(example)) for example in row.examples]),
        )

    def _in_words(self, example: Example) -> Html:
        items = example.items[:_ITEMS_AN_EXAMPLE]
        lead, ending = self._holders(example)
        redacted = not self._facts.values
        if self._table.transactions:
            if redacted:
                return join(f"{lead} with a certain set of {counted(len(example.items), 'item')}.")
            link, parts = " with ", [self._value(item) for item in items]
        else:
            names = [self._name(column) for column in self._table.column_of(np.array(items))]
            link, parts = f" with its value{'s' * (len(names) > 1)} of ", names
            if not redacted:
                link = " where "
                parts = [join(n, " is ", self._value(i)) for n, i in zip(names, items, strict=True)]
        if len(example.items) > len(items):
            parts.append(join(f"{len(example.items) - len(items):,} more"))
        return join(lead, link, listed(parts), ending)

    def _holders(self, example: Example) -> tuple[str, Html]:
        """What comes before an itemset's values, and what comes after."""
        table, (_, rows, distinct) = self._table.description, example
        if table.sensitive:
            lead = "The only row" if rows == 1 else f"One of {rows:,} rows"
            name = column_name(table.sensitive.name)
            if distinct > 1:
                return lead, join(f". They have only {distinct:,} values of ", name, ".")
            return lead, join(". They all have the same ", name, ".") if rows > 1 else join(".")
        noun = "person" if table.person else "row"
        lead = f"The only {noun}" if distinct == 1 else f"One of only {distinct:,} {noun}s"
        return lead, join(f" (in {rows:,} rows)." if rows > distinct else ".")

    def _value(self, item: int) -> Html:
        text = self._facts.values[item]
        return tag("bdi.value", shortened(text, LONGEST_TEXT)) if text else tag("i", "missing")
