"""What writing Stata and SPSS files has in common: columns become variables, for pyreadstat.

A variable holds numbers or strings, with value labels and the program's kind of missing codes.
pyreadstat takes the table whole, as a pandas frame, so its memory is counted as it is put together.
"""

import errno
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
from kyiv_ooc.formats.arrow_writer import EXACT_IN_DOUBLE, typed
from kyiv_ooc.formats.editing import (
    LABELS_FOR_CODES,
    LOST_CODES,
    MADE_TEXT,
    EditedColumn,
    EditedTable,
    is_string,
)
from kyiv_ooc.formats.numbers import in_natural_order, number_in_band
from kyiv_ooc.formats.spool import Part, joined
from kyiv_ooc.system.budget import PANDAS_LIBRARY
from kyiv_ooc.system.memory import format_size
from kyiv_ooc.table.arrays import (
    array_of,
    array_of_strings,
    flags_of,
    numbers_of,
    present_numbers,
    repeated,
    with_nulls,
)
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.schema import DAY_SECONDS, PERIODS_A_YEAR, UNIX_EPOCH, Code, TimeScale
from kyiv_ooc.table.texts import TICKS_A_SECOND

_LARGEST_LONG = 2_147_483_620
"""Stata's missing values come next."""
_SURVEY_FORMATS = ("stata", "spss", "por", "sas", "xpt")
_MAX_MISSING_STRING = 8
_WORKING_COPIES = 6
"""How many times the column that is being converted is in memory."""
_OBJECT_BYTES = 200
"""For a distinct string or number, in pandas and again in pyreadstat."""

_IN_UTC = "The times in {} are written in UTC, since the copy cannot hold a time zone."
_ROUNDED = "The times in {} are rounded, since the copy's numbers cannot hold all their digits."
_NEW_CODES = "The new values of {} have codes of their own, with the new text as their labels."
_VANISHED = "The labels of values that {} no longer holds are left out of the copy."
_RENAMED = "The copy's format does not allow the names {}, so they are changed to "
_CUT_LABELS = "The labels of {} are too long for the copy's format, and are cut short."
_CUT_FILE_LABEL = "The file's label is too long for the copy's format, and is cut short."
_LOST_NOTES = "The file's notes are left out of the copy: they may tell of changed cells."
_TRIMMED = "SPSS keeps no spaces at the end of a string, so some cells of {} have lost them."


class Limit(NamedTuple):
    """The greatest length of a name or a label."""

    letters: int
    bytes: int

    def cut(self, text: str) -> str:
        return text[: self.letters].encode()[: self.bytes].decode(errors="ignore")


class Program(NamedTuple):
    """What the files of Stata, or of SPSS, can hold."""

    title: str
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


@dataclass
class Variable:
    values: pa.Array
    """Strings, or numbers as int32 or float64."""
    tags: np.ndarray | None = None
    """The letters of Stata's extended missing values."""
    value_labels: dict[Code, str] = field(default_factory=dict)
    missing_ranges: list[tuple[Code, Code]] = field(default_factory=list)
    display_format: str | None = None


class SurveyFrame:
    """A table as variables of a program. `memory` is all that it may take."""

    def __init__(self, table: EditedTable, program: Program, memory: int) -> None:
        self._table, self._program, self._losses = table, program, table.losses
        self._memory, self._held = memory, 0 if "pandas" in sys.modules else PANDAS_LIBRARY
        self._is_stata = table.format == "stata"
        self.names = program.legal_names([column.name for column in table.columns])
        self.variables: list[Variable] = []
        """The description of each column. Only the type is left of its values."""
        self._series, self._labels, spool = [], [], table.spool
        # A cell of the frame takes at least a byte, and mostly no more than in the scratch file.
        self._require(spool.rows * spool.width)
        for column, name in zip(table.columns, self.names, strict=True):
            self._require(_WORKING_COPIES * max(spool.column_memory[column.place], 8 * spool.rows))
            variable = self._variable(column)
            self._series.append(self._pandas_series(column, variable))
            self.variables.append(self._description(column, variable))
            label = column.source.label or (column.name if name != column.name else "")
            self._labels.append(self._cut(label, program.label_limit, column) or None)
            table.show_written(len(self.variables) / (2 * spool.width))
        self._require(_WORKING_COPIES * 8 * spool.rows)

    def write(self, function: str, path: Path, names: list[str], **arguments: Any) -> None:
        """Call this function of pyreadstat, with these names for the variables."""
        import pandas as pd
        import pyreadstat

        pairs = zip(self._table.columns, self.names, strict=True)
        renamed = {column.name: name for column, name in pairs if name != column.name}
        for name in renamed:
            self._losses.add(f"{_RENAMED}{listed(list(renamed.values()))}.", name)
        if self._table.schema.notes:
            self._losses.add(_LOST_NOTES)
        label = self._table.schema.label or ""
        if self._program.file_label_limit.cut(label) != label:
            self._losses.add(_CUT_FILE_LABEL)
        variables = dict(zip(names, self.variables, strict=True))
        try:
            getattr(pyreadstat, function)(
                pd.DataFrame(dict(zip(names, self._series, strict=True)), copy=False),
                path,
                file_label=self._program.file_label_limit.cut(label),
                column_labels=self._labels,
                variable_value_labels={name: v.value_labels for name, v in variables.items()},
                variable_format={name: v.display_format for name, v in variables.items()},
                **arguments,
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            # ReadStat's messages are fixed sentences, and pyreadstat's quote no cell.
            if "Unable to write" in str(error):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None
            raise InputError(
                f"The table cannot be written for {self._program.title}: {error}. Give -o a name "
                "that ends in .parquet or .csv."
            ) from None

    def _variable(self, column: EditedColumn) -> Variable:
        """The column as numbers or labelled codes if the program can hold it so, else as text."""
        is_survey = self._table.source_format in _SURVEY_FORMATS and not column.is_renumbered
        if variable := self._of_survey(column) if is_survey else self._of_arrow(column):
            return variable
        texts = pa.concat_arrays([column.text(part) for part in column.parts()])
        if column.has_bands:
            return self._with_new_codes(column, Variable(pa.nulls(len(texts), pa.int32())), texts)
        if column.source.value_labels:
            self._losses.add(LABELS_FOR_CODES, column.name)
        return Variable(texts)

    def _of_survey(self, column: EditedColumn) -> Variable | None:
        """The stored values, with as much of what describes them as the program can hold."""
        source, part, vanished = column.source, joined(list(column.parts())), column.vanished()
        pairs = source.value_labels.items()
        labels = {c: label for c, label in pairs if column.spelling.code_text(c) not in vanished}
        if len(labels) < len(pairs):
            self._losses.add(_VANISHED, column.name)
        if is_string(column.type):
            fits = all(len(str(low)) <= _MAX_MISSING_STRING for low, _ in source.missing_ranges)
            if self._is_stata or column.has_bands or not fits:
                return None
            values = part.values if part.texts is None else pc.coalesce(part.texts, part.values)
            return Variable(values, None, labels, list(source.missing_ranges))
        if source.value_labels:  # a label would make pandas read plain numbers as categories
            labels |= {float(number): text for text, number in column.limits.items()}
        if self._is_stata and not all(map(_is_stata_code, labels)):
            return None
        variable = self._numbers(column, self._with_own_kind_of_missing(column, part, labels))
        if variable is None or not column.has_texts:
            return variable
        has_codes = (
            bool(source.value_labels or variable.missing_ranges) or variable.tags is not None
        )
        has_numbers = variable.values.null_count < len(variable.values)
        if (has_numbers and source.time_scale) or not (has_numbers or has_codes):
            return None
        return self._with_new_codes(column, variable, part.texts)

    def _with_own_kind_of_missing(
        self, column: EditedColumn, part: Part, labels: dict[Code, str]
    ) -> Variable:
        """Stata has extended missing values, and SPSS has ranges of codes."""
        tags = part.tags if part.tags is not None and part.tags.any() else None
        ranges = list(column.source.missing_ranges)
        if not self._is_stata:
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
        """The variable with numbers that the program can store, and with times on its own scale."""
        same_program = self._table.source_format.replace("por", "spss") == self._table.format
        if (scale := column.source.time_scale) is not None and not same_program:
            if variable.value_labels or variable.missing_ranges:
                return None
            times = self._times(column, variable.values, scale)
            return times and replace(times, tags=variable.tags)
        if (values := self._storable(column, variable.values)) is None:
            return None
        shown = column.source.display_format if same_program else None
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
                return array.cast(pa.int32() if largest <= _LARGEST_LONG else pa.float64())
        elif pa.types.is_floating(kind):
            array = with_nulls(array, flags_of(array.is_null(nan_is_null=True))).cast(pa.float64())
            if (np.abs(present_numbers(array)) <= self._program.largest_number).all():
                return array
        self._losses.add(MADE_TEXT, column.name)
        return None

    def _times(self, column: EditedColumn, array: pa.Array, scale: TimeScale) -> Variable | None:
        is_whole = scale.kind not in PERIODS_A_YEAR or scale.holds(present_numbers(array))
        if scale.kind not in self._program.times or not is_whole:
            self._losses.add(MADE_TEXT, column.name)
            return None
        target, shown = self._program.times[scale.kind]
        valid = flags_of(array.is_valid())
        numbers = np.where(valid, numbers_of(array), 0)
        times = scale.rescaled(numbers, target)
        ticks_a_millisecond = max(1, scale.ticks_per_day // 86_400_000)
        if ticks_a_millisecond > 1 and (numbers % ticks_a_millisecond).any():
            self._losses.add(_ROUNDED, column.name)
        return Variable(array_of(times, valid), display_format=shown)

    def _with_new_codes(self, column: EditedColumn, old: Variable, texts: pa.Array) -> Variable:
        """The variable with a labelled code in each cell that has one of these texts."""
        self._losses.add(_NEW_CODES, column.name)
        held = np.unique(present_numbers(old.values)).tolist()
        codes = _codes_for(texts.unique().drop_null().to_pylist(), column, old.value_labels, held)
        numbers = array_of(np.array(list(codes.values()), np.float64)).cast(old.values.type)
        new = numbers.take(pc.index_in(texts, array_of_strings(list(codes))))
        return replace(
            old,
            values=pc.coalesce(new, old.values),
            value_labels=old.value_labels | {code: text for text, code in codes.items()},
            display_format=old.display_format if held else None,
        )

    def _description(self, column: EditedColumn, variable: Variable) -> Variable:
        """pyreadstat wants each labelled code in the variable's own type, and `a` for `.a`."""
        kind, labels = variable.values.type, {}
        for code, label in variable.value_labels.items():
            if not isinstance(code, str):
                code = int(code) if kind == pa.int32() else float(code)
            elif not is_string(kind):
                code = code.removeprefix(".").lower()
            labels[code] = self._cut(label, self._program.value_label_limit, column)
        letters = None if variable.tags is None else np.unique(variable.tags)
        return replace(variable, values=pa.nulls(0, kind), tags=letters, value_labels=labels)

    def _cut(self, label: str, limit: Limit, column: EditedColumn) -> str:
        if limit.cut(label) != label:
            self._losses.add(_CUT_LABELS, column.name)
        return limit.cut(label)

    def _pandas_series(self, column: EditedColumn, variable: Variable) -> Any:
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
                f"Column {listed([column.name])} has text that {self._program.title} cannot hold: "
                "it is too long, or has a zero byte. Leave it out with --drop, or write Parquet."
            )
        if not self._is_stata and pc.ends_with(strings, " ").true_count:
            self._losses.add(_TRIMMED, column.name)

    def _hold(self, size: int) -> None:
        self._require(size)
        self._held += size

    def _require(self, size: int) -> None:
        if self._held + size > self._memory:
            whole = PANDAS_LIBRARY + 2 * sum(self._table.spool.column_memory)
            short = max(self._held + size, whole) - self._memory
            raise ResourceError(
                f"A copy for {self._program.title} is put together in memory, and this one does "
                f"not fit. Raise --mem-budget by about {format_size(short)}, or give -o a name "
                "that ends in .parquet or .csv."
            )


def _codes_for(
    texts: list[str], column: EditedColumn, labels: dict[Code, str], held: list[float]
) -> dict[str, float]:
    """A code for each new text of a column that has these labels left, and holds these numbers.

    A text that is a label, or a plain number, keeps its code. Bands get their lower limits if
    those are whole, distinct and free. Any other text, such as "(other)", gets a code that the
    source cannot have used: these count from above the next power of ten, which does not tell the
    source's largest value. The codes of bands ascend in their natural order either way.
    """
    old = [code for code in column.source.value_labels if not isinstance(code, str)]
    codes = {
        label: code
        for code, label in labels.items()
        if label in texts and not isinstance(code, str)
    }
    texts = in_natural_order(set(texts) - {*codes, column.blank or ""})
    for text in texts:
        is_number = re.fullmatch(r"0|-?[1-9]\d{0,8}", text)
        if is_number and int(text) not in old and not column.means_missing(int(text)):
            codes[text] = int(text)
    taken = {*held, *labels, *codes.values()}

    def is_free(code: float) -> bool:
        return code not in taken and abs(code) <= _LARGEST_LONG and not column.means_missing(code)

    bands = {text: number_in_band(text, whole=True) for text in texts if column.has_bands}
    limits = {text: int(limit) for text, limit in bands.items() if limit is not None}
    are_whole = not any("." in text for text in limits)
    if (
        are_whole
        and len(set(limits.values())) == len(limits)
        and all(map(is_free, limits.values()))
    ):
        codes |= limits
    largest = max([column.largest, *map(abs, [*old, *codes.values()])])
    first = 10 ** len(f"{min(largest, _LARGEST_LONG):.0f}") + 1 if largest else 1
    below = count(-len(texts) - min(first, _LARGEST_LONG // 2))
    spare = filter(is_free, chain(range(first, first + 2 * len(texts) + 100), below))
    return {text: codes[text] if text in codes else next(spare) for text in [*codes, *texts]}


def _is_stata_code(code: Code) -> bool:
    return isinstance(code, str) or (abs(code) <= _LARGEST_LONG and code == int(code))


def _time_scale(kind: pa.DataType) -> TimeScale | None:
    if pa.types.is_date(kind):
        return TimeScale("date", UNIX_EPOCH, 1 if pa.types.is_date32(kind) else 86_400_000)
    if not hasattr(kind, "unit"):
        return None
    ticks = DAY_SECONDS * TICKS_A_SECOND[kind.unit]
    if pa.types.is_timestamp(kind):
        return TimeScale("datetime", UNIX_EPOCH, ticks)
    return TimeScale("time of day" if pa.types.is_time(kind) else "duration", UNIX_EPOCH, ticks)
