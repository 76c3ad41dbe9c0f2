"""The wrapping of everything that is stored: a kind, a format version and a checksum.

Layout: four bytes of kind, the version (uint16), the CRC-32 of the body (uint32), then the body
as MessagePack. An array is extension type 1, holding its shape, its type and its bytes. In
type 2 those bytes are as `packing.py` gives them.
"""

import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np

from detector.errors import ModelFormatError, NewerFormatError
from detector.support import packing

T = TypeVar("T")

_HEADER = struct.Struct("<4sHI")
_ARRAY, _PACKED_ARRAY = 1, 2
_WORTH_PACKING = 1_024  # Bytes. Less is not worth the time.
_MALFORMED = ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError


@dataclass(frozen=True)
class Format(Generic[T]):
    """One stored format. `name` is what error messages call it.

    `upgrades` has a function for each earlier version, from the first on. It takes that version's
    body as plain dicts, lists and arrays, and gives the next version's. In a `packed` format,
    larger arrays of numbers are compressed.
    """

    name: str
    kind: bytes
    body: type[T]
    upgrades: tuple[Callable[[Any], Any], ...] = ()
    packed: bool = False

    @property
    def version(self) -> int:
        return len(self.upgrades) + 1

    def pack(self, value: T) -> bytes:
        body = msgspec.msgpack.encode(value, enc_hook=_packed if self.packed else _encode)
        return _HEADER.pack(self.kind, self.version, zlib.crc32(body)) + body

    def unpack(self, data: bytes) -> T:
        """Raises ModelFormatError unless `data` is whole and of this kind."""
        if len(data) < _HEADER.size or data[:4] != self.kind:
            raise ModelFormatError(f"not a Plantwatch {self.name}")
        _, version, checksum = _HEADER.unpack_from(data)
        if version > self.version:
            raise NewerFormatError(
                f"the {self.name} has format version {version} and this release reads "
                f"up to version {self.version}: upgrade Plantwatch"
            )
        body = memoryview(data)[_HEADER.size :]
        if zlib.crc32(body) != checksum or version == 0:
            raise ModelFormatError(f"the {self.name} is damaged: its checksum does not match")
        try:
            if version < self.version:
                plain = msgspec.msgpack.decode(body, ext_hook=_array)
                for upgrade in self.upgrades[version - 1 :]:
                    plain = upgrade(plain)
                body = memoryview(msgspec.msgpack.encode(plain, enc_hook=_encode))
            return msgspec.msgpack.decode(body, type=self.body, ext_hook=_array, dec_hook=_check)
        except _MALFORMED as error:
            raise ModelFormatError(f"the {self.name} is damaged: {error}") from error


def unchanged(body: Any) -> Any:
    """The upgrade to a version that only allows more than the one before it."""
    return body


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise NotImplementedError(type(value))
    parts = value.shape, _layout(value.dtype), value.tobytes()
    return msgspec.msgpack.Ext(_ARRAY, msgspec.msgpack.encode(parts))


def _packed(value: Any) -> Any:
    is_numbers = isinstance(value, np.ndarray) and value.dtype in (np.float64, np.float32, np.int64)
    if not (is_numbers and value.nbytes >= _WORTH_PACKING):
        return _encode(value)
    parts = value.shape, _layout(value.dtype), packing.pack(value)
    return msgspec.msgpack.Ext(_PACKED_ARRAY, msgspec.msgpack.encode(parts))


@cache
def _layout(dtype: np.dtype[Any]) -> Any:
    return dtype.descr if dtype.names else dtype.str


def _array(code: int, data: memoryview) -> Any:
    if code not in (_ARRAY, _PACKED_ARRAY):
        raise ValueError(f"unknown extension type {code}")
    shape, layout, content = msgspec.msgpack.decode(data, type=tuple[list[int], Any, bytes])
    dtype = _dtype(layout if isinstance(layout, str) else tuple(map(tuple, layout)))
    if code == _PACKED_ARRAY:
        content = packing.unpack(content, packing.layout_of(dtype, tuple(shape))).tobytes()
    # This refuses types that hold Python objects. The copy is one object, where a view is three.
    return np.frombuffer(content, dtype).reshape(shape).copy()


@lru_cache(256)
def _dtype(layout: str | tuple[Any, ...]) -> np.dtype[Any]:
    return np.dtype(layout if isinstance(layout, str) else list(layout))


def _check(_: Any, value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        raise TypeError("expected an array")
    return value
