"""Groups of named integers and arrays that Python and kernels share by reference.

A kernel receives one pointer however many fields there are, which keeps calls and compiling
cheap. It may assign to the fields marked Changing; LLVM is told that the others stay put during a
call. Arrays appear to it as bare pointers. With the JIT off every index is checked.
"""

import inspect
import zlib
from typing import Annotated, Any, ClassVar, Self, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from kyiv_ooc.jit import DISABLED
from kyiv_ooc.system.memory import untouched

Changing: TypeAlias = Annotated[int, "kernels assign to it"]
Bytes: TypeAlias = Annotated[Any, types.uint8]
Int32s: TypeAlias = Annotated[Any, types.int32]
Int64s: TypeAlias = Annotated[Any, types.int64]

_SLOT = ir.IntType(64)


class _StructType(types.Type):
    def __init__(self, name: str, annotations: dict[str, Any]) -> None:
        self.fields = {field: _field_type(kind) for field, kind in annotations.items()}
        self.changing = {field for field, kind in annotations.items() if kind is Changing}
        # The cache knows a type by its name, which must therefore change with the layout.
        layout = repr((self.fields, sorted(self.changing)))
        super().__init__(f"{name}_{zlib.crc32(layout.encode()):08x}")


class Struct:
    """Subclass it and annotate each field as int, Changing, Bytes, Int32s, Int64s or a Struct."""

    _numba_type_: ClassVar[_StructType]
    _index: ClassVar[dict[str, int]]

    def __init_subclass__(cls) -> None:
        fields = inspect.get_annotations(cls)
        cls._numba_type_ = _StructType(f"kyiv_{cls.__name__}", fields)
        cls._index = {name: index for index, name in enumerate(fields)}

    def __init__(self, **fields: Any) -> None:
        slots = np.zeros(len(self._index), np.int64)
        vars(self).update(_slots=slots.data, _address=slots.ctypes.data)
        self.update(**fields)

    @classmethod
    def zeros(cls, length: int, **fields: Any) -> Self:
        """A struct with new arrays, of `length` unless `fields` gives an array's own length."""
        for name, kind in cls._numba_type_.fields.items():
            if isinstance(kind, types.CPointer):
                fields[name] = untouched(fields.get(name, length), kind.dtype.name)
        return cls(**fields)

    def update(self, **fields: Any) -> None:
        for name, value in fields.items():
            setattr(self, name, value)

    def __getattr__(self, name: str) -> Any:
        return self._slots[self._index[name]]

    def __setattr__(self, name: str, value: Any) -> None:
        kind = self._numba_type_.fields[name]
        if isinstance(kind, types.CPointer):
            if value.dtype.name != kind.dtype.name or not value.flags.c_contiguous:
                raise TypeError(f"{name} must be a contiguous array of {kind.dtype}")
            vars(self)[name], value = (
                _Checked(value.data) if DISABLED else value.data,
                value.ctypes.data,
            )
        elif isinstance(kind, _StructType):
            vars(self)[name], value = value, value._address
        self._slots[self._index[name]] = int(value)


class _Checked:
    """An array that refuses a negative index, since compiled code would not count from the end."""

    def __init__(self, view: memoryview) -> None:
        self._view = view

    def __len__(self) -> int:
        return len(self._view)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._view, dtype, copy=copy)

    def __getitem__(self, at: Any) -> Any:
        return self._view[at if isinstance(at, slice) or at >= 0 else len(self._view)]

    def __setitem__(self, at: Any, value: Any) -> None:
        # Windows has two type codes for int32, and a memoryview takes only arrays with its own.
        target = np.asarray(self._view) if isinstance(value, np.ndarray) else self._view
        target[at if isinstance(at, slice) or at >= 0 else len(self._view)] = value


def _field_type(annotation: Any) -> types.Type:
    if annotation in (int, Changing):
        return types.int64
    if hasattr(annotation, "__metadata__"):
        return types.CPointer(annotation.__metadata__[0])
    return annotation._numba_type_


@register_model(_StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _StructType) -> None:
        super().__init__(manager, kind, _SLOT.as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _StructType

    def resolve(self, kind: Any, name: Any) -> Any:
        return kind.fields.get(name)


def _slot(builder: Any, kind: _StructType, struct: Any, name: str) -> Any:
    return builder.gep(struct, [_SLOT(list(kind.fields).index(name))])


@lower_getattr_generic(_StructType)
def _get_field(context: Any, builder: Any, kind: _StructType, struct: Any, name: str) -> Any:
    held_as = context.get_value_type(kind.fields[name])
    value = builder.load(builder.bitcast(_slot(builder, kind, struct, name), held_as.as_pointer()))
    if name not in kind.changing:
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_setattr_generic(_StructType)
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    if name not in signature.args[0].changing:
        raise TypeError(f"a kernel assigns to {name}, which is not marked Changing")
    value = context.cast(builder, arguments[1], signature.args[1], types.int64)
    builder.store(value, _slot(builder, signature.args[0], arguments[0], name))


@unbox(_StructType)
def _unbox(kind: _StructType, struct: Any, boxing: Any) -> NativeValue:
    boxed = boxing.pyapi.object_getattr_string(struct, "_address")
    address = boxing.pyapi.long_as_longlong(boxed)
    boxing.pyapi.decref(boxed)
    return NativeValue(boxing.builder.inttoptr(address, _SLOT.as_pointer()))
