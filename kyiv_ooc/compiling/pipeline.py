"""numba's compiler, less the work that code without allocations does not need.

Left out are the passes for closures, generators, array expressions and reference counts,
and all but one of LLVM's rounds of optimisation. With `typing_cache.py` and `shortcuts.py`, that
more than halves the time to compile. They use numba's internals, which is why pyproject.toml gives
it an upper bound.
"""

import contextlib
from typing import Any

import llvmlite.binding as llvm
from numba.core import ir_utils, lowering, ssa, typed_passes, typeinfer, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.rewrites.static_getitem import RewriteConstGetitems, RewriteConstSetitems
from numba.core.rewrites.static_raise import RewriteConstRaises

from kyiv_ooc.compiling.typing_cache import cached_typing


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
