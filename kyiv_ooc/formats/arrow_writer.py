"""One Arrow type for each column of a copy, as the formats without labels and codes need."""

import datetime
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.formats.editing import (
    LOST_CODES,
    MADE_TEXT,
    EditedColumn,
    EditedTable,
    is_string,
    plain_type,
)
from kyiv_ooc.formats.edits import Losses
from kyiv_ooc.formats.spool import Part
from kyiv_ooc.formats.text.writer import LABELS_FOR_CODES
from kyiv_ooc.formats.workbook.values import ErrorValue, Formatted
from kyiv_ooc.table.arrays import array_of, array_of_strings, flags_of, numbers_of
from kyiv_ooc.table.schema import TimeScale
from kyiv_ooc.table.texts import as_text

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


# Writing Parquet and Arrow files, and Arrow tables in memory.

_BATCH_BYTES = 8 << 20
_VALUE_BYTES = 8
_HARMLESS_KEYS = (b"label", b"description", b"comment", b"unit", b"units", b"PARQUET:field_id")
_POLARS_CATEGORICAL, _POLARS_ENUM = b"_PL_CATEGORICAL2", b"_PL_ENUM_VALUES2"
_LOST_FIELD_METADATA = "The metadata of {} is left out of the copy: it may tell of changed cells."
_LOST_METADATA = "The table's own metadata is left out of the copy: it may tell of changed cells."


def write_parquet(table: EditedTable, out: BinaryIO) -> None:
    import pyarrow.parquet as pq

    batches = Batches(table, for_parquet=True)
    with pq.ParquetWriter(out, batches.schema, compression="zstd") as writer:
        for batch in batches:
            writer.write_batch(batch)


def write_ipc(table: EditedTable, out: BinaryIO) -> None:
    batches = Batches(table)
    with pa.ipc.new_file(out, batches.schema) as writer:
        for batch in batches:
            writer.write_batch(batch)


class Batches:
    """A table in batches whose bounds and bytes depend on its cells alone."""

    def __init__(self, table: EditedTable, for_parquet: bool = False) -> None:
        self._table = table
        self._columns = [_ArrowColumn(each, for_parquet, table.losses) for each in table.columns]
        fields = [column.field for column in self._columns]
        self.schema = pa.schema(fields, _schema_metadata(table, self._columns))

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        waiting: list[list[pa.Array]] = []
        size = 0
        for parts in self._table.spool.pieces():
            pairs = zip(self._columns, parts, strict=True)
            arrays = [column.plain.array(part) for column, part in pairs]
            ends = size + np.cumsum(sum(map(_row_bytes, arrays)))
            start = 0
            for stop in (np.flatnonzero(np.diff(ends // _BATCH_BYTES, prepend=0)) + 1).tolist():
                yield self._batch([*waiting, [array[start:stop] for array in arrays]])
                waiting, start = [], stop
            if start < len(ends):
                waiting.append([array[start:] for array in arrays])
            size = ends[-1] % _BATCH_BYTES
        if waiting:
            yield self._batch(waiting)

    def _batch(self, pieces: list[list[pa.Array]]) -> pa.RecordBatch:
        columns = zip(self._columns, zip(*pieces, strict=True), strict=True)
        arrays = [column.finished(arrays) for column, arrays in columns]
        return pa.RecordBatch.from_arrays(arrays, schema=self.schema)


class _ArrowColumn:
    def __init__(self, column: EditedColumn, for_parquet: bool, losses: Losses) -> None:
        self.plain = typed(column, losses)
        if for_parquet and not _fits_parquet(self.plain.type):
            self.plain = Typed(pa.string(), column.text)
            losses.add(MADE_TEXT, column.name)
        if column.source.value_labels:
            losses.add(LABELS_FOR_CODES, column.name)
        self._categories = new_categories(column, self.plain.type)
        kind, original = self.plain.type, column.source.type
        if self._categories is not None and original is not None:
            fits = len(self._categories) < 2 ** (original.index_type.bit_width - 1)
            values = original.value_type if plain_type(original) == kind else kind
            values = kind if for_parquet else values
            kind = pa.dictionary(
                original.index_type if fits else pa.int32(), values, original.ordered
            )
        elif original in (pa.string_view(), pa.binary_view()) and plain_type(original) == kind:
            kind = original if not for_parquet or _fits_parquet(original) else kind
        metadata = _field_metadata(column, self._categories, losses)
        self.field = pa.field(
            column.name, kind, column.source.nullable or column.is_changed, metadata
        )
        self.is_whole_with_nulls = (pa.types.is_integer(kind) or kind == pa.bool_()) and any(
            self.plain.array(part).null_count for part in column.parts()
        )

    def finished(self, arrays: Sequence[pa.Array]) -> pa.Array:
        array, kind = pa.concat_arrays(arrays), self.field.type
        if self._categories is not None:
            indices = pc.index_in(array, self._categories).cast(kind.index_type)
            dictionary = self._categories.cast(kind.value_type)
            return pa.DictionaryArray.from_arrays(indices, dictionary, ordered=kind.ordered)
        # Taking every row clears the bytes that lie under nulls.
        return array.take(array_of(np.arange(len(array)))).cast(kind)


def new_categories(column: EditedColumn, kind: pa.DataType) -> pa.Array | None:
    """The source's categories in their order, less those that no cell holds now, and the new."""
    if column.categories is None or not pa.types.is_dictionary(column.source.type):
        return None
    texts = as_text(column.categories, column.name)
    kept = pc.invert(pc.is_in(texts, array_of_strings(list(column.vanished()))))
    categories = (column.categories if kind == column.type else texts).filter(kept)
    if not is_string(kind):
        return categories
    new: set[str] = set()
    for part in column.parts():
        new.update(() if part.texts is None else part.texts.drop_null().unique().to_pylist())
    return pa.concat_arrays(
        [categories.cast(kind), array_of_strings(sorted(new)).cast(kind)]
    ).unique()


def _field_metadata(
    column: EditedColumn, categories: pa.Array | None, losses: Losses
) -> dict[bytes, bytes] | None:
    metadata = dict(column.source.metadata or {})
    if column.is_changed:
        is_enum = metadata.pop(_POLARS_ENUM, None) is not None
        for key in metadata.keys() - {*_HARMLESS_KEYS, _POLARS_CATEGORICAL}:
            del metadata[key]
            losses.add(_LOST_FIELD_METADATA, column.name)
        if is_enum and categories is not None:
            names = [name.encode() for name in categories.to_pylist()]
            metadata[_POLARS_ENUM] = b"".join(b"%d;%s" % (len(name), name) for name in names)
    if column.source.label:
        metadata[b"label"] = column.source.label.encode()
    return metadata or None


def _schema_metadata(table: EditedTable, columns: list[_ArrowColumn]) -> dict[str, str] | None:
    """Only what pandas needs to give each column its type: else whole numbers become floats."""
    old = dict(table.schema.metadata or {})
    try:
        about = json.loads(old.pop(b"pandas", b"{}"))
        entries = {entry["field_name"]: entry for entry in about.get("columns", [])}
    except (AttributeError, KeyError, TypeError, ValueError):
        about, entries = {}, {}
    if old:
        table.losses.add(_LOST_METADATA)
    described = []
    for edited, column in zip(table.columns, columns, strict=True):
        entry = entries.get(edited.name) if column.field.type == edited.source.type else None
        if entry is not None and pa.types.is_dictionary(column.field.type):
            entry = entry | {"metadata": {"ordered": column.field.type.ordered}}
        if column.is_whole_with_nulls:
            entry = _nullable_entry(column.field, entry)
        if entry is not None:
            described.append(entry)
    names = [entry["field_name"] for entry in described]
    index = [name for name in about.get("index_columns", []) if name in names]
    content = {"index_columns": index, "column_indexes": [], "columns": described}
    return {"pandas": json.dumps(content)} if described else None


def _nullable_entry(field: pa.Field, old: dict[str, Any] | None) -> dict[str, Any]:
    plain = str(field.type)
    nullable = "boolean" if plain == "bool" else plain.capitalize().replace("Uint", "UInt")
    entry = old or {"name": field.name, "field_name": field.name, "pandas_type": plain}
    if entry.get("numpy_type", plain) in (plain, "object"):
        entry = entry | {"numpy_type": nullable, "metadata": None}
    return entry


def _fits_parquet(kind: pa.DataType) -> bool:
    import pyarrow.parquet as pq

    try:
        pq.write_table(pa.Table.from_arrays([pa.nulls(1, kind)], ["c"]), pa.BufferOutputStream())
    except pa.ArrowException:
        return False
    return True


def _row_bytes(array: pa.Array) -> np.ndarray:
    """About what each value takes."""
    kind, sizes = array.type, np.full(len(array), _VALUE_BYTES)
    if isinstance(kind, pa.BaseExtensionType):
        return _row_bytes(array.storage)
    if pa.types.is_struct(kind):
        return sum(map(_row_bytes, array.flatten()), sizes)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        inner = np.concatenate([[0], np.cumsum(_row_bytes(array.flatten()))])
        return sizes + np.diff(inner[np.cumsum(_or_zero(pc.list_value_length(array)))], prepend=0)
    if is_string(kind) or kind in (pa.binary(), pa.large_binary()):
        return sizes + _or_zero(pc.binary_length(array))
    return sizes


def _or_zero(lengths: pa.Array) -> np.ndarray:
    return np.where(flags_of(lengths.is_valid()), numbers_of(lengths), 0)
