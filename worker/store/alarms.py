"""Alarm episodes and their evidence, kept for feedback that comes days later."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from detector.support.arrays import Floats, Ints
from detector.support.envelope import Format, unchanged
from worker.config.schema import Evidence
from worker.messages import AlarmEvent
from worker.scoring.episode import Pinned
from worker.store.connection import Store, key

EVENT = Format(
    "alarm record", b"PWAL", tuple[AlarmEvent, tuple[str, ...]], upgrades=(unchanged,) * 2
)
EVIDENCE = Format("alarm evidence", b"PWEV", Pinned)

_INDEX = key("alarms")
_KINDS = ("raised", "updated", "cleared")


@dataclass(frozen=True)
class AlarmRecord:
    """An episode's events in order, and the sensors of its evidence."""

    events: list[AlarmEvent]
    sensors: tuple[str, ...]


class Alarms:
    def __init__(self, store: Store, bounds: Evidence) -> None:
        self._store, self._bounds = store, bounds
        self._lifetime_s = max(1, int(bounds.days * 86_400))

    def write(
        self,
        pipe: Any,
        events: Iterable[tuple[AlarmEvent, tuple[str, ...]]],
        evidence: Iterable[Pinned],
    ) -> None:
        """Queue the writes on a pipeline. A replay writes the same fields again."""
        for event, sensors in events:
            pipe.hset(
                key("alarm", event.alarm_id), event.event, packed := EVENT.pack((event, sensors))
            )
            if event.reason in ("finding", "worse"):  # The next update takes its other place.
                pipe.hset(key("alarm", event.alarm_id), f"finding:{event.id}", packed)
            pipe.expire(key("alarm", event.alarm_id), self._lifetime_s)
            pipe.zadd(_INDEX, {event.alarm_id: time.time()})
        for piece in evidence:
            pipe.hset(key("alarm", piece.alarm_id), f"rows:{piece.first}", EVIDENCE.pack(piece))
            pipe.expire(key("alarm", piece.alarm_id), self._lifetime_s)

    def trim(self) -> None:
        """Drop the episodes whose last event is too old, then the oldest beyond the limit."""
        with self._store.client() as redis:
            redis.zremrangebyscore(_INDEX, 0, time.time() - self._lifetime_s)
            if surplus := redis.zrange(_INDEX, 0, -self._bounds.alarms - 1):
                pipe = redis.pipeline().zrem(_INDEX, *surplus)
                pipe.unlink(*(key("alarm", found.decode()) for found in surplus)).execute()

    def recent(self) -> list[AlarmRecord]:
        """Every kept episode, the last one raised first."""
        with self._store.client() as redis:
            pipe = redis.pipeline(transaction=False)
            for found in redis.zrange(_INDEX, 0, -1):
                pipe.hmget(key("alarm", found.decode()), _KINDS)
            records = [record for fields in pipe.execute() if (record := _record(fields))]
        return sorted(records, key=lambda record: record.events[0].ts, reverse=True)

    def find(self, alarm_id: str) -> AlarmRecord | None:
        with self._store.client() as redis:
            name = key("alarm", alarm_id)
            findings = [field for field in redis.hkeys(name) if field.startswith(b"finding:")]
            return _record(redis.hmget(name, [*_KINDS, *findings]))

    def evidence(self, alarm_id: str, sensors: int) -> tuple[Ints, Floats]:
        """The pinned rows in order. Where a piece is missing, its rows are NaN: a gap."""
        with self._store.client() as redis:
            fields = redis.hgetall(key("alarm", alarm_id))
        pieces = [EVIDENCE.unpack(data) for name, data in fields.items() if name[:5] == b"rows:"]
        count = max((piece.first + len(piece.rows) for piece in pieces), default=0)
        stamps, rows = np.zeros(count, np.int64), np.full((count, sensors), np.nan)
        for piece in pieces:
            span = slice(piece.first, piece.first + len(piece.rows))
            stamps[span], rows[span] = piece.stamps, piece.rows
        return np.maximum.accumulate(stamps), rows


def _record(fields: list[bytes | None]) -> AlarmRecord | None:
    found = [EVENT.unpack(data) for data in fields if data]
    events = {event.id: event for event, _ in found}.values()
    in_order = sorted(events, key=lambda event: (_KINDS.index(event.event), event.ts))
    return AlarmRecord(in_order, found[0][1]) if found else None
