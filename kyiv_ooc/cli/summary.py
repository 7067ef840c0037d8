"""The summaries of a run and of a plan, and the verdict of the gate, written for people."""

import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from kyiv_ooc.options.declaration import texts
from kyiv_ooc.system.memory import format_size
from kyiv_ooc.system.shell import command_line, path_argument
from kyiv_ooc.wording import counted, duration, printable, share

Summary = dict[str, Any]

_COLUMNS_SHOWN = 5
_SIZES_ALWAYS_SHOWN = 10
_WIDTH = 80


def describe_run(summary: Summary) -> str:
    run_dir = path_argument(summary["run_dir"])
    if not summary["complete"]:
        return paragraphs(what_was_read(summary), _unfinished(summary, run_dir), _sizes(summary))
    memory, budget, disk = (
        format_size(summary[key]) for key in ("peak_rss_bytes", "mem_budget", "disk_bytes")
    )
    cost = f"Took {duration(summary['seconds'])}, peak memory {memory} of {budget}, disk {disk}."
    return paragraphs(
        what_was_read(summary),
        _finding(summary),
        _groups(summary),
        failed_conditions(summary),
        _sizes(summary),
        _blame(summary),
        [cost, *_next_steps(summary, run_dir)],
    )


def most_involved(summary: Summary) -> list[tuple[str, int]]:
    ranked = sorted(summary["itemsets_by_column"].items(), key=lambda entry: -entry[1])
    return [entry for entry in ranked[:_COLUMNS_SHOWN] if entry[1]]


def what_was_read(summary: Summary) -> list[str]:
    shape = "about " * ("sample_rows" in summary) + counted(summary["rows"], "row")
    if summary["columns"]:
        shape += f", {counted(len(summary['columns']), 'key column')}"
    return [printable(f"{summary['input']}: {shape}."), *wrapped(f"Read as {summary['read_as']}.")]


def rarity(summary: Summary) -> str:
    """What makes a combination rare, to follow "a combination that"."""
    tau = summary["tau"]
    if "person" in summary:
        few = "no other person has" if tau == 1 else f"at most {tau:,} persons have"
    else:
        few = "no other row has" if tau == 1 else f"occurs in at most {tau:,} rows"
    if "sensitive" not in summary:
        return few
    names, l = texts(summary["sensitive"]), summary.get("l", tau + 1)
    columns = " or ".join(names)
    if l == 2:
        telling = f"discloses {columns}: all who hold it have one value there"
    else:
        telling = f"narrows {columns} down to at most {l - 1:,} values"
    is_implied = len(names) == 1 and l == tau + 1 and "person" not in summary
    return telling if is_implied else f"{few}, or that {telling}"


def failed_conditions(summary: Summary) -> list[str]:
    """Which of several conditions the itemsets fail. One itemset may fail more than one."""
    failures = summary.get("itemsets_by_condition", {}).values()
    if not any(failures):
        return []
    wanted = [f"at least {summary['tau'] + 1:,} {at_risk(summary).noun}s"]
    wanted += [f"at least {summary['l']} values of {name}" for name in texts(summary["sensitive"])]
    rows = [[name, f"{count:,}"] for name, count in zip(wanted, failures, strict=False)]
    return table([["condition", "itemsets that fail it"], *rows], "<>")


class AtRisk(NamedTuple):
    exposed: int
    total: int
    noun: str


def at_risk(summary: Summary) -> AtRisk:
    """The persons at risk where persons are counted, and otherwise the rows."""
    if "person" in summary:
        return AtRisk(summary["persons_at_risk"], summary["persons"], "person")
    return AtRisk(summary["rows_at_risk"], summary["rows"], "row")


def combination(summary: Summary) -> str:
    kmax = summary["kmax"]
    if summary.get("exhausted") or not isinstance(kmax, int):
        return "a combination of values"
    return "a value" if kmax == 1 else f"a combination of up to {kmax} values"


def _finding(summary: Summary) -> list[str]:
    exposed, total, noun = at_risk(summary)
    what = f"{combination(summary)} that {rarity(summary)}"
    if exposed:
        verb = "is at risk, and holds" if exposed == 1 else "are at risk: each holds"
        text = (
            f"{exposed:,} of {counted(total, noun)} ({share(exposed, total)}) {verb} {what}. "
            f"Found {counted(summary['itemsets'], 'such minimal itemset')}"
        )
        text += f", in {counted(summary['rows_at_risk'], 'row')}." if noun == "person" else "."
    else:
        text = f"No {noun} is at risk: none holds {what}."
    if not summary["exhausted"]:
        text += " Larger combinations were not searched (see --kmax)."
    return wrapped(" ".join([text, *as_recoded(summary)]))


def as_recoded(summary: Summary) -> list[str]:
    if "recoded" not in summary:
        return []
    rules = printable(", ".join(summary["recoded"]))
    return [f"This is for the values as recoded ({rules}). Finer ones would expose more."]


def _groups(summary: Summary) -> list[str]:
    """What is known of the groups of rows that share their whole key."""
    sentences = []
    smallest = summary.get("smallest_group")
    if smallest is not None and (smallest > 1 or not summary["rows_at_risk"]):
        sentences.append(
            f"The smallest group with the same value in every key column has "
            f"{counted(smallest, at_risk(summary).noun)}."
        )
    if (expected := summary.get("expected_reidentifications")) is not None:
        sentences.append(f"By the weights, {expected:,.2f} re-identifications are expected.")
    return wrapped(" ".join(sentences))


def _unfinished(summary: Summary, run_dir: str) -> list[str]:
    progress = summary.get("progress")
    where = f", {progress['fraction']:.0%} through size {progress['size']}" if progress else ""
    lines = [f"This run is {summary['state']}{where}. It is NOT complete: counts may still rise."]
    if summary["state"] != "running":
        lines.append(f"To resume: {command_line('resume', run_dir)}")
    return lines


def _sizes(summary: Summary) -> list[str]:
    counts = {int(size): count for size, count in summary["itemsets_by_size"].items()}
    largest = max((size for size, count in counts.items() if count), default=0)
    exposed = summary["rows_at_risk_by_size"]
    rows = [
        [str(size), f"{count:,}", f"{exposed.get(str(size), 0):,}"]
        for size, count in counts.items()
        if size <= largest
    ]
    return table([["size", "itemsets", "rows newly at risk"], *rows], ">>>") if rows else []


def _blame(summary: Summary) -> list[str]:
    rows = [
        [name, f"{count:,}", share(count, summary["itemsets"])]
        for name, count in most_involved(summary)
    ]
    heading = ["columns most involved", "itemsets", "of all itemsets"]
    return table([heading, *rows], "<>>") if rows else []


def _next_steps(summary: Summary, run_dir: str) -> list[str]:
    if not summary["itemsets"]:
        return []
    if summary["count_only"]:
        return ["To list the itemsets, mine again with --restart and without --count-only."]
    return [
        f"List the itemsets:  {command_line('export', run_dir)}",
        f"Read the report:    {command_line('report', run_dir, '-o', 'report.html')}",
    ]


def describe_plan(plan: Summary) -> str:
    columns: list[tuple[str, Callable[[Any], str]]] = [
        ("itemsets", "{:,.0f}".format),
        ("seconds", duration),
        ("memory_bytes", format_size),
        ("disk_bytes", format_size),
    ]
    levels = plan["levels"]
    largest = max((level["size"] for level in levels if level["itemsets"] != 0), default=0)
    rows = [
        [str(level["size"]), level["mode"] or "?"]
        + ["?" if level[key] is None else show(level[key]) for key, show in columns]
        for level in levels
        # A long tail of sizes with nothing to find and nothing to wait for is left out.
        if level["size"] <= max(largest + 1, _SIZES_ALWAYS_SHOWN) or (level["seconds"] or 0) > 0.5
    ]
    total = {**plan, "memory_bytes": plan.get("peak_rss_bytes")}
    totals = ["?" if total.get(key) is None else show(total[key]) for key, show in columns]
    grid = [["size", "mode", "itemsets", "time", "memory", "disk"], *rows, ["all", "", *totals]]
    remarks = _plan_remarks(plan)
    if len(rows) < len(levels):
        remarks.append(f"No itemsets are expected in the other sizes, up to {levels[-1]['size']}.")
    if any("?" in row for row in grid):
        remarks.append("A ? marks what the sample was too small to tell.")
    heading = (
        f"Estimates for {counted(plan['threads'], 'thread')} and a memory budget of "
        f"{format_size(plan['mem_budget'])}:"
    )
    return paragraphs(
        what_was_read(plan), [heading], table(grid, "><>>>>"), wrapped(" ".join(remarks))
    )


def _plan_remarks(plan: Summary) -> list[str]:
    if "sample_rows" in plan:
        where = "from all over the file" if plan["sample_is_spread"] else "from the top of the file"
        return [
            f"All figures are extrapolated from a sample of {counted(plan['sample_rows'], 'row')} "
            f"{where}, and may be several times too high or too low. The whole table may skip "
            "from another level."
        ]
    counted_sizes = [level["size"] for level in plan["levels"] if not level["estimated"]]
    remarks = [f"Counts up to size {max(counted_sizes)} are exact."] if counted_sizes else []
    if plan["skip_after"] is None and all(level["mode"] for level in plan["levels"]):
        remarks.append("No level would be skipped.")
    elif plan["skip_after"] is not None and not plan["decisions"]:
        remarks.append(f"Skipping would start after size {plan['skip_after']}.")
    return remarks + plan["decisions"]


def wrapped(text: str) -> list[str]:
    return textwrap.wrap(printable(text), _WIDTH, break_on_hyphens=False, break_long_words=False)


def paragraphs(*paragraphs: list[str]) -> str:
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


# `--max-at-risk`: whether a table may go out, as an exit status for CI.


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


def table(rows: Sequence[Sequence[str]], align: str) -> list[str]:
    """Indented columns. `align` has a `<` or a `>` for each."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(cell: str, side: str, width: int) -> str:
        space = " " * (width - _width(cell))
        return cell + space if side == "<" else space + cell

    return [("  " + "  ".join(map(padded, row, align, widths))).rstrip() for row in cells]


def _width(text: str) -> int:
    return sum(
        0
        if unicodedata.combining(character)
        else 1 + (unicodedata.east_asian_width(character) in "WF")
        for character in text
    )
