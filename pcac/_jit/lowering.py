"""Teaches numba about structs and views.

numba's own arrays and tuples carry strides, reference counts and negative indices, and a nest of
them is passed member by member. A pointer and a shape compile several times faster, cost nothing
to hand over from Python, and mean in numba just what they mean in C.
"""

import operator
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from .memory import Kind, Struct, View

WORD = ir.IntType(64)
_SCALARS = {None: types.none, int: types.int64, float: types.float64, bool: types.boolean}


class StructType(types.Type):
    """The address of a `Struct`."""

    def __init__(self, struct: type[Struct]) -> None:
        self.struct = struct
        super().__init__(f"{struct.__module__}.{struct.__name__}")


class ViewType(types.Type):
    """The address and the shape of an array."""

    def __init__(self, item: Any, ndim: int) -> None:
        self.item, self.ndim = item, ndim
        super().__init__(f"view({item}, {ndim})")


@cache
def numba_type(kind: Kind) -> Any:
    """Return numba's name for a kind of value."""
    if isinstance(kind, View):
        return ViewType(numba_type(kind.item), kind.ndim)
    return _SCALARS[kind] if kind in _SCALARS else StructType(kind)  # type: ignore[arg-type]


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@register_model(ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: ViewType) -> None:
        shape = [(f"size{axis}", types.int64) for axis in range(kind.ndim)]
        super().__init__(manager, kind, [("data", types.CPointer(kind.item)), *shape])


def pack(context: Any, builder: Any, kind: ViewType, data: Any, shape: list[Any]) -> Any:
    """Emit a view."""
    view = ir.Constant(context.get_value_type(kind), ir.Undefined)
    for position, part in enumerate((data, *shape)):
        view = builder.insert_value(view, part, position)
    return view


def unpack(builder: Any, kind: ViewType, view: Any) -> tuple[Any, list[Any]]:
    """Emit a view's address and shape."""
    data, *shape = (builder.extract_value(view, position) for position in range(kind.ndim + 1))
    return data, shape


def product(builder: Any, sizes: list[Any]) -> Any:
    """Emit the product of some integers."""
    return builder.mul(sizes[0], product(builder, sizes[1:])) if len(sizes) > 1 else sizes[0]


def _word(builder: Any, block: Any, index: int, kind: Any) -> Any:
    """Emit a typed pointer to one word of a block."""
    return builder.bitcast(builder.gep(block, [WORD(index)]), kind.as_pointer())


@unbox(StructType)
def _unbox_struct(kind: StructType, struct: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(struct, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@unbox(ViewType)
def _unbox_view(kind: ViewType, array: Any, c: Any) -> Any:
    # In NumPy's C interface an array is an object header, then data, ndim and shape.
    block, first = c.builder.bitcast(array, WORD.as_pointer()), object.__basicsize__ // 8
    item = c.context.get_value_type(kind.item)
    data = c.builder.load(_word(c.builder, block, first, item.as_pointer()))
    sizes = c.builder.load(_word(c.builder, block, first + 2, WORD.as_pointer()))
    shape = [c.builder.load(_word(c.builder, sizes, axis, WORD)) for axis in range(kind.ndim)]
    return NativeValue(pack(c.context, c.builder, kind, data, shape))


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, owner: StructType, name: str) -> Any:
        field = owner.struct.fields.get(name)
        return None if field is None else numba_type(field.kind)


@lower_getattr_generic(StructType)
def _get_field(context: Any, builder: Any, owner: StructType, block: Any, name: str) -> Any:
    kind, word = owner.struct.fields[name]
    if kind is bool:
        return builder.icmp_signed("!=", builder.load(_word(builder, block, word, WORD)), WORD(0))
    value = builder.load(_word(builder, block, word, context.get_value_type(numba_type(kind))))
    if kind not in _SCALARS:  # no kernel can attach another, so loops need not read it again
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_setattr_generic(StructType)
def _set_field(context: Any, builder: Any, call: Any, args: Any, name: str) -> None:
    kind, word = call.args[0].struct.fields[name]
    if kind not in _SCALARS:
        raise TypeError(f"a kernel cannot attach {name}")
    value = context.cast(builder, args[1], call.args[1], numba_type(kind))
    value = builder.zext(value, WORD) if kind is bool else value
    builder.store(value, _word(builder, args[0], word, value.type))


@lower_builtin(operator.is_, StructType, types.none)
def _is_none(context: Any, builder: Any, call: Any, args: Any) -> Any:
    return builder.icmp_unsigned("==", args[0], args[0].type(None))


@infer_getattr
class _Sizes(AttributeTemplate):
    key = ViewType

    def generic_resolve(self, view: ViewType, name: str) -> Any:
        return {"shape": types.UniTuple(types.int64, view.ndim), "size": types.int64}.get(name)


@lower_getattr_generic(ViewType)
def _get_size(context: Any, builder: Any, kind: ViewType, view: Any, name: str) -> Any:
    shape = unpack(builder, kind, view)[1]
    if name == "size":
        return product(builder, shape)
    return context.make_tuple(builder, types.UniTuple(types.int64, kind.ndim), shape)


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        return signature(types.int64, *args) if isinstance(args[0], ViewType) else None


@lower_builtin(len, ViewType)
def _length(context: Any, builder: Any, call: Any, args: Any) -> Any:
    return builder.extract_value(args[0], 1)


def _indexed(view: ViewType, index: Any) -> tuple[Any, Any]:
    """Return the type of ``view[index]``, and the type that the index is converted to."""
    if isinstance(index, types.SliceType):
        return view, types.slice2_type
    count = len(index) if isinstance(index, types.BaseTuple) else 1
    result = view.item if count == view.ndim else ViewType(view.item, view.ndim - count)
    return result, types.UniTuple(types.int64, count) if count > 1 else types.int64


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        if not isinstance(args[0], ViewType):
            return None
        result, index = _indexed(*args)
        return signature(result, args[0], index)


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        if not isinstance(args[0], ViewType):
            return None
        return signature(types.none, args[0], _indexed(*args[:2])[1], args[0].item)


def _locate(builder: Any, call: Any, args: Any) -> tuple[Any, list[Any]]:
    """Emit the address and the shape of ``view[index]``."""
    (data, shape), index = unpack(builder, call.args[0], args[0]), args[1]
    if isinstance(call.args[1], types.SliceType):
        start, stop = builder.extract_value(index, 0), builder.extract_value(index, 1)
        stop = builder.select(builder.icmp_signed("<", stop, shape[0]), stop, shape[0])
        offset, left = product(builder, [start, *shape[1:]]), [builder.sub(stop, start), *shape[1:]]
    else:
        count = len(call.args[1]) if isinstance(call.args[1], types.BaseTuple) else 1
        offset = builder.extract_value(index, 0) if count > 1 else index
        for axis in range(1, count):
            offset = builder.add(
                builder.mul(offset, shape[axis]), builder.extract_value(index, axis)
            )
        left = shape[count:]
        offset = product(builder, [offset, *left])
    return builder.gep(data, [offset]), left


@lower_builtin(operator.getitem, ViewType, types.Any)
def _get_item(context: Any, builder: Any, call: Any, args: Any) -> Any:
    data, shape = _locate(builder, call, args)
    return pack(context, builder, call.return_type, data, shape) if shape else builder.load(data)


@lower_builtin(operator.setitem, ViewType, types.Any, types.Any)
def _set_item(context: Any, builder: Any, call: Any, args: Any) -> Any:
    builder.store(args[2], _locate(builder, call, args)[0])
    return context.get_dummy_value()
