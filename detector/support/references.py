"""A named tuple of arrays and numbers, as compiled code reads it from a description in memory.

numba passes a tuple to a function as all the words of all its members, which for a model is nearly
a thousand. That takes most of the time of compiling. A reference is two words: where the
description is, and an offset that is added to the address of each array.
"""

import zlib
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, models, register_model
from numba.np.arrayobj import populate_array

from detector.support.blocks import padded_size
from detector.support.columns import ColumnsType

_WORD = ir.IntType(64)
_NUMBERS = {bool: types.boolean, int: types.int64, float: types.float64}


class ReferenceType(types.Type):
    """`members` has each one's type, and its place among the description's `words`."""

    def __init__(self, name: str, members: tuple[tuple[str, Any, int], ...], words: int) -> None:
        self.members = {member: (kind, place) for member, kind, place in members}
        self.words = words
        super().__init__(f"{name}_{zlib.crc32(str(members).encode()):08x}")


_reference_type = cache(ReferenceType)


def describe(given: Any) -> tuple[ReferenceType, list[int]]:
    """The type, and the description. It holds for as long as the arrays live."""
    members, words = [], list[int]()
    for name, value in zip(given._fields if given else (), given, strict=True):
        kind, own = describe(value) if isinstance(value, tuple) else _member(value)
        members.append((name, kind, len(words)))
        words += own
    return _reference_type(type(given).__name__, tuple(members), len(words)), words


def at(builder: Any, words: Any, offset: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, [words, offset])


def _member(value: Any) -> tuple[Any, list[int]]:
    if not isinstance(value, np.ndarray):
        value = value.item() if isinstance(value, np.generic) else value
        bits = np.float64(value).view(np.int64) if isinstance(value, float) else value
        return _NUMBERS[type(value)], [int(bits)]
    assert value.flags.c_contiguous
    kind, address = _array_type(value.dtype, value.ndim), value.ctypes.data
    if isinstance(kind, ColumnsType):
        [count] = value.dtype[0].shape
        return kind, [address, padded_size(count), len(value) if kind.leading else count]
    return kind, [address, *value.shape]


@cache
def _array_type(element: np.dtype[Any], axes: int) -> Any:
    if element.names and element[0].shape:
        return ColumnsType.of(element, axes > 0)
    return types.Array(from_dtype(element), axes, "C") if axes else from_dtype(element)


@register_model(ReferenceType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: ReferenceType) -> None:
        members = [("words", types.CPointer(types.int64)), ("offset", types.int64)]
        super().__init__(manager, kind, members)


@infer_getattr
class _Members(AttributeTemplate):
    key = ReferenceType

    def generic_resolve(self, reference: ReferenceType, name: str) -> Any:
        return reference.members[name][0] if name in reference.members else None


@lower_getattr_generic(ReferenceType)
def _get(context: Any, builder: Any, reference: ReferenceType, value: Any, name: str) -> Any:
    (kind, place), (words, offset) = (
        reference.members[name],
        cgutils.unpack_tuple(builder, value, 2),
    )

    def word(k: int, held: Any = _WORD) -> Any:
        pointer = builder.gep(words, [_WORD(place + k)], inbounds=True)
        loaded = builder.load(builder.bitcast(pointer, held.as_pointer()))
        # No store in a kernel changes it, so the compiler need not read it again after each.
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    if isinstance(kind, ReferenceType):
        return at(builder, builder.gep(words, [_WORD(place)]), offset)
    if kind == types.boolean:
        return builder.trunc(word(0), cgutils.bool_t)
    if isinstance(kind, types.Number):
        return word(0, context.get_value_type(kind))
    data = builder.gep(word(0, cgutils.voidptr_t), [offset], inbounds=True)
    if isinstance(kind, ColumnsType):
        return cgutils.make_anonymous_struct(builder, [data, word(1), word(2)])
    if isinstance(kind, types.Record):
        return builder.bitcast(data, context.get_value_type(kind))
    return _array(context, builder, kind, data, [word(1 + axis) for axis in range(kind.ndim)])


def _array(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    array = context.make_array(kind)(context, builder)
    strides = [size := _WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    populate_array(array, builder.bitcast(data, array.data.type), shape, strides, size, None)
    return array._getvalue()
