"""Reading Arrow files and streams within the budget, and writing Arrow files.

Arrow unpacks a batch whole and does not tell its size beforehand, so the sizes are read here from
the messages' metadata. A batch that is too large is mapped, and copied a slice at a time. If it is
compressed, it is first unpacked to a scratch file.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate, chain, islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.arrow import ArrowReader, PandasIndex, columns_of, explaining, small_blocks
from kyiv_ooc.formats.sources import Workspace, unreadable
from kyiv_ooc.system.files import write_at, writing_to
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.schema import Block, Schema

_MAGIC = b"ARROW1"
_CONTINUATION = b"\xff" * 4
_END_OF_STREAM = _CONTINUATION + bytes(4)
_NOT_COMPRESSED = -1
"""What a buffer of a compressed batch gives as its size if it is stored as it is."""
_BATCHES_HELD = 3
"""One is read while blocks of those before it are still on their way."""
_PIECE_BYTES = 1 << 20
_NO_END = (
    "The Arrow stream has no end mark, so it would look whole even if it were cut off between two "
    "batches. Check the number of rows."
)

# The numbers of the fields in Message.fbs and File.fbs.
_HEADER_TYPE, _HEADER, _BODY_LENGTH = 1, 2, 3
_SCHEMA, _DICTIONARY_BATCH = 1, 2
_DICTIONARY_ID, _DICTIONARY_DATA, _IS_DELTA = 0, 1, 2
_ROWS, _BUFFERS, _COMPRESSION, _VARIADIC_COUNTS = 0, 2, 3, 4
_FOOTER_DICTIONARIES, _FOOTER_BATCHES = 2, 3
_CODECS = {0: "lz4", 1: "zstd"}
_BUFFER = np.dtype([("offset", "<i8"), ("length", "<i8")])
_BLOCK = np.dtype([("offset", "<i8"), ("head", "<i4"), ("padding", "<i4"), ("body", "<i8")])
_MAX_HEAD_BYTES = 32 << 20


def write_ipc(schema: pa.Schema, batches: Iterable[pa.RecordBatch], out: BinaryIO) -> None:
    with pa.ipc.new_file(out, schema) as writer:
        for batch in batches:
            writer.write_batch(batch)


class IpcReader(ArrowReader):
    def __init__(self, path: Path, name: str, workspace: Workspace, stack: ExitStack) -> None:
        self._path, self._name, self._workspace, self._stack = path, name, workspace, stack
        with explaining(name, lambda: unreadable(name, "Arrow")), pa.OSFile(str(path)) as file:
            self._batch_rows = [each.rows for each in _messages(file) if each.dictionary is None]
            has_end = _is_file(file) or file.read_at(8, file.size() - 8) == _END_OF_STREAM
            self._stored = _open(file).schema
            self._index = PandasIndex(self._stored, sum(self._batch_rows))
        schema = Schema(columns_of(self._index.fields), metadata=self._index.metadata)
        super().__init__(schema, "Arrow", "arrow", sum(self._batch_rows))
        self.notices += self._index.notices + ([] if has_end else [_NO_END])
        self.buffer_bytes += workspace.memory

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        places = self._index.places
        # Rows are counted by a stored field, even if none is wanted.
        stored = sorted({at for at in positions if at < len(places)}) or [0]
        ranges = range(len(places), len(self.names))
        order = {position: place for place, position in enumerate([*stored, *ranges])}
        done = 0
        for block in self._blocks([places[at] for at in stored] if places else [0]):
            arrays = [*block.columns, *self._index.range_arrays(done, block.rows)]
            done += block.rows
            yield Block([arrays[order[position]] for position in positions])

    def _blocks(self, fields: list[int]) -> Iterator[Block]:
        largest, dictionaries, is_compressed = self._measure(fields)
        fits = _BATCHES_HELD * largest <= self._workspace.memory
        self._workspace.require(
            dictionaries if fits else _BATCHES_HELD * dictionaries,
            f"The list of categories in {self._name}",
            "save its categories as plain strings",
        )
        if fits:
            with pa.OSFile(str(self._path)) as source:
                batches = reader = _open(source, included_fields=fields)
                if isinstance(reader, pa.ipc.RecordBatchFileReader):
                    batches = map(reader.get_batch, range(reader.num_record_batches))
                for batch in batches:
                    batch.validate(full=True)  # offsets come straight from the file
                    yield Block(batch.columns)
            return
        path = self._path
        if is_compressed:  # blocks may point into it, and Windows removes no file that is mapped
            path = self._stack.enter_context(scratch_folder(self._workspace.folder)) / "unpacked"
            self._unpack(fields, path)
        for batch, rows in enumerate(self._batch_rows):
            start = 0
            while start < rows:
                block = self._mapped_block(path, batch, fields, start)
                start += block.rows
                yield block

    def _measure(self, fields: list[int]) -> tuple[int, int, bool]:
        """The bytes to read the largest batch and all dictionaries; whether any is compressed."""
        largest = all_dictionaries = 0
        dictionaries: dict[int, int] = {}
        is_compressed = False
        with pa.OSFile(str(self._path)) as file:
            for message in _messages(file):
                self._workspace.check()
                sizes = message.unpacked_sizes(self._stored, fields).values()
                size = message.size + sum(max(0, each) for each in sizes)
                is_compressed |= message.codec is not None
                if message.dictionary is None:
                    largest = max(largest, size)
                    continue
                # To extend or replace a dictionary, Arrow holds the old one and the new.
                old = dictionaries.get(message.dictionary, 0)
                dictionaries[message.dictionary] = old + size if message.is_delta else size
                all_dictionaries = max(all_dictionaries, old + sum(dictionaries.values()))
        return largest, all_dictionaries, is_compressed

    def _unpack(self, fields: list[int], target: Path) -> None:
        """Copy the messages as a stream, with these fields unpacked and the others left empty."""
        with pa.OSFile(str(self._path)) as file, open(target, "wb", buffering=0) as out:
            messages = (m.unpacked(m.unpacked_sizes(self._stored, fields)) for m in _messages(file))
            size = 0
            for piece in chain([self._stored.serialize()], chain.from_iterable(messages)):
                self._workspace.check()
                with writing_to(self._workspace.folder):  # a full disk is no damaged file
                    write_at(out, piece, size)
                size += len(piece)

    def _mapped_block(self, path: Path, number: int, fields: list[int], start: int) -> Block:
        """A copy of some rows of one batch. Only a new mapping frees pages on every platform."""
        with pa.memory_map(str(path)) as source:
            if isinstance(reader := _open(source), pa.ipc.RecordBatchFileReader):
                # Told to choose fields, the reader of files would copy them whole.
                batch = reader.get_batch(number).select(fields)
            else:
                batch = next(islice(_open(source, included_fields=fields), number, None))
        batch.validate()
        for array in batch.columns:
            if array.type.num_fields:  # a slice of lists is validated with all their values
                size, what = array.get_total_buffer_size(), f"A batch of lists in {self._name}"
                self._workspace.require(size, what, "save the table in smaller batches")
                array.validate(full=True)
        piece = batch.slice(start, next(small_blocks(Block(batch.slice(start).columns))).rows)
        piece.validate(full=True)
        return Block([pa.concat_arrays([array]) for array in piece.columns])


def _is_file(source: pa.NativeFile) -> bool:
    """Whether it is in Arrow's format for files, and not in that for streams."""
    return source.read_at(len(_MAGIC), 0) == _MAGIC


def _open(source: pa.NativeFile, **options: Any) -> Any:
    open_reader = pa.ipc.open_file if _is_file(source) else pa.ipc.open_stream
    source.seek(0)
    return open_reader(source, options=pa.ipc.IpcReadOptions(use_threads=False, **options))


def _messages(file: pa.NativeFile) -> Iterator["_Message"]:
    """The dictionaries and batches: as a file's footer lists them, or as a stream has them."""
    if _is_file(file):
        end = file.size() - 4 - len(_MAGIC)
        length = struct.unpack("<I", file.read_at(4, end))[0]
        footer = _Table(bytearray(file.read_at(length, end - length))).follow(0)
        for field in (_FOOTER_DICTIONARIES, _FOOTER_BATCHES):
            yield from (
                _Message(file, at) for at in footer.vector(field, _BLOCK)["offset"].tolist()
            )
        return
    start = _Message(file, 0).end  # the first is the schema
    while file.read_at(8, start) not in (b"", _END_OF_STREAM):
        yield (message := _Message(file, start))
        start = message.end
    if start + len(_END_OF_STREAM) < file.size():
        raise InputError("The input holds more than one Arrow stream. Save the table as one.")


class _Table(NamedTuple):
    """A table of FlatBuffers, in which Arrow's metadata is written. Fields go by their number."""

    content: bytearray
    start: int = 0
    """0 for a table that is left out, as all its fields then are."""

    def follow(self, place: int) -> "_Table":
        """What the offset at this place points to."""
        return _Table(self.content, place + self._read("I", place))

    def place(self, field: int) -> int:
        """Where a field is in the content, or 0 if it is left out."""
        layout, entry = self.start - self._read("i", self.start), 4 + 2 * field
        is_listed = self.start and entry < self._read("H", layout)
        offset = self._read("H", layout + entry) if is_listed else 0
        return self.start + offset if offset else 0

    def number(self, field: int, code: str) -> int:
        """`code` is its type, as `struct` has it."""
        return self._read(code, place) if (place := self.place(field)) else 0

    def table(self, field: int) -> "_Table":
        return self.follow(place) if (place := self.place(field)) else _Table(self.content)

    def vector(self, field: int, dtype: np.dtype) -> np.ndarray:
        """Numbers or structs. A change to the array changes the content."""
        if not (vector := self.table(field)).start:
            return np.empty(0, dtype)
        return np.frombuffer(self.content, dtype, self._read("I", vector.start), vector.start + 4)

    def _read(self, code: str, place: int) -> int:
        return struct.unpack_from(f"<{code}", self.content, place)[0]


class _Message:
    """The message at `start` of a file. Its body, of `size` bytes, is left in the file."""

    def __init__(self, file: pa.NativeFile, start: int) -> None:
        prefix = file.read_at(8 if file.read_at(4, start) == _CONTINUATION else 4, start)
        if (length := struct.unpack("<I", prefix[-4:])[0]) > _MAX_HEAD_BYTES:
            raise ValueError("not a message")
        self._file, self._prefix, self._body = file, prefix, start + len(prefix) + length
        self._table = _Table(bytearray(file.read_at(length, start + len(prefix)))).follow(0)
        self.size = self._table.number(_BODY_LENGTH, "q")
        self.end = self._body + self.size
        kind = self._table.number(_HEADER_TYPE, "B")
        batch = _Table(self._table.content) if kind == _SCHEMA else self._table.table(_HEADER)
        self.dictionary: int | None = None
        """The number of the dictionary that it gives, or extends if it is a delta."""
        if kind == _DICTIONARY_BATCH:
            self.dictionary = batch.number(_DICTIONARY_ID, "q")
            self.is_delta, batch = batch.number(_IS_DELTA, "B"), batch.table(_DICTIONARY_DATA)
        self.rows, self._buffers = batch.number(_ROWS, "q"), batch.vector(_BUFFERS, _BUFFER)
        self._variadic_counts = batch.vector(_VARIADIC_COUNTS, np.dtype("<i8")).tolist()
        codec = batch.table(_COMPRESSION)
        self.codec = _CODECS.get(codec.number(0, "b"), "unknown") if codec.start else None
        spans = [(0, 0), *self._buffers.tolist()]
        are_inside = all(0 <= at <= at + length <= self.size for at, length in spans)
        if self.rows < 0 or self.end > file.size() or not are_inside:
            raise ValueError("a message that does not fit the file")

    def unpacked_sizes(self, schema: pa.Schema, fields: Sequence[int]) -> dict[int, int]:
        """For each buffer of these fields, or of a dictionary, what its first 8 bytes say."""
        numbers: Sequence[int] = range(len(self._buffers))
        if self.dictionary is None:
            variadic = iter(self._variadic_counts)
            bounds = [0, *accumulate(_count_buffers(kind, variadic) for kind in schema.types)]
            numbers = [each for at in fields for each in numbers[bounds[at] : bounds[at + 1]]]
        sizes, spans = dict.fromkeys(numbers, _NOT_COMPRESSED), self._buffers.tolist()
        for number in (each for each in numbers if self.codec and spans[each][1]):
            stated = self._file.read_at(8, self._body + spans[number][0])
            sizes[number] = struct.unpack("<q", stated)[0]
            if not _NOT_COMPRESSED <= sizes[number] < 1 << 48:
                raise ValueError("not a size")
        return sizes

    def unpacked(self, sizes: dict[int, int]) -> Iterator[bytes]:
        """The message as if these buffers had not been worth compressing, and others were empty."""
        spans, lengths = self._buffers.tolist(), np.zeros(len(self._buffers), np.int64)
        for number, size in sizes.items():
            lengths[number] = spans[number][1] if size == _NOT_COMPRESSED else 8 + size
        bounds = bounds_of(lengths + -lengths % 8, np.int64)
        self._buffers["offset"], self._buffers["length"] = bounds[:-1], lengths
        if place := self._table.place(_BODY_LENGTH):
            struct.pack_into("<q", self._table.content, place, bounds[-1])
        yield self._prefix + self._table.content
        for number, size in sizes.items():
            offset, left = spans[number]
            stream = self._file.get_stream(self._body + offset, left)
            if size != _NOT_COMPRESSED:
                stream.read(8)
                stream, left = pa.CompressedInputStream(stream, self.codec), size
                yield struct.pack("<q", _NOT_COMPRESSED)
            while left:
                if not (piece := stream.read(min(left, _PIECE_BYTES))):
                    raise ValueError("a buffer that is shorter than it says")
                left -= len(piece)
                yield piece
            yield bytes(-lengths[number] % 8)


def _count_buffers(kind: pa.DataType, variadic: Iterator[int]) -> int:
    kind = getattr(kind, "storage_type", kind)
    own = kind.num_buffers
    if pa.types.is_null(kind) or pa.types.is_union(kind) or pa.types.is_run_end_encoded(kind):
        own -= 1  # they have no bitmap of nulls
    if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
        own += max(0, next(variadic, 0))
    return own + sum(_count_buffers(kind.field(at).type, variadic) for at in range(kind.num_fields))
