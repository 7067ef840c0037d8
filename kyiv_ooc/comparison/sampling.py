"""Making two tables the same size. What is rare depends on the number of rows."""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.results.escaping import Strings
from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.encoded import EncodedTable, RowBlock

_LEAST_ROWS = 100
_SEED = 20_150_304


def needs_sample(real: EncodedTable, control: EncodedTable) -> bool:
    """Sizes that differ by less than a random split would make them do not move the test."""
    fewer, more = sorted((real.rows, control.rows))
    if more - fewer <= math.isqrt(fewer):
        return False
    if real.transactions or fewer < _LEAST_ROWS:
        kind = "transactions" if real.transactions else f"a table of under {_LEAST_ROWS} rows"
        raise InputError(
            f"REAL has {real.rows:,} rows and CONTROL {control.rows:,}. With {kind}, the leak "
            "test needs a control of the same size. Give one, or leave out --control."
        )
    return True


def sample_of(table: EncodedTable, rows: int) -> pa.RecordBatchReader:
    """About that many of the table's rows as text, drawn alike on every call."""
    schema = pa.schema([(name, pa.string()) for name in table.columns])

    def batches() -> Iterator[pa.RecordBatch]:
        random = np.random.RandomState(_SEED)  # its stream is frozen across numpy versions
        for block in table.blocks():
            drawn = random.random_sample(len(block.offsets) - 1) < rows / table.rows
            if drawn.any():
                yield pa.RecordBatch.from_arrays(_columns(table, block, drawn), schema=schema)

    return pa.RecordBatchReader.from_batches(schema, batches())


def _columns(table: EncodedTable, block: RowBlock, drawn: np.ndarray) -> list[pa.Array]:
    lengths = np.diff(block.offsets)
    items = block.items[np.repeat(drawn, lengths)]
    rows = np.repeat(np.arange(np.count_nonzero(drawn)), lengths[drawn])
    distinct, numbers = np.unique(items, return_inverse=True)
    texts = pa.concat_arrays([pa.nulls(1, pa.string()), *table.value_pieces(distinct)])
    is_filled = np.diff(Strings.from_arrow(texts).offsets) > 0
    cells = np.zeros((len(table.columns), np.count_nonzero(drawn)), np.int32)
    cells[table.column_of(items), rows] = np.where(is_filled[numbers + 1], numbers + 1, 0)
    return [texts.take(array_of(column)) for column in cells]
