"""An array of readings or times as few bytes, with no loss but the sign of a zero.

Zstandard alone finds little to save in floats, and a model is mostly its healthy rows. So first:

1. A series of 64-bit integers, such as times, is replaced by its differences.
2. So is a column of doubles that all have few decimals, counted in units of the last decimal:
   0 stands for NaN, and 1, 2, 3, 4, ... for a difference of 0, -1, 1, -2, ...
3. The bytes are transposed: the first of every item, then the second, and so on.

The compressed bytes end with the decimals of each column.
"""

import math
from typing import Any

import numpy as np
import zstandard

from detector.support.arrays import Floats, Ints, Records
from detector.support.averages import held

MOST_DECIMALS = 9
_AS_IT_IS = 255  # In place of a column's decimals.
_MOST_UNITS = 2.0**44  # With more, nothing would be saved.
_LEVEL = 1  # Higher ones take twice as long to save 1%.


def compress(data: bytes) -> bytes:
    """A copy: what the library returns keeps as much memory as the data took."""
    return memoryview(zstandard.compress(data, _LEVEL)).tobytes()


def decompress(packed: bytes, size: int) -> Ints:
    """Raises ValueError unless it gives so many bytes."""
    try:
        if zstandard.frame_content_size(packed) != size:
            raise ValueError("its arrays are not of the stated size")
        return np.frombuffer(zstandard.decompress(packed), np.uint8)
    except zstandard.ZstdError as error:
        raise ValueError(str(error)) from None


def layout_of(kind: np.dtype[Any], shape: tuple[int, ...]) -> np.dtype[Any]:
    """The record as which `unpack` gives an array back."""
    is_column = kind.kind == "f" and len(shape) == 1
    return np.dtype([("items", kind, (*shape, 1) if is_column else shape)])


def pack(array: np.ndarray) -> bytes:
    field = layout_of(array.dtype, array.shape)["items"]
    items, decimals = array.reshape(field.shape), np.full(_columns(field), _AS_IT_IS, np.uint8)
    if _is_series(field):
        items = np.diff(items, prepend=0)
    elif len(decimals) and array.dtype == np.float64:
        items, found = items.copy(), decimals_of(items)
        few = found >= 0
        decimals[few] = found[few]
        items.view(np.int64)[:, few] = _to_units(items[:, few] * 10.0 ** found[few])
    planes = np.frombuffer(items.tobytes(), np.uint8).reshape(-1, items.itemsize).T
    return compress(planes.tobytes() + decimals.tobytes())


def unpack(packed: bytes, layout: np.dtype[Any]) -> Records:
    """One record, whose fields were packed one after another. Raises ValueError."""
    fields = {name: layout[name] for name in layout.names or ()}
    size = sum(field.itemsize for field in fields.values())
    data = decompress(packed, size + sum(map(_columns, fields.values())))
    records, data, decimals = np.zeros(1, layout), data[:size], data[size:]
    for name, field in fields.items():
        planes, data = np.split(data, [field.itemsize])
        own, decimals = np.split(decimals, [_columns(field)])
        transposed = planes.reshape(field.base.itemsize, -1).T.tobytes()
        items = np.frombuffer(transposed, field.base).reshape(field.shape).copy()
        if _is_series(field):
            items = items.cumsum()
        elif (few := own <= MOST_DECIMALS).any():
            codes = items.view(f"i{items.itemsize}")[:, few]
            items[:, few] = _from_units(codes.astype(np.int64)) / 10.0 ** own[few].astype(int)
        records[name] = items
    return records


def decimals_of(rows: Floats) -> Ints:
    """For each column the fewest decimals that give all its values exactly, or -1."""
    found, known = np.full(rows.shape[1], -1), np.where(np.isnan(rows), 0, rows)
    for decimals in range(MOST_DECIMALS + 1):
        if not len(left := np.flatnonzero(found < 0)):
            break
        with np.errstate(over="ignore"):
            units = np.rint(known[:, left] * 10.0**decimals)
        exact = (units / 10.0**decimals == known[:, left]) & (np.abs(units) < _MOST_UNITS)
        found[left[exact.all(axis=0)]] = decimals
    return found


def _is_series(field: np.dtype[Any]) -> bool:
    return field.base == np.int64 and len(field.shape) == 1


def _columns(field: np.dtype[Any]) -> int:
    is_table = field.base.kind == "f" and len(field.shape) == 2 and math.prod(field.shape) > 0
    return field.shape[1] if is_table else 0


def _to_units(values: Floats) -> Ints:
    steps = np.diff(np.rint(np.nan_to_num(held(values))), axis=0, prepend=0).astype(np.int64)
    return np.where(np.isnan(values), 0, 1 + ((steps << 1) ^ (steps >> 63)))


def _from_units(codes: Ints) -> Floats:
    steps = np.maximum(codes - 1, 0)
    return np.where(codes > 0, ((steps >> 1) ^ -(steps & 1)).cumsum(axis=0), np.nan)
