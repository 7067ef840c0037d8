"""Tables as Arrow arrays: what the readers of typed formats share, and the batches of a copy.

The readers give blocks of bounded size. A copy in Parquet, in Arrow or in memory has one type for
each column, and no value labels or missing codes. So a column keeps its type where that holds every
cell of the copy, and is text otherwise.
"""

import contextlib
import datetime
import json
import re
import struct
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.formats.edits import MADE_TEXT, EditedColumn, EditedTable, Part, in_natural_order
from kyiv_ooc.formats.sources import Reader, unreadable
from kyiv_ooc.formats.workbook.book import ErrorValue, Formatted
from kyiv_ooc.system.budget import ARROW_LIBRARY
from kyiv_ooc.table.arrays import (
    array_of,
    array_of_strings,
    flags_of,
    holds_strings,
    numbers_of,
    present_numbers,
    string_sizes,
    zero_filled,
)
from kyiv_ooc.table.columns import with_unique_names
from kyiv_ooc.table.schema import Block, Column, Schema, Values, batch_rows
from kyiv_ooc.table.texts import as_text, is_string, plain_type, time_scale_of
from kyiv_ooc.tuning import tuning

_UNNAMED = re.compile(r"__index_level_\d+__")
_KEY = b"pandas"
_LEFT_OUT = (
    "The table has a pandas index without a name, which was left out and not checked. If it "
    "holds more than row numbers, call .reset_index() before saving the table."
)


class ArrowReader(Reader):
    """A source that gives its columns as Arrow arrays. `rows` is its own count, if it has one."""

    def __init__(self, schema: Schema, label: str, format: str, rows: int | None) -> None:
        columns, notices = with_unique_names(schema.columns)
        super().__init__(replace(schema, columns=columns))
        self.notices += notices
        self.buffer_bytes = ARROW_LIBRARY
        self._label, self._format, self._rows = label, format, rows

    @abstractmethod
    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        """These columns, in blocks of any size that the reader's memory can hold."""

    def describe(self) -> str:
        return self._label

    def details(self) -> dict[str, Any]:
        return {"format": self._format}

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        done = 0
        with explaining(
            "The input", lambda: unreadable(f"After row {done:,}, the input", self._label)
        ):
            for block in chain.from_iterable(map(small_blocks, self._read(positions))):
                done += block.rows
                self.fraction = done / self._rows if self._rows else None
                yield block
            if self._rows is not None and done != self._rows:
                raise ValueError("not as many rows as the file says")


def columns_of(fields: Sequence[pa.Field]) -> list[Column]:
    return [
        Column(field.name, type=field.type, nullable=field.nullable, metadata=field.metadata)
        for field in fields
    ]


def small_blocks(block: Block) -> Iterator[Block]:
    """The same rows, in blocks that stay small when their values are written out as text."""
    step = batch_rows(len(block.columns))
    for start in range(0, block.rows, step):
        piece = block if block.rows <= step else block.slice(start, start + step)
        if piece.rows > 1 and sum(map(_text_bytes, piece.columns)) > tuning().typed_block_bytes:
            yield from small_blocks(piece.slice(0, piece.rows // 2))
            yield from small_blocks(piece.slice(piece.rows // 2, piece.rows))
        else:
            yield piece


@contextlib.contextmanager
def explaining(name: str, damaged: Callable[[], InputError]) -> Iterator[None]:
    """Replace the errors of Arrow and of our parsers, whose messages may quote records."""
    try:
        yield
    except MemoryError:
        raise ResourceError(
            f"{name} cannot be unpacked in the memory that is left. Save it in smaller batches."
        ) from None
    except pa.ArrowNotImplementedError:
        raise InputError(
            f"{name} uses a type, an encoding or a compression that this version of pyarrow cannot "
            "read. Upgrade pyarrow, or save the table with plainer settings."
        ) from None
    except (pa.ArrowException, OSError, ValueError, struct.error):
        raise damaged() from None


def _text_bytes(values: Values) -> int:
    """About how large the strings are once each row has its own copy."""
    if isinstance(values, list):
        return sum(len(value) for value in values if isinstance(value, str | bytes))
    if pa.types.is_dictionary(values.type):
        if not holds_strings(values.type.value_type) or not len(values.dictionary):
            return 0
        entries = numbers_of(values.indices).astype(np.int64).clip(0, len(values.dictionary) - 1)
        return int(string_sizes(values.dictionary, entries).sum())
    if pa.types.is_run_end_encoded(values.type):
        runs = values.values.slice(values.find_physical_offset(), values.find_physical_length())
        return len(values) * int(string_sizes(runs).max()) if holds_strings(runs.type) else 0
    if holds_strings(values.type):
        return int(string_sizes(values).sum())
    return 0 if pa.types.is_primitive(values.type) else values.nbytes


class PandasIndex:
    """The columns of a Parquet or Arrow file that pandas wrote, with its index among them.

    A named index is a column like any other, even where only its start and step are stored. One
    without a name mostly holds row numbers, and is left out with a notice.
    """

    def __init__(self, schema: pa.Schema, rows: int) -> None:
        self._schema = schema
        self._description, ranges = _described(schema)
        self.range_names = [name for name in ranges if name and name not in schema.names]
        """The named indexes that are in the metadata alone."""
        self.ranges = {name: ranges[name] for name in self.range_names if len(ranges[name]) == rows}
        self.places = [at for at, name in enumerate(schema.names) if not _UNNAMED.fullmatch(name)]
        """The stored fields that are columns."""
        self.fields = [schema.field(place) for place in self.places]
        """Those at `places`, and then the `ranges`."""
        self.fields += [pa.field(name, pa.int64()) for name in self.ranges]
        unnamed = ranges.get("", range(0))
        has_labels = len(self.places) < len(schema) or (unnamed.start, unnamed.step) != (0, 1)
        self.notices = [_LEFT_OUT] if has_labels else []

    @property
    def metadata(self) -> dict[bytes, bytes] | None:
        """The schema's own, amended to describe a table of `fields`."""
        if not self._description:
            return self._schema.metadata
        names = {field.name for field in self.fields}
        indexes = [name for name in self._description["index_columns"] if isinstance(name, str)]
        columns = self._description["columns"] + [_entry(n, "int64", "int64") for n in self.ranges]
        amended = self._description | {
            "index_columns": [name for name in [*indexes, *self.ranges] if name in names],
            "columns": [each for each in columns if each.get("field_name", each["name"]) in names],
        }
        return self._schema.metadata | {_KEY: json.dumps(amended).encode()}

    def range_arrays(self, start: int, rows: int) -> list[pa.Array]:
        """Some rows of each of the `ranges`."""
        pieces = (numbers[start : start + rows] for numbers in self.ranges.values())
        return [array_of(each.start + each.step * np.arange(rows)) for each in pieces]


def _described(schema: pa.Schema) -> tuple[dict[str, Any], dict[str, range]]:
    """What pandas wrote, and the indexes that it gives as ranges, by name or under "".

    Both are empty if the schema has no such metadata, or if it is not as pandas writes it.
    """
    with contextlib.suppress(TypeError, ValueError, LookupError, AttributeError):
        description, ranges = json.loads(schema.metadata[_KEY]), {}
        for index in filter(lambda each: isinstance(each, dict), description["index_columns"]):
            name = "" if index["name"] is None else str(index["name"])
            ranges[name] = range(index["start"], index["stop"], index["step"])
        names = {(column["name"], column.get("field_name")) for column in description["columns"]}
        if names and isinstance(description["index_columns"], list):
            return description, ranges
    return {}, {}


EXACT_IN_DOUBLE = 2**53
_BATCH_BYTES = 8 << 20
_VALUE_BYTES = 8
_HARMLESS_KEYS = (b"label", b"description", b"comment", b"unit", b"units", b"PARQUET:field_id")
_POLARS_CATEGORICAL, _POLARS_ENUM = b"_PL_CATEGORICAL2", b"_PL_ENUM_VALUES2"
_LOST_FIELD_METADATA = "The metadata of {} is left out of the copy: it may tell of changed cells."
_LOST_METADATA = "The table's own metadata is left out of the copy: it may tell of changed cells."


class Typed(NamedTuple):
    """The type that a column has in the copy, and the function that converts its parts."""

    type: pa.DataType
    array: Callable[[Part], pa.Array]


def typed(column: EditedColumn) -> Typed:
    """The column's own type if it can stay, and else text."""
    if is_string(column.type):
        return Typed(column.type, lambda part: column.text(part).cast(column.type))
    own = None
    if not column.has_texts and not column.has_bands and not _shows_labels(column):
        own = (_of_objects if column.type is None else _of_arrays)(column)
    return own or Typed(pa.string(), column.text)


def _shows_labels(column: EditedColumn) -> bool:
    return bool(column.source.value_labels) and any(
        pc.not_equal(column.text(part), column.spelling.of(part.values).codes).true_count
        for part in column.parts()
    )


def _of_arrays(column: EditedColumn) -> Typed | None:
    """The stored values without missing codes. Numbers that count time become Arrow's times."""
    if (scale := column.source.time_scale) is None:
        return Typed(column.type, column.values)
    whole_days = within_day = True
    for part in column.parts():
        if not scale.holds(numbers := present_numbers(column.values(part))):
            column.note(MADE_TEXT)
            return None
        days = numbers.astype(np.float64) / scale.ticks_per_day
        whole_days &= bool((days % 1 == 0).all())
        within_day &= bool(((days >= 0) & (days < 1)).all())
    kind = pa.duration("us") if scale.kind == "duration" else pa.timestamp("us")
    if (scale.kind == "date" or scale.is_period) and whole_days:
        kind = pa.date32()
    elif scale.kind == "time of day" and within_day:
        kind = pa.time64("us")

    def times(part: Part) -> pa.Array:
        stored = column.values(part).cast(pa.float64())
        ticks = np.rint(scale.rescaled(zero_filled(stored), time_scale_of(kind)))
        return array_of(ticks.astype(f"i{kind.byte_width}"), flags_of(stored.is_valid())).view(kind)

    return Typed(kind, times)


def _of_objects(column: EditedColumn) -> Typed | None:
    """A type that holds every object exactly, if they are all of one kind."""
    classes: set[type] = set()
    for part in column.parts():
        if part.new_texts.null_count < len(part.values):
            return None
        classes.update(type(_bare(value)) for value in part.values)
    classes.discard(type(None))
    if all(issubclass(each, str) for each in classes):
        return None
    if len(classes) == 1 or classes in ({int, float}, {datetime.date, datetime.datetime}):
        with contextlib.suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
            schemas = [pa.schema({"": _array(part).type}) for part in column.parts()]
            kind = pa.unify_schemas(schemas, promote_options="permissive").types[0]
            for part in column.parts():
                _array(part).cast(kind)
            return Typed(kind, lambda part: _array(part).cast(kind))
    column.note(MADE_TEXT)
    return None


def _array(part: Part) -> pa.Array:
    objects = list(map(_bare, part.values))
    if any(isinstance(each, datetime.datetime) for each in objects):
        objects = [
            datetime.datetime(*each.timetuple()[:3]) if type(each) is datetime.date else each
            for each in objects
        ]
    return pa.array(objects)


def _bare(value: Any) -> Any:
    """A workbook's cell as a plain object. Whole numbers become int, and midnights become dates."""
    if isinstance(value, ErrorValue):
        return None
    if isinstance(value, Formatted):
        value = value.value
        if isinstance(value, datetime.datetime) and value.time() == datetime.time():
            return value.date()
    if type(value) is float and value.is_integer() and abs(value) < EXACT_IN_DOUBLE:
        return int(value)
    return value


class Batches:
    """A copy as record batches. The cells' sizes alone decide where each ends, not the budget."""

    def __init__(self, table: EditedTable) -> None:
        for_parquet = table.format == "parquet"
        self._table = table
        self._columns = [_ArrowColumn(each, for_parquet) for each in table.columns]
        fields = [column.field for column in self._columns]
        self.schema = pa.schema(fields, _schema_metadata(table, self._columns))

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        waiting: list[list[pa.Array]] = []
        size = 0
        for parts in self._table.pieces():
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
    """The field of one column, with its dictionary if it has categories."""

    def __init__(self, column: EditedColumn, for_parquet: bool) -> None:
        self.plain = typed(column)
        if for_parquet and not _fits_parquet(self.plain.type):
            self.plain = Typed(pa.string(), column.text)
            column.note(MADE_TEXT)
        column.note_lost_labels()
        self.categories = new_categories(column, self.plain.type)
        kind, original = self.plain.type, column.source.type
        if column.has_bands:
            kind = pa.dictionary(pa.int32(), pa.string(), ordered=True)
        elif self.categories is not None and original is not None:
            fits = len(self.categories) < 2 ** (original.index_type.bit_width - 1)
            is_same = plain_type(original) == kind and not for_parquet
            values = original.value_type if is_same else kind
            indices = original.index_type if fits else pa.int32()
            kind = pa.dictionary(indices, values, original.ordered)
        elif original in (pa.string_view(), pa.binary_view()) and plain_type(original) == kind:
            kind = original if not for_parquet or _fits_parquet(original) else kind
        metadata = _field_metadata(column, self.categories)
        self.field = pa.field(
            column.name, kind, column.source.nullable or column.is_changed, metadata
        )
        self.is_whole_with_nulls = (pa.types.is_integer(kind) or kind == pa.bool_()) and any(
            self.plain.array(part).null_count for part in column.parts()
        )

    def finished(self, arrays: Sequence[pa.Array]) -> pa.Array:
        """Consecutive arrays of the plain type as one of the field's type."""
        array, kind = pa.concat_arrays(arrays), self.field.type
        if self.categories is not None:
            indices = pc.index_in(array, self.categories).cast(kind.index_type)
            dictionary = self.categories.cast(kind.value_type)
            return pa.DictionaryArray.from_arrays(indices, dictionary, ordered=kind.ordered)
        # Taking every row clears the bytes that lie under nulls.
        return array.take(array_of(np.arange(len(array)))).cast(kind)


def new_categories(column: EditedColumn, kind: pa.DataType) -> pa.Array | None:
    """The categories of a column whose values are of this type. None if it is to have none.

    They are the source's, less those that the edits took from every cell, and with the new texts.
    They are sorted unless the source declares their order, since many programs list categories as
    they first meet them, which would give back the old order of the rows.
    """
    if column.has_bands:
        return array_of_strings(in_natural_order(column.distinct(column.text))).cast(kind)
    declared = column.source.type
    if column.categories is None or declared is None or not pa.types.is_dictionary(declared):
        return None
    texts = as_text(column.categories, column.name)
    kept = pc.invert(pc.is_in(texts, array_of_strings(list(column.vanished()))))
    categories = (column.categories if kind == column.type else texts).filter(kept)
    if is_string(kind):
        new = array_of_strings(in_natural_order(column.distinct()))
        categories = pa.concat_arrays([categories.cast(kind), new.cast(kind)]).unique()
    is_ordered = declared.ordered or _POLARS_ENUM in (column.source.metadata or {})
    return categories if is_ordered else categories.sort()


def _field_metadata(column: EditedColumn, categories: pa.Array | None) -> dict[bytes, bytes] | None:
    """The source's, less any that could tell of a changed cell."""
    metadata = dict(column.source.metadata or {})
    if column.is_changed:
        is_enum = metadata.pop(_POLARS_ENUM, None) is not None
        if column.has_bands or column.is_renumbered:
            metadata.pop(_POLARS_CATEGORICAL, None)
        for key in metadata.keys() - {*_HARMLESS_KEYS, _POLARS_CATEGORICAL}:
            del metadata[key]
            column.note(_LOST_FIELD_METADATA)
        if is_enum and categories is not None:
            names = [name.encode() for name in categories.to_pylist()]
            metadata[_POLARS_ENUM] = b"".join(b"%d;%s" % (len(name), name) for name in names)
    if column.source.label:
        metadata[b"label"] = column.source.label.encode()
    return metadata or None


def _schema_metadata(table: EditedTable, columns: list[_ArrowColumn]) -> dict[str, str] | None:
    """What pandas needs to give each column its type, as for whole numbers that have blanks.

    All other metadata of the source is left out, since it may tell of changed cells.
    """
    old = dict(table.schema.metadata or {})
    try:
        about = json.loads(old.pop(b"pandas", b"{}"))
        entries = {entry["field_name"]: entry for entry in about.get("columns", [])}
    except (AttributeError, KeyError, TypeError, ValueError):
        about, entries = {}, {}
    if old:
        table.note(_LOST_METADATA)
    described = {}
    for edited, column in zip(table.columns, columns, strict=True):
        has_old_type = column.field.type == table.schema.columns[edited.position].type
        old_entry = entries.get(edited.name) if has_old_type else None
        if entry := _pandas_entry(column, old_entry, edited.has_bands, table.format):
            described[edited.name] = entry
    if not described:
        return None
    for field in (column.field for column in columns):  # fastparquet needs all times described
        if pa.types.is_date(field.type):
            described[field.name] = _entry(field.name, "date", "datetime64[ms]")
        elif pa.types.is_timestamp(field.type):
            zone, numpy_type = field.type.tz, f"datetime64[{field.type.unit}]"
            kind, details = ("datetimetz", {"timezone": zone}) if zone else ("datetime", None)
            described.setdefault(field.name, _entry(field.name, kind, numpy_type, details))
    index = [name for name in about.get("index_columns", []) if name in list(described)]
    content = {"index_columns": index, "column_indexes": [], "columns": list(described.values())}
    return {"pandas": json.dumps(content)}


def _pandas_entry(column: _ArrowColumn, old: Any, has_bands: bool, format: str) -> Any:
    """The source's description of a column, amended to its categories and its blanks."""
    name, kind = column.field.name, column.field.type
    if column.categories is not None and (old or has_bands):
        if format == "parquet" and not holds_strings(kind.value_type):
            return None  # from Parquet, only categories of strings come back as categories
        details = {"num_categories": len(column.categories), "ordered": kind.ordered}
        return _entry(name, "categorical", str(kind.index_type), details)
    if column.is_whole_with_nulls and (not old or old.get("numpy_type") in (str(kind), "object")):
        nullable = "boolean" if kind == pa.bool_() else str(kind).title().replace("Uint", "UInt")
        return (old or _entry(name, str(kind))) | {"numpy_type": nullable, "metadata": None}
    return old


def _entry(name: str, kind: str, numpy_type: str = "", details: Any = None) -> dict[str, Any]:
    """The description of a column, as pandas writes it."""
    keys = ("name", "field_name", "pandas_type", "numpy_type", "metadata")
    return dict(zip(keys, (name, name, kind, numpy_type, details), strict=True))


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
        return sizes + np.diff(
            inner[np.cumsum(zero_filled(pc.list_value_length(array)))], prepend=0
        )
    if is_string(kind) or kind in (pa.binary(), pa.large_binary()):
        return sizes + zero_filled(pc.binary_length(array))
    return sizes
