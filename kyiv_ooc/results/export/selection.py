"""The filters of `export`. An itemset must pass every filter, and any one value of each."""

import difflib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.itemsets import Itemsets
from kyiv_ooc.results.reading import observed, require_itemsets, sizes_found


@dataclass(frozen=True)
class ItemsetFilter:
    """All but `limit` take one value or several."""

    size: int | Iterable[int] | None = None
    column: str | Iterable[str] | None = None
    row: int | Iterable[int] | None = None
    limit: int | None = None


def select(findings: Findings, selection: ItemsetFilter, observer: Observer) -> Iterator[Itemsets]:
    """Check the filters at once, and return the itemsets that pass them lazily."""
    require_itemsets(findings)
    limit = selection.limit
    if limit is not None and not (isinstance(limit, int | np.integer) and limit >= 0):
        raise InputError(f"--limit must be a whole number of 0 or more, not {limit!r}.")
    batches = observed(findings, _wanted_sizes(findings, _listed(selection.size)), observer)
    if numbers := _listed(selection.row):
        wanted_rows = _wanted_rows(findings, numbers)
        batches = (_in_rows(batch, wanted_rows) for batch in batches)
    if names := _listed(selection.column):
        wanted_items = _wanted_items(findings, names)
        batches = (_with_items(batch, wanted_items) for batch in batches)
    return batches if limit is None else _first(batches, limit)


def _listed(values: object) -> list:
    if values is None:
        return []
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def _wanted_sizes(findings: Findings, sizes: list[int]) -> list[int]:
    for size in sizes:
        if not isinstance(size, int | np.integer) or size < 1:
            raise InputError(f"--size must be a whole number of 1 or more, not {size!r}.")
        if size > findings.kmax and not findings.exhausted:
            raise InputError(
                f"--size {size} was not searched: this run stops at size {findings.kmax}. Run "
                f"the same `kyiv-ooc mine` command with --kmax {size} to extend it."
            )
    return [size for size in sizes_found(findings) if not sizes or size in sizes]


def _wanted_rows(findings: Findings, numbers: list[int]) -> np.ndarray:
    last = findings.table.rows
    wanted = np.zeros(last, np.bool_)
    for number in numbers:
        if not isinstance(number, int | np.integer) or not 1 <= number <= last:
            raise InputError(
                f"--row must be between 1 and {last}, not {number!r}. Rows are numbered from 1, "
                "counting data rows only."
            )
        wanted[number - 1] = True
    return wanted


def _wanted_items(findings: Findings, typed: list[str]) -> np.ndarray:
    table = findings.table
    if table.transactions:
        raise InputError("A transactions file has no columns. Leave out --column.")
    places = {name: place for place, name in enumerate(table.columns)}
    wanted = np.zeros(table.items, np.bool_)
    for text in map(str, typed):
        for name in [text] if text in places else map(str.strip, text.split(",")):
            if name not in places:
                near = difflib.get_close_matches(name, list(places), 1, 0.4)
                hint = f"Did you mean {near[0]!r}?" if near else "`status --json` lists them."
                raise InputError(f"--column {name!r} is not a key column of this run. {hint}")
            wanted[table.column_start[places[name]] : table.column_start[places[name] + 1]] = True
    return wanted


def _with_items(batch: Itemsets, wanted: np.ndarray) -> Itemsets:
    return batch.keep(reduce(np.logical_or, wanted.take(batch.items).T))


def _in_rows(batch: Itemsets, wanted: np.ndarray) -> Itemsets:
    hits = wanted.take(batch.rows)
    if len(hits) > len(batch.support):
        starts = np.cumsum(batch.support, dtype=np.int64) - batch.support
        hits = np.logical_or.reduceat(hits, starts)
    return batch.keep(hits)


def _first(batches: Iterator[Itemsets], limit: int) -> Iterator[Itemsets]:
    while limit and (batch := next(batches, None)) is not None:
        head, _ = batch.cut(limit)
        limit -= len(head.support)
        yield head
