"""What the readers of typed formats share: they give Arrow arrays, in blocks of bounded size."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import ResourceError
from kyiv_ooc.table.arrays import array_of, repeated
from kyiv_ooc.table.cells import BLOCK_CELLS
from kyiv_ooc.table.columns import with_unique_names
from kyiv_ooc.table.read.reader import Reader, unreadable
from kyiv_ooc.table.schema import Block, Column, Schema, Values
from kyiv_ooc.table.texts.arrow import as_text, objects_as_text

__all__ = ["array_of", "as_text", "repeated"]

BLOCK_BYTES = 4 << 20
DAMAGE = (pa.ArrowInvalid, pa.ArrowIndexError, pa.ArrowKeyError, OSError, ValueError)
"""What Arrow raises for a damaged file."""
_LIBRARY_BYTES = 40 << 20
"""Arrow's code as it is paged in, and what its allocator keeps back."""


class ArrowReader(Reader):
    """A source that gives its columns as Arrow arrays. `rows` is its own count, if it has one."""

    def __init__(self, schema: Schema, label: str, format: str, rows: int | None) -> None:
        columns, notices = with_unique_names(schema.columns)
        super().__init__(replace(schema, columns=columns))
        self.notices += notices
        self.buffer_bytes = _LIBRARY_BYTES
        self._label, self._format, self._rows = label, format, rows

    @abstractmethod
    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        """These columns, in blocks of any size that the reader's memory can hold."""

    def describe(self) -> str:
        return self._label

    def details(self) -> dict[str, Any]:
        return {"format": self._format}

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        done = 0
        try:
            for large in self._read(positions):
                for block in small_blocks(large):
                    done += block.rows
                    self.fraction = done / self._rows if self._rows else None
                    yield block
        except MemoryError:
            raise ResourceError(
                f"There is not enough memory to unpack {self._label}. Save it in smaller batches."
            ) from None
        except DAMAGE:
            raise unreadable(f"After row {done:,}, the input", self._label) from None
        if self._rows is not None and done != self._rows:
            raise unreadable(f"After row {done:,}, the input", self._label)

    def cells(self, positions: Sequence[int]) -> Any:
        from kyiv_ooc.options.reading import ReadOptions
        from kyiv_ooc.table.encoding.values import read_items

        return (items.cells for items in read_items(self, positions, ReadOptions()))

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        for block in self.blocks(positions):
            yield [objects_as_text(v) if isinstance(v, list) else v for v in block.columns]


def columns_of(fields: Sequence[pa.Field]) -> list[Column]:
    return [
        Column(field.name, type=field.type, nullable=field.nullable, metadata=field.metadata)
        for field in fields
    ]


def batch_rows(width: int) -> int:
    """Enough rows that the work on each column outweighs the calls."""
    return max(BLOCK_CELLS // width, min(64, 4 * BLOCK_CELLS // width), 1)


def small_blocks(block: Block) -> Iterator[Block]:
    """The same rows, in blocks that stay small when their values are written out as text."""
    step = batch_rows(len(block.columns))
    for start in range(0, block.rows, step):
        piece = block if block.rows <= step else block.slice(start, start + step)
        if piece.rows > 1 and sum(map(_text_bytes, piece.columns)) > BLOCK_BYTES:
            yield from small_blocks(piece.slice(0, piece.rows // 2))
            yield from small_blocks(piece.slice(piece.rows // 2, piece.rows))
        else:
            yield piece


def _text_bytes(values: Values) -> int:
    """About how large the strings are once each row has its own copy."""
    if isinstance(values, list):
        return sum(len(value) for value in values if isinstance(value, str | bytes))
    if pa.types.is_dictionary(values.type):
        return len(values) * _text_bytes(values.dictionary) // max(1, len(values.dictionary))
    if pa.types.is_string_view(values.type) or pa.types.is_binary_view(values.type):
        views = np.frombuffer(values.buffers()[1], np.int32, 4 * len(values), 16 * values.offset)
        return int(views[::4].sum())
    return 0 if pa.types.is_primitive(values.type) else values.nbytes
