"""One Arrow type for each column of a copy, as the formats without labels and codes need."""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.table.arrays import array_of, flags_of, numbers_of
from kyiv_ooc.table.read.workbook.values import ErrorValue, Formatted
from kyiv_ooc.table.schema import TimeScale
from kyiv_ooc.table.write.editing import LOST_CODES, MADE_TEXT, EditedColumn, is_string
from kyiv_ooc.table.write.edits import Losses
from kyiv_ooc.table.write.spool import Part

UNIX_EPOCH = datetime.date(1970, 1, 1)
EXACT_IN_DOUBLE = 2**53
_MICROSECONDS_A_DAY = 86_400_000_000
_MAX_DAYS = 10**8
_UNFIT = (pa.ArrowException, OverflowError, TypeError, ValueError)


class Typed(NamedTuple):
    type: pa.DataType
    array: Callable[[Part], pa.Array]


def typed(column: EditedColumn, losses: Losses) -> Typed:
    """The column's own type if it can stay, and else text."""
    if is_string(column.type):
        return Typed(column.type, lambda part: column.text(part).cast(column.type))
    own = None
    if column.type is None:
        own = _of_objects(column, losses)
    elif not column.has_texts and not _shows_labels(column):
        own = _of_arrays(column, losses)
    return own or Typed(pa.string(), column.text)


def rescaled(numbers: np.ndarray, scale: TimeScale, target: TimeScale) -> np.ndarray:
    """Times on another scale, as floats. Only dates and datetimes count from an epoch."""
    days = (scale.epoch - target.epoch).days if target.kind in ("date", "datetime") else 0
    whole_days, ticks = np.divmod(numbers, scale.ticks_per_day)
    within_day = ticks.astype(np.float64) * target.ticks_per_day / scale.ticks_per_day
    return (whole_days.astype(np.float64) + days) * target.ticks_per_day + within_day


def present_numbers(array: pa.Array) -> np.ndarray:
    return numbers_of(array.drop_null()) if array.null_count < len(array) else np.empty(0)


def _shows_labels(column: EditedColumn) -> bool:
    return bool(column.source.value_labels) and any(
        pc.not_equal(column.text(part), column.spelling.of(part.values).codes).true_count
        for part in column.parts()
    )


def _of_arrays(column: EditedColumn, losses: Losses) -> Typed | None:
    def stored(part: Part) -> pa.Array:
        if part.tags is not None and part.tags.any():
            losses.add(LOST_CODES, column.name)
        if not column.source.missing_ranges:
            return part.values
        return column.without_codes(part.values, column.spelling.of(part.values).missing)

    if (scale := column.source.time_scale) is None:
        return Typed(column.type, stored)
    whole_days = within_day = True
    for part in column.parts():
        days = present_numbers(stored(part)).astype(np.float64) / scale.ticks_per_day
        if not (np.abs(days) < _MAX_DAYS).all():
            losses.add(MADE_TEXT, column.name)
            return None
        whole_days &= bool((days % 1 == 0).all())
        within_day &= bool(((days >= 0) & (days < 1)).all())
    if scale.kind == "date" and whole_days:
        kind, target = pa.date32(), TimeScale("date", UNIX_EPOCH, 1)
    elif scale.kind == "duration" or (scale.kind == "time of day" and within_day):
        kind = pa.duration("us") if scale.kind == "duration" else pa.time64("us")
        target = TimeScale("duration", UNIX_EPOCH, _MICROSECONDS_A_DAY)
    else:
        kind, target = pa.timestamp("us"), TimeScale("datetime", UNIX_EPOCH, _MICROSECONDS_A_DAY)

    def times(part: Part) -> pa.Array:
        array = stored(part)
        valid = flags_of(array.is_valid())
        ticks = rescaled(np.where(valid, numbers_of(array), 0).astype(np.float64), scale, target)
        return array_of(np.rint(ticks).astype(f"i{kind.byte_width}"), valid).view(kind)

    return Typed(kind, times)


def _of_objects(column: EditedColumn, losses: Losses) -> Typed | None:
    """A type that holds every object exactly, if they are all of one kind."""
    classes: set[type] = set()
    for part in column.parts():
        if part.texts is not None and part.texts.null_count < len(part.texts):
            return None
        classes.update(map(type, _bare_objects(part)))
    classes.discard(type(None))
    if all(issubclass(each, str) for each in classes):
        return None
    if len(classes) == 1 or classes in ({int, float}, {datetime.date, datetime.datetime}):
        try:
            schemas = [pa.schema({"": _array(part, None).type}) for part in column.parts()]
            kind = pa.unify_schemas(schemas, promote_options="permissive").types[0]
            for part in column.parts():
                _array(part, kind)
        except _UNFIT:
            pass
        else:
            if column.source.missing_ranges:
                losses.add(LOST_CODES, column.name)
            return Typed(kind, lambda part: _array(part, kind))
    losses.add(MADE_TEXT, column.name)
    return None


def _array(part: Part, kind: pa.DataType | None) -> pa.Array:
    objects = _bare_objects(part)
    if any(isinstance(each, datetime.datetime) for each in objects):
        objects = [_as_datetime(each) for each in objects]
    array = pa.array(objects)
    return array if kind is None else array.cast(kind)


def _bare_objects(part: Part) -> list[Any]:
    return [_bare(value) for value in part.values]


def _bare(value: Any) -> Any:
    """A workbook has only one type of number, and one for dates with or without a time."""
    if isinstance(value, ErrorValue):
        return None
    if isinstance(value, Formatted):
        value = value.value
        if isinstance(value, datetime.datetime) and value.time() == datetime.time():
            return value.date()
    if type(value) is float and value.is_integer() and abs(value) < EXACT_IN_DOUBLE:
        return int(value)
    return value


def _as_datetime(day: datetime.date | None) -> datetime.datetime | None:
    if day is None or isinstance(day, datetime.datetime):
        return day
    return datetime.datetime.combine(day, datetime.time())
