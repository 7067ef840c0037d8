"""What the files of Stata, SPSS and SAS have in common, in reading and in writing.

In reading, pyreadstat is asked for the stored numbers and the undecoded bytes. Its own dates wrap
hours at 24 and fail past the year 9999, and its decoding depends on the platform.

In writing, each column becomes a variable: numbers or strings, with value labels and the program's
kind of missing codes. pyreadstat describes the variables, in a file of one made-up row. The real
rows are put in that row's place, since pyreadstat would need the whole table in memory.
"""

import codecs
import contextlib
import errno
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, count
from pathlib import Path
from string import ascii_letters
from typing import Any, BinaryIO, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.formats.arrow import EXACT_IN_DOUBLE, ArrowReader, Typed, typed
from kyiv_ooc.formats.edits import (
    MADE_TEXT,
    EditedColumn,
    EditedTable,
    Part,
    in_natural_order,
    number_in_band,
)
from kyiv_ooc.formats.sources import Workspace, unreadable
from kyiv_ooc.system.budget import PANDAS_LIBRARY
from kyiv_ooc.system.memory import format_size
from kyiv_ooc.system.shell import import_extra
from kyiv_ooc.table.arrays import (
    array_of,
    array_of_strings,
    flags_of,
    layout_of,
    present_numbers,
    repeated,
    zero_filled,
)
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.schema import DAY_SECONDS, Block, Code, Column, Schema, TimeScale
from kyiv_ooc.table.texts import is_string, time_scale_of
from kyiv_ooc.tuning import tuning

UNDECODED = "ISO-8859-1"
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
            return self._text(value.encode(UNDECODED)) if is_text else f".{value}"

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

    def _array(self, values: Any, column: Column) -> tuple[pa.Array, np.ndarray | None]:
        """pyreadstat's list as an array, and the letters of any extended missing values."""
        if column.type == pa.string():
            places = {value: place for place, value in enumerate(set(values))}
            distinct = self._strings((value or "").encode(UNDECODED) for value in places)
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
        arguments = {"encoding": UNDECODED, "disable_datetime_conversion": True, **arguments}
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
        return self._text((undecoded or "").encode(UNDECODED), shows_rest=False)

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


Limit = tuple[int, int]
"""The most letters, and the most bytes, of a name or a label."""

_LARGEST_LONG = 2_147_483_620
"""Stata's missing values come next."""
_SURVEY_FORMATS = ("stata", "spss", "por", "sas", "xpt")
_MAX_MISSING_STRING = 8
_MOST_PADDING = 32_767

_IN_UTC = "The times in {} are written in UTC, since the copy cannot hold a time zone."
_ROUNDED = "The times in {} are rounded, since the copy's numbers cannot hold all their digits."
_NEW_CODES = "The new values of {} have codes of their own, with the new text as their labels."
_VANISHED = "The labels of values that {} no longer holds are left out of the copy."
_RENAMED = "The copy's format does not allow the names {}, so they are changed to "
_CUT_LABELS = "The labels of {} are too long for the copy's format, and are cut short."
_CUT_FILE_LABEL = "The file's label is too long for the copy's format, and is cut short."
_LOST_NOTES = "The file's notes are left out of the copy: they may tell of changed cells."
_TRIMMED = "SPSS keeps no spaces at the end of a string, so some cells of {} have lost them."


def _within(text: str, limit: Limit, spare: int = 0) -> str:
    """As much of a name or a label as leaves room for `spare` more characters of ASCII."""
    letters, size = limit
    return text[: letters - spare].encode()[: size - spare].decode(errors="ignore")


@dataclass
class Variable:
    type: pa.DataType
    """string, int32 or float64."""
    array: Callable[[Part], pa.Array]
    """Gives the values of a part of the column."""
    value_labels: dict[Code, str] = field(default_factory=dict)
    missing_ranges: Sequence[tuple[Code, Code]] = ()
    display_format: str | None = None
    width: int = 0
    """The bytes of the longest string. 0 for numbers."""


class SurveyCopy:
    """A table as the variables of a program. `memory` is all that writing it may take.

    Each program has a subclass, which sets what its files can hold, and has a method `write`.
    """

    title: str
    function: str
    """The function of pyreadstat that writes them."""
    times: ClassVar[dict[str, tuple[TimeScale, str]]]
    """The scale and the display format for each kind of time."""
    largest_number: float
    illegal_in_name: str
    first_of_name: str
    reserved_names: str
    ignores_case: bool
    name_limit: Limit
    label_limit: Limit
    value_label_limit: Limit
    file_label_limit: Limit
    string_bytes: int

    def __init__(self, table: EditedTable, memory: int) -> None:
        if "pandas" not in sys.modules and memory < PANDAS_LIBRARY:
            raise ResourceError(
                f"Writing a copy for {self.title} needs pandas, which does not fit. Raise "
                f"--mem-budget by {format_size(PANDAS_LIBRARY)}, or write .parquet or .csv."
            )
        self._table, self._is_stata = table, table.format == "stata"
        self.names = table.names = self._legal_names(table.names)
        self.variables = list(map(self._variable, table.columns))

    def _description(self, path: Path, names: list[str], **arguments: Any) -> bytearray:
        """The file of one row that pyreadstat writes to `path`, with these names."""
        import pandas as pd
        import pyreadstat

        row, labels, value_labels, renamed = {}, [], {}, {}
        for name, column, variable in zip(names, self._table.columns, self.variables, strict=True):
            number = np.zeros(1, np.int32 if variable.type == pa.int32() else np.float64)
            row[name] = ["x" * variable.width] if variable.width else number
            if self.names[column.place] != column.name:
                renamed[column.name] = self.names[column.place]
            label = column.source.label or (column.name if column.name in renamed else "")
            labels.append(self._cut(label, self.label_limit, column) or None)
            value_labels[name] = {
                _as_stored(code, variable): self._cut(text, self.value_label_limit, column)
                for code, text in variable.value_labels.items()
            }
        for name in renamed:
            self._table.note(f"{_RENAMED}{listed(list(renamed.values()))}.", name)
        if self._table.schema.notes:
            self._table.note(_LOST_NOTES)
        label = self._table.schema.label or ""
        if _within(label, self.file_label_limit) != label:
            self._table.note(_CUT_FILE_LABEL)
        formats = (variable.display_format for variable in self.variables)
        try:
            getattr(pyreadstat, self.function)(
                pd.DataFrame(row),
                path,
                file_label=_within(label, self.file_label_limit),
                column_labels=labels,
                variable_value_labels=value_labels,
                variable_format=dict(zip(names, formats, strict=True)),
                **arguments,
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            # ReadStat's messages are fixed sentences, and pyreadstat's quote no cell.
            if "Unable to write" in str(error):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None
            raise InputError(
                f"The table cannot be written for {self.title}: {error}. Give -o a name "
                "that ends in .parquet or .csv."
            ) from None
        return bytearray(path.read_bytes())

    def _blocks(self) -> Iterator[list[Part]]:
        """The variables' values and tags, in blocks that stay small when strings are padded."""
        row_bytes = sum(8 + min(variable.width, _MOST_PADDING) for variable in self.variables)
        step = max(1, tuning().typed_block_bytes // row_bytes)
        for parts in self._table.pieces():
            arrays = [each.array(part) for each, part in zip(self.variables, parts, strict=True)]
            for start in range(0, len(arrays[0]), step):
                rows, pairs = slice(start, start + step), zip(arrays, parts, strict=True)
                yield [Part(a[rows], None if p.tags is None else p.tags[rows]) for a, p in pairs]

    def _legal_names(self, names: Sequence[str]) -> list[str]:
        """Those that are legal already stay, and the others become as like them as can be."""
        fold = str.casefold if self.ignores_case else str
        owners = {fold(name): name for name in reversed(names) if self._legal(name) == name}
        legal = []
        for name in names:
            stem = candidate = self._legal(name)
            number = 1
            while owners.setdefault(fold(candidate), name) != name:
                number += 1
                candidate = _within(stem, self.name_limit, len(f"_{number}")) + f"_{number}"
            legal.append(candidate)
        return legal

    def _legal(self, name: str) -> str:
        name = re.sub(self.illegal_in_name, "_", name)
        if not re.match(self.first_of_name, name) or re.fullmatch(self.reserved_names, name):
            name = f"v{name}"
        return _within(name, self.name_limit).rstrip(".")

    def _variable(self, column: EditedColumn) -> Variable:
        """The column as numbers or labelled codes if the program can hold it so, else as text."""
        is_survey = self._table.source_format in _SURVEY_FORMATS and not column.is_renumbered
        variable = self._of_survey(column) if is_survey else self._of_arrow(column)
        if variable is None and column.has_bands:
            empty = Variable(pa.int32(), lambda part: pa.nulls(len(part.values), pa.int32()))
            variable = self._with_new_codes(column, empty, column.text)
        elif variable is None:
            column.note_lost_labels()
            variable = Variable(pa.string(), column.text)
        if variable.type == pa.string():
            codes = (len(str(code).encode()) for code in variable.value_labels)
            arrays = map(variable.array, column.parts())
            variable.width = max([1, *codes, *(self._longest(column, each) for each in arrays)])
        return variable

    def _of_survey(self, column: EditedColumn) -> Variable | None:
        """The stored values, with as much of what describes them as the program can hold."""
        source, vanished = column.source, column.vanished()
        pairs = source.value_labels.items()
        labels = {c: label for c, label in pairs if column.spelling.code_text(c) not in vanished}
        if len(labels) < len(pairs):
            column.note(_VANISHED)
        if is_string(column.type):
            fits = all(len(str(low)) <= _MAX_MISSING_STRING for low, _ in source.missing_ranges)
            if self._is_stata or column.has_bands or not fits:
                return None
            return Variable(
                pa.string(), partial(_string_codes, labels), labels, source.missing_ranges
            )
        if source.value_labels:  # a label would make pandas read plain numbers as categories
            labels |= {float(number): text for text, number in column.limits.items()}
        if self._is_stata and not all(map(_is_stata_code, labels)):
            return None
        # Stata marks missing values by letters, and SPSS by ranges of codes.
        if not self._is_stata:
            labels = {code: label for code, label in labels.items() if not isinstance(code, str)}
        ranges = () if self._is_stata else source.missing_ranges
        values = partial(column.values, keeps_letters=ascii_letters * self._is_stata)
        stored = Typed(column.type, (lambda part: part.values) if ranges else values)
        same_program = self._table.source_format.replace("por", "spss") == self._table.format
        if source.time_scale and not same_program:
            variable = None if labels or ranges else self._times(column, stored, source.time_scale)
        elif variable := self._numbers(column, stored):
            variable.value_labels, variable.missing_ranges = labels, ranges
            variable.display_format = source.display_format if same_program else None
        if variable is None or not column.has_texts:
            return variable
        has_numbers = any(map(len, _present(column, stored)))
        has_letters = any(part.tags is not None and part.tags.any() for part in column.parts())
        has_codes = source.value_labels or ranges or has_letters
        if (has_numbers and source.time_scale) or not (has_numbers or has_codes):
            return None
        variable.display_format = variable.display_format if has_numbers else None
        return self._with_new_codes(column, variable, lambda part: part.new_texts)

    def _of_arrow(self, column: EditedColumn) -> Variable | None:
        kind, array = stored = typed(column)
        if is_string(kind):
            return None
        if pa.types.is_boolean(kind):
            return Variable(
                pa.int32(), lambda p: array(p).cast(pa.int32()), {0: "false", 1: "true"}
            )
        if not (pa.types.is_date(kind) or hasattr(kind, "unit")):
            return self._numbers(column, stored)
        if getattr(kind, "tz", None):
            column.note(_IN_UTC)
        ticks, scale = pa.type_for_alias(f"int{kind.bit_width}"), time_scale_of(kind)
        return self._times(column, Typed(ticks, lambda part: array(part).view(ticks)), scale)

    def _numbers(self, column: EditedColumn, stored: Typed) -> Variable | None:
        """The same numbers as int32 or float64, if those hold them."""
        kind, array = stored
        if pa.types.is_null(kind) or (pa.types.is_decimal(kind) and kind.precision <= 15):
            return Variable(pa.float64(), lambda part: array(part).cast("str").cast(pa.float64()))
        if (is_whole := pa.types.is_integer(kind)) or pa.types.is_floating(kind):
            ends = (
                (np.fmin.reduce(n), np.fmax.reduce(n)) for n in _present(column, stored) if len(n)
            )
            sizes = [abs(end.item()) for end in chain.from_iterable(ends)]
            limit = EXACT_IN_DOUBLE if is_whole else self.largest_number
            if not any(size > limit for size in sizes):
                is_long = is_whole and max(sizes, default=0) <= _LARGEST_LONG
                target = pa.int32() if is_long else pa.float64()
                return Variable(target, lambda part: array(part).cast(target))
        column.note(MADE_TEXT)
        return None

    def _times(self, column: EditedColumn, stored: Typed, scale: TimeScale) -> Variable | None:
        """Numbers that count time on this scale, moved to the program's own."""
        is_whole = not scale.is_period or all(map(scale.holds, _present(column, stored)))
        if scale.kind not in self.times or not is_whole:
            column.note(MADE_TEXT)
            return None
        target, shown = self.times[scale.kind]
        millisecond = scale.ticks_per_day // (1000 * DAY_SECONDS)
        if millisecond > 1 and any((n % millisecond).any() for n in _present(column, stored)):
            column.note(_ROUNDED)

        def times(part: Part) -> pa.Array:
            old = stored.array(part)
            return array_of(scale.rescaled(zero_filled(old), target), flags_of(old.is_valid()))

        return Variable(pa.float64(), times, display_format=shown)

    def _with_new_codes(
        self, column: EditedColumn, old: Variable, texts: Callable[[Part], pa.Array]
    ) -> Variable:
        """The variable with a labelled code in each cell to which `texts` gives a text."""
        column.note(_NEW_CODES)
        codes = _codes_for(column.distinct(texts), column, old)
        known = array_of_strings(list(codes))
        numbers = array_of(np.array(list(codes.values()), np.float64)).cast(old.type)
        return replace(
            old,
            array=lambda p: pc.coalesce(numbers.take(pc.index_in(texts(p), known)), old.array(p)),
            value_labels=old.value_labels | {code: text for text, code in codes.items()},
        )

    def _longest(self, column: EditedColumn, strings: pa.Array) -> int:
        """The bytes of the longest string. Refuses any that the program cannot hold."""
        longest = pc.max(pc.binary_length(strings)).as_py() or 0
        if longest > self.string_bytes or pc.match_substring(strings, "\0").true_count:
            raise InputError(
                f"Column {listed([column.name])} has text that {self.title} cannot hold: "
                "it is too long, or has a zero byte. Leave it out with --drop, or write Parquet."
            )
        if not self._is_stata and pc.ends_with(strings, " ").true_count:
            column.note(_TRIMMED)
        return longest

    def _cut(self, label: str, limit: Limit, column: EditedColumn) -> str:
        if _within(label, limit) != label:
            column.note(_CUT_LABELS)
        return _within(label, limit)


def padded(strings: pa.Array, width: int, filler: int) -> np.ndarray:
    """A row of `width` bytes for each string. A null is an empty string."""
    offsets, letters = layout_of(pc.coalesce(strings.cast("str"), repeated("", len(strings))))
    cells = np.full((len(strings), width), filler, np.uint8)
    cells[np.arange(width) < np.diff(offsets)[:, None]] = letters
    return cells


def _string_codes(labels: dict[Code, str], part: Part) -> pa.Array:
    """The cells of a variable of strings. A new text that is a label takes that label's code."""
    places = pc.index_in(part.new_texts, array_of_strings(list(labels.values())))
    codes = array_of_strings(list(map(str, labels))).take(places)
    return pc.coalesce(codes, part.new_texts, part.values)


def _present(column: EditedColumn, stored: Typed | Variable) -> Iterator[np.ndarray]:
    return (present_numbers(stored.array(part)) for part in column.parts())


def _as_stored(code: Code, variable: Variable) -> Code:
    """pyreadstat wants a labelled code in the variable's own type, and `a` for `.a`."""
    if isinstance(code, str):
        return code if variable.width else code.removeprefix(".").lower()
    return int(code) if variable.type == pa.int32() else float(code)


def _codes_for(new: set[str], column: EditedColumn, variable: Variable) -> dict[str, float]:
    """A code for each new text of a column, given the variable that holds its other cells.

    A text that is a label, or a plain number, keeps its code. Bands get their lower limits if
    those are whole, distinct and free. Any other text, such as "(other)", gets a code that the
    source cannot have used: these count from above the next power of ten, which does not tell the
    source's largest value. The codes of bands ascend in their natural order either way.
    """
    old = [code for code in column.source.value_labels if not isinstance(code, str)]
    labels = variable.value_labels
    codes = {labels[code]: code for code in old if labels.get(code) in new}
    texts = in_natural_order(new - {*codes, column.blank or ""})
    for text in filter(re.compile(r"0|-?[1-9]\d{0,8}").fullmatch, texts):
        if int(text) not in old and not column.means_missing(int(text)):
            codes[text] = int(text)

    def is_free(code: float) -> bool:
        is_taken = code in labels or code in codes.values() or column.means_missing(code)
        return abs(code) <= _LARGEST_LONG and not is_taken

    bands = {text: number_in_band(text, whole=True) for text in texts if column.has_bands}
    limits = {text: int(limit) for text, limit in bands.items() if limit is not None}
    free = list(filter(is_free, set(limits.values())))
    is_held = any(np.isin(held, free).any() for held in _present(column, variable))
    if len(free) == len(limits) and not is_held and not any("." in text for text in limits):
        codes |= limits
    largest = max([column.largest, *map(abs, [*old, *codes.values()])])
    first = 10 ** len(f"{min(largest, _LARGEST_LONG):.0f}") + 1 if largest else 1
    below = count(-len(texts) - min(first, _LARGEST_LONG // 2))
    spare = filter(is_free, chain(range(first, first + 2 * len(texts) + 100), below))
    return codes | {text: next(spare) for text in texts if text not in codes}


def _is_stata_code(code: Code) -> bool:
    return isinstance(code, str) or (abs(code) <= _LARGEST_LONG and code == int(code))
