"""Reading tables that are handed over from Python, and copying them: Arrow, pandas and polars."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.arrow import ArrowReader, PandasIndex, columns_of, new_categories
from kyiv_ooc.formats.edits import EditedColumn, EditedTable, joined, random_order
from kyiv_ooc.formats.sources import Reader
from kyiv_ooc.table.arrays import flags_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.schema import Block, Column, Schema, Values, batch_rows, text_among


def open_frame(source: Any) -> Reader:
    library = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if "pandas" in library and hasattr(source, "columns"):
        return _PandasReader(source)
    if "polars" in library and hasattr(source, "iter_slices"):
        return _PolarsReader(source)
    if "polars" in library and hasattr(source, "collect"):
        raise InputError("A polars LazyFrame is not a table yet. Call .collect() on it first.")
    if isinstance(source, pa.RecordBatch | pa.Table):
        return _BatchReader(pa.table(source).to_reader(), "an Arrow table", source.num_rows)
    try:
        if not isinstance(source, pa.RecordBatchReader):
            source = pa.RecordBatchReader.from_stream(source)
    except (TypeError, pa.ArrowException):
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path or a pandas, polars or Arrow "
            "table."
        ) from None
    return _BatchReader(source, "a stream of Arrow batches", None)


class _BatchReader(ArrowReader):
    def __init__(self, stream: pa.RecordBatchReader, label: str, rows: int | None) -> None:
        schema = Schema(columns_of(stream.schema), metadata=stream.schema.metadata)
        super().__init__(schema, label, "arrow", rows)
        self._stream = stream
        if named := PandasIndex(stream.schema, 0).range_names:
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
            pairs = zip(rows, columns, strict=True)
            yield Block([s.to_list() if each.type is None else s.to_arrow() for s, each in pairs])


class _PandasReader(ArrowReader):
    def __init__(self, frame: Any) -> None:
        columns = [_pandas_column(str(name), series) for name, series in frame.items()]
        super().__init__(Schema(columns), "a pandas table, without its index", "pandas", len(frame))
        self._frame = frame
        index = frame.index
        named = [str(name) for name in index.names if name is not None]
        counts_rows = index.dtype.kind in "iu" and (index.min(), index.max()) == (0, len(index) - 1)
        if named or (len(index) and not counts_rows):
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


def _polars_column(series: Any) -> Column:
    if not series.dtype.is_object():
        with contextlib.suppress(pa.ArrowException):  # Arrow has no integers of 128 bits
            return Column(series.name, type=series.head(0).to_arrow().type)
    return Column(series.name, object_text=text_among(series.drop_nulls().to_list()))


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


def copy_of_frame(source: Any, table: EditedTable, shuffle: bool) -> Any:
    """The copy of a pandas or polars table. Only the columns that change pass through Arrow."""
    kept = [column.position for column in table.columns]
    order = random_order(table.spool.rows) if shuffle else None
    if table.source_format == "polars":
        return _polars_table(source[:, kept], table, order)
    copy = source.iloc[:, kept].copy()
    copy.attrs = {}
    for place, column in enumerate(table.columns):
        if column.is_changed:
            copy.isetitem(place, _pandas_series(copy.iloc[:, place], column))
        if (series := copy.iloc[:, place]).dtype == "category" and not series.cat.ordered:
            copy.isetitem(place, series.cat.reorder_categories(_sorted(series.cat.categories)))
    # An index would give the old order of the rows back.
    return copy if order is None else copy.iloc[order].reset_index(drop=True)


def _sorted(categories: Any) -> Any:
    try:
        return categories.sort_values()
    except TypeError:  # they are of mixed types
        return categories[np.argsort(categories.map(str))]


def _pandas_series(series: Any, column: EditedColumn) -> Any:
    import pandas as pd

    is_category = isinstance(series.dtype, pd.CategoricalDtype)
    if column.has_bands or (is_category and column.has_texts):
        categories = new_categories(column, pa.string())
        is_ordered = column.has_bands or series.cat.ordered
        return pd.Categorical(_texts(column), categories and categories.to_pylist(), is_ordered)
    part = joined(list(column.parts()))
    if isinstance(part.values, list):
        cells = zip(series, part.values, part.new_texts.to_pylist(), series.isna(), strict=True)
        objects = [text or (old if missing else value) for old, value, text, missing in cells]
        return pd.Series(objects, series.index, object)
    if column.is_renumbered or (is_category and column.limits):
        return pd.array(part.values.to_pylist())
    if is_category:
        masked = series.mask(flags_of(part.values.is_null()))
        vanished = set(series.cat.codes) - set(masked.cat.codes) - {-1}
        return masked.cat.remove_categories(series.cat.categories[sorted(vanished)])
    if part.new_texts.null_count < len(series):
        kind = series.dtype if pd.api.types.is_string_dtype(series.dtype) else object
        return pd.Series(_texts(column), series.index, kind)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biu":
        series = series.convert_dtypes()  # to the type of the same name that can be missing
    if column.limits:
        return pd.array(part.values.to_pylist(), series.dtype)
    return series.mask(flags_of(part.values.is_null()))


def _polars_table(source: Any, table: EditedTable, order: np.ndarray | None) -> Any:
    import polars as pl

    pairs = [pair for pair in zip(source, table.columns, strict=True) if pair[1].is_changed]
    copy = source.with_columns(_polars_series(*pair) for pair in pairs)
    if order is None:
        return copy
    # The codes of shared categories run in the old order of the rows, so the copy gets its own.
    own = pl.Categorical(pl.Categories.random()) if hasattr(pl, "Categories") else pl.Categorical
    return copy[order].with_columns(pl.col(pl.Categorical).cast(pl.String).cast(own))


def _polars_series(series: Any, column: EditedColumn) -> Any:
    import polars as pl

    if column.is_renumbered:
        return pl.Series(series.name, joined(list(column.parts())).values)
    if column.has_bands or series.dtype == pl.Enum:
        categories = pl.Series(new_categories(column, pa.string()))
        return pl.Series(series.name, _texts(column), pl.Enum(categories))
    if column.has_texts or series.dtype in (pl.String, pl.Categorical):
        kind = series.dtype if series.dtype == pl.Categorical else pl.String
        return pl.Series(series.name, _texts(column), kind)
    return pl.Series(series.name, joined(list(column.parts())).values, series.dtype)


def _texts(column: EditedColumn) -> list[str | None]:
    return [text for part in column.parts() for text in column.text(part).to_pylist()]
