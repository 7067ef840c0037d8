"""Reading and writing Stata's `.dta` files.

pyreadstat does both, except that it would load all of a file's long strings (strL) at once, however
few rows or columns are asked for. So those are hidden from it, and are fetched here as needed.
"""

import datetime
import io
import re
import struct
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from kyiv_ooc.formats.editing import EditedTable, is_string
from kyiv_ooc.formats.reader import Workspace, unreadable
from kyiv_ooc.formats.survey.reader import (
    COPIES_OF_TEXT,
    ChunkReader,
    FixedRecords,
    Format,
    TextDecoder,
)
from kyiv_ooc.formats.survey.writer import Limit, Program, SurveyFrame
from kyiv_ooc.formats.typed import explaining
from kyiv_ooc.table.arrays import array_of, array_of_strings
from kyiv_ooc.table.objects import text_of
from kyiv_ooc.table.schema import DAY_SECONDS, Block, Column, TimeScale
from kyiv_ooc.tuning import tuning

_1960 = datetime.date(1960, 1, 1)
_DATE = TimeScale("date", _1960)
_DATETIME = TimeScale("datetime", _1960, 1000 * DAY_SECONDS)
_CLOCK = TimeScale("time of day", _1960, 1000 * DAY_SECONDS)
_PERIODS = ("week", "month", "quarter", "half-year")
STATA = Format(
    "stata",
    "Stata",
    "read_dta",
    {
        r"%-?t?d.*": _DATE,
        r"%-?t[cC](HH|Hh|hH|hh|MM|mm|SS|ss|\.s+|[ap]\.?m\.?|[AP]\.?M\.?|!.|[-:._,])+": _CLOCK,
        r"%-?t[cC].*": _DATETIME,
        **{rf"%-?t{period[0]}.*": TimeScale(period, _1960) for period in _PERIODS},
    },
)
_PROGRAM = Program(
    title="Stata",
    times={
        "date": (_DATE, "%td"),
        "datetime": (_DATETIME, "%tc"),
        "time of day": (_CLOCK, "%tcHH:MM:SS"),
    },
    largest_number=8.988e307,
    illegal_in_name=r"\W",
    first_of_name=r"[^\W\d]",
    reserved_names="_all|_b|byte|_coef|_cons|double|float|if|in|int|long|_n|_N|_pi|_pred|_rc|_skip|"
    r"str\d+|strL|using|with",
    ignores_case=False,
    name_limit=Limit(32, 128),
    label_limit=Limit(80, 320),
    value_label_limit=Limit(32_000, 32_000),
    file_label_limit=Limit(80, 320),
    string_bytes=2_000_000_000,
)

_FIRST_IN_UTF8 = 118
_HEADER = re.compile(
    rb"<stata_dta><header><release>(\d{3})</release><byteorder>([LM])SF.*?</header><map>", re.DOTALL
)
_COPIES_OF_LABELS = 8
_COLUMN_BYTES = {117: (4,), 118: (2,), 119: (3, 2)}
"""How much of a reference to a long string is its column. ReadStat writes 119 as if it were 118."""
_COLUMN_BITS = 24
_ENTRY_BYTES = 48
"""A long string's place in the index, and as much again while that is sorted."""
_CHECK_EVERY = 1 << 16
_BINARY = 129

_MOST_COLUMNS_IN_STATA_14 = 32_767
_NAME_BYTES = 129
_SHORT_NAME = 26
_CREATED = b"01 Jan 1980 00:00"
"""A fixed time, so that a copy's bytes do not depend on when it was written."""
_NARROW_TYPES = (pa.int8(), pa.int16(), pa.float32())
_WIDENED = "The numbers of {} are the same, but are stored as long or double: `compress` undoes it."


class _Map(NamedTuple):
    """Where the rows and the long strings lie. Files from before Stata 13 have no map."""

    version: int = 0
    byte_order: str = "<"
    rows: int = 0
    long_strings: range = range(0)


class StataReader(ChunkReader):
    def __init__(self, path: Path, name: str, encoding: str | None, workspace: Workspace) -> None:
        with explaining(name, lambda: unreadable(name, STATA.title)):
            self._map = _read_map(path)
        if self._map.version:
            size = _COPIES_OF_LABELS * (path.stat().st_size - self._map.long_strings.stop)
            workspace.require(size, f"The list of value labels in {name}", "drop its labels")
        usual = "utf-8" if self._map.version >= _FIRST_IN_UTF8 else "cp1252"
        super().__init__(path, name, STATA, encoding or usual, workspace)
        self.buffer_bytes += workspace.memory if self._map.long_strings else 0

    def _call(self, **arguments: Any) -> tuple[dict[str, list[Any]], Any]:
        if not self._map.long_strings:
            return super()._call(**arguments)
        with _SkippingFile(self._path, self._map.long_strings) as file:
            return self._library.read(file, **arguments)

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        columns = self.schema.columns
        long = {at: place for place, at in enumerate(positions) if columns[at].storage_width == 0}
        if not long:
            yield from super()._read(positions)
            return
        widths, start = list(map(_cell_bytes, columns)), self._map.rows
        with open(self._path, "rb") as file:
            strings = _LongStrings(file, self._map, self._name, self._workspace)
            for chunk in super()._read(positions):
                records, done = FixedRecords(self._path, start, chunk.rows, widths), 0
                start += chunk.rows * sum(widths)
                for references in records.cells(list(long)):
                    for arrays in strings.of(references, self._decoder):
                        block = chunk.slice(done, done := done + len(arrays[0]))
                        filled = dict(zip(long.values(), arrays, strict=True))
                        pairs = enumerate(block.columns)
                        yield replace(block, columns=[filled.get(at, old) for at, old in pairs])


def _read_map(path: Path) -> _Map:
    with open(path, "rb") as file:
        head = file.read(1024)
    if (found := _HEADER.match(head)) is None:
        return _Map()
    order = "<" if found[2] == b"L" else ">"
    rows, strings, labels = struct.unpack_from(f"{order}14Q", head, found.end())[9:12]
    if not rows < strings < labels < path.stat().st_size:
        raise ValueError("the map does not fit the file")
    entries = range(strings + len("<strls>"), labels - len("</strls>"))
    return _Map(int(found[1]), order, rows + len("<data>"), entries)


def _cell_bytes(column: Column) -> int:
    """pyreadstat counts a zero byte after a string of fixed width, and gives 0 for a long one."""
    kind: pa.DataType = column.type
    return kind.byte_width if column.storage_width is None else (column.storage_width or 9) - 1


class _SkippingFile(io.BufferedReader):
    """A file in which reading passes over one range of offsets."""

    def __init__(self, path: Path, skipped: range) -> None:
        super().__init__(io.FileIO(path))
        self._skipped = skipped

    def read(self, size: int | None = -1) -> bytes:
        if self.tell() == self._skipped.start:
            self.seek(self._skipped.stop)
        return super().read(size)


class _LongStrings:
    """An index of a file's long strings. Each is known by the column and row that first held it."""

    def __init__(self, file: BinaryIO, layout: _Map, name: str, workspace: Workspace) -> None:
        self._file, self._order, self._name = file, layout.byte_order, name
        self._workspace, self._column_bytes = workspace, _COLUMN_BYTES[layout.version]
        self._header = struct.Struct(
            self._order + ("3sIIBI" if layout.version == 117 else "3sIQBI")
        )
        # An empty string has the reference 0, and is not stored.
        keys, offsets, sizes = array("Q", [0]), array("Q", [0]), array("I", [0])
        section = layout.long_strings
        offset = section.start
        while offset < section.stop:
            file.seek(offset)
            tag, column, row, _, size = self._header.unpack(file.read(self._header.size))
            if tag != b"GSO" or row >> (64 - _COLUMN_BITS) or size > len(section):
                raise ValueError("not a long string")
            keys.append(row << _COLUMN_BITS | column)
            offsets.append(offset)
            sizes.append(size)
            offset += self._header.size + size
            if len(keys) % _CHECK_EVERY == 0:
                workspace.check()
                if (held := len(keys) * _ENTRY_BYTES) > workspace.largest_piece:
                    expected = held * len(section) // (offset - section.start)
                    what = f"The index of the long strings in {name}"
                    workspace.require(expected, what, "leave those columns out")
        order = np.argsort(keys)
        self._keys, self._offsets, self._sizes = (
            np.asarray(a)[order] for a in (keys, offsets, sizes)
        )

    def of(self, references: list[np.ndarray], decoder: TextDecoder) -> Iterator[list[pa.Array]]:
        """The strings of some columns, a few megabytes at a time. A reference is 8 bytes."""
        entries = np.array(list(map(self._entries, references)))
        sizes = self._sizes[entries].sum(axis=0, dtype=np.int64)
        what = f"The longest row of {self._name}"
        self._workspace.require(COPIES_OF_TEXT * int(sizes.max()), what, "leave its strings out")
        cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // tuning().typed_block_bytes)) + 1
        for rows in np.split(entries, cuts, axis=1):
            distinct, places = np.unique(rows, return_inverse=True)
            texts = array_of_strings([self._text(at, decoder) for at in self._offsets[distinct]])
            yield [texts.take(array_of(column)) for column in places.reshape(rows.shape)]

    def _entries(self, references: np.ndarray) -> np.ndarray:
        numbers = references.view(f"{self._order}u8").ravel().astype(np.uint64)
        for size in self._column_bytes:
            # The column comes first in the file, so it is the low or the high part of the number.
            if self._order == "<":
                rows, columns = np.divmod(numbers, np.uint64(1 << 8 * size))
            else:
                columns, rows = np.divmod(numbers, np.uint64(1 << 64 - 8 * size))
            keys = rows << _COLUMN_BITS | columns
            entries = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
            if (self._keys[entries] == keys).all():
                self._column_bytes = (size,) if keys.any() else self._column_bytes
                return entries
        raise ValueError("a cell refers to no string")

    def _text(self, offset: int, decoder: TextDecoder) -> str | None:
        if not offset:
            return None
        self._file.seek(offset)
        *_, kind, size = self._header.unpack(self._file.read(self._header.size))
        content = self._file.read(size)
        text = text_of(content) if kind == _BINARY else decoder.text(content.removesuffix(b"\0"))
        return text or None


def write_stata(table: EditedTable, path: Path, memory: int) -> list[str]:
    """Returns the names that the columns have in the copy. `memory` is all that it may take."""
    frame = SurveyFrame(table, _PROGRAM, memory)
    # pyreadstat names a set of labels after its variable, and would so pass Stata's limit.
    is_short = max(map(len, frame.names)) <= _SHORT_NAME
    names = frame.names if is_short else [f"v{place}_" for place in range(len(frame.names))]
    letters = {}
    for name, column, variable in zip(names, table.columns, frame.variables, strict=True):
        if not is_string(variable.values.type):
            held = set() if variable.tags is None else set(map(chr, variable.tags)) - {"\0"}
            letters[name] = sorted(held | {c for c in variable.value_labels if isinstance(c, str)})
            if table.source_format == "stata" and column.source.type in _NARROW_TYPES:
                table.losses.add(_WIDENED, column.name)
    version = 14 if len(names) <= _MOST_COLUMNS_IN_STATA_14 else 15
    frame.write("write_dta", path, names, version=version, missing_user_values=letters)
    with open(path, "r+b") as file:
        head = file.read(1024 + 2 * len(names))
        file.seek(head.rindex(b"</timestamp></header>") - len(_CREATED))
        file.write(_CREATED)
        file.seek(head.rindex(b"<varnames>") + len(b"<varnames>"))
        file.writelines(name.encode().ljust(_NAME_BYTES, b"\0") for name in frame.names)
    return frame.names
