"""Copies of tables in memory, as the kind of table that was given.

Only the columns that change pass through Arrow. The others are the source's own.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from kyiv_ooc.table.arrays import flags_of
from kyiv_ooc.table.write.arrow import Batches, new_categories
from kyiv_ooc.table.write.editing import EditedColumn, EditedTable
from kyiv_ooc.table.write.spool import joined


def arrow_table(table: EditedTable) -> pa.Table:
    batches = Batches(table)
    return pa.Table.from_batches(batches, batches.schema)


def pandas_table(source: Any, table: EditedTable, kept: list[int]) -> Any:
    copy = source.iloc[:, kept].copy()
    copy.attrs = {}
    for place, column in enumerate(table.columns):
        if column.is_changed:
            copy.isetitem(place, _pandas_series(copy.iloc[:, place], column))
    return copy


def polars_table(source: Any, table: EditedTable, kept: list[int]) -> Any:
    pairs = zip(source[:, kept], table.columns, strict=True)
    changed = [_polars_series(series, column) for series, column in pairs if column.is_changed]
    return source[:, kept].with_columns(changed)


def _pandas_series(series: Any, column: EditedColumn) -> Any:
    import pandas as pd

    part = joined(list(column.parts()))
    texts = part.texts if part.texts is not None and part.texts.null_count < len(series) else None
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _pandas_categories(series, column)
    if texts is not None and column.type is not None:
        kind = series.dtype if pd.api.types.is_string_dtype(series.dtype) else object
        return pd.Series(_texts(column), series.index, kind)
    if isinstance(part.values, list):
        new = [None] * len(series) if texts is None else texts.to_pylist()
        pairs = zip(series, part.values, new, series.isna(), strict=True)
        objects = [
            text or (old if was_missing else value) for old, value, text, was_missing in pairs
        ]
        return pd.Series(objects, series.index, object)
    blanked = flags_of(part.values.is_null())
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biu":
        series = series.convert_dtypes()  # to the type of the same name that can be missing
    return series.mask(blanked)


def _pandas_categories(series: Any, column: EditedColumn) -> Any:
    import pandas as pd

    if column.has_texts:
        categories = new_categories(column, pa.string())
        return pd.Categorical(
            _texts(column), categories and categories.to_pylist(), series.cat.ordered
        )
    masked = series.mask([text is None for text in _texts(column)])
    vanished = set(series.cat.codes) - set(masked.cat.codes) - {-1}
    return masked.cat.remove_categories(series.cat.categories[sorted(vanished)])


def _polars_series(series: Any, column: EditedColumn) -> Any:
    import polars as pl

    if series.dtype == pl.Enum:
        categories = pl.Series(new_categories(column, pa.string()))
        return pl.Series(series.name, _texts(column), pl.Enum(categories))
    if column.has_texts or series.dtype in (pl.String, pl.Categorical):
        kind = series.dtype if series.dtype == pl.Categorical else pl.String
        return pl.Series(series.name, _texts(column), kind)
    return pl.Series(series.name, joined(list(column.parts())).values, series.dtype)


def _texts(column: EditedColumn) -> list[str | None]:
    return [text for part in column.parts() for text in column.text(part).to_pylist()]
