"""Stata's long strings (strL), which lie after the rows and are read only when a row needs them."""

import struct
from array import array
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from kyiv_ooc.table.arrays import array_of, array_of_strings
from kyiv_ooc.table.objects import text_of
from kyiv_ooc.table.read.reader import Workspace
from kyiv_ooc.table.read.survey.decoding import TextDecoder
from kyiv_ooc.table.read.survey.stata_layout import StataLayout

_COLUMN_BYTES = {117: (4,), 118: (2,), 119: (3, 2)}
"""How much of a reference is the column. ReadStat writes version 119 as if it were 118."""
_COLUMN_BITS = 24
_ENTRY_BYTES = 48
"""A string's place in the index, and as much again while that is sorted."""
_CHECK_EVERY = 1 << 16
_BINARY = 129


class LongStrings:
    """An index of the strings. Each is known by the column and the row that first held it."""

    def __init__(
        self, file: BinaryIO, layout: StataLayout, name: str, workspace: Workspace
    ) -> None:
        self._file, self._layout = file, layout
        self._column_bytes = _COLUMN_BYTES[layout.version]
        self._header = struct.Struct(
            layout.byte_order + ("3sIIBI" if layout.version == 117 else "3sIQBI")
        )
        # An empty string has the reference 0, and is not stored.
        keys, offsets, sizes = array("Q", [0]), array("Q", [0]), array("I", [0])
        offset = layout.long_strings.start
        while offset < layout.long_strings.stop:
            file.seek(offset)
            tag, column, row, _, size = self._header.unpack(file.read(self._header.size))
            if tag != b"GSO" or row >> (64 - _COLUMN_BITS) or size > len(layout.long_strings):
                raise ValueError("not a long string")
            keys.append(row << _COLUMN_BITS | column)
            offsets.append(offset)
            sizes.append(size)
            offset += self._header.size + size
            if len(keys) % _CHECK_EVERY == 0:
                workspace.check()
                # Those still to come are taken to be like those seen.
                seen = (offset - layout.long_strings.start) / len(layout.long_strings)
                if len(keys) * _ENTRY_BYTES > workspace.largest_piece:
                    workspace.require(
                        int(len(keys) * _ENTRY_BYTES / seen),
                        f"The index of the long strings in {name}",
                        "leave those columns out",
                    )
        order = np.argsort(keys)
        self._keys = np.asarray(keys)[order]
        self._offsets = np.asarray(offsets)[order]
        self.sizes = np.asarray(sizes)[order]

    def find(self, references: np.ndarray) -> np.ndarray:
        """The entry of each cell, given as a row of 8 bytes."""
        numbers = references.view(f"{self._layout.byte_order}u8").ravel().astype(np.uint64)
        for column_bytes in self._column_bytes:
            keys = self._keys_of(numbers, 8 * column_bytes)
            entries = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
            if (self._keys[entries] == keys).all():
                if keys.any():
                    self._column_bytes = (column_bytes,)
                return entries
        raise ValueError("a cell refers to no string")

    def strings(self, entries: np.ndarray, decoder: TextDecoder) -> pa.Array:
        distinct, places = np.unique(entries, return_inverse=True)
        texts = [self._text(offset, decoder) or None for offset in self._offsets[distinct].tolist()]
        return array_of_strings(texts).take(array_of(places))

    def _keys_of(self, references: np.ndarray, column_bits: int) -> np.ndarray:
        """The column comes first in the file, so it is the low or the high part of the number."""
        if self._layout.byte_order == "<":
            rows, columns = np.divmod(references, np.uint64(1 << column_bits))
        else:
            columns, rows = np.divmod(references, np.uint64(1 << (64 - column_bits)))
        return rows << _COLUMN_BITS | columns

    def _text(self, offset: int, decoder: TextDecoder) -> str:
        if not offset:
            return ""
        self._file.seek(offset)
        *_, kind, size = self._header.unpack(self._file.read(self._header.size))
        content = self._file.read(size)
        return text_of(content) if kind == _BINARY else decoder.text(content.removesuffix(b"\0"))
