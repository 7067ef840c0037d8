"""What the readers of typed formats share: they give Arrow arrays, in blocks of bounded size."""

import contextlib
import json
import re
import struct
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.formats.reader import Reader, unreadable
from kyiv_ooc.system.budget import ARROW_LIBRARY
from kyiv_ooc.table.arrays import array_of, holds_strings, numbers_of, string_sizes
from kyiv_ooc.table.cells import BLOCK_CELLS
from kyiv_ooc.table.columns import with_unique_names
from kyiv_ooc.table.schema import Block, Column, Schema, Values
from kyiv_ooc.tuning import tuning

_UNNAMED = re.compile(r"__index_level_\d+__")
_KEY = b"pandas"
_LEFT_OUT = (
    "The table has a pandas index without a name, which was left out and not checked. If it "
    "holds more than row numbers, call .reset_index() before saving the table."
)


class ArrowReader(Reader):
    """A source that gives its columns as Arrow arrays. `rows` is its own count, if it has one."""

    def __init__(self, schema: Schema, label: str, format: str, rows: int | None) -> None:
        columns, notices = with_unique_names(schema.columns)
        super().__init__(replace(schema, columns=columns))
        self.notices += notices
        self.buffer_bytes = ARROW_LIBRARY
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
        with explaining(
            "The input", lambda: unreadable(f"After row {done:,}, the input", self._label)
        ):
            for block in chain.from_iterable(map(small_blocks, self._read(positions))):
                done += block.rows
                self.fraction = done / self._rows if self._rows else None
                yield block
            if self._rows is not None and done != self._rows:
                raise ValueError("not as many rows as the file says")


def columns_of(fields: Sequence[pa.Field]) -> list[Column]:
    return [
        Column(field.name, type=field.type, nullable=field.nullable, metadata=field.metadata)
        for field in fields
    ]


def batch_rows(width: int) -> int:
    """The rows in a block of this many columns. Wide blocks are larger, to save calls."""
    return max(BLOCK_CELLS // width, min(64, 4 * BLOCK_CELLS // width), 1)


def small_blocks(block: Block) -> Iterator[Block]:
    """The same rows, in blocks that stay small when their values are written out as text."""
    step = batch_rows(len(block.columns))
    for start in range(0, block.rows, step):
        piece = block if block.rows <= step else block.slice(start, start + step)
        if piece.rows > 1 and sum(map(_text_bytes, piece.columns)) > tuning().typed_block_bytes:
            yield from small_blocks(piece.slice(0, piece.rows // 2))
            yield from small_blocks(piece.slice(piece.rows // 2, piece.rows))
        else:
            yield piece


@contextlib.contextmanager
def explaining(name: str, damaged: Callable[[], InputError]) -> Iterator[None]:
    """Replace the errors of Arrow and of our parsers, whose messages may quote records."""
    try:
        yield
    except MemoryError:
        raise ResourceError(
            f"{name} cannot be unpacked in the memory that is left. Save it in smaller batches."
        ) from None
    except pa.ArrowNotImplementedError:
        raise InputError(
            f"{name} uses a type, an encoding or a compression that this version of pyarrow cannot "
            "read. Upgrade pyarrow, or save the table with plainer settings."
        ) from None
    except (pa.ArrowException, OSError, ValueError, struct.error):
        raise damaged() from None


def _text_bytes(values: Values) -> int:
    """About how large the strings are once each row has its own copy."""
    if isinstance(values, list):
        return sum(len(value) for value in values if isinstance(value, str | bytes))
    if pa.types.is_dictionary(values.type):
        if not holds_strings(values.type.value_type) or not len(values.dictionary):
            return 0
        entries = numbers_of(values.indices).astype(np.int64).clip(0, len(values.dictionary) - 1)
        return int(string_sizes(values.dictionary, entries).sum())
    if pa.types.is_run_end_encoded(values.type):
        runs = values.values.slice(values.find_physical_offset(), values.find_physical_length())
        return len(values) * int(string_sizes(runs).max()) if holds_strings(runs.type) else 0
    if holds_strings(values.type):
        return int(string_sizes(values).sum())
    return 0 if pa.types.is_primitive(values.type) else values.nbytes


class PandasIndex:
    """The columns of a Parquet or Arrow file that pandas wrote, with its index among them.

    A named index is a column like any other, even where only its start and step are stored. One
    without a name mostly holds row numbers, and is left out with a notice.
    """

    def __init__(self, schema: pa.Schema, rows: int) -> None:
        self._schema = schema
        self._description = _description(schema)
        ranges = _ranges(self._description)
        self.ranges = {
            name: numbers
            for name, numbers in ranges.items()
            if name and name not in schema.names and len(numbers) == rows
        }
        """The named indexes that are stored as ranges."""
        self.places = [at for at, name in enumerate(schema.names) if not _UNNAMED.fullmatch(name)]
        """The stored fields that are columns."""
        unnamed = ranges.get("", range(0))
        has_labels = len(self.places) < len(schema) or (unnamed.start, unnamed.step) != (0, 1)
        self.notices = [_LEFT_OUT] if has_labels else []

    @property
    def fields(self) -> list[pa.Field]:
        """Those at `places`, and then the `ranges`."""
        stored = [self._schema.field(place) for place in self.places]
        return stored + [pa.field(name, pa.int64()) for name in self.ranges]

    @property
    def metadata(self) -> dict[bytes, bytes] | None:
        """The schema's own, amended to describe a table of `fields`."""
        if not self._description:
            return self._schema.metadata
        names = {field.name for field in self.fields}
        indexes = [name for name in self._description["index_columns"] if isinstance(name, str)]
        columns = self._description["columns"] + [
            dict(name=name, field_name=name, pandas_type="int64", numpy_type="int64", metadata=None)
            for name in self.ranges
        ]
        amended = self._description | {
            "index_columns": [name for name in [*indexes, *self.ranges] if name in names],
            "columns": [each for each in columns if each.get("field_name", each["name"]) in names],
        }
        return self._schema.metadata | {_KEY: json.dumps(amended).encode()}

    def range_arrays(self, start: int, rows: int) -> list[pa.Array]:
        """Some rows of each of the `ranges`."""
        pieces = (numbers[start : start + rows] for numbers in self.ranges.values())
        return [array_of(each.start + each.step * np.arange(rows)) for each in pieces]


def range_names(schema: pa.Schema) -> list[str]:
    """The named indexes that are in the metadata alone."""
    return [name for name in _ranges(_description(schema)) if name and name not in schema.names]


def _description(schema: pa.Schema) -> dict[str, Any]:
    """What pandas wrote. Empty if there is none, or if it is not as pandas writes it."""
    try:
        description = json.loads(schema.metadata[_KEY])
        _ranges(description)
        names = [(column["name"], column.get("field_name")) for column in description["columns"]]
        return description if set(names) and isinstance(description["index_columns"], list) else {}
    except (TypeError, ValueError, LookupError, AttributeError):
        return {}


def _ranges(description: dict[str, Any]) -> dict[str, range]:
    """By name, which is empty for an index that has none."""
    ranges = {}
    for index in description.get("index_columns", ()):
        if isinstance(index, dict):
            name = "" if index["name"] is None else str(index["name"])
            ranges[name] = range(index["start"], index["stop"], index["step"])
    return ranges
