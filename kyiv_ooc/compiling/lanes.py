"""Operations on the 32 items of a block at once, one 64-bit lane for each, or on 64 bytes of text.

They are written as LLVM vectors, which LLVM splits into whatever the CPU has: four registers of
AVX-512, eight of AVX2, sixteen of NEON, or plain words.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import types
from numba.extending import models, register_model

from kyiv_ooc.compiling.struct import Bytes, Int32s, Int64s
from kyiv_ooc.compiling.words import (
    ALL_BITS,
    WORD,
    call_llvm,
    compiled_as,
    lowest,
    popcount,
    signed,
)

LANES = 32
VECTOR_BYTES = 64
Lanes: TypeAlias = list[int]

_VECTOR = ir.VectorType(WORD, LANES)
_ZERO = ir.Constant(_VECTOR, None)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    pass


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType("kyiv_lanes")


def _splat(builder: Any, value: Any, count: int = LANES) -> Any:
    zero = ir.Constant(ir.VectorType(value.type, count), None)
    one = builder.insert_element(zero, value, _INDEX(0))
    return builder.shuffle_vector(one, zero, ir.Constant(ir.VectorType(_INDEX, count), None))


def _place(builder: Any, array: Any, at: Any) -> Any:
    vector = ir.VectorType(array.type.pointee, LANES)
    return builder.bitcast(builder.gep(array, [at]), vector.as_pointer())


def _load(builder: Any, array: Any, at: Any) -> Any:
    values = builder.load(_place(builder, array, at), align=4)
    return values if values.type == _VECTOR else builder.zext(values, _VECTOR)


def _store(builder: Any, lanes: Any, array: Any, at: Any) -> None:
    place = _place(builder, array, at)
    narrow = place.type.pointee != _VECTOR
    builder.store(builder.trunc(lanes, place.type.pointee) if narrow else lanes, place, align=4)


def _less(builder: Any, left: Any, right: Any) -> Any:
    halves = ir.VectorType(_INDEX, LANES)  # half the registers to compare
    flags = builder.icmp_signed("<", builder.trunc(left, halves), builder.trunc(right, halves))
    return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), WORD)


def _only(builder: Any, lanes: Any, mask: Any) -> Any:
    narrow = builder.trunc(mask, ir.IntType(LANES))
    flags = builder.bitcast(narrow, ir.VectorType(ir.IntType(1), LANES))
    return builder.select(flags, lanes, _ZERO)


def _popcounts(builder: Any, lanes: Any) -> Any:
    return call_llvm(builder, f"llvm.ctpop.v{LANES}i64", _VECTOR, lanes)


@compiled_as(_LANES, _splat)
def everywhere(value: int) -> Lanes:
    return [value] * LANES


@compiled_as(_LANES, _load)
def load(array: Int32s | Int64s, at: int) -> Lanes:
    return [array[at + lane] for lane in range(LANES)]


@compiled_as(types.void, _store)
def store(lanes: Lanes, array: Int32s | Int64s, at: int) -> None:
    for lane, value in enumerate(lanes):
        array[at + lane] = value


@compiled_as(_LANES, lambda builder, left, right: builder.add(left, right))
def plus(left: Lanes, right: Lanes) -> Lanes:
    return [a + b for a, b in zip(left, right, strict=True)]


@compiled_as(_LANES, lambda builder, left, right: builder.or_(left, right))
def either(left: Lanes, right: Lanes) -> Lanes:
    return [a | b for a, b in zip(left, right, strict=True)]


@compiled_as(_LANES, lambda builder, lanes, word: builder.and_(lanes, _splat(builder, word)))
def within(lanes: Lanes, word: int) -> Lanes:
    """Each lane's rows that are also in `word`."""
    return [value & word for value in lanes]


@compiled_as(_LANES, _popcounts)
def popcounts(lanes: Lanes) -> Lanes:
    return [popcount(value) for value in lanes]


@compiled_as(_LANES, _only)
def only(lanes: Lanes, mask: int) -> Lanes:
    """Zero in the lanes outside `mask`."""
    return [value if mask >> lane & 1 else 0 for lane, value in enumerate(lanes)]


@compiled_as(types.int64, _less)
def less(left: Lanes, right: Lanes) -> int:
    """The mask of the lanes where `left` is the smaller. Both must fit in 32 bits."""
    return sum(1 << lane for lane in range(LANES) if left[lane] < right[lane])


@compiled_as(
    types.int64,
    lambda builder, lanes, limit: _less(
        builder, lanes, _splat(builder, builder.add(limit, WORD(1)))
    ),
)
def at_most(lanes: Lanes, limit: int) -> int:
    return less(lanes, everywhere(limit + 1))


@compiled_as(
    types.int64,
    lambda builder, lanes: call_llvm(builder, f"llvm.vector.reduce.or.v{LANES}i64", WORD, lanes),
)
def union(lanes: Lanes) -> int:
    """The bits that are set in any lane."""
    word = 0
    for value in lanes:
        word |= value
    return word


def _emit_positions(builder: Any, lanes: Any, first: Any) -> Any:
    below = _popcounts(builder, builder.sub(lanes, _splat(builder, WORD(1))))
    position = builder.add(below, _splat(builder, first))
    return builder.select(builder.icmp_signed("!=", lanes, _ZERO), position, _ZERO)


@compiled_as(_LANES, _emit_positions)
def positions(lanes: Lanes, first: int) -> Lanes:
    """Where a lane holds one bit, that bit's position plus `first`; zero where it holds none."""
    return [first + lowest(value) if value else 0 for value in lanes]


def _emit_move_down(builder: Any, lanes: Any, chosen: Any, places: Any) -> Any:
    moved = builder.and_(lanes, _splat(builder, chosen))
    return builder.or_(builder.xor(lanes, moved), builder.lshr(moved, _splat(builder, places)))


@compiled_as(_LANES, _emit_move_down)
def move_down(lanes: Lanes, chosen: int, places: int) -> Lanes:
    """Shift the `chosen` bits of each lane down, and leave the others where they are."""
    return [signed(value & ~chosen | (value & chosen & ALL_BITS) >> places) for value in lanes]


@compiled_as(_LANES, lambda builder, lanes, places: builder.shl(lanes, _splat(builder, places)))
def move_up(lanes: Lanes, places: int) -> Lanes:
    return [signed(value << places) for value in lanes]


def _emit_marks(builder: Any, text: Any, at: Any, *wanted: Any) -> Any:
    byte = ir.IntType(8)
    vector = ir.VectorType(byte, VECTOR_BYTES)
    piece = builder.load(builder.bitcast(builder.gep(text, [at]), vector.as_pointer()), align=1)
    marks = WORD(0)
    for value in wanted:
        copies = _splat(builder, builder.trunc(value, byte), VECTOR_BYTES)
        marks = builder.or_(marks, builder.bitcast(builder.icmp_signed("==", piece, copies), WORD))
    return marks


@compiled_as(types.int64, _emit_marks)
def marks_at(text: Bytes, at: int, *wanted: int) -> int:
    """One bit for each of the next VECTOR_BYTES bytes: whether it is one of `wanted`."""
    piece = bytes(text[at : at + VECTOR_BYTES])
    return signed(sum(1 << place for place, byte in enumerate(piece) if byte in wanted))
