"""Exact codes for more distinct values than memory holds.

When the dictionary is full it goes to disk and a new *epoch* starts with an empty one, so a value
can have a different code in each epoch. Every epoch is written twice: in *code order* (by column,
then code) and in *bucket order* (by a hash of the text). Equal values share a bucket, so a range
of buckets from all epochs, a *partition*, can be matched in memory. Each value is read and
written a fixed number of times.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from kyiv_ooc.system.spool import Spool, SpooledArray
from kyiv_ooc.table.cells import Cells, bounds_of, padded
from kyiv_ooc.table.encoding.dictionary import (
    COLUMN,
    ENTRY_BYTES,
    SUPPORT,
    Dictionary,
    Values,
    gathered,
    pieces_of,
)

_BUCKET_BITS = 12
_SCATTER = np.uint64(0x9E3779B97F4A7C15)

Rows = tuple[np.ndarray, np.ndarray | None]
"""Codes, and for transactions the number in each row."""


def _keep_values(
    spool: Spool[None], dictionary: Dictionary, order: np.ndarray
) -> tuple[SpooledArray, SpooledArray]:
    """Spool the dictionary's values in this order. Returns their bounds, and their text."""
    bounds = spool.keep(np.zeros(len(order) + 1, np.uint32))
    text = SpooledArray(spool, np.uint8, dictionary.text_bytes)
    done = size = 0
    for piece in dictionary.values(order):
        bounds.write(bounds_of(piece.lengths) + size, done)
        text.write(piece.text, size)
        done, size = done + len(piece.lengths), size + len(piece.text)
    return bounds, text


class _Epoch:
    """One dictionary on disk."""

    def __init__(self, dictionary: Dictionary, scratch: Spool[None], matching: Spool[None]) -> None:
        order = dictionary.close()
        self.column_start = bounds_of(dictionary.sizes)
        self.bounds, self.text = _keep_values(scratch, dictionary, order)

        hashes = dictionary.keys.view(np.uint64) * _SCATTER
        hashes >>= np.uint64(64 - _BUCKET_BITS)
        buckets = hashes.astype(np.uint16)[order]
        del hashes
        self.bucket_start = bounds_of(np.bincount(buckets, minlength=1 << _BUCKET_BITS))
        places = np.argsort(buckets, kind="stable").astype(np.uint32)
        order = order[places]
        # From here on, arrays are in bucket order.
        self.places = scratch.keep(places)
        self.supports = scratch.keep(dictionary.entries[order, SUPPORT])
        self.columns = matching.keep(dictionary.entries[order, COLUMN])
        self.bucket_bounds, self.bucket_text = _keep_values(matching, dictionary, order)
        self.bucket_bytes = np.diff(self.bucket_bounds.read()[self.bucket_start])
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

    def rows(self) -> Iterator[Rows]:
        """The rows held back, with their final codes."""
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
                supports = epoch.supports.read(start, stop)
                if not supports.any():
                    continue
                bounds = epoch.bounds.read(start, stop + 1)
                for piece in pieces_of(np.diff(bounds)):
                    cells = _read_cells(epoch.text, bounds[piece.start : piece.stop + 1])
                    new = supports[piece] > 0
                    starts, ends = cells.starts[new], cells.ends[new]
                    text = gathered(cells.text, starts, ends)
                    yield Values(ends - starts, text, supports[piece][new])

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
        found = []
        for epoch in self._epochs:
            self._check()
            start, stop = epoch.span(partition)
            bounds, columns = (
                epoch.bucket_bounds.read(start, stop + 1),
                epoch.columns.read(start, stop),
            )
            known = dictionary.sizes[columns]
            codes = np.empty(stop - start, np.uint32)
            for piece in pieces_of(np.diff(bounds)):
                cells = _read_cells(epoch.bucket_text, bounds[piece.start : piece.stop + 1])
                codes[piece] = dictionary.add(cells, columns[piece])
            found.append((columns, codes, codes > known))
        column_start, totals = bounds_of(dictionary.sizes), np.zeros(dictionary.count, np.uint32)
        del dictionary
        for epoch, (columns, codes, _) in zip(self._epochs, found, strict=True):
            codes += column_start[columns] - 1
            totals[codes] += epoch.supports.read(*epoch.span(partition))
        for epoch, (_, matches, earliest) in zip(self._epochs, found, strict=True):
            start, _ = epoch.span(partition)
            epoch.matches.write(matches, start)
            epoch.supports.write(totals[matches] * earliest, start)

    def _number_new_values(self, epoch: _Epoch) -> None:
        """Give codes to the values that first appear in this epoch, and 0 to the others."""
        self._check()
        supports = epoch.in_code_order(epoch.supports.read())
        epoch.supports.write(supports)  # in code order from now on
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


def _read_cells(text: SpooledArray, bounds: np.ndarray) -> Cells:
    within = bounds - bounds[0]
    piece = padded(text.read(int(bounds[0]), int(bounds[-1])))
    return Cells(piece, within[:-1], within[1:], len(bounds) - 1)
