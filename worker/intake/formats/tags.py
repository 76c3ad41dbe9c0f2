"""Feeds of single tags whose name holds asset and sensor: Kepware, and one tag a message."""

import re
from collections.abc import Iterator
from typing import Any

from worker.config.schema import Input
from worker.intake.reading import Reading, Unreadable, number
from worker.times import to_stamp

_USUAL_PATTERNS = (
    r"umh[./]v1[./](?P<asset>.+?)[./]_[^./]+[./](?P<sensor>.+)",
    r"(?P<asset>.+)[./](?P<sensor>[^./]+)",
)
_GOOD_WORDS = ("good", "ok", "true")
_GOOD_CODES = range(192, 256)  # Of OPC DA and Sparkplug.


def split(tag: object, config: Input) -> tuple[str, str]:
    for pattern in [config.tag_pattern] if config.tag_pattern else _USUAL_PATTERNS:
        if (
            (found := re.fullmatch(pattern, str(tag)[:1_000]))
            and found["asset"]
            and found["sensor"]
        ):
            return found["asset"], found["sensor"]
    raise Unreadable(f"cannot tell asset from sensor in the tag {tag!r:.80}: set input.tag_pattern")


def from_kepware(message: Any, config: Input) -> Iterator[Reading]:
    """Items whose id the configured pattern does not match, such as system tags, are left out."""
    for item in message["values"]:
        if config.tag_pattern and not re.fullmatch(config.tag_pattern, str(item["id"])[:1_000]):
            continue
        asset, sensor = split(item["id"], config)
        value = number(item.get("v")) if _is_good(item.get("q")) else None
        yield Reading(asset, to_stamp(item.get("t", message.get("timestamp"))), {sensor: value})


def from_single(message: Any, key: bytes | None, config: Input) -> Reading:
    if "asset" in message and ("sensor" in message or "tag" in message):
        asset, sensor = str(message["asset"]), str(message.get("sensor", message.get("tag")))
    elif key or "tag" in message:
        asset, sensor = split(message.get("tag") or key_text(key), config)
    else:
        raise Unreadable("a single value needs its tag, in the key or in `tag`")
    time = message.get("timestamp_ms", message.get("ts", message.get("timestamp")))
    value = number(message["value"]) if _is_good(message.get("quality")) else None
    return Reading(asset, to_stamp(time), {sensor: value})


def key_text(key: bytes | None) -> str:
    try:
        return (key or b"").decode()
    except UnicodeError:
        raise Unreadable("the key is not UTF-8") from None


def _is_good(quality: object) -> bool:
    if isinstance(quality, str) and not quality.isdecimal():
        return quality.lower().startswith(_GOOD_WORDS)
    return quality is None or quality is True or number(quality) in _GOOD_CODES
