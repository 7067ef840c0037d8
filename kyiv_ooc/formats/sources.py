"""Opening a source: unpacking it, choosing its reader by content, and telling if it has changed.

What the readers of all formats have in common comes first.
"""

import contextlib
import gzip
import hashlib
import io
import os
import re
import stat
import sys
import tempfile
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeVar, cast

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.formats.compression import DAMAGE, Unpacker, content_suffix
from kyiv_ooc.options.reading import ReadOptions, is_path
from kyiv_ooc.system.budget import budget_for_piece
from kyiv_ooc.system.files import writing_to
from kyiv_ooc.system.memory import format_size
from kyiv_ooc.system.pipes import is_regular_file, is_stream, open_input
from kyiv_ooc.system.threads import ONE_THREAD, Workers
from kyiv_ooc.table.schema import Block, Schema

Item = TypeVar("Item")


class Workspace(NamedTuple):
    """What a reader may use."""

    folder: Path
    """For scratch files, which it removes."""
    memory: int
    """Bytes for its own buffers."""
    check: Callable[[], None]
    """To call while it waits or works; raises to stop it."""
    largest_piece: int = sys.maxsize
    """Bytes for one thing that cannot be unpacked in parts, which may be more than `memory`."""
    workers: Workers = ONE_THREAD

    def require(self, size: int, what: str, advice: str) -> None:
        """Refuse a piece of more than `largest_piece`, before it is read."""
        if size > self.largest_piece:
            more = format_size(budget_for_piece(size - self.largest_piece))
            raise ResourceError(
                f"{what} takes {format_size(size)} to read. Raise --mem-budget by {more}, or "
                f"{advice}."
            )


class Reader(ABC):
    """An opened source whose format and layout are settled. It can be read only once."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self.names = schema.names
        self.transactions = False
        self.fraction: float | None = None
        """How much has been read, where that is known."""
        self.buffer_bytes = 0
        """Memory that the reader may hold, beyond a few blocks."""
        self.first_rows: list[list[str]] = []
        """Some rows of data, where finding the layout has read them anyway."""
        self.notices: list[str] = []
        """Complete once the rows have been read, as are `describe` and `details`."""

    @abstractmethod
    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        """These columns, in the order given, a few megabytes at a time. No block is empty."""

    @abstractmethod
    def describe(self) -> str:
        """How the source was read, with all that was assumed."""

    @abstractmethod
    def details(self) -> dict[str, Any]:
        """The same for programs: "format", and whatever else was resolved."""


def unreadable(name: str, label: str) -> InputError:
    """The libraries' own messages may quote records, so they are never passed on."""
    return InputError(
        f"{name} cannot be read as {label}: it is cut off, damaged or in another format. Copy or "
        "export it again, or give the right --input-format."
    )


def grouped(items: Iterable[Item], share: Callable[[Item], float]) -> Iterator[list[Item]]:
    """Consecutive items in lists. A list ends once the shares of its items add up to over 1."""
    group, total = [], 0.0
    for item in items:
        group.append(item)
        if (total := total + share(item)) > 1:
            yield group
            group, total = [], 0.0
    if group:
        yield group


def read_varint(file: BinaryIO) -> int:
    """A number in bytes of seven bits each, as Parquet and .xlsb store it."""
    number = shift = 0
    while (byte := file.read(1)[0]) >= 0x80 and shift < 64:
        number, shift = number | (byte & 0x7F) << shift, shift + 7
    return number | byte << shift


# Opening a source: reading its bytes once, unpacking them, and choosing the reader by content.

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
_MAX_LAYERS = 3
_NO_CONTENT = r"/$|^__MACOSX/|\.DS_Store$"
_SIGNATURES = {
    "parquet": rb"PAR1[\x00-\x08\x0e-\x1f]",
    "arrow": rb"ARROW1\x00\x00|\xff\xff\xff\xff...\x00",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "spss": rb"\$FL[23]@\(#\)",
    "sas": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "excel": rb"\xd0\xcf\x11\xe0",
}
_NOT_READ = {
    rb"PARE[\x00-\x08\x0e-\x1f]": ("encrypted Parquet", "Save it without encryption."),
    rb"FEA1\x00": ("in version 1 of Feather", "Save it in version 2, or as Parquet."),
    rb"\x1c\x00{7}ENCRYPTEDSAV": ("an SPSS file with a password", "Save it without one."),
    rb"\*\*COMPRESSED\*\* \*\*COMPRESSED": (
        "in the format of SAS's PROC CPORT",
        "Import it with PROC CIMPORT, and name the .sas7bdat file.",
    ),
    rb"\x00{12}\xc2\xea\x81\x63": ("a SAS catalog", "Name the .sas7bdat file."),
}
"""Files that would otherwise be taken for damaged ones: what each is, and what to do."""


@contextlib.contextmanager
def open_source(source: Any, options: ReadOptions, workspace: Workspace) -> Iterator[Reader]:
    """The reader of a file, pipe, folder or table in memory.

    A source that has changed meanwhile is refused when the block ends, so commit nothing inside it.
    Each reader is imported only when it is needed, since most bring a heavy library.
    """
    with unchanged(source), contextlib.ExitStack() as stack:
        if not is_path(source):
            from kyiv_ooc.formats.dataframes import open_frame

            _check_flags("data frame", options)
            yield open_frame(source)
        elif os.fspath(source) != "-" and os.path.isdir(source):
            from kyiv_ooc.formats.parquet import ParquetReader

            _check_flags("parquet", options)
            yield ParquetReader(Path(source), os.fspath(source), workspace)
        else:
            yield _open_file(Input(os.fspath(source), workspace, stack), options, workspace, stack)


class Stream:
    """Bytes that can be looked at before they are read."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read, self.ahead = read, b""

    def peek(self, size: int) -> bytes:
        while len(self.ahead) < size and (more := self._read(size - len(self.ahead))):
            self.ahead += more
        return self.ahead[:size]

    def read(self, size: int = 1 << 19) -> bytes:
        """`size` bytes, or fewer at the end, however a pipe happens to deliver them."""
        piece = self.peek(size)
        self.ahead = self.ahead[size:]
        return piece


class Input:
    """An opened file or pipe. `stream` is its content."""

    def __init__(self, source: str, workspace: Workspace, stack: contextlib.ExitStack) -> None:
        self.name = "Standard input" if source == "-" else source
        self.compression: list[str] = []
        self.is_workbook = False
        self.buffer_bytes = 0
        """What unpacking may hold in memory."""
        self.suffix = content_suffix(source)
        self._workspace, self._stack = workspace, stack
        if source == "-" and (sys.stdin is None or sys.stdin.isatty()):
            raise InputError("Nothing is piped to standard input. Pipe a table, or name a file.")
        with self._reading():
            self._file: Any = stack.enter_context(open_input(source, workspace.check))
        self._path = Path(source) if is_regular_file(self._file) and source != "-" else None
        self.stream = Stream(self._reading()(self._file.read))
        while not self.is_workbook and (kind := _marked(_COMPRESSIONS, self.stream.peek(10))):
            self._unpack(kind)
        self._size = os.fstat(self._file.fileno()).st_size if is_regular_file(self._file) else 0

    @property
    def fraction(self) -> float | None:
        return min(1.0, self._file.tell() / self._size) if self._size else None

    @property
    def can_seek(self) -> bool:
        """Whether the content is that of a regular file, as it lies on disk."""
        return self._path is not None and not self.compression

    def seek(self, offset: int) -> None:
        self._file.seek(offset)
        self.stream.ahead = b""

    def as_file(self) -> Path:
        """The content as a file, for formats that cannot be read from front to back."""
        if self._path is None:
            with writing_to(self._workspace.folder):
                descriptor, name = tempfile.mkstemp(".partial", ".input-", self._workspace.folder)
                self._path = Path(name)
                self._stack.callback(self._path.unlink, missing_ok=True)
                with open(descriptor, "wb") as copy:
                    while piece := self.stream.read():
                        copy.write(piece)
        return self._path

    @contextlib.contextmanager
    def _reading(self, compression: str = "") -> Iterator[None]:
        """Explain a failure to read the file, or to unpack this layer of it."""
        self._workspace.check()
        try:
            yield
        except FileNotFoundError:
            raise InputError(
                f"There is no file {self.name}. Check the path, or pass - to read standard input."
            ) from None
        except (*DAMAGE, zipfile.BadZipFile, NotImplementedError) as error:
            if compression:
                raise InputError(
                    f"{self.name} is cut off or damaged: its {compression} data does not unpack "
                    "to the end. Copy or download it again."
                ) from None
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"{self.name} cannot be read: {cause}. Check the path and permissions."
            ) from None

    def _unpack(self, kind: str) -> None:
        if len(self.compression) == _MAX_LAYERS:
            raise InputError(f"{self.name} is an archive of archives. Unpack it first.")
        with self._reading(kind):
            if kind == "zip":
                unpacked = self._zip_member()
            elif kind == "gzip":
                unpacked = gzip.GzipFile(fileobj=cast(Any, self.stream), mode="rb")
            else:
                unpacked = Unpacker(kind, self.stream, self._workspace.memory)
                self.buffer_bytes += unpacked.held
        if unpacked is None:
            self.is_workbook = True
            return
        self._stack.callback(unpacked.close)
        self.compression.append(kind)
        self.stream, self._path = Stream(self._reading(kind)(unpacked.read)), None

    def _zip_member(self) -> Any:
        """The one file in a zip archive, or None if the archive is a workbook."""
        from kyiv_ooc.formats.workbook.book import zipped_format

        self._file = self._stack.enter_context(io.FileIO(self.as_file()))
        archive = zipfile.ZipFile(self._file)
        if zipped_format(archive):
            return None
        members = [name for name in archive.namelist() if not re.search(_NO_CONTENT, name)]
        if len(members) != 1:
            raise InputError(
                f"{self.name} holds {len(members)} files, and a zip archive must hold one. "
                "Unpack it and name the table, or pipe it in with `unzip -p`."
            )
        self.suffix = content_suffix(members[0])
        try:
            return archive.open(members[0])
        except RuntimeError:
            raise InputError(
                f"{self.name} is encrypted, or packed by an unusual method. Unpack it first."
            ) from None


def _open_file(
    opened: Input, options: ReadOptions, workspace: Workspace, stack: contextlib.ExitStack
) -> Reader:
    kind = options.input_format or ("excel" if opened.is_workbook else _signed_format(opened))
    _check_flags(kind, options)
    if kind in ("csv", "transactions"):
        from kyiv_ooc.formats.text.reader import TextFileReader

        if opened.is_workbook:
            raise InputError(f"{opened.name} is an Excel workbook. Leave --input-format out.")
        return TextFileReader(opened, options, workspace.workers)
    if kind == "excel":
        from kyiv_ooc.formats.workbook.reader import WorkbookReader

        return WorkbookReader(opened.as_file(), opened.name, options, workspace, stack)
    if kind == "arrow":
        from kyiv_ooc.formats.ipc import IpcReader

        return IpcReader(opened.as_file(), opened.name, workspace, stack)
    path, name, encoding = opened.as_file(), opened.name, options.encoding
    if kind == "parquet":
        from kyiv_ooc.formats.parquet import ParquetReader

        return ParquetReader(path, name, workspace)
    from kyiv_ooc.formats.survey import sas, spss, stata

    readers = (stata.StataReader, spss.SpssReader, spss.PortableReader)
    by_format = {each.format: each for each in (*readers, sas.SasReader, sas.TransportReader)}
    return by_format[kind](path, name, encoding, workspace)


def _signed_format(opened: Input) -> str:
    start = opened.stream.peek(512)  # every signature lies within these
    for mark, (what, advice) in _NOT_READ.items():
        if re.match(mark, start, re.DOTALL):
            raise InputError(f"{opened.name} is {what}, which cannot be read. {advice}")
    if b"SPSSPORT" in start.translate(None, b"\r\n"):
        from kyiv_ooc.formats.survey.spss import is_portable

        if is_portable(start):
            return "por"
    return _marked(_SIGNATURES, start) or "csv"


def _marked(marks: dict[str, bytes], start: bytes) -> str | None:
    return next((kind for kind, mark in marks.items() if re.match(mark, start, re.DOTALL)), None)


def _check_flags(kind: str, options: ReadOptions) -> None:
    """Refuse a flag that would be ignored, since its user expects something of it."""
    if options.any_format:
        return
    text = ("csv", "transactions")
    flags = {
        "--sheet": (options.sheet is not None, ("excel",)),
        "--delimiter": (options.delimiter, text),
        "--encoding": (options.encoding, (*text, "stata", "spss", "por", "sas", "xpt")),
        "--skip-rows": (options.skip_rows, (*text, "excel")),
        "--header-rows": (options.header_rows is not None, (*text, "excel")),
        "--skip-footer": (options.skip_footer, (*text, "excel")),
        "--quoting": (options.quoting, text),
        "--no-header": (options.header is False, (*text, "excel")),
    }
    for flag, (given, kinds) in flags.items():
        if given and kind not in kinds:
            raise InputError(f"{flag} does not apply to {kind} input. Leave it out.")


# Telling whether a source is still the same: by a digest of its bytes, or by its time stamps.


class SourceDigest:
    """The SHA-256 of a regular file, taken from front to back in any number of steps."""

    def __init__(self, source: Any, check: Callable[[], None] = lambda: None) -> None:
        self._source, self._check = source, check
        self._stamp = _file_stamp(source) if is_path(source) else None
        self._digest, self._offset = hashlib.sha256(), 0

    def up_to(self, offset: int = sys.maxsize) -> str | None:
        """None for what cannot be read twice, and for a file that has changed meanwhile."""
        if self._stamp is None or is_stream(os.fspath(self._source)):
            return None
        piece = memoryview(bytearray(1 << 18))
        try:
            with open(self._source, "rb", buffering=0) as file:
                file.seek(self._offset)
                while size := file.readinto(piece[: offset - self._offset]):
                    self._digest.update(piece[:size])
                    self._offset += size
                    self._check()
        except OSError:
            return None  # reading it will say what is wrong
        return self._digest.hexdigest() if _file_stamp(self._source) == self._stamp else None


def source_digest(source: Any, check: Callable[[], None] = lambda: None) -> str | None:
    return SourceDigest(source, check).up_to()


@contextlib.contextmanager
def unchanged(source: Any) -> Iterator[None]:
    """Refuse a file, or a folder of Parquet files, that is written to during the block.

    What was read would be a mixture of two tables. A change may first show as any other fault, so
    this refusal also takes the place of the block's own error.
    """
    before = _stamps(source)

    def refuse_change() -> None:
        if _stamps(source) != before:
            name = os.fspath(source)
            raise InputError(
                f"{'Standard input' if name == '-' else name} changed while it was being read. "
                "Wait until nothing writes to it, and run the command again."
            ) from None

    try:
        yield
    except Exception:
        refuse_change()
        raise
    refuse_change()


def _stamps(source: Any) -> dict[Any, object]:
    if not is_path(source):
        return {}
    if os.fspath(source) == "-":  # standard input may be a redirected file
        return {0: _file_stamp(0)}
    if not os.path.isdir(source):
        return {source: _file_stamp(source)}
    from kyiv_ooc.formats.parquet import files_in

    return {file: _file_stamp(file) for file in files_in(Path(source))}


def _file_stamp(file: Any) -> tuple[int, ...] | None:
    """What changes when a regular file is written to or replaced. None for anything else."""
    with contextlib.suppress(OSError, ValueError):
        status = os.stat(file)
        if stat.S_ISREG(status.st_mode):  # the last time shows a writer that restores the other
            return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None
