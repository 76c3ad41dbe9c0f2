"""Each asset's state as one record, which compiled code reaches by address.

numba takes tens of microseconds to pass a model's arrays into a call, and has no cheap list of
models. So each array's address and shape are written to memory once, and a kernel reads them from
there as it needs them. One call can then score assets of any number of models.
"""

import mmap
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from detector.support import references
from detector.support.arrays import Ints, Records

_BYTE, _WORD = ir.IntType(8).as_pointer(), ir.IntType(64)
_CACHE_LINE = 64
_OWN_PAGES = 1 << 19  # Bytes. A process may have only 65,000 mappings, so not each model gets one.


class Kind:
    """The types of what is at an address. A kernel is compiled for those of its first argument."""

    def __init__(self, shared: Any, view: Any) -> None:
        self._numba_type_ = types.TypeRef(types.Tuple((shared, view)))


_kind = cache(Kind)


class Slots:
    """A record of `layout` for each asset, and the `shared` tuple that all of them are read with.

    `view` is the named tuple as which a kernel gets one record. `address` holds for as long as this
    object lives, and may be passed to a kernel only with this `kind`.
    """

    def __init__(self, shared: Any, view: Any, layout: np.dtype[Any], count: int) -> None:
        self.records: Records = _zeros(count, layout)
        self._shared, self._view = shared, view
        kinds, words = self._described()
        self.kind, self._words = _kind(*kinds), np.array(words, np.int64)
        self.address = int(self._words.ctypes.data)

    def __getitem__(self, slot: int) -> Any:
        record = self.records[slot]
        return self._view(*(record[name] for name in self._view._fields))

    def resize(self, count: int) -> None:
        grown = _zeros(count, self.records.dtype)
        as_bytes(grown)[: len(self.records)] = as_bytes(self.records)
        self.records = grown
        self._words[:] = self._described()[1]

    def _described(self) -> tuple[tuple[Any, Any], list[int]]:
        """The two types, and the words at the address: a record's size, then both descriptions."""
        first = self._view(*(self.records[name][0, ...] for name in self._view._fields))
        kinds, (of_shared, of_first) = zip(
            *map(references.describe, (self._shared, first)), strict=True
        )
        return kinds, [self.records.itemsize, *of_shared, *of_first]


def _zeros(count: int, layout: np.dtype[Any]) -> Records:
    """Many records get pages of their own. Unused slots then take no memory, and growing leaves no
    holes in the heap."""
    if (size := count * layout.itemsize) < _OWN_PAGES:
        room = np.zeros(size + _CACHE_LINE, np.uint8)
        return room[-room.ctypes.data % _CACHE_LINE :][:size].view(layout)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), layout)


def aligned(fields: list[Any], step: int = _CACHE_LINE) -> np.dtype[Any]:
    """A record type whose fields all start at a multiple of `step` bytes. By default that leaves
    room for a whole block at the end of each."""
    formats = [np.dtype(tuple(field[1:]) if field[2:] else field[1]) for field in fields]
    ends = np.cumsum([0, *(-(-each.itemsize // step) * step for each in formats)]).tolist()
    names = [field[0] for field in fields]
    return np.dtype(
        {"names": names, "formats": formats, "offsets": ends[:-1], "itemsize": ends[-1]}
    )


def as_bytes(records: Records) -> Ints:
    """(record, byte). NumPy copies a record field by field, which is far slower."""
    return records.view(np.uint8).reshape(len(records), records.itemsize)


def _words_at(builder: Any, address: Any, skipped: int) -> Any:
    return builder.gep(builder.inttoptr(address, _WORD.as_pointer()), [_WORD(skipped)])


def _typed_shared(_: Any, kind: Any, address: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, given: Any) -> Any:
        return references.at(builder, _words_at(builder, given[1], 1), _WORD(0))

    return kind.instance_type[0](kind, types.int64), generate


def _typed_record(_: Any, kind: Any, address: Any, slot: Any) -> Any:
    shared, view = kind.instance_type

    def generate(_: Any, builder: Any, __: Any, given: Any) -> Any:
        offset = builder.mul(builder.load(_words_at(builder, given[1], 0)), given[2])
        return references.at(builder, _words_at(builder, given[1], 1 + shared.words), offset)

    return view(kind, types.int64, types.int64), generate


def _typed_prefetch(_: Any, address: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, given: Any) -> None:
        flag, data = ir.IntType(32), builder.inttoptr(given[0], _BYTE)
        signature = ir.FunctionType(ir.VoidType(), [_BYTE, flag, flag, flag])
        hint = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        with cgutils.for_range_slice(builder, _WORD(0), given[1], _WORD(_CACHE_LINE)) as (k, _):
            builder.call(hint, [builder.gep(data, [k]), flag(0), flag(3), flag(1)])

    return types.none(types.int64, types.int64), generate


shared_at: Any = intrinsic(_typed_shared)
"""shared_at(kind, address)"""

record_at: Any = intrinsic(_typed_record)
"""record_at(kind, address, slot). The slot is not checked."""

prefetch: Any = intrinsic(_typed_prefetch)
"""prefetch(address, size): start to load so many bytes. They then come from memory side by side,
and not one after the other as they are needed."""
