"""Copying a compressed Arrow file with its buffers unpacked, a little at a time.

A batch that is too large to unpack in memory can then be mapped and read in slices.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from kyiv_ooc.system.durable import writing_to
from kyiv_ooc.table.read.ipc import messages
from kyiv_ooc.table.read.ipc.messages import NOT_COMPRESSED, FileFooter, Message
from kyiv_ooc.table.read.reader import Workspace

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
            if not messages.is_file(file):
                for message in messages.messages_in(file):
                    self._copy(message, source, out)
                self._write(out, messages.END_OF_STREAM)
                return
            footer = FileFooter(file)
            self._write(out, messages.MAGIC.ljust(_ALIGNMENT, b"\0"))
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
