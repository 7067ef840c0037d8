"""The messages of an Arrow file or stream: where they lie, and how large they are once unpacked.

Arrow unpacks a batch whole, and does not tell its size beforehand. Damaged metadata raises
ValueError or struct.error.
"""

import io
import struct
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from kyiv_ooc.table.read.ipc.flatbuffer import Table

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
