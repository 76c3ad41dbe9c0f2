"""A partition's offset and its assets' state, written together and only by its owner.

Claiming a partition writes a new token to its `owner` key. Every later write is a transaction
that watches the key, so a worker that has been replaced cannot write, however long it slept.

The position is a hash that also names the generation that wrote it. The first generation kept it as
a string. Its workers fail to read the hash and wait, where they would else start the assets afresh.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from msgspec import Struct, structs
from redis import WatchError

from detector.support.envelope import Format, unchanged
from worker.assets.asset import SavedAsset
from worker.intake.samples import Samples
from worker.messages import AlarmEvent
from worker.store.connection import Store, key
from worker.store.earlier_formats import asset_from_version1, asset_from_version2
from worker.store.fields import read, readable, update
from worker.store.generations import GENERATION, MixedReleases, owner_key, owner_token

_SEGMENTS = 10_000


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
    """`serial` counts a partition's checkpoints, which shows if Redis has lost the last ones.

    `topic_id` and the `fingerprint` of the message before `offset` show if the log is still the
    same. Up to `reread_to`, it is being read again after it lost its tail.
    """

    offset: int | None
    serial: int = 0
    topic_id: str | None = None
    fingerprint: int | None = None
    reread_to: int = 0


@dataclass(frozen=True)
class Checkpoint:
    position: Position | None
    assets: dict[str, SavedAsset]
    announced: dict[str, Announced]


class Fenced(Exception):
    """Another worker has claimed the partition."""


class Stale(Exception):
    """Redis does not hold the last checkpoint written, so the next must be a whole one."""


POSITION = Format("checkpoint", b"PWCP", Position, upgrades=(unchanged,))
ASSET = Format(
    "asset checkpoint",
    b"PWAS",
    SavedAsset,
    upgrades=(asset_from_version1, asset_from_version2),
    packed=True,
)
SAMPLES = Format("collected samples", b"PWSM", Samples, upgrades=(unchanged,), packed=True)
ANNOUNCED = Format("open episode", b"PWEP", Announced, upgrades=(unchanged,) * 2)
SEGMENT = Format("index entry", b"PWIX", Segment)


class Checkpoints:
    """One partition's keys. Every method raises StoreDown if Redis does not answer."""

    def __init__(self, store: Store, group: str, topic: str, partition: int) -> None:
        self._store = store
        self._owner = owner_key(group, topic, partition)
        self._position, self._assets, self._samples, self._episodes, self._index = (
            key("partition", group, topic, partition, part)
            for part in ("position", "assets", "samples", "episodes", "index")
        )
        self._token = b""
        self._serial = 0

    def claim(self) -> Checkpoint:
        """Shut out any earlier owner, then read what it left. Damaged entries are left out.

        Raises MixedReleases if a later release has saved the partition.
        """
        self._token = owner_token()
        with self._store.client() as redis:
            redis.set(self._owner, self._token)
            position = self._stored_position(redis)
            assets = readable(ASSET, redis.hscan_iter(self._assets, count=100))
            announced = readable(ANNOUNCED, redis.hgetall(self._episodes).items())
        self._serial = position.serial if position else 0
        return Checkpoint(position, assets, announced)

    @contextmanager
    def transaction(self) -> Iterator[Any]:
        """A pipeline that takes effect whole, or raises Fenced or Stale."""
        try:
            with self._store.client() as redis, redis.pipeline() as pipe:
                pipe.watch(self._owner)
                if pipe.get(self._owner) not in (self._token, None):
                    raise Fenced
                position = self._stored_position(pipe)
                if (serial := position.serial if position else 0) != self._serial:
                    self._serial = serial
                    raise Stale
                pipe.multi()
                pipe.set(self._owner, self._token)
                self._put_position(pipe, position)
                yield pipe
                pipe.execute()
        except (WatchError, MixedReleases):
            raise Fenced from None

    def announce(self, pipe: Any, episodes: Mapping[str, Announced]) -> None:
        for alarm_id, announced in episodes.items():
            pipe.hset(self._episodes, alarm_id, ANNOUNCED.pack(announced))

    def write(
        self,
        position: Position,
        assets: Iterable[tuple[str, SavedAsset | None]],
        samples: Mapping[tuple[str, int], Samples | None],
        closed: list[str],
        segment: Segment | None,
        also: Callable[[Any], int],
    ) -> int:
        """Store what has changed; None removes an entry. Returns the bytes written.

        `also` queues more in the same transaction, and returns its bytes.
        """
        states = {name: ASSET.pack(saved) if saved else None for name, saved in assets}
        pieces = {
            f"{number}:{name}": None if piece is None else SAMPLES.pack(piece)
            for (name, number), piece in samples.items()
        }
        with self.transaction() as pipe:
            self._put_position(pipe, structs.replace(position, serial=self._serial + 1))
            update(pipe, self._assets, states)
            update(pipe, self._samples, pieces)
            update(pipe, self._episodes, dict.fromkeys(closed))
            more = also(pipe)
            if segment:
                pipe.zremrangebyscore(self._index, segment.first, "+inf")
                pipe.zadd(self._index, {SEGMENT.pack(segment): segment.first})
                pipe.zremrangebyrank(self._index, 0, -_SEGMENTS - 1)
        self._serial += 1
        return more + sum(len(data) for data in (*states.values(), *pieces.values()) if data)

    def collected(self, asset: str, pieces: int) -> list[Samples]:
        """What a learning asset has collected, as far as it is still there."""
        names = [f"{number}:{asset}" for number in range(pieces)]
        return list(read(self._store, SAMPLES, self._samples, names).values())

    def saved(self, asset: str) -> SavedAsset | None:
        return read(self._store, ASSET, self._assets, [asset]).get(asset)

    def holds(self, asset: str) -> bool:
        with self._store.client() as redis:
            return bool(redis.hexists(self._assets, asset))

    def index(self) -> list[Segment]:
        with self._store.client() as redis:
            return [SEGMENT.unpack(entry) for entry in redis.zrange(self._index, 0, -1)]

    def _stored_position(self, redis: Any) -> Position | None:
        if redis.type(self._position) == b"string":
            stored = redis.get(self._position)
        else:
            generation, stored = redis.hmget(self._position, "generation", "position")
            if generation and generation.isdigit() and int(generation) > GENERATION:
                raise MixedReleases("a later release has saved it: upgrade this worker")
        return readable(POSITION, [(b"", stored)] if stored else []).get("")

    def _put_position(self, pipe: Any, position: Position | None) -> None:
        fields = {"position": POSITION.pack(position)} if position else {}
        pipe.delete(self._position)
        pipe.hset(self._position, mapping={"generation": GENERATION, **fields})
