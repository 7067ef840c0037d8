"""Tables handed over from Python: Arrow, pandas and polars."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.cells import Reader
from kyiv_ooc.table.read.arrow import ArrowReader, batch_rows, from_pandas_objects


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
        super().__init__(stream.schema.names, label, "arrow", rows)
        self._stream = stream

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        for batch in self._stream:
            yield [batch.column(position) for position in positions]


class _PolarsReader(ArrowReader):
    def __init__(self, frame: Any) -> None:
        super().__init__(frame.columns, "a polars table", "polars", frame.height)
        self._frame = frame

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        keys = self._frame[:, list(positions)]
        for rows in keys.iter_slices(batch_rows(len(positions))):
            yield [column.to_arrow() for column in rows]


class _PandasReader(ArrowReader):
    def __init__(self, frame: Any) -> None:
        names = [str(name) for name in frame.columns]
        super().__init__(names, "a pandas table, without its index", "pandas", len(frame))
        self._frame = frame
        if named := [str(name) for name in frame.index.names if name is not None]:
            self.notices.append(
                f"The index ({', '.join(map(repr, named))}) is not a column and was not checked. "
                "Call .reset_index() to include it."
            )

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        columns = [self._frame.iloc[:, position].array for position in positions]
        step = batch_rows(len(positions))
        for start in range(0, len(self._frame), step):
            yield [_from_pandas(values[start : start + step]) for values in columns]


def _from_pandas(values: Any) -> pa.Array:
    # Left to itself, Arrow would coerce mixed objects to whichever type comes first in a batch.
    if str(values.dtype) != "object":
        with contextlib.suppress(pa.ArrowException, TypeError, UnicodeError):
            array = pa.array(values, from_pandas=True)
            return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    return from_pandas_objects(values)
