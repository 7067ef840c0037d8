"""Reading and writing Stata's `.dta` files.

pyreadstat reads the rows, but it would load all of a file's long strings (strL) at once, however
few rows or columns are asked for. So those are hidden from it, and are fetched here as needed.
"""

import datetime
import hashlib
import io
import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, product
from pathlib import Path
from typing import Any, BinaryIO, ClassVar

import numpy as np
import pyarrow as pa

from kyiv_ooc.formats.edits import Part
from kyiv_ooc.formats.sources import Workspace, unreadable
from kyiv_ooc.formats.survey.common import (
    COPIES_OF_TEXT,
    SurveyCopy,
    SurveyReader,
    Variable,
    padded,
)
from kyiv_ooc.system.files import read_at
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.table.arrays import array_of, array_of_strings, flags_of, numbers_of
from kyiv_ooc.table.schema import DAY_SECONDS, PERIODS_A_YEAR, Block, Column, TimeScale, text_of
from kyiv_ooc.tuning import tuning

_1960 = datetime.date(1960, 1, 1)
_DATE = TimeScale("date", _1960)
_DATETIME = TimeScale("datetime", _1960, 1000 * DAY_SECONDS)
_CLOCK = TimeScale("time of day", _1960, 1000 * DAY_SECONDS)
_TIME_FORMATS = {
    r"%-?t?d.*": _DATE,
    r"%-?t[cC](HH|Hh|hH|hh|MM|mm|SS|ss|\.s+|[ap]\.?m\.?|[AP]\.?M\.?|!.|[-:._,])+": _CLOCK,
    r"%-?t[cC].*": _DATETIME,
    **{rf"%-?t{period[0]}.*": TimeScale(period, _1960) for period in PERIODS_A_YEAR},
}

_FIRST_IN_UTF8 = 118
_HEADER = re.compile(
    rb"<stata_dta><header><release>(\d{3})</release><byteorder>([LM])SF.*?</header><map>(.{112})",
    re.DOTALL,
)
_COPIES_OF_LABELS = 8
_COLUMN_BYTES = {117: (4,), 118: (2,), 119: (3, 2)}
"""How much of a reference to a long string is its column. ReadStat writes 119 as if it were 118."""
_COLUMN_BITS = 24
_ENTRY = np.dtype([("key", "u8"), ("offset", "u8"), ("size", "u4"), ("kind", "u4")])
_ENTRY_BYTES = 48
"""What a long string takes in the index while that grows and is sorted."""
_TEXT = 130
"""The kind of a long string that is not binary."""

_MOST_COLUMNS_IN_STATA_14 = 32_767
_MISSING = {pa.int32(): (0x7FFFFFE5, 1), pa.float64(): (0x7FE << 52, 1 << 40)}
"""The bits of `.` in each type, as an integer, and the step from there to `.a`, `.b` and so on."""
_LONG_STRING_BYTES = 2045
_SHARED_STRINGS = 1 << 16
"""So many distinct long strings are stored only once, however many cells hold them."""
_NAME_BYTES = 129
_SHORT_NAME = 26
_CREATED = b"01 Jan 1980 00:00"
"""A fixed time, so that a copy's bytes do not depend on when it was written."""
_NARROW_TYPES = (pa.int8(), pa.int16(), pa.float32())
_WIDENED = "The numbers of {} are the same, but are stored as long or double: `compress` undoes it."


class StataReader(SurveyReader):
    format, title, function, time_formats = "stata", "Stata", "read_dta", _TIME_FORMATS

    def __init__(self, path: Path, name: str, encoding: str | None, workspace: Workspace) -> None:
        self._version, self._long_strings = 0, range(0)
        with open(path, "rb") as file:
            found, size = _HEADER.match(file.read(1024)), file.seek(0, io.SEEK_END)
        if found:  # files from before Stata 13 have neither this header nor long strings
            self._version, self._order = int(found[1]), "<" if found[2] == b"L" else ">"
            rows, strings, labels = struct.unpack(f"{self._order}14Q", found[3])[9:12]
            if not rows < strings < labels < size:
                raise unreadable(name, self.title)
            self._rows_at = rows + len("<data>")
            self._long_strings = range(strings + len("<strls>"), labels - len("</strls>"))
            what = f"The list of value labels in {name}"
            workspace.require(_COPIES_OF_LABELS * (size - labels), what, "drop its labels")
        super().__init__(path, name, encoding, workspace)
        self.buffer_bytes += workspace.memory if self._long_strings else 0

    def _usual_encoding(self) -> str:
        return "utf-8" if self._version >= _FIRST_IN_UTF8 else "cp1252"

    def _call(self, file: BinaryIO | None = None, **arguments: Any) -> tuple[dict[str, Any], Any]:
        with _SkippingFile(self._path, self._long_strings) as file:
            return super()._call(file if self._long_strings else None, **arguments)

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        columns = self.schema.columns
        long = {at: place for place, at in enumerate(positions) if columns[at].storage_width == 0}
        if not long:
            yield from super()._read(positions)
            return
        widths, start = list(map(_cell_bytes, columns)), self._rows_at
        with open(self._path, "rb") as file:
            self._index_long_strings(file)
            for chunk in super()._read(positions):
                records, done = self._records(start, chunk.rows, widths, long), 0
                start += chunk.rows * sum(widths)
                for arrays in chain.from_iterable(self._fetched(each, file) for each in records):
                    block = chunk.slice(done, done := done + len(arrays[0]))
                    filled = dict(zip(long.values(), arrays, strict=True))
                    pairs = enumerate(block.columns)
                    yield replace(block, columns=[filled.get(at, old) for at, old in pairs])

    def _index_long_strings(self, file: BinaryIO) -> None:
        """Each is known by the column and the row that first held it. The empty one by zeros."""
        header = struct.Struct(self._order + ("3sIIBI" if self._version == 117 else "3sIQBI"))
        entries, section = bytearray(_ENTRY.itemsize), self._long_strings
        offset = section.start
        while file.seek(offset) < section.stop:
            tag, column, row, kind, size = header.unpack(file.read(header.size))
            if tag != b"GSO" or row >> (64 - _COLUMN_BITS) or size > len(section):
                raise ValueError("not a long string")
            entries += struct.pack("=2Q2I", row << _COLUMN_BITS | column, file.tell(), size, kind)
            offset += header.size + size
            self._workspace.check()
            held = len(entries) // _ENTRY.itemsize * _ENTRY_BYTES
            if held > self._workspace.largest_piece:
                expected = held * len(section) // (offset - section.start)
                what = f"The index of the long strings in {self._name}"
                self._workspace.require(expected, what, "leave those columns out")
        self._index = np.frombuffer(entries, _ENTRY)
        self._index.sort(order="key")
        self._keys, self._column_bytes = self._index["key"].copy(), _COLUMN_BYTES[self._version]

    def _fetched(self, references: list[np.ndarray], file: BinaryIO) -> Iterator[list[pa.Array]]:
        """The long strings of some columns, a few megabytes at a time. A reference is 8 bytes."""
        entries = np.array(list(map(self._entries, references)))
        sizes = self._index["size"][entries].sum(axis=0)
        what = f"The longest row of {self._name}"
        self._workspace.require(COPIES_OF_TEXT * int(sizes.max()), what, "leave its strings out")
        cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // tuning().typed_block_bytes)) + 1
        for rows in np.split(entries, cuts, axis=1):
            (distinct, places), texts = np.unique(rows, return_inverse=True), []
            for _, offset, size, kind in self._index[distinct].tolist():
                content = read_at(file, size, offset)
                text = (
                    self._text(content.removesuffix(b"\0")) if kind == _TEXT else text_of(content)
                )
                texts.append(text or None)
            strings = array_of_strings(texts)
            yield [strings.take(array_of(column)) for column in places.reshape(rows.shape)]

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


class StataCopy(SurveyCopy):
    title, function = "Stata", "write_dta"
    times: ClassVar = {
        "date": (_DATE, "%td"),
        "datetime": (_DATETIME, "%tc"),
        "time of day": (_CLOCK, "%tcHH:MM:SS"),
    }
    largest_number = 8.988e307
    illegal_in_name = r"\W"
    first_of_name = r"[^\W\d]"
    reserved_names = (
        "_all|_b|byte|_coef|_cons|double|float|if|in|int|long|_n|_N|_pi|_pred|_rc|_skip|"
        r"str\d+|strL|using|with"
    )
    ignores_case = False
    name_limit = (32, 128)
    label_limit = (80, 320)
    value_label_limit = (32_000, 32_000)
    file_label_limit = (80, 320)
    string_bytes = 2_000_000_000

    def write(self, path: Path) -> None:
        # pyreadstat names a set of labels after its variable, and would so pass Stata's limit.
        is_short = max(map(len, self.names)) <= _SHORT_NAME
        names = self.names if is_short else [f"v{place}_" for place in range(len(self.names))]
        letters = {}
        for name, column, variable in zip(names, self._table.columns, self.variables, strict=True):
            missing_codes = (code for code in variable.value_labels if isinstance(code, str))
            letters[name] = [code[1].lower() for code in missing_codes]
            is_narrow = self._table.source_format == "stata" and column.source.type in _NARROW_TYPES
            if is_narrow and not variable.width:
                column.note(_WIDENED)
        is_wide = len(names) > _MOST_COLUMNS_IN_STATA_14
        head = self._description(path, names, version=14 + is_wide, missing_user_values=letters)
        map_at = head.index(b"</timestamp></header><map>")
        head[map_at - len(_CREATED) : map_at] = _CREATED
        map_at += len("</timestamp></header><map>")
        sections = np.frombuffer(head, np.uint64, 14, map_at).astype(np.int64)
        rows_at = head.index(b"</K><N>") + len("</K><N>")
        struct.pack_into("=Q", head, rows_at, self._table.spool.rows)
        for place, name in enumerate(self.names):
            at = sections[3] + len("<varnames>") + place * _NAME_BYTES
            struct.pack_into(f"{_NAME_BYTES}s", head, at, name.encode())
        with open(path, "wb") as file, Spool[bytes](path.parent) as entries:
            file.write(head[: sections[9]] + b"<data>")
            file.writelines(self._rows(entries, column_bytes=2 + is_wide))
            sections[10] = file.tell() + len("</data>")
            file.writelines(chain([b"</data><strls>"], entries, [b"</strls>"]))
            labels = head[sections[11] :]
            sections[11:] += file.tell() - sections[11]
            file.write(labels)
            file.seek(map_at)
            file.write(sections.tobytes())

    def _rows(self, entries: Spool[bytes], column_bytes: int) -> Iterator[bytes]:
        """The rows as they are stored. Their long strings are added to `entries`."""
        long = [at for at, each in enumerate(self.variables) if each.width >= _LONG_STRING_BYTES]
        known, done = {hashlib.sha256().digest(): 0}, 0
        for parts in self._blocks():
            references = np.zeros((len(parts), len(parts[0].values) if long else 0), np.uint64)
            new = []
            for row, place in product(range(references.shape[1]), long):
                content = (parts[place].values[row].as_py() or "").encode()
                if (reference := known.get(digest := hashlib.sha256(content).digest())) is None:
                    reference = (done + row + 1) << 8 * column_bytes | place + 1
                    header = (b"GSO", place + 1, done + row + 1, _TEXT, len(content) + 1)
                    new.append(struct.pack("=3sIQBI", *header) + content + b"\0")
                    if len(known) < _SHARED_STRINGS:
                        known[digest] = reference
                references[place, row] = reference
            entries.append(b"".join(new))
            done += len(parts[0].values)
            yield np.hstack(list(map(_cells, self.variables, parts, references))).tobytes()


def _cells(variable: Variable, part: Part, references: np.ndarray) -> np.ndarray:
    """A row of bytes for each cell."""
    values: Any = part.values
    if 0 < variable.width < _LONG_STRING_BYTES:
        return padded(values, variable.width, 0)
    bits = references
    if not variable.width:
        (dot, step), kind = _MISSING[variable.type], f"i{variable.type.byte_width}"
        tags = np.zeros(len(values), np.uint8) if part.tags is None else part.tags
        ranks = np.where(tags == ord("_"), 0, tags & 0x1F).astype(kind)  # 1 for a and for A
        is_missing = flags_of(values.is_null(nan_is_null=True))
        bits = np.where(is_missing, dot + step * ranks, numbers_of(values).view(kind))
    return bits.view(np.uint8).reshape(len(values), -1)
