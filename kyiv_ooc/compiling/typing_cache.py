"""A typing context that remembers its answers.

numba tries each of the dozens of meanings of `+` in turn: at every `+`, in every round of
inference, and again when it emits the code.
"""

import functools
from typing import Any

from numba.core import types
from numba.extending import intrinsic, models, register_model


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
        if type(kind) is not types.Function:
            return kind
        if function in _SHORTCUTS:
            shortcut = self.original.resolve_value_type(_SHORTCUTS[function])
            return _CachedFunction(kind.templates, shortcut)
        return _CachedFunction(kind.templates)


cached_typing = functools.cache(_CachedTyping)


class _CachedFunction(types.Function):
    _impl_keys: dict[Any, Any]

    def __init__(self, templates: Any, shortcut: Any = None) -> None:
        super().__init__(templates)
        self._shortcut = shortcut
        self._signatures: dict[tuple[Any, ...], Any] = {}

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        context, args = getattr(context, "original", context), tuple(args)
        if kws:
            return super().get_call_type(context, args, kws)
        if args not in self._signatures:
            self._signatures[args] = self._resolve(context, args)
        return self._signatures[args]

    def _resolve(self, context: Any, args: tuple[Any, ...]) -> Any:
        integers = all(isinstance(kind, types.Integer) for kind in args)
        if self._shortcut is None or len(args) != 2 or not integers:
            return super().get_call_type(context, args, {})
        signature = self._shortcut.get_call_type(context, args, {})
        self._impl_keys[signature.args] = self._shortcut.get_impl_key(signature)
        return signature


register_model(_CachedFunction)(models.OpaqueModel)


def _pick(comparison: str) -> Any:
    """`min` or `max` of two integers, for which numba would compile a function of its own."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = signature.return_type
        left, right = (
            context.cast(builder, value, given, kind)
            for value, given in zip(arguments, signature.args, strict=True)
        )
        if isinstance(kind, types.Float):  # which a signed and an unsigned word have in common
            return builder.select(builder.fcmp_ordered(comparison, left, right), left, right)
        compare = builder.icmp_signed if kind.signed else builder.icmp_unsigned
        return builder.select(compare(comparison, left, right), left, right)

    def typed(context: Any, left: Any, right: Any) -> Any:
        left, right = types.unliteral(left), types.unliteral(right)
        return context.unify_types(left, right)(left, right), emit

    return intrinsic(typed)


_SHORTCUTS = {min: _pick("<"), max: _pick(">")}
