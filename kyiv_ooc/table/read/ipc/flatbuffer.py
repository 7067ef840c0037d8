"""Just enough of FlatBuffers to find, and to change in place, the sizes in Arrow's metadata.

Damaged content raises ValueError or struct.error.
"""

import struct
from typing import NamedTuple, Self

import numpy as np


class Table(NamedTuple):
    """Fields are known by their number in the format's schema. One left out is 0 or empty."""

    content: bytearray
    start: int

    @classmethod
    def root(cls, content: bytearray) -> Self:
        return cls(content, _read("<I", content, 0))

    def number(self, field: int, code: str) -> int:
        """`code` is its type, as `struct` has it."""
        place = self._place(field)
        return _read(f"<{code}", self.content, place) if place else 0

    def set_number(self, field: int, code: str, number: int) -> None:
        """Only a field that is not left out can be changed."""
        if place := self._place(field):
            struct.pack_into(f"<{code}", self.content, place, number)

    def table(self, field: int) -> "Table | None":
        place = self._place(field)
        return Table(self.content, self._target(place)) if place else None

    def vector(self, field: int, dtype: np.dtype) -> np.ndarray:
        """Numbers or structs. A change to the array changes the content."""
        if not (place := self._place(field)):
            return np.empty(0, dtype)
        start = self._target(place)
        return np.frombuffer(self.content, dtype, _read("<I", self.content, start), start + 4)

    def _place(self, field: int) -> int:
        """Where a field is, or 0."""
        layout = self.start - _read("<i", self.content, self.start)
        entry = 4 + 2 * field
        if entry >= _read("<H", self.content, layout):
            return 0
        offset = _read("<H", self.content, layout + entry)
        return self.start + offset if offset else 0

    def _target(self, place: int) -> int:
        return place + _read("<I", self.content, place)


def _read(code: str, content: bytearray, place: int) -> int:
    if place < 0:
        raise ValueError("an offset before the start")
    return struct.unpack_from(code, content, place)[0]
