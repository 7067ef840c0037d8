"""A table in a scratch file, which can be read by rows or by columns, and shuffled."""

import pickle
import secrets
from array import array
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.system.files import nameless_file, read_at, writing_to
from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.schema import Values

_SHUFFLED_BYTES = 8 << 20
"""So much is shuffled in memory."""
_OBJECT_BYTES = 64
_MAX_BUCKETS = 32
_PIECE_CELLS = 1 << 18


class Part(NamedTuple):
    """Some rows of one column."""

    values: Values
    """As the source stores them, and null where a cell was changed."""
    tags: np.ndarray | None = None
    """As `Block.missing_tags`."""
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
    """Pieces of a table, each a `Part` for every column. Close it to free its disk space."""

    def __init__(self, width: int, workspace: Workspace) -> None:
        self.width = width
        self.rows = 0
        self.column_memory = [0] * width
        """About what each column would take in memory."""
        self._workspace = workspace
        self._file = nameless_file(workspace.folder)
        self._bounds = array("q", [0])

    @property
    def memory(self) -> int:
        return sum(self.column_memory)

    def close(self) -> None:
        self._file.close()

    def append(self, parts: Sequence[Part]) -> None:
        self._workspace.check()
        self.rows += len(parts[0].values)
        with writing_to(self._workspace.folder):
            for place, part in enumerate(parts):
                size = self._file.write(pickle.dumps(part, pickle.HIGHEST_PROTOCOL))
                self._bounds.append(self._bounds[-1] + size)
                self.column_memory[place] += size
                if isinstance(part.values, list):
                    self.column_memory[place] += _OBJECT_BYTES * len(part.values)
            self._file.flush()

    def column(self, place: int) -> Iterator[Part]:
        for number in range(place, len(self._bounds) - 1, self.width):
            self._workspace.check()
            start, stop = self._bounds[number : number + 2]
            # The file has no name, so only we can have written it.
            yield pickle.loads(read_at(self._file, stop - start, start))

    def pieces(self) -> Iterator[Sequence[Part]]:
        return zip(*map(self.column, range(self.width)), strict=True)

    def shuffled(self) -> Iterator[Sequence[Part]]:
        """The rows in an order drawn from the system's random source, all orders equally likely.

        A large table is dealt at random into buckets, which are shuffled one after another.
        """
        buckets = min(_MAX_BUCKETS, self.rows, 2 * self.memory // _SHUFFLED_BYTES)
        if buckets > 2:
            for bucket in self._dealt(buckets):
                yield from bucket.shuffled()
        elif self.rows:
            whole = [joined(list(self.column(place))) for place in range(self.width)]
            order, step = random_order(self.rows), max(1, _PIECE_CELLS // self.width)
            for start in range(0, self.rows, step):
                yield [part.take(order[start : start + step]) for part in whole]

    def _dealt(self, count: int) -> Iterator["Spool"]:
        with ExitStack() as stack:
            buckets = [Spool(self.width, self._workspace) for _ in range(count)]
            for bucket in buckets:
                stack.callback(bucket.close)
            for parts in self.pieces():
                drawn = _random_numbers(len(parts[0].values)) % count
                for number in np.unique(drawn).tolist():
                    rows = np.flatnonzero(drawn == number)
                    buckets[number].append([part.take(rows) for part in parts])
            for bucket in buckets:
                yield bucket
                bucket.close()


def joined(parts: Sequence[Part]) -> Part:
    """Consecutive parts of a column as one."""
    sizes = [len(part.values) for part in parts]
    values: Values
    if isinstance(parts[0].values, list):
        values = list(chain.from_iterable(part.values for part in parts))
    else:
        values = pa.concat_arrays([part.values for part in parts])
    tags = texts = None
    if any(part.tags is not None for part in parts):
        pairs = zip(parts, sizes, strict=True)
        tags = np.concatenate(
            [np.zeros(n, np.uint8) if p.tags is None else p.tags for p, n in pairs]
        )
    if any(part.texts is not None for part in parts):
        pairs = zip(parts, sizes, strict=True)
        texts = pa.concat_arrays([p.texts or pa.nulls(n, pa.string()) for p, n in pairs])
    return Part(values, tags, texts)


def random_order(count: int) -> np.ndarray:
    return np.argsort(_random_numbers(count))


def _random_numbers(count: int) -> np.ndarray:
    return np.frombuffer(secrets.token_bytes(8 * count), np.uint64)
