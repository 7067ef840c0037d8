"""Tables handed over from Python: Arrow, pandas and polars."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.objects import text_among
from kyiv_ooc.table.read.arrow import ArrowReader, batch_rows, columns_of
from kyiv_ooc.table.read.pandas_index import range_names
from kyiv_ooc.table.read.reader import Reader
from kyiv_ooc.table.schema import Block, Column, Schema, Values


def open_frame(source: Any) -> Reader:
    library = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if "pandas" in library and hasattr(source, "columns"):
        return _PandasReader(source)
    if "polars" in library and hasattr(source, "iter_slices"):
        return _PolarsReader(source)
    if "polars" in library and hasattr(source, "collect"):
        raise InputError("A polars LazyFrame is not a table yet. Call .collect() on it first.")
    if isinstance(source, pa.RecordBatch):
        source = pa.Table.from_batches([source])
    if isinstance(source, pa.Table):
        return BatchReader(source.to_reader(), "an Arrow table", source.num_rows)
    try:
        if not isinstance(source, pa.RecordBatchReader):
            source = pa.RecordBatchReader.from_stream(source)
    except (TypeError, pa.ArrowException):
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path or a pandas, polars or Arrow "
            "table."
        ) from None
    return BatchReader(source, "a stream of Arrow batches", None)


class BatchReader(ArrowReader):
    def __init__(self, stream: pa.RecordBatchReader, label: str, rows: int | None) -> None:
        schema = Schema(columns_of(stream.schema), metadata=stream.schema.metadata)
        super().__init__(schema, label, "arrow", rows)
        self._stream = stream
        if named := range_names(stream.schema):
            self.notices.append(_index_notice(named))

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        for batch in self._stream:
            yield Block([batch.column(position) for position in positions])


class _PolarsReader(ArrowReader):
    def __init__(self, frame: Any) -> None:
        columns = list(map(_polars_column, frame))
        super().__init__(Schema(columns), "a polars table", "polars", frame.height)
        self._frame = frame

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        columns = [self.schema.columns[position] for position in positions]
        for rows in self._frame[:, list(positions)].iter_slices(batch_rows(len(positions))):
            yield Block(list(map(_from_polars, rows, columns)))


class _PandasReader(ArrowReader):
    def __init__(self, frame: Any) -> None:
        columns = [_pandas_column(str(name), series) for name, series in frame.items()]
        super().__init__(Schema(columns), "a pandas table, without its index", "pandas", len(frame))
        self._frame = frame
        named = [str(name) for name in frame.index.names if name is not None]
        if named or not _holds_row_numbers(frame.index):
            self.notices.append(_index_notice(named))

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        columns = [self.schema.columns[position] for position in positions]
        arrays = [self._frame.iloc[:, position].array for position in positions]
        step = batch_rows(len(positions))
        for start in range(0, len(self._frame), step):
            pieces = (array[start : start + step] for array in arrays)
            yield Block(list(map(_from_pandas, pieces, columns)))


def _index_notice(names: list[str]) -> str:
    index = f"The index ({listed(names)})" if names else "The index"
    return f"{index} is not a column and was not checked. Call .reset_index() to include it."


def _holds_row_numbers(index: Any) -> bool:
    """Whether it only counts the rows, in any order."""
    if not len(index):
        return True
    return index.dtype.kind in "iu" and (index.min(), index.max()) == (0, len(index) - 1)


def _polars_column(series: Any) -> Column:
    if not series.dtype.is_object():
        with contextlib.suppress(pa.ArrowException):  # Arrow has no integers of 128 bits
            return Column(series.name, type=series.head(0).to_arrow().type)
    return Column(series.name, object_text=text_among(series.drop_nulls().to_list()))


def _from_polars(series: Any, column: Column) -> Values:
    return series.to_list() if column.type is None else series.to_arrow()


def _pandas_column(name: str, series: Any) -> Column:
    # Left to itself, Arrow would coerce mixed objects to whichever type comes first in a batch.
    if str(series.dtype) != "object":
        with contextlib.suppress(pa.ArrowException, TypeError, UnicodeError):
            return Column(name, type=pa.array(series.array[:1], from_pandas=True).type)
    return Column(name, object_text=text_among(series.dropna().to_numpy(object)))


def _from_pandas(values: Any, column: Column) -> Values:
    if column.type is not None:
        with contextlib.suppress(UnicodeError):  # a string with half a surrogate pair
            array = pa.array(values, from_pandas=True)
            return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    pairs = zip(values, values.isna(), strict=True)
    return [None if missing else value for value, missing in pairs]
