"""The page of `protect --report`, for whoever signs the release: risk and usefulness.

It holds nothing that depends on the machine or the time, so one release always gives one page.
"""

import re
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import PurePath
from typing import Any

import numpy as np

from kyiv_ooc.options.recipe import recipe_text
from kyiv_ooc.protection.changes import Changes
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.results.report import markup
from kyiv_ooc.results.report.markup import Bar, Html, bar_table, join, listed, shortened, tag
from kyiv_ooc.system.shell import join_arguments
from kyiv_ooc.wording import counted, share

_MOST_LINES, _RANGES, _MOST_SORTED, _MOST_LABELS = 60, 20, 100_000, 12
_FIRST_NUMBER = re.compile(r"(?:\[|>=|(<))?(-?\d+(?:\.\d+)?)(?:, [-\d.]+\))?")
_HEADINGS = Html(
    '<colgroup><col class="label"><col><col class="figure"><col class="changed">'
    '<col class="percent"></colgroup><thead><tr><th>Category</th><th colspan="2">Share, before '
    'and after</th><th colspan="2" class="last">Changed</th></tr></thead>'
)


class ReleasePage:
    def __init__(
        self, summary: dict[str, Any], changes: Changes, columns: Columns, redact: bool
    ) -> None:
        self._summary, self._changes, self._columns = summary, changes, columns
        self._redact = redact
        self._labels = {column.name: column.label for column in columns.schema.columns}

    def render(self, paths: list[str], copy_sha256: str | None, caveats: list[str]) -> bytes:
        """`paths` are the input's and the copy's. `caveats` name columns, never values."""
        source, name = (PurePath(path).name for path in paths)
        files = {"Input": source, "Input's SHA-256": self._summary["input_sha256"]}
        files |= {"Copy": name, "Copy's SHA-256": copy_sha256}
        handling = tag("p.handling", tag("strong", "Values are left out of this report."))
        if not self._redact:
            warning = tag("strong", "This report holds values that the copy hides. ")
            advice = ["Guard it like the input. To leave them out, add ", tag("code", "--redact")]
            handling = tag("p.handling.warning", warning, advice, ".")
        body = [handling, self._verdict(), self._weighted_risk(), self._usefulness()]
        body += [self._leaks(caveats), self._distributions(), self._making(files)]
        style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
        page = markup.document("Release report", name, join(body), style)
        return page.encode(errors="backslashreplace")  # a file's name may not be Unicode

    def _verdict(self) -> Html:
        summary, noun = self._summary, "person" if "person" in self._summary else "row"
        before = summary[f"{noun}s_at_risk"], summary[f"{noun}s"], noun
        after, who, but = (0, *before[1:]), [tag("em", f"No {noun}"), " of the copy is"], ""
        if left := summary["rows_at_risk_in_copy"]:
            after, who = (left, summary["rows"], "row"), [tag("em", "Some rows"), " are still"]
            but = " by the exact numbers that --bin leaves in the copy"
        elif summary["leaks"]:
            but = " as it stands, but changed cells can be filled in again"
        elif summary["likely_identifiers"]:
            but = " by its keys, but other columns may identify people"
        wanted = [join(f"at least {summary['tau'] + 1:,} {noun}s")]
        for name in self._columns.named(self._columns.sensitive):
            wanted.append(join(f"at least {summary['l']:,} values of ", self._name(name)))
        size = "any number" if summary["exhausted"] else f"up to {summary['kmax']}"
        rule = [f"Whoever knows {size} of a person's key values must be left with ", listed(wanted)]
        rule += [f". In the {'recoded ' * bool(self._columns.recoded)}input, that fails for "]
        rule += [f"{before[0]:,} of {counted(*before[1:])}."]
        keys = summary["columns"] and tag("p", "The keys: ", self._names(summary["columns"]), ".")
        figures = [
            tag("figure", markup.dots(*counts), tag("figcaption", when, share(*counts[:2])))
            for when, counts in (("Before: ", before), ("After: ", after))
        ]
        text = tag("div", tag("h1", who, " at risk", but, "."), tag("p", rule), keys)
        kind = "exposed" if but else "safe"
        return tag(f"section.verdict.{kind}", text, tag("div.pair", figures))

    def _weighted_risk(self) -> Html | None:
        if not (risks := self._summary.get("weighted_risk")):
            return None
        tables = []
        for kind in risks["before"]:
            for figure, form in (("expected", "{:,.2f}"), ("highest", "{:.2%}")):
                amounts = {when.title(): each[kind][figure] for when, each in risks.items()}
                bars = [Bar(when, amount, form.format(amount)) for when, amount in amounts.items()]
                headings = f"{kind.title()} risk", figure.title()
                tables.append(bar_table(headings, bars, max(amounts.values()), "risk.compared"))
        text = (
            "By the sampling weights, a row's individual risk is the chance that someone who "
            "matches all its keys to a person has found the right one, and its household risk is "
            "that chance for any member. The sum over the rows is the expected number of "
            "re-identifications. A blank counts as a value here, which overstates the risk after."
        )
        return _section("Risk in the population", text, tag("div.pair", tables))

    def _usefulness(self) -> Html:
        summary, parts = self._summary, []
        cells = summary["blanks"] + sum(summary["coarsened_by_column"].values())
        text = (
            f"The copy blanks or coarsens {counted(cells, 'cell')}, in "
            f"{counted(summary['rows_changed'], 'row')}. With any recoding, the keys have lost "
            f"{share(summary['loss'], 1)} of their detail. Distortion is the part of a frequency "
            "table that lies in the wrong cells, for an analyst who leaves the blanks out."
        )
        if distortion := summary["distortion"]:
            rows = [Bar(when.title(), n, f"{n:,}") for when, n in summary["complete_rows"].items()]
            kinds = {"Tables of one key": distortion["columns"], "Of two keys": distortion["pairs"]}
            shares = [Bar(kind, amount, share(amount, 1)) for kind, amount in kinds.items()]
            complete = bar_table(("Complete rows", "Number"), rows, summary["rows"], "plain")
            parts.append(tag("div.pair", complete, bar_table(("Distortion", "Mean"), shares, 1)))
        worst = [
            Bar(self._category(each), part / each["rows"], f"{part:,} of {each['rows']:,}")
            for each in summary["categories"]
            if (part := each["changed"])
        ]
        if worst:
            headings = "Category", "Cells changed: the worst of 50 rows or more"
            parts.append(tag("div.key", bar_table(headings, worst, 1)))
        if lost := summary["categories_lost"]:
            said = f"Categories of over {counted(summary['tau'], 'row')} that vanished: {lost:,}."
            names = [" The largest: ", listed([*map(self._category, summary["largest_lost"])]), "."]
            parts.append(tag("p", said, None if self._redact else names))
        for offer in () if self._redact else summary["offers"]:
            flags = tag("code", join_arguments(offer["flags"]))
            parts.append(tag("p", "To spare ", self._name(offer["column"]), ", try ", flags))
        return _section("What the protection costs", text, parts)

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
        text = (
            "Changed cells were guessed from each other column, from the other rows of a household "
            "or person and their number, and from the order of the rows and of the ids. "
        )
        outcome = tag("strong", "These guesses succeed:" if found else "No such guess is reliable.")
        more = tag("div.key", tag("h3", "Also"), tag("ul", [tag("li", each) for each in limits]))
        tried = summary["columns"] and [text, outcome]
        return _section("What can still give a blank away", tried, tag("ul", found), more)

    def _distributions(self) -> Html | None:
        changes, weight = self._changes, self._changes.table.weight
        if changes.table.transactions:
            return None
        totals = np.zeros((2, changes.values.count))
        for before, after in changes.blocks():
            weights = changes.weights(before)
            each = (
                np.ones(len(before.items))
                if weights is None
                else weights.repeat(changes.copy.width)
            )
            np.add.at(totals[0], before.items, each)
            np.add.at(totals[1], before.items, each * (before.items == after.items))
        text = [
            "The pale bar is a category's share in the input, after any recoding. The dark bar is "
            "its share among the cells that the copy shows unchanged.",
            weight and [" Both are weighted by ", self._name(weight.name), "."],
        ]
        tables = [self._distribution(place, totals) for place in range(changes.copy.width)]
        return _section("Each key, before and after", text, tables, kind=".long")

    def _distribution(self, place: int, totals: np.ndarray) -> Html:
        """`totals` has each item's weight in the input, and in the copy."""
        changes, lines, rows = self._changes, [*self._lines(place)], []
        shares = np.array([totals[:, items].sum(axis=1) for _, items in lines]).reshape(-1, 2)
        shares /= shares.sum(axis=0).clip(min=1)
        for (text, items), pair in zip(lines, shares, strict=True):
            changed = changes.changed[items].sum() / changes.rows[items].sum()
            before, after = pair / shares.max()
            cells = [
                tag("th", tag("bdi", shortened(text, 60)), scope="row"),
                tag("td", tag("svg", _bar("before", before, 6), _bar("after", after, 6, 7))),
                tag("td.figure", "{:.1%} → {:.1%}".format(*pair)),
                tag("td", tag("svg", _bar("track", 1), _bar("mark", changed))),
                tag("td.figure", share(changed, 1)),
            ]
            rows.append(tag("tr", cells))
        name = changes.table.columns[place]
        distance = share(self._summary["distortion"]["by_column"][name], 1)
        heading = [tag("h3", self._name(name)), tag("p.note", "Distortion: ", distance)]
        return tag("div.key", heading, tag("table.bars", _HEADINGS, tag("tbody", rows)))

    def _lines(self, place: int) -> Iterator[tuple[str, np.ndarray]]:
        """The name and the items of each line in a key's table.

        Numbers and bands come in their order, joined into ranges if they are many. Of too many
        other categories, the largest and the most changed have their own lines.
        """
        changes, items = self._changes, self._changes.items_of(place)
        items = items[~changes.is_missing[items]]
        sortable = items[: 0 if self._redact or len(items) > _MOST_SORTED else None]
        texts = changes.texts(place, sortable).to_pylist()
        numbers = list(map(_FIRST_NUMBER.fullmatch, texts))
        if numbers and all(numbers):
            order = np.lexsort(np.array([(not n[1], float(n[2])) for n in numbers if n]).T)
            for some in np.array_split(order, len(order) if len(order) <= _MOST_LINES else _RANGES):
                yield " to ".join(dict.fromkeys(texts[at] for at in some[[0, -1]])), items[some]
            return
        named = items[np.argsort(-changes.rows[items], kind="stable")]
        named = named[changes.rows[named] > self._summary["tau"]]
        claims = changes.changed[named] / changes.rows[named]
        claims[: _MOST_LINES // 2] = np.inf
        named = named[np.sort(np.argsort(-claims, kind="stable")[:_MOST_LINES])]
        for number, text in enumerate(changes.texts(place, named).to_pylist()):
            yield f"Category {number + 1}" if self._redact else text, named[[number]]
        if len(rest := np.setdiff1d(items, named)):
            yield f"({counted(len(rest), 'other value')})", rest

    def _making(self, files: dict[str, Any]) -> Html:
        summary, recipe = self._summary, dict(self._summary["recipe"])
        for key in recipe.keys() & ("merge", "na", "na_in") if self._redact else ():
            recipe[key] = "(left out)"
        facts = {term: tag("bdi", text) for term, text in files.items() if text}
        facts["Columns left out"] = self._names(summary["dropped_columns"])
        facts["Renumbered"] = self._names(summary["renumbered_columns"])
        facts["Program"] = join(f"kyiv-ooc {summary['version']}")
        terms = [[tag("dt", term), tag("dd", text)] for term, text in facts.items() if text]
        lines = [[line, Html("\n")] for line in recipe_text(recipe).splitlines()]
        signatures = [tag("span", each) for each in ("Approved by", "Signature", "Date")]
        parts = [tag("dl", terms), tag("pre", lines or "# Every flag has its default.")]
        parts.append(tag("div.signatures", signatures))
        return _section("How to make this copy again", None, parts, kind=".method")

    def _name(self, name: str) -> Html:
        """A column, with the label that its file gives it."""
        label = self._labels.get(name)
        return join(markup.column_name(name), label and tag("bdi", f" ({shortened(label, 120)})"))

    def _names(self, names: Sequence[str]) -> Html:
        name = self._name if len(names) <= _MOST_LABELS else markup.column_name
        more = [join(f"{len(names) - _MOST_LINES:,} more")] * (len(names) > _MOST_LINES)
        return listed([*map(name, names[:_MOST_LINES]), *more])

    def _category(self, category: dict[str, Any]) -> Html:
        value = "(left out)" if self._redact else tag("bdi", shortened(category["value"], 60))
        return join(category["column"] and [markup.column_name(category["column"]), " = "], value)


def _section(heading: str, text: object, *parts: object, kind: str = "") -> Html:
    return tag(f"section{kind}", tag("h2", heading), text and tag("p", text), *parts)


def _bar(kind: str, fraction: float, height: int = 13, y: int = 0) -> Html:
    return tag(f"rect.{kind}", width=f"{fraction:.1%}", height=height, y=y, aria_hidden="true")
