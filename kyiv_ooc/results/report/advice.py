"""The sections of the report that say what to do."""

from dataclasses import dataclass, field

from kyiv_ooc.options.recoding import First, Level, Period, Rare, Width, parse_rule
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.report.charts import Bar, bar_table
from kyiv_ooc.results.report.markup import Html, join, shortened, tag
from kyiv_ooc.system.shell import join_arguments
from kyiv_ooc.wording import counted

_LONGEST_FLAG = 500


@dataclass
class Advice:
    rows_at_risk: dict[str, int] = field(default_factory=dict)
    """By COLUMN:RULE, with that --recode added to the run's flags."""
    together: int | None = None
    """With all of them added, if there are several."""
    shortfall: str | None = None
    """Why fewer were tried than usual. Backticks mark a command."""


def recodings(findings: Findings, advice: Advice) -> Html | None:
    if not advice.rows_at_risk and not advice.shortfall:
        return None
    parts = []
    if advice.rows_at_risk:
        now = findings.summary["rows_at_risk"]
        trials = [(tag("span.baseline", "As it is"), now)]
        trials += [(_trial(flag, findings.tau), left) for flag, left in advice.rows_at_risk.items()]
        if advice.together is not None:
            trials.append((tag("strong", "All of these together"), advice.together))
        bars = [Bar(label, left, f"{left:,}") for label, left in trials]
        parts += [
            tag(
                "p",
                "Coarser values make groups larger. These recodings were tried on the columns in "
                "the most rare combinations. Each figure is exact: the table was searched again "
                "with that flag added.",
            ),
            bar_table(("With", "Rows still at risk"), bars, now, "risk.compared.recodings"),
        ]
    if advice.shortfall:
        parts.append(tag("p.note", _with_code(advice.shortfall)))
    return tag("section", tag("h2", "Would a coarser column help?"), parts)


def next_steps(findings: Findings) -> Html:
    steps = {
        "Drop a column": "that the release can do without. Check the effect with `--exclude`.",
        "Make columns coarser:": "ages in bands of ten years, regions in place of towns.",
        "Blank the cells that still give a row away.": "`kyiv-ooc protect` writes a recoded copy "
        "of the table in which this search finds nothing.",
    }
    if findings.table.transactions:
        steps = {
            "Remove rare items, or merge them into broader ones,": "and check again. "
            "`kyiv-ooc export` lists every rare combination."
        }
    items = [tag("li", tag("strong", lead), " ", _with_code(text)) for lead, text in steps.items()]
    return tag("section", tag("h2", "What you can do"), tag("ul", items))


def _trial(flag: str, tau: int) -> Html:
    typed = shortened(join_arguments(["--recode", flag]), _LONGEST_FLAG)
    return join(tag("code", typed), " ", tag("span.meaning", _meaning(flag, tau)))


def _meaning(flag: str, tau: int) -> str:
    match parse_rule(flag)[1]:
        case Width(width):
            return f"bands of {width:,f}"
        case Period(unit):
            return f"only the {unit}"
        case First(characters):
            return f"only the first {counted(characters, 'character')}"
        case Level(level):
            return f"level {level} of the hierarchy"
        case Rare(most_rows):
            return f"values of at most {counted(most_rows or tau, 'row')} become (other)"
    raise AssertionError(flag)


def _with_code(text: str) -> Html:
    return join([tag("code", part) if at % 2 else part for at, part in enumerate(text.split("`"))])
