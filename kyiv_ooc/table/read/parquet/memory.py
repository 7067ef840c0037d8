"""The memory that reading a Parquet column takes, known before any of it is unpacked.

A page is unpacked whole. Most writers keep pages near a megabyte, but some make one of a whole
column, and the footer does not say which. A value may also be far larger once read than in its
page, if a dictionary or the value before it holds its text.
"""

import math
from typing import Any, BinaryIO

import numpy as np

from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.read.parquet.pages import pages_of

USUAL_BYTES = 3 << 20
"""For an ordinary column: a page, packed and unpacked, and a dictionary."""
_VALUE_BYTES = 8
"""A number, or a string's offset."""


class ChunkMemory:
    """For one column of one row group of `rows` rows."""

    def __init__(self, file: BinaryIO, chunk: Any, rows: int) -> None:
        pages = list(pages_of(file, chunk))
        self._values_per_row = chunk.num_values / rows
        dictionary = sum(page.unpacked for page in pages if page.is_dictionary)
        has_strings = chunk.physical_type.endswith("BYTE_ARRAY")
        self.longest_entry = dictionary if has_strings else 0
        """No string in the dictionary is longer. Whoever has looked may lower this."""
        self._longest_prefix = max((p.unpacked for p in pages if p.shares_prefixes), default=0)
        data = [page for page in pages if page.values]
        text = [page.unpacked if has_strings and not page.uses_dictionary else 0 for page in data]
        self._value_bounds = bounds_of(np.array([page.values for page in data]), np.int64)
        self._text_bounds = bounds_of(np.array(text), np.int64)
        largest = max((page.packed + page.unpacked for page in pages), default=0)
        self.held = largest + 2 * dictionary + self._text_in(2)
        """The bytes that it takes to read the column, however few rows at a time."""

    def batch_bytes(self, rows: int) -> int:
        """The most that a batch of this many rows adds to `held`."""
        values = math.ceil(rows * self._values_per_row)
        written_out = max(0, self._text_in(values) - self._text_in(2))
        repeated = max(self.longest_entry, self._longest_prefix)
        return written_out + values * (_VALUE_BYTES + repeated)

    def _text_in(self, values: int) -> int:
        """The most text in the pages that a run of this many values touches."""
        # At worst the run starts with a page's last value.
        stops = np.searchsorted(self._value_bounds, self._value_bounds[1:] - 1 + values)
        touched = self._text_bounds[stops.clip(max=len(self._text_bounds) - 1)]
        return int((touched - self._text_bounds[:-1]).max(initial=0))
