"""What reading Stata, SPSS and SAS files has in common: pyreadstat, and the decoding of strings.

pyreadstat is asked for the stored numbers and the undecoded bytes. Its own dates wrap hours at 24
and fail past the year 9999, and its decoding depends on the platform.
"""

import codecs
import contextlib
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.reader import Workspace, unreadable
from kyiv_ooc.formats.typed import ArrowReader
from kyiv_ooc.system.shell import import_extra
from kyiv_ooc.table.arrays import array_of, array_of_strings
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.schema import Block, Code, Column, Schema, TimeScale
from kyiv_ooc.tuning import tuning

_UNDECODED = "ISO-8859-1"
"""Told that a file has this encoding, pyreadstat gives one character for each byte."""
_PYTHON_ENCODINGS = {
    "BIG-5": "big5",
    "MACCENTRALEUROPE": "mac_latin2",
    "MACROMANIA": "mac_romanian",
    "MACUKRAINE": "mac_cyrillic",
}
_NUMBER_BYTES = 48
"""A value as a Python object in a list, and again in an array."""
_STRING_BYTES = 96
COPIES_OF_TEXT = 4


class SurveyReader(ArrowReader):
    """A file whose rows pyreadstat reads, as many at a time as the workspace's memory holds.

    Each format has a subclass, which sets the names below and may read the rows in its own way.
    """

    format: str
    """As --input-format has it."""
    title: str
    function: str
    """pyreadstat's reader."""
    time_formats: Mapping[str, TimeScale]
    """Patterns of the display formats that make a number a time. The first match holds."""

    def __init__(self, path: Path, name: str, encoding: str | None, workspace: Workspace) -> None:
        self._path, self._name, self._workspace = path, name, workspace
        self._encoding = encoding or self._usual_encoding()
        schema, rows = self._describe()
        has_labels = any(column.value_labels for column in schema.columns)
        title = self.title + ", with value labels shown" * has_labels
        super().__init__(schema, title, self.format, rows)
        self.buffer_bytes += workspace.memory

    def _usual_encoding(self) -> str:
        """Python's name for the encoding that the file declares."""
        declared = self._call(metadataonly=True, encoding=None)[1].file_encoding or "UTF-8"
        name = _PYTHON_ENCODINGS.get(declared, declared)
        try:
            return codecs.lookup(re.sub("^MAC", "mac_", name.replace("WINDOWS-", "cp"))).name
        except LookupError:
            raise self._wrong_encoding(declared) from None

    def _describe(self, file: BinaryIO | None = None) -> tuple[Schema, int | None]:
        """The schema, and the number of rows if the file has it."""
        about = self._about = self._call(file, metadataonly=True)[1]
        columns = list(map(self._column, about.column_names))
        notes = list(map(self._label_text, about.notes))
        return Schema(columns, self._label_text(about.file_label) or None, notes), about.number_rows

    def _column(self, name: str | None) -> Column:
        about = self._about
        stored, shown = about.readstat_variable_types[name], about.original_variable_types[name]
        is_text, measure = stored == "string", about.variable_measure[name]

        def code(value: Code) -> Code:
            if not isinstance(value, str):
                return value
            return self._text(value.encode(_UNDECODED)) if is_text else f".{value}"

        labels = about.variable_value_labels.get(name, {})
        ranges = about.missing_ranges.get(name, ())
        return Column(
            self._label_text(name),
            type=pa.type_for_alias(stored),
            label=self._label_text(about.column_names_to_labels[name]) or None,
            value_labels={code(value): self._label_text(text) for value, text in labels.items()},
            missing_ranges=[(code(ends["lo"]), code(ends["hi"])) for ends in ranges],
            display_format=shown,
            time_scale=None if is_text else self._time_scale(shown),
            storage_width=about.variable_storage_width[name] if is_text else None,
            display_width=about.variable_display_width[name] or None,
            measure=measure if measure in ("nominal", "ordinal", "scale") else None,
        )

    def _time_scale(self, shown: str | None) -> TimeScale | None:
        pairs = self.time_formats.items()
        return next((scale for key, scale in pairs if re.fullmatch(key, shown or "")), None)

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        names = [self._about.column_names[position] for position in positions]
        columns = [self.schema.columns[position] for position in positions]
        widths = [column.storage_width for column in columns]
        sizes = (_NUMBER_BYTES if w is None else _STRING_BYTES + COPIES_OF_TEXT * w for w in widths)
        # A compressed file is unpacked from its start for each chunk, so chunks are large.
        step, done = max(1, self._workspace.memory // sum(sizes)), 0
        while self._rows is None or done < self._rows:
            self._workspace.check()
            lists = self._call(usecols=names, row_offset=done, row_limit=step)[0]
            block = block_of(map(self._array, map(lists.pop, names), columns))
            if not block.rows:
                break
            done += block.rows
            yield block

    def _array(self, values: list[Any], column: Column) -> tuple[pa.Array, np.ndarray | None]:
        """pyreadstat's list as an array, and the letters of any extended missing values."""
        if column.type == pa.string():
            places = {value: place for place, value in enumerate(set(values))}
            distinct = self._strings((value or "").encode(_UNDECODED) for value in places)
            return distinct.take(array_of(np.fromiter(map(places.get, values), np.int32))), None
        try:
            numbers, letters = np.array(values, np.float64), None
        except ValueError:
            letters = np.array([ord(v) if isinstance(v, str) else 0 for v in values], np.uint8)
            numbers = np.array([None if isinstance(v, str) else v for v in values], np.float64)
        return array_of(numbers, ~np.isnan(numbers)).cast(column.type), letters

    def _call(self, file: BinaryIO | None = None, **arguments: Any) -> tuple[dict[str, Any], Any]:
        """pyreadstat's lists of stored values, and its metadata. Strings are undecoded."""
        pyreadstat = import_extra("pyreadstat", "survey", f"Reading {self.title} files")
        arguments = {"encoding": _UNDECODED, "disable_datetime_conversion": True, **arguments}
        arguments |= {} if self.format == "xpt" else {"user_missing": True}
        try:
            with warnings.catch_warnings(action="ignore"):
                read = getattr(pyreadstat, self.function)
                return read(file or self._path, output_format="dict", **arguments)
        except MemoryError:
            raise
        except Exception as error:
            if re.search("encoding|character set", str(error)):
                raise self._wrong_encoding("the encoding that it declares") from None
            if re.search("unsupported compression|file format is not supported", str(error)):
                raise InputError(
                    f"{self._name} is in a version of {self.title}'s format, or has a kind of "
                    "compression, that cannot be read. Save it in an older version, or as CSV."
                ) from None
            raise unreadable(self._name, self.title) from None

    def _strings(self, contents: Iterable[bytes]) -> pa.Array:
        """An empty string is null, since these formats have no other missing string."""
        return array_of_strings([self._text(content) or None for content in contents])

    def _text(self, content: bytes, shows_rest: bool = True) -> str:
        """A string that a fixed width cut within a character ends in those bytes, as `\\xc3`."""
        with contextlib.suppress(UnicodeError):
            return content.decode(self._encoding)
        decoder = codecs.getincrementaldecoder(self._encoding)()
        try:
            whole, rest = decoder.decode(content), decoder.getstate()[0]
        except UnicodeError:
            raise self._wrong_encoding(self._encoding) from None
        return whole + "".join(f"\\x{byte:02x}" for byte in rest if shows_rest)

    def _label_text(self, undecoded: str | None) -> str:
        """A name or a label from pyreadstat, without a last character that was cut."""
        return self._text((undecoded or "").encode(_UNDECODED), shows_rest=False)

    def _wrong_encoding(self, encoding: str) -> InputError:
        return InputError(
            f"The text in {self._name} cannot be read as {encoding}. Name its encoding with "
            "--encoding, such as cp1252, cp1251, shift_jis or mac_roman."
        )

    def _records(
        self, start: int, rows: int, widths: Sequence[int], positions: Iterable[int]
    ) -> Iterator[list[np.ndarray]]:
        """Some columns of the rows that lie end to end from the offset `start`, as bytes."""
        bounds = bounds_of(np.array(widths), np.int64).tolist()
        step = max(1, tuning().typed_block_bytes // bounds[-1])
        for done in range(0, rows, step):
            size, offset = min(step, rows - done) * bounds[-1], start + done * bounds[-1]
            grid = np.fromfile(self._path, np.uint8, size, offset=offset).reshape(-1, bounds[-1])
            yield [grid[:, bounds[at] : bounds[at + 1]].copy() for at in positions]


def block_of(columns: Iterable[tuple[pa.Array, np.ndarray | None]]) -> Block:
    """A block of these arrays, each with the letters of its extended missing values."""
    arrays, letters = zip(*columns, strict=True)
    return Block(arrays, {at: each for at, each in enumerate(letters) if each is not None})
