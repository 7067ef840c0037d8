"""Vector operations: on the counts of a block's 32 items, on 8 masks of items, and on text.

They are written as LLVM vectors, which LLVM splits into whatever registers the CPU has: those of
AVX-512, AVX2 or NEON, or plain words. Lanes have 32 bits.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import types
from numba.extending import models, register_model

from kyiv_ooc.compiling.struct import Bytes, Int32s, Int64s
from kyiv_ooc.compiling.words import WORD, as_int32, compiled_as, signed

LANES = 32
MASKS = 8
VECTOR_BYTES = 64

Counts: TypeAlias = list[int]
"""LANES numbers, one for each item of a block."""
Masks: TypeAlias = list[int]
"""MASKS masks, each with a bit for each item of a block."""

_LANE = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.vector = ir.VectorType(_LANE, lanes)
        super().__init__(f"kyiv_vector_{lanes}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, kind.vector)


_COUNTS, _MASKS = _VectorType(LANES), _VectorType(MASKS)


def _splat(builder: Any, value: Any, count: int, kind: Any = _LANE) -> Any:
    zero = ir.Constant(ir.VectorType(kind, count), None)
    one = builder.insert_element(zero, builder.trunc(value, kind), _LANE(0))
    return builder.shuffle_vector(one, zero, ir.Constant(ir.VectorType(_LANE, count), None))


def _place(builder: Any, array: Any, at: Any, count: int) -> Any:
    vector = ir.VectorType(array.type.pointee, count)
    return builder.bitcast(builder.gep(array, [at]), vector.as_pointer())


def _load(builder: Any, array: Any, at: Any, count: int = LANES) -> Any:
    return builder.load(_place(builder, array, at, count), align=1)


def _store(builder: Any, vector: Any, array: Any, at: Any) -> None:
    builder.store(vector, _place(builder, array, at, vector.type.count), align=1)


def _compare(builder: Any, operator: str, left: Any, right: Any) -> Any:
    flags = builder.icmp_signed(operator, left, right)
    return builder.zext(builder.bitcast(flags, ir.IntType(left.type.count)), WORD)


def _add_where(builder: Any, vector: Any, mask: Any, value: Any) -> Any:
    bits = ir.Constant(_COUNTS.vector, [1 << lane for lane in range(LANES)])
    chosen = builder.icmp_signed("==", builder.and_(_splat(builder, mask, LANES), bits), bits)
    added = _splat(builder, value, LANES, vector.type.element)
    return builder.add(vector, builder.select(chosen, added, ir.Constant(vector.type, None)))


def _bits_of(flags: list[bool]) -> int:
    return sum(1 << lane for lane, flag in enumerate(flags) if flag)


@compiled_as(_COUNTS, lambda builder, value: _splat(builder, value, LANES))
def counts_of(value: int) -> Counts:
    return [value] * LANES


@compiled_as(_COUNTS, _load)
def load_counts(array: Int32s, at: int) -> Counts:
    return [array[at + lane] for lane in range(LANES)]


@compiled_as(types.void, _store)
def store(vector: Counts | Masks, array: Int32s, at: int) -> None:
    for lane, value in enumerate(vector):
        array[at + lane] = value


@compiled_as(_COUNTS, _add_where)
def add_where(counts: Counts, mask: int, value: int) -> Counts:
    """Add `value` in the lanes of `mask`."""
    return [count + value * (mask >> lane & 1) for lane, count in enumerate(counts)]


def _emit_add_to_totals(builder: Any, totals: Any, at: Any, mask: Any, value: Any) -> None:
    _store(builder, _add_where(builder, _load(builder, totals, at), mask, value), totals, at)


@compiled_as(types.void, _emit_add_to_totals)
def add_to_totals(totals: Int64s, at: int, mask: int, value: int) -> None:
    """`add_where` for 64-bit numbers in an array."""
    for lane in range(LANES):
        totals[at + lane] += value * (mask >> lane & 1)


@compiled_as(types.int64, lambda builder, left, right: _compare(builder, "<", left, right))
def less(left: Counts, right: Counts) -> int:
    """The mask of the lanes where `left` is the smaller."""
    return _bits_of([a < b for a, b in zip(left, right, strict=True)])


def _emit_at_most(builder: Any, counts: Any, limit: Any) -> Any:
    return _compare(builder, "<=", counts, _splat(builder, limit, LANES))


@compiled_as(types.int64, _emit_at_most)
def at_most(counts: Counts, limit: int) -> int:
    return _bits_of([count <= limit for count in counts])


def _emit_having_bit(builder: Any, array: Any, at: Any, bit: Any) -> Any:
    on_top = builder.shl(_load(builder, array, at), _splat(builder, builder.sub(WORD(31), bit), 32))
    return _compare(builder, "<", on_top, ir.Constant(on_top.type, None))


@compiled_as(types.int64, _emit_having_bit)
def having_bit(array: Int32s, at: int, bit: int) -> int:
    """Which of the next LANES elements have that bit set."""
    return _bits_of([array[at + lane] >> bit & 1 for lane in range(LANES)])


@compiled_as(_MASKS, lambda builder, mask: _splat(builder, mask, MASKS))
def masks_of(mask: int) -> Masks:
    return [as_int32(mask)] * MASKS


@compiled_as(_MASKS, lambda builder, array, at: _load(builder, array, at, MASKS))
def load_masks(array: Int32s, at: int) -> Masks:
    return [array[at + lane] for lane in range(MASKS)]


@compiled_as(_MASKS, lambda builder, left, right: builder.or_(left, right))
def either(left: Masks, right: Masks) -> Masks:
    return [a | b for a, b in zip(left, right, strict=True)]


@compiled_as(_MASKS, lambda builder, left, right: builder.and_(left, right))
def both(left: Masks, right: Masks) -> Masks:
    return [a & b for a, b in zip(left, right, strict=True)]


@compiled_as(_MASKS, lambda builder, left, right: builder.and_(left, builder.not_(right)))
def without(left: Masks, right: Masks) -> Masks:
    return [a & ~b for a, b in zip(left, right, strict=True)]


def _emit_not_empty(builder: Any, masks: Any) -> Any:
    return _compare(builder, "!=", masks, ir.Constant(masks.type, None))


@compiled_as(types.int64, _emit_not_empty)
def not_empty(masks: Masks) -> int:
    """One bit for each mask: whether it holds any item."""
    return _bits_of([mask != 0 for mask in masks])


def _emit_marks(builder: Any, text: Any, at: Any, *wanted: Any) -> Any:
    piece, marks = _load(builder, text, at, VECTOR_BYTES), WORD(0)
    for value in wanted:
        copies = _splat(builder, value, VECTOR_BYTES, ir.IntType(8))
        marks = builder.or_(marks, _compare(builder, "==", piece, copies))
    return marks


@compiled_as(types.int64, _emit_marks)
def marks_at(text: Bytes, at: int, *wanted: int) -> int:
    """One bit for each of the next VECTOR_BYTES bytes: whether it is one of `wanted`."""
    piece = bytes(text[at : at + VECTOR_BYTES])
    return signed(sum(1 << place for place, byte in enumerate(piece) if byte in wanted))
