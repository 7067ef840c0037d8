"""The page of `protect --report`, for whoever signs the release: risk and usefulness.

It holds nothing that depends on the machine or the time, so one release always gives one page.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.options.recipe import recipe_text
from kyiv_ooc.protection.changes import Changes
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.results.report.markup import (
    Bar,
    Html,
    bar_table,
    column_name,
    document,
    dots,
    join,
    listed,
    shortened,
    tag,
)
from kyiv_ooc.system.shell import join_arguments
from kyiv_ooc.wording import counted, printable, share

_MOST_LINES, _RANGES, _MOST_SORTED = 30, 16, 100_000
_FIRST_NUMBER = re.compile(r"(?:\[|>=|(<))?(-?\d+(?:\.\d+)?)(?:, [-\d.]+\))?")
_STYLE = """
.verdict figure { width: 7.5rem; } .verdict .pair { flex: none; gap: 1.5rem; }
figure.before .track { fill: #d5dde0; } .verdict code, li code { white-space: pre-wrap; }
.key { margin-top: 1.6rem; } .key .note { margin: 0; } .key col.label { width: 27%; }
.key col.share { width: 7.4rem; } .key col.changed { width: 15%; }
.key svg { height: 13px; } .key td + td svg { padding-left: 1rem; } .key .before { fill: #a9b3c1; }
.key .after { fill: var(--plain); } .key thead th:last-child { text-align: right; }
pre { margin: 0.75rem 0 0; padding: 0.75rem 1rem; border-radius: 6px; background: #f1f3f6;
  font-size: 0.85rem; white-space: pre-wrap; }
dd code { white-space: normal; } h3 + .bars, .pair + p, .bars + p { margin-top: 0.6rem; }
.signatures { display: grid; grid-template-columns: 2fr 2fr 1fr; gap: 1.5rem; margin-top: 3rem; }
.signatures span { border-top: 1px solid var(--ink); color: var(--soft); font-size: 0.85rem; }
@media screen and (max-width: 44rem) {
  .verdict .pair { grid-template-columns: 1fr 1fr; } .key .bars { font-size: 0.75rem; }
  .key col.share { width: 5.9rem; } .key col.changed { width: 0; }
  .key col.figure { width: 3.6rem; } .key td + td svg { display: none; } .key td.figure { white-space: normal; }
}
@media print { .key { break-inside: avoid; } }
"""


class _Line(NamedTuple):
    """A category of a key column, or several that are shown as one."""

    name: str
    items: np.ndarray


class ReleasePage:
    def __init__(
        self, summary: dict[str, Any], changes: Changes, columns: Columns, redact: bool
    ) -> None:
        self._summary, self._changes, self._columns = summary, changes, columns
        self._redact, self._noun = redact, "person" if "person" in summary else "row"
        self._labels = {column.name: column.label for column in columns.schema.columns}

    def render(self, source: str, copy: str, copy_sha256: str | None, caveats: list[str]) -> bytes:
        """`source` and `copy` are their names. `caveats` name columns and flags, never values."""
        name = PurePath(copy).name
        files = {"Input": PurePath(source).name, "Its SHA-256": self._summary["input_sha256"]}
        files |= {"Copy": name, "The copy's SHA-256": copy_sha256}
        body = [self._handling(), self._verdict(), self._weighted_risk(), self._usefulness()]
        body += [self._leaks(caveats), self._distributions(), self._making(files)]
        page = document("Release report", name, join(body), _STYLE)
        return page.encode(errors="backslashreplace")  # a file's name may not be Unicode

    def _handling(self) -> Html:
        if self._redact:
            return tag("p.handling", tag("strong", "Values are left out of this report."))
        return tag(
            "p.handling.warning",
            tag("strong", "This report holds values that the copy hides. "),
            ["Guard it like the input. To leave them out, add ", tag("code", "--redact"), "."],
        )

    def _verdict(self) -> Html:
        summary, noun = self._summary, self._noun
        before, total = summary[f"{noun}s_at_risk"], summary[f"{noun}s"]
        left, leaks = summary["rows_at_risk_in_copy"], summary["leaks"]
        outcome = join(tag("em", f"No {noun}"), " of the copy is at risk")
        if left:
            outcome = join(tag("em", counted(left, "row")), " of the copy are at risk")
        but = ", but changed cells can be filled in again" if leaks else ""
        if summary["likely_identifiers"] and not leaks:
            but = " by its keys, but other columns may identify people"
        size = "any number" if summary["exhausted"] else f"up to {summary['kmax']}"
        wanted = [join(f"at least {summary['tau'] + 1:,} {noun}s")]
        for name in self._columns.named(self._columns.sensitive):
            wanted.append(join(f"at least {summary['l']:,} values of ", self._name(name)))
        text = [
            tag("h1", outcome, but, "."),
            tag(
                "p",
                f"Someone who knows {size} of a person's key values finds ",
                listed(wanted),
                " that match." if len(wanted) == 1 else " among the matching rows.",
                " That holds of the bands of --bin, but the copy has the exact numbers."
                * bool(left),
                f" In the {'recoded ' * bool(self._columns.recoded)}input, {before:,} of "
                f"{counted(total, noun)} fell short of that.",
            ),
            tag("p", "The keys are ", self._names(summary["columns"]), ".")
            if summary["columns"]
            else None,
        ]
        after = (left, summary["rows"], "row") if left else (0, total, noun)
        figures = [
            tag(
                f"figure.{when}",
                dots(*counts),
                tag("figcaption", f"{share(*counts[:2])} at risk {when}"),
            )
            for when, counts in (("before", (before, total, noun)), ("after", after))
        ]
        kind = "exposed" if left or but else "safe"
        return tag(f"section.verdict.{kind}", tag("div", text), tag("div.pair", figures))

    def _weighted_risk(self) -> Html | None:
        if not (risks := self._summary.get("weighted_risk")):
            return None
        tables = []
        for kind in risks["before"]:
            for figure, heading in (("expected", "Expected"), ("highest", "Highest risk")):
                amounts = {when.title(): each[kind][figure] for when, each in risks.items()}
                bars = [
                    Bar(
                        when, amount, f"{amount:,.2f}" if figure == "expected" else share(amount, 1)
                    )
                    for when, amount in amounts.items()
                ]
                headings = f"{kind.title()} risk", heading
                tables.append(bar_table(headings, bars, max(amounts.values()), "risk.compared"))
        return tag(
            "section",
            tag("h2", "Risk of re-identification in the population"),
            tag(
                "p",
                "By the sampling weights, a row's individual risk is the chance that someone who "
                "matches all its keys to a person has found the right one. Its household risk is "
                "that chance for any member. The sum over the rows is the expected number of "
                "re-identifications.",
            ),
            tag("div.pair", tables),
            tag(
                "p.note",
                "A blank counts as a value of its own here, which overstates the risk after.",
            ),
        )

    def _usefulness(self) -> Html:
        summary, total = self._summary, self._summary["rows"]
        cells = summary["blanks"] + sum(summary["coarsened_by_column"].values())
        parts: list[object] = [
            tag("h2", "What the protection costs"),
            tag(
                "p",
                f"{counted(cells, 'cell')} in {counted(summary['rows_changed'], 'row')} "
                f"were blanked or coarsened. With any recoding, the keys have lost "
                f"{share(summary['loss'], 1)} of their detail.",
            ),
        ]
        if distortion := summary["distortion"]:
            rows = [Bar(when.title(), n, f"{n:,}") for when, n in summary["complete_rows"].items()]
            kinds = {"One key": distortion["columns"], "Two keys": distortion["pairs"]}
            shares = [Bar(kind, amount, share(amount, 1)) for kind, amount in kinds.items()]
            tables = [
                bar_table(("Complete rows", "No key is missing"), rows, total, "plain"),
                bar_table(("Distortion", "Mean over the tables"), shares, 1),
            ]
            note = (
                "Distortion is the share of a table of one or two keys that is in the wrong cells, "
                "for an analyst who leaves out the blanks."
            )
            parts += [tag("div.pair", tables), tag("p.note", note)]
        worst = [
            Bar(self._category(each), part / each["rows"], f"{part:,} of {each['rows']:,}")
            for each in summary["categories"]
            if (part := each["changed"])
        ]
        if worst:
            heading = "Most changed", "Share of its cells, among categories of 50 rows or more"
            parts.append(tag("div.key", bar_table(heading, worst, 1)))
        if lost := summary["categories_lost"]:
            names = [] if self._redact else list(map(self._category, summary["largest_lost"]))
            said = (
                f"Categories of more than {counted(summary['tau'], 'row')} that vanished: {lost:,}."
            )
            parts.append(tag("p", said, [" The largest: ", listed(names), "."] if names else None))
        for offer in () if self._redact else summary["offers"]:
            flags = tag("code", join_arguments(offer["flags"]))
            parts.append(
                tag("ul", tag("li", "To spare ", self._name(offer["column"]), ", try ", flags))
            )
        return tag("section", parts)

    def _leaks(self, caveats: list[str]) -> Html:
        summary = self._summary
        found = [tag("li", leak["message"]) for leak in summary["leaks"]]
        limits: list[object] = [*caveats]
        if others := summary["unchecked_columns"]:
            limits.append(["Copied, but not searched: ", self._names(others), "."])
        if not summary["exhausted"]:
            limits.append(f"Combinations of more than {summary['kmax']} values were not searched.")
        if summary["missing"] == "skip":
            limits.append("Blanks were skipped, though their pattern can single a person out.")
        limits.append("Outside knowledge may fill a blank in.")
        tried = (
            "Changed cells were guessed from each other column, from the other rows of a household "
            "or person and their number, and from the order of the rows and of the ids. "
        )
        outcome = tag("strong", "These guesses succeed:" if found else "No such guess succeeded.")
        return tag(
            "section",
            tag("h2", "What can still give a blank away"),
            [tag("p", tried, outcome), tag("ul", found)] if summary["columns"] else None,
            tag(
                "div.key",
                tag("h3", "Also to be weighed"),
                tag("ul", [tag("li", each) for each in limits]),
            ),
        )

    def _distributions(self) -> Html | None:
        changes = self._changes
        if changes.table.transactions:
            return None
        totals = np.zeros((2, changes.values.count))
        for before, after in changes.blocks():
            weights = changes.weights(before)
            each = np.ones(before.grid.shape) * (1 if weights is None else weights[:, np.newaxis])
            np.add.at(totals[0], before.grid, each)
            np.add.at(totals[1], before.grid, each * (before.grid == after.grid))
        weight = changes.table.weight
        return tag(
            "section.long",
            tag("h2", "Each key, before and after"),
            tag(
                "p",
                "The pale bar is a category's share in the input, after any recoding. The dark bar "
                "is its share among the cells that the copy shows unchanged.",
                [" Shares are weighted by ", self._name(weight.name), "."] if weight else None,
            ),
            [self._distribution(place, totals) for place in range(len(changes.table.columns))],
        )

    def _distribution(self, place: int, totals: np.ndarray) -> Html:
        """`totals` has each item's weight in the input, and in the copy."""
        changes, name, lines = (
            self._changes,
            self._changes.table.columns[place],
            [*self._lines(place)],
        )
        shares = np.array([totals[:, line.items].sum(axis=1) for line in lines]).reshape(-1, 2)
        shares /= shares.sum(axis=0).clip(min=1)
        rows = []
        for line, pair in zip(lines, shares, strict=True):
            changed = changes.changed[line.items].sum() / changes.rows[line.items].sum()
            before, after = (f"{100 * each / shares.max():.1f}%" for each in pair)
            bars = [
                tag("rect.before", width=before, height=6),
                tag("rect.after", width=after, y=7, height=6),
            ]
            lost = [
                tag("rect.track", width="100%", height=13),
                tag("rect.mark", width=f"{changed:.1%}", height=13),
            ]
            cells = [
                tag("td", tag("svg", bars, aria_hidden="true")),
                tag("td.figure", "{:.1%} → {:.1%}".format(*pair)),
                tag("td", tag("svg", lost, aria_hidden="true")),
                tag("td.figure", share(changed, 1)),
            ]
            rows.append(
                tag("tr", tag("th", tag("bdi", shortened(line.name, 60)), scope="row"), cells)
            )
        widths = "".join(
            f'<col class="{each}">' for each in ("label", "", "share", "changed", "figure")
        )
        heads = [
            tag("th", "Category"),
            [tag("th", each, colspan=2) for each in ("Share, before and after", "Cells changed")],
        ]
        distortion = self._summary["distortion"]["by_column"][name]
        return tag(
            "div.key",
            tag("h3", self._name(name)),
            tag("p.note", f"Distortion: {share(distortion, 1)}"),
            tag(
                "table.bars",
                tag("colgroup", Html(widths)),
                tag("thead", tag("tr", heads)),
                tag("tbody", rows),
            ),
        )

    def _lines(self, place: int) -> Iterator[_Line]:
        """Numbers and bands are in their order, and joined into ranges if they are many. Of other
        categories, the largest and the most changed are named, and those at risk never are."""
        changes = self._changes
        items = changes.items_of(place)
        items = items[~changes.is_missing[items]]
        texts = (
            []
            if self._redact or len(items) > _MOST_SORTED
            else changes.texts(place, items).to_pylist()
        )
        numbers = list(map(_FIRST_NUMBER.fullmatch, texts))
        if numbers and all(numbers):
            order = np.lexsort(np.array([(not n[1], float(n[2])) for n in numbers if n]).T)
            for some in np.array_split(order, len(order) if len(order) <= _MOST_LINES else _RANGES):
                yield _Line(
                    " to ".join(dict.fromkeys(texts[at] for at in some[[0, -1]])), items[some]
                )
            return
        named = items[np.argsort(-changes.rows[items], kind="stable")]
        named = named[changes.rows[named] > self._summary["tau"]]
        if len(named) > _MOST_LINES:
            shares = changes.changed[named] / changes.rows[named]
            shares[: _MOST_LINES // 2] = 2
            named = named[np.sort(np.argsort(-shares, kind="stable")[:_MOST_LINES])]
        for number, text in enumerate(changes.texts(place, named).to_pylist()):
            yield _Line(f"Category {number + 1}" if self._redact else text, named[[number]])
        if len(rest := np.setdiff1d(items, named)):
            yield _Line(f"({counted(len(rest), 'other value')})", rest)

    def _making(self, files: dict[str, Any]) -> Html:
        summary, recipe = self._summary, dict(self._summary["recipe"])
        for key in recipe.keys() & ("merge", "na", "na_in") if self._redact else ():
            recipe[key] = "(left out)"
        facts: dict[str, object] = {
            term: tag("code" if "SHA" in term else "bdi", text)
            for term, text in files.items()
            if text
        }
        facts["Columns left out"] = self._names(summary["dropped_columns"])
        facts["Renumbered"] = self._names(summary["renumbered_columns"])
        facts["Program"] = f"kyiv-ooc {summary['version']}"
        lines = [[printable(line), Html("\n")] for line in recipe_text(recipe).splitlines()]
        return tag(
            "section.method",
            tag("h2", "How to make this copy again"),
            tag("dl", [[tag("dt", term), tag("dd", text)] for term, text in facts.items() if text]),
            tag("pre", lines or "# The recipe is empty: every flag has its default."),
            tag(
                "div.signatures",
                [tag("span", each) for each in ("Approved by", "Signature", "Date")],
            ),
        )

    def _name(self, name: str) -> Html:
        """A column, with the label that its file gives it."""
        label = self._labels.get(name)
        return join(
            column_name(name), [" (", tag("bdi", shortened(label, 120)), ")"] if label else None
        )

    def _names(self, names: Sequence[str]) -> Html:
        more = [join(f"{len(names) - _MOST_LINES:,} more")] * (len(names) > _MOST_LINES)
        shown = map(
            self._name if len(names) <= _MOST_LINES // 3 else column_name, names[:_MOST_LINES]
        )
        return listed([*shown, *more])

    def _category(self, category: dict[str, Any]) -> Html:
        value = "a category" if self._redact else tag("bdi", shortened(category["value"], 60))
        return join([column_name(category["column"]), ": "] if category["column"] else None, value)
