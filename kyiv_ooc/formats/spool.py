"""A table in a scratch file, which can be read by rows or by columns, and shuffled."""

import secrets
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.formats.typed import batch_rows
from kyiv_ooc.system import spool
from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.schema import Values
from kyiv_ooc.tuning import tuning

_OBJECT_BYTES = 64
_ORDER_BYTES = 8
"""What each row adds while a random order is drawn."""


class Part(NamedTuple):
    """Some rows of one column."""

    values: Values
    """As the source stores them, and null where a cell was changed."""
    tags: np.ndarray | None = None
    """The letters of extended missing values, as in `Block.missing_tags`."""
    texts: pa.Array | None = None
    """The new text of the cells that have one."""

    def take(self, rows: np.ndarray) -> "Part":
        """These rows, in buffers of their own."""
        indices = array_of(rows)
        if isinstance(self.values, list):
            values = [self.values[row] for row in rows.tolist()]
        else:
            values = self.values.take(indices)
        tags = None if self.tags is None else self.tags[rows]
        return Part(values, tags, None if self.texts is None else self.texts.take(indices))


class Spool:
    """Each column is a series of parts, and all are cut at the same rows. Close it when done."""

    def __init__(self, width: int, workspace: Workspace) -> None:
        self.width, self.rows = width, 0
        self.column_memory = [0] * width
        """About what each column would take in memory."""
        self._workspace, self._largest_part = workspace, 0
        self._parts = spool.Spool[Part](workspace.folder)
        self._numbers = [array("I") for _ in range(width)]

    def close(self) -> None:
        self._parts.close()

    def append(self, parts: Sequence[Part]) -> None:
        """Add the same rows of every column."""
        for place, part in enumerate(parts):
            self._add(place, part)

    def column(self, place: int) -> Iterator[Part]:
        for number in self._numbers[place]:
            self._workspace.check()
            yield self._parts[number]

    def shuffled(self) -> Iterator[Sequence[Part]]:
        """Some rows of every column at a time, in a random order."""
        with closing(Spool(self.width, self._workspace)) as target:
            self.shuffle_into(target, lambda fraction: None)
            yield from zip(*map(target.column, range(self.width)), strict=True)

    def shuffle_into(self, target: "Spool", progress: Callable[[float], None]) -> None:
        """Add the rows to `target` in an order from the system's random source.

        All orders are equally likely. One column is in memory at a time, so a wide table costs no
        more than a narrow one. Longer columns are dealt into buckets, which are shuffled in turn.
        """
        needed = 2 * (max(self.column_memory) + _ORDER_BYTES * self.rows)
        count = min(tuning().shuffle_buckets, self.rows, needed // tuning().shuffle_bytes)
        if count > 2:
            with ExitStack() as stack:
                spools = (Spool(self.width, self._workspace) for _ in range(count))
                buckets = [stack.enter_context(closing(bucket)) for bucket in spools]
                self._deal(buckets, progress)
                for done, bucket in enumerate(buckets, count + 1):
                    bucket.shuffle_into(target, lambda fraction: None)
                    bucket.close()
                    progress(done / (2 * count))
        elif self.rows:
            order = random_order(self.rows)
            fitting = self.rows * tuning().typed_block_bytes // sum(self.column_memory)
            step = max(1, min(fitting, batch_rows(self.width)))
            for place in range(self.width):
                whole = joined(list(self.column(place)))
                for start in range(0, self.rows, step):
                    target._add(place, whole.take(order[start : start + step]))
                progress((place + 1) / self.width)

    def _deal(self, buckets: list["Spool"], progress: Callable[[float], None]) -> None:
        """Send each row to a random bucket. Parts are joined first, so that few become tiny."""
        columns = [self.column(place) for place in range(self.width)]
        parts, step = len(self._numbers[0]), max(1, tuning().shuffle_bytes // self._largest_part)
        for start in range(0, parts, step):
            progress(start / (2 * parts))
            for place, column in enumerate(columns):
                whole = joined(list(islice(column, step)))
                if place == 0:
                    drawn = _random_numbers(len(whole.values)) % len(buckets)
                    shares = [np.flatnonzero(drawn == number) for number in range(len(buckets))]
                for bucket, rows in zip(buckets, shares, strict=True):
                    if len(rows):
                        bucket._add(place, whole.take(rows))

    def _add(self, place: int, part: Part) -> None:
        self._numbers[place].append(len(self._parts))
        rows = len(part.values)
        size = self._parts.append(part) + _OBJECT_BYTES * rows * isinstance(part.values, list)
        self.column_memory[place] += size
        self._largest_part = max(self._largest_part, size + _ORDER_BYTES * rows)
        self.rows += rows if place == 0 else 0


def joined(parts: Sequence[Part]) -> Part:
    """Consecutive parts of a column as one."""
    values: Values
    if isinstance(parts[0].values, list):
        values = list(chain.from_iterable(part.values for part in parts))
    else:
        values = pa.concat_arrays([part.values for part in parts])
    tags = texts = None
    if any(part.tags is not None for part in parts):
        tags = np.concatenate(
            [np.zeros(len(p.values), np.uint8) if p.tags is None else p.tags for p in parts]
        )
    if any(part.texts is not None for part in parts):
        texts = pa.concat_arrays([p.texts or pa.nulls(len(p.values), pa.string()) for p in parts])
    return Part(values, tags, texts)


def random_order(count: int) -> np.ndarray:
    return np.argsort(_random_numbers(count))


def _random_numbers(count: int) -> np.ndarray:
    return np.frombuffer(secrets.token_bytes(8 * count), np.uint64)
