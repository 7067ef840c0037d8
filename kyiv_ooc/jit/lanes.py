"""Vector operations: on the counts of a block's 32 items, on 8 masks of items, and on text.

They are written as LLVM vectors, which LLVM splits into whatever registers the CPU has: those of
AVX-512, AVX2 or NEON, or plain words. Lanes have 32 bits. Vectors also take `&`, `|`, `^`, `~` and
`+`, but not in place. With the JIT off they are numpy arrays.
"""

from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import types

from kyiv_ooc.jit import inlined
from kyiv_ooc.jit.pipeline import VectorType
from kyiv_ooc.jit.struct import Bytes, Int32s, Int64s
from kyiv_ooc.jit.words import WORD, as_int32, call_llvm, compiled_as, signed, word_at

LANES = 32
MASKS = 8
VECTOR_BYTES = 64

Counts: TypeAlias = np.ndarray
"""LANES numbers, or masks of rows: one for each item of a block."""
Masks: TypeAlias = np.ndarray
"""MASKS masks, each with a bit for each item of a block."""

_LANE, _COUNTS, _MASKS = ir.IntType(32), VectorType(LANES), VectorType(MASKS)


def _splat(builder: Any, value: Any, count: int = LANES, kind: Any = _LANE) -> Any:
    zero = ir.VectorType(kind, count)(None)
    one = builder.insert_element(zero, builder.trunc(value, kind), _LANE(0))
    return builder.shuffle_vector(one, zero, ir.VectorType(_LANE, count)(None))


def _place(builder: Any, array: Any, at: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(array, [at]), kind.as_pointer())


def _load(builder: Any, array: Any, at: Any, count: int = LANES) -> Any:
    return builder.load(
        _place(builder, array, at, ir.VectorType(array.type.pointee, count)), align=1
    )


def _store(builder: Any, vector: Any, array: Any, at: Any) -> None:
    builder.store(vector, _place(builder, array, at, vector.type), align=1)


def _compare(builder: Any, relation: str, left: Any, right: Any) -> Any:
    flags = builder.icmp_signed(relation, left, right)
    return builder.zext(builder.bitcast(flags, ir.IntType(left.type.count)), WORD)


def _bits_of(flags: Any) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


@compiled_as(_COUNTS, _splat)
def counts_of(value: int) -> Counts:
    return np.full(LANES, as_int32(int(value)), np.int32)


@compiled_as(_MASKS, lambda builder, mask: _splat(builder, mask, MASKS))
def masks_of(mask: int) -> Masks:
    return counts_of(mask)[:MASKS]


@compiled_as(_COUNTS, _load)
def load_counts(array: Int32s, at: int) -> Counts:
    return np.array(array[at : at + LANES], np.int32).reshape(LANES)


@compiled_as(_MASKS, lambda builder, array, at: _load(builder, array, at, MASKS))
def load_masks(array: Int32s, at: int) -> Masks:
    return np.array(array[at : at + MASKS], np.int32).reshape(MASKS)


@compiled_as(types.void, _store)
def store(vector: Counts | Masks, array: Int32s, at: int) -> None:
    array[at : at + len(vector)] = vector


def _emit_gather(builder: Any, array: Any, at: Any, stride: Any) -> Any:
    values = _COUNTS.vector(None)
    for lane in range(LANES):
        values = builder.insert_element(values, builder.load(builder.gep(array, [at])), _LANE(lane))
        at = builder.add(at, stride)
    return values


@compiled_as(_COUNTS, _emit_gather)
def gather(array: Int32s, at: int, stride: int) -> Counts:
    return np.array([array[at + lane * stride] for lane in range(LANES)], np.int32)


def _emit_scatter(builder: Any, values: Any, array: Any, at: Any, stride: Any) -> None:
    for lane in range(LANES):
        builder.store(builder.extract_element(values, _LANE(lane)), builder.gep(array, [at]))
        at = builder.add(at, stride)


@compiled_as(types.void, _emit_scatter)
def scatter(values: Counts, array: Int32s, at: int, stride: int) -> None:
    for lane, value in enumerate(values.tolist()):
        array[at + lane * stride] = value


def _emit_lanes_of(builder: Any, mask: Any) -> Any:
    bits = _COUNTS.vector([1 << lane for lane in range(LANES)])
    chosen = builder.icmp_signed("==", builder.and_(_splat(builder, mask), bits), bits)
    return builder.sext(chosen, _COUNTS.vector)


@compiled_as(_COUNTS, _emit_lanes_of)
def lanes_of(mask: int) -> Counts:
    """All bits set in the lanes of `mask`, and none in the others."""
    return -(counts_of(mask) >> np.arange(LANES, dtype=np.int32) & 1)


@inlined
def add_where(counts: Counts, mask: int, value: int) -> Counts:
    """Add `value` in the lanes of `mask`."""
    return counts + (lanes_of(mask) & counts_of(value))


@compiled_as(types.int64, lambda builder, left, right: _compare(builder, "<", left, right))
def less(left: Counts, right: Counts) -> int:
    """The mask of the lanes where `left` is the smaller."""
    return _bits_of(left < right)


@inlined
def at_most(counts: Counts, limit: int) -> int:
    """The mask of the lanes that do not exceed `limit`."""
    return less(counts_of(limit), counts) ^ 0xFFFFFFFF


@compiled_as(types.int64, lambda builder, masks: _compare(builder, "!=", masks, masks.type(None)))
def not_empty(masks: Masks) -> int:
    """One bit for each mask: whether it holds anything."""
    return _bits_of(masks != 0)


def _emit_union(builder: Any, masks: Any) -> Any:
    return builder.zext(call_llvm(builder, "llvm.vector.reduce.or.v32i32", _LANE, masks), WORD)


@compiled_as(types.int64, _emit_union)
def union(masks: Counts) -> int:
    return int(np.bitwise_or.reduce(masks)) & 0xFFFFFFFF


def _emit_add_above(builder: Any, counts: Any, values: Any, limit: Any) -> Any:
    above = builder.icmp_signed(">", values, _splat(builder, limit))
    return builder.add(counts, builder.zext(above, counts.type))


@compiled_as(_COUNTS, _emit_add_above)
def add_above(counts: Counts, values: Counts, limit: int) -> Counts:
    """Add 1 in the lanes whose value is above `limit`."""
    return counts + (values > limit)


def _emit_add_to_words(builder: Any, array: Any, at: Any, mask: Any, value: Any) -> None:
    words, masks = _load(builder, array, at), _splat(builder, mask, LANES, WORD)
    moved = builder.shl(masks, words.type([63 - lane for lane in range(LANES)]))
    chosen = builder.icmp_signed("<", moved, words.type(None))
    added = builder.select(chosen, _splat(builder, value, LANES, WORD), words.type(None))
    _store(builder, builder.add(words, added), array, at)


@compiled_as(types.void, _emit_add_to_words)
def add_to_words(array: Int64s, at: int, mask: int, value: int) -> None:
    """Add `value` to those of the LANES words from `at` that are in the mask."""
    for lane in range(LANES):
        array[at + lane] = signed(array[at + lane] + value * (mask >> lane & 1))


def _emit_copy(builder: Any, memory: Any, address: Any, lane: Any, into: Any, at: Any) -> None:
    halves = builder.load(
        _place(builder, memory, address, ir.VectorType(_LANE, 2 * MASKS)), align=1
    )
    moved = builder.shl(halves, halves.type([0, 5] * MASKS))
    between = _splat(builder, builder.shl(lane, WORD(32)), MASKS, WORD)
    _store(builder, builder.or_(builder.bitcast(moved, between.type), between), into, at)


@compiled_as(types.void, _emit_copy)
def copy_as_candidates(memory: Bytes, address: int, lane: int, into: Int64s, at: int) -> None:
    """Copy MASKS words, and put the five bits of `lane` between the two halves of each."""
    for offset in range(MASKS):
        word = word_at(memory, address + 8 * offset)
        into[at + offset] = signed(word >> 32 << 37 | lane << 32 | word & 0xFFFFFFFF)


def _emit_transposed(builder: Any, masks: Any) -> Any:
    """Swap the two off-diagonal squares of each square of bits, for each size of square."""
    for half in (16, 8, 4, 2, 1):
        is_upper, shift = [bool(lane & half) for lane in range(LANES)], masks.type([half] * LANES)
        others = builder.shuffle_vector(
            masks, masks, masks.type([at ^ half for at in range(LANES)])
        )
        upper = ir.VectorType(ir.IntType(1), LANES)(is_upper)
        moved = builder.select(upper, builder.lshr(others, shift), builder.shl(others, shift))
        staying = masks.type([_bits_of(np.equal(is_upper, each)) for each in is_upper])
        masks = builder.xor(moved, builder.and_(builder.xor(masks, moved), staying))
    return masks


@compiled_as(_COUNTS, _emit_transposed)
def transposed(masks: Counts) -> Counts:
    """Bit b of lane l becomes bit l of lane b."""
    bits = np.unpackbits(masks.view(np.uint8), bitorder="little").reshape(LANES, LANES)
    return np.packbits(bits.T.ravel(), bitorder="little").view(np.int32)


def _emit_byte_counts(builder: Any, masks: Any) -> Any:
    as_bytes = builder.bitcast(masks, ir.VectorType(ir.IntType(8), 4 * LANES))
    counts = call_llvm(builder, "llvm.ctpop.v128i8", as_bytes.type, as_bytes)
    return builder.bitcast(counts, masks.type)


@compiled_as(_COUNTS, _emit_byte_counts)
def byte_counts(masks: Counts) -> Counts:
    """Count the bits of each byte in that byte. Up to 31 such vectors can be added together."""
    return np.bitwise_count(masks.view(np.uint8)).view(np.int32)


def _emit_byte_sums(builder: Any, sums: Any) -> Any:
    for width, halves in ((8, 0x00FF00FF), (16, 0xFFFF)):
        mask, high = sums.type([halves] * LANES), builder.lshr(sums, sums.type([width] * LANES))
        sums = builder.add(builder.and_(sums, mask), builder.and_(high, mask))
    return sums


@compiled_as(_COUNTS, _emit_byte_sums)
def byte_sums(counts: Counts) -> Counts:
    """Add up the four bytes of each lane."""
    return counts.view(np.uint8).reshape(LANES, 4).sum(axis=1, dtype=np.int32)


def _emit_marks(builder: Any, text: Any, at: Any, *wanted: Any) -> Any:
    piece, marks = _load(builder, text, at, VECTOR_BYTES), WORD(0)
    for value in wanted:
        copies = _splat(builder, value, VECTOR_BYTES, ir.IntType(8))
        marks = builder.or_(marks, _compare(builder, "==", piece, copies))
    return marks


@compiled_as(types.int64, _emit_marks)
def marks_at(text: Bytes, at: int, *wanted: int) -> int:
    """One bit for each of the next VECTOR_BYTES bytes: whether it is one of `wanted`."""
    return signed(_bits_of([byte in wanted for byte in bytes(text[at : at + VECTOR_BYTES])]))


def _emit_larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_signed(">", left, right), left, right)


@compiled_as(_COUNTS, _emit_larger)
def larger(left: Counts, right: Counts) -> Counts:
    return np.maximum(left, right)


def _emit_distances(builder: Any, array: Any, at: Any, value: Any) -> Any:
    numbers = builder.zext(_load(builder, array, at), _COUNTS.vector)
    differences = builder.sub(numbers, _splat(builder, value))
    return _emit_larger(builder, differences, builder.neg(differences))


@compiled_as(_COUNTS, _emit_distances)
def distances(array: Any, at: int, value: int) -> Counts:
    """How far each of LANES unsigned 16-bit numbers is from `value`."""
    return np.abs(load_counts(array, at) - int(value))


def _emit_remainders(builder: Any, value: Any, amounts: Any, shift: Any) -> Any:
    left = builder.sub(_splat(builder, value), builder.lshr(amounts, _splat(builder, shift)))
    return _emit_larger(builder, left, left.type(None))


@compiled_as(_COUNTS, _emit_remainders)
def remainders(value: int, amounts: Counts, shift: int) -> Counts:
    """What is left of `value`, or else 0, when each amount is shifted down and taken from it."""
    return np.maximum(0, int(value) - (amounts >> int(shift)))
