"""The wrapping of everything that is stored: a kind, a format version and a checksum.

Layout: four bytes of kind, the version (uint16), the CRC-32 of the body (uint32), then the body
as MessagePack. An array is extension type 1, holding its shape, its type and its bytes.
"""

import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np

from detector.errors import ModelFormatError, NewerFormatError

T = TypeVar("T")

_HEADER = struct.Struct("<4sHI")
_ARRAY = 1
_MALFORMED = ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError


@dataclass(frozen=True)
class Format(Generic[T]):
    """One stored format. `name` is what error messages call it.

    `upgrades` has a function for each earlier version, from the first on. It takes that version's
    body as plain dicts, lists and arrays, and gives the next version's.
    """

    name: str
    kind: bytes
    body: type[T]
    upgrades: tuple[Callable[[Any], Any], ...] = ()

    @property
    def version(self) -> int:
        return len(self.upgrades) + 1

    def pack(self, value: T) -> bytes:
        body = msgspec.msgpack.encode(value, enc_hook=_encode)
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


@cache
def _layout(dtype: np.dtype[Any]) -> Any:
    return dtype.descr if dtype.names else dtype.str


def _array(code: int, data: memoryview) -> Any:
    if code != _ARRAY:
        raise ValueError(f"unknown extension type {code}")
    shape, layout, content = msgspec.msgpack.decode(data, type=tuple[list[int], Any, bytearray])
    dtype = np.dtype(layout if isinstance(layout, str) else [tuple(field) for field in layout])
    return np.frombuffer(content, dtype).reshape(shape)  # Refuses types that hold Python objects.


def _check(_: Any, value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        raise TypeError("expected an array")
    return value
