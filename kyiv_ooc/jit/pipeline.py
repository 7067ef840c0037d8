"""numba's compiler, less the work that kernels without allocations do not need.

With the stock pipeline the first run took 71 s and 490 MB, which no small memory budget allows.
With this one it takes 8 s and 230 MB. It has three parts: short code for `range`, `min` and `max`,
a typing context that remembers its answers, and the fewest passes that give fast code. They use
numba's internals, which is why pyproject.toml gives numba an upper bound.
"""

import contextlib
import functools
import operator
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import (
    cgutils,
    ir_utils,
    lowering,
    ssa,
    typed_passes,
    typeinfer,
    types,
    untyped_passes,
)
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.rewrites.static_getitem import RewriteConstGetitems, RewriteConstSetitems
from numba.core.rewrites.static_raise import RewriteConstRaises
from numba.core.typing import Signature, signature
from numba.extending import lower_builtin, models, register_model

# Built-ins. numba would compile a function for each `min` and `max` and a hundred instructions for
# each loop, and it has no vectors.


class _Range(types.SimpleIteratorType):
    """A range of signed words, which is its own iterator."""


_RANGE = _Range("kyiv_range", types.int64)


@register_model(_Range)
class _RangeModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Range) -> None:
        next_value = types.EphemeralPointer(types.int64)
        super().__init__(
            manager, kind, [("next", next_value), ("stop", types.int64), ("step", types.int64)]
        )


class VectorType(types.Type):
    """So many lanes of 32 bits, to which `&`, `|`, `^`, `~` and `+` apply lane by lane."""

    def __init__(self, lanes: int) -> None:
        self.vector = ir.VectorType(ir.IntType(32), lanes)
        super().__init__(f"kyiv_vector_{lanes}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, kind.vector)


def _lane_by_lane(instruction: str) -> Any:
    def emit(context: Any, builder: Any, _: Signature, given: Any) -> Any:
        return getattr(builder, instruction)(*given)

    return lower_builtin(emit, types.VarArg(VectorType))(emit)


_VECTOR_OPERATORS = {
    getattr(operator, name): _lane_by_lane(name) for name in ("and_", "or_", "xor", "add")
}
_VECTOR_OPERATORS[operator.invert] = _lane_by_lane("not_")


def shortcut(context: Any, function: Any, given: tuple[Any, ...]) -> tuple[Any, Signature] | None:
    """The key of our own code for this call and its signature, or None to leave it to numba."""
    if function in _VECTOR_OPERATORS and isinstance(given[0], VectorType):
        return _VECTOR_OPERATORS[function], signature(given[0], *given)
    if not all(isinstance(kind, types.Integer) for kind in given):
        return None
    is_unsigned = types.uint64 in given and not any(kind.signed for kind in given)
    if function is range and not is_unsigned:
        return _range, signature(_RANGE, *[types.int64] * len(given))
    if function in (min, max) and len(given) == 2:
        kind = context.unify_types(*map(types.unliteral, given))
        if isinstance(kind, types.Integer):  # a signed and an unsigned word have only floats
            return (_min if function is min else _max), signature(kind, kind, kind)
    return None


def _range(context: Any, builder: Any, _: Signature, given: Any) -> Any:
    zero, one = (context.get_constant(types.int64, value) for value in (0, 1))
    start, stop, step = [zero, *given, one] if len(given) == 1 else [*given, one][:3]
    return cgutils.pack_struct(builder, [cgutils.alloca_once_value(builder, start), stop, step])


@lower_builtin("getiter", _Range)
def _iterate(context: Any, builder: Any, _: Signature, given: Any) -> Any:
    return given[0]


@lower_builtin("iternext", _Range)
def _next(context: Any, builder: Any, _: Signature, given: Any) -> Any:
    place, stop, step = cgutils.unpack_tuple(builder, given[0], 3)
    value = builder.load(place)
    builder.store(builder.add(value, step, flags=["nsw"]), place)
    before, after = (builder.icmp_signed(relation, value, stop) for relation in "<>")
    goes_on = builder.select(builder.icmp_signed(">", step, step.type(0)), before, after)
    return cgutils.pack_struct(builder, [value, goes_on])


def _picker(comparison: str) -> Any:
    def pick(context: Any, builder: Any, call: Signature, given: Any) -> Any:
        compare = builder.icmp_signed if call.return_type.signed else builder.icmp_unsigned
        return builder.select(compare(comparison, *given), *given)

    return pick


_min, _max = _picker("<"), _picker(">")
for _emit in (_range, _min, _max):
    lower_builtin(_emit, types.VarArg(types.Integer))(_emit)


# Typing. numba tries each of the dozens of meanings of `+` in turn: at every `+`, in every round of
# inference, and again when it emits the code. Remembering the answers saves 4 s of the first run.


class _CachedTyping:
    def __init__(self, original: Any) -> None:
        self.original = original
        self.resolve_getattr = functools.cache(original.resolve_getattr)
        self.resolve_setitem = functools.cache(original.resolve_setitem)
        self.unify_pairs = functools.cache(original.unify_pairs)
        self._function_type = functools.cache(self._new_function_type)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.original, name)

    def resolve_value_type(self, value: Any) -> Any:
        if callable(value):
            return self._function_type(value)
        return self.original.resolve_value_type(value)

    def resolve_function_type(self, function: Any, args: Any, kws: Any) -> Any:
        if isinstance(function, _CachedFunction):
            return function.get_call_type(self, args, kws)
        return self.original.resolve_function_type(function, args, kws)

    def _new_function_type(self, function: Any) -> Any:
        kind = self.original.resolve_value_type(function)
        return _CachedFunction(kind.templates) if type(kind) is types.Function else kind


cached_typing = functools.cache(_CachedTyping)


class _CachedFunction(types.Function):
    _impl_keys: dict[Any, Any]

    def __init__(self, templates: Any) -> None:
        super().__init__(templates)
        self._signatures: dict[tuple[Any, ...], Any] = {}

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        context, args = getattr(context, "original", context), tuple(args)
        if kws:
            return super().get_call_type(context, args, kws)
        if args not in self._signatures:
            self._signatures[args] = self._resolve(context, args)
        return self._signatures[args]

    def _resolve(self, context: Any, args: tuple[Any, ...]) -> Any:
        if found := shortcut(context, self.typing_key, args):
            key, signature = found
            self._impl_keys[signature.args] = key
            return signature
        return super().get_call_type(context, args, {})


register_model(_CachedFunction)(models.OpaqueModel)


# The passes. Left out are those for closures, generators, array expressions and reference counts,
# and all but one of LLVM's rounds of optimisation.


class KernelCompiler(CompilerBase):
    def define_pipelines(self) -> list[PassManager]:
        state = self.state
        state.targetctx.typing_context = cached_typing(state.typingctx)
        if state.library is None:
            state.library = KernelLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        passes = PassManager("kernel")
        passes.add_pass(untyped_passes.TranslateByteCode)
        passes.add_pass(untyped_passes.FixupArgs)
        passes.add_pass(_InferTypes)
        passes.add_pass(_EmitLLVM)
        passes.add_pass(typed_passes.NoPythonBackend)
        passes.finalize()
        return [passes]


class KernelLibrary(JITCodeLibrary):
    """Linked and optimised once. numba would take each function first, and then the whole twice."""

    def finalize(self) -> None:
        # The linker takes only the functions that are already called, so callers go first.
        self._linking_libraries = list(reversed(_callees_first(self, {})))
        super().finalize()

    def serialize_using_object_code(self) -> Any:
        """No kernel is linked into another, so beside the machine code only its names are kept."""
        names = (each.name for each in self.get_defined_functions())
        stubs = "".join(f'define void @"{name}"() {{ ret void }}\n' for name in names)
        bitcode = llvm.parse_assembly(stubs).as_bitcode()
        return self.name, "object", (self._get_compiled_object(), bitcode)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """The search writes its vectors out, and gains nothing from LLVM's slower levels."""
        for step in self._final_module.functions:
            if step.linkage == llvm.Linkage.linkonce_odr:  # LLVM may then change how it is called
                step.linkage = llvm.Linkage.internal
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        options.loop_vectorization = options.slp_vectorization = False
        options.loop_unrolling = options.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class StepLibrary(KernelLibrary):
    """Code that is only ever linked into a kernel, and optimised there."""

    def finalize(self) -> None:
        self._finalized = True


def _callees_first(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    for callee in library._linking_libraries:
        if callee not in found:
            if isinstance(callee, StepLibrary):
                _callees_first(callee, found)
            found[callee] = None
    return found


@register_pass(mutates_CFG=True, analysis_only=False)
class _InferTypes(FunctionPass):
    """numba's steps, without the analysis of lifetimes that it repeats after each of them."""

    _name = "kyiv_infer_types"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        _resolve_constants(state.func_ir)
        code = ssa.reconstruct_ssa(state.func_ir)
        code._definitions = ir_utils.build_definitions(code.blocks)
        inferer = typeinfer.TypeInferer(state.targetctx.typing_context, code, _PlainWarnings())
        target = state.targetctx.target
        with state.typingctx.callstack.register(target, inferer, code.func_id, state.args):
            for index, (name, kind) in enumerate(zip(code.arg_names, state.args, strict=True)):
                inferer.seed_argument(name, index, kind)
            inferer.build_constraint()
            inferer.propagate()
            state.typemap, state.return_type, state.calltypes = inferer.unify()
        state.func_ir = typed_passes.PreLowerStripPhis()._strip_phi_nodes(code)
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


def _resolve_constants(code: Any) -> None:
    """A tuple's index, a record's field and an exception must be known before types are."""
    for rewrite in (RewriteConstGetitems(), RewriteConstSetitems(), RewriteConstRaises()):
        for label, block in code.blocks.items():
            if rewrite.match(code, block, None, None):
                code.blocks[label] = rewrite.apply()


class _PlainWarnings:
    """numba would swap the filters of `warnings` around every expression."""

    def catch_warnings(self, **_: Any) -> Any:
        return contextlib.nullcontext()


class _Lowering(lowering.Lower):
    def alloca_lltype(self, name: str, lltype: Any, datamodel: Any = None) -> Any:
        """numba would clear the variable and ask for its size, for references and debuggers."""
        with self.builder.goto_entry_block():
            return self.builder.alloca(lltype, name=name)


@register_pass(mutates_CFG=True, analysis_only=False)
class _EmitLLVM(typed_passes.NativeLowering):
    _name = "kyiv_emit_llvm"
    lowering_class = _Lowering
