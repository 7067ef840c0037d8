"""The rules of --recode and --bin, checked before any file is opened."""

from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from itertools import pairwise

from kyiv_ooc.errors import InputError

PERIODS = ("year", "quarter", "month")
_MAX_EXPONENT = 30
_MAX_COUNT_DIGITS = 10


@dataclass(frozen=True)
class Width:
    width: Decimal


@dataclass(frozen=True)
class Breaks:
    edges: tuple[Decimal, ...]


@dataclass(frozen=True)
class Top:
    edge: Decimal


@dataclass(frozen=True)
class Bottom:
    edge: Decimal


@dataclass(frozen=True)
class Period:
    unit: str


@dataclass(frozen=True)
class First:
    characters: int


@dataclass(frozen=True)
class Rare:
    most_rows: int | None
    """None stands for --tau, which `with_tau` fills in."""


@dataclass(frozen=True)
class Level:
    level: int


Rule = Width | Breaks | Top | Bottom | Period | First | Rare | Level


def parse_rule(text: str) -> tuple[str, Rule]:
    """The column and the rule of one --recode."""
    column, _, rule = text.rpartition(":")
    if not column:
        raise InputError(f"--recode takes COLUMN:RULE, as in --recode age:10, not {text!r}.")
    try:
        return column, _rule(rule.strip().lower())
    except ValueError as fault:
        raise InputError(f"--recode {text!r} has a bad rule: {fault}.") from None


def parse_bin(text: str) -> tuple[str, Width]:
    """The column and the width of one --bin."""
    column, _, width = text.rpartition(":")
    number = _number(width)
    if not column or number is None or number <= 0:
        raise InputError(
            f"--bin takes COLUMN:WIDTH with a width above 0, as in --bin age:10, not {text!r}."
        )
    return column, Width(number)


def with_tau(text: str, tau: int) -> str:
    """One --recode with a bare `rare` spelled out, so that reading needs no search option."""
    column, rule = parse_rule(text)
    return f"{column}:rare={tau}" if rule == Rare(None) else text


def _rule(text: str) -> Rule:
    name, equals, argument = (part.strip() for part in text.partition("="))
    if name in PERIODS and not equals:
        return Period(name)
    if name == "rare":
        return Rare(_count(name, argument, least=1) if equals else None)
    if name == "first":
        return First(_count(name, argument, least=1))
    if name == "level":
        return Level(_count(name, argument, least=0))
    if name in ("top", "bottom"):
        edge = _number(argument)
        if edge is None:
            raise ValueError(f"{name} takes a number, as in {name}=50")
        return Top(edge) if name == "top" else Bottom(edge)
    if "," in text:
        return Breaks(_edges(text))
    width = _number(text)
    if width is None:
        raise ValueError(
            "the rules are a width (10), breaks (18,40,65), top=N, bottom=N, year, quarter, "
            "month, first=N, rare, rare=N and level=N"
        )
    if width <= 0:
        raise ValueError("a width must be above 0")
    return Width(width)


def _edges(text: str) -> tuple[Decimal, ...]:
    """A final comma is allowed, since it tells a single break from a width."""
    parts = text.removesuffix(",").split(",")
    edges = tuple(edge for edge in map(_number, parts) if edge is not None)
    if len(edges) < len(parts) or any(low >= high for low, high in pairwise(edges)):
        raise ValueError("breaks are numbers in rising order, as in 18,40,65")
    return edges


def _count(name: str, text: str, least: int) -> int:
    if not text.isdecimal() or len(text) > _MAX_COUNT_DIGITS or int(text) < least:
        raise ValueError(f"{name} takes a whole number of {least} or more, as in {name}=2")
    return int(text)


def _number(text: str) -> Decimal | None:
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return number if number.is_finite() and abs(number.adjusted()) < _MAX_EXPONENT else None
