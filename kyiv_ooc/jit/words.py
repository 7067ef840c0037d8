"""Operations on one 64-bit word, each as plain Python and as the instruction that replaces it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from kyiv_ooc.jit import DISABLED, Function, stand_in
from kyiv_ooc.jit.struct import Bytes

WORD = ir.IntType(64)
ALL_BITS = (1 << 64) - 1

_SALT, _FACTOR = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D


def compiled_as(
    result: types.Type | None, emit: Callable[..., Any]
) -> Callable[[Function], Function]:
    """In kernels, replace a function by the code from `emit(builder, *arguments)`.

    Integers arrive as words, and arrays as pointers. The Python body says what that code does,
    and is what runs when the JIT is off. With no `result`, it has the type of the first argument.
    """

    def replace(function: Function) -> Function:
        if DISABLED:
            return function

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, packed[0]), signature.args[0], strict=True)
            arguments = [_plain(context, builder, value, kind) for value, kind in given]
            value = emit(builder, *arguments)
            return context.get_dummy_value() if result is types.void else value

        def typed(_: Any, *arguments: types.Type) -> Any:
            return (result or arguments[0])(types.StarArgTuple.from_types(arguments)), generate

        return stand_in(function, typed)

    return replace


def _plain(context: Any, builder: Any, value: Any, kind: types.Type) -> Any:
    if isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.int64)
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    return value


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def signed(value: int) -> int:
    """The low 64 bits of a Python integer, as a kernel would see them."""
    return ((value + (1 << 63)) & ALL_BITS) - (1 << 63)


@compiled_as(types.int64, lambda builder, word: builder.ctpop(word))
def popcount(word: int) -> int:
    return (word & ALL_BITS).bit_count()


@compiled_as(types.int64, lambda builder, word: builder.cttz(word, cgutils.true_bit))
def lowest(word: int) -> int:
    """The position of the lowest set bit."""
    return (int(word) & -int(word)).bit_length() - 1


@compiled_as(types.int64, lambda builder, word: builder.and_(word, builder.sub(word, WORD(1))))
def without_lowest(word: int) -> int:
    return signed(word & (word - 1))


@compiled_as(types.int64, lambda builder, word, places: builder.shl(word, places))
def shift_up(word: int, places: int) -> int:
    return signed(word << places)


@compiled_as(types.int64, lambda builder, word, places: builder.lshr(word, places))
def shift_down(word: int, places: int) -> int:
    return signed((word & ALL_BITS) >> places)


@compiled_as(types.int64, lambda builder, left, right: builder.mul(left, right))
def times(left: int, right: int) -> int:
    """The low 64 bits of the product."""
    return signed(int(left) * right)


def _emit_mix(builder: Any, word: Any, seed: Any) -> Any:
    wide = ir.IntType(128)
    salted = builder.add(word, builder.mul(seed, WORD(_SALT)))
    product = builder.mul(builder.zext(salted, wide), wide(_FACTOR))
    return builder.trunc(builder.xor(product, builder.lshr(product, wide(64))), WORD)


@compiled_as(types.int64, _emit_mix)
def mix(word: int, seed: int) -> int:
    """A hash of two words."""
    product = (int(word) + int(seed) * _SALT & ALL_BITS) * _FACTOR
    return signed(product ^ product >> 64)


def _emit_likely(builder: Any, value: Any) -> Any:
    holds = builder.icmp_signed("!=", value, value.type(0))
    return call_llvm(builder, "llvm.expect.i1", holds.type, holds, cgutils.true_bit)


@compiled_as(types.boolean, _emit_likely)
def likely(value: int) -> bool:
    """A condition that nearly always holds."""
    return bool(value)


@compiled_as(types.void, lambda builder, value: None)
def assume(value: int) -> None:
    """What a kernel relies on. It costs nothing when compiled, and is checked with the JIT off."""
    assert value


def _emit_steady(builder: Any, array: Any, index: Any) -> Any:
    value = builder.load(builder.gep(array, [index]))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return builder.zext(value, WORD)


@compiled_as(types.int64, _emit_steady)
def steady(array: Any, index: int) -> int:
    """An element, not negative, that nothing changes during this call of the kernel."""
    return array[index]


def _emit_prefetch(builder: Any, array: Any, index: Any) -> None:
    place = builder.bitcast(builder.gep(array, [index]), cgutils.voidptr_t)
    for_reading, nearest_cache, as_data = map(ir.IntType(32), (0, 3, 1))
    call_llvm(
        builder, "llvm.prefetch.p0", ir.VoidType(), place, for_reading, nearest_cache, as_data
    )


@compiled_as(types.void, _emit_prefetch)
def prefetch(array: Any, index: int) -> None:
    """Start bringing an element into the processor's cache."""


def _emit_word_at(builder: Any, memory: Any, address: Any) -> Any:
    place = builder.bitcast(builder.gep(memory, [address]), WORD.as_pointer())
    return builder.load(place, align=1)


@compiled_as(types.int64, _emit_word_at)
def word_at(memory: Bytes, address: int | np.integer) -> int:
    """The eight bytes at any address, the first lowest. Mask them to read a narrower integer."""
    if not 0 <= address <= len(memory) - 8:
        raise IndexError(address)
    return int.from_bytes(bytes(memory[address : address + 8]), "little", signed=True)


def _emit_put_word(builder: Any, memory: Any, address: Any, word: Any) -> None:
    builder.store(word, builder.bitcast(builder.gep(memory, [address]), WORD.as_pointer()), align=1)


@compiled_as(types.void, _emit_put_word)
def put_word(memory: Bytes, address: int, word: int) -> None:
    """Write eight bytes. Narrower integers can be written so, one after another."""
    memory[address : address + 8] = word.to_bytes(8, "little", signed=True)


@compiled_as(types.int64, lambda builder, word: word)
def as_int32(word: int) -> int:
    """The low half of a word, to be stored in an array of int32."""
    return (word + (1 << 31) & 0xFFFFFFFF) - (1 << 31)
