"""Shorter code for `range`, `min` and `max` of integers, which kernels use at every turn.

numba would compile a function of its own for `min` and `max`, and a hundred instructions for each
loop.
"""

from typing import Any

from numba.core import cgutils, types
from numba.core.typing import Signature, signature
from numba.extending import lower_builtin, models, register_model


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


def shortcut(context: Any, function: Any, given: tuple[Any, ...]) -> tuple[Any, Signature] | None:
    """The key of our own code for this call and its signature, or None to leave it to numba."""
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
