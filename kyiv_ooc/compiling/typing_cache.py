"""A typing context that remembers its answers.

numba tries each of the dozens of meanings of `+` in turn: at every `+`, in every round of
inference, and again when it emits the code.
"""

import functools
from typing import Any

from numba.core import types
from numba.extending import models, register_model

from kyiv_ooc.compiling.shortcuts import shortcut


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
