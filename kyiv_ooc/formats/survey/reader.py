"""What reading Stata, SPSS and SAS files has in common: pyreadstat, and the decoding of strings.

pyreadstat is asked for the stored numbers and the undecoded bytes. Its own dates wrap hours at 24
and fail past the year 9999, and its decoding depends on the platform.
"""

import codecs
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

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
_NOT_SUPPORTED = ("unsupported compression", "file format is not supported")
_NUMBER_BYTES = 48
"""A value as a Python object in a list, and again in an array."""
_STRING_BYTES = 96
COPIES_OF_TEXT = 4


class Format(NamedTuple):
    name: str
    """As --input-format has it."""
    title: str
    function: str
    """pyreadstat's."""
    time_formats: Mapping[str, TimeScale]
    """Patterns of the display formats that make a number a time. The first match holds."""

    def time_scale(self, display_format: str | None) -> TimeScale | None:
        pairs = self.time_formats.items()
        return next(
            (scale for key, scale in pairs if re.fullmatch(key, display_format or "")), None
        )


class TextDecoder:
    """Turns the bytes of the file `name` into text."""

    def __init__(self, name: str, encoding: str) -> None:
        self._name, self._encoding = name, encoding

    def text(self, content: bytes) -> str:
        """A string that a fixed width cut within a character ends in those bytes, as `\\xc3`."""
        try:
            return content.decode(self._encoding)
        except UnicodeError:
            whole, rest = self._whole_characters(content)
            return whole + "".join(f"\\x{byte:02x}" for byte in rest)

    def description(self, undecoded: str) -> str:
        """A name or a label from pyreadstat, without a last character that was cut."""
        return self._whole_characters(undecoded.encode(_UNDECODED))[0]

    def array(self, contents: Sequence[bytes]) -> pa.Array:
        """An empty string is null, since these formats have no other missing string."""
        return array_of_strings([self.text(content) or None for content in contents])

    def fixed_width(self, cells: np.ndarray, unpadded: Callable[[bytes], bytes]) -> pa.Array:
        """A row of bytes for each cell. Each distinct one is decoded once."""
        buffers = [None, pa.py_buffer(np.ascontiguousarray(cells))]
        stored = pa.Array.from_buffers(pa.binary(cells.shape[1]), len(cells), buffers)
        distinct = stored.dictionary_encode()
        contents = list(map(unpadded, distinct.dictionary.to_pylist()))
        return self.array(contents).take(distinct.indices)

    def _whole_characters(self, content: bytes) -> tuple[str, bytes]:
        decoder = codecs.getincrementaldecoder(self._encoding)()
        try:
            return decoder.decode(content), decoder.getstate()[0]
        except UnicodeError:
            raise _wrong_encoding(self._name, self._encoding) from None


class SurveyReader(ArrowReader):
    def __init__(self, format: Format, schema: Schema, rows: int | None) -> None:
        has_labels = any(column.value_labels for column in schema.columns)
        title = format.title + ", with value labels shown" * has_labels
        super().__init__(schema, title, format.name, rows)


class Library:
    """pyreadstat's reader of one format, for the file `name`."""

    def __init__(self, format: Format, name: str) -> None:
        self._format, self._name = format, name
        pyreadstat = import_extra("pyreadstat", "survey", f"Reading {format.title} files")
        self._function = getattr(pyreadstat, format.function)

    def read(self, file: Path | BinaryIO, **arguments: Any) -> tuple[dict[str, list[Any]], Any]:
        """Lists of stored values, and the metadata. Strings are undecoded."""
        arguments = {"encoding": _UNDECODED, "disable_datetime_conversion": True, **arguments}
        if self._format.name != "xpt":
            arguments["user_missing"] = True
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._function(file, output_format="dict", **arguments)
        except MemoryError:
            raise
        except Exception as error:
            raise self._explained(error) from None

    def declared_encoding(self, path: Path) -> str:
        """Python's name for the encoding that the file declares."""
        declared = self.read(path, metadataonly=True, encoding=None)[1].file_encoding or "UTF-8"
        name = _PYTHON_ENCODINGS.get(declared, declared)
        try:
            return codecs.lookup(re.sub("^MAC", "mac_", name.replace("WINDOWS-", "cp"))).name
        except LookupError:
            raise _wrong_encoding(self._name, declared) from None

    def schema(self, metadata: Any, decoder: TextDecoder) -> Schema:
        columns = [self._column(metadata, name, decoder) for name in metadata.column_names]
        label = decoder.description(metadata.file_label or "") or None
        return Schema(columns, label, list(map(decoder.description, metadata.notes)))

    def _column(self, metadata: Any, name: str | None, decoder: TextDecoder) -> Column:
        stored = metadata.readstat_variable_types[name]
        is_text = stored == "string"
        display_format = metadata.original_variable_types[name]
        scale = self._format.time_scale(display_format)
        measure = metadata.variable_measure[name]

        def code(value: Code) -> Code:
            if not isinstance(value, str):
                return value
            return decoder.text(value.encode(_UNDECODED)) if is_text else f".{value}"

        labels = metadata.variable_value_labels.get(name, {})
        ranges = metadata.missing_ranges.get(name, ())
        return Column(
            decoder.description(name or ""),
            type=pa.type_for_alias(stored),
            label=decoder.description(metadata.column_names_to_labels[name] or "") or None,
            value_labels={code(value): decoder.description(text) for value, text in labels.items()},
            missing_ranges=[(code(ends["lo"]), code(ends["hi"])) for ends in ranges],
            display_format=display_format,
            time_scale=None if is_text else scale,
            storage_width=metadata.variable_storage_width[name] if is_text else None,
            display_width=metadata.variable_display_width[name] or None,
            measure=measure if measure in ("nominal", "ordinal", "scale") else None,
        )

    def _explained(self, error: Exception) -> InputError:
        message = str(error)
        if "encoding" in message or "character set" in message:
            return _wrong_encoding(self._name, "the encoding that it declares")
        if any(words in message for words in _NOT_SUPPORTED):
            return InputError(
                f"{self._name} is in a version of {self._format.title}'s format, or has a kind of "
                "compression, that cannot be read. Save it in an older version, or as CSV."
            )
        return unreadable(self._name, self._format.title)


class ChunkReader(SurveyReader):
    """A file whose rows pyreadstat reads, as many at a time as the workspace's memory holds."""

    def __init__(
        self, path: Path, name: str, format: Format, encoding: str | None, workspace: Workspace
    ) -> None:
        self._path, self._name, self._workspace = path, name, workspace
        self._library = Library(format, name)
        self._decoder = TextDecoder(name, encoding or self._library.declared_encoding(path))
        metadata = self._call(metadataonly=True)[1]
        self._stored_names = metadata.column_names
        super().__init__(
            format, self._library.schema(metadata, self._decoder), metadata.number_rows
        )
        self.buffer_bytes += workspace.memory

    def _call(self, **arguments: Any) -> tuple[dict[str, list[Any]], Any]:
        return self._library.read(self._path, **arguments)

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        names = [self._stored_names[position] for position in positions]
        columns = [self.schema.columns[position] for position in positions]
        # A compressed file is unpacked from its start for each chunk, so chunks are large.
        step = max(1, self._workspace.memory // sum(map(_cell_bytes, columns)))
        done = 0
        while self._rows is None or done < self._rows:
            self._workspace.check()
            block = self._chunk(names, columns, done, step)
            if not block.rows:
                break
            done += block.rows
            yield block

    def _chunk(self, names: list[str], columns: list[Column], start: int, rows: int) -> Block:
        lists = self._call(usecols=names, row_offset=start, row_limit=rows)[0]
        arrays, tags = [], {}
        for place, (name, column) in enumerate(zip(names, columns, strict=True)):
            values = lists.pop(name)
            if column.type == pa.string():
                arrays.append(self._strings(values))
                continue
            try:
                numbers = np.array(values, np.float64)
            except ValueError:  # an extended missing value is given as its letter
                letters = [ord(value) if isinstance(value, str) else 0 for value in values]
                tags[place] = np.array(letters, np.uint8)
                numbers = np.array([None if isinstance(v, str) else v for v in values], np.float64)
            arrays.append(array_of(numbers, ~np.isnan(numbers)).cast(column.type))
        return Block(arrays, tags)

    def _strings(self, values: list[Any]) -> pa.Array:
        places = {value: place for place, value in enumerate(set(values))}
        distinct = self._decoder.array([(value or "").encode(_UNDECODED) for value in places])
        return distinct.take(array_of(np.fromiter(map(places.get, values), np.int32, len(values))))


def _cell_bytes(column: Column) -> int:
    if column.storage_width is None:
        return _NUMBER_BYTES
    return _STRING_BYTES + COPIES_OF_TEXT * column.storage_width


class FixedRecords(NamedTuple):
    """Rows of a fixed size, laid end to end from the offset `start` of a file."""

    path: Path
    start: int
    rows: int
    widths: Sequence[int]
    """The bytes of each column."""

    def cells(self, positions: Sequence[int]) -> Iterator[list[np.ndarray]]:
        """For each of these columns, a row of bytes for each cell, some rows at a time."""
        bounds = bounds_of(np.array(self.widths), np.int64)
        row_bytes = int(bounds[-1])
        step = max(1, tuning().typed_block_bytes // row_bytes)
        with open(self.path, "rb") as file:
            file.seek(self.start)
            for done in range(0, self.rows, step):
                rows = min(step, self.rows - done)
                grid = np.frombuffer(file.read(rows * row_bytes), np.uint8).reshape(rows, row_bytes)
                yield [grid[:, bounds[at] : bounds[at + 1]].copy() for at in positions]


def _wrong_encoding(name: str, encoding: str) -> InputError:
    return InputError(
        f"The text in {name} cannot be read as {encoding}. Name its encoding with --encoding, "
        "such as cp1252, cp1251, shift_jis or mac_roman."
    )
