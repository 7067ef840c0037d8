"""Groups of rows that share their whole key: their sizes, and the risks that follow from them.

Groups are counted in row order and within a memory limit. A row is known by a 64-bit hash of its
items. Among 100 million different rows, the odds that any two share one are 3 in 10,000.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from kyiv_ooc.events import Observer
from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.jit.words import assume
from kyiv_ooc.results.findings import Findings, working_memory
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.table.encoded import SCATTER, CodedColumn, Condition, EncodedTable, row_keys
from kyiv_ooc.tuning import tuning

_SLOT = np.dtype([("key", np.uint64), ("total", np.float64), ("count", np.uint32)])
_MOST_LOAD = 0.75
_EMPTY = np.uint64(0)
_HALF = np.uint64(32)


class Members(NamedTuple):
    """A block of rows: the key of each, and what each adds to the total of its group."""

    keys: np.ndarray
    values: np.ndarray | None = None


class GroupTotals(NamedTuple):
    """For each row of a block, the size and the total of its group."""

    sizes: np.ndarray
    totals: np.ndarray


Scan = Callable[[], Iterable[Members]]
"""Gives the same blocks on every call."""


class Grouping:
    """A hash table for the keys of as many rows as fit. Each such window takes one scan.

    Values are added in row order, so no total depends on the memory.
    """

    def __init__(self, rows: int, memory: int, observer: Observer) -> None:
        room = max(int(memory // _SLOT.itemsize * _MOST_LOAD), tuning().row_block_cells)
        self._rows, self._room, self._observer = rows, min(rows, room), observer

    def groups(
        self, rows: Scan, among: Scan | None = None, chances: bool = False
    ) -> Iterator[GroupTotals]:
        """For each block of `rows`, the groups that its keys have in `among`, or in `rows` itself.

        With `chances`, the values are independent chances, and a total is the chance of any.
        """
        again, done = iter(rows()), 0
        for slots, blocks in self._windows(rows()):
            for keys, values in self._checked((among or rows)()):
                _add(slots, keys, np.zeros(len(keys)) if values is None else values, chances)
            for keys, _ in self._checked(itertools.islice(again, blocks)):
                groups = GroupTotals(np.empty(len(keys), np.uint32), np.empty(len(keys)))
                _look_up(slots, keys, groups.sizes, groups.totals)
                done += len(keys)
                self._observer.progress(done / max(1, self._rows))
                yield groups

    def _windows(self, blocks: Iterable[Members]) -> Iterator[tuple[np.ndarray, int]]:
        """The table with the keys of the next blocks in it, and how many blocks those are."""
        slots = np.zeros(int(self._room / _MOST_LOAD) + 1, _SLOT)
        used = count = 0
        for keys, _ in self._checked(blocks):
            if used + len(keys) > self._room:
                yield slots, count
                slots.view(np.uint8).fill(0)
                used = count = 0
            used += _insert(slots, keys)
            count += 1
        yield slots, count

    def _checked(self, blocks: Iterable[Members]) -> Iterator[Members]:
        for block in blocks:
            self._observer.check()
            yield block


def scan_rows(table: EncodedTable) -> Scan:
    """The table's rows, grouped by their whole key. A missing cell is a value like any other."""
    return lambda: (Members(row_keys(block)) for block in table.blocks())


def code_keys(codes: np.ndarray) -> np.ndarray:
    """A different key for each different whole number of 0 or more."""
    return (codes.astype(np.uint64) + np.uint64(1)) * SCATTER


@inlined
def _place_of(slots: np.ndarray, key: np.uint64) -> int:
    """The slot that holds a key, or else the empty one where it belongs."""
    place: Any = np.int64((key >> _HALF) * np.uint64(len(slots)) >> _HALF)
    while slots[place]["key"] != key and slots[place]["key"] != _EMPTY:
        place = place + 1 if place + 1 < len(slots) else 0
    return place


@kernel
def _insert(slots: np.ndarray, keys: np.ndarray) -> int:
    """Returns how many of the keys are new."""
    new = 0
    for row in range(len(keys)):
        slot = slots[_place_of(slots, keys[row])]
        new += slot["key"] == _EMPTY
        assume(keys[row] != _EMPTY)
        slot["key"] = keys[row]
    return new


@kernel
def _add(slots: np.ndarray, keys: np.ndarray, values: np.ndarray, chances: bool) -> None:
    for row in range(len(keys)):
        slot = slots[_place_of(slots, keys[row])]
        if slot["key"] != _EMPTY:
            slot["count"] += 1
            slot["total"] += values[row] * (1 - slot["total"]) if chances else values[row]


@kernel
def _look_up(slots: np.ndarray, keys: np.ndarray, sizes: np.ndarray, totals: np.ndarray) -> None:
    for row in range(len(keys)):
        slot = slots[_place_of(slots, keys[row])]
        sizes[row], totals[row] = slot["count"], slot["total"]


# Each row's risk of re-identification in a weighted sample, as sdcMicro computes it.
#
# docs/weights.md gives the formulas. Only the four basic operations are used, since logarithms
# differ in their last bit from one platform to another.

_RISKS = np.dtype([("fk", np.uint32), ("Fk", np.float64), ("individual_risk", np.float64)])
_SMALL_ODDS = 0.1
_PAIR_SERIES = [(-1) ** power / (power + 2) for power in range(17)]
"""Of (x - ln(1 + x)) / x², which loses its digits when computed so for a small x."""
_LOG_SERIES = [2 / (2 * power + 1) for power in range(17)]
_LN_2 = 0.6931471805599453


def individual_risks(table: EncodedTable, memory: int, observer: Observer) -> Iterator[np.ndarray]:
    """Blocks of records with the fields fk, Fk and individual_risk, in row order."""

    def rows() -> Iterator[Members]:
        for block in table.blocks():
            keys, first = row_keys(block), block.first_row
            # What a weight has above 1 is added up, so that weights near 1 keep their digits.
            unsampled = table.weight.read(first, first + len(keys)) - 1 if table.weight else None
            yield Members(keys, unsampled)

    return map(_risks, Grouping(table.rows, memory, observer).groups(rows))


def _risks(groups: GroupTotals) -> np.ndarray:
    sizes, unsampled = groups.sizes, np.minimum(groups.totals, np.finfo(np.float64).max)
    odds = unsampled / sizes  # (1 - p) / p
    risks = np.empty(len(sizes), _RISKS)
    risks["fk"], risks["Fk"] = sizes, sizes + unsampled
    risks["individual_risk"] = 1 / (sizes + (sizes - 1) * odds)
    few = sizes <= 2
    alone, in_pair = _risks_of_few(odds[few])
    risks["individual_risk"][few] = np.where(sizes[few] == 1, alone, in_pair)
    return risks


def _risks_of_few(odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The risk if fk is 1, and the risk if fk is 2."""
    alone, in_pair = np.empty(len(odds)), np.empty(len(odds))
    small, large = odds < _SMALL_ODDS, odds >= _SMALL_ODDS
    in_pair[small] = polyval(odds[small], _PAIR_SERIES)
    alone[small] = 1 - odds[small] * in_pair[small]
    alone[large] = _log(1 + odds[large]) / odds[large]
    in_pair[large] = (1 - alone[large]) / odds[large]
    return alone, in_pair


def _log(numbers: np.ndarray) -> np.ndarray:
    mantissas, exponents = np.frexp(numbers)
    ratios = (mantissas - 1) / (mantissas + 1)
    return ratios * polyval(ratios * ratios, _LOG_SERIES) + exponents * _LN_2


# What a run's summary says of the groups of rows that share their whole key.


class GroupFigures(NamedTuple):
    smallest_group: int
    """The k of k-anonymity: in rows, or in persons where those are counted."""
    expected_reidentifications: float | None
    """The sum of all rows' individual risks, where there are weights."""


def group_figures(findings: Findings, observer: Observer) -> GroupFigures:
    """The smallest group and the expected re-identifications of a finished run's table."""
    table = findings.table
    weighted = table.weight is not None and not table.person
    # Whoever is alone with an itemset is alone with the whole key.
    alone = findings.tau == 1 and any(findings.counts.values()) and not table.sensitive
    if alone and not weighted:
        return GroupFigures(1, None)
    observer.stage("grouping rows")
    memory = working_memory(findings, None, "grouping rows")
    if weighted:
        smallest, expected = table.rows, 0.0
        for risks in individual_risks(table, memory, observer):
            smallest = min(smallest, int(risks["fk"].min()))
            # One after the other, so that the sum does not depend on where blocks end.
            expected = float(np.cumsum(np.append(expected, risks["individual_risk"]))[-1])
        return GroupFigures(smallest, expected)
    if not table.person:
        return GroupFigures(_fewest_rows(table, memory, observer), None)
    with scratch_folder(findings.run_dir) as folder:
        supports = group_supports(table, table.person, memory, observer, folder)
        return GroupFigures(min(int(block.min()) for block in supports), None)


def group_supports(
    table: EncodedTable, column: CodedColumn | None, memory: int, observer: Observer, folder: Path
) -> Iterator[np.ndarray]:
    """For each of the table's blocks, the support of each row's whole key.

    That is its rows, or the different values that `column` has among them. A value in n rows of a
    group adds 1 / n with each, and a missing cell adds nothing. Those n wait in `folder`.
    """
    grouping = Grouping(table.rows, memory, observer)
    if column is None:
        yield from (block.sizes for block in grouping.groups(scan_rows(table)))
        return

    def keys_and_codes() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for block in table.blocks():
            keys = row_keys(block)
            yield keys, column.read(block.first_row, block.first_row + len(keys))

    def rows_by_value() -> Iterator[Members]:
        return (Members(keys + code_keys(codes)) for keys, codes in keys_and_codes())

    def rows_with_parts() -> Iterator[Members]:
        for (keys, codes), rows in zip(keys_and_codes(), repeats, strict=True):
            yield Members(keys, (codes != 0) / rows)

    with Spool(folder, (block.sizes for block in grouping.groups(rows_by_value))) as repeats:
        for block in grouping.groups(rows_with_parts):
            yield np.maximum(block.totals.round(), 1).astype(np.uint32)


def failing_keys(
    table: EncodedTable, conditions: list[Condition], memory: int, observer: Observer, folder: Path
) -> Iterator[np.ndarray]:
    """For each of the table's blocks, whether each row's whole key fails any of the conditions."""
    with contextlib.ExitStack() as stack:
        verdicts = []
        for condition in conditions:
            supports = group_supports(table, condition.column, memory, observer, folder)
            failing = (block < condition.least for block in supports)
            verdicts.append(stack.enter_context(Spool(folder, failing)))
        yield from (np.logical_or.reduce(blocks) for blocks in zip(*verdicts, strict=True))


def _fewest_rows(table: EncodedTable, memory: int, observer: Observer) -> int:
    """The size of the smallest group. If the first block has a unique row, one scan shows it."""
    rows = scan_rows(table)
    first_block = [next(iter(rows()))]
    grouping = Grouping(len(first_block[0].keys), memory, observer)
    (groups,) = grouping.groups(lambda: first_block, among=rows)
    smallest = int(groups.sizes.min())
    if smallest == 1 or len(groups.sizes) == table.rows:
        return smallest
    every_block = Grouping(table.rows, memory, observer).groups(rows)
    return min(int(block.sizes.min()) for block in every_block)
