"""Telegraf's two serialisations: JSON, and Influx line protocol."""

import re
from collections.abc import Iterator
from typing import Any

from worker.config.schema import Input
from worker.intake.reading import Reading, Unreadable, number
from worker.times import to_stamp

_NAME = r"(?:[^ ,=\\]|\\.)++"
_FIELD = re.compile(rf'({_NAME})=("(?:[^"\\]|\\.)*+"|[^ ,"]++)')
_TAG = re.compile(rf",({_NAME})=({_NAME})")
_LINE = re.compile(
    rf"(?P<name>(?:[^ ,\\]|\\.)++)(?P<tags>(?:{_TAG.pattern})*+) ++"
    rf"(?P<fields>{_FIELD.pattern}(?:,{_FIELD.pattern})*+)(?: ++(?P<time>\d++))?"
)
_ESCAPE = re.compile(r"\\([ ,=])")
_BOOLEANS = {"t": "true", "T": "true", "f": "false", "F": "false"}


def from_json(metric: Any, config: Input) -> Reading:
    tags, fields = metric.get("tags") or {}, dict(metric["fields"])
    asset = next((str(tags[tag]) for tag in config.asset_tags if tag in tags), None)
    if asset is None:
        raise Unreadable(f"none of input.asset_tags ({', '.join(config.asset_tags)}) is a tag")
    # Telegraf's OPC UA input adds the status as text, ending in its code: "... (0x0)".
    quality = fields.pop("Quality") if isinstance(fields.get("Quality"), str) else "good"
    good = re.search(r"\(0x0+\)|^(?:status)?good|^ok", quality, re.IGNORECASE)
    if fields.keys() == {"value"}:
        fields = {str(metric.get("name")): fields["value"]}
    values = {name: number(value) if good else None for name, value in fields.items()}
    return Reading(asset, to_stamp(metric.get("timestamp")), values)


def from_lines(text: str, config: Input) -> Iterator[Reading]:
    for line in map(str.strip, text.split("\n")):
        if not line or line.startswith("#"):
            continue
        if not (found := _LINE.fullmatch(line)):
            raise Unreadable("neither JSON nor Influx line protocol")
        if not found["time"]:
            raise Unreadable("a line has no time")
        metric = {
            "name": _plain(found["name"]),
            "tags": {_plain(name): _plain(value) for name, value in _TAG.findall(found["tags"])},
            "fields": {
                _plain(name): _value(value) for name, value in _FIELD.findall(found["fields"])
            },
            "timestamp": int(found["time"]),
        }
        yield from_json(metric, config)


def _plain(name: str) -> str:
    return _ESCAPE.sub(r"\1", name)


def _value(text: str) -> str | float | None:
    if text.startswith('"'):
        return text[1:-1]
    return number(_BOOLEANS.get(text) or text.removesuffix("i").removesuffix("u"))
