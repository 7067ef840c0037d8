"""The rules of --recode, --merge and --bin, parsed and checked before any file is opened."""

import re
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.declaration import texts
from kyiv_ooc.wording import counted

PERIODS = ("year", "quarter", "month")
_MAX_EXPONENT = 30
_MERGE = re.compile(r"((?:\\.|[^\\:])+):((?:\\.|(?>[<>]=?)|[^\\=<>])+?)(\??)=(.*)", re.DOTALL)
_MERGED_VALUE = re.compile(r"(?:^|\|)((?:\\.?|[^\\|])*)", re.DOTALL)


class Rule(NamedTuple):
    """One rule of --recode."""

    kind: str
    """`width`, `breaks`, `top`, `bottom`, `period`, `first`, `level` or `rare`."""
    value: Any
    """A `Decimal` for a width or an edge, a rising tuple of them for breaks, one of `PERIODS`, or
    a whole number of characters, levels or rows."""


class Rare(Rule):
    """The one rule that depends on the other rows. A `value` of None stands for --tau."""


class Merge(NamedTuple):
    new: str
    olds: tuple[str, ...]
    optional: bool
    """Whether the column may lack some of the old values. It is written NEW?=OLD."""


def checked_rules(value: Any, _flag: str = "") -> tuple[str, ...]:
    """The `recode` option as COLUMN:RULE texts.

    Python and recipes may give a mapping from each column to a rule or a list of rules. Several
    numbers in a row are breaks, so `{"age": [18, 40, 65]}` stands for `age:18,40,65`.
    """
    if isinstance(value, Mapping):
        value = [f"{column}:{rule}" for column in value for rule in _rules_in(value[column])]
    rules = texts(value)
    for rule in rules:
        parse_rule(rule)
    return rules


def checked_merges(value: Any, _flag: str = "") -> tuple[str, ...]:
    """The `merge` option as COLUMN:NEW=OLD|OLD texts.

    Python and recipes may give `{"region": {"North": ["North East", "North West"]}}`.
    """
    if isinstance(value, Mapping):
        if not all(isinstance(groups, Mapping) for groups in value.values()):
            raise InputError(
                "merge takes each column's new values with the old ones that they join, as in "
                '{"region": {"North": ["North East", "North West"]}}.'
            )
        value = [
            merge_text(str(column), Merge(str(new), _listed(olds), optional=False))
            for column, groups in value.items()
            for new, olds in groups.items()
        ]
    merges = texts(value)
    for merge in merges:
        parse_merge(merge)
    return merges


def parse_rule(text: str) -> tuple[str, Rule]:
    """The column and the rule of one --recode."""
    column, _, rule = text.rpartition(":")
    if not column:
        raise InputError(f"--recode takes COLUMN:RULE, as in --recode age:10, not {text!r}.")
    try:
        return column, _rule(rule.strip().lower())
    except ValueError as fault:
        raise InputError(f"--recode {text!r} has a bad rule: {fault}.") from None


def parse_merge(text: str) -> tuple[str, Merge]:
    """The column and the merge of one --merge. A backslash escapes any of `\\ : ? = | < >`."""

    def plain(part: str) -> str:
        return re.sub(r"\\([\\:?=|<>])", r"\1", part).strip()

    if match := _MERGE.fullmatch(text):
        new, olds = plain(match[2]), tuple(map(plain, _MERGED_VALUE.findall(match[4])))
        if new and all(olds) and not match[4].startswith("|"):
            return plain(match[1]), Merge(new, olds, optional=bool(match[3]))
    raise InputError(
        "--merge takes COLUMN:NEW=OLD|OLD with no empty part, as in "
        f"--merge 'region:North=North East|North West', not {text!r}."
    )


def merge_text(column: str, merge: Merge) -> str:
    """The text that `parse_merge` reads as this column and merge."""

    def escaped(part: str, marks: str) -> str:
        return re.sub(rf"\\|{marks}", r"\\\g<0>", part)

    olds = "|".join(escaped(old, r"\|") for old in merge.olds)
    new = escaped(merge.new, "=|[?<>]$") + "?" * merge.optional
    return f"{escaped(column, ':')}:{new}={olds}"


def optional(merges: Iterable[str]) -> tuple[str, ...]:
    """The same merges for a table that need not hold every value that they name."""
    parsed = map(parse_merge, merges)
    return tuple(merge_text(column, Merge(each.new, each.olds, True)) for column, each in parsed)


def parse_bin(text: str) -> tuple[str, Decimal]:
    """The column and the width of one --bin."""
    column, _, width = text.rpartition(":")
    number = _number(width)
    if not column or number is None or number <= 0:
        raise InputError(
            f"--bin takes COLUMN:WIDTH with a width above 0, as in --bin age:10, not {text!r}."
        )
    return column, number


def meaning(rule: Rule) -> str:
    """What a rule that `suggest` or the report may offer does, in a few words."""
    match rule:
        case "width", width:
            return f"bands of {width:,f}"
        case "top" | "bottom", edge:
            return f"one band {'from' if rule.kind == 'top' else 'below'} {edge:f}"
        case "period", unit:
            return f"only the {unit}"
        case "first", characters:
            return f"only the first {counted(characters, 'character')}"
        case "level", level:
            return f"level {level} of the hierarchy"
    return f"values of at most {counted(rule.value, 'row')} become (other)"


def with_tau(text: str, tau: int) -> str:
    """One --recode with `rare` spelled out as `rare=TAU`, so that reading need not know tau."""
    column, rule = parse_rule(text)
    return f"{column}:rare={tau}" if rule == ("rare", None) else text


def _listed(value: Any) -> tuple[str, ...]:
    return texts(value) if isinstance(value, Iterable) else (str(value),)


def _rules_in(given: Any) -> list[str]:
    rules: list[str] = []
    for are_numbers, run in groupby(_listed(given), lambda rule: _number(rule) is not None):
        members = list(run)
        rules += [",".join(members)] if are_numbers else members
    return rules


def _rule(text: str) -> Rule:
    name, equals, argument = (part.strip() for part in text.partition("="))
    if name in (*PERIODS, "rare") and not equals:
        return Rule("period", name) if name in PERIODS else Rare("rare", None)
    if name in ("rare", "first", "level"):
        least = int(name != "level")
        if not re.fullmatch(r"\d{1,10}", argument) or int(argument) < least:
            raise ValueError(f"{name} takes a whole number of {least} or more, as in {name}=2")
        return (Rare if name == "rare" else Rule)(name, int(argument))
    if name in ("top", "bottom"):
        if (edge := _number(argument)) is None:
            raise ValueError(f"{name} takes a number, as in {name}=50")
        return Rule(name, edge)
    if "," in text:  # a final comma tells a single break from a width
        parts = text.removesuffix(",").split(",")
        edges = tuple(edge for edge in map(_number, parts) if edge is not None)
        if len(edges) < len(parts) or any(low >= high for low, high in pairwise(edges)):
            raise ValueError("breaks are numbers in rising order, as in 18,40,65")
        return Rule("breaks", edges)
    if (width := _number(text)) is None or width <= 0:
        raise ValueError(
            "the rules are a width above 0 (10), breaks (18,40,65), top=N, bottom=N, year, "
            "quarter, month, first=N, rare, rare=N and level=N"
        )
    return Rule("width", width)


def _number(text: str) -> Decimal | None:
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return number if number.is_finite() and abs(number.adjusted()) < _MAX_EXPONENT else None
