"""The native format. A batch of it is read with no Python frame for each message."""

import contextlib
from collections.abc import Callable, Collection, Sequence
from datetime import datetime, tzinfo
from functools import lru_cache
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from detector.support.arrays import Ints
from worker import times
from worker.intake.context import Feed
from worker.intake.samples import Samples
from worker.intake.template import ASSET, OTHER, SENSOR, TIME, Templates
from worker.meaning.quality import FLAGS, folded, is_flag, is_good

UNUSUAL = (ValueError, TypeError, RecursionError)
"""What is raised at a message that needs a closer look."""


class Native(msgspec.Struct, gc=False, forbid_unknown_fields=True):
    asset: str
    ts: float | datetime
    values: dict[str, float | None]


decode_one = msgspec.json.Decoder(Native).decode
_asset, _ts, _values = attrgetter("asset"), attrgetter("ts"), attrgetter("values")
_fields_of = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_Flag = str | int | bool | None
_sensor_values, _times, _names, _anything = (
    msgspec.json.Decoder(list[kind]).decode  # type: ignore[valid-type]
    for kind in (float | None, float | datetime, str, msgspec.Raw)
)


def encode(asset: str, stamp: int, values: dict[str, float | None]) -> bytes:
    """A value that is not finite is written as null, and a repeated time stays a local one."""
    time = stamp.local if isinstance(stamp, times.Repeated) else times.to_datetime(stamp)
    return msgspec.json.encode(Native(asset, time, values))


class Batches:
    """Reads batches, and remembers the forms that their messages have had."""

    def __init__(self, feed: Feed) -> None:
        self._feed, self._templates = feed, Templates(self._examine)

    def decode(self, payloads: Sequence[bytes], sizes: Ints) -> tuple[list[str], Samples]:
        """Each message's asset, and the samples. Raises one of UNUSUAL."""
        kind = _kind_of(payloads[0])
        with contextlib.suppress(*UNUSUAL):
            return self._by_templates(payloads, sizes)
        messages = list(map(_decoder(kind), payloads))
        _check_flags(messages, kind, self._feed.config.good)
        samples = Samples.of_dicts(stamps(messages, self._feed.zone), list(map(_values, messages)))
        return list(map(_asset, messages)), samples

    def _examine(self, payload: bytes) -> tuple[list[str], Collection[str]]:
        message = _decoder(kind := _kind_of(payload))(payload)
        _check_flags([message], kind, self._feed.config.good)
        return list(message.values), _flags(kind).values()

    def _by_templates(self, payloads: Sequence[bytes], sizes: Ints) -> tuple[list[str], Samples]:
        found = self._templates.read(payloads, sizes)
        _anything(found.array(OTHER))
        if found.used[SENSOR]:
            found.values[np.isnan(found.values)] = np.array(
                _sensor_values(found.array(SENSOR)), float
            )
        is_plain = ~np.isnan(found.times)
        read = times.unix_to_stamps(np.where(is_plain, found.times, 0))
        if found.used[TIME]:
            read[~is_plain] = _stamps(_times(found.array(TIME)), self._feed.zone)
        names, codes = self._templates.named(found.codes)
        return _names(found.array(ASSET)), Samples(read, found.starts, names, codes, found.values)


def _kind_of(payload: bytes) -> Any:
    try:
        decode_one(payload)
    except msgspec.ValidationError:
        return _with_fields(tuple(_fields_of(payload)))
    return Native


@lru_cache(64)
def _with_fields(fields: tuple[str, ...]) -> Any:
    """The type of a message with more fields. Only those that may be a quality are decoded."""
    more = [name for name in fields if name not in Native.__struct_fields__]
    if not more or not set(fields) >= set(Native.__struct_fields__):
        raise ValueError
    renamed = {f"{'flag' if folded(n) in FLAGS else 'other'}{k}": n for k, n in enumerate(more)}
    types: list[Any] = [(f, _Flag if f.startswith("flag") else msgspec.Raw, None) for f in renamed]
    return msgspec.defstruct("Extended", types, bases=(Native,), rename=renamed, gc=False)


@lru_cache(64)
def _decoder(kind: Any) -> Callable[[bytes], Any]:
    return msgspec.json.Decoder(kind).decode


def _flags(kind: Any) -> dict[str, str]:
    """The attribute of each field that may be a quality, and its name in a message."""
    pairs = zip(kind.__struct_fields__, kind.__struct_encode_fields__, strict=True)
    return {field: name for field, name in pairs if field.startswith("flag")}


def _check_flags(messages: list[Any], kind: Any, good: Collection[object]) -> None:
    for field, name in _flags(kind).items():
        flags = set(map(attrgetter(field), messages))
        if not all(is_good(name, flag, good) or not is_flag(name, flag) for flag in flags):
            raise ValueError


def stamps(messages: list[Any], zone: tzinfo | None) -> Ints:
    return _stamps(list(map(_ts, messages)), zone)


def _stamps(found: list[Any], zone: tzinfo | None) -> Ints:
    try:
        return times.unix_to_stamps(np.fromiter(found, float, len(found)))
    except TypeError:
        read = [times.to_stamp(time, zone) for time in found]
    if times.Repeated in set(map(type, read)):
        raise ValueError
    return np.array(read, np.int64)
