"""Pre-processing (the paper's section 4.1): the items that are rare alone, and those to search.

An item that fails a condition is reported as an itemset of size 1, and one that every row holds is
left out. Of *equivalent* items, which have the same rows, only the first is searched: their leader.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Self

import numpy as np

from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.options.jobs import Settings
from kyiv_ooc.search.kernels.scans import (
    TableRows,
    add_row_hashes,
    check_equivalent,
    count_listed_codes,
    list_rows,
    note_codes,
)
from kyiv_ooc.store.found import ExposureWriter, is_dense
from kyiv_ooc.store.manifest import Counters, LevelPart, Task, shard_name
from kyiv_ooc.store.shard import Shard, ShardBuilder
from kyiv_ooc.table.encoded import Condition, EncodedTable
from kyiv_ooc.tuning import tuning

BYTES_PER_ITEM = 80
"""The most that preparing takes, for each item of support above tau."""
BYTES_PER_RARE_ROW = 72
"""The most that a task of size 1 takes for each row that it lists."""


def item_failures(
    table: EncodedTable, conditions: Sequence[Condition], check: Callable[[], None], first: int = 0
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Go through the table's items in ranges, and yield for each range its first item, the items'
    supports, and for each item a mask with a bit for each condition that it fails.
    """
    largest = min(max(each.least for each in conditions), table.rows)
    while first < table.items:
        support = table.supports(first, first + tuning().item_range).astype(np.int64)
        if table.counted:
            noted = np.cumsum(np.minimum(support, largest))
            support = support[: np.searchsorted(noted, 8 * tuning().item_range) + 1]
        fails, column = np.zeros(len(support), np.int32), 0
        for bit, condition in enumerate(conditions):
            known = support
            if condition.column:
                room = np.minimum(support, min(condition.least, largest))
                known, column = _known_codes(table, first, room, column, check), column + 1
            fails |= (known < condition.least) << bit
        yield first, support, fails
        first += len(support)


def _known_codes(
    table: EncodedTable, first: int, room: np.ndarray, column: int, check: Callable[[], None]
) -> np.ndarray:
    """How many different codes each item from `first` shows in a column, up to its `room`."""
    begin, places = np.concatenate([[0], np.cumsum(room)]), np.arange(len(room))
    known, seen = np.zeros(len(room), np.int32), np.empty(begin[-1], np.int32)
    for block in Scanner(table, first + places, places).blocks(check):
        note_codes(block, column, known.data, begin.data, seen.data)
    return known


class Scanner:
    """Sweeps the table, showing a kernel `values[i]` wherever it holds `table_items[i]`."""

    def __init__(self, table: EncodedTable, table_items: np.ndarray, values: np.ndarray) -> None:
        self._table = table
        self._chosen = np.zeros(table.items // 64 + 1, np.int64)
        np.bitwise_or.at(self._chosen, table_items >> 6, np.int64(1) << (table_items & 63))
        counts = np.bitwise_count(self._chosen.view(np.uint64))
        self._chosen_before = (np.cumsum(counts, dtype=np.int64) - counts).astype(np.int32)
        self._value = values[np.argsort(table_items, kind="stable")].astype(np.int32)

    def blocks(
        self, check: Callable[[], None], start: int = 0, stop: int = 1 << 62
    ) -> Iterator[TableRows]:
        coded = [column for column in (self._table.person, *self._table.sensitive) if column]
        for rows in self._table.blocks(start):
            check()
            end = min(rows.first_row + len(rows.offsets) - 1, stop)
            codes = [column.read(rows.first_row, end) for column in coded]
            yield TableRows(
                first_row=rows.first_row,
                count=end - rows.first_row,
                offsets=rows.offsets,
                items=rows.items.view(np.int32),
                codes=(np.stack(codes, axis=1).ravel() if coded else rows.items).view(np.int32),
                columns=len(coded),
                chosen=self._chosen,
                chosen_before=self._chosen_before,
                value=self._value,
            )
            if end == stop:
                return


@dataclass(frozen=True)
class Items:
    """The paper's list L, numbered from its end. Each stands for a class of equivalent items."""

    support: np.ndarray
    member_start: np.ndarray
    members: np.ndarray
    """The table's items, class by class."""

    def __len__(self) -> int:
        return len(self.support)

    @property
    def blocks(self) -> int:
        return -(-len(self) // LANES)

    @property
    def first_members(self) -> np.ndarray:
        return self.members[self.member_start[:-1]]

    def by_column(self, by_item: np.ndarray, table: EncodedTable) -> np.ndarray:
        """Add up itemsets by column. A class's members share its itemsets equally."""
        totals, length = np.zeros(len(table.columns), np.int64), tuning().item_range // 8 + 1
        for at in range(0, len(self), length):
            bounds = self.member_start[at : at + length + 1]
            sizes = np.diff(bounds)
            shares = np.repeat(by_item[at : at + len(sizes)] // sizes, sizes)
            np.add.at(totals, table.column_of(self.members[bounds[0] : bounds[-1]]), shares)
        return totals

    @classmethod
    def load(cls, run_dir: Path, part: LevelPart) -> Self:
        with Shard(run_dir, part.file) as shard:
            names = ("support", "member_start", "members")
            return cls(*(shard.read(name).astype(np.int64) for name in names))

    def save(self, run_dir: Path, chunk_bytes: int) -> LevelPart:
        """Write the items, and with them level 1 of the trie."""
        first = np.arange(self.blocks) * LANES
        masks = (1 << np.minimum(len(self) - first, LANES)) - 1
        shard = ShardBuilder(chunk_bytes)
        shard.append("start", np.zeros(1, np.uint32))
        shard.append("entry", (first // LANES << 32 | masks).astype(np.uint64))
        shard.append("first", first.astype(np.uint32))
        for name in ("support", "member_start", "members"):
            shard.append(name, getattr(self, name).astype(np.uint32))
        file = shard.write(run_dir, shard_name("items"))
        return LevelPart(file, 1, self.blocks, len(self), int(self.support.max(initial=0)))


def count_searched(table: EncodedTable, tau: int) -> int:
    """At most this many items are searched."""
    length = tuning().item_range
    ranges = (table.supports(first, first + length) for first in range(0, table.items, length))
    return sum(int((supports > tau).sum()) for supports in ranges)


def prepare_items(
    table: EncodedTable, conditions: Sequence[Condition], order: str, check: Callable[[], None]
) -> Items:
    """Leave out rare and uniform items, join equivalent ones, and sort the rest."""
    found = [np.empty((2, 0), np.int64)]
    for first, supports, fails in item_failures(table, conditions, check):
        at = np.flatnonzero((fails == 0) & (supports < table.rows))
        found.append(np.stack([first + at, supports[at]]))
    table_items, support = np.concatenate(found, axis=1)
    del found
    leader_of = _find_leaders(table, table_items, support, check)
    leaders = np.flatnonzero(leader_of == np.arange(len(leader_of)))
    # The table numbers items by column and first row, which is how the paper breaks ties.
    leaders = leaders[np.argsort(support[leaders], kind="stable")]
    if order == "ascending":
        leaders = leaders[::-1]
    elif order == "random":  # RandomState's stream is frozen across numpy versions
        leaders = np.random.RandomState(0).permutation(leaders)
    number = np.empty(len(leader_of), np.int64)
    number[leaders] = np.arange(len(leaders))
    number = number[leader_of]
    member_start = np.concatenate([[0], np.cumsum(np.bincount(number))]).astype(np.int64)
    return Items(support[leaders], member_start, table_items[np.argsort(number, kind="stable")])


def _find_leaders(
    table: EncodedTable, table_items: np.ndarray, support: np.ndarray, check: Callable[[], None]
) -> np.ndarray:
    """For each item, find the first item with the same rows.

    The first with the same support and the same hash of its rows is proposed, and a scan confirms
    that. The first blocks mostly tell the items apart, so all are hashed only if that scan fails.
    """
    places = np.arange(len(support), dtype=np.int32)
    for most_blocks in (tuning().hashed_blocks, None):
        hashes = np.zeros(len(support), np.int64)
        for block in islice(Scanner(table, table_items, places).blocks(check), most_blocks):
            add_row_hashes(block, hashes.data)
        ranked, proposed = np.lexsort((hashes, support)), np.empty_like(places)
        leads = (np.diff(hashes[ranked], prepend=-1) | np.diff(support[ranked], prepend=-1)) != 0
        proposed[ranked] = ranked[np.maximum.accumulate(np.where(leads, places, 0))]
        del hashes, ranked, leads
        leader, last_row = proposed.copy(), np.full_like(places, -1)
        paired = np.flatnonzero(np.bincount(proposed)[proposed] > 1)
        for block in (
            Scanner(table, table_items[paired], paired).blocks(check) if len(paired) else ()
        ):
            check_equivalent(block, leader.data, last_row.data)
        if np.array_equal(leader, proposed):
            break
    return leader


def least_bytes(table: EncodedTable) -> int:
    """What a task of size 1 needs in any case: its marks of rows at risk, and the scanner's map."""
    return table.rows * is_dense(table.rows) + table.items // 4


def find_rare_items(
    table: EncodedTable,
    settings: Settings,
    run_dir: Path,
    span: tuple[int, int],
    most_rows: int,
    check: Callable[[], None],
) -> Task:
    """Report the rare items in a span of the table's, or as many as hold `most_rows` rows."""
    conditions, found, listed = table.conditions(settings.tau, settings.l), [], 0
    start, stop = span
    for first, support, fails in item_failures(table, conditions, check, start):
        at = np.flatnonzero(((support > 0) & (fails != 0))[: stop - first])
        fitting = np.searchsorted(listed + np.cumsum(support[at]), most_rows) + 1
        if fitting < len(at):
            stop, at = first + int(at[fitting]), at[:fitting]
        found.append(np.stack([first + at, support[at], fails[at]]))
        listed += int(support[at].sum())
        if first + len(support) >= stop:
            break
    items, support, fails = np.concatenate(found, axis=1)
    del found
    tested = stop - start
    counters = (Counters(tested, frequent=tested - len(items), itemsets=len(items)),)
    if not len(items):
        return Task((start,), (stop,), counters)

    shard, length = ShardBuilder(tuning().chunk_bytes), tuning().piece_length
    rows, cursor = np.empty(support.sum(), np.int32), np.cumsum(support) - support
    codes = np.empty(len(rows) if table.counted else 0, np.int32)
    for block in Scanner(table, items, np.arange(len(items))).blocks(check):
        list_rows(block, cursor.data, rows.data, codes.data)
    exposure = ExposureWriter(shard, table.rows)
    for piece in np.split(rows, range(length, len(rows), length)):
        exposure.add(piece, np.ones(len(piece), np.uint8))
    exposure.finish()
    if table.columns:
        by_column = np.bincount(table.column_of(items), minlength=len(table.columns))
        shard.append("involvement", by_column.astype(np.uint64))
    if several := len(conditions) > 1:
        failures = [np.count_nonzero(fails >> bit & 1) for bit in range(len(conditions))]
        shard.append("involvement", np.array(failures, np.uint64))
    if not settings.count_only:
        shard.append("1/shared", np.zeros(len(items), np.uint8))
        shard.append("1/items", items.astype(np.uint32))
        shard.append("1/rows", rows.view(np.uint32))
        if settings.tau > 1 or table.counted:
            shard.append("1/support", support.astype(np.uint32))
        if table.counted:
            distinct = np.zeros(len(items), np.int32)
            count_listed_codes(codes.data, cursor.data, len(items), distinct.data)
            shard.append("1/distinct", np.maximum(distinct, 1).view(np.uint32))
        if several:
            shard.append("1/fails", fails.astype(np.uint32))
    return Task((start,), (stop,), counters, shard.write(run_dir, shard_name("found")))
