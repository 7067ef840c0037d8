"""Reading some columns of one Parquet file within the memory given."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from kyiv_ooc.system.durable import writing_to
from kyiv_ooc.system.files import nameless_file, read_at
from kyiv_ooc.table.arrays import string_sizes
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.read.arrow import BLOCK_BYTES, batch_rows
from kyiv_ooc.table.read.parquet.memory import USUAL_BYTES, ChunkMemory
from kyiv_ooc.table.read.reader import Workspace

Batches = Iterator[pa.RecordBatch]

_COLUMN_BYTES = 1 << 16
"""The buffer through which each column is read."""
_SMALL_DICTIONARY_BYTES = 256
_SPARK = b"org.apache.spark.sql.parquet.row.metadata"


class ParquetFile:
    """A field is a column of the table. Its leaves are the Parquet columns that hold it."""

    def __init__(self, path: Path, name: str, workspace: Workspace) -> None:
        self._path, self._name, self._workspace = path, name, workspace
        self._metadata = pq.read_metadata(path)
        self._file = self._open()
        self.schema: pa.Schema = self._file.schema_arrow
        self.rows: int = self._metadata.num_rows

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def read(self, fields: Sequence[int]) -> Iterator[tuple[int, list[pa.Array]]]:
        """A number of rows, and their values in these fields, which ascend."""
        step = batch_rows(max(1, len(fields)))
        if not fields:
            yield from ((min(step, self.rows - start), []) for start in range(0, self.rows, step))
            return
        bounds = bounds_of(np.array([_count_leaves(field.type) for field in self.schema])).tolist()
        leaves = [range(bounds[field], bounds[field + 1]) for field in fields]
        for group in range(self._metadata.num_row_groups):
            if self._metadata.row_group(group).num_rows:
                batches = self._read_group(group, fields, leaves)
                yield from ((len(arrays[0]), arrays) for arrays in _joined(batches, step))

    def _open(self, **arguments: Any) -> pq.ParquetFile:
        # Spark's timestamps are microseconds. As nanoseconds, the year 9999 would wrap around.
        unit = "us" if _SPARK in (self._metadata.metadata or {}) else None
        return pq.ParquetFile(
            self._path,
            metadata=self._metadata,
            buffer_size=_COLUMN_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit=unit,
            **arguments,
        )

    def _read_group(
        self, group: int, fields: Sequence[int], leaves: list[range]
    ) -> Iterator[list[pa.Array]]:
        chunks = self._measure(group, leaves)
        held = [sum(chunks[leaf].held for leaf in run) for run in leaves]
        self._workspace.require(
            max(held), f"A Parquet page of {self._name}", "save the table in smaller row groups"
        )
        for field, run in zip(fields, leaves, strict=True):
            if chunks[run[0]].longest_entry > _SMALL_DICTIONARY_BYTES:
                self._measure_dictionary(group, self.schema.field(field), run[0], chunks[run[0]])
        rows = batch_rows(len(leaves))
        while rows > 1 and sum(c.batch_bytes(rows) for c in chunks.values()) > 2 * BLOCK_BYTES:
            rows //= 2
        bands = _bands(leaves, held, self._workspace.memory)
        streams = [_batches(self._file, group, band, rows) for band in bands]
        with ExitStack() as stack:
            if len(streams) > 1:
                streams = self._staged(streams, stack)
            for parts in zip(*streams, strict=True):
                self._workspace.check()
                yield [array for part in parts for array in part.columns]

    def _measure(self, group: int, leaves: list[range]) -> dict[int, ChunkMemory]:
        # A batch of no rows unpacks nothing, but raises on damaged metadata, where
        # `metadata.column` aborts.
        for band in _bands(leaves, [USUAL_BYTES] * len(leaves), self._workspace.memory):
            next(_batches(self._file, group, band, 0), None)
        metadata = self._metadata.row_group(group)
        with open(self._path, "rb") as file:
            return {
                leaf: ChunkMemory(file, metadata.column(leaf), metadata.num_rows)
                for run in leaves
                for leaf in run
            }

    def _measure_dictionary(
        self, group: int, field: pa.Field, leaf: int, chunk: ChunkMemory
    ) -> None:
        if pa.types.is_dictionary(field.type):
            chunk.longest_entry = 0  # its strings are not written out
        elif (width := self._file.schema.column(leaf).length) > 0:
            chunk.longest_entry = width
        elif not field.type.num_fields:
            with self._open(read_dictionary=[leaf]) as file:
                first = next(_batches(file, group, [leaf], 1)).column(0)
            if pa.types.is_dictionary(first.type) and len(first.dictionary):
                chunk.longest_entry = int(string_sizes(first.dictionary).max())

    def _staged(self, streams: list[Batches], stack: ExitStack) -> list[Batches]:
        """Unpack one band of columns after another to disk, when all at once would not fit."""
        file = stack.enter_context(nameless_file(self._workspace.folder))
        places: list[list[tuple[int, int]]] = [[] for _ in streams]
        for stream, spans in zip(streams, places, strict=True):
            for batch in stream:
                self._workspace.check()
                with writing_to(self._workspace.folder):
                    spans.append((file.tell(), file.write(_serialized(batch))))
                    file.flush()

        def read_back(spans: list[tuple[int, int]]) -> Batches:
            for offset, size in spans:
                yield pa.ipc.open_stream(read_at(file, size, offset)).read_next_batch()

        return [read_back(spans) for spans in places]


def _count_leaves(kind: pa.DataType) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_count_leaves(kind.field(at).type) for at in range(kind.num_fields)) or 1


def _bands(leaves: list[range], costs: list[int], memory: int) -> list[list[int]]:
    """The leaves in groups that can each be read at once."""
    bands: list[list[int]] = [[]]
    held = 0
    for run, decoding in zip(leaves, costs, strict=True):
        cost = decoding + min(decoding, _COLUMN_BYTES) + _COLUMN_BYTES // 4
        if held and held + cost > memory:
            bands.append([])
            held = 0
        bands[-1] += run
        held += cost
    return bands


def _batches(file: pq.ParquetFile, group: int, leaves: list[int], rows: int) -> Batches:
    # By position, because a name may be repeated or may look like the path to a nested field.
    yield from file.reader.iter_batches(rows, [group], column_indices=leaves, use_threads=False)


def _joined(batches: Iterable[list[pa.Array]], rows: int) -> Iterator[list[pa.Array]]:
    """Batches are short where a value might be long. Joins those that turn out to be small."""
    waiting: list[list[pa.Array]] = []
    size = 0
    for batch in batches:
        added = sum(array.get_total_buffer_size() for array in batch)
        if waiting and (size + added > BLOCK_BYTES or len(waiting) * len(waiting[0][0]) >= rows):
            yield _concatenated(waiting)
            waiting, size = [], 0
        waiting.append(batch)
        size += added
        if size > BLOCK_BYTES:  # lest it be held while the next is read
            yield waiting.pop()
            size = 0
    if waiting:
        yield _concatenated(waiting)


def _concatenated(batches: list[list[pa.Array]]) -> list[pa.Array]:
    if len(batches) == 1:
        return batches[0]
    return [pa.concat_arrays(arrays) for arrays in zip(*batches, strict=True)]


def _serialized(batch: pa.RecordBatch) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return sink.getvalue()
