"""What `protect` says of a copy: the summary's figures, the notices, and the page of --report.

The page is for whoever approves the release. It holds nothing that depends on the machine or the
time, so one release always gives one page.
"""

import re
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import PurePath
from typing import Any

import numpy as np

from kyiv_ooc import __version__
from kyiv_ooc.events import Aside, Observer
from kyiv_ooc.formats.edits import Written
from kyiv_ooc.formats.sources import Workspace
from kyiv_ooc.jobs.mining import Job, open_job
from kyiv_ooc.options.recipe import recipe_text
from kyiv_ooc.protection.changes import Changes
from kyiv_ooc.protection.risk import Risk
from kyiv_ooc.protection.source import Columns, Source
from kyiv_ooc.results.report import markup
from kyiv_ooc.results.report.markup import Bar, Html, bar_table, join, section, shortened, tag
from kyiv_ooc.results.scores import IndividualRisks
from kyiv_ooc.system.budget import LEAST_RESULTS, protection_memory
from kyiv_ooc.system.shell import join_arguments
from kyiv_ooc.table.arrays import numbers_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.recoding.suggestion import remedy
from kyiv_ooc.wording import counted, share

_FROM_THE_RUN = (
    *("rows", "columns", "tau", "kmax", "l", "read_as"),
    *("recoded", "person", "persons", "sensitive"),
)
_LEAST_CATEGORY_ROWS, _CATEGORIES_LISTED, _MOST_OFFERS = 50, 10, 3
_MOST_LINES, _RANGES, _MOST_SORTED, _MOST_LABELS = 60, 20, 100_000, 12
_FIRST_NUMBER = re.compile(r"(?:\[|>=|(<))?(-?\d+(?:\.\d+)?)(?:, [-\d.]+\))?")
_HEADINGS = Html(
    '<colgroup><col class="label"><col><col class="figure"><col class="changed">'
    '<col class="percent"></colgroup><thead><tr><th>Category</th><th colspan="2">Share, before '
    'and after</th><th colspan="2" class="last">Changed</th></tr></thead>'
)


def summary_figures(job: Job, risk: Risk, changes: Changes, source: Source) -> dict[str, Any]:
    """`job` and `risk` are those of the input."""
    findings, columns = job.findings(), source.columns
    run, keys = findings.summary, findings.table.columns
    worst = changes.worst(changes.rows >= _LEAST_CATEGORY_ROWS)[:_CATEGORIES_LISTED]
    is_gone = changes.rows + changes.arrived == changes.changed
    vanished = changes.worst(is_gone & (changes.rows > findings.tau))
    summary = {key: run[key] for key in _FROM_THE_RUN if key in run} | {
        "exhausted": findings.exhausted or findings.kmax >= findings.table.widest,
        "rows_at_risk": risk.rows,
        "missing": columns.options.missing,
        "blanks": int(changes.blanked.sum()),
        "blanks_by_column": dict(zip(keys, changes.blanked.tolist(), strict=False)),
        "coarsened_by_column": dict(zip(keys, changes.coarsened.tolist(), strict=False)),
        "rows_changed": changes.rows_changed,
        "loss": changes.loss(),
        "categories": list(map(changes.described, worst)),
        "categories_lost": len(vanished),
        "largest_lost": list(map(changes.described, vanished[:_CATEGORIES_LISTED])),
        "offers": _offers(changes, columns, findings.tau, source.workspace()),
        "complete_rows": changes.complete_rows() if keys else None,
        "distortion": changes.distortion() if keys else None,
        "dropped_columns": list(columns.named(columns.dropped)),
        "renumbered_columns": list(columns.named(columns.renumbered)),
        "binned_columns": list(columns.named(columns.bins)),
        "version": __version__,
    }
    return summary | ({} if risk.persons is None else {"persons_at_risk": risk.persons})


def _offers(
    changes: Changes, columns: Columns, tau: int, workspace: Workspace
) -> list[dict[str, Any]]:
    """Recodings for the key columns whose categories lost over half of their cells."""
    found, values = [], changes.values
    items = changes.worst((changes.rows > tau) & (2 * changes.changed > changes.rows))
    cells = np.bincount(values.column[items], changes.changed[items])
    worst = np.argsort(-cells, kind="stable")[: min(np.count_nonzero(cells), _MOST_OFFERS)]
    for place in worst.tolist() if columns.names else ():
        own = np.sort(items[values.column[items] == place])
        own += values.input_start[place] - values.column_start[place]
        memory, check = workspace.largest_piece, workspace.check
        if flags := remedy(changes.table, columns.options, place, own.tolist(), tau, memory, check):
            found.append({"column": changes.table.columns[place], "flags": flags})
    return found


def weighted_risks(job: Job, changes: Changes, source: Source) -> dict[str, Any]:
    """The summary's `weighted_risk`, of the input's `job` and of the working copy.

    These risks take each row for another respondent, so there are none under --person.
    """
    if job.table.weight is None or job.table.person is not None:
        return {}
    aside, folder = Aside(source.observer, "weighing the risk"), source.scratch / "weighed.kyiv"
    with open_job(changes.copy.encode, source.request, folder, aside) as after:
        return {"weighted_risk": {"before": _weighed(job, aside), "after": _weighed(after, aside)}}


def _weighed(job: Job, observer: Observer) -> dict[str, dict[str, float]]:
    """The sum and the highest of the rows' `individual` risks, and of their `household` risks.

    The sum is the expected number of re-identifications. See docs/weights.md.
    """
    findings = job.findings()
    memory = protection_memory(findings.mem_budget, LEAST_RESULTS, "grouping rows")
    risks = IndividualRisks(findings, memory, observer)
    kinds = [name.removesuffix("_risk") for name in risks.schema.names if name.endswith("_risk")]
    expected, highest = np.zeros((2, len(kinds)))
    for arrays in risks:
        block = np.array([numbers_of(array) for array in arrays[-len(kinds) :]])
        expected, highest = expected + block.sum(axis=1), np.maximum(highest, block.max(axis=1))
    figures = zip(kinds, expected.round(6).tolist(), highest.tolist(), strict=True)
    return {kind: {"expected": total, "highest": most} for kind, total, most in figures}


def caveats(changes: Changes, columns: Columns, written: Written, likely: list[str]) -> list[str]:
    """What the user may not expect of the copy. `likely` names the likely identifiers."""
    notices, options, copying = list(written.notices), columns.options, columns.copying
    changed = dict(zip(columns.keys, changes.blanked + changes.coarsened, strict=False))
    if needless := columns.kept - changed.keys():
        notices.append(
            f"--keep is not needed for {listed(columns.named(needless))}: only key columns are "
            "ever blanked."
        )
    if touched := [position for position in columns.kept if changed.get(position)]:
        notices.append(
            f"Cells of {listed(columns.named(touched))} were changed in spite of --keep, where a "
            "rare combination lay wholly in kept columns."
        )
    for cause, linked in columns.links:
        if cause in columns.recoded and linked not in changed:
            notices.append(
                f"By --linked, {listed(columns.named([linked]))} is also blank wherever "
                f"{listed(columns.named([cause]))} is recoded, since it would give the exact value."
            )
    if columns.bins:
        notices.append(
            f"The copy still holds the exact numbers of {listed(columns.named(columns.bins))}. "
            "Give --recode in place of --bin to write the bands."
        )
    if copying.blank and options.missing == "skip" and copying.blank not in options.na:
        flag = join_arguments(["--na", copying.blank])
        notices.append(f"To mine the copy, add {flag}. Without it, its blanks count as a value.")
    if written.lost_rows:
        notices.append(
            f"{counted(written.lost_rows, 'transaction')} lost every token. Each is now an empty "
            "line, which is not counted as a row when the copy is read."
        )
    if likely:
        notices.append(
            f"The copy holds {listed(likely)} unchanged, which may identify people. Leave such "
            f"columns out with {join_arguments(['--drop', ','.join(likely[:12])])}, or give an "
            "id to --renumber."
        )
    return notices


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
        return markup.document("Release report", name, join(body), style)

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
        rule = [
            f"Whoever knows {size} of a person's key values must be left with ",
            markup.listed(wanted),
        ]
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
        return section("Risk in the population", tag("p", text), tag("div.pair", tables))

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
            names = [
                " The largest: ",
                markup.listed([*map(self._category, summary["largest_lost"])]),
                ".",
            ]
            parts.append(tag("p", said, None if self._redact else names))
        for offer in () if self._redact else summary["offers"]:
            flags = tag("code", join_arguments(offer["flags"]))
            parts.append(tag("p", "To spare ", self._name(offer["column"]), ", try ", flags))
        return section("What the protection costs", tag("p", text), parts)

    def _leaks(self, caveats: list[str]) -> Html:
        summary = self._summary
        found = [leak["message"] for leak in summary["leaks"]]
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
        more = tag("div.key", tag("h3", "Also"), markup.bullets(limits))
        tried = summary["columns"] and tag("p", text, outcome)
        return section("What can still give a blank away", tried, markup.bullets(found), more)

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
        return section("Each key, before and after", tag("p", text), tables, kind=".long")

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
        lines = [[line, Html("\n")] for line in recipe_text(recipe).splitlines()]
        signatures = [tag("span", each) for each in ("Approved by", "Signature", "Date")]
        parts = [markup.definitions(facts), tag("pre", lines or "# Every flag has its default.")]
        parts.append(tag("div.signatures", signatures))
        return section("How to make this copy again", parts, kind=".method")

    def _name(self, name: str) -> Html:
        """A column, with the label that its file gives it."""
        label = self._labels.get(name)
        return join(markup.column_name(name), label and tag("bdi", f" ({shortened(label, 120)})"))

    def _names(self, names: Sequence[str]) -> Html:
        return markup.column_names(names, self._name if len(names) <= _MOST_LABELS else None)

    def _category(self, category: dict[str, Any]) -> Html:
        value = "(left out)" if self._redact else tag("bdi", shortened(category["value"], 60))
        return join(category["column"] and [markup.column_name(category["column"]), " = "], value)


def _bar(kind: str, fraction: float, height: int = 13, y: int = 0) -> Html:
    return tag(f"rect.{kind}", width=f"{fraction:.1%}", height=height, y=y, aria_hidden="true")
