"""Readers of Parquet files and folders and of Arrow files. Only the wanted columns are read."""

import mmap
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.system.durable import writing_to
from kyiv_ooc.system.resources import format_size
from kyiv_ooc.table.arrays import repeated
from kyiv_ooc.table.cells import PIECES, bounds_of
from kyiv_ooc.table.read.arrow import BLOCK_BYTES, DAMAGE, ArrowReader, batch_rows, columns_of
from kyiv_ooc.table.read.parquet_memory import USUAL_BYTES, decoding_bytes
from kyiv_ooc.table.read.reader import Workspace, unreadable
from kyiv_ooc.table.schema import Block, Column, Schema
from kyiv_ooc.wording import counted

_PROBED_ROWS = 16
_SLACK = 32 << 20
"""What the process holds before reading varies a little from run to run."""
_IPC_MAGIC_BYTES = 8
_END_OF_STREAM = b"\xff" * 4 + b"\0" * 4
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


class ParquetReader(ArrowReader):
    """One file, or a folder of them, where a folder named key=value adds a column."""

    def __init__(self, path: Path, name: str, workspace: Workspace) -> None:
        self._path, self._name, self._workspace = path, name, workspace
        self._files = _files_in(path) if path.is_dir() else [path]
        rows, header = 0, None
        for file in self._files:
            workspace.check()
            parquet, stored = self._open(file)
            with parquet:
                rows += parquet.metadata.num_rows
            stored = _own_columns(stored)
            names = stored + [key for key in self._partition(file) if key not in stored]
            if header is not None and sorted(names) != sorted(header):
                raise InputError(
                    f"{file} has other columns than {self._files[0]}. The files in a folder must "
                    "be parts of one table: move the others away."
                )
            header = header or names
        self._header = header or []
        label = f"a folder of {counted(len(self._files), 'Parquet file')}"
        first, stored = self._open(self._files[0])
        with first:
            fields = first.schema_arrow
        columns = [
            Column(name, type=pa.string()) if at is None else columns_of([fields[at]])[0]
            for name, at in zip(self._header, _fields_for(self._header, stored), strict=True)
        ]
        schema = Schema(columns, metadata=fields.metadata)
        super().__init__(schema, label if path.is_dir() else "Parquet", "parquet", rows)
        self.buffer_bytes += workspace.memory

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        for file in self._files:
            parquet, stored = self._open(file)
            with parquet:
                partition = self._partition(file)
                fields = _fields_for(self._header, stored)
                wanted = [fields[position] for position in positions]
                read = sorted({field for field in wanted if field is not None})
                for rows, arrays in self._arrays(file, parquet, read):
                    by_field = dict(zip(read, arrays, strict=True))
                    yield Block(
                        [
                            repeated(partition[self._header[at]] or None, rows)
                            if field is None
                            else by_field[field]
                            for at, field in zip(positions, wanted, strict=True)
                        ]
                    )

    def _open(self, file: Path) -> tuple[Any, list[str]]:
        import pyarrow.parquet as pq

        try:
            parquet = pq.ParquetFile(
                file, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
            )
            return parquet, parquet.schema_arrow.names
        except DAMAGE:
            if file == self._path:
                raise unreadable(self._name, "Parquet") from None
            raise InputError(
                f"{self._name} is a folder, so its files are read as parts of one Parquet table, "
                f"but {file} is damaged or not Parquet. Mend or move it, or name the table's file."
            ) from None

    def _partition(self, file: Path) -> dict[str, str]:
        parts = [part.partition("=") for part in file.relative_to(self._path).parts[:-1]]
        return {
            unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, equals, value in parts
            if equals
        }

    def _arrays(
        self, file: Path, parquet: Any, fields: list[int]
    ) -> Iterator[tuple[int, list[pa.Array]]]:
        first_leaf = bounds_of(np.array([_leaves(field.type) for field in parquet.schema_arrow]))
        leaves = [range(first_leaf[field], first_leaf[field + 1]) for field in fields]
        for number in range(parquet.num_row_groups):
            group = parquet.metadata.row_group(number)
            if not fields or not group.num_rows:
                yield from ((rows, []) for rows in _lengths(group.num_rows, batch_rows(1)))
                continue
            # A batch of no rows unpacks nothing, but raises on damaged metadata, where
            # `group.column` aborts.
            for band in _bands(leaves, [USUAL_BYTES] * len(leaves), self._workspace.memory):
                next(_batches(parquet, number, band, 0), None)
            chunks = [[group.column(at) for at in run] for run in leaves]
            bands = _bands(leaves, self._costs(file, chunks), self._workspace.memory)
            # Repeated values take no room in the file, so a few rows are unpacked to see.
            probes = (islice(_batches(parquet, number, band, _PROBED_ROWS), 1) for band in bands)
            row_bytes = sum(batch.nbytes // len(batch) for probe in probes for batch in probe)
            stored = sum(chunk.total_uncompressed_size for run in chunks for chunk in run)
            row_bytes = max(row_bytes, stored // group.num_rows, 1)
            rows = max(1, min(batch_rows(len(fields)), BLOCK_BYTES // row_bytes))
            streams = [_batches(parquet, number, band, rows) for band in bands]
            with ExitStack() as stack:
                if len(streams) > 1:
                    streams = self._staged(streams, stack)
                for parts in zip(*streams, strict=True):
                    yield len(parts[0]), [array for part in parts for array in part.columns]

    def _costs(self, file: Path, chunks: list[list[Any]]) -> list[int]:
        """The memory that each field takes while it is being decoded."""
        with open(file, "rb", buffering=0) as content:
            costs = [sum(decoding_bytes(content, chunk) for chunk in run) for run in chunks]
        if (lacking := max(costs) - self._workspace.largest_piece) > 0:
            raise ResourceError(
                f"{self._name} has a Parquet page that takes {format_size(max(costs))} to unpack. "
                f"Raise --mem-budget by {format_size(PIECES * lacking + _SLACK)}, or save the "
                "table in smaller row groups."
            )
        return costs

    def _staged(self, streams: list[Iterator[Any]], stack: ExitStack) -> list[Iterator[Any]]:
        """Unpack one band of columns after another to disk, when all at once would not fit."""
        folder = self._workspace.folder
        with writing_to(folder):
            file = stack.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
            places: list[list[tuple[int, int]]] = [[] for _ in streams]
            for stream, spans in zip(streams, places, strict=True):
                for batch in stream:
                    self._workspace.check()
                    spans.append((file.tell(), file.write(_serialized(batch))))
            file.flush()

        def read_back(spans: list[tuple[int, int]]) -> Iterator[Any]:
            for offset, size in spans:
                yield pa.ipc.open_stream(os.pread(file.fileno(), size, offset)).read_next_batch()

        return [read_back(spans) for spans in places]


class IpcReader(ArrowReader):
    """An Arrow file or stream. It is mapped, and its pages are let go as they are passed."""

    def __init__(self, path: Path, name: str) -> None:
        try:
            with open(path, "rb") as file:
                self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            self._is_file = self._map[:6] == b"ARROW1"
            self._open: Callable[..., Any] = (
                pa.ipc.open_file if self._is_file else pa.ipc.open_stream
            )
            fields = self._open(pa.py_buffer(self._map)).schema
        except DAMAGE:
            raise unreadable(name, "Arrow") from None
        if not self._is_file and self._map[-8:] != _END_OF_STREAM:  # a cut between two batches
            raise unreadable(name, "Arrow")
        self._fields = _fields_for(_own_columns(fields.names), fields.names)
        schema = Schema(columns_of([fields[at] for at in self._fields]), metadata=fields.metadata)
        super().__init__(schema, "Arrow", "arrow", None)

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        fields = [self._fields[position] for position in positions]
        read = sorted(set(fields))
        options = pa.ipc.IpcReadOptions(included_fields=read, use_threads=False)
        step = batch_rows(len(positions))
        for batch in self._whole_batches(options):
            batch.validate()
            for start in range(0, len(batch), step):
                piece = batch.slice(start, step)
                piece.validate(full=True)  # offsets come straight from the file
                yield Block([piece.column(read.index(field)) for field in fields])
                self._map.madvise(mmap.MADV_DONTNEED)

    def _whole_batches(self, options: Any) -> Iterator[pa.RecordBatch]:
        content = pa.py_buffer(self._map)
        reader = self._open(content, options=options)
        if not self._is_file:
            yield from reader
            return
        # The file reader copies the columns that it selects, and one batch may be the whole
        # table. Most files also hold a well-formed stream, whose reader copies nothing.
        done = 0
        with suppress(*DAMAGE):
            stream = pa.ipc.open_stream(content.slice(_IPC_MAGIC_BYTES), options=options)
            for batch in islice(stream, reader.num_record_batches):
                yield batch
                done += 1
        yield from map(reader.get_batch, range(done, reader.num_record_batches))


def _files_in(folder: Path) -> list[Path]:
    if (folder / "_delta_log").exists():
        raise InputError(
            f"{folder} is a Delta table, whose files may hold deleted rows. Export it as Parquet."
        )
    files = []
    for parent, folders, names in os.walk(folder, followlinks=True, onerror=_refuse_folder):
        # Writers keep their markers and checksums under such names.
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        files += [Path(parent, name) for name in names if name[0] not in "._"]
    if not files:
        raise InputError(f"{folder} is a folder with no Parquet files. Name the table's own file.")
    return sorted(files, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def _refuse_folder(error: OSError) -> None:
    raise InputError(f"{error.filename} cannot be read: {error.strerror}. Check its permissions.")


def _own_columns(stored: list[str]) -> list[str]:
    return [name for name in stored if not _PANDAS_INDEX.fullmatch(name)]


def _fields_for(header: list[str], stored: list[str]) -> list[int | None]:
    """Where each column is stored. Columns that share a name keep their order."""
    places: dict[str, list[int]] = {}
    for field, name in enumerate(stored):
        places.setdefault(name, []).append(field)
    return [places[name].pop(0) if name in places else None for name in header]


def _leaves(kind: pa.DataType) -> int:
    """How many Parquet columns hold a field."""
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaves(kind.field(at).type) for at in range(kind.num_fields)) or 1


def _bands(leaves: list[range], costs: list[int], memory: int) -> list[list[int]]:
    bands: list[list[int]] = [[]]
    held = 0
    for run, decoding in zip(leaves, costs, strict=True):
        cost = decoding + (1 << 14)
        if held and held + cost > memory:
            bands.append([])
            held = 0
        bands[-1] += run
        held += cost
    return bands


def _batches(parquet: Any, group: int, leaves: list[int], rows: int) -> Iterator[Any]:
    # By position, because a name may be repeated or may look like the path to a nested field.
    yield from parquet.reader.iter_batches(rows, [group], column_indices=leaves, use_threads=False)


def _lengths(total: int, step: int) -> Iterator[int]:
    return (min(step, total - start) for start in range(0, total, step))


def _serialized(batch: pa.RecordBatch) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return sink.getvalue()
