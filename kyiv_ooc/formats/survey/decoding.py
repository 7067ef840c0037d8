"""The strings of survey files, which Python decodes so that every platform reads them alike."""

import codecs
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.arrays import array_of_strings

UNDECODED = "ISO-8859-1"
"""Told that a file has this encoding, pyreadstat gives one character for each byte."""


class TextDecoder:
    """Turns the bytes of the file `name` into text."""

    def __init__(self, name: str, encoding: str) -> None:
        self._name, self._encoding = name, encoding

    def text(self, content: bytes) -> str:
        """A string that a fixed width cut within a character ends in those bytes, as `\\xc3`."""
        try:
            return content.decode(self._encoding)
        except UnicodeError:
            whole, rest = self._whole_characters(content)
            return whole + "".join(f"\\x{byte:02x}" for byte in rest)

    def description(self, undecoded: str) -> str:
        """A name or a label from pyreadstat, without a last character that was cut."""
        return self._whole_characters(undecoded.encode(UNDECODED))[0]

    def array(self, contents: Sequence[bytes]) -> pa.Array:
        """An empty string is null, since these formats have no other missing string."""
        return array_of_strings([self.text(content) or None for content in contents])

    def fixed_width(self, cells: np.ndarray, unpadded: Callable[[bytes], bytes]) -> pa.Array:
        """A row of bytes for each cell. Each distinct one is decoded once."""
        buffers = [None, pa.py_buffer(np.ascontiguousarray(cells))]
        stored = pa.Array.from_buffers(pa.binary(cells.shape[1]), len(cells), buffers)
        distinct = stored.dictionary_encode()
        contents = list(map(unpadded, distinct.dictionary.to_pylist()))
        return self.array(contents).take(distinct.indices)

    def _whole_characters(self, content: bytes) -> tuple[str, bytes]:
        decoder = codecs.getincrementaldecoder(self._encoding)()
        try:
            return decoder.decode(content), decoder.getstate()[0]
        except UnicodeError:
            raise wrong_encoding(self._name, self._encoding) from None


def wrong_encoding(name: str, encoding: str) -> InputError:
    return InputError(
        f"The text in {name} cannot be read as {encoding}. Name its encoding with --encoding, "
        "such as cp1252, cp1251, shift_jis or mac_roman."
    )
