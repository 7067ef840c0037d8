"""A column of a copy as a variable of Stata or SPSS: numbers or strings, with labels and codes."""

import math
import re
from dataclasses import dataclass, field, replace
from itertools import chain, count

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.table.arrays import array_of, array_of_strings, flags_of, numbers_of, with_nulls
from kyiv_ooc.table.schema import Code, TimeScale
from kyiv_ooc.table.write.arrow_types import (
    EXACT_IN_DOUBLE,
    UNIX_EPOCH,
    present_numbers,
    rescaled,
    typed,
)
from kyiv_ooc.table.write.editing import LOST_CODES, MADE_TEXT, EditedColumn, is_string
from kyiv_ooc.table.write.edits import Losses
from kyiv_ooc.table.write.spool import Part, joined
from kyiv_ooc.table.write.survey.programs import SPSS, STATA, Program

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
