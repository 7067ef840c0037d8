"""Writing any table as CSV or Parquet, with some key cells emptied."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.cells import Workspace, unreadable
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.read.arrow import ArrowReader, array_of, as_text, repeated
from kyiv_ooc.table.read.sources import open_source
from kyiv_ooc.table.write.text import string_batches

Batches = Iterator[pa.RecordBatch]

_ROW_GROUP_BYTES = 16 << 20
_TYPED_FORMATS = ("parquet", "arrow", "pandas", "polars")
_FORMULA = r"^\s*(?:[=@]|[-+].*[^\d.,eE+-])"


def typed_batches(source: Any, options: ReadOptions, workspace: Workspace, format: str) -> Batches:
    """Every column, in its own type where the source has types and Parquet can hold them."""
    if format not in _TYPED_FORMATS:
        yield from string_batches(source, options, workspace)
        return
    with open_source(source, options, workspace) as reader:
        assert isinstance(reader, ArrowReader)
        kinds: list[pa.DataType | None] = []
        try:
            for arrays in reader.batches(range(len(reader.names))):
                workspace.check()
                kinds = kinds or [array.type if _is_storable(array) else None for array in arrays]
                columns = list(map(_as_kind, arrays, kinds, reader.names))
                if format == "pandas":  # columns of objects arrive as text, with "" for None
                    columns = [_with_nulls(column) for column in columns]
                yield pa.RecordBatch.from_arrays(columns, names=reader.names)
        except (pa.ArrowException, OSError):
            raise unreadable("The input", reader.describe()) from None


def blanked(batches: Batches, keys: list[int], grid: Callable[[int, int], np.ndarray]) -> Batches:
    start = 0
    for batch in batches:
        flags, columns = grid(start, start + len(batch)), batch.columns
        start += len(batch)
        for key in np.flatnonzero(flags.any(axis=0)):
            columns[keys[key]] = _nulled(columns[keys[key]], flags[:, key])
        yield pa.RecordBatch.from_arrays(columns, names=batch.schema.names)


def write_parquet(batches: Batches, out: BinaryIO) -> None:
    import pyarrow.parquet as pq

    if (first := next(batches, None)) is None:
        raise InputError("The table has no rows of data. Give one with at least one row.")
    with pq.ParquetWriter(out, first.schema, compression="zstd") as writer:
        group, size = [first], first.nbytes
        for batch in batches:
            if size >= _ROW_GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(group))
                group, size = [], 0
            group.append(batch)
            size += batch.nbytes
        writer.write_table(pa.Table.from_batches(group))


def write_csv(batches: Batches, out: BinaryIO, delimiter: str) -> bool:
    """Write batches of strings. Returns whether a spreadsheet might run a cell as a formula."""
    from pyarrow import csv

    formulas = False
    for number, batch in enumerate(batches):
        columns = batch.columns
        formulas = formulas or any(
            pc.match_substring_regex(column, _FORMULA).true_count for column in columns
        )
        # A row with nothing in it would be skipped as blank, unless it has a quoted cell.
        empty = functools.reduce(pc.and_, (column.is_null() for column in columns))
        columns[0] = pc.if_else(empty, repeated("", len(batch)), columns[0])
        options = csv.WriteOptions(include_header=number == 0, delimiter=delimiter)
        csv.write_csv(pa.RecordBatch.from_arrays(columns, names=batch.schema.names), out, options)
    return formulas


def _nulled(array: pa.Array, flags: np.ndarray) -> pa.Array:
    """Taking by null indices works on more types than choosing by a mask does."""
    buffers = [np.packbits(~flags, bitorder="little"), np.arange(len(array))]
    indices = pa.Array.from_buffers(pa.int64(), len(array), list(map(pa.py_buffer, buffers)))
    return array.take(indices)


def _with_nulls(array: pa.Array) -> pa.Array:
    if array.type != pa.string() or array.null_count:
        return array
    lengths = pc.binary_length(array)
    return _nulled(array, np.frombuffer(lengths.buffers()[1], np.int32, len(array)) == 0)


def _plain(array: pa.Array) -> pa.Array:
    """Without its dictionary, which would carry the values of blanked cells into the file."""
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def _is_storable(array: pa.Array) -> bool:
    import pyarrow.parquet as pq

    try:
        sample = _plain(array.take(array_of(np.arange(min(len(array), 1)))))
        pq.write_table(pa.Table.from_arrays([sample], names=["c"]), pa.BufferOutputStream())
    except pa.ArrowException:
        return False
    # An interval of whole numbers has no way back to pandas once it has a null.
    return getattr(sample.type, "extension_name", None) != "pandas.interval"


def _as_kind(array: pa.Array, kind: pa.DataType | None, name: str) -> pa.Array:
    if kind is None:
        return as_text(array, name)
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    try:
        return _plain(array).cast(kind)
    except pa.ArrowException:
        raise InputError(
            f"Column {listed([name])} changes its type part of the way through the input, so one "
            "Parquet file cannot hold it. Give -o a name that ends in .csv."
        ) from None
