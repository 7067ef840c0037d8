"""The page of `report`: its verdict, the evidence, the advice, and how the run was made."""

from dataclasses import dataclass, field
from pathlib import PurePath

import numpy as np

from kyiv_ooc.options.recoding import meaning, parse_merge, parse_rule
from kyiv_ooc.results.findings import Findings, sizes_found
from kyiv_ooc.results.report.facts import PAIRED_COLUMNS, Example, ExposedRow, Facts
from kyiv_ooc.results.report.markup import (
    LONGEST_TEXT,
    Bar,
    Html,
    bar_table,
    brief,
    column_name,
    document,
    dots,
    histogram,
    join,
    listed,
    shortened,
    tag,
)
from kyiv_ooc.results.suda import Scoring
from kyiv_ooc.system.memory import format_size
from kyiv_ooc.system.shell import join_arguments
from kyiv_ooc.wording import counted, share

# These limits, with those on the length of a text, hold the page under 2 MB.
_NAMED_COLUMNS = 60
_MOST_NOTES = 20
_LONGEST_FLAG = 500
_BLAMED_COLUMNS = 10
_DROPPED_COLUMNS = 15
_FOLDED_COLUMNS = 1000
_MOST_SIZES = 64
_ITEMS_AN_EXAMPLE = 16
_ROLES = {"person": "Persons", "weight": "Weights", "household": "Households"}


@dataclass
class Advice:
    """Recodings that suit the columns most involved. Each is a COLUMN:RULE for --recode."""

    columns: dict[str, int] = field(default_factory=dict)
    """The key column of each recoding."""
    rows_at_risk: dict[str, int] = field(default_factory=dict)
    """What a search found with that recoding added to the run's flags, for those searched."""
    together: int | None = None
    """The same with all of them added, if there are several."""
    shortfall: str | None = None
    """Why some were not searched. Backticks mark a command."""


def render(findings: Findings, scoring: Scoring, facts: Facts, advice: Advice, redact: bool) -> str:
    verdict, evidence = Verdict(findings, redact), Evidence(findings, scoring, facts)
    sections: list[object] = [verdict.section()]
    if findings.summary["rows_at_risk"]:
        sections = [_handling(redact), *sections, verdict.conditions(), evidence.causes()]
        sections += [_recodings(findings, facts, advice), evidence.rows(), _next_steps(findings)]
    body = join(sections, verdict.limits(), _method(findings, scoring, redact))
    return document("Disclosure risk report", _table_name(findings), body)


def _table_name(findings: Findings) -> str:
    """The input's name without its folders, since a report is passed on to others."""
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
    described = table.description
    facts: dict[str, object] = {
        "Table": [
            tag("bdi", _table_name(findings)),
            f", {counted(table.rows, 'row')}",
        ],
        "Read as": shortened(summary["read_as"], 600),
        "Columns checked": listed(names),
        **{
            term: column_name(column.name)
            for role, term in _ROLES.items()
            if (column := getattr(described, role))
        },
        "Sensitive": listed([column_name(column.name) for column in described.sensitive]),
        "Recoded": shortened(_rules(findings, redact), 2000),
        "Missing cells": _missing(findings, redact),
        "Search": [
            f"Exhaustive, for combinations of {reach} (kmax {findings.kmax}) ",
            _rarity(findings),
            f" (tau {tau}). A combination counts only if no part of it is already rare. "
            "Specialists call these minimal infrequent itemsets; the search found "
            f"{summary['itemsets']:,}.",
        ],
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
    return f"{count:,}, {handling}" + (f" (among them any written as {tokens})" if tokens else "")


def _rules(findings: Findings, redact: bool) -> str:
    """The run's recoding flags. A merge names values, so a redacted page gives only its column."""
    hidden = {
        merge: f"{parse_merge(merge)[0]} merged" for merge in findings.options.merge if redact
    }
    return ", ".join(dict.fromkeys(hidden.get(r, r) for r in findings.summary.get("recoded", ())))


def _sensitive(findings: Findings) -> Html:
    """The sensitive columns, as in "a or b"."""
    names = [column_name(column.name) for column in findings.table.sensitive]
    return join([[" or " * bool(at), name] for at, name in enumerate(names)])


def _rarity(findings: Findings) -> Html:
    """What makes a combination rare under the run's conditions, as in "that no other row has"."""
    tau, least = findings.tau, findings.conditions[-1].least
    noun = "person" if findings.table.person else "row"
    few = f"that no other {noun} has" if tau == 1 else f"that at most {tau:,} {noun}s have"
    if not findings.table.sensitive:
        return join(few)
    alike = f"whose holders show at most {counted(least - 1, 'value')} of "
    return join(f"{few}, or " * (len(findings.conditions) > 1), alike, _sensitive(findings))


class Verdict:
    """The sections that say how many rows or persons are at risk, and what was not checked."""

    def __init__(self, findings: Findings, redact: bool) -> None:
        self._findings, self._tau, self._rules = findings, findings.tau, _rules(findings, redact)
        self._summary = summary = findings.summary
        self._noun = noun = "person" if "person" in summary else "row"
        self._exposed, self._total = summary[f"{noun}s_at_risk"], summary[f"{noun}s"]
        self._sensitive = _sensitive(findings)
        self._counts_holders = len(findings.conditions) > 1 or not self._sensitive
        """Whether too few rows or persons are a condition of their own."""
        self._wanted = [
            join(f"at least {condition.least:,} values of ", column_name(condition.name))
            for condition in findings.conditions
        ]
        if self._counts_holders:
            self._wanted[0] = join(f"at least {self._tau + 1:,} {noun}s")

    def section(self) -> Html:
        exposed, total, noun = self._exposed, self._total, self._noun
        caption = f"Each dot is 1% of the {noun}s" if exposed else f"No {noun} at risk"
        paragraphs = [self._risk() if exposed else self._safety(), self._groups(), self._recoded()]
        return tag(
            "section.verdict.exposed" if exposed else "section.verdict.safe",
            tag("div", tag("h1", self._headline()), [tag("p", p) for p in paragraphs if p]),
            tag("figure", dots(exposed, total, noun), tag("figcaption", caption)),
        )

    def conditions(self) -> Html | None:
        failures = self._summary.get("itemsets_by_condition", {}).values()
        if not failures:
            return None
        pairs = zip(self._wanted, failures, strict=False)
        bars = [Bar(wanted, count, f"{count:,}") for wanted, count in pairs]
        return tag(
            "section",
            tag("h2", "Which condition failed?"),
            tag("p", "A combination is rare if it fails any of these, and it may fail several."),
            bar_table(("It must have", "Combinations that fail"), bars, self._summary["itemsets"]),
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
        who = f"{exposed:,} of {counted(total, noun)} ({share(exposed, total)})"
        harms = []
        if self._counts_holders:
            group = f"be placed in a group of at most {tau:,} {noun}s"
            harms.append(join("be singled out" if tau == 1 else group))
        if self._sensitive:
            most = self._findings.conditions[-1].least - 1
            told = " disclosed" if most == 1 else f" narrowed down to at most {most:,} values"
            harms.append(join("have ", "their " if exposed > 1 else "its ", self._sensitive, told))
        outcome = join(harms[0], [[", or ", harm, ","] for harm in harms[1:]])
        kmax = self._findings.kmax
        if self._findings.exhausted:
            means = "a combination of values" if exposed else "any combination of values"
        else:
            means = "a single value" if kmax == 1 else f"{kmax} values or fewer"
        return join(tag("em", who if exposed else f"No {noun}"), " can ", outcome, f" by {means}.")

    def _risk(self) -> Html:
        harm = f"can {'find' if self._tau == 1 else 'close in on'} that person's row and read the "
        harm += "rest of it, even with the names removed."
        if self._sensitive:
            learns = "can narrow down a sensitive value, even without finding the person's row."
            harm = f"{harm} Or they {learns}" if self._counts_holders else learns
        rows = f"{self._summary['rows_at_risk']:,} of the {counted(self._summary['rows'], 'row')}"
        return join(
            [f"These {self._noun}s are ", tag("strong", "at risk"), ". Each holds a "],
            [tag("strong", "rare combination"), ": a value, or a few values together, "],
            [_rarity(self._findings), f". Someone who knows those facts about a person {harm}"],
            f" Such combinations are in {rows}." if self._noun == "person" else None,
        )

    def _safety(self) -> Html:
        findings = self._findings
        known = "these values" if findings.exhausted else f"up to {findings.kmax} of these values"
        return join(
            f"All {counted(self._total, self._noun)} were checked for a rare combination: a value, "
            "or a few values together, ",
            _rarity(findings),
            f". None was found, so someone who knows {known} about a person is left with ",
            [listed(self._wanted), " to choose from."],
            None if findings.exhausted else f" {self._sizes_not_searched()} not searched.",
        )

    def _sizes_not_searched(self) -> str:
        first, last = self._findings.kmax + 1, self._findings.table.widest
        sizes = f"{first} to {last:,}" if first < last else first
        return f"Combinations of {sizes} values were"

    def _groups(self) -> Html:
        """The figures of whole keys. They show k-anonymity even if the search stopped early."""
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
            sentences += [f" re-identifications are expected in all {counted(self._total, 'row')}"]
            sentences += [" of the table, at risk or not."]
        return join(sentences)

    def _recoded(self) -> Html | None:
        if not self._rules:
            return None
        return join(
            tag("strong", "This is true of the recoded values "),
            f"({shortened(self._rules, 300)}). If the file holds finer ones, it is more exposed.",
        )


class Evidence:
    """The sections that show where the risk lies: in which sizes, columns and rows."""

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
        return Bar(label, score, share(score, self._facts.total_score))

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
        heading, full = "Share of the risk", facts.total_score
        note = f"Pairs are ranked among the {PAIRED_COLUMNS:,} most involved columns."
        return tag(
            "section",
            tag("h2", "Which columns are to blame?"),
            tag(
                "p",
                self._name(worst[0]),
                f" has a part in {share(scores[worst[0]], full)} of the risk. Short combinations "
                "count for more than long ones, and since a combination involves several columns, "
                "the shares can add up to more than 100%.",
            ),
            tag(
                "div.pair.uneven",
                bar_table(("Column", heading), columns, scores[worst[0]]),
                bar_table(("Pair of columns", heading), pairs, scores[worst[0]]) if pairs else None,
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
        table, conditions = self._table, self._findings.conditions
        _, rows, distinct, fails = example
        noun, holders = ("person", distinct) if table.person else ("row", rows)
        only = "only " * (holders <= self._findings.tau)
        lead = f"The only {noun}" if holders == 1 else f"One of {only}{holders:,} {noun}s"
        ending: list[object] = [f" (in {rows:,} rows)." if rows > holders else "."]
        for at in range(len(conditions) - len(table.sensitive), len(conditions)):
            if fails >> at & 1 and rows > 1:
                most = counted(conditions[at].least - 1, "value")
                ending += [
                    f" The rows show at most {most} of ",
                    column_name(conditions[at].name),
                    ".",
                ]
        return lead, join(ending)

    def _value(self, item: int) -> Html:
        text = self._facts.values[item]
        return tag("bdi.value", shortened(text, LONGEST_TEXT)) if text else tag("i", "missing")


def _recodings(findings: Findings, facts: Facts, advice: Advice) -> Html | None:
    if not advice.columns and not advice.shortfall:
        return None
    now, searched = findings.summary["rows_at_risk"], advice.rows_at_risk
    bars = [Bar(tag("span.baseline", "As it is"), now, f"{now:,}")]
    for flag, column in advice.columns.items():
        typed = shortened(join_arguments(["--recode", flag]), _LONGEST_FLAG)
        label = join(tag("code", typed), " ", tag("span.meaning", meaning(parse_rule(flag)[1])))
        left = searched.get(flag, now - facts.freed[column])
        bars.append(Bar(label, left, f"{left:,}" if flag in searched else f"≥ {left:,}"))
    if advice.together is not None:
        label = tag("strong", "All of these together")
        bars.append(Bar(label, advice.together, f"{advice.together:,}"))
    lead = [
        "Coarser values make groups larger. These recodings suit columns that are in many rare "
        "combinations.",
        " A plain figure is exact: the table was searched again with that flag added."
        * bool(searched),
        " A figure with ≥ is the least that can remain, since no recoding of a column helps more "
        "than dropping it." * (len(searched) < len(advice.columns)),
    ]
    table = bar_table(("With", "Rows still at risk"), bars, now, "risk.compared.recodings")
    return tag(
        "section",
        tag("h2", "Would a coarser column help?"),
        [tag("p", lead), table] if advice.columns else None,
        tag("p.note", _with_code(advice.shortfall)) if advice.shortfall else None,
    )


def _next_steps(findings: Findings) -> Html:
    steps = {
        "Drop a column": "that the release can do without. Check the effect with `--exclude`.",
        "Make columns coarser:": "ages in bands, regions in place of towns. `kyiv-ooc suggest` "
        "finds the recoding that loses the least.",
        "Blank the cells that still give a row away.": "`kyiv-ooc protect` writes a copy "
        "of the table in which this search finds nothing.",
    }
    if findings.table.transactions:
        steps = {
            "Remove rare items, or merge them into broader ones,": "and check again. "
            "`kyiv-ooc export` lists every rare combination."
        }
    items = [tag("li", tag("strong", lead), " ", _with_code(text)) for lead, text in steps.items()]
    return tag("section", tag("h2", "What you can do"), tag("ul", items))


def _with_code(text: str) -> Html:
    return join([tag("code", part) if at % 2 else part for at, part in enumerate(text.split("`"))])
