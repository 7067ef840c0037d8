"""Compiling kernels with numba."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import cgutils, compiler, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from kyiv_ooc.jit.cache import KernelCache, source_digest
from kyiv_ooc.jit.cache import compile_listeners as compile_listeners
from kyiv_ooc.jit.pipeline import KernelCompiler, StepLibrary

Function = TypeVar("Function", bound=Callable[..., Any])

_config: Any = numba.config
_njit: Any = numba.njit

DISABLED = bool(_config.DISABLE_JIT)


def kernel(function: Function) -> Function:
    """A cached entry point, which only Python calls. It releases the GIL, and allocates nothing."""
    if DISABLED:
        return function
    source_digest(function.__code__.co_filename)
    lean = {"_nrt": False, "no_cfunc_wrapper": True, "pipeline_class": KernelCompiler}
    dispatcher = _njit(nogil=True, error_model="numpy", **lean)(function)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def step(function: Function) -> Function:
    """A function that only kernels call, by position. It never allocates or raises.

    It is never inlined, so its loops have the registers to themselves and show in a profile.
    """
    return _subroutine(function, always_inline=False)


def inlined(function: Function) -> Function:
    """A `step` that is always inlined into its caller."""
    return _subroutine(function, always_inline=True)


def _subroutine(function: Function, always_inline: bool) -> Function:
    if DISABLED:
        return function

    hints = () if always_inline else ("noinline",)

    @functools.cache
    def compiled(argument_types: tuple[Any, ...]) -> Any:
        flags: Any = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model, flags.forceinline = False, "numpy", always_inline
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = StepLibrary(target.codegen(), function.__name__)
        pipeline = KernelCompiler(typing, target, library, argument_types, None, flags, {})
        return pipeline.compile_extra(function)

    def call(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        callee = compiled(tuple(signature.args[0]))
        context.add_linking_libs([callee.library])
        arguments = cgutils.unpack_tuple(builder, packed[0])
        declared = context.declare_function(builder.module, callee.fndesc)
        return _call_unchecked(context, builder, declared, callee.signature, arguments, hints)

    def typed(_: Any, *given: Any) -> Any:
        argument_types = tuple(map(types.unliteral, given))
        result = compiled(argument_types).signature.return_type
        return result(types.StarArgTuple.from_types(argument_types)), call

    return stand_in(function, typed)


def _call_unchecked(
    context: Any, builder: Any, callee: Any, signature: Any, arguments: Any, hints: tuple[str, ...]
) -> Any:
    """numba's own call would spend twenty instructions on exceptions, which no step raises."""
    result, exception = (kind.pointee for kind in callee.function_type.args[:2])
    with builder.goto_entry_block():
        places = [builder.alloca(result), builder.alloca(exception)]
    packer = context.get_arg_packer(signature.args)
    builder.call(callee, [*places, *packer.as_arguments(builder, arguments)], attrs=hints)
    return context.get_returned_value(builder, signature.return_type, builder.load(places[0]))


def stand_in(function: Function, typed: Callable[..., Any]) -> Function:
    """What kernels call in place of `function`. `typed` gives its signature and its code."""
    source_digest(function.__code__.co_filename)
    typed.__name__ = typed.__qualname__ = function.__name__
    replacement: Any = intrinsic(typed)
    replacement.py_func = function
    return cast(Function, replacement)
