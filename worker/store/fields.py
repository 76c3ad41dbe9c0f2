"""Writing and reading the fields of a Redis hash."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from detector import ModelFormatError
from detector.support.envelope import Format
from worker.store.connection import Store

T = TypeVar("T")

_FIELDS_A_COMMAND = 20

log = logging.getLogger(__name__)


def update(pipe: Any, name: str, fields: Mapping[str, bytes | None]) -> None:
    """In short commands, since the client holds several copies of one while it sends it."""
    kept = [(field, data) for field, data in fields.items() if data]
    for first in range(0, len(kept), _FIELDS_A_COMMAND):
        pipe.hset(name, mapping=dict(kept[first : first + _FIELDS_A_COMMAND]))
    if removed := [field for field, data in fields.items() if not data]:
        pipe.hdel(name, *removed)


def read(
    store: Store, format: Format[T], name: str, fields: Sequence[str] | None = None
) -> dict[str, T]:
    """These fields as far as they are there, or all. Raises StoreDown."""
    with store.client() as redis:
        if fields is None:
            return readable(format, redis.hscan_iter(name, count=500))
        pairs = zip(fields, redis.hmget(name, fields) if fields else [], strict=True)
    return readable(format, ((field.encode(), data) for field, data in pairs if data))


def readable(format: Format[T], fields: Iterable[tuple[bytes, bytes]]) -> dict[str, T]:
    """A damaged field is logged and left out."""
    found = {}
    for field, data in fields:
        name = field.decode(errors="replace")
        try:
            found[name] = format.unpack(data)
        except ModelFormatError as error:
            log.error("starting %s afresh: %s", name or "the partition", error)
    return found
