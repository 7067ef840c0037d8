"""What a table is besides its cells, and its cells as the file stores them.

A schema and its blocks hold all that a writer needs to give every cell back unchanged.
"""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from kyiv_ooc.table.objects import text_of

if TYPE_CHECKING:
    import pyarrow as pa

Code: TypeAlias = int | float | str
"""A stored value that may have a label. In a column of numbers, ".a" is an extended missing one."""
Values: TypeAlias = "pa.Array | list[Any]"
"""Some cells of one column: Python objects where a format lets the types in a column differ."""


@dataclass(frozen=True)
class TimeScale:
    """How the numbers of a Stata, SPSS or SAS column count time."""

    kind: Literal["date", "datetime", "time of day", "duration"]
    """What the column's format shows. The stored number may hold more."""
    epoch: datetime.date
    ticks_per_day: int


@dataclass(frozen=True)
class Column:
    name: str
    """Unique in the table, and never empty."""
    type: "pa.DataType | None" = None
    """The type of its arrays in every block. None for delimited text and for Python objects."""
    nullable: bool = True
    metadata: Mapping[bytes, bytes] | None = None
    """Of the Arrow field."""
    label: str | None = None
    value_labels: Mapping[Code, str] = field(default_factory=dict)
    missing_ranges: Sequence[tuple[Code, Code]] = ()
    """SPSS's user-missing codes, with both ends included. Blocks hold these codes as stored."""
    display_format: str | None = None
    """In the words of the file's own program: "%tdDD/NN/CCYY", "F8.2", "00000"."""
    time_scale: TimeScale | None = None
    storage_width: int | None = None
    """The bytes of a string of fixed width."""
    display_width: float | None = None
    measure: str | None = None
    """SPSS's "nominal", "ordinal" or "scale"."""
    hidden: bool = False
    object_text: Callable[[Any], str] = text_of
    """The text of one of its Python objects."""


@dataclass(frozen=True)
class Schema:
    columns: Sequence[Column]
    """None for transactions."""
    label: str | None = None
    notes: Sequence[str] = ()
    metadata: Mapping[bytes, bytes] | None = None
    """Of the Arrow schema."""
    decimal_comma: bool = False
    """Whether a number in text may be written as 61,5."""

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]


@dataclass(frozen=True)
class Block:
    """Some rows of some columns, as stored: codes and not labels, day numbers and not dates."""

    columns: Sequence[Values]
    missing_tags: Mapping[int, np.ndarray] = field(default_factory=dict)
    """Stata's and SAS's extended missing values, by place in `columns`, for those that have any.

    A uint8 for each row: the letter of `.a` or `.A`, and otherwise 0. The cell itself is null.
    """

    @property
    def rows(self) -> int:
        return len(self.columns[0])

    def slice(self, start: int, stop: int) -> "Block":
        tags = {place: letters[start:stop] for place, letters in self.missing_tags.items()}
        return Block([values[start:stop] for values in self.columns], tags)

    def select(self, places: Sequence[int]) -> "Block":
        """The same rows of the columns at these places."""
        tags = self.missing_tags
        kept = {new: tags[old] for new, old in enumerate(places) if old in tags}
        return Block([self.columns[place] for place in places], kept)
