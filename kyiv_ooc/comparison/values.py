"""Matching the values of the other table with those of the real one, column by column."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as compute

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.table.arrays import array_of, array_of_strings, numbers_of
from kyiv_ooc.table.columns import find_columns, listed
from kyiv_ooc.table.encoded import EncodedTable, RowBlock
from kyiv_ooc.table.recoding.rules import OTHER

_BYTES_PER_VALUE = 128
"""Beside its text, in Arrow's hash table and in the arrays around it."""
_ITEMS_AT_A_TIME = 1 << 17
_RESPELLINGS = (
    (r"^(-?\d+)\.0+$|^(-?\d+\.\d*[1-9])0+$", r"\1\2"),
    (r"^(\d{4}-\d\d-\d\d)[ T]00:00:00$", r"\1"),
    (r"^(?i:true)$", "true"),
    (r"^(?i:false)$", "false"),
)
"""What formats write differently: 39.0 for 39, a midnight for a date, and True for true."""
_MAY_BE_RESPELT = r"[.:]\d*0$|^(?i:true|false)$"
_BARELY, _PARTLY = 0.2, 0.8
"""Overlaps, as shares of what two samples of one population would have."""
_LEAST_ROWS = 20


@dataclass(frozen=True)
class Overlap:
    """How far the two tables use the same values in one column."""

    column: str
    share: float
    """Of one table's cells, those whose value the other table has: the larger of the two ways."""
    expected: float
    """The share of the real cells whose value recurs, as it would in another sample."""
    other_rows: int
    respelt: bool

    @property
    def is_mismatch(self) -> bool:
        """Whether chance cannot explain how little is shared."""
        enough = self.expected >= 0.5 and self.other_rows >= _LEAST_ROWS
        return enough and self.share < _BARELY * self.expected

    @property
    def is_low(self) -> bool:
        return self.share < max(_BARELY, _PARTLY * self.expected)


class Matching:
    """The other table, told in the real table's items."""

    def __init__(
        self,
        real: EncodedTable,
        other: EncodedTable,
        with_rare: set[str],
        memory: int,
        observer: Observer,
    ) -> None:
        """In the columns `with_rare`, a value that the real table lacks is one of its rare ones."""
        self.real, self.other = real, other
        self.unknown = real.items
        """Stands for every value that the real table lacks."""
        self._memory, self._observer = memory, observer
        self._real_item = np.full(other.items, self.unknown, np.uint32)
        self.overlaps = []
        places = find_columns(other.columns, real.columns, "--columns") or [0]
        for place, name in enumerate(real.columns or ["items"]):
            ours, theirs = _items_of(real, place), _items_of(other, places[place])
            self._match(ours, theirs, respell=False)
            respelt = not real.transactions and self._match(ours, theirs, respell=True)
            rare = self._item_with_text(real, ours, OTHER) if name in with_rare else None
            self.overlaps.append(self._overlap(name, ours, theirs, rare, respelt))
            if rare is not None:
                self._match_the_rest(theirs, rare)

    def blocks(self) -> Iterator[RowBlock]:
        """The other table's rows. Their items are in the order of its own columns."""
        for block in self.other.blocks():
            self._observer.check()
            yield block._replace(items=self._real_item.take(block.items))

    def _match(self, ours: range, theirs: range, respell: bool) -> bool:
        """Look up the values that have no match yet. Returns whether any found one."""
        matched = False
        for items, texts in self._windows(self.other, self._unmatched(theirs), respell):
            for real_items, real_texts in self._windows(self.real, _pieces(ours), respell):
                places = numbers_of(_places_in(texts, real_texts))
                new = (places >= 0) & (self._real_item[items] == self.unknown)
                self._real_item[items[new]] = real_items[places[new]]
                matched |= bool(new.any())
        return matched

    def _unmatched(self, theirs: range) -> Iterator[np.ndarray]:
        return (items[self._real_item[items] == self.unknown] for items in _pieces(theirs))

    def _match_the_rest(self, theirs: range, item: int) -> None:
        empty = self._item_with_text(self.other, theirs, "")
        for items in self._unmatched(theirs):
            self._real_item[items[items != empty]] = item

    def _windows(
        self, table: EncodedTable, pieces: Iterator[np.ndarray], respell: bool
    ) -> Iterator[tuple[np.ndarray, pa.Array]]:
        """Items with their texts, as many at a time as a quarter of the memory holds."""
        items, texts, size = [], [], 0
        for piece in pieces:
            done = 0
            for values in table.value_pieces(piece):
                self._observer.check()
                items.append(piece[done : done + len(values)])
                texts.append(_respelt(values) if respell else values)
                done += len(values)
                size += 2 * values.nbytes + _BYTES_PER_VALUE * len(values)
                if size > min(self._memory // 4, 1 << 30):
                    yield np.concatenate(items), pa.concat_arrays(texts)
                    items, texts, size = [], [], 0
        if items:
            yield np.concatenate(items), pa.concat_arrays(texts)

    def _item_with_text(self, table: EncodedTable, among: range, text: str) -> int | None:
        for items, texts in self._windows(table, _pieces(among), respell=False):
            place = _places_in(array_of_strings([text]), texts)[0].as_py()
            if place >= 0:
                return int(items[place])
        return None

    def _overlap(
        self, name: str, ours: range, theirs: range, rare: int | None, respelt: bool
    ) -> Overlap:
        """Empty cells are left out: two columns may share those and nothing else."""
        is_shared = np.zeros(len(ours), np.bool_)
        their_cells = their_shared = our_cells = our_shared = recurring = 0
        for items, supports in self._supports(self.other, theirs):
            known = self._real_item[items] != self.unknown
            is_shared[self._real_item[items[known]] - ours.start] = True
            their_cells += int(supports.sum())
            their_shared += int(supports[known].sum())
        for items, supports in self._supports(self.real, ours):
            our_cells += int(supports.sum())
            our_shared += int(supports[is_shared[items - ours.start]].sum())
            recurring += int(supports[(supports > 1) & (items != rare)].sum())
        if not our_cells:
            return Overlap(name, 1.0, 0.0, self.other.rows, respelt)
        share = max(our_shared / our_cells, their_shared / max(1, their_cells))
        return Overlap(name, share, recurring / our_cells, self.other.rows, respelt)

    def _supports(
        self, table: EncodedTable, among: range
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        empty = self._item_with_text(table, among, "")
        for items in _pieces(among):
            supports = table.supports(items[0], items[-1] + 1)
            yield items[items != empty], supports[items != empty]


def overlap_notices(overlaps: list[Overlap], role: str) -> list[str]:
    """Raise for columns that cannot be compared, and warn of those that perhaps cannot."""
    if names := [each.column for each in overlaps if each.is_mismatch]:
        raise InputError(
            f"The values of {listed(names)} barely overlap between {role} and OTHER, so a leak "
            "could go unseen. Write them alike in both (not M in one and male in the other, or "
            "codes in one and labels in the other), or leave them out with --exclude."
        )
    notices = [
        f"Only {each.share:.0%} of the cells of {listed([each.column])} hold a value that {role} "
        f"and OTHER share, so the overlap is low and itemsets with this column can hardly be "
        "reproduced. Check that both write it alike, or band it with --recode."
        for each in overlaps
        if each.is_low
    ]
    if names := [each.column for each in overlaps if each.respelt]:
        notices.append(
            f"{role} and OTHER write some values of {listed(names)} differently, as in 39 and "
            "39.0, or true and True. These were matched."
        )
    return notices


def _items_of(table: EncodedTable, place: int) -> range:
    return range(table.column_start[place], table.column_start[place + 1])


def _pieces(items: range) -> Iterator[np.ndarray]:
    for start in range(items.start, items.stop, _ITEMS_AT_A_TIME):
        yield np.arange(start, min(start + _ITEMS_AT_A_TIME, items.stop))


def _respelt(texts: pa.Array) -> pa.Array:
    if not compute.any(compute.match_substring_regex(texts, _MAY_BE_RESPELT)).as_py():
        return texts
    for pattern, replacement in _RESPELLINGS:
        texts = compute.replace_substring_regex(texts, pattern, replacement)
    return texts


def _places_in(texts: pa.Array, among: pa.Array) -> pa.Array:
    """-1 for a text that is not there."""
    return compute.index_in(texts, value_set=among).fill_null(array_of(np.full(1, -1, np.int32))[0])
