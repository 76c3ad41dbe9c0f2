"""The fast path: a batch of native messages, with no Python frame for each."""

from collections.abc import Callable, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import chain
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from detector.arrays import Ints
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
    """Messages that all hold the same sensors need no dictionaries, which halves the time."""
    messages, count = list(map(_decoder_for(names), payloads)), len(payloads)
    rows = map(msgspec.structs.astuple, map(_values, messages))
    values = np.fromiter(chain.from_iterable(rows), float, count * len(names))
    starts, codes = np.arange(count + 1) * len(names), np.tile(np.arange(len(names)), count)
    return list(map(_asset, messages)), Samples(
        _stamps(messages), starts, list(names), codes, values
    )


@lru_cache(64)
def _decoder_for(names: tuple[str, ...]) -> Callable[[bytes], Any]:
    renamed = {f"v{k}": name for k, name in enumerate(names)}
    fields: list[Any] = [(field, float | None) for field in renamed]
    values = msgspec.defstruct(
        "Values", fields, rename=renamed, forbid_unknown_fields=True, gc=False
    )
    message = msgspec.defstruct("Message", [("values", values)], bases=(Native,), gc=False)
    return msgspec.json.Decoder(message).decode


def _stamps(messages: list[Any]) -> Ints:
    try:
        return times.unix_to_stamps(np.fromiter(map(_ts, messages), float, len(messages)))
    except TypeError:
        return np.fromiter(map(times.to_stamp, map(_ts, messages)), np.int64, len(messages))
