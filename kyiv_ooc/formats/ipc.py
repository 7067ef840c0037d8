"""Just enough of FlatBuffers to find, and to change in place, the sizes in Arrow's metadata.

Damaged content raises ValueError or struct.error.
"""

import io
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.reader import Workspace, unreadable
from kyiv_ooc.formats.typed import (
    DAMAGE,
    ArrowReader,
    PandasIndex,
    columns_of,
    not_supported,
    small_blocks,
)
from kyiv_ooc.system.files import writing_to
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.schema import Block, Schema


class Table(NamedTuple):
    """Fields are known by their number in the format's schema. One left out is 0 or empty."""

    content: bytearray
    start: int

    @classmethod
    def root(cls, content: bytearray) -> Self:
        return cls(content, _read("<I", content, 0))

    def number(self, field: int, code: str) -> int:
        """`code` is its type, as `struct` has it."""
        place = self._place(field)
        return _read(f"<{code}", self.content, place) if place else 0

    def set_number(self, field: int, code: str, number: int) -> None:
        """Only a field that is not left out can be changed."""
        if place := self._place(field):
            struct.pack_into(f"<{code}", self.content, place, number)

    def table(self, field: int) -> "Table | None":
        place = self._place(field)
        return Table(self.content, self._target(place)) if place else None

    def vector(self, field: int, dtype: np.dtype) -> np.ndarray:
        """Numbers or structs. A change to the array changes the content."""
        if not (place := self._place(field)):
            return np.empty(0, dtype)
        start = self._target(place)
        return np.frombuffer(self.content, dtype, _read("<I", self.content, start), start + 4)

    def _place(self, field: int) -> int:
        """Where a field is, or 0."""
        layout = self.start - _read("<i", self.content, self.start)
        entry = 4 + 2 * field
        if entry >= _read("<H", self.content, layout):
            return 0
        offset = _read("<H", self.content, layout + entry)
        return self.start + offset if offset else 0

    def _target(self, place: int) -> int:
        return place + _read("<I", self.content, place)


def _read(code: str, content: bytearray, place: int) -> int:
    if place < 0:
        raise ValueError("an offset before the start")
    return struct.unpack_from(code, content, place)[0]


# The messages of an Arrow file or stream: where they lie, and how large they are once unpacked.
#
# Arrow unpacks a batch whole, and does not tell its size beforehand. Damaged metadata raises
# ValueError or struct.error.

MAGIC = b"ARROW1"
CONTINUATION = b"\xff" * 4
END_OF_STREAM = CONTINUATION + bytes(4)
NOT_COMPRESSED = -1
"""What a buffer of a compressed batch gives as its size if it is stored as it is."""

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


class Message:
    """The message at `start`. Its body is left in the file."""

    def __init__(self, file: BinaryIO, start: int) -> None:
        self._file, self.start = file, start
        size = file.seek(0, io.SEEK_END)
        file.seek(start)
        prefix = file.read(4)
        prefix += file.read(4) if prefix == CONTINUATION else b""
        length = struct.unpack("<I", prefix[-4:])[0]
        if length > _MAX_HEAD_BYTES:
            raise ValueError("not a message")
        self._prefix, self._table = prefix, Table.root(bytearray(file.read(length)))
        self.body = file.tell()
        self.end = self.body + self._table.number(_BODY_LENGTH, "q")
        if not self.body <= self.end <= size:
            raise ValueError("a message past the end")
        kind, batch = self._table.number(_HEADER_TYPE, "B"), self._table.table(_HEADER)
        self.is_batch = kind == _RECORD_BATCH
        self.dictionary: int | None = None
        """The number of the dictionary that it gives or extends."""
        self.is_delta = False
        if kind == _DICTIONARY_BATCH and batch:
            self.dictionary = batch.number(_DICTIONARY_ID, "q")
            self.is_delta = bool(batch.number(_IS_DELTA, "B"))
            batch = batch.table(_DICTIONARY_DATA)
        self.rows = 0
        self.codec: str | None = None
        self.buffers = np.empty(0, _BUFFER)
        self._variadic_counts: list[int] = []
        if kind in (_DICTIONARY_BATCH, _RECORD_BATCH) and batch:
            self._describe(batch)

    def _describe(self, batch: Table) -> None:
        self.rows = batch.number(_ROWS, "q")
        self.buffers = batch.vector(_BUFFERS, _BUFFER)
        self._variadic_counts = batch.vector(_VARIADIC_COUNTS, np.dtype("<i8")).tolist()
        if compression := batch.table(_COMPRESSION):
            self.codec = _CODECS.get(compression.number(0, "b"), "unknown")
        size = self.end - self.body
        spans = self.buffers.tolist()
        if self.rows < 0 or not all(0 <= at <= at + length <= size for at, length in spans):
            raise ValueError("a buffer outside its message")

    def head(self, body_length: int) -> bytes:
        """All that comes before a body of this length, with `buffers` as they now stand."""
        self._table.set_number(_BODY_LENGTH, "q", body_length)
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

    def declared_size(self, buffer: int) -> int:
        """What a buffer of a compressed batch says of its size, in its first 8 bytes."""
        offset, length = self.buffers[buffer].tolist()
        self._file.seek(self.body + offset)
        return struct.unpack("<q", self._file.read(8))[0] if length else NOT_COMPRESSED

    def unpacked_bytes(self, buffers: Sequence[int]) -> int:
        """What unpacking these buffers adds to the body."""
        return sum(max(0, self.declared_size(at)) for at in buffers) if self.codec else 0


class FileFooter:
    """The end of an Arrow file, which lists its messages. A stream has none."""

    def __init__(self, file: BinaryIO) -> None:
        end = file.seek(-4 - len(MAGIC), io.SEEK_END)
        length = struct.unpack("<I", file.read(4))[0]
        if length > end:
            raise ValueError("not a footer")
        file.seek(end - length)
        self._table = Table.root(bytearray(file.read(length)))
        lists = (self._table.vector(at, _BLOCK) for at in (_FOOTER_DICTIONARIES, _FOOTER_BATCHES))
        self.blocks = [block for blocks in lists for block in blocks]
        """The offset and the sizes of each message. A change to them changes `content`."""

    @property
    def content(self) -> bytes:
        return bytes(self._table.content) + struct.pack("<I", len(self._table.content)) + MAGIC


def is_file(file: BinaryIO) -> bool:
    """Whether it has a footer, which a stream lacks."""
    file.seek(0)
    return file.read(len(MAGIC)) == MAGIC


def messages_in(file: BinaryIO) -> Iterator[Message]:
    if is_file(file):
        yield from (Message(file, int(block["offset"])) for block in FileFooter(file).blocks)
        return
    # Without its mark of the end, a stream that is cut between two batches would look whole.
    start, end = 0, file.seek(-len(END_OF_STREAM), io.SEEK_END)
    if file.read() != END_OF_STREAM:
        raise ValueError("a stream with no end")
    while start < end:
        file.seek(start)
        if file.read(len(END_OF_STREAM)) == END_OF_STREAM:
            raise SeveralStreamsError
        message = Message(file, start)
        start = message.end
        yield message


class SeveralStreamsError(Exception):
    """Something follows the end of a stream."""


def _count_buffers(kind: pa.DataType, variadic: Iterator[int]) -> int:
    kind = getattr(kind, "storage_type", kind)
    own = kind.num_buffers
    if pa.types.is_null(kind) or pa.types.is_union(kind) or pa.types.is_run_end_encoded(kind):
        own -= 1  # they have no bitmap of nulls
    if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
        own += max(0, next(variadic, 0))
    return own + sum(_count_buffers(kind.field(at).type, variadic) for at in range(kind.num_fields))


# Copying a compressed Arrow file with its buffers unpacked, a little at a time.
#
# A batch that is too large to unpack in memory can then be mapped and read in slices.

_PIECE_BYTES = 1 << 20
_ALIGNMENT = 8


class Unpacker:
    """Copies these fields of the file at `path`. The buffers of the others are left empty."""

    def __init__(
        self, path: Path, schema: pa.Schema, fields: Sequence[int], workspace: Workspace
    ) -> None:
        self._path, self._schema, self._fields, self._workspace = path, schema, fields, workspace

    def write(self, target: Path) -> None:
        with (
            open(self._path, "rb") as file,
            pa.OSFile(str(self._path)) as source,
            open(target, "wb", buffering=0) as out,
        ):
            if not is_file(file):
                for message in messages_in(file):
                    self._copy(message, source, out)
                self._write(out, END_OF_STREAM)
                return
            footer = FileFooter(file)
            self._write(out, MAGIC.ljust(_ALIGNMENT, b"\0"))
            for block in footer.blocks:
                message = Message(file, int(block["offset"]))
                block["offset"] = out.tell()
                block["body"] = self._copy(message, source, out)
            self._write(out, footer.content)

    def _copy(self, message: Message, source: pa.NativeFile, out: BinaryIO) -> int:
        """Returns the length of the new body."""
        start = out.tell()
        body = out.seek(start + message.body - message.start)
        wanted = set(message.buffers_of(self._schema, self._fields))
        for at, (_, length) in enumerate(message.buffers.tolist()):
            offset = out.tell() - body
            if at in wanted and length:
                self._copy_buffer(message, at, source, out)
            message.buffers[at] = (offset, out.tell() - body - offset)
            self._write(out, bytes(-out.tell() % _ALIGNMENT))
        end = out.tell()
        out.seek(start)
        self._write(out, message.head(end - body))
        return out.seek(end) - body

    def _copy_buffer(self, message: Message, at: int, source: pa.NativeFile, out: BinaryIO) -> None:
        offset, size = message.buffers[at].tolist()
        stream = source.get_stream(message.body + offset, size)
        if message.codec and (unpacked := message.declared_size(at)) != NOT_COMPRESSED:
            stream.read(8)
            stream, size = pa.CompressedInputStream(stream, message.codec), unpacked
            self._write(out, NOT_COMPRESSED.to_bytes(8, "little", signed=True))
        while size > 0:
            self._workspace.check()
            if not (piece := stream.read(min(size, _PIECE_BYTES))):
                raise ValueError("a buffer that is shorter than it says")
            self._write(out, piece)
            size -= len(piece)

    def _write(self, out: BinaryIO, content: bytes) -> None:
        """A full disk must not pass for a damaged file."""
        with writing_to(self._workspace.folder):
            while content:
                content = content[out.write(content) :]


# One table from an Arrow file or stream, whose batches may be of any size.

_BATCHES_HELD = 3
"""One is read while blocks of those before it are still on their way."""


class IpcReader(ArrowReader):
    def __init__(self, path: Path, name: str, workspace: Workspace, stack: ExitStack) -> None:
        self._stack = stack
        self._path, self._name, self._workspace = path, name, workspace
        try:
            with open(path, "rb") as file, pa.OSFile(str(path)) as source:
                self._is_file = is_file(file)
                self._batch_rows = [each.rows for each in messages_in(file) if each.is_batch]
                self._stored = self._open(source).schema
            self._index = PandasIndex(self._stored, sum(self._batch_rows))
        except SeveralStreamsError:
            raise InputError(
                f"{name} holds more than one Arrow stream. Save the table as one."
            ) from None
        except pa.ArrowNotImplementedError:
            raise not_supported(name) from None
        except DAMAGE:
            raise unreadable(name, "Arrow") from None
        schema = Schema(columns_of(self._index.fields), metadata=self._index.metadata)
        super().__init__(schema, "Arrow", "arrow", sum(self._batch_rows))
        self.notices += self._index.notices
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
        what = f"The list of categories in {self._name}"
        if _BATCHES_HELD * largest <= self._workspace.memory:
            self._workspace.require(dictionaries, what, "save its categories as plain strings")
            yield from self._whole_batches(fields)
            return
        needed = _BATCHES_HELD * dictionaries
        self._workspace.require(needed, what, "save its categories as plain strings")
        path = self._path
        if is_compressed:  # blocks may point into it, and Windows removes no file that is mapped
            path = self._stack.enter_context(scratch_folder(self._workspace.folder)) / "unpacked"
            Unpacker(self._path, self._stored, fields, self._workspace).write(path)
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
            for message in messages_in(file):
                self._workspace.check()
                buffers = message.buffers_of(self._stored, fields)
                size = message.end - message.body + message.unpacked_bytes(buffers)
                is_compressed |= message.codec is not None
                if message.dictionary is None:
                    largest = max(largest, size)
                    continue
                # To extend or replace a dictionary, Arrow holds the old one and the new.
                old = dictionaries.get(message.dictionary, 0)
                dictionaries[message.dictionary] = old + size if message.is_delta else size
                all_dictionaries = max(all_dictionaries, old + sum(dictionaries.values()))
        return largest, all_dictionaries, is_compressed

    def _whole_batches(self, fields: list[int]) -> Iterator[Block]:
        with pa.OSFile(str(self._path)) as source:
            batches = reader = self._open(source, included_fields=fields)
            if self._is_file:
                batches = map(reader.get_batch, range(reader.num_record_batches))
            for batch in batches:
                batch.validate(full=True)  # offsets come straight from the file
                yield Block(batch.columns)

    def _mapped_block(self, path: Path, number: int, fields: list[int], start: int) -> Block:
        """A copy of some rows of one batch. Only a new mapping frees pages on every platform."""
        with pa.memory_map(str(path)) as source:
            if self._is_file:
                # Told to choose fields, the reader of files would copy them whole.
                batch = self._open(source).get_batch(number).select(fields)
            else:
                batch = next(islice(self._open(source, included_fields=fields), number, None))
        batch.validate()
        for array in batch.columns:
            if array.type.num_fields:  # a slice of lists is validated with all their values
                size, what = array.get_total_buffer_size(), f"A batch of lists in {self._name}"
                self._workspace.require(size, what, "save the table in smaller batches")
                array.validate(full=True)
        piece = batch.slice(start, next(small_blocks(Block(batch.slice(start).columns))).rows)
        piece.validate(full=True)
        return Block([pa.concat_arrays([array]) for array in piece.columns])

    def _open(self, source: pa.NativeFile, **options: Any) -> Any:
        open_reader = pa.ipc.open_file if self._is_file else pa.ipc.open_stream
        return open_reader(source, options=pa.ipc.IpcReadOptions(use_threads=False, **options))


def write_ipc(schema: pa.Schema, batches: Iterable[pa.RecordBatch], out: BinaryIO) -> None:
    with pa.ipc.new_file(out, schema) as writer:
        for batch in batches:
            writer.write_batch(batch)
