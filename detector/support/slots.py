"""Each asset's state as one record, which compiled code reaches by address.

numba takes tens of microseconds to pass a model's arrays into a call, and has no cheap list of
models. So the arrays' descriptors are written to memory once, and a kernel reads them from there.
One call can then score assets of any number of models.
"""

import mmap
import zlib
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from detector.support.arrays import Ints, Records
from detector.support.jit import compiled

_BYTE, _WORD = ir.IntType(8).as_pointer(), ir.IntType(64)
_CACHE_LINE = 64
_OWN_PAGES = 1 << 19  # Bytes. A process may have only 65,000 mappings, so not each model gets one.
_DESCRIPTOR_WORDS = 1_024  # Room for a hundred arrays.


class Kind:
    """The types of what is at an address. A kernel is compiled for those of its first argument."""

    def __init__(self, described: Any) -> None:
        self._numba_type_ = types.TypeRef(described)


_kind = cache(Kind)


class Slots:
    """A record of `layout` for each asset, and the `shared` tuple that all of them are read with.

    `view` is the named tuple as which a kernel gets one record. `address` holds for as long as this
    object lives, and may be passed to a kernel only with this `kind`.
    """

    def __init__(self, shared: Any, view: Any, layout: np.dtype[Any], count: int) -> None:
        self.records: Records = _zeros(count, layout)
        self._shared, self._view = shared, view
        self.kind = _kind(numba.typeof(self._described()))
        self._descriptors = self._written()
        self.address = int(self._descriptors.ctypes.data)

    def __getitem__(self, slot: int) -> Any:
        record = self.records[slot]
        return self._view(*(record[name] for name in self._view._fields))

    def resize(self, count: int) -> None:
        grown = _zeros(count, self.records.dtype)
        as_bytes(grown)[: len(self.records)] = as_bytes(self.records)
        self.records = grown
        self._descriptors[:] = self._written()

    def _described(self) -> tuple[Any, Any, int]:
        return self._shared, self[0], self.records.itemsize

    def _written(self) -> Ints:
        room = np.zeros(_DESCRIPTOR_WORDS, np.int64)
        return room[: _writer(self.kind)(room, self._described())].copy()


def _zeros(count: int, layout: np.dtype[Any]) -> Records:
    """Many records get pages of their own. Unused slots then take no memory, and growing leaves no
    holes in the heap."""
    if (size := count * layout.itemsize) < _OWN_PAGES:
        return np.zeros(count, layout)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), layout)


def aligned(fields: list[Any]) -> np.dtype[Any]:
    """A record type whose fields all start at a multiple of eight bytes."""
    formats = [np.dtype(tuple(field[1:]) if field[2:] else field[1]) for field in fields]
    ends = np.cumsum([0, *(-(-each.itemsize // 8) * 8 for each in formats)]).tolist()
    names = [field[0] for field in fields]
    return np.dtype(
        {"names": names, "formats": formats, "offsets": ends[:-1], "itemsize": ends[-1]}
    )


def as_bytes(records: Records) -> Ints:
    """(record, byte). NumPy copies a record field by field, which is far slower."""
    return records.view(np.uint8).reshape(len(records), records.itemsize)


@cache
def _writer(kind: Kind) -> Any:
    """One for each kind. numba's cache names the types of all its entries, and could not be read
    once one of those had been renamed."""

    def write(room: Ints, described: Any) -> int:
        return _store(room, described)  # type: ignore[no-any-return]

    write.__qualname__ = f"write_{zlib.crc32(str(kind._numba_type_).encode()):08x}"
    return compiled(write)


def _typed_store(context: Any, room: Any, described: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data, value = context.make_array(room)(context, builder, arguments[0]).data, arguments[1]
        words = -(-context.get_abi_sizeof(value.type) // 8)
        assert words <= _DESCRIPTOR_WORDS
        builder.store(value, builder.bitcast(data, value.type.as_pointer()))
        return _WORD(words)

    return types.int64(room, described), generate


def _member(context: Any, builder: Any, kind: Any, address: Any, place: int) -> Any:
    whole = builder.inttoptr(address, context.get_value_type(kind.instance_type).as_pointer())
    return builder.load(cgutils.gep_inbounds(builder, whole, 0, place))


def _typed_shared(_: Any, kind: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _member(context, builder, kind, arguments[1], 0)

    return kind.instance_type[0](kind, types.int64), generate


def _typed_record(_: Any, kind: Any, address: Any, slot: Any) -> Any:
    view = kind.instance_type[1]

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first, size = (_member(context, builder, kind, arguments[1], k) for k in (1, 2))
        offset, fields = builder.mul(size, arguments[2]), []

        def moved(pointer: Any) -> Any:
            there = builder.gep(builder.bitcast(pointer, _BYTE), [offset])
            return builder.bitcast(there, pointer.type)

        for member, value in zip(view, cgutils.unpack_tuple(builder, first), strict=True):
            if isinstance(member, types.Array):
                array = context.make_array(member)(context, builder, value)
                array.data = moved(array.data)
                fields.append(array._getvalue())
            else:
                fields.append(moved(value))
        return context.make_tuple(builder, view, fields)

    return view(kind, types.int64, types.int64), generate


def _typed_prefetch(_: Any, arrays: Any, most: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        flag = ir.IntType(32)
        signature = ir.FunctionType(ir.VoidType(), [_BYTE, flag, flag, flag])
        hint = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        for member, value in zip(arrays, cgutils.unpack_tuple(builder, arguments[0]), strict=True):
            if isinstance(member, types.Array):
                array = context.make_array(member)(context, builder, value)
                size, data = builder.mul(array.nitems, array.itemsize), array.data
                end = builder.select(builder.icmp_signed("<=", size, arguments[1]), size, _WORD(0))
                with cgutils.for_range_slice(builder, _WORD(0), end, _WORD(_CACHE_LINE)) as (k, _):
                    line = builder.gep(builder.bitcast(data, _BYTE), [k])
                    builder.call(hint, [line, flag(0), flag(3), flag(1)])

    return types.none(arrays, types.int64), generate


_store: Any = intrinsic(_typed_store)

shared_at: Any = intrinsic(_typed_shared)
"""shared_at(kind, address)"""

record_at: Any = intrinsic(_typed_record)
"""record_at(kind, address, slot). The slot is not checked."""

prefetch: Any = intrinsic(_typed_prefetch)
"""prefetch(arrays, most): start to load those of a tuple's arrays that have at most so many bytes.
They then come from memory side by side, and not one after the other as they are needed."""
