"""What Stata's and SPSS's files can hold, and the names that they allow."""

import datetime
import errno
import math
import os
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.formats.arrow_writer import (
    EXACT_IN_DOUBLE,
    UNIX_EPOCH,
    present_numbers,
    rescaled,
    typed,
)
from kyiv_ooc.formats.editing import LOST_CODES, MADE_TEXT, EditedColumn, EditedTable, is_string
from kyiv_ooc.formats.edits import Losses
from kyiv_ooc.formats.spool import Part, joined
from kyiv_ooc.system.budget import PANDAS_LIBRARY
from kyiv_ooc.system.memory import format_size
from kyiv_ooc.table.arrays import (
    array_of,
    array_of_strings,
    flags_of,
    numbers_of,
    repeated,
    with_nulls,
)
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.schema import Code, TimeScale

_1960 = datetime.date(1960, 1, 1)
_1582 = datetime.date(1582, 10, 14)
_SECONDS = 86_400


class Limit(NamedTuple):
    """On the length of a text."""

    letters: int
    bytes: int

    def cut(self, text: str) -> str:
        return text[: self.letters].encode()[: self.bytes].decode(errors="ignore")


class Program(NamedTuple):
    name: str
    format: str
    times: Mapping[str, tuple[TimeScale, str]]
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

    def legal_names(self, names: Sequence[str]) -> list[str]:
        """Those that are legal already stay, and the others become as like them as can be."""
        fold = str.casefold if self.ignores_case else str
        owners = {fold(name): name for name in reversed(names) if self._legal(name) == name}
        legal = []
        for name in names:
            stem = candidate = self._legal(name)
            number = 1
            while owners.setdefault(fold(candidate), name) != name:
                number += 1
                room = Limit(*(size - len(f"_{number}") for size in self.name_limit))
                candidate = f"{room.cut(stem)}_{number}"
            legal.append(candidate)
        return legal

    def _legal(self, name: str) -> str:
        name = re.sub(self.illegal_in_name, "_", name)
        if not re.match(self.first_of_name, name) or re.fullmatch(self.reserved_names, name):
            name = f"v{name}"
        return self.name_limit.cut(name).rstrip(".")


STATA = Program(
    name="Stata",
    format="stata",
    times={
        "date": (TimeScale("date", _1960, 1), "%td"),
        "datetime": (TimeScale("datetime", _1960, 1000 * _SECONDS), "%tc"),
        "time of day": (TimeScale("time of day", _1960, 1000 * _SECONDS), "%tcHH:MM:SS"),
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
SPSS = Program(
    name="SPSS",
    format="spss",
    times={
        "date": (TimeScale("date", _1582, _SECONDS), "SDATE10"),
        "datetime": (TimeScale("datetime", _1582, _SECONDS), "DATETIME20"),
        "time of day": (TimeScale("duration", _1582, _SECONDS), "TIME8"),
        "duration": (TimeScale("duration", _1582, _SECONDS), "DTIME11"),
    },
    largest_number=1.797e308,
    illegal_in_name=r"[^\w.$#@]",
    first_of_name=r"[^\W\d_]",
    reserved_names="(?i)all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with",
    ignores_case=True,
    name_limit=Limit(64, 64),
    label_limit=Limit(256, 256),
    value_label_limit=Limit(120, 120),
    file_label_limit=Limit(64, 64),
    string_bytes=32_767,
)


# A column of a copy as a variable of Stata or SPSS: numbers or strings, with labels and codes.

LARGEST_LONG = 2_147_483_620
"""Stata's missing values come next."""
_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SURVEY_FORMATS = ("stata", "spss", "por", "sas", "xpt")
_MAX_MISSING_STRING = 8
_IN_UTC = "The times in {} are written in UTC, since the copy cannot hold a time zone."
_ROUNDED = "The times in {} are rounded, since the copy's numbers cannot hold all their digits."
_NEW_CODES = "The new values of {} have codes of their own, with the new text as their labels."
_VANISHED = "The labels of values that {} no longer holds are left out of the copy."
_LABELS_FOR_CODES = "The copy holds the value labels of {} in place of their codes."


@dataclass
class Variable:
    values: pa.Array
    """Strings, or numbers as int32 or float64."""
    tags: np.ndarray | None = None
    value_labels: dict[Code, str] = field(default_factory=dict)
    missing_ranges: list[tuple[Code, Code]] = field(default_factory=list)
    display_format: str | None = None


class VariableMaker:
    def __init__(self, program: Program, source_format: str, losses: Losses) -> None:
        self._program, self._losses = program, losses
        self._from_survey = source_format in _SURVEY_FORMATS
        self._same_formats = source_format.replace("por", "spss") == program.format

    def of(self, column: EditedColumn) -> Variable:
        variable = self._of_survey(column) if self._from_survey else self._of_arrow(column)
        if variable is None:
            if column.source.value_labels:
                self._losses.add(_LABELS_FOR_CODES, column.name)
            variable = Variable(pa.concat_arrays([column.text(part) for part in column.parts()]))
        return variable

    def _of_survey(self, column: EditedColumn) -> Variable | None:
        """The stored values, with as much of what describes them as the program can hold."""
        source, part = column.source, joined(list(column.parts()))
        labels = self._labels_left(column)
        if is_string(column.type):
            fits = all(len(str(low)) <= _MAX_MISSING_STRING for low, _ in source.missing_ranges)
            if self._program is STATA or not fits:
                return None
            values = part.values if part.texts is None else pc.coalesce(part.texts, part.values)
            return Variable(values, None, labels, list(source.missing_ranges))
        if self._program is STATA and not all(map(_is_stata_code, labels)):
            return None
        variable = self._numbers(column, self._with_own_kind_of_missing(column, part, labels))
        if variable is None or not column.has_texts:
            return variable
        holds_codes = variable.tags is not None or bool(labels or variable.missing_ranges)
        holds_numbers = variable.values.null_count < len(variable.values)
        if holds_numbers if source.time_scale else not (holds_numbers or holds_codes):
            return None
        self._losses.add(_NEW_CODES, column.name)
        return _with_new_codes(variable, part.texts)

    def _labels_left(self, column: EditedColumn) -> dict[Code, str]:
        labels, vanished = column.source.value_labels, column.vanished()
        left = {
            code: label
            for code, label in labels.items()
            if column.spelling.code_text(code) not in vanished
        }
        if len(left) < len(labels):
            self._losses.add(_VANISHED, column.name)
        return left

    def _with_own_kind_of_missing(
        self, column: EditedColumn, part: Part, labels: dict[Code, str]
    ) -> Variable:
        """Stata has extended missing values, and SPSS has ranges of codes."""
        tags = part.tags if part.tags is not None and part.tags.any() else None
        ranges = list(column.source.missing_ranges)
        if self._program is SPSS:
            if tags is not None:
                self._losses.add(LOST_CODES, column.name)
            numbers: dict[Code, str] = {
                code: label for code, label in labels.items() if not isinstance(code, str)
            }
            return Variable(part.values, None, numbers, ranges)
        values = part.values
        if ranges:
            values = column.without_codes(values, column.spelling.of(values).missing)
        if tags is not None:  # SAS has capitals, and the underscore, which Stata has not
            if (tags == ord("_")).any():
                self._losses.add(LOST_CODES, column.name)
            tags = np.where((tags == 0) | (tags == ord("_")), 0, tags | 0x20).astype(np.uint8)
        return Variable(values, tags, labels)

    def _numbers(self, column: EditedColumn, variable: Variable) -> Variable | None:
        scale = column.source.time_scale
        if scale is not None and not self._same_formats:
            if variable.value_labels or variable.missing_ranges:
                return None
            times = self._times(column, variable.values, scale)
            return times and replace(times, tags=variable.tags)
        if (values := self._storable(column, variable.values)) is None:
            return None
        shown = column.source.display_format if self._same_formats else None
        return replace(variable, values=values, display_format=shown)

    def _of_arrow(self, column: EditedColumn) -> Variable | None:
        kind, array_of_part = typed(column, self._losses)
        if is_string(kind):
            return None
        array = pa.concat_arrays([array_of_part(part) for part in column.parts()])
        if pa.types.is_boolean(kind):
            return Variable(array.cast(pa.int32()), value_labels={0: "false", 1: "true"})
        if (scale := _time_scale(kind)) is not None:
            if getattr(kind, "tz", None):
                self._losses.add(_IN_UTC, column.name)
            return self._times(column, array.view(pa.type_for_alias(f"int{kind.bit_width}")), scale)
        values = self._storable(column, array)
        return None if values is None else Variable(values)

    def _storable(self, column: EditedColumn, array: pa.Array) -> pa.Array | None:
        """The same numbers as int32 or float64, if those hold them."""
        kind = array.type
        if pa.types.is_null(kind):
            return array.cast(pa.float64())
        if pa.types.is_decimal(kind) and kind.precision <= 15:
            return array.cast(pa.string()).cast(pa.float64())
        if pa.types.is_integer(kind):
            numbers = present_numbers(array)
            largest = max(-int(numbers.min(initial=0)), int(numbers.max(initial=0)))
            if largest <= EXACT_IN_DOUBLE:
                return array.cast(pa.int32() if largest <= LARGEST_LONG else pa.float64())
        elif pa.types.is_floating(kind):
            array = with_nulls(array, flags_of(array.is_null(nan_is_null=True))).cast(pa.float64())
            if (np.abs(present_numbers(array)) <= self._program.largest_number).all():
                return array
        self._losses.add(MADE_TEXT, column.name)
        return None

    def _times(self, column: EditedColumn, array: pa.Array, scale: TimeScale) -> Variable | None:
        if scale.kind not in self._program.times:
            self._losses.add(MADE_TEXT, column.name)
            return None
        target, shown = self._program.times[scale.kind]
        valid = flags_of(array.is_valid())
        numbers = np.where(valid, numbers_of(array), 0)
        times = rescaled(numbers, scale, target)
        ticks_a_millisecond = max(1, scale.ticks_per_day // 86_400_000)
        if ticks_a_millisecond > 1 and (numbers % ticks_a_millisecond).any():
            self._losses.add(_ROUNDED, column.name)
        return Variable(array_of(times, valid), display_format=shown)


def _with_new_codes(variable: Variable, texts: pa.Array) -> Variable:
    """Give each new text a code that is free: its own number if it can, as 90 for ">=90"."""
    numbers = np.unique(present_numbers(variable.values))
    taken = {*numbers.tolist(), *variable.value_labels}

    def is_free(code: int) -> bool:
        is_missing = any(low <= code <= high for low, high in variable.missing_ranges)  # type: ignore[operator]
        return code not in taken and not is_missing

    new_texts, codes = sorted(texts.drop_null().unique().to_pylist()), []
    above = math.floor(min(numbers.max(initial=0), LARGEST_LONG // 2)) + 1
    spare = filter(is_free, chain(range(above, above + (1 << 24)), count(-1, -1)))
    for text in new_texts:
        code = _own_number(text)
        codes.append(code if code is not None and is_free(code) else next(spare))
        taken.add(codes[-1])
    new = array_of(np.array(codes, np.int32)).take(pc.index_in(texts, array_of_strings(new_texts)))
    return replace(
        variable,
        values=pc.coalesce(new.cast(variable.values.type), variable.values),
        value_labels=variable.value_labels | dict(zip(codes, new_texts, strict=True)),
        display_format=variable.display_format if len(numbers) else None,
    )


def _own_number(text: str) -> int | None:
    found = re.match(r"(<|>=|\[)?(-?\d{1,9})(?![\d.])", text)
    if found is None:
        return None
    return int(found[2]) - 1 if found[1] == "<" else int(found[2])


def _is_stata_code(code: Code) -> bool:
    return isinstance(code, str) or (abs(code) <= LARGEST_LONG and code == int(code))


def _time_scale(kind: pa.DataType) -> TimeScale | None:
    if pa.types.is_date(kind):
        return TimeScale("date", UNIX_EPOCH, 1 if pa.types.is_date32(kind) else 86_400_000)
    if not hasattr(kind, "unit"):
        return None
    ticks = 86_400 * _TICKS_A_SECOND[kind.unit]
    if pa.types.is_timestamp(kind):
        return TimeScale("datetime", UNIX_EPOCH, ticks)
    return TimeScale("time of day" if pa.types.is_time(kind) else "duration", UNIX_EPOCH, ticks)


# Handing a table to pyreadstat, which takes it whole, as a pandas frame.

_WORKING_COPIES = 6
"""Of the one column that is being converted."""
_OBJECT_BYTES = 200
"""For a distinct string or number, in pandas and again in pyreadstat."""
_STATA_14 = 14
_STATA_15 = 15
_STATA_14_COLUMNS = 32_767
_STATA_NAME_BYTES = 129
_SHORT_NAME = 26
_SPSS_DATE_AT = 92
_STATA_TIME = b"01 Jan 1980 00:00"
_SPSS_TIME = b"01 Jan 8000:00:00"
_NARROW_STATA_TYPES = (pa.int8(), pa.int16(), pa.float32())
_RENAMED = "The copy's format does not allow the names {}, so they are changed to "
_CUT_LABELS = "The labels of {} are too long for the copy's format, and are cut short."
_CUT_FILE_LABEL = "The file's label is too long for the copy's format, and is cut short."
_LOST_NOTES = "The file's notes are left out of the copy: they may tell of changed cells."
_WIDENED = "The numbers of {} are the same, but are stored as long or double: `compress` undoes it."
_TRIMMED = "SPSS keeps no spaces at the end of a string, so some cells of {} have lost them."


class SurveyWriter:
    """`memory` is all that it may take."""

    def __init__(self, table: EditedTable, format: str, memory: int) -> None:
        self._table, self._losses = table, table.losses
        self._program = STATA if format == "stata" else SPSS
        self._memory = memory
        self._held = 0 if "pandas" in sys.modules else PANDAS_LIBRARY
        self.names = self._program.legal_names([column.name for column in table.columns])
        self._series: dict[str, Any] = {}
        self._labels: dict[str, str | None] = {}
        self._value_labels: dict[str, dict[Any, str]] = {}
        self._missing: dict[str, list[Any]] = {}
        self._formats: dict[str, str] = {}
        self._display_widths: dict[str, int] = {}
        self._measures: dict[str, str] = {}

    def write(self, path: Path) -> None:
        table = self._table
        spool = table.spool
        # A cell of the frame takes at least a byte, and mostly no more than in the scratch file.
        self._require(spool.rows * spool.width)
        maker = VariableMaker(self._program, table.source_format, self._losses)
        for column, name in zip(table.columns, self._working_names(), strict=True):
            self._require(_WORKING_COPIES * max(spool.column_memory[column.place], 8 * spool.rows))
            variable = maker.of(column)
            self._describe(name, column, variable)
            self._series[name] = self._series_of(column, variable)
        self._note_renamed()
        if table.schema.notes:
            self._losses.add(_LOST_NOTES)
        self._require(_WORKING_COPIES * 8 * spool.rows)
        self._call_pyreadstat(path)

    def _working_names(self) -> list[str]:
        """pyreadstat names a set of labels after its variable, and may so pass Stata's limit."""
        if self._program is SPSS or max(map(len, self.names)) <= _SHORT_NAME:
            return self.names
        return [f"v{place}_" for place in range(len(self.names))]

    def _note_renamed(self) -> None:
        pairs = zip(self._table.columns, self.names, strict=True)
        renamed = {column.name: name for column, name in pairs if name != column.name}
        for name in renamed:
            self._losses.add(f"{_RENAMED}{listed(list(renamed.values()))}.", name)

    def _describe(self, name: str, column: EditedColumn, variable: Variable) -> None:
        source, program = column.source, self._program
        was_renamed = self.names[column.place] != column.name
        if label := source.label or (was_renamed and column.name):
            self._labels[name] = self._cut(label, program.label_limit, column)
        as_code = int if variable.values.type == pa.int32() else float
        labels = {
            _code(code, variable, as_code): self._cut(label, program.value_label_limit, column)
            for code, label in variable.value_labels.items()
        }
        self._value_labels[name] = labels
        if program is SPSS:
            self._missing[name] = [{"lo": low, "hi": high} for low, high in variable.missing_ranges]
        elif not is_string(variable.values.type):
            letters = set() if variable.tags is None else set(map(chr, np.unique(variable.tags)))
            labelled = {code for code in labels if isinstance(code, str)}
            self._missing[name] = sorted((letters | labelled) - {"\0"})
            if self._table.source_format == "stata" and source.type in _NARROW_STATA_TYPES:
                self._losses.add(_WIDENED, column.name)
        if variable.display_format:
            self._formats[name] = variable.display_format
        if source.display_width:
            self._display_widths[name] = int(source.display_width)
        if source.measure:
            self._measures[name] = source.measure

    def _cut(self, label: str, limit: Limit, column: EditedColumn) -> str:
        if limit.cut(label) != label:
            self._losses.add(_CUT_LABELS, column.name)
        return limit.cut(label)

    def _series_of(self, column: EditedColumn, variable: Variable) -> Any:
        """Strings, and numbers mixed with the letters of missing values, go in as categories."""
        import pandas as pd

        values = variable.values
        if is_string(values.type):
            values = pc.coalesce(values, repeated("", len(values)))
            self._check_strings(column, values)
        elif variable.tags is None:
            self._hold(values.nbytes + len(values))
            kind = pd.arrays.IntegerArray if values.type == pa.int32() else pd.arrays.FloatingArray
            return kind(numbers_of(values).copy(), flags_of(values.is_null()).copy())
        encoded = values.dictionary_encode()
        distinct = encoded.dictionary
        self._hold(4 * len(values) + _OBJECT_BYTES * len(distinct) + 5 * distinct.nbytes)
        categories = distinct.to_pylist()
        codes = np.where(flags_of(values.is_valid()), numbers_of(encoded.indices), -1)
        if variable.tags is not None:
            categories = categories or [0.0]  # pyreadstat takes the type from the first
            for letter in np.unique(variable.tags[variable.tags > 0]):
                codes[variable.tags == letter] = len(categories)
                categories.append(chr(letter))
        return pd.Categorical.from_codes(codes, pd.Index(categories, dtype=object))

    def _check_strings(self, column: EditedColumn, strings: pa.Array) -> None:
        longest = numbers_of(pc.binary_length(strings)).max()
        if longest > self._program.string_bytes or pc.match_substring(strings, "\0").true_count:
            raise InputError(
                f"Column {listed([column.name])} has text that {self._program.name} cannot hold: "
                "it is too long, or has a zero byte. Leave it out with --drop, or write Parquet."
            )
        if self._program is SPSS and pc.ends_with(strings, " ").true_count:
            self._losses.add(_TRIMMED, column.name)

    def _call_pyreadstat(self, path: Path) -> None:
        import pandas as pd
        import pyreadstat

        frame = pd.DataFrame(self._series, copy=False)
        whole_label = self._table.schema.label or ""
        label = self._program.file_label_limit.cut(whole_label)
        if label != whole_label:
            self._losses.add(_CUT_FILE_LABEL)
        try:
            if self._program is STATA:
                pyreadstat.write_dta(
                    frame,
                    path,
                    file_label=label,
                    column_labels=self._labels,
                    version=_STATA_14 if len(self.names) <= _STATA_14_COLUMNS else _STATA_15,
                    variable_value_labels=self._value_labels,
                    missing_user_values=self._missing,
                    variable_format=self._formats,
                )
            else:
                pyreadstat.write_sav(
                    frame,
                    path,
                    file_label=label,
                    column_labels=self._labels,
                    row_compress=True,
                    variable_value_labels=self._value_labels,
                    missing_ranges=self._missing,
                    variable_display_width=self._display_widths,
                    variable_measure=self._measures,
                    variable_format=self._formats,
                )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise self._refusal(error) from None
        if self._program is STATA:
            _mend_stata_header(path, self.names)
        else:
            _mend_spss_header(path)

    def _refusal(self, error: Exception) -> Exception:
        """ReadStat's messages are fixed sentences, and pyreadstat's quote no cell."""
        if "Unable to write" in str(error):
            return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return InputError(
            f"The table cannot be written for {self._program.name}: {error}. Give -o a name that "
            "ends in .parquet or .csv."
        )

    def _hold(self, size: int) -> None:
        self._require(size)
        self._held += size

    def _require(self, size: int) -> None:
        if self._held + size > self._memory:
            spool = self._table.spool
            short = max(self._held + size, PANDAS_LIBRARY + 2 * spool.memory) - self._memory
            raise ResourceError(
                f"A copy for {self._program.name} is put together in memory, and this one does not "
                f"fit. Raise --mem-budget by about {format_size(short)}, or give -o a name that "
                "ends in .parquet or .csv."
            )


def _code(code: Code, variable: Variable, as_number: type) -> Code:
    """pyreadstat wants a code of the variable's own type, and `a` for `.a`."""
    if is_string(variable.values.type):
        return code
    return code.removeprefix(".").lower() if isinstance(code, str) else as_number(code)


def _mend_stata_header(path: Path, names: list[str]) -> None:
    """Put a fixed time in place of the present, and the true names in place of working ones."""
    with open(path, "r+b") as file:
        head = file.read(1024 + 2 * len(names))
        file.seek(head.rindex(b"</timestamp></header>") - len(_STATA_TIME))
        file.write(_STATA_TIME)
        file.seek(head.rindex(b"<varnames>") + len(b"<varnames>"))
        file.writelines(name.encode().ljust(_STATA_NAME_BYTES, b"\0") for name in names)


def _mend_spss_header(path: Path) -> None:
    with open(path, "r+b") as file:
        file.seek(_SPSS_DATE_AT)
        file.write(_SPSS_TIME)
