"""Numbered model versions, and the feedback that made them.

A model is one hash: `current`, a `version:N` record for each kept version, and a `blob:DIGEST`
for each model and lesson that one of them refers to. One transaction writes a version, moves the
pointer and records the feedback id, so feedback has exactly one effect.
"""

from collections.abc import Collection, Mapping
from datetime import UTC, datetime, timedelta
from hashlib import blake2b
from typing import Any, Literal
from uuid import uuid4

from msgspec import Struct, field, structs
from redis import WatchError

from detector import ModelFormatError
from detector.support.envelope import Format
from worker.errors import UserError
from worker.messages import FeedbackResult
from worker.store.connection import Store, key
from worker.training.model import Model, Release

KEPT_VERSIONS = 20
FEEDBACK_MEMORY = timedelta(days=400)

POINTERS = key("models")
CHANGE = key("models", "change")


class Lesson(Struct, frozen=True):
    """One piece of applied feedback. `digest` names the blob with its rows."""

    id: str
    verdict: Literal["normal", "anomaly"]
    name: str
    digest: str
    force: bool


class Version(Struct, kw_only=True):
    """The model `digest` is what `lessons`, in order, make of the model `base`.

    An asset's own copy of a shared model says in `parent` which version it was built on.
    """

    cause: str
    author: str
    effect: str
    digest: str
    base: str
    lessons: list[Lesson] = []
    parent: tuple[str, int] | None = None
    number: int = 0
    created: datetime = field(default_factory=lambda: datetime.now(UTC))

    @property
    def blobs(self) -> set[str]:
        return {self.digest, self.base, *(lesson.digest for lesson in self.lessons)}


class Outdated(Exception):
    """Another writer came first. Read again and retry."""


VERSION = Format("model version", b"PWVR", Version)
RESULT = Format("feedback record", b"PWFB", FeedbackResult)


def digest_of(blob: bytes) -> str:
    return blake2b(blob, digest_size=12).hexdigest()


class Models:
    """Every method raises StoreDown if Redis does not answer."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def pointers(self) -> dict[str, tuple[int, str]]:
        """The number and digest of each model's current version."""
        with self._store.client() as redis:
            found = redis.hgetall(POINTERS)
        return {name.decode(errors="replace"): _pointer(value) for name, value in found.items()}

    def number(self, name: str) -> int:
        """The current version's number, or 0 if there is no such model."""
        with self._store.client() as redis:
            return int(redis.hget(key("model", name), "current") or 0)

    def current(self, name: str) -> Version | None:
        number = self.number(name)
        return self.version(name, number) if number else None

    def version(self, name: str, number: int) -> Version:
        with self._store.client() as redis:
            record = redis.hget(key("model", name), f"version:{number}")
        if record is None:
            raise UserError(f"model {name} has no version {number} among its last {KEPT_VERSIONS}")
        return VERSION.unpack(record)

    def history(self, name: str) -> list[Version]:
        """The kept versions that can be read, oldest first."""
        with self._store.client() as redis:
            return _history(redis, key("model", name), self.number(name))

    def blob(self, name: str, digest: str) -> bytes:
        with self._store.client() as redis:
            blob: bytes | None = redis.hget(key("model", name), f"blob:{digest}")
        if blob is None:
            raise ModelFormatError(f"a part of model {name} is missing from Redis")
        return blob

    def release(self, name: str, number: int, digest: str) -> Release:
        return Release(name, number, digest, Model.from_bytes(self.blob(name, digest)))

    def find(self, name: str, digest: str) -> Model | None:
        """A model of one of the kept versions, if it is still there and whole."""
        try:
            return Model.from_bytes(self.blob(name, digest))
        except ModelFormatError:
            return None

    def result(self, feedback_id: str) -> FeedbackResult | None:
        with self._store.client() as redis:
            record = redis.get(key("feedback", feedback_id))
        return RESULT.unpack(record) if record else None

    def record(self, result: FeedbackResult) -> None:
        """Remember feedback that made no version."""
        with self._store.client() as redis:
            redis.set(key("feedback", result.id), RESULT.pack(result), ex=FEEDBACK_MEMORY, nx=True)

    def is_retracted(self, feedback_id: str) -> bool:
        with self._store.client() as redis:
            return bool(redis.exists(key("retracted", feedback_id)))

    def feedback_of(self, ticket: str) -> list[str]:
        """The ids of a ticket's applied feedback, oldest first."""
        with self._store.client() as redis:
            return [found.decode() for found in redis.lrange(key("ticket", ticket), 0, -1)]

    def publish(
        self,
        name: str,
        version: Version,
        blobs: Mapping[str, bytes],
        *,
        after: int,
        result: FeedbackResult | None = None,
        ticket: str | None = None,
        retracted: Collection[str] = (),
    ) -> int:
        """Make `version` the one that follows `after`, and return its number.

        Raises Outdated if `after` is no longer current, or the feedback is already recorded.
        """
        model, number = key("model", name), after + 1
        recorded = [key("feedback", result.id)] if result else []
        version = structs.replace(version, number=number)
        try:
            with self._store.client() as redis, redis.pipeline() as pipe:
                pipe.watch(model, *recorded)
                current = int(pipe.hget(model, "current") or 0)
                if current != after or any(map(pipe.exists, recorded)):
                    raise Outdated
                kept = [*_history(pipe, model, after)[1 - KEPT_VERSIONS :], version]
                wanted = {f"blob:{digest}" for v in kept for digest in v.blobs}
                wanted |= {"current", *(f"version:{v.number}" for v in kept)}
                unwanted = [field for field in pipe.hkeys(model) if field.decode() not in wanted]
                fields = {f"blob:{digest}": blobs[digest] for digest in version.blobs & set(blobs)}
                pipe.multi()
                pipe.hset(model, mapping=fields | {f"version:{number}": VERSION.pack(version)})
                pipe.hset(model, "current", number)
                if unwanted:
                    pipe.hdel(model, *unwanted)
                pipe.hset(POINTERS, name, f"{number} {version.digest}")
                pipe.set(CHANGE, uuid4().hex)
                queue_result(pipe, result, ticket, retracted)
                pipe.execute()
        except WatchError:
            raise Outdated from None
        return number

    def replace(self, name: str, version: Version, blobs: Mapping[str, bytes]) -> int:
        """Publish a version that does not depend on the current one."""
        while True:
            try:
                return self.publish(name, version, blobs, after=self.number(name))
            except Outdated:
                continue


def queue_result(
    pipe: Any, result: FeedbackResult | None, ticket: str | None, retracted: Collection[str]
) -> None:
    """Record feedback in the transaction that gives it its effect."""
    if result:
        pipe.set(key("feedback", result.id), RESULT.pack(result), ex=FEEDBACK_MEMORY)
    for feedback_id in retracted:
        pipe.set(key("retracted", feedback_id), 1, ex=FEEDBACK_MEMORY)
    if result and ticket:
        pipe.rpush(key("ticket", ticket), result.id)
        pipe.ltrim(key("ticket", ticket), -100, -1)
        pipe.expire(key("ticket", ticket), FEEDBACK_MEMORY)


def fitted(model: Model, cause: str, author: str, effect: str) -> tuple[Version, dict[str, bytes]]:
    """The version and blob of a model that has had no feedback yet."""
    blob = model.to_bytes()
    digest = digest_of(blob)
    version = Version(cause=cause, author=author, effect=effect, digest=digest, base=digest)
    return version, {digest: blob}


def _pointer(value: bytes) -> tuple[int, str]:
    number, _, digest = value.decode(errors="replace").partition(" ")
    return int(number) if number.isdecimal() else 0, digest


def _history(redis: Any, model: str, last: int) -> list[Version]:
    numbers = range(max(1, last - KEPT_VERSIONS + 1), last + 1)
    versions = []
    for record in redis.hmget(model, [f"version:{n}" for n in numbers]) if numbers else []:
        try:
            versions.append(VERSION.unpack(record or b""))
        except ModelFormatError:
            continue
    return versions
