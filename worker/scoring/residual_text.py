"""The JSON of each sensor's residuals, written with no Python object for a number.

    {"flow": {"trans": 0.0, "bound": 0.01, "conf": 0.2, "law": 1.1, "value": 4.2, "expected": null}}

Compiled code writes the plain decimals, and leaves `%b` for msgspec to write any other number.
"""

from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from detector.support.arrays import Bools, Floats, Ints
from detector.support.jit import compiled, inlined
from worker.messages import SensorResiduals

_FIELDS = SensorResiduals.__struct_fields__
_LABELS = (
    np.array([f',"{name}":'.encode() for name in _FIELDS]).view(np.uint8).reshape(len(_FIELDS), -1)
)
_UNIT, _LARGEST = 10**9, 1e6  # A plain decimal has at most 15 digits, so they are exact as a float.
_ROOM = 40  # Bytes: enough for a number and the text before it.
_ZERO, _MINUS, _POINT = b"0-."
_START, _NAME, _OTHER, _NEXT, _END = map(tuple, (b"{", b"%%b:{", b"%b", b"},", b"}}\n"))


def templates(residuals: Floats, values: Floats, expected: Floats) -> list[bytes]:
    """For each row, its text with `%b` for the sensors' names. What is not finite is null."""
    numbers = np.concatenate([residuals, values[..., None], expected[..., None]], axis=2)
    text, others = np.empty(numbers.size * _ROOM, np.uint8), np.zeros(numbers.shape, np.bool_)
    written = text[: _write(numbers, _LABELS, text, others)].tobytes()
    rest = msgspec.json.encode(numbers[others].tolist())[1:-1]
    return (written % tuple(rest.split(b",") if rest else ())).split(b"\n")


def named(template: bytes, sensors: tuple[str, ...]) -> Any:
    """What msgspec encodes as it is."""
    return msgspec.Raw(template % _keys(sensors))


@lru_cache(1_024)
def _keys(sensors: tuple[str, ...]) -> tuple[bytes, ...]:
    return tuple(map(msgspec.json.encode, sensors))


@compiled
def _write(numbers: Floats, labels: Ints, text: Ints, others: Bools) -> int:
    at, (rows, sensors, fields) = 0, numbers.shape
    for row in range(rows):
        at = _put(text, at, _START)
        for sensor in range(sensors):
            at = _put(text, at, _NAME)
            for field in range(fields):
                for byte in labels[field, int(field == 0) :]:
                    text[at] = byte
                    at += byte != 0
                number = numbers[row, sensor, field]
                units = np.rint(abs(number) * _UNIT)
                if abs(number) < _LARGEST and units / _UNIT == abs(number):
                    text[at] = _MINUS
                    at = _put_decimal(text, at + (number < 0), int(units))
                else:
                    at, others[row, sensor, field] = _put(text, at, _OTHER), True
            at = _put(text, at, _NEXT) if sensor + 1 < sensors else _put(text, at, _END)
    return at


@inlined
def _put(text: Ints, at: int, piece: tuple[int, ...]) -> int:
    for k, byte in enumerate(piece):
        text[at + k] = byte
    return at + len(piece)


@inlined
def _put_decimal(text: Ints, at: int, units: int) -> int:
    """With no zeros at either end, but for one on each side of the point."""
    whole, point = units // _UNIT, at + 1
    while whole >= 10:
        whole, point = whole // 10, point + 1
    for place in range(point + 9, at - 1, -1):
        if place != point:
            text[place], units = _ZERO + units % 10, units // 10
    text[point], end = _POINT, point + 10
    while end > point + 2 and text[end - 1] == _ZERO:
        end -= 1
    return end
