"""Pre-processing (paper, section 4.1): which items are searched, their twins and their order."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Self

import numpy as np

from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.search.kernels.scans import TableRows, add_row_hashes, check_twins, note_codes
from kyiv_ooc.store.manifest import LevelPart, shard_name
from kyiv_ooc.store.shard import Shard, ShardBuilder
from kyiv_ooc.table.encoded import Condition, EncodedTable

BYTES_PER_ITEM = 80
"""The most that preparing takes, for each item of support above tau."""

_RANGE = 1 << 19
_BLOCKS_FOR_TWINS = 8
_MOST_CODES_NOTED = 1 << 22
_ITEMS_AT_ONCE = 1 << 16


def item_failures(
    table: EncodedTable, conditions: Sequence[Condition], check: Callable[[], None], first: int = 0
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Go through the table's items in ranges, and yield for each range its first item, the items'
    supports, and for each item a mask with a bit for each condition that it fails.
    """
    largest = min(max(each.least for each in conditions), table.rows)
    while first < table.items:
        support = table.supports(first, first + _RANGE).astype(np.int64)
        if table.counted:
            noted = np.cumsum(np.minimum(support, largest))
            support = support[: np.searchsorted(noted, _MOST_CODES_NOTED) + 1]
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
    """The paper's list L, numbered from its end. Each stands for a class of twins."""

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
        """Add up itemsets by column. Twins share their class's itemsets equally."""
        totals = np.zeros(len(table.columns), np.int64)
        for at in range(0, len(self), _ITEMS_AT_ONCE):
            bounds = self.member_start[at : at + _ITEMS_AT_ONCE + 1]
            twins = np.diff(bounds)
            shares = np.repeat(by_item[at : at + len(twins)] // twins, twins)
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
    ranges = (table.supports(first, first + _RANGE) for first in range(0, table.items, _RANGE))
    return sum(int((supports > tau).sum()) for supports in ranges)


def prepare_items(
    table: EncodedTable, conditions: Sequence[Condition], order: str, check: Callable[[], None]
) -> Items:
    """Leave out rare and uniform items, join twins, and sort the rest."""
    found = [np.empty((2, 0), np.int64)]
    for first, supports, fails in item_failures(table, conditions, check):
        at = np.flatnonzero((fails == 0) & (supports < table.rows))
        found.append(np.stack([first + at, supports[at]]))
    table_items, support = np.concatenate(found, axis=1)
    del found
    twin_of = _find_twins(table, table_items, support, check)
    leaders = np.flatnonzero(twin_of == np.arange(len(twin_of)))
    # The table numbers items by column and first row, which is how the paper breaks ties.
    leaders = leaders[np.argsort(support[leaders], kind="stable")]
    if order == "ascending":
        leaders = leaders[::-1]
    elif order == "random":  # RandomState's stream is frozen across numpy versions
        leaders = np.random.RandomState(0).permutation(leaders)
    number = np.empty(len(twin_of), np.int64)
    number[leaders] = np.arange(len(leaders))
    number = number[twin_of]
    member_start = np.concatenate([[0], np.cumsum(np.bincount(number))]).astype(np.int64)
    return Items(support[leaders], member_start, table_items[np.argsort(number, kind="stable")])


def _find_twins(
    table: EncodedTable, table_items: np.ndarray, support: np.ndarray, check: Callable[[], None]
) -> np.ndarray:
    """For each item, the first item with the same rows. Hashes propose, and a scan confirms."""
    scanner = Scanner(table, table_items, np.arange(len(support), dtype=np.int32))
    # The first rows mostly tell the others apart.
    proposed = _proposed_twins(islice(scanner.blocks(check), _BLOCKS_FOR_TWINS), support)
    twin_of = _confirmed_twins(table, table_items, proposed, check)
    if np.array_equal(twin_of, proposed):
        return twin_of
    proposed = _proposed_twins(scanner.blocks(check), support)
    return _confirmed_twins(table, table_items, proposed, check)


def _proposed_twins(blocks: Iterable[TableRows], support: np.ndarray) -> np.ndarray:
    """For each item, the first with the same support and the same hash of these rows."""
    hashes = np.zeros(len(support), np.int64)
    for block in blocks:
        add_row_hashes(block, hashes.data)
    ranked, places = np.lexsort((hashes, support)), np.arange(len(support), dtype=np.int32)
    leads = (np.diff(hashes[ranked], prepend=-1) | np.diff(support[ranked], prepend=-1)) != 0
    first = np.empty_like(places)
    first[ranked] = ranked[np.maximum.accumulate(np.where(leads, places, 0))]
    return first


def _confirmed_twins(
    table: EncodedTable, table_items: np.ndarray, proposed: np.ndarray, check: Callable[[], None]
) -> np.ndarray:
    twin_of, last_row = proposed.copy(), np.full(len(proposed), -1, np.int32)
    paired = np.flatnonzero(np.bincount(proposed)[proposed] > 1)
    for block in Scanner(table, table_items[paired], paired).blocks(check) if len(paired) else ():
        check_twins(block, twin_of.data, last_row.data)
    return twin_of
