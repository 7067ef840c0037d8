"""The page of `report`: its figures, gathered from a run's itemsets, and its sections in order.

Rows are scored in windows of as many as memory holds, and each window takes one pass over the
itemsets.
"""

import re
from dataclasses import dataclass, field
from functools import partial
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.options.recoding import meaning, parse_merge, parse_rule
from kyiv_ooc.results import scores as suda
from kyiv_ooc.results.export import ItemsetFilter, select
from kyiv_ooc.results.findings import Findings, Itemsets, sizes_found
from kyiv_ooc.results.report import markup
from kyiv_ooc.results.report.markup import Bar, Html, bar_table, join, section, shortened, tag
from kyiv_ooc.results.scores import Scoring
from kyiv_ooc.system.memory import format_size
from kyiv_ooc.system.resources import available_cpus
from kyiv_ooc.system.shell import join_arguments
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.tuning import tuning
from kyiv_ooc.wording import counted, share

_PAIRED_COLUMNS = 1024
"""Pairs are tallied among this many columns, those that the most itemsets use."""
_WORST, _EXAMPLES_A_ROW = 10, 3
_UNSEEN = -1
# These limits, with those on the length of a text, hold the page under 2 MB.
_BLAMED_COLUMNS, _DROPPED_COLUMNS, _FOLDED_COLUMNS = 10, 15, 1000
_MOST_NOTES, _MOST_SIZES, _ITEMS_AN_EXAMPLE = 20, 64, 16
_ROLES = {"person": "Persons", "weight": "Weights", "household": "Households"}

_REDACTED = (
    "*Values are left out of this report.* It still shows column names and row numbers, which "
    "point anyone who has the table to its most exposed rows."
)
_NOT_REDACTED = (
    "*This report holds personal values.* Guard it like the table itself. For a copy without "
    "them, add `--redact`."
)
_STEPS_FOR_A_TABLE = (
    "*Drop a column* that the release can do without. Check the effect with `--exclude`.",
    "*Make columns coarser:* ages in bands, regions in place of towns. `kyiv-ooc suggest` finds "
    "the recoding that loses the least.",
    "*Blank the cells that still give a row away.* `kyiv-ooc protect` writes a copy of the table "
    "in which this search finds nothing.",
)
_STEPS_FOR_TRANSACTIONS = (
    "*Remove rare items, or merge them into broader ones,* and check again. `kyiv-ooc export` "
    "lists every rare combination.",
)


class Example(NamedTuple):
    """One itemset of a row."""

    items: list[int]
    support: int
    distinct: int
    """The persons or sensitive values among its rows, or else the same as `support`."""
    fails: int
    """Bit i is set if it fails the run's condition i."""


class ExposedRow(NamedTuple):
    number: int
    score: float
    itemsets: int
    smallest: int
    examples: list[Example]


@dataclass
class Facts:
    total_score: float = 0.0
    bands: np.ndarray = field(default_factory=lambda: np.zeros(len(markup.BAND_STARTS), np.int64))
    worst_rows: list[ExposedRow] = field(default_factory=list)
    column_scores: list[float] = field(default_factory=list)
    freed: list[int] = field(default_factory=list)
    worst_pairs: list[tuple[int, int, float]] = field(default_factory=list)
    worst_items: list[tuple[int, float]] = field(default_factory=list)
    """For transactions, which have no columns."""
    values: dict[int, str] = field(default_factory=dict)
    """The start of the text of every item named above; empty when redacted."""


class _Columns(NamedTuple):
    """The parts of all rows' scores that come from each column, and from each pair of columns."""

    scores: np.ndarray
    pairs: np.ndarray
    paired: np.ndarray
    """Each column's place in `pairs`. Those that have none share one place past the end."""
    start: np.ndarray
    near: np.ndarray
    """near[item >> shift] is the item's column, or one shortly before it."""
    shift: int


class _Rows(NamedTuple):
    """Every itemset so far of row first + i uses the columns common[i, : lengths[i]].

    Dropping a column removes the itemsets that use it and makes no new ones. So it frees a row
    exactly when it is common to all the row's itemsets. Those are never more columns than the row's
    first, smallest itemset has.
    """

    first: int
    common: np.ndarray
    lengths: np.ndarray


def gather(
    findings: Findings, scoring: suda.Scoring, redact: bool, memory: int, observer: Observer
) -> Facts:
    facts, table, weights = Facts(), findings.table, scoring.weights
    if not weights:
        return facts
    columns, freed = _empty_columns(findings), np.zeros(len(table.columns), np.int64)
    exposing = findings.summary["rows_at_risk_by_size"] if table.columns else {}
    depth = max((int(size) for size, rows in exposing.items() if rows), default=0)

    def attribute(rows: _Rows, batch: Itemsets) -> None:
        weight = weights[batch.size] if rows.first == 0 else 0.0  # count it in one window only
        used = np.empty(batch.size, np.uint32)
        _attribute(batch.items, batch.support, batch.rows, weight, used, columns, rows)

    # A second thread attributes each batch while the next is read, if there is room for a queue.
    queue = tuning().report_queue_bytes
    spare = min(findings.summary["threads"], available_cpus()) > 1 and memory > 2 * queue
    row_bytes = suda.ROW_BYTES + 4 * (depth + 1)
    with Workers(1 + spare) as workers:
        for window in suda.windows(table.rows, row_bytes, memory - spare * queue):
            observer.stage("scoring")
            common = np.empty((len(window), depth), np.uint32)
            rows = _Rows(window.start, common, np.full(len(window), _UNSEEN, np.int32))
            visit = partial(workers.write, attribute, rows) if table.columns else None
            _add_rows(facts, suda.score_rows(findings, weights, window, observer, visit))
            workers.finish_writes()
            for block in suda.blocks(len(window)):
                freeing = common[block][np.arange(depth) < rows.lengths[block, None]]
                freed += np.bincount(freeing, minlength=len(freed))
            del common, rows, visit
    facts.column_scores, facts.freed = columns.scores.tolist(), freed.tolist()
    paired = np.flatnonzero(columns.paired < len(columns.pairs) - 1).tolist()
    for place, score in _highest(columns.pairs[:-1, :-1].ravel()):
        facts.worst_pairs.append((paired[place // len(paired)], paired[place % len(paired)], score))
    if table.transactions and not redact:
        for first, scores in suda.ItemScores(findings, weights, memory, observer):
            rivals = facts.worst_items + [(first + at, score) for at, score in _highest(scores)]
            facts.worst_items = sorted(rivals, key=lambda rival: -rival[1])[:_WORST]
    observer.stage("choosing examples")
    _find_examples(findings, facts.worst_rows, observer)
    named = {item for row in facts.worst_rows for each in row.examples for item in each.items}
    items = [] if redact else sorted(named | {item for item, _ in facts.worst_items})
    texts = (text for piece in table.value_pieces(np.array(items, np.uint32)) for text in piece)
    facts.values = {
        at: text.as_py()[: markup.LONGEST_TEXT + 1] for at, text in zip(items, texts, strict=True)
    }
    return facts


def _add_rows(facts: Facts, scores: suda.RowScores) -> None:
    for block in suda.blocks(len(scores.suda)):
        places = np.flatnonzero(scores.itemsets[block]) + block.start
        values = scores.suda[places]
        facts.total_score += float(values.sum())
        bands = (
            np.searchsorted(markup.BAND_STARTS, values[values >= markup.BAND_STARTS[0]], "right")
            - 1
        )
        facts.bands += np.bincount(bands, minlength=len(facts.bands))
        for at in places[np.argsort(-values, kind="stable")[:_WORST]].tolist():
            figures = (each[at].item() for each in (scores.suda, scores.itemsets, scores.smallest))
            facts.worst_rows.append(ExposedRow._make([scores.first + at + 1, *figures, []]))
        facts.worst_rows = sorted(facts.worst_rows, key=lambda row: -row.score)[:_WORST]


def _highest(scores: np.ndarray) -> list[tuple[int, float]]:
    """The places and values of the highest scores above 0, the earlier first among equals."""
    places = np.flatnonzero(scores)
    places = places[np.argsort(-scores[places], kind="stable")[:_WORST]]
    return list(zip(places.tolist(), scores[places].tolist(), strict=True))


def _find_examples(findings: Findings, rows: list[ExposedRow], observer: Observer) -> None:
    """Give each row its first few itemsets. Such rows hold small ones, so the pass ends early."""
    sizes = [size for size in sizes_found(findings) if size >= min(row.smallest for row in rows)]
    wanted = ItemsetFilter(size=sizes, row=[row.number for row in rows])
    for batch in select(findings, wanted, observer):
        ends = np.cumsum(batch.support, dtype=np.int64)
        distinct = batch.support if batch.distinct is None else batch.distinct
        fails = np.ones_like(distinct) if batch.fails is None else batch.fails
        for row in rows:
            entries = np.flatnonzero(batch.rows == row.number - 1)
            for at in np.searchsorted(
                ends, entries[: _EXAMPLES_A_ROW - len(row.examples)], "right"
            ):
                fields = (batch.items, batch.support, distinct, fails)
                row.examples.append(Example._make(each[at].tolist() for each in fields))
        if all(len(row.examples) == min(row.itemsets, _EXAMPLES_A_ROW) for row in rows):
            return


def _empty_columns(findings: Findings) -> _Columns:
    table, involvement = findings.table, findings.involvement()
    uses = np.array([involvement.get(name, 0) for name in table.columns])
    chosen = np.sort(np.argsort(-uses, kind="stable")[:_PAIRED_COLUMNS])
    paired = np.full(len(uses), len(chosen), np.int64)
    paired[chosen] = np.arange(len(chosen))
    shift = max(0, table.items.bit_length() - tuning().column_lookup_bits)
    near = table.column_of(np.arange(0, table.items, 1 << shift)).astype(np.uint32)
    pairs = np.zeros((len(chosen) + 1,) * 2)
    return _Columns(np.zeros(len(uses)), pairs, paired, table.column_start, near, shift)


@kernel
def _attribute(
    items: np.ndarray,
    support: np.ndarray,
    rows: np.ndarray,
    weight: float,
    used: np.ndarray,
    columns: _Columns,
    window: _Rows,
) -> None:
    """Add a batch of itemsets to the columns' scores, and to what their rows have in common."""
    scores, pairs, paired, start, near, shift = columns
    first_row, common, lengths = window
    entry = 0
    for itemset in range(len(items)):
        share = weight * support[itemset]
        for position in range(len(used)):
            item = items[itemset, position]
            column = near[np.uint32(item >> shift)]
            while shift and item >= start[column + 1]:
                column = np.uint32(column + 1)
            used[position] = column
            scores[column] += share
            for earlier in range(position):
                pairs[np.uint64(paired[used[earlier]]), np.uint64(paired[column])] += share
        for _ in range(support[itemset]):
            row: Any = np.int64(rows[entry]) - first_row
            entry += 1
            if 0 <= row < len(lengths) and lengths[row] != 0:
                _keep_common(used, row, common, lengths)


@inlined
def _keep_common(used: np.ndarray, row: int, common: np.ndarray, lengths: np.ndarray) -> None:
    if lengths[row] == _UNSEEN:
        lengths[row] = min(len(used), common.shape[1])
        for position in range(lengths[row]):
            common[row, position] = used[position]
        return
    kept = 0
    for place in range(lengths[row]):
        column = common[row, place]
        common[row, kept] = column
        for position in range(len(used)):
            kept += used[position] == column
    lengths[row] = kept


@dataclass
class Advice:
    """Recodings that suit the columns most involved. Each is a COLUMN:RULE for --recode."""

    columns: dict[str, int] = field(default_factory=dict)
    """The key column of each recoding."""
    rows_at_risk: dict[str, int] = field(default_factory=dict)
    """What a search found with that recoding added to the run's flags, for those searched."""
    together: int | None = None
    """The same with all of them added, if there are several."""
    shortfall: str = ""
    """Why some were not searched. Backticks mark a command."""


class Page:
    def __init__(self, findings: Findings, scoring: Scoring, facts: Facts, redact: bool) -> None:
        self._findings, self._scoring, self._facts, self._redact = findings, scoring, facts, redact
        self._table, self._summary, self._tau = findings.table, findings.summary, findings.tau
        self._at_risk = self._summary["rows_at_risk"]
        self._noun = noun = "person" if self._table.person else "row"
        # A report is passed on to others, so it leaves out the input's folders.
        self._source = shortened(
            PurePath(self._summary["input"]).name or self._summary["input"], 120
        )
        self._sensitive = [markup.column_name(column.name) for column in self._table.sensitive]
        self._any_sensitive = Html(" or ".join(self._sensitive))
        self._counts_holders = len(findings.conditions) > len(self._sensitive)
        """Whether too few rows or persons are a condition of their own."""
        self._least_values = findings.conditions[-1].least
        self._conditions = [join(f"at least {self._tau + 1:,} {noun}s")] * self._counts_holders + [
            join(f"at least {self._least_values:,} values of ", name) for name in self._sensitive
        ]
        # A merge names values, so a redacted page gives only its column.
        merges = {
            each: f"{parse_merge(each)[0]} merged" for each in findings.options.merge * redact
        }
        rules = (merges.get(rule, rule) for rule in self._summary.get("recoded", ()))
        self._rules = ", ".join(dict.fromkeys(rules))

    def html(self, advice: Advice) -> bytes:
        sections: list[object] = [self._verdict()]
        if self._at_risk:
            kind = "p.handling" if self._redact else "p.handling.warning"
            handling = _REDACTED if self._redact else _NOT_REDACTED
            if self._table.transactions:
                causes, steps = [self._items_to_blame()], [*_STEPS_FOR_TRANSACTIONS]
            else:
                causes = [self._columns_to_blame(), self._dropping(), self._recodings(advice)]
                steps = [*_STEPS_FOR_A_TABLE]
            sections = [tag(kind, _styled(handling)), sections, self._failures(), self._by_size()]
            sections += [causes, self._spread(), self._worst_rows()]
            sections.append(section("What you can do", markup.bullets(map(_styled, steps))))
        body = join(sections, self._limits(), self._method())
        return markup.document("Disclosure risk report", self._source, body)

    def _verdict(self) -> Html:
        summary, noun = self._summary, self._noun
        exposed, total = summary[f"{noun}s_at_risk"], summary[f"{noun}s"]
        paragraphs = [self._risk() if exposed else self._safety(total), self._groups()]
        if self._rules:
            recoded = "*This is true of the recoded values* ({}). If the file holds finer ones, it "
            paragraphs.append(_styled(recoded + "is more exposed.", shortened(self._rules, 300)))
        headline = tag("h1", self._headline(exposed, total))
        caption = f"Each dot is 1% of the {noun}s" if exposed else f"No {noun} at risk"
        return tag(
            "section.verdict.exposed" if exposed else "section.verdict.safe",
            tag("div", headline, [tag("p", text) for text in paragraphs if text]),
            tag("figure", markup.dots(exposed, total, noun), tag("figcaption", caption)),
        )

    def _headline(self, exposed: int, total: int) -> Html:
        noun, tau, kmax, most = self._noun, self._tau, self._findings.kmax, self._least_values - 1
        who = f"{exposed:,} of {counted(total, noun)} ({share(exposed, total)})"
        harm: object = (
            f"be placed in a group of at most {tau:,} {noun}s" if tau > 1 else "be singled out"
        )
        if self._sensitive:
            told = " disclosed" if most == 1 else f" narrowed down to at most {most:,} values"
            disclosure = ["have their " if exposed > 1 else "have its ", self._any_sensitive, told]
            harm = [harm, ", or ", disclosure, ","] if self._counts_holders else disclosure
        means = "a single value" if kmax == 1 else f"{kmax} values or fewer"
        if self._findings.exhausted:
            means = "a combination of values" if exposed else "any combination of values"
        return join(tag("em", who if exposed else f"No {noun}"), " can ", harm, f" by {means}.")

    def _rarity(self) -> Html:
        """What makes a combination rare in this run, as in "that no other row has"."""
        noun, tau = self._noun, self._tau
        few = f"that no other {noun} has" if tau == 1 else f"that at most {tau:,} {noun}s have"
        if not self._sensitive:
            return join(few)
        alike = f"whose holders show at most {counted(self._least_values - 1, 'value')} of "
        return join(f"{few}, or " * self._counts_holders, alike, self._any_sensitive)

    def _risk(self) -> Html:
        finds = f"can {'find' if self._tau == 1 else 'close in on'} that person's row and read the "
        harms = [finds + "rest of it, even with the names removed."] * self._counts_holders
        if self._sensitive:
            harms.append(
                "can narrow down a sensitive value, even without finding the person's row."
            )
        text = (
            f"These {self._noun}s are *at risk*. Each holds a *rare combination*: a value, or a "
            "few values together, {}. Someone who knows those facts about a person "
        ) + " Or they ".join(harms)
        if self._table.person:
            rows = counted(self._table.rows, "row")
            text += f" Such combinations are in {self._at_risk:,} of the {rows}."
        return _styled(text, self._rarity())

    def _safety(self, total: int) -> Html:
        findings = self._findings
        known = "these values" if findings.exhausted else f"up to {findings.kmax} of these values"
        return join(
            f"All {counted(total, self._noun)} were checked for a rare combination: a value, or a ",
            ["few values together, ", self._rarity(), ". None was found, so someone who knows "],
            [
                f"{known} about a person is left with ",
                markup.listed(self._conditions),
                " to choose from.",
            ],
            None if findings.exhausted else f" {self._not_searched()}",
        )

    def _not_searched(self) -> str:
        first, last = self._findings.kmax + 1, self._table.widest
        sizes = f"{first} to {last:,}" if first < last else first
        return f"Combinations of {sizes} values were not searched."

    def _groups(self) -> Html:
        """The figures of whole keys. They show k-anonymity even if the search stopped early."""
        text, noun = "", self._noun
        if (smallest := self._summary.get("smallest_group")) is not None:
            alike = (
                "agree in every column checked" if self._table.columns else "have the same items"
            )
            text += f"The smallest group of {noun}s that {alike} has *{counted(smallest, noun)}*. "
        if (expected := self._summary.get("expected_reidentifications")) is not None:
            text += (
                f"By the sampling weights, *{expected:,.2f}* re-identifications are expected in "
            )
            text += f"all {counted(self._table.rows, 'row')} of the table, at risk or not."
        return _styled(text)

    def _failures(self) -> Html | None:
        counts = self._summary.get("itemsets_by_condition", {}).values()
        bars = [_count(*pair) for pair in zip(self._conditions, counts, strict=False)]
        if not bars:
            return None
        return section(
            "Which condition failed?",
            tag("p", "A combination is rare if it fails any of these, and it may fail several."),
            bar_table(("It must have", "Combinations that fail"), bars, self._summary["itemsets"]),
        )

    def _by_size(self) -> Html:
        found = sizes_found(self._findings)
        exposed = {int(size): rows for size, rows in self._summary["rows_at_risk_by_size"].items()}
        sizes = range(1, found[-1] + 1) if found[-1] <= _MOST_SIZES else found[:_MOST_SIZES]

        def chart(heading: str, amounts: dict[int, int], kind: str) -> Html:
            bars = [_count(counted(size, "value"), amounts.get(size, 0)) for size in sizes]
            return bar_table(("Knowing", heading), bars, max(bar.amount for bar in bars), kind)

        lead = (
            f"{counted(found[0], 'value')} {'is' if found[0] == 1 else 'are'} enough for "
            f"{counted(exposed[found[0]], 'row')}. The fewer it takes, the likelier that someone "
            "knows them. Each row is counted once, at the fewest that expose it."
        )
        rows = chart("Rows newly exposed", exposed, "short.risk")
        charts = tag(
            "div.pair", rows, chart("Rare combinations", self._findings.counts, "short.plain")
        )
        return section("How much would someone need to know?", tag("p", lead), charts)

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
        name, most, part = columns[0]
        lead = (
            f" has a part in {part} of the risk. Short combinations count for more than long ones, "
            "and since a combination involves several columns, the shares can add up to more than "
            "100%."
        )
        tables = {"Column": columns, "Pair of columns": pairs}
        charts = [
            bar_table((what, "Share of the risk"), bars, most)
            for what, bars in tables.items()
            if bars
        ]
        note = f"Pairs are ranked among the {_PAIRED_COLUMNS:,} most involved columns."
        return section(
            "Which columns are to blame?",
            [tag("p", name, lead), tag("div.pair.uneven", charts)],
            tag("p.note", note) if pairs and len(worst) > _PAIRED_COLUMNS else None,
        )

    def _items_to_blame(self) -> Html | None:
        bars = [self._share(self._value(item), score) for item, score in self._facts.worst_items]
        if not bars:
            return None
        return section(
            "Which items are to blame?",
            tag("p", "The share of the risk that comes from combinations that hold each item."),
            bar_table(("Item", "Share of the risk"), bars, bars[0].amount),
        )

    def _dropping(self) -> Html:
        now, left = self._at_risk, [self._at_risk - rows for rows in self._facts.freed]
        order = sorted(range(len(left)), key=left.__getitem__)
        bars = [
            _count(self._name(at), left[at]) for at in order[: _DROPPED_COLUMNS + _FOLDED_COLUMNS]
        ]
        lead = _styled(
            f"Dropping {{}} helps most: the rows at risk fall from {now:,} to "
            f"{bars[0].figure if bars[0].amount else 'none'}. Each figure is exact, for dropping "
            "that one column and keeping the others.",
            bars[0].label,
        )
        if bars[0].amount == now:
            lead = join("No single column would free even one row: each is exposed in other ways.")
        headings = ("Without", "Rows still at risk")
        shown = [_count(tag("span.baseline", "Nothing dropped"), now), *bars[:_DROPPED_COLUMNS]]
        parts = [tag("p", lead), bar_table(headings, shown, now, "risk.compared")]
        if folded := bars[_DROPPED_COLUMNS:]:
            title = f"{counted(len(folded), 'more column')}, leaving at least {folded[0].figure}"
            parts.append(tag("details", tag("summary", title), bar_table(headings, folded, now)))
        if rest := order[len(bars) :]:
            note = f"Without any one of the other {len(rest):,}, at least {left[rest[0]]:,} stay"
            parts.append(tag("p.note", f"{note} at risk."))
        return section("Would dropping one column help?", parts)

    def _recodings(self, advice: Advice) -> Html | None:
        now, searched = self._at_risk, advice.rows_at_risk
        bars = [_count(tag("span.baseline", "As it is"), now)]
        for flag, column in advice.columns.items():
            typed = tag("code", shortened(join_arguments(["--recode", flag]), 500))
            label = [typed, " ", tag("span.meaning", meaning(parse_rule(flag)[1]))]
            left = searched.get(flag, now - self._facts.freed[column])
            bars.append(Bar(label, left, f"{left:,}" if flag in searched else f"≥ {left:,}"))
        if advice.together is not None:
            bars.append(_count(tag("strong", "All of these together"), advice.together))
        lead = "Coarser values make groups larger. These recodings suit columns that are in many "
        lead += "rare combinations."
        if searched:
            lead += " A plain figure is exact: the table was searched again with that flag added."
        if len(searched) < len(advice.columns):
            lead += " A figure with ≥ is the least that can remain, since no recoding of a column "
            lead += "helps more than dropping it."
        table = bar_table(("With", "Rows still at risk"), bars, now, "risk.compared.recodings")
        parts = [tag("p", lead), table] if advice.columns else []
        parts += [tag("p.note", _styled(advice.shortfall))] if advice.shortfall else []
        return section("Would a coarser column help?", parts) if parts else None

    def _spread(self) -> Html | None:
        if not self._facts.bands.any():
            return None
        lead = (
            "A row's score grows with each rare combination that it holds, most of all with short "
            "ones. The bars count the rows at risk by score; those on the right need attention "
            "first."
        )
        if safe := self._table.rows - self._at_risk:
            lead += f" Rows that are not at risk ({safe:,}) score 0 and are not shown."
        caveats = self._scoring.caveats() + self._scoring.scale_caveats()
        parts = [tag("p", lead), markup.histogram(self._facts.bands)]
        return section("How is the risk spread?", parts, [tag("p.note", note) for note in caveats])

    def _worst_rows(self) -> Html:
        rows = []
        for row in self._facts.worst_rows:
            score = markup.brief(row.score, 10**7)
            about = tag("p.note", f"{counted(row.itemsets, 'rare combination')}, score {score}")
            examples = markup.bullets(map(self._in_words, row.examples))
            rows.append(tag("li", tag("div", tag("h3", f"Row {row.number}"), about), examples))
        lead = (
            "The rows with the highest scores, each with its shortest rare combinations. Rows are "
            "numbered from 1, not counting the header."
        )
        parts = tag("p", lead), tag("ol.rows", rows)
        return section("Which rows are most exposed?", *parts, kind=".long")

    def _in_words(self, example: Example) -> Html:
        """As in "The only row where age is 93 and sex is F."."""
        table, items, rows = self._table, example.items[:_ITEMS_AN_EXAMPLE], example.support
        holders = example.distinct if table.person else rows
        only = "only " * (holders <= self._tau)
        lead = (
            f"One of {only}{holders:,} {self._noun}s" if holders > 1 else f"The only {self._noun}"
        )
        if table.transactions and self._redact:
            return join(f"{lead} with a certain set of {counted(len(example.items), 'item')}.")
        if table.transactions:
            link, parts = " with ", [self._value(item) for item in items]
        else:
            parts = [self._name(column) for column in table.column_of(np.array(items))]
            link = f" with its value{'s' * (len(parts) > 1)} of " if self._redact else " where "
            if not self._redact:
                parts = [join(n, " is ", self._value(i)) for n, i in zip(parts, items, strict=True)]
        if len(example.items) > len(items):
            parts.append(join(f"{len(example.items) - len(items):,} more"))
        ending: list[object] = [f" (in {rows:,} rows)." if rows > holders else "."]
        for bit, name in enumerate(self._sensitive, self._counts_holders):
            if example.fails >> bit & 1 and rows > 1:
                most = counted(self._least_values - 1, "value")
                ending += [f" The rows show at most {most} of ", name, "."]
        return join(lead, link, markup.listed(parts), ending)

    def _limits(self) -> Html:
        findings, missing = self._findings, self._summary["missing_cells"]
        persons = self._table.person
        applies = {
            f"{self._not_searched()} Someone who knows more about a person may find {self._noun}s "
            "that look safe here.": not findings.exhausted,
            "Only the columns listed below were checked.": self._table.columns,
            f"Missing cells were skipped ({missing:,} of them), though a blank can itself single a "
            "person out.": missing and findings.options.missing == "skip",
            "Rare means rare in this table. If it is a sample, others in the population may share "
            "the same values.": True,
            "Rows were counted, so a person with several rows can pass for a group.": not persons,
            "Combinations across several rows of one person were not searched.": persons,
            "The different values of {} were counted, but not how often each occurs. One may fill "
            "most of a group.": self._sensitive,
            "A group that is large enough can still give something away, when all its rows agree "
            "on a sensitive value.": not self._sensitive,
        }
        limits = (_styled(text, self._any_sensitive) for text in applies if applies[text])
        return section("What this check does not cover", markup.bullets(limits))

    def _method(self) -> Html:
        findings, summary, table = self._findings, self._summary, self._table
        beside = {term: getattr(table.description, role) for role, term in _ROLES.items()}
        reach = "every size" if findings.exhausted else f"up to {counted(findings.kmax, 'value')}"
        # A notice may name a value that it saw in the data, such as a likely missing code.
        notices = [] if self._redact else summary["notices"][:_MOST_NOTES]
        facts = {
            "Table": [tag("bdi", self._source), f", {counted(table.rows, 'row')}"],
            "Read as": shortened(summary["read_as"], 600),
            "Columns checked": markup.column_names(table.columns),
            **{term: markup.column_name(column.name) for term, column in beside.items() if column},
            "Sensitive": markup.listed(self._sensitive),
            "Recoded": shortened(self._rules, 2000),
            "Missing cells": self._missing() if table.columns else "",
            "Search": _styled(
                f"Exhaustive, for combinations of {reach} (kmax {findings.kmax}) {{}} (tau "
                f"{self._tau}). A combination counts only if no part of it is already rare. "
                "Specialists call these minimal infrequent itemsets; the search found "
                f"{summary['itemsets']:,}.",
                self._rarity(),
            ),
            "Scores": f"SUDA, with the {self._scoring.name} weights" if summary["itemsets"] else "",
            "Run": f"kyiv-ooc {summary['version']}, {summary['seconds']:,.1f} seconds on "
            f"{counted(summary['threads'], 'thread')}, {format_size(summary['peak_rss_bytes'])} of "
            f"memory (budget {format_size(summary['mem_budget'])})",
            "Notices": [tag("p", shortened(notice, 1000)) for notice in notices],
        }
        return section("How this report was made", markup.definitions(facts), kind=".method")

    def _missing(self) -> str:
        count, options = self._summary["missing_cells"], self._findings.options
        handling = (
            "skipped" if options.missing == "skip" else "each kind treated as a value of its own"
        )
        if not self._redact and (tokens := ", ".join(options.na + options.na_in)):
            handling += f" (among them any written as {shortened(tokens, 200)})"
        return f"{count:,}, {handling}" if count else "None"

    def _name(self, column: int) -> Html:
        return markup.column_name(self._table.columns[column])

    def _value(self, item: int) -> Html:
        text = shortened(self._facts.values[item], markup.LONGEST_TEXT)
        return tag("bdi.value", text) if text else tag("i", "missing")

    def _share(self, label: object, score: float) -> Bar:
        return Bar(label, score, share(score, self._facts.total_score))


def _count(label: object, count: int) -> Bar:
    return Bar(label, count, f"{count:,}")


def _styled(sentence: str, inserted: object = None) -> Html:
    """A sentence of our own with *bold* and `code`. `{}` stands for text that may be the user's."""
    elements = {"*": "strong", "`": "code"}
    plain, *pieces = re.split(r"(\*.*?\*|`.*?`|\{\})", sentence)
    parts: list[object] = [plain]
    for mark, plain in zip(pieces[::2], pieces[1::2], strict=True):
        parts += [inserted if mark == "{}" else tag(elements[mark[0]], mark[1:-1]), plain]
    return join(parts)
