"""Arrow's types and Python's objects as text."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.arrays import array_of, array_of_strings, numbers_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.objects import text_of
from kyiv_ooc.table.texts.zones import zoned_text


def as_text(array: pa.Array, name: str) -> pa.Array:
    """The values of the column `name` as strings. Null and NaN become null."""
    array = _decoded(array)
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return _extension_as_text(array, name)
    if pa.types.is_dictionary(kind):
        return as_text(array.dictionary, name).take(array.indices)
    if pa.types.is_floating(kind):
        return _floats_as_text(array)
    if pa.types.is_decimal(kind):
        return _keeping_groups(array.cast(pa.string()), r"^(-?\d+)\.0+$")
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        zeros = r"(\.\d*[1-9])0+(Z|[-+]\d+)?$|\.0+(Z|[-+]\d+)?$"
        text = zoned_text(array) if getattr(kind, "tz", None) else array.cast(pa.string())
        return _keeping_groups(_keeping_groups(text, zeros), r"^(.*) 00:00:00$")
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
        return objects_as_text(array.cast(pa.large_binary()).to_pylist())


def objects_as_text(values: Sequence[Any], text: Callable[[Any], str] = text_of) -> pa.Array:
    """Python objects of any mix of types as strings. None and NaN become null."""
    return array_of_strings([text(value) or ("" if _is_text(value) else None) for value in values])


def _decoded(array: pa.Array) -> pa.Array:
    """Without runs, and without a dictionary that is longer than the array itself."""
    if pa.types.is_run_end_encoded(array.type):
        return _decoded(pc.run_end_decode(array))
    if pa.types.is_dictionary(array.type) and len(array.dictionary) > len(array):
        return without_dictionary(array)
    return array


def without_dictionary(array: pa.Array) -> pa.Array:
    if not pa.types.is_dictionary(array.type):
        return array
    entries = array.dictionary
    # Arrow cannot take from views, in which polars keeps its categories.
    if pa.types.is_string_view(entries.type):
        entries = entries.cast(pa.large_string())
    elif pa.types.is_binary_view(entries.type):
        entries = entries.cast(pa.large_binary())
    return entries.take(array.indices)


def _is_text(value: Any) -> bool:
    return isinstance(value, str | bytes)


def _extension_as_text(array: pa.Array, name: str) -> pa.Array:
    if array.type.extension_name == "arrow.uuid":
        return objects_as_text(array.to_pylist())
    if array.type.extension_name in ("pandas.interval", "pandas.period"):
        values = array.type.to_pandas_dtype().__from_arrow__(array)
        pairs = zip(values, values.isna(), strict=True)
        return objects_as_text([None if missing else value for value, missing in pairs])
    return as_text(array.storage, name)


def _keeping_groups(text: pa.Array, pattern: str) -> pa.Array:
    """Keep only the pattern's groups, so that a value reads alike at every precision."""
    groups = "".join(f"\\{number + 1}" for number in range(pattern.count("(")))
    return pc.replace_substring_regex(text, pattern, groups)


def _floats_as_text(array: pa.Array) -> pa.Array:
    """Whole numbers in full and without ".0"; others in the fewest digits that identify them."""
    if pa.types.is_float16(array.type):
        array = array.cast(pa.float32())
    numbers = numbers_of(array)
    with np.errstate(invalid="ignore"):
        whole = (np.floor(numbers) == numbers) & (np.abs(numbers) < 2.0**63)
    text = array_of(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
    if not whole.all():
        text = pc.if_else(array_of(whole), text, array.cast(pa.string()))
    return pc.if_else(array.is_null(nan_is_null=True), pa.nulls(len(array), pa.string()), text)
