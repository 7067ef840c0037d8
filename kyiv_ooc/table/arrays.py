"""Arrow arrays to and from NumPy and `Cells`.

`pa.array`, `pa.scalar` and `to_numpy` import pandas where it is installed, which takes 60 MB and
half a second. These functions never do.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from kyiv_ooc.table.cells import Cells, bounds_of, padded
from kyiv_ooc.table.schema import laid_out

_OFFSET_TYPES = {
    pa.string(): np.int32,
    pa.binary(): np.int32,
    pa.large_string(): np.int64,
    pa.large_binary(): np.int64,
}
_VIEW_TYPES = (pa.string_view(), pa.binary_view())


def array_of(numbers: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    """Numbers or booleans, with null where `valid` is false."""
    content = (
        _bits(numbers) if numbers.dtype == bool else pa.py_buffer(np.ascontiguousarray(numbers))
    )
    kind = pa.from_numpy_dtype(numbers.dtype)
    return pa.Array.from_buffers(kind, len(numbers), [_bits(valid), content])


def string_array(offsets: np.ndarray, letters: np.ndarray, valid: Any = None) -> pa.Array:
    """String i is the UTF-8 in letters[offsets[i] : offsets[i + 1]], or null if not `valid`."""
    buffers = [_bits(valid), pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(letters)]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)


def layout_of(strings: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The offsets, from 0, and the letters of which `string_array` would make these strings."""
    _, bounds, letters = strings.buffers()
    offsets = np.frombuffer(bounds, np.int32, len(strings) + 1, 4 * strings.offset)
    return offsets - offsets[0], np.frombuffer(letters or b"", np.uint8)[offsets[0] : offsets[-1]]


def array_of_strings(texts: Sequence[str | None]) -> pa.Array:
    offsets, letters = laid_out([text or "" for text in texts])
    valid = np.fromiter((text is not None for text in texts), bool, len(texts))
    return string_array(offsets, letters, valid)


def repeated(text: str | None, rows: int) -> pa.Array:
    return array_of_strings([text]).take(array_of(np.zeros(rows, np.int32)))


def numbers_of(array: pa.Array) -> np.ndarray:
    """The numbers of an array of integers or floats. A null leaves any number in its place."""
    letter = "f" if pa.types.is_floating(array.type) else "i"
    letter = "u" if pa.types.is_unsigned_integer(array.type) else letter
    dtype = np.dtype(f"{letter}{array.type.byte_width}")
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def present_numbers(array: pa.Array) -> np.ndarray:
    """The same without the nulls."""
    return numbers_of(array.drop_null()) if array.null_count < len(array) else np.empty(0)


def zero_filled(array: pa.Array) -> np.ndarray:
    """The same with 0 for each null."""
    return np.where(flags_of(array.is_valid()), numbers_of(array), 0)


def flags_of(array: pa.Array) -> np.ndarray:
    """An array of booleans without nulls."""
    return numbers_of(array.cast(pa.uint8())).view(bool)


def holds_strings(kind: pa.DataType) -> bool:
    """Text or bytes, of no fixed size."""
    return kind in (*_OFFSET_TYPES, *_VIEW_TYPES)


def string_sizes(array: pa.Array, places: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The bytes of the strings at these places. A null may have any size."""
    content = array.buffers()[1]
    if array.type in _VIEW_TYPES:
        return np.frombuffer(content, np.uint32, 4 * len(array), 16 * array.offset)[::4][places]
    dtype = np.dtype(_OFFSET_TYPES[array.type])
    offsets = np.frombuffer(content, dtype, len(array) + 1, dtype.itemsize * array.offset)
    return offsets[1:][places] - offsets[:-1][places]


def with_nulls(array: pa.Array, flags: np.ndarray) -> pa.Array:
    """Null where a flag is set. Taking by index works on more types than choosing by a mask."""
    return array.take(array_of(np.arange(len(array)), ~flags))


def cells_of_arrays(arrays: Sequence[pa.Array]) -> Cells:
    """Columns of strings as cells. A null is an empty cell."""
    rows = len(arrays[0])
    starts, ends = np.empty((2, rows, len(arrays)), np.uint32)
    pieces, size = [], 0
    for column, array in enumerate(arrays):
        offsets, letters = layout_of(array)
        offsets += size
        pieces.append(letters)
        size += len(letters)
        starts[:, column], ends[:, column] = offsets[:-1], offsets[1:]
        if array.null_count:  # a null may still own some bytes
            ends[:, column] = np.where(flags_of(array.is_null()), offsets[:-1], offsets[1:])
    return Cells(padded(*pieces), starts.ravel(), ends.ravel(), rows)


def strings_at(
    text: np.ndarray, starts: np.ndarray, ends: np.ndarray, valid: Any = None
) -> pa.Array:
    """These spans of a padded text as strings, with null where `valid` is false."""
    from kyiv_ooc.table.encoding.dictionary import gathered

    return string_array(bounds_of(ends - starts), gathered(text, starts, ends), valid)


def _bits(flags: np.ndarray | None) -> pa.Buffer | None:
    return None if flags is None else pa.py_buffer(np.packbits(flags, bitorder="little"))
