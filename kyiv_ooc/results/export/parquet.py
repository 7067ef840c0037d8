"""Record batches as a Parquet file, one row group each."""

import io
from collections.abc import Iterable
from typing import Any, BinaryIO

import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.results.destination import write_all


def write_parquet(batches: Iterable[pa.RecordBatch], schema: pa.Schema, out: BinaryIO) -> None:
    """Dictionaries read back as plain text. A stream that is cut short gets no footer."""
    from pyarrow.parquet import ParquetWriter

    if out.isatty():
        raise InputError("Parquet is not for a terminal. Give -o a file name, or use a pipe.")
    sink = _Sink(out)
    text = [field.name for field in schema if pa.types.is_dictionary(field.type)]
    numbers = [field.name for field in schema if pa.types.is_integer(field.type)]
    writer = ParquetWriter(
        sink,
        schema,
        store_schema=False,
        use_dictionary=text + numbers,
        write_statistics=numbers,  # those of text would take longer than all the rest
    )
    with writer:
        try:
            for batch in batches:
                writer.write_batch(batch)
        except BaseException:
            sink.discarding = True
            raise


class _Sink(io.RawIOBase):
    """Arrow's writer adds the footer however it is closed, which would make a part look whole."""

    def __init__(self, out: BinaryIO) -> None:
        self._out = out
        self.discarding = False

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        if not self.discarding:
            write_all(self._out, content)
        return len(content)
