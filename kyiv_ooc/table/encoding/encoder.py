"""Giving the values of some columns their codes, in order of first appearance, in bounded memory.

When the dictionary is full it goes to disk and a new *epoch* starts with an empty one, so a value
can have a different code in each epoch. Every epoch is written twice: in *code order* (by column,
then code) and in *bucket order* (by a hash of the text). Equal values share a bucket, so a range
of buckets from all epochs, a *partition*, can be matched in memory. Each value is read and
written a fixed number of times.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.store.shard import Shard, ShardBuilder
from kyiv_ooc.system.files import FileRecord
from kyiv_ooc.system.memory import release_memory
from kyiv_ooc.system.spool import Spool, SpooledArray
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.cells import Cells, Values, bounds_of
from kyiv_ooc.table.encoded import SCATTER, RowWriter, sorted_baskets
from kyiv_ooc.table.encoding.dictionary import (
    COLUMN,
    ENTRY_BYTES,
    SUPPORT,
    Dictionary,
    gathered,
    pieces_of,
)

_BUCKET_BITS = 12

MAX_COUNT = (1 << 31) - 64
"""The search numbers rows and items in 31 bits."""


class CodedBlock(NamedTuple):
    """A block coded by a dictionary of its own, which any thread can do."""

    values: Values
    cells: np.ndarray
    """Each cell's place among the values, counting from 1."""
    lengths: np.ndarray | None


def code_block(cells: Cells, width: int) -> CodedBlock:
    dictionary = Dictionary(width, 0, keep_empty=True)
    found = dictionary.find(cells, np.arange(width, dtype=np.uint32))
    return CodedBlock(dictionary.contents(), found, cells.lengths)


class Encoder:
    """Turns each block's own codes into the table's.

    Rows go straight to their shards until the dictionary overflows, and from then on to a `Spill`.
    """

    def __init__(
        self,
        writer: RowWriter,
        memory: int,
        keep_empty: bool,
        observer: Observer,
        workers: Workers,
    ) -> None:
        self.writer = writer
        self._memory, self._keep_empty = memory, keep_empty
        self._observer, self._workers = observer, workers
        self.dictionary = self._new_dictionary()
        self.spill: Spill | None = None

    def add(self, block: CodedBlock) -> None:
        if self.dictionary.count and not self.dictionary.has_room(block.values.cells):
            self._end_epoch()
        entries = np.concatenate([[0], self.dictionary.merge(block.values)])
        codes = self.dictionary.codes(entries).take(block.cells, mode="clip")
        lengths = block.lengths
        if lengths is not None:
            codes, lengths, repeats = sorted_baskets(codes, lengths)
            np.subtract.at(self.dictionary.entries[:, SUPPORT], repeats - 1, 1)
        if self.spill is None:
            self._workers.write(self.writer.add, codes, lengths)
        else:
            self.spill.add_rows(codes, lengths)

    def save(self, name: str) -> FileRecord:
        """Write the dictionary, which has not overflowed."""
        shard = ShardBuilder()
        for piece in self.dictionary.values(np.arange(self.dictionary.count, dtype=np.uint32)):
            shard.append("text", piece.text)
            shard.append("length", piece.lengths)
            shard.append("column", piece.columns)
            shard.append("support", piece.supports)
        return shard.write(self.writer.folder, name)

    def restore(self, file: FileRecord) -> bool:
        """Fill the dictionary from what `save` wrote. False if it does not fit."""
        with Shard(self.writer.folder, file) as shard:
            lengths = shard.read("length") if "length" in shard else np.empty(0, np.uint32)
            offset = 0
            for piece in pieces_of(lengths):
                text = shard.read("text", offset, offset := offset + int(lengths[piece].sum()))
                columns = shard.read("column", piece.start, piece.stop)
                supports = shard.read("support", piece.start, piece.stop)
                values = Values.of(lengths[piece], text, columns, supports)
                if not self.dictionary.has_room(values.cells):
                    return False
                self.dictionary.merge(values)
        return True

    def finish(self, rows: int) -> tuple[np.ndarray, Iterable[Values]]:
        """Hand all `rows` to the writer. Returns each column's number of values, and the values."""
        self._workers.finish_writes()
        if self.spill is None:
            return self.dictionary.sizes, self.dictionary.values(self.dictionary.close())
        self._end_epoch()
        self._observer.progress(None, "matching distinct values on disk")
        release_memory()
        self.spill.merge()
        check_count(int(self.spill.sizes.sum()), "distinct values")
        for codes, lengths in self.spill.rows():
            self.writer.add(codes, lengths)
            self._observer.progress(self.writer.count / rows, "numbering distinct values")
        return self.spill.sizes, self.spill.values()

    def _new_dictionary(self) -> Dictionary:
        return Dictionary(self.writer.width, self._memory, self._keep_empty)

    def _end_epoch(self) -> None:
        if self.spill is None:
            writer = self.writer
            self.spill = Spill(writer.folder, writer.width, self._memory, self._observer.check)
        self.spill.end_epoch(self.dictionary)
        self.dictionary = self._new_dictionary()


def check_count(count: int, what: str) -> None:
    if count > MAX_COUNT:
        raise InputError(
            f"The table has more than {MAX_COUNT:,} {what}, which is the limit. Split it, or "
            "leave identifier columns out with --exclude."
        )


class _SpooledValues:
    """A dictionary's values in a spool, in a given order."""

    def __init__(self, spool: Spool[None], dictionary: Dictionary, order: np.ndarray) -> None:
        self.columns = spool.keep(dictionary.entries[order, COLUMN])
        self.supports = spool.keep(dictionary.entries[order, SUPPORT])
        self.bounds = spool.keep(np.zeros(len(order) + 1, np.uint32))
        self._text = SpooledArray(spool, np.uint8, len(dictionary.text))
        done = size = 0
        for piece in dictionary.values(order):
            self.bounds.write(piece.cells.ends + size, done + 1)
            self._text.write(piece.text, size)
            done, size = done + piece.cells.rows, size + len(piece.text)

    def read(self, start: int, stop: int) -> Iterator[Values]:
        """A range of the values, a few megabytes at a time."""
        bounds = self.bounds.read(start, stop + 1)
        lengths = np.diff(bounds)
        columns, supports = self.columns.read(start, stop), self.supports.read(start, stop)
        for piece in pieces_of(lengths):
            text = self._text.read(int(bounds[piece.start]), int(bounds[piece.stop]))
            yield Values.of(lengths[piece], text, columns[piece], supports[piece])


class _Epoch:
    """One dictionary on disk."""

    def __init__(self, dictionary: Dictionary, scratch: Spool[None], matching: Spool[None]) -> None:
        order = dictionary.close()
        self.column_start = bounds_of(dictionary.sizes)
        self.by_code = _SpooledValues(scratch, dictionary, order)

        hashes = dictionary.keys.view(np.uint64) * SCATTER
        hashes >>= np.uint64(64 - _BUCKET_BITS)
        buckets = hashes.astype(np.uint16)[order]
        del hashes
        self.bucket_start = bounds_of(np.bincount(buckets, minlength=1 << _BUCKET_BITS))
        places = np.argsort(buckets, kind="stable").astype(np.uint32)
        self.by_bucket = _SpooledValues(matching, dictionary, order[places])
        self.bucket_bytes = np.diff(self.by_bucket.bounds.read()[self.bucket_start])
        # In bucket order: each value's place in code order, its number among the distinct values
        # of its partition, and its final code.
        self.places = scratch.keep(places)
        self.matches = SpooledArray(matching, places.dtype, len(places))
        self.codes = SpooledArray(scratch, places.dtype, len(places))

    def span(self, partition: tuple[int, int]) -> tuple[int, int]:
        return int(self.bucket_start[partition[0]]), int(self.bucket_start[partition[1]])

    def in_code_order(self, values: np.ndarray) -> np.ndarray:
        ordered = np.empty_like(values)
        ordered[self.places.read()] = values
        return ordered


class Spill:
    """The dictionaries of all epochs, and the rows of all but the first, whose codes are final."""

    def __init__(self, folder: Path, width: int, memory: int, check: Callable[[], None]) -> None:
        self.sizes = np.zeros(width, np.int64)
        """After `merge`, the number of values in each column."""
        self._memory = memory
        self._check = check
        self._scratch, self._matching = Spool[None](folder), Spool[None](folder)
        self._epochs: list[_Epoch] = []
        self._rows: list[tuple[int, SpooledArray, SpooledArray | None]] = []

    def close(self) -> None:
        self._scratch.close()
        self._matching.close()

    def end_epoch(self, dictionary: Dictionary) -> None:
        self._epochs.append(_Epoch(dictionary, self._scratch, self._matching))

    def add_rows(self, codes: np.ndarray, lengths: np.ndarray | None) -> None:
        kept = None if lengths is None else self._scratch.keep(lengths)
        self._rows.append((len(self._epochs), self._scratch.keep(codes), kept))

    def merge(self) -> None:
        """Give every value its final code, by first appearance in the whole table."""
        partitions = self._partitions()
        for partition in partitions:
            self._match(partition)
        for epoch in self._epochs:
            self._number_new_values(epoch)
        for partition in partitions:
            self._share_codes(partition)
        self._matching.close()

    def rows(self) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """The final codes of the rows held back, and for transactions the number in each row."""
        current, final = -1, np.empty(0, np.uint32)
        for number, array, lengths in self._rows:
            self._check()
            epoch = self._epochs[number]
            if number != current:
                # A 0 before each column's codes keeps missing cells missing.
                codes = epoch.in_code_order(epoch.codes.read())
                current, final = number, np.insert(codes, epoch.column_start[:-1].tolist(), 0)
            zeros = epoch.column_start[:-1] + np.arange(len(self.sizes))
            places = array.read().reshape(-1, len(zeros)) + zeros
            yield final[places.ravel()], None if lengths is None else lengths.read()

    def values(self) -> Iterator[Values]:
        """Every distinct value, by column and then final code."""
        for column in range(len(self.sizes)):
            for epoch in self._epochs:
                start, stop = epoch.column_start[column : column + 2].tolist()
                if not epoch.by_code.supports.read(start, stop).any():
                    continue
                for cells, columns, supports in epoch.by_code.read(start, stop):
                    new = supports > 0
                    starts, ends = cells.starts[new], cells.ends[new]
                    text = gathered(cells.text, starts, ends)
                    yield Values.of(ends - starts, text, columns[new], supports[new])

    def _partitions(self) -> list[tuple[int, int]]:
        costs = np.zeros(1 << _BUCKET_BITS, np.int64)
        for epoch in self._epochs:
            costs += np.diff(epoch.bucket_start).astype(np.int64) * ENTRY_BYTES + epoch.bucket_bytes
        cuts, held = [0], 0
        for bucket, cost in enumerate(costs.tolist()):
            if held and held + cost > self._memory * 2 // 3:  # the rest is for pieces on their way
                cuts.append(bucket)
                held = 0
            held += cost
        return list(pairwise([*cuts, len(costs)]))

    def _match(self, partition: tuple[int, int]) -> None:
        """Number equal values alike, and move their whole support to the earliest of them."""
        dictionary = Dictionary(len(self.sizes), self._memory, keep_empty=True)
        known = []  # the number of values in the dictionary before each epoch
        for epoch in self._epochs:
            self._check()
            known.append(dictionary.count)
            start, stop = epoch.span(partition)
            for piece in epoch.by_bucket.read(start, stop):
                epoch.matches.write(dictionary.merge(piece) - 1, start)
                start += piece.cells.rows
        for epoch, earlier in zip(self._epochs, known, strict=True):
            start, stop = epoch.span(partition)
            matches = epoch.matches.read(start, stop)
            totals = dictionary.entries[matches, SUPPORT]
            epoch.by_bucket.supports.write(totals * (matches >= earlier), start)

    def _number_new_values(self, epoch: _Epoch) -> None:
        """Give codes to the values that first appear in this epoch, and 0 to the others."""
        self._check()
        supports = epoch.in_code_order(epoch.by_bucket.supports.read())
        epoch.by_code.supports.write(supports)
        ranks = bounds_of(supports > 0, np.int64)
        before = ranks[epoch.column_start]
        codes = ranks[1:] + np.repeat(self.sizes - before[:-1], np.diff(epoch.column_start))
        codes[supports == 0] = 0
        epoch.codes.write(codes[epoch.places.read()])
        self.sizes += np.diff(before)

    def _share_codes(self, partition: tuple[int, int]) -> None:
        """Copy each value's code from its earliest epoch to the later ones."""
        self._check()
        spans = [epoch.span(partition) for epoch in self._epochs]
        final = np.zeros(sum(stop - start for start, stop in spans), np.uint32)
        for epoch, (start, stop) in zip(self._epochs, spans, strict=True):
            matches = epoch.matches.read(start, stop)
            final[matches] += epoch.codes.read(start, stop)
            epoch.codes.write(final[matches], start)
