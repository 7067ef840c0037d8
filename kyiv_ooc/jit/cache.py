"""A cache of compiled kernels that cannot go stale, and cannot break a run.

numba's own fails on a read-only install, misses a change to a callee in another file, and is lost
when the package is installed again. Here each entry is a file named after all that its code depends
on: the source of every function that the kernel reaches, the constants that those use, the types
of its arguments, the compiler and the CPU.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import secrets
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from kyiv_ooc.system.files import cache_folder

compile_listeners: list[Callable[[], None]] = []
"""Called whenever a kernel is about to be compiled because the cache lacks it."""

_CHECKSUM_BYTES = 4
_CODE_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")


@functools.cache
def source_digest(file: str) -> str:
    """Ask when the file is imported, since it may be replaced while the process runs."""
    try:
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    except OSError:  # typed at a prompt, or zipped: never found again
        return secrets.token_hex()


_COMPILER = [
    *(source_digest(str(path)) for path in sorted(Path(__file__).parent.glob("*.py"))),
    *(library.__version__ for library in (numba, llvmlite, np)),
    *(getattr(numba.config, name, None) for name in _CODE_SETTINGS),
    sys.implementation.cache_tag,
]


class KernelCache(NullCache):
    """Treats a damaged entry as a miss, and a full disk as a reason not to save."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):
            entry = self._path(sig, target_context).read_bytes()
            payload = entry[_CHECKSUM_BYTES:]
            if entry[:_CHECKSUM_BYTES] == _checksum(payload):
                # numba would first import all that compiling needs, a fifth of a second of it.
                if b"NRT_" in payload:  # its runtime is compiled too, and few kernels refer to it
                    rtsys.initialize(target_context)
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        for listener in compile_listeners:
            listener()
        return None

    def save_overload(self, sig: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        payload = serialize.dumps(compiled._reduce())
        with contextlib.suppress(OSError):
            path = self._path(sig, compiled.target_context)
            partial = path.with_suffix(f".{secrets.token_hex(4)}")
            try:
                partial.write_bytes(_checksum(payload) + payload)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def _path(self, signature: Any, target_context: Any) -> Path:
        cpu = target_context.codegen().magic_tuple()
        key = (_COMPILER, cpu, str(signature), list(dependencies(self._function)))
        digest = hashlib.sha256(repr(key).encode()).hexdigest()
        return _folder() / f"{self._function.__name__}-{digest[:24]}.kernel"


def dependencies(function: Any, seen: set[Any] | None = None) -> Iterator[str]:
    """The source files and constants that go into a function's machine code."""
    seen = set() if seen is None else seen
    seen.add(function)
    yield f"{function.__module__}.{function.__qualname__}"
    yield source_digest(function.__code__.co_filename)
    for value in _values_used(function):
        callee = getattr(value, "py_func", None)
        if callee is None:
            yield _describe(value)
        elif callee not in seen:
            yield from dependencies(callee, seen)


def _values_used(function: Any) -> Iterator[Any]:
    """What the function's names stand for, also through modules, as in `lanes.load`."""
    names = list(_names(function.__code__))
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    known = [function.__globals__[name] for name in names if name in function.__globals__]
    for value in (*known, *closure, *(function.__defaults__ or ())):
        if isinstance(value, ModuleType):
            yield from (vars(value)[name] for name in names if name in vars(value))
        else:
            yield value


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _describe(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape, value.tobytes()))
    if isinstance(value, tuple):
        return repr([_describe(member) for member in value])
    if isinstance(value, int | float | str | bytes | np.generic):
        return repr(value)
    if isinstance(value, type):  # an enum's members, or a named tuple's fields
        return repr((value, getattr(value, "__members__", None), getattr(value, "_fields", None)))
    return ""  # a function of numpy or of Python


def _checksum(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(_CHECKSUM_BYTES, "little")


@functools.cache
def _folder() -> Path:
    """The first candidate that we can write. Entries are pickles, so /tmp is no candidate."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    beside_package = Path(__file__).parent / "__pycache__"
    for folder in (Path(chosen, "kyiv-ooc") if chosen else None, cache_folder(), beside_package):
        if folder is not None:
            with contextlib.suppress(OSError):
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                if os.access(folder, os.W_OK):
                    return folder
    return beside_package
