"""A partition's offset and its assets' state, written together and only by its owner.

Claiming a partition writes a new token to its `owner` key. Every later write is a transaction
that watches the key, so a worker that has been replaced cannot write, however long it slept.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar
from uuid import uuid4

from msgspec import Struct
from redis import WatchError

from detector.envelope import Format
from detector.errors import ModelFormatError
from worker.intake.samples import Samples
from worker.messages import AlarmEvent
from worker.pipeline.fleet import SavedAsset
from worker.store.connection import Store, key

T = TypeVar("T")

_SEGMENTS = 10_000
_FIELDS_A_COMMAND = 20

log = logging.getLogger(__name__)


class Segment(Struct):
    """An entry of the sparse index: offsets `first` to `end` - 1 hold times in this range."""

    first: int
    end: int
    earliest: int
    latest: int


class Announced(Struct):
    """An episode's latest event, stored before it was published, and the offset reached then."""

    event: AlarmEvent
    sensors: tuple[str, ...]
    offset: int


class Position(Struct):
    """`serial` counts a partition's checkpoints, which shows if Redis has lost the last ones."""

    offset: int | None
    serial: int


@dataclass(frozen=True)
class Checkpoint:
    position: Position | None
    assets: dict[str, SavedAsset]
    announced: dict[str, Announced]


class Fenced(Exception):
    """Another worker has claimed the partition."""


class Stale(Exception):
    """Redis does not hold the last checkpoint written, so the next must be a whole one."""


POSITION = Format("checkpoint", b"PWCP", 1, Position)
ASSET = Format("asset checkpoint", b"PWAS", 1, SavedAsset)
SAMPLES = Format("collected samples", b"PWSM", 1, Samples)
ANNOUNCED = Format("open episode", b"PWEP", 1, Announced)
SEGMENT = Format("index entry", b"PWIX", 1, Segment)


class Checkpoints:
    """One partition's keys. Every method raises StoreDown if Redis does not answer."""

    def __init__(self, store: Store, group: str, topic: str, partition: int) -> None:
        self._store = store
        self._owner, self._position, self._assets, self._samples, self._episodes, self._index = (
            key("partition", group, topic, partition, part)
            for part in ("owner", "position", "assets", "samples", "episodes", "index")
        )
        self._homes, self._name = key("homes", group), f"{topic}[{partition}]"
        self._token = b""
        self._serial = 0

    def claim(self) -> Checkpoint:
        """Shut out any earlier owner, then read what it left. Damaged entries are left out."""
        self._token = uuid4().hex.encode()
        with self._store.client() as redis:
            redis.set(self._owner, self._token)
            stored = redis.get(self._position)
            position = _readable(POSITION, [(b"", stored)] if stored else []).get("")
            assets = _readable(ASSET, redis.hscan_iter(self._assets, count=100))
            announced = _readable(ANNOUNCED, redis.hgetall(self._episodes).items())
        self._serial = position.serial if position else 0
        return Checkpoint(position, assets, announced)

    @contextmanager
    def transaction(self) -> Iterator[Any]:
        """A pipeline that takes effect whole, or raises Fenced or Stale."""
        try:
            with self._store.client() as redis, redis.pipeline() as pipe:
                pipe.watch(self._owner)
                owner, stored = pipe.mget(self._owner, self._position)
                if owner not in (self._token, None):
                    raise Fenced
                position = _readable(POSITION, [(b"", stored)] if stored else []).get("")
                if (serial := position.serial if position else 0) != self._serial:
                    self._serial = serial
                    raise Stale
                pipe.multi()
                pipe.set(self._owner, self._token)
                yield pipe
                pipe.execute()
        except WatchError:
            raise Fenced from None

    def announce(self, pipe: Any, episodes: Mapping[str, Announced]) -> None:
        for alarm_id, announced in episodes.items():
            pipe.hset(self._episodes, alarm_id, ANNOUNCED.pack(announced))

    def write(
        self,
        offset: int | None,
        assets: Mapping[str, SavedAsset | None],
        samples: Mapping[tuple[str, int], Samples | None],
        closed: list[str],
        segment: Segment | None,
    ) -> int:
        """Store what has changed; None removes an entry. Returns the bytes written."""
        states = {name: ASSET.pack(saved) if saved else None for name, saved in assets.items()}
        pieces = {
            f"{number}:{name}": None if piece is None else SAMPLES.pack(piece)
            for (name, number), piece in samples.items()
        }
        with self.transaction() as pipe:
            pipe.set(self._position, POSITION.pack(Position(offset, self._serial + 1)))
            _update(pipe, self._assets, states)
            _update(pipe, self._samples, pieces)
            _update(pipe, self._episodes, dict.fromkeys(closed))
            if segment:
                pipe.zremrangebyscore(self._index, segment.first, "+inf")
                pipe.zadd(self._index, {SEGMENT.pack(segment): segment.first})
                pipe.zremrangebyrank(self._index, 0, -_SEGMENTS - 1)
        self._serial += 1
        return sum(len(data) for data in (*states.values(), *pieces.values()) if data)

    def collected(self, asset: str, pieces: int) -> list[Samples]:
        """What a learning asset has collected, as far as it is still there."""
        names = [f"{number}:{asset}" for number in range(pieces)]
        with self._store.client() as redis:
            found = redis.hmget(self._samples, names) if names else []
        pairs = [(name.encode(), data) for name, data in zip(names, found, strict=True) if data]
        return list(_readable(SAMPLES, pairs).values())

    def house(self, arrived: list[str], left: list[str]) -> dict[str, str]:
        """Note which assets live here. Returns those that another partition has, with its name."""
        with self._store.client() as redis:
            homes = redis.hmget(self._homes, arrived) if arrived else []
            _update(
                redis,
                self._homes,
                dict.fromkeys(left) | dict.fromkeys(arrived, self._name.encode()),
            )
        pairs = zip(arrived, homes, strict=True)
        return {
            asset: home.decode() for asset, home in pairs if home not in (None, self._name.encode())
        }

    def holds(self, asset: str) -> bool:
        with self._store.client() as redis:
            return bool(redis.hexists(self._assets, asset))

    def index(self) -> list[Segment]:
        with self._store.client() as redis:
            return [SEGMENT.unpack(entry) for entry in redis.zrange(self._index, 0, -1)]


def _update(pipe: Any, name: str, fields: Mapping[str, bytes | None]) -> None:
    """In short commands, since the client holds several copies of one while it sends it."""
    kept = [(field, data) for field, data in fields.items() if data]
    for first in range(0, len(kept), _FIELDS_A_COMMAND):
        pipe.hset(name, mapping=dict(kept[first : first + _FIELDS_A_COMMAND]))
    if removed := [field for field, data in fields.items() if not data]:
        pipe.hdel(name, *removed)


def _readable(format: Format[T], fields: Iterable[tuple[bytes, bytes]]) -> dict[str, T]:
    found = {}
    for field, data in fields:
        name = field.decode(errors="replace")
        try:
            found[name] = format.unpack(data)
        except ModelFormatError as error:
            log.error("starting %s afresh: %s", name or "the partition", error)
    return found
