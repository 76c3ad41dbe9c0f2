"""Blocks: up to eight neighbouring places of an array, such as sensors, as an index.

    for sensors in blocks(count):
        values = readings[sensors]        # Lanes. All eight are read, so pad the array's last axis.
        high = sensors[values > limit]    # The block, less those for which this is false.
        if high:                          # Whether any is left. len(high) is how many.
            counts[high] += 1             # Only a block's members are written.
        for sensor in high:               # One at a time, for what is rare.
            print(values[sensor])

A block goes last in an index. No part of such an index may be negative.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model
from numpy.typing import NDArray

from detector.support.jit import extend
from detector.support.lanes import INTEGERS, LANES, TRUTHS, LanesType, vector_of

Block: TypeAlias = Any
"""In annotations. A function that has no `if` on it works for a single place too."""

_WORD, _BITS = ir.IntType(64), ir.IntType(LANES)
_NO_OVERFLOW = "nuw", "nsw"  # So LLVM knows that no place is negative, and drops the checks.
_COUNTING = vector_of(INTEGERS)(list(range(LANES)))


def padded_size(count: int) -> int:
    return -(-count // LANES) * LANES


def padded(array: NDArray[Any]) -> NDArray[Any]:
    """A copy with zeros added to its last axis, up to whole blocks."""
    result = np.zeros((*array.shape[:-1], padded_size(array.shape[-1])), array.dtype)
    result[..., : array.shape[-1]] = array
    return result


class _Cursor(types.SimpleIteratorType):
    """Where a loop over blocks, or over the members of one, has got to."""


class _BlockType(types.SimpleIterableType):
    def __init__(self) -> None:
        super().__init__("block", _Cursor("members", types.intp))


BLOCK = _BlockType()
_BLOCKS = _Cursor("blocks", BLOCK)


@register_model(_BlockType)
class _BlockModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("first", types.intp), ("members", TRUTHS)])


@register_model(_Cursor)
class _CursorModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        fields = [("fixed", types.intp), ("moving", types.EphemeralPointer(types.intp))]
        super().__init__(manager, kind, fields)


def _block(builder: Any, first: Any, members: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, [first, members])


def _bits(builder: Any, block: Any) -> Any:
    return builder.zext(builder.bitcast(builder.extract_value(block, 1), _BITS), _WORD)


def _cursor(builder: Any, fixed: Any, moving: Any) -> Any:
    return cgutils.make_anonymous_struct(
        builder, [fixed, cgutils.alloca_once_value(builder, moving)]
    )


@lower_builtin("getiter", _BlockType)
def _members(_: Any, builder: Any, __: Any, given: Any) -> Any:
    return _cursor(builder, builder.extract_value(given[0], 0), _bits(builder, given[0]))


@lower_builtin("iternext", _Cursor)
@iternext_impl(RefType.UNTRACKED)
def _next(context: Any, builder: Any, signature: Any, given: Any, result: Any) -> None:
    fixed, place = cgutils.unpack_tuple(builder, given[0], 2)
    moving = builder.load(place)
    if signature.args[0] == _BLOCKS:  # The count, and the next block's first place.
        left = context.cast(builder, builder.sub(fixed, moving), types.intp, INTEGERS)
        members = builder.icmp_signed("<", _COUNTING, left)
        result.set_valid(builder.icmp_signed("<", moving, fixed))
        result.yield_(_block(builder, moving, members))
        builder.store(builder.add(moving, _WORD(LANES), flags=_NO_OVERFLOW), place)
    else:  # The block's first place, and a bit for each member that is left.
        result.set_valid(builder.icmp_signed("!=", moving, _WORD(0)))
        result.yield_(
            builder.add(fixed, builder.cttz(moving, cgutils.false_bit), flags=_NO_OVERFLOW)
        )
        builder.store(builder.and_(moving, builder.sub(moving, _WORD(1))), place)


@lower_cast(_BlockType, LanesType)
def _as_condition(_: Any, builder: Any, __: Any, ___: Any, block: Any) -> Any:
    return builder.extract_value(block, 1)


def _define_of_block(function: Any, result: Any, build: Callable[..., Any]) -> None:
    def generate(_: Any, builder: Any, __: Any, given: Any) -> Any:
        return build(builder, _bits(builder, *given))

    extend(function)(lambda *x: (result(*x), generate) if x == (BLOCK,) else None)


_define_of_block(bool, types.boolean, lambda b, bits: b.icmp_signed("!=", bits, _WORD(0)))
_define_of_block(operator.not_, types.boolean, lambda b, bits: b.icmp_signed("==", bits, _WORD(0)))
_define_of_block(len, types.intp, lambda builder, bits: builder.ctpop(bits))


def _narrowed(_: Any, builder: Any, __: Any, given: Any) -> Any:
    first, members = cgutils.unpack_tuple(builder, given[0], 2)
    return _block(builder, first, builder.and_(members, given[1]))


def _lane(_: Any, builder: Any, __: Any, given: Any) -> Any:
    return builder.extract_element(given[0], builder.and_(given[1], given[1].type(LANES - 1)))


def lanes_of(element: Any) -> LanesType:
    """What an array of this type is read as."""
    return INTEGERS if isinstance(element, types.Integer) else LanesType(element)


def load(builder: Any, row: Any, element: Any, block: Any) -> Any:
    """`row` points at the place 0."""
    stored = builder.load(_pointer(builder, row, block), align=1)
    if element == types.boolean:
        return builder.icmp_signed("!=", stored, stored.type(None))
    return builder.sext(stored, vector_of(INTEGERS)) if element in types.integer_domain else stored


def store(builder: Any, row: Any, element: Any, block: Any, lanes: Any) -> None:
    """The other places get what they held. `freeze` keeps LLVM from making a masked store of that,
    which is many times slower on AMD's processors."""
    pointer = _pointer(builder, row, block)
    loaded = builder.load(pointer, align=1)
    builder._insert(held := ir.Instruction(builder.block, loaded.type, "freeze", [loaded]))
    lanes = builder.trunc(lanes, held.type) if element in types.integer_domain else lanes
    builder.store(builder.select(builder.extract_value(block, 1), lanes, held), pointer, align=1)


def _pointer(builder: Any, row: Any, block: Any) -> Any:
    first = builder.gep(row, [builder.extract_value(block, 0)], inbounds=True)
    return builder.bitcast(first, ir.VectorType(row.type.pointee, LANES).as_pointer())


def _ends_in_block(array: Any, index: Any) -> bool:
    parts = tuple(index) if isinstance(index, types.BaseTuple) else (index,)
    is_whole = isinstance(array, types.Array) and array.layout == "C" and array.ndim == len(parts)
    return is_whole and parts[-1] == BLOCK


def _row(context: Any, builder: Any, signature: Any, given: Any) -> tuple[Any, Any, Any]:
    """The arguments of `load`, for an array and an index."""
    kind, index = signature.args[:2]
    array, place = context.make_array(kind)(context, builder, given[0]), _WORD(0)
    if index == BLOCK:
        return array.data, kind.dtype, given[1]
    *leading, block = cgutils.unpack_tuple(builder, given[1])
    for axis, part in enumerate(leading):
        place = builder.add(place, context.cast(builder, part, index[axis], types.intp))
        place = builder.mul(place, builder.extract_value(array.shape, axis + 1))
    return builder.gep(array.data, [place], inbounds=True), kind.dtype, block


def _getitem(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    return load(builder, *_row(context, builder, signature, given))


def _setitem(context: Any, builder: Any, signature: Any, given: Any) -> None:
    store(builder, *_row(context, builder, signature, given), given[2])


@extend(operator.getitem)
def _typed_getitem(container: Any, index: Any) -> Any:
    if container == BLOCK and index == TRUTHS:
        return BLOCK(container, index), _narrowed
    if isinstance(container, LanesType) and isinstance(index, types.Integer):
        return container.element(container, index), _lane
    if _ends_in_block(container, index):
        return lanes_of(container.dtype)(container, index), _getitem
    return None


@extend(operator.setitem)
def _typed_setitem(array: Any, index: Any, _: Any) -> Any:
    if _ends_in_block(array, index):
        return types.none(array, index, lanes_of(array.dtype)), _setitem
    return None


def _typed_blocks(_: Any, count: Any) -> Any:
    return _BLOCKS(types.intp), lambda _, builder, __, given: _cursor(builder, given[0], _WORD(0))


def _typed_moved(_: Any, block: Any, by: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, given: Any) -> Any:
        first, members = cgutils.unpack_tuple(builder, given[0], 2)
        return _block(builder, builder.add(first, given[1]), members)

    return block(block, types.intp), generate


def _typed_places(_: Any, block: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        first = context.cast(builder, builder.extract_value(given[0], 0), types.intp, INTEGERS)
        return builder.add(first, _COUNTING)

    return INTEGERS(block), generate


def _typed_take(_: Any, array: Any, places: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        data = context.make_array(array)(context, builder, given[0]).data
        lanes = vector_of(lanes_of(array.dtype))(None)
        for lane in map(_WORD, range(LANES)):
            place = builder.zext(builder.extract_element(given[1], lane), _WORD)
            lanes = builder.insert_element(lanes, builder.load(builder.gep(data, [place])), lane)
        return lanes

    return lanes_of(array.dtype)(array, INTEGERS), generate


def _typed_transpose(_: Any, source: Any, rows: Any, columns: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, given: Any) -> None:
        def pointers(kind: Any, value: Any, down: Any, across: Any) -> list[Any]:
            array = context.make_array(kind)(context, builder, value)
            first, width = builder.extract_value(down, 0), builder.extract_value(array.shape, 1)
            starts = (builder.mul(builder.add(first, _WORD(k)), width) for k in range(LANES))
            return [_pointer(builder, builder.gep(array.data, [k]), across) for k in starts]

        square = [builder.load(row, align=1) for row in pointers(source, *given[:3])]
        for size in (1, 2, 4):  # Swap the squares of this size that lie across each diagonal.
            upper = [LANES + k - size if k & size else k for k in range(LANES)]
            lower = [LANES + k if k & size else k + size for k in range(LANES)]
            square = [
                builder.shuffle_vector(
                    square[k & ~size],
                    square[k | size],
                    vector_of(INTEGERS)(lower if k & size else upper),
                )
                for k in range(LANES)
            ]
        for lanes, row in zip(square, pointers(target, given[3], given[2], given[1]), strict=True):
            builder.store(lanes, row, align=1)

    return types.none(source, rows, columns, target), generate


blocks: Any = intrinsic(_typed_blocks)
"""blocks(count): those that hold the places 0 to count - 1."""

moved: Any = intrinsic(_typed_moved)
"""moved(block, by): so many places on. It is only for an index."""

places: Any = intrinsic(_typed_places)
"""places(block): all eight, as lanes."""

take: Any = intrinsic(_typed_take)
"""take(array, places): as `array.flat[places]`. All eight places must be in the array."""

transpose: Any = intrinsic(_typed_transpose)
"""transpose(source, rows, columns, target): `target[columns, rows] = source[rows, columns].T`, for
all eight places of both blocks."""
