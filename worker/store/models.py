"""Numbered model versions, and the feedback that made them.

A model is one hash: `current`, a `version:N` record for each kept version, and a `blob:DIGEST`
for each model and lesson that is still needed, with a `fit:DIGEST` for each model. One transaction
writes a version, moves the pointer and records the feedback id, so feedback has exactly one effect.
"""

import contextlib
from collections.abc import Collection, Mapping
from datetime import timedelta
from typing import Any
from uuid import uuid4

from msgspec import structs
from redis import WatchError

from detector import ModelFormatError
from detector.support.envelope import Format
from worker.errors import UserError
from worker.messages import FeedbackResult
from worker.store.connection import Store, key
from worker.store.pruning import Fit, needed
from worker.store.versions import VERSION, Version, digest_of
from worker.training.model import Model, Release

KEPT_VERSIONS = 20
FEEDBACK_MEMORY = timedelta(days=400)

POINTERS = key("models")
CHANGE = key("models", "change")
UNPRUNED = key("models", "unpruned")  # Those that an asset has left a fit of.
_DELETED, _DELETED_MEMORY = key("models", "deleted"), timedelta(days=1)


class Outdated(Exception):
    """Another writer came first. Read again and retry."""


RESULT = Format("feedback record", b"PWFB", FeedbackResult)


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

    def holds(self, name: str, digest: str) -> bool:
        with self._store.client() as redis:
            return bool(redis.hexists(key("model", name), f"blob:{digest}"))

    def find(self, name: str, fingerprint: int) -> Model | None:
        """A model of that fit, if one is still there and whole."""
        for digest, fit in self._fits(name).items():
            if fit.fingerprint == fingerprint:
                with contextlib.suppress(ModelFormatError):
                    return Model.from_bytes(self.blob(name, digest))
        return None

    def users(self, name: str) -> dict[str, int]:
        """The assets that were last scored with it, dormant ones too, each with its fit."""
        with self._store.client() as redis:
            return {
                asset.decode(): int(fit)
                for asset, fit in redis.hscan_iter(users_key(name), count=1_000)
            }

    def deleted(self) -> set[str]:
        """The models that a person has lately deleted, and that are thus not lost."""
        with self._store.client() as redis:
            return {name.decode() for name in redis.hkeys(_DELETED)}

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
        fields = {f"blob:{digest}": blobs[digest] for digest in version.blobs}
        fields |= {f"version:{number}": VERSION.pack(version), "current": b"%d" % number}

        def write(pipe: Any) -> None:
            if int(pipe.hget(model, "current") or 0) != after or any(map(pipe.exists, recorded)):
                raise Outdated
            pipe.multi()
            pipe.hset(model, mapping=fields).hdel(model, f"version:{number - KEPT_VERSIONS}")
            pipe.hset(POINTERS, name, f"{number} {version.digest}").hdel(_DELETED, name)
            pipe.set(CHANGE, uuid4().hex)
            queue_result(pipe, result, ticket, retracted)

        with self._store.client() as redis:
            redis.transaction(write, model, *recorded)
        if after or version.parent:
            self.prune(name)
        return number

    def prune(self, name: str) -> None:
        """Drop the blobs that nothing needs any more."""
        model, number, fits = key("model", name), self.number(name), self._fits(name)
        with (
            contextlib.suppress(WatchError),
            self._store.client() as redis,
            redis.pipeline() as pipe,
        ):
            pipe.watch(model)  # Whoever publishes meanwhile prunes too.
            versions = _history(pipe, model, int(pipe.hget(model, "current") or 0))
            if not versions or versions[-1].number != number:
                return
            kept = needed(versions, fits, lambda: set(self.users(name).values()))
            spare = _blobs(pipe, model) - kept
            pipe.multi()
            for digest, fit in fits.items():
                pipe.hset(model, f"fit:{digest}", f"{fit.fingerprint} {fit.is_mature:d}")
            for digest in spare:
                pipe.hdel(model, f"blob:{digest}", f"fit:{digest}")
            pipe.execute()

    def prune_left(self) -> None:
        """Prune the models that assets have left a fit of."""
        with self._store.client() as redis:
            for name in redis.hkeys(UNPRUNED):
                if redis.hdel(UNPRUNED, name):
                    self.prune(name.decode())

    def replace(self, name: str, version: Version, blobs: Mapping[str, bytes]) -> int:
        """Publish a version that does not depend on the current one."""
        while True:
            try:
                return self.publish(name, version, blobs, after=self.number(name))
            except Outdated:
                continue

    def _fits(self, name: str) -> dict[str, Fit]:
        """Of each blob that is a model. One with no `fit` field yet is read to tell."""
        with self._store.client() as redis:
            digests = _blobs(redis, key("model", name))
            digests -= {lesson.digest for each in self.history(name) for lesson in each.lessons}
            known = {
                each: redis.hget(key("model", name), f"fit:{each}") for each in sorted(digests)
            }
        fits = {}
        for digest, text in known.items():
            if text:
                fits[digest] = Fit(int(text.split()[0]), text.endswith(b" 1"))
                continue
            with contextlib.suppress(ModelFormatError):
                model = Model.from_bytes(self.blob(name, digest))
                fits[digest] = Fit(model.fit, model.is_mature)
        return fits


def users_key(model: str) -> str:
    return key("users", model)


def queue_deletion(pipe: Any, name: str) -> None:
    pipe.unlink(key("model", name), users_key(name), key("history", name), key("parts", name))
    pipe.hdel(POINTERS, name)
    pipe.hset(_DELETED, name, 1).expire(_DELETED, _DELETED_MEMORY).set(CHANGE, uuid4().hex)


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


def _blobs(redis: Any, model: str) -> set[str]:
    return {field[5:].decode() for field in redis.hkeys(model) if field.startswith(b"blob:")}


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
