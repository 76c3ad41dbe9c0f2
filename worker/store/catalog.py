"""A worker's view of the models in Redis, kept fresh from another thread."""

import logging
import threading
import time
from collections.abc import Collection
from datetime import timedelta
from uuid import uuid4

import numpy as np

from detector import ModelFormatError
from detector.support.arrays import Floats
from worker.store.connection import Store, StoreDown, key
from worker.store.models import CHANGE, Models
from worker.store.records import removals
from worker.store.services import Services
from worker.training.calibration import NO_SERVICE, Service
from worker.training.model import Release

PERMIT_SPAN = timedelta(hours=1)
WHOLE_MODELS = 1_000
"""So many keep their healthy rows in memory, in about 250 MB. Any more read theirs from Redis."""

_POLL_S = 0.25
_POLICY_S = 600.0  # A failover may bring a server with other settings.
_RETRY_DAMAGED_S = 30
_INSTANCE, _WIPED, _PERMIT = key("instance"), key("wiped"), key("permit")

log = logging.getLogger(__name__)


def is_wiped(store: Store) -> bool:
    with store.client() as redis:
        return bool(redis.exists(_WIPED))


def permit_commissioning(store: Store) -> None:
    """Lift the block that lost data puts on learning, and let lost models be learned again."""
    with store.client() as redis:
        redis.pipeline().set(_PERMIT, 1, ex=PERMIT_SPAN).delete(_WIPED).execute()


class Catalog:
    """Polls one key, so there is no notification to miss. `generation` counts the changes seen.

    Its models only score. A cached one outlives an outage, damage to its successor, and a wipe.
    """

    def __init__(self, store: Store) -> None:
        self.generation = 0
        self.wiped = False
        self.permitted = False
        self.damaged: dict[str, tuple[int, str]] = {}
        self.removals: dict[str, float] = {}
        self._store, self._models = store, Models(store)
        self._pointers: dict[str, tuple[int, str]] = {}
        self._services: dict[str, list[Service]] = {}
        self._cache: dict[str, Release] = {}
        self._whole: set[str] = set()
        self._instance: bytes | None = None
        self._seen: object = None
        self._lock = threading.Lock()

    def __contains__(self, name: str) -> bool:
        return name in self._pointers

    def get(self, name: str) -> Release | None:
        """The newest version at hand. Reads Redis only if the current one is not cached yet."""
        pointer, cached = self._pointers.get(name), self._cache.get(name)
        if pointer and self._store.up and (cached is None or cached.version < pointer[0]):
            try:
                self._load(name, pointer)
            except StoreDown as error:
                log.warning("model %s is not cached: %s", name, error)
        return self._cache.get(name)

    def service_of(self, asset: str) -> Service:
        """The asset's last overhaul."""
        return self._services.get(asset, [NO_SERVICE])[-1]

    @property
    def copies(self) -> list[str]:
        """The models that may be an asset's own copy of a shared one."""
        return [name for name in self._pointers if "@" in name]

    def is_cached(self, name: str) -> bool:
        return name in self._cache

    def retain(self, names: Collection[str]) -> None:
        for name in [name for name in list(self._cache) if name not in names]:
            self._cache.pop(name, None)
        self._whole.intersection_update(names)

    def report_loss(self, what: str) -> None:
        """Block commissioning on every worker: the plant may be faulty now."""
        if self.permitted:
            return
        with self._store.client() as redis:
            redis.set(_WIPED, what, nx=True)
        self.wiped = True

    def watch(self, stop: threading.Event) -> None:
        reminded = retried = asked = -float("inf")
        said = ""
        while not stop.wait(_POLL_S):
            now = time.monotonic()
            if self.damaged and now - retried > _RETRY_DAMAGED_S:
                retried, self._seen = now, None
            try:
                self.refresh()
                if now - asked > _POLICY_S:
                    asked, before, said = now, said, self._store.eviction_warning()
                    if said and said != before:
                        log.warning("%s", said)
            except StoreDown as error:
                log.warning("%s; scoring goes on with cached models", error)
            if self.wiped and now - reminded > 60:
                reminded = now
                log.error(
                    "Redis has lost data: no asset will be learned as healthy until you restore a "
                    "backup, or check the plant and run `plantwatch models commission`"
                )

    def refresh(self) -> None:
        """Raises StoreDown."""
        with self._lock:
            with self._store.client() as redis:
                pipe = redis.pipeline(transaction=False).set(_INSTANCE, uuid4().hex, nx=True)
                _, seen = pipe.mget(_INSTANCE, CHANGE, _WIPED, _PERMIT).execute()
            instance, _, wiped, permit = seen
            self.wiped, self.permitted = wiped is not None, permit is not None
            if self._instance not in (None, instance):
                self.report_loss("Redis was emptied under a running worker")
            self._instance = instance
            if seen != self._seen or not self._store.up:
                self._reload()
                self._seen, self._store.up = seen, True
                self.generation += 1

    def _reload(self) -> None:
        pointers = self._models.pointers()
        # After the pointers, so that a model which went with its asset is not learned anew.
        self.removals, deleted = removals(self._store), self._models.deleted()
        for name in {*self._cache.copy(), *self.damaged.copy()}:
            cached = self._cache.get(name)
            if name not in pointers:
                self.damaged.pop(name, None)
                if self.permitted or name in deleted:
                    self._cache.pop(name, None)
            elif cached is None or (cached.version, cached.digest) != pointers[name]:
                self._load(name, pointers[name], again=True)
        self._pointers, self._services = pointers, Services(self._store).by_asset()

    def _load(self, name: str, pointer: tuple[int, str], again: bool = False) -> None:
        if self.damaged.get(name) == pointer and not again:
            return
        try:
            self._cache[name] = self._for_scoring(self._models.release(name, *pointer))
        except ModelFormatError as error:
            self.damaged[name] = pointer
            log.error("model %s version %d cannot be used: %s", name, pointer[0], error)
        else:
            self.damaged.pop(name, None)

    def _for_scoring(self, release: Release) -> Release:
        """A fleet's model is always whole, since any of its assets may need an explanation."""
        name, number, digest = release.name, release.version, release.digest
        if (
            name in self._whole
            or len(self._whole) < WHOLE_MODELS
            or release.model.origin.calibrates
        ):
            self._whole.add(name)
            return release.for_scoring()
        none = np.empty((0, len(release.model.detector.sensors)))

        def recall(regime: int) -> Floats:
            """With none, an alarm is explained without the usual ranges."""
            try:
                if self._store.up:
                    whole = self._models.release(name, number, digest).model
                    return whole.detector.healthy_rows(regime)
            except (StoreDown, ModelFormatError) as error:
                log.warning("the healthy rows of model %s are out of reach: %s", name, error)
            return none

        return release.for_scoring(recall)
