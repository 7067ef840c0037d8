"""Thrift's compact protocol, as far as Parquet's page headers and footer need it."""

from typing import Any


class Long(int):
    """An i64. A plain int is an i32."""


class Struct(bytes):
    """An encoded struct."""


_TYPE_CODES = {int: 5, Long: 6, bytes: 8, list: 9, Struct: 12}


def struct(**fields: tuple[int, Any]) -> Struct:
    """Each field as name=(id, value), in ascending order of id. A value of None is left out."""
    encoded, previous = bytearray(), 0
    for number, value in fields.values():
        if value is not None:
            encoded.append((number - previous) << 4 | _TYPE_CODES[type(value)])
            encoded += _encoded(value)
            previous = number
    return Struct(encoded + b"\0")


def varint(number: int) -> bytes:
    encoded = bytearray()
    while number >= 0x80:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


def _encoded(value: Any) -> bytes:
    if isinstance(value, int):
        return varint(2 * value)  # the zigzag form; nothing here is negative
    if isinstance(value, Struct):
        return value
    if isinstance(value, bytes):
        return varint(len(value)) + value
    code = _TYPE_CODES[type(value[0]) if value else Struct]
    head = bytes([min(len(value), 15) << 4 | code]) + (varint(len(value)) if value[14:] else b"")
    return head + b"".join(map(_encoded, value))
