"""A model as bytes."""

from detector.envelope import Format
from detector.parameters import Parameters

_FORMAT = Format("model", b"PWDM", 1, Parameters)


def dump(model: Parameters) -> bytes:
    return _FORMAT.pack(model)


def load(data: bytes) -> Parameters:
    return _FORMAT.unpack(data)
