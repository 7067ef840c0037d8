"""Typed columns as text: Arrow record batches of any source, and the cells that they hold."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.table.cells import BLOCK_CELLS, MAX_ROW_BYTES, Cells, Reader, padded, unreadable
from kyiv_ooc.table.columns import listed, unique_names
from kyiv_ooc.table.encoded import string_array
from kyiv_ooc.table.objects import laid_out, text_of

BLOCK_BYTES = 4 << 20
DAMAGE = (pa.ArrowException, OSError, ValueError)
"""What Arrow raises for a damaged file."""
_LIBRARY_BYTES = 40 << 20
"""Arrow's code as it is paged in, and what its allocator keeps back."""


class ArrowReader(Reader):
    """A source that gives its columns as Arrow arrays."""

    def __init__(self, names: Sequence[str], label: str, kind: str, rows: int | None) -> None:
        unique, notices = unique_names(names)
        super().__init__(unique)
        self.notices += notices
        self.buffer_bytes = _LIBRARY_BYTES
        self._label, self._kind, self._rows = label, kind, rows

    @abstractmethod
    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        """These columns, a bounded number of rows at a time."""

    def describe(self) -> str:
        return self._label

    def details(self) -> dict[str, Any]:
        return {"format": self._kind}

    def cells(self, positions: Sequence[int]) -> Iterator[Cells]:
        names, done = [self.names[position] for position in positions], 0
        try:
            for arrays in self.batches(positions):
                for piece in _small_pieces(arrays):
                    done += len(piece[0])
                    self.fraction = done / self._rows if self._rows else None
                    yield _cells_of(piece, names)
        except MemoryError:
            raise ResourceError(
                f"There is not enough memory to unpack {self._label}. Save it in smaller batches."
            ) from None
        except DAMAGE:
            raise unreadable(f"After row {done:,}, the input", self._label) from None
        if self._rows is not None and done != self._rows:
            raise unreadable(f"After row {done:,}, the input", self._label)


def batch_rows(width: int) -> int:
    """Enough rows that the work on each column outweighs the calls."""
    return max(BLOCK_CELLS // width, min(64, 4 * BLOCK_CELLS // width), 1)


def as_text(array: pa.Array, name: str) -> pa.Array:
    """A column as strings, null or empty where it is missing."""
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return _extension_as_text(array, name)
    if pa.types.is_dictionary(kind):
        if len(array.dictionary) > len(array):
            return as_text(array.dictionary_decode(), name)
        return as_text(array.dictionary, name).take(array.indices)
    if pa.types.is_run_end_encoded(kind):
        return as_text(pc.run_end_decode(array), name)
    if pa.types.is_floating(kind):
        return _floats_as_text(array)
    if pa.types.is_decimal(kind):
        return _without(array.cast(pa.string()), r"^(-?\d+)\.0+$")
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        text = _without(array.cast(pa.string()), r"(\.\d*[1-9])0+(Z|[-+]\d+)?$|\.0+(Z|[-+]\d+)?$")
        return _without(text, r"^(.*) 00:00:00$")
    try:
        text = array.cast(pa.string())
        text.validate(full=True)
        return text
    except pa.ArrowNotImplementedError:
        raise InputError(
            f"Column {listed([name])} holds lists, records or other values with no plain text. "
            "Leave it out with --exclude, or choose the keys with --columns."
        ) from None
    except pa.ArrowInvalid:
        return from_objects(array.cast(pa.large_binary()).to_pylist())


def from_objects(values: Sequence[Any]) -> pa.Array:
    """Python objects of any mix of types as text."""
    return string_array(*laid_out(list(map(text_of, values))))


def from_pandas_objects(values: Any) -> pa.Array:
    pairs = zip(values, values.isna(), strict=True)
    return from_objects([None if missing else value for value, missing in pairs])


def repeated(text: str, rows: int) -> pa.Array:
    return from_objects([text]).take(array_of(np.zeros(rows, np.int32)))


def array_of(numbers: np.ndarray) -> pa.Array:
    """Unlike `pa.array`, this never imports pandas."""
    kind = pa.from_numpy_dtype(numbers.dtype)
    return pa.Array.from_buffers(kind, len(numbers), [None, pa.py_buffer(numbers)])


def _extension_as_text(array: pa.Array, name: str) -> pa.Array:
    if array.type.extension_name == "arrow.uuid":
        return from_objects(array.to_pylist())
    if array.type.extension_name in ("pandas.interval", "pandas.period"):
        return from_pandas_objects(array.type.to_pandas_dtype().__from_arrow__(array))
    return as_text(array.storage, name)


def _without(text: pa.Array, pattern: str) -> pa.Array:
    """Keep only the pattern's groups, so that a value reads alike at every precision."""
    groups = "".join(f"\\{number + 1}" for number in range(pattern.count("(")))
    return pc.replace_substring_regex(text, pattern, groups)


def _floats_as_text(array: pa.Array) -> pa.Array:
    """Whole numbers in full and without ".0"; others in the fewest digits that identify them."""
    if pa.types.is_float16(array.type):
        array = array.cast(pa.float32())
    dtype = np.dtype(f"f{array.type.byte_width}")
    numbers = np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)
    with np.errstate(invalid="ignore"):
        whole = (np.floor(numbers) == numbers) & (np.abs(numbers) < 2.0**63)
    integers = array_of(np.where(whole, numbers, 0).astype(np.int64))
    text = integers.cast(pa.string())
    if not whole.all():
        flags = array_of(whole.view(np.uint8)).cast(pa.bool_())
        text = pc.if_else(flags, text, array.cast(pa.string()))
    return pc.if_else(array.is_null(nan_is_null=True), pa.nulls(len(array), pa.string()), text)


def _small_pieces(arrays: list[pa.Array]) -> Iterator[list[pa.Array]]:
    rows, step = len(arrays[0]), batch_rows(len(arrays))
    for start in range(0, rows, step):
        piece = arrays if rows <= step else [array.slice(start, step) for array in arrays]
        length = len(piece[0])
        if length > 1 and sum(map(_text_bytes, piece)) > BLOCK_BYTES:
            yield from _small_pieces([array.slice(0, length // 2) for array in piece])
            yield from _small_pieces([array.slice(length // 2) for array in piece])
        else:
            yield piece


def _text_bytes(array: pa.Array) -> int:
    """About how large the column is once it is spelled out."""
    if pa.types.is_dictionary(array.type):
        return len(array) * _text_bytes(array.dictionary) // max(1, len(array.dictionary))
    if pa.types.is_string_view(array.type) or pa.types.is_binary_view(array.type):
        views = np.frombuffer(array.buffers()[1], np.int32, 4 * len(array), 16 * array.offset)
        return int(views[::4].sum())
    return 0 if pa.types.is_primitive(array.type) else array.nbytes


def _cells_of(arrays: list[pa.Array], names: list[str]) -> Cells:
    rows = len(arrays[0])
    starts, ends = np.empty((2, rows, len(arrays)), np.uint32)
    pieces, size = [], 0
    for column, (array, name) in enumerate(zip(arrays, names, strict=True)):
        text = as_text(array, name)
        validity, offset_buffer, letters = text.buffers()
        offsets = np.frombuffer(offset_buffer, np.int32, rows + 1, 4 * text.offset)
        pieces.append(np.frombuffer(letters or b"", np.uint8)[offsets[0] : offsets[-1]])
        offsets = offsets + (size - offsets[0])
        size += len(pieces[-1])
        starts[:, column], ends[:, column] = offsets[:-1], offsets[1:]
        if text.null_count:  # a null may still own some bytes
            bits = np.frombuffer(validity, np.uint8)[text.offset // 8 :]
            valid = np.unpackbits(bits, count=text.offset % 8 + rows, bitorder="little")[-rows:]
            ends[:, column] = np.where(valid, offsets[1:], offsets[:-1])
        if size > MAX_ROW_BYTES and rows == 1:
            raise InputError(
                f"Column {listed([name])} takes a row past the limit of {MAX_ROW_BYTES >> 20} MiB "
                "for a row or a cell. Leave it out with --exclude."
            )
    return Cells(padded(*pieces), starts.ravel(), ends.ravel(), rows)
