"""The bytes of a file or pipe, read once, with any compression taken off."""

import contextlib
import gzip
import io
import os
import re
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.compression import DAMAGE, Unpacker
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.options.reading import COMPRESSION_SUFFIXES
from kyiv_ooc.system.files import writing_to
from kyiv_ooc.system.pipes import is_regular_file, open_input

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
_MAX_LAYERS = 3


class Stream:
    """Bytes that can be looked at before they are read."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read, self._ahead = read, b""

    def peek(self, size: int) -> bytes:
        while len(self._ahead) < size and (more := self._read(size - len(self._ahead))):
            self._ahead += more
        return self._ahead[:size]

    def read(self, size: int = 1 << 19) -> bytes:
        """`size` bytes, or fewer at the end, however a pipe happens to deliver them."""
        piece = self.peek(size)
        self._ahead = self._ahead[size:]
        return piece

    def forget_ahead(self) -> None:
        self._ahead = b""


class Input:
    """An opened file or pipe. `stream` is its content."""

    def __init__(self, source: str, workspace: Workspace, stack: contextlib.ExitStack) -> None:
        self.name = "Standard input" if source == "-" else source
        self.compression: list[str] = []
        self.is_workbook = False
        self.buffer_bytes = 0
        """What unpacking may hold in memory."""
        self._memory = workspace.memory
        self._scratch, self._check, self._stack = workspace.folder, workspace.check, stack
        self._file = self._open(source)
        self._inner_name = source.lower()
        self._size = self._regular_size()
        self._path = Path(source) if self._size is not None and source != "-" else None
        self.stream = Stream(self._read_file)
        while not self.is_workbook and (kind := self._compression_ahead()):
            self._unpack(kind)

    @property
    def suffix(self) -> str:
        """The content's file ending, under those of any compression."""
        stem, suffix = os.path.splitext(self._inner_name)
        while suffix in COMPRESSION_SUFFIXES:
            stem, suffix = os.path.splitext(stem)
        return suffix

    @property
    def fraction(self) -> float | None:
        return min(1.0, self._file.tell() / self._size) if self._size else None

    @property
    def can_seek(self) -> bool:
        """Whether the content is that of a regular file, as it lies on disk."""
        return self._path is not None and not self.compression

    def seek(self, offset: int) -> None:
        self._file.seek(offset)
        self.stream.forget_ahead()

    def as_file(self) -> Path:
        """The content as a file, for formats that cannot be read from front to back."""
        if self._path is None:
            with writing_to(self._scratch):
                descriptor, name = tempfile.mkstemp(".partial", ".input-", self._scratch)
                self._path = Path(name)
                self._stack.callback(self._path.unlink, missing_ok=True)
                with open(descriptor, "wb") as copy:
                    while piece := self.stream.read():
                        copy.write(piece)
        return self._path

    def _open(self, source: str) -> Any:
        if source == "-" and (sys.stdin is None or sys.stdin.isatty()):
            raise InputError("Nothing is piped to standard input. Pipe a table, or name a file.")
        try:
            return self._stack.enter_context(open_input(source, self._check))
        except FileNotFoundError:
            raise InputError(
                f"There is no file {source}. Check the path, or pass - to read standard input."
            ) from None
        except (OSError, ValueError) as error:
            raise self._unreadable(error) from None

    def _regular_size(self) -> int | None:
        return os.fstat(self._file.fileno()).st_size if is_regular_file(self._file) else None

    def _read_file(self, size: int) -> bytes:
        self._check()
        try:
            return self._file.read(size)
        except OSError as error:
            raise self._unreadable(error) from None

    def _unreadable(self, error: Exception) -> InputError:
        cause = getattr(error, "strerror", None) or error
        return InputError(f"{self.name} cannot be read: {cause}. Check the path and permissions.")

    def _compression_ahead(self) -> str | None:
        start = self.stream.peek(10)
        return next((kind for kind, mark in _COMPRESSIONS.items() if re.match(mark, start)), None)

    def _unpack(self, kind: str) -> None:
        if len(self.compression) == _MAX_LAYERS:
            raise InputError(f"{self.name} is an archive of archives. Unpack it first.")
        faults = (*DAMAGE, zipfile.BadZipFile, NotImplementedError)
        damaged = InputError(
            f"{self.name} is cut off or damaged: its {kind} data does not unpack to the end. "
            "Copy or download it again."
        )
        try:
            if kind == "zip":
                unpacked = self._zip_member()
            elif kind == "gzip":
                unpacked = gzip.GzipFile(fileobj=cast(Any, self.stream), mode="rb")
            else:
                unpacked = Unpacker(kind, self.stream, self._memory)
                self.buffer_bytes += unpacked.held
        except faults:
            raise damaged from None
        if unpacked is None:
            self.is_workbook = True
            return

        def read(size: int) -> bytes:
            self._check()
            try:
                return unpacked.read(size)
            except faults:
                raise damaged from None

        self._stack.callback(unpacked.close)
        self.compression.append(kind)
        self.stream, self._path = Stream(read), None

    def _zip_member(self) -> Any:
        """The one file in a zip archive, or None if the archive is a workbook."""
        from kyiv_ooc.formats.workbook.book import zipped_format

        self._file = self._stack.enter_context(io.FileIO(self.as_file()))
        self._size = self._regular_size()
        archive = zipfile.ZipFile(self._file)
        names = archive.namelist()
        if zipped_format(archive):
            return None
        members = [name for name in names if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
        if len(members) != 1:
            raise InputError(
                f"{self.name} holds {len(members)} files, and a zip archive must hold one. "
                "Unpack it and name the table, or pipe it in with `unzip -p`."
            )
        self._inner_name = members[0].lower()
        try:
            return archive.open(members[0])
        except RuntimeError:
            raise InputError(
                f"{self.name} is encrypted, or packed by an unusual method. Unpack it first."
            ) from None
