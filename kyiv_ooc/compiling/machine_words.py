"""The few machine operations that the kernels need and numba does not offer.

Each is defined twice: in LLVM for compiled kernels, and in Python for runs with the JIT off.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from kyiv_ooc.compiling.jit import DISABLED

VECTOR_BYTES = 64

_SALT = 0x2545F4914F6CDD1D
_FACTOR = 0x5851F42D4C957F2D
_BYTE, _LANE, _WORD, _DOUBLE_WORD = (ir.IntType(bits) for bits in (8, 32, 64, 128))


def _load(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    place = builder.gep(array.data, [arguments[1]])
    return builder.load(builder.bitcast(place, kind.as_pointer()), align=1)


def _word_at(typing_context: Any, text: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = _load(context, builder, signature, arguments, _WORD)
        return word if np.little_endian else builder.bswap(word)

    return types.int64(text, types.int64), generate


def _marks_at(typing_context: Any, text: Any, at: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(_BYTE, VECTOR_BYTES)
        loaded = _load(context, builder, signature, arguments, vector)
        everywhere = ir.Constant(ir.VectorType(_LANE, VECTOR_BYTES), None)
        found = ir.Constant(ir.VectorType(ir.IntType(1), VECTOR_BYTES), None)
        for byte in (*arguments[2:], _BYTE(ord("\n")), _BYTE(ord("\r"))):
            lane = builder.insert_element(ir.Constant(vector, None), byte, _LANE(0))
            wanted = builder.shuffle_vector(lane, lane, everywhere)
            found = builder.or_(found, builder.icmp_unsigned("==", loaded, wanted))
        marks = builder.bitcast(found, _WORD)
        return marks if np.little_endian else builder.bitreverse(marks)

    return types.int64(text, types.int64, types.uint8, types.uint8), generate


def _lowest_bit(typing_context: Any, marks: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


def _mix(typing_context: Any, word: Any, seed: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        salted = builder.add(arguments[0], builder.mul(arguments[1], _WORD(_SALT)))
        product = builder.mul(builder.zext(salted, _DOUBLE_WORD), _DOUBLE_WORD(_FACTOR))
        folded = builder.xor(product, builder.lshr(product, _DOUBLE_WORD(64)))
        return builder.trunc(folded, _WORD)

    return types.int64(types.int64, types.int64), generate


def _compiled_as(definition: Callable[..., Any]) -> Callable[[Any], Any]:
    return lambda in_python: in_python if DISABLED else intrinsic(definition)


@_compiled_as(_word_at)
def word_at(text: np.ndarray, at: int) -> np.int64:
    """Eight bytes of text, the first in the lowest place."""
    return text[at : at + 8].view("<i8")[0]


@_compiled_as(_marks_at)
def marks_at(text: np.ndarray, at: int, first: int, second: int) -> int:
    """One bit for each of the next VECTOR_BYTES bytes: is it a line break, or one of these two?"""
    piece = text[at : at + VECTOR_BYTES]
    found = (piece == first) | (piece == second) | (piece == ord("\n")) | (piece == ord("\r"))
    return int.from_bytes(np.packbits(found, bitorder="little").tobytes(), "little")


@_compiled_as(_lowest_bit)
def lowest_bit(marks: int) -> int:
    """The position of the lowest set bit."""
    return (marks & -marks).bit_length() - 1


@_compiled_as(_mix)
def mix(word: int, seed: int) -> np.int64:
    """A hash of two words."""
    product = (int(word) + int(seed) * _SALT) % 2**64 * _FACTOR
    return np.uint64((product ^ product >> 64) % 2**64).astype(np.int64)
