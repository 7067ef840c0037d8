"""Vector operations: on the counts of a block's 32 items, on 8 masks of items, and on text.

They are written as LLVM vectors, which LLVM splits into whatever registers the CPU has: those of
AVX-512, AVX2 or NEON, or plain words. Lanes have 32 bits.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import models, register_model

from kyiv_ooc.jit import inlined
from kyiv_ooc.jit.struct import Bytes, Int32s, Int64s
from kyiv_ooc.jit.words import WORD, as_int32, call_llvm, compiled_as, signed, word_at

LANES = 32
MASKS = 8
VECTOR_BYTES = 64

Counts: TypeAlias = list[int]
"""LANES numbers, or masks of rows: one for each item of a block."""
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


def _compare(builder: Any, relation: str, left: Any, right: Any) -> Any:
    flags = builder.icmp_signed(relation, left, right)
    return builder.zext(builder.bitcast(flags, ir.IntType(left.type.count)), WORD)


def _lanes_of(builder: Any, mask: Any) -> Any:
    bits = ir.Constant(_COUNTS.vector, [1 << lane for lane in range(LANES)])
    chosen = builder.icmp_signed("==", builder.and_(_splat(builder, mask, LANES), bits), bits)
    return builder.sext(chosen, _COUNTS.vector)


def _bits_of(flags: list[bool]) -> int:
    return sum(1 << lane for lane, flag in enumerate(flags) if flag)


def _lane_by_lane(emit: Callable[..., Any], operation: Callable[[int, int], int]) -> Any:
    """An operation on two vectors of one length: its LLVM code, and its meaning for one lane."""

    def apply(left: list[int], right: list[int]) -> list[int]:
        return [as_int32(operation(a, b)) for a, b in zip(left, right, strict=True)]

    return compiled_as(None, emit)(apply)


def _emit_larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_signed(">", left, right), left, right)


either = _lane_by_lane(ir.IRBuilder.or_, operator.or_)
both = _lane_by_lane(ir.IRBuilder.and_, operator.and_)
differing = _lane_by_lane(ir.IRBuilder.xor, operator.xor)
without = _lane_by_lane(lambda builder, a, b: builder.and_(a, builder.not_(b)), lambda a, b: a & ~b)
plus = _lane_by_lane(ir.IRBuilder.add, operator.add)
larger = _lane_by_lane(_emit_larger, max)


@compiled_as(_COUNTS, lambda builder, value: _splat(builder, value, LANES))
def counts_of(value: int) -> Counts:
    return [as_int32(value)] * LANES


@compiled_as(_COUNTS, _load)
def load_counts(array: Int32s, at: int) -> Counts:
    return [array[at + lane] for lane in range(LANES)]


@compiled_as(types.void, _store)
def store(vector: Counts | Masks, array: Int32s, at: int) -> None:
    for lane, value in enumerate(vector):
        array[at + lane] = value


@compiled_as(_COUNTS, _lanes_of)
def lanes_of(mask: int) -> Counts:
    """All bits set in the lanes of `mask`, and none in the others."""
    return [-(mask >> lane & 1) for lane in range(LANES)]


@inlined
def add_where(counts: Counts, mask: int, value: int) -> Counts:
    """Add `value` in the lanes of `mask`."""
    return plus(counts, both(lanes_of(mask), counts_of(value)))


@compiled_as(types.int64, lambda builder, left, right: _compare(builder, "<", left, right))
def less(left: Counts, right: Counts) -> int:
    """The mask of the lanes where `left` is the smaller."""
    return _bits_of([a < b for a, b in zip(left, right, strict=True)])


@inlined
def at_most(counts: Counts, limit: int) -> int:
    """The mask of the lanes that do not exceed `limit`."""
    return less(counts_of(limit), counts) ^ 0xFFFFFFFF


def _emit_add_above(builder: Any, counts: Any, values: Any, limit: Any) -> Any:
    above = builder.icmp_signed(">", values, _splat(builder, limit, LANES))
    return builder.add(counts, builder.zext(above, counts.type))


@compiled_as(_COUNTS, _emit_add_above)
def add_above(counts: Counts, values: Counts, limit: int) -> Counts:
    """Add 1 in the lanes whose value is above `limit`."""
    return [count + (value > limit) for count, value in zip(counts, values, strict=True)]


def _emit_gather(builder: Any, array: Any, at: Any, stride: Any) -> Any:
    values = ir.Constant(_COUNTS.vector, None)
    for lane in range(LANES):
        value = builder.load(builder.gep(array, [builder.add(at, builder.mul(stride, WORD(lane)))]))
        values = builder.insert_element(values, value, _LANE(lane))
    return values


@compiled_as(_COUNTS, _emit_gather)
def gather(array: Int32s, at: int, stride: int) -> Counts:
    return [array[at + lane * stride] for lane in range(LANES)]


def _emit_scatter(builder: Any, values: Any, array: Any, at: Any, stride: Any) -> None:
    for lane in range(LANES):
        builder.store(builder.extract_element(values, _LANE(lane)), builder.gep(array, [at]))
        at = builder.add(at, stride)


@compiled_as(types.void, _emit_scatter)
def scatter(values: Counts, array: Int32s, at: int, stride: int) -> None:
    for lane, value in enumerate(values):
        array[at + lane * stride] = value


def _emit_add_to_words(builder: Any, array: Any, at: Any, mask: Any, value: Any) -> None:
    words = _load(builder, array, at)
    shifts = ir.Constant(words.type, [63 - lane for lane in range(LANES)])
    moved, zero = builder.shl(_splat(builder, mask, LANES, WORD), shifts), words.type(None)
    added = builder.select(
        builder.icmp_signed("<", moved, zero), _splat(builder, value, LANES, WORD), zero
    )
    _store(builder, builder.add(words, added), array, at)


@compiled_as(types.void, _emit_add_to_words)
def add_to_words(array: Int64s, at: int, mask: int, value: int) -> None:
    """Add `value` to those of the LANES words from `at` that are in the mask."""
    for lane in range(LANES):
        array[at + lane] = signed(array[at + lane] + value * (mask >> lane & 1))


def _emit_copy(builder: Any, memory: Any, address: Any, lane: Any, into: Any, at: Any) -> None:
    halves = ir.VectorType(_LANE, 2 * MASKS)
    place = builder.bitcast(builder.gep(memory, [address]), halves.as_pointer())
    moved = builder.shl(builder.load(place, align=1), halves([0, 5] * MASKS))
    words = builder.bitcast(moved, ir.VectorType(WORD, MASKS))
    _store(
        builder,
        builder.or_(words, _splat(builder, builder.shl(lane, WORD(32)), MASKS, WORD)),
        into,
        at,
    )


@compiled_as(types.void, _emit_copy)
def copy_as_candidates(memory: Bytes, address: int, lane: int, into: Int64s, at: int) -> None:
    """Copy MASKS words, and put the five bits of `lane` between the two halves of each."""
    for offset in range(MASKS):
        word = word_at(memory, address + 8 * offset)
        into[at + offset] = signed(word >> 32 << 37 | lane << 32 | word & 0xFFFFFFFF)


def _emit_transposed(builder: Any, masks: Any) -> Any:
    """Swap the two off-diagonal squares of each square of bits, for each size of square."""

    def constant(values: Any) -> Any:
        return ir.Constant(masks.type, list(values))

    for half in (16, 8, 4, 2, 1):
        is_upper = [bool(lane & half) for lane in range(LANES)]
        others = builder.shuffle_vector(masks, masks, constant(at ^ half for at in range(LANES)))
        shift = constant([half] * LANES)
        moved = builder.select(
            ir.Constant(ir.VectorType(ir.IntType(1), LANES), is_upper),
            builder.lshr(others, shift),
            builder.shl(others, shift),
        )
        staying = constant(_bits_of([bit == upper for bit in is_upper]) for upper in is_upper)
        masks = builder.xor(moved, builder.and_(builder.xor(masks, moved), staying))
    return masks


@compiled_as(_COUNTS, _emit_transposed)
def transposed(masks: Counts) -> Counts:
    """Bit b of lane l becomes bit l of lane b."""
    text = [format(mask & 0xFFFFFFFF, "032b") for mask in reversed(masks)]
    return [as_int32(int("".join(bits), 2)) for bits in reversed(list(zip(*text, strict=True)))]


def _emit_add_byte_counts(builder: Any, counts: Any, masks: Any) -> Any:
    as_bytes = builder.bitcast(masks, ir.VectorType(ir.IntType(8), 4 * LANES))
    added = call_llvm(builder, "llvm.ctpop.v128i8", as_bytes.type, as_bytes)
    return builder.add(counts, builder.bitcast(added, counts.type))


@compiled_as(_COUNTS, _emit_add_byte_counts)
def add_byte_counts(counts: Counts, masks: Counts) -> Counts:
    """Count the bits of each byte in that byte, which has room for 31 such additions."""
    added = np.bitwise_count(np.array(masks, np.int32).view(np.uint8)).view(np.int32)
    return (np.array(counts, np.int32) + added).tolist()


def _emit_byte_sums(builder: Any, sums: Any) -> Any:
    for width, halves in ((8, 0x00FF00FF), (16, 0xFFFF)):
        mask, high = sums.type([halves] * LANES), builder.lshr(sums, sums.type([width] * LANES))
        sums = builder.add(builder.and_(sums, mask), builder.and_(high, mask))
    return sums


@compiled_as(_COUNTS, _emit_byte_sums)
def byte_sums(counts: Counts) -> Counts:
    return [sum(count.to_bytes(4, "little", signed=True)) for count in counts]


def _emit_union(builder: Any, masks: Any) -> Any:
    return builder.zext(call_llvm(builder, "llvm.vector.reduce.or.v32i32", _LANE, masks), WORD)


@compiled_as(types.int64, _emit_union)
def union(masks: Counts) -> int:
    return functools.reduce(operator.or_, masks) & 0xFFFFFFFF


@compiled_as(_MASKS, lambda builder, mask: _splat(builder, mask, MASKS))
def masks_of(mask: int) -> Masks:
    return [as_int32(mask)] * MASKS


@compiled_as(_MASKS, lambda builder, array, at: _load(builder, array, at, MASKS))
def load_masks(array: Int32s, at: int) -> Masks:
    return [array[at + lane] for lane in range(MASKS)]


@compiled_as(types.int64, lambda builder, masks: _compare(builder, "!=", masks, masks.type(None)))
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


def _emit_distances(builder: Any, array: Any, at: Any, value: Any) -> Any:
    numbers = builder.zext(_load(builder, array, at), _COUNTS.vector)
    differences = builder.sub(numbers, _splat(builder, value, LANES))
    return _emit_larger(builder, differences, builder.neg(differences))


@compiled_as(_COUNTS, _emit_distances)
def distances(array: Any, at: int, value: int) -> Counts:
    """How far each of LANES unsigned 16-bit numbers is from `value`."""
    return [abs(int(number) - int(value)) for number in array[at : at + LANES]]


def _emit_remainders(builder: Any, value: Any, amounts: Any, shift: Any) -> Any:
    taken = builder.lshr(amounts, _splat(builder, shift, LANES))
    left = builder.sub(_splat(builder, value, LANES), taken)
    return _emit_larger(builder, left, ir.Constant(left.type, None))


@compiled_as(_COUNTS, _emit_remainders)
def remainders(value: int, amounts: Counts, shift: int) -> Counts:
    """What is left of `value`, or else 0, when each amount is shifted down and taken from it."""
    return [max(0, int(value) - (amount >> shift)) for amount in amounts]
