"""Pre-processing (paper, section 4.1): which items are searched, their twins and their order."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.search.kernels.scans import Block, add_row_hashes, check_twins
from kyiv_ooc.store.manifest import LevelPart, shard_name
from kyiv_ooc.store.shard import Shard, ShardBuilder
from kyiv_ooc.table.encoded import EncodedTable

BYTES_PER_ITEM = 80
"""The most that preparing takes, for each item of support above tau."""

_RANGE = 1 << 20


def support_ranges(table: EncodedTable, start: int = 0) -> Iterator[tuple[int, np.ndarray]]:
    """The supports of the table's items, a bounded number at a time."""
    for first in range(start, table.items, _RANGE):
        yield first, table.supports(first, min(first + _RANGE, table.items)).astype(np.int64)


class Scanner:
    """Sweeps the table, showing a kernel `values[i]` wherever it holds `table_items[i]`."""

    def __init__(self, table: EncodedTable, table_items: np.ndarray, values: np.ndarray) -> None:
        self._table = table
        self._chosen = np.zeros(table.items // 64 + 1, np.int64)
        np.bitwise_or.at(self._chosen, table_items >> 6, np.int64(1) << (table_items & 63))
        counts = np.bitwise_count(self._chosen.view(np.uint64))
        self._chosen_before = (np.cumsum(counts, dtype=np.int64) - counts).astype(np.int32)
        self._value = values[np.argsort(table_items, kind="stable")].astype(np.int32)

    def blocks(self, check: Callable[[], None], most_rows: int = 1 << 62) -> Iterator[Block]:
        for rows in self._table.blocks():
            for at in range(0, len(rows.offsets) - 1, most_rows):
                check()
                offsets = rows.offsets[at : at + most_rows + 1]
                yield Block(
                    first_row=rows.first_row + at,
                    count=len(offsets) - 1,
                    offsets=offsets,
                    items=rows.items.view(np.int32),
                    chosen=self._chosen,
                    chosen_before=self._chosen_before,
                    value=self._value,
                )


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
    return sum(int(_searched(supports, table, tau).sum()) for _, supports in support_ranges(table))


def prepare_items(table: EncodedTable, tau: int, order: str, check: Callable[[], None]) -> Items:
    """Leave out rare and uniform items, join twins, and sort the rest."""
    found = [np.empty((2, 0), np.int64)]
    for first, supports in support_ranges(table):
        at = np.flatnonzero(_searched(supports, table, tau))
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


def _searched(supports: np.ndarray, table: EncodedTable, tau: int) -> np.ndarray:
    return (supports > tau) & (supports < table.rows)


def _find_twins(
    table: EncodedTable, table_items: np.ndarray, support: np.ndarray, check: Callable[[], None]
) -> np.ndarray:
    """For each item, the first item with the same rows. Hashes propose, and a scan confirms."""
    places = np.arange(len(support), dtype=np.int32)
    if len(np.unique(support)) == len(support):
        return places
    scanner = Scanner(table, table_items, places)
    hashes = np.zeros(len(support), np.int64)
    for block in scanner.blocks(check):
        add_row_hashes(block, hashes.data)
    ranked = np.lexsort((hashes, support))
    leads = np.concatenate([[True], (np.diff(hashes[ranked]) | np.diff(support[ranked])) != 0])
    twin_of = np.empty_like(places)
    twin_of[ranked] = ranked[np.maximum.accumulate(np.where(leads, places, 0))]
    if not leads.all():
        last_row = np.full(len(support), -1, np.int32)
        for block in scanner.blocks(check):
            check_twins(block, twin_of.data, last_row.data)
    return twin_of
