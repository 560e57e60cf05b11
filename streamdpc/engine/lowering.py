"""Teach Numba to read and write a `Struct`.

In a kernel a struct is a pointer into a table of three words a field: the field's address, its
rows and its columns. A struct's first slot spans all its running fields, and a nested struct's
slots lie within its parent's. Numbers are stored as floats, whatever their type.
"""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, from_dtype, types
from numba.core.typing.templates import AttributeTemplate
from numba.np.arrayobj import populate_array

from streamdpc._compile import INNER_OPTIONS, Array, Function, Indices

_WORD = ir.IntType(64)
_WORDS_IN_SLOT = 3
_NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean}


class StructType(types.Type):
    def __init__(self, cls: Any) -> None:
        self.cls = cls
        super().__init__(f"{cls.__module__}.{cls.__qualname__}")


@extending.register_model(StructType)
class _Pointer(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, struct: StructType) -> None:
        super().__init__(manager, struct, _WORD.as_pointer())


def table_of(offsets: Indices, buffers: tuple[Array, ...]) -> Indices:
    """Make the table from each slot's buffer, offset, rows and columns."""
    table = offsets[:, 1:].copy()
    table[:, 0] += np.array([buffer.ctypes.data for buffer in buffers])[offsets[:, 0]]
    return table


def slots(field: Any) -> Iterator[tuple[Any, int]]:
    """Yield the class and the first slot of each struct that a field holds."""
    slot = field.slot
    for part in field.parts:
        yield part, slot
        slot += part._n_slots


def _type_of(field: Any) -> Any:
    if field.number:
        return _NUMBERS[field.number]
    if field.dtype:
        return types.Array(from_dtype(field.dtype), len(field.dimensions), "C")
    parts = [part._numba_type_ for part in field.parts]
    return types.Tuple(parts) if field.several else parts[0]


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:  # type: ignore[override]
        field = struct.cls._fields.get(name)
        return field and _type_of(field)


@extending.unbox(StructType)
def _unbox(struct: StructType, instance: Any, c: Any) -> Any:
    """Take a struct, or its address: that is quicker, if Numba is not left to choose a version."""
    address = c.pyapi.number_long(instance)
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return extending.NativeValue(pointer)


def _word(builder: Any, table: Any, slot: int, index: int) -> Any:
    """Load a word of the table. It never changes, so the load may be taken out of loops."""
    word = builder.load(builder.gep(table, [_WORD(_WORDS_IN_SLOT * slot + index)]))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    if index:  # an index that is worked out from sizes then needs no test for being negative
        word.set_metadata("range", builder.module.add_metadata([_WORD(0), _WORD(2**31)]))
    return word


def _number_at(builder: Any, table: Any, slot: int) -> Any:
    return builder.inttoptr(_word(builder, table, slot, 0), ir.DoubleType().as_pointer())


def _array_at(context: Any, builder: Any, table: Any, slot: int, kind: Any) -> Any:
    array = context.make_array(kind)(context, builder)
    size = _WORD(kind.dtype.bitwidth // 8)
    shape = [_word(builder, table, slot, 1 + axis) for axis in range(kind.ndim)]
    strides = [*(builder.mul(size, columns) for columns in shape[1:]), size]
    data = builder.inttoptr(_word(builder, table, slot, 0), array.data.type)
    populate_array(array, data, shape, strides, size, meminfo=None)
    return array._getvalue()


@extending.lower_getattr_generic(StructType)
def _get(context: Any, builder: Any, struct: StructType, table: Any, name: str) -> Any:
    field = struct.cls._fields[name]
    kind = _type_of(field)
    if field.number:
        value = builder.load(_number_at(builder, table, field.slot))
        return context.cast(builder, value, types.float64, kind)
    if field.dtype:
        return _array_at(context, builder, table, field.slot, kind)
    parts = [builder.gep(table, [_WORD(_WORDS_IN_SLOT * slot)]) for _, slot in slots(field)]
    return context.make_tuple(builder, kind, parts) if field.several else parts[0]


@extending.lower_setattr_generic(StructType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (struct, given), (table, value) = signature.args, arguments
    field = struct.cls._fields[name]
    if not field.number:
        raise TypeError(f"a kernel can set the items of {struct}.{name}, but not the whole")
    value = context.cast(builder, value, given, types.float64)
    builder.store(value, _number_at(builder, table, field.slot))


def _running_fields(typing_context: Any, struct: StructType) -> Any:
    kind = types.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _array_at(context, builder, arguments[0], 0, kind)

    return kind(struct), generate


# In a kernel, this gives all of a struct's running fields as one array.
running_fields: Any = extending.intrinsic(_running_fields)


def compiled_method(method: Function) -> Function:
    """Let kernels call this method of a struct, as a lean kernel. Subclasses may override it."""
    name = method.__name__

    def find(struct: StructType, *arguments: Any) -> Any:
        return getattr(struct.cls, name)

    find.__signature__ = inspect.signature(method)  # type: ignore[attr-defined]
    options: dict[str, Any] = {"jit_options": INNER_OPTIONS, "strict": False}
    extending.overload_method(StructType, name, **options)(find)
    return method
