"""The native format. A batch of it is read with no Python frame for each message."""

from collections.abc import Callable, Sequence
from datetime import datetime
from functools import lru_cache
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from detector.support.arrays import Ints
from worker import times
from worker.intake.samples import Samples

UNUSUAL = (ValueError, TypeError, RecursionError)
"""What is raised at a message that needs a closer look."""


class Native(msgspec.Struct, gc=False):
    asset: str
    ts: float | datetime
    values: dict[str, float | None]


decode_one = msgspec.json.Decoder(Native).decode
_asset, _ts, _values = attrgetter("asset"), attrgetter("ts"), attrgetter("values")
_WORTH_A_TYPE = 50


def encode(asset: str, stamp: int, values: dict[str, float | None]) -> bytes:
    """A value that is not finite is written as null."""
    return msgspec.json.encode(Native(asset, times.to_datetime(stamp), values))


def decode_all(payloads: Sequence[bytes]) -> tuple[list[str], Samples]:
    """Each message's asset, and the samples. Raises one of UNUSUAL."""
    if len(payloads) >= _WORTH_A_TYPE:
        names = tuple(decode_one(payloads[0]).values)
        if all(tuple(decode_one(payloads[k]).values) == names for k in (1, len(payloads) // 2, -1)):
            try:
                return _all_alike(payloads, names)
            except UNUSUAL:
                pass
    messages = list(map(decode_one, payloads))
    return list(map(_asset, messages)), Samples.of_dicts(
        _stamps(messages), list(map(_values, messages))
    )


def _all_alike(payloads: Sequence[bytes], names: tuple[str, ...]) -> tuple[list[str], Samples]:
    """Messages that all hold numbers for the same sensors need no dictionaries.

    In MessagePack their values are records of one size, which NumPy reads without a loop.
    """
    decode, record = _layout_for(names)
    messages, count = list(map(decode, payloads)), len(payloads)
    packed = msgspec.msgpack.encode(list(map(_values, messages)))
    records = np.frombuffer(packed, record, offset=len(packed) - count * record.itemsize)
    values = np.stack([records[name] for name in record.names or ()], axis=1, dtype=float).ravel()
    starts, codes = np.arange(count + 1) * len(names), np.tile(np.arange(len(names)), count)
    return list(map(_asset, messages)), Samples(
        _stamps(messages), starts, list(names), codes, values
    )


@lru_cache(64)
def _layout_for(names: tuple[str, ...]) -> tuple[Callable[[bytes], Any], np.dtype[Any]]:
    renamed = {f"v{k}": name for k, name in enumerate(names)}
    fields: list[Any] = [(field, float) for field in renamed]
    values = msgspec.defstruct(
        "Values", fields, rename=renamed, forbid_unknown_fields=True, gc=False
    )
    message = msgspec.defstruct("Message", [("values", values)], bases=(Native,), gc=False)
    # A map is a header, then each name with a byte for the type and eight for the number.
    size = len(msgspec.msgpack.encode(dict.fromkeys(names, 0.0)))
    ends = np.cumsum([len(msgspec.msgpack.encode(name)) + 9 for name in names], dtype=int)
    offsets = (size - ends[-1:] + ends - 8).tolist()
    record = {
        "names": list(renamed),
        "formats": [">f8"] * len(names),
        "offsets": offsets,
        "itemsize": size,
    }
    return msgspec.json.Decoder(message).decode, np.dtype(record)  # type: ignore[call-overload]


def _stamps(messages: list[Any]) -> Ints:
    try:
        return times.unix_to_stamps(np.fromiter(map(_ts, messages), float, len(messages)))
    except TypeError:
        return np.fromiter(map(times.to_stamp, map(_ts, messages)), np.int64, len(messages))
