"""One type for a column whose type differs from file to file of a folder.

1.5 and 1.50 must be one value, as must one instant in two time zones, while one second and one
millisecond must not.
"""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.texts.arrow import as_text, without_dictionary


def common_field(fields: Sequence[pa.Field]) -> pa.Field:
    """The first field, with a type that holds them all. Where no other does, that is text."""
    first = fields[0].with_nullable(any(field.nullable for field in fields))
    kinds = [field.type for field in fields]
    if all(kind == first.type for kind in kinds):
        return first
    kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    if any(map(pa.types.is_decimal, kinds)) and any(map(pa.types.is_floating, kinds)):
        return first.with_type(pa.string())  # a float would round the decimals
    zones = [kind.tz for kind in kinds if _has_zone(kind)]
    kinds = [pa.timestamp(kind.unit, zones[0]) if _has_zone(kind) else kind for kind in kinds]
    schemas = [pa.schema([first.with_nullable(True).with_type(kind)]) for kind in kinds]
    try:
        return first.with_type(pa.unify_schemas(schemas, promote_options="permissive")[0].type)
    except pa.ArrowException:
        return first.with_type(pa.string())


def converted(array: pa.Array, kind: pa.DataType, name: str) -> pa.Array:
    """Part of the column `name` in its common type."""
    if array.type == kind:
        return array
    array = without_dictionary(array)
    if kind == pa.string():
        text = as_text(array, name)
        is_decimal = pa.types.is_decimal(array.type)
        return pc.replace_substring_regex(text, r"(\.\d*[1-9])0+$", r"\1") if is_decimal else text
    try:
        return array.cast(kind)
    except pa.ArrowException:
        raise InputError(
            f"Column {listed([name])} changes its type from one file to another, and no type holds "
            "all its values exactly. Save the files with one type, or leave the column out."
        ) from None


def _has_zone(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) and kind.tz is not None
