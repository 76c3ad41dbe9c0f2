"""Any other JSON, by the paths in `input.mapping`."""

from collections.abc import Iterator
from typing import Any

from worker.config.paths import ABSENT, find
from worker.config.schema import Input, Mapping
from worker.intake.formats import tags
from worker.intake.reading import Reading, Unreadable, number
from worker.times import to_stamp


def fits(document: Any, mapping: Mapping) -> bool:
    return find(document, mapping.items or mapping.values or str(mapping.value)) is not ABSENT


def readings(
    document: Any, key: bytes | None, mapping: Mapping, config: Input
) -> Iterator[Reading]:
    """A path is looked for in the item, then in the whole document. `$key` is the Kafka key."""
    for item in find(document, mapping.items) if mapping.items else [document]:

        def at(path: str | None, item: Any = item) -> Any:
            if path is None or path == "$key":
                return path and tags.key_text(key)
            value = find(item, path)
            return find(document, path) if value is ABSENT else value

        def needed(name: str) -> Any:
            if (value := at(getattr(mapping, name))) in (ABSENT, None):
                raise Unreadable(f"nothing at {getattr(mapping, name)} (input.mapping.{name})")
            return value

        if mapping.values:
            asset, values = needed("asset"), needed("values")
        elif mapping.asset:
            asset, values = needed("asset"), {str(needed("sensor")): at(mapping.value)}
        else:
            asset, sensor = tags.split(needed("sensor"), config)
            values = {sensor: at(mapping.value)}
        quality = at(mapping.quality)
        good = quality in (ABSENT, None) or str(quality).lower() in (
            str(g).lower() for g in mapping.good
        )
        numbers = {name: number(value) if good else None for name, value in values.items()}
        yield Reading(str(asset), to_stamp(needed("time")), numbers)
