"""Compiling kernels with numba, and a compile cache that cannot break a run.

numba's own cache fails on a read-only install and goes stale when a callee in another file
changes. Ours lives in a private folder named after a digest of every kernel file in the
kernel's own package, so a kernel may call only kernels of that package. numba keys each entry by
CPU model and features, so an entry made on another CPU is a miss.
"""

import contextlib
import functools
import hashlib
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import cgutils, compiler, types
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_config: Any = numba.config
_njit: Any = numba.njit

DISABLED = bool(_config.DISABLE_JIT)
compile_listeners: list[Callable[[], None]] = []
"""Called whenever a kernel is about to be compiled because the cache lacks it."""

_config_lock = threading.Lock()


def kernel(function: Function) -> Function:
    """A cached entry point that releases the GIL. It may allocate arrays."""
    return _cached(function, _njit(nogil=True, error_model="numpy")(function))


def lean_kernel(function: Function) -> Function:
    """A `kernel` that allocates nothing, and so pays for no reference counting."""
    return _cached(function, _njit(nogil=True, error_model="numpy", _nrt=False)(function))


def step(function: Function) -> Function:
    """A function that only kernels call, with positional arguments. It allocates nothing."""
    return _subroutine(function, always_inline=False)


def inlined(function: Function) -> Function:
    """A `step` that is always inlined into its caller."""
    return _subroutine(function, always_inline=True)


class _Fragment(JITCodeLibrary):
    """Code that is only ever linked into a kernel, and optimised there.

    numba would also optimise it and make machine code of it by itself, at every level of nested
    calls, which doubles the time to compile.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _subroutine(function: Function, always_inline: bool) -> Function:
    if DISABLED:
        return function

    @functools.cache
    def compiled(argument_types: tuple[Any, ...]) -> Any:
        flags: Any = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model, flags.forceinline = False, "numpy", always_inline
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = _Fragment(target.codegen(), function.__name__)
        return compiler.compile_internal(
            typing, target, library, function, argument_types, None, flags, {}
        )

    def call(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        callee = compiled(tuple(signature.args[0]))
        context.add_linking_libs([callee.library])
        arguments = cgutils.unpack_tuple(builder, packed[0])
        return context.call_internal(builder, callee.fndesc, callee.signature, arguments)

    def typed(_: Any, *given: Any) -> Any:
        argument_types = tuple(map(types.unliteral, given))
        result = compiled(argument_types).signature.return_type
        return result(types.StarArgTuple.from_types(argument_types)), call

    typed.__name__ = typed.__qualname__ = function.__name__
    return cast(Function, intrinsic(typed))


class _ForgivingCache(FunctionCache):
    """Treats a damaged entry as a miss, and a full disk as a reason not to save."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba would first import all that compiling needs, a fifth of a second of it.
            rtsys.initialize(target_context)
            compiled = self._load_overload(sig, target_context)
        except Exception:
            compiled = None
            with contextlib.suppress(OSError):
                self.flush()
        return compiled or _announce_compiling()

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


class _NoCache(NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce_compiling()


def _announce_compiling() -> Any:
    for listener in compile_listeners:
        listener()


def _cached(function: Function, dispatcher: Any) -> Function:
    if DISABLED:
        return function
    dispatcher._cache = _NoCache()
    folder = _cache_folder(Path(function.__code__.co_filename).parent)
    if folder is not None:
        with _config_lock:
            theirs, _config.CACHE_DIR = _config.CACHE_DIR, str(folder)
            try:
                with contextlib.suppress(RuntimeError):  # no source file, as in a zipped install
                    dispatcher._cache = _ForgivingCache(function)
            finally:
                _config.CACHE_DIR = theirs
    return cast(Function, dispatcher)


@functools.cache
def _cache_folder(package: Path) -> Path | None:
    """The first candidate that we can write. Entries are pickles, so /tmp is no candidate."""
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for path in sorted(package.glob("*.py")):
        source = path.read_bytes()
        if package.name == "kernels" or b"kyiv_ooc.compiling.jit" in source:
            digest.update(source)
    candidates = [
        os.environ.get("NUMBA_CACHE_DIR", ""),
        os.environ.get("XDG_CACHE_HOME", ""),
        os.path.expanduser("~/.cache") if os.path.isdir(os.path.expanduser("~")) else "",
        str(Path(__file__).parent / "__pycache__"),
    ]
    for root in filter(None, candidates):
        folder = Path(root, "kyiv-ooc", f"{package.name}-{digest.hexdigest()[:16]}")
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None
