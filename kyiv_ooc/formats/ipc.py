"""Reading Arrow files and streams within the budget, and writing Arrow files.

Arrow unpacks a batch whole and does not tell its size beforehand, so the sizes are read here from
the messages' metadata. A batch that is too large is mapped, and copied a slice at a time. If it is
compressed, it is first unpacked to a scratch file.
"""

import io
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.arrow import ArrowReader, PandasIndex, columns_of, explaining, small_blocks
from kyiv_ooc.formats.reader import Workspace, unreadable
from kyiv_ooc.system.files import write_at, writing_to
from kyiv_ooc.system.scratch import scratch_folder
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
_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3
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
        with explaining(name, lambda: unreadable(name, "Arrow")), open(path, "rb") as file:
            is_file = file.read(len(_MAGIC)) == _MAGIC
            self._batch_rows = [each.rows for each in _messages(file) if each.is_batch]
            file.seek(-len(_END_OF_STREAM), io.SEEK_END)
            has_end = is_file or file.read() == _END_OF_STREAM
            with pa.OSFile(str(path)) as source:
                self._stored = _open(source).schema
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
        with open(self._path, "rb") as file:
            for message in _messages(file):
                self._workspace.check()
                buffers = message.buffers_of(self._stored, fields)
                size = message.end - message.body
                size += sum(max(0, message.unpacked_size(buffer)) for buffer in buffers)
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
        with (
            open(self._path, "rb") as file,
            pa.OSFile(str(self._path)) as source,
            open(target, "wb", buffering=0) as out,
        ):

            def write(content: bytes, offset: int) -> int:
                with writing_to(self._workspace.folder):  # a full disk is no damaged file
                    write_at(out, content, offset)
                return offset + len(content)

            end = write(self._stored.serialize().to_pybytes(), 0)
            for message in _messages(file):
                if not message.is_batch and message.dictionary is None:
                    continue
                start, end = end, (body := end + message.body - message.start)
                wanted = set(message.buffers_of(self._stored, fields))
                for buffer in range(len(message.buffers)):
                    offset = end
                    for piece in message.unpacked(buffer, source) if buffer in wanted else ():
                        self._workspace.check()
                        end = write(piece, end)
                    message.buffers[buffer] = (offset - body, end - offset)
                    end = write(bytes(-end % 8), end)
                write(message.head(end - body), start)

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


def _open(source: pa.NativeFile, **options: Any) -> Any:
    is_file = source.read_at(len(_MAGIC), 0) == _MAGIC
    source.seek(0)
    open_reader = pa.ipc.open_file if is_file else pa.ipc.open_stream
    return open_reader(source, options=pa.ipc.IpcReadOptions(use_threads=False, **options))


def _messages(file: BinaryIO) -> Iterator["_Message"]:
    """Those that a file's footer lists, dictionaries first, or all those of a stream."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    if file.read(len(_MAGIC)) == _MAGIC:
        end = file.seek(-4 - len(_MAGIC), io.SEEK_END)
        length = struct.unpack("<I", file.read(4))[0]
        file.seek(end - length)
        footer = _Table(bytearray(file.read(length)), 0).follow(0)
        for field in (_FOOTER_DICTIONARIES, _FOOTER_BATCHES):
            for offset in footer.vector(field, _BLOCK)["offset"].tolist():
                yield _Message(file, offset, size)
        return
    start = 0
    while file.seek(start) < size and file.read(len(_END_OF_STREAM)) != _END_OF_STREAM:
        message = _Message(file, start, size)
        start = message.end
        yield message
    if start + len(_END_OF_STREAM) < size:
        raise InputError("The input holds more than one Arrow stream. Save the table as one.")


class _Table(NamedTuple):
    """A table of FlatBuffers, in which Arrow's metadata is written. Fields go by their number."""

    content: bytearray
    start: int

    def follow(self, place: int) -> "_Table":
        """What the offset at this place points to."""
        return _Table(self.content, place + self._read("I", place))

    def place(self, field: int) -> int:
        """Where a field is in the content, or 0 if it is left out."""
        layout, entry = self.start - self._read("i", self.start), 4 + 2 * field
        offset = self._read("H", layout + entry) if entry < self._read("H", layout) else 0
        return self.start + offset if offset else 0

    def number(self, field: int, code: str) -> int:
        """`code` is its type, as `struct` has it."""
        return self._read(code, place) if (place := self.place(field)) else 0

    def table(self, field: int) -> "_Table | None":
        return self.follow(place) if (place := self.place(field)) else None

    def vector(self, field: int, dtype: np.dtype) -> np.ndarray:
        """Numbers or structs. A change to the array changes the content."""
        if (vector := self.table(field)) is None:
            return np.empty(0, dtype)
        return np.frombuffer(self.content, dtype, self._read("I", vector.start), vector.start + 4)

    def _read(self, code: str, place: int) -> int:
        return struct.unpack_from(f"<{code}", self.content, place)[0]


class _Message:
    """The message at `start` of a file of this size. Its body is left in the file."""

    def __init__(self, file: BinaryIO, start: int, size: int) -> None:
        self._file, self.start = file, file.seek(start)
        prefix = file.read(4)
        prefix += file.read(4) if prefix == _CONTINUATION else b""
        if (length := struct.unpack("<I", prefix[-4:])[0]) > _MAX_HEAD_BYTES:
            raise ValueError("not a message")
        self._prefix, self._table = prefix, _Table(bytearray(file.read(length)), 0).follow(0)
        self.body = file.tell()
        self.end = self.body + self._table.number(_BODY_LENGTH, "q")
        kind, batch = self._table.number(_HEADER_TYPE, "B"), self._table.table(_HEADER)
        self.is_batch, self.is_delta = kind == _RECORD_BATCH, False
        self.dictionary: int | None = None
        """The number of the dictionary that it gives, or extends if it is a delta."""
        if kind == _DICTIONARY_BATCH and batch:
            self.dictionary = batch.number(_DICTIONARY_ID, "q")
            self.is_delta = bool(batch.number(_IS_DELTA, "B"))
            batch = batch.table(_DICTIONARY_DATA)
        self.rows, self.buffers, self._variadic_counts = 0, np.empty(0, _BUFFER), []
        self.codec: str | None = None
        if kind in (_DICTIONARY_BATCH, _RECORD_BATCH) and batch:
            self.rows, self.buffers = batch.number(_ROWS, "q"), batch.vector(_BUFFERS, _BUFFER)
            self._variadic_counts = batch.vector(_VARIADIC_COUNTS, np.dtype("<i8")).tolist()
            if compression := batch.table(_COMPRESSION):
                self.codec = _CODECS.get(compression.number(0, "b"), "unknown")
        spans = [(0, 0), *self.buffers.tolist()]
        are_inside = all(0 <= at <= at + length <= self.end - self.body for at, length in spans)
        if self.rows < 0 or self.end > size or not are_inside:
            raise ValueError("a message that does not fit the file")

    def head(self, body_length: int) -> bytes:
        """All that comes before a body of this length, with `buffers` as they now stand."""
        if place := self._table.place(_BODY_LENGTH):
            struct.pack_into("<q", self._table.content, place, body_length)
        return self._prefix + self._table.content

    def buffers_of(self, schema: pa.Schema, fields: Sequence[int]) -> list[int]:
        """The buffers that hold these fields of a batch. For any other message, all."""
        if not self.is_batch:
            return list(range(len(self.buffers)))
        variadic, wanted = iter(self._variadic_counts), set(fields)
        buffers: list[int] = []
        start = 0
        for field, kind in enumerate(schema.types):
            stop = min(start + _count_buffers(kind, variadic), len(self.buffers))
            buffers += range(start, stop) if field in wanted else ()
            start = stop
        return buffers

    def unpacked_size(self, buffer: int) -> int:
        """What a compressed buffer says of its size in its first 8 bytes, or _NOT_COMPRESSED."""
        offset, length = self.buffers[buffer].tolist()
        if not (self.codec and length):
            return _NOT_COMPRESSED
        self._file.seek(self.body + offset)
        return struct.unpack("<q", self._file.read(8))[0]

    def unpacked(self, buffer: int, source: pa.NativeFile) -> Iterator[bytes]:
        """A buffer in pieces, as it would be stored if it had not been worth compressing."""
        offset, size = self.buffers[buffer].tolist()
        stream = source.get_stream(self.body + offset, size)
        if (unpacked := self.unpacked_size(buffer)) != _NOT_COMPRESSED:
            stream.read(8)
            stream, size = pa.CompressedInputStream(stream, self.codec), unpacked
            yield struct.pack("<q", _NOT_COMPRESSED)
        while size > 0:
            if not (piece := stream.read(min(size, _PIECE_BYTES))):
                raise ValueError("a buffer that is shorter than it says")
            size -= len(piece)
            yield piece


def _count_buffers(kind: pa.DataType, variadic: Iterator[int]) -> int:
    kind = getattr(kind, "storage_type", kind)
    own = kind.num_buffers
    if pa.types.is_null(kind) or pa.types.is_union(kind) or pa.types.is_run_end_encoded(kind):
        own -= 1  # they have no bitmap of nulls
    if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
        own += max(0, next(variadic, 0))
    return own + sum(_count_buffers(kind.field(at).type, variadic) for at in range(kind.num_fields))
