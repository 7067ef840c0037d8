"""The index of a pandas table, as Parquet and Arrow store it.

A named index is a column like any other, even where only its start and step are stored. One
without a name mostly holds row numbers, and is left out with a notice.
"""

import json
import re
from typing import Any

import numpy as np
import pyarrow as pa

from kyiv_ooc.table.arrays import array_of

_UNNAMED = re.compile(r"__index_level_\d+__")
_KEY = b"pandas"
_LEFT_OUT = (
    "The table has a pandas index without a name, which was left out and not checked. If it "
    "holds more than row numbers, call .reset_index() before saving the table."
)


class PandasIndex:
    """What a file with this schema and this many rows holds, its index included."""

    def __init__(self, schema: pa.Schema, rows: int) -> None:
        self._schema = schema
        self._description = _description(schema)
        ranges = _ranges(self._description)
        self.ranges = {
            name: numbers
            for name, numbers in ranges.items()
            if name and name not in schema.names and len(numbers) == rows
        }
        """The named indexes that are stored as ranges."""
        self.places = [at for at, name in enumerate(schema.names) if not _UNNAMED.fullmatch(name)]
        """The stored fields that are columns."""
        unnamed = ranges.get("", range(0))
        has_labels = len(self.places) < len(schema) or (unnamed.start, unnamed.step) != (0, 1)
        self.notices = [_LEFT_OUT] if has_labels else []

    @property
    def fields(self) -> list[pa.Field]:
        """Those at `places`, and then the `ranges`."""
        stored = [self._schema.field(place) for place in self.places]
        return stored + [pa.field(name, pa.int64()) for name in self.ranges]

    @property
    def metadata(self) -> dict[bytes, bytes] | None:
        """The schema's own, amended to describe a table of `fields`."""
        if not self._description:
            return self._schema.metadata
        names = {field.name for field in self.fields}
        indexes = [name for name in self._description["index_columns"] if isinstance(name, str)]
        columns = self._description["columns"] + [
            dict(name=name, field_name=name, pandas_type="int64", numpy_type="int64", metadata=None)
            for name in self.ranges
        ]
        amended = self._description | {
            "index_columns": [name for name in [*indexes, *self.ranges] if name in names],
            "columns": [each for each in columns if each.get("field_name", each["name"]) in names],
        }
        return self._schema.metadata | {_KEY: json.dumps(amended).encode()}

    def range_arrays(self, start: int, rows: int) -> list[pa.Array]:
        """Some rows of each of the `ranges`."""
        pieces = (numbers[start : start + rows] for numbers in self.ranges.values())
        return [array_of(each.start + each.step * np.arange(rows)) for each in pieces]


def range_names(schema: pa.Schema) -> list[str]:
    """The named indexes that are in the metadata alone."""
    return [name for name in _ranges(_description(schema)) if name and name not in schema.names]


def _description(schema: pa.Schema) -> dict[str, Any]:
    """What pandas wrote. Empty if there is none, or if it is not as pandas writes it."""
    try:
        description = json.loads(schema.metadata[_KEY])
        _ranges(description)
        names = [(column["name"], column.get("field_name")) for column in description["columns"]]
        return description if set(names) and isinstance(description["index_columns"], list) else {}
    except (TypeError, ValueError, LookupError, AttributeError):
        return {}


def _ranges(description: dict[str, Any]) -> dict[str, range]:
    """By name, which is empty for an index that has none."""
    ranges = {}
    for index in description.get("index_columns", ()):
        if isinstance(index, dict):
            name = "" if index["name"] is None else str(index["name"])
            ranges[name] = range(index["start"], index["stop"], index["step"])
    return ranges
